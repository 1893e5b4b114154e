"""Testing one fit against another."""

from typing import Any, NamedTuple

import numpy as np

from ..data import Moments
from .result import Fit


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio_test`."""

    statistic: float
    degrees_of_freedom: float
    p_value: float


def likelihood_ratio_test(null: Fit, alternative: Fit) -> LikelihoodRatio:
    """Test a fit against one of the same data that contains it.

        2 (log L₁ − log L₀) ~ χ², with the difference in degrees of freedom

    That law does not hold if the null fixes a parameter on its bound, or leaves one
    undefined, as it does the time of a change. Use a bootstrap there.

    Args:
        null: The fit with fewer unknowns.
        alternative: The fit with more.

    Returns:
        The `statistic`, its `degrees_of_freedom` and the `p_value`.

    Example:
        >>> data = dme.TimeSeries([0, 50, 100, 150], [0.0, 1.0, 2.0, 6.0])
        >>> problem = dme.OrnsteinUhlenbeck(sigma=1.0), {"mu": 0.0, "beta": 1.0}, data
        >>> null = dme.fit(*problem, free=["mu"])
        >>> alternative = dme.fit(*problem, free=["mu", "sigma"])
        >>> print(f"{dme.likelihood_ratio_test(null, alternative).statistic:.1f}")
        18.3
    """
    from scipy import stats

    if not np.array_equal(_table(null.data), _table(alternative.data), equal_nan=True):
        raise ValueError(
            "The two fits are of different data, so they cannot be compared. Fit both to "
            "the same data."
        )
    freedom = alternative.degrees_of_freedom - null.degrees_of_freedom
    statistic = 2 * (alternative.log_likelihood - null.log_likelihood)
    if freedom <= 0:
        raise ValueError(
            "The alternative must have more unknowns than the null. Swap the two."
        )
    if statistic < -0.01:
        raise ValueError(
            "The alternative fits worse than the null, so it does not contain it or has "
            "not converged. Fit it again from the null's estimates."
        )
    statistic = max(statistic, 0.0)
    return LikelihoodRatio(statistic, freedom, float(stats.chi2.sf(statistic, freedom)))


def _table(data: Any) -> np.ndarray:
    """The times and the observations, without the noise, which a fit may have changed."""
    return np.column_stack([data.t, data.mean if isinstance(data, Moments) else data.x])
