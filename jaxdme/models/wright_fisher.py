"""The frequency of an allele under selection, mutation and drift."""

import functools

import jax
import jax.numpy as jnp

from .._core.precision import float_type
from .._core.types import ArrayLike, Points, Scalar, Vector
from ..families import ScalarFamily
from ..families.many.locus import modal_odds
from ..families.projection import Closure, Constraints, bounds_on_forces
from ..families.table import Features, Table
from ..processes import as_field
from ..quadrature.rule import Coverage, Placement, around
from ..quadrature.search import WIDEST_MAPPED, WIDTH_IN_SD, with_tails
from ..schedules import Schedule
from .diffusion import Diffusion


class WrightFisher(Diffusion):
    """dp = (s p q + u q − v p) dt + √(p q / 2N) dW, with q = 1 − p.

    The forces are the selection `s`, and the rates of mutation to the allele, `u`, and
    from it, `v`. The observables are p, log p and log q, and the scale is 4N.

    Args:
        size: N, the effective number of diploid individuals.
        dominance: h, for fitnesses 1, 1 + 2hs and 1 + 2s. Selection is then
            2s·pq·(h + (1 − 2h) p), and the first observable is 2hp + (1 − 2h) p². The
            default is 0.5, by faster formulas. To fit it, give it a value.

    Example:
        >>> neutral = {"s": 0.0, "u": 0.01, "v": 0.03}
        >>> print(f"{dme.WrightFisher(size=100).stationary(neutral).mean:.3f}")
        0.250
    """

    size: Scalar
    dominance: Scalar | None

    force_names = ("s", "u", "v")
    domain = (0.0, 1.0)
    positive = ("size",)
    noise_fields = ("size",)
    nonnegative = ("u", "v")
    regular_ends = True

    def __init__(
        self, size: ArrayLike | Schedule, dominance: ArrayLike | None = None
    ) -> None:
        self.size = as_field(size, "size")
        self.dominance = None if dominance is None else as_field(dominance, "dominance")

    @property
    def scale(self) -> Scalar:
        return 4 * self.size

    def observables(self, x: Scalar) -> Vector:
        fitness = x
        if self.dominance is not None:
            fitness += (2 * self.dominance - 1) * x * (1 - x)
        return jnp.stack([fitness, jnp.log(x), jnp.log1p(-x)])

    def diffusion(self, x: Scalar) -> Scalar:
        return x * (1 - x) / (2 * self.size)

    def stationary_family(self) -> ScalarFamily:
        return AlleleFamily(self) if self.dominance is None else DominantFamily(self)

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        s, u, v = alpha
        if self.dominance is not None:
            s *= 1 + (2 * self.dominance - 1) * (1 - 2 * x)
        return (s * x + u) * (1 - x) - v * x


class DominantFamily(ScalarFamily):
    """The family with dominance. A law can have two peaks, so a search places its nodes."""

    def singular_rates(self) -> tuple[float, float]:
        return 1.0, 1.0

    def constraints(self, closure: Closure) -> Constraints:
        """Both mutation rates are positive. The paper's closure needs 4Nu and 4Nv above 1."""
        offset = float(closure == "observables")
        return bounds_on_forces(3, (1, 1, offset), (2, 1, offset))

    def conjugate_terms(self) -> dict[str, Vector]:
        unit = jnp.eye(3)
        return {"log x": unit[1], "log(1−x)": unit[2]}


class AlleleFamily(DominantFamily):
    """The laws ∝ exp(η₀ p) p^(η₁ − 1) q^(η₂ − 1), in closed form."""

    node_count = 64  # Both tails can be long.

    @property
    def exact_differences(self) -> bool:
        # Exact differences cost time, and float64 has digits to spare.
        return float_type() == jnp.float32

    def features(self, y: Scalar) -> Features:
        """The model's functions at the logit y, from log p and log q so that neither rounds."""
        log_p = jax.nn.log_sigmoid(y)
        log_q = jax.nn.log_sigmoid(-y)
        p = jnp.exp(log_p)
        q = jnp.exp(log_q)
        noise = 1 / (2 * self.model.size)
        observables = jnp.stack([p, log_p, log_q])
        slopes = jnp.stack([p * q, q, -p])
        return Features(p, observables, slopes, log_p + log_q + jnp.log(noise), noise)

    def table(self, origin: Scalar, offsets: Points) -> Table:
        """The usual table. In float32, the changes near the origin are computed without
        subtraction, so that a narrow law keeps its digits.
        """
        table = super().table(origin, offsets)
        if not self.exact_differences:
            return table
        close = jnp.abs(offsets) < 1
        step = jnp.where(close, offsets, 0)
        in_log_p = -jnp.log1p(jax.nn.sigmoid(-origin) * jnp.expm1(-step))
        in_log_q = -jnp.log1p(table.x0 * jnp.expm1(step))
        in_p = table.x0 * jnp.expm1(in_log_p)
        exact = jnp.stack([in_p, in_log_p, in_log_q])
        changes = jnp.where(close[None, :], exact, table.observables)
        return table._replace(dx=changes[0], observables=changes)

    def place(self, eta: Vector, coverage: Coverage) -> Placement:
        # Centre on the mode of p q times the density, which is the bulk between the
        # ends even when mutation is weak.
        up, down = eta[1:] + 1
        odds = modal_odds(eta[0], up, down)
        curvature = (down * odds**2 + up) / (1 + odds) ** 2
        width = jnp.minimum(WIDTH_IN_SD / jnp.sqrt(curvature), WIDEST_MAPPED)
        log_density = functools.partial(self.log_density, eta)
        start = around(jnp.log(odds), width, width, width)
        return with_tails(log_density, start, self.interval, coverage)

    def conjugate_terms(self) -> dict[str, Vector]:
        return super().conjugate_terms() | {"x": jnp.eye(3)[0]}
