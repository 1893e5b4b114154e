"""Whether a process of several variables is linear, so that a normal law stays normal."""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import cache
from .._core.arrays import as_float, is_traced
from .._core.precision import epsilon
from .._core.types import State, Vector
from ..laws.normal import by_variable, ranges_of
from ..quadrature.coordinate import Coordinate
from ..schedules.base import schedules_in
from .base import Process, coefficients_of

_TRIALS = 64
# A difference counts if it is over this many roundings of the terms in it.
_ROUNDINGS = 1000
_MOST_VARIABLES = 200


def is_linear(model: Process) -> bool:
    """Whether the drift is affine and the noise constant, with each variable mapped to the line.

    It is tested at random forces, times and states of many sizes. So it does not depend on
    the forces of a call, and is known under a transformation too.
    """
    count = len(model.domain)
    if is_traced(model) or count > _MOST_VARIABLES:
        return False
    rng = np.random.default_rng(0)
    is_line = np.array([a.is_line for a in ranges_of(model.domain)])
    sizes = np.where(is_line, 10 ** rng.uniform(-3, 6, (_TRIALS, 1, 1)), 2)
    y = sizes * rng.normal(size=(_TRIALS, 2, count))
    size = model.packing.size if model.packing else len(model.force_names)
    alpha = rng.uniform(0.2, 2, (_TRIALS, size))
    times = 10 ** rng.uniform(-2, 4, _TRIALS)
    with jax.core.eval_context():
        return bool(_is_linear(model, *map(as_float, (times, alpha, y))))


@cache.small_jit
def _is_linear(model: Process, times: Array, alphas: Array, pairs: Array) -> Array:
    """For each pair of places y, the coefficients there are compared with those midway."""

    def holds(t: Array, alpha: Vector, pair: Array) -> Array:
        now = model.at(t) if schedules_in(model) else model
        y = jnp.vstack([pair, pair.mean(axis=0)])
        drifts, covariances = jax.vmap(lambda y: _mapped(now, alpha, y))(y)
        bend = drifts[0] + drifts[1] - 2 * drifts[2]
        slack = _ROUNDINGS * epsilon()
        is_affine = jnp.abs(bend) <= slack * jnp.sum(jnp.abs(drifts), axis=0)
        change = jnp.abs(covariances[0] - covariances[1])
        return is_affine.all() & jnp.all(change <= slack * jnp.abs(covariances[0]))

    return jnp.all(jax.vmap(holds)(times, alphas, pairs))


def _mapped(model: Process, alpha: Vector, y: State) -> tuple[State, Array]:
    """The drift and the covariance of y, by Itô's formula."""
    ranges = ranges_of(model.domain)
    x = by_variable(Coordinate.from_line, ranges, y)
    ones = jnp.ones_like(x)
    stretch, slope = jax.jvp(
        lambda x: by_variable(Coordinate.stretch, ranges, x), (x,), (ones,)
    )
    covariance = model.covariance_at(alpha, x) / jnp.outer(stretch, stretch)
    drift = coefficients_of(model, alpha, x)[0] / stretch
    return drift - slope * jnp.diag(covariance) / 2, covariance
