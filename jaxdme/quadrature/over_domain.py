"""An antiderivative in x, tabulated over a whole domain.

It is zero in the middle: at 0 on the line, and one unit inside a half line. In the mapped
coordinate y it is a polynomial on each of many cells. These widen away from zero, with their
edges at ± inner · sinh(k · spacing), so that a few thousand cover every scale.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import as_float
from .._core.precision import float_type
from .._core.trees import elementwise
from .._core.types import Scalar, Vector
from .coordinate import Coordinate

# For each cell, the coefficients of d polynomials in its own coordinate, from −1 to 1. The
# cells with y > 0 come first, and those of each side run outwards.
IntegralTable = Float[Array, "cell power d"]
# The cells on each side of zero, and the degree in each.
_CELLS = 1024
_DEGREE = 8


def integral_table(domain: Coordinate, slopes: Callable) -> IntegralTable:
    """Tabulate the antiderivatives of `slopes`, which maps one state to d numbers."""
    inner, spacing = _cells(domain)
    edges = inner * np.sinh(spacing * np.arange(_CELLS + 1))
    # `weights` takes values at Gauss's nodes to the integral of the polynomial through them.
    nodes = np.polynomial.legendre.leggauss(_DEGREE)[0]
    interpolation = np.linalg.inv(np.vander(nodes, increasing=True))
    weights = np.polynomial.polynomial.polyint(interpolation, lbnd=-1)

    def slopes_in_y(y: Scalar) -> Vector:
        x = domain.from_line(jnp.clip(y, *domain.trusted()))
        return slopes(x) * domain.stretch(x)

    def outwards(direction: int) -> IntegralTable:
        half = direction * np.diff(edges)[:, None] / 2
        at = direction * edges[:-1, None] + half * (nodes[None, :] + 1)
        values = elementwise(slopes_in_y, as_float(at)) * as_float(half[:, :, None])
        pieces = jnp.einsum("pn,cnd->cpd", as_float(weights), values)
        # Each cell's constant term gains the integrals over the cells before it.
        totals = jnp.cumsum(jnp.sum(pieces, axis=1), axis=0)
        return pieces.at[1:, 0].add(totals[:-1])

    return jnp.concatenate([outwards(1), outwards(-1)])


def integral_at(domain: Coordinate, table: IntegralTable, x: Scalar) -> Vector:
    """The antiderivatives at one state, whose cell is found by arithmetic and not a search."""
    inner, spacing = _cells(domain)
    y = domain.to_line(jnp.asarray(x, float_type()))
    side = jnp.where(y < 0, -1.0, 1.0)
    distance = side * y / inner
    place = jnp.log(distance + jnp.sqrt(distance**2 + 1)) / spacing
    cell = jnp.minimum(jnp.floor(lax.stop_gradient(place)), _CELLS - 1)
    growth = jnp.exp(spacing * cell)
    # These are twice the distances of the cell's two edges.
    near, far = (a - 1 / a for a in (growth, growth * math.exp(spacing)))
    u = (4 * distance - near - far) / (far - near)
    rows = table[(cell + _CELLS * (1 - side) / 2).astype(jnp.int32)]
    value = rows[-1]
    for power in range(_DEGREE - 1, -1, -1):
        value = value * u + rows[power]
    return value


def _cells(domain: Coordinate) -> tuple[float, float]:
    """`inner` and `spacing`. Within `inner` of y = 0 the cells are about even."""
    low, high = domain.trusted()
    inner = 1e-7 if domain.is_line else 10.0  # The line has no scale of its own.
    return inner, math.asinh(max(-low, high) / inner) / _CELLS
