"""When one number of a state of several variables first reaches a level, by paths.

A path is never stopped. It carries the chance that it has not yet touched a level, which each
step lowers as a Brownian bridge would. In z = ∫dx/g that touches with the probability
exp(−2 z₀ z₁ / h) (Gobet 2000, "Weak approximation of killed diffusion using Euler schemes",
Stoch. Proc. Appl. 87). This changes smoothly with the forces, so it has a gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import as_float, safe_divide, safe_sqrt
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Scalar, Series, State, States, Vector
from ...processes import Process, coefficients_of
from ...processes.base import off_the_ends
from ...processes.stopped import Levels
from ..passage import Exits
from ..paths.stepping import PROBES, Paths, Simulation, Stride

# Noise vanishes at a level if it is under this share of that at the state.
_VANISHED = 1e-3


class Watch(NamedTuple):
    """Each path's chance of having reached each level first, and ∫ the mean of that over time."""

    reached: Float[Array, "paths 2"]
    spent: Float[Array, " 2"]


def exits_of_one(simulation: Simulation, number: Callable, levels: Levels) -> Exits:
    """The first passage of `number(state)`."""
    given = [(side, a) for side, a in enumerate(levels) if a is not None]

    def distances(x: States, side: int, level: Scalar) -> Array:
        return (1 - 2 * side) * (jax.vmap(number)(x) - level)

    def mover(stride: Stride, x: States, watch: Watch) -> tuple[States, Watch]:
        moved = simulation.moved(stride, x)
        reached = watch.reached
        for side, level in given:
            before, after = (distances(a, side, level) for a in (x, moved))
            here, there = jax.vmap(
                lambda x, level=level: _noises(stride, number, x, level)
            )(x)
            variance = jnp.where(
                there > _VANISHED * here, stride.h * (here + there) ** 2 / 4, 0
            )
            exponent = safe_divide(
                2 * jnp.maximum(before, 0) * jnp.maximum(after, 0), variance, jnp.inf
            )
            touches = jnp.where(after > 0, jnp.exp(-exponent), 1)
            reached = reached.at[:, side].add((1 - reached.sum(axis=1)) * touches)
        mean = jnp.mean(reached + watch.reached, axis=0) / 2
        return moved, Watch(reached, watch.spent + stride.h * mean)

    def record(_: Scalar, paths: Paths) -> tuple:
        reached = paths.tally.reached
        return jnp.mean(reached, axis=0), jnp.max(jnp.var(reached, axis=0))

    start = simulation.start()
    reached = jnp.zeros((len(start.x), 2))
    for side, level in given:
        reached = reached.at[:, side].set(
            jnp.where(distances(start.x, side, level) > 0, 0, 1.0)
        )
    problem = simulation.problem
    probes = start.x[:PROBES]
    known = stop_gradients((problem.forcing.at(0.0), probes, levels))
    sound = _levels_status(number, *known[0], *known[1:])
    start = start._replace(
        tally=Watch(reached, jnp.zeros(2)), status=first_failure(start.status, sound)
    )
    end, (reached, variance) = simulation.run(record, False, mover, start)
    error = safe_sqrt(lax.stop_gradient(variance) / len(start.x))
    density = slopes_between(problem.ts, reached)
    return Exits(
        reached, density, error, None, end.tally.spent, None, end.status, end.t
    )


def slopes_between(ts: Series, reached: Float[Array, "T 2"]) -> Float[Array, "T 2"]:
    """At each time, the slope between its neighbours."""
    before = np.maximum(np.arange(len(ts)) - 1, 0)
    after = np.minimum(np.arange(len(ts)) + 1, len(ts) - 1)
    return safe_divide(
        reached[after] - reached[before], (ts[after] - ts[before])[:, None]
    )


def _noises(stride: Stride, number: Callable, x: State, level: Scalar) -> tuple:
    """The number's g at `x`, and at the state on the `level` to which noise would take `x`."""
    model, alpha = stride.model, stride.alpha
    variance, way = _spread(model, alpha, number, x)
    there = off_the_ends(model, (x + way * (level - number(x)))[None])[0]
    return safe_sqrt(variance), safe_sqrt(_spread(model, alpha, number, there)[0])


def _spread(model: Process, alpha: Vector, number: Callable, x: State) -> tuple:
    """The number's g², and how the state moves when noise changes the number by 1."""
    slopes = jax.grad(number)(x)
    if model.has_independent_noise:
        pull = coefficients_of(model, alpha, x)[1] * slopes
    else:
        pull = jnp.sum(model.covariance_at(alpha, x) * slopes[None], axis=1)
    variance = jnp.sum(pull * slopes)
    return variance, safe_divide(pull, variance)


def _levels_status(
    number: Callable, model: Process, alpha: Vector, x: States, levels: Levels
) -> Code:
    """A failure unless the levels are in order, and a touch of each can be seen.

    A step cannot show a touch of an end at which the noise vanishes and the drift points
    back in. So such a level is refused if the drift is too weak to keep it out of reach.
    """
    low, high = (
        as_float(b if a is None else a)
        for a, b in zip(levels, (-np.inf, np.inf), strict=True)
    )
    is_sound = (low < high) & jnp.array(
        [a is None or jnp.isfinite(a) for a in levels]
    ).all()

    def is_unseen(x: State, level: Scalar, inward: int) -> Array:
        variance, way = _spread(model, alpha, number, x)
        gap = level - number(x)
        on, near = off_the_ends(
            model, jnp.stack([x + way * gap, x + way * gap * (1 - _VANISHED)])
        )
        vanishes = _spread(model, alpha, number, on)[0] < _VANISHED**2 * variance
        drift = inward * jax.grad(number)(x) @ coefficients_of(model, alpha, on)[0]
        index = (
            2
            * drift
            * _VANISHED
            * jnp.abs(gap)
            / _spread(model, alpha, number, near)[0]
        )
        return vanishes & (index > _VANISHED) & (index < 1 - _VANISHED)

    is_seen = jnp.array(True)
    for level, inward in zip(levels, (1, -1), strict=True):
        if level is not None:
            is_seen &= ~jnp.any(jax.vmap(is_unseen, (0, None, None))(x, level, inward))
    return first_failure(
        fail_unless(is_sound, Status.BAD_LEVELS),
        fail_unless(is_seen, Status.LEVEL_ON_AN_END),
    )
