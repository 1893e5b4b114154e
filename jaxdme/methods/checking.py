"""Checking DME's answer against a coarse grid, when the user has named no method."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core import cache
from .._core.quick import CallCounter, QuickAtFirst, in_a_thread
from .._core.status import Code, Status, fault_of
from .._core.types import Series
from ..processes import Process
from .filter import FilterState
from .grid import FokkerPlanck
from .grid.chain import Chain
from .grid.law import cell_moments
from .grid.solution import saved_masses
from .problem import make_problem
from .solution import Solution

# DME is off if its mean is this many standard deviations out, or its standard deviation
# by this share. The warning comes a little sooner, since the check has an error too.
MEAN_OFF = 0.05
SPREAD_OFF = 0.1
SOONER = 0.8
# The grid that checks it, and the most save times that it looks at.
_CELLS = 96
_RTOL = 3e-4
_MOST_TIMES = 2000
# This many checked solves lose about as much time unoptimised as optimising them takes.
EARLY_CHECKS = 500
TO_ACCEPT = "Name DME as the method to take its answer unchecked."

Started = tuple[Chain, FilterState, Series]


def start_check(
    model: Process, forces: Any, ts: Series, initial: Any
) -> Callable[[Solution], str | None]:
    """Begin the grid's solve, and return what then finds a fault with DME's solution.

    The grid has a thread of its own, so that the two are compiled at the same time. At
    first it is two programs, of which one is traced while the other compiles.
    """
    times = spread_evenly(len(ts), _MOST_TIMES)
    inputs = model, forces, np.asarray(ts)[times], initial
    if _checks.count(*inputs) <= EARLY_CHECKS:
        found = _quick_start.in_background(*inputs, then=_quick_moments)
    else:
        found = in_a_thread(_start_and_moments, *inputs)

    def fault(solution: Solution) -> str | None:
        mean, variance, status = map(np.asarray, found.result())
        if status:
            why = fault_of(Status(int(status))).problem
            return (
                f"DME's answer could not be checked on a grid. {why} To check it, use "
                f"method=Ensemble(jax.random.key(0)). {TO_ACCEPT}"
            )
        return _describe(solution, times, mean, variance)

    return fault


def spread_evenly(count: int, most: int) -> np.ndarray:
    """At most so many of `count` places, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _start(model: Process, forces: Any, ts: Series, initial: Any) -> Started:
    problem = make_problem(model, forces, ts, initial)
    chain, state = FokkerPlanck(_CELLS, rtol=_RTOL).filter(problem)
    return chain, state, problem.elapsed


def _moments(started: Started) -> tuple[Series, Series, Code]:
    end, saved = saved_masses(*started, progress=False)
    # DME has no mass on an end, so the nodes give the moments with no more to compile.
    mean, variance = jax.vmap(lambda y: cell_moments(y.x, y.without_negatives().p))(
        saved
    )
    return mean, variance, end.status


@cache.jit
def _start_and_moments(*inputs: Any) -> tuple[Series, Series, Code]:
    return _moments(_start(*inputs))


_quick_start = QuickAtFirst(_start)
_quick_moments = QuickAtFirst(_moments)
_checks = CallCounter()


def _describe(solution: Solution, times: Any, mean: Any, variance: Any) -> str | None:
    """`mean` and `variance` are the grid's, at the save times with these indices."""
    ts = np.asarray(solution.ts)[times]
    own_mean = np.asarray(solution.mean)[times]
    own_variance = np.asarray(solution.variance)[times]
    # A point is exact at the start, where the grid has only come close to it.
    compared = (own_variance > 0) & (variance > 0)
    sd = np.sqrt(np.where(compared, variance, 1))
    in_mean = np.where(compared, np.abs(own_mean - mean) / sd, 0)
    in_spread = np.where(compared, np.abs(np.sqrt(np.abs(own_variance)) / sd - 1), 0)
    worst = np.maximum(in_mean / MEAN_OFF, in_spread / SPREAD_OFF)
    if worst.max() < SOONER:
        return None
    return (
        f"{solution.method!r} is a poor approximation here: its mean is off by up to about "
        f"{in_mean.max():.2g} standard deviations, and its standard deviation by "
        f"{in_spread.max():.0%}, most at t = {ts[np.argmax(worst)]:g}. Use "
        f"method=FokkerPlanck(). {TO_ACCEPT}"
    )
