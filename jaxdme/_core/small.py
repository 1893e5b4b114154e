"""Linear algebra for a handful of unknowns, written so that XLA can fuse it.

A LAPACK call or a `dot` costs more than the arithmetic of a 3×3 problem.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .types import Matrix

# Up to this many columns are worth taking one by one.
_FEW = 6


def total(values: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The sum over the last axis. XLA splits one of over 32 terms into slow passes."""
    while 32 < (size := values.shape[-1]) <= 256 and size % 2 == 0:
        values = values[..., : size // 2] + values[..., size // 2 :]
    return jnp.sum(values, axis=-1)


def apply(
    matrix: Float[Array, "m n"], vector: Float[Array, " n"]
) -> Float[Array, " m"]:
    """`matrix @ vector`."""
    return total(matrix * vector[None, :])


def combine(weights: Float[Array, " d"], rows: Float[Array, "d ..."]) -> Array:
    """Σ weights[i] · rows[i]."""
    result = weights[0] * rows[0]
    for i in range(1, len(weights)):
        result = result + weights[i] * rows[i]
    return result


def row_sums(values: Float[Array, "... k"]) -> Float[Array, "..."]:
    """The sum of each of many rows. A CPU is slow along a short one, so it adds the columns."""
    count = values.shape[-1]
    if count > _FEW:
        return values.sum(axis=-1)
    return sum((values[..., i] for i in range(1, count)), values[..., 0])


def inner(a: Float[Array, "m n"], b: Float[Array, "k n"]) -> Float[Array, "m k"]:
    """`a @ b.T`."""
    return total(a[:, None, :] * b[None, :, :])


def inverse(m: Matrix) -> Matrix:
    """The inverse of a matrix: up to 3×3 the adjugate over the determinant."""
    size = len(m)
    if size == 1:
        return 1 / m
    if size == 2:
        adjugate = jnp.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
        return adjugate / (m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])
    if size == 3:
        once = jnp.roll(m, -1, 0)
        twice = jnp.roll(m, -2, 0)
        cofactors = jnp.roll(once, -1, 1) * jnp.roll(twice, -2, 1)
        cofactors -= jnp.roll(once, -2, 1) * jnp.roll(twice, -1, 1)
        return cofactors.T / jnp.sum(cofactors[0] * m[0])
    return jnp.linalg.inv(m)


def inverse_in_a_kernel(m: Matrix) -> Matrix:
    """The inverse of a matrix of any size, with no call to LAPACK.

    It is by Gauss-Jordan elimination with pivoting, so that a loop around it can be one
    kernel.
    """
    size = len(m)
    if size <= 3:
        return inverse(m)
    places = jnp.arange(size)

    def eliminate(j: Any, table: Array) -> Array:
        column = table[:, j]
        best = jnp.argmax(jnp.where(places >= j, jnp.abs(column), -1))
        pivot_row = table[best] / column[best]
        table = jnp.where((places == best)[:, None], table[j][None], table)
        rest = table - table[:, j, None] * pivot_row[None]
        return jnp.where((places == j)[:, None], pivot_row[None], rest)

    start = jnp.concatenate([m, jnp.eye(size)], axis=1)
    return lax.fori_loop(0, size, eliminate, start)[:, size:]
