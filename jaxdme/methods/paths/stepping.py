"""Carrying every path through the save times, and noticing when float32 is too coarse."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ..._core.arrays import as_float
from ..._core.devices import Devices, replicated, split_rows
from ..._core.loop import while_loop
from ..._core.precision import epsilon, float_type
from ..._core.progress import scan_with_progress
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.tape import Iteration, Notes
from ..._core.trees import select, stop_gradients
from ..._core.types import Flag, Scalar, States, Vector
from ...processes import Process, Splitting, coefficients_of, parameter_status
from ...processes.base import undefined_among
from ...processes.flow import drift_then_noise
from ...processes.splitting import splitting_of
from ...schedules.base import Cursor
from ..integrate import step_budget
from ..problem import Problem
from .moves import move
from .reflection import PROBES
from .schemes import Step
from .step_size import memory, step_length

# The fewest default steps, so that the law's shape fills in and a smooth schedule is
# followed: in a span, up to any save time, and within a schedule's own longest step.
_STEPS_IN_A_SPAN = 64
STEPS_TO_A_SAVE = 16
STEPS_IN_A_FEATURE = 8
# Whatever `dt` is, there are this many between two breaks that a function does not list.
STEPS_IN_A_PULSE = 3
# A step may be longer than wanted by this share, so that rounding does not add one.
_SLACK = 1e-3
# Joint steps are this many times as long as the usual ones.
_JOINT_PACE = 2
# The default of `max_steps`.
_STEPS = 10_000
# Noise of this many spacings of the floats makes rounding unbiased, and rounding then
# adds under 1% to its variance.
_DITHER = 3.0
# The share of a standard deviation that rounding may have moved the paths by.
_MOST_LOST = 0.02


class Rounding(NamedTuple):
    """For each variable: a bound on how far rounding has moved it, and its variance.

    In float32 a step that is small beside the state is rounded away, and the paths stall.
    """

    lost: States
    variance: States

    def is_harmless(self) -> Flag:
        return ~jnp.any(self.lost > _MOST_LOST * jnp.sqrt(self.variance))

    def after(self, model: Process, alpha: Vector, x: States, h: Scalar) -> "Rounding":
        """With one more step of length `h`, from a few of the paths `x`.

        A step loses its whole size to rounding, or half a spacing of the floats if that is less.
        """
        drift, slope, g2 = _own_coefficients(model, alpha, x, h)
        spacing = epsilon() * jnp.abs(x)
        variance = jnp.maximum(g2 * h, 0)
        size = jnp.abs(drift * h) + jnp.sqrt(variance)
        is_dithered = jnp.sqrt(variance) > _DITHER * spacing
        lost = jnp.where(is_dithered, 0, jnp.minimum(size, spacing / 2))
        # A restoring drift wears away what came before.
        kept = jnp.mean(jnp.exp(jnp.minimum(slope * h, 0)), axis=0)
        lost = kept * self.lost + jnp.mean(lost, axis=0)
        return Rounding(lost, kept**2 * self.variance + jnp.mean(variance, axis=0))


def _own_coefficients(model: Process, alpha: Vector, x: States, h: Scalar) -> tuple:
    """Each variable's drift, the slope of that drift in the same variable, and its g²."""
    splitting = splitting_of(model, alpha)
    if splitting.shared_noise is not None:
        both = functools.partial(coefficients_of, model, alpha)
        drift, g2 = jax.vmap(both)(x)
        slopes, _ = jax.vmap(jax.jacfwd(both))(x)
        return drift, slopes.diagonal(0, 1, 2), g2
    # Parts give the same without a Jacobian, which would be huge for many variables.
    found = (jnp.zeros_like(x),) * 3
    for part in splitting.parts:
        a, g2 = Step(part, x, h).expansions()
        found = tuple(map(part.put, found, (a.value, a.slope, g2.value)))
    return found


class Paths(NamedTuple):
    """The states `x` of all the paths at the time `t`, and what the next step needs."""

    t: Scalar
    x: States
    cursor: Cursor
    steps: Int[Array, ""]
    status: Code
    # The time to the next save time or jump, which has digits that `t` lacks; or zero.
    left: Scalar
    rounding: Rounding | None  # None in float64
    tally: Any = None  # whatever a `Mover` adds up


class Stride(NamedTuple):
    """One step that is about to be taken, with the process as it is in the middle of it."""

    model: Process
    alpha: Vector
    splitting: Splitting
    middle: Scalar
    h: Scalar
    key: PRNGKeyArray


# Takes a step in place of `move`, from the states and a tally to the next of each.
Mover = Callable[[Stride, States, Any], tuple[States, Any]]


class Simulation(eqx.Module):
    """Paths of a problem, which all take the same steps. `Ensemble` describes the settings.

    Attributes:
        in_a_gap: The fewest default steps between two times, if even a short gap needs some.
        is_joint: Whether the noise of several variables takes one step, as a filter needs.
            The steps are then longer, since a likelihood is wanted less precisely.
    """

    problem: Problem
    key: PRNGKeyArray
    paths: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True, default="second-order")
    dt: Scalar | None = None
    max_steps: int | None = eqx.field(static=True, default=None)
    devices: Devices | None = eqx.field(static=True, default=None)
    in_a_gap: int | None = eqx.field(static=True, default=None)
    is_joint: bool = eqx.field(static=True, default=False)

    def start(self) -> Paths:
        """The paths at the first time."""
        problem = self.problem
        key, _ = jax.random.split(self.key)
        x = as_float(problem.initial.starts(key, self.paths))
        x = split_rows(x, self.devices)
        rounding = None
        if float_type() == jnp.float32:
            variance = lax.stop_gradient(jnp.var(x[:PROBES] - x[:1], axis=0))
            rounding = Rounding(jnp.zeros_like(variance), variance)
        zero, cursor, steps = as_float(0.0), problem.forcing.start(), jnp.int32(0)
        return Paths(zero, x, cursor, steps, problem.status, zero, rounding)

    def run(
        self,
        record: Callable[[Scalar, Paths], Any],
        progress: bool = False,
        mover: Mover | None = None,
        start: Paths | None = None,
    ) -> tuple[Paths, Any]:
        """The paths at the last time, and `record(t, paths)` at each save time."""

        # Derivatives keep the states at each save time, and redo the steps between them.
        @jax.checkpoint
        def next_save(paths: Paths, t: Scalar) -> tuple[Paths, Any]:
            paths = self.advance(paths, t, mover)
            return paths, record(t, paths)

        start = start or self.start()
        results = scan_with_progress(next_save, start, self.problem.elapsed, progress)
        return replicated(results, self.devices)

    def moved(self, stride: Stride, x: States) -> States:
        """The states after one plain step."""
        return move(self.scheme, stride.splitting, x, stride.h, stride.key)

    def advance(self, paths: Paths, until: Scalar, mover: Mover | None = None) -> Paths:
        """Step the paths to the time `until`, landing on every break of the forces."""
        forcing = self.problem.forcing
        _, key = jax.random.split(self.key)
        span = self.problem.elapsed[-1]
        smooth = forcing.tree.longest_step(span)
        longest = jnp.minimum(span / _STEPS_IN_A_SPAN, smooth / STEPS_IN_A_FEATURE)
        gap = until if self.in_a_gap is None else until - paths.t
        longest = jnp.minimum(longest, gap / (self.in_a_gap or STEPS_TO_A_SAVE))
        split, pace = (
            (drift_then_noise, _JOINT_PACE) if self.is_joint else (splitting_of, 1)
        )
        # A filter's neighbouring particles are relatives, so its probes are spread out.
        spacing = max(self.paths // PROBES, 1) if self.problem.stream is not None else 1

        def step(paths: Paths, _: Notes) -> Iteration:
            """One step towards the goal, which is `until` or a break that comes before it."""
            t, x, cursor, steps, status, left, rounding, tally = paths
            probes = lax.stop_gradient(x[::spacing][:PROBES])
            breaks = forcing.end(cursor) < until
            goal = jnp.where(breaks, forcing.end(cursor), until)
            now, then = (stop_gradients(forcing.at(a, cursor)) for a in (t, goal))
            wanted = step_length(self.dt, split(*now), probes, longest, pace)
            pulse = forcing.unlisted_length(cursor)
            wanted = jnp.minimum(wanted, pulse / STEPS_IN_A_PULSE)

            # Paths in a narrow interval forget their start. If they would long before the
            # goal, they skip ahead, and are followed only for as long as they remember.
            kept = jnp.maximum(*(memory(probes, longest, *a) for a in (now, then)))
            left = jnp.where(left > 0, left, goal - t)
            left = jnp.where((left > 2 * kept) & (kept < smooth), kept, left)

            # A whole number of steps, so that a small change of a parameter moves none.
            count = jnp.maximum(jnp.ceil(lax.stop_gradient(left / wanted) - _SLACK), 1)
            count = jnp.where(left > 0, count, 1)
            # The paths take the step that `left` shows, after rounding.
            remaining = jnp.where(count == 1, 0, left - left / count)
            h = left - remaining
            # The second-order scheme takes the forces at the middle of the step.
            when = goal - left + (0 if self.scheme == "euler" else h / 2)
            model, alpha = forcing.at(jnp.maximum(when, t), cursor)
            step_key = jax.random.fold_in(key, steps)
            middle = goal - left + h / 2
            stride = Stride(model, alpha, split(model, alpha), middle, h, step_key)
            if mover is None:
                moved = self.moved(stride, x)
            else:
                moved, tally = mover(stride, x, tally)
            moved = split_rows(moved, self.devices)

            undefined = undefined_among(*stop_gradients((model, alpha, x)))
            defined = fail_unless(~jnp.any(undefined), Status.UNDEFINED)
            status = first_failure(parameter_status(model, alpha), defined)
            cursor = select((count == 1) & breaks, forcing.advance(cursor), cursor)
            t = jnp.where(status != 0, when, goal - remaining)
            if rounding is not None:
                rounding = rounding.after(*stop_gradients((model, alpha, probes, h)))
            after = t, moved, cursor, steps + 1, status, remaining, rounding, tally
            return Iteration(Paths(*after))

        def unfinished(paths: Paths) -> Flag:
            return (paths.t < until) | (paths.left > 0)

        def running(paths: Paths) -> Flag:
            return unfinished(paths) & (paths.status == 0)

        budget = step_budget(self.max_steps, _STEPS, forcing)
        end, _ = while_loop(running, step, paths, None, max_steps=budget, small=False)
        finite = fail_unless(jnp.all(jnp.isfinite(end.x)), Status.PATHS_DIVERGED)
        is_harmless = end.rounding is None or end.rounding.is_harmless()
        precise = fail_unless(is_harmless, Status.PRECISION)
        arrived = fail_unless(~unfinished(end), Status.MAX_STEPS)
        return end._replace(status=first_failure(end.status, finite, precise, arrived))
