"""Comparing DME's answer for several variables with paths.

For every variable, and for what `mean` describes, it looks at the mean, the standard deviation,
and the mass below a few levels: beside each end, and on each side of the mean. An *excess* is
a difference over the one that is allowed, so 1 just passes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import cache
from .._core.arrays import as_float
from .._core.precision import at_full_precision, epsilon
from .._core.trees import replaced, stop_gradients
from .._core.types import Scalar, States
from ..laws import Law, Samples
from ..methods.solution import Solution
from ..processes import Process

# An answer is wrong if a mean is off by this many standard deviations, or a standard
# deviation by this share, or a probability by this.
_MEAN_OFF = 0.05
_SPREAD_OFF = 0.1
_MASS_OFF = 0.04
# DME is rejected at this share of those, since the paths have an error too. But chance must
# not reject it, so a difference also has to be over this many standard errors.
_SOONER = 0.7
_STANDARD_ERRORS = 4.5
# The paths' own standard deviation must be right by this many standard errors.
_SURE = 3.5
# The paths' steps may bias a mean by this share of how far it moves, and a size by this
# share of itself.
_BIAS = 2e-3
_BIAS_AT_REST = 2e-4
# A state is beside an end within this share of the mean distance from it.
_BESIDE = 0.1
_MOST_TIMES = 32
# DME's masses are those of at most this many draws.
_DRAWS = 4096


class _Summary(NamedTuple):
    """Of the paths at one time. The columns are what `mean` describes, and then each variable."""

    mean: Float[Array, " columns"]
    variance: Float[Array, " columns"]
    kurtosis: Float[Array, " columns"]
    levels: Float[Array, "4 k"]
    masses: Float[Array, "4 k"]  # below each level


@cache.jit
@at_full_precision
def excess_of_dme(answer: Solution, paths: Solution) -> Scalar:
    """The largest excess of the `answer` over the `paths`. It is infinite if either failed."""
    answer, paths = stop_gradients((answer, paths))
    model, count = paths.model.prepared(), paths.method.paths
    last = len(paths.ts) - 1
    times = np.unique(np.linspace(min(last, 1), last, _MOST_TIMES).round()).astype(int)
    whole = _summaries(paths)
    seen = jax.tree.map(lambda a: a[times], whole)
    answer = replaced(answer, model=model)
    draws = min(count, _DRAWS)

    def of_dme(at: tuple) -> tuple:
        index, levels = at
        law = answer.law_at(index)
        moments = zip(
            (answer.mean, answer.variance), law.marginal_moments(), strict=True
        )
        x = law.sample(jax.random.key(0), draws)
        return *(jnp.append(a[index], b) for a, b in moments), _masses(x, levels)

    mean, variance, masses = lax.map(of_dme, (times, seen.levels))
    # Without noise, the paths differ only by rounding.
    rounding = (100 * epsilon() * seen.mean) ** 2
    is_compared = jnp.maximum(variance, seen.variance) > rounding
    is_compared &= (paths.ts[times] > paths.ts[0])[:, None]
    sd, own_sd = (jnp.sqrt(jnp.abs(a) + rounding) for a in (seen.variance, variance))
    size = jnp.abs(seen.mean) * float(np.isfinite(model.domain).any())
    moved = jnp.ptp(whole.mean, axis=0)
    bias = (_BIAS * moved[None] + _BIAS_AT_REST * size) / sd
    chance = _STANDARD_ERRORS / math.sqrt(count)

    def excess(difference: Array, limit: float, noise: Any, excused: Any) -> Array:
        return jnp.abs(difference) / (jnp.maximum(_SOONER * limit, noise) + excused)

    of_means = excess((mean - seen.mean) / sd, _MEAN_OFF, chance, bias)
    # Chance excuses a heavy tail only so far, since DME may have missed that tail.
    noise = chance * jnp.sqrt(jnp.clip(seen.kurtosis, 3, 9) - 1) / 2
    of_spreads = excess(jnp.log(own_sd / sd), _SPREAD_OFF, noise, 0)
    share = (masses + seen.masses) / 2
    noise = _STANDARD_ERRORS * jnp.sqrt(share * (1 - share) * (1 / count + 1 / draws))
    of_masses = excess(masses - seen.masses, _MASS_OFF, noise, bias[:, None, 1:] / 2)
    of_masses = jnp.pad(of_masses.max(axis=1), ((0, 0), (1, 0)))
    each = jnp.where(
        is_compared, jnp.stack([of_means, of_spreads, of_masses]).max(0), 0
    )
    is_sound = answer.ok & paths.ok & ~jnp.isnan(jnp.sum(each + mean + variance))
    return jnp.where(is_sound, jnp.max(each), jnp.inf)


@cache.jit
def excess_of_paths(paths: Solution) -> Scalar:
    """The error of the paths' own standard deviations, which a rare part of the law raises."""
    kurtosis = jnp.nanmax(jnp.fmax(_summaries(paths).kurtosis, 1))
    return _SURE * jnp.sqrt((kurtosis - 1) / (4 * paths.method.paths)) / _SPREAD_OFF


def _summaries(paths: Solution) -> _Summary:
    model = paths.model.prepared()
    return paths.each(lambda law: _summary(model, law))


def _summary(model: Process, law: Law) -> _Summary:
    x = law.nodes()[0]
    numbers = jnp.column_stack([model.leading_law(law).nodes()[0], x])
    mean, variance = Samples(numbers).moments()
    kurtosis = jnp.mean(((numbers - mean[None]) ** 2 / variance[None]) ** 2, axis=0)
    centre, sd = mean[1:], jnp.sqrt(variance[1:])
    ends = as_float(model.domain).T
    beside = jnp.where(jnp.isfinite(ends), ends + _BESIDE * (centre[None] - ends), ends)
    levels = jnp.vstack([beside, centre - sd / 2, centre + sd / 2])
    return _Summary(mean, variance, kurtosis, levels, _masses(x, levels))


def _masses(x: States, levels: Array) -> Array:
    return jnp.mean((x[:, None] <= levels[None]).astype(x.dtype), axis=0)
