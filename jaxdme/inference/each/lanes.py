"""The log-likelihood of each of many units, at values of one unknown that they share.

A *unit* is the groups that have one estimate. The matrices for a value are made once, and
then serve every series.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import rounded_up
from ..._core.devices import Devices, bytes_at_once, light_call, map_blocks
from ..._core.precision import float_type
from ..._core.quick import QuickAtFirst
from ..._core.status import Code, Status, first_failure
from ..._core.trees import replaced
from ...schedules.grouped import without_names
from ..data.rows import is_exact_series
from ..likelihood.setup import Setup
from ..matrices.layout import Blocks, Sources
from ..matrices.moves import (
    Moves,
    own_moves,
    shared_changes,
    shared_moves,
    starting_masses,
)
from ..matrices.passes import rows_in, series_terms, weigh
from ..matrices.plan import Plan, nodes_and_points, planned
from ..optimise.unknowns import Unknowns
from .lattice import WINDOW

# A window, and the null.
_MOST_VALUES = WINDOW + 1
# Lanes at a time on a CPU, where their laws then stay in the cache.
_LANES_ON_A_CPU = 512
# With more starts than this, each lane's is made with it.
_FEW_STARTS = 8
# Matrices are kept for reuse until they take this many bytes.
_MOST_KEPT = 2**27
_starting_masses_once = QuickAtFirst(starting_masses)


class Tables(NamedTuple):
    """What one value of the unknown gives a block."""

    value: Any
    moves: Moves
    starts: Any
    status: Code


class Task(NamedTuple):
    block: Blocks
    tables: Tables  # for each of a window's values
    count: Any  # how many of those are in use
    starts: Sources | None  # for each lane, if there are many


@dataclasses.dataclass
class Lanes:
    """`setup` has `TransitionMatrices`, and `unit_of_row` numbers its units from 0."""

    setup: Setup
    unknowns: Unknowns
    unit_of_row: np.ndarray
    devices: Devices
    _tables: dict = dataclasses.field(default_factory=dict)
    _starts: dict = dataclasses.field(default_factory=dict)
    _is_warm: bool = False

    def at(
        self, units: np.ndarray, values: np.ndarray, is_twin: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and statuses of `units`, each at its own row of `values`."""
        setup = self._twin if is_twin else self._planned
        ends = values[:, 0] + 1j * values[:, min(1, values.shape[1] - 1)]
        _, firsts, window_of = np.unique(ends, return_index=True, return_inverse=True)
        place = np.full(self.unit_of_row.max() + 1, -1)
        place[units] = np.arange(len(units))
        block, column, unit = self._lanes
        lanes = np.flatnonzero(place[unit] >= 0)
        keys = window_of[place[unit[lanes]]] * (block.max() + 1) + block[lanes]
        order = np.argsort(keys, kind="stable")
        batches = [
            alike[i : i + self._width]
            for alike in np.split(
                lanes[order], np.flatnonzero(np.diff(keys[order])) + 1
            )
            for i in range(0, len(alike), self._width)
        ]

        def tasks() -> Iterator[Task]:
            for batch in batches:
                row = values[firsts[window_of[place[unit[batch[0]]]]]]
                yield self._task(is_twin, int(block[batch[0]]), column[batch], row)

        shared = _without_layout(setup), self.unknowns
        results = map_blocks(
            _of_lanes, shared, tasks(), self.devices, self._is_warm, True
        )
        totals = np.zeros(values.shape)
        statuses = np.zeros(values.shape, np.int32)
        for batch, (terms, codes) in zip(batches, results, strict=True):
            used = np.s_[: values.shape[1], : len(batch)]
            np.add.at(totals, place[unit[batch]], terms[used].T)
            if codes[used].any():
                np.maximum.at(statuses, place[unit[batch]], codes[used].T)
        self._is_warm = self._is_warm or bool(batches)
        return totals, statuses

    @functools.cached_property
    def _planned(self) -> Setup:
        setup = without_names(planned(self.setup))
        return setup._replace(data=jax.device_put(setup.data))

    @functools.cached_property
    def _twin(self) -> Setup:
        twin = self.setup._replace(method=replaced(self.setup.method, is_twin=True))
        plan: Any = self._planned.method
        return self._planned._replace(method=plan._replace(**nodes_and_points(twin)))

    @functools.cached_property
    def _lanes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The block, the column and the unit of each."""
        plan: Any = self._planned.method
        rows = plan.layout.blocks.seen.max(axis=1)
        block, column = np.nonzero(rows >= 0)
        return block, column, self.unit_of_row[rows[block, column]]

    @functools.cached_property
    def _width(self) -> int:
        plan: Any = self._planned.method
        _, steps, width = plan.layout.blocks.seen.shape
        each = 64 * (steps + plan.layout.breaks) * len(plan.nodes.x)
        most = max(bytes_at_once(self.devices[0]) // each, 1)
        if self.devices[0].platform == "cpu":
            most = min(most, _LANES_ON_A_CPU)
        return min(rounded_up(width), most)

    def _task(
        self, is_twin: bool, index: int, columns: np.ndarray, values: np.ndarray
    ) -> Task:
        plan: Any = self._planned.method
        block = jax.tree.map(lambda a: a[index], plan.layout.blocks)
        extra = (0, 0), (0, self._width - len(columns))
        seen, begins = (
            np.pad(a[:, columns], extra, constant_values=-1)
            for a in (block.seen, block.begins)
        )
        starts = None
        if len(plan.layout.starts.row) > _FEW_STARTS:
            starts = jax.tree.map(lambda a: a[begins.max(axis=0)], plan.layout.starts)
            begins = np.where(begins >= 0, np.arange(self._width, dtype=np.int32), -1)
        block = block._replace(seen=seen, begins=begins)
        tables = self._window(is_twin, index, block, values)
        return Task(block, tables, np.array(len(values), np.int32), starts)

    def _start(self, is_twin: bool) -> tuple | None:
        """The masses at the start and their status, if the unknown does not change them."""
        setup = self._twin if is_twin else self._planned
        plan: Any = setup.method
        starts = plan.layout.starts
        is_given = (
            self.unknowns.items[0].path[0] == "forces" and setup.initial is not None
        )
        if not is_given or is_exact_series(setup.data) or len(starts.row) > _FEW_STARTS:
            return None
        if is_twin not in self._starts:
            masses, outcome = _starting_masses_once(_without_layout(setup), starts)
            self._starts[is_twin] = masses, outcome.status
        return self._starts[is_twin]

    def _window(
        self, is_twin: bool, index: int, block: Blocks, values: np.ndarray
    ) -> Tables:
        key = is_twin, index, values.tobytes()
        if key not in self._tables:
            setup = self._twin if is_twin else self._planned
            plan: Any = setup.method
            layout = plan.layout._replace(blocks=None)
            setup = setup._replace(method=plan._replace(layout=layout, points=None))
            padded = np.pad(values, (0, _MOST_VALUES - len(values)), "edge").astype(
                float_type()
            )
            steps = block._replace(seen=None, begins=None)
            task = steps, padded, np.array(len(values), np.int32), self._start(is_twin)
            made = jax.device_get(light_call()(_tables, (setup, self.unknowns), task))
            if len(self._tables) * made.moves.changes.nbytes > _MOST_KEPT:
                self._tables.clear()
            self._tables[key] = made
        return self._tables[key]


def _without_layout(setup: Setup) -> Setup:
    plan: Any = setup.method
    return setup._replace(method=Plan(plan.nodes, None, plan.is_twin, plan.points))  # pyright: ignore[reportArgumentType]


def _for_each_in_use(function: Any, count: Any) -> Any:
    """`function(i)` for i below `count`, stacked to the length of a window."""
    shapes = jax.eval_shape(function, 0)
    blank = jax.tree.map(lambda a: jnp.zeros((_MOST_VALUES, *a.shape), a.dtype), shapes)

    def fill(i: Any, done: Any) -> Any:
        return jax.tree.map(lambda a, b: a.at[i].set(b), done, function(i))

    return lax.fori_loop(0, count, fill, blank)


def _tables(shared: tuple, task: tuple) -> Tables:
    whole, unknowns = shared
    block, values, count, start = task
    layout = whole.method.layout

    @jax.jit
    def one(i: Any) -> Tables:
        setup = unknowns.place(whole, values[i][None])
        starts, status = start or (None, jnp.int32(0))
        has_few = (
            not is_exact_series(setup.data) and len(layout.starts.row) <= _FEW_STARTS
        )
        if start is None and has_few:
            starts, (_, status, _) = starting_masses(setup, layout.starts)
        if layout.lengths is None or len(layout.lengths.row) > len(block.times):
            moves = own_moves(setup, block)
        else:
            changes, made = shared_changes(setup)
            moves = shared_moves(changes, block)._replace(outcome=made)
        return Tables(
            values[i], moves, starts, first_failure(status, moves.outcome.status)
        )

    return _for_each_in_use(one, count)


def _of_lanes(shared: tuple, task: Task) -> tuple[Any, Code]:
    whole, unknowns = shared
    block = task.block
    first = jax.tree.map(lambda a: a[0], task.tables.moves)
    # The weights depend on the noise, and their order on the times of a schedule.
    item = unknowns.items[0]
    is_fixed = not (item.path[0] == "data" or item.is_time or item.path[-1] == "period")
    weighed = weigh(whole, rows_in(block, first).ravel()) if is_fixed else None

    @eqx.filter_jit
    def one(i: Any) -> tuple[Any, Code]:
        value, moves, starts, status = jax.tree.map(lambda a: a[i], task.tables)
        setup = unknowns.place(whole, value[None])
        if task.starts is not None and not is_exact_series(setup.data):
            starts, started = starting_masses(setup, task.starts, for_each=True)
            status = first_failure(started.status, status)
        terms = series_terms(setup, block, moves, starts, weighed)
        totals = jnp.sum(terms.value, axis=0)
        codes = first_failure(status, jnp.max(terms.status, axis=0))
        # What is lost in the nodes' error is still known to be low.
        is_known = (status == 0) & (
            (codes == 0) | (codes == Status.GRID_TOO_COARSE.value)
        )
        return jnp.where(is_known, totals, -jnp.inf), codes

    return _for_each_in_use(one, task.count)
