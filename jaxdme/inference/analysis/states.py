"""The hidden state behind a series: filtered, smoothed and forecast."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.arrays import as_float
from ..._core.checks import require_sorted, suggest
from ..._core.precision import at_full_precision
from ..._core.status import earliest_failure
from ..._core.trees import replaced
from ..._core.types import ArrayLike, Scalar
from ...laws import Law
from ...methods import Solution, solve
from ...methods.defaults import method_for_forecasts
from ...methods.forcing import Forcing
from ...methods.problem import Problem, standard_times
from ...methods.solution import solution_of_laws
from ..data import TimeSeries
from ..data.rows import Rows, is_exact_series, members_of, rows_of
from ..data.series import Column
from ..likelihood.evaluate import unless_failed
from ..likelihood.filtering import run_filter
from ..likelihood.setup import Data, Setup, differs_by_group, of_group
from ..likelihood.transitions import law_after
from .smoothing import SmoothedStates, smooth_several

_MOST_SMOOTHED = 20_000_000


class Smoothed(NamedTuple):
    ts: Column
    mean: Column
    variance: Column


def times_of(data: Data, group: Any) -> np.ndarray:
    """Those of one series from its first observation on, missing ones included."""
    if not isinstance(data, TimeSeries):
        return np.unique(data.t)
    members = members_of(data)[_index(data, group)]
    t = np.asarray(data.t)[members[members >= 0]]
    return np.sort(t[t >= _first_time(data, _seen_rows(data, group))])


def last_observation(data: Data, group: Any) -> tuple[float, float | None]:
    """Its time, and its value if it belongs to one series."""
    if isinstance(data, TimeSeries):
        rows = _seen_rows(data, group)
        return float(rows.t[-1]), float(rows.x[-1]) if data.x.ndim == 1 else None
    return float(np.nanmax(data.t)), None


def predict(setup: Setup, ts: ArrayLike, group: Any) -> Solution:
    data = setup.data
    times = np.asarray(standard_times(ts))
    require_sorted(times, "ts")
    rows = None
    if isinstance(data, TimeSeries) and (group is not None or len(data.labels) == 1):
        rows = _seen_rows(data, group)
        first = _first_time(data, rows)
        setup = of_group(setup, rows.place[0])
    elif differs_by_group(setup):
        raise ValueError(
            "The groups of this fit differ, so say which one to predict with `group`."
        )
    else:
        first = float(np.nanmin(data.t) if data.start is None else data.start)
    if times[0] < first:
        raise ValueError(
            f"ts begins at {times[0]:g}, before the data do at {first:g}. Start later."
        )
    if rows is None:
        return _new_population(setup, first, times)
    if is_exact_series(data):
        laws, status = _from_last_value(setup, rows, times)
    else:
        laws, status = _filtered(setup, *_merged(rows, times))
    return unless_failed(setup, _prediction(setup, as_float(times), laws), status)


def smoothed(setup: Setup, group: Any) -> Smoothed | SmoothedStates:
    if not isinstance(setup.data, TimeSeries) or is_exact_series(setup.data):
        raise TypeError(
            "Only a TimeSeries with noise has a hidden state to smooth. Use `predict`."
        )
    times = times_of(setup.data, group)
    rows, places = _merged(_seen_rows(setup.data, group), times)
    if rows.x.ndim > 1:
        if rows.x.size * rows.x.shape[1] > _MOST_SMOOTHED:
            raise ValueError(
                f"Smoothing {rows.x.shape[1]:,} variables at {len(times):,} times needs too "
                "many covariances. Use `filtered`."
            )
        found, status = smooth_several(setup, rows)
        return unless_failed(setup, SmoothedStates(*(a[places] for a in found)), status)
    (mean, variance), status = _smooth(setup, rows)
    result = Smoothed(as_float(times), mean[places], variance[places])
    return unless_failed(setup, result, status)


def row_of(data: Data, group: Any) -> int:
    """A row of the data that is in this group."""
    if not isinstance(data, TimeSeries):
        raise TypeError(f"{data!r} has no groups. Leave `group` out.")
    return int(members_of(data)[_index(data, group), 0])


def _index(data: TimeSeries, group: Any) -> int:
    if group is None and len(data.labels) == 1:
        return 0
    if group not in data.labels:
        names = [str(label) for label in data.labels[:30]]
        raise ValueError(
            f"Give one series as `group`, not {group!r}. {suggest(group, names)}"
        )
    return data.labels.index(group)


_rows_of = cache.small_jit(rows_of)


def _seen_rows(data: TimeSeries, group: Any) -> Rows:
    index = _index(data, group)
    rows = jax.tree.map(lambda a: np.asarray(a)[index], _rows_of(data))
    if not rows.seen.any():
        raise ValueError(f"The group {group!r} has no observations. Choose another.")
    return jax.tree.map(lambda a: a[rows.seen], rows)


def _first_time(data: TimeSeries, rows: Rows) -> float:
    return float(rows.t[0] if data.start is None or data.noise is None else data.start)


def _merged(rows: Rows, times: np.ndarray) -> tuple[Rows, np.ndarray]:
    """`rows` with an unseen one at each of `times`, and where those are."""
    count = len(rows.t)
    all_times = np.concatenate([rows.t, times])
    order = np.argsort(all_times, kind="stable")
    merged = jax.tree.map(lambda a: a[np.minimum(order, count - 1)], rows)
    merged = merged._replace(t=all_times[order], seen=order < count)
    return merged, np.argsort(order)[count:]


def _new_population(setup: Setup, first: float, times: np.ndarray) -> Solution:
    model, forces, _, initial, method = setup
    if times[0] > first:
        initial = solve(model, forces, [first, times[0]], initial, method).final
    return solve(model, forces, times, initial, method)


@cache.jit
@at_full_precision
def _filtered(setup: Setup, rows: Rows, places: Any) -> tuple[Law, Any]:
    outcome, filter, _, posteriors = run_filter(setup, rows)
    chosen = jax.tree.map(lambda a: a[places], posteriors)
    return eqx.filter_vmap(lambda state: filter.law(state))(chosen), outcome.status


def _from_last_value(setup: Setup, rows: Rows, times: np.ndarray) -> tuple[Law, Any]:
    last = np.searchsorted(rows.t, times, side="right") - 1
    laws, statuses = spread_from(
        setup, rows.t[last], rows.x[last], times, rows.place[last]
    )
    return laws, earliest_failure(statuses)


@cache.jit
@at_full_precision
def spread_from(setup: Setup, t0: Any, x0: Any, t1: Any, rows: Any) -> tuple[Law, Any]:
    """The law at each `t1` of a state that was `x0` at `t0`, each by a solve of its own."""
    method = method_for_forecasts(setup.method)

    def one(gap: tuple) -> tuple[Law, Any]:
        return law_after(of_group(setup, gap[0]), method, *gap[1:])

    return jax.lax.map(one, (rows, t0, x0, t1))


@cache.jit
@at_full_precision
def _prediction(setup: Setup, ts: Column, laws: Law) -> Solution:
    forcing = Forcing(setup.model, setup.forces, ts[0])
    problem = Problem(forcing, ts, laws, jnp.int32(0))
    solution = solution_of_laws(problem, laws, problem.status, problem.elapsed[-1])
    is_exact = is_exact_series(setup.data)
    method = method_for_forecasts(setup.method) if is_exact else setup.method
    return replaced(solution, model=setup.model, method=method)


@cache.jit
@at_full_precision
def _smooth(setup: Setup, rows: Rows) -> tuple[tuple[Column, Column], Any]:
    """Tilting the law at one time changes the log-likelihood by the tilt's smoothed mean."""

    def tilted(tilts: jax.Array) -> tuple[Scalar, tuple]:
        outcome, filter, _, posteriors = run_filter(setup, rows, tilts)
        centres = jax.vmap(lambda state: filter.law(state).mean)(posteriors)
        return outcome.value, (centres, outcome.status)

    no_tilt = jnp.zeros((len(rows.t), 2))
    moments, (centres, status) = jax.grad(tilted, has_aux=True)(no_tilt)
    return (centres + moments[:, 0], moments[:, 1] - moments[:, 0] ** 2), status
