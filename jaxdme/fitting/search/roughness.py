"""The weight λ of the roughness penalty, by marginal likelihood.

The penalty λ θᵀSθ/2 is minus the logarithm of a normal prior. By Laplace's method,

    − log p(data | λ) = the least cost + ½ log det H − ½ rank(S) log λ + a constant,

where H is the Hessian of the cost. Near one optimum the likelihood is taken to be quadratic,
which gives that for every λ with no further fit. The fit is then repeated at the best λ.

Reference:
    Wood (2011), "Fast stable restricted maximum likelihood and marginal likelihood estimation
    of semiparametric generalized linear models".
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...methods import Method
from .curvature import MOST_FOR_CURVATURE, Minimum
from .objective import Cost
from .search import Search
from .whole import Found, optimum_of

# The factors by which λ may differ from that of the last fit.
_FACTORS = np.exp(np.linspace(-14, 14, 281))
# It has settled once it moves by less than this factor, or after so many fits.
_SETTLED = 1.3
_MOST_FITS = 8
# The least λ is taken whose log marginal likelihood is this near the best. A constant is the
# limit of an infinite one.
_AS_GOOD = 0.01
# At first each free value is taken to differ from its neighbours by this share of its size.
_FIRST_SPREAD = 0.2


class _Marginal(NamedTuple):
    """What each of the `_FACTORS` would give, along axes that are uncorrelated for them all."""

    costs: np.ndarray  # minus the log marginal likelihood
    axes: np.ndarray  # the columns are moves of one standard error at the last fit
    moves: np.ndarray  # of the optimum
    variances: np.ndarray


def with_chosen_roughness(
    search: Search, first: np.ndarray, named: Method | None
) -> tuple[Found, np.ndarray]:
    """The fit at the best weight, and what the weight's own uncertainty adds to its covariance."""
    cost = search.cost
    if cost.unknowns.size > MOST_FOR_CURVATURE:
        raise ValueError(
            f'roughness="auto" takes at most {MOST_FOR_CURVATURE} unknowns, and there are '
            f"{cost.unknowns.size:,}. Use fewer knots, or give `roughness` a number."
        )
    curvature = cost.roughness_slopes(first)[1]
    if not (rank := _rank(curvature)):
        raise ValueError(
            'roughness="auto" needs a free schedule with several values, such as a '
            "PiecewiseLinear. Name one in `free`, or leave `roughness` out."
        )
    weight = rank / (np.diag(curvature) @ (_FIRST_SPREAD * cost.units_at(first)) ** 2)
    for _ in range(_MOST_FITS):
        own = dataclasses.replace(cost, roughness=float(weight))
        found = optimum_of(dataclasses.replace(search, cost=own), first, named)
        own, point, _ = found[0]
        marginal = _marginal(own, point)
        factor = _FACTORS[np.argmax(marginal.costs <= marginal.costs.min() + _AS_GOOD)]
        if 1 / _SETTLED < factor < _SETTLED:
            break
        weight, first = weight * factor, point.raw
        search = dataclasses.replace(search, is_near=True)
    return found, _added_covariance(marginal)  # pyright: ignore[reportPossiblyUnboundVariable]


def _rank(curvature: np.ndarray) -> int:
    sizes = np.sqrt(np.abs(np.diag(curvature)))
    sizes = np.where(sizes > 0, sizes, 1)
    return int(np.sum(np.linalg.eigvalsh(curvature / np.outer(sizes, sizes)) > 1e-5))


def _marginal(cost: Cost, point: Minimum) -> _Marginal:
    slope, curvature = (cost.roughness * a for a in cost.roughness_slopes(point.raw))
    basis, rank = point.basis(), _rank(curvature)
    # Along each axis, this share of the cost's curvature is the penalty's.
    shares, vectors = np.linalg.eigh(basis.T @ curvature @ basis)
    shares, axes = np.clip(shares[-rank:], 1e-12, 1), basis @ vectors[:, -rank:]
    pulls, rises = slope @ axes, _FACTORS[:, None] - 1
    curvatures = 1 + rises * shares
    terms = pulls**2 / shares * rises / curvatures + np.log(
        curvatures / _FACTORS[:, None]
    )
    return _Marginal(
        terms.sum(axis=1) / 2, axes, -rises * pulls / curvatures, 1 / curvatures
    )


def _added_covariance(marginal: _Marginal) -> np.ndarray:
    """The mean squared error over λ, less that for the chosen λ alone.

    The prior is flat in 1/√λ, which is the standard deviation of the slopes.
    """
    costs, axes, moves, variances = marginal
    weights = np.exp(costs.min() - costs) / np.sqrt(_FACTORS)
    weights /= weights.sum()
    added = np.diag(weights @ variances - 1) + moves.T @ (weights[:, None] * moves)
    return axes @ added @ axes.T
