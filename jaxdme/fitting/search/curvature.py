"""A point on an objective, and its Hessian H by finite differences of the gradient g.

For small moves in the rows of M, the changes of g are the rows of C ≈ M H. So
H ≈ M⁻¹ sym(C Mᵀ) M⁻ᵀ. That reuses the compiled gradient, where automatic
differentiation of it would compile for much longer.

The objective is minus a log-likelihood, so a move of unit curvature is one standard
error long. A `basis` is a matrix whose columns are such moves.
"""

import dataclasses

import numpy as np

from ..._core.precision import by_precision
from .scales import Around, Objective

# Above this many unknowns the curvature costs more than it saves.
MOST_FOR_CURVATURE = 200
# Or above this many, if most belong to one group each. The matrices are dense.
_MOST_IF_SPARSE = 4000
# Up to this many, a Hessian costs no more gradients than a few steps do.
FEW_UNKNOWNS = 10
# The standard error, in units, that is assumed until a Hessian has been measured.
_ASSUMED_ERROR = 0.03
# A basis suits a Hessian if no standard error is over this many times what it assumed.
_SUITED = 5.0
# Near an optimum, a Newton step gains less than this.
_NEAR = 0.1
# Each measurement costs up to two gradients for each unknown.
_MOST_MEASUREMENTS = 3
# Floors, for flat directions, on the curvature per squared unit: when the Hessian is
# scaled by its diagonal, and in the basis. The second is an error of a hundred units.
_LEAST_DIAGONAL = 1e-2
_LEAST_CURVATURE = 1e-4
# A difference is taken over a move that is short in both standard errors and units.
_MOVE_IN_ERRORS = 0.02
_MOVE_IN_UNITS = 0.01
# It is longer in float32, whose gradients have fewer digits.
_FLOAT32_FACTOR = 10
# A move m with mᵀ H m above this is most of a standard error, and no longer local.
_LARGEST_CHANGE = 0.5
# Such a move, or one that fails, is reversed and shortened by this, a number of times.
_RETREAT = -5
_MOST_RETREATS = 8


@dataclasses.dataclass
class Minimum:
    """The best point so far."""

    raw: np.ndarray
    value: float
    gradient: np.ndarray
    units: np.ndarray  # a change of each unknown that counts as large
    hessian: np.ndarray | None = None
    converged: bool = False
    iterations: int = 0
    refused: np.ndarray | None = None  # a failed point that cut the latest step short

    @classmethod
    def at(cls, objective: Objective, raw: np.ndarray, units: np.ndarray) -> "Minimum":
        value, gradient = objective(raw)
        return cls(raw, value, gradient, units)

    def basis(self) -> np.ndarray:
        assert self.hessian is not None
        return whitening(self.hessian, self.units)

    def assumed_basis(self) -> np.ndarray:
        return np.diag(self.units) * _ASSUMED_ERROR

    def newton_gain(self) -> float:
        """What a Newton step would gain: gᵀ |H|⁻¹ g / 2."""
        return float(np.sum((self.basis().T @ self.gradient) ** 2) / 2)

    def conditional_errors(self) -> np.ndarray:
        """The standard error of each unknown if the others are held. It stays finite."""
        assert self.hessian is not None
        return np.abs(np.diag(self.hessian)).clip(1e-300) ** -0.5


def whitening(hessian: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A basis B with Bᵀ H B = diag(±1), but for the directions in which H is flat."""
    scaled = hessian * np.outer(units, units)
    size = np.sqrt(np.maximum(np.abs(np.diag(scaled)), _LEAST_DIAGONAL))
    values, vectors = np.linalg.eigh(scaled / np.outer(size, size))
    vectors = vectors / size[:, None]
    floor = _LEAST_CURVATURE * np.sum(vectors**2, axis=0)
    return units[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), floor))


def update_curvature(
    objective: Objective, point: Minimum, basis: np.ndarray | None
) -> None:
    """Set the Hessian of `point`, by measuring it along `basis`.

    Near an optimum, it measures again until the basis suits what it finds. Otherwise the
    move along a flat direction may be too short to show anything but rounding.
    """
    basis = point.assumed_basis() if basis is None else basis
    for _ in range(_MOST_MEASUREMENTS):
        point.hessian = measure_hessian(objective, point, basis)
        better = point.basis()
        suited = np.linalg.norm(np.linalg.solve(basis, better), 2) < _SUITED
        if suited or len(basis) > FEW_UNKNOWNS or point.newton_gain() > _NEAR:
            break
        basis = better


def measure_hessian(
    objective: Objective, point: Minimum, basis: np.ndarray
) -> np.ndarray:
    """By differences along each column of `basis`, central ones for few unknowns."""
    if is_sparse(objective):
        return _by_owners(objective, point)
    moves = np.array([_short(direction, point.units) for direction in basis.T])
    moves, changes = _changes(objective, point, moves, len(basis) <= FEW_UNKNOWNS)
    inverse = np.linalg.inv(moves)
    in_basis = changes @ moves.T
    return inverse @ ((in_basis + in_basis.T) / 2) @ inverse.T


def gradients_for_hessian(objective: Objective) -> int:
    """How many unknowns a Hessian costs as much as."""
    owner, turn = objective.scales[-2:]
    return int(np.sum(owner < 0)) + len(np.unique(turn[owner >= 0]))


def is_sparse(objective: Objective) -> bool:
    size = len(objective.scales.owner)
    return size > FEW_UNKNOWNS and 2 * gradients_for_hessian(objective) <= size


def has_curvature(objective: Objective) -> bool:
    """Whether a Hessian is worth its cost."""
    if not is_sparse(objective):
        return len(objective.scales.owner) <= MOST_FOR_CURVATURE
    is_small = len(objective.scales.owner) <= _MOST_IF_SPARSE
    return is_small and gradients_for_hessian(objective) <= MOST_FOR_CURVATURE


def _by_owners(objective: Objective, point: Minimum) -> np.ndarray:
    """Each shared unknown moves alone, and one unknown of every owner moves at once."""
    owner, turn = objective.scales[-2:]
    errors = point.units * _ASSUMED_ERROR
    if point.hessian is not None:
        errors = point.conditional_errors()
    steps = np.minimum(_MOVE_IN_ERRORS * errors, _MOVE_IN_UNITS * point.units)
    steps *= by_precision(1, _FLOAT32_FACTOR)
    keys = np.where(owner < 0, -1 - np.arange(len(owner)), turn)
    batch = np.unique(keys, return_inverse=True)[1]
    moves = np.where(batch == np.arange(batch.max() + 1)[:, None], steps, 0)
    moves, changes = _changes(objective, point, moves, True)
    rows = changes[batch] / moves[batch, np.arange(len(owner))][:, None]
    is_known = (owner[:, None] < 0) | (owner[:, None] == owner[None, :])
    rows = np.where(is_known, rows, 0)
    return (rows + rows.T) / np.maximum(is_known.astype(int) + is_known.T, 1)


def _short(direction: np.ndarray, units: np.ndarray) -> np.ndarray:
    in_units = np.max(np.abs(direction) / units)
    move = direction * min(_MOVE_IN_ERRORS, _MOVE_IN_UNITS / in_units)
    return move * by_precision(1, _FLOAT32_FACTOR)


def _changes(
    objective: Objective, point: Minimum, moves: np.ndarray, is_central: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The moves that could be made, and the change of the gradient over each."""
    around = Around(objective, point.raw)
    moves = moves.copy()
    changes = np.zeros(moves.shape)
    for i, move in enumerate(moves):
        gradient = point.gradient
        for _ in range(_MOST_RETREATS):
            value, gradient = around(move)
            changes[i] = gradient - point.gradient
            is_local = abs(changes[i] @ move) < _LARGEST_CHANGE * _owners_moved(
                objective, move
            )
            if np.isfinite(value) and is_local:
                break
            move = move / _RETREAT
        else:
            move = move * _RETREAT  # the one that was tried last
        moves[i] = move
        if is_central:
            value, opposite = around(-move)
            if np.isfinite(value):
                changes[i] = (gradient - opposite) / 2
    return moves, changes


def _owners_moved(objective: Objective, move: np.ndarray) -> int:
    return int(np.count_nonzero(move)) if is_sparse(objective) else 1
