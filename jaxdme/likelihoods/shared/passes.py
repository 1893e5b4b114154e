"""The filter on transition matrices: a matrix product and a rescaling for each time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._core.arrays import safe_divide
from ..._core.precision import by_precision
from ..._core.settings import is_on_cpu
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import in_batches
from ..._core.types import Scalar
from ...data import Snapshots
from ...data.noise import by_row
from ...data.rows import distinct_times, is_exact_series, noise_at
from ...laws import Point
from ...methods.matrices.exponential import product
from ...methods.matrices.filter import CANCELLING, least_total
from ...methods.matrices.nodes import Masses
from ...processes import interval_of
from ...schedules.grouped import for_any_group, for_row
from ..setup import Outcome, Setup, as_one_group, combined
from .layout import Blocks, Plan
from .moves import Moves, own_moves, shared_changes, shared_moves, starting_masses

# A likelihood is too sharp for the nodes if the others add less than this to the highest.
_SHARP = 1.05
# A total is not believed if it is over this. The weights are at most 1 on the nodes, and not
# much more between them.
_LARGEST_TOTAL = 2


class Weighed(NamedTuple):
    """The probability of observations at each node, as `weights` times exp(`scale`)."""

    weights: Masses
    scale: Array
    status: Code


def of_each_lane(setup: Setup, plan: Plan) -> Outcome:
    """By block and lane. A start or a shared matrix that fails is a failure of them all."""
    layout = plan.layout
    none = Outcome(jnp.zeros(()), jnp.int32(0), layout.blocks.times[0, 0])
    starts, started = (
        (None, none)
        if is_exact_series(setup.data)
        else starting_masses(setup, plan, layout.starts)
    )
    shared, made = (
        (None, none) if layout.lengths is None else shared_changes(setup, plan)
    )

    def one(block: Blocks) -> Outcome:
        moves = (
            own_moves(setup, plan, block)
            if shared is None
            else shared_moves(shared, block)
        )
        if isinstance(setup.data, Snapshots):
            scored = as_one_group(_snapshots(setup, plan, block, moves, starts))
        else:
            terms = series_terms(setup, plan, block, moves, starts)
            scored = jax.vmap(combined, 1)(terms)
        return _after(_after(started, made), _after(moves.outcome, scored))

    count = len(layout.blocks.row)
    if count == 1:
        return as_one_group(one(jax.tree.map(lambda a: a[0], layout.blocks)))
    at_once = plan.blocks_at_once()
    is_large = count > at_once
    if shared is None and is_on_cpu():
        at_once = 1  # A block's own matrices fill the cache already.
    return in_batches(one, at_once, layout.blocks, recompute=is_large)


def _after(earlier: Outcome, later: Outcome) -> Outcome:
    """`later`, with the failure of `earlier` if it has one."""
    reached = jnp.where(earlier.status != 0, earlier.reached, later.reached)
    return Outcome(later.value, first_failure(earlier.status, later.status), reached)


def _by_step(moves: Moves, by_time: Int[Array, "T W"]) -> Int[Array, "steps W"]:
    if moves.reaches is None:
        return by_time
    return jnp.where(moves.reaches[:, None] >= 0, by_time[moves.reaches], -1)


def _scan(moves: Moves, then: Any, first: Masses, each: Any) -> Any:
    """`then(before, p, entry)` follows each step, and gives the new masses and what to keep.

    The result is the last masses, and all that was kept.
    """
    is_shared = moves.changes.ndim == 2

    def step(p: Masses, entry: tuple) -> tuple[Masses, Any]:
        change, is_taken, rest = entry
        moved = product(p, moves.changes if is_shared else change)
        return then(p, p + jnp.where(is_taken, moved, 0), rest)

    changes = None if is_shared else moves.changes
    return lax.scan(step, first, (changes, moves.is_taken, each))


def weigh(setup: Setup, plan: Plan, rows: Int[Array, " k"]) -> Weighed:
    data = setup.data
    if data.noise is None:
        zeros = jnp.zeros(len(rows))
        return Weighed(plan.points[1][rows], zeros, zeros.astype(jnp.int32))
    x = interval_of(setup.model).inside(jnp.asarray(plan.nodes.x))

    def one(noise: Any, y: Scalar) -> Weighed:
        logs = jnp.where(plan.nodes.is_used, noise.log_prob(y, x), -jnp.inf)
        scale = lax.stop_gradient(jnp.max(logs))
        weights = jnp.exp(logs - scale)
        status = first_failure(
            fail_unless(noise.is_possible(y), Status.BAD_DATA),
            fail_unless(jnp.sum(weights) > _SHARP, Status.GRID_TOO_COARSE),
        )
        return Weighed(weights, scale, status)

    # A field that is one number stays so, and what depends on it is computed once.
    noise = by_row(data.noise)
    own = jax.tree.map(lambda a: a[rows] if a.ndim else a, noise)
    axes = jax.tree.map(lambda a: 0 if a.ndim else None, noise)
    return jax.vmap(one, (axes, 0))(own, data.x[rows])


def _scored(weighed: Weighed, totals: Array, counts: Array, times: Array) -> Outcome:
    """`totals` are the sums of mass times weight. One that is lost in the error may be negative."""
    least = by_precision(1e-300, 1e-36)
    is_sound = fail_unless(totals > least, Status.GRID_TOO_COARSE)
    status = first_failure(weighed.status, is_sound)
    is_used = counts > 0
    sizes = jnp.where(is_used, jnp.maximum(jnp.abs(totals), least), 1)
    values = jnp.where(is_used, counts * (jnp.log(sizes) + weighed.scale), 0)
    return Outcome(values, jnp.where(is_used, status, 0), times)


def rows_in(block: Blocks, moves: Moves) -> Int[Array, "steps W"]:
    """Any row will do where there is no observation."""
    seen = _by_step(moves, block.seen)
    return jnp.where(seen >= 0, seen, block.row)


def series_terms(
    setup: Setup,
    plan: Plan,
    block: Blocks,
    moves: Moves,
    starts: Masses | None,
    known_weights: Weighed | None = None,
) -> Outcome:
    """For each step and lane. `known_weights` are those of `rows_in`."""
    rows = rows_in(block, moves)
    flat = known_weights or weigh(setup, plan, rows.ravel())
    weighed: Weighed = jax.tree.map(
        lambda a: a.reshape(*rows.shape, *a.shape[1:]), flat
    )
    is_seen = _by_step(moves, block.seen) >= 0
    begins = _by_step(moves, block.begins)
    times = setup.data.t[rows]
    if starts is None:
        totals = _exact_totals(setup, plan, moves, weighed.weights, is_seen, rows)
        return _scored(
            weighed, totals, (is_seen & (begins < 0)).astype(times.dtype), times
        )

    is_known = jnp.zeros_like(is_seen)
    has_point = isinstance(for_any_group(setup.initial), Point)
    if has_point:
        start = setup.data.start
        is_known = is_seen & (begins >= 0 if start is None else times == start)
    is_seen &= ~is_known
    last, totals = _noisy_totals(moves, weighed.weights, is_seen, begins, starts)
    terms = _scored(weighed, totals, is_seen.astype(times.dtype), times)
    # The rescalings count as constants, so the last mass, which is 1, has the derivatives.
    mass = jnp.where(jnp.any(is_seen, axis=0), jnp.sum(last, axis=1), 1)
    rest = jnp.log(jnp.where(mass != 0, mass / lax.stop_gradient(mass), 1))
    terms = terms._replace(value=terms.value + rest[None] / len(rows))
    if not has_point:
        return terms
    known = _at_a_point(setup, rows.ravel(), is_known.ravel()).reshape(rows.shape)
    return terms._replace(value=terms.value + known)


def _exact_totals(
    setup: Setup, plan: Plan, moves: Moves, weights: Masses, is_seen: Array, rows: Array
) -> Array:
    def then(before: Masses, p: Masses, entry: tuple) -> tuple[Masses, Array]:
        weights, is_seen, point = entry
        total = jnp.sum(p * weights, axis=1)
        marked = jnp.where(total > least_total(before, weights), total, -1)
        return jnp.where(is_seen[:, None], point, p), marked

    each = weights, is_seen, plan.points[0][rows]
    return _scan(moves, then, jnp.zeros_like(weights[0]), each)[1]


def _noisy_totals(
    moves: Moves, weights: Masses, is_seen: Array, begins: Array, starts: Masses
) -> tuple[Masses, Array]:
    """The last masses, and each total. One that cannot be believed is made negative."""

    def then(before: Masses, p: Masses, entry: tuple) -> tuple[Masses, Array]:
        weights, is_seen, begins = entry
        fresh = starts[:1] if len(starts) == 1 else starts[begins]
        p = jnp.where(begins[:, None] >= 0, fresh, p)
        joint = p * weights
        total = lax.stop_gradient(jnp.sum(joint, axis=1))
        size = lax.stop_gradient(jnp.sum(jnp.abs(joint), axis=1))
        factor = safe_divide(1.0, total)
        # A law that is too narrow for the nodes has large masses of both signs.
        is_sound = (size < CANCELLING * total) & (total < _LARGEST_TOTAL)
        is_sound &= (total > least_total(before, weights)) | (begins >= 0)
        marked = jnp.where(is_sound, total, -jnp.minimum(jnp.abs(total), 1))
        return jnp.where(is_seen[:, None], joint * factor[:, None], p), marked

    return _scan(moves, then, jnp.zeros_like(weights[0]), (weights, is_seen, begins))


def _at_a_point(setup: Setup, rows: Int[Array, " k"], is_used: Array) -> Array:
    """Observations of a start that is one state, which need no nodes."""

    def one(noise: Any, row: Any) -> Scalar:
        x = interval_of(setup.model).inside(for_row(setup.initial, row).x)
        return noise.log_prob(setup.data.x[row], x)

    rows = jnp.where(is_used, rows, rows[jnp.argmax(is_used)])
    return jnp.where(is_used, jax.vmap(one)(noise_at(setup.data, rows), rows), 0)


def _snapshots(
    setup: Setup, plan: Plan, block: Blocks, moves: Moves, starts: Any
) -> Outcome:
    data = setup.data
    _, laws = _scan(moves, lambda _, p, __: (p, p), starts[0], None)
    reads = plan.layout.reads
    assert reads is not None
    if moves.reaches is not None:
        reads = jnp.searchsorted(lax.cummax(moves.reaches), reads)
    is_used = ~jnp.isnan(data.x) & (data.weights > 0)
    if data.noise is None and isinstance(setup.initial, Point):
        is_used &= distinct_times(data)[1] > 0  # A known start says nothing.
    rows = jnp.where(is_used, jnp.arange(len(is_used)), jnp.argmax(is_used))
    weighed = weigh(setup, plan, rows)
    totals = jnp.sum(laws[reads] * weighed.weights, axis=1)
    # The first step has no length, so the start is among the laws.
    earlier = lax.cummax(jnp.abs(lax.stop_gradient(laws)))[reads]
    totals = jnp.where(totals > least_total(earlier, weighed.weights), totals, -1)
    return combined(
        _scored(weighed, totals, jnp.where(is_used, data.weights, 0), data.t)
    )
