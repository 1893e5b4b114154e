"""Arranging observations so that series with the same dynamics take their steps together.

A *lane* is one series. A *block* is some lanes side by side, with one list of times that
holds all of theirs. Its laws are the rows of one matrix, so a step is one matrix product.
With constant forces only the length of a step matters. Times are then counted from each
lane's start, and every gap of an exact series is a lane of its own.

Sizes are rounded up, so that similar data run the same compiled program.
"""

from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Float, Int

from ..._core import cache
from ..._core.arrays import as_argument, is_traced, rank_within, rounded_up
from ..._core.devices import numbers_at_once
from ..._core.precision import epsilon, float_type
from ..._core.types import HostArray
from ...data import Snapshots
from ...data.rows import distinct_times, is_exact_series, members_of, runs_of
from ...methods.forcing import forcing_for_row
from ...methods.matrices.nodes import Nodes
from ...schedules import Periodic
from ...schedules.base import ScheduleTree, schedules_in
from ...schedules.grouped import classes_of, for_any_group
from ...schedules.timeline import Timeline
from ...schedules.unlisted import may_hide_features

# In units of one lane's step: a step's fixed cost; and for each node, making its matrix.
_STEP_COST = 12
_MATRIX_COST = 16
# A block holds no more than about this many observations.
_LARGEST_BLOCK = 200_000
_FEWEST_STEPS = 8
# A function that is traced, or that a fit changes, has room for this many more breaks.
_SPARE = 128


class Blocks(NamedTuple):
    """An index of −1 stands for none."""

    times: Float[HostArray, "C T"]
    row: Int[
        np.ndarray, " C"
    ]  # a row of the data, whose group has the block's dynamics
    seen: Int[HostArray, "C T W"]  # the row that a lane observes at a time
    begins: Int[HostArray, "C T W"]  # the start that it takes then
    # What leads to a time: with constant forces a matrix, and with stepwise ones a length.
    matrix: Int[HostArray, "C T"] | None

    def chosen(self, indices: np.ndarray) -> "Blocks":
        """Only these blocks. An index of −1 gives one that observes nothing."""
        own = jax.tree.map(lambda a: a[indices], self)
        is_real = indices[:, None, None] >= 0
        seen, begins = (np.where(is_real, a, -1) for a in (own.seen, own.begins))
        return own._replace(seen=seen, begins=begins)

    def with_columns(self, columns: np.ndarray) -> "Blocks":
        """Only these columns of each block. An index of −1 gives an empty one."""
        tables = self.seen, self.begins
        seen, begins = (np.where(columns >= 0, a[..., columns], -1) for a in tables)
        return self._replace(seen=seen, begins=begins)


class Sources(NamedTuple):
    """The distinct starts, or steps: a time or a length, and a row for each."""

    time: Float[HostArray, " k"]
    row: Int[HostArray, " k"]


class Layout(NamedTuple):
    blocks: Blocks
    starts: Sources
    lengths: Sources | None  # with constant forces
    breaks: int  # the room for steps that end on a break of a schedule
    reads: Int[HostArray, " rows"] | None  # the time at which each snapshot is taken
    kinds: (
        int  # the distinct lengths in a block, if stepwise forces repeat a step; else 0
    )
    spare: int  # more room, for unlisted breaks that are found only later
    span: Float[HostArray, " 2"]  # the first and the last time of all the blocks

    def own_matrices(self) -> int:
        """For each block, if the forces change."""
        if self.kinds:
            return _matrices_by_piece(self.kinds, self.breaks)
        return self.blocks.times.shape[1] + self.breaks

    def work(self, nodes: int) -> float:
        """Roughly the multiplications in one likelihood."""
        count, steps, width = self.blocks.seen.shape
        matrices = count * self.own_matrices()
        if self.lengths is not None:
            matrices = len(self.lengths.row)
        products = count * (steps + self.breaks) * (width + _STEP_COST)
        return float(nodes**2 * (products + _MATRIX_COST * nodes * matrices))


class _Entries(NamedTuple):
    """What happens in the lanes, in order of lane and then of time."""

    lane: np.ndarray
    time: np.ndarray
    row: np.ndarray
    is_seen: np.ndarray


class Plan(NamedTuple):
    """All that is settled about shared matrices before they are compiled."""

    nodes: Nodes
    layout: Layout
    is_coarse: Any  # an array, so that both run one program
    # For exact values, by row: the masses of a point, and the weights of the density.
    points: Any

    def blocks_at_once(self) -> int:
        """As many as fit in the memory of one batch."""
        _, steps, width = self.layout.blocks.seen.shape
        size = len(self.nodes.x)
        each = (steps + self.layout.breaks + self.layout.spare) * size * (width + size)
        return max(numbers_at_once() // each, 1)


def dynamics_of(setup: Any) -> ScheduleTree:
    parts = for_any_group((setup.model, setup.forces))
    with jax.core.eval_context():
        return ScheduleTree(parts)


def make_layout(setup: Any, nodes: int, substeps: int) -> Layout:
    model, forces, data, initial, _ = setup
    dynamics = dynamics_of(setup)
    is_constant = not schedules_in(dynamics.parts)
    entries = _entries(data, is_constant)
    firsts = np.flatnonzero(np.diff(entries.lane, prepend=-1))
    first_rows = entries.row[firsts]
    first_times = entries.time[firsts]
    classes = classes_of((model, forces), first_rows)
    span = float(np.ptp(entries.time))
    if is_constant:
        entries = entries._replace(time=entries.time - first_times[entries.lane])
    has_timed_start = not is_constant or schedules_in(for_any_group(initial))
    starts, start_of = _distinct(
        first_times if has_timed_start else 0 * first_times,
        classes_of((model, forces, initial), first_rows),
    )
    # Times that differ only by their rounding are one time.
    blur = 4 * epsilon() * np.abs(np.asarray(data.t)[entries.row]).max()
    keys = _time_keys(entries, blur * is_constant)
    block, column = _arranged(entries, keys, classes, 0 if is_constant else nodes)

    stops, stop_of = _distinct(keys, block[entries.lane])
    stop_blocks = block[entries.lane[stops]]
    stop_times = entries.time[stops]
    parts = np.ones(len(stops), int)
    if not dynamics.is_stepwise:
        parts = _parts(stop_times, stop_blocks, _longest(dynamics, span), substeps)
    times, stop_steps = _with_substeps(stop_times, stop_blocks, parts, is_constant)

    shape = *times.shape, int(column.max()) + 1
    seen = np.full(shape, -1, np.int32)
    begins = np.full(shape, -1, np.int32)
    where = np.stack([block[entries.lane], stop_steps[stop_of], column[entries.lane]])
    seen[*where] = np.where(entries.is_seen, entries.row, -1)
    begins[*where[:, firsts]] = start_of
    rows = first_rows[np.unique(block, return_index=True)[1]].astype(np.int32)
    matrix = lengths = reads = None
    if is_constant:
        matrix, lengths = _shared_steps(times, rows, classes_of(setup[:2], rows), blur)
    breaks = 0 if is_constant else _count_breaks(dynamics, span)
    spare = 0
    ends = as_argument([times.min(), times.max()])
    if may_hide_features(dynamics):
        breaks += _count_unlisted(model, forces, rows, ends)
        spare = _SPARE * substeps
    kinds = 0
    if dynamics.is_stepwise and not is_constant:
        matrix, kinds = _repeated_lengths(times, breaks, blur)
    if isinstance(data, Snapshots):
        reads = where[1][np.asarray(distinct_times(data)[1])].astype(np.int32)
    return Layout(
        Blocks(times.astype(float_type()), rows, seen, begins, matrix),
        _sources(first_times[starts], first_rows[starts]),
        lengths,
        breaks,
        reads,
        kinds,
        spare,
        ends,
    )


def _entries(data: Any, is_constant: bool) -> _Entries:
    if isinstance(data, Snapshots):
        times = np.asarray(distinct_times(data)[0], float)
        zeros = np.zeros(len(times), int)
        return _Entries(zeros, times, zeros, zeros > 0)
    t = np.asarray(data.t, float)
    if is_exact_series(data) and is_constant:
        rows = runs_of(data, 2).ravel()
        lanes = np.arange(len(rows)) // 2
    else:
        members = members_of(data)
        is_seen = (members >= 0) & ~np.isnan(np.asarray(data.x)[members])
        rows = members[is_seen]
        lanes = np.unique(np.nonzero(is_seen)[0], return_inverse=True)[1]
    entries = _Entries(lanes, t[rows], rows, np.ones(len(rows), bool))
    if data.start is None or is_exact_series(data):
        return entries
    firsts = np.flatnonzero(np.diff(lanes, prepend=-1))
    extra = lanes[firsts], float(data.start), rows[firsts], False
    pairs = zip(entries, extra, strict=True)
    return _Entries._make(np.insert(a, firsts, value) for a, value in pairs)


def _distinct(values: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One index for each distinct pair, in order of class and value; and each pair's rank."""
    ranks = np.unique(values, return_inverse=True)[1]
    both = classes * (ranks.max() + 1) + ranks
    return np.unique(both, return_index=True, return_inverse=True)[1:]


def _ranks(values: np.ndarray, blur: float) -> np.ndarray:
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[0]) > blur)[inverse]


def _time_keys(entries: _Entries, blur: float) -> np.ndarray:
    """Whole numbers in order of time, which differ for two observations in one lane."""
    ranks = _ranks(entries.time, blur)
    is_new = (np.diff(entries.lane, prepend=-1) != 0) | (
        np.diff(ranks, prepend=-1) != 0
    )
    index = np.arange(len(ranks))
    repeats = index - np.maximum.accumulate(np.where(is_new, index, 0))
    return ranks * (repeats.max() + 1) + repeats


def _arranged(
    entries: _Entries, keys: np.ndarray, classes: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The block and the column of each lane, in the cheapest arrangement.

    Either all the lanes of a class go together, or only those with the same times.
    `nodes` is 0 if a step needs no matrix of its own.
    """
    marks = np.random.default_rng(0).random(len(keys))[_ranks(keys, 0)]
    by_times = _distinct(np.bincount(entries.lane, marks), classes)[1]
    options = []
    for cohorts in (classes, by_times):
        stops = _distinct(keys, cohorts[entries.lane])[0]
        steps = np.bincount(cohorts[entries.lane[stops]]).max()
        sizes = np.bincount(cohorts)
        widest = min(sizes.max(), max(_LARGEST_BLOCK // steps, 1))
        for width in {-(-int(widest) // 2**k) for k in range(20)}:
            each = width + _STEP_COST + _MATRIX_COST * nodes
            options.append((np.sum(-(-sizes // width)) * steps * each, width, cohorts))
    _, width, cohorts = min(options, key=lambda option: option[:2])
    rank = rank_within(cohorts)
    return _distinct(rank // width, cohorts)[1], rank % width


def _longest(dynamics: ScheduleTree, span: float) -> float:
    """Half of what a solver may take, since no error is estimated within a step."""
    with jax.core.eval_context():
        steps = [
            a.longest_step(as_argument(span))
            for a in schedules_in(dynamics.parts)
            if not is_traced(getattr(a, "period", None))
        ]
    return min([np.inf, *(float(a) / 2 for a in steps if not is_traced(a))])


def _parts(
    times: np.ndarray, blocks: np.ndarray, longest: float, substeps: int
) -> np.ndarray:
    """The number of steps that lead to each time."""
    lengths = np.diff(times, prepend=times[0]) * (np.diff(blocks, prepend=-1) == 0)
    parts = substeps * np.ceil(lengths / (longest or np.inf)).clip(1, _LARGEST_BLOCK)
    return np.where(lengths > 0, parts, 1).astype(int)


def _with_substeps(
    times: np.ndarray, blocks: np.ndarray, parts: np.ndarray, is_cheap: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's times, padded with its last; and the place of each of `times` there."""
    owner = np.repeat(np.arange(len(times)), parts)
    ends = np.cumsum(parts) - 1
    left = (ends[owner] - np.arange(len(owner))) / parts[owner]
    all_times = times[owner] - left * np.diff(times, prepend=times[0])[owner]
    steps = rank_within(blocks[owner])
    count = int(steps.max()) + 1
    if count > 2:
        count = rounded_up(max(count, _FEWEST_STEPS), 1 if is_cheap else 4)
    table = np.full((blocks.max() + 1, count), -np.inf)
    table[blocks[owner], steps] = all_times
    return np.maximum.accumulate(table, axis=1), steps[ends]


def _shared_steps(
    times: np.ndarray, rows: np.ndarray, classes: np.ndarray, blur: float
) -> tuple[np.ndarray, Sources]:
    lengths = np.diff(times, axis=1, prepend=times[:, :1])
    block, step = np.nonzero(lengths > blur)
    matrix = np.full(times.shape, -1, np.int32)
    if not len(block):
        return matrix, _sources(np.zeros(1), rows[:1])
    lengths = lengths[block, step]
    _, which = _distinct(_ranks(lengths, blur), classes[block])
    matrix[block, step] = which
    means = np.bincount(which, lengths) / np.bincount(which)
    return matrix, _sources(means, rows[block[np.unique(which, True)[1]]])


def _repeated_lengths(
    times: np.ndarray, breaks: int, blur: float
) -> tuple[np.ndarray | None, int]:
    """A number for each distinct length in a block, and their count, if that saves work."""
    lengths = np.diff(times, axis=1, prepend=times[:, :1])
    block, step = np.nonzero(lengths > 0)
    if not len(block):
        return None, 0
    firsts, which = _distinct(_ranks(lengths[block, step], blur), block)
    numbers = np.full(times.shape, -1, np.int32)
    numbers[block, step] = rank_within(block[firsts])[which]
    kinds = int(numbers.max()) + 1
    saves = _matrices_by_piece(kinds, breaks) < times.shape[1] + breaks
    return (numbers, kinds) if saves else (None, 0)


def _matrices_by_piece(kinds: int, breaks: int) -> int:
    """Each length in each piece of the schedule, and a step to each side of a break."""
    return kinds * (breaks + 1) + 2 * breaks


def _sources(times: np.ndarray, rows: np.ndarray) -> Sources:
    padding = 0, rounded_up(len(rows), 2) - len(rows)
    times = np.pad(times, padding, "edge").astype(float_type())
    return Sources(times, np.pad(rows, padding, "edge").astype(np.int32))


def _count_breaks(dynamics: ScheduleTree, span: float) -> int:
    def is_periodic(node: Any) -> bool:
        return isinstance(node, Periodic)

    count = Timeline(dynamics.parts, as_argument(0.0)).count_breaks()
    for node in filter(is_periodic, jax.tree.leaves(dynamics, is_leaf=is_periodic)):
        if not is_traced(node.period):
            # With room for a fit to shorten the period.
            cycles = min(1.5 * span / float(node.period) + 2, _LARGEST_BLOCK)
            count += int(cycles) * (Timeline(node, as_argument(0.0)).count_breaks() + 1)
    return count


def _count_unlisted(model: Any, forces: Any, rows: np.ndarray, span: np.ndarray) -> int:
    """The most that any block has, of those that can be known before compiling."""
    if is_traced(model):
        return 0
    if is_traced(forces):
        if not isinstance(forces, dict):
            return 0
        forces = {k: np.ones(()) if is_traced(a) else a for k, a in forces.items()}
    rows = rows[np.unique(classes_of((model, forces), rows), return_index=True)[1]]
    with jax.core.eval_context():
        return int(np.max(_unlisted_counts(model, forces, rows, span)))


@cache.small_jit
def _unlisted_counts(model: Any, forces: Any, rows: Any, span: Any) -> Any:
    def count(row: Any) -> Any:
        found = forcing_for_row(model, forces, row).searched(*span).unlisted
        return 0 if found is None else found.count()

    return jax.lax.map(count, rows)
