"""A process that stops when it reaches a level.

It is written in the coordinate y = (x − origin) / width, which puts the levels at 0 and 1.
So one compiled program serves any levels, and can be differentiated in them.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_float
from .._core.trees import select
from .._core.types import Points, Scalar, Values, Vector
from ..laws import Law, Point, Samples, compiled, law_of
from .base import Process, coefficients_of, interval_of, may_rest_irregularly
from .domain import End, EndBehaviour, Interval
from .parameters import Parameterised


class Levels(NamedTuple):
    """The levels below and above at which a process stops. At least one is not None."""

    below: Scalar | None
    above: Scalar | None

    @property
    def are_given(self) -> np.ndarray:
        return np.array([a is not None for a in self])


class Stopped(Process):
    """The process `inner` in the coordinate y, absorbed at its `levels`.

    On a side with no level it keeps its own end. With only one finite end, that is at y =
    0 and the `width` is 1.
    """

    inner: Process
    origin: Scalar
    width: Scalar
    levels: Levels
    domain: Interval = eqx.field(static=True)

    def __init__(self, inner: Process, levels: Levels) -> None:
        own = interval_of(inner)
        self.inner = inner
        self.levels = levels
        ends = [own[side] if a is None else a for side, a in enumerate(levels)]
        has_low, has_high = (own.bounded[k] or levels[k] is not None for k in (0, 1))
        self.origin = as_float(ends[0] if has_low else ends[1])
        self.width = as_float(ends[1] - ends[0] if has_low and has_high else 1.0)
        kinds = [own.ends[k] if levels[k] is None else "absorb" for k in (0, 1)]
        high = float(has_low) if has_high else math.inf
        self.domain = Interval(0.0 if has_low else -math.inf, high, kinds)

    @property
    def force_names(self) -> tuple[str, ...]:
        return self.inner.force_names

    @property
    def parameter_map(self) -> Any:
        return self.inner.parameter_map

    @property
    def packing(self) -> Any:
        return self.inner.packing

    @property
    def may_rest(self) -> bool:
        return may_rest_irregularly(self.inner)

    def owner_of_parameters(self) -> Parameterised:
        return self.inner

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return coefficients_of(self.inner, alpha, self._state(x))[0] / self.width

    def variance_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return coefficients_of(self.inner, alpha, self._state(x))[1] / self.width**2

    def is_defined_at(self, alpha: Vector, x: Scalar) -> Any:
        return self.inner.is_defined_at(alpha, self._state(x))

    def end_behaviour(self, alpha: Vector, end: End) -> EndBehaviour:
        """What an end does. An end of the inner process is judged in x, since y rounds
        there.
        """
        zero = as_float(0.0)
        no = jnp.array(False)
        # A level inside the domain absorbs, and the noise there is ordinary.
        inside = EndBehaviour(zero, ~no, zero, zero + 1, False, no, no)
        level = self.levels[end.side]
        for own in interval_of(self.inner).finite_ends():
            if own.side == end.side:
                natural = self.inner.end_behaviour(alpha, own)
                if level is None:
                    return natural
                return select(level == own.at, natural.stopping(), inside)
        return inside

    def start(self, law: Law) -> Law:
        """The law of y for a starting `law` of x. What lies beyond a level starts on it."""
        moved = _LawInY(law, self.origin, self.width, self.domain)
        if isinstance(law, Point | Samples):
            return law_of(moved.coordinate, law)
        return moved

    def _state(self, y: Scalar) -> Scalar:
        return self.origin + self.width * y


class _LawInY(Law):
    """A law of x, as the law of y. Whatever lies beyond a level is moved onto it."""

    law: Law
    origin: Scalar
    width: Scalar
    domain: Interval = eqx.field(static=True)

    @property
    def is_discrete(self) -> bool:
        return self.law.is_discrete

    def coordinate(self, x: Values) -> Values:
        return jnp.clip((x - self.origin) / self.width, *self.domain)

    def nodes(self) -> tuple[Values, Points]:
        x, weights = self.law.nodes()
        return self.coordinate(x), weights

    @compiled
    def density(self, x: Any) -> Values:
        value = self.width * self.law.density(self.origin + self.width * x)
        return jnp.where(self.domain.contains(x), value, 0)

    @compiled
    def cdf(self, x: Any) -> Values:
        value = self.law.cdf(self.origin + self.width * x)
        low, high = self.domain
        return jnp.where(x < low, 0, jnp.where(x < high, value, 1))

    @compiled
    def quantile(self, q: Any) -> Values:
        return self.coordinate(self.law.quantile(q))

    def starts(self, key: Any, count: int) -> Values:
        return self.coordinate(self.law.starts(key, count))
