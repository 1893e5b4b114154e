"""A population on an island, with immigration."""

from typing import ClassVar

import jax.numpy as jnp

from .._core.types import ArrayLike, Flag, Points, Scalar, Vector
from ..families import Closure, Constraints, ScalarFamily, bounds_on_forces, half_line
from ..processes import as_field
from ..quadrature.rule import Coverage, Placement
from ..schedules import Schedule
from .diffusion import Diffusion
from .half_line import HalfLineFamily


class Island(Diffusion):
    """Logistic growth with immigration: dn = (n (r − lam n) + m) dt + √(gamma n) dW.

    The forces are the growth rate `r`, the crowding `lam` and the immigration `m`. The
    observables are n, −n²/2 and log n, and the scale is 2/gamma.

    Args:
        gamma: The variance of one individual's growth per unit time.

    Example:
        >>> island = dme.Island(gamma=1.0)
        >>> print(f"{island.stationary({'r': 0.1, 'lam': 0.002, 'm': 3.0}).mean:.1f}")
        69.0
    """

    gamma: Scalar

    force_names = ("r", "lam", "m")
    domain = (0.0, jnp.inf)
    positive = ("gamma",)
    noise_fields = ("gamma",)
    nonnegative = ("lam", "m")
    confining = ("lam",)
    regular_ends = True

    def __init__(self, gamma: ArrayLike | Schedule = 1.0) -> None:
        self.gamma = as_field(gamma, "gamma")

    @property
    def scale(self) -> Scalar:
        return 2 / self.gamma

    def observables(self, x: Scalar) -> Vector:
        return jnp.stack([x, -(x**2) / 2, jnp.log(x)])

    def diffusion(self, x: Scalar) -> Scalar:
        return self.gamma * x

    def stationary_family(self) -> ScalarFamily:
        return IslandFamily(self)

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        r, lam, m = alpha
        return x * (r - lam * x) + m

    def births_and_deaths(self, alpha: Vector, n: Points) -> tuple[Points, Points]:
        """The rates of a chain on the integers with this drift and about this noise.

        Each individual gives birth at (gamma + r)/2 and dies at (gamma − r)/2, plus its
        crowding. If |r| is above gamma, one of those rates is zero and the other is |r|.
        """
        r, lam, m = alpha
        birth = jnp.maximum((self.gamma + r) / 2, jnp.maximum(r, 0))
        return birth * n + m, (birth - r + lam * n) * n


class IslandFamily(HalfLineFamily):
    """The laws ∝ exp(η₀ n − η₁ n²/2) n^(η₂ − 1), in closed form."""

    terms: ClassVar = {"x": 1, "x²": -0.5, "log x": 1}

    def place(self, eta: Vector, coverage: Coverage) -> Placement:
        return half_line.place(eta[0], eta[1], eta[2], coverage)

    def constraints(self, closure: Closure) -> Constraints:
        """Immigration and crowding are positive. The paper's closure needs ⟨1/n⟩, so η₂ > 1."""
        return bounds_on_forces(3, (2, 1, float(closure == "observables")), (1, 1, 0))

    def has_law(self, eta: Vector) -> Flag:
        """With no crowding there is still a gamma law, if the population declines."""
        is_gamma = (eta[0] < 0) & (eta[1] == 0) & (eta[2] > 0)
        return super().has_law(eta) | is_gamma
