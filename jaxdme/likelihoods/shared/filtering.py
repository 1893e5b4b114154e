"""The filter for one block of series, once its matrices are made.

With masses p, a step's matrix P, and the probability w of an observation at each node,

    p ← p P,      total = Σ p w,      p ← p w / total,

and the log-likelihood is the sum of the log totals. Masses may be negative, so a total can be
lost in the nodes' error. One that is not believed is made negative, which marks a failure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._core.arrays import safe_divide
from ..._core.precision import by_precision
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.types import Scalar
from ...data import Snapshots
from ...data.noise import by_row
from ...data.rows import is_exact_series, noise_at
from ...laws import Point
from ...methods.matrices.exponential import product
from ...methods.matrices.filter import CANCELLING, least_total
from ...methods.matrices.nodes import Masses
from ...methods.problem import make_problem
from ...processes import interval_of
from ...schedules.grouped import for_any_group, for_row
from ..setup import Outcome, Setup, as_one_group, combined
from ..snapshots import scored_snapshots
from .moves import Moves, for_each
from .scheme import Blocks, Scheme, Sources

# A start may have this share of its mass beyond the nodes, or any if it is observed at once.
_MOST_OUTSIDE = 1e-4
# An observation is too sharp for the nodes if its weights, whose highest is 1, sum to less.
_SHARP = 1.05
# A total is not believed if it is over this. The weights are at most 1 on the nodes, and not
# much more between them.
_LARGEST_TOTAL = 2


class Weighed(NamedTuple):
    """The probability of observations at each node, as `weights` times exp(`scale`)."""

    weights: Masses
    scale: Array
    status: Code


def starting_masses(
    setup: Setup, scheme: Scheme, starts: Sources
) -> tuple[Any, Outcome]:
    """The masses and the status of each start. An exact series needs no masses."""
    if is_exact_series(setup.data):
        return None, Outcome(0 * starts.time, 0 * starts.row, starts.time)

    def one(time: Scalar, row: Any) -> tuple[Masses, Outcome]:
        model, forces, initial = for_row((*setup[:2], setup.initial), row)
        problem = make_problem(model, forces, time[None], initial)
        masses, outside = scheme.nodes.masses_of(problem.initial)
        # The nodes cover the data. So a broad start that is observed before any step loses
        # only mass that the observation would rule out.
        is_seen_at_once = setup.data.start is None and not problem.initial.is_discrete
        is_seen_at_once &= not isinstance(setup.data, Snapshots)
        is_covered = (outside < _MOST_OUTSIDE) | is_seen_at_once
        covered = fail_unless(is_covered, Status.GRID_TOO_SMALL)
        status = first_failure(problem.status, covered)
        return masses, Outcome(jnp.zeros(()), status, time)

    return for_each(one, len(starts.row), *starts)


def weigh(setup: Setup, scheme: Scheme, rows: Int[Array, "..."]) -> Weighed:
    """The weights of the observations in these rows, with a last axis for the nodes.

    Those of a noisy observation are scaled to a highest of 1, so that none underflows. Those
    of an exact one take the masses to their density at that value.
    """
    data = setup.data
    if data.noise is None:
        zeros = jnp.zeros(rows.shape)
        return Weighed(scheme.points[1][rows], zeros, zeros.astype(jnp.int32))
    x = interval_of(setup.model).inside(jnp.asarray(scheme.nodes.x))

    def one(noise: Any, y: Scalar) -> Weighed:
        logs = jnp.where(scheme.nodes.is_used, noise.log_prob(y, x), -jnp.inf)
        scale = lax.stop_gradient(jnp.max(logs))
        weights = jnp.exp(logs - scale)
        is_possible = fail_unless(noise.is_possible(y), Status.BAD_DATA)
        is_resolved = fail_unless(jnp.sum(weights) > _SHARP, Status.GRID_TOO_COARSE)
        return Weighed(weights, scale, first_failure(is_possible, is_resolved))

    # A field that is one number stays so, and what depends on it is computed once.
    noise = by_row(data.noise)
    own = jax.tree.map(lambda a: a[rows.ravel()] if a.ndim else a, noise)
    axes = jax.tree.map(lambda a: 0 if a.ndim else None, noise)
    flat = jax.vmap(one, (axes, 0))(own, data.x[rows.ravel()])
    return jax.tree.map(lambda a: a.reshape(*rows.shape, *a.shape[1:]), flat)


def rows_in(block: Blocks, moves: Moves) -> Int[Array, "steps W"]:
    """The row that each series observes after each step. If there is none, any row."""
    seen = _by_step(moves, block.seen)
    return jnp.where(seen >= 0, seen, block.row)


def series_terms(
    setup: Setup,
    scheme: Scheme,
    block: Blocks,
    moves: Moves,
    starts: Masses | None,
    weighed: Weighed | None = None,
) -> Outcome:
    """The term of the log-likelihood for each step and each column of a block.

    `starts` are from `starting_masses`. `weighed` is for `rows_in`, if it is already known.
    """
    rows = rows_in(block, moves)
    weighed = weighed or weigh(setup, scheme, rows)
    is_seen = _by_step(moves, block.seen) >= 0
    begins = _by_step(moves, block.begins)
    times = setup.data.t[rows]
    if starts is None:
        # An exact series is conditional on its first value, which so has no term.
        totals = _exact_totals(moves, weighed.weights, is_seen, scheme.points[0][rows])
        return _scored(weighed, totals, is_seen & (begins < 0), times)

    # An observation of a start that is one state needs no nodes.
    known = 0.0
    if isinstance(for_any_group(setup.initial), Point):
        start = setup.data.start
        is_known = is_seen & (begins >= 0 if start is None else times == start)
        known = _at_a_point(setup, rows.ravel(), is_known.ravel()).reshape(rows.shape)
        is_seen &= ~is_known
    last, totals = _noisy_totals(moves, weighed.weights, is_seen, begins, starts)
    terms = _scored(weighed, totals, is_seen, times)
    # The derivatives are spread evenly over the steps, since only the terms' sum counts.
    slope = _with_the_derivatives(last, jnp.any(is_seen, axis=0))
    return terms._replace(value=terms.value + slope[None] / len(rows) + known)


def of_snapshots(setup: Setup, scheme: Scheme, moves: Moves, start: Masses) -> Outcome:
    """The log-likelihood of snapshots, as that of a block with one column."""
    _, laws = _scan(moves, lambda _, p, __: (p, p), start, None)
    reads = scheme.layout.reads
    if moves.reaches is not None:
        reads = jnp.searchsorted(lax.cummax(moves.reaches), reads)
    rows, counts = scored_snapshots(setup)
    weighed = weigh(setup, scheme, rows)
    totals = jnp.sum(laws[reads] * weighed.weights, axis=1)
    # A node keeps the rounding error of the largest mass that it has had. The first step
    # has no length, so the start is among the laws.
    earlier = lax.cummax(jnp.abs(lax.stop_gradient(laws)))[reads]
    totals = jnp.where(totals > least_total(earlier, weighed.weights), totals, -1)
    return as_one_group(combined(_scored(weighed, totals, counts, setup.data.t)))


def _by_step(moves: Moves, by_time: Int[Array, "T W"]) -> Int[Array, "steps W"]:
    """A table of a block, with a line of −1 put in for each step that ends on a break."""
    if moves.reaches is None:
        return by_time
    return jnp.where(moves.reaches[:, None] >= 0, by_time[moves.reaches], -1)


def _scan(moves: Moves, then: Callable, first: Masses, entries: Any) -> Any:
    """Take each step, and return the last masses and all that `then` kept.

    `then(before, after, entry)` gets the masses on both sides of a step, and that step's
    line of `entries`. It returns the masses to go on with, and what to keep.
    """
    is_shared = moves.changes.ndim == 2

    def step(p: Masses, entry: tuple) -> tuple[Masses, Any]:
        change, is_taken, rest = entry
        moved = product(p, moves.changes if is_shared else change)
        return then(p, p + jnp.where(is_taken, moved, 0), rest)

    changes = None if is_shared else moves.changes
    return lax.scan(step, first, (changes, moves.is_taken, entries))


def _exact_totals(
    moves: Moves, weights: Masses, is_seen: Array, points: Masses
) -> Array:
    """The density of each exact value. After one, the law starts again from its `points`."""

    def then(before: Masses, p: Masses, entry: tuple) -> tuple[Masses, Array]:
        weights, is_seen, point = entry
        total = jnp.sum(p * weights, axis=1)
        marked = jnp.where(total > least_total(before, weights), total, -1)
        return jnp.where(is_seen[:, None], point, p), marked

    return _scan(moves, then, jnp.zeros_like(weights[0]), (weights, is_seen, points))[1]


def _noisy_totals(
    moves: Moves, weights: Masses, is_seen: Array, begins: Array, starts: Masses
) -> tuple[Masses, Array]:
    """The last masses of each series, and each total, which carries no gradient.

    A series has no mass until the step at which it `begins` from one of the `starts`.
    """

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


def _with_the_derivatives(last: Masses, has_data: Array) -> Array:
    """For each series, a zero that has all the derivatives of its log-likelihood.

    The likelihood is Σ `last` times the product of the totals by which the masses were
    divided, whatever those divisors are. So they are held constant, which saves work in
    a gradient. Then log Σ `last`, whose value is zero, is all that depends on anything.
    """
    mass = jnp.where(has_data, jnp.sum(last, axis=1), 1)
    return jnp.log(jnp.where(mass != 0, mass / lax.stop_gradient(mass), 1))


def _at_a_point(setup: Setup, rows: Int[Array, " k"], is_used: Array) -> Array:
    """The log probability of each used row's observation, if the state is its known start."""

    def one(noise: Any, row: Any) -> Scalar:
        x = interval_of(setup.model).inside(for_row(setup.initial, row).x)
        return noise.log_prob(setup.data.x[row], x)

    rows = jnp.where(is_used, rows, rows[jnp.argmax(is_used)])
    return jnp.where(is_used, jax.vmap(one)(noise_at(setup.data, rows), rows), 0)


def _scored(weighed: Weighed, totals: Array, counts: Array, times: Array) -> Outcome:
    """The log of each total, times the number of times that it `counts`.

    A negative total is a failure. It still gets a value, which a scan takes as a low one.
    """
    least = by_precision(1e-300, 1e-36)
    is_sound = fail_unless(totals > least, Status.GRID_TOO_COARSE)
    status = first_failure(weighed.status, is_sound)
    counts = counts.astype(totals.dtype)
    sizes = jnp.where(counts > 0, jnp.maximum(jnp.abs(totals), least), 1)
    values = jnp.where(counts > 0, counts * (jnp.log(sizes) + weighed.scale), 0)
    return Outcome(values, jnp.where(counts > 0, status, 0), times)
