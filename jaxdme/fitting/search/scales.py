"""What the optimiser minimises, and two views of it.

An `Objective` is a function of an unconstrained vector. `Restricted` holds some of its
entries, and `Around` writes it as a function of a move from a point.
"""

import dataclasses
from typing import NamedTuple, Protocol

import numpy as np

# A straight line toward an end of a range becomes an exponential approach at this share
# of the distance, so that it never arrives.
_LEAST_FACTOR = 0.25


class Scales(NamedTuple):
    """How each entry of the vector stands for its unknown."""

    has_low: np.ndarray  # With one end it is a logarithm, and with both a logit.
    has_high: np.ndarray
    # Whether the drift is linear in the unknown, so that its ridges are straight.
    straight: np.ndarray
    # The Hessian is zero between two owners, but for −1. See `owners_of`.
    owner: np.ndarray
    turn: np.ndarray

    @property
    def linear(self) -> np.ndarray:
        """Which entries are the unknowns themselves."""
        return ~self.has_low & ~self.has_high


class Objective(Protocol):
    """A function of an unconstrained vector, which is called `raw` throughout."""

    def __call__(self, raw: np.ndarray, /) -> tuple[float, np.ndarray]:
        """The value, which is infinite on failure, and the gradient."""
        ...

    @property
    def scales(self) -> Scales: ...


@dataclasses.dataclass(frozen=True)
class Restricted:
    """An objective of the `moving` entries alone, with the others held at `raw`."""

    whole: Objective
    raw: np.ndarray
    moving: np.ndarray

    def __call__(self, part: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.whole(self.filled(part))
        return value, gradient[self.moving]

    @property
    def scales(self) -> Scales:
        return Scales._make(flags[self.moving] for flags in self.whole.scales)

    def filled(self, part: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """A whole vector, whose held entries are those of `others`, or else of `raw`."""
        whole = (self.raw if others is None else others).copy()
        whole[self.moving] = part
        return whole

    def block(self, matrix: np.ndarray | None) -> np.ndarray | None:
        """The rows and columns of the moving entries."""
        return None if matrix is None else matrix[np.ix_(self.moving, self.moving)]


class Around:
    """An objective as a function of a move away from `origin`.

    A large population fixes r/lam closely. That ridge is straight in (r, lam) but curved
    in (r, log lam), where an optimiser creeps along it. So a move is linear in each
    `straight` unknown itself, and to first order it is a change of `raw`:

        raw = origin + log(1 + (1 − s) move) − log(1 − s move)

    Here s is how far along its range the unknown is: 0 with no upper end, 1 with no lower.
    """

    def __init__(self, objective: Objective, origin: np.ndarray) -> None:
        scales = objective.scales
        self.objective = objective
        self.origin = origin
        self._curved = scales.straight & ~scales.linear
        logistic = (1 + np.tanh(origin / 2)) / 2
        self._share = np.where(scales.has_low, logistic, 1) * scales.has_high

    def __call__(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        raw, slopes = self.raw_after(move)
        value, gradient = self.objective(raw)
        return value, gradient * slopes

    def raw_after(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point that `move` leads to, and its slopes in the move."""
        if not self._curved.any():
            return self.origin + move, np.ones(len(move))
        from_low, low_slope = _log_of_factor((1 - self._share) * move)
        from_high, high_slope = _log_of_factor(-self._share * move)
        slopes = (1 - self._share) * low_slope + self._share * high_slope
        change = np.where(self._curved, from_low - from_high, move)
        return self.origin + change, np.where(self._curved, slopes, 1)


def _log_of_factor(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(1 + u), continued along its tangent below `_LEAST_FACTOR`, and the slope of that."""
    factor = np.maximum(1 + u, _LEAST_FACTOR)
    return np.log(factor) + (1 + u - factor) / _LEAST_FACTOR, 1 / factor
