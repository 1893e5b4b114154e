"""Pictures of the whole law."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.types import ArrayLike
from ..methods import Solution
from ._axes import finished, get_axes, literal, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The default states leave out this much probability at each end.
_TAIL = 5e-4
# A time is a save time if it is within this share of their span, to allow for rounding.
_SAME_TIME = 1e-6


def densities(
    solution: Solution,
    times: ArrayLike | None = None,
    *,
    x: ArrayLike | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot the density at some of the save times, a line for each.

    A spike at an end of the states runs off the top of the picture.

    Args:
        solution: One solution from `solve`.
        times: The save times to show. The default is five, spread evenly.
        x: The states to evaluate it at. The default covers 99.9% of each law.
        label: Added to each line's time in the legend.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> ax = dme.plot.densities(solution, [1.0, 2.0])
        >>> [line.get_label() for line in ax.lines]
        ['t = 1', 't = 2']
    """
    require_single(solution)
    ax = get_axes(ax)
    ts = np.asarray(solution.ts)
    if times is None:
        rows = np.unique(np.linspace(0, len(ts) - 1, 5).round().astype(int))
    else:
        rows = np.array([_row(ts, t) for t in np.atleast_1d(times)])
    states = _states(solution, rows) if x is None else np.asarray(x)
    values = np.asarray(solution.density(states))
    for i, row in enumerate(rows):
        name = f"t = {ts[row]:g}" + ("" if label is None else f", {literal(label)}")
        options: dict[str, Any] = {"color": f"C{i}", "label": name} | style
        ax.plot(states, values[row], **options)
    ax.set_ylim(0, _top_without_spikes(values[rows]))
    return finished(ax, "density", "state")


def heatmap(
    solution: Solution,
    *,
    x: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot the density as colour, over time and the state.

    Args:
        solution: One solution from `solve`.
        x: The states to evaluate it at. The default covers 99.9% of each law.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `pcolormesh`.

    Returns:
        The axes.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> ax = dme.plot.heatmap(solution)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('time', 'state')
    """
    require_single(solution)
    ax = get_axes(ax)
    states = _states(solution, slice(None)) if x is None else np.asarray(x)
    values = np.asarray(solution.density(states))
    # A sharp start would otherwise take up the whole scale of colours.
    top = np.quantile(np.where(np.isfinite(values), values, 0).max(axis=1), 0.9)
    options = {"shading": "nearest", "vmin": 0, "vmax": top, "rasterized": True} | style
    mesh = ax.pcolormesh(np.asarray(solution.ts), states, values.T, **options)
    ax.figure.colorbar(mesh, ax=ax, label="density")
    return finished(ax, "state", legend=False)


def _top_without_spikes(values: np.ndarray) -> float | None:
    """A top for the axis that cuts off a spike at an end of the states, if there is one.

    A law that piles up at an end would otherwise flatten every other curve.
    """
    margin = max(values.shape[1] // 100, 1)
    finite = np.where(np.isfinite(values), values, 0)
    inner = finite[:, margin:-margin].max(initial=0)
    return 1.5 * inner if 0 < 10 * inner < finite.max() else None


def _row(ts: np.ndarray, t: float) -> int:
    """The place of `t` among the save times `ts`."""
    row = int(np.argmin(np.abs(ts - t)))
    if abs(ts[row] - t) > _SAME_TIME * np.ptp(ts):
        nearest = f"the nearest is {ts[row]:g}"
        raise ValueError(f"{t:g} is not a save time; {nearest}. Add it to ts.")
    return row


def _states(solution: Solution, rows: Any) -> np.ndarray:
    """Evenly spaced states that cover the laws at the save times `rows`."""
    ends = np.asarray(solution.quantile(np.array([_TAIL, 1 - _TAIL])))[rows]
    return np.linspace(ends.min(), ends.max(), 300)
