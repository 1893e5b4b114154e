"""What all the plots share: their axes, their labels and their bands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.optional import optional_import
from .._core.text import printable
from ..methods import FirstPassage, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def get_axes(ax: "Axes | None") -> "Axes":
    """The axes that the user gave, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = optional_import("matplotlib.pyplot", "jaxdme.plot")
    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def literal(text: Any) -> str:
    """`text` as a label that shows just as it is.

    Matplotlib would read `$` as maths, and leave a label that starts with `_` out of a legend.
    """
    text = printable(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def draw_curve(
    ax: "Axes", ts: Any, values: Any, band: Any = None, shade: float = 0.2, **style: Any
) -> Any:
    """Draw a line, and return its colour so that other marks can match it.

    A `band` is (low, high) at each of `ts`. It is filled in that colour, with the opacity
    `shade`. `style` goes to matplotlib's `plot`.
    """
    (line,) = ax.plot(np.asarray(ts), np.asarray(values), **style)
    if band is not None:
        low, high = band
        ax.fill_between(ts, low, high, color=line.get_color(), alpha=shade, lw=0)
    return line.get_color()


def finished(
    ax: "Axes", ylabel: str, xlabel: str = "time", legend: bool = True
) -> "Axes":
    """`ax`, with its axes labelled and perhaps a legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if legend:
        ax.legend()
    return ax


def require_single(solution: Solution | FirstPassage) -> None:
    """Raise unless `solution` is one solution, and a successful one."""
    if solution.status.ndim:
        raise ValueError(
            "This is a batch of solutions. Pick one with "
            "jax.tree.map(lambda a: a[i], solution)."
        )
    if not solution.ok:
        raise ValueError(f"There is nothing to plot. {solution.message}")


def normal_band(mean: Any, variance: Any, z: float) -> np.ndarray:
    """The two rows mean ∓ z standard deviations. A variance below zero counts as zero."""
    return np.asarray(mean) + np.outer([-z, z], np.sqrt(np.maximum(variance, 0)))
