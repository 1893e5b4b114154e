"""What the filter on matrices needs of the parameters: the starts, and each step's matrix."""

import functools
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.devices import numbers_at_once
from ..._core.settings import is_on_cpu
from ..._core.status import Status, fail_unless, first_failure
from ..._core.trees import in_batches
from ..._core.types import Scalar
from ...data import Snapshots
from ...methods.forcing import forcing_for_row
from ...methods.matrices.nodes import Masses, Square
from ...methods.matrices.steps import Steps, change_over, steps_through
from ...methods.problem import make_problem
from ...schedules.grouped import for_row
from ..setup import Outcome, Setup, combined
from .layout import Blocks, Layout, Plan, Sources

# A start may have this share of its mass beyond the nodes, or any if it is observed at once.
_MOST_OUTSIDE = 1e-4
# On a CPU, matrices with this many entries in all stay in the cache while they are squared.
_IN_CACHE = 20_000


class Moves(NamedTuple):
    """The steps of one block."""

    changes: Square | Float[Array, "steps n n"]  # P − I, for all the steps or for each
    is_taken: Bool[Array, " steps"]
    reaches: Int[Array, " steps"] | None  # as in `Steps`; None if each reaches the next
    outcome: Outcome


def starting_masses(
    setup: Setup, plan: Plan, starts: Sources, for_each: bool = False
) -> tuple[Masses, Outcome]:
    def one(time: Scalar, row: Any) -> tuple[Masses, Outcome]:
        model, forces, initial = for_row(
            (setup.model, setup.forces, setup.initial), row
        )
        problem = make_problem(model, forces, time[None], initial)
        masses, outside = plan.nodes.masses_of(problem.initial)
        is_seen_at_once = setup.data.start is None and not problem.initial.is_discrete
        is_seen_at_once &= not isinstance(setup.data, Snapshots)
        is_covered = (outside < _MOST_OUTSIDE) | is_seen_at_once
        status = fail_unless(is_covered, Status.GRID_TOO_SMALL)
        return masses, Outcome(
            jnp.zeros(()), first_failure(problem.status, status), time
        )

    masses, outcomes = _each(one, len(starts.row), *starts)
    return masses, outcomes if for_each else combined(outcomes)


def _each(function: Any, at_once: int, *arrays: Any) -> Any:
    """A batch of one compiles faster without `vmap`."""
    if len(arrays[0]) > 1:
        return in_batches(function, at_once, *arrays, recompute=False)
    return jax.tree.map(
        lambda a: a[None], function(*jax.tree.map(lambda a: a[0], arrays))
    )


def _matrices_at_once(plan: Plan) -> int:
    room = _IN_CACHE if is_on_cpu() else numbers_at_once()
    return max(room // len(plan.nodes.x) ** 2, 1)


def shared_changes(setup: Setup, plan: Plan) -> tuple[Float[Array, "k n n"], Outcome]:
    def one(length: Scalar, row: Any) -> tuple[Square, Outcome]:
        forcing = forcing_for_row(setup.model, setup.forces, row)
        change, status = change_over(plan.nodes, forcing, 0.0, length, None)
        return change, Outcome(jnp.zeros(()), status, setup.data.t[row])

    assert plan.layout.lengths is not None
    changes, outcomes = _each(one, _matrices_at_once(plan), *plan.layout.lengths)
    return changes, combined(outcomes)


def shared_moves(shared: Array, block: Blocks) -> Moves:
    assert block.matrix is not None
    changes = shared[0] if len(shared) == 1 else shared[block.matrix]
    outcome = Outcome(jnp.zeros(()), jnp.int32(0), block.times[0])
    return Moves(changes, block.matrix >= 0, None, outcome)


def own_moves(setup: Setup, plan: Plan, block: Blocks) -> Moves:
    forcing = forcing_for_row(setup.model, setup.forces, block.row)
    forcing = forcing.searched(*jnp.asarray(plan.layout.span))
    room = plan.layout.breaks + plan.layout.spare
    steps, status = steps_through(forcing, block.times, room)
    one = functools.partial(change_over, plan.nodes, forcing, is_coarse=plan.is_coarse)
    at_once = _matrices_at_once(plan)
    if plan.layout.kinds:
        slots, is_taken = _slots(plan.layout, block, steps)
        numbers = jnp.arange(len(slots), dtype=jnp.int32)
        chosen = jnp.zeros(plan.layout.own_matrices(), jnp.int32)
        chosen = chosen.at[slots].max(jnp.where(is_taken, numbers, 0))
        made = _each(one, at_once, *jax.tree.map(lambda a: a[chosen], steps[:3]))
        changes, statuses = jax.tree.map(lambda a: a[slots], made)
    else:
        if plan.layout.spare:
            some = functools.partial(_unless_over, one)
            changes, statuses = _each(some, at_once, _is_over(steps), *steps[:3])
        else:
            changes, statuses = _each(one, at_once, *steps[:3])
        is_taken = jnp.ones(len(changes), bool)
    if not forcing.tree.is_stepwise:
        longest = forcing.tree.longest_step(block.times[-1] - block.times[0])
        is_short = jnp.all(steps.end - steps.start <= longest)
        status = first_failure(status, fail_unless(is_short, Status.GRID_TOO_COARSE))
    made = combined(Outcome(jnp.zeros_like(steps.end), statuses, steps.start))
    made = made._replace(status=first_failure(status, made.status))
    return Moves(changes, is_taken, steps.reaches, made)


def _is_over(steps: Steps) -> Bool[Array, " steps"]:
    """Which steps are left over after the last time."""
    return jnp.cumsum(steps.reaches[::-1] >= 0)[::-1] == 0


def _unless_over(function: Any, is_over: Any, *step: Any) -> Any:
    """Zeros for a batch of steps that are all left over, so that spare room is cheap."""
    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, *step)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    return lax.cond(eqxi.unvmap_all(is_over), lambda *_: zeros, function, *step)


def _slots(
    layout: Layout, block: Blocks, steps: Steps
) -> tuple[Int[Array, " steps"], Bool[Array, " steps"]]:
    """Which of the block's matrices each step has, and whether it needs one.

    A step beside a break has its own, whatever its length, for the break's derivative.
    """
    assert block.matrix is not None
    stops = (steps.reaches < 0) & ~_is_over(steps)
    resumes = jnp.roll(stops, 1).at[0].set(False)
    piece = jnp.cumsum(stops, dtype=jnp.int32) - stops.astype(jnp.int32)
    kind = jnp.where(steps.reaches >= 0, jnp.asarray(block.matrix)[steps.reaches], -1)
    whole = layout.kinds * (layout.breaks + 1)
    beside = whole + 2 * piece - jnp.where(stops, 0, 1)
    slots = jnp.where(stops | resumes, beside, layout.kinds * piece + kind)
    is_taken = stops | resumes | (kind >= 0)
    return jnp.where(is_taken, slots, 0), is_taken
