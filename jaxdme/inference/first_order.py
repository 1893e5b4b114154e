"""Fitting with any optax optimiser."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_float
from .objective import Cost, cost_of
from .optimiser import MOST_FOR_CURVATURE, Minimum, newton_gain, update_curvature


def descend(
    cost: Cost,
    start: np.ndarray,
    units: np.ndarray,
    optimiser: Any,
    steps: int,
    report: Callable[[Minimum], None],
) -> Minimum:
    """The best point seen. The optimiser sees each unknown in its own `units`."""
    import optax

    optimiser, arguments = optax.with_extra_args_support(optimiser), cost.arguments()
    position = as_float(start / units)
    state, best, history = (
        optimiser.init(position),
        Minimum(start, np.inf, 0 * start, units),
        [],
    )
    for best.iterations in range(1, steps + 1):
        following, state, value, gradient = _step(
            optimiser, position, state, as_float(units), arguments
        )
        if not np.isfinite(value):  # Out of range: fall back towards the best point.
            position = (position + as_float(best.raw / units)) / 2
            continue
        if value < best.value:
            best.raw, best.value = np.asarray(position, float) * units, float(value)
            best.gradient = np.asarray(gradient, float) / units
        position = following
        history.append(best.value)
        report(best)
    if len(start) <= MOST_FOR_CURVATURE:
        update_curvature(cost, best, update_curvature(cost, best, None))
        best.converged = newton_gain(best) < 0.01
    else:
        best.converged = (
            len(history) > 20 and history[-len(history) // 10] - history[-1] < 0.01
        )
    return best


@eqx.filter_jit
def _step(
    optimiser: Any, position: jax.Array, state: Any, units: jax.Array, arguments: tuple
) -> tuple:
    def value_of(position: jax.Array) -> jax.Array:
        return cost_of(position * units, *arguments)[0]

    value, gradient = jax.value_and_grad(value_of)(position)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        update, state = optimiser.update(
            gradient, state, position, value=value, grad=gradient, value_fn=value_of
        )
    return position + jnp.asarray(update), state, value, gradient
