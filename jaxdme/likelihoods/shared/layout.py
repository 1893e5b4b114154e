"""Arranging observations in blocks, so that series with the same dynamics step together.

Series are of one *class* if they have the same model and forces. With constant forces only
the length of a step matters. Times are then counted from each series' start, and every gap
of an exact series is a series of its own, with two values.

This runs on the host. Sizes are rounded up, so that similar data run the same program.
"""

from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

from ..._core import cache
from ..._core.arrays import as_argument, is_traced, rank_within, rounded_up
from ..._core.precision import epsilon, float_type
from ...data import Snapshots
from ...data.rows import distinct_times, is_exact_series, members_of, runs_of
from ...methods.forcing import forcing_for_row
from ...schedules import Periodic
from ...schedules.base import ScheduleTree, is_schedule, schedules_in
from ...schedules.grouped import classes_of, for_any_group
from ...schedules.timeline import Timeline
from ...schedules.unlisted import may_hide_features
from .scheme import MATRIX_COST, STEP_COST, Blocks, Layout, Sources

# A block holds no more than about this many observations.
_LARGEST_BLOCK = 200_000
# A block of more than two times is padded to at least this many.
_FEWEST_TIMES = 8
# A function of time that is traced, or that a fit changes, has room for so many more breaks.
SPARE = 128


class _Events(NamedTuple):
    """Each observation, and each start that comes before them, by series and then by time."""

    series: np.ndarray
    time: np.ndarray
    row: np.ndarray  # for a start, that of its series' first observation
    is_seen: np.ndarray  # false for a start


def dynamics_of(setup: Any) -> ScheduleTree:
    """The model and the forces of some group, which show what kinds of schedule all have."""
    parts = for_any_group((setup.model, setup.forces))
    with jax.core.eval_context():
        return ScheduleTree(parts)


def make_layout(setup: Any, nodes: int, substeps: int) -> Layout:
    """The cheapest layout for so many nodes. `substeps` divides a smooth schedule's steps."""
    model, forces, data, initial, _ = setup
    dynamics = dynamics_of(setup)
    is_constant = not schedules_in(dynamics.parts)
    events = _events(data, is_constant)
    firsts = np.flatnonzero(np.diff(events.series, prepend=-1))
    first_rows, first_times = events.row[firsts], events.time[firsts]
    duration = float(np.ptp(events.time))
    if is_constant:
        events = events._replace(time=events.time - first_times[events.series])

    # Series have the same start if they have the same class and law, and if it matters, time.
    has_timed_start = not is_constant or bool(schedules_in(for_any_group(initial)))
    start_classes = classes_of((model, forces, initial), first_rows)
    starts, start_of = _distinct(first_times * has_timed_start, start_classes)

    # Put each series in a block. Times that differ only by their rounding are one time.
    blur = 4 * epsilon() * np.abs(np.asarray(data.t)[events.row]).max()
    keys = _time_keys(events, blur * is_constant)
    classes = classes_of((model, forces), first_rows)
    block, column = _arranged(events, keys, classes, 0 if is_constant else nodes)
    rows = first_rows[np.unique(block, return_index=True)[1]].astype(np.int32)

    # A block stops wherever one of its series has an event, and perhaps between those too.
    stops, stop_of = _distinct(keys, block[events.series])
    stopping = events.time[stops], block[events.series[stops]]
    parts = np.ones(len(stops), int)
    if not dynamics.is_stepwise:
        parts = _parts(*stopping, _longest_step(dynamics, duration), substeps)
    times, places = _with_substeps(*stopping, parts, is_constant)

    # Each event has a place in the tables: its block, its time there, and its column.
    seen, begins = np.full((2, *times.shape, column.max() + 1), -1, np.int32)
    where = np.stack([block[events.series], places[stop_of], column[events.series]])
    seen[*where] = np.where(events.is_seen, events.row, -1)
    begins[*where[:, firsts]] = start_of
    reads = None
    if isinstance(data, Snapshots):
        reads = where[1][np.asarray(distinct_times(data)[1])].astype(np.int32)

    # Compiled code finds the breaks of a schedule, but their number must be bounded now.
    span = as_argument([times.min(), times.max()])
    breaks = 0 if is_constant else count_breaks(dynamics, duration)
    spare = 0
    if may_hide_features(dynamics):
        breaks += _count_unlisted(model, forces, rows, span)
        spare = SPARE * substeps
    blocks = Blocks(times.astype(float_type()), rows, seen, begins, None)
    sources = _sources(first_times[starts], first_rows[starts])
    layout = Layout(blocks, sources, None, 0, breaks, spare, reads, span)
    if is_constant:
        return _with_lengths(layout, times, classes_of((model, forces), rows), blur)
    if dynamics.is_stepwise:
        return _with_distinct_lengths(layout, times, blur)
    return layout


def _events(data: Any, is_constant: bool) -> _Events:
    """The events of the data. Missing values have none.

    Snapshots make one series with no observations, whose law is read at each time.
    """
    if isinstance(data, Snapshots):
        times = np.asarray(distinct_times(data)[0], float)
        zeros = np.zeros(len(times), int)
        return _Events(zeros, times, zeros, zeros > 0)
    if is_exact_series(data) and is_constant:
        rows = runs_of(data, 2).ravel()
        series = np.arange(len(rows)) // 2
    else:
        members = members_of(data)
        is_seen = (members >= 0) & ~np.isnan(np.asarray(data.x)[members])
        rows = members[is_seen]
        series = np.unique(np.nonzero(is_seen)[0], return_inverse=True)[1]
    times = np.asarray(data.t, float)[rows]
    events = _Events(series, times, rows, np.ones(len(rows), bool))
    if data.start is None or is_exact_series(data):
        return events
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    starts = series[firsts], float(data.start), rows[firsts], False
    pairs = zip(events, starts, strict=True)
    return _Events._make(np.insert(a, firsts, start) for a, start in pairs)


def _distinct(values: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct pairs of a class and a value, in that order.

    Returns:
        For each number, the index of a pair that has it; and for each pair, its number.
    """
    ranks = np.unique(values, return_inverse=True)[1]
    both = classes * (ranks.max() + 1) + ranks
    return np.unique(both, return_index=True, return_inverse=True)[1:]


def _ranks(values: np.ndarray, blur: float) -> np.ndarray:
    """Each value's rank among the distinct ones. Those within `blur` count as the same."""
    distinct, inverse = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[0]) > blur)[inverse]


def _time_keys(events: _Events, blur: float) -> np.ndarray:
    """Whole numbers in order of time, which differ for two events at one time in a series."""
    ranks = _ranks(events.time, blur)
    is_new = np.diff([events.series, ranks], prepend=-1).any(axis=0)
    index = np.arange(len(ranks))
    repeats = index - np.maximum.accumulate(np.where(is_new, index, 0))
    return ranks * (repeats.max() + 1) + repeats


def _arranged(
    events: _Events, keys: np.ndarray, classes: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The block and the column of each series, in the cheapest arrangement.

    A *cohort* is the series that may share a block: either all of a class, or only those
    that also have the same times. Each is tried with blocks of several widths. `nodes` is
    0 if a step needs no matrix of its own.
    """
    # Two series have the same sum of random marks only if they have the same times.
    marks = np.random.default_rng(0).random(len(keys))[_ranks(keys, 0)]
    by_times = _distinct(np.bincount(events.series, marks), classes)[1]
    options = []
    for cohorts in (classes, by_times):
        stops = _distinct(keys, cohorts[events.series])[0]
        steps = np.bincount(cohorts[events.series[stops]]).max()
        sizes = np.bincount(cohorts)
        widest = min(sizes.max(), max(_LARGEST_BLOCK // steps, 1))
        for width in {-(-int(widest) // 2**k) for k in range(20)}:
            each = width + STEP_COST + MATRIX_COST * nodes
            options.append((np.sum(-(-sizes // width)) * steps * each, width, cohorts))
    _, width, cohorts = min(options, key=lambda option: option[:2])
    rank = rank_within(cohorts)
    return _distinct(rank // width, cohorts)[1], rank % width


def _longest_step(dynamics: ScheduleTree, duration: float) -> float:
    """Half of what a solver may take, since no error is estimated within a step."""
    schedules = schedules_in(dynamics.parts)
    known = [a for a in schedules if not is_traced(getattr(a, "period", None))]
    with jax.core.eval_context():
        steps = [a.longest_step(as_argument(duration)) for a in known]
    return min([np.inf, *(float(a) / 2 for a in steps if not is_traced(a))])


def _parts(
    times: np.ndarray, blocks: np.ndarray, longest: float, substeps: int
) -> np.ndarray:
    """The number of steps that lead to each of `times`, which are in order of `blocks`.

    They are the fewest that are no longer than `longest`, times `substeps`.
    """
    lengths = np.diff(times, prepend=times[0]) * (np.diff(blocks, prepend=-1) == 0)
    parts = substeps * np.ceil(lengths / (longest or np.inf)).clip(1, _LARGEST_BLOCK)
    return np.where(lengths > 0, parts, 1).astype(int)


def _with_substeps(
    times: np.ndarray, blocks: np.ndarray, parts: np.ndarray, is_cheap: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the step to each of `times` into so many equal `parts`.

    Padding `is_cheap` if it needs no matrices, and is then allowed to double the steps.

    Returns:
        A line of times for each block, padded with its last; and the place of each of
        `times` in its line.
    """
    owner = np.repeat(np.arange(len(times)), parts)
    ends = np.cumsum(parts) - 1
    left = (ends[owner] - np.arange(len(owner))) / parts[owner]
    all_times = times[owner] - left * np.diff(times, prepend=times[0])[owner]
    steps = rank_within(blocks[owner])
    count = int(steps.max()) + 1
    if count > 2:
        count = rounded_up(max(count, _FEWEST_TIMES), 1 if is_cheap else 4)
    table = np.full((blocks.max() + 1, count), -np.inf)
    table[blocks[owner], steps] = all_times
    return np.maximum.accumulate(table, axis=1), steps[ends]


def _with_lengths(
    layout: Layout, times: np.ndarray, classes: np.ndarray, blur: float
) -> Layout:
    """`layout` for constant forces: one matrix for each length of a step in each class.

    `times` are those of the blocks in float64. Lengths within `blur` take their mean.
    """
    lengths = np.diff(times, axis=1, prepend=times[:, :1])
    block, step = np.nonzero(lengths > blur)
    blocks = layout.blocks._replace(matrix=np.full(times.shape, -1, np.int32))
    sources = _sources(np.zeros(1), blocks.row[:1])
    if len(block):
        firsts, which = _distinct(_ranks(lengths[block, step], blur), classes[block])
        blocks.matrix[block, step] = which
        means = np.bincount(which, lengths[block, step]) / np.bincount(which)
        sources = _sources(means, blocks.row[block[firsts]])
    is_one = (blocks.matrix < 0) | (
        blocks.matrix == blocks.matrix.max(1, keepdims=True)
    )
    return layout._replace(
        blocks=blocks, lengths=sources, distinct_lengths=int(is_one.all())
    )


def _with_distinct_lengths(layout: Layout, times: np.ndarray, blur: float) -> Layout:
    """`layout` for forces that only jump, with each block's lengths of steps numbered.

    Steps of one length then share a matrix between two jumps. If that would need no fewer
    matrices than one for each step, `layout` is left as it is.
    """
    lengths = np.diff(times, axis=1, prepend=times[:, :1])
    block, step = np.nonzero(lengths > 0)
    if not len(block):
        return layout
    firsts, which = _distinct(_ranks(lengths[block, step], blur), block)
    blocks = layout.blocks._replace(matrix=np.full(times.shape, -1, np.int32))
    blocks.matrix[block, step] = rank_within(block[firsts])[which]
    count = int(blocks.matrix.max()) + 1
    other = layout._replace(blocks=blocks, distinct_lengths=count)
    return min(layout, other, key=Layout.own_matrices)


def _sources(times: np.ndarray, rows: np.ndarray) -> Sources:
    """These, padded to a round number with copies of the last."""
    padding = 0, rounded_up(len(rows), 2) - len(rows)
    times = np.pad(times, padding, "edge").astype(float_type())
    return Sources(times, np.pad(rows, padding, "edge").astype(np.int32))


def count_breaks(dynamics: ScheduleTree, duration: float) -> int:
    """The jumps and kinks that the schedules list. A `Periodic` has them in every cycle."""

    def is_periodic(node: Any) -> bool:
        return isinstance(node, Periodic)

    count = Timeline(dynamics.parts, as_argument(0.0)).count_breaks()
    for node in filter(is_periodic, jax.tree.leaves(dynamics, is_leaf=is_periodic)):
        if not is_traced(node.period):
            # There is room for a fit to shorten the period by a third.
            cycles = min(1.5 * duration / float(node.period) + 2, _LARGEST_BLOCK)
            count += int(cycles) * (Timeline(node, as_argument(0.0)).count_breaks() + 1)
    return count


def _count_unlisted(model: Any, forces: Any, rows: np.ndarray, span: np.ndarray) -> int:
    """The most breaks that a search finds in the user's functions of time, in any block.

    A force that is traced cannot be searched yet, so a constant stands in for it.
    """
    if is_traced(model) or (is_traced(forces) and not isinstance(forces, dict)):
        return 0
    if is_traced(forces):
        forces = {k: _stand_in(a) if is_traced(a) else a for k, a in forces.items()}
    rows = rows[np.unique(classes_of((model, forces), rows), return_index=True)[1]]
    with jax.core.eval_context():
        return int(np.max(_unlisted_counts(model, forces, rows, span)))


def _stand_in(force: Any) -> Any:
    """Ones in place of a force's traced numbers. A schedule becomes the constant 1."""
    if is_schedule(force):
        return np.ones(())
    return jax.tree.map(
        lambda a: np.ones(a.shape, a.dtype) if is_traced(a) else a, force
    )


@cache.small_jit
def _unlisted_counts(model: Any, forces: Any, rows: Any, span: Any) -> Any:
    """The breaks that the search finds within `span`, for the group of each of `rows`."""

    def count(row: Any) -> Any:
        found = forcing_for_row(model, forces, row).searched(*span).unlisted
        return 0 if found is None else found.count()

    return jax.lax.map(count, rows)
