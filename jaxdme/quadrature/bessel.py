"""The modified Bessel function I, differentiable in its order. JAX has only I₀ and I₁."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

Values = Float[Array, "..."]
# Debye's expansion is good to 1e-10 beyond this radius, and the series within it.
_RADIUS, _SERIES_TERMS, _DEBYE_TERMS = 25.0, 42, 8


def log_bessel_sum(a: Values, w: Values) -> Values:
    """log Σₖ wᵏ / (k! Γ(k + a)), which is I_(a−1)(2√w) / √w^(a−1), for a, w >= 0."""
    order = a - 1
    far = order**2 + 4 * w > _RADIUS**2
    return jnp.where(
        far,
        _debye(order, jnp.where(far, w, _RADIUS**2)),
        _series(a, jnp.where(far, 1, w)),
    )


def _series(a: Values, w: Values) -> Values:
    total = jnp.ones_like(w)
    for k in range(_SERIES_TERMS, 1, -1):
        total = 1 + total * w * (1 / (k * (k + a - 1)))
    return jnp.log(a + w * total) - gammaln(a + 1)


def _debye(order: Values, w: Values) -> Values:
    radius = jnp.sqrt(order**2 + 4 * w)
    squared, total = (order / radius) ** 2, jnp.zeros_like(radius)
    for coefficients in reversed(_debye_polynomials()):
        term = functools.reduce(
            lambda value, c: value * squared + c, coefficients[::-1]
        )
        total = total / radius + term
    return (
        radius
        - order * jnp.log((order + radius) / 2)
        + jnp.log(total / jnp.sqrt(2 * np.pi * radius))
    )


@functools.cache
def _debye_polynomials() -> list[list[float]]:
    """Uₖ(p)/pᵏ in powers of p², by the recurrence of DLMF 10.41.9."""
    p = np.polynomial.Polynomial([0, 1])
    terms = [p**0]
    for _ in range(_DEBYE_TERMS):
        last = terms[-1]
        terms.append(
            p**2 * (1 - p**2) * last.deriv() / 2 + ((1 - 5 * p**2) * last).integ() / 8
        )
    return [term.coef[k::2].tolist() for k, term in enumerate(terms)]
