"""Finite volumes in two variables, by splitting each step between the two axes.

The fluxes along each axis are those of Scharfetter and Gummel (1969). For a rise r of the
process's `log_invariant` from one cell to the next, and B(r) = r / (eʳ − 1),

    flux = (g² / 2Δx) (B(−r) u₋ − B(r) u₊).

A step is the mean of the two orders of splitting, which is of second order.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import as_float
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.types import Scalar, Vector
from ...laws import Law, WeightedStates
from ...processes import Process, coefficients_of, interval_of, parameter_status
from ...processes.protocols import HasInvariant, stationary_law_of
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Attempt
from ..problem import Problem
from .cells import Cells, centres, make_cells, outermost, precision_status
from .chain import Chain, Placed
from .implicit import Masses, Rates, implicit_step, stage_times
from .masses import curvature_of, nearest_nodes

Sheet = Float[Array, "cells cells"]
# The box covers the stationary laws at this many times, down to nodes of this weight.
_TIMES = 17
_NEGLIGIBLE_WEIGHT = 1e-10
# The two orders of splitting differ by more than their mean errs, so that counts little.
_SPLITTING_WEIGHT = 0.02
# The most that the fluxes may add to the noise, and the cells at each end that are excused.
_MOST_ADDED_NOISE = 0.25
_END_CELLS = 3
# The most mass that may lie in the cells at an artificial edge.
_MOST_IN_RIM = 1e-5


def plane_cells(problem: Problem, domain: Any, count: int) -> tuple[Cells, ...]:
    """Along each axis. By default they cover the start and the stationary laws."""
    model, alpha = problem.forcing.at(0.0)
    box = _box_around(problem) if domain is None else domain
    if box.shape != (2, 2):
        raise ValueError(
            "The grid's `domain` does not suit two variables. Give "
            "((low, high), (low, high))."
        )
    middle = jnp.mean(box, axis=1)

    def along(k: int) -> Cells:
        def variance(x: Scalar) -> Scalar:
            return coefficients_of(model, alpha, middle.at[k].set(x))[1][k]

        return make_cells(
            variance, interval_of(model, k), box[k], count, domain is None
        )

    return along(0), along(1)


def _box_around(problem: Problem) -> Float[Array, "2 2"]:
    def corners(law: Law) -> Array:
        x, weights = law.nodes()
        return _bounds(x, (weights > _NEGLIGIBLE_WEIGHT)[:, None])

    def settled(t: Scalar) -> Array:
        model, alpha = problem.forcing.at(t)
        return corners(stationary_law_of(model, alpha)[0])

    boxes = lax.map(settled, problem.elapsed[-1] * as_float(np.linspace(0, 1, _TIMES)))
    return _bounds(jnp.concatenate([boxes.reshape(-1, 2), corners(problem.initial)])).T


def _bounds(x: Array, held: Array | None = None) -> Array:
    lowest = jnp.min(x, axis=0, where=held, initial=jnp.inf)
    return jnp.stack([lowest, jnp.max(x, axis=0, where=held, initial=-jnp.inf)])


class Plane(Chain):
    """The state is the sheet of masses, flattened."""

    cells: tuple[Cells, ...]
    interpolates = False

    def grid(self, saved: Any = None) -> tuple[Array, ...]:
        return tuple(cells.edges for cells in self.cells)

    def axes(self) -> list[Array]:
        """The state that stands for each cell, along each axis."""
        return [centres(cells.edges) for cells in self.cells]

    def law(self, state: FilterState) -> Law:
        return WeightedStates(self.points().reshape(-1, 2), state.y.p)

    def cell_states(self, state: FilterState) -> Masses:
        raise TypeError("The data for a model of two variables must be Moments.")

    def step(
        self, t0: Scalar, t1: Scalar, y: Placed, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, None]:
        """Each axis keeps the stationary law by itself, so splitting does not disturb it."""
        times = stage_times(t0, t1)
        tables = jax.vmap(self.rates, (0, None))(times, cursor)
        lines = jax.vmap(implicit_step, (Rates(1, 1, None), 0, None))  # pyright: ignore[reportArgumentType]

        def along(k: int, sheets: Array) -> tuple[Array, Scalar]:
            each = jax.vmap(lambda a: lines(tables[k], jnp.moveaxis(a, k, 1), t1 - t0))
            after, errors, _ = each(sheets)
            error = jnp.max(jnp.abs(errors), axis=2)
            return jnp.moveaxis(after, 2, k + 1), jnp.max(jnp.sum(error, axis=1))

        sheet = self.sheet(y.p)[None]
        first, _ = along(0, sheet)
        both, second_error = along(1, jnp.concatenate([first, sheet]))
        other, first_error = along(0, both[1:])
        after = (both[0] + other[0]).ravel() / 2
        splitting_error = _SPLITTING_WEIGHT * jnp.sum(jnp.abs(both[0] - other[0]))
        error = (first_error + second_error + splitting_error) / self.tolerance()
        return self.attempt(Placed(after), error, tables[0].status, times), None

    def initial(self, problem: Problem) -> tuple[Placed, Code]:
        precise = [precision_status(axis.edges) for axis in self.cells]
        return Placed(self.initial_masses(problem)), first_failure(*precise)

    def initial_masses(self, problem: Problem) -> Masses:
        areas = jnp.outer(jnp.diff(self.cells[0].edges), jnp.diff(self.cells[1].edges))
        if problem.start_forces is not None:
            heights = self._heights(self.forcing.at(0.0)[0], problem.start_forces)
            return jax.nn.softmax((heights + jnp.log(areas)).ravel())
        return self.nearest_masses(problem.initial)

    def nearest_masses(self, law: Law) -> Masses:
        """Each of the law's nodes is shared among the four around it."""
        x, weights = law.nodes()
        axes = self.axes()
        i, a = nearest_nodes(x[:, 0], axes[0])
        j, b = nearest_nodes(x[:, 1], axes[1])
        sheet = jnp.zeros((len(axes[0]), len(axes[1])))
        for di, dj in np.ndindex(2, 2):
            share = (a if di else 1 - a) * (b if dj else 1 - b)
            sheet = sheet.at[i + di, j + dj].add(weights * share)
        rows, down = curvature_of(x[:, 0], axes[0])
        columns, across = curvature_of(x[:, 1], axes[1])
        for step in range(2):
            share = weights * (b if step else 1 - b)
            sheet = sheet.at[rows, (j + step)[:, None]].add(share[:, None] * down)
            share = weights * (a if step else 1 - a)
            sheet = sheet.at[(i + step)[:, None], columns].add(share[:, None] * across)
        return sheet.ravel()

    def edge_status(self, y: Placed) -> Code:
        sheet = self.sheet(y.p)
        rims = jnp.stack([outermost(side).sum(axis=1) for side in (sheet, sheet.T)])
        natural = jnp.stack([cells.natural for cells in self.cells])
        escaping = jnp.any(~natural & (rims > self.most_in_rim()))
        return fail_unless(~escaping, Status.GRID_TOO_SMALL)

    def most_in_rim(self) -> float:
        return _MOST_IN_RIM

    def accuracy_status(self, state: FilterState) -> Code:
        heights = self._heights(*self.forcing.at(state.t, state.cursor))
        sheet = self.sheet(state.y.p)
        down = _coarseness_status(sheet, jnp.diff(heights, axis=0))
        return first_failure(down, _coarseness_status(sheet.T, jnp.diff(heights).T))

    def sheet(self, p: Masses) -> Sheet:
        return p.reshape(len(self.axes()[0]), -1)

    def points(self, faces: int | None = None) -> Float[Array, "i j 2"]:
        """The cells' centres, or the middles of their inner faces along one axis."""
        axes = self.axes()
        if faces is not None:
            axes[faces] = self.cells[faces].edges[1:-1]
        return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)

    def _heights(self, model: Process, alpha: Vector) -> Sheet:
        return jax.vmap(
            jax.vmap(lambda x: cast(HasInvariant, model).log_invariant(alpha, x))
        )(self.points())

    def rates(self, t: Scalar, cursor: Cursor) -> tuple[Rates, ...]:
        """For each axis, with that axis last."""
        model, alpha = self.forcing.at(t, cursor)
        heights = self._heights(model, alpha)
        variance = jax.vmap(jax.vmap(lambda x: coefficients_of(model, alpha, x)[1]))
        status = parameter_status(model, alpha)

        def along(k: int) -> Rates:
            noise = jnp.moveaxis(variance(self.points(k))[..., k], k, 1)
            widths = jnp.diff(self.cells[k].edges)[None]
            conductance = noise / (widths[:, 1:] + widths[:, :-1])
            up, down = _flux_weights(jnp.diff(jnp.moveaxis(heights, k, 1)))
            up *= conductance / widths[:, :-1]
            return Rates(up, down * conductance / widths[:, 1:], status)

        return along(0), along(1)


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
