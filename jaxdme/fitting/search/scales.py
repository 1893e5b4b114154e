"""How the entries of the unconstrained vector, `raw`, stand for the unknowns.

An unknown whose range is the whole line is its own entry. One with a single end is
represented by a logarithm, and one with two ends by a logit.
"""

from typing import NamedTuple

import numpy as np

# A straight line toward an end of a range becomes an exponential approach once this share
# of the distance is left, so that it never arrives.
_LEAST_FACTOR = 0.5


class Scales(NamedTuple):
    """Flags, with one entry for each entry of `raw`.

    Attributes:
        has_low: Whether the unknown's range has a finite lower end.
        has_high: Whether it has a finite upper end.
        is_force: Whether it is a force of a model whose drift is linear in its forces.
    """

    has_low: np.ndarray
    has_high: np.ndarray
    is_force: np.ndarray

    @property
    def linear(self) -> np.ndarray:
        """Which entries are the unknowns themselves."""
        return ~self.has_low & ~self.has_high

    def after(self, origin: np.ndarray, move: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `raw` that `move` leads to from `origin`, and its slopes in the move.

        A large population fixes r/lam closely. That ridge is straight in (r, lam) but
        curved in (r, log lam), where an optimiser creeps along it. So a move is linear
        in each force itself, though to first order it is a change of `raw`:

            raw = origin + log(1 + (1 − s) move) − log(1 − s move)

        Here s is how far along its range the force is: 0 if the range has no upper end,
        and 1 if it has no lower end. Any other unknown just adds the move.
        """
        is_curved = self.is_force & ~self.linear
        logistic = (1 + np.tanh(origin / 2)) / 2
        share = np.where(self.has_low, logistic, 1) * self.has_high
        from_low, low_slope = _log_of_factor((1 - share) * move)
        from_high, high_slope = _log_of_factor(-share * move)
        slopes = (1 - share) * low_slope + share * high_slope
        change = np.where(is_curved, from_low - from_high, move)
        return origin + change, np.where(is_curved, slopes, 1)


def _log_of_factor(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(1 + u), continued along its tangent below `_LEAST_FACTOR`, and its slope."""
    factor = np.maximum(1 + u, _LEAST_FACTOR)
    return np.log(factor) + (1 + u - factor) / _LEAST_FACTOR, 1 / factor
