"""The square-root process."""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from .._core.arrays import decayed_time, safe_divide
from .._core.types import ArrayLike, Points, Scalar, Vector
from ..families import Closure, Constraints, ScalarFamily, bounds_on_forces, half_line
from ..processes import as_field
from ..processes.parameters import ParameterMap
from ..quadrature.bessel import log_poisson_gamma
from ..quadrature.rule import Coverage, Placement
from ..schedules import Schedule
from .diffusion import Diffusion
from .half_line import HalfLineFamily


class CoxIngersollRoss(Diffusion):
    """dx = kappa (theta − x) dt + sigma √x dW.

    The observables are −x and log x, α = (kappa, kappa·theta), and the scale is
    2/sigma².

    Args:
        sigma: The volatility at x = 1.

    Example:
        >>> print(dme.CoxIngersollRoss(sigma=0.1).forces(kappa=0.5, theta=4.0))
        [0.5 2. ]
    """

    sigma: Scalar

    force_names = ("kappa", "theta")
    domain = (0.0, jnp.inf)
    positive = ("sigma",)
    noise_fields = ("sigma",)
    nonnegative = ("kappa", "theta")
    regular_ends = True
    parameter_map = ParameterMap(
        to_forces=lambda kappa, theta: (kappa, kappa * theta),
        to_parameters=lambda kappa, inflow: (kappa, safe_divide(inflow, kappa)),
    )

    def __init__(self, sigma: ArrayLike | Schedule) -> None:
        self.sigma = as_field(sigma, "sigma")

    @property
    def scale(self) -> Scalar:
        return 2 / self.sigma**2

    def observables(self, x: Scalar) -> Vector:
        return jnp.stack([-x, jnp.log(x)])

    def diffusion(self, x: Scalar) -> Scalar:
        return self.sigma**2 * x

    def stationary_family(self) -> ScalarFamily:
        return GammaFamily(self)

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return alpha[1] - alpha[0] * x

    def exact_transitions(self) -> Callable[..., Points]:
        return functools.partial(_log_transition, self.scale)


class GammaFamily(HalfLineFamily):
    """The laws ∝ exp(−η₀ x) x^(η₁ − 1), in closed form."""

    terms: ClassVar = {"x": -1, "log x": 1}

    def place(self, eta: Vector, coverage: Coverage) -> Placement:
        return half_line.place(-eta[0], jnp.zeros_like(eta[0]), eta[1], coverage)

    def constraints(self, closure: Closure) -> Constraints:
        """Rate and shape are positive. The paper's closure needs ⟨1/x⟩, so a shape above 1."""
        return bounds_on_forces(2, (1, 1, float(closure == "observables")), (0, 1, 0))


def _log_transition(
    scale: Scalar, alpha: Vector, x0: Points, x1: Points, dt: Points
) -> Points:
    """The log density of x₁ a time `dt` after x₀.

    It is a Poisson mixture of gamma laws, which is a scaled noncentral χ². If theta is
    zero there is also an atom at zero, and for x₁ = 0 the result is the log of its mass.
    """
    shape = scale * alpha[1]
    rate = scale / decayed_time(alpha[0], dt)
    before = rate * x0 * jnp.exp(-alpha[0] * dt)
    after = rate * jnp.where(x1 > 0, x1, 1)
    mixture = log_poisson_gamma(shape, jnp.where(x1 > 0, before, 1 / after), after)
    atom = jnp.where(shape == 0, -before, -jnp.inf)
    return jnp.where(x1 > 0, jnp.log(rate) + mixture, atom)
