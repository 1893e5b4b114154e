"""The error of a solve on nodes, which is taken as its difference from a coarse run.

The error falls so fast with the gap between nodes that this usually overstates it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import safe_divide
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.types import Flag, Pair, Scalar, Series
from .basis import basis_of
from .exponential import product
from .law import NodeLaw

# A small probability may have a relative error of this many tolerances.
_IN_A_TAIL = 50
# One that is smaller than this, in float64 and in float32, is judged as if it were this.
_FAINTEST = 1e-5, 1e-4
# If nearly all the mass is on one end, the variance is too small to judge errors by. It is
# then scaled up, as if this much of the mass were elsewhere.
_LEAST_MINORITY = 1e-9, 1e-4
# With more times than this, the cdf is compared only where it is most in doubt.
_ALL_TIMES = 8


class Errors(NamedTuple):
    """Estimates of the answer less the exact one, at each time."""

    mean: Series
    variance: Series
    atoms: Float[Array, "T 2"]
    relative: Scalar  # the largest of all, to compare with the tolerance
    in_the_bulk: Scalar  # the same, if small probabilities need no relative accuracy


def probability_error(value: Array, other: Array) -> Array:
    """The difference of two probabilities, scaled to be compared with the tolerance.

    It is absolute for a `value` between 0.02 and 0.98, and relative in the tails.
    """
    smaller = jnp.maximum(jnp.minimum(value, 1 - value), by_precision(*_FAINTEST))
    return jnp.abs(other - value) / jnp.minimum(_IN_A_TAIL * smaller, 1)


def errors_of(laws: NodeLaw, coarser: NodeLaw, counted: Flag) -> Errors:
    """The errors of `laws`, given those of a coarse run.

    Both have a first axis for the times, of which only the `counted` ones matter. The
    relative error of a mean is in standard deviations, and that of a variance is a share.
    """

    def summary(law: NodeLaw) -> tuple:
        return *law.moments(), law.atoms()

    own, other = jax.vmap(summary)(laws), jax.vmap(summary)(coarser)
    mean, variance, atoms = own
    errors = jax.tree.map(lambda a, b: jnp.where(counted, (b - a).T, 0).T, own, other)
    # Errors are measured by the variance. It gets a floor for rounding, and is infinite if
    # all the mass is on one end, where only the atom matters.
    minority = 1 - jnp.max(atoms, axis=1)
    variance = jnp.where(minority > 0, variance, jnp.inf)
    variance *= jnp.maximum(safe_divide(by_precision(*_LEAST_MINORITY), minority), 1)
    variance += (16 * epsilon() * mean) ** 2 + by_precision(1e-300, 1e-36)
    in_mean = jnp.abs(errors[0]) / jnp.sqrt(variance)
    in_moments = jnp.maximum(in_mean, jnp.abs(errors[1]) / variance)
    in_atoms = jnp.max(probability_error(atoms, atoms + errors[2]), axis=1)
    chosen = jnp.arange(len(mean))
    if len(mean) > _ALL_TIMES:
        chosen = _in_doubt(laws, counted, in_moments)
    in_cdf = jax.vmap(_cdf_error)(*jax.tree.map(lambda a: a[chosen], (laws, coarser)))
    in_tails, in_cdf = jnp.where(counted[chosen, None], in_cdf, 0).T
    bulk = jnp.max(jnp.concatenate([in_moments, in_cdf, jnp.abs(errors[2]).ravel()]))
    relative = jnp.max(jnp.concatenate([in_moments, in_atoms, in_tails]))
    largest = (jnp.where(jnp.isnan(a), jnp.inf, a) for a in (relative, bulk))
    return Errors._make((*errors, *largest))


def _in_doubt(laws: NodeLaw, counted: Flag, in_moments: Series) -> Array:
    """The indices of six times at which to compare the cdf, which is costly.

    They are the first and the last, and those with the largest error in the moments, the
    largest change in the ends' powers, and the largest ripples by each of two measures.
    """
    count, size = laws.masses.shape
    smoothing = basis_of(size, float_type()).smoothing
    # Ripples are what smoothing removes, twice over. The density's own power leaves some
    # beside an end, so each measure of them leaves out the outer nodes.
    ripples = laws.masses - product(laws.masses, smoothing)
    ripples -= product(ripples, smoothing)
    inner = jnp.abs(ripples[:, size // 6 : -size // 6])
    changes = jnp.abs(jnp.diff(laws.powers, axis=0, prepend=laws.powers[:1]))
    order = jnp.arange(count, dtype=float_type())
    signs = [-order, order, in_moments, inner.max(axis=1), changes.sum(axis=1)]
    signs += [jnp.abs(ripples[:, 2:-2]).max(axis=1)]
    return jnp.argmax(jnp.where(counted[None], jnp.stack(signs), -jnp.inf), axis=1)


def _cdf_error(law: NodeLaw, coarser: NodeLaw) -> Pair:
    """The cdf's largest `probability_error`, and absolute one, over every second sample."""
    samples = basis_of(len(law.masses), float_type()).samples
    x = law.spacing.states(law.span, samples[::2])[0]
    own, other = law.cdf(x), coarser.cdf(x)
    return jnp.stack([probability_error(own, other), jnp.abs(own - other)]).max(axis=1)
