"""The two programs that a scan compiles: one makes matrices, and one filters lanes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core.status import Code, Status, first_failure
from ...data.rows import is_exact_series
from ...likelihoods.shared.layout import Blocks, Sources
from ...likelihoods.shared.moves import (
    Moves,
    own_moves,
    shared_changes,
    shared_moves,
    starting_masses,
)
from ...likelihoods.shared.passes import rows_in, series_terms, weigh
from .lattice import WINDOW

# A window, and the null.
MOST_VALUES = WINDOW + 1


class Tables(NamedTuple):
    """What one value of the unknown gives a block."""

    value: Any
    moves: Moves
    starts: Any
    status: Code


class Task(NamedTuple):
    block: Blocks
    tables: Tables  # for each of a window's values
    count: Any  # how many of those are in use
    starts: Sources | None  # for each lane, if there are many


def _for_each_in_use(function: Any, count: Any) -> Any:
    """`function(i)` for i below `count`, stacked to the length of a window."""
    shapes = jax.eval_shape(function, 0)
    blank = jax.tree.map(lambda a: jnp.zeros((MOST_VALUES, *a.shape), a.dtype), shapes)

    def fill(i: Any, done: Any) -> Any:
        return jax.tree.map(lambda a, b: a.at[i].set(b), done, function(i))

    return lax.fori_loop(0, count, fill, blank)


def tables_of(shared: tuple, task: tuple) -> Tables:
    """For each value in use, with the masses at the start if they depend on it."""
    whole, plan, unknowns, has_starts = shared
    block, values, count = task
    layout = plan.layout

    @jax.jit
    def one(i: Any) -> Tables:
        setup = unknowns.place(whole, values[i][None])
        starts = None
        status = jnp.int32(0)
        if has_starts:
            starts, (_, status, _) = starting_masses(setup, plan, layout.starts)
        if layout.lengths is None or len(layout.lengths.row) > len(block.times):
            moves = own_moves(setup, plan, block)
        else:
            changes, made = shared_changes(setup, plan)
            moves = shared_moves(changes, block)._replace(outcome=made)
        return Tables(
            values[i], moves, starts, first_failure(status, moves.outcome.status)
        )

    return _for_each_in_use(one, count)


def of_lanes(shared: tuple, task: Task) -> tuple[Any, Code]:
    """The log-likelihood and the status, for each value in use and each lane."""
    whole, plan, unknowns = shared
    block = task.block
    first = jax.tree.map(lambda a: a[0], task.tables.moves)
    # The weights depend on the noise, and their order on the times of a schedule.
    item = unknowns.items[0]
    is_fixed = not (item.path[0] == "data" or item.is_time or item.path[-1] == "period")
    weighed = weigh(whole, plan, rows_in(block, first).ravel()) if is_fixed else None

    @eqx.filter_jit
    def one(i: Any) -> tuple[Any, Code]:
        value, moves, starts, status = jax.tree.map(lambda a: a[i], task.tables)
        setup = unknowns.place(whole, value[None])
        if task.starts is not None and not is_exact_series(setup.data):
            starts, started = starting_masses(setup, plan, task.starts, for_each=True)
            status = first_failure(started.status, status)
        terms = series_terms(setup, plan, block, moves, starts, weighed)
        totals = jnp.sum(terms.value, axis=0)
        codes = first_failure(status, jnp.max(terms.status, axis=0))
        # What is lost in the nodes' error is still known to be low.
        is_known = (status == 0) & (
            (codes == 0) | (codes == Status.GRID_TOO_COARSE.value)
        )
        return jnp.where(is_known, totals, -jnp.inf), codes

    return _for_each_in_use(one, task.count)
