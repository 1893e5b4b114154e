"""A splitting for any process of several variables: the drift moves them all, then the noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_float
from .._core.precision import float_type
from .._core.types import Scalar, State, States, Vector
from .base import Process, coefficients_of, off_the_ends
from .splitting import Splitting, part_of_variable

# Each part is compiled separately, so more variables than this take their noise together.
_MOST_PARTS = 6
# Noise that is taken together is only of first order beside an end. So the steps are made
# shorter by this factor if the domain has one.
_CAUTION_AT_ENDS = 2
# In choosing a step, no path's rate counts as more than this many times the median.
_LARGEST_RATE_RATIO = 10


def drift_then_noise(model: Process, alpha: Vector, volatility: Callable) -> Splitting:
    """The splitting in which the whole drift is one step, and the noise another.

    `volatility` gives the matrix G at one state. Independent noise is stepped a variable
    at a time if there are ends, since that is exact beside them.
    """
    low, high = as_float(model.domain).T

    def drift(x: State) -> State:
        inside = off_the_ends(model, x[None])[0]
        value = coefficients_of(model, alpha, inside)[0]
        # Just off an end that absorbs, the drift is not quite zero.
        is_still = coefficients_of(model, alpha, jax.lax.stop_gradient(x))[0] == 0
        return jnp.where(((x == low) | (x == high)) & is_still, 0, value)

    def flow(x: State, h: Scalar) -> State:
        """One step of the drift by the classical Runge-Kutta method.

        Under a lower order, a cycle would lose its phase.
        """

        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            slope, total = carry
            fraction, weight = row
            slope = drift(_within(x + fraction * h * slope, low, high))
            return (slope, total + weight * slope), None

        rows = as_float([0, 0.5, 0.5, 1]), as_float([1, 2, 2, 1])
        (_, total), _ = jax.lax.scan(stage, (0 * x, 0 * x), rows)
        return _within(x + h * total / 6, low, high)

    def rate(x: States) -> Scalar:
        """The typical rate at which the coefficients change among the states `x`."""
        slopes = jax.vmap(jax.jacfwd(drift))(x)
        rates = jax.vmap(fastest_rate)(slopes)
        if not parts:
            caution = _CAUTION_AT_ENDS if has_ends else 1
            rates = caution * rates + jax.vmap(noise_rate)(x)
        # A path that is absorbed has no rate, and is left out. A rate such as 1/x has no
        # useful mean, so the largest are capped.
        rates = jnp.where(jnp.isfinite(rates) & (rates > 0), rates, jnp.nan)
        capped = jnp.minimum(rates, _LARGEST_RATE_RATIO * jnp.nanmedian(rates))
        return jnp.nan_to_num(jnp.nanmean(capped))

    def noise_rate(x: State) -> Scalar:
        """Half the largest curvature of a variable's g² in that variable."""

        def curvature(k: Any) -> Scalar:
            def variance(own: Scalar) -> Scalar:
                return coefficients_of(model, alpha, x.at[k].set(own))[1][k]

            return jax.jacfwd(jax.jacfwd(variance))(x[k])

        is_inside = (x > low) & (x < high)
        curvatures = jnp.abs(jax.vmap(curvature)(jnp.arange(len(x))))
        return jnp.max(jnp.where(is_inside, curvatures, 0)) / 2

    def noise_alone(x: State) -> tuple[State, State]:
        return 0 * x, coefficients_of(model, alpha, x)[1]

    has_ends = np.isfinite(model.domain).any()
    in_turn = model.has_independent_noise and has_ends and len(low) <= _MOST_PARTS
    places = range(len(low)) if in_turn else ()
    parts = [part_of_variable(model, noise_alone, k) for k in places]
    shared = None if parts else (volatility, np.asarray(model.domain, float))
    return Splitting(parts, jax.vmap(flow, (0, None)), rate, shared)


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
