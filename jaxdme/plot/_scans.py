"""Pictures of a scan."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.series import number_labels
from ..fitting.scans.result import Scan
from ._axes import draw_curve, finished, get_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More chromosomes than this get no names on the axis.
_MOST_NAMES = 30
# Between two chromosomes, as a share of the whole length.
_GAP = 0.01
_MOST_RANKS = 5000


def manhattan(
    scan: Scan, *, level: float = 0.05, fdr: float = 0.1, ax: "Axes | None" = None
) -> "Axes":
    """Plot −log₁₀ p along the genome, with thresholds by Bonferroni and for false discoveries.

    Labels that begin with a chromosome and a position are placed by those. Others are
    placed in their order.

    Args:
        scan: The result of `fit_each` with a `null`.
        level: The chance that any locus passes the upper threshold, if all are null.
        fdr: The false discovery rate. The loci above its threshold have a smaller `q_value`.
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
    heights = _heights(scan)
    for name, share in (("level", level), ("fdr", fdr)):
        if not 0 < share < 1:
            raise ValueError(
                f"`{name}` = {share} must be between 0 and 1, such as 0.05."
            )
    ax = get_axes(ax)
    positions = _positions(scan.groups)
    style: dict[str, Any] = {"markersize": 3, "rasterized": len(heights) > 5000}
    if positions is None:
        ax.plot(heights, ".", **style)
        xlabel = "group"
    else:
        names, numbers = number_labels(_part(scan.groups, 0))
        xlabel = f"position on {literal(names[0])}"
        if len(names) > 1:
            positions, middles = _end_to_end(positions, numbers)
            named = len(names) if len(names) <= _MOST_NAMES else 0
            ax.set_xticks(middles[:named], [literal(a) for a in names[:named]])
            xlabel = "chromosome"
        for colour in range(2):  # Chromosomes alternate between two colours.
            shown = numbers % 2 == colour
            ax.plot(positions[shown], heights[shown], ".", color=f"C{colour}", **style)
    tests = max(np.isfinite(heights).sum(), 1)
    discoveries = max(np.sum(np.asarray(scan.q_value) <= fdr), 1)
    for chance, dashes, label in (
        (fdr * discoveries, ":", f"false discovery rate {fdr:g}"),
        (level, "--", f"Bonferroni {level:g}"),
    ):
        ax.axhline(-np.log10(chance / tests), color="k", ls=dashes, lw=1, label=label)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return finished(ax, "−log₁₀ p", xlabel, legend=False)


def qq(scan: Scan, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each −log₁₀ p against the one that its rank would have if all groups were null.

    Calibrated p-values follow the diagonal, but for the few groups that are not null. The
    band holds each rank's with a chance of 95%, if the groups are independent.

    Args:
        scan: The result of `fit_each` with a `null`.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> reads = dme.BinomialNoise(100)
        >>> data = dme.TimeSeries([0, 20] * 2, [50, 48, 50, 95], list("aabb"), reads)
        >>> model, forces = dme.WrightFisher(500), {"s": 0.0, "u": 0.0, "v": 0.0}
        >>> scan = dme.fit_each(model, forces, data, ["s"], dme.Point(0.5), null={"s": 0})
        >>> dme.plot.qq(scan).get_xlabel()
        'expected −log₁₀ p'
    """
    from scipy import special

    heights = _heights(scan)
    heights = np.sort(heights[np.isfinite(heights)])[::-1]
    if not (count := len(heights)):
        raise ValueError("No group of this scan has a p-value. See its `notes`.")
    # The many large p-values would hide each other, so only some are drawn.
    ranks = np.unique(np.geomspace(1, count, _MOST_RANKS).round().astype(int))
    expected = -np.log10((ranks - 0.5) / count)
    band = special.betaincinv(ranks, count + 1 - ranks, [[0.975], [0.025]])
    ax = get_axes(ax)
    draw_curve(ax, expected, expected, -np.log10(band), color="grey", linewidth=1)
    ax.plot(expected, heights[ranks - 1], ".", color="C0", markersize=3)
    return finished(ax, "observed −log₁₀ p", "expected −log₁₀ p", legend=False)


def _heights(scan: Scan) -> np.ndarray:
    if scan.p_value is None:
        raise ValueError("This scan has no p-values. Give fit_each a `null`.")
    return -np.log10(scan.p_value)


def _part(labels: np.ndarray, place: int) -> Any:
    """One part of each label. Those of a large file are a record array."""
    names = labels.dtype.names
    return labels[names[place]] if names else [label[place] for label in labels]


def _positions(labels: np.ndarray) -> np.ndarray | None:
    """The second part of each label, or None unless all of those are numbers."""
    if not (
        labels.dtype.names or all(isinstance(a, tuple) and len(a) > 1 for a in labels)
    ):
        return None
    try:
        positions = np.array(_part(labels, 1), float)
    except (TypeError, ValueError):
        return None
    return positions if positions.ndim == 1 and np.isfinite(positions).all() else None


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
