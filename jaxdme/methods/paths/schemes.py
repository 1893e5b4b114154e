"""One time step of dx = a(x) dt + g(x) dW, for each element of an array.

Euler-Maruyama is x ← x + a h + g √h ξ. The second-order scheme is a weak one,

    x ← mean + spread · ξ + skew · (ξ² − 1),

whose three moments are those of the Itô-Taylor expansion to O(h³) (Kloeden and Platen
1992, "Numerical Solution of Stochastic Differential Equations"). The mean and the variance
also have their terms in h³, in full if the drift and g² are quadratic. Where that could
cross an end, two points with the same mean and variance replace it, as in Alfonsi (2010), "High
order discretization schemes for the CIR process", Math. Comp. 79.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._core.arrays import safe_divide, safe_sqrt
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.types import Scalar, States
from ...processes import Interval
from ...processes.domain import Coefficients, End, EndBehaviour
from ...processes.splitting import Part

# For each finite end, whether it reflects. None if no end does.
Reflects = Bool[Array, " ends"] | None

# ξ = LINEAR·u + CUBIC·u³, for u uniform on (−1, 1), has a normal's first five moments.
# It is bounded, continuous, and far cheaper than a normal.
LINEAR = 0.6078461066452691
CUBIC = 1.7685692221058259
_LARGEST = LINEAR + CUBIC
# The terms of third order are gone when a step is half of the fastest time scale.
_FADING = 4.0
# The least distance from an end whose cube does not underflow, in float64 and in float32.
_NEAREST = 1e-100, 1e-15
# Coefficients are taken no nearer to an end than this share of a step's variance, since
# x·(1/x) loses its derivatives there; and never nearer than the second number.
_GUARD = 1e-6
_SMALLEST_GUARD = 1e-12
# The constants of the generator Threefry-2x32.
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


class Ends(NamedTuple):
    """What each finite end of an interval does to paths."""

    interval: Interval
    absorbs: list[States]  # for each finite end, whether it absorbs each path
    reflects: Reflects = None  # such an end is ignored here, and may be crossed

    def unless_reflecting(self, i: int, held: States, free: States) -> States:
        """The states `held` inside by the end `i`, or the `free` ones if it reflects."""
        if self.reflects is None:
            return held
        return jnp.where(self.reflects[i], free, held)

    def clip(self, x: States) -> States:
        """`x` within the interval; or as it is, if reflection is still to come."""
        if self.reflects is not None:
            return x
        return jnp.clip(x, self.interval.low, self.interval.high)


class Expansion(NamedTuple):
    """A coefficient and its first two derivatives."""

    value: States
    slope: States
    curvature: States


class Step(NamedTuple):
    """One part of a process, about to take a step of length `h`.

    `x` is the whole state of each path. The step moves only the part's `own` variables.
    """

    part: Part
    x: States
    h: Scalar

    @property
    def own(self) -> States:
        return self.part.take(self.x)

    @property
    def interval(self) -> Interval:
        return self.part.interval

    @property
    def width(self) -> float:
        return self.interval.high - self.interval.low

    @property
    def may_be_singular(self) -> bool:
        """Whether this is a lone variable whose noise may vanish at an end as any power."""
        return not self.part.regular_ends and self.part.columns is None

    def coefficients(self, own: States) -> tuple[States, States]:
        """The drift and g² if the part's variables were `own`, with the others held."""
        return self.part.coefficients(own, self.x)

    def ends(self) -> list[tuple[End, EndBehaviour]]:
        """Each finite end of the part's interval, and what it does to the paths."""
        given = self.part.given(lax.stop_gradient(self.x))
        shape = (1, *self.own.shape[1:])
        return [
            (end, self.interval.behaviour(end, given, self.part.may_rest, shape))
            for end in self.interval.finite_ends()
        ]

    def guard(self) -> States | None:
        """How near to an end the coefficients may be taken, or None if there is no limit."""
        interval = self.interval
        if self.part.regular_ends or interval.is_line:
            return None
        middle = interval.from_line(jnp.zeros_like(self.own))
        guard = _GUARD * jnp.minimum(self.h * self.coefficients(middle)[1], self.width)
        spacing = epsilon() * max(abs(end.at) for end in interval.finite_ends())
        return lax.stop_gradient(jnp.maximum(guard, max(spacing, _SMALLEST_GUARD)))

    def expansions(self) -> tuple[Expansion, Expansion]:
        """The drift and g² around each path."""
        return expand(self.coefficients, self.own, self.interval, self.guard())


def expand(
    coefficients: Coefficients, x: States, interval: Interval, guard: States | None
) -> tuple[Expansion, Expansion]:
    """The drift and g² around `x`. Within `guard` of an end they are extrapolated."""
    at = x
    if guard is not None:
        at = jnp.clip(x, interval.low + guard, interval.high - guard)
    ones = jnp.ones_like(x)
    (values, slopes), (_, curvatures) = jax.jvp(
        lambda x: jax.jvp(coefficients, (x,), (ones,)), (at,), (ones,)
    )
    drift, noise = (
        Expansion((v + s * (x - at)) * ones, s * ones, c * ones)
        for v, s, c in zip(values, slopes, curvatures, strict=True)
    )
    return drift, noise


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> States:
    """Uniform numbers on (−1, 1), from 24 random bits in either precision."""
    whole = (random_bits(key, shape) >> 8).astype(jnp.int32)
    return (whole.astype(float_type()) - (2**23 - 0.5)) * 2.0**-23


def random_bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits`, with the same result in one pass over the array.

    On a CPU JAX loops over the rounds of its default generator, and that takes longer than
    all the rest of a path's step. The generator is from Salmon, Moraes, Dror and Shaw (2011),
    "Parallel random numbers: as easy as 1, 2, 3".
    """
    is_default = str(jax.random.key_impl(key)) == "threefry2x32"
    if not (is_default and jax.config.values["jax_threefry_partitionable"]):
        return jax.random.bits(key, shape, jnp.uint32)
    first, second = jax.random.key_data(key)
    keys = first, second, first ^ second ^ _PARITY
    x = jnp.broadcast_to(first, shape)
    y = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + second
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = x ^ (y << distance | y >> 32 - distance)
        x += keys[group % 3]
        y += keys[(group + 1) % 3] + group
    return x ^ y


def euler(
    x: States, a: Expansion, g2: Expansion, h: Scalar, normal: States, ends: Ends
) -> States:
    """Euler and Maruyama's step from the states `x`, with the standard `normal` noise.

    A path that crosses an end stops there if the end absorbs, and is otherwise mirrored.
    """
    moved = x + a.value * h + safe_sqrt(g2.value * h) * normal
    for i, end in enumerate(ends.interval.finite_ends()):
        absorbs = ends.absorbs[i]
        stopped = (end.inward * (moved - end.at) < 0) | (absorbs & (x == end.at))
        held = jnp.where(stopped, jnp.where(absorbs, end.at, 2 * end.at - moved), moved)
        moved = ends.unless_reflecting(i, held, moved)
    return ends.clip(moved)


def second_order(
    x: States, a: Expansion, g2: Expansion, h: Scalar, u: States, ends: Ends
) -> States:
    """The second-order step from the states `x`, with noise from the `uniform` numbers `u`.

    Unlike the terms of a Taylor scheme, its moments have no 1/g in them, so it holds where
    the noise vanishes.
    """
    interval = ends.interval
    mean, variance = moments(x, a, g2, h)
    # The skew term is Milstein's. It has the variance 2 skew², and ξ supplies the rest.
    skew = h * g2.slope / 4
    spread = safe_sqrt(variance - 2 * skew**2)
    xi = unit_noise(x, u, interval, ends.reflects)
    moved = mean + spread * xi + skew * (xi**2 - 1)
    for i, end in enumerate(interval.finite_ends()):
        # A path that some ξ would carry past this end takes one of two points instead.
        room = end.inward * (mean - end.at)
        lean = end.inward * skew
        # The size of the ξ that takes a path nearest to the end.
        turning = spread / (2 * jnp.where(lean > 0, lean, 1))
        worst = jnp.where(spread < 2 * lean * _LARGEST, turning, _LARGEST)
        crosses = (room - spread * worst + lean * (worst**2 - 1) <= 0) | (spread == 0)
        nearer = room <= (interval.high - interval.low) / 2
        paired = end.at + end.inward * _two_points(room, variance, u, ends.absorbs[i])
        held = jnp.where(crosses & nearer, paired, moved)
        held = jnp.where(ends.absorbs[i] & (x == end.at), end.at, held)
        moved = ends.unless_reflecting(i, held, moved)
    return ends.clip(moved)


def moments(x: States, a: Expansion, g2: Expansion, h: Scalar) -> tuple[States, States]:
    """The mean and the variance after a step from `x`.

    The part that is linear in the drift's slope is summed as an exponential.
    """
    pull = h * a.slope
    more_mean, more_variance = _third_order(a, g2, h)
    drift = a.value + h * g2.value * a.curvature / 4
    mean = x + h * drift * _exprel(pull) + more_mean
    rate = g2.value + h * (a.value * g2.slope + g2.value * g2.curvature / 2) / 2
    return mean, jnp.maximum(h * rate * _exprel(2 * pull) + more_variance, 0)


def _third_order(a: Expansion, g2: Expansion, h: Scalar) -> tuple[States, States]:
    """The terms in h³ that the mean and the variance lack, but for third derivatives."""

    def share(a: Expansion, g2: Expansion) -> States:
        """The terms' weight, which fades if a step is too long for a series to hold."""
        bending = (jnp.abs(a.value) + jnp.abs(g2.slope)) * jnp.abs(a.curvature)
        return 1 - _FADING * h**2 * (a.slope**2 + bending + g2.curvature**2)

    # Beside a pole the products below would overflow.
    is_used = lax.stop_gradient(share(a, g2)) > 0
    a, g2 = jax.tree.map(lambda value: jnp.where(is_used, value, 0), (a, g2))
    drift, slope, bend = a
    noise, rise, curve = g2
    # These are the generator a ∂ + ½ g² ∂², applied to the drift and to g².
    drift_change = drift * slope + noise * bend / 2
    noise_change = drift * rise + noise * curve / 2
    mean = bend * (drift * (4 * drift + 2 * rise) + noise * (3 * slope + curve))
    variance = bend * noise * (4 * drift + 3 * rise)
    variance += rise * drift_change - slope * noise_change
    variance += curve * drift**2 + curve * (slope * noise + noise_change / 2)
    weight = h**3 * share(a, g2)
    return weight * mean / 24, weight * variance / 6


def unit_noise(x: States, u: States, interval: Interval, reflects: Reflects) -> States:
    """Noise of unit variance, from the `uniform` numbers `u`.

    It is the bounded ξ. But reflection depends on the tails of the noise, so a path whose
    nearer end reflects gets a true normal.
    """
    bounded = u * (LINEAR + CUBIC * u**2)
    if reflects is None:
        return bounded
    in_lower_half = x - interval.low < interval.high - x
    needs_normal = jnp.where(in_lower_half, reflects[0], reflects[-1])
    return jnp.where(needs_normal, 2**0.5 * lax.erf_inv(u), bounded)


def _exprel(z: States) -> States:
    """(eᶻ − 1)/z by a Padé form, which stays right where a path meets a stiff drift."""
    return (6 - z) / (6 - z * (4 - z))


def _two_points(mean: States, variance: States, u: States, absorbing: States) -> States:
    """One of two distances from an end, which together have this mean and variance.

    The uniform `u` chooses between them. The nearer one is 0 only if the end is `absorbing`.
    """
    m, v = lax.stop_gradient((jnp.maximum(mean, by_precision(*_NEAREST)), variance))
    # The points are m − drop and m + v / drop. The second has the chance drop² / (drop² + v).
    drop = jnp.where(absorbing, m, m - m**3 / (2 * (m**2 + v)))
    change = jnp.where((u + 1) * (drop**2 + v) < 2 * drop**2, v / drop, -drop)
    return with_gradient(m + change, change, mean, variance)


def with_gradient(
    draw: States, deviation: States, mean: States, variance: States
) -> States:
    """A `draw` that has no gradient itself, with the gradient of mean + deviation.

    Its `deviation` from the mean is taken to grow with the law's standard deviation.
    """
    spread = safe_sqrt(variance)
    stretched = mean + deviation * safe_divide(spread, lax.stop_gradient(spread))
    return draw + (stretched - lax.stop_gradient(stretched))
