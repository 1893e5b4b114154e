"""Tridiagonal solves that can be part of one CPU kernel.

On a CPU JAX's own solve calls LAPACK, which would break the loop of steps into many kernels.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from ..._core import cache
from ..._core.types import Points


@cache.tiny_jit
def solve_tridiagonal(
    lower: Points, diagonal: Points, upper: Points, right: Points
) -> Points:
    """The x with lower[i] x[i−1] + diagonal[i] x[i] + upper[i] x[i+1] = right[i].

    The first of `lower` and the last of `upper` must be zero.
    """

    def times(x: Points) -> Points:
        return lower * jnp.roll(x, 1) + diagonal * x + upper * jnp.roll(x, -1)

    def solve(_: Any, right: Points) -> Points:
        return _solve(lower, diagonal, upper, right)

    def solve_transposed(_: Any, right: Points) -> Points:
        return _solve(jnp.roll(upper, 1), diagonal, jnp.roll(lower, -1), right)

    # A derivative is then one more solve, and stores nothing from inside the first.
    return lax.custom_linear_solve(times, right, solve, solve_transposed)


def _solve(*system: Points) -> Points:
    def by_library(
        lower: Points, diagonal: Points, upper: Points, right: Points
    ) -> Points:
        return lax.linalg.tridiagonal_solve(lower, diagonal, upper, right[:, None])[
            :, 0
        ]

    return lax.platform_dependent(*system, cpu=_thomas, default=by_library)


def _thomas(lower: Points, diagonal: Points, upper: Points, right: Points) -> Points:
    """Thomas's algorithm: elimination without pivoting, which a grid does not need."""

    def eliminate(row_above: tuple, row: tuple) -> tuple:
        """Clear the row's lower entry, and scale its diagonal entry to one."""
        upper_above, right_above = row_above
        lower, diagonal, upper, right = row
        pivot = diagonal - lower * upper_above
        reduced = upper / pivot, (right - lower * right_above) / pivot
        return reduced, reduced

    def substitute(unknown_below: Any, reduced: tuple) -> tuple:
        upper, right = reduced
        unknown = right - upper * unknown_below
        return unknown, unknown

    zero = jnp.zeros((), right.dtype)
    _, rows = lax.scan(eliminate, (zero, zero), (lower, diagonal, upper, right))
    return lax.scan(substitute, zero, rows, reverse=True)[1]
