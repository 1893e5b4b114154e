"""Values of the unknowns that the data allow, for a forecast to average over.

They are spread evenly through the normal law that the standard errors describe. A short series
has a skewed likelihood with long tails, which that law misses. So with few unknowns they are
spread more widely, and weighted by the likelihood itself, as in importance sampling.
"""

from typing import Any

import numpy as np

from ...processes import has_one_variable
from ..search.estimate import Estimate

# So many values are drawn, or half as many for several variables, whose forecasts are slow.
_DRAWS = 32
_MOST_DRAWS = 128
# With weights, they are drawn again in these numbers until they count as so many.
_CANDIDATES = 32, 128, 512
_ENOUGH = 12
# With more rows than this, the normal law is near enough, and a likelihood is slow.
_MOST_ROWS = 5000


def plausible_values(fit: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """A row of the unconstrained vector for each draw, and their weights.

    An unknown that has no standard error stays at its estimate.
    """
    cost, point, covariance = fit
    known = np.isfinite(np.diag(covariance))
    if not known.any():
        return point.raw[None], np.ones(1)
    sd = np.sqrt(np.diag(covariance)[known])
    values, vectors = np.linalg.eigh(
        covariance[np.ix_(known, known)] / np.outer(sd, sd)
    )
    # The largest axes come first, since the first dimensions of the points are the most even.
    axes = np.zeros((len(sd), len(known)))
    axes[:, known] = (sd[:, None] * vectors * np.sqrt(np.abs(values))).T[::-1]

    def moved(z: np.ndarray) -> np.ndarray:
        return np.array([cost.scales.after(point.raw, move)[0] for move in z @ axes])

    is_single = has_one_variable(cost.setup.model)
    is_quick = is_single and not cost.is_noisy and len(cost.setup.data.t) <= _MOST_ROWS
    if is_quick and point.has_few_unknowns:
        for count in _CANDIDATES:
            z = even_normals(count, len(sd))
            raws = moved(z * (1 + 1.5 / max(len(sd), 3)))
            logs = np.sum(z**2, axis=1) / 2 - [cost(raw)[0] for raw in raws]
            if not np.isfinite(logs).any():
                continue
            weights = np.exp(logs - logs.max())
            if (
                weights.sum() ** 2 >= _ENOUGH * np.sum(weights**2)
                or count == _CANDIDATES[-1]
            ):
                return _fewer(raws, weights / weights.sum())
    count = min(max(_DRAWS // (2 - is_single), 2 * len(sd)), _MOST_DRAWS)
    return moved(even_normals(count, len(sd))), np.full(count, 1 / count)


def even_normals(count: int, size: int) -> np.ndarray:
    """`count` rows that stand for a standard normal law in `size` dimensions.

    They are Sobol's points and their mirror images. If there are enough, they are scaled to
    have just the right covariance.
    """
    from scipy import special, stats

    half = count // 2
    sobol: Any = stats.qmc.Sobol  # Its types lack `seed`, which every version takes.
    shares = sobol(size, seed=0).random_base2((half - 1).bit_length())[:half]
    z = special.ndtri(shares)
    if half >= size:
        left, _, right = np.linalg.svd(z, full_matrices=False)
        z = np.sqrt(half) * left @ right
    return np.concatenate([z, -z])


def chosen(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The place at which the running sum of `weights` passes each of `shares`."""
    return np.minimum(np.searchsorted(np.cumsum(weights), shares), len(weights) - 1)


def evenly(count: int) -> np.ndarray:
    """The middles of `count` equal parts of (0, 1)."""
    return (np.arange(count) + 0.5) / count


def _fewer(raws: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without those that hardly count; or, if many are left, a systematic sample of them."""
    kept = np.flatnonzero(weights > 1e-3)
    if len(kept) > 1.5 * _DRAWS:
        kept, weights = np.unique(chosen(weights, evenly(48)), return_counts=True)
    else:
        weights = weights[kept]
    return raws[kept], weights / weights.sum()
