"""Minimisation by an optax optimiser that the user gives, such as Adam.

The optimiser sees each unknown divided by its unit, so one learning rate suits them all.
It is compiled together with the cost, because optax's line searches call the cost.

On large data a step sees one *minibatch* of the groups, whose cost is scaled up to stand for
them all. The whole cost is then computed only now and then, to keep the best point.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..._core import cache
from ..._core.arrays import as_float
from ...data import TimeSeries
from .curvature import Minimum, has_curvature, measure_hessian
from .objective import Cost, cost_of
from .shares import minibatches_of

# Such optimisers settle slowly, so a run counts as converged with this much left to gain.
_GAIN_LEFT = 0.01
# With many unknowns and over this many rows, a minibatch has about the second number.
_MANY_ROWS = 20_000
_ROWS_IN_A_BATCH = 4000
# With minibatches, the whole cost is computed about this many times.
_CHECKS = 25


def run_optax(
    cost: Cost, point: Minimum, optimiser: Any, steps: int, batch_size: int | None
) -> None:
    """Move `point` to the best that `optimiser` sees in `steps` steps of `batch_size` groups."""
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
    batches = _minibatches(cost, point, batch_size)
    turns, count = _in_turn(batches), as_float(len(batches))
    for point.iterations in range(1, steps + 1):
        raw = point.raw.copy()
        raw[moving] = np.asarray(position, float) * units[moving]
        batch = next(turns), count
        following, new_state, value = _step(optimiser, position, state, batch, *fixed)
        if len(batches) > 1 and np.isfinite(value):
            is_due = (steps - point.iterations) % max(steps // _CHECKS, 1) == 0
            value = cost(raw)[0] if is_due else point.value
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


def _minibatches(cost: Cost, point: Minimum, size: int | None) -> list:
    """The shares of the data that the steps take in turn. None stands for all of them."""
    data = cost.setup.data
    if not isinstance(data, TimeSeries):
        return [None]
    count = 1
    if size is not None:
        count = -(-len(data.labels) // size)
    elif len(data.t) > _MANY_ROWS and not point.has_few_unknowns:
        count = min(len(data.t) // _ROWS_IN_A_BATCH, len(data.labels))
    _, likelihood, setup, _ = cost.arguments
    return minibatches_of(likelihood, setup, count) if count > 1 else [None]


def _in_turn(batches: list) -> Iterator:
    """Each batch once in every round, in an order that a fixed seed shuffles."""
    rng = np.random.default_rng(0)
    for _ in itertools.count():
        yield from (batches[i] for i in rng.permutation(len(batches)))


@cache.jit
def _step(
    optimiser: Any, position: jax.Array, state: Any, batch: tuple, *fixed: Any
) -> tuple:
    """The next position and state, and the cost at this position.

    `batch` has a share of the data, and the number of shares. `fixed` has a whole `raw` for
    the held entries, the places and the units of the moving ones, and the other arguments of
    `cost_of`.
    """
    share, count = batch
    raw, moving, units, (unknowns, likelihood, setup, roughness) = fixed
    if share is not None:
        likelihood, setup = likelihood.with_share(setup, share)
    own = unknowns, likelihood, setup, None if roughness is None else roughness / count

    def value_of(position: jax.Array) -> jax.Array:
        return count * cost_of(raw.at[moving].set(position * units), *own)[0]

    value, gradient = jax.value_and_grad(value_of)(position)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        update, state = optimiser.update(
            gradient, state, position, value=value, grad=gradient, value_fn=value_of
        )
    return position + update, state, value
