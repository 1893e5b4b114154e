"""One step of a diffrax explicit Runge-Kutta solver.

The solver's own `step` cannot hand back what the last stage learned about the law,
which is the metric that the step's error is measured in.
"""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core import small
from ..._core.arrays import Scalar, as_float, float_type, safe_divide, select
from ...schedules.base import Cursor
from ..march import Attempt, Step
from .flow import Flow, Local

SOLVER = diffrax.Tsit5()
ORDER = 5


def make_step(
    flow: Flow, rtol: Scalar, saves: Float[Array, " T"] | None = None
) -> Step:
    """A step that also reports the state at those of `saves` that it passes."""
    tableau = SOLVER.tableau
    stages = len(tableau.b_sol)
    lower = np.zeros((stages, stages), float_type())
    for i, row in enumerate(tableau.a_lower):
        lower[i + 1, : len(row)] = row
    fractions = np.concatenate([[0], tableau.c]).astype(float_type())
    b_sol, b_error = (as_float(b) for b in (tableau.b_sol, tableau.b_error))

    def step(t0: Scalar, t1: Scalar, y0: Array, cursor: Cursor) -> Attempt:
        h = t1 - t0

        def stage(state: tuple, row: tuple) -> tuple[tuple, None]:
            (slopes, before), (i, weights, fraction) = state, row
            y = y0 + h * jnp.sum(weights[:, None] * slopes, axis=0)
            slope, local = flow(t0 + fraction * h, y, cursor)
            local = select(before.status == 0, local, before)
            return (lax.dynamic_update_index_in_dim(slopes, slope, i, 0), local), None

        size = flow.walls.normals.shape[1]
        blank = Local(jnp.zeros((size, size), y0.dtype), jnp.int32(0), t0)
        start = jnp.zeros((stages, *y0.shape), y0.dtype), blank
        (slopes, local), _ = lax.scan(
            stage, start, (np.arange(stages), lower, fractions)
        )
        y1 = y0 + h * small.combine(b_sol, slopes)
        error = flow.error(y1, h * small.combine(b_error, slopes), local, rtol)
        if saves is None:
            return Attempt(y1, error, local.status, local.t)

        curve = SOLVER.interpolation_cls(
            t0=0.0, t1=1.0, y0=0 * y0, y1=y1 - y0, k=h * slopes
        )
        passed = (saves > t0) & (saves <= t1)
        values = y0[None, :] + _quartic(
            curve.evaluate, safe_divide(jnp.where(passed, saves - t0, 0), h)
        )
        # Both ends are inside the walls, but the curve between them might not be.
        gaps = jax.vmap(flow.gaps)(values)
        error = jnp.where(jnp.any(gaps <= 0), jnp.fmax(error, 10), error)
        return Attempt(
            y1, error, local.status, local.t, jnp.where(passed[:, None], values, 0)
        )

    return step


def _quartic(
    curve: Callable[[Scalar], Array], along: Float[Array, " T"]
) -> Float[Array, "T n"]:
    """A quartic through the origin at many places, by Horner's rule from four values."""
    knots = np.linspace(0.25, 1, 4)
    values = jax.vmap(curve)(as_float(knots))
    fit = np.linalg.inv(np.vander(knots, 5)[:, :4]).astype(float_type())
    result = jnp.zeros_like(along[:, None])
    for row in small.inner(jnp.asarray(fit), values.T):
        result = (result + row[None, :]) * along[:, None]
    return result
