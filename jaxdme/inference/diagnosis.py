"""Standard errors, and the reasons not to trust them."""

import numpy as np

from .optimiser import Minimum, Objective, whitening
from .unknowns import Unknowns


def diagnose(
    objective: Objective, point: Minimum, unknowns: Unknowns
) -> tuple[np.ndarray, list[str]]:
    """The covariance of the unconstrained vector, and warnings that name unknowns.

    An unknown that the data do not determine gets an infinite variance.
    """
    labels, size = np.array(unknowns.labels()), len(point.raw)
    warnings = []
    if not point.converged:
        steepest = np.argsort(-np.abs(point.gradient * point.units))[:3]
        warnings.append(
            f"The fit did not converge in {point.iterations} iterations; it is still "
            f"moving most in {_listed(labels[steepest])}. Raise `max_iterations`, or "
            "start elsewhere."
        )
    if point.hessian is None:
        warnings.append(f"Standard errors are not computed for {size} unknowns.")
        return np.full((size, size), np.inf), warnings

    bound = _on_bounds(objective, point, unknowns)
    warnings += [
        f"{labels[i]} sits on its bound of {end:g}, so it has no standard error. "
        "Fix it there, or use a profile interval."
        for i, end in bound.items()
    ]
    inside = np.array([i for i in range(size) if i not in bound], int)
    covariance, undetermined = np.zeros((size, size)), set(bound)
    if len(inside):
        hessian, units = point.hessian[np.ix_(inside, inside)], point.units[inside]
        basis = whitening(hessian, units)
        flat = _flat_directions(hessian, basis, units)
        for direction in basis.T[flat]:
            share = np.abs(direction) / units
            involved = inside[share > 0.05 * share.max()]
            if not undetermined.issuperset(involved):
                warnings.append(_flat_message(labels[involved]))
            undetermined.update(involved)
        covariance[np.ix_(inside, inside)] = basis[:, ~flat] @ basis[:, ~flat].T
    for i in undetermined:
        covariance[i, :] = covariance[:, i] = 0
        covariance[i, i] = np.inf
    return covariance, warnings + _ridges(covariance, labels)


def _flat_directions(
    hessian: np.ndarray, basis: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Those that curve the wrong way, or too little beside their unknowns' own curvature."""
    curvature = np.einsum("ik,ij,jk->k", basis, hessian, basis)
    alone = np.abs(np.diag(hessian)) @ basis**2
    vast = np.max(np.abs(basis) / units[:, None], axis=0) > 20
    return (curvature < 0.5) | (alone > 1e7) | vast


def _on_bounds(
    objective: Objective, point: Minimum, unknowns: Unknowns
) -> dict[int, float]:
    """The unknowns that lose nothing by moving all the way to an end of their range."""
    assert point.hessian is not None
    found = {}
    for i, allowed in enumerate(unknowns.ranges()):
        if allowed.is_line or point.hessian[i, i] > 0.1:
            continue
        ends = zip((-1, 1), (allowed.low, allowed.high), allowed.bounded, strict=True)
        for direction, end, finite in ends:
            if not finite:
                continue
            closer, further = (
                point.raw + 8 * sign * (np.arange(len(point.raw)) == i)
                for sign in (direction, -direction)
            )
            # If the other way loses nothing either, the unknown has no effect at all.
            if objective(closer)[0] < point.value + 1e-3 and (
                objective(further)[0] > point.value + 1e-7
            ):
                found[i] = end
    return found


def _flat_message(labels: np.ndarray) -> str:
    if len(labels) == 1:
        return (
            f"The data do not determine {labels[0]}. Fix it, or remove it from `free`."
        )
    return (
        f"{_listed(labels)} cannot be told apart: the data determine only a combination "
        "of them. Fix one of them."
    )


def _ridges(covariance: np.ndarray, labels: np.ndarray) -> list[str]:
    sd = np.sqrt(np.diag(covariance))
    known = np.flatnonzero(np.isfinite(sd))
    correlation = covariance[np.ix_(known, known)] / np.outer(sd[known], sd[known])
    pairs = np.argwhere(np.triu(np.abs(correlation), 1) > 0.98)[:5]
    return [
        f"{_listed(labels[known[pair]])} lie on a ridge (correlation "
        f"{correlation[tuple(pair)]:.3f}) and are hard to tell apart."
        for pair in pairs
    ]


def _listed(labels: np.ndarray) -> str:
    names = [str(label) for label in labels]
    if len(names) > 8:
        names = [*names[:7], f"{len(names) - 7} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
