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

    def constraints(self, closure: Closure) -> Constraints:
        """The law must fall; and for the paper's closure, faster than g² A′² grows."""
        offsets = (self.singular if closure == "observables" else 0) - self.baselines
        terms = jnp.concatenate([self.normals, offsets[:, None]], axis=1)
        terms = safe_divide(terms, jnp.max(jnp.abs(terms), axis=1, keepdims=True))
        terms = jnp.where(jnp.abs(terms) < by_precision(*_VANISHING), 0, terms)
        return Constraints(terms[:, :-1], terms[:, -1])


@cache.tiny_jit
def measure_tails(features: Callable, interval: Interval) -> Tails:
    """From a family's `features`, by their derivatives far out towards each end."""

    def logs(y: Scalar) -> tuple[tuple[Scalar, Scalar], Vector]:
        """The logarithms of the baseline's density in y and of g² A′², and then dA/dy."""
        found = features(y)
        log_baseline = interval.log_stretch(y) - found.log_variance
        log_slope = jnp.log(jnp.max(jnp.abs(found.slopes)))
        log_flow = 2 * log_slope - log_baseline - interval.log_stretch(y)
        return (log_baseline, log_flow), found.slopes

    def at(y: Scalar, inward: Scalar) -> Tails:
        one = jnp.ones_like(y)
        _, (baseline, flow), slopes = jax.jvp(logs, (y,), (one,), has_aux=True)
        if interval.is_line:  # Measured in log|x|, where 1/x is the dividing case.
            return Tails(-y * slopes, -y * baseline - 1, jnp.zeros_like(y))
        return Tails(inward * slopes, inward * baseline, jnp.maximum(-inward * flow, 0))

    # `ys` has a row for each end, and a column for each share.
    reach = np.array(interval.trusted())[:, None]
    ys = np.sign(reach) * abs(reach) ** _SHARES if interval.is_line else reach * _SHARES
    each = jax.vmap(jax.vmap(at, (0, None)))
    found = stop_gradients(each(as_float(0.99 * ys), as_float([1, -1])))
    finite = jnp.isfinite(jnp.sum(found.normals, axis=2) + found.baselines)
    first = jnp.argmax(finite, axis=1)
    tails = jax.tree.map(lambda a: jnp.stack([a[0, first[0]], a[1, first[1]]]), found)
    singular = jnp.where(np.array(interval.bounded), jnp.nan_to_num(tails.singular), 0)
    return tails._replace(singular=singular)
