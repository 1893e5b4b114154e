"""Chebyshev interpolation over loci, so that a few evaluations stand for millions.

A locus is described by one or two numbers: its effect and, in `EcoEvolution`, the logit of
its mainland frequency. Whatever is computed for a locus is a smooth function of those
numbers. So it is evaluated on a small grid of Chebyshev points, and interpolated. The few
loci of largest effect are kept as they are, since they would widen the grid for the rest.

References:
    Trefethen (2013), "Approximation Theory and Approximation Practice".
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebvander

from ..._core.precision import by_precision, float_type
from ..._core.settings import batch_size
from ..._core.types import Flag, Points, Scalar

# An array over the loci for each number that describes a locus. The effects come first.
Columns = tuple[Float[Array, " L"], ...]

# Up to this many loci, interpolation saves too little to pay for compiling it.
FEW_LOCI = 64
# This many loci are interpolated at a time, so that their polynomials stay in cache.
_CHUNK = 2048
# An axis needs some length even if all loci are alike, or it would give no derivative.
# The effects' axis spans at least the first share of their size. If they are all zero,
# their size is taken to be the second share of the largest effect that was set aside.
_LEAST_RANGE = 0.2
_LEAST_REACH = 1e-3
# Half the least length of the second axis, in float64 and in float32.
_LEAST_HALF_RANGE = 1e-4, 1e-2
# A result for each locus is accurate if its last Chebyshev coefficients are below this
# share of its largest value, in float64 and in float32.
_TOLERANCE = 1e-8, 1e-5


class GridSize(NamedTuple):
    """How finely the loci are represented.

    Attributes:
        kept: How many of the largest loci are kept as they are.
        counts: The number of Chebyshev points on each axis. On a second axis it is odd.
        span: The largest effect on the first axis, in the `unit` of that axis. Below 1
            the points are spread as on a linear scale, and far above 1 as on a log scale.
    """

    kept: int
    counts: tuple[int, ...]
    span: float

    @property
    def total(self) -> int:
        return self.kept + math.prod(self.counts)


class Axis(NamedTuple):
    """`count` Chebyshev points from `low` to `high`, both included.

    With a `unit` the polynomials are in asinh(x/unit), which gives every order of
    magnitude above the unit its share of the points. If `is_even` they are in the square
    of that, which suits a function that does not depend on the sign of x.
    """

    low: Scalar
    high: Scalar
    unit: Scalar | None
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    is_even: bool = False

    def mapped(self, x: Array) -> Array:
        """The variable of the polynomials, before it is scaled to [−1, 1]."""
        if self.unit is None:
            return x
        u = jnp.arcsinh(x / self.unit)
        return u**2 if self.is_even else u

    def bases(self, x: Scalar) -> tuple[Points, Points]:
        """Two lists of polynomials at `x`, whose products are the basis of the interpolant.

        With t for `x` mapped to [−1, 1], and n near √count, they are Tₐ(Tₙ(t)) and 2 T_b(t) for
        b < n, or 1 for b = 0. That takes 2√count recurrences for a locus, and not count. A
        product is T_(an+b) plus a lower degree, so the last coefficients are Chebyshev's own.
        """
        low = self.mapped(self.low)
        t = (self.mapped(x) - low) * (2 / (self.mapped(self.high) - low)) - 1
        n = _inner_count(self.count)
        inner = _polynomials(t, n + 1)
        return _polynomials(inner[n], self.count // n), inner[:n].at[1:].multiply(2)

    def points(self) -> Points:
        """The values of x at the Chebyshev points, starting with the middle one."""
        share = jnp.asarray((1 + _positions(self.count)) / 2, float_type())
        u = (1 - share) * self.mapped(self.low) + share * self.mapped(self.high)
        if self.unit is None:
            return u
        return self.unit * jnp.sinh(jnp.sqrt(u) if self.is_even else u)

    def to_coefficients(self) -> Float[np.ndarray, "degree point"]:
        """The matrix that takes values at the points to coefficients of products of `bases`."""
        table = chebvander(_positions(self.count), self.count - 1)
        n = _inner_count(self.count)
        inner = table[:, None, :n] * np.where(np.arange(n) > 0, 2, 1)
        products = (table[:, ::n, None] * inner).reshape(table.shape)
        return np.linalg.inv(products).astype(float_type())


def _inner_count(count: int) -> int:
    """The largest divisor of `count` that is not above its square root."""
    return max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)


def _polynomials(t: Scalar, count: int) -> Points:
    """T₀(t), T₁(t), ..., by the recurrence Tₖ₊₁ = 2t Tₖ − Tₖ₋₁."""

    def advance(pair: tuple, _: None) -> tuple:
        now, before = pair
        return (2 * t * now - before, now), now

    return lax.scan(advance, (jnp.ones_like(t), t), length=count, unroll=2)[1]


def _positions(count: int) -> np.ndarray:
    """The Chebyshev points in [−1, 1].

    The middle one comes first. If all loci share the value there, a sum over the grid
    can then stop after that point, since no other has any weight.
    """
    return np.roll(np.sin(np.linspace(-np.pi / 2, np.pi / 2, count)), -(count // 2))


def set_aside(columns: Columns, count: int) -> tuple[Array, Columns]:
    """The indices of the `count` largest effects in falling order, and the columns without them.

    The columns keep their length. Each locus that is set aside takes the next largest
    effect, so that it widens no axis.
    """
    effects, *others = columns
    # XLA sorts the whole array if it is float64, or if it can merge a later slice.
    sizes = jnp.abs(lax.stop_gradient(effects)).astype(jnp.float32)
    _, places = lax.optimization_barrier(lax.top_k(sizes, count + 1))
    stand_in = lax.stop_gradient(effects[places[-1]])
    return places[:-1], (effects.at[places[:-1]].set(stand_in), *others)


def axes_for(
    size: GridSize, columns: Columns, top: Scalar, is_even: bool = False
) -> list[Axis]:
    """Axes that span `columns`. `top` is the largest effect, which was set aside."""
    (effects, *others), top = lax.stop_gradient((columns, top))
    effects = jnp.abs(effects) if is_even else effects
    low = jnp.min(effects)
    high = jnp.max(effects)
    reach = jnp.maximum(jnp.maximum(high, -low), _LEAST_REACH * jnp.abs(top))
    # A range that is too narrow grows towards zero, or from zero upwards.
    width = _LEAST_RANGE * reach
    low = jnp.where(low > 0, jnp.clip(high - width, 0, low), low)
    high = jnp.maximum(high, low + width)
    axes = [Axis(low, high, reach / size.span, size.counts[0], is_even)]
    for values, count in zip(others, size.counts[1:], strict=True):
        middle = (jnp.max(values) + jnp.min(values)) / 2
        half = jnp.maximum(jnp.max(values) - middle, by_precision(*_LEAST_HALF_RANGE))
        axes.append(Axis(middle - half, middle + half, None, count))
    return axes


def with_grid(columns: Columns, kept: Array | slice, axes: Sequence[Axis]) -> Columns:
    """The loci that are `kept`, and then the grid, on which the first axis varies fastest."""
    pairs = zip(columns, jnp.meshgrid(*(axis.points() for axis in axes)), strict=True)
    return tuple(jnp.append(column[kept], points) for column, points in pairs)


def _coefficients(axes: Sequence[Axis], values: Float[Array, "point P"]) -> Array:
    """The Chebyshev coefficients of P functions, with shape ([second,] first, P)."""
    table = values.reshape(*(axis.count for axis in reversed(axes)), -1)
    table = jnp.einsum("ki,...ip->...kp", axes[0].to_coefficients(), table)
    for second in axes[1:]:
        table = jnp.tensordot(second.to_coefficients(), table, 1)
    return table


def interpolate(
    axes: Sequence[Axis], values: Float[Array, "point P"], columns: Columns
) -> Float[Array, "L P"]:
    """The polynomials through `values` on the grid, evaluated at each locus."""
    coefficients = _coefficients(axes, values)

    def at(locus: tuple) -> Points:
        first, *others = (axis.bases(x) for axis, x in zip(axes, locus, strict=True))
        result = coefficients
        # A second axis goes whole, which makes most of the work one matrix product.
        for basis in (*(jnp.outer(*pair).ravel() for pair in others), *first):
            result = basis @ result.reshape(len(basis), -1)
        return result

    return lax.map(jax.checkpoint(at), columns, batch_size=batch_size(_CHUNK))


def for_each_locus(
    answer: Callable[..., Points],
    columns: Columns,
    sizes: Sequence[GridSize],
    has_law: Flag,
) -> Float[Array, "L P"]:
    """`answer(*numbers)` for each locus, interpolated on the first accurate grid of `sizes`.

    If no grid is accurate, the loci are taken one by one. Where `has_law` is false the
    answers mean nothing, so the first grid is accepted.
    """
    one = jax.checkpoint(lambda numbers: answer(*numbers))
    if not sizes or len(columns[0]) <= max(FEW_LOCI, sizes[0].total):
        return lax.map(one, columns)
    kept, rest = set_aside(columns, sizes[0].kept)
    axes = axes_for(sizes[0], rest, columns[0][kept[0]])
    own, values = jnp.split(lax.map(one, with_grid(columns, kept, axes)), [len(kept)])

    # The last two coefficients along each axis estimate the error.
    terms = jnp.abs(_coefficients(axes, values))
    places = tuple(range(len(axes)))
    error = sum(jnp.sum(terms.swapaxes(0, k)[-2:], places) for k in places)
    allowed = by_precision(*_TOLERANCE) * jnp.max(jnp.abs(values), axis=0)
    # Under `vmap`, a condition that differs within the batch would run both branches.
    return lax.cond(
        eqxi.unvmap_any(has_law & ~jnp.all(error <= allowed)),
        jax.checkpoint(lambda: for_each_locus(answer, columns, sizes[1:], has_law)),
        lambda: interpolate(axes, values, rest).at[kept].set(own),
    )
