"""Carrying every path from one save time to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ..._core.arrays import as_float
from ..._core.devices import Devices, split_rows
from ..._core.loop import while_loop
from ..._core.precision import float_type
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.tape import Iteration, Notes
from ..._core.trees import select, stop_gradients
from ..._core.types import Flag, Pair, Scalar, States
from ...processes import (
    Process,
    Splitting,
    coefficients_of,
    has_one_variable,
    parameter_status,
)
from ...processes.base import is_said_to_absorb, undefined_among
from ...processes.splitting import splitting_of
from ...schedules.base import Cursor
from ..forcing import Forcing
from ..integrate import step_budget
from ..problem import Problem
from . import poles, reflection, rounding, schemes
from .moves import (
    PROBES,
    caution_for_extinction,
    expansions,
    move,
    rates_near_ends,
    reflecting_ends,
)
from .rounding import Rounding

# The default step, times the fastest rate. The bias goes as its square.
_STEP_IN_RATES = 0.1
# The bias of reflection falls more slowly, so there the rates count this many times.
_REFLECTION_CAUTION = 2.0
# Reflection is unstable in a step of over one time scale. This many default steps is safe.
_COARSEST_REFLECTION = 5.0
# The fewest default steps, so that the law's shape fills in and a smooth schedule is
# followed: in a span, up to any save time, and within a schedule's own longest step.
_STEPS_IN_A_SPAN = 64
_STEPS_TO_A_SAVE = 16
_STEPS_IN_A_FEATURE = 8
# And whatever `dt` is, between two breaks that a function does not list.
_STEPS_IN_A_PULSE = 3
# A rate such as m/n has no useful mean, so no path counts for over this many typical ones.
_LARGEST_RATE_RATIO = 10
# A step may be longer than wanted by this share, so that rounding does not add one.
_SLACK = 1e-3
# The default of `max_steps`.
_STEPS = 10_000


class Stepping(NamedTuple):
    """The settings of an `Ensemble` that its steps depend on."""

    scheme: str
    dt: Scalar | None
    max_steps: int | None
    devices: Devices | None
    divides_gaps: bool  # whether even a short gap between saves gets many steps


class Paths(NamedTuple):
    t: Scalar
    x: States
    cursor: Cursor
    steps: Int[Array, ""]
    status: Code
    # The time to the next save time or jump, which has digits that `t` lacks; or zero.
    left: Scalar
    rounding: Rounding | None  # None in float64
    spent: Any = None  # ∫ dt of the share of paths on each end, if that is wanted


def share_at(ends: Pair, x: States) -> Pair:
    return jnp.mean((x[:, None] == ends[None]).astype(float_type()), axis=0)


def start_paths(problem: Problem, x: States) -> Paths:
    single = float_type() == jnp.float32
    rounded = rounding.before_any_step(x[:PROBES]) if single else None
    cursor = problem.forcing.start()
    zero = as_float(0.0)
    return Paths(zero, x, cursor, jnp.int32(0), problem.status, zero, rounded)


def advance(
    method: Stepping, problem: Problem, key: PRNGKeyArray, paths: Paths, until: Scalar
) -> Paths:
    forcing = problem.forcing
    span = problem.elapsed[-1]
    smooth = forcing.tree.longest_step(span)
    longest = jnp.minimum(span / _STEPS_IN_A_SPAN, smooth / _STEPS_IN_A_FEATURE)
    gap = until - paths.t if method.divides_gaps else until
    longest = jnp.minimum(longest, gap / _STEPS_TO_A_SAVE)

    def step(paths: Paths, _: Notes) -> Iteration:
        t, x, cursor, steps = paths[:4]
        probes = lax.stop_gradient(x[:PROBES])
        piece_end = forcing.end(cursor)
        breaks = piece_end < until
        goal = jnp.where(breaks, piece_end, until)
        now, forces = stop_gradients(forcing.at(t, cursor))
        wanted = _step_length(method.dt, splitting_of(now, forces), probes, longest)
        wanted = jnp.minimum(
            wanted, forcing.unlisted_length(cursor) / _STEPS_IN_A_PULSE
        )

        # Paths in a narrow interval need only be followed for as long as they remember.
        memory = _memory(forcing, t, goal, cursor, probes, longest)
        left = jnp.where(paths.left > 0, paths.left, goal - t)
        left = jnp.where((left > 2 * memory) & (memory < smooth), memory, left)

        # A whole number of steps, so that a small change of a parameter moves none.
        count = jnp.maximum(jnp.ceil(lax.stop_gradient(left / wanted) - _SLACK), 1)
        count = jnp.where(left > 0, count, 1)
        # The paths take the step that `left` shows, after rounding.
        remaining = jnp.where(count == 1, 0, left - left / count)
        h = left - remaining
        when = goal - left + (0 if method.scheme == "euler" else h / 2)
        model, alpha = forcing.at(jnp.maximum(when, t), cursor)
        step_key = jax.random.fold_in(key, steps)
        x = move(method.scheme, splitting_of(model, alpha), x, h, step_key)
        x = split_rows(x, method.devices)
        rounded = _rounded(paths.rounding, model, alpha, probes, h)
        defined = ~jnp.any(undefined_among(*stop_gradients((model, alpha, paths.x))))
        status = first_failure(
            parameter_status(model, alpha), fail_unless(defined, Status.UNDEFINED)
        )
        cursor = select((count == 1) & breaks, forcing.advance(cursor), cursor)
        t = jnp.where(status != 0, when, goal - remaining)
        spent = paths.spent
        if spent is not None:
            ends = as_float(model.domain)
            spent += h * (share_at(ends, paths.x) + share_at(ends, x)) / 2
        return Iteration(
            Paths(t, x, cursor, steps + 1, status, remaining, rounded, spent)
        )

    def unfinished(paths: Paths) -> Flag:
        return (paths.t < until) | (paths.left > 0)

    def running(paths: Paths) -> Flag:
        return unfinished(paths) & (paths.status == 0)

    budget = step_budget(method.max_steps, _STEPS, forcing)
    end, _ = while_loop(running, step, paths, None, max_steps=budget, small=False)
    finite = fail_unless(jnp.all(jnp.isfinite(end.x)), Status.PATHS_DIVERGED)
    harmless = end.rounding is None or end.rounding.harmless()
    precise = fail_unless(harmless, Status.PRECISION)
    arrived = fail_unless(~unfinished(end), Status.MAX_STEPS)
    return end._replace(status=first_failure(end.status, finite, precise, arrived))


def _step_length(
    dt: Scalar | None, splitting: Splitting, x: States, longest: Scalar
) -> Scalar:
    """The user's step or the default, and in either case one that reflection can bear."""
    default = _STEP_IN_RATES / _rate(splitting, x, longest)
    wanted = jnp.fmin(default, longest) if dt is None else dt
    for part in splitting.parts:
        if (reflects := reflecting_ends(part, x, longest)) is not None:
            across = reflection.longest_step(part, x)
            limit = jnp.fmin(across, _COARSEST_REFLECTION * default)
            wanted = jnp.where(jnp.any(reflects), jnp.fmin(wanted, limit), wanted)
    return wanted


def _rate(splitting: Splitting, x: States, h: Scalar) -> Scalar:
    """How fast the coefficients change along the paths `x`."""
    total = splitting.coupling_rate(x)
    for part in splitting.parts:
        a, g2 = expansions(part, x, h)
        rate = schemes.fastest_rate(a, g2)
        if (reflects := reflecting_ends(part, x, h)) is not None:
            ends = enumerate(part.interval.finite_ends())
            pole = [reflects[i] & poles.has_pole(part, x, h, end) for i, end in ends]
            # Near a pole, a step must also be too short for the drift to outrun the noise.
            drift = jnp.where(jnp.any(jnp.stack(pole)), a.value, 0)
            cautious = _REFLECTION_CAUTION * (rate + g2.slope**2 / g2.value)
            cautious = jnp.maximum(cautious, drift**2 / g2.value)
            rate = jnp.where(jnp.any(reflects) & (g2.value > 0), cautious, rate)
        rate *= caution_for_extinction(part, x, g2.value, rate)
        rate, counts = rates_near_ends(part, x, h, rate)
        logs = jnp.log(rate + 1e-30)
        typical = jnp.exp(jnp.mean(logs, axis=0, keepdims=True, where=counts))
        capped = jnp.minimum(rate, _LARGEST_RATE_RATIO * typical)
        means = jnp.mean(capped, axis=0, where=counts)
        total += jnp.max(jnp.where(jnp.any(counts, axis=0), means, 0))
    return total


def _memory(
    forcing: Forcing, t: Scalar, goal: Scalar, cursor: Cursor, x: States, h: Scalar
) -> Scalar:
    """How long before `goal` the paths still matter to where they are then."""

    def at(t: Scalar) -> Scalar:
        model, alpha = stop_gradients(forcing.at(t, cursor))
        if not has_one_variable(model):
            return as_float(jnp.inf)
        (part,) = splitting_of(model, alpha).parts
        reflects = reflecting_ends(part, x, h)
        if reflects is None or is_said_to_absorb(model):
            return as_float(jnp.inf)
        return reflection.memory(part, x, reflects)

    return jnp.maximum(at(t), at(goal))


def _rounded(
    before: Rounding | None, model: Process, alpha: Array, x: States, h: Scalar
) -> Rounding | None:
    if before is None:
        return None
    model, alpha, h = stop_gradients((model, alpha, h))
    splitting = splitting_of(model, alpha)
    if splitting.shared_noise is not None:
        a, g2 = _own_expansions(model, alpha, x)
        return rounding.after_step(before, x, a, g2, h)
    after = before
    for part in splitting.parts:
        own = Rounding(*map(part.take, before))
        own = rounding.after_step(own, part.take(x), *expansions(part, x, h), h)
        after = Rounding(*map(part.put, after, own))
    return after


def _own_expansions(model: Process, alpha: Array, x: States) -> list[schemes.Expansion]:
    """The drift and g² of each variable, with their slopes in that variable."""

    def both(x: States) -> tuple:
        return (coefficients_of(model, alpha, x),) * 2

    slopes, values = jax.vmap(jax.jacfwd(both, has_aux=True))(x)
    return [
        schemes.Expansion(value, slope.diagonal(0, 1, 2), 0 * value)
        for value, slope in zip(values, slopes, strict=True)
    ]
