"""Adaptive time stepping that lands on every jump and kink of a schedule.

A method supplies one step and its error. A step is kept if error < 1, and the next one's
length is h ← 0.9 h (1/error)^(1/order).

This stands in for `diffrax.diffeqsolve` because it is faster, and has every kind of
derivative. It also makes no host callbacks, which would rule out JAX's persistent cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._core.arrays import as_float
from .._core.loop import while_loop
from .._core.precision import epsilon
from .._core.status import Code, Status, fail_unless, first_failure
from .._core.tape import Iteration, Notes
from .._core.trees import select, stop_gradients
from .._core.types import Flag, Scalar
from ..schedules.unlisted import CELLS
from .filter import FilterState
from .forcing import Forcing

# A step may be stretched by this factor to land, in place of a tiny one after it.
_STRETCH = 1.02
# A step's length is this share of what its error allows, and changes by at most this factor.
_SAFETY = 0.9
_MOST_CHANGE = 10.0
# Or by this, once there is a rejected step for every so many that were kept.
_GENTLE_CHANGE = 2.5
_OFTEN = 10
# A gap between observations may be this many times as long as their mean.
_UNEVEN = 8


class Attempt(NamedTuple):
    """One trial step."""

    y: Any
    error: Scalar  # in units of the tolerance; NaN or infinite if the step broke down
    status: Code  # a failure that a shorter step would not cure
    when: Scalar  # the time of that failure
    saved: Any = None  # added to the `totals` if the step is kept
    notes: Any = None  # handed back when a derivative replays the step
    finding: Any = None  # for a `Switch`
    # The longest that it may be whatever its error, by the time since the last break.
    longest: Callable[[Scalar], Scalar] | None = None


class Steps(NamedTuple):
    """What `integrate` keeps in a state's `steps`."""

    dt: Scalar  # the length to try next
    accepted: Int[Array, ""]
    rejected: Int[Array, ""]

    def after(self, keep: Flag, dt: Scalar, is_step: Any = True) -> "Steps":
        """The counts after one more attempt, with `dt` as the length to try next."""
        kept = keep.astype(jnp.int32)
        rejected = self.rejected + jnp.int32(is_step) - kept
        return Steps(lax.stop_gradient(dt), self.accepted + kept, rejected)

    def stats(self) -> dict[str, Any]:
        return {
            "num_steps": self.accepted + self.rejected,
            "num_accepted_steps": self.accepted,
            "num_rejected_steps": self.rejected,
        }


# From the time at its start and at its end, y, the piece of the schedule, and any notes.
Stepper = Callable[..., Attempt]


class Switch(Protocol):
    """Chooses among a method's kinds of step, such as explicit and implicit ones.

    Its state is the *mode*, which the method's stepper takes as a last argument.
    """

    def first(self) -> Any:
        """The mode, which is any pytree of arrays. It carries no gradient."""
        ...

    def plan(self, mode: Any, t: Scalar) -> tuple[Scalar, Scalar, Flag]:
        """What the next step will be, in three parts.

        They are a time that it must not pass, its order, and whether it only looks ahead,
        in which case its result is thrown away.
        """
        ...

    def after(self, mode: Any, finding: Any, dt: Scalar) -> Any:
        """The mode of the next step, which has the length `dt`."""
        ...


class _Carry(NamedTuple):
    """What the loop of `integrate` carries from one attempt to the next."""

    state: FilterState
    arrived: Flag
    mode: Any
    since: Scalar  # the start, or the last break


def initial_state(
    forcing: Forcing, t: Any, y: Any, dt: Scalar, status: Code
) -> FilterState:
    """The state from which `integrate` starts at the time `t`, with a first step of `dt`."""
    steps = Steps(lax.stop_gradient(dt), jnp.int32(0), jnp.int32(0))
    return FilterState(as_float(t), y, status, forcing.start(t), steps)


def step_budget(
    requested: int | None, default: int, forcing: Forcing, gaps: int = 1
) -> int:
    """The most steps that a solve may take: the user's `requested`, or else the `default`.

    Each piece of a schedule takes a step, so the default grows with their number. The
    budget may be for one of several `gaps`, which share the unlisted breaks.
    """
    if requested is None:
        requested = default + 2 * forcing.count_breaks()
        if forcing.unlisted is not None:
            requested += min(CELLS, _UNEVEN * CELLS // gaps)
    # The loop's derivative splits the steps into equal chunks.
    return requested if requested < 256 else 64 * -(-requested // 64)


def integrate(
    step: Stepper,
    forcing: Forcing,
    start: FilterState,
    until: Scalar,
    *,
    order: int,
    longest: Scalar,
    max_steps: int,
    totals: Any = None,
    small: bool = True,
    notes: Any = None,
    enough: Scalar | None = None,
    switch: Switch | None = None,
) -> tuple[FilterState, Any]:
    """Take steps from `start` to the time `until`, or until one reaches `enough`.

    Step sizes carry no gradient. The times landed on do, which is what differentiates a
    solution in the times of jumps.

    Args:
        step: Tries one step, and gives an `Attempt`.
        forcing: Says where the schedule breaks.
        start: The state to go on from, such as one from `initial_state`.
        until: The time to land on.
        order: The power of a step's length with which its error grows.
        longest: No step is longer.
        max_steps: Past this many attempts the status is `MAX_STEPS`.
        totals, small, notes: As for `while_loop`.
        enough: A time after which it may stop without landing.
        switch: For a method with several kinds of step.

    Returns:
        The last state, and the sum of what the kept attempts `saved`.
    """

    def body(carry: _Carry, notes: Notes) -> Iteration:
        (t, y, _, cursor, steps), _, mode, since = carry

        # The step ends early on a break of the schedule, or where the switch asks.
        piece_end = forcing.end(cursor)
        breaks = piece_end < until
        goal = jnp.where(breaks, piece_end, until)
        dt = lax.stop_gradient(jnp.minimum(steps.dt, longest))
        mode = stop_gradients(mode)
        stop, own_order, only_looks = switch.plan(mode, t) if switch else no_switch
        t_next, lands = step_end(t, dt, jnp.where(stop < goal, stop, goal))

        # The method tries the step.
        attempt = step(t, t_next, y, cursor, notes, *([mode] if switch else []))
        error, length = attempt.error, t_next - t
        if attempt.longest is not None:
            error = with_longest(error, length, attempt.longest(t - since), own_order)

        # The controller judges it. One that only looked ahead is neither kept nor counted.
        meant = steps._replace(dt=dt)
        keep, proposed = control(error, own_order, meant, length, lands, bool(switch))
        keep &= ~only_looks
        dt = jnp.where(only_looks, dt, proposed)
        mode = switch and switch.after(mode, stop_gradients(attempt.finding), dt)

        # A derivative replays only the steps that were kept, so it need not judge them.
        failed = ~notes.known & (attempt.status != 0)
        keep = notes.known | (keep & ~failed)
        is_moving = fail_unless(keep | moves_the_clock(t, dt), Status.STEP_TOO_SMALL)
        status = first_failure(attempt.status, is_moving)

        # A kept step moves the state. If it reached a break, the next piece begins.
        t, y = select(keep, (t_next, attempt.y), (t, y))
        t = jnp.where(failed, attempt.when, t)
        is_at_goal = keep & lands & ~(stop < goal)
        begun = forcing.advance(cursor), lax.stop_gradient(t)
        cursor, since = select(is_at_goal & breaks, begun, (cursor, since))
        after = FilterState(t, y, status, cursor, steps.after(keep, dt, ~only_looks))
        carry = _Carry(after, (is_at_goal & ~breaks) | past(t), mode, since)
        return Iteration(carry, attempt.saved, keep, attempt.notes)

    def past(t: Scalar) -> Flag:
        return jnp.array(False) if enough is None else t >= enough

    def running(carry: _Carry) -> Flag:
        return (carry.state.status == 0) & ~carry.arrived

    no_switch = jnp.inf, order, np.False_
    mode = switch and switch.first()
    carry = _Carry(start, past(start.t), mode, lax.stop_gradient(start.t))
    (end, arrived, *_), totals = while_loop(
        running, body, carry, totals, max_steps=max_steps, small=small, notes=notes
    )
    status = first_failure(end.status, fail_unless(arrived, Status.MAX_STEPS))
    return end._replace(status=status), totals


def step_end(t: Scalar, dt: Scalar, goal: Scalar) -> tuple[Scalar, Flag]:
    """Where a step of about `dt` ends, and whether that is on `goal`."""
    lands = t + _STRETCH * dt >= goal
    return jnp.where(lands, goal, t + dt), lands


def with_longest(error: Scalar, length: Scalar, longest: Scalar, order: Any) -> Scalar:
    """A step's error, raised so that `control` keeps its length under `longest`."""
    excess = lax.stop_gradient(length / longest) ** order
    return jnp.where(excess > error, excess, error)


def control(
    error: Scalar,
    order: Any,
    steps: Steps,
    taken: Scalar,
    lands: Flag,
    is_cautious: bool,
) -> tuple[Flag, Scalar]:
    """Whether to keep a step that was meant to be `steps.dt` long, and the next length.

    A controller that `is_cautious` shortens steps that nearly failed, and changes them
    gently once many have. That suits DME, whose error beside a constraint leaps from next
    to nothing to NaN.
    """
    error, taken = lax.stop_gradient((error, jnp.abs(taken)))
    keep = error < 1
    factor = _SAFETY * jnp.where(jnp.isnan(error), jnp.inf, error) ** (-1 / order)
    least = jnp.where(keep, 1, 1 / _MOST_CHANGE)
    most = _MOST_CHANGE
    if is_cautious:
        struggles = _OFTEN * (steps.rejected - 2) > steps.accepted
        most = jnp.where(struggles, _GENTLE_CHANGE, _MOST_CHANGE)
        least = 1 / most
    # A step cut short by a landing says nothing against the longer one.
    meant = jnp.where(keep & lands, steps.dt, 0)
    return keep, jnp.maximum(jnp.clip(factor, least, most) * taken, meant)


def moves_the_clock(t: Scalar, dt: Scalar) -> Flag:
    """Whether a step of `dt` is long enough to change the time `t` at all."""
    return dt > 4 * epsilon() * jnp.abs(t) + 1e-30
