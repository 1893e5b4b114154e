"""One time step of a master equation dp/dt = Q(t) p, where Q is tridiagonal.

A step of length h is a diagonally implicit Runge-Kutta one, with the stages

    pᵢ = p + h Σⱼ aᵢⱼ Q(t + cⱼh) pⱼ   (j ≤ i),   and then   p ← p + h Σᵢ bᵢ Q(t + cᵢh) pᵢ.

The tableau is Kværnø's of third order. It is L-stable, so a sharp start does not ring. The
equation is linear, so each stage is one tridiagonal solve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core import cache, small
from ..._core.arrays import as_float
from ..._core.precision import float_type
from ..._core.status import Code
from ..._core.types import Points, Scalar
from ..tableaux import IMPLICIT

Masses = Float[Array, " cells"]  # the probability of each node, or of its cell
Faces = Float[Array, " faces"]  # an entry for each boundary between neighbouring cells
Stages = Float[Array, " stages"]

STAGE_WEIGHTS, ERROR_WEIGHTS, STEP_ORDER = IMPLICIT
# Stands in for the ratio of two rates, of which one is zero.
_LEAST_RATIO = 1e-18


class Rates(NamedTuple):
    """Q, as the rates at which probability crosses each face between two cells."""

    up: Faces  # out of the cell below each face
    down: Faces  # out of the cell above it
    status: Code  # whether the parameters that gave these rates were valid

    def flux(self, p: Masses) -> Faces:
        """The net probability that crosses each face upwards, per unit time."""
        return self.up * p[:-1] - self.down * p[1:]

    def solve(self, weight: Scalar, right: Masses) -> Masses:
        """The p with p − weight · Q p = right."""
        lower = -weight * jnp.pad(self.up, (1, 0))
        upper = -weight * jnp.pad(self.down, (0, 1))
        diagonal = 1 + weight * (jnp.pad(self.up, (0, 1)) + jnp.pad(self.down, (1, 0)))
        return _solve_tridiagonal(lower, diagonal, upper, right)

    def stationary_masses(self) -> Masses:
        """The masses with no flux: pᵢ₊₁ / pᵢ = up / down. None pass a face with no rates."""
        least = _LEAST_RATIO * (self.up + self.down)
        closed = ~(least > 0)
        ratios = jnp.where(closed, 1, jnp.maximum(self.up, least))
        ratios /= jnp.where(closed, 1, jnp.maximum(self.down, least))
        logs = jnp.cumsum(jnp.log(ratios))
        return jax.nn.softmax(jnp.pad(jnp.where(closed, -jnp.inf, logs), (1, 0)))


def inflow(flux: Faces) -> Masses:
    """What each cell gains from the upward fluxes through its two faces."""
    return jnp.pad(flux, (1, 0)) - jnp.pad(flux, (0, 1))


def stage_times(t0: Scalar, t1: Scalar) -> Stages:
    """The times t + cᵢh at which a step from `t0` to `t1` needs the rates."""
    return t0 + (t1 - t0) * IMPLICIT.c.astype(float_type())


def implicit_step(table: Rates, p: Masses, h: Scalar) -> tuple[Masses, Faces, Masses]:
    """Advance the masses `p` by the time `h`. `table` has the rates at `stage_times`.

    The stages are combined as fluxes, so mass is conserved to rounding.

    Returns:
        The new masses; the estimated error in the mass that crossed each face; and
        h dp/dt at the end of the step.
    """

    def crossed(weights: np.ndarray) -> Faces:
        """The mass that crosses each face, for these weights on the fluxes found so far."""
        return h * small.combine(as_float(weights[: len(fluxes)]), jnp.stack(fluxes))

    fluxes = []
    for i, row in enumerate(STAGE_WEIGHTS):
        rates = Rates(table.up[i], table.down[i], table.status)
        stage = rates.solve(h * float(row[i]), p + inflow(crossed(row))) if i else p
        fluxes.append(rates.flux(stage))
    after = p + inflow(crossed(STAGE_WEIGHTS[-1]))
    return after, crossed(ERROR_WEIGHTS), h * inflow(fluxes[-1])


@cache.tiny_jit
def _solve_tridiagonal(
    lower: Points, diagonal: Points, upper: Points, right: Points
) -> Points:
    """The x with lower[i] x[i−1] + diagonal[i] x[i] + upper[i] x[i+1] = right[i].

    The first of `lower` and the last of `upper` must be zero. On a CPU JAX's own solve
    calls LAPACK, which would break the loop of steps into many kernels, so it is used only
    on other devices.
    """

    def times(x: Points) -> Points:
        return lower * jnp.roll(x, 1) + diagonal * x + upper * jnp.roll(x, -1)

    def solve(_: Any, right: Points, bands: tuple = (lower, diagonal, upper)) -> Points:
        return lax.platform_dependent(bands, right, cpu=_thomas, default=_by_library)

    def solve_transposed(_: Any, right: Points) -> Points:
        return solve(_, right, (jnp.roll(upper, 1), diagonal, jnp.roll(lower, -1)))

    # A derivative is then one more solve, and stores nothing from inside the first.
    return lax.custom_linear_solve(times, right, solve, solve_transposed)


def _by_library(bands: tuple[Points, Points, Points], right: Points) -> Points:
    return lax.linalg.tridiagonal_solve(*bands, right[:, None])[:, 0]


def _thomas(bands: tuple[Points, Points, Points], right: Points) -> Points:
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
    _, rows = lax.scan(eliminate, (zero, zero), (*bands, right))
    return lax.scan(substitute, zero, rows, reverse=True)[1]
