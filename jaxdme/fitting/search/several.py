"""The default fit of several variables.

DME searches first, since it is by far the quickest. At its optimum the default likelihood then
says which method is right there. If that is another, the search goes on by it, and the new
optimum is judged in the same way.
"""

import dataclasses
from typing import Any

import numpy as np

from ..._core.status import SolveError, Status, is_fault_of_the_input
from ...data import Moments
from ...likelihoods.evaluate import evaluate
from ...methods import Method
from ...policy import several as policy
from ...policy.trials import Trial
from ..failures import require_success
from ..several import ALLOWED, trial_by_simulation, trial_on_nodes
from ..uncertainty.diagnosis import refusal_at
from .accuracy import Optimum
from .objective import Cost
from .search import Search

# The nodes are placed again around each new optimum, up to this many times.
_MOST_ROUNDS = 5
# DME's slopes are compared with the particles' this many standard errors to each side.
_PROBE = 1.5
# They may move its optimum by this many standard errors, beyond twice the particles' noise.
_MOST_SHIFT = 0.25


def fitted_by_default(search: Search, first: np.ndarray) -> Optimum:
    """The optimum by a method that is right there. The cost of `search` is by DME."""
    cost = search.cost
    if is_fault_of_the_input(cost.attempt(first).outcome.status):
        raise SolveError(*refusal_at(cost, first))
    found = _searched(search, cost.setup.method, first)
    if found is not None and found.point.refused is not None:
        found = None
    raw = first if found is None else found.point.raw
    # Beside a DME that is right, only quick nodes are worth a search.
    nodes = _nodes_at(cost, raw, policy.WORK_IN_A_SEARCH)
    if nodes is None and found is not None:
        setup = cost.setup_at(raw)
        verdict = trial_by_simulation(
            setup, Trial(cost.attempt(raw).outcome, setup.method), False
        )
        if verdict.status == Status.TOO_FEW_PATHS:
            _refuse(cost, raw, verdict)
        if verdict.method is setup.method and _has_right_slopes(found, first):
            return found
    for _ in range(_MOST_ROUNDS):
        nodes = nodes or _nodes_at(cost, raw)
        later = nodes and _searched(search, nodes, raw, found)
        if not later:
            break
        found, raw = later, later.point.raw
        if found.point.refused is None and trial_on_nodes(cost.setup_at(raw), [nodes]):
            return found
        nodes = None
    return _by_simulation(search, first, found)


def _by_simulation(
    search: Search, first: np.ndarray, earlier: Optimum | None
) -> Optimum:
    """Search by a few particles, and then take as many as the log-likelihood needs."""
    cost = search.cost
    method = policy.simulation_for_a_search(cost.setup)
    start = first
    if (
        earlier
        and _simulated(cost, method, earlier.point.raw)[0]
        > _simulated(cost, method, first)[0]
    ):
        start = earlier.point.raw
    found = _searched(search, method, start, None if start is first else earlier)
    if found is None:
        raise SolveError(*refusal_at(cost.by(method), start))
    if not found.cost.is_noisy:
        return found
    raw = found.point.raw
    # Nodes may be affordable here, though they were not on the way.
    nodes = _nodes_at(cost, raw)
    exact = nodes and _searched(search, nodes, raw, found)
    if (
        exact
        and exact.point.converged
        and trial_on_nodes(cost.setup_at(exact.point.raw), [nodes])
    ):
        return exact
    verdict = trial_by_simulation(
        cost.setup_at(raw), Trial(None, method, Status.UNCONFIRMED)
    )
    if not verdict.passes:
        _refuse(cost, raw, verdict)
    return found._replace(cost=cost.by(verdict.method))


def _searched(
    search: Search, method: Method, raw: np.ndarray, earlier: Optimum | None = None
) -> Optimum | None:
    """The best optimum by `method`. After an `earlier` search, only that one's is followed."""
    own = dataclasses.replace(search, cost=search.cost.by(method))
    found = (
        [own.from_start(raw, earlier.point.hessian)]
        if earlier
        else own.from_every_start(raw)
    )
    points = [point for point in found if point is not None]
    if not points:
        return None
    best = min(points, key=lambda point: point.value)
    return Optimum(own.cost, best, earlier.ends if earlier else points)


def _nodes_at(
    cost: Cost, raw: np.ndarray, work: float = policy.WORK_FOR_A_LIKELIHOOD
) -> Any:
    """Nodes that are right at `raw` within so much `work`, or None."""
    setup = cost.setup_at(raw)
    found = trial_on_nodes(setup, policy.nodes_for_series(setup, work=work))
    return found and found.method


def _refuse(cost: Cost, raw: np.ndarray, verdict: Trial) -> None:
    setup = cost.setup_at(raw)._replace(method=verdict.method)
    require_success(setup, verdict.answer._replace(status=np.int32(verdict.status)))


def _simulated(cost: Cost, method: Method, raw: np.ndarray) -> tuple[float, float]:
    """The log-likelihood by `method`, and its Monte Carlo variance."""
    outcome: Any = evaluate(cost.setup_at(raw)._replace(method=method))
    return float(outcome.value), float(
        0 if outcome.variance is None else outcome.variance
    )


def _has_right_slopes(found: Optimum, first: np.ndarray) -> bool:
    """Whether particles put the optimum where DME does, and prefer it to the user's start.

    DME may be right at its own optimum only because it has fled from where it is wrong.
    """
    cost, point, _ = found
    if isinstance(cost.setup.data, Moments):
        return True
    method = next(policy.particles_for(cost.setup))

    def error(raw: np.ndarray) -> tuple[float, float]:
        value, variance = _simulated(cost, method, raw)
        return value + variance / 2 - float(cost.attempt(raw).outcome.value), variance

    best = float(cost.attempt(point.raw).outcome.value)
    if not cost.roughness and _simulated(cost, method, first)[0] > best + 4 * ALLOWED:
        return False
    if point.hessian is None or not point.has_few_unknowns:
        return True
    for move in _PROBE * point.basis().T:
        # A direction that the data do not determine has no optimum to move.
        if np.max(np.abs(move) / point.units) < 3:
            (up, a), (down, b) = error(point.raw + move), error(point.raw - move)
            if not abs(up - down) <= 2 * _PROBE * _MOST_SHIFT + 2 * np.sqrt(a + b):
                return False
    return True
