"""The log-likelihoods of many units, at a few values of one unknown that they share.

A *window* is such a list of values. There are two compiled programs. The first makes a
block's matrices for each value of a window. The second filters a *batch* of the block's
series with those matrices, and runs for as many batches as have that window.

Windows and batches are padded to fixed sizes, so each program is compiled once for a set of
nodes. The cores or devices take the batches in turn.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import rounded_up
from ..._core.devices import Devices, bytes_at_once, compiled_call, map_blocks
from ..._core.precision import float_type
from ..._core.status import Code, Status, first_failure
from ..._core.trees import replaced
from ...likelihoods.setup import Setup
from ...likelihoods.shared import filtering
from ...likelihoods.shared.likelihood import scheme_of, shared_matrices
from ...likelihoods.shared.moves import Moves, moves_of, shared_changes
from ...likelihoods.shared.scheme import Blocks, Sources
from ...schedules.grouped import without_names
from ..parameters.unknowns import Unknowns
from .lattice import WINDOW

# A window is padded to this length, which has room for the search's points and the null.
_MOST_VALUES = WINDOW + 1
# On a CPU a batch has at most this many series, whose laws then stay in the cache.
_SERIES_ON_A_CPU = 512


class _Window(NamedTuple):
    """Values of the unknown, of which the first `count` are in use; and a block's steps."""

    values: Any
    count: Any
    moves: Any = None  # with a first axis for the values


class _Batch(NamedTuple):
    """Some columns of one block, and the starts that their `begins` refer to."""

    block: Blocks
    starts: Sources
    window: _Window


class Evaluator:
    """Evaluates units at windows, by the shared `TransitionMatrices` of a `setup`.

    `unit_of_row` numbers the units from 0. For each series of the layout, `block` and
    `column` say where it is, and `unit` whose it is.
    """

    def __init__(
        self,
        setup: Setup,
        unknowns: Unknowns,
        unit_of_row: np.ndarray,
        devices: Devices,
    ) -> None:
        likelihood, prepared = shared_matrices(setup)
        self.layout = likelihood.scheme.layout
        coarse = setup._replace(method=replaced(setup.method, is_coarse=True))
        self.schemes = likelihood.scheme, scheme_of(coarse, self.layout)
        prepared = without_names(prepared)
        self.setup = prepared._replace(data=jax.device_put(prepared.data))
        self.unknowns = unknowns
        self.devices = devices
        self.is_compiled = False
        rows = self.layout.blocks.seen.max(axis=1)
        self.block, self.column = np.nonzero(rows >= 0)
        self.unit = unit_of_row[rows[self.block, self.column]]
        # Every batch has one width, so that the second program is compiled once.
        bytes_each = 64 * self.layout.steps * len(likelihood.scheme.nodes.x)
        most = max(bytes_at_once(devices[0]) // bytes_each, 1)
        if devices[0].platform == "cpu":
            most = min(most, _SERIES_ON_A_CPU)
        self.width = min(rounded_up(rows.shape[1]), most)

    def at(
        self, units: np.ndarray, points: np.ndarray, null: list, is_coarse: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and the statuses of `units`, with a line for each unit.

        Args:
            points: A line of even points for each unit, on the unknown's unconstrained
                scale. Few lines should differ, since each needs matrices of its own.
            null: A list with the null's own value, which is evaluated last, or with none.
        """
        ends = points[:, 0] + 1j * points[:, -1]
        _, firsts, window_of = np.unique(ends, return_index=True, return_inverse=True)
        # Each series gets the line and the window of its unit, or −1 if that is left out.
        by_unit = np.full((2, self.unit.max() + 1), -1)
        by_unit[:, units] = np.arange(len(units)), window_of
        line_of, windows = by_unit[:, self.unit]
        batches = self._batches(windows)
        scheme = self.schemes[is_coarse]

        @functools.lru_cache(
            1
        )  # Batches with the same matrices come one after another.
        def window(number: int, block: int) -> _Window:
            own = [self.unknowns.to_values(a[None])[0] for a in points[firsts[number]]]
            return self._window(scheme, block, own + null)

        tasks = (self._batch(series, window(*key)) for key, series in batches)
        shared = self.setup, scheme._replace(layout=None), self.unknowns
        results = map_blocks(of_batch, shared, tasks, self.devices, self.is_compiled)
        # A unit takes the sum over its series, and any failure among them.
        totals = np.zeros((len(units), points.shape[1] + len(null)))
        statuses = np.zeros(totals.shape, np.int32)
        for (_, series), (values, codes) in zip(batches, results, strict=True):
            used = np.s_[: totals.shape[1], : len(series)]
            np.add.at(totals, line_of[series], values[used].T)
            if codes[used].any():
                np.maximum.at(statuses, line_of[series], codes[used].T)
            self.is_compiled = True
        return totals, statuses

    def _batches(self, windows: np.ndarray) -> list[tuple[tuple, np.ndarray]]:
        """Divide the series into batches, given the number of each one's window, or −1.

        Returns:
            For each batch: the numbers of its window and its block, and then its series.
        """
        keys = windows * (self.block.max() + 1) + self.block
        order = np.argsort(keys, kind="stable")[np.sum(keys < 0) :]
        return [
            ((windows[alike[0]], self.block[alike[0]]), alike[i : i + self.width])
            for alike in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
            for i in range(0, len(alike), self.width)
        ]

    def _window(self, scheme: Any, index: int, values: list) -> _Window:
        """Make one block's matrices for each of `values`."""
        padded = np.pad(values, (0, _MOST_VALUES - len(values))).astype(float_type())
        window = _Window(padded, np.array(len(values), np.int32))
        # The tables of observations are left out, since they are large and not needed.
        blocks = self.layout.blocks._replace(seen=None, begins=None)
        task = jax.tree.map(lambda a: a[index], blocks), window
        bare = scheme._replace(layout=self.layout._replace(blocks=blocks), points=None)
        moves = compiled_call(matrices_of, (self.setup, bare, self.unknowns), task)
        return window._replace(moves=jax.device_get(moves))

    def _batch(self, series: np.ndarray, window: _Window) -> _Batch:
        """These series of one block, padded to the common width."""
        block = jax.tree.map(lambda a: a[self.block[series[0]]], self.layout.blocks)
        padding = np.full(self.width - len(series), -1)
        block = block.with_columns(np.append(self.column[series], padding))
        starts = self.layout.starts
        if len(starts.row) > self.width:  # Then each column makes only its own start.
            starts = jax.tree.map(lambda a: a[block.begins.max(axis=0)], starts)
            columns = np.arange(self.width, dtype=np.int32)
            block = block._replace(begins=np.where(block.begins >= 0, columns, -1))
        return _Batch(block, starts, window)


def matrices_of(shared: tuple, task: tuple[Blocks, _Window]) -> Moves:
    """The first program: a block's steps, for each value of a window.

    `shared` is the setup, the scheme and the unknowns, which are the same in every call.
    """
    whole, scheme, unknowns = shared
    block, window = task
    # Making the matrices of all blocks at once pays only if they are no more than its steps.
    lengths = scheme.layout.lengths
    may_share = lengths is not None and len(lengths.row) <= len(block.times)

    def one(i: Any) -> Moves:
        setup = unknowns.place(whole, window.values[i][None])
        changes = shared_changes(setup, scheme) if may_share else None
        return moves_of(setup, scheme, block, changes)

    return _for_each_value(one, window.count)


def of_batch(shared: tuple, batch: _Batch) -> tuple[Any, Code]:
    """The second program: the log-likelihood and the status, for each value and series.

    `shared` is as for `matrices_of`. A series whose start or matrices fail gets −inf.
    """
    whole, scheme, unknowns = shared
    block, sources, window = batch
    # What does not depend on the unknown is made only once. The weights depend on the
    # noise, and their order on the times of a schedule. The default start is the
    # stationary law of the forces.
    item = unknowns.items[0]
    weighed = started = None
    if not (item.path[0] == "data" or item.is_time or item.path[-1] == "period"):
        first = jax.tree.map(lambda a: a[0], window.moves)
        weighed = filtering.weigh(whole, scheme, filtering.rows_in(block, first))
    if item.path[0] == "forces" and whole.initial is not None:
        started = filtering.starting_masses(whole, scheme, sources)

    def one(i: Any) -> tuple[Any, Code]:
        setup = unknowns.place(whole, window.values[i][None])
        moves = jax.tree.map(lambda a: a[i], window.moves)
        starts, outcome = started or filtering.starting_masses(setup, scheme, sources)
        terms = filtering.series_terms(setup, scheme, block, moves, starts, weighed)
        status = outcome.status[jnp.max(block.begins, axis=0)]
        status = first_failure(status, moves.outcome.status)
        codes = first_failure(status, jnp.max(terms.status, axis=0))
        # A likelihood that is lost in the nodes' error is still known to be low.
        is_known = (codes == 0) | (codes == Status.GRID_TOO_COARSE.value)
        totals = jnp.sum(terms.value, axis=0)
        return jnp.where(is_known & (status == 0), totals, -jnp.inf), codes

    return _for_each_value(one, window.count)


def _for_each_value(function: Callable, count: Any) -> Any:
    """`function(i)` for each i below `count`, stacked, and padded with zeros to a window."""
    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, jnp.int32(0))
    blank = jax.tree.map(lambda a: jnp.zeros((_MOST_VALUES, *a.shape), a.dtype), shapes)

    def fill(i: Any, done: Any) -> Any:
        return jax.tree.map(lambda a, b: a.at[i].set(b), done, function(i))

    return lax.fori_loop(jnp.int32(0), count, fill, blank)
