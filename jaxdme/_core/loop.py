"""A while loop with forward, reverse and higher derivatives.

`lax.while_loop` has no reverse mode, and diffrax's checkpointed loop no forward mode.
This one runs as a plain while loop. Only when it is differentiated does it record
its carries, on a tape that the derivative replays.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
from jax import lax

from . import tape
from .kernel import as_one_kernel
from .primitives import open_jaxpr
from .tape import Iteration, Notes, Replay, Row, Tape
from .trees import select, stop_gradients
from .types import Flag

Carry = TypeVar("Carry")
Totals = TypeVar("Totals")


def while_loop(
    running: Callable[[Carry], Flag],
    body: Callable[[Carry, Notes], Iteration],
    carry: Carry,
    totals: Totals,
    *,
    max_steps: int,
    small: bool = True,
    notes: Any = None,
) -> tuple[Carry, Totals]:
    """Repeat `body` while `running`, at most `max_steps` times.

    An iteration that did not count (a rejected step) must leave the differentiable part
    of the carry unchanged; it adds nothing to `totals`, and NaNs inside it are harmless.
    `notes` has the shapes of what each iteration notes for its own replay.

    A derivative keeps every carry if they are `small`. Otherwise it keeps 2√max_steps
    of them, from two nested loops, and `totals` must be None.
    """
    if small:
        return _loop(running, body, carry, totals, notes, max_steps)
    side = math.isqrt(max_steps - 1) + 1

    def inner_loop(carry: Carry, _: Notes) -> Iteration:
        after, _ = _loop(running, body, carry, None, notes, side)
        return Iteration(after)

    return _loop(running, inner_loop, carry, totals, None, side)


class _Body(eqx.Module):
    """A traced body, with what it closes over as leaves.

    Equinox's closure conversion refuses the replay's arguments inside `shard_map`.
    """

    constants: list
    jaxpr: Any = eqx.field(static=True)
    result: Any = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args))
        return self.result.unflatten(leaves)


def _loop(
    running: Callable,
    body: Callable,
    carry: Any,
    totals: Any,
    notes: Any,
    max_steps: int,
) -> tuple:
    """One level of `while_loop`. It traces `body` once, to find the values that it reads."""

    def iterate(carry: Any, notes: Notes) -> tuple[Iteration, Flag]:
        done = body(carry, notes)
        return done._replace(counted=jnp.asarray(done.counted)), running(done.carry)

    carry = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), carry)
    trace = jax.make_jaxpr(iterate, return_shape=True)
    closed, shapes = trace(carry, tape.blank_notes(notes))
    converted = _Body([*closed.consts], open_jaxpr(closed), jax.tree.structure(shapes))
    inputs = (converted, carry, totals, running(carry), stop_gradients(notes))
    carry, totals, _ = _run(inputs, max_steps=max_steps, record=False)
    return carry, totals


class _State(NamedTuple):
    """What the plain while loop carries. `active` is false once `running` has been."""

    steps: Any
    active: Flag
    carry: Any
    totals: Any
    record: Tape | None


@eqx.filter_custom_jvp
def _run(inputs: tuple, *, max_steps: int, record: bool) -> tuple:
    """Run the loop. Returns the last carry, the totals, and with `record` the tape."""
    iterate, carry, totals, active, notes = inputs

    # Under `vmap` the condition and the counter stay unbatched, so that the tape is
    # written in place instead of being copied through a `select` on every iteration.
    def unfinished(state: _State) -> Flag:
        return (state.steps < max_steps) & eqxi.unvmap_any(state.active)

    def advance(state: _State) -> _State:
        steps, active, carry, totals, recorded = state
        done, still_active = iterate(carry, tape.blank_notes(notes, record))
        counted = done.counted & active
        if recorded is not None:
            recorded = recorded.appended(Row(carry, counted, done.notes))
        totals = select(counted, jax.tree.map(jnp.add, totals, done.term), totals)
        carry = select(active, done.carry, carry)
        return _State(steps + 1, active & still_active, carry, totals, recorded)

    def run(start: tuple) -> tuple:
        active, carry, totals = start
        blank = Tape.blank(carry, notes, max_steps) if record else None
        first = _State(jnp.int32(0), active, carry, totals, blank)
        last = lax.while_loop(unfinished, advance, first)
        return last.carry, last.totals, last.record

    return as_one_kernel(run, (active, carry, totals))


@_run.def_jvp
def _run_jvp(primals: tuple, tangents: tuple, *, max_steps: int, record: bool) -> tuple:
    """The derivative of the loop: run it with a tape, and replay that for the tangents."""
    (inputs,) = primals
    iterate, *_ = inputs
    iterate_dot, carry_dot, totals_dot, *_ = tangents[0]
    carry, totals, recorded = _run(inputs, max_steps=max_steps, record=True)
    moving, fixed = tape.split_by_tangent(iterate, iterate_dot)
    replay = Replay(moving, fixed, recorded)
    dots = (_filled(carry, carry_dot), _filled(totals, totals_dot))

    def record_again(given: tuple) -> Replay:
        moving, fixed, rest = given
        inputs = eqx.combine(moving, fixed), *rest
        return Replay(moving, fixed, _run(inputs, max_steps=max_steps, record=True)[2])

    if not record:
        given = moving, fixed, inputs[1:]
        dots = tape.tangents_after(replay, iterate_dot, dots, record_again, given)
        return (carry, totals, None), (*dots, None)
    # This is a higher derivative, so the tape has a tangent too.
    dots, carries_dot = tape.scan_tangents(replay, iterate_dot, dots, record=True)
    rows_dot = Row(carries_dot, None, jax.tree.map(jnp.zeros_like, recorded.rows.notes))
    return (carry, totals, recorded), (*dots, Tape(rows_dot, None))


def _filled(primal: Any, tangent: Any) -> Any:
    """Zeros in place of the missing tangents of float leaves."""

    def fill(leaf: Any, dot: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return None
        return jnp.zeros_like(leaf) if dot is None else dot

    return jax.tree.map(fill, primal, tangent, is_leaf=tape.is_none)
