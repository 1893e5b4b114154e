"""Minimising a compiled function: optax's L-BFGS, rescaled by the curvature.

The loop is Python, around one compiled value-and-gradient. Optax's own line search
would compile the likelihood again, and cannot back away from a point where it fails.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.arrays import by_precision, float_type

# The value (infinite on failure) and the gradient at an unconstrained vector.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# Above this many unknowns the curvature costs more than it saves.
MOST_FOR_CURVATURE = 200
_FEW = 10
# No step changes an unknown by more than this many of its units: a factor of e².
_LONGEST_MOVE = 2.0


@dataclasses.dataclass
class Minimum:
    raw: np.ndarray
    value: float
    gradient: np.ndarray
    units: np.ndarray  # a change of each unknown that counts as large
    hessian: np.ndarray | None = None
    converged: bool = False
    iterations: int = 0


def minimise(
    objective: Objective,
    start: np.ndarray,
    units: np.ndarray,
    linear: np.ndarray,
    max_iterations: int,
    report: Callable[[Minimum], None],
    rough: Objective | None = None,
) -> Minimum:
    """Stop when a Newton step would gain next to nothing in log-likelihood.

    `rough` is a cheap likeness of `objective`, whose optimum and curvature give a start.
    """
    point, tolerance = (
        Minimum(start, *objective(start), units),
        by_precision(1e-5, 1e-3),
    )
    basis = None
    if rough is not None and len(start) <= MOST_FOR_CURVATURE:
        near = Minimum(start, *rough(start), units)
        _lbfgs(rough, near, None, 1.0, min(max_iterations, 10), report)
        if np.isfinite(near.value) and (there := objective(near.raw))[0] < point.value:
            point, basis = (
                Minimum(near.raw, *there, units),
                update_curvature(rough, near, None),
            )
    if len(start) > _FEW or basis is not None:
        # Here a Hessian costs more gradients than it saves, until the end is near.
        enough = tolerance * (10 if basis is None else 1e3)
        point.converged = _lbfgs(
            objective, point, basis, enough, max_iterations, report
        )
        if len(start) > MOST_FOR_CURVATURE:
            return point
        tolerance *= len(start)
    while True:
        update_curvature(objective, point, basis)
        assert point.hessian is not None
        # An unknown that starts near zero may need to move by many times its size.
        sd = np.abs(np.diag(point.hessian)).clip(1e-300) ** -0.5
        point.units = np.where(
            linear, np.maximum(units, np.minimum(10 * sd, 1e3 * point.units)), 1
        )
        basis, gain = whitening(point.hessian, point.units), newton_gain(point)
        point.converged = gain < tolerance and point.iterations > 0
        if point.converged:
            # One more Newton step costs little, and doubles the digits.
            _lbfgs(objective, point, basis, 0, point.iterations + 1, report, tries=1)
        if point.converged or point.iterations >= max_iterations:
            return point
        before, fresh = point.value, point.iterations == 0
        limit = min(max_iterations, point.iterations + 25 + 2 * len(start))
        enough = tolerance / (100 if len(start) <= _FEW else 1)
        settled = _lbfgs(objective, point, basis, enough, limit, report)
        if not fresh and before - point.value < (
            0.05 if settled and len(start) > _FEW else tolerance / 10
        ):
            # The Hessian still holds, and the solver's tolerance limits further gains.
            point.converged = newton_gain(point) < max(1e-3, 10 * tolerance)
            return point


def refit(
    objective: Objective,
    start: np.ndarray,
    units: np.ndarray,
    hessian: np.ndarray | None,
    tolerance: float,
) -> Minimum:
    """Minimise a function like one whose `hessian` is known."""
    point = Minimum(start, *objective(start), units, converged=len(start) == 0)
    if len(start) and np.isfinite(point.value):
        basis = None if hessian is None else whitening(hessian, units)
        point.converged = _lbfgs(
            objective, point, basis, tolerance, 200, lambda _: None
        )
    return point


def update_curvature(
    objective: Objective, point: Minimum, basis: np.ndarray | None
) -> np.ndarray:
    """Measure the Hessian along `basis`, and return a better basis."""
    rough = np.diag(point.units) * 0.03
    point.hessian = measure_hessian(objective, point, rough if basis is None else basis)
    return whitening(point.hessian, point.units)


def newton_gain(point: Minimum) -> float:
    assert point.hessian is not None
    return float(
        np.sum((whitening(point.hessian, point.units).T @ point.gradient) ** 2) / 2
    )


def whitening(hessian: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Directions along which the objective has unit curvature, or is flat."""
    scaled = hessian * np.outer(units, units)
    size = np.sqrt(np.maximum(np.abs(np.diag(scaled)), 1e-2))
    values, vectors = np.linalg.eigh(scaled / np.outer(size, size))
    vectors = vectors / size[:, None]
    # A flat direction gets the curvature at which one sd is a hundred units.
    floor = 1e-4 * np.sum(vectors**2, axis=0)
    return units[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), floor))


def measure_hessian(
    objective: Objective, point: Minimum, basis: np.ndarray
) -> np.ndarray:
    """By differences of the exact gradient along the columns of `basis`.

    That reuses the compiled gradient, where a Hessian would compile for much longer.
    """
    central = len(basis) <= _FEW
    moves, changes = [], []
    for direction in basis.T:
        move = direction * min(0.02, 0.01 / np.max(np.abs(direction) / point.units))
        if float_type() == np.float32:
            move *= 10
        gradient = change = np.zeros_like(move)
        for _ in range(8):
            value, gradient = objective(point.raw + move)
            change = gradient - point.gradient
            if np.isfinite(value) and abs(change @ move) < 0.5:
                break
            move = move / -5
        if central:
            value, opposite = objective(point.raw - move)
            change = (gradient - opposite) / 2 if np.isfinite(value) else change
        moves.append(move)
        changes.append(change)
    inverse = np.linalg.inv(np.array(moves))
    in_basis = np.array(changes) @ np.array(moves).T
    return inverse @ ((in_basis + in_basis.T) / 2) @ inverse.T


def _memory(scaled: bool) -> Any:
    import optax  # Slow to import, and a solve does not need it.

    return optax.scale_by_lbfgs(memory_size=20, scale_init_precond=scaled)


@jax.jit
def _fresh_state(position: Any) -> Any:
    return _memory(False).init(position)


@jax.jit(static_argnums=0)
def _direction(scaled: bool, gradient: Any, state: Any, position: Any) -> tuple:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return _memory(scaled).update(gradient, state, position)


def _lbfgs(
    objective: Objective,
    point: Minimum,
    basis: np.ndarray | None,
    tolerance: float,
    limit: int,
    report: Callable[[Minimum], None],
    tries: int = 14,
) -> bool:
    """Move `point` downhill. Returns whether the gain fell below `tolerance`."""
    origin, position = point.raw, np.zeros(len(point.raw))

    def expand(vector: np.ndarray) -> np.ndarray:
        return point.units * vector if basis is None else basis @ vector

    state, quiet = _fresh_state(position.astype(float_type())), 0
    while point.iterations < limit:
        point.iterations += 1
        slope = (
            point.units * point.gradient if basis is None else basis.T @ point.gradient
        )
        arguments = (a.astype(float_type()) for a in (slope, position))
        update, state = _direction(
            basis is None, next(arguments), state, next(arguments)
        )
        direction = -np.asarray(update, float)
        if not direction @ slope < 0:
            direction, state = -slope, _fresh_state(position.astype(float_type()))
        expected = -(direction @ slope) / 2
        quiet = quiet + 1 if expected < tolerance else 0
        if quiet >= (3 if basis is None else 1) or expected == 0:
            return True
        found = _line_search(objective, point, expand(direction), tries)
        if found is None:
            return bool(expected < 1e3 * tolerance)
        length, point.value, point.gradient = found
        position = position + length * direction
        point.raw = origin + expand(position)
        report(point)
    return False


def _line_search(
    objective: Objective, point: Minimum, direction: np.ndarray, tries: int
) -> tuple[float, float, np.ndarray] | None:
    """A step length that meets the weak Wolfe conditions, or at least descends."""
    slope = point.gradient @ direction
    longest = _LONGEST_MOVE / np.max(np.abs(direction) / point.units)
    low, high, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(tries):
        value, gradient = objective(point.raw + length * direction)
        if value <= point.value + 1e-4 * length * slope:
            low, best = length, (length, value, gradient)
            if gradient @ direction >= 0.9 * slope or length >= longest:
                break
        else:
            high = length
        length = min(4 * low, longest) if high == np.inf else low + 0.3 * (high - low)
    return best
