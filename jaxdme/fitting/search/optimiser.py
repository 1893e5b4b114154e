"""Local minimisation, by SciPy's L-BFGS-B in a basis that whitens the Hessian.

In that basis the first step of L-BFGS-B is a Newton step, whatever the units of the
unknowns. Its bounds serve as a trust region, which keeps it from leaping to parameters at
which the method is slow or fails.

References:
    Byrd, Lu, Nocedal and Zhu (1995), "A limited memory algorithm for bound constrained
    optimization", SIAM Journal on Scientific Computing 16.
"""

import contextlib
from typing import Any

import numpy as np

from ..._core.precision import by_precision
from .curvature import Minimum, has_curvature, measure_hessian, moves_for_hessian
from .objective import Cost

# A gain is clearly above a tolerance, or clearly below it, if it differs by this factor.
MARGIN = 10
# With a noisy cost, a smaller gain than this cannot be told from chance.
NOISY_GAIN = 0.05
# Once steps stop gaining, a fit has converged if a Newton step would gain under this.
_CONVERGED_GAIN = 1e-3
# With many unknowns, a descent that settles with less gain is not worth a new Hessian.
_SMALL_GAIN = 0.05
# The iterations between two Hessians, besides two for each move that a Hessian takes.
_ROUND = 25
# The full trust region reaches this many units along each direction of the basis.
_RADIUS = 2.0
# A descent gives up once a failure has cut short this many steps in a row.
_MOST_REFUSALS = 5


def gain_tolerance() -> float:
    """A gain in log-likelihood that is not worth another step."""
    return by_precision(1e-5, 1e-3)


def minimise(cost: Cost, point: Minimum, max_iterations: int) -> Minimum:
    """Move `point` until a Newton step would gain next to nothing, and set its Hessian.

    Descents alternate with measurements of the Hessian, each of which gives the next
    descent a better basis and tests whether it is needed. A Hessian is cheap if there
    are few unknowns, or if most belong to one group each. It is then measured at the start
    and every few dozen steps. A costly one is measured only when a descent has ended.
    """
    size = len(point.moving)
    if size == 0 or not np.isfinite(point.value):
        point.hessian = np.zeros((len(point.raw),) * 2)
        return descend(cost, point, 0)
    few = point.has_few_unknowns
    moves = moves_for_hessian(cost, point)
    is_cheap = (few or moves < size) and has_curvature(cost, point)
    tolerance = gain_tolerance() * (1 if few else size)
    first_units = point.units

    def end_of_round() -> int:
        return min(max_iterations, point.iterations + _ROUND + 2 * moves)

    def update_curvature() -> None:
        measure_hessian(cost, point)
        # An unknown that starts near zero may need to move by many times its size, so its
        # unit grows to ten standard errors. A flat one has no error, hence the cap.
        wanted = np.minimum(10 * point.conditional_errors(), 1e3 * point.units)
        point.units = np.where(cost.scales.linear, np.maximum(first_units, wanted), 1)

    if is_cheap and point.hessian is None:
        update_curvature()
    limit = end_of_round() if is_cheap else max_iterations
    # With few unknowns a descent goes past the tolerance, so that one Hessian will do.
    # With many, its last steps are slow, and the Newton step that follows is quicker.
    enough = gain_tolerance() * (1 / MARGIN if few else MARGIN)
    descend(cost, point, enough, limit, few and is_cheap)
    if not has_curvature(cost, point):
        point.hessian = None
        return point
    while True:
        update_curvature()
        if point.newton_gain() < tolerance:
            # One more Newton step costs little, and doubles the correct digits.
            descend(cost, point, gain_tolerance() / 1e4, point.iterations + 1)
            point.converged = True
            return point
        before = point.value
        enough = tolerance / MARGIN if few else tolerance
        descend(cost, point, enough, end_of_round(), few)
        is_blocked = point.refused is not None and not point.converged
        small = _SMALL_GAIN if point.converged and not few else tolerance / MARGIN
        if is_blocked or before - point.value < small:
            # No more is to be had, within the iterations or the method's own accuracy.
            allowed = max(_CONVERGED_GAIN, MARGIN * tolerance)
            point.converged = point.newton_gain() < allowed
            return point


def descend(
    cost: Cost, point: Minimum, tolerance: float, limit: int = 200, renew: bool = False
) -> Minimum:
    """Move `point` downhill in the basis of the Hessian that it has.

    It has converged if a step is expected to gain under `tolerance` before its count of
    iterations reaches `limit`. Each run of L-BFGS-B stays in a box around its start. The
    next box is smaller if the method failed, and larger if the run ended on a face. A new
    run forgets the curvature that the last one learnt. So with `renew` it has a new Hessian,
    once the steps since the last have cost as much as one does.
    """
    from scipy import sparse

    point.converged = not len(point.moving)
    if point.converged or not np.isfinite(point.value):
        return point
    if cost.is_noisy:
        tolerance = max(
            tolerance, NOISY_GAIN * (MARGIN if point.hessian is None else 1)
        )
    if point.hessian is None:
        # The basis is then the units, scaled so that the first step is at most one unit
        # long. It is sparse, since there may be thousands. Expected gains are only rough.
        steepness = np.linalg.norm((point.units * point.gradient)[point.moving])
        diagonal = point.units / np.sqrt(max(steepness, 1))
        basis = sparse.diags_array(diagonal).tocsc()[:, point.moving]
        tolerance /= MARGIN
    else:
        basis = point.basis()
    origin, measured_at = point.raw, point.iterations
    radius = _RADIUS
    refused_at: set[float] = set()  # the values from which a step was cut short
    while point.iterations < limit and len(refused_at) < _MOST_REFUSALS:
        # An unknown on its own scale that has come far may go several times as far again.
        travelled = np.abs(point.raw - origin) * cost.scales.linear
        units = np.maximum(point.units, 3 * travelled)
        box = radius / np.sqrt(basis.T**2 @ units**-2.0)
        before = point.value
        run = _Run(cost, point, basis, box, tolerance, limit)
        if run.failed_step:
            refused_at.add(point.value)
            radius *= 0.3 * run.failed_step
        elif run.is_on_a_face and before - point.value > tolerance:
            radius = min(2 * radius, _RADIUS)
            refused_at = set() if radius == _RADIUS else refused_at
            if renew and point.iterations - measured_at >= len(box):
                measure_hessian(cost, point)
                basis, measured_at = point.basis(), point.iterations
        else:
            # A line search that expected a little and found nothing has met the method's
            # own error. One that expected much has met a kink or a wrong gradient.
            is_stopped = point.refused is not None or point.iterations >= limit
            point.converged = bool(run.expected < 1e3 * tolerance and not is_stopped)
            break
    return point


class _Stop(Exception):
    """Ends a run from inside the function that SciPy minimises."""


class _Run:
    """One run of L-BFGS-B, which moves `point` to the best position that it tries.

    A position is a vector of coefficients of `basis`, each within ±`box`. The tests for
    stopping are made here, since SciPy's are relative and cannot handle a failure.

    Attributes:
        expected: The largest gain that a trial was expected to make from the best point.
        is_on_a_face: Whether the box held back the last trial.
        failed_step: The length, as a share of the box, of a step on which the method
            failed. It is 0 if there was none.
    """

    def __init__(
        self,
        cost: Cost,
        point: Minimum,
        basis: Any,
        box: np.ndarray,
        tolerance: float,
        limit: int,
    ) -> None:
        from scipy import optimize

        self.expected = self.failed_step = 0.0
        self.is_on_a_face = False
        origin, first_value = point.raw, point.value
        # A line search counts as one iteration, however many of its trials gain.
        line_search = point.iterations + 1
        best, best_slope = np.zeros(len(box)), basis.T @ point.gradient

        def value_and_slope(position: np.ndarray) -> tuple[float, np.ndarray]:
            """The cost at a position that SciPy proposes, unless it is time to stop."""
            nonlocal best, best_slope
            if np.array_equal(position, best):
                return point.value, best_slope
            # If this position were the minimum of a parabola, it would gain so much.
            expected = abs(best_slope @ (position - best)) / 2
            self.expected = max(self.expected, expected)
            self.is_on_a_face = np.max(np.abs(position) / box) > 0.999
            point.refused = point.refused if self.is_on_a_face else None
            # On a face, a new box is worth more than the last hundredth of the gain.
            enough = self.is_on_a_face * (first_value - point.value) / 100
            if expected < max(tolerance, enough) or point.iterations >= limit:
                raise _Stop
            raw, slopes = cost.scales.after(origin, basis @ position)
            value, gradient = cost(raw)
            if not np.isfinite(value):
                point.refused = raw
                self.failed_step = np.max(np.abs(position - best) / box)
                raise _Stop
            slope = basis.T @ (gradient * slopes)
            if value < point.value:
                point.raw, point.value, point.gradient = raw, value, gradient
                point.iterations = line_search
                best, best_slope, self.expected = position.copy(), slope, 0.0
            return value, slope

        def next_line_search(_: np.ndarray) -> None:
            nonlocal line_search
            line_search = point.iterations + 1

        with contextlib.suppress(_Stop):
            optimize.minimize(
                value_and_slope,
                best,
                method="L-BFGS-B",
                jac=True,
                callback=next_line_search,
                bounds=np.column_stack([-box, box]),
                options={"maxcor": 20, "ftol": 0, "gtol": 0},
            )
