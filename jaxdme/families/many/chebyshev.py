"""Polynomials through Chebyshev points, in one or two of the numbers that describe a locus.

A sum over loci of an interpolant is a weighted sum over its points. The weights are linear
in the moments Σ Tₖ(t), so they have plain derivatives in each locus.

References:
    Trefethen (2013), "Approximation Theory and Approximation Practice".
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.precision import float_type
from ..._core.settings import batch_size
from ..._core.types import Points, Scalar

Columns = tuple[Float[Array, " L"], ...]  # each number that describes a locus

# Loci at a time, so that their polynomials stay in cache.
_CHUNK = 2048


class Axis(eqx.Module):
    """`count` points from `low` to `high`, both included.

    With a `unit` the polynomials are in asinh(x/unit), which gives every order of
    magnitude above it its share of the points. If `is_even` they are in its square.
    """

    low: Scalar
    high: Scalar
    unit: Scalar | None
    count: int = eqx.field(static=True)
    is_even: bool = eqx.field(static=True, default=False)

    def stretched(self, x: Array) -> Array:
        if self.unit is None:
            return x
        u = jnp.arcsinh(x / self.unit)
        return u**2 if self.is_even else u

    def position(self, x: Array) -> Array:
        """From −1 at `low` to 1 at `high`."""
        low = self.stretched(self.low)
        high = self.stretched(self.high)
        return (self.stretched(x) - low) * (2 / (high - low)) - 1

    def points(self) -> Points:
        share = jnp.asarray((1 + _positions(self.count)) / 2, float_type())
        u = (1 - share) * self.stretched(self.low) + share * self.stretched(self.high)
        if self.unit is None:
            return u
        return self.unit * jnp.sinh(jnp.sqrt(u) if self.is_even else u)


def grid(axes: Sequence[Axis]) -> Columns:
    """Every combination of the axes' points, with the first axis varying fastest."""
    return tuple(a.ravel() for a in jnp.meshgrid(*(axis.points() for axis in axes)))


def to_coefficients(count: int) -> Float[np.ndarray, "degree point"]:
    """The matrix that takes values at the points to the coefficients of T₀, T₁, ..."""
    return np.linalg.inv(_table(count).T).astype(float_type())


def summed_weights(
    axes: Sequence[Axis], columns: Columns, weights: Float[Array, " L"]
) -> Float[Array, "second first"]:
    """The weights on the `grid` that sum each polynomial as `weights` do on `columns`."""
    count = axes[0].count
    inner = max(k for k in range(1, math.isqrt(count) + 1) if count % k == 0)

    @jax.checkpoint
    def moments(chunk: tuple) -> Array:
        *values, weights = chunk
        t = axes[0].position(values[0])
        if len(axes) == 2:
            left = _polynomials(axes[1].position(values[1]), axes[1].count, weights)
            return left @ _polynomials(t, count).T
        # The products Tₐ(Tₙ) T_b span the same polynomials, and take 2√count recurrences.
        right = _polynomials(t, inner + 1)
        return _polynomials(right[-1], count // inner, weights) @ right[:-1].T

    width = batch_size(_CHUNK)
    chunks = *(in_rows(a, width) for a in columns), in_rows(weights, width, 0)
    total = jnp.sum(lax.map(moments, chunks), axis=0)
    if len(axes) == 2:
        return jnp.matmul(
            to_coefficients(axes[1].count).T, total @ to_coefficients(count)
        )
    table = _table(count)
    products = (table[::inner, None] * table[None, :inner]).reshape(count, count)
    return total.reshape(1, -1) @ np.linalg.inv(products).T.astype(float_type())


def fitted(
    axes: Sequence[Axis], values: Float[Array, "point P"]
) -> Float[Array, "second first P"]:
    """The coefficients of the polynomials through `values` on the `grid`."""
    table = values.reshape(-1, axes[0].count, values.shape[-1])
    table = jnp.einsum("ki,jip->jkp", to_coefficients(axes[0].count), table)
    if len(axes) == 1:
        return table
    return jnp.einsum("kj,jip->kip", to_coefficients(axes[1].count), table)


def evaluated(
    axes: Sequence[Axis], coefficients: Float[Array, "second first P"], columns: Columns
) -> Float[Array, "L P"]:
    """The polynomials with these `coefficients`, at each locus."""

    @jax.checkpoint
    def at(chunk: Columns) -> Array:
        pairs = zip(axes, chunk, strict=True)
        first, *second = (_polynomials(a.position(x), a.count) for a, x in pairs)
        values = jnp.einsum("jip,il->jpl", coefficients, first)
        return jnp.sum(values * second[0][:, None] if second else values, axis=0).T

    values = lax.map(at, tuple(in_rows(a, batch_size(_CHUNK)) for a in columns))
    return values.reshape(-1, coefficients.shape[-1])[: len(columns[0])]


def in_rows(values: Points, width: int, filler: float | None = None) -> Array:
    """Rows of at most `width`. The last is filled up, by default with its last value."""
    rows = math.ceil(len(values) / width)
    missing = -len(values) % rows
    return filled_up(values, missing, filler).reshape(rows, -1)


def filled_up(values: Points, missing: int, filler: float | None = None) -> Points:
    last = values[-1] if filler is None else filler
    return jnp.concatenate([values, jnp.full(missing, last, values.dtype)])


def _positions(count: int) -> np.ndarray:
    return np.sin(np.linspace(-np.pi / 2, np.pi / 2, count))


def _table(count: int) -> Float[np.ndarray, "degree point"]:
    return np.polynomial.chebyshev.chebvander(_positions(count), count - 1).T


def _polynomials(
    t: Points, count: int, factor: Points | None = None
) -> Float[Array, "degree n"]:
    """T₀(t), T₁(t), ..., each times `factor`."""

    def advance(pair: tuple, _: None) -> tuple:
        now, before = pair
        return (2 * t * now - before, now), now

    first = jnp.ones_like(t) if factor is None else factor
    return lax.scan(advance, (first, t * first), length=count, unroll=2)[1]
