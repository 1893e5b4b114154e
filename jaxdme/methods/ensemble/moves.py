"""One step of a whole process, made of steps of its parts.

For the second-order scheme that is a Strang splitting: with parts A and B, a step of h
is A(h/2) B(h) A(h/2). Each part moves with the others held.
"""

import functools

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core.precision import epsilon
from ..._core.types import Flag, Scalar, States
from ...processes import Splitting
from ...processes.domain import POWER_ERROR, EndBehaviour
from ...processes.splitting import Part
from . import near_ends, poles, reflection, schemes
from .schemes import Ends, Expansion, Reflects
from .shared_noise import shared_step

# How many paths are looked at to choose a step, and to tell what an end does.
PROBES = 128
# Coefficients are taken no nearer to an end than this share of a step's variance, since
# x·(1/x) loses its derivatives there; and never nearer than the second number.
_GUARD = 1e-6
_SMALLEST_GUARD = 1e-12
# A path whose squared distance is under this share of a step's variance is as good as on the end.
_ON_THE_END = 0.1
# The bias of a Bessel step is of first order, so its rate counts this many times.
_SPLITTING_CAUTION = 4.0
# Where a population can die out, this keeps that chance's bias under its sampling error.
_EXTINCTION_CAUTION = 2.0
# That is where the squared distance is under this many variances of one time scale.
_AT_RISK = 25.0


def move(
    scheme: str, splitting: Splitting, x: States, h: Scalar, key: PRNGKeyArray
) -> States:
    parts, couple, _, shared = splitting
    if shared is not None:
        return couple(shared_step(scheme, *shared, couple(x, h / 2), h, key), h / 2)
    if scheme == "euler":
        moved = x
        for i, part in enumerate(parts):
            own = _move_part(scheme, part, x, h, jax.random.fold_in(key, i))
            moved = part.put(moved, own)
        return couple(moved, h)

    halves = [(part, h / 2) for part in parts[:-1]]
    x = couple(x, h / 2)
    for i, (part, length) in enumerate([*halves, (parts[-1], h), *reversed(halves)]):
        own_key = jax.random.fold_in(key, i) if i else key
        x = part.put(x, _move_part(scheme, part, x, length, own_key))
    return couple(x, h / 2)


def _move_part(
    scheme: str, part: Part, x: States, h: Scalar, key: PRNGKeyArray
) -> States:
    own = part.take(x)
    interval = part.interval
    ends = interval.finite_ends()
    found = _behaviours(part, x)
    # No path may be put on an end that it cannot reach, for it would be kept there.
    absorbs = [
        a.is_reached if interval.is_said_to_absorb(end.side) else a.absorbs
        for end, a in zip(ends, found, strict=True)
    ]

    def step(reflects: Reflects) -> States:
        a, g2 = expansions(part, x, h)
        if scheme == "euler":
            noise = jax.random.normal(key, own.shape)
            free = schemes.euler(
                own, a, g2, h, noise, Ends(interval, absorbs, reflects)
            )
        else:
            u = schemes.uniform(key, own.shape)
            noise = schemes.unit_noise(own, u, interval, reflects)
            free = schemes.second_order(
                own, a, g2, h, u, Ends(interval, absorbs, reflects)
            )
        if reflects is None:
            return free
        # No part has this number, so the key is no other part's.
        end_key = jax.random.fold_in(key, 2**31 - 1)
        moved = reflection.reflect(part, x, free, g2.value, noise, h, reflects, end_key)
        u = schemes.uniform(key, own.shape)
        for i, end in enumerate(ends):
            moved = lax.cond(
                reflects[i] & poles.has_pole(part, x[:PROBES], h, end),
                functools.partial(poles.step_near, part, x, h, u, end, absorbs[i]),
                lambda moved: moved,
                moved,
            )
        return jnp.clip(moved, interval.low, interval.high)

    reflects = reflecting_ends(part, x, h)
    if reflects is None:
        moved = step(None)
    else:
        moved = lax.cond(jnp.any(reflects), lambda: step(reflects), lambda: step(None))
    if scheme != "euler":
        moved = _with_extinctions(part, x, moved, found, h, key)
    keeps = {
        i: interval.is_said_to_absorb(end.side) | _keeps_by_itself(found[i])
        for i, end in enumerate(ends)
        if _may_be_singular(part) or interval.is_said_to_absorb(end.side)
    }
    for i in keeps:
        end_key = jax.random.fold_in(key, 2**31 - 2 - i)
        moved = near_ends.step_near(
            part, x, moved, ends[i], found[i], keeps[i], h, end_key
        )
    for i in keeps:
        moved = jnp.where(keeps[i] & (own == ends[i].at), own, moved)
    return moved


def _with_extinctions(
    part: Part,
    x: States,
    moved: States,
    found: list[EndBehaviour],
    h: Scalar,
    key: PRNGKeyArray,
) -> States:
    """The scheme alone absorbs too soon, by a share of the order of the step."""
    ends = part.interval.finite_ends()
    applies = [near_ends.is_fellers(behaviour) for behaviour in found]

    def step(moved: States) -> States:
        moments = schemes.moments(part.take(x), *expansions(part, x, h), h)
        own_key = jax.random.fold_in(key, 2**31 - 4)
        for end, where in zip(ends, applies, strict=True):
            moved = near_ends.feller_step(part, moments, moved, end, where, own_key)
        return moved

    if not ends:
        return moved
    is_wanted = eqxi.unvmap_any(jnp.stack([jnp.any(a) for a in applies]).any())
    return lax.cond(is_wanted, step, lambda moved: moved, moved)


def _keeps_by_itself(does: EndBehaviour) -> Flag:
    """Whether an end absorbs, in a way that needs a Bessel step."""
    is_faint = does.noise_power > POWER_ERROR
    absorbs = does.absorbs & does.is_reached & is_faint & ~near_ends.is_fellers(does)
    return jnp.all(does.rests | absorbs)


def _may_be_singular(part: Part) -> bool:
    """Whether the noise of a lone variable may vanish at an end as any power."""
    return not part.regular_ends and part.columns is None


def _behaviours(part: Part, x: States) -> list[EndBehaviour]:
    given = part.given(lax.stop_gradient(x))
    shape = (1, *part.take(x).shape[1:])
    return [
        part.interval.behaviour(end, given, part.may_rest, shape)
        for end in part.interval.finite_ends()
    ]


def rates_near_ends(
    part: Part, x: States, h: Scalar, rate: States
) -> tuple[States, States]:
    """`rate`, allowing for a Bessel step; and which paths need a short step at all."""
    counts = jnp.ones(rate.shape, bool)
    if not _may_be_singular(part):
        return rate, counts
    drift, variance = part.coefficients(part.interval.inside(x), x)
    for end, does in zip(
        part.interval.finite_ends(), _behaviours(part, x), strict=True
    ):
        steps_away = (x - end.at) ** 2 / (variance * h)
        counts &= ~(does.absorbs & (x == end.at))
        counts &= ~(does.reflects_faintly & (steps_away < _ON_THE_END))
        # That step takes the drift apart from the noise, so it must not outrun it.
        is_near = does.reflects_faintly & (steps_away < near_ends.OUT_OF_REACH)
        rate += jnp.where(is_near, _SPLITTING_CAUTION * drift**2 / variance, 0)
    return rate, counts


def caution_for_extinction(
    part: Part, x: States, variance: States, rate: States
) -> States:
    """How many times its `rate` counts for each path, which is more if it may die out."""
    is_at_risk = jnp.zeros(rate.shape, bool)
    ends = part.interval.finite_ends()
    for end, does in zip(ends, _behaviours(part, x), strict=True):
        is_near = (part.take(x) - end.at) ** 2 * rate <= _AT_RISK * variance
        is_at_risk |= near_ends.is_fellers(does) & is_near
    return jnp.where(is_at_risk, _EXTINCTION_CAUTION, 1)


def reflecting_ends(part: Part, x: States, h: Scalar) -> Reflects:
    if part.regular_ends or part.interval.is_line:
        return None
    probes = lax.stop_gradient(x[:PROBES])
    is_noisy = reflection.reflecting_ends(part, probes, _guard(part, probes, h))
    if not _may_be_singular(part):
        return is_noisy
    is_bessel = [jnp.all(a.rests | a.reflects_faintly) for a in _behaviours(part, x)]
    return is_noisy & ~jnp.stack(is_bessel)


def expansions(part: Part, x: States, h: Scalar) -> tuple[Expansion, Expansion]:
    """The drift and g² around each path."""
    plain = part.regular_ends or part.interval.is_line
    guard = None if plain else _guard(part, x, h)
    return schemes.expand(part.given(x), part.take(x), part.interval, guard)


def _guard(part: Part, x: States, h: Scalar) -> States:
    """How near to an end the coefficients may be taken."""
    interval = part.interval
    middle = interval.from_line(jnp.zeros_like(part.take(x)))
    reach = h * part.coefficients(middle, x)[1]
    guard = _GUARD * jnp.minimum(reach, interval.high - interval.low)
    spacing = epsilon() * max(abs(end.at) for end in interval.finite_ends())
    return lax.stop_gradient(jnp.maximum(guard, max(spacing, _SMALLEST_GUARD)))
