"""Pictures of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.types import ArrayLike
from ..data import Moments, TimeSeries
from ..data.rows import is_exact_series, states_of
from ..fitting.analysis.states import times_of
from ..fitting.result import Fit
from ..fitting.uncertainty.intervals import normal_quantile, parameter_of
from ..schedules.grouped import grouped_in, map_grouped
from ..solving.solve import solve
from ._axes import draw_band, get_axes, literal
from ._variables import draw_variables
from .groups import MOST_CURVES, kinds_of_group

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(
    result: Fit,
    group: Any = None,
    *,
    until: float | None = None,
    level: float = 0.95,
    variable: int | str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the data, on the scale of the state, with the fitted law's mean and band.

    For one noisy series that is the smoothed state, and with `until` a forecast follows.
    Otherwise it is the law of a new population, for each kind of group. An exact series
    has only the forecast.

    Args:
        result: A fit.
        group: The label of the one series to show. The default is all the data.
        until: The time at which the forecast, or the law of a new population, ends.
        level: The probability within the band.
        variable: The place or the name of one of several variables. The default is all.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> data = dme.TimeSeries(np.arange(6.0), [0.1, 0.6, 0.9, 1.3, 0.8, 1.1])
        >>> result = dme.fit(model, {"mu": 0.0, "beta": 1.0}, data, free=["mu"])
        >>> ax = dme.plot.fit(result, until=8.0)
        >>> [line.get_label() for line in ax.lines]
        ['data', 'forecast, 95% band']
    """
    ax = get_axes(ax)
    data = result.data
    if isinstance(data, TimeSeries) and data.x.ndim > 1:
        return draw_variables(ax, result, group, until, level, variable)
    if variable is not None:
        raise ValueError("These data have one variable. Leave `variable` out.")
    z = normal_quantile(level)
    levels = np.array([1 - level, 1 + level]) / 2
    t = np.asarray(data.t)
    x = np.asarray(data.mean if isinstance(data, Moments) else states_of(data))
    shown = np.asarray(getattr(data, "weights", np.ones(len(t)))) > 0
    single = isinstance(data, TimeSeries) and len(data.labels) == 1
    if isinstance(data, TimeSeries) and group is not None:
        shown = np.array([label == group for label in data.group])
        single = True
    label = "data" if group is None else literal(group)
    alpha = 1 if single else 0.3
    ax.plot(t[shown], x[shown], "k.", markersize=4, alpha=alpha, label=label, zorder=3)

    def draw(ts: Any, mean: Any, low: Any, high: Any, name: str) -> None:
        (line,) = ax.plot(ts, mean, label=f"{name}, {level:.0%} band", zorder=4)
        draw_band(ax, line, low, high)

    def draw_prediction(ts: np.ndarray, name: str) -> None:
        law = result.predict(ts, group)
        if isinstance(data, Moments):
            half = z * np.sqrt(law.variance)
            draw(ts, law.mean, law.mean - half, law.mean + half, name)
        else:
            low, high = np.asarray(law.quantile(levels)).T
            draw(ts, law.mean, low, high, name)

    if single and isinstance(data, TimeSeries):
        if data.noise is not None:
            ts, mean, variance, *_ = result.smoothed(group)
            half = z * np.sqrt(np.maximum(variance, 0))
            domain = result.model.domain
            low, high = np.clip([mean - half, mean + half], *domain)
            draw(ts, mean, low, high, "smoothed")
        if until is not None:
            last = times_of(data, group)[-1]
            draw_prediction(np.linspace(last, until, 60), "forecast")
    else:
        # An exact series is conditional on its first value, and makes no use of `start`.
        first = np.nanmin(t) if is_exact_series(data) else _first_time(data)
        ts = np.linspace(first, until or np.nanmax(t), 200)
        kinds = kinds_of_group(result)
        if len(kinds) > MOST_CURVES:
            raise ValueError(
                f"There are {len(kinds):,} kinds of group, too many for one picture. Plot "
                "one `group` at a time."
            )
        if not kinds:
            draw_prediction(ts, "populations")
        for name, one in kinds.items():
            parts = result.model, result.forces, result.initial
            model, forces, initial = map_grouped(lambda a, one=one: a.of(one), parts)
            law = solve(model, forces, ts, initial)
            low, high = np.asarray(law.quantile(levels)).T
            draw(ts, law.mean, low, high, literal(name))
    ax.set(xlabel="time", ylabel="state")
    ax.legend()
    return ax


def fitted_schedule(
    result: Fit,
    name: str,
    ts: ArrayLike | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a fitted parameter through time, with its pointwise band.

    Args:
        result: A fit.
        name: The parameter. If it differs by group, each level is drawn, or one that is
            named as in `"r[north]"`.
        ts: The times to evaluate it at. The default spans the data, from their `start`.
        level: The confidence level of the band.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> data = dme.TimeSeries(np.arange(6.0), [0.1, 0.6, 0.9, 1.3, 0.8, 1.1])
        >>> result = dme.fit(model, {"mu": 0.0, "beta": 1.0}, data, free=["mu"])
        >>> ax = dme.plot.fitted_schedule(result, "mu")
        >>> ax.get_ylabel()
        'mu'
    """
    ax = get_axes(ax)
    span = np.linspace(_first_time(result.data), np.nanmax(result.data.t), 400)
    names = {name: "fitted"}
    if nodes := grouped_in(parameter_of(result, name) if "[" not in name else None):
        names = {f"{name}[{a}]": literal(a) for a in nodes[0].names}
    for own, label in names.items():
        band = result.schedule_band(own, span if ts is None else ts, level)
        (line,) = ax.plot(band.ts, band.value, label=f"{label}, {level:.0%} band")
        draw_band(ax, line, band.low, band.high)
    ax.set(xlabel="time", ylabel=literal(name))
    ax.legend()
    return ax


def _first_time(data: Any) -> float:
    start = getattr(data, "start", None)
    return float(np.nanmin(data.t if start is None else np.append(data.t, start)))
