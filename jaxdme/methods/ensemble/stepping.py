"""Carrying every path from one save time to the next."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ..._core.arrays import Flag, Scalar, frozen, select
from ..._core.devices import split_rows
from ..._core.loop import while_loop
from ..._core.status import Code, Status, first_failure, unless
from ..._core.tape import Iteration, Notes
from ...models import Model
from ...models.parts import Part
from ...schedules.base import Cursor
from ..base import Problem
from ..march import step_budget
from . import schemes
from .schemes import States

if TYPE_CHECKING:
    from .method import Ensemble

# The default step, times the fastest rate. The bias goes as its square.
_STEP_IN_RATES = 0.1
# How many paths are looked at to choose a step.
_PROBES = 128


class Paths(NamedTuple):
    t: Scalar
    x: States
    cursor: Cursor
    steps: Int[Array, ""]
    status: Code


def advance(
    method: "Ensemble", problem: Problem, key: PRNGKeyArray, paths: Paths, until: Scalar
) -> Paths:
    drive, span = problem.drive, problem.elapsed[-1]
    # Enough steps for the shape of the law to fill in, and to follow a smooth schedule.
    longest = jnp.minimum(span / 64, drive.schedule._longest_step(span) / 8)
    longest = jnp.minimum(
        longest, (until - paths.t if method._smooth_steps else until) / 16
    )

    def step(paths: Paths, _: Notes) -> Iteration:
        t, x, cursor, steps = paths[:4]
        piece_end = drive.end(cursor)
        breaks = piece_end < until
        goal = jnp.where(breaks, piece_end, until)
        wanted = method.dt
        if wanted is None:
            now, alpha = frozen(drive.at(t, cursor))
            rate = _rate(
                now, now.scale * alpha, lax.stop_gradient(x[:_PROBES]), longest
            )
            wanted = jnp.fmin(_STEP_IN_RATES / rate, longest)
        # A whole number of steps, so that a small change of a parameter moves none.
        count = jnp.maximum(jnp.ceil(lax.stop_gradient((goal - t) / wanted) - 1e-3), 1)
        count = jnp.where(goal > t, count, 1)
        h = (goal - t) / count
        model, alpha = drive.at(t if method.scheme == "euler" else t + h / 2, cursor)
        x = _move(
            method, model, model.scale * alpha, x, h, jax.random.fold_in(key, steps)
        )
        x = split_rows(x, method.devices)
        status = unless(model._admits(alpha), Status.BAD_PARAMETERS)
        cursor = select((count == 1) & breaks, drive.advance(cursor), cursor)
        following = jnp.where(
            status != 0, t + h / 2, jnp.where(count == 1, goal, t + h)
        )
        return Iteration(Paths(following, x, cursor, steps + 1, status))

    def running(paths: Paths) -> Flag:
        return (paths.t < until) & (paths.status == 0)

    budget = step_budget(method.max_steps, 10_000, drive)
    end, _ = while_loop(running, step, paths, None, max_steps=budget, small=False)
    finite = unless(jnp.all(jnp.isfinite(end.x)), Status.PATHS_DIVERGED)
    return end._replace(
        status=first_failure(
            end.status, finite, unless(end.t >= until, Status.MAX_STEPS)
        )
    )


def _expansions(
    part: Part, x: States, h: Scalar
) -> tuple[schemes.Expansion, schemes.Expansion]:
    guard = None
    if part.guarded and not part.coordinate.is_line:
        own, ends = part.take(x), (part.coordinate.low, part.coordinate.high)
        # A millionth of what noise does in a step near an end where g² is linear.
        middle = part.coordinate.from_line(jnp.zeros_like(own))
        guard = 1e-6 * jnp.minimum(
            h * part.coefficients(middle, x)[1], ends[1] - ends[0]
        )
        guard = lax.stop_gradient(jnp.maximum(guard, 1e-12))
    return schemes.expand(
        lambda own: part.coefficients(own, x), part.take(x), part.coordinate, guard
    )


def _rate(model: Model, eta: Array, x: States, h: Scalar) -> Scalar:
    parts = model._parts(eta)
    rates = [schemes.fastest_rate(*_expansions(part, x, h)) for part in parts]
    total = model._coupling_rate(eta, x)
    for rate in rates:
        # A rate such as m/n has no useful mean, so a few paths cannot dictate the step.
        typical = jnp.exp(jnp.mean(jnp.log(rate + 1e-30), axis=0, keepdims=True))
        total += jnp.max(jnp.mean(jnp.minimum(rate, 10 * typical), axis=0))
    return total


def _move(
    method: "Ensemble",
    model: Model,
    eta: Array,
    x: States,
    h: Scalar,
    key: PRNGKeyArray,
) -> States:
    parts = model._parts(eta)
    if method.scheme == "euler":
        moved = x
        for i, part in enumerate(parts):
            normal = jax.random.normal(jax.random.fold_in(key, i), part.take(x).shape)
            own = schemes.euler(
                part.take(x), *_expansions(part, x, h), h, normal, part.coordinate
            )
            moved = part.put(moved, own)
        return model._couple(eta, moved, h)

    # Strang splitting: each part moves with the others held, there and back again.
    halves = [(part, h / 2) for part in parts[:-1]]
    x = model._couple(eta, x, h / 2)
    for i, (part, length) in enumerate([*halves, (parts[-1], h), *reversed(halves)]):
        u = schemes.uniform(
            jax.random.fold_in(key, i) if i else key, part.take(x).shape
        )
        expansions = _expansions(part, x, length)
        x = part.put(
            x,
            schemes.second_order(part.take(x), *expansions, length, u, part.coordinate),
        )
    return model._couple(eta, x, h / 2)
