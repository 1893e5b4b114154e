"""The log-likelihoods of many units, at a few values of the unknowns that they share.

A *window* is such a list of values. There are two compiled programs. The first makes a
block's matrices for each value of a window. The second filters a *batch* of the block's
series with those matrices, and runs for as many batches as have that window.

Windows and batches are padded to fixed sizes, so each program is compiled once for a set of
nodes. The cores or devices take the batches in turn.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core import cache
from ..._core.arrays import rounded_up
from ..._core.devices import bytes_at_once, compiled_call, map_blocks
from ..._core.precision import float_type
from ..._core.status import Code, Status, first_failure
from ..._core.trees import replaced
from ...laws import Law
from ...likelihoods.shared import filtering
from ...likelihoods.shared.likelihood import scheme_of, shared_matrices
from ...likelihoods.shared.moves import Moves, moves_of, shared_changes
from ...likelihoods.shared.scheme import Blocks, Sources
from ...schedules.grouped import for_any_group, without_names
from ..parameters.unknowns import Unknowns
from .lattice import WINDOW
from .task import Task, by_kind, kinds_of, members

# A window is padded to this length, which has room for the search's points and the null.
MOST_VALUES = WINDOW + 1
# On a CPU a batch has at most this many series, whose laws then stay in the cache.
# With several unknowns few series share a window, so a batch has fewer.
_SERIES_ON_A_CPU = 512, 64
_AT_ONCE = 8192


class _Window(NamedTuple):
    """Values of the unknowns, of which the first `count` are in use; and a block's steps."""

    values: Any
    count: Any
    moves: Any = None  # with a first axis for the values


class _Batch(NamedTuple):
    """Some columns of one block, and the starts that their `begins` refer to."""

    block: Blocks
    starts: Sources
    window: _Window


class Evaluator:
    """Evaluates a task's units at windows, by its method's shared `TransitionMatrices`.

    For each series of the layout, `block` and `column` say where it is, and `unit` whose it is.
    """

    def __init__(self, task: Task, is_sparse: bool = False) -> None:
        setup, devices = task.setup, task.devices
        likelihood, prepared = shared_matrices(setup)
        self.layout = likelihood.scheme.layout
        coarse = setup._replace(method=replaced(setup.method, is_coarse=True))
        self.schemes = likelihood.scheme, scheme_of(coarse, self.layout)
        prepared = without_names(prepared)
        self.setup = prepared._replace(data=jax.device_put(prepared.data))
        self.unknowns = task.unknowns
        self.devices = devices
        self.is_compiled = False
        rows = self.layout.blocks.seen.max(axis=1)
        self.block, self.column = np.nonzero(rows >= 0)
        self.unit = task.unit_of_row[rows[self.block, self.column]]
        # Every batch has one width, so that the second program is compiled once.
        bytes_each = 64 * self.layout.steps * len(likelihood.scheme.nodes.x)
        most = max(bytes_at_once(devices[0]) // bytes_each, 1)
        if devices[0].platform == "cpu":
            most = min(most, _SERIES_ON_A_CPU[is_sparse])
        self.width = min(rounded_up(rows.shape[1]), most)

    def at(
        self,
        units: np.ndarray,
        points: np.ndarray,
        held: np.ndarray | None = None,
        also: Sequence[np.ndarray] = (),
        is_coarse: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods and the statuses of `units`, with a line for each.

        Args:
            points: A line of points for each, with a last axis for the unknowns on their
                unconstrained scales. Lines with the same ends must be the same. Few should
                differ, since each needs matrices of its own.
            held: Values that replace those of the points, with NaN for any that do not.
            also: Further values of the unknowns, which are evaluated last.
        """
        totals = np.zeros((len(units), points.shape[1] + len(also)))
        statuses = np.zeros(totals.shape, np.int32)
        lines, series = members(self.unit, units)
        if not len(series):
            return totals, statuses
        windows = kinds_of(*points[:, 0].T, *points[:, -1].T)[lines]
        # Batches with the same matrices come one after another.
        alike = by_kind(windows * (self.block.max() + 1) + self.block[series])
        batches = [np.split(a, range(self.width, len(a), self.width)) for a in alike]
        scheme = self.schemes[is_coarse]
        values = on_own_scales(
            self.unknowns, points[[lines[a[0]] for a in alike]], held
        )

        def tasks() -> Iterator[_Batch]:
            for own, parts in zip(values, batches, strict=True):
                block = self.block[series[parts[0][0]]]
                window = self._window(scheme, block, np.array([*own, *also]))
                yield from (self._batch(series[part], window) for part in parts)

        shared = self.setup, scheme._replace(layout=None), self.unknowns
        results = map_blocks(of_batch, shared, tasks(), self.devices, self.is_compiled)
        terms = np.zeros((len(series), totals.shape[1]))
        codes = np.zeros(terms.shape, np.int32)
        for part, found in zip(itertools.chain(*batches), results, strict=True):
            terms[part], codes[part] = (
                a[: terms.shape[1], : len(part)].T for a in found
            )
            self.is_compiled = True
        # A unit takes the sum over its series, and any failure among them.
        firsts = np.flatnonzero(np.diff(lines, prepend=-1))
        totals[lines[firsts]] = np.add.reduceat(terms, firsts)
        statuses[lines[firsts]] = np.maximum.reduceat(codes, firsts)
        return totals, statuses

    def _window(self, scheme: Any, index: Any, values: np.ndarray) -> _Window:
        """Make one block's matrices for each of `values`."""
        padding = (0, MOST_VALUES - len(values)), (0, 0)
        padded = np.pad(values, padding).astype(float_type())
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


def on_own_scales(unknowns: Unknowns, points: np.ndarray, held: Any) -> np.ndarray:
    """The values of the unknowns at `points`, or those that are `held`."""
    flat = points.reshape(-1, unknowns.size).astype(float_type())
    # Padding saves a program for each shape.
    padded = np.resize(flat, (len(flat) // _AT_ONCE + 1, _AT_ONCE, unknowns.size))
    parts = [_from_lines(unknowns, part) for part in padded]
    values = np.concatenate(parts)[: len(flat)].reshape(points.shape)
    return values if held is None else np.where(np.isnan(held), values, held)


@cache.tiny_jit
def _from_lines(unknowns: Unknowns, raw: Any) -> Any:
    scales = enumerate(unknowns.ranges())
    return jnp.stack([scale.from_line(raw[:, i]) for i, scale in scales], axis=1)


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
        setup = unknowns.place(whole, window.values[i])
        changes = shared_changes(setup, scheme) if may_share else None
        return moves_of(setup, scheme, block, changes)

    return _for_each_value(one, window.count)


def of_batch(shared: tuple, batch: _Batch) -> tuple[Any, Code]:
    """The second program: the log-likelihood and the status, for each value and series.

    `shared` is as for `matrices_of`. A series whose start or matrices fail gets −inf.
    """
    whole, scheme, unknowns = shared
    block, sources, window = batch
    # What does not depend on the unknowns is made only once. The weights depend on the
    # noise, and their order on the times of a schedule. A start that is not a law is the
    # stationary one of the model, and by default of the forces too.
    parts = {item.path[0] for item in unknowns.items}
    is_timed = any(a.is_time or a.path[-1] == "period" for a in unknowns.items)
    weighed = started = None
    if not ("data" in parts or is_timed):
        first = jax.tree.map(lambda a: a[0], window.moves)
        weighed = filtering.weigh(whole, scheme, filtering.rows_in(block, first))
    is_law = isinstance(for_any_group(whole.initial), Law)
    if whole.initial is not None and (
        "initial" not in parts if is_law else parts == {"forces"}
    ):
        started = filtering.starting_masses(whole, scheme, sources)

    def one(i: Any) -> tuple[Any, Code]:
        setup = unknowns.place(whole, window.values[i])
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
    blank = jax.tree.map(lambda a: jnp.zeros((MOST_VALUES, *a.shape), a.dtype), shapes)

    def fill(i: Any, done: Any) -> Any:
        return jax.tree.map(lambda a, b: a.at[i].set(b), done, function(i))

    return lax.fori_loop(jnp.int32(0), count, fill, blank)
