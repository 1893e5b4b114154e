"""The step near an end that keeps paths, or that reflects them with a vanishing noise.

In z = ∫dx/g the noise is 1. If the coefficients are smooth at the end, a step from z₀ to
z₁ is a Brownian bridge, which touches it with probability exp(−2 z₀ z₁ / h) (Gobet 2000,
"Weak approximation of killed diffusion using Euler schemes", Stoch. Proc. Appl. 87).

Otherwise z is a Bessel process near the end, of index −ν with ν = q / (2 − k), for the
powers of `processes.domain`. It is absorbed at the time z₀² / 2G, with G ~ Gamma(ν). If
that is after the step, then for two normal ξ

    z₁² = (√(z₀² − 2 h G) + √h ξ₁)² + h ξ₂²

(Makarov and Glew 2010, "Exact simulation of Bessel diffusions", Monte Carlo Methods
Appl. 16). A path that is sent back at the time τ ends at z₁² = 2 (h − τ) G′, with
G′ ~ Gamma(1 − ν). The rest of the drift acts for half a step before, and half after.

Where the drift and g² both vanish as the distance does, ν = 1. That law is Feller's, which
is fixed by its mean and its variance, so the drift need not be taken apart.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._core.arrays import as_float, safe_divide, safe_sqrt
from ..._core.types import Flag, Scalar, States
from ...processes.domain import POWER_ERROR, End, EndBehaviour
from ...processes.splitting import Part
from .schemes import with_gradient

# Beyond this z²/h a path is out of the end's reach in one step.
OUT_OF_REACH = 25.0
# With a larger ν the drift alone decides when a path arrives.
_LARGEST_INDEX = 50.0
# Under 5% of a gamma variable's proposals are rejected, so about one in 10,000 has none.
_PROPOSALS = 3


def is_fellers(behaviour: EndBehaviour) -> Bool[Array, "..."]:
    """Whether the end absorbs as it does a branching process."""
    miss = jnp.maximum(
        jnp.abs(behaviour.noise_power - 1), jnp.abs(behaviour.escape_power - 1)
    )
    return behaviour.absorbs & (miss < POWER_ERROR)


def feller_step(
    part: Part,
    moments: tuple[States, States],
    moved: States,
    end: End,
    applies: Bool[Array, "..."],
    key: PRNGKeyArray,
) -> States:
    """In place of `moved`, for the paths that may be absorbed in this step."""
    interval = part.interval
    room = end.inward * (moments[0] - end.at)
    mean, variance = lax.stop_gradient((room, moments[1]))
    is_near = applies & (4 * mean**2 < OUT_OF_REACH * variance)
    is_near &= (mean > 0) & (mean < (interval.high - interval.low) / 2)
    unit = jnp.where(is_near, variance / (4 * mean), 1)
    first, second = jax.random.split(key)
    left = mean / unit - 2 * jax.random.exponential(first, moved.shape)
    along, across = jax.random.normal(second, (2, *moved.shape))
    draw = jnp.where(left > 0, unit * ((safe_sqrt(left) + along) ** 2 + across**2), 0)
    final = end.at + end.inward * with_gradient(draw, draw - mean, room, moments[1])
    return jnp.where(is_near, jnp.clip(final, interval.low, interval.high), moved)


def step_near(
    part: Part,
    x: States,
    moved: States,
    end: End,
    behaviour: EndBehaviour,
    keeps: Flag,
    h: Scalar,
    key: PRNGKeyArray,
) -> States:
    """Where a step from `x` inside ends, if the scheme alone would end it at `moved`."""
    k = behaviour.noise_power.squeeze()
    q = behaviour.escape_power.squeeze()
    is_smooth = (jnp.abs(k) < POWER_ERROR) & (jnp.abs(q - 1) < POWER_ERROR)
    is_bessel = behaviour.is_reached.squeeze() & (q < _LARGEST_INDEX * (2 - k))
    is_bessel &= keeps | behaviour.reflects_faintly.squeeze()
    k, q = lax.stop_gradient((jnp.where(is_bessel, k, 0), jnp.where(is_bessel, q, 1)))
    return lax.switch(
        jnp.where(keeps & is_smooth, 0, jnp.where(is_bessel, 1, 2)),
        [
            lambda: jnp.where(_touches(part, x, moved, end, h, key), end.at, moved),
            lambda: _bessel_step(part, x, moved, end, (k, q), keeps, h, key),
            lambda: moved,
        ],
    )


def _touches(
    part: Part, x: States, moved: States, end: End, h: Scalar, key: PRNGKeyArray
) -> States:
    def z(state: States) -> States:
        distance = jnp.maximum(end.inward * (state - end.at), 0)
        halfway = part.interval.inside(end.at + end.inward * distance / 2)
        return distance * lax.rsqrt(part.coefficients(halfway, x)[1])

    product = lax.stop_gradient(z(part.take(x)) * z(moved))
    return ~(2 * product > h * jax.random.exponential(key, moved.shape))


def _bessel_step(
    part: Part,
    x: States,
    moved: States,
    end: End,
    powers: tuple[Scalar, Scalar],
    keeps: Flag,
    h: Scalar,
    key: PRNGKeyArray,
) -> States:
    k, q = powers
    interval = part.interval

    def at(distance: States) -> tuple[States, States]:
        """The rest of the drift, and z²."""
        own = interval.inside(end.at + end.inward * distance)
        distance = end.inward * (own - end.at)
        drift, variance = part.coefficients(own, x)
        rest = end.inward * drift - (1 - q) * variance / (2 * distance)
        return rest, distance / variance * distance / (1 - k / 2) ** 2

    def drifted(distance: States) -> States:
        """For half a step, by the midpoint rule."""
        middle = jnp.maximum(distance + h / 4 * at(distance)[0], distance / 2)
        return jnp.maximum(distance + h / 2 * at(middle)[0], distance / 2)

    nearest = interval.from_line(as_float(interval.trusted()[end.side]))
    distance = end.inward * (part.take(x) - end.at)
    distance = jnp.where(
        keeps, distance, jnp.maximum(distance, jnp.abs(nearest - end.at))
    )
    is_near = at(distance)[1] < OUT_OF_REACH * h
    is_near &= (distance > 0) & (distance < (interval.high - interval.low) / 2)
    middle = jnp.abs(interval.from_line(jnp.zeros_like(distance)) - end.at)
    start = drifted(jnp.where(is_near, distance, middle))
    _, square = at(start)
    first, second = jax.random.split(key)
    index = q / (2 - k)
    arriving = _gamma(jax.random.fold_in(first, 0), index, moved.shape)
    leaving = _gamma(
        jax.random.fold_in(first, 1), jnp.where(keeps, 1, 1 - index), moved.shape
    )
    left = square - 2 * h * arriving
    along, across = safe_sqrt(h) * jax.random.normal(second, (2, *moved.shape))
    if_free = (safe_sqrt(left) + along) ** 2 + across**2
    if_sent_back = safe_divide(-left * leaving, arriving)
    ratio = jnp.where(left > 0, if_free, if_sent_back) / square
    final = drifted(start * ratio ** (1 / (2 - k)))
    final = end.at + end.inward * jnp.where(keeps & (left <= 0), 0, final)
    return jnp.where(is_near, jnp.clip(final, interval.low, interval.high), moved)


def _gamma(key: PRNGKeyArray, index: Scalar, shape: tuple[int, ...]) -> States:
    """For all paths at once. On a CPU `jax.random.gamma` takes them one by one.

    Marsaglia and Tsang (2000), "A simple method for generating gamma variables".
    """
    d = index + 2 / 3

    def propose(i: int, kept: States) -> States:
        first, second = jax.random.split(jax.random.fold_in(key, i))
        xi = jax.random.normal(first, shape)
        v = (1 + xi * lax.rsqrt(9 * d)) ** 3
        loss = -(xi**2) / 2 - d * (1 - v + jnp.log(v))
        return jnp.where(jax.random.exponential(second, shape) > loss, d * v, kept)

    larger = lax.fori_loop(1, 1 + _PROPOSALS, propose, jnp.full(shape, d))
    shrinking = jax.random.exponential(jax.random.fold_in(key, 0), shape)
    return larger * jnp.exp(-shrinking / index)
