"""The range of one variable, and what its ends do. Every method asks here.

Close to a finite end, the stationary mass within a distance d goes as dᵖ, with

    p = 1 + d (2a − ∂g²) / g²    as d → 0,

where the drift a and the slope ∂g² are taken away from the end. This is the power of
the speed measure in Feller's classification of boundaries. For p ≤ 0 that mass is
infinite, so what reaches the end stays. An end also holds a state that is on it if
both the drift and the noise vanish there.

If g² goes as dᵏ, the chance of getting away from the end goes as d^q, with q = 2 − k − p.
The process can reach the end when k < 2 and q > 0. If p > 0 as well, and the drift and
the noise vanish, the equation has one solution that leaves again and one that rests there.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._core.arrays import as_float
from .._core.checks import suggest
from .._core.precision import by_precision
from .._core.types import Values
from ..quadrature.coordinate import Coordinate

# The drift and g² of each element of an array of states.
Coefficients = Callable[[Values], tuple[Values, Values]]
# A power below this is zero but for rounding, in float64 and in float32.
_ZERO_POWER = 1e-9, 1e-5
# Noise whose variance falls as a higher power of the distance vanishes at the end.
VANISHING_POWER = 0.75
# Powers are measured to about this, so one that is closer to a limit counts as on it.
POWER_ERROR = 1e-3
# A coefficient that goes as a higher power of the distance than this is zero on the end.
_LEAST_POWER = 0.01
_KINDS = ("absorb", "reflect")


class End(NamedTuple):
    """A finite end of a domain."""

    side: int  # 0 for the lower end and 1 for the upper
    at: float
    inward: int  # the sign of a move away from it


class EndBehaviour(NamedTuple):
    """What an end does to a process, with p, k and q as in this module's description.

    Attributes:
        power: p, the power of the stationary mass near the end.
        absorbs: Whether a state that is on the end stays there.
        noise_power: k, the power of g².
        escape_power: q, the power of the chance of getting away.
        rests: Whether it absorbs only because the solution that rests was chosen.
        is_out_of_reach: Whether the drift and the noise both shrink as fast as the distance,
            so that nothing arrives.
        is_driven: Whether the drift alone takes the state to the end.
    """

    power: Values
    absorbs: Bool[Array, "..."]
    noise_power: Values
    escape_power: Values
    rests: Any = False
    is_out_of_reach: Any = False
    is_driven: Any = False

    @property
    def is_reached(self) -> Bool[Array, "..."]:
        """Whether the process can get to the end from inside in a finite time."""
        by_noise = jnp.minimum(self.escape_power, 2 - self.noise_power) > POWER_ERROR
        return by_noise | self.is_driven

    @property
    def reflects_faintly(self) -> Bool[Array, "..."]:
        """Whether noise sends back what reaches it, though the noise vanishes there."""
        k = self.noise_power
        is_faint = (k > _LEAST_POWER) & (k < 1 - POWER_ERROR)
        return is_faint & self.is_reached & (mass_power(self.power) > 0)

    def stopping(self) -> "EndBehaviour":
        """The same end, if it keeps whatever is on it."""
        always = jnp.ones_like(self.absorbs)
        return self._replace(power=jnp.zeros_like(self.power), absorbs=always)


@dataclasses.dataclass(frozen=True)
class Interval(Coordinate):
    """The states low ≤ x ≤ high, and what happens at the two ends.

    It stands wherever a `domain` does. With a plain pair, an end absorbs where the drift
    and the noise both vanish, and otherwise reflects.

    Args:
        low: A plain number, or −∞.
        high: A plain number, or ∞.
        ends: "absorb" or "reflect", for the lower end and for the upper; or one word for
            both. An end that absorbs keeps whatever reaches it, and an infinite one is
            never reached. "reflect" cannot free a state that has no drift and no noise.

    Example:
        >>> domain = dme.Interval(0, 1, ends=("absorb", "absorb"))
        >>> walk = dme.SDE(drift=lambda x: 0.0, volatility=lambda x: 1.0, domain=domain)
        >>> solution = dme.solve(walk, {}, [0.0, 5.0], dme.Point(0.3))
        >>> print(solution.fixation_probability.round(3))
        [0.  0.3]
    """

    ends: Any = ("reflect", "reflect")

    def __post_init__(self) -> None:
        low = float(self.low)
        high = float(self.high)
        if not low < high:
            raise ValueError(f"The domain ({low:g}, {high:g}) must have low < high.")
        ends = (self.ends,) * 2 if isinstance(self.ends, str) else self.ends
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise ValueError(
                f'ends must be two words, such as ("absorb", "reflect"), not {ends!r:.60}.'
            )
        for kind in ends:
            if kind not in _KINDS:
                raise ValueError(f"An end cannot {kind!r:.40}. {suggest(kind, _KINDS)}")
        for name, value in {"low": low, "high": high, "ends": tuple(ends)}.items():
            object.__setattr__(self, name, value)

    # It also reads as the pair (low, high).

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, side: int) -> float:
        return (self.low, self.high)[side]

    def is_said_to_absorb(self, side: int) -> bool:
        """Whether the end on this `side`, 0 or 1, is finite and was declared to absorb."""
        return self.bounded[side] and self.ends[side] == "absorb"

    def __str__(self) -> str:
        return f"[{self.low:g}, {self.high:g}]"

    def finite_ends(self) -> list[End]:
        ends = End(0, self.low, 1), End(1, self.high, -1)
        return [end for end in ends if self.bounded[end.side]]

    def behaviour(
        self,
        end: End,
        coefficients: Coefficients,
        may_rest: bool = False,
        shape: tuple[int, ...] = (),
    ) -> EndBehaviour:
        """What `end` does to a process with these `coefficients`.

        The powers are measured from the coefficients at the nearest distance from the end
        that floats resolve, and at twice that. `coefficients` takes states of the given
        `shape`. With `may_rest`, a process that could either rest on the end or leave it
        is taken to rest.
        """
        nearest = self.from_line(as_float(self.trusted()[end.side]))
        step = jnp.full(shape, nearest - end.at)

        def terms(step: Values) -> tuple[Values, Values, Values]:
            """d·a, g² and d·∂g², at a `step` from the end."""
            x = end.at + step
            (drift, noise), (_, slope) = jax.jvp(coefficients, (x,), (step,))
            return step * drift, noise, slope

        def over(top: Values, noise: Values) -> Values:
            # The derivative of a quotient squares g², which would underflow.
            unit = lax.stop_gradient(noise)
            return (top / unit) / (noise / unit)

        # Comparing a term at the distances d and 2d gives the power with which it vanishes.
        push, noise, slope = terms(step)
        far_push, far_noise, far_slope = terms(2 * step)
        near = over(2 * push - slope, noise)
        far = over(2 * far_push - far_slope, far_noise)
        # Richardson extrapolation to d = 0, unless a steep drift has overflowed.
        power = 1 + jnp.where(jnp.isfinite(near), 2 * near - far, near)
        zero = by_precision(*_ZERO_POWER)
        no_drift = 4 * push - far_push <= zero * noise
        no_noise = slope > VANISHING_POWER * noise
        k = over(slope, noise)
        absorbs = (power <= zero) | (no_drift & no_noise)

        def drift_vanishes_as(least: float) -> Values:
            """Whether the drift goes as at least this power of the distance."""
            return jnp.abs(far_push) >= 2 ** (1 + least) * jnp.abs(push)

        noise_shrinks = k > 2 - POWER_ERROR
        found = EndBehaviour(power, absorbs, k, 2 - k - power)._replace(
            is_out_of_reach=noise_shrinks & drift_vanishes_as(1 - POWER_ERROR),
            is_driven=noise_shrinks & ~drift_vanishes_as(1 - _LEAST_POWER) & (push < 0),
        )
        if self.is_said_to_absorb(end.side):
            return found.stopping()
        if not may_rest:
            return found
        both_vanish = drift_vanishes_as(_LEAST_POWER) & (k > _LEAST_POWER)
        rests = both_vanish & found.is_reached & (power > zero)
        power = jnp.where(rests, 0, power)
        return found._replace(power=power, absorbs=absorbs | rests, rests=rests)


def as_interval(domain: Any) -> Interval:
    """An `Interval` from a user's `domain`, which is one already or a plain pair."""
    if isinstance(domain, Interval):
        return domain
    try:
        low, high = map(float, domain)
    except (TypeError, ValueError):
        raise TypeError(
            f"domain must be two plain numbers (low, high) or an Interval, not {domain!r:.60}."
        ) from None
    return Interval(low, high)


def mass_power(power: Values) -> Values:
    """The power of the mass near an end, which is zero if the mass is an atom on it."""
    return jnp.where(power > by_precision(*_ZERO_POWER), power, 0)
