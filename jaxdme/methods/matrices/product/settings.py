"""What the settings of `TransitionMatrices` mean in several variables, and how they are chosen."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...._core.arrays import as_float, is_traced
from ...._core.trees import replaced, stop_gradients
from ....laws import Point
from ....laws.normal import ranges_of
from ....processes import Process, has_one_variable
from ....processes.stopped import Levels
from ...filter import FilterState
from ...passage import Exits
from ...problem import Problem
from ..solution import NodeSolution
from .axes import axis_on, spacings_for
from .filter import ProductFilter
from .passage import checked_exits
from .repeats import repeats_of
from .solution import checked_solution
from .survey import Survey, survey_by_paths
from .tables import operations_in_a_step

# A `TransitionMatrices`. That class imports this module.
Settings = Any

# The numbers of nodes along an axis that are chosen among. They are few, since each compiles.
_COUNTS = (24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256)
# Where the numbers cannot be seen, each of two or of three variables gets so many.
_BLIND = {2: 48, 3: 24}
MOST_NODES = 300_000
# A coarse run has this share of the nodes, and its artificial edges move in by this share.
_COARSE_SHARE = 0.78
_COARSE_MARGIN = 0.02
# The mass that may lie on an artificial edge, in the answer and in the coarse run. The
# comparison of the two shows any smaller harm.
_MOST_AT_AN_EDGE = 1e-3, 1e-2
# A refinement multiplies the nodes by at least this, and moves artificial edges out by that.
_GROWTH = 1.25
_WIDENING = 0.06
# A range that begins on an end counts as this long.
_FROM_AN_END = 3.0
# Nodes whose error is over this many tolerances are not worth refining.
_HOPELESS = 1000
# The default of `max_steps` allows this many operations.
_MOST_WORK = 1e12


def why_unsupported(method: Settings, model: Process) -> str | None:
    """Why these settings cannot serve this model, if they cannot."""
    count = 1 if has_one_variable(model) else len(model.domain)
    name = type(model).__name__
    if count > 3 or (count == 1 and not has_one_variable(model)):
        return (
            f"TransitionMatrices is for up to three variables, and {name} has {count:,}. "
            "Leave `method` out."
        )
    lists = {"nodes": method.nodes, "spacing": method.spacing}
    for setting, value in lists.items():
        if isinstance(value, tuple) and (count == 1 or len(value) != count):
            return f"`{setting}` lists {len(value)} entries, but {name} has {count} variables."
    if method.domain is not None and method.domain.shape != np.shape(model.domain):
        return (
            f"`domain` must be (low, high) for each variable, and {name} has {count}."
        )
    if count > 1 and method.follow:
        return "Nodes follow the law only in one variable. Leave `follow` out."
    if count > 1 and math.prod(counts_of(method, model)) > MOST_NODES:
        return f"A product of nodes may have {MOST_NODES:,} in all. Give fewer `nodes`."
    return None


def counts_of(method: Settings, model: Process) -> tuple[int, ...]:
    """The number of nodes along each axis."""
    return _for_each(method.nodes or _BLIND[len(model.domain)], model)


def kinds_of(method: Settings, model: Process) -> tuple[str | None, ...]:
    """The spacing that is named for each axis, or None."""
    return _for_each(method.spacing, model)


def _for_each(setting: Any, model: Process) -> tuple:
    return setting if isinstance(setting, tuple) else (setting,) * len(model.domain)


def with_noisy_ends_even(method: Settings, model: Process, survey: Survey) -> Settings:
    """`method` with even nodes for each variable whose noise stays on at an end."""
    if is_traced(survey) or method.spacing is not None or not np.any(survey.is_noisy):
        return method
    return replaced(
        method, spacing=tuple("even" if a else None for a in survey.is_noisy)
    )


def sized(method: Settings, model: Process, survey: Survey, density: float) -> Settings:
    """`method`, with what it leaves open taken from a survey; or None if no nodes suit.

    `density` is the number of nodes in a standard deviation. If the survey is traced their
    number is fixed, and too few of them get a `domain` of NaN, which fails at once.
    """
    box: Any = survey.box if is_traced(survey) else np.asarray(survey.box, float)
    wanted = density * survey.widths
    if method.nodes is None and is_traced(survey):
        is_enough = jnp.all(wanted < _GROWTH * _BLIND[len(box)])
        box = jnp.where(is_enough, box, jnp.nan)
    elif not is_traced(survey) and not np.isfinite(box).all():
        return None
    elif method.nodes is None:
        nodes = _rounded(np.asarray(wanted))
        if nodes is None:
            return None
        method = replaced(method, nodes=nodes)
    return replaced(
        method, domain=box if method.domain is None else method.domain, follow=False
    )


def _rounded(wanted: np.ndarray) -> tuple[int, ...] | None:
    """The usual numbers of nodes that are at least `wanted`, if they are not too many."""
    nodes = tuple(
        next((a for a in _COUNTS if a >= each), MOST_NODES) for each in wanted
    )
    return nodes if math.prod(nodes) <= MOST_NODES else None


def with_work(method: Settings, model: Process, work: float) -> Settings:
    """`method`, limited to the steps that take this many operations."""
    steps = work / operations_in_a_step(counts_of(method, model))
    return replaced(method, max_steps=max(int(steps), 1))


def finer(method: Settings, model: Process, excess: float) -> Settings:
    """More nodes over a wider box, for no more work than the method was allowed."""
    counts = counts_of(method, model)
    nodes = _rounded(_GROWTH * np.array(counts))
    if nodes is None or excess > _HOPELESS:
        return None
    found = replaced(method, nodes=nodes)
    if method.domain is not None:
        found = replaced(found, domain=_widened(np.asarray(method.domain), model))
    if method.max_steps is None:
        return found
    return with_work(found, model, method.max_steps * operations_in_a_step(counts))


def _widened(box: np.ndarray, model: Process) -> np.ndarray:
    """The box with its artificial edges moved outwards, in each variable's map to the line."""
    wider = []
    for coordinate, ends in zip(ranges_of(model.domain), as_float(box), strict=True):
        y = coordinate.to_line(ends)
        # If the other edge is on an end, the range is infinite there.
        length = jnp.where(jnp.isfinite(y[1] - y[0]), y[1] - y[0], _FROM_AN_END)
        wider.append(coordinate.from_line(y + _WIDENING * length * as_float([-1, 1])))
    return np.asarray(wider, float)


def placed(method: Settings, problem: Problem) -> Settings:
    """`method` with a `domain`. If it has none, paths show where the law goes."""
    if method.domain is not None:
        return method
    survey = survey_by_paths(problem, kinds_of(method, problem.forcing.model))
    return replaced(method, domain=survey.box)


def filter_for(method: Settings, problem: Problem) -> tuple[ProductFilter, FilterState]:
    """The filter of a method that has been `placed`, and its first state."""
    filter = _filter(method, problem).prepared(repeats_of(problem))
    return filter, filter.start(problem)


def _filter(method: Settings, problem: Problem) -> ProductFilter:
    # Where the nodes lie does not change the answer, so that carries no gradient.
    forcing, box = stop_gradients((problem.forcing, as_float(method.domain)))
    model, alpha = forcing.at(0.0)
    box = jnp.clip(box, *as_float(model.domain).T[..., None])
    counts = counts_of(method, model)
    most = method.max_steps or int(_MOST_WORK / operations_in_a_step(counts))
    margin = _COARSE_MARGIN if method.is_coarse else 0.0
    if method.is_coarse:
        counts = [round(_COARSE_SHARE * count) for count in counts]
    spacings = spacings_for(model, alpha, box, kinds_of(method, model))
    axes = tuple(axis_on(*a, margin) for a in zip(spacings, box, counts, strict=True))
    point = problem.initial.x if isinstance(problem.initial, Point) else None
    at_an_edge = _MOST_AT_AN_EDGE[method.is_coarse]
    return ProductFilter(
        problem.forcing, axes, problem.elapsed[-1], most, point, at_an_edge
    )


def exits(method: Settings, problem: Problem, variable: int, levels: Levels) -> Exits:
    """The checked first passage by a method that has been `placed`."""
    filters = [_filter(replaced(method, is_coarse=a), problem) for a in (False, True)]
    return checked_exits(problem, filters, variable, levels, method.allowed_error())


def solve(method: Settings, problem: Problem, progress: bool) -> NodeSolution:
    """The checked solution by a method that has been `placed`."""
    fine, coarse = (
        filter_for(replaced(method, is_coarse=a), problem) for a in (False, True)
    )
    return checked_solution(problem, fine, coarse, method.allowed_error(), progress)
