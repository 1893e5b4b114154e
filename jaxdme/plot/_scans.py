"""Pictures of a scan."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.series import number_labels
from ..fitting.scans.result import Scan
from ._axes import finished, get_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More chromosomes than this get no names on the axis.
_MOST_NAMES = 30
# Between two chromosomes, as a share of the whole length.
_GAP = 0.01


def manhattan(scan: Scan, *, level: float = 0.05, ax: "Axes | None" = None) -> "Axes":
    """Plot −log₁₀ p along the genome, with Bonferroni's threshold.

    Labels that begin with a chromosome and a position are placed by those. Others are
    placed in their order.

    Args:
        scan: The result of `fit_each` with a `null`.
        level: The chance that any locus passes the threshold, if all are null.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> reads = dme.BinomialNoise(100)
        >>> data = dme.TimeSeries([0, 20] * 2, [50, 48, 50, 95], list("aabb"), reads)
        >>> model, forces = dme.WrightFisher(500), {"s": 0.0, "u": 0.0, "v": 0.0}
        >>> scan = dme.fit_each(model, forces, data, ["s"], dme.Point(0.5), null={"s": 0})
        >>> dme.plot.manhattan(scan).get_xlabel()
        'group'
    """
    if scan.p_value is None:
        raise ValueError("This scan has no p-values. Give fit_each a `null`.")
    if not 0 < level < 1:
        raise ValueError(f"`level` = {level} must be between 0 and 1, such as 0.05.")
    ax = get_axes(ax)
    heights = -np.log10(np.maximum(scan.p_value, np.finfo(float).tiny))
    positions = _positions(scan.groups)
    style: dict[str, Any] = {"markersize": 3, "rasterized": len(heights) > 5000}
    if positions is None:
        ax.plot(heights, ".", **style)
        xlabel = "group"
    else:
        names, numbers = number_labels(label[0] for label in scan.groups)
        xlabel = f"position on {literal(names[0])}"
        if len(names) > 1:
            positions, middles = _end_to_end(positions, numbers)
            named = len(names) if len(names) <= _MOST_NAMES else 0
            ax.set_xticks(middles[:named], [literal(a) for a in names[:named]])
            xlabel = "chromosome"
        for colour in range(2):  # Chromosomes alternate between two colours.
            shown = numbers % 2 == colour
            ax.plot(positions[shown], heights[shown], ".", color=f"C{colour}", **style)
    threshold = -np.log10(level / max(np.isfinite(heights).sum(), 1))
    ax.axhline(threshold, color="grey", linestyle="--", linewidth=1)
    return finished(ax, "−log₁₀ p", xlabel, legend=False)


def _positions(labels: np.ndarray) -> np.ndarray | None:
    """The second part of each label, or None unless all of those are numbers."""
    if not all(isinstance(label, tuple) and len(label) > 1 for label in labels):
        return None
    try:
        positions = np.array([float(label[1]) for label in labels])
    except (TypeError, ValueError):
        return None
    return positions if np.isfinite(positions).all() else None


def _end_to_end(positions: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each locus's place when the chromosomes are laid in a row, and their middles.

    `numbers` says which chromosome each locus is on, counting from 0.
    """
    low = np.full(numbers.max() + 1, np.inf)
    high = -low
    np.minimum.at(low, numbers, positions)
    np.maximum.at(high, numbers, positions)
    lengths = high - low
    room = lengths + max(_GAP * lengths.sum(), 1)
    firsts = np.cumsum(room) - room
    return positions + (firsts - low)[numbers], firsts + lengths / 2
