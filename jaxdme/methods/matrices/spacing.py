"""The coordinates z(x) in which nodes can be evenly spaced.

The fewest nodes are needed where the law is about as wide in z wherever it goes. So the best
coordinate is near ∫dx/g: the root if g² goes as x, and the logarithm if it goes as x².
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._core.types import Scalar
from ...processes import Interval

SPACINGS = ("even", "root", "log")


class Spacing(eqx.Module):
    """A coordinate z(x) on the domain `interval`. A *span* is a pair of values of z.

        kind     on a half line   on an interval
        "even"   x                x
        "root"   √d               arcsin √p
        "log"    log d            logit p

    Here d is the distance from the end, and p is the share of the way across. Only "root"
    can put a node on an end, around which x is then an even function of z. On a half line
    it may have a `knee` c, beyond which it turns into a logarithm: z = arsinh √(d/c).

    In the methods, `xp` is NumPy on the host and `jax.numpy` in compiled code.
    """

    kind: str = eqx.field(static=True)
    interval: Interval = eqx.field(static=True)
    knee: Scalar | None = None

    @property
    def reaches_ends(self) -> np.ndarray:
        """Whether a node can lie on each end."""
        return np.array(self.interval.bounded) & (self.kind == "root")

    def to_z(self, x: Any, xp: Any = np) -> Any:
        """The coordinate of each state. It rises with x."""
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

    def on_ends(self, span: Any) -> Any:
        """Whether each edge of `span` lies on an end of the domain."""
        return (span == self.limits().astype(span.dtype)) & self.reaches_ends

    def states(self, span: Any, u: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """x at each share `u` of the way across `span`, and then dx/du and d²x/du²."""
        width = span[1] - span[0]
        x, slope, bend = self.from_z((1 - u) * span[0] + u * span[1], xp)
        return xp.clip(x, *self.interval), slope * width, bend * width**2

    def domain_of(self, span: np.ndarray) -> np.ndarray:
        """The states at the edges of `span`. An edge beyond an end stops exactly on it."""
        limits = self.limits()
        inside = self.from_z(np.clip(span, *limits))[0]
        is_beyond = np.array([span[0] <= limits[0], span[1] >= limits[1]])
        return np.where(is_beyond, [*self.interval], inside)

    def _only_end(self) -> tuple[float, int]:
        """The finite end of a half line, and the sign of a move away from it."""
        low, high = self.interval
        return (low, 1) if self.interval.bounded[0] else (high, -1)
