"""A process whose stationary laws, if any, form no exponential family.

For several variables the stationary law is DME's normal one. In one, with no flux through
the ends, the stationary density is exp(∫2a/g² dx)/g². That is the law of a `Diffusion` with
the integral as its one observable, and a force of 1.
"""

from typing import Any, ClassVar

import jax.numpy as jnp

from .._core.status import Code, Status, fail_unless, first_failure
from .._core.types import Scalar, Vector
from ..families import ScalarFamily
from ..families.many import normal
from ..laws import Law
from ..processes import Process, coefficients_of, has_one_variable, interval_of
from ..processes.parameters import ForcesLike, parameter_status
from ..quadrature.over_domain import IntegralTable, integral_at, integral_table
from .base import at_forces
from .diffusion import Diffusion


class GeneralProcess(Process):
    """The base of `SDE`, `Logistic` and `GeometricBrownian`."""

    # Whether the law from a point is log-normal, so that DME is exact.
    is_log_normal: ClassVar[bool] = False

    def stationary(self, alpha: ForcesLike) -> Law:
        """The law that the process settles into under constant forces.

        In one variable it is exact, by quadrature. In several it is the nearest normal law.
        """
        return at_forces(type(self).stationary_law, self, alpha)

    def stationary_law(self, alpha: Vector) -> tuple[Law, Code]:
        """The stationary law, and a `Status` code for whether it exists and is resolved."""
        if not has_one_variable(self):
            law, found = normal.stationary_law(self, alpha)
            return law, first_failure(parameter_status(self, alpha), found)
        potential = Potential(self, alpha)
        law, exists = potential.stationary_law(jnp.ones(1))
        resolved = potential.stationary_family().log_partition(jnp.ones(1))[1]
        found = (exists == 0) & (resolved != Status.NOT_NORMALISABLE.value)
        status = fail_unless(found, Status.NO_STATIONARY_LAW)
        return law, first_failure(parameter_status(self, alpha), status, resolved)


class Potential(Diffusion):
    """The `Diffusion` whose law, at a force of 1, is the stationary law of `process`.

    Its one observable is ∫ 2a/g² dx under the forces `alpha`, tabulated in `integrals`.
    """

    process: Process
    alpha: Vector
    integrals: IntegralTable

    force_names = ("weight",)

    def __init__(self, process: Process, alpha: Vector) -> None:
        self.process = process
        self.alpha = alpha
        self.integrals = integral_table(interval_of(process), self.slopes)

    @property
    def domain(self) -> Any:
        return self.process.domain

    def observables(self, x: Scalar) -> Vector:
        return integral_at(interval_of(self), self.integrals, x)

    def slopes(self, x: Scalar) -> Vector:
        """The slope 2a/g² of the one observable."""
        drift, variance = coefficients_of(self.process, self.alpha, x)
        return (2 * drift / variance)[None]

    def diffusion(self, x: Scalar) -> Scalar:
        return coefficients_of(self.process, self.alpha, x)[1]

    def stationary_family(self) -> ScalarFamily:
        return PotentialFamily(self)


class PotentialFamily(ScalarFamily):
    """The family of a `Potential`. It takes the exact slope, and not that of the table."""

    def slopes(self, x: Scalar) -> Vector:
        return self.model.slopes(x)
