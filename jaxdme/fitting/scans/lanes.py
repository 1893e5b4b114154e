"""The log-likelihood of each of many units, at values of one unknown that they share.

A *unit* is the groups that have one estimate. The matrices for a value are made once, and
then serve every series.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..._core import cache
from ..._core.arrays import rounded_up
from ..._core.devices import (
    Devices,
    bytes_at_once,
    compiled_call,
    map_blocks,
)
from ..._core.precision import float_type
from ..._core.trees import replaced
from ...data.rows import is_exact_series
from ...likelihoods.setup import Setup
from ...likelihoods.shared.layout import Blocks, Plan
from ...likelihoods.shared.likelihood import nodes_and_points, shared_matrices
from ...likelihoods.shared.moves import starting_masses
from ...schedules.grouped import classes_of, without_names
from ..parameters.unknowns import Unknowns
from .programs import MOST_VALUES, Tables, Task, of_lanes, tables_of

# Lanes at a time on a CPU, where their laws then stay in the cache.
_LANES_ON_A_CPU = 512
# With more starts than this, each lane's is made with it.
_FEW_STARTS = 8
# Matrices are kept for reuse until they take this many bytes.
_MOST_KEPT = 2**27
# Starts are made on at least this many nodes, so that more nodes compile no new program.
_NODES_FOR_STARTS = 256
_starting_masses_once = cache.jit(starting_masses)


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
        self, units: np.ndarray, values: np.ndarray, is_coarse: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and statuses of `units`, each at its own row of `values`."""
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
                index = int(block[batch[0]])
                tables = self._window(is_coarse, self._first_alike[index], row)
                yield self._task(index, column[batch], tables, len(row))

        shared = self._setup, self._plan(is_coarse)._replace(layout=None), self.unknowns
        results = map_blocks(of_lanes, shared, tasks(), self.devices, self._is_warm)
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
    def _prepared(self) -> tuple[Any, Setup]:
        return shared_matrices(self.setup)

    @functools.cached_property
    def _setup(self) -> Setup:
        setup = without_names(self._prepared[1])
        return setup._replace(data=jax.device_put(setup.data))

    @functools.cached_property
    def _coarse_plan(self) -> Plan:
        coarse = self.setup._replace(method=replaced(self.setup.method, is_coarse=True))
        return self._plan()._replace(**nodes_and_points(coarse))

    def _plan(self, is_coarse: bool = False) -> Any:
        return self._coarse_plan if is_coarse else self._prepared[0].plan

    @functools.cached_property
    def _lanes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The block, the column and the unit of each."""
        plan = self._plan()
        rows = plan.layout.blocks.seen.max(axis=1)
        block, column = np.nonzero(rows >= 0)
        return block, column, self.unit_of_row[rows[block, column]]

    @functools.cached_property
    def _first_alike(self) -> list[int]:
        """For each block, the first with its times and dynamics, and so with its matrices."""
        blocks = self._plan().layout.blocks
        keys = np.column_stack([blocks.times, classes_of(self.setup[:2], blocks.row)])
        _, firsts, kind = np.unique(keys, True, True, axis=0)
        return firsts[kind].tolist()

    @functools.cached_property
    def _width(self) -> int:
        plan = self._plan()
        _, steps, width = plan.layout.blocks.seen.shape
        each = 64 * (steps + plan.layout.breaks + plan.layout.spare) * len(plan.nodes.x)
        most = max(bytes_at_once(self.devices[0]) // each, 1)
        if self.devices[0].platform == "cpu":
            most = min(most, _LANES_ON_A_CPU)
        return min(rounded_up(width), most)

    def _task(
        self, index: int, columns: np.ndarray, tables: Tables, count: int
    ) -> Task:
        plan = self._plan()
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
        return Task(block, tables, np.array(count, np.int32), starts)

    @functools.cached_property
    def _has_few_starts(self) -> bool:
        plan = self._plan()
        is_few = len(plan.layout.starts.row) <= _FEW_STARTS
        return is_few and not is_exact_series(self.setup.data)

    @functools.cached_property
    def _has_fixed_starts(self) -> bool:
        """Whether those are the same for every value of the unknown."""
        is_a_force = self.unknowns.items[0].path[0] == "forces"
        return self._has_few_starts and is_a_force and self.setup.initial is not None

    def _start(self, is_coarse: bool) -> tuple | None:
        """What `starting_masses` gives, if they are fixed."""
        if self._has_fixed_starts and is_coarse not in self._starts:
            plan = self._plan(is_coarse)
            nodes = plan.nodes.padded(max(len(plan.nodes.x), _NODES_FOR_STARTS))
            nodes = replaced(nodes, first=None, second=None)
            data = replaced(self._setup.data, t=None, x=None, noise=None, _members=None)
            self._starts[is_coarse] = _starting_masses_once(
                self._setup._replace(data=data),
                plan._replace(nodes=nodes, layout=None),
                plan.layout.starts,
            )
        return self._starts.get(is_coarse)

    def _for_tables(self, is_coarse: bool, index: int, values: np.ndarray) -> tuple:
        """The arguments of `tables_of`."""
        plan = self._plan(is_coarse)
        bare = plan._replace(layout=plan.layout._replace(blocks=None), points=None)
        has_starts = self._has_few_starts and not self._has_fixed_starts
        blocks: Blocks = plan.layout.blocks._replace(seen=None, begins=None)
        block = jax.tree.map(lambda a: a[index], blocks)
        padded = np.pad(values, (0, MOST_VALUES - len(values))).astype(float_type())
        task = block, padded, np.array(len(values), np.int32)
        return (self._setup, bare, self.unknowns, has_starts), task

    def _window(self, is_coarse: bool, index: int, values: np.ndarray) -> Tables:
        key = is_coarse, index, values.tobytes()
        if key in self._tables:
            return self._tables[key]
        arguments = self._for_tables(is_coarse, index, values)
        made = jax.device_get(compiled_call(tables_of, *arguments))
        if start := self._start(is_coarse):
            masses, outcome = jax.device_get(start)
            masses = masses[:, : made.moves.changes.shape[-1]]
            made = made._replace(
                starts=np.tile(masses, (MOST_VALUES, 1, 1)),
                status=np.where(outcome.status, outcome.status, made.status),
            )
        if len(self._tables) * made.moves.changes.nbytes > _MOST_KEPT:
            self._tables.clear()
        self._tables[key] = made
        return made
