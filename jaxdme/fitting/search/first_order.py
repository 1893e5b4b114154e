"""Minimisation by an optax optimiser that the user gives, such as Adam.

The optimiser sees each unknown divided by its unit, so one learning rate suits them all.
It is compiled together with the cost, because optax's line searches call the cost.
"""

from typing import Any

import jax
import numpy as np

from ..._core import cache
from ..._core.arrays import as_float
from .curvature import Minimum, has_curvature, measure_hessian
from .objective import Cost, cost_of

# Such optimisers settle slowly, so a run counts as converged with this much left to gain.
_GAIN_LEFT = 0.01


def run_optax(cost: Cost, point: Minimum, optimiser: Any, steps: int) -> None:
    """Move `point` to the best that `optimiser` sees in `steps` steps."""
    import optax  # It is slow to import, and nothing else needs it.

    optimiser = optax.with_extra_args_support(optimiser)
    moving, units = point.moving, point.units
    if point.hessian is not None:
        # A step is a share of a unit, so a unit should be 1 to 100 standard errors.
        errors = point.conditional_errors()
        units = np.where(cost.scales.linear, units.clip(errors, 100 * errors), units)
    fixed = as_float(point.raw), moving, as_float(units[moving]), cost.arguments
    position = as_float((point.raw / units)[moving])
    state = optimiser.init(position)
    history = []
    for point.iterations in range(1, steps + 1):
        raw = point.raw.copy()
        raw[moving] = np.asarray(position, float) * units[moving]
        following, new_state, value = _step(optimiser, position, state, *fixed)
        if not np.isfinite(value):  # The method failed, so go halfway back to the best.
            point.refused = raw
            position = (position + as_float((point.raw / units)[moving])) / 2
            continue
        if value < point.value:
            point.raw, point.value, point.refused = raw, float(value), None
        position, state = following, new_state
        history.append(point.value)
        if cost.report:
            cost.report(point.value)
    point.gradient, point.hessian = cost(point.raw)[1], None
    if has_curvature(cost, point):
        for _ in range(2):  # The first measurement gives the second its basis.
            measure_hessian(cost, point)
        point.converged = point.newton_gain() < _GAIN_LEFT
    elif len(history) > 20:
        # With no Hessian, the gain that is left is taken as that of the run's last tenth.
        point.converged = history[-len(history) // 10] - point.value < _GAIN_LEFT


@cache.jit
def _step(optimiser: Any, position: jax.Array, state: Any, *fixed: Any) -> tuple:
    """The next position and state, and the cost at this position.

    `fixed` has a whole `raw` for the held entries, the places and the units of the moving
    ones, and the other arguments of `cost_of`.
    """
    raw, moving, units, arguments = fixed

    def value_of(position: jax.Array) -> jax.Array:
        return cost_of(raw.at[moving].set(position * units), *arguments)[0]

    value, gradient = jax.value_and_grad(value_of)(position)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        update, state = optimiser.update(
            gradient, state, position, value=value, grad=gradient, value_fn=value_of
        )
    return position + update, state, value
