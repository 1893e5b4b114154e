"""Minimisation of a cost that particles estimate, by Robbins and Monro's method.

With fixed random numbers the cost is rough, on a scale far below a standard error. So L-BFGS-B
only brings the point near. Newton steps then follow, each with new random numbers, and the
estimate is the mean of the places that they aim at. The spread of those is its Monte Carlo
error. The Hessian comes from moves of about one standard error.
"""

from typing import cast

import numpy as np

from ...methods import Ensemble
from .curvature import Minimum, has_curvature, measure_hessian
from .objective import Cost
from .optimiser import descend

# Newton steps take over once one would gain under this, for each unknown.
_NEAR = 0.25
_MOST_ROUNDS = 12
_STEPS_IN_A_ROUND = 12
# The steps end when the Monte Carlo error is under this many standard errors, but number at
# least and at most so many.
_PRECISE = 0.06
_STEPS = 5, 32
# A fit has not converged if that error stays above this.
_TOO_NOISY = 0.3
# Hessians are averaged until the gradients' noise is worth this share of one, up to so many moves.
_HESSIAN_ERROR = 0.12
_MOST_MOVES = 12
# A Hessian has settled if no standard error has grown by this factor, within so many tries.
_SETTLED = 1.7
_MOST_RESTARTS = 3


def minimise_noisy(cost: Cost, point: Minimum, max_iterations: int) -> Minimum:
    """Move `point` to the optimum, and set its Hessian and its Monte Carlo error."""
    size = len(point.moving)
    if not has_curvature(cost, point):
        return descend(cost, point, _NEAR, max_iterations)
    for attempt in range(_MOST_ROUNDS):
        # A run ends on a lucky value, which no honest one would beat. New numbers free it.
        own = _reseeded(cost, attempt) if attempt else cost
        _evaluate(own, point)
        limit = min(point.iterations + _STEPS_IN_A_ROUND, max_iterations)
        before = point.value
        descend(own, point, _NEAR, limit)
        if (
            attempt == 0
            and point.hessian is not None
            and before - point.value < 2 * size
        ):
            break  # An earlier method's Hessian will do.
        _measure_widely(own, point)
        is_near = point.newton_gain() < _NEAR * size or (
            attempt and before - point.value < _NEAR
        )
        if is_near or point.iterations >= max_iterations:
            break
    # Steps by a Hessian that is too large would stall, and seem to agree. So the next
    # Hessian must bear out the one that they used.
    is_settled = False
    for _ in range(_MOST_RESTARTS):
        basis = point.basis()
        noise, count = _average_newton_steps(cost, point)
        point.jitter = noise / np.sqrt(count)
        _average_hessians(cost, point, noise)
        if is_settled := _growth(point, basis) < _SETTLED:
            break
    _evaluate(cost, point)
    is_precise = point.jitter < _TOO_NOISY
    point.converged = bool(
        is_settled and is_precise and point.iterations < max_iterations
    )
    point.refused = None
    return point


def _measure_widely(cost: Cost, point: Minimum) -> None:
    """Set the Hessian, again if need be. Moves far under a standard error show only noise."""
    for _ in range(_MOST_RESTARTS):
        basis = point.basis()
        measure_hessian(cost, point)
        if _growth(point, basis) < _SETTLED:
            return


def _growth(point: Minimum, basis: np.ndarray) -> float:
    """The most by which a standard error now exceeds that of an earlier `basis`.

    One of over a unit counts as a unit, since a flat direction has no Hessian to settle.
    """

    def capped(basis: np.ndarray) -> np.ndarray:
        lengths = np.max(np.abs(basis.T) / point.units, axis=1)
        return (basis / np.maximum(lengths, 1))[point.moving]

    return float(
        np.linalg.norm(np.linalg.solve(capped(basis), capped(point.basis())), 2)
    )


def _average_hessians(cost: Cost, point: Minimum, noise: float) -> None:
    """Set the Hessian to the mean of as many as gradients with this `noise` need."""
    most = max(_MOST_MOVES // len(point.moving), 1)
    hessians = []
    for repeat in range(
        int(np.clip(np.ceil((noise / _HESSIAN_ERROR) ** 2 / 2), 1, most))
    ):
        own = _reseeded(cost, -1 - repeat) if repeat else cost
        _evaluate(own, point)
        measure_hessian(own, point)
        hessians.append(point.hessian)
        point.hessian = np.mean(hessians, axis=0)


def _average_newton_steps(cost: Cost, point: Minimum) -> tuple[float, int]:
    """Move `point` to the mean of their aims.

    Returns:
        The largest standard deviation of an aim, in standard errors; and their number.
    """
    basis = point.basis()
    # In a direction that the data do not determine, a step is held to a fraction of a unit.
    longest = np.minimum(1.5, 0.3 / np.max(np.abs(basis.T) / point.units, axis=1))
    origin, position = point.raw, np.zeros(basis.shape[1])
    aims: list[np.ndarray] = []
    noise = np.inf
    for step in range(_STEPS[1]):
        value, gradient = _reseeded(cost, _MOST_ROUNDS + step)(
            origin + basis @ position
        )
        slope = basis.T @ gradient
        if np.isfinite(value):
            aims.append(position - np.clip(slope, -longest, longest))
        # The first aims are from far away, so they are dropped as more come in.
        kept = aims[(len(aims) + 2) // 5 :] or [position]
        position = np.mean(kept, axis=0)
        if len(kept) >= _STEPS[0]:
            noise = float(np.max(np.std(kept, axis=0, ddof=1)))
            # Steps that are cut short agree with each other, however far they have to go.
            if noise < _PRECISE * np.sqrt(len(kept)) and np.all(
                np.abs(slope) < longest
            ):
                break
    point.raw = origin + basis @ position
    return noise, max(len(aims) - (len(aims) + 2) // 5, 1)


def _reseeded(cost: Cost, number: int) -> Cost:
    return cost.by(cast(Ensemble, cost.setup.method).reseeded(number % 2**31))


def _evaluate(cost: Cost, point: Minimum) -> None:
    point.value, point.gradient = cost(point.raw)
