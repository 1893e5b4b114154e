"""Where a search ended: all that intervals, the bootstrap and a saved file need of a fit."""

from typing import NamedTuple

import numpy as np

from .curvature import Minimum
from .objective import Cost


class Estimate(NamedTuple):
    """An optimum with its uncertainty, on the scale of the unconstrained vector."""

    cost: Cost  # whose setup holds the estimated values
    point: Minimum
    covariance: np.ndarray  # with an infinite variance for an undetermined unknown

    def values(self) -> np.ndarray:
        """The estimates on their own scales, as one flat array."""
        return self.cost.unknowns.to_values(self.point.raw)

    def standard_errors(self) -> np.ndarray:
        """The standard errors of `values`, by the delta method."""
        slopes = self.cost.unknowns.stretches(self.point.raw)
        sd = np.sqrt(np.diag(self.covariance))
        return np.where(np.isfinite(sd), slopes, 1) * sd
