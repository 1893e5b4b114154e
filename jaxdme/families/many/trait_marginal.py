"""The law of the trait among populations, from its characteristic function.

For independent loci that function is a product, and Fourier's series gives the density g of
ζ = z − z₀. The law is exp(−η₁ζ²) g(ζ). Under disruptive selection this magnifies tails in
which the series has no digits, so g is taken under each real tilt of the contour.
"""

from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.arrays import safe_sqrt
from ..._core.precision import by_precision, float_type
from ..._core.types import Points, Scalar, Values, Vector
from ...laws import Law
from ...quadrature.linear_cdf import LinearCdf
from .rules import LociRules, Rule, nan_unless
from .trait_integral import Contour, Fields, locus, tilts

# The terms of the Fourier series, the nodes of each locus's quadrature, and the points at
# which the density is tabulated.
_TERMS = 256
_NODES = 512
_POINTS = 4097
# A period reaches this many standard deviations each way, and this many more for each unit
# of the root of the excess kurtosis, which takes in a long tail or a rare mode.
_DEVIATIONS = 9.0
_FOR_KURTOSIS = 3.0
# The terms fade as exp(−depth·(k/terms)^power). That leaves a smooth law as it is.
_DEPTH = 30.0
_FADING_POWER = 8
# A tilt with a smaller share is left out, in float64 and in float32.
_LEAST_SHARE = 1e-12, 1e-7
# The tilts sum to exp(−η₁ζ²) only roughly, and the density is corrected for the difference.
# Beyond the last tilt that would magnify rounding, so its logarithm is capped at this.
_MOST_CORRECTION = 5.0


class TraitMarginal(Law):
    """A density that is linear between evenly spaced points."""

    points: Points
    heights: Points

    def nodes(self) -> tuple[Values, Points]:
        return self.points, self.heights / jnp.sum(self.heights)

    def density(self, x: Any) -> Values:
        return jnp.interp(x, self.points, self.heights, left=0, right=0)

    def cdf(self, x: Any) -> Values:
        return jnp.interp(x, *LinearCdf.of(self.points, self.heights))

    def quantile(self, q: Any) -> Values:
        return LinearCdf.of(self.points, self.heights).quantile(q)


def trait_marginal(
    eta: Vector, rules: LociRules, path: Contour, shares: Fields
) -> TraitMarginal:
    """The law of the trait, from the contour of the law of `eta` and the share of each w.

    Under stabilising selection one series, with no tilt, is enough. Under disruptive
    selection there is one for each real w that has a noticeable share, and the others are
    skipped.
    """
    is_real = path.step.imag == 0
    is_first = np.arange(len(shares)) == 0
    has_law = jnp.all(jnp.isfinite(shares))
    fields = path.fields.real
    shares = jnp.where(is_real, shares.real, is_first.astype(float_type()))
    is_used = shares > by_precision(*_LEAST_SHARE)

    def series(entry: tuple) -> tuple[Scalar, Scalar, Array]:
        """The `_series` for one tilt, or a blank one if the tilt is not used."""
        field, share, is_used = entry

        def attempt(rule: Rule) -> tuple[tuple, Scalar]:
            *found, error = _series(eta, rule, path.centre, field)
            return tuple(found), share * error

        blank = 0 * share, 1 + 0 * share, jnp.zeros(_TERMS, path.fields.dtype)
        return lax.cond(
            eqxi.unvmap_any(is_used),
            lambda: rules.first_accurate(attempt, has_law)[0],
            lambda: blank,
        )

    means, reaches, terms = lax.map(series, (fields, shares, is_used))
    # The table covers every tilt's period, as far as selection and the loci allow.
    limit = jnp.where(eta[1] > 0, jnp.sqrt(_DEPTH / eta[1]), jnp.inf)
    low = jnp.min(jnp.where(is_used, means - reaches, jnp.inf))
    high = jnp.max(jnp.where(is_used, means + reaches, -jnp.inf))
    low = jnp.maximum(low, jnp.maximum(-limit, -rules.extent - path.centre))
    high = jnp.minimum(high, jnp.minimum(limit, rules.extent - path.centre))
    zeta = lax.stop_gradient(jnp.linspace(low, high, _POINTS))

    @jax.checkpoint
    def add(total: Points, entry: tuple) -> tuple[Points, None]:
        """Adds one tilt's share of the density."""
        share, is_used, *series = entry

        def added() -> Points:
            return total + jnp.where(is_used, share * _density(zeta, *series), 0)

        return lax.cond(eqxi.unvmap_any(is_used), added, lambda: total), None

    entries = shares, is_used, means, reaches, terms
    heights, _ = lax.scan(add, jnp.zeros_like(zeta), entries)
    # The tilts have already multiplied g by exp(applied), which stands for exp(−η₁ζ²).
    applied = path.log_weights[:, None] + fields[:, None] * zeta[None]
    applied = jnp.where(is_real, jax.nn.logsumexp(applied, axis=0), 0)
    heights *= jnp.exp(jnp.minimum(-eta[1] * zeta**2 - applied, _MOST_CORRECTION))
    heights = jnp.maximum(heights, 0)
    heights /= jnp.trapezoid(heights, zeta)
    return nan_unless(has_law, TraitMarginal(path.centre + zeta, heights))


def _series(
    eta: Vector, rule: Rule, centre: Scalar, field: Scalar
) -> tuple[Scalar, Scalar, Array, Scalar]:
    """The Fourier series of the density of ζ for independent loci, tilted by exp(field · z).

    Returns:
        The middle of the period, half its length, the coefficients, and their relative error.
    """
    eta = eta.at[0].add(field)

    def nodes_of(eta: Vector, effect: Scalar) -> tuple[Points, Points]:
        nodes = locus(eta, effect, centre, _NODES)
        return effect * jnp.tanh(nodes.y / 2), nodes.weights

    def cumulants(effect: Scalar) -> Array:
        """The mean, the variance and the fourth cumulant of a locus, which set the period."""
        z, weights = nodes_of(lax.stop_gradient(eta), effect)
        mean = weights @ z
        second = weights @ (z - mean) ** 2
        return jnp.stack([mean, second, weights @ (z - mean) ** 4 - 3 * second**2])

    mean, second, fourth = lax.stop_gradient(rule.plain_sum(jax.vmap(cumulants)))
    reach = _DEVIATIONS * jnp.sqrt(second) + _FOR_KURTOSIS * safe_sqrt(fourth / second)
    orders = np.arange(1, _TERMS + 1, dtype=float_type())
    frequencies = lax.complex(0 * orders, orders * np.pi / reach)
    path = Contour(centre, frequencies, frequencies[0], 0 * frequencies.real)

    def log_characteristic(effect: Scalar) -> tuple[Array, Scalar]:
        """A locus's log characteristic function about its own mean, and that mean."""
        z, weights = nodes_of(eta, effect)
        own = weights @ z  # taken out, so that the phase stays small
        phases = tilts(path, z - own)
        return jnp.log(phases @ weights.astype(phases.dtype)), own

    def phased(logs: Array, shift: Scalar) -> Array:
        return logs + frequencies * shift.astype(logs.dtype)

    (logs, own), errors = rule.sum(lambda effects: lax.map(log_characteristic, effects))
    fading = _DEPTH * (orders / _TERMS) ** _FADING_POWER
    terms = jnp.exp(phased(logs, own - mean) - fading.astype(logs.dtype))
    error = jnp.abs(terms) @ jnp.abs(phased(*errors)) / (1 + jnp.sum(jnp.abs(terms)))
    return mean - centre, reach, terms, lax.stop_gradient(error)


def _density(zeta: Points, mean: Scalar, reach: Scalar, terms: Array) -> Points:
    """The sum of the series within its period, by Horner's rule."""
    turn = jnp.exp(lax.complex(0 * zeta, -np.pi * (zeta - mean) / reach))
    total, _ = lax.scan(lambda a, b: ((a + b) * turn, None), 0 * turn, terms[::-1])
    inside = jnp.abs(zeta - mean) <= reach
    return jnp.where(inside, (1 + 2 * total.real) / (2 * reach), 0)
