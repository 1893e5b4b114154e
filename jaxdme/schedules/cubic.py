"""The slopes that make a piecewise cubic a not-a-knot spline."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import cache
from .._core.arrays import safe_divide
from .._core.types import Points


@cache.small_jit
def spline_slopes(
    times: Points, values: Float[Array, "n ..."]
) -> Float[Array, "n ..."]:
    """The slope at each knot. Two knots give a line, and three a parabola."""
    widths = jnp.diff(times)[:, None]
    # Traced times may coincide, since a constructor cannot check them.
    secants = safe_divide(jnp.diff(values.reshape(len(times), -1), axis=0), widths)
    if len(times) == 2:
        return jnp.concatenate([secants, secants]).reshape(values.shape)

    # The second derivative is continuous at each inner knot. These rows are divided by
    # the two segments' length, so that they do not depend on the unit of time.
    before = safe_divide(widths[:-1], widths[:-1] + widths[1:], 0.5)
    after = safe_divide(widths[1:], widths[:-1] + widths[1:], 0.5)
    inner = 3 * (after * secants[:-1] + before * secants[1:])
    one = jnp.ones((1, 1), times.dtype)
    if len(times) == 3:
        first = one, 2 * secants[:1]
        last = one, 2 * secants[1:]
    else:
        first = _end_row(before[:1], after[:1], secants[:1], secants[1:2])
        last = _end_row(after[-1:], before[-1:], secants[-1:], secants[-2:-1])
    slopes = lax.linalg.tridiagonal_solve(
        jnp.concatenate([0 * one, after, one])[:, 0],
        jnp.concatenate([first[0], jnp.full_like(after, 2), last[0]])[:, 0],
        jnp.concatenate([one, before, 0 * one])[:, 0],
        jnp.concatenate([first[1], inner, last[1]]),
    )
    return slopes.reshape(values.shape)


def _end_row(
    outer_share: Float[Array, "1 1"],
    inner_share: Float[Array, "1 1"],
    outer_secant: Float[Array, "1 k"],
    inner_secant: Float[Array, "1 k"],
) -> tuple[Float[Array, "1 1"], Float[Array, "1 k"]]:
    """The diagonal and the right side that make the two end segments one cubic."""
    right = (2 + outer_share) * inner_share * outer_secant
    right += outer_share**2 * inner_secant
    return jnp.where(inner_share == 0, 1, inner_share), right
