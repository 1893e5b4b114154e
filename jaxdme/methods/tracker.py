"""Following a law from one observation to the next, which is what a filter needs."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx

from .._core.arrays import Scalar
from .._core.status import Code
from ..models import Law
from ..models.law import Values
from ..schedules.base import Cursor
from .march import Position


class Evidence(NamedTuple):
    """What one observation says about the state."""

    log_likelihood: Callable[[Values], Values]
    # The same function up to a constant, as multiples of x, x², log x and log(1−x).
    terms: dict[str, Scalar] | None


class Tracker(eqx.Module):
    @abc.abstractmethod
    def advance(self, position: Position, until: Scalar) -> Position: ...

    @abc.abstractmethod
    def observe(
        self, position: Position, evidence: Evidence
    ) -> tuple[Position, Scalar]:
        """Bayes' rule: the law given an observation, and the log of its probability."""

    def probability(
        self, position: Position, evidence: Evidence
    ) -> tuple[Scalar, Code]:
        """The second result of `observe`, and its status."""
        after, value = self.observe(position, evidence)
        return value, after.status

    @abc.abstractmethod
    def nudge(
        self, position: Position, f: Callable[[Values], Values]
    ) -> tuple[Position, Scalar]:
        """`observe` for a log-likelihood `f` that is infinitesimal."""

    @abc.abstractmethod
    def law_at(self, t: Scalar, y: Values, /, cursor: Cursor = None) -> Law:
        """The law that the state `y` of a march stands for."""
