"""Units that are simulated under the null, each as a copy of a real one, its *template*.

A copy has its template's times, missing values, noise and values by group, and the nuisances
that were fitted to it under the null. If the start is not known, the copy starts from a
state that is drawn given the template's first observations. Replicates that list one base
sample do so in the copy too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core import cache
from ..._core.arrays import rounded_up
from ..._core.precision import float_type
from ..._core.trees import replaced
from ...data.rows import members_of, noise_at
from ...data.series import group_numbers
from ...laws import Law, Point, Samples
from ...likelihoods.setup import Setup, of_group
from ...methods.problem import make_problem
from ...policy.solves import for_data
from ...schedules.grouped import Grouped, classes_of, for_any_group
from .sampling import base_series
from .starts import LEVELS, WIDTHS, Cohorts, first_rows, is_folded, log_probs
from .task import Task, by_kind, kinds_of, members

# Series are simulated together if they have the same dynamics and times. Of templates that
# differ in those, no more than this many are used.
_MOST_KINDS = 128
# If the data have no more distinct times than this, every series is simulated at them all.
_FEW_TIMES = 64
_PATHS_AT_ONCE = 4096


def simulated(
    templates: Task, values: np.ndarray, count: int, key: PRNGKeyArray
) -> tuple[Task, np.ndarray]:
    """`count` copies of the units, and the state at which each of their series started.

    `values` are those of the unknowns under the null, with a line for each template.
    """
    unit = templates.unit_of_group
    kinds = kinds_of(*_kinds(templates, values))
    too_many = np.sort(np.unique(kinds, return_index=True)[1])[_MOST_KINDS:]
    chosen = np.arange(count) % max(unit[too_many].min(initial=templates.units), 1)
    task = templates.chosen(chosen)
    setup, data = task.setup, task.setup.data
    keys = jax.random.split(key, 3)
    origins = members(unit, chosen)[1]
    each = np.arange(len(origins))
    base = each + base_series(templates)[origins] - origins
    own, place = np.unique(base, return_inverse=True)
    units = task.unit_of_group[own]
    starts = _starts(templates, values, origins[own], units, keys[0])[place]

    t, x = np.asarray(data.t), np.array(data.x)
    groups, begins = group_numbers(data), _begins(setup)
    rows = np.flatnonzero(~np.isnan(x))
    kinds = kinds_of(kinds[origins])
    width = min(rounded_up(int(np.bincount(kinds).max())), _PATHS_AT_ONCE)
    length = 1 + (
        len(np.unique(t)) if _has_few_times(data) else members_of(data).shape[1]
    )
    states = np.zeros(len(rows))
    for number, own in enumerate(by_kind(kinds[groups[rows]])):
        series, column = np.unique(groups[rows[own]], return_inverse=True)
        ts = np.unique(np.append(t[rows[own]], begins[series[0]]))
        row = origins[series[0]]
        given = _with_values(templates, values[unit[row]], row)
        padded = np.pad(ts, (0, length - len(ts)), "edge").astype(float_type())
        batches = np.resize(starts[series], (-(-len(series) // width), width))
        draws = jax.random.split(jax.random.fold_in(keys[1], number), len(batches))
        paths = [_paths(*given, padded, *a) for a in zip(batches, draws, strict=True)]
        states[own] = np.hstack(paths)[np.searchsorted(ts, t[rows[own]]), column]

    x[rows] = np.nan  # A path that failed leaves a series with no data.
    rows, states = rows[np.isfinite(states)], states[np.isfinite(states)]
    if data.noise is not None and len(rows):
        states = _observed(noise_at(data, rows), keys[2], states.astype(float_type()))
    x[rows] = states
    firsts = first_rows(data)
    x[firsts] = x[firsts[base]]
    return task._replace(setup=setup._replace(data=replaced(data, x=x))), starts


def shows_its_start(setup: Setup) -> bool:
    """Whether a first observation tells of the start, and nothing of the unknowns.

    That is not so if the start is known, or is the stationary law of the forces.
    """
    data, initial = setup.data, for_any_group(setup.initial)
    if data.noise is None:
        return True
    is_early = data.start is not None and data.start < np.min(np.asarray(data.t))
    return not (initial is None or isinstance(initial, Point) or is_early)


def _begins(setup: Setup) -> np.ndarray:
    """The time at which each series starts."""
    data = setup.data
    times = np.asarray(data.t)[first_rows(data)]
    is_given = data.start is not None and data.noise is not None
    return np.full_like(times, data.start) if is_given else times


def _has_few_times(data: Any) -> bool:
    return len(np.unique(data.t)) <= _FEW_TIMES


def _kinds(task: Task, values: np.ndarray) -> list[np.ndarray]:
    """Columns that are equal for series that can be simulated together."""
    setup, data = task.setup, task.setup.data
    is_point = isinstance(for_any_group(setup.initial), Point)
    parts = setup.model, setup.forces, None if is_point else setup.initial
    columns = [classes_of(parts, first_rows(data)), _begins(setup)]
    if not _has_few_times(data):
        columns += list(np.asarray(data.t)[members_of(data)].T)
    return [*columns, *values[task.unit_of_group].T]


def _with_values(task: Task, values: np.ndarray, group: Any) -> tuple[Setup, Any]:
    """The arguments of `of_group`, for one group with these values of the unknowns."""
    setup = task.unknowns.place(task.setup, values)
    row = np.asarray(members_of(task.setup.data)[group, 0])
    return setup._replace(data=None, method=None), row


def _starts(
    task: Task, values: np.ndarray, origins: np.ndarray, units: np.ndarray, key: Any
) -> np.ndarray:
    """A first state for each copy of the series `origins`. The copies have these `units`."""
    setup, data = task.setup, task.setup.data
    firsts, begins, unit = first_rows(data), _begins(setup), task.unit_of_group
    if data.noise is None:
        return np.nan_to_num(
            np.asarray(data.x)[firsts[origins]], nan=np.nanmean(data.x)
        )
    initial = setup.initial
    is_free = any(item.path[0] == "initial" for item in task.unknowns.items)
    if isinstance(initial, Grouped) and isinstance(initial.kinds[0], Point):
        return np.asarray(initial.kinds[0].x)[
            np.asarray(initial.places)[firsts[origins]]
        ]
    # Series have one law if that is given. A stationary law may depend on anything.
    columns = [classes_of(initial, firsts), begins]
    if is_free or not isinstance(for_any_group(initial), Law):
        columns += [classes_of(setup[:2], firsts), *values[unit].T]
    kinds = kinds_of(*columns)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    starts = np.zeros(len(origins), float_type())
    for copies in by_kind(kinds[origins]):
        series, places = np.unique(origins[copies], return_inverse=True)
        given = _with_values(task, values[unit[series[0]]], series[0])
        states = np.asarray(_quantiles(*given, begins[series[:1]]))
        if shows_its_start(setup):
            is_at_start = np.asarray(data.t)[firsts[series]] == begins[series]
            logs = log_probs(data, firsts[series], states) * is_at_start[:, None]
            cohorts = Cohorts.of(logs, unit[series], is_folded(task, states))
            starts[copies] = states[
                cohorts.drawn(places, kinds_of(units[copies]), random)
            ]
        else:
            starts[copies] = random.choice(states, len(copies), p=WIDTHS)
    return starts


@cache.jit
def _quantiles(setup: Setup, row: Any, ts: Any) -> jax.Array:
    """The fixed states of the start of the group that has this row."""
    own = of_group(setup, row)
    law = make_problem(own.model, own.forces, ts, own.initial).initial
    return law.quantile(LEVELS.astype(float_type()))


@cache.jit
def _paths(setup: Setup, row: Any, ts: Any, starts: Any, key: Any) -> jax.Array:
    """A path from each of `starts`, with a line for each of `ts`; or NaN if they fail."""
    own = of_group(setup, row)
    problem = make_problem(own.model, own.forces, ts, Samples(starts))
    found: Any = for_data(key, len(starts)).solve(problem, False)
    return jnp.where(found.status == 0, found.paths, jnp.nan)


@cache.jit
def _observed(noise: Any, key: PRNGKeyArray, x: Any) -> jax.Array:
    return noise.sample(key, x)
