"""A point of the search, and the Hessian H there by finite differences of the gradient.

For small moves in the rows of M, the changes of the gradient are the rows of C ≈ M H. So
H ≈ M⁻¹ sym(C Mᵀ) M⁻ᵀ. That reuses the compiled gradient, where automatic
differentiation of it would compile for much longer.

Moves have two measures. The cost is minus a log-likelihood, so a move m with mᵀ H m = 1
is one *standard error* long. A *unit* is a change of an unknown that counts as large
whatever the data say, such as a factor of e.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.precision import by_precision
from .objective import Cost

# No Hessian is measured if it needs more moves than this, or has more rows than that.
MOST_FOR_CURVATURE = 200
_MOST_ROWS = 4000
# Up to this many unknowns, a Hessian costs no more gradients than a few steps do.
_FEW_UNKNOWNS = 10
# The standard error, in units, that is assumed until a Hessian has been measured.
_ASSUMED_ERROR = 0.03
# Floors on the curvature per squared unit, which keep the basis finite in flat directions.
# The first is for the diagonal. The second amounts to a standard error of 100 units.
_LEAST_DIAGONAL = 1e-2
_LEAST_CURVATURE = 1e-4
# A move m with mᵀ H m above this is most of a standard error, and so no longer local.
_LARGEST_CHANGE = 0.5
# Such a move, or one that fails, is reversed and shortened, up to this many times.
_MOST_RETREATS = 8


class Limit(NamedTuple):
    """An unknown that can go all the way to an end of its range with no loss."""

    place: int  # in the unconstrained vector
    side: int  # −1 for the lower end, 1 for the upper, and 0 for both
    coupled: tuple[int, ...]  # the unknowns that must move far along with it


@dataclasses.dataclass
class Minimum:
    """The best point that a minimisation has reached. The optimisers change it in place.

    Attributes:
        raw: The unconstrained vector.
        value: The cost there, which is infinite if the method failed.
        gradient: The cost's gradient there.
        units: The change of each entry that counts as large.
        hessian: The cost's Hessian. At a start it is only a guess, if there is one.
        held: The places in `raw` that may not move, such as jump times.
        converged: Whether a further step would gain next to nothing.
        iterations: How many line searches have lowered the cost.
        refused: A point at which the method failed, if that cut the latest step short.
        limits: The unknowns that were found to have no optimum inside their range.
        value_error: The Monte Carlo standard error of the log-likelihood there.
        jitter: That of `raw`, in standard errors, along the direction in which it is largest.
    """

    raw: np.ndarray
    value: float
    gradient: np.ndarray
    units: np.ndarray
    hessian: np.ndarray | None = None
    held: Sequence[int] = ()
    converged: bool = False
    iterations: int = 0
    refused: np.ndarray | None = None
    limits: Sequence[Limit] = ()
    value_error: float = 0.0
    jitter: float = 0.0

    def restarted(self, cost: Cost, raw: np.ndarray, **changes: Any) -> "Minimum":
        """A new start at `raw`, with this point's units, Hessian and held places."""
        start = Minimum(raw, *cost(raw), self.units, self.hessian, self.held)
        return dataclasses.replace(start, **changes)

    @property
    def moving(self) -> np.ndarray:
        """The places in `raw` that are not held."""
        return np.delete(np.arange(len(self.raw)), list(self.held))

    @property
    def has_few_unknowns(self) -> bool:
        return len(self.raw) - len(self.held) <= _FEW_UNKNOWNS

    def basis(self) -> np.ndarray:
        """A matrix B whose columns are independent moves of one standard error each.

        It whitens the Hessian: Bᵀ H B = diag(±1), but for directions in which H is flat.
        It has a column for each moving unknown, and the rows of held ones are zero.
        """
        moving = self.moving
        basis = np.diag(self.units)[:, moving] * _ASSUMED_ERROR
        if self.hessian is not None:
            block = self.hessian[np.ix_(moving, moving)]
            basis[moving] = _whitening(block, self.units[moving])
        return basis

    def newton_gain(self) -> float:
        """What a Newton step would gain: gᵀ |H|⁻¹ g / 2, where g is the gradient."""
        return float(np.sum((self.basis().T @ self.gradient) ** 2) / 2)

    def conditional_errors(self) -> np.ndarray:
        """The standard error of each unknown if the others are held. It stays finite."""
        if self.hessian is None:
            return self.units * _ASSUMED_ERROR
        return np.abs(np.diag(self.hessian)).clip(1e-300) ** -0.5


def _whitening(hessian: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The eigenvectors of the Hessian, each scaled to a curvature of ±1.

    The matrix is first given a unit diagonal, or its small eigenvalues would be rounding.
    """
    scaled = hessian * np.outer(units, units)
    size = np.sqrt(np.maximum(np.abs(np.diag(scaled)), _LEAST_DIAGONAL))
    values, vectors = np.linalg.eigh(scaled / np.outer(size, size))
    vectors = vectors / size[:, None]
    floor = _LEAST_CURVATURE * np.sum(vectors**2, axis=0)
    return units[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), floor))


def moves_for_hessian(cost: Cost, point: Minimum) -> int:
    """How many moves a Hessian takes. It is one for each unknown, unless batches halve that."""
    size = len(point.moving)
    batches = len(np.unique(cost.owners[1][point.moving]))
    return size if point.has_few_unknowns or 2 * batches > size else batches


def has_curvature(cost: Cost, point: Minimum) -> bool:
    """Whether a Hessian is worth its cost. Without one there are no standard errors."""
    is_small = len(point.moving) <= _MOST_ROWS
    return is_small and moves_for_hessian(cost, point) <= MOST_FOR_CURVATURE


def measure_hessian(cost: Cost, point: Minimum) -> None:
    """Set the Hessian of `point`, by moves along the basis of the one that it had."""
    if moves_for_hessian(cost, point) < len(point.moving):
        point.hessian = _by_batches(cost, point)
        return
    for _ in range(3 if point.has_few_unknowns and not cost.is_noisy else 1):
        basis = point.basis()
        point.hessian = _along(cost, point, basis)
        # If a standard error is five times what the basis assumed, the move that way may
        # have shown only rounding. That matters near an optimum, so it is measured again.
        growth = np.linalg.solve(basis[point.moving], point.basis()[point.moving])
        if point.newton_gain() > 0.1 or np.linalg.norm(growth, 2) < 5:
            break


def _along(cost: Cost, point: Minimum, basis: np.ndarray) -> np.ndarray:
    """The Hessian from a move along each column, by central differences for few unknowns."""
    moves = (
        basis * _short_share(cost, np.max(np.abs(basis.T) / point.units, axis=1))
    ).T
    changes = _gradient_changes(cost, point, moves, 1, point.has_few_unknowns)
    inverse = np.zeros(basis.shape)
    inverse[point.moving] = np.linalg.inv(moves[:, point.moving])
    in_basis = changes @ moves.T
    return inverse @ ((in_basis + in_basis.T) / 2) @ inverse.T


def _by_batches(cost: Cost, point: Minimum) -> np.ndarray:
    """The Hessian when most unknowns belong to one group each, from a move for each batch.

    A batch moves one unknown of every owner. The change in an owner's gradient is then due
    to its own unknown alone. Its terms with a shared unknown come from that one's move.
    """
    moving = point.moving
    owner, batch = (a[moving] for a in cost.owners)
    batch = np.unique(batch, return_inverse=True)[1]
    errors = point.conditional_errors()
    moves = np.zeros((batch.max() + 1, len(errors)))
    moves[batch, moving] = (errors * _short_share(cost, errors / point.units))[moving]
    changes = _gradient_changes(cost, point, moves, np.bincount(batch), True)
    is_known = (owner[:, None] < 0) | (owner[:, None] == owner[None, :])
    rows = is_known * changes[np.ix_(batch, moving)] / moves[batch, moving][:, None]
    times_known = np.maximum(is_known.astype(int) + is_known.T, 1)
    hessian = np.zeros((len(errors), len(errors)))
    hessian[np.ix_(moving, moving)] = (rows + rows.T) / times_known
    return hessian


def _short_share(cost: Cost, in_units: np.ndarray) -> np.ndarray:
    """The share of a standard error to difference over, if that error is so many units.

    The move is at most 0.02 standard errors and 0.01 units. It is ten times as long in
    float32, whose gradients have fewer digits. A noisy cost needs it longer still.
    """
    if cost.is_noisy:
        return np.minimum(1, 0.3 / in_units)
    return np.minimum(0.02, 0.01 / in_units) * by_precision(1, 10)


def _gradient_changes(
    cost: Cost,
    point: Minimum,
    moves: np.ndarray,
    counts: np.ndarray | int,
    is_central: bool,
) -> np.ndarray:
    """The change of the gradient over each row of `moves`.

    A move that fails or is too long is shortened in place. `counts` says how many
    independent moves each row makes at once, since each adds to its mᵀ H m.
    """

    def change_over(move: np.ndarray) -> tuple[np.ndarray, bool]:
        raw, slopes = cost.scales.after(point.raw, move)
        value, gradient = cost(raw)
        return gradient * slopes - point.gradient, np.isfinite(value)

    changes = np.zeros(moves.shape)
    limit = _LARGEST_CHANGE * (20 if cost.is_noisy else 1)
    for i, largest in enumerate(np.full(len(moves), limit) * counts):
        for retreats in range(_MOST_RETREATS):
            moves[i] /= -5 if retreats else 1
            changes[i], is_finite = change_over(moves[i])
            if is_finite and abs(changes[i] @ moves[i]) < largest:
                break
        if is_central:
            opposite, is_finite = change_over(-moves[i])
            changes[i] = (changes[i] - opposite) / 2 if is_finite else changes[i]
    return changes
