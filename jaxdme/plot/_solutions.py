"""Pictures of a solution."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..methods import Solution
from ..methods.dme.corrected import CorrectedSolution
from ._axes import get_axes, literal, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def moments(
    solution: Solution,
    *,
    band: float | None = 1.0,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The mean through time, in a band of `band` standard deviations to each side."""
    require_single(solution)
    ax = get_axes(ax)
    ts, mean = np.asarray(solution.ts), np.asarray(solution.mean)
    (line,) = ax.plot(
        ts, mean, label=None if label is None else literal(label), **style
    )
    if band:
        spread = band * np.sqrt(np.maximum(solution.variance, 0))
        ax.fill_between(
            ts, mean - spread, mean + spread, color=line.get_color(), alpha=0.15, lw=0
        )
        ax.set_ylabel(f"mean ± {band:g} sd")
    ax.set(xlabel="time", ylabel=ax.get_ylabel() or "mean")
    if label is not None:
        ax.legend()
    return ax


def error(
    solution: Solution,
    exact: Solution | None = None,
    *,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The estimated error of plain DME's mean, and the true one if `exact` is given."""
    require_single(solution)
    if not isinstance(solution, CorrectedSolution):
        raise TypeError("This solution has no error estimate. Solve with DME(order=8).")
    ax, ts = get_axes(ax), np.asarray(solution.ts)
    name = f"estimate, order {int(solution.order)}" + (
        "" if solution.converged else " (not converged)"
    )
    ax.plot(ts, solution.mean_error, **dict[str, Any](label=name) | style)
    if exact is not None:
        if not np.array_equal(exact.ts, ts):
            raise ValueError("The two solutions must have the same save times.")
        ax.plot(ts, solution.plain.mean - exact.mean, "k--", label="true")
    ax.set(xlabel="time", ylabel="plain DME − exact, in the mean")
    ax.legend()
    return ax


def average(
    solution: Solution,
    name: str,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A named average, such as "load" or "frequencies", through time."""
    require_single(solution)
    ax = get_axes(ax)
    lines = ax.plot(
        np.asarray(solution.ts), np.asarray(solution.average(name)), **style
    )
    ax.set(xlabel="time", ylabel=literal(name.replace("_", " ")))
    if label is not None:
        lines[0].set_label(literal(label))
        ax.legend()
    return ax
