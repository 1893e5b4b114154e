"""Finding a method that can do a fit, and checking that method at the optimum."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._core.status import SolveError, Status, explained
from ..._core.trees import replaced
from ...likelihoods.evaluate import allowed_difference, excess_error
from ...likelihoods.setup import Setup
from ...likelihoods.shared.sizing import sized
from ...methods import Method, TransitionMatrices
from ...methods.matrices import NodeMethod, is_shared
from ...policy.budgets import is_worth_trying
from ...policy.fits import fallbacks_after_a_fit, shortcut_for, with_shortcut
from ...policy.likelihoods import candidates, is_default
from ...policy.trials import Trial, run_trials, settled
from ..failures import attempt_of, too_coarse
from ..likelihood import accurately, trial_of
from ..uncertainty.diagnosis import refusal_at
from .curvature import FEW_UNKNOWNS, Minimum
from .jump_times import smooth_entries
from .objective import Cost
from .regression import Regression
from .search import Result

T = TypeVar("T")
# The optima of a cost from a start, with or without the further starts of a whole search.
Searcher = Callable[[Cost, np.ndarray, bool], list[Result]]

# An optimum whose error is within this many tolerances is the start for more nodes.
_NEARLY_RIGHT = 1000
# At the usual tolerance, this lets the optimum move by 0.05 standard errors.
_WEIGHT_OF_SHIFT = 4
# From one coarse run to the nearer, an error that goes as a low power falls by about 2.2.
_FAST_FALL = 3
# An end of an interval, or a replicate, may have this many times a fit's error.
_LOOSER_AFTERWARDS = 5
# Its shared nodes may be this many times the fit's.
_GROWTH_AFTERWARDS = 1.6


class Optimum(NamedTuple):
    """What a search found by one method."""

    cost: Cost
    best: Result
    others: list[Result]  # from each start of the last whole search


class Fitted(NamedTuple):
    optimum: Optimum
    failed: list[Method]  # those that gave way, or could do no better
    cautions: list[str]


def fitted(
    search: Searcher, cost: Cost, first: np.ndarray, named: Method | None
) -> Fitted:
    """By the first candidate that is accurate at its own optimum."""
    setup = cost.unknowns.decode(_informed(cost, first), cost.setup)
    must_pass = is_default(setup, named)
    listed = candidates(setup, named)
    lead = next(listed)
    listed = itertools.chain([lead], listed)
    shortcut = shortcut_for(setup, lead) if must_pass else None
    last: Trial | None = None

    def attempt(method: Method) -> Trial | None:
        nonlocal last
        if not is_worth_trying(setup, method, lead):
            return None
        trial = _searched(search, _with_method(cost, method), first, last)
        if method is shortcut and trial.status == 0:
            excess = _excess_of_shortcut(trial.answer.cost, trial.answer.best.point.raw)
            trial = trial._replace(excess=excess)
        last = trial if trial.answer else last
        return trial

    trials = run_trials(with_shortcut(listed, shortcut), attempt, setup.model)
    # An unchecked shortcut is no answer, even for a fit that has not converged.
    found = [a for a in trials if a.answer and (a.passes or a.method is not shortcut)]
    failed = [a.method for a in trials if not a.passes]
    if not found:
        own = _with_method(cost, trials[-1].method)
        raise SolveError(*refusal_at(own, first, failed))
    trial = found[-1] if must_pass else settled(found, is_default=False)
    cautions = []
    if trial.status == 0 and trial.excess > 1:
        setup = trial.answer.cost.setup
        if must_pass:
            status = Status.GRID_TOO_COARSE
            why = explained(
                status, "This is at the optimum.", attempt_of(setup, failed)
            )
            raise SolveError(why, status)
        cautions = [too_coarse(setup, trial.excess, lead.may_refine)]
    return Fitted(trial.answer, failed, cautions)


def after_a_fit(
    cost: Cost,
    compute: Callable[[Cost], tuple[T, np.ndarray, bool]],
    is_new_data: bool = False,
) -> T:
    """What `compute` finds away from the optimum, where a fit's nodes were not checked.

    It also gives the point that it reached, and whether it arrived there.
    """
    setup = cost.setup
    if not isinstance(setup.method, TransitionMatrices):
        return compute(cost)[0]
    lead: Any = setup.method
    if is_new_data and is_shared(lead):
        lead = sized(setup, replaced(lead, domain=None))
    shortcut = shortcut_for(setup, setup.method)
    others = fallbacks_after_a_fit(setup)
    listed = itertools.chain([lead] if lead else [], with_shortcut(others, shortcut))

    def attempt(method: Method) -> Trial | None:
        if lead and not is_worth_trying(setup, method, lead, _GROWTH_AFTERWARDS):
            return None
        own = cost if method is setup.method else _with_method(cost, method)
        answer, raw, has_arrived = compute(own)
        if not has_arrived:
            # Only shared nodes are cheap enough to refine on the chance that it helps.
            blocked = Status.GRID_TOO_COARSE if is_shared(method) else Status.MAX_STEPS
            return Trial(answer, method, blocked)
        measure = _excess_of_shortcut if method is shortcut else excess_at
        return Trial(answer, method, 0, measure(own, raw) / _LOOSER_AFTERWARDS)

    return run_trials(listed, attempt, setup.model)[-1].answer


def _searched(
    search: Searcher, cost: Cost, first: np.ndarray, last: Trial | None
) -> Trial:
    """One method's search. It goes on from the `last` one's optimum, if that was nearly right."""
    method = cost.setup.method
    start, is_near = first, False
    if last is not None:
        before = last.answer.best.point
        is_near = last.status == 0 and last.excess < _NEARLY_RIGHT
        start = before.raw if is_near or not is_shared(last.method) else first
        if is_shared(method):
            # A coarse run overstates the error, so more nodes may show the last to be right.
            if is_near and _agree(cost, last.answer.cost, before):
                return last._replace(excess=0)
        elif isinstance(method, NodeMethod):
            # A value compiles far faster than a gradient, which may be of no use.
            probe = trial_of(cost.unknowns.decode(before.raw, cost.setup))
            if not probe.passes:
                return probe._replace(answer=None)
    results = search(cost, start, not is_near)
    if not results:
        return Trial(None, method, _refusal(cost, start))
    best = min(results, key=lambda a: a.point.value)
    optimum = Optimum(cost, best, last.answer.others if last and is_near else results)
    if best.point.converged or best.point.refused is None:
        return Trial(optimum, method, 0, _excess_at_optimum(cost, best.point))
    return Trial(optimum, method, _refusal(cost, best.point.refused))


def _refusal(cost: Cost, raw: np.ndarray) -> Status:
    return refusal_at(cost, raw)[1] or Status.UNDEFINED


def _informed(cost: Cost, first: np.ndarray) -> np.ndarray:
    """The point at which to size nodes. The data know their noise better than a guess does."""
    has_free_noise = any(item.path[0] == "data" for item in cost.unknowns.items)
    if not (has_free_noise and isinstance(cost.setup.method, TransitionMatrices)):
        return first
    units = cost.unknowns.units(first, 1.0)
    start = Regression(cost.unknowns, cost.setup).quick_start(first, units)
    return first if start is None else start.raw


def _excess_of_shortcut(cost: Cost, raw: np.ndarray) -> float:
    setup = cost.unknowns.decode(raw, cost.setup)
    listed = list(candidates(setup, None))
    exact = accurately(setup._replace(method=listed[0]), listed)[-1]
    if not exact.passes:
        return np.inf
    difference = float(cost.attempt(raw)[0][1].value) - float(exact.answer.value)
    return abs(difference) / allowed_difference(TransitionMatrices())


def _agree(finer: Cost, cost: Cost, point: Minimum) -> bool:
    """Whether the finer one is accurate at an optimum of the other, and has it too."""
    return 2 * max(_apart(finer, cost, point), _excess_at_optimum(finer, point)) < 1


def _excess_at_optimum(cost: Cost, point: Minimum) -> float:
    method = cost.setup.method
    if not is_shared(method):
        return excess_at(cost, point.raw)
    far = _apart(cost, _with_method(cost, method.coarser(cost.setup.model)), point)
    if not 1 < far < _FAST_FALL**2:
        return far
    # If the error falls faster than a power would, the nearer coarse run still overstates it.
    near = _apart(cost, _with_method(cost, method.slightly_coarser()), point)
    return near if _FAST_FALL * near < far else far


def _apart(first: Cost, second: Cost, point: Minimum) -> float:
    """In units of the tolerance. The slopes count too, since an error that ripples can
    make a false optimum, at which two values happen to agree."""
    value, gradient = first(point.raw)
    other, other_gradient = second(point.raw)
    difference = abs(value - other) if np.isfinite(value + other) else np.inf
    if point.hessian is not None:
        shift = point.basis().T @ ((gradient - other_gradient) * smooth_entries(first))
        difference = max(
            difference,
            _WEIGHT_OF_SHIFT * np.mean(shift**2) * min(len(shift), FEW_UNKNOWNS),
        )
    return float(difference / allowed_difference(first.setup.method))


def excess_at(cost: Cost, raw: np.ndarray) -> float:
    """The method's own estimate of its error there, over its tolerance."""
    method = cost.setup.method
    if isinstance(method, NodeMethod) and not is_shared(method):
        # Its coarse run is another program, which needs no gradient.
        trial = trial_of(cost.unknowns.decode(raw, cost.setup))
        return np.inf if trial.status else trial.excess

    def value(setup: Setup) -> float:
        return _with_method(cost, setup.method)(raw)[0]

    return float(excess_error(cost.setup, cost(raw)[0], value))


def _with_method(cost: Cost, method: Method) -> Cost:
    return dataclasses.replace(cost, setup=cost.setup._replace(method=method))
