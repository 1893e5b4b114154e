"""What all the plots share."""

from typing import TYPE_CHECKING, Any

from .._core.optional import optional_import
from .._core.text import printable
from ..methods import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def get_axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = optional_import("matplotlib.pyplot", "jaxdme.plot")
    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def literal(text: Any) -> str:
    """`text` as a label. Matplotlib reads `$` as maths, and hides a leading `_`."""
    text = printable(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def require_single(solution: Solution) -> None:
    if solution.status.ndim:
        raise ValueError(
            "This is a batch of solutions. Pick one with "
            "jax.tree.map(lambda a: a[i], solution)."
        )
    if not solution.ok:
        raise ValueError(f"There is nothing to plot. {solution.message}")
