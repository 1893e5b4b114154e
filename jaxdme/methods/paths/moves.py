"""One step of a whole process, made of steps of its parts.

For the second-order scheme that is a Strang splitting: with parts A and B, a step of h
is A(h/2) B(h) A(h/2). Each part moves with the others held. Variables that share their
noises cannot be split, and take one step together.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._core.types import Scalar, States
from ...processes import Splitting
from . import near_ends, reflection, schemes
from .schemes import Ends, Reflects, Step
from .together import move_together, normals_for

# A part's key has the part's number folded in. The draws at its ends fold in numbers
# from this one downwards, which no part has.
_END_KEYS = 2**31 - 1


def move(
    scheme: str, splitting: Splitting, x: States, h: Scalar, key: PRNGKeyArray
) -> States:
    """The states `x` after a time `h`, by the named scheme."""
    parts, couple, _, shared = splitting
    if shared is not None:
        normal_key, other_key = jax.random.split(key)
        xi = normals_for(shared[0], x, normal_key)
        moved = move_together(scheme, shared, couple(x, h / 2), h, xi, other_key)
        return couple(moved, h / 2)
    # `couple` follows any drift that the parts leave out.
    if scheme == "euler":
        # Euler's scheme needs no splitting: every part steps from the same states.
        moved = x
        for i, part in enumerate(parts):
            own = _move_part(scheme, Step(part, x, h), jax.random.fold_in(key, i))
            moved = part.put(moved, own)
        return couple(moved, h)

    halves = [(part, h / 2) for part in parts[:-1]]
    x = couple(x, h / 2)
    for i, (part, length) in enumerate([*halves, (parts[-1], h), *reversed(halves)]):
        own_key = jax.random.fold_in(key, i) if i else key
        x = part.put(x, _move_part(scheme, Step(part, x, length), own_key))
    return couple(x, h / 2)


def _move_part(scheme: str, step: Step, key: PRNGKeyArray) -> States:
    """A part's own variables after its step.

    Every path takes the scheme's step. Those near an end that the scheme would misjudge are
    then drawn again, from a law that suits that end.
    """
    own, interval, h = step.own, step.interval, step.h
    ends = step.ends()
    # No path may be put on an end that it cannot reach, for it would be kept there.
    absorbs = [
        does.is_reached if interval.is_said_to_absorb(end.side) else does.absorbs
        for end, does in ends
    ]

    def by_scheme(reflects: Reflects = None) -> States:
        """The scheme's step. Reflection is costly, so it is left out if no end `reflects`."""
        a, g2 = step.expansions()
        limits = Ends(interval, absorbs, reflects)
        u = schemes.uniform(key, own.shape)
        if scheme == "euler":
            noise = jax.random.normal(key, own.shape)
            free = schemes.euler(own, a, g2, h, noise, limits)
        else:
            noise = schemes.unit_noise(own, u, interval, reflects)
            free = schemes.second_order(own, a, g2, h, u, limits)
        if reflects is None:
            return free
        end_key = jax.random.fold_in(key, _END_KEYS)
        moved = reflection.reflect(step, free, g2.value, noise, reflects, end_key)
        return jnp.clip(reflection.near_poles(step, moved, u, limits), *interval)

    reflects = reflection.reflecting_ends(step)
    if reflects is None:
        moved = by_scheme()
    else:
        moved = lax.cond(jnp.any(reflects), lambda: by_scheme(reflects), by_scheme)
    if ends and scheme != "euler":
        end_key = jax.random.fold_in(key, _END_KEYS - 3)
        moved = near_ends.with_extinctions(step, moved, ends, end_key)
    # A path that starts on an end that keeps it stays there, whatever was drawn for it.
    stays = jnp.zeros(own.shape, bool)
    for i, (end, does) in enumerate(ends):
        if step.may_be_singular or interval.is_said_to_absorb(end.side):
            end_key = jax.random.fold_in(key, _END_KEYS - 1 - i)
            moved = near_ends.step_near(step, moved, end, does, end_key)
            stays |= near_ends.keeps_paths(step, end, does) & (own == end.at)
    return jnp.where(stays, own, moved)
