"""Reflection at an end where the noise does not vanish.

Two paths with the same noise never cross. So a path reflected at a lower end is the
higher of the path that ignores the end, and the reflected path that starts on it. In
z = ∫dx/g, where the noise is 1 and the drift is b, a time h takes the second to

    z = (Δ + √(Δ² + 2 h E)) / 2,    Δ = b h + ΔW,    E exponential with mean 1,

which is exact for a constant b, however long the step (Lépingle 1995, "Euler scheme for
reflected stochastic differential equations", Math. Comput. Simulation 38).

A drift such as c/x has a *pole* at the end, and no expansion of it holds there. But by Itô's
formula the squared distance y = d² has the drift 2 d a + g² and the variance rate 4 y g²,
which are finite. Its noise vanishes at y = 0, so the usual step carries it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._core.arrays import safe_sqrt
from ..._core.precision import epsilon
from ..._core.types import Flag, States
from ...processes import Interval
from ...processes.domain import VANISHING_POWER, End
from .schemes import Ends, Reflects, Step, expand, second_order

# How many paths are looked at to choose a step, and to tell what an end does.
PROBES = 128
# How the noise falls towards an end is measured between these many guards from it.
_NEAR = 100
_FAR = 1600
# A step from d0 to d1 touches the end with probability exp(−2 d0 d1 / (g² h)). Beyond
# this d0 d1 / (g² h) it does not, and the coefficients at the end are of no concern.
_OUT_OF_REACH = 20.0
# Within this many standard deviations of a step from a pole, the square is stepped.
_NEAR_A_POLE = 6.0
# Its coefficients are taken no nearer to the end than this share of one.
_POLE_GUARD = 1e-2
# A drift has a pole if it grows over this many times between two distances from the end,
# which are in those standard deviations.
_GROWTH = 3.0
_FARTHER = 16e-6
_NEARER = 1e-6


def reflecting_ends(step: Step) -> Reflects:
    """For each finite end, whether the noise stays on there. None if no end can reflect so."""
    step = step._replace(x=lax.stop_gradient(step.x[:PROBES]))
    guard = step.guard()
    if guard is None:
        return None
    guard = jnp.minimum(guard, step.width / (2 * _FAR)) * jnp.ones_like(step.own)

    def is_noisy(end: End) -> Flag:
        near = step.coefficients(end.at + end.inward * (_NEAR * guard))[1]
        far = step.coefficients(end.at + end.inward * (_FAR * guard))[1]
        return jnp.any(near > (_NEAR / _FAR) ** VANISHING_POWER * far)

    reflects = jnp.stack([is_noisy(end) for end in step.interval.finite_ends()])
    if not step.may_be_singular:
        return reflects
    # Noise that vanishes slowly passes that test, but has a Bessel step of its own.
    is_bessel = [jnp.all(does.rests | does.reflects_faintly) for _, does in step.ends()]
    return reflects & ~jnp.stack(is_bessel)


def reflect(
    step: Step, free: States, g2: States, noise: States, flags: Array, key: PRNGKeyArray
) -> States:
    """Where a step ends, if it would have ended at `free` without reflection.

    `noise` is the step's standard normal noise, and `g2` its variance per unit time. `flags`
    says which finite ends reflect. Each of those bounds the path by one that starts on it.
    """
    own = step.own
    bounds = []
    for i, end in enumerate(step.interval.finite_ends()):
        if step.interval.is_said_to_absorb(end.side):
            bounds.append(-end.inward * jnp.inf)
            continue
        exponential = jax.random.exponential(jax.random.fold_in(key, i), own.shape)
        distance = _from_end(step, end, end.inward * noise, exponential)
        bound = end.at + end.inward * distance
        in_reach = (own - end.at) * (free - end.at) <= _OUT_OF_REACH * (g2 * step.h)
        bounds.append(jnp.where(flags[i] & in_reach, bound, -end.inward * jnp.inf))
    if len(bounds) == 1:
        keep = jnp.maximum if step.interval.bounded[0] else jnp.minimum
        return keep(free, bounds[0])
    # A strong drift can carry a path from one end to the other, which it meets last.
    lower, upper = bounds
    rising = jnp.minimum(jnp.maximum(free, lower), upper)
    falling = jnp.maximum(jnp.minimum(free, upper), lower)
    return jnp.where(free > own, rising, falling)


def _from_end(step: Step, end: End, normal: States, exponential: States) -> States:
    """How far a reflected path gets from the end that it starts on.

    The coefficients are those where the path spends the step, which is found by
    iteration. They are never taken on the end, where a drift such as 1/x is infinite.
    """
    interval, h = step.interval, step.h

    def refine(visited: States, _: None) -> tuple[States, States]:
        """From a guess of the distance at which the step is spent: a better one, and the result."""
        visited = jnp.minimum(visited, step.width / 2)
        own = interval.inside(end.at + end.inward * visited)
        inward = jnp.full_like(visited, end.inward)
        (a, g2), (_, slope) = jax.jvp(step.coefficients, (own,), (inward,))
        g = jnp.sqrt(jnp.where(g2 > 0, g2, 1))
        # By Itô's formula the drift in z is b = (a − ∂g²/4) / g.
        change = (end.inward * a - slope / 4) / g * h + safe_sqrt(h) * normal
        z = _positive_root(change, h * exponential / 2)

        def distance(z: States) -> States:
            # g is linear in z if g² is linear in x. The limits keep it positive.
            at_end = jnp.maximum(safe_sqrt(g2 - slope * visited), g / 10)
            return z * jnp.maximum(at_end + slope * z / 4, at_end / 2)

        # A path that leaves is on average halfway; one pressed to the end stays near z.
        return distance(z - jnp.maximum(change, 0) / 2), distance(z)

    # The first guess is what the noise alone does, with its strength at the path.
    noise = step.coefficients(interval.inside(step.own))[1]
    start = safe_sqrt(noise * h) * jnp.ones_like(normal) / 2
    return lax.scan(refine, start, None, length=3)[1][-1]


def _positive_root(total: States, product: States) -> States:
    """The z >= 0 with z² − total·z = product, without cancellation."""
    larger = (jnp.abs(total) + safe_sqrt(total**2 + 4 * product)) / 2
    return jnp.where(total > 0, larger, product / jnp.where(larger > 0, larger, 1))


def has_pole(step: Step, end: End) -> Flag:
    """Whether the drift grows without limit towards `end`."""
    step = step._replace(x=lax.stop_gradient(step.x[:PROBES]))
    size = jnp.maximum(_spread_from(step, end), epsilon() * abs(end.at) / _NEARER)
    nearer, _ = step.coefficients(end.at + end.inward * _NEARER * size)
    farther, _ = step.coefficients(end.at + end.inward * _FARTHER * size)
    return jnp.any(jnp.abs(nearer) > _GROWTH * jnp.abs(farther))


def near_poles(step: Step, moved: States, u: States, ends: Ends) -> States:
    """Step the paths near a pole by their squared distances, and take the others from `moved`.

    `u` is the step's uniform noise.
    """

    def by_squares(end: End, absorbs: States, moved: States) -> States:
        def coefficients(y: States) -> tuple[States, States]:
            distance = jnp.sqrt(y)
            a, g2 = step.coefficients(end.at + end.inward * distance)
            return 2 * distance * end.inward * a + g2, 4 * y * g2

        size = lax.stop_gradient(_spread_from(step, end))
        distance = end.inward * (step.own - end.at)
        near = distance < jnp.minimum(_NEAR_A_POLE * size, step.width / 2)
        y = jnp.where(near, distance, size) ** 2
        half_line = Interval(0.0, jnp.inf)
        a, g2 = expand(coefficients, y, half_line, (_POLE_GUARD * size) ** 2)
        y = second_order(y, a, g2, step.h, end.inward * u, Ends(half_line, [absorbs]))
        final = end.at + end.inward * jnp.minimum(safe_sqrt(y), step.width)
        return jnp.where(near & (step.h > 0), final, moved)

    assert ends.reflects is not None
    for i, end in enumerate(step.interval.finite_ends()):
        redo = functools.partial(by_squares, end, ends.absorbs[i])
        is_needed = ends.reflects[i] & has_pole(step, end)
        moved = lax.cond(is_needed, redo, lambda moved: moved, moved)
    return moved


def _spread_from(step: Step, end: End) -> States:
    """The standard deviation of a step that starts on `end`."""
    own = step.interval.inside(jnp.full_like(step.own, end.at))
    variance = step.h * step.coefficients(own)[1] * jnp.ones_like(own)
    return jnp.sqrt(jnp.where(variance > 0, variance, 1))
