"""Standard errors, and the reasons not to trust them.

The covariance is the inverse of the Hessian of minus the log-likelihood, over the
directions in which it curves upward. The other directions, the limits and a failure to
converge each become a warning that names the unknowns involved.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._core.faults import FLOAT64_HINT
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.status import SolveError, Status
from ...data.series import TimeSeries
from ...methods import Method
from ..failures import require_success
from ..parameters.unknowns import Unknowns
from ..search.curvature import Limit, Minimum, has_curvature
from ..search.objective import Cost

# Along a direction of the whitening basis, the curvature is ±1 or nearly 0. Below this
# the direction is flat, or curves the wrong way.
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
# Predictions narrower than this many roundings of the data count as exact, in float64 and
# in float32. A search stalls once the error of their mean is one rounding, but in float32 real
# data come close to that.
_ROUNDINGS = 1000, 10
# So that warnings stay short, they name no more ridges than this, nor unknowns than that.
_MOST_RIDGES = 5
_MOST_NAMES = 8


def diagnose(
    cost: Cost, point: Minimum, max_iterations: int, failed: Sequence[Method]
) -> tuple[np.ndarray, list[str]]:
    """The covariance of the unconstrained vector, and warnings that name unknowns.

    An unknown that the data do not determine gets an infinite variance. A point that
    only rounding makes an optimum is marked as not converged. The warnings advise none
    of the methods that have `failed`.
    """
    labels = np.array(cost.unknowns.labels())
    warnings = []
    if _follows_the_data_exactly(cost, point):
        point.converged = False
        text = "The fit did not converge: the model follows the data to the last digit."
        warnings.append(text + _vanishing_noise(cost, point, least_slope=-np.inf))
    elif not point.converged:
        text = _why_it_stopped(cost, point, max_iterations, failed)
        warnings.append(text + _vanishing_noise(cost, point, least_slope=0.5))
    if point.hessian is None:
        if point.converged or not has_curvature(cost, point):
            warnings.append(
                f"Standard errors are not computed for {len(labels)} unknowns."
            )
        return np.diag(np.full(len(labels), np.inf)), warnings

    warnings += [_limit_message(limit, cost.unknowns) for limit in point.limits]
    undetermined = {i for limit in point.limits for i in (limit.place, *limit.coupled)}
    # The unknowns in a limit are held there, and the others' errors take them as known.
    basis = dataclasses.replace(point, held=[a.place for a in point.limits]).basis()
    in_units = np.abs(basis.T) / point.units
    is_flat = np.sum(basis * (point.hessian @ basis), axis=0) < _LEAST_CURVATURE
    is_flat |= np.abs(np.diag(point.hessian)) @ basis**2 > _CANCELLATION
    is_flat |= in_units.max(axis=1) > _LARGEST_ERROR
    for moves in in_units[is_flat]:
        involved = np.flatnonzero(moves > _INVOLVED * moves.max())
        # Away from an optimum, the curvature says nothing about the data.
        if point.converged and not undetermined.issuperset(involved):
            warnings.append(_flat_message(labels[involved]))
        undetermined.update(involved)
    covariance = basis[:, ~is_flat] @ basis[:, ~is_flat].T
    # An unknown that has a share only in flat directions has been given no variance.
    for i in undetermined.union(np.flatnonzero(np.diag(covariance) == 0)):
        covariance[i, :] = covariance[:, i] = 0
        covariance[i, i] = np.inf
    return covariance, warnings + (
        _ridges(covariance, labels) if point.converged else []
    )


def refusal_at(
    cost: Cost, raw: np.ndarray, also_failed: Sequence[Method] = ()
) -> tuple[str, Status | None]:
    """Why the likelihood has no value or no gradient at `raw`, with any status."""
    try:
        require_success(cost.setup_at(raw), cost.attempt(raw).outcome, also_failed)
    except SolveError as error:
        return str(error), error.status
    return "The likelihood's gradient is not finite there. Start elsewhere.", None


def _why_it_stopped(
    cost: Cost, point: Minimum, max_iterations: int, failed: Sequence[Method]
) -> str:
    """The warning for a fit that has not converged. It names the three steepest unknowns."""
    slopes = np.abs(point.gradient * point.units)
    slopes[list(point.held)] = (
        0  # A jump time sits on a kink, where a slope means nothing.
    )
    steepest = np.argsort(-slopes)[:3]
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
    """Whether the predictions are about as narrow as the rounding of the data.

    The Hessian is then vast, so that any slope looks like an optimum. The cost for each
    observation is about the logarithm of its prediction's width.
    """
    data = cost.setup.data
    if not isinstance(data, TimeSeries):
        return False
    sizes = np.abs(np.asarray(data.x, float))
    sizes = sizes[np.isfinite(sizes)]
    sizes[sizes == 0] = epsilon()  # Zero has no size of its own, and no logarithm.
    # The first value of each group may or may not have a term in the likelihood.
    terms = np.array([sizes.size, max(sizes.size - len(data.labels), 1)])
    log_width = np.max(point.value / terms)
    narrowest = by_precision(*_ROUNDINGS) * epsilon() * sizes
    return bool(log_width < np.mean(np.log(narrowest)))


def _vanishing_noise(cost: Cost, point: Minimum, least_slope: float) -> str:
    """A further sentence for a warning, if a level of noise is collapsing toward 0.

    It is collapsing if its logarithm has fallen by 5 from its start, and the cost still
    has a slope over `least_slope` in that. Each value that is fitted exactly adds 1 to the
    slope for a standard deviation, and 0.5 for a variance.
    """
    fallen = cost.unknowns.encode(cost.setup) - point.raw > 5
    vanishing = fallen & (point.gradient > least_slope)
    for item in cost.unknowns.items:
        is_field = item.path[0] in ("model", "data") and item.range.low == 0
        if is_field and vanishing[cost.unknowns.places_of(item)].any():
            return (
                f" The likelihood keeps rising as {item.label} falls to 0. If the model can "
                f"follow the data exactly there is no maximum, so fix {item.label}."
            )
    return ""


def _limit_message(limit: Limit, unknowns: Unknowns) -> str:
    """The warning for an unknown that sits on a bound, or runs off along with others."""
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


def _flat_message(labels: np.ndarray) -> str:
    """The warning for a direction, in these unknowns, along which the fit is no worse."""
    names = _listed(labels)
    if len(labels) == 1:
        return f"The data do not determine {names}. Fix it, or remove it from `free`."
    return (
        f"{names} cannot be told apart: the data determine only a combination of them. "
        "Fix one of them."
    )


def _ridges(covariance: np.ndarray, labels: np.ndarray) -> list[str]:
    """A warning for each pair of unknowns whose estimates are almost perfectly correlated."""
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
    """The labels as "a, b and c", with a count in place of the end of a long list."""
    names = [str(label) for label in labels]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
