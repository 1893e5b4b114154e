"""Where a search ended: all that intervals, the bootstrap and a saved file need of a fit."""

from typing import NamedTuple

import numpy as np

from .curvature import Minimum
from .objective import Cost


class Estimate(NamedTuple):
    cost: Cost  # whose setup holds the estimated values
    point: Minimum
    covariance: np.ndarray  # of the unconstrained vector

    def values(self) -> np.ndarray:
        return self.cost.unknowns.to_values(self.point.raw)

    def standard_errors(self) -> np.ndarray:
        """Of `values`, by the delta method."""
        stretch = self.cost.unknowns.stretches(self.point.raw)
        sd = np.sqrt(np.diag(self.covariance))
        return np.where(np.isfinite(sd), stretch, 1) * sd
