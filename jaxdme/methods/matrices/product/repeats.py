"""One dense matrix for a gap that repeats, where that costs less than steps.

A stiff law needs thousands of explicit steps in each gap. If the forces are constant and the
nodes few, exp(hL) serves every gap of the length h instead, and stiffness costs next to nothing.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._core.precision import epsilon
from ...._core.types import Flag, Scalar
from ....schedules.base import schedules_in
from ...problem import Problem
from ..fixed import usual_step

_MOST_NODES = 1300
# An exponential takes about this many matrix products.
_PRODUCTS = 13
# Gaps are equal within this many roundings of the span.
_ROUNDINGS = 8


class Repeats(NamedTuple):
    """The commonest `gap` between times, and the `share` of the span in gaps of that length."""

    gap: Scalar
    share: Scalar
    slack: Scalar

    def matches(self, gap: Any) -> Flag:
        return (jnp.abs(gap - self.gap) <= self.slack) & (gap > 0)


class Shortcut(NamedTuple):
    """exp(hL) − I for the gap that `repeats`. It is zero unless it `is_used`."""

    repeats: Repeats
    change: Float[Array, "n n"]
    is_used: Flag


def repeats_of(problem: Problem) -> Repeats | None:
    """None if the forces may change."""
    if schedules_in(problem.forcing.tree.parts) or len(problem.ts) < 2:
        return None
    times = lax.stop_gradient(problem.elapsed)
    gaps = jnp.diff(times)
    slack = _ROUNDINGS * epsilon() * jnp.max(jnp.abs(lax.stop_gradient(problem.ts)))
    found = Repeats(usual_step(times), jnp.zeros(()), slack)
    share = jnp.sum(gaps, where=found.matches(gaps)) / jnp.maximum(times[-1], 1e-30)
    return found._replace(share=share)


def operations_in_an_exponential(counts: Any) -> float:
    """The arithmetic of the dense matrix, which is infinite if the nodes are too many."""
    size = math.prod(counts)
    return 2.0 * _PRODUCTS * size**3 if size <= _MOST_NODES else math.inf
