"""Pictures of a solution's averages, and of the risk of reaching a level, through time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..fitting.analysis.risk import Risk
from ..methods import FirstPassage, Solution
from ..methods.dme.corrected import CorrectedSolution
from ..methods.solution import moments_of
from ..processes import has_one_variable
from ._axes import draw_curve, finished, get_axes, literal, normal_band, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def moments(
    solution: Solution,
    *,
    band: float | None = 1.0,
    variable: int | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot the mean through time, within a band of mean ± band · √variance.

    In one variable the band stops at the ends of the domain.

    Args:
        solution: One solution from `solve`.
        band: The number of standard deviations to each side, or None for no band.
        variable: The place of one of several variables. The default is what `mean` describes.
        label: The line's name in a legend.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> dme.plot.moments(solution, band=2).get_ylabel()
        'mean ± 2 sd'
    """
    require_single(solution)
    ax = get_axes(ax)
    mean, variance = np.asarray(moments_of(solution, variable))
    ends = None
    if band:
        ends = normal_band(mean, variance, band)
        if has_one_variable(solution.model):
            ends = np.clip(ends, *solution.model.domain)
    name = None if label is None else literal(label)
    draw_curve(ax, solution.ts, mean, ends, shade=0.15, label=name, **style)
    # A mean that is added to a plot with a band leaves the band's label alone.
    ylabel = f"mean ± {band:g} sd" if band else ax.get_ylabel() or "mean"
    return finished(ax, ylabel, legend=label is not None)


def error(
    solution: Solution,
    exact: Solution | None = None,
    *,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot the estimated error of plain DME's mean, and the true error if it is known.

    The estimate is the plain mean minus the corrected mean.

    Args:
        solution: One solution by `DME` with an `order`.
        exact: A solution by another method, at the same save times.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`, for the estimate.

    Returns:
        The axes.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> method = dme.DME(order=4)
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], method=method)
        >>> dme.plot.error(solution).lines[0].get_label()
        'estimate, order 4'
    """
    require_single(solution)
    if not isinstance(solution, CorrectedSolution):
        raise TypeError(
            "This solution has no error estimate. Solve with `DME(order=8)`."
        )
    ax = get_axes(ax)
    ts = np.asarray(solution.ts)
    note = "" if solution.converged else " (not converged)"
    name = f"estimate, order {int(solution.order)}{note}"
    ax.plot(ts, solution.mean_error, **dict[str, Any](label=name) | style)
    if exact is not None:
        if not np.array_equal(exact.ts, ts):
            raise ValueError("The save times differ. Give both solutions the same ts.")
        ax.plot(ts, solution.plain.mean - exact.mean, "k--", label="true")
    return finished(ax, "plain DME − exact, in the mean")


def average(
    solution: Solution,
    name: str,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot one of the model's named averages through time.

    Args:
        solution: One solution from `solve`.
        name: As for `solution.average`, such as "load" or "frequencies".
        label: The first line's name in a legend.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> model = dme.Polygenic(effects=[0.1, 0.2], size=10)
        >>> forces = dict(directional=0.1, stabilising=0.1, variance=0.1, mutation=0.1)
        >>> solution = dme.solve(model, forces, [0.0, 1.0])
        >>> dme.plot.average(solution, "genetic_variance").get_ylabel()
        'genetic variance'
    """
    require_single(solution)
    ax = get_axes(ax)
    values = np.asarray(solution.average(name))
    lines = ax.plot(np.asarray(solution.ts), values, **style)
    if label is not None:
        lines[0].set_label(literal(label))
    return finished(ax, literal(name.replace("_", " ")), legend=label is not None)


def first_passage(
    hit: FirstPassage | Risk,
    *,
    level: float | None = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot the probability of having reached each level, through time.

    Args:
        hit: The result of `first_passage`, or of a fit's.
        level: That of the interval around a fit's, or None for no band.
        label: Put before each line's name in the legend.
        ax: The axes to draw on. The default is those of a new figure.
        **style: Passed to matplotlib's `plot`.

    Returns:
        The axes.

    Example:
        >>> walk = dme.SDE(drift=lambda x: -0.1, volatility=lambda x: 0.5)
        >>> hit = dme.first_passage(walk, {}, [0, 10, 20], dme.Point(2.0), below=0)
        >>> dme.plot.first_passage(hit).lines[0].get_label()
        'down to 0'
    """
    passage = hit.passage if isinstance(hit, Risk) else hit
    require_single(passage)
    ax = get_axes(ax)
    prefix = "" if label is None else f"{literal(label)}: "
    sides: Any = [("below", "down", passage.below), ("above", "up", passage.above)]
    for (side, way, values), at in zip(sides, passage.levels, strict=True):
        if at is not None:
            band = None
            if level and isinstance(hit, Risk):
                band = hit.interval(level, side)
            name = f"{prefix}{way} to {at:g}"
            draw_curve(ax, passage.ts, values, band, label=name, **style)
    return finished(ax, "probability of having reached it")
