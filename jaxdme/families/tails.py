"""The admissible forces of any family in one variable, from how its tails fall.

A law is normalisable if its log density falls towards both ends. Far out, the slope
of that log density is linear in the forces, so each end gives one linear constraint.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import cache
from .._core.arrays import as_float, safe_divide
from .._core.precision import by_precision
from .._core.trees import stop_gradients
from .._core.types import Pair, Scalar, Vector
from ..processes import Interval
from .projection import Closure, Constraints
from .table import Features

# Where a tail is measured, as shares of the farthest y that can be trusted. Observables
# such as exp(x) overflow there, so the first that gives finite numbers is taken.
_SHARES = np.array([1, 1 / 2, 1 / 4, 1 / 8, 1 / 14])
# A term with a smaller share of a constraint vanishes in the limit, in float64 and in
# float32. Dropping it makes a bound at zero exact.
_VANISHING = 1e-9, 1e-4


class Tails(NamedTuple):
    """At each end, the log density falls outwards at the rate `normals · η + baselines`."""

    normals: Float[Array, "2 d"]
    baselines: Pair
    singular: Pair  # the rate at which g² A′² grows


@cache.tiny_jit
def measure_tails(features: Callable[[Scalar], Features], interval: Interval) -> Tails:
    ends = [_tail(features, interval, side) for side in (0, 1)]
    return jax.tree.map(lambda *values: jnp.stack(values), *ends)


def _tail(
    features: Callable[[Scalar], Features], interval: Interval, side: int
) -> Tails:
    reach = interval.trusted()[side]
    inward = (1, -1)[side]
    ys = -inward * abs(reach) ** _SHARES if interval.is_line else reach * _SHARES

    def logs(y: Scalar) -> tuple[tuple[Scalar, Scalar], Vector]:
        found = features(y)
        log_baseline = interval.log_stretch(y) - found.log_variance
        log_slope = jnp.log(jnp.max(jnp.abs(found.slopes)))
        log_flow = 2 * log_slope - log_baseline - interval.log_stretch(y)
        return (log_baseline, log_flow), found.slopes

    def at(y: Scalar) -> Tails:
        one = jnp.ones_like(y)
        _, (baseline, flow), slopes = jax.jvp(logs, (y,), (one,), has_aux=True)
        if interval.is_line:  # Measured in log|x|, where 1/x is the dividing case.
            return Tails(-y * slopes, -y * baseline - 1, jnp.zeros_like(y))
        singular = jnp.maximum(-inward * flow, 0) * float(interval.bounded[side])
        return Tails(inward * slopes, inward * baseline, jnp.nan_to_num(singular))

    found = stop_gradients(jax.vmap(at)(as_float(0.99 * ys)))
    finite = jnp.isfinite(jnp.sum(found.normals, axis=1) + found.baselines)
    return jax.tree.map(lambda a: a[jnp.argmax(finite)], found)


def constraints_from_tails(tails: Tails, closure: Closure) -> Constraints:
    offsets = -tails.baselines
    if closure == "observables":
        offsets += tails.singular
    terms = jnp.concatenate([tails.normals, offsets[:, None]], axis=1)
    terms = safe_divide(terms, jnp.max(jnp.abs(terms), axis=1, keepdims=True))
    terms = jnp.where(jnp.abs(terms) < by_precision(*_VANISHING), 0, terms)
    return Constraints(terms[:, :-1], terms[:, -1])
