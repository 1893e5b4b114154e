"""Our own time steps: Tsitouras's of order 5, or implicit ones where the equation is stiff.

    kᵢ = f(t + cᵢh, y + h Σⱼ aᵢⱼ kⱼ),   y ← y + h Σᵢ bᵢ kᵢ

This file takes one step. The `Task` judges it, `stiffness` chooses its kind and so its
weights, and `integrate` chooses its length and records it for derivatives.

After a start at one point the steps are taken in t·(y − y₀), with y₀ the state at the step's
start. So every change is divided by `task.unit(t)` to give the change of y.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core import small
from ..._core.arrays import safe_divide
from ..._core.tape import Notes, recall
from ..._core.types import Scalar, Series
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Attempt, integrate
from ..tableaux import EXPLICIT
from .base import Evaluation
from .stiffness import ROWS, Finding, Formula, Mode, StiffnessSwitch, formula_of
from .task import Task


def by_own_loop(task: Task) -> tuple[FilterState, Array]:
    """The last state, and y at any save times, with a row for each."""
    start = task.start
    # Each step adds its states at the save times that it passes to these columns.
    saved = None
    if task.saves is not None:
        saved = jnp.where((task.saves <= start.t)[None, :], start.y[:, None], 0)
    # Measuring the Jacobian takes one stage for each entry of y, after the first stage.
    may_switch = task.equation.may_turn_implicit and len(start.y) < ROWS
    end, saved = integrate(
        functools.partial(_step, task),
        task.equation.forcing,
        start,
        task.until,
        order=EXPLICIT.order,
        longest=task.longest,
        max_steps=task.max_steps,
        totals=saved,
        notes=jnp.zeros((ROWS, len(start.y))),
        switch=StiffnessSwitch(task) if may_switch else None,
    )
    return end, jax.tree.map(jnp.transpose, saved)


def _step(
    task: Task,
    t0: Scalar,
    t1: Scalar,
    y0: Array,
    cursor: Cursor,
    notes: Notes,
    mode: Mode | None = None,
) -> Attempt:
    """One trial step from `t0` to `t1`, with its states at the save times that it passes.

    `notes` holds the step's slopes if a derivative is replaying it. With no `mode`, every
    step is explicit.
    """
    equation = task.equation
    h = t1 - t0
    formula = formula_of(mode)
    slopes, found = _stages(task, formula, (t0, h, y0, cursor), notes)
    y1 = y0 + h * small.combine(formula.b, slopes) / task.unit(t0 + h)
    error = h * small.combine(formula.error, slopes) / task.unit(t0 + h)
    size, status = task.judge(t0, y1, error, found)

    saved = None
    if task.saves is not None:
        passed = (task.saves > t0) & (task.saves <= t1)
        shares = safe_divide(jnp.where(passed, task.saves - t0, 0), h)
        change = _interpolated(formula, h * slopes, shares)
        between = y0[:, None] + change / task.unit(t0 + shares[None] * h)
        saved = jnp.where(passed[None], jax.vmap(equation.admitted, 1, 1)(between), 0)
        size = task.with_crossings(size, between, found)

    # Steps are kept short for derivatives if one is being taken. A filter always keeps them
    # so, in order that a fit's log-likelihood is the one that a plain call gives.
    is_limited = notes.is_recorded | (task.saves is None)
    relaxation = task.relaxation(found, y1 - y0, h, 0 if mode is None else mode.rate)

    def longest(age: Scalar) -> Scalar:
        allowed = relaxation.longest_step(task.rtol, formula.stable, age)
        return jnp.where(is_limited, allowed, jnp.inf)

    finding = Finding(t0, t1, y1, slopes, found, relaxation, is_limited)
    y1 = equation.admitted(y1)
    return Attempt(y1, size, status, found.t, saved, slopes, finding, longest)


def _stages(
    task: Task, formula: Formula, step: tuple, notes: Notes
) -> tuple[Array, Evaluation]:
    """The slopes kᵢ as rows, and the last stage's evaluation or else the first failed one.

    `step` is the step's start, length, first state and piece of the schedule. The stages are
    one loop, so that the equation is compiled only once.
    """
    t0, h, y0, cursor = step

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def stage(slopes: Array, row: tuple) -> tuple[Array, Evaluation]:
        i, a, p, c, probe, noted = row
        t = t0 + c * h
        moved = (h * jnp.sum(a[:, None] * slopes, axis=0) + probe) / task.unit(t)
        slope, found = task.equation(t, y0 + moved, cursor)
        if task.from_point:  # This is the slope of t·(y − y₀).
            slope = moved + t * slope
        if (
            formula.newton is not None
        ):  # One of Newton's iterations, or nothing if W = I.
            guess = jnp.sum(p[:, None] * slopes, axis=0)
            improved = guess + small.apply(formula.newton, slope - guess)
            slope = jnp.where(i > 0, improved, slope)
        # When a derivative replays the step, the slope's value is read from the record.
        slope = recall(notes.known, noted, slope)
        return jnp.where((numbers == i)[:, None], slope[None, :], slopes), found

    numbers = np.arange(ROWS, dtype=np.int32)
    rows = numbers, formula.a, formula.p, formula.c, formula.probes, notes.values
    slopes, found = lax.scan(stage, jnp.zeros((ROWS, len(y0)), y0.dtype), rows)
    reported = jnp.argmax((found.status != 0) | (numbers == ROWS - 1))
    return slopes, jax.tree.map(lambda a: a[reported], found)


def _interpolated(formula: Formula, increments: Array, shares: Series) -> Array:
    """The change since a step's start, with a column for each of `shares` of the step.

    It is a polynomial in the share, whose coefficients combine the `increments` h kᵢ.
    """
    change = jnp.zeros_like(shares[None])
    for coefficient in small.inner(formula.interpolant, increments.T):
        change = (change + coefficient[:, None]) * shares[None]
    return change
