"""Fitting by one method after another, until one is accurate at its own optimum.

The policy lists the methods and refines them. This module makes one `Trial` of each: it
searches by that method, and estimates the method's error where the search ended. An
error is given as its *excess*, which is the error over the tolerance, so 1 just passes.

Most methods estimate their error by a coarse run of their own. The policy may also offer a
*shortcut*: DME, whose gradient is far quicker than that of a filter on nodes. It has no
such estimate, so its optimum is checked by one value of an exact method.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.status import SolveError, Status, explained
from ..._core.trees import replaced
from ...likelihoods.evaluate import allowed_difference, excess_error
from ...likelihoods.shared.sizing import sized
from ...methods import Method, TransitionMatrices
from ...methods.matrices import NodeMethod, is_shared
from ...policy.budgets import is_worth_trying
from ...policy.fits import fallbacks_after_a_fit, shortcut_for, with_shortcut
from ...policy.likelihoods import candidates, is_default, trial_of
from ...policy.several import nodes_for_series
from ...policy.trials import Trial, run_trials, settled
from ...processes import has_one_variable
from ..failures import attempt_of, too_coarse
from ..likelihood import accurately
from ..uncertainty.diagnosis import refusal_at
from .curvature import Minimum
from .objective import Cost
from .regression import Regression
from .rules import by_an_accurate_rule
from .search import Search

# If an optimum's excess is below this, the next method only has to polish it.
_NEARLY_RIGHT = 1000
# An end of an interval, or a replicate, may have this many times a fit's error.
_LOOSER_AFTERWARDS = 5
# It may also use this many times the fit's shared nodes.
_GROWTH_AFTERWARDS = 1.6


class Optimum(NamedTuple):
    """What the search by one method found. It is the answer of that method's trial."""

    cost: Cost
    point: Minimum
    ends: list[Minimum]  # where each of the starts led, when they were last followed


def fitted(
    search: Search, first: np.ndarray, named: Method | None
) -> tuple[Optimum, list[Method], list[str]]:
    """Search from `first` by the candidates for the method that the user `named`, if any.

    Returns:
        The optimum, the methods that failed or missed their tolerance, and a warning if
        the optimum's own method missed it. Only a named method may do so.
    """
    cost = search.cost
    setup = cost.setup_at(_where_to_size_nodes(cost, first))
    must_pass = is_default(setup, named)
    listed = candidates(setup, named)
    lead = next(listed)
    shortcut = shortcut_for(setup, lead) if must_pass else None
    found: list[Trial] = []  # the trials that reached an optimum, accurate or not

    def attempt(method: Method) -> Trial | None:
        """The trial of one method, or None if it would cost too much."""
        if not is_worth_trying(setup, method, lead):
            return None
        own = dataclasses.replace(search, cost=cost.by(method))
        trial = _trial_after(found[-1], own, first) if found else _trial(own, first)
        if method is shortcut and trial.status == 0:
            trial = trial._replace(excess=_excess_of_shortcut(*trial.answer[:2]))
        if trial.answer:
            found.append(trial)
        return trial

    listed = with_shortcut(itertools.chain([lead], listed), shortcut)
    trials = run_trials(listed, attempt, setup.model)
    failed = [trial.method for trial in trials if not trial.passes]
    # The shortcut is an approximation, so its optimum stands only if it has passed.
    usable = [trial for trial in found if trial.passes or trial.method is not shortcut]
    if not usable:
        raise SolveError(*refusal_at(cost.by(trials[-1].method), first, failed))
    trial = usable[-1] if must_pass else settled(usable, is_default=False)
    if trial.status or not trial.excess > 1:
        return trial.answer, failed, []
    setup = trial.answer.cost.setup
    if must_pass:
        status, where = Status.GRID_TOO_COARSE, "This is at the optimum."
        raise SolveError(explained(status, where, attempt_of(setup, failed)), status)
    return trial.answer, failed, [too_coarse(setup, trial.excess, lead.may_refine)]


def after_a_fit(
    cost: Cost, minimise: Callable[[Cost], Minimum], is_new_data: bool = False
) -> Minimum:
    """Run `minimise` by the fit's method, and by others if that is not accurate enough.

    A fit's nodes were checked only at its optimum and for its data. The end of a profile
    interval lies elsewhere, and a bootstrap has other data, so each is checked again.

    Args:
        cost: The fit's cost, perhaps with other data.
        minimise: Finds the point that is wanted, for the cost by any one method.
        is_new_data: Whether shared nodes must be placed again, to cover other data.
    """

    def run(cost: Cost) -> tuple[Minimum, Cost, np.ndarray]:
        point = minimise(cost)
        return point, cost, point.raw

    return _by_an_accurate_method(
        cost, lambda a: by_an_accurate_rule(a, run), is_new_data
    )


def _by_an_accurate_method(
    cost: Cost, minimise: Callable[[Cost], Minimum], is_new_data: bool
) -> Minimum:
    setup = cost.setup
    if not isinstance(setup.method, TransitionMatrices):
        return minimise(cost)
    lead: Any = setup.method
    if not has_one_variable(setup.model):
        if is_new_data:
            cost = cost.by(nodes_for_series(setup, replaced(lead, domain=None))[0])
        return minimise(cost)
    if is_new_data and is_shared(lead):
        lead = sized(setup, replaced(lead, domain=None))  # None if no nodes suit
    shortcut = shortcut_for(setup, setup.method)
    others = with_shortcut(fallbacks_after_a_fit(setup), shortcut)

    def attempt(method: Method) -> Trial | None:
        if lead and not is_worth_trying(setup, method, lead, _GROWTH_AFTERWARDS):
            return None
        own = cost if method is setup.method else cost.by(method)
        point = minimise(own)
        if not point.converged:
            # Only shared nodes are cheap enough to refine on the chance that it helps.
            status = Status.GRID_TOO_COARSE if is_shared(method) else Status.MAX_STEPS
            return Trial(point, method, status)
        measure = _excess_of_shortcut if method is shortcut else _excess_of_value
        return Trial(point, method, 0, measure(own, point) / _LOOSER_AFTERWARDS)

    listed = itertools.chain([lead] if lead else [], others)
    return run_trials(listed, attempt, setup.model)[-1].answer


def _where_to_size_nodes(cost: Cost, first: np.ndarray) -> np.ndarray:
    """`first`, or the regression's start if the noise is free, since it sets the spacing."""
    has_free_noise = any(item.path[0] == "data" for item in cost.unknowns.items)
    if not (has_free_noise and isinstance(cost.setup.method, TransitionMatrices)):
        return first
    start = Regression(cost).quick_start(first)
    return first if start is None else start.raw


def _trial(search: Search, raw: np.ndarray, ends: list[Minimum] | None = None) -> Trial:
    """Search from `raw`, and judge the method where the search ends.

    The other starts are followed too, unless an earlier method has given their `ends`.
    """
    cost, method = search.cost, search.cost.setup.method
    found = [search.from_start(raw)] if ends else search.from_every_start(raw)
    points = [point for point in found if point is not None]
    if not points:
        return Trial(None, method, refusal_at(cost, raw)[1] or Status.UNDEFINED)
    best = min(points, key=lambda point: point.value)
    optimum = Optimum(cost, best, ends or points)
    if best.converged or best.refused is None:
        return Trial(optimum, method, 0, _excess_of_optimum(cost, best))
    return Trial(optimum, method, refusal_at(cost, best.refused)[1] or Status.UNDEFINED)


def _trial_after(previous: Trial, search: Search, first: np.ndarray) -> Trial:
    """The trial of a later method, which makes use of the `previous` method's optimum.

    A search is costly, so it is skipped if that optimum already settles the matter. It is
    a whole search only if the previous method was far off. `first` is the user's start.
    """
    cost, method = search.cost, search.cost.setup.method
    previous_cost, point, ends = previous.answer
    is_nearly_right = previous.status == 0 and previous.excess < _NEARLY_RIGHT
    if is_shared(method) and is_nearly_right:
        # A coarse run overstates the error. If these finer nodes are accurate and agree
        # with the previous ones, then the previous optimum was right after all.
        apart = _disagreement(cost, previous_cost, point)
        if max(apart, _excess_of_optimum(cost, point)) < 0.5:
            return previous._replace(excess=0)
    if isinstance(method, NodeMethod) and not is_shared(method):
        # A filter's value compiles far faster than its gradient, so it is tested first.
        probe = trial_of(cost.setup_at(point.raw))
        if not probe.passes:
            return probe._replace(answer=None)
    if is_nearly_right:
        return _trial(search, point.raw, ends)
    # Shared nodes that were far too few may have led the search astray.
    return _trial(search, first if is_shared(previous.method) else point.raw)


def _excess_of_shortcut(cost: Cost, point: Minimum) -> float:
    """How far the shortcut's log-likelihood is from that of the first exact method."""
    setup = cost.setup_at(point.raw)
    listed = list(candidates(setup, None))
    exact = accurately(setup._replace(method=listed[0]), listed)[-1]
    if not exact.passes:
        return np.inf
    difference = cost.attempt(point.raw).outcome.value - float(exact.answer.value)
    return float(abs(difference) / allowed_difference(TransitionMatrices()))


def _excess_of_value(cost: Cost, point: Minimum) -> float:
    """The method's own estimate of the error in the cost, from a coarse run."""
    method, raw = cost.setup.method, point.raw
    if isinstance(method, NodeMethod) and not is_shared(method):
        # Its coarse run is another program, which is quicker to compile with no gradient.
        trial = trial_of(cost.setup_at(raw))
        return np.inf if trial.status else trial.excess
    value = cost(raw)[0]
    return float(excess_error(cost.setup, value, lambda a: cost.by(a.method)(raw)[0]))


def _excess_of_optimum(cost: Cost, point: Minimum) -> float:
    """Like `_excess_of_value`, but shared nodes must get the optimum's place right too."""
    method = cost.setup.method
    if not is_shared(method):
        return _excess_of_value(cost, point)
    far = _disagreement(cost, cost.by(method.coarser(cost.setup.model)), point)
    if not 1 < far < 9:
        return far
    # A narrow miss gets a second, nearer coarse run. An error that goes as a low power of
    # the spacing falls by about 2.2 from the first to that one. If it falls by over 3 it
    # is falling exponentially, so even the nearer run overstates it.
    near = _disagreement(cost, cost.by(method.slightly_coarser()), point)
    return near if 3 * near < far else far


def _disagreement(cost: Cost, other: Cost, point: Minimum) -> float:
    """How far two costs differ at an optimum, over the difference that `cost` allows.

    Their slopes count as well as their values. An error that ripples can make a false
    optimum, at which the two values happen to agree.
    """
    value, gradient = cost(point.raw)
    other_value, other_gradient = other(point.raw)
    difference = (
        abs(value - other_value) if np.isfinite(value + other_value) else np.inf
    )
    if point.hessian is not None and len(point.moving):
        # This is the move of the optimum in standard errors, summed over at most ten
        # unknowns. At the usual tolerance, the weight of 4 allows a move of 0.05.
        shift = point.basis().T @ (gradient - other_gradient)
        difference = max(difference, 4 * np.mean(shift**2) * min(len(shift), 10))
    return float(difference / allowed_difference(cost.setup.method))
