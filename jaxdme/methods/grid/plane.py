"""The chain of `FokkerPlanck` for two variables in detailed balance, by finite volumes.

Such a process has a density right up to its ends, which reflect, and its formulas may be
infinite there. So the nodes are the centres of cells, and the fluxes between them are those
of Scharfetter and Gummel (1969). For a rise r of the process's `log_invariant` from one cell
to the next, and B(r) = r / (eʳ − 1),

    flux = (g² / 2Δx) (B(−r) u₋ − B(r) u₊).

Each axis then keeps the stationary law by itself, so splitting a step does not disturb it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.arrays import as_float
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.types import Pair, Points, Scalar, States, Vector
from ...laws import Law
from ...processes import Interval, coefficients_of, interval_of, parameter_status
from ...processes.protocols import stationary_law_of
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Attempt
from ..problem import Problem
from .chain import MOST_AT_AN_EDGE, GridState
from .implicit import Masses, Rates, stage_times
from .lattice import Lattice, Sheet, pairs, split_step

Edges = Float[Array, "2 cells+1"]

# The cells cover the stationary laws at this many times, down to nodes of this weight.
_TIMES = 17
_NEGLIGIBLE_WEIGHT = 1e-10
# That range is widened by this share at each end.
_MARGIN = 0.025
# Panels for the integral ∫dx/g.
_PANELS = 512
# The most that the fluxes may add to the noise, and the cells at each end that are excused.
_MOST_ADDED_NOISE = 0.25
_END_CELLS = 3


def plane_cells(
    problem: Problem, domain: Any, count: int
) -> tuple[Float[Array, "2 cells"], Bool[Array, "2 2"], Edges]:
    """The fields of a `Plane`: its cells' centres, which ends are natural, and its edges."""
    model, alpha = problem.forcing.at(0.0)
    box = _box_around(problem) if domain is None else domain
    middle = jnp.mean(box, axis=1)

    def along(k: int) -> Points:
        def variance(x: Scalar) -> Scalar:
            return coefficients_of(model, alpha, middle.at[k].set(x))[1][k]

        interval = interval_of(model, k)
        return _edges(variance, interval, jnp.clip(box[k], *interval), count)

    edges = jnp.stack([along(0), along(1)])
    natural = edges[:, ::count] == as_float(model.domain)
    return (edges[:, 1:] + edges[:, :-1]) / 2, natural, edges


def _box_around(problem: Problem) -> Float[Array, "2 2"]:
    """For each variable, a range that covers the start and the stationary laws on the way."""

    def corners(law: Law) -> States:
        x, weights = law.nodes()
        held = (weights > _NEGLIGIBLE_WEIGHT)[:, None]
        low = jnp.min(x, axis=0, where=held, initial=jnp.inf)
        return jnp.stack([low, jnp.max(x, axis=0, where=held, initial=-jnp.inf)])

    def settled(t: Scalar) -> States:
        return corners(stationary_law_of(*problem.forcing.at(t))[0])

    boxes = lax.map(settled, problem.elapsed[-1] * as_float(np.linspace(0, 1, _TIMES)))
    x = jnp.concatenate([boxes.reshape(-1, 2), corners(problem.initial)])
    margin = _MARGIN * jnp.ptp(x, axis=0)
    return jnp.stack([x.min(axis=0) - margin, x.max(axis=0) + margin], axis=1)


def _edges(
    variance: Callable[[Scalar], Scalar], interval: Interval, ends: Pair, count: int
) -> Points:
    """Of cells with equal lengths in ∫dx/g, so that noise crosses each in the same time."""

    def state(angle: Points) -> Points:
        # In the angle of x = sin², the integrand is smooth even where g² vanishes.
        along = angle if interval.is_line else jnp.sin(angle * np.pi / 2) ** 2
        return ends[0] + (ends[1] - ends[0]) * along

    angles = as_float(np.linspace(0, 1, _PANELS + 1))
    middles = state((angles[1:] + angles[:-1]) / 2)
    lengths = jnp.diff(state(angles)) / jnp.sqrt(jax.vmap(variance)(middles))
    z = jnp.pad(jnp.cumsum(lengths), (1, 0))
    inner = state(jnp.interp(as_float(np.arange(1, count) / count) * z[-1], z, angles))
    return jnp.hstack([ends[0], inner, ends[1]])


class Plane(Lattice):
    """A `Lattice` whose nodes are the centres of the cells between these `edges`."""

    edges: Edges

    def grid(self, saved: Any = None) -> tuple[Points, ...]:
        return tuple(self.edges)

    def initial_masses(self, problem: Problem) -> Masses:
        if problem.start_forces is None:
            return super().initial_masses(problem)
        # The stationary density is far smoother than the nodes of its law would be.
        heights = self._heights(self.forcing.at(0.0)[0], problem.start_forces)
        areas = jnp.outer(*jnp.diff(self.edges))
        return jax.nn.softmax((heights + jnp.log(areas)).ravel())

    def most_at_an_edge(self) -> float:
        return MOST_AT_AN_EDGE

    def accuracy_status(self, state: FilterState) -> Code:
        heights = self._heights(*self.forcing.at(state.t, state.cursor))
        sheet = self._sheet(state.y.p)
        down = _coarseness_status(sheet, jnp.diff(heights, axis=0))
        return first_failure(down, _coarseness_status(sheet.T, jnp.diff(heights).T))

    def step(
        self, t0: Scalar, t1: Scalar, y: GridState, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, None]:
        times = stage_times(t0, t1)
        tables = jax.vmap(self._rates, (0, None))(times, cursor)
        sheet, error = split_step(tables, self._sheet(y.p), t1 - t0)
        y = GridState(sheet.ravel())
        return self.attempt(y, error / self.tolerance(), tables[0].status, times), None

    def _heights(self, model: Any, alpha: Vector) -> Sheet:
        log_invariant = jax.vmap(model.log_invariant, (None, 0))
        return self._sheet(log_invariant(alpha, self.cell_states()))

    def _rates(self, t: Scalar, cursor: Cursor) -> list[Rates]:
        model, alpha = self.forcing.at(t, cursor)
        heights = self._heights(model, alpha)
        status = parameter_status(model, alpha)
        variance = jax.vmap(jax.vmap(lambda x: coefficients_of(model, alpha, x)[1]))

        def along(k: int) -> Rates:
            faces = list(self.axes)
            faces[k] = self.edges[k, 1:-1]
            noise = jnp.moveaxis(variance(pairs(faces))[..., k], k, 1)
            widths = jnp.diff(self.edges[k])[None]
            conductance = noise / (widths[:, 1:] + widths[:, :-1])
            up, down = _flux_weights(jnp.diff(jnp.moveaxis(heights, k, 1)))
            up *= conductance / widths[:, :-1]
            return Rates(up, down * conductance / widths[:, 1:], status)

        return [along(0), along(1)]


def _flux_weights(rises: Array) -> tuple[Array, Array]:
    """B(−r) and B(r)."""
    size = jnp.abs(rises)
    tiny = size < 1e-3
    safe = jnp.where(tiny, 1, jnp.minimum(size, 80))
    lesser = jnp.where(tiny, 1 - size / 2 + size**2 / 12, safe / jnp.expm1(safe))
    return lesser + jnp.maximum(rises, 0), lesser + jnp.maximum(-rises, 0)


def _coarseness_status(p: Array, rises: Array) -> Code:
    """Where drift outruns noise across a cell, these fluxes add noise of their own."""
    added = sum(_flux_weights(rises)) / 2 - jnp.ones_like(rises)
    inner = slice(_END_CELLS, len(p) - _END_CELLS)
    total = jnp.sum(p[inner] * added[inner])
    return fail_unless(~(total > _MOST_ADDED_NOISE), Status.GRID_TOO_COARSE)
