"""Standard errors, and the reasons not to trust them.

The covariance is the inverse of the Hessian of minus the log-likelihood, over the
directions in which it curves upward. The other directions, the limits and a failure to
converge each become a warning that names the unknowns involved.
"""

from collections.abc import Sequence

import numpy as np

from ..._core.faults import FLOAT64_HINT
from ..._core.precision import epsilon, float_type
from ..._core.status import SolveError, Status
from ...data.series import TimeSeries
from ...methods import Method
from ..failures import require_success
from ..parameters.unknowns import Unknowns
from ..search.curvature import Minimum, has_curvature, whitening
from ..search.limits import Limit
from ..search.objective import Cost
from ..search.search import Result

# In the basis, a curvature is ±1 or nearly 0. Below this it is flat or the wrong way.
_LEAST_CURVATURE = 0.5
# A direction is flat too if its unknowns, taken alone, curve this many times as much, as
# little but the error of the finite differences is then left.
_CANCELLATION = 1e7
# So is one whose standard error is over this many units, each of which is a large change.
_LARGEST_ERROR = 20
# A flat direction involves the unknowns that move by this share of the largest move.
_INVOLVED = 0.05
# At this correlation, each of two errors is five times what it is with the other held.
_RIDGE = 0.98
# A level of noise is vanishing if its logarithm has fallen by this much from its start,
# and the cost still has this slope in it. Each value that is fitted exactly adds 1 to
# the slope for a standard deviation, and 0.5 for a variance.
_VANISHING_FALL = 5.0
_VANISHING_SLOPE = 0.5
# Predictions narrower than this many roundings of the data are exact.
_ROUNDINGS = 10
# So that warnings stay short: the ridges, the steepest unknowns and the names in a list.
_MOST_RIDGES = 5
_MOST_STEEPEST = 3
_MOST_NAMES = 8


def diagnose(
    cost: Cost, result: Result, max_iterations: int, failed: Sequence[Method]
) -> tuple[np.ndarray, list[str]]:
    """The covariance of the unconstrained vector, and warnings that name unknowns.

    An unknown that the data do not determine gets an infinite variance. A point that
    only rounding makes an optimum is marked as not converged.
    """
    point, limits = result
    labels = np.array(cost.unknowns.labels())
    size = len(labels)
    warnings = []
    if _follows_the_data_exactly(cost, point):
        point.converged = False
        reason = (
            "The fit did not converge: the model follows the data to the last digit."
        )
        warnings.append(reason + _vanishing_noise(cost, point, least_slope=-np.inf))
    elif not point.converged:
        reason = _why_it_stopped(cost, point, max_iterations, failed)
        warnings.append(reason + _vanishing_noise(cost, point, _VANISHING_SLOPE))
    if point.hessian is None:
        if point.converged or not has_curvature(cost):
            warnings.append(f"Standard errors are not computed for {size} unknowns.")
        return np.diag(np.full(size, np.inf)), warnings

    warnings += [_limit_message(limit, cost.unknowns) for limit in limits]
    inside = np.delete(np.arange(size), [limit.place for limit in limits])
    undetermined = {i for limit in limits for i in (limit.place, *limit.coupled)}
    covariance = np.zeros((size, size))
    if len(inside):
        hessian = point.hessian[np.ix_(inside, inside)]
        units = point.units[inside]
        basis = whitening(hessian, units)
        flat = _flat_directions(hessian, basis, units)
        for direction in basis.T[flat]:
            share = np.abs(direction) / units
            involved = inside[share > _INVOLVED * share.max()]
            # Away from an optimum, the curvature says nothing about the data.
            if point.converged and not undetermined.issuperset(involved):
                warnings.append(_flat_message(labels[involved]))
            undetermined.update(involved)
        covariance[np.ix_(inside, inside)] = basis[:, ~flat] @ basis[:, ~flat].T
    # An unknown that has a share only in flat directions has been given no variance.
    undetermined.update(np.flatnonzero(np.diag(covariance) == 0))
    for i in undetermined:
        covariance[i, :] = covariance[:, i] = 0
        covariance[i, i] = np.inf
    if point.converged:
        warnings += _ridges(covariance, labels)
    return covariance, warnings


def refusal_at(
    cost: Cost, raw: np.ndarray, also_failed: Sequence[Method] = ()
) -> tuple[str, Status | None]:
    """Why the likelihood has no value or no gradient at `raw`."""
    try:
        (_, outcome), _ = cost.attempt(raw)
        require_success(cost.unknowns.decode(raw, cost.setup), outcome, also_failed)
    except SolveError as error:
        return str(error), error.status
    return "The likelihood's gradient is not finite there. Start elsewhere.", None


def _why_it_stopped(
    cost: Cost, point: Minimum, max_iterations: int, failed: Sequence[Method]
) -> str:
    steepest = np.argsort(-np.abs(point.gradient * point.units))[:_MOST_STEEPEST]
    names = _listed(np.array(cost.unknowns.labels())[steepest])
    if point.refused is not None and not np.isfinite(cost(point.refused)[0]):
        why, _ = refusal_at(cost, point.refused, failed)
        return f"The fit did not converge, because the method refused the next point. {why}"
    if point.iterations >= max_iterations:
        return (
            f"The fit did not converge in {point.iterations} iterations; it is still "
            f"moving most in {names}. Raise `max_iterations`, or start elsewhere."
        )
    return (
        f"The fit did not converge: the likelihood still slopes, most in {names}, but "
        "steps along it find no maximum. It may have none, or be too rough: tighten the "
        "method's `rtol`, or fix an unknown."
        + (f" {FLOAT64_HINT}" if float_type() == np.float32 else "")
    )


def _follows_the_data_exactly(cost: Cost, point: Minimum) -> bool:
    """Rounding then makes the Hessian vast, so that any slope looks like an optimum."""
    data = cost.setup.data
    if not isinstance(data, TimeSeries):
        return False
    sizes = np.abs(np.asarray(data.x, float))
    sizes = sizes[np.isfinite(sizes)]
    sizes[sizes == 0] = epsilon()  # Zero has no size of its own, and no logarithm.
    # The first value of each group may or may not have a term in the likelihood.
    terms = np.array([sizes.size, max(sizes.size - len(data.labels), 1)])
    log_width = np.max(point.value / terms)
    return bool(log_width < np.mean(np.log(_ROUNDINGS * epsilon() * sizes)))


def _vanishing_noise(cost: Cost, point: Minimum, least_slope: float) -> str:
    """A further sentence, if a level of noise has collapsed with a slope over `least_slope`."""
    fallen = cost.unknowns.encode(cost.setup) - point.raw > _VANISHING_FALL
    vanishing = fallen & (point.gradient > least_slope)
    for item in cost.unknowns.items:
        is_field = item.path[0] in ("model", "data") and item.range.low == 0
        if is_field and vanishing[cost.unknowns.slice_of(item)].any():
            return (
                f" The likelihood keeps rising as {item.label} falls to 0. If the model can "
                f"follow the data exactly there is no maximum, so fix {item.label}."
            )
    return ""


def _limit_message(limit: Limit, unknowns: Unknowns) -> str:
    labels = np.array(unknowns.labels())
    message = _flat_message(labels[sorted([limit.place, *limit.coupled])])
    if limit.side == 0:
        return message
    label = labels[limit.place]
    allowed = unknowns.ranges()[limit.place]
    end = allowed.low if limit.side < 0 else allowed.high
    if np.isfinite(end) and not limit.coupled:
        return (
            f"{label} sits on its bound of {end:g}, so it has no standard error. "
            "Fix it there, or use a profile interval."
        )
    goal = f"{end:g}".replace("inf", "infinity")
    return f"{message} The fit is as good in the limit where {label} goes to {goal}."


def _flat_directions(
    hessian: np.ndarray, basis: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Those that curve the wrong way, or too little beside their unknowns' own curvature."""
    curvature = np.einsum("ik,ij,jk->k", basis, hessian, basis)
    alone = np.abs(np.diag(hessian)) @ basis**2
    vast = np.max(np.abs(basis) / units[:, None], axis=0) > _LARGEST_ERROR
    return (curvature < _LEAST_CURVATURE) | (alone > _CANCELLATION) | vast


def _flat_message(labels: np.ndarray) -> str:
    names = _listed(labels)
    if len(labels) == 1:
        return f"The data do not determine {names}. Fix it, or remove it from `free`."
    return (
        f"{names} cannot be told apart: the data determine only a combination of them. "
        "Fix one of them."
    )


def _ridges(covariance: np.ndarray, labels: np.ndarray) -> list[str]:
    sd = np.sqrt(np.diag(covariance))
    known = np.flatnonzero(np.isfinite(sd))
    correlation = covariance[np.ix_(known, known)] / np.outer(sd[known], sd[known])
    pairs = np.argwhere(np.triu(np.abs(correlation), 1) > _RIDGE)[:_MOST_RIDGES]
    return [
        f"{_listed(labels[known[pair]])} lie on a ridge (correlation "
        f"{correlation[tuple(pair)]:.3f}) and are hard to tell apart."
        for pair in pairs
    ]


def _listed(labels: np.ndarray) -> str:
    names = [str(label) for label in labels]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
