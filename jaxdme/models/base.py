"""A process together with the family of its stationary laws."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from .._core import cache
from .._core.arrays import as_argument
from .._core.faults import GRID, PAPER, PATHS, Attempt
from .._core.labels import by_label, stacked
from .._core.precision import at_full_precision
from .._core.status import (
    Code,
    Status,
    explained,
    fail_unless,
    fault_of,
    first_failure,
    raise_on_failure,
)
from .._core.types import Matrix, Scalar, Vector
from ..families import Constraints, Family
from ..families.matching import match_expectations
from ..laws import Law
from ..processes import Process, parameter_status
from ..processes.base import is_said_to_absorb, notice_new_code
from ..processes.packing import is_module
from ..processes.parameters import (
    ForcesLike,
    as_alpha,
    require_constant,
    require_names,
    require_shape,
    to_forces,
    with_values,
)
from ..quadrature.coordinate import POSITIVE, Coordinate

# A question about a stationary law has no method to change.
_NO_METHOD = Attempt(("the model itself",), (GRID, PATHS))


class Model(Process):
    """A process whose stationary law is exp(s α·A(x)) times a baseline.

    This is the base of the built-in models. To write your own, subclass `Diffusion`.

    Attributes:
        force_names: The names of the parameters, one for each observable.
        scale: The constant s.
        positive: Names of parameters and fields that must be above zero.
        nonnegative: Names of those that may also be zero.
        noise_fields: Names of fields that only multiply g² by a constant, and change
            `scale` to match. These alone may follow a schedule.
        confining: Names of the parameters at whose zero the stationary laws may end.
            With one held at zero, DME projects on the domain's default family.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> print(model.expectations({"mu": 1.0, "beta": 1.0}).round(3))
        [1.  1.5]
    """

    scale: ClassVar[Any] = 1.0
    confining: ClassVar[tuple[str, ...]] = ()
    may_rest = False  # Its stationary laws are those of a process that leaves again.

    @abc.abstractmethod
    def stationary_family(self) -> Family:
        """The stationary laws of all forces, on which DME projects the process."""

    def log_partition(self, alpha: ForcesLike) -> Scalar:
        """log ∫ exp(s α·A)/g² dx, by quadrature."""
        return at_forces(_log_partition, self, alpha)

    def expectations(self, alpha: ForcesLike) -> Vector:
        """⟨A⟩ under the stationary law: the gradient of `log_partition`, over s."""
        return at_forces(_expectations, self, alpha)

    def covariance(self, alpha: ForcesLike) -> Matrix:
        """Cov(A) under the stationary law: the Hessian of `log_partition`, over s²."""
        return at_forces(_covariance, self, alpha)

    def mobility(self, alpha: ForcesLike) -> Matrix:
        """B = (s/2) ⟨g² A′ A′ᵀ⟩, with which d⟨A⟩/dt = B (α − α*)."""
        return at_forces(_mobility, self, alpha)

    def stationary(self, alpha: ForcesLike) -> Law:
        """The law that the process settles into under constant forces."""
        return self.stationary_family().law(at_forces(_natural, self, alpha))

    def match(self, expectations: ForcesLike) -> Vector:
        """Static maximum entropy: the α whose stationary law has these ⟨A⟩.

        They may be labelled by their forces, as `r` or as `observable_r`.
        """
        require_constant(self)
        notice_new_code(self)
        target = as_argument(_in_order(self, expectations), "expectations")
        require_shape(self, target.shape, "expectations")
        alpha, code = _compiled(_match, self, target)
        return raise_on_failure(
            alpha, code, lambda a: explained(a, f"They are {target}.")
        )

    def stationary_law(self, alpha: Vector) -> tuple[Law, Code]:
        family = self.stationary_family()
        exists = family.has_law(self.scale * alpha) & (not is_said_to_absorb(self))
        status = fail_unless(exists, Status.NOT_NORMALISABLE)
        law = family.law(self.scale * alpha)
        return law, first_failure(parameter_status(self, alpha), status)

    def parameter_ranges(self) -> dict[str, Coordinate]:
        """The declared signs, and the constraints that bound a single force at zero."""
        ranges = super().parameter_ranges()
        if self.parameter_map is not None:
            return ranges
        constraints = _compiled(_constraints, self)
        for normal, offset in zip(*map(np.asarray, constraints), strict=True):
            if np.count_nonzero(normal) == 1 and offset == 0:
                i = int(np.argmax(np.abs(normal)))
                side = POSITIVE if normal[i] > 0 else Coordinate(-math.inf, 0.0)
                ranges.setdefault(self.force_names[i], side)
        return ranges


def _in_order(model: Model, expectations: ForcesLike) -> Any:
    """A user's `expectations` in the order of the forces, if they are labelled by those."""
    named = by_label(expectations, "expectations")
    if not isinstance(named, dict):
        return expectations
    named = {str(k).removeprefix("observable_"): v for k, v in named.items()}
    # Observables have no names of their own, so other labels say nothing of order.
    if named.keys().isdisjoint(model.force_names):
        return expectations
    require_names(model, named)
    return stacked(named, model.force_names, "expectations")


def at_forces(function: Callable, model: Process, alpha: ForcesLike) -> Any:
    """`function(model, α)` for a user's forces, which are an array or are given by name.

    The function gives a value and a `Status` code, and is compiled here. A failure is
    raised, with a message that shows the forces.
    """
    require_constant(model)
    notice_new_code(model)
    named = by_label(alpha, "alpha")
    if isinstance(named, dict):
        require_names(model, named)
        if model.takes_modules:
            named = {
                k: a if is_module(a) else as_argument(a, k) for k, a in named.items()
            }
            model = model.for_forces(named)
        forces = to_forces(model, named) if model.packing else model.forces(**named)
    else:
        forces = as_alpha(model, as_argument(alpha, "alpha"))
    value, code = _compiled(function, model, forces)

    def explain(status: Status) -> str:
        is_of_dme = status is Status.CLOSURE_UNDEFINED
        attempt = _NO_METHOD._replace(failed=(PAPER,)) if is_of_dme else _NO_METHOD
        return with_values(fault_of(status), model, forces, attempt=attempt)

    return raise_on_failure(value, code, explain)


@cache.small_jit
@at_full_precision
def _compiled(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`, compiled once for each function and kind of model."""
    return function(*arguments)


# Each of these answers one of `Model`'s questions, with a `Status` code.


def _log_partition(model: Model, alpha: Vector) -> tuple[Scalar, Code]:
    value, code = model.stationary_family().log_partition(model.scale * alpha)
    return value, first_failure(parameter_status(model, alpha), code)


def _expectations(model: Model, alpha: Vector) -> tuple[Vector, Code]:
    gradient, code = jax.grad(_log_partition, 1, has_aux=True)(model, alpha)
    return gradient / model.scale, code


def _covariance(model: Model, alpha: Vector) -> tuple[Matrix, Code]:
    hessian, code = jax.hessian(_log_partition, 1, has_aux=True)(model, alpha)
    return hessian / model.scale**2, code


def _mobility(model: Model, alpha: Vector) -> tuple[Matrix, Code]:
    """B. Its integrand g² A′² may diverge at an end, which is the paper's closure failing."""
    family = model.stationary_family()
    exists = family.constraints("observables").hold(model.scale * alpha)
    code = _log_partition(model, alpha)[1]
    code = first_failure(code, fail_unless(exists, Status.CLOSURE_UNDEFINED))
    return model.scale * family.mobility(model.scale * alpha), code


def _natural(model: Model, alpha: Vector) -> tuple[Vector, Code]:
    """The natural forces η = s α. The code also says whether their law exists and is
    resolved.
    """
    codes = _log_partition(model, alpha)[1], model.stationary_law(alpha)[1]
    return model.scale * alpha, first_failure(*codes)


def _match(model: Model, target: Vector) -> tuple[Vector, Code]:
    """The forces whose stationary law has `target` as its ⟨A⟩."""
    family = model.stationary_family()
    admissible = family.constraints("moments")
    eta, code = match_expectations(
        family.log_partition, admissible, target, family.guesses
    )
    return eta / model.scale, code


def _constraints(model: Model) -> Constraints:
    """The constraints of the model's family, with any schedule fixed at time zero."""
    return model.at(0.0).stationary_family().constraints("moments")
