"""Families of laws that belong to no process, for DME to project any process on.

Each is written as a `Diffusion`, of which only the stationary laws are used.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core.arrays import as_float, safe_divide
from .._core.precision import float_type
from .._core.snapshot import FixedFunction
from .._core.types import Flag, Points, Scalar, Vector
from .._core.user_functions import written_for_jax
from ..families import Closure, Constraints, ScalarFamily, bounds_on_forces
from ..processes import Interval
from ..processes.domain import as_interval
from ..quadrature.rule import Coverage, Placement, around
from ..quadrature.search import WIDEST_MAPPED, WIDTH_IN_SD, with_tails
from .diffusion import Diffusion
from .half_line import HalfLineFamily
from .ornstein_uhlenbeck import OrnsteinUhlenbeck

# Nodes reach further into a tail for a singular integrand such as 1/x. If that integrand does
# not decay, they go only as far as if this share of the tail's own decay were left.
_LEAST_DECAY = 0.2
_NEWTON_STEPS = 8


def default_family(domain: Interval) -> Diffusion:
    """The family that DME uses for a process on this domain, if the user names none.

    It is the normal laws on the line, the gamma and log-normal laws on a half line, and
    the beta laws on an interval.
    """
    if domain.is_line:
        return OrnsteinUhlenbeck(1.0)
    kind: Any = Beta if all(domain.bounded) else GammaLogNormal
    return kind(domain.low, domain.high)


class Family(Diffusion):
    """The laws ∝ exp(η·A(x)), for `DME(family=...)` to project a process on.

    Args:
        observables: A, as a function of x that returns an array, or as a list of
            functions. There must be at least two.
        domain: `(low, high)`, as for the process.

    Example:
        >>> wells = dme.SDE(drift=lambda x: x - x**3, volatility=lambda x: 1.0)
        >>> quartic = dme.Family(lambda x: jnp.array([x, x**2, x**3, x**4]))
        >>> method = dme.DME(family=quartic)
        >>> print(f"{dme.solve(wells, {}, [0, 30], dme.Point(1), method).variance[-1]:.2f}")
        0.89
    """

    force_names: tuple[str, ...] = eqx.field(static=True)
    domain: tuple[float, float] = eqx.field(static=True)
    _observables: FixedFunction = eqx.field(repr=False)

    def __init__(
        self,
        observables: Callable | Sequence[Callable],
        domain: Any = (-jnp.inf, jnp.inf),
    ) -> None:
        if isinstance(observables, list | tuple) and all(map(callable, observables)):
            observables = functools.partial(_each_of, tuple(observables))
        if not callable(observables):
            raise TypeError(
                "observables must be a function such as lambda x: jnp.array([x, x**2]), "
                f"not {observables!r:.60}."
            )
        low, high = as_interval(domain)
        self.domain = low, high
        with written_for_jax("An observable of the Family"):
            self._observables = FixedFunction(observables)
        shape = eqx.filter_eval_shape(self._observables, as_float(0.0)).shape
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                "A family needs a list of at least two observables, to have any mean and "
                f"variance. These have shape {shape}."
            )
        self.force_names = tuple(f"eta{k}" for k in range(shape[0]))

    def observables(self, x: Scalar) -> Vector:
        return self._observables(x)

    def diffusion(self, x: Scalar) -> float:
        return 1.0


def _each_of(functions: tuple[Callable, ...], x: Scalar) -> list:
    return [f(x) for f in functions]


class _OnDomain(Diffusion):
    """A family on a domain with an end. Its g² is dx/dy, so the density in y is exp(η·A)."""

    domain: tuple[float, float] = eqx.field(static=True)

    def __init__(self, low: float, high: float) -> None:
        low, high = Interval(low, high)  # which checks them
        self.domain = low, high

    def diffusion(self, x: Scalar) -> Scalar:
        return Interval(*self.domain).stretch(x)


class Beta(_OnDomain):
    """The laws ∝ p^(a − 1) (1 − p)^(b − 1), with p the share of the way along."""

    force_names = ("a", "b")

    def observables(self, x: Scalar) -> Vector:
        low, high = self.domain
        return jnp.log(jnp.stack([x - low, high - x]) / (high - low))

    def stationary_family(self) -> ScalarFamily:
        return BetaFamily(self)


class BetaFamily(ScalarFamily):
    """The beta laws, whose natural forces are their parameters a and b."""

    node_count = 64  # Both tails can be long.

    def place(self, eta: Vector, coverage: Coverage) -> Placement:
        """The nodes are centred on the mode of pq times the density in the logit."""
        a, b = eta + 1
        width = jnp.minimum(WIDTH_IN_SD * jnp.sqrt(1 / a + 1 / b), WIDEST_MAPPED)
        rates = jnp.minimum(as_float(coverage.singular), (1 - _LEAST_DECAY) * eta)
        coverage = coverage._replace(singular=(rates[0], rates[1]))
        start = around(jnp.log(a / b), width, width, width)
        log_density = functools.partial(self.log_density, eta)
        return with_tails(log_density, start, self.interval, coverage)

    def with_moments(
        self, mean: Scalar, variance: Scalar, reference: Vector, closure: Closure
    ) -> tuple[Vector, Scalar]:
        """The beta law with this mean and variance, in closed form."""
        low, high = self.model.domain
        room = jnp.stack([mean - low, high - mean])
        eta = room / (high - low) * (room[0] * room[1] / variance - 1)
        return eta, _distance(jnp.all(eta > 0))

    def singular_rates(self) -> tuple[float, float]:
        return 1.0, 1.0

    def constraints(self, closure: Closure) -> Constraints:
        return bounds_on_forces(2, (0, 1, 0), (1, 1, 0))

    def conjugate_terms(self) -> dict[str, Vector]:
        unit = jnp.eye(2)
        terms = {"log x": unit[0], "log(1−x)": unit[1]}
        return terms if self.model.domain == (0, 1) else {}


class GammaLogNormal(_OnDomain):
    """The laws ∝ d^(shape − 1) exp(−rate·d − curvature·log² d), at a distance d from the end.

    They are gamma laws for a curvature of zero, and log-normal ones for a rate of zero.
    """

    force_names = ("rate", "shape", "curvature")

    def observables(self, x: Scalar) -> Vector:
        d = self.diffusion(x)
        return jnp.stack([-d, jnp.log(d), -(jnp.log(d) ** 2)])

    def stationary_family(self) -> ScalarFamily:
        return GammaLogNormalFamily(self)


class GammaLogNormalFamily(HalfLineFamily):
    """In v = log d, the log density is −η₀ eᵛ + η₁ v − η₂ v²."""

    node_count = 64  # Powers of a log-normal state weigh its tail heavily.
    terms: ClassVar = {"x": -1, "log x": 1, "log² x": -1}
    is_closed = True

    def log_density(self, eta: Vector, y: Points) -> Points:
        v = self.sign * y
        return v * (eta[1] - eta[2] * v) - eta[0] * jnp.exp(jnp.minimum(v, 80))

    def place(self, eta: Vector, coverage: Coverage) -> Placement:
        """Where the nodes go. The log density is concave, so Newton's method finds its
        tails.
        """
        rate, shape, curvature = eta
        mode = _mode(rate, shape, curvature)
        # At a distance u from the mode, the log density has fallen by
        # pull·(eᵘ − 1 − u) + curvature·u².
        pull = rate * jnp.exp(mode)
        spread = lax.rsqrt(pull + 2 * curvature)
        depth = coverage.depth + jnp.log1p(spread)

        def reach(side: int, weight: Any, guess: Scalar) -> Scalar:
            """The distance u from the mode at which the fall, less weight·u, is `depth`.

            `side` is −1 below the mode and 1 above. `guess` must lie beyond the root.
            """

            def improve(_: int, u: Scalar) -> Scalar:
                growth = jnp.expm1(jnp.minimum(side * u, 80))
                fall = pull * (growth - side * u) + u * (curvature * u - weight)
                slope = side * pull * growth + 2 * curvature * u - weight
                return u - (fall - depth) / slope

            return lax.fori_loop(0, _NEWTON_STEPS, improve, guess)

        def by_parabola(weight: Any, bend: Scalar) -> Scalar:
            """The u at which bend·u² − weight·u is `depth`."""
            return (weight + jnp.sqrt(weight**2 + 4 * bend * depth)) / (2 * bend)

        singular = max(coverage.singular)
        # Only a curvature can make up for a singular integrand. Without enough of it, the
        # nodes reach for as much of the singularity as leaves the tail some decay.
        bearable = jnp.minimum(singular, (1 - _LEAST_DECAY) * pull)
        singular = jnp.where(curvature * depth > singular**2, singular, bearable)
        # Each of the two terms of the fall gives a start beyond the root.
        by_line = (depth + pull) / jnp.maximum(pull - singular, 0)
        below = reach(-1, singular, jnp.fmin(by_parabola(singular, curvature), by_line))
        power = coverage.power + 1
        guess = by_parabola(power, curvature + pull / 2)
        guess = jnp.fmin(guess, jnp.log1p(guess + (depth + power * guess) / pull))
        above = reach(1, power, guess)
        # The centre is where the mean's integrand lies, which is the bulk of a small shape.
        centre = _mode(rate, shape + 1, curvature)
        bend = rate * jnp.exp(centre)
        width = WIDTH_IN_SD * lax.rsqrt(bend + 2 * curvature)
        width = jnp.minimum(width, WIDEST_MAPPED / jnp.minimum(bend, 1))
        ends = self.sign * (mode - centre + jnp.stack([-below, above]))
        return around(self.sign * centre, width, jnp.min(ends), jnp.max(ends))

    def with_moments(
        self, mean: Scalar, variance: Scalar, reference: Vector, closure: Closure
    ) -> tuple[Vector, Scalar]:
        """The log-normal law with this mean and variance, in closed form."""
        d = self.interval.stretch(mean)
        spread = jnp.log1p(variance / d**2)
        eta = jnp.stack([0 * d, jnp.log(d) / spread - 0.5, 0.5 / spread])
        return eta, _distance(jnp.all(jnp.isfinite(eta)))

    def singular_rates(self) -> tuple[float, float]:
        return 1.0, 1.0

    def constraints(self, closure: Closure) -> Constraints:
        return bounds_on_forces(3, (0, 1, 0), (2, 1, 0))

    def has_law(self, eta: Vector) -> Flag:
        rate, shape, curvature = eta
        is_gamma = (curvature == 0) & (rate > 0) & (shape > 0)
        return is_gamma | ((curvature > 0) & (rate >= 0))


def _mode(rate: Scalar, shape: Scalar, curvature: Scalar) -> Scalar:
    """The v with rate·eᵛ + 2·curvature·v = shape, by Newton's method from above."""
    if_log_normal = safe_divide(shape, 2 * curvature, jnp.inf)
    # Two bounds from above: the root without rate·eᵛ, and the v at which rate·eᵛ alone makes up
    # what the linear term leaves of `shape` at `lowest`.
    log_rate = jnp.log(rate)
    lowest = jnp.minimum(jnp.log(2 * curvature) - log_rate, if_log_normal - 1)
    left = shape - jnp.where(curvature > 0, 2 * curvature * lowest, 0)
    v = jnp.fmin(if_log_normal, jnp.log(left) - log_rate)

    def improve(_: int, v: Scalar) -> Scalar:
        pull = jnp.exp(v + log_rate)
        return v - (pull + 2 * curvature * v - shape) / (pull + 2 * curvature)

    return lax.fori_loop(0, _NEWTON_STEPS, improve, v)


def _distance(is_found: Flag) -> Scalar:
    """How far off a closed form is: not at all if there is such a law, and else infinitely."""
    return jnp.where(is_found, 0.0, jnp.inf).astype(float_type())
