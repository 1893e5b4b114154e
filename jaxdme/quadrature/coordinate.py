"""The map from a domain to the whole line, where power-law ends become exponential."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from .._core.precision import by_precision, epsilon
from .._core.types import Values


@dataclasses.dataclass(frozen=True)
class Coordinate:
    """y = x on the line, a logarithm on a half line, and a logit on an interval."""

    low: float
    high: float

    @property
    def bounded(self) -> tuple[bool, bool]:
        """Whether the lower end is finite, and whether the upper one is."""
        return math.isfinite(self.low), math.isfinite(self.high)

    @property
    def is_line(self) -> bool:
        return not any(self.bounded)

    @property
    def _width(self) -> float:
        return self.high - self.low if all(self.bounded) else 1

    def to_line(self, x: Values) -> Values:
        """y, from x."""
        if self.is_line:
            return x
        below = jnp.log(x - self.low) if self.bounded[0] else 0
        above = jnp.log(self.high - x) if self.bounded[1] else 0
        return jnp.asarray(below - above)

    def from_line(self, y: Values) -> Values:
        """x, from y."""
        if all(self.bounded):
            # Each half is measured from its own end, which keeps the digits there.
            lower_half = self.low + self._width * jax.nn.sigmoid(y)
            upper_half = self.high - self._width * jax.nn.sigmoid(-y)
            return jnp.where(y < 0, lower_half, upper_half)
        if self.bounded[0]:
            return self.low + jnp.exp(y)
        return y if self.is_line else self.high - jnp.exp(-y)

    def log_stretch(self, y: Values) -> Values:
        """log dx/dy, from y."""
        if all(self.bounded):
            return math.log(self._width) - jax.nn.softplus(y) - jax.nn.softplus(-y)
        if self.is_line:
            return jnp.zeros_like(y)
        return y if self.bounded[0] else -y

    def stretch(self, x: Values) -> Values:
        """dx/dy, from x."""
        below = x - self.low if self.bounded[0] else 1
        above = self.high - x if self.bounded[1] else 1
        return below * above / self._width * jnp.ones_like(x)

    def trusted(self) -> tuple[float, float]:
        """The range of y in which floats can tell x from the ends, and hold its powers."""
        far = math.log(by_precision(1e30, 1e9))

        def reach(end: float) -> float:
            if not math.isfinite(end) or end == 0:
                return far
            return -math.log(by_precision(1024, 4) * epsilon() * abs(end) / self._width)

        if self.is_line:
            return -math.exp(far), math.exp(far)
        return -reach(self.low), reach(self.high)

    def inside(self, x: Values) -> Values:
        """`x`, moved off a finite end by as little as can be represented."""
        smallest = by_precision(1e-300, 1e-36)

        def margin(end: float) -> float:
            return max(abs(end) * epsilon(), smallest) if math.isfinite(end) else 0

        return jnp.clip(x, self.low + margin(self.low), self.high - margin(self.high))

    def contains(self, x: Any) -> Any:
        """Whether each x is finite and in the domain. NumPy's arrays stay on the host."""
        return (abs(x) < math.inf) & (x >= self.low) & (x <= self.high)


LINE = Coordinate(-math.inf, math.inf)
POSITIVE = Coordinate(0.0, math.inf)
