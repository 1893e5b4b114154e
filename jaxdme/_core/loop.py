"""A while loop with forward, reverse and higher derivatives.

`lax.while_loop` has no reverse mode, and diffrax's checkpointed loop no forward mode.
This one runs as a plain while loop. Only when it is differentiated does it record
its carries, and its derivative is then a linear scan over the recorded iterations,
which JAX can transpose and differentiate again.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .arrays import Flag, select
from .kernel import as_one_kernel

Carry = TypeVar("Carry")
Totals = TypeVar("Totals")


def while_loop(
    running: Callable[[Carry], Flag],
    body: Callable[[Carry], tuple[Carry, Totals, Flag]],
    carry: Carry,
    totals: Totals,
    *,
    max_steps: int,
    small: bool = True,
) -> tuple[Carry, Totals]:
    """Repeat `body` while `running`, at most `max_steps` times.

    `body` returns the next carry, a term to add to `totals`, and whether the iteration
    counted. One that did not (a rejected step) must leave the differentiable part of
    the carry unchanged; it adds nothing to `totals`, and NaNs inside it are harmless.

    A derivative keeps every carry if they are `small`. Otherwise it keeps 2√max_steps
    of them, from two nested loops, and `totals` must be None.
    """
    if small:
        return _loop(running, body, carry, totals, max_steps, small)
    side = math.isqrt(max_steps - 1) + 1

    def burst(carry: Carry) -> tuple[Carry, Any, Flag]:
        return *_loop(running, body, carry, None, side, small), jnp.array(True)

    return _loop(running, burst, carry, totals, side, small)


def _loop(
    running: Callable,
    body: Callable,
    carry: Any,
    totals: Any,
    max_steps: int,
    small: bool,
) -> tuple:
    def iterate(carry: Any) -> tuple:
        after, term, counted = body(carry)
        return after, term, counted, running(after)

    carry = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), carry)
    converted = eqx.filter_closure_convert(iterate, carry)
    inputs = (converted, carry, totals, running(carry))
    return _run(inputs, max_steps=max_steps, small=small, record=False)[:2]


def _forward(inputs: tuple, max_steps: int, small: bool, record: bool) -> tuple:
    iterate, carry, totals, active = inputs

    def blank(leaf: Any) -> Any:
        return jnp.broadcast_to(leaf, (max_steps, *leaf.shape))

    # Under `vmap` the condition and the counter stay unbatched, so that the tape is
    # written in place instead of being copied through a `select` on every iteration.
    def unfinished(state: tuple) -> Flag:
        return (state[0] < max_steps) & eqxi.unvmap_any(state[1])

    def advance(state: tuple) -> tuple:
        i, active, carry, totals, tape = state
        after, term, counted, still_active = iterate(carry)
        counted &= active
        if record:
            tape = jax.tree.map(
                lambda row, leaf: lax.dynamic_update_index_in_dim(row, leaf, i, 0),
                tape,
                (carry, counted),
            )
        totals = jax.tree.map(lambda a, b: jnp.where(counted, a + b, a), totals, term)
        carry = select(active, after, carry)
        return i + 1, active & still_active, carry, totals, tape

    tape = jax.tree.map(blank, (carry, jnp.array(False))) if record else None
    start = (jnp.int32(0), active, carry, totals, tape)
    return _call(small, lambda s: lax.while_loop(unfinished, advance, s)[2:], start)


@eqx.filter_custom_jvp
def _run(inputs: tuple, *, max_steps: int, small: bool, record: bool) -> tuple:
    return _forward(inputs, max_steps, small, record)


@_run.def_jvp
def _run_jvp(
    primals: tuple, tangents: tuple, *, max_steps: int, small: bool, record: bool
) -> tuple[tuple, tuple]:
    (inputs,), ((iterate_dot, carry_dot, totals_dot, _),) = primals, tangents
    carry, totals, tape = _run(inputs, max_steps=max_steps, small=small, record=True)
    is_moving = jax.tree.map(lambda t: t is not None, iterate_dot, is_leaf=_is_none)
    moving, fixed = eqx.partition(inputs[0], is_moving, is_leaf=_is_none)

    def replay(dots: tuple, entry: tuple) -> tuple:
        before, counted = entry
        floats, counters = eqx.partition(before, eqx.is_inexact_array)

        def iteration(moving: Any, floats: Any) -> tuple:
            # Under `vmap` this also runs for elements whose step was rejected.
            moving, floats = jax.tree.map(
                lambda a: jnp.where(counted, a, lax.stop_gradient(a)), (moving, floats)
            )
            after, term, *_ = eqx.combine(moving, fixed)(eqx.combine(floats, counters))
            return eqx.filter(after, eqx.is_inexact_array), term

        _, (after, term) = jax.jvp(iteration, (moving, floats), (iterate_dot, dots[0]))
        return select(counted, (after, jax.tree.map(jnp.add, dots[1], term)), dots)

    def step(dots: tuple, entry: tuple) -> tuple:
        after = _if_any(
            entry[1], jax.checkpoint(replay, prevent_cse=False), dots, entry
        )
        return after, (dots[0] if record else None)

    def chunk(dots: tuple, entries: tuple) -> tuple:
        def scan(dots: tuple, entries: tuple) -> tuple:
            return lax.scan(jax.checkpoint(step, prevent_cse=False), dots, entries)

        if record:  # The tape's own tangent is wanted, so no chunk can be skipped.
            return scan(dots, entries)
        return _if_any(entries[1], lambda *a: scan(*a)[0], dots, entries), None

    chunks = _largest_divisor(max_steps)
    chunked = jax.tree.map(lambda a: a.reshape(chunks, -1, *a.shape[1:]), tape)
    dots = (_filled(carry, carry_dot), _filled(totals, totals_dot))
    dots, tape_dot = _call(
        small,
        lambda dots: lax.scan(jax.checkpoint(chunk, prevent_cse=False), dots, chunked),
        dots,
    )
    if not record:
        return (carry, totals, None), (*dots, None)
    tape_dot = jax.tree.map(lambda a: a.reshape(max_steps, *a.shape[2:]), tape_dot)
    return (carry, totals, tape), (*dots, (tape_dot, None))


def _call(small: bool, function: Callable, argument: Any) -> Any:
    return as_one_kernel(function, argument) if small else function(argument)


def _if_any(counted: Any, function: Callable, dots: tuple, entry: tuple) -> tuple:
    wanted = eqxi.unvmap_any(jnp.any(counted))
    return lax.cond(wanted, function, lambda dots, _: dots, dots, entry)


def _largest_divisor(n: int) -> int:
    """The divisor of `n` nearest below its square root."""
    return next(k for k in range(math.isqrt(n), 0, -1) if n % k == 0)


def _filled(primal: Any, tangent: Any) -> Any:
    """Zeros in place of the missing tangents of float leaves."""

    def fill(leaf: Any, dot: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return None
        return jnp.zeros_like(leaf) if dot is None else dot

    return jax.tree.map(fill, primal, tangent, is_leaf=_is_none)


def _is_none(leaf: Any) -> bool:
    return leaf is None
