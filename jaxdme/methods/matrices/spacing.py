"""The coordinates z(x) in which nodes can be evenly spaced."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._core.types import Scalar
from ...processes import Interval

SPACINGS = ("even", "root", "log")


class Spacing(eqx.Module):
    """`kind` is "even" for z = x. On a half line "root" and "log" are those of the
    distance from the end, and on an interval they are arcsin √p and the logit of p.

    Only "root" puts a node on an end. Around it x is an even function of z. On a half
    line it may have a `knee` c, beyond which it turns into a logarithm: z = arsinh √(x/c).

    `xp` is NumPy, or `jax.numpy` in compiled code.
    """

    kind: str = eqx.field(static=True)
    interval: Interval = eqx.field(static=True)
    knee: Scalar | None = None

    @property
    def reaches_ends(self) -> np.ndarray:
        """Whether a node can lie on each end."""
        return np.array(self.interval.bounded) & (self.kind == "root")

    def to_z(self, x: Any, xp: Any = np) -> Any:
        if self.kind == "even":
            return x
        low, high = self.interval
        function = xp.sqrt if self.kind == "root" else xp.log
        with np.errstate(divide="ignore"):
            if not all(self.interval.bounded):
                end, sign = self._only_end()
                if self.knee is not None:
                    return sign * xp.arcsinh(xp.sqrt(sign * (x - end) / self.knee))
                return sign * function(sign * (x - end))
            below = function(x - low)
            above = function(high - x)
        return xp.arctan2(below, above) if self.kind == "root" else below - above

    def limits(self) -> np.ndarray:
        """The ends of the domain in z."""
        return Spacing(self.kind, self.interval).to_z(np.array([*self.interval]))

    def from_z(self, z: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """x, and its first two derivatives in z."""
        low, high = self.interval
        if self.kind == "even":
            return z, xp.ones_like(z), xp.zeros_like(z)
        if all(self.interval.bounded):
            if self.kind == "root":
                p, slope, bend = xp.sin(z) ** 2, xp.sin(2 * z), 2 * xp.cos(2 * z)
            else:
                p = (1 + xp.tanh(z / 2)) / 2
                slope = p * (1 - p)
                bend = slope * (1 - 2 * p)
            return low + (high - low) * p, (high - low) * slope, (high - low) * bend
        end, sign = self._only_end()
        if self.knee is not None:
            c = sign * self.knee
            return end + c * xp.sinh(z) ** 2, c * xp.sinh(2 * z), 2 * c * xp.cosh(2 * z)
        if self.kind == "root":
            return end + sign * z**2, 2 * sign * z, xp.full_like(z, 2 * sign)
        distance = xp.exp(sign * z)
        return end + sign * distance, distance, sign * distance

    def _only_end(self) -> tuple[float, int]:
        """Of a half line, with the sign of a move away from it."""
        low, high = self.interval
        return (low, 1) if self.interval.bounded[0] else (high, -1)
