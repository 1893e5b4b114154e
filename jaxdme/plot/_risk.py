"""A picture of the risk of reaching a level."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..fitting.analysis.risk import Risk
from ..methods import FirstPassage
from ._axes import draw_band, get_axes, literal, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
            name = f"{prefix}{way} to {at:g}"
            (line,) = ax.plot(
                np.asarray(passage.ts), np.asarray(values), label=name, **style
            )
            if level and isinstance(hit, Risk):
                draw_band(ax, line, *hit.interval(level, side))
    ax.set(xlabel="time", ylabel="probability of having reached it")
    ax.legend()
    return ax
