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

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._core.arrays import as_float, safe_divide, safe_sqrt
from ..._core.types import Flag, Scalar, States
from ...processes.domain import POWER_ERROR, End, EndBehaviour
from .schemes import Step, moments, with_gradient

# Beyond this z²/h a path is out of the end's reach in one step.
OUT_OF_REACH = 25.0
# With a larger ν the drift alone decides when a path arrives.
_LARGEST_INDEX = 50.0
# Under 5% of a gamma variable's proposals are rejected, so about one in 10,000 has none.
_PROPOSALS = 3


def is_fellers(behaviour: EndBehaviour) -> Bool[Array, "..."]:
    """Whether the end absorbs as it does a branching process, with k = q = 1."""
    k, q = behaviour.noise_power, behaviour.escape_power
    miss = jnp.maximum(jnp.abs(k - 1), jnp.abs(q - 1))
    return behaviour.absorbs & (miss < POWER_ERROR)


def with_extinctions(
    step: Step, moved: States, ends: list, key: PRNGKeyArray
) -> States:
    """The scheme's result `moved`, with Feller's law for the paths that may die out.

    The scheme alone absorbs too soon, by a share of the order of the step. `ends` is from
    `Step.ends`.
    """
    applies = [is_fellers(behaviour) for _, behaviour in ends]

    def redraw(moved: States) -> States:
        centre, spread = moments(step.own, *step.expansions(), step.h)
        first, second = jax.random.split(key)
        exponential = jax.random.exponential(first, moved.shape)
        along, across = jax.random.normal(second, (2, *moved.shape))
        for (end, _), where in zip(ends, applies, strict=True):
            room = end.inward * (centre - end.at)
            mean, variance = lax.stop_gradient((room, spread))
            is_near = where & (4 * mean**2 < OUT_OF_REACH * variance)
            is_near &= (mean > 0) & (mean < step.width / 2)
            # In this unit the distance is z²/h, and G is exponential since ν = 1.
            unit = jnp.where(is_near, variance / (4 * mean), 1)
            left = mean / unit - 2 * exponential
            alive = unit * ((safe_sqrt(left) + along) ** 2 + across**2)
            draw = jnp.where(left > 0, alive, 0)
            final = end.at + end.inward * with_gradient(draw, draw - mean, room, spread)
            moved = jnp.where(is_near, jnp.clip(final, *step.interval), moved)
        return moved

    # Under `vmap` the branch is still skipped if no member of the batch needs it.
    is_wanted = eqxi.unvmap_any(jnp.stack([jnp.any(a) for a in applies]).any())
    return lax.cond(is_wanted, redraw, lambda moved: moved, moved)


def keeps_paths(step: Step, end: End, does: EndBehaviour) -> Flag:
    """Whether an end keeps what reaches it, in a way that needs `step_near`."""
    is_faint = does.noise_power > POWER_ERROR
    absorbs = does.absorbs & does.is_reached & is_faint & ~is_fellers(does)
    return step.interval.is_said_to_absorb(end.side) | jnp.all(does.rests | absorbs)


def step_near(
    step: Step, moved: States, end: End, does: EndBehaviour, key: PRNGKeyArray
) -> States:
    """The scheme's result `moved`, drawn again near `end` if that end needs it.

    An end that keeps paths and has smooth coefficients gets the Brownian bridge. Any other that
    is reached, and that keeps paths or reflects them with a vanishing noise, gets a Bessel step.
    """
    keeps = keeps_paths(step, end, does)
    k = does.noise_power.squeeze()
    q = does.escape_power.squeeze()
    is_smooth = (jnp.abs(k) < POWER_ERROR) & (jnp.abs(q - 1) < POWER_ERROR)
    is_bessel = does.is_reached.squeeze() & (q < _LARGEST_INDEX * (2 - k))
    is_bessel &= keeps | does.reflects_faintly.squeeze()
    k, q = lax.stop_gradient((jnp.where(is_bessel, k, 0), jnp.where(is_bessel, q, 1)))
    branches = [
        lambda: _bridge_step(step, moved, end, key),
        lambda: _bessel_step(step, moved, end, (k, q), keeps, key),
        lambda: moved,
    ]
    branch = jnp.where(keeps & is_smooth, 0, jnp.where(is_bessel, 1, 2))
    return lax.switch(branch, branches)


def _bridge_step(step: Step, moved: States, end: End, key: PRNGKeyArray) -> States:
    """Absorb the paths that touched `end` on their way to `moved`.

    The chance of that is exp(−2 z₀ z₁ / h). The midpoint rule gives z = ∫dx/g from the end.
    """

    def z(state: States) -> States:
        distance = jnp.maximum(end.inward * (state - end.at), 0)
        halfway = step.interval.inside(end.at + end.inward * distance / 2)
        return distance * lax.rsqrt(step.coefficients(halfway)[1])

    product = lax.stop_gradient(z(step.own) * z(moved))
    misses = 2 * product > step.h * jax.random.exponential(key, moved.shape)
    return jnp.where(misses, moved, end.at)


def _bessel_step(
    step: Step, moved: States, end: End, powers: tuple, keeps: Flag, key: PRNGKeyArray
) -> States:
    """Step the paths near `end` as a Bessel process, and take the others from `moved`.

    `powers` are the end's k and q. A path that arrives stays if the end `keeps` it, and is
    otherwise sent back.
    """
    k, q = powers
    interval, h = step.interval, step.h

    def at(distance: States) -> tuple[States, States]:
        """The part of the drift that the Bessel process lacks, and z²."""
        own = interval.inside(end.at + end.inward * distance)
        distance = end.inward * (own - end.at)
        drift, variance = step.coefficients(own)
        rest = end.inward * drift - (1 - q) * variance / (2 * distance)
        return rest, distance / variance * distance / (1 - k / 2) ** 2

    def drifted(distance: States) -> States:
        """The distance after half a step of that part, by the midpoint rule."""
        middle = jnp.maximum(distance + h / 4 * at(distance)[0], distance / 2)
        return jnp.maximum(distance + h / 2 * at(middle)[0], distance / 2)

    nearest = interval.from_line(as_float(interval.trusted()[end.side])) - end.at
    distance = end.inward * (step.own - end.at)
    distance = jnp.where(keeps, distance, jnp.maximum(distance, jnp.abs(nearest)))
    is_near = at(distance)[1] < OUT_OF_REACH * h
    is_near &= (distance > 0) & (distance < step.width / 2)
    # The other paths are stepped from a harmless state, so that their gradients are finite.
    middle = jnp.abs(interval.from_line(jnp.zeros_like(distance)) - end.at)
    start = drifted(jnp.where(is_near, distance, middle))
    _, square = at(start)
    first, second = jax.random.split(key)
    index = q / (2 - k)
    return_index = jnp.where(keeps, 1, 1 - index)
    arriving = _gamma(jax.random.fold_in(first, 0), index, moved.shape)
    leaving = _gamma(jax.random.fold_in(first, 1), return_index, moved.shape)
    left = square - 2 * h * arriving  # It is positive if the path has not arrived.
    along, across = safe_sqrt(h) * jax.random.normal(second, (2, *moved.shape))
    if_free = (safe_sqrt(left) + along) ** 2 + across**2
    if_sent_back = safe_divide(-left * leaving, arriving)
    ratio = jnp.where(left > 0, if_free, if_sent_back) / square
    final = drifted(start * ratio ** (1 / (2 - k)))
    final = end.at + end.inward * jnp.where(keeps & (left <= 0), 0, final)
    return jnp.where(is_near, jnp.clip(final, *interval), moved)


def _gamma(key: PRNGKeyArray, index: Scalar, shape: tuple[int, ...]) -> States:
    """Draws from Gamma(`index`), all at once. On a CPU `jax.random.gamma` takes them in turn.

    It draws from Gamma(index + 1) by rejection, and shrinks that, as in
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
