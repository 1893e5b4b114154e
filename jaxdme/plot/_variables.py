"""The picture of a fit to several variables."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._core.checks import suggest
from ..data import TimeSeries
from ..data.rows import states_of
from ..fitting.analysis.smoothing import SmoothedStates
from ..fitting.result import Fit
from ..fitting.uncertainty.intervals import normal_quantile
from ..processes.base import place_of_variable
from ._axes import draw_band, literal
from .groups import MOST_CURVES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Positive variables whose sizes differ by this factor share a logarithmic axis.
_UNLIKE = 5


def draw_variables(
    ax: "Axes",
    result: Fit,
    group: Any,
    until: float | None,
    level: float,
    variable: Any,
) -> "Axes":
    """Each has a colour for its data, its smoothed state and its dashed forecast."""
    data = cast(TimeSeries, result.data)
    names = data.variables or tuple(f"variable {i}" for i in range(data.x.shape[1]))
    places = _places(result, names, variable)
    smoothed = cast(SmoothedStates, result.smoothed(group))
    is_shown = np.array([group is None or label == group for label in data.group])
    t = np.asarray(data.t)[is_shown]
    x = np.asarray(states_of(data))[is_shown]
    forecast = None
    if until is not None:
        forecast = result.predict(np.linspace(smoothed.ts[-1], until, 60), group)
    for i in places:
        mean = np.asarray(smoothed.means[:, i])
        sd = np.sqrt(np.maximum(smoothed.covariances[:, i, i], 0))
        (line,) = ax.plot(smoothed.ts, mean, label=literal(names[i]))
        draw_band(
            ax, line, *_band(mean, sd, normal_quantile(level), result.model.domain[i])
        )
        ax.plot(t, x[:, i], ".", color=line.get_color(), markersize=4, zorder=3)
        if forecast is not None:
            (line,) = ax.plot(
                forecast.ts, forecast.means[:, i], "--", color=line.get_color()
            )
            draw_band(
                ax, line, *forecast.quantile(np.array([1 - level, 1 + level]) / 2, i).T
            )
    sizes = np.median(np.asarray(smoothed.means)[:, places], axis=0)
    is_positive = all(result.model.domain[i][0] >= 0 for i in places)
    if is_positive and sizes.max() > _UNLIKE * sizes.min():
        ax.set_yscale("log")
    ax.set(xlabel="time", ylabel=f"state, {level:.0%} band")
    if group is not None:
        ax.set_title(literal(group))
    ax.legend()
    return ax


def _places(result: Fit, names: tuple[str, ...], variable: Any) -> list[int]:
    if variable is None and len(names) > MOST_CURVES:
        raise ValueError(
            f"There are {len(names):,} variables, too many for one picture. Plot one "
            "`variable` at a time."
        )
    if variable is None:
        return list(range(len(names)))
    if not isinstance(variable, str):
        return [place_of_variable(result.model, variable)]
    if variable not in names:
        raise ValueError(
            f"No variable is called {variable!r}. {suggest(variable, names[:30])}"
        )
    return [names.index(variable)]


def _band(mean: np.ndarray, sd: np.ndarray, z: float, ends: Any) -> np.ndarray:
    """From a log-normal law on a half line, and otherwise from a normal one."""
    low, high = ends
    signs = np.array([[-z], [z]])
    if np.isfinite(high) or not np.isfinite(low):
        return np.clip(mean + signs * sd, low, high)
    size = np.maximum(mean - low, 1e-30)
    variance = np.log1p((sd / size) ** 2)
    return low + size * np.exp(signs * np.sqrt(variance) - variance / 2)
