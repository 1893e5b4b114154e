"""A splitting for any process of several variables: the drift moves them all, then the noise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_float, safe_divide
from .._core.precision import float_type
from .._core.types import Scalar, State, States, Vector
from .base import Process, coefficients_of, off_the_ends
from .protocols import volatility_of
from .splitting import Splitting

# In choosing a step, no path's rate counts as more than this many times the median.
_LARGEST_RATE_RATIO = 10
# Noise stays on at an end if its variance there is over this share of that at the state.
_STAYS_ON = 1e-2
# Such an end reflects, which is only of first order in the step. So the rate a²/g² counts
# this many times, within so many times the distance g²/a.
_REFLECTION_CAUTION = 8
_REFLECTION_REACH = 4


def drift_then_noise(model: Process, alpha: Vector) -> Splitting:
    """The splitting in which the whole drift is one step, and all the noise another."""
    low, high = as_float(model.domain).T

    def drift(x: State) -> State:
        return coefficients_of(model, alpha, x)[0]

    def flow(x: States, h: Scalar) -> States:
        """One step of the drift by the classical Runge-Kutta method.

        Under a lower order, a cycle would lose its phase. The paths lie along the last axis
        meanwhile, where a CPU takes several at once.
        """
        drifts = jax.vmap(drift, 1, 1)
        ends = jnp.stack([low, high])
        inside, ends, x = off_the_ends(model, ends)[..., None], ends[..., None], x.T
        # Just off an end that absorbs, the drift is not quite zero.
        is_on_an_end = (x == ends[0]) | (x == ends[1])
        is_still = is_on_an_end & (drifts(jax.lax.stop_gradient(x)) == 0)

        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            slope, total = carry
            fraction, weight = row
            slope = drifts(_within(x + fraction * h * slope, *inside))
            return (slope, total + weight * slope), None

        rows = as_float([0, 0.5, 0.5, 1]), as_float([1, 2, 2, 1])
        (_, total), _ = jax.lax.scan(stage, (0 * x, 0 * x), rows)
        return _within(x + h * jnp.where(is_still, 0, total) / 6, *ends).T

    def rate(x: States) -> Scalar:
        """The typical rate at which the coefficients change among the states `x`."""
        slopes = jax.vmap(jax.jacfwd(drift))(off_the_ends(model, x))
        rates = jax.vmap(fastest_rate)(slopes) + jax.vmap(noise_rate)(x)
        # A path that is absorbed has no rate, and is left out. A rate such as 1/x has no
        # useful mean, so the largest are capped.
        rates = jnp.where(jnp.isfinite(rates) & (rates > 0), rates, jnp.nan)
        capped = jnp.minimum(rates, _LARGEST_RATE_RATIO * jnp.nanmedian(rates))
        return jnp.nan_to_num(jnp.nanmean(capped))

    def noise_rate(x: State) -> Scalar:
        """Half the largest curvature of a variable's g² in itself, or more where it reflects."""
        a, g2 = coefficients_of(model, alpha, x)
        nearer = jnp.where(x - low < high - x, low, high)
        is_near = jnp.abs(a * (x - nearer)) < _REFLECTION_REACH * g2

        def of(k: Any) -> tuple[Scalar, Scalar]:
            def variance(own: Scalar) -> Scalar:
                return coefficients_of(model, alpha, x.at[k].set(own))[1][k]

            return jax.jacfwd(jax.jacfwd(variance))(x[k]), variance(nearer[k])

        curvatures, at_the_ends = jax.vmap(of)(jnp.arange(len(x)))
        reflects = is_near & (at_the_ends > _STAYS_ON * g2) & (x != nearer)
        rates = jnp.where((x > low) & (x < high), jnp.abs(curvatures) / 2, 0)
        rates += jnp.where(reflects, _REFLECTION_CAUTION * safe_divide(a**2, g2), 0)
        return jnp.max(rates)

    volatility = functools.partial(volatility_of, model, alpha)
    return Splitting([], flow, rate, (volatility, np.asarray(model.domain, float)))


def _within(x: State, low: State, high: State) -> State:
    """`x` clipped to its range. Unlike `jnp.clip`, it keeps the whole gradient on an end."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def fastest_rate(slopes: Float[Array, "k k"]) -> Scalar:
    """About the size of the largest eigenvalue of the Jacobian `slopes`.

    Entries off the diagonal enter only as products Aᵢⱼ Aⱼᵢ, so the variables' units do
    not matter.
    """
    size = jnp.abs(slopes)
    own = np.eye(len(slopes), dtype=float_type())
    exchange = jnp.sum(size * size.T * (1 - own), axis=1)
    return jnp.max(jnp.sum(size * own, axis=1) + jnp.sqrt(exchange))
