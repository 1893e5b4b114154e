"""Raising a method's resolution until its own estimate of its error is small enough."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._core.arrays import is_traced
from .._core.status import Code, Status
from ..processes import Process
from .base import Method

T = TypeVar("T")


def refined(
    attempt: Callable[[Method], tuple[T, float]], method: Method, model: Process
) -> tuple[T, float, Method]:
    """The last answer, its error over the tolerance, and the method that gave it.

    `attempt` gives an answer and that ratio. It is NaN for a failure that more cells
    would not cure.
    """
    may_refine = method.may_refine
    answer, excess = attempt(method)
    while may_refine and excess > 1:
        # With no estimate, as when the coarser twin failed, take the next size.
        finer = method.finer(model, excess if np.isfinite(excess) else 1)
        if finer is None:
            break
        better, less = attempt(finer)
        if np.isnan(less):
            break
        answer = better
        excess = less
        method = finer
    return answer, excess, method


def excess_after(status: Code, estimate: Callable[[], Any]) -> float:
    """The ratio that `refined` wants. Only a success has an `estimate` of it."""
    if status == Status.GRID_TOO_COARSE:
        return np.inf
    return np.nan if status else float(estimate())


def how_to_refine(
    method: Method, model: Process, excess: float, has_tried: bool = False
) -> str:
    """The end of a warning. `has_tried` is whether `refined` was free to do so."""
    if has_tried:
        return (
            f"It could refine itself no further than {method!r}. To accept this error, "
            "give it a larger `tolerance`."
        )
    is_single = not is_traced(method) and not np.ndim(getattr(method, "rtol", 0))
    finer = None
    if is_single:
        finer = method.finer(model, excess if np.isfinite(excess) else 1)
    if finer is None:
        return (
            "Give the method a smaller `rtol` and more `cells` or `nodes` (if it has them), or a "
            "larger `tolerance`."
        )
    return f"Use method={finer!r}, or give it a larger `tolerance`."
