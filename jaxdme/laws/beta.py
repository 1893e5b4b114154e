"""The beta law, as the start of a frequency that is not known."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlog1py, xlogy

from .._core.arrays import as_scalar
from .._core.checks import require_positive
from .._core.precision import float_type
from .._core.types import ArrayLike, Points, Scalar, Values
from ..quadrature.coordinate import Coordinate
from ..quadrature.cumulative import Cumulative
from .base import Law, compiled

# The nodes' offsets in the logit, in widths. They reach far, since a small shape has a long tail.
_OFFSETS = np.sinh(np.linspace(-7, 7, 224))
_WIDEST = 3.0


class Beta(Law):
    """A beta law on an interval. The default is uniform from 0 to 1.

        density ∝ p^(a − 1) (1 − p)^(b − 1),   p = (x − low) / (high − low)

    A fit frees its shapes as `"initial.a"` and `"initial.b"`, or both as `"initial"`.

    Args:
        a: The first shape. Under 1, values near `low` are the likeliest.
        b: The same for `high`.
        domain: `(low, high)`.

    Example:
        >>> print(f"{dme.Beta(1, 3).mean:.2f} {dme.Beta().cdf(0.1):.2f}")
        0.25 0.10
    """

    a: Scalar
    b: Scalar
    range: Coordinate = eqx.field(static=True)
    levels: ClassVar[tuple[str, ...]] = ("a", "b")  # A fit keeps these positive.

    def __init__(
        self, a: ArrayLike = 1.0, b: ArrayLike = 1.0, domain: Any = (0.0, 1.0)
    ) -> None:
        self.a, self.b = as_scalar(a, "Beta's a"), as_scalar(b, "Beta's b")
        require_positive(self.a, "Beta's a")
        require_positive(self.b, "Beta's b")
        if np.shape(domain) != (2,) or not -math.inf < domain[0] < domain[1] < math.inf:
            raise ValueError(
                f"Beta's domain must be two finite ends such as (0, 1), not {domain!r:.40}."
            )
        self.range = Coordinate(float(domain[0]), float(domain[1]))

    def nodes(self) -> tuple[Points, Points]:
        y = self._logits()
        stretches = np.hypot(1, _OFFSETS).astype(float_type())
        weights = self._in_logit(y) * stretches
        return self.range.inside(self.range.from_line(y)), weights / jnp.sum(weights)

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        width, total = self.range.high - self.range.low, self.a + self.b
        p = self.a / total
        return self.range.low + width * p, width**2 * p * (1 - p) / (total + 1)

    @compiled
    def log_prob(self, x: Any) -> Values:
        width = self.range.high - self.range.low
        is_inside = self.range.contains(x) | jnp.isnan(x)
        p = jnp.where(is_inside, (x - self.range.low) / width, 0.5)
        powers = xlogy(self.a - 1, p) + xlog1py(self.b - 1, -p)
        return jnp.where(is_inside, powers - self._log_beta() - np.log(width), -jnp.inf)

    @compiled
    def density(self, x: Any) -> Values:
        return jnp.exp(self.log_prob(x))

    @compiled
    def cdf(self, x: Any) -> Values:
        # JAX's incomplete beta function has no derivative in the shapes.
        value = self._cumulative()(self.range.to_line(self.range.inside(x)))
        return jnp.where(
            x <= self.range.low, 0, jnp.where(x >= self.range.high, 1, value)
        )

    @compiled
    def quantile(self, q: Any) -> Values:
        x = self.range.inside(self.range.from_line(self._cumulative().inverse(q)))
        return jnp.where(q <= 0, self.range.low, jnp.where(q >= 1, self.range.high, x))

    def _log_beta(self) -> Scalar:
        return gammaln(self.a) + gammaln(self.b) - gammaln(self.a + self.b)

    def _logits(self) -> Points:
        width = jnp.minimum(jnp.sqrt(1 / self.a + 1 / self.b), _WIDEST)
        return jnp.log(self.a / self.b) + width * _OFFSETS.astype(float_type())

    def _in_logit(self, y: Points) -> Points:
        """The density of the logit."""
        logs = self.a * jax.nn.log_sigmoid(y) + self.b * jax.nn.log_sigmoid(-y)
        return jnp.exp(logs - self._log_beta())

    def _cumulative(self) -> Cumulative:
        return Cumulative(self._in_logit, self._logits())
