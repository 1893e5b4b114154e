"""Minimisation by any optax optimiser that the user gives, such as Adam.

The optimiser sees each unknown divided by its unit, so one learning rate suits them all.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.arrays import as_float
from .curvature import MOST_FOR_CURVATURE, Minimum, update_curvature
from .objective import Cost, cost_of
from .optimiser import Report
from .scales import Restricted

# Such optimisers settle slowly, so a run counts as converged with this much left to gain.
_GAIN_LEFT = 0.01
# Their steps are a share of a unit, which must be within this range of standard errors.
_UNIT_IN_ERRORS = (1, 100)
# With no Hessian, the gain left is taken as that of the last tenth of a long enough run.
_LAST_PART = 10
_SHORTEST_RUN = 20


def descend(
    objective: Restricted, start: Minimum, optimiser: Any, steps: int, report: Report
) -> Minimum:
    """The best point seen in `steps` steps of `optimiser`."""
    import optax

    assert isinstance(objective.whole, Cost)
    optimiser = optax.with_extra_args_support(optimiser)
    units = _units(objective, start)
    held = as_float(objective.filled(np.zeros(len(units))))
    places = np.flatnonzero(objective.moving)
    fixed = (as_float(units), held, places, objective.whole.arguments)
    position = as_float(start.raw / units)
    state = optimiser.init(position)
    best = Minimum(start.raw, start.value, start.gradient, start.units)
    history = []
    for best.iterations in range(1, steps + 1):
        following, state, value, gradient = _step(optimiser, position, state, *fixed)
        raw = np.asarray(position, float) * units
        if not np.isfinite(value):  # Out of range: fall back towards the best point.
            best.refused = raw
            position = (position + as_float(best.raw / units)) / 2
            continue
        if value < best.value:
            best.raw = raw
            best.value = float(value)
            best.gradient = np.asarray(gradient, float) / units
            best.refused = None
        position = following
        history.append(best.value)
        report(best)
    if len(units) <= MOST_FOR_CURVATURE:
        update_curvature(objective, best, None)
        update_curvature(objective, best, best.basis())
        best.converged = best.newton_gain() < _GAIN_LEFT
    elif len(history) > _SHORTEST_RUN:
        best.converged = history[-len(history) // _LAST_PART] - best.value < _GAIN_LEFT
    return best


def _units(objective: Restricted, start: Minimum) -> np.ndarray:
    if start.hessian is None:
        return start.units
    low, high = np.outer(_UNIT_IN_ERRORS, start.conditional_errors())
    clipped = np.clip(start.units, low, high)
    return np.where(objective.scales.linear, clipped, start.units)


@cache.jit
def _step(
    optimiser: Any,
    position: jax.Array,
    state: Any,
    units: jax.Array,
    held: jax.Array,
    places: np.ndarray,
    arguments: tuple,
) -> tuple:
    """The next position and state, and the value and gradient at this position."""

    def value_of(position: jax.Array) -> jax.Array:
        return cost_of(held.at[places].set(position * units), *arguments)[0]

    value, gradient = jax.value_and_grad(value_of)(position)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        update, state = optimiser.update(
            gradient, state, position, value=value, grad=gradient, value_fn=value_of
        )
    return position + jnp.asarray(update), state, value, gradient
