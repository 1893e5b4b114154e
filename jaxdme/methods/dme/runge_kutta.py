"""Time steps for the effective forces, by an explicit Runge-Kutta pair of order 5(4).

    kᵢ = f(t + cᵢh, y + h Σⱼ aᵢⱼ kⱼ),   y ← y + h Σᵢ bᵢ kᵢ

The tableau is diffrax's `Tsit5`, from Tsitouras (2011), "Runge–Kutta pairs of order
5 (4) satisfying only the first column simplifying assumption". diffrax's own `step`
cannot hand back what the last stage learned about the law, which is the metric that
the step's error is measured in.

After a start at one state the forces fall as 1/t, which no polynomial follows well. The
same steps are then taken in t·y, which is nearly straight.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core import small
from ..._core.arrays import as_float, safe_divide
from ..._core.precision import epsilon, float_type
from ..._core.status import Status
from ..._core.tape import Notes, recall
from ..._core.trees import select
from ..._core.types import Scalar, Series
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Attempt, Stepper, integrate
from .equation import Evaluation, ForceEquation

_SOLVER = diffrax.Tsit5()
_ORDER = 5
_STAGES = len(_SOLVER.tableau.b_sol)
# The tightest tolerance, in units of the floats' relative spacing.
_TIGHTEST = 50
# The error given to a step whose interpolant breaks a constraint, so that it is redone.
_REJECTED = 10


def integrate_forces(
    equation: ForceEquation,
    start: FilterState,
    until: Scalar,
    span: Scalar,
    rtol: Scalar,
    max_steps: int,
    saves: Series | None = None,
    from_point: bool = False,
) -> tuple[FilterState, Float[Array, "T n"]]:
    """Carry the effective forces to `until`, and interpolate them at any `saves`."""
    totals = None
    if saves is not None:
        totals = jnp.where((saves <= start.t)[:, None], start.y[None, :], 0)
    rtol = jnp.maximum(rtol, _TIGHTEST * epsilon())
    return integrate(
        _make_step(equation, rtol, saves, from_point),
        equation.forcing,
        start,
        jnp.where(until < start.t, start.t, until),
        order=_ORDER,
        longest=equation.forcing.tree.longest_step(span),
        max_steps=max_steps,
        totals=totals,
        notes=jnp.zeros((_STAGES, len(start.y))),
    )


def _make_step(
    equation: ForceEquation, rtol: Scalar, saves: Series | None, from_point: bool
) -> Stepper:
    """A step that also reports the state at those of `saves` that it passes."""
    tableau = _SOLVER.tableau
    lower = np.zeros((_STAGES, _STAGES), float_type())
    for i, row in enumerate(tableau.a_lower):
        lower[i + 1, : len(row)] = row
    fractions = np.concatenate([[0], tableau.c]).astype(float_type())
    b_sol, b_error = (as_float(b) for b in (tableau.b_sol, tableau.b_error))
    interpolant = None if saves is None else _interpolant()

    def step(
        t0: Scalar, t1: Scalar, y0: Array, cursor: Cursor, notes: Notes
    ) -> Attempt:
        h = t1 - t0

        def move(change: Array, fraction: Array | float = 1.0) -> Array:
            """The change of y, from that of what is integrated, part of the way along."""
            return change / (t0 + fraction * h) if from_point else change

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            slopes, before = carry
            i, weights, fraction, noted = row
            t = t0 + fraction * h
            moved = move(h * jnp.sum(weights[:, None] * slopes, axis=0), fraction)
            slope, found = equation(t, y0 + moved, cursor)
            if from_point:  # The slope of t (y − y0).
                slope = moved + t * slope
            slope = recall(notes.known, noted, slope)
            found = select(before.status == 0, found, before)
            return (lax.dynamic_update_index_in_dim(slopes, slope, i, 0), found), None

        blank = Evaluation(jnp.zeros((equation.size,) * 2, y0.dtype), jnp.int32(0), t0)
        start = jnp.zeros((_STAGES, *y0.shape), y0.dtype), blank
        rows = np.arange(_STAGES), lower, fractions, notes.values
        (slopes, found), _ = lax.scan(stage, start, rows)
        y1 = y0 + move(h * small.combine(b_sol, slopes))
        error = move(h * small.combine(b_error, slopes))
        error = equation.error(y1, error, found, rtol)
        y1 = equation.admitted(y1)
        # A step that is too long may put a trial law anywhere.
        is_stray = (found.status == Status.OUT_OF_RANGE) & (found.t > t0) & ~(error < 1)
        found = found._replace(status=jnp.where(is_stray, 0, found.status))
        if saves is None or interpolant is None:
            return Attempt(y1, error, found.status, found.t, notes=slopes)

        passed = (saves > t0) & (saves <= t1)
        along = safe_divide(jnp.where(passed, saves - t0, 0), h)[:, None]
        change = jnp.zeros_like(along)
        for row in small.inner(interpolant, h * slopes.T):
            change = (change + row[None, :]) * along
        values = y0[None, :] + move(change, along)
        # Both ends keep to the constraints, but the curve between them might not.
        broken = jnp.any(jax.vmap(equation.has_no_law)(values))
        error = jnp.where(broken, jnp.fmax(error, _REJECTED), error)
        saved = jnp.where(passed[:, None], jax.vmap(equation.admitted)(values), 0)
        return Attempt(y1, error, found.status, found.t, saved, slopes)

    return step


def _interpolant() -> Float[Array, "4 stages"]:
    """The solver's quartic interpolant, as each power's weights on the stages.

    In that form Horner's rule evaluates it at many save times for next to nothing.
    """
    knots = np.linspace(0.25, 1, 4)
    unit = jnp.eye(_STAGES)
    curve = _SOLVER.interpolation_cls(t0=0.0, t1=1.0, y0=0 * unit[0], y1=None, k=unit)
    fit = as_float(np.linalg.inv(np.vander(knots, 5)[:, :4]))
    return small.inner(fit, jax.vmap(curve.evaluate)(as_float(knots)).T)
