"""What some methods can do beyond the contract of `Method`.

A method meets one of these protocols by defining its member, and inherits nothing.
"""

from typing import Any, ClassVar, Protocol, runtime_checkable

from ..processes.stopped import Levels
from .base import Method
from .passage import Exits
from .problem import Problem
from .solution import Solution


@runtime_checkable
class FindsExits(Protocol):
    """A method for `first_passage`."""

    def exits(self, problem: Problem) -> Exits:
        """When and where a process stops, if it stops at the ends of its domain."""
        ...


@runtime_checkable
class FindsExitsOfOne(Protocol):
    """A method for `first_passage` in several variables."""

    def exits_of(self, problem: Problem, variable: int | None, levels: Levels) -> Exits:
        """When and where a variable first reaches a level. None is what `mean` describes."""
        ...


@runtime_checkable
class LimitsSteps(Protocol):
    """A method with a default limit on its steps, which a plain `solve` may raise."""

    def with_more_steps(self, failed: Solution) -> Method | None:
        """Settings with which to try once more, if the failed solve should then arrive."""
        ...


@runtime_checkable
class ControlsDerivatives(Protocol):
    """A method that must take shorter steps for its higher derivatives to be right."""

    def for_derivatives(self, order: Any) -> Method:
        """The settings for a likelihood that is being differentiated `order` times."""
        ...


@runtime_checkable
class AcceptsExpansion(Protocol):
    """A method that leaves the short gaps of an exact series to an expansion in time.

    It does so where the error of the log density is estimated to be under its
    `expansion_tolerance`.
    """

    expansion_tolerance: ClassVar[float]
