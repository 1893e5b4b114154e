"""One time step of dx = a(x) dt + g(x) dW, for each element of an array."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import Scalar, by_precision, float_type, safe_sqrt
from ...quadrature.coordinate import Coordinate

States = Float[Array, "..."]
# The drift a and the variance rate g², element by element.
Coefficients = Callable[[States], tuple[States, States]]

# ξ = LINEAR·u + CUBIC·u³, for u uniform on (−1, 1), has a normal's first five moments.
# It is bounded, continuous, and far cheaper than a normal.
LINEAR, CUBIC = 0.6078461066452691, 1.7685692221058259
_LARGEST = LINEAR + CUBIC


class Expansion(NamedTuple):
    """A coefficient and its first two derivatives."""

    value: States
    slope: States
    curvature: States


def expand(
    coefficients: Coefficients, x: States, coordinate: Coordinate, guard: States | None
) -> tuple[Expansion, Expansion]:
    """`guard` keeps the evaluation off the ends, where x·(1/x) loses its derivatives."""
    at = (
        x
        if guard is None
        else jnp.clip(x, coordinate.low + guard, coordinate.high - guard)
    )
    ones = jnp.ones_like(x)
    (values, slopes), (_, curvatures) = jax.jvp(
        lambda x: jax.jvp(coefficients, (x,), (ones,)), (at,), (ones,)
    )
    drift, noise = (
        Expansion((v + s * (x - at)) * ones, s * ones, c * ones)
        for v, s, c in zip(values, slopes, curvatures, strict=True)
    )
    return drift, noise


def fastest_rate(a: Expansion, g2: Expansion) -> States:
    """How fast the coefficients change along a path, which limits the step."""
    bending = jnp.sqrt(jnp.abs(a.value * a.curvature))
    wandering = jnp.abs(g2.value * a.curvature**2) ** (1 / 3)
    return jnp.abs(a.slope) + (bending + wandering + jnp.abs(g2.curvature)) / 2


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> States:
    """On (−1, 1), from 24 random bits in either precision."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    return (
        (bits >> 8).astype(jnp.int32).astype(float_type()) - (2**23 - 0.5)
    ) * 2.0**-23


def euler(
    x: States,
    a: Expansion,
    g2: Expansion,
    h: Scalar,
    normal: States,
    coordinate: Coordinate,
) -> States:
    moved = x + a.value * h + safe_sqrt(g2.value * h) * normal
    for end, inward in _ends(coordinate):
        absorbing, _ = _kind_of_end(x, a, g2, end, inward)
        beyond = inward * (moved - end) < 0
        moved = jnp.where(
            beyond | (absorbing & (x == end)),
            jnp.where(absorbing, end, 2 * end - moved),
            moved,
        )
    return jnp.clip(moved, coordinate.low, coordinate.high)


def second_order(
    x: States, a: Expansion, g2: Expansion, h: Scalar, u: States, coordinate: Coordinate
) -> States:
    """Match the step's mean, variance and skew to O(h³), with a law inside the domain.

    Unlike a Taylor scheme's terms, those moments have no 1/g in them. Where the usual
    law would cross an end, two points with the same mean and variance replace it.
    """
    pull = h * a.slope
    mean = x + h * (a.value + h * g2.value * a.curvature / 4) * _exprel(pull)
    rate = g2.value + h * (a.value * g2.slope + g2.value * g2.curvature / 2) / 2
    variance = jnp.maximum(h * rate * _exprel(2 * pull), 0)
    skew = h * g2.slope / 4
    spread = safe_sqrt(variance - 2 * skew**2)
    xi = u * (LINEAR + CUBIC * u**2)
    moved = mean + spread * xi + skew * (xi**2 - 1)
    for end, inward in _ends(coordinate):
        absorbing, reflecting = _kind_of_end(x, a, g2, end, inward)
        room, lean = inward * (mean - end), inward * skew
        worst = jnp.where(
            spread < 2 * lean * _LARGEST,
            spread / (2 * jnp.where(lean > 0, lean, 1)),
            _LARGEST,
        )
        crosses = (room - spread * worst + lean * (worst**2 - 1) <= 0) | (spread == 0)
        nearer = room <= (coordinate.high - coordinate.low) / 2
        paired = end + inward * _two_points(room, variance, u, absorbing)
        mirrored = end + inward * jnp.abs(moved - end)
        moved = jnp.where(
            reflecting, mirrored, jnp.where(crosses & nearer, paired, moved)
        )
        moved = jnp.where(absorbing & (x == end), end, moved)
    return jnp.clip(moved, coordinate.low, coordinate.high)


def _exprel(z: States) -> States:
    """(eᶻ − 1)/z by a Padé form, which stays right where a path meets a stiff drift."""
    return (6 - z) / (6 - z * (4 - z))


def _two_points(mean: States, variance: States, u: States, absorbing: States) -> States:
    """A distance from the end with this mean and variance. It is 0 only if that absorbs."""
    m, v = lax.stop_gradient((jnp.maximum(mean, by_precision(1e-100, 1e-15)), variance))
    drop = jnp.where(absorbing, m, m - m**3 / (2 * (m**2 + v)))
    change = jnp.where((u + 1) * (drop**2 + v) < 2 * drop**2, v / drop, -drop)
    # The choice of point has no gradient, so shift and stretch the law as a whole.
    stretched = mean + change * variance / (2 * jnp.where(v > 0, v, 1))
    return m + change + (stretched - lax.stop_gradient(stretched))


def _ends(coordinate: Coordinate) -> list[tuple[float, int]]:
    ends = (coordinate.low, 1), (coordinate.high, -1)
    return [end for end, finite in zip(ends, coordinate.bounded, strict=True) if finite]


def _kind_of_end(
    x: States, a: Expansion, g2: Expansion, end: float, inward: int
) -> tuple[States, States]:
    """Whether the end absorbs and whether it reflects, as seen from a path near it."""
    away = end - x
    noise = g2.value + away * (g2.slope + away * g2.curvature / 2)
    drift = inward * (a.value + away * (a.slope + away * a.curvature / 2))
    reflecting = noise > g2.value / 4 + by_precision(1e-300, 1e-30)
    return ~reflecting & (
        drift <= by_precision(1e-9, 1e-5) * jnp.abs(g2.slope)
    ), reflecting
