"""One time step of a master equation dp/dt = Q(t) p, where Q is tridiagonal.

    pᵢ = p + h Σⱼ aᵢⱼ Q(t + cⱼh) pⱼ   (j ≤ i),   p ← p + h Σᵢ bᵢ Q(t + cᵢh) pᵢ

The tableau is Kværnø's of third order. It is L-stable, so a sharp start does not ring. The
equation is linear, so each stage is one solve.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import small
from ..._core.arrays import as_float
from ..._core.precision import float_type
from ..._core.status import Code
from ..._core.types import Scalar
from ..tableaux import IMPLICIT
from .tridiagonal import solve_tridiagonal

Masses = Float[Array, " cells"]
Faces = Float[Array, " faces"]

STAGE_WEIGHTS, ERROR_WEIGHTS, STEP_ORDER = IMPLICIT


class Rates(NamedTuple):
    """Q, as the rates at which probability crosses each face between two cells."""

    up: Faces  # out of the cell below each face
    down: Faces  # out of the cell above it
    status: Code

    def flux(self, p: Masses) -> Faces:
        return self.up * p[:-1] - self.down * p[1:]

    def solve(self, weight: Scalar, right: Masses) -> Masses:
        """The p with p − weight · dp/dt = right."""
        lower = -weight * jnp.pad(self.up, (1, 0))
        upper = -weight * jnp.pad(self.down, (0, 1))
        diagonal = 1 + weight * (jnp.pad(self.up, (0, 1)) + jnp.pad(self.down, (1, 0)))
        return solve_tridiagonal(lower, diagonal, upper, right)


def stage_times(t0: Scalar, t1: Scalar) -> Array:
    return t0 + (t1 - t0) * IMPLICIT.c.astype(float_type())


def implicit_step(table: Rates, p: Masses, h: Scalar) -> tuple[Masses, Faces, Masses]:
    """A step, the error in the mass that crosses each face, and the last stage's change.

    `table` has the rates at `stage_times`. Stages are combined as fluxes, so mass is
    conserved to rounding.
    """

    def mixed(weights: np.ndarray) -> Faces:
        return h * small.combine(as_float(weights[: len(fluxes)]), jnp.stack(fluxes))

    fluxes = []
    for i, row in enumerate(STAGE_WEIGHTS):
        rates = Rates(table.up[i], table.down[i], table.status)
        stage = rates.solve(h * float(row[i]), p + _inflow(mixed(row))) if i else p
        fluxes.append(rates.flux(stage))
    after = p + _inflow(mixed(STAGE_WEIGHTS[-1]))
    return after, mixed(ERROR_WEIGHTS), h * _inflow(fluxes[-1])


def _inflow(flux: Faces) -> Masses:
    return jnp.pad(flux, (1, 0)) - jnp.pad(flux, (0, 1))
