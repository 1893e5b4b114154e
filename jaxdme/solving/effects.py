"""A solve or a first passage with random effects: the mixture over a lattice of their draws.

The trapezoid rule converges very fast under a normal weight. Its error is judged against the
lattice of every other point, and a plain call adds points until that is small.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

from .._core import cache
from .._core.arrays import is_traced
from .._core.precision import epsilon, float_type
from .._core.status import Code, Status, fail_unless, first_failure, raise_on_failure
from .._core.types import Points
from ..laws.mixture import member_of, mixed_moments, weighted
from ..methods import FirstPassage
from ..methods.mixed import mixed_passage, mixed_solution
from ..schedules.random import count_effects, with_draws

# By the number of effects: the points along each, in the order in which they are tried.
_COUNTS = {1: (49, 193, 769), 2: (21, 61), 3: (13, 21)}
_REACH = 5.2
# The lattice of every other point may differ by this, which leaves far less in the whole one.
_ALLOWED = 5e-3
# Draws that cannot be solved, such as a rate below zero, may have this much probability.
_MOST_LOST = 1e-4
# A law is compared at so many standard deviations from its mean.
_PROBES = np.array([-2.0, -0.9, 0.0, 0.7, 1.8])


def over_effects(
    run: Callable[..., Any], parts: tuple, method: Any, throw: bool
) -> Any:
    """The mixture of `run(parts, method, throw)` over the draws of the effects in `parts`."""
    effects = count_effects(parts)
    found: Any = None

    def member(z: Array) -> Any:
        return run(with_draws(parts, z), method, False)

    for count in _COUNTS[effects]:
        z, weights, halved = _lattice(count, effects)
        members = eqx.filter_vmap(member)(z)
        found, heaviest = _mixed(members, weights, halved)
        if is_traced(found.status):
            break
        if (status := int(found.status)) not in (Status.OK, Status.EFFECTS_UNRESOLVED):
            # A plain call has more methods to try, and can say what is wrong.
            alone = run(with_draws(parts, z[int(heaviest)]), method, throw)
            if alone.ok and method is None:
                return over_effects(run, parts, alone.method, throw)
        if status != Status.EFFECTS_UNRESOLVED:
            break
    return raise_on_failure(found, found.status) if throw else found


def _lattice(count: int, effects: int) -> tuple[Any, ...]:
    """The points within a ball, their weights, and the weights of every other point."""
    places = np.indices([count] * effects).reshape(effects, -1).T
    z = np.linspace(-_REACH, _REACH, count)[places]
    is_kept = np.linalg.norm(z, axis=1) <= 1.05 * _REACH
    z, places = z[is_kept], places[is_kept]
    weights = np.exp(-np.sum(z**2, axis=1) / 2)
    halved = weights * np.all(places % 2 == 0, axis=1)
    return tuple(
        a.astype(float_type())
        for a in (z, weights / weights.sum(), halved / halved.sum())
    )


@cache.small_jit
def _mixed(members: Any, weights: Any, halved: Any) -> tuple[Any, Array]:
    """The mixture with its status, and the place of the likeliest member that failed."""
    lost = jnp.where(members.ok, 0, weights)
    heaviest = jnp.argmax(lost)
    failure: Code = jnp.where(jnp.sum(lost) > _MOST_LOST, members.status[heaviest], 0)
    # A failed member's numbers are NaN, so the likeliest one stands in for it.
    places = jnp.where(members.ok, jnp.arange(len(weights)), jnp.argmax(weights - lost))
    members = member_of(members, places)
    probes = jax.lax.stop_gradient(_probes(members, weights))
    difference = weighted(weights, probes) - weighted(halved, probes)
    is_fine = jnp.max(jnp.abs(difference)) <= _ALLOWED
    status = first_failure(failure, fail_unless(is_fine, Status.EFFECTS_UNRESOLVED))
    mix = mixed_passage if isinstance(members, FirstPassage) else mixed_solution
    return mix((members,), weights, status), heaviest


def _probes(members: Any, weights: Points) -> Array:
    """Numbers of each member whose averages must be right, on the scale of a probability."""
    if isinstance(members, FirstPassage):
        return jnp.hstack([members.below, members.above])
    mean, variance = mixed_moments(weights, members.mean, members.variance)
    sd = jnp.sqrt(variance) + 8 * epsilon() * jnp.abs(mean) + 1e-30
    offsets = (members.mean - mean[None]) / sd[None]
    widths = jnp.sqrt(jnp.maximum(members.variance, 0)) / sd[None]
    # Each law is taken for a normal one, which shows whether they overlap. States that are
    # known exactly, as at the start, have no law to overlap.
    x = jnp.asarray(_PROBES, mean.dtype)[None, None] - offsets[..., None]
    cdf = jnp.where(widths[..., None] > 0, norm.cdf(x / widths[..., None]), 0)
    return jnp.hstack([offsets, offsets**2 + widths**2, cdf.reshape(len(cdf), -1)])
