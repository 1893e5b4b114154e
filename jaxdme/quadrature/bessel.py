"""The modified Bessel function I, differentiable in its order. JAX has only I₀ and I₁.

With R = √(ν² + x²), it uses the power series where R is small, and otherwise Debye's
uniform expansion

    I_ν(x) ≈ exp(R) (x / (ν + R))^ν / √(2πR) · Σₖ Uₖ(ν/R) / νᵏ

References:
    NIST Digital Library of Mathematical Functions (DLMF), section 10.41.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from .._core.precision import float_type
from .._core.trees import select
from .._core.types import Values

# Debye's expansion is good to 1e-10 beyond this radius, and the series within it.
_RADIUS = 25.0
_SERIES_TERMS = 42
_DEBYE_TERMS = 8


@jax.custom_jvp
def log_bessel_sum(a: Values, w: Values) -> Values:
    """log Σₖ wᵏ / (k! Γ(k + a)), which is I_(a−1)(2√w) / √w^(a−1), for a, w >= 0."""
    return _by_region(lambda f, a, w: f(a, w), a, w)


@log_bessel_sum.defjvp
def _log_bessel_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    """Both partial derivatives by forward mode, which is far cheaper than reversing the sums."""

    def partials(f: Callable, a: Values, w: Values) -> tuple[Values, ...]:
        value, in_a = jax.jvp(lambda a: f(a, w), (a,), (jnp.ones_like(a),))
        _, in_w = jax.jvp(lambda w: f(a, w), (w,), (jnp.ones_like(w),))
        return value, in_a, in_w

    value, in_a, in_w = _by_region(partials, *primals)
    return value, in_a * tangents[0] + in_w * tangents[1]


def log_poisson_gamma(a: Values, u: Values, v: Values) -> Values:
    """The log density at v > 0 of a gamma law whose shape is a plus a Poisson(u) count."""
    plain = -u - v + (a - 1) * jnp.log(v) + log_bessel_sum(a, u * v)
    if float_type() == np.float64:
        return plain
    # Those terms are large and nearly cancel. In Debye's expansion they add up to
    # −v r² + ν (r − log(1 + r)), with ν = a − 1 and 1 + r = (ν + √(ν² + 4uv)) / 2v.
    order = a - 1
    far = order**2 + 4 * u * v > _RADIUS**2
    radius = jnp.sqrt(jnp.where(far, order**2 + 4 * u * v, _RADIUS**2))
    ratio = (order + radius) / (2 * jnp.where(far, v, 1))
    exponent = -v * (ratio - 1) ** 2 + order * (ratio - 1 - jnp.log(ratio))
    return jnp.where(far, exponent + _debye_factor(order, radius), plain)


def _by_region(apply: Callable, a: Values, w: Values) -> Any:
    """`apply(formula, a, w)`, with the formula that suits each entry."""
    far = (a - 1) ** 2 + 4 * w > _RADIUS**2
    outer = apply(_debye, a - 1, jnp.where(far, w, _RADIUS**2))

    def mixed() -> Any:
        return select(far, outer, apply(_series, a, jnp.where(far, 1, w)))

    # In a series of closely spaced observations R is always large, so the sum is skipped.
    return lax.cond(jnp.all(far), lambda: outer, mixed)


def _series(a: Values, w: Values) -> Values:
    """`log_bessel_sum` by Horner's rule, with 1/Γ(a + 1) taken out so that a may be 0."""
    total = jnp.ones_like(w)
    for k in range(_SERIES_TERMS, 1, -1):
        total = 1 + total * w * (1 / (k * (k + a - 1)))
    return jnp.log(a + w * total) - gammaln(a + 1)


def _debye(order: Values, w: Values) -> Values:
    """`log_bessel_sum` by Debye's expansion, where the `order` ν is a − 1."""
    radius = jnp.sqrt(order**2 + 4 * w)
    exponent = radius - order * jnp.log((order + radius) / 2)
    return exponent + _debye_factor(order, radius)


def _debye_factor(order: Values, radius: Values) -> Values:
    """The logarithm of what multiplies the exponential in Debye's expansion."""
    inverse = 1 / radius
    squared = (order * inverse) ** 2
    total = jnp.zeros_like(radius)
    for coefficients in reversed(_debye_polynomials()):
        term = functools.reduce(lambda term, c: term * squared + c, coefficients[::-1])
        total = total * inverse + term
    return jnp.log(total / jnp.sqrt(2 * np.pi * radius))


@functools.cache
def _debye_polynomials() -> list[list[float]]:
    """Uₖ(p)/pᵏ in powers of p², by the recurrence of DLMF 10.41.9."""
    p = np.polynomial.Polynomial([0, 1])
    terms = [p**0]
    for _ in range(_DEBYE_TERMS):
        derivative = p**2 * (1 - p**2) * terms[-1].deriv() / 2
        terms.append(derivative + ((1 - 5 * p**2) * terms[-1]).integ() / 8)
    return [term.coef[k::2].tolist() for k, term in enumerate(terms)]
