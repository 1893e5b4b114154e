"""The coordinates z(x) in which nodes can be evenly spaced."""

import dataclasses
from typing import Any

import numpy as np

from ...processes import Interval

SPACINGS = ("even", "root", "log")


@dataclasses.dataclass(frozen=True)
class Spacing:
    """`kind` is "even" for z = x. On a half line "root" and "log" are those of the
    distance from the end, and on an interval they are arcsin √p and the logit of p.

    Only "root" puts a node on an end. Around it x is an even function of z.
    """

    kind: str
    interval: Interval

    @property
    def _is_between_ends(self) -> bool:
        return all(self.interval.bounded)

    def to_z(self, x: Any, xp: Any = np) -> Any:
        """`xp` is NumPy, or `jax.numpy` in compiled code."""
        if self.kind == "even":
            return x
        low, high = self.interval
        function = xp.sqrt if self.kind == "root" else xp.log
        with np.errstate(divide="ignore"):
            if not self._is_between_ends:
                has_low = self.interval.bounded[0]
                return function(x - low) if has_low else -function(high - x)
            below = function(x - low)
            above = function(high - x)
        return xp.arctan2(below, above) if self.kind == "root" else below - above

    def limits(self) -> np.ndarray:
        """The ends of the domain in z."""
        return self.to_z(np.array([*self.interval]))

    def from_z(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, and its first two derivatives in z."""
        low, high = self.interval
        if self.kind == "even":
            return z, np.ones_like(z), np.zeros_like(z)
        if self._is_between_ends:
            if self.kind == "root":
                p, slope, bend = np.array(
                    [np.sin(z) ** 2, np.sin(2 * z), np.cos(2 * z)]
                )
                bend = 2 * bend
            else:
                p = (1 + np.tanh(z / 2)) / 2
                slope = p * (1 - p)
                bend = slope * (1 - 2 * p)
            return low + (high - low) * p, (high - low) * slope, (high - low) * bend
        end, sign = (low, 1) if self.interval.bounded[0] else (high, -1)
        if self.kind == "root":
            return end + sign * z**2, 2 * sign * z, np.full_like(z, 2 * sign)
        distance = np.exp(sign * z)
        return end + sign * distance, distance, sign * distance
