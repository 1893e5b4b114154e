"""Local minimisation: optax's L-BFGS, in a basis that whitens the measured Hessian.

A step along the direction d has a length t that meets the weak Wolfe conditions

    f(x + t d) ≤ f(x) + c₁ t ∇f(x)·d        ∇f(x + t d)·d ≥ c₂ ∇f(x)·d

The loop and the line search are Python, around one compiled value-and-gradient. Optax's
line searches trace the objective into a program of their own, so the likelihood would
compile a second time, and could not be shared among threads or devices.

References:
    Liu and Nocedal (1989), "On the limited memory BFGS method for large scale
    optimization". Nocedal and Wright (2006), "Numerical Optimization".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import cache
from ..._core.precision import by_precision, float_type
from .curvature import (
    FEW_UNKNOWNS,
    Minimum,
    gradients_for_hessian,
    has_curvature,
    is_sparse,
    update_curvature,
    whitening,
)
from .scales import Around, Objective, Restricted

Report = Callable[[Minimum], None]

# A gain is clearly above a tolerance, or clearly below it, if it differs by this factor.
MARGIN = 10
# Once steps stop gaining, a fit has converged if a Newton step would gain under this.
_CONVERGED_GAIN = 1e-3
# With many unknowns, a round that settles with less gain is not worth a new Hessian.
_SMALL_ROUND_GAIN = 0.05
# Iterations in a round, between two Hessians. Each unknown adds two more.
_ROUND = 25
# Iterations for a problem that starts beside its minimum.
_REFIT_ITERATIONS = 200
# An unknown that starts near zero may need to move by many times its size. So its unit
# grows to this many standard errors, but by a bounded factor, as a flat one has no error.
_UNIT_IN_ERRORS = 10
_MOST_GROWTH = 1e3

# The past steps from which L-BFGS estimates the curvature.
_MEMORY = 20
# With no Hessian the expected gain is a poor guess, so it must be small this many times.
_SMALL_GAINS = 3
# A line search that finds nothing has met the solver's own error, if it expected to gain
# under this many tolerances.
_SOLVER_ERROR = 1e3
# After this many steps in a row that a failure cut short, the descent stops.
_MOST_REFUSALS = 4

# No step changes an unknown by more than this many of its units: a factor of e².
_LONGEST_MOVE = 2.0
# Units from where a descent began, past which the unit was plainly too small.
_FAR = 10.0
# Moves are curved, so the longest one is shortened by a factor, a number of times, until
# it is no more than a tenth too long.
_SHORTEN = 0.8
_MOST_SHORTENINGS = 20
_OVERSHOOT = 1.1
# The Wolfe constants c₁ and c₂, at their usual values for a quasi-Newton method.
_DECREASE = 1e-4
_FLATTENING = 0.9
# A line search multiplies a length that is too short, and otherwise tries a share of its
# bracket. Its last try is then about 1e-7 of its first.
_EXPAND = 4
_CONTRACT = 0.3
_MOST_TRIES = 14


def no_report(_: Minimum) -> None:
    """A `Report` that shows nothing."""


def gain_tolerance() -> float:
    """A gain in log-likelihood that is not worth another step."""
    return by_precision(1e-5, 1e-3)


def minimise(
    objective: Objective, point: Minimum, max_iterations: int, report: Report
) -> None:
    """Move `point`, in place, until a Newton step would gain next to nothing.

    Rounds of L-BFGS alternate with measurements of the Hessian. A `hessian` that the
    point already has is taken as a guess.
    """
    size = len(point.raw)
    if size == 0 or not np.isfinite(point.value):
        point.converged = size == 0
        return
    few = size <= FEW_UNKNOWNS
    cost = gradients_for_hessian(objective) if is_sparse(objective) else size
    first_units = point.units
    first_iteration = point.iterations

    def end_of_round() -> int:
        return min(max_iterations, point.iterations + _ROUND + 2 * cost)

    basis = None if point.hessian is None else point.basis()
    is_cheap = few or (is_sparse(objective) and has_curvature(objective))
    if not is_cheap or basis is not None:
        # Here a Hessian costs more gradients than it saves, until the end is near.
        limit = end_of_round() if is_cheap else max_iterations
        # With few unknowns, stopping short would cost a second Hessian.
        enough = gain_tolerance() * (1 / MARGIN if few else MARGIN)
        point.converged = _lbfgs(objective, point, basis, enough, limit, report)
        if not has_curvature(objective):
            point.hessian = None
            return
    tolerance = gain_tolerance() * (1 if few else size)
    while True:
        update_curvature(objective, point, basis)
        wanted = _UNIT_IN_ERRORS * point.conditional_errors()
        grown = np.maximum(first_units, np.minimum(wanted, _MOST_GROWTH * point.units))
        point.units = np.where(objective.scales.linear, grown, 1)
        basis = point.basis()
        has_stepped = point.iterations > first_iteration
        point.converged = point.newton_gain() < tolerance and has_stepped
        if point.converged:
            # One more Newton step costs little, and doubles the digits.
            _lbfgs(objective, point, basis, 0, point.iterations + 1, report, tries=1)
        if point.converged or point.iterations >= max_iterations:
            return
        before = point.value
        enough = tolerance / MARGIN if few else tolerance
        settled = _lbfgs(objective, point, basis, enough, end_of_round(), report)
        blocked = not settled and point.refused is not None
        small = _SMALL_ROUND_GAIN if settled and not few else tolerance / MARGIN
        if blocked or (has_stepped and before - point.value < small):
            # The Hessian still holds, and the solver's tolerance limits further gains.
            allowed = max(_CONVERGED_GAIN, MARGIN * tolerance)
            point.converged = point.newton_gain() < allowed
            return


def refit(
    objective: Objective,
    start: np.ndarray,
    units: np.ndarray,
    hessian: np.ndarray | None,
    tolerance: float,
    max_iterations: int = _REFIT_ITERATIONS,
) -> Minimum:
    """Minimise a function like one whose `hessian` is known."""
    point = Minimum.at(objective, start, units)
    point.converged = len(start) == 0
    if len(start) and np.isfinite(point.value):
        basis = None if hessian is None else whitening(hessian, units)
        point.converged = _lbfgs(objective, point, basis, tolerance, max_iterations)
    return point


def refit_part(
    objective: Objective,
    start: np.ndarray,
    moving: np.ndarray,
    units: np.ndarray,
    hessian: np.ndarray | None,
    tolerance: float,
    max_iterations: int = _REFIT_ITERATIONS,
) -> tuple[float, np.ndarray]:
    """`refit` in the `moving` entries alone. Returns the value and the whole vector."""
    part = Restricted(objective, start, moving)
    block = part.block(hessian)
    found = refit(part, start[moving], units[moving], block, tolerance, max_iterations)
    return found.value, part.filled(found.raw)


def _optax_lbfgs(scaled: bool) -> Any:
    import optax  # Slow to import, and a solve does not need it.

    return optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=scaled)


@cache.small_jit
def _fresh_state(position: Any) -> Any:
    return _optax_lbfgs(False).init(position)


@cache.small_jit
def _direction(scaled: bool, gradient: Any, state: Any, position: Any) -> tuple:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return _optax_lbfgs(scaled).update(gradient, state, position)


def _lbfgs(
    objective: Objective,
    point: Minimum,
    basis: np.ndarray | None,
    tolerance: float,
    limit: int,
    report: Report = no_report,
    tries: int = _MOST_TRIES,
) -> bool:
    """Move `point` downhill, until its count of iterations reaches `limit`.

    Returns whether the expected gain fell below `tolerance`.
    """
    around = Around(objective, point.raw)
    position = np.zeros(len(point.raw))  # in the basis, or without one in units
    gradient = point.gradient  # with respect to the move
    dtype = float_type()
    if basis is not None:
        basis = _damped(basis, point, objective.scales.linear)

    def to_move(vector: np.ndarray) -> np.ndarray:
        return point.units * vector if basis is None else basis @ vector

    state = _fresh_state(position.astype(dtype))
    small_gains = refusals = 0
    while point.iterations < limit:
        point.iterations += 1
        slope = point.units * gradient if basis is None else basis.T @ gradient
        here = position.astype(dtype)
        update, state = _direction(basis is None, slope.astype(dtype), state, here)
        direction = -np.asarray(update, float)
        if not direction @ slope < 0:  # It leads uphill, so forget the past steps.
            direction = -slope
            state = _fresh_state(here)
        expected = -float(direction @ slope) / 2
        small_gains = small_gains + 1 if expected < tolerance else 0
        if small_gains >= (_SMALL_GAINS if basis is None else 1) or expected == 0:
            return True
        line = _Line(around, to_move(position), to_move(direction), -2 * expected)
        found = _line_search(line, point, tries, tolerance)
        if found is None:
            return bool(expected < _SOLVER_ERROR * tolerance)
        length, point.value, gradient = found
        position = position + length * direction
        point.raw, slopes = around.raw_after(line.at(length))
        point.gradient = gradient / slopes
        report(point)
        refusals = 0 if point.refused is None else refusals + 1
        if refusals >= _MOST_REFUSALS:
            break
    return False


def _damped(basis: np.ndarray, point: Minimum, linear: np.ndarray) -> np.ndarray:
    """Shorten directions whose Newton step is too long to take.

    The whole step would be cut to fit such a direction, and stall in all the others.
    """
    steps = np.abs(basis[~linear] * (basis.T @ point.gradient))
    excess = steps.max(axis=0, initial=0) / _LONGEST_MOVE
    return basis / np.sqrt(np.maximum(excess, 1))


class _Line(NamedTuple):
    """The moves that a line search chooses among."""

    around: Around
    start: np.ndarray
    direction: np.ndarray
    slope: float  # of the objective, at the start

    def at(self, length: float) -> np.ndarray:
        return self.start + length * self.direction

    def longest(self, point: Minimum) -> float:
        """The greatest length that moves no unknown too far from `point`."""
        # An unknown on its own scale that has come far may go as far again.
        travelled = np.abs(self.start) * self.around.objective.scales.linear
        far = travelled > _FAR * point.units
        allowed = np.where(far, travelled, _LONGEST_MOVE * point.units)
        _, slopes = self.around.raw_after(self.start)
        length = 1 / np.max(np.abs(self.direction) * slopes / allowed)
        for _ in range(_MOST_SHORTENINGS):
            raw, _ = self.around.raw_after(self.at(length))
            if np.max(np.abs(raw - point.raw) / allowed) < _OVERSHOOT:
                break
            length *= _SHORTEN
        return length


def _line_search(
    line: _Line, point: Minimum, tries: int, tolerance: float
) -> tuple[float, float, np.ndarray] | None:
    """A length that meets the Wolfe conditions, or at least the first of them.

    Returns it with the value and the gradient there, or None if no length descends.
    """
    longest = line.longest(point)
    low = 0.0
    high = np.inf
    length = min(1.0, longest)
    best = point.refused = None
    for _ in range(tries):
        value, gradient = line.around(line.at(length))
        if value <= point.value + _DECREASE * length * line.slope:
            low = length
            best = length, value, gradient
            flatter = gradient @ line.direction >= _FLATTENING * line.slope
            if flatter or length >= longest or point.refused is not None:
                break
        else:
            high = length
            if not np.isfinite(value):
                point.refused, _ = line.around.raw_after(line.at(length))
        expanded = min(_EXPAND * low, longest)
        length = expanded if high == np.inf else low + _CONTRACT * (high - low)
        if -line.slope * (high - low) < tolerance:
            break  # What is left to gain is lost in the solver's own error.
    return best
