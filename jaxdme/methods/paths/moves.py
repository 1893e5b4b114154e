"""One step of a whole process, made of steps of its parts.

For the second-order scheme that is a Strang splitting: with parts A and B, a step of h
is A(h/2) B(h) A(h/2). Each part moves with the others held. Variables that share their
noises cannot be split, and take one step together.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import as_float, safe_sqrt
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.types import Scalar, States
from ...processes import Splitting
from . import near_ends, reflection, schemes
from .schemes import Ends, Reflects, Step

Volatilities = Float[Array, "paths k w"]  # the matrix G of dx = G dW, for each path

# A part's key has the part's number folded in. The draws at its ends fold in numbers
# from this one downwards, which no part has.
_END_KEYS = 2**31 - 1
# A variance below this, in float64 and in float32, is that of a noise that vanishes at an end.
_NO_NOISE = 1e-100, 1e-25
# So is one below this share of the path's variance before the step.
_VANISHED = 1e-4


def move(
    scheme: str, splitting: Splitting, x: States, h: Scalar, key: PRNGKeyArray
) -> States:
    """The states `x` after a time `h`, by the named scheme."""
    parts, couple, _, shared = splitting
    if shared is not None:
        return couple(_move_together(scheme, shared, couple(x, h / 2), h, key), h / 2)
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


def _move_together(
    scheme: str, shared: tuple, x: States, h: Scalar, key: PRNGKeyArray
) -> States:
    """One step of dx = G(x) dW. `shared` holds the function G and the domain.

    A path that crosses an end stops there if its noise vanishes, and is mirrored if not.
    """
    volatility, domain = shared
    low, high = bounds = as_float(domain).T[:, None, :]
    margins = jnp.abs(bounds) * epsilon() + by_precision(1e-300, 1e-36)
    margins = jnp.where(jnp.isfinite(margins), margins, 0)

    def at(x: States) -> Volatilities:
        """G is taken just inside the domain, where its gradient is finite."""
        return jax.vmap(volatility)(jnp.clip(x, low + margins[0], high - margins[1]))

    first = at(x)
    root = safe_sqrt(h)
    normal_key, sign_key = jax.random.split(key)
    xi = jax.random.normal(normal_key, (len(x), first.shape[2]))
    change = _apply(first, xi)
    if scheme != "euler":
        change += _platen_terms(lambda way: at(x + root * way), first, xi, sign_key)
    moved = x + root * change
    if not np.isfinite(domain).any():
        return moved
    stopped = jnp.clip(moved, low, high)
    before, after = jnp.sum(first**2, axis=2), jnp.sum(at(stopped) ** 2, axis=2)
    tiny = by_precision(*_NO_NOISE)
    mirrored = jnp.clip(2 * stopped - moved, low, high)
    moved = jnp.where(after <= _VANISHED * before + tiny, stopped, mirrored)
    return jnp.where(((x == low) | (x == high)) & (before <= tiny), x, moved)


def _platen_terms(
    displaced: Callable, first: Volatilities, xi: Array, key: PRNGKeyArray
) -> States:
    """What the change of G along each noise adds to a step, over √h.

    This is Platen's explicit scheme of weak order two, with no drift (Kloeden and Platen 1992,
    "Numerical Solution of Stochastic Differential Equations", section 15.1). `first` is G(x),
    `displaced(v)` is G(x + √h v), and `xi` holds the normal noises. Random signs stand in for
    the Lévy areas.
    """
    paths, count = xi.shape
    signs = jnp.triu(jax.random.rademacher(key, (paths, count, count), float_type()), 1)
    areas = signs - signs.swapaxes(1, 2) - jnp.eye(count)[None]
    doubles = xi[:, :, None] * xi[:, None, :] + areas

    def add(total: States, along: tuple[States, Array]) -> tuple[States, None]:
        column, double = along
        ahead, behind = displaced(column), displaced(-column)
        total += _apply(ahead + behind - 2 * first, xi) + _apply(ahead - behind, double)
        return total, None

    each = jnp.moveaxis(first, 2, 0), jnp.moveaxis(doubles, 1, 0)
    return lax.scan(add, jnp.zeros_like(first[..., 0]), each)[0] / 4


def _apply(matrices: Volatilities, vectors: Float[Array, "paths w"]) -> States:
    return jnp.sum(matrices * vectors[:, None, :], axis=2)
