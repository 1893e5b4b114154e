"""Linear relaxation with constant noise."""

import functools
from collections.abc import Callable

import jax.numpy as jnp

from .._core.arrays import decayed_time, safe_divide
from .._core.precision import by_precision, epsilon
from .._core.status import Code, Status, fail_unless, first_failure
from .._core.types import ArrayLike, Points, Scalar, Vector
from ..families import Nodes, Projection, ScalarFamily, Summary, Table
from ..families.projection import Closure, Constraints, bounds_on_forces
from ..laws import Law
from ..processes import as_field
from ..processes.parameters import ParameterMap
from ..quadrature.rule import Coverage, Placement, around
from ..schedules import Schedule
from .diffusion import Diffusion

# The mean is accurate to a few spacings of the floats. A law is refused if that spacing is
# above this share of its standard deviation.
_COARSEST_SPACING = 0.02
# The limit is stricter for a law on nodes in float64, where a fit would take a rounding
# error of 0.0001 in the log-likelihood for a real gain.
_COARSEST_FOR_NODES = 6e-4


class OrnsteinUhlenbeck(Diffusion):
    """dx = beta (mu − x) dt + sigma dW, for which DME is exact.

    The observables are x and x², α = (2·mu·beta, −beta), and the scale is 1/sigma².

    Args:
        sigma: The standard deviation of the noise in unit time.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> print(solution.mean.round(3))  # 1 − exp(−t)
        [0.    0.632 0.865]
    """

    sigma: Scalar

    force_names = ("mu", "beta")
    domain = (-jnp.inf, jnp.inf)
    positive = ("sigma",)
    nonnegative = ("beta",)
    confining = ("beta",)
    noise_fields = ("sigma",)
    parameter_map = ParameterMap(
        to_forces=lambda mu, beta: (2 * mu * beta, -beta),
        to_parameters=lambda on_x, on_x2: (safe_divide(on_x, -2 * on_x2), -on_x2),
    )

    def __init__(self, sigma: ArrayLike | Schedule) -> None:
        self.sigma = as_field(sigma, "sigma")

    @property
    def scale(self) -> Scalar:
        return 1 / self.sigma**2

    def observables(self, x: Scalar) -> Vector:
        return jnp.stack([x, x**2])

    def diffusion(self, x: Scalar) -> Scalar:
        return self.sigma**2

    def stationary_family(self) -> ScalarFamily:
        return NormalFamily(self)

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return alpha[0] / 2 + alpha[1] * x

    def exact_transitions(self) -> Callable[..., Points]:
        return functools.partial(_log_transition, self.sigma)


class NormalFamily(ScalarFamily):
    """The laws ∝ exp(η₀ x + η₁ x²), in closed form."""

    exact_differences = True
    is_invariant = True

    def table(self, origin: Scalar, offsets: Points) -> Table:
        ones = jnp.ones_like(offsets)
        return Table(
            x0=origin,
            observables0=self.observables(origin),
            dx=offsets,
            observables=jnp.stack([offsets, offsets * (2 * origin + offsets)]),
            slopes=jnp.stack([ones, 2 * (origin + offsets)]),
            log_stretch=jnp.zeros_like(offsets),
            log_baseline=-2 * jnp.log(self.model.sigma) * ones,
            noise=self.model.sigma**2 * ones,
        )

    def place(self, eta: Vector, coverage: Coverage) -> Placement:
        """The nodes are even about the mean, and reach to the depth that `coverage` asks
        for.
        """
        sd = jnp.sqrt(-0.5 / eta[1])
        reach = sd * (2 * coverage.depth + 4 * coverage.power) ** 0.5
        return around(eta[0] * sd**2, reach, -reach, reach)

    def project(
        self, eta: Vector, excess: Vector, closure: Closure, nodes: int | None
    ) -> Projection:
        # The test functions are z and (z² − 1)/√2, for the standard score z. On nodes,
        # x and x² would be collinear to rounding wherever the mean is far from zero.
        mean, variance = _moments(eta)
        sd = jnp.sqrt(variance)
        g2 = self.variance(mean)
        response = jnp.array([[sd, 2 * mean * sd], [0 * sd, 2**0.5 * variance]])
        drift = g2 * (excess[0] + 2 * excess[1] * mean) / 2
        push = jnp.stack([drift / sd, 2**0.5 * g2 * excess[1]])
        return Projection(response, push, g2 / (2 * variance))

    def summary(self, eta: Vector, nodes: int | None) -> Summary:
        mean, variance = _moments(eta)
        observables = jnp.stack([mean, mean**2 + variance])
        return Summary(mean, variance, observables, _status(mean, variance))

    def status(self, eta: Vector, nodes: Nodes) -> Code:
        coarsest = by_precision(_COARSEST_FOR_NODES, _COARSEST_SPACING)
        return first_failure(_status(*nodes.moments(), coarsest), nodes.resolution())

    def with_moments(
        self, mean: Scalar, variance: Scalar, reference: Vector, closure: Closure
    ) -> tuple[Vector, Scalar]:
        eta = jnp.stack([mean, -jnp.ones_like(mean) / 2]) / variance
        return eta, jnp.where(variance > 0, 0.0, jnp.inf)

    def nearest(
        self, law: Law, reference: Vector, closure: Closure, nodes: int | None
    ) -> tuple[Vector, Code]:
        """The normal law with the mean and the variance of `law`."""
        eta, distance = self.with_moments(*law.moments(), reference, closure)
        return eta, fail_unless(distance == 0, Status.INITIAL_NOT_MATCHED)

    def constraints(self, closure: Closure) -> Constraints:
        """The force on x² is negative. That is listed once for each end of the line."""
        return bounds_on_forces(2, (1, -1, 0), (1, -1, 0))

    def conjugate_terms(self) -> dict[str, Vector]:
        unit = jnp.eye(2)
        return {"x": unit[0], "x²": unit[1]}


def _moments(eta: Vector) -> tuple[Scalar, Scalar]:
    """The mean and the variance of the law exp(η₀ x + η₁ x²)."""
    variance = -0.5 / eta[1]
    return eta[0] * variance, variance


def _status(
    mean: Scalar, variance: Scalar, coarsest: float = _COARSEST_SPACING
) -> Code:
    """A `Status` code for whether this normal law exists, and floats are fine enough for it."""
    exists = (variance >= 0) & jnp.isfinite(mean + variance)
    spacing = epsilon() * jnp.abs(mean)
    return first_failure(
        fail_unless(exists, Status.NOT_NORMALISABLE),
        fail_unless(spacing < coarsest * jnp.sqrt(variance), Status.PRECISION),
    )


def _log_transition(
    sigma: Scalar, alpha: Vector, x0: Points, x1: Points, dt: Points
) -> Points:
    """The log density of x₁ a time `dt` after x₀.

    It is normal, with a mean and a variance that relax at the rates beta and 2·beta.
    """
    beta = -alpha[1]
    change = (alpha[0] / 2 - beta * x0) * decayed_time(beta, dt)
    variance = sigma**2 * decayed_time(2 * beta, dt)
    return -((x1 - x0 - change) ** 2 / variance + jnp.log(2 * jnp.pi * variance)) / 2
