"""Pictures of a fit."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import suggest
from .._core.types import ArrayLike
from ..data import Moments, TimeSeries
from ..data.rows import is_exact_series, states_of
from ..fitting.analysis.futures import Future
from ..fitting.analysis.states import times_of
from ..fitting.result import Fit, new_population_like
from ..fitting.uncertainty.intervals import normal_quantile, parameter_of
from ..processes.base import place_of_variable
from ..schedules.grouped import grouped_in
from ._axes import draw_curve, finished, get_axes, literal, normal_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One picture has at most this many kinds of group, or variables.
MOST_CURVES = 12
# Positive variables whose sizes differ by this factor share a logarithmic axis.
_UNLIKE = 5


def fit(
    result: Fit,
    group: Any = None,
    *,
    until: float | None = None,
    level: float = 0.95,
    variable: int | str | None = None,
    uncertainty: bool = True,
    future: Future = None,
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
        uncertainty: With `until`, as for `Fit.predict`.
        future: Likewise.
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
    data: Any = result.data
    is_series = isinstance(data, TimeSeries)
    is_uncertain = uncertainty and until is not None
    settings: Any = {"uncertainty": is_uncertain, "future": future}
    predict = functools.partial(result.predict, **settings)
    if is_series and data.x.ndim > 1:
        ahead = None if until is None else predict(_after(data, group, until), group)
        return _draw_variables(ax, result, group, ahead, level, variable)
    if variable is not None:
        raise ValueError("These data have one variable. Leave `variable` out.")
    z = normal_quantile(level)
    is_single = is_series and (group is not None or len(data.labels) == 1)
    label = "data" if group is None else literal(group)
    alpha = 1 if is_single else 0.3
    ax.plot(*_points(data, group), "k.", ms=4, alpha=alpha, label=label, zorder=3)

    def draw(ts: Any, mean: Any, band: Any, name: str) -> None:
        """Draw one law's mean and band above the data."""
        draw_curve(ax, ts, mean, band, label=f"{name}, {level:.0%} band", zorder=4)

    laws = {} if is_single else _new_populations(result, until, settings)
    if is_single and data.noise is not None:
        ts, mean, variance, *_ = result.smoothed(group)
        band = normal_band(mean, variance, z)
        draw(ts, mean, np.clip(band, *result.model.domain), "smoothed")
    if is_single and until is not None:
        laws["forecast"] = predict(_after(data, group, until), group)
    for name, law in laws.items():
        if isinstance(data, Moments):  # Their model may have no quantiles.
            band = normal_band(law.mean, law.variance, z)
        else:
            band = law.quantile(_tails(level)).T
        draw(law.ts, law.mean, band, literal(name))
    return finished(ax, "state")


def fitted_schedule(
    result: Fit,
    name: str,
    ts: ArrayLike | None = None,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a fitted parameter through time, with its band.

    Args:
        result: A fit.
        name: The parameter. If it differs by group, each level is drawn, or one that is
            named as in `"r[north]"`.
        ts: The times to evaluate it at. The default spans the data, from their `start`.
        level: The confidence level of the band.
        simultaneous: Whether that is for the whole curve, and not for each time.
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
        band = result.schedule_band(
            own, span if ts is None else ts, level, simultaneous=simultaneous
        )
        legend = f"{label}, {level:.0%} band"
        draw_curve(ax, band.ts, band.value, (band.low, band.high), label=legend)
    return finished(ax, literal(name))


def kinds_of_group(result: Fit) -> dict[str, Any]:
    """A name for each set of groups that have the same parameters, and one of its groups.

    It is empty if nothing differs by group.
    """
    nodes = grouped_in((result.model, result.forces, result.initial))
    labels = getattr(result.data, "labels", ())
    levels = zip(*(node.levels_of(labels) for node in nodes), strict=True)
    names = (", ".join(map(str, dict.fromkeys(key))) for key in levels)
    return dict(zip(names, labels, strict=True)) if nodes else {}


def _points(data: Any, group: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times and the values of one `group` or of all, on the scale of the state."""
    x = data.mean if isinstance(data, Moments) else states_of(data)
    shown = np.asarray(getattr(data, "weights", np.ones(len(x)))) > 0
    if isinstance(data, TimeSeries) and group is not None:
        shown = np.array([label == group for label in data.group])
    return np.asarray(data.t)[shown], np.asarray(x)[shown]


def _new_populations(result: Fit, until: float | None, settings: Any) -> dict[str, Any]:
    """The solution for a new population of each kind of group, by its name in the legend."""
    data = result.data
    # An exact series is conditional on its first value, and makes no use of `start`.
    first = np.nanmin(data.t) if is_exact_series(data) else _first_time(data)
    ts = np.linspace(first, until or np.nanmax(data.t), 200)
    kinds = kinds_of_group(result)
    _require_few(len(kinds), "kinds of group", "group")
    laws = {
        name: new_population_like(result, ts, one, **settings)
        for name, one in kinds.items()
    }
    return laws or {"populations": result.predict(ts, **settings)}


def _after(data: Any, group: Any, until: float) -> np.ndarray:
    """The times of one series' forecast, from its last row on."""
    return np.linspace(times_of(data, group)[-1], until, 60)


def _tails(level: float) -> np.ndarray:
    """The probabilities below the two ends of a central band that holds `level`."""
    return np.array([1 - level, 1 + level]) / 2


def _first_time(data: Any) -> float:
    """The `start` of the data if they have one, and otherwise their earliest time."""
    start = getattr(data, "start", None)
    return float(np.nanmin(data.t if start is None else np.append(data.t, start)))


def _require_few(count: int, things: str, argument: str) -> None:
    """Raise if there are too many curves, naming the `argument` that would pick one."""
    if count > MOST_CURVES:
        fix = f"Plot one `{argument}` at a time"
        raise ValueError(
            f"There are {count:,} {things}, too many for one picture. {fix}."
        )


def _variables_to_draw(result: Any, variable: int | str | None) -> dict[int, str]:
    """The name of the one `variable` or of each, by its place in the state."""
    count = result.data.x.shape[1]
    names = result.data.variables or [f"variable {i}" for i in range(count)]
    if variable is None:
        _require_few(count, "variables", "variable")
        return dict(enumerate(names))
    if isinstance(variable, str):
        if variable not in names:
            choices = suggest(variable, names[:30])
            raise ValueError(f"No variable is called {variable!r}. {choices}")
        variable = names.index(variable)
    place = place_of_variable(result.model, variable)
    return {place: names[place]}


def _draw_variables(
    ax: "Axes", result: Any, group: Any, ahead: Any, level: float, variable: Any
) -> "Axes":
    """`fit` for several variables.

    Each has one colour for its data, its smoothed state and its dashed forecast.
    """
    names = _variables_to_draw(result, variable)
    smoothed = result.smoothed(group)
    t, x = _points(result.data, group)
    means, domain = np.asarray(smoothed.means), result.model.domain
    for i, name in names.items():
        sd = np.sqrt(np.maximum(smoothed.covariances[:, i, i], 0))
        band = _band(means[:, i], sd, normal_quantile(level), *domain[i])
        colour = draw_curve(ax, smoothed.ts, means[:, i], band, label=literal(name))
        ax.plot(t, x[:, i], ".", color=colour, markersize=4, zorder=3)
        if ahead is not None:
            band = ahead.quantile(_tails(level), i).T
            draw_curve(ax, ahead.ts, ahead.means[:, i], band, ls="--", c=colour)
    sizes = np.median(means[:, list(names)], axis=0)
    if all(domain[i][0] >= 0 for i in names) and max(sizes) > _UNLIKE * min(sizes):
        ax.set_yscale("log")
    if group is not None:
        ax.set_title(literal(group))
    return finished(ax, f"state, {level:.0%} band")


def _band(mean: Any, sd: Any, z: float, low: float, high: float) -> np.ndarray:
    """The quantiles at the normal scores ∓`z` of a law on (low, high), from its moments.

    On a half line the law is taken to be log-normal, so that the band stays inside. With
    m = mean − low and v = log(1 + sd²/m²), its ends are low + m exp(∓z √v − v/2).
    Elsewhere the law is taken to be normal, and the band is cut off at the domain's ends.
    """
    if np.isfinite(high) or not np.isfinite(low):
        return np.clip(normal_band(mean, sd**2, z), low, high)
    size = np.maximum(mean - low, 1e-30)
    variance = np.log1p((sd / size) ** 2)
    return low + size * np.exp(normal_band(-variance / 2, variance, z))
