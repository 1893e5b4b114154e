"""The hidden state behind a series: filtered, smoothed and forecast."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.arrays import as_float, rounded_up
from ..._core.checks import suggest
from ..._core.precision import at_full_precision
from ..._core.status import earliest_failure
from ..._core.trees import replaced
from ..._core.types import ArrayLike
from ...data import TimeSeries
from ...data.rows import Rows, is_exact_series, members_of, rows_of, with_unseen
from ...data.series import Column
from ...laws import Law, Point, Samples
from ...likelihoods.exact import state_after
from ...likelihoods.filtered import for_each_group, run_filter
from ...likelihoods.setup import Data, Setup, of_group
from ...methods import DME, Solution
from ...methods.forcing import Forcing
from ...methods.mixed import later
from ...methods.problem import Problem, standard_times
from ...methods.solution import solution_of_laws
from ...policy.fits import for_a_new_population
from ...schedules.random import random_in
from ...solving.solve import solve
from ..failures import unless_failed
from .laws import Laws, accurate_laws
from .smoothing import (
    SmoothedStates,
    smooth_by_tilts,
    smooth_normal_laws,
    smoothed_about_centres,
)

_MOST_SMOOTHED = 20_000_000
# A series is padded to at least this many rows, so that a forecast compiles nothing new.
_FEWEST_ROWS = 128


class Smoothed(NamedTuple):
    """The mean and variance of one variable at each time, given a whole series."""

    ts: Column
    mean: Column
    variance: Column


def times_of(data: Data, group: Any) -> np.ndarray:
    """The times of one series from its first observation on, missing ones included."""
    if not isinstance(data, TimeSeries):
        return np.unique(data.t)
    members = members_of(data)[index_of(data, group)]
    t = np.asarray(data.t)[members[members >= 0]]
    return np.sort(t[t >= _first_time(data, _seen_rows(data, group))])


def last_observation(data: Data, group: Any) -> tuple[float, float | None]:
    """The time of the last observation; and its value, if it is of one variable in a series."""
    if isinstance(data, TimeSeries):
        rows = _seen_rows(data, group)
        return float(rows.t[-1]), float(rows.x[-1]) if data.x.ndim == 1 else None
    return float(np.nanmax(data.t)), None


def predict(setup: Setup, ts: ArrayLike, group: Any) -> Solution:
    """The law at each of `ts`, given one group's observations up to that time."""
    data = setup.data
    times = np.asarray(standard_times(ts))
    rows = _seen_rows(data, group)
    first = _first_time(data, rows)
    setup = of_group(setup, rows.place[0])
    _require_from(first, times)
    if is_exact_series(data):
        last = np.searchsorted(rows.t, times, side="right") - 1
        gaps = rows.t[last], rows.x[last], times, rows.place[last]
        found, setup = accurate_laws(setup, lambda own: spread_from(own, *gaps))
    else:
        merged, places = with_unseen(rows, times, np)
        is_known = isinstance(setup.initial, Point | Samples) & (times == first)

        def compute(own: Setup) -> Laws:
            found = filtered(own, jax.tree.map(lambda a: a[None], merged))
            laws = jax.tree.map(lambda a: np.asarray(a)[0], found.laws)
            counted = np.zeros(len(jax.tree.leaves(laws)[0]), bool)
            counted[places] = ~is_known
            return found._replace(laws=laws, counted=counted)

        found, setup = accurate_laws(setup, compute, float(times[-1]))
        found = found._replace(laws=jax.tree.map(lambda a: a[places], found.laws))
    return _prediction(setup, as_float(times), found.laws)


def smoothed(setup: Setup, group: Any) -> Smoothed | SmoothedStates:
    """The state's moments at each time of one series, given all of its observations."""
    if not isinstance(setup.data, TimeSeries) or is_exact_series(setup.data):
        raise TypeError(
            "Only a TimeSeries with noise has a hidden state to smooth. Use `predict`."
        )
    times = times_of(setup.data, group)
    rows, places = with_unseen(_seen_rows(setup.data, group), times, np)
    if rows.x.ndim > 1:
        if rows.x.size * rows.x.shape[1] > _MOST_SMOOTHED:
            raise ValueError(
                f"Smoothing {rows.x.shape[1]:,} variables at {len(times):,} times needs too "
                "many covariances. Use `filtered`."
            )
        if isinstance(setup.method, DME):
            found, status = smooth_normal_laws(setup, rows)
        else:
            found, status = smooth_by_tilts(_for_laws(setup, rows), rows)
        return unless_failed(setup, SmoothedStates(*(a[places] for a in found)), status)
    setup = _for_laws(setup, rows)
    one = _padded(jax.tree.map(lambda a: a[None], rows))
    (mean, variance), status = _smooth(setup, jax.tree.map(lambda a: a[0], one))
    mean, variance = (jnp.asarray(np.asarray(a)[places]) for a in (mean, variance))
    return unless_failed(setup, Smoothed(as_float(times), mean, variance), status)


def _for_laws(setup: Setup, rows: Rows) -> Setup:
    """`setup` with a method whose filtered laws of one group's `rows` are right."""
    one = jax.tree.map(lambda a: a[None], rows)
    return accurate_laws(setup, lambda own: filtered(own, one)._replace(laws=None))[1]


def filtered(setup: Setup, rows: Rows) -> Laws:
    """The state's moments before each row of each group.

    If there is only one group, the result also has the law after each row.
    """
    count = rows.t.shape[1]
    found = _filtered(setup, _padded(rows))
    mean, variance = (np.asarray(a)[:, :count] for a in found[:2])
    return found._replace(mean=mean, variance=variance)


def row_of(data: Data, group: Any) -> int:
    """A row of the data that is in this group."""
    if not isinstance(data, TimeSeries):
        raise TypeError(f"{data!r} has no groups. Leave `group` out.")
    return int(members_of(data)[index_of(data, group), 0])


def index_of(data: TimeSeries, group: Any) -> int:
    """The place of a user's `group` among the labels. A lone series needs no name."""
    if group is None and len(data.labels) == 1:
        return 0
    if group not in data.labels:
        names = [str(label) for label in data.labels[:30]]
        raise ValueError(
            f"Give one series as `group`, not {group!r}. {suggest(group, names)}"
        )
    return data.labels.index(group)


def all_rows(data: TimeSeries) -> Rows:
    return jax.device_get(cache.small_jit(rows_of)(data))


def _seen_rows(data: TimeSeries, group: Any) -> Rows:
    """One group's observations, without those that are missing."""
    index = index_of(data, group)
    rows = jax.tree.map(lambda a: a[index], all_rows(data))
    if not rows.seen.any():
        raise ValueError(f"The group {group!r} has no observations. Choose another.")
    return jax.tree.map(lambda a: a[rows.seen], rows)


def _first_time(data: TimeSeries, rows: Rows) -> float:
    """When a group's state begins: at the data's `start`, or at its first observation."""
    return float(rows.t[0] if data.start is None or data.noise is None else data.start)


def _padded(rows: Rows) -> Rows:
    """One series of one variable gets unseen copies of its last row, up to a round number."""
    groups, count = rows.t.shape
    if groups > 1 or rows.x.ndim > 2:
        return rows
    places = np.arange(rounded_up(max(count, _FEWEST_ROWS)))
    rows = jax.tree.map(lambda a: a[:, np.minimum(places, count - 1)], rows)
    return rows._replace(seen=rows.seen & (places < count)[None])


def state_at_the_end(setup: Setup, group: Any) -> Law:
    """The law at the last observation: of one series, or else of a new population."""
    data = setup.data
    last, state = last_observation(data, group)
    if not isinstance(data, TimeSeries):
        return new_population(setup, np.array([last])).final
    if is_exact_series(data) and state is not None:
        return Point(state)
    return predict(setup, [last], group).final


def new_population(setup: Setup, times: np.ndarray) -> Solution:
    """The law at `times` of a population that starts with the data, and is never observed."""
    data = setup.data
    first = float(np.nanmin(data.t) if data.start is None else data.start)
    _require_from(first, times)
    return onward(setup, first, times)


def onward(setup: Setup, first: float, times: np.ndarray) -> Solution:
    """The law at `times`, from the setup's start at `first`."""
    model, forces, _, initial, method = setup
    method = for_a_new_population(method)
    if times[0] > first and random_in(setup):  # A draw must last through both parts.
        return later(solve(model, forces, np.append(first, times), initial, method))
    if times[0] > first:
        initial = solve(model, forces, [first, times[0]], initial, method).final
    return solve(model, forces, times, initial, method)


def _require_from(first: float, times: np.ndarray) -> None:
    if times[0] < first:
        raise ValueError(
            f"ts begins at {times[0]:g}, before the data do at {first:g}. Start later."
        )


@cache.jit
@at_full_precision
def _filtered(setup: Setup, rows: Rows) -> Laws:
    """The compiled part of `filtered`."""

    def one(group: Rows) -> Laws:
        outcome, filter, priors, posteriors = run_filter(setup, group)

        def moments(state: Any) -> tuple:
            law = filter.law(state)
            return law.marginal_moments() if group.x.ndim > 1 else law.moments()

        laws = None
        if len(rows.t) == 1:
            laws = eqx.filter_vmap(lambda state: filter.law(state))(posteriors)
        mean, variance = jax.vmap(moments)(priors)
        return Laws(mean, variance, outcome.status, laws)

    found = for_each_group(one, setup, rows)
    return found._replace(status=earliest_failure(found.status))


@cache.jit
@at_full_precision
def spread_from(setup: Setup, t0: Any, x0: Any, t1: Any, rows: Any) -> Laws:
    """The law at each `t1` of a state that was `x0` at `t0`, each by a solve of its own."""

    def one(gap: tuple) -> tuple[Law, Any]:
        filter, end = state_after(of_group(setup, gap[0]), setup.method, *gap[1:])
        return filter.law(end), end.status

    laws, statuses = jax.lax.map(one, (rows, t0, x0, t1))
    mean, variance = jax.vmap(lambda law: law.moments())(laws)
    return Laws(mean, variance, earliest_failure(statuses), laws, t1 > t0)


@cache.small_jit
@at_full_precision
def _prediction(setup: Setup, ts: Column, laws: Law) -> Solution:
    """The `Solution` that holds these laws at the times `ts`."""
    forcing = Forcing(setup.model, setup.forces, ts[0])
    problem = Problem(forcing, ts, laws, jnp.int32(0))
    solution = solution_of_laws(problem, laws, problem.status, problem.elapsed[-1])
    return replaced(solution, model=setup.model, method=setup.method)


@cache.jit
@at_full_precision
def _smooth(setup: Setup, rows: Rows) -> tuple[tuple[Column, Column], Any]:
    """The smoothed mean and variance of one variable at each row."""
    centres, moments, status = smoothed_about_centres(setup, rows, (2,))
    return (centres + moments[:, 0], moments[:, 1] - moments[:, 0] ** 2), status
