"""The derivative of a loop, from a record of its iterations.

An iteration maps the carry cₖ to cₖ₊₁ = f(cₖ, θ), where θ is what the body closes over.
The tape holds every cₖ. Forward mode replays it from the start, and reverse mode from
the end:

    ċₖ₊₁ = ∂f/∂c ċₖ + ∂f/∂θ θ̇        c̄ₖ = c̄ₖ₊₁ ∂f/∂c        θ̄ = Σₖ c̄ₖ₊₁ ∂f/∂θ

As in JAX, a name ending in `dot` is a tangent, and one ending in `bar` a cotangent.
`dots` are those of the carry and of the totals, and `moving` is the part of θ that has one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .kernel import as_one_kernel
from .linear import linear_map
from .trees import select
from .types import Flag


class Iteration(NamedTuple):
    """What a loop's body returns."""

    carry: Any
    term: Any = None  # to add to the loop's totals
    counted: Any = True  # false for a rejected step
    notes: Any = None  # for its own replay


class Notes(NamedTuple):
    """What an iteration found the first time, so that its replay need not find it again.

    The flags are constants by the time XLA sees them, so unwanted branches cost nothing.
    """

    values: Any
    known: Flag
    is_recorded: Flag  # whether the loop is being run for a derivative


def blank_notes(like: Any, is_recorded: bool = False) -> Notes:
    """The notes for an iteration that is running for the first time."""
    values = jax.tree.map(jnp.zeros_like, like)
    return Notes(values, jnp.array(False), jnp.array(is_recorded))


@jax.custom_jvp
def recall(known: Flag, noted: Array, computed: Array) -> Array:
    """The value that an iteration `noted` if it is `known`, with the derivative of `computed`.

    A replay then need not wait for the value, and XLA drops the work that only it needs.
    """
    return jnp.where(known, noted, computed)


recall.defjvp(lambda primals, tangents: (recall(*primals), tangents[2]))


class Row(NamedTuple):
    """What is recorded of an iteration. Its `carry` is the one that it started from."""

    carry: Any
    counted: Any
    notes: Any


class Tape(NamedTuple):
    """A row for each iteration, stacked. Those from `length` on are filler."""

    rows: Row
    length: Any

    @classmethod
    def blank(cls, carry: Any, notes: Any, size: int) -> "Tape":
        """An empty tape, with room for `size` iterations."""
        row = Row(carry, jnp.array(False), notes)
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), row)
        return cls(rows, jnp.int32(0))

    def appended(self, row: Row) -> "Tape":
        """The tape with one more row. A row that did not count is written over by the next."""
        put = lax.dynamic_update_index_in_dim
        rows = jax.tree.map(lambda a, b: put(a, b, self.length, 0), self.rows, row)
        return Tape(rows, self.length + eqxi.unvmap_any(row.counted).astype(jnp.int32))


class Replay(NamedTuple):
    """A tape, and the loop's body split by whether its leaves have tangents."""

    moving: Any
    fixed: Any
    tape: Tape

    def iteration(self, counters: Any, notes: Notes, moving: Any, floats: Any) -> tuple:
        """Run the body again, as a function of what has tangents: `moving`, and the `floats`.

        The carry is split into those floats and its `counters`. Returns the floats of the
        next carry, and the term for the totals.
        """
        body = eqx.combine(moving, self.fixed)
        done, _ = body(eqx.combine(floats, counters), notes)
        return eqx.filter(done.carry, eqx.is_inexact_array), done.term

    def row(self, index: Any) -> Row:
        pick = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
        return jax.tree.map(pick, self.tape.rows)


def split_by_tangent(tree: Any, tangents: Any) -> tuple[Any, Any]:
    """The leaves of `tree` whose tangent is not None, and the others."""
    is_moving = jax.tree.map(lambda t: t is not None, tangents, is_leaf=is_none)
    return eqx.partition(tree, is_moving, is_leaf=is_none)


def is_none(leaf: Any) -> bool:
    return leaf is None


def tangents_after(
    replay: Replay, moving_dot: Any, dots: tuple, record: Callable, inputs: Any
) -> tuple:
    """The tangents of the last carry and of the totals, from `dots` at the start.

    `record(inputs)` makes the `replay` again, for a batch that is too large to keep it.
    """

    def by_scan(replay: Replay, given: tuple) -> tuple:
        return scan_tangents(replay, *given, record=False)[0]

    forms = _forward, _reverse, by_scan
    return linear_map(*forms, replay, (moving_dot, dots), dots, record, inputs)


def _step(replay: Replay, moving_dot: Any, dots: tuple, row: Row) -> tuple:
    """The tangents after one iteration."""
    carry_dot, totals_dot = dots
    floats, counters = eqx.partition(row.carry, eqx.is_inexact_array)

    def iteration(*inputs: Any) -> tuple:
        # Under `vmap` this also runs for elements whose step was rejected.
        gated = select(row.counted, inputs, lax.stop_gradient(inputs))
        return replay.iteration(counters, blank_notes(row.notes), *gated)

    primals = (replay.moving, floats)
    _, (after, term) = jax.jvp(iteration, primals, (moving_dot, carry_dot))
    return select(row.counted, (after, jax.tree.map(jnp.add, totals_dot, term)), dots)


def _forward(replay: Replay, given: tuple) -> tuple:
    """Forward mode: from the tangents of θ and of the start, to those at the end."""
    moving_dot, dots = given
    step = functools.partial(_step, replay, moving_dot)
    return _over_rows(replay, step, dots, backwards=False)


def _reverse(replay: Replay, cotangents: tuple) -> tuple:
    """Reverse mode: from the cotangents at the end, to those of θ and of the start."""
    carry_bar, totals_bar = cotangents

    def step(bars: tuple, row: Row) -> tuple:
        moving_bar, carry_bar = bars
        floats, counters = eqx.partition(row.carry, eqx.is_inexact_array)
        notes = Notes(row.notes, known=jnp.array(True), is_recorded=jnp.array(False))
        iteration = functools.partial(replay.iteration, counters, notes)
        _, pull_back = jax.vjp(iteration, replay.moving, floats)
        added, carry_bar = pull_back((carry_bar, totals_bar))
        moving_bar = jax.tree.map(jnp.add, moving_bar, added)
        return select(row.counted, (moving_bar, carry_bar), bars)

    start = jax.tree.map(jnp.zeros_like, replay.moving), carry_bar
    moving_bar, carry_bar = _over_rows(replay, step, start, backwards=True)
    return moving_bar, (carry_bar, totals_bar)


def _over_rows(replay: Replay, step: Any, start: Any, backwards: bool) -> Any:
    """Apply `step(state, row)` for each row in use."""

    def loop(start: Any) -> Any:
        length = eqxi.unvmap_max(replay.tape.length)

        def body(i: Any, state: Any) -> Any:
            return step(state, replay.row(length - 1 - i if backwards else i))

        return lax.fori_loop(jnp.int32(0), length, body, start)

    return as_one_kernel(loop, start)


def scan_tangents(replay: Replay, moving_dot: Any, dots: tuple, record: bool) -> tuple:
    """`tangents_after` as a scan, which JAX can transpose and differentiate again.

    With `record`, the second result is the tangent of the tape's carries.
    """
    checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)
    advance = checkpoint(functools.partial(_step, replay, moving_dot))

    def step(dots: tuple, row: Row) -> tuple:
        carry_dot, _ = dots
        return _if_counted(advance, dots, row), (carry_dot if record else None)

    def chunk(dots: tuple, rows: Row) -> tuple:
        scan = functools.partial(lax.scan, checkpoint(step))
        if record:  # Every row's tangent is wanted, so no chunk can be skipped.
            return scan(dots, rows)
        return _if_counted(lambda *a: scan(*a)[0], dots, rows), None

    # About √size chunks, so that those which hold only filler are skipped whole.
    rows = replay.tape.rows
    size = len(rows.counted)
    chunks = next(k for k in range(math.isqrt(size), 0, -1) if size % k == 0)
    chunked = jax.tree.map(lambda a: a.reshape(chunks, -1, *a.shape[1:]), rows)
    run = checkpoint(chunk)
    dots, recorded = as_one_kernel(lambda dots: lax.scan(run, dots, chunked), dots)
    return dots, jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), recorded)


def _if_counted(function: Any, dots: tuple, rows: Row) -> tuple:
    """`function(dots, rows)`, or `dots` unchanged if all the rows are filler."""
    wanted = eqxi.unvmap_any(jnp.any(rows.counted))
    return lax.cond(wanted, function, lambda dots, _: dots, dots, rows)
