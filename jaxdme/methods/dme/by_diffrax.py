"""The effective forces by `diffrax.diffeqsolve`, with a user's solver and adjoint.

The solver is wrapped, so that it stays on one piece of a schedule, keeps to the admissible
forces, and has its error measured in standard deviations of the law. The controller lands
on each break. A list of jump times would not do, as a periodic schedule has no last one.

The state is the forces and a flag. Where a trial stage has no law the forces stand still and
the flag grows, so that the step is redone and no NaN reaches a derivative.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core import cache
from ..._core.precision import float_type
from ..._core.status import Status, contain_failure, fail_unless, first_failure
from ..._core.trees import replaced, select, stop_gradients
from ..._core.types import Scalar
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Steps, control, moves_the_clock, step_end, with_longest
from .at_rest import pace_of
from .equation import REJECTED, Evaluation
from .stretch import Stretch, next_save

# Each with the `scan_kind` that it needs.
_ADJOINTS = {
    diffrax.RecursiveCheckpointAdjoint: None,
    diffrax.ForwardMode: "lax",
    diffrax.DirectAdjoint: "bounded",
}
# The interpolant must keep to the constraints at these shares of a step.
_SHARES = np.array([0.25, 0.5, 0.75, 1])
# A correction by Newton's method that is below this share of the tolerance is rounding.
_NEGLIGIBLE = 1e-3
# Every explicit Runge-Kutta method is stable for this many of the fastest time scales.
_STABLE = 2.0
_FORWARD_ONLY = (
    "DME(adjoint=ForwardMode()) has no reverse mode, which `grad` and `fit` need. Leave "
    "`adjoint` out, or use diffrax.DirectAdjoint() for both modes."
)


def require_usable(solver: Any, adjoint: Any) -> None:
    for name, given in {"solver": solver, "adjoint": adjoint}.items():
        if isinstance(given, type):
            raise TypeError(
                f"The {name} is a class. Call it: write {given.__name__}()."
            )
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be one of diffrax's, such as diffrax.Kvaerno5(), not {solver!r:.60}."
        )
    if solver is not None and not (_takes_one_term(solver) or _takes_two_terms(solver)):
        raise TypeError(
            f"{type(solver).__name__} is not for a general ordinary differential equation. "
            "Use a solver such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )
    if adjoint is not None and not isinstance(adjoint, tuple(_ADJOINTS)):
        names = ", ".join(kind.__name__ for kind in _ADJOINTS)
        raise TypeError(
            f"adjoint must be one of diffrax's {names}, not {adjoint!r:.40}. The equation "
            "relaxes, so it cannot be solved backwards in time."
        )


def _takes_one_term(solver: Any) -> bool:
    return solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)


def _takes_two_terms(solver: Any) -> bool:
    """An explicit part and an implicit one."""
    return hasattr(getattr(solver, "tableau", None), "tableaus")


def by_diffrax(
    stretch: Stretch, solver: Any, adjoint: Any
) -> tuple[FilterState, Float[Array, "T n"]]:
    """The last state, and the forces at any save times."""
    start = stretch.start
    # diffrax raises an error on times out of order, which for us is a status.
    is_sound = start.status == 0
    t0 = jnp.where(is_sound, start.t, 1)
    t1 = jnp.where(is_sound, stretch.until, 1)
    times = stretch.saves
    if times is not None:
        times = jnp.where(is_sound & (times > t0), times, t0)
    adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint()
    solver = _suited(solver or diffrax.Tsit5(), adjoint)
    # An implicit solver's error says nothing of its interpolant.
    is_implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
    stops = times if is_implicit else None
    task = _Task(**stretch._replace(until=t1, saves=stops)._asdict())
    terms = diffrax.ODETerm(_Field(task))
    if _takes_two_terms(solver):
        terms = diffrax.MultiTerm(diffrax.ODETerm(_standing_still), terms)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solution: Any = diffrax.diffeqsolve(
            terms,
            _Guarded(solver, task),
            t0,
            t1,
            None,
            (start.y * task.unit(t0), jnp.zeros((), float_type())),
            start.cursor,
            saveat=diffrax.SaveAt(ts=times, t1=times is None, controller_state=True),
            stepsize_controller=_Landing(task, np.inf if is_implicit else _STABLE),
            adjoint=adjoint,
            max_steps=stretch.max_steps,
            throw=False,
        )
    last: _Control = solution.controller_state
    is_short = solution.result == diffrax.RESULTS.max_steps_reached
    status = first_failure(
        start.status, last.status, fail_unless(~is_short, Status.MAX_STEPS)
    )
    values = jnp.where(status == 0, solution.ys[0], start.y[None, :])
    if isinstance(adjoint, diffrax.ForwardMode):
        values = eqxi.nondifferentiable_backward(values, msg=_FORWARD_ONLY)
    times = t1[None] if times is None else times
    ys = jax.vmap(task.forces)(times, values)
    reached = jnp.where(is_sound, lax.stop_gradient(last.t), start.t)
    t = jnp.where(status == 0, t1, reached)
    return FilterState(t, ys[-1], status, last.cursor, last.steps), ys


def _suited(solver: Any, adjoint: Any) -> Any:
    """With the loop over stages that diffrax would choose, if it could see the solver."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return replaced(solver, solver=_suited(solver.solver, adjoint))
    if not isinstance(solver, diffrax.AbstractRungeKutta) or solver.scan_kind:
        return solver
    return replaced(solver, scan_kind=_ADJOINTS.get(type(adjoint)))


class _Task(eqx.Module):
    """A `Stretch` whose settings stay fixed in diffrax's compiled code."""

    equation: Any
    start: FilterState
    until: Scalar
    saves: Any
    longest: Scalar
    rtol: Scalar
    max_steps: int = eqx.field(static=True)
    from_point: bool = eqx.field(static=True)
    derivatives: Scalar
    # diffrax has caches of its own, which would not see that a user's code has changed.
    generation: int = eqx.field(static=True, default_factory=cache.generation)

    judge = Stretch.judge
    with_crossings = Stretch.with_crossings

    def unit(self, t: Scalar) -> Any:
        """What is integrated is the forces times this."""
        return t if self.from_point else 1

    def forces(self, t: Scalar, z: Array) -> Array:
        return self.equation.admitted(z / self.unit(t))


class _Field(eqx.Module):
    task: _Task

    def __call__(self, t: Any, state: tuple, cursor: Cursor) -> tuple[Array, Scalar]:
        def slope_of(inputs: tuple) -> tuple:
            task, t, z, cursor = inputs
            y = z / task.unit(t)
            slope, found = task.equation(t, y, cursor)
            slope = y + t * slope if task.from_point else slope
            is_broken = ~jnp.all(jnp.isfinite(slope)) | (found.status != 0)
            both = jnp.where(is_broken, 0, slope), is_broken.astype(slope.dtype)
            return both, is_broken.astype(jnp.int32)

        return contain_failure(slope_of, (self.task, t, state[0], cursor))


def _standing_still(_: Any, state: tuple, __: Cursor) -> tuple:
    return jax.tree.map(jnp.zeros_like, state)


class _Memory(NamedTuple):
    inner: Any
    cursor: Cursor
    found: Evaluation | None  # at the step's start, for an implicit solver


class _Size(eqx.Module):
    """Of a correction by Newton's method, over the tolerance."""

    task: _Task
    y: Array
    found: Evaluation
    factor: Scalar

    def __call__(self, change: tuple) -> Scalar:
        size, _ = self.task.judge(jnp.inf, self.y, self.factor * change[0], self.found)  # pyright: ignore
        return jnp.where(size < _NEGLIGIBLE, 0, size)


class _Guarded(diffrax.AbstractAdaptiveSolver):
    """Its estimate of a step's error is that error's size, a status, and the law's `Pace`."""

    solver: Any
    task: _Task

    @property
    def term_structure(self) -> Any:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    @property
    def term_compatible_contr_kwargs(self) -> Any:
        return self.solver.term_compatible_contr_kwargs

    def error_order(self, terms: Any) -> Any:
        return self._adaptive(self.solver).error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> _Memory:
        inner = self.solver.init(terms, t0, t1, y0, args)
        is_implicit = isinstance(self.solver, diffrax.AbstractImplicitSolver)
        return _Memory(inner, args, self._look(t0, y0, args) if is_implicit else None)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        args: Any,
        solver_state: Any,
        made_jump: Any,
    ) -> tuple:
        task = self.task
        inner, cursor, before = solver_state
        cursor = select(made_jump, task.equation.forcing.advance(cursor), cursor)
        solver = self.solver if before is None else self._with_norm(t0, t1, y0, before)
        y1, error, dense, inner, result = self._adaptive(solver).step(
            terms, t0, t1, y0, cursor, inner, made_jump
        )
        found = self._look(t1, y1, cursor)
        verdict = stop_gradients(self)._verdict(
            *stop_gradients((t0, t1, y1, error, dense)), found
        )
        is_solved = result == diffrax.RESULTS.successful
        change = y1[0] / task.unit(t1) - y0[0] / task.unit(t0)
        pace = pace_of(task.equation, found, change, t1 - t0)
        verdict = jnp.where(is_solved, verdict[0], jnp.inf), verdict[1], pace
        if task.equation.is_closed:
            y1 = task.forces(t1, y1[0]) * task.unit(t1), y1[1]
        memory = _Memory(inner, cursor, before and found)
        return y1, verdict, dense, memory, diffrax.RESULTS.successful

    @staticmethod
    def _adaptive(solver: Any) -> Any:
        """One with no estimate of its error is compared with two half steps."""
        is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        return solver if is_adaptive else diffrax.HalfSolver(solver)

    def _look(self, t: Scalar, state: tuple, cursor: Cursor) -> Evaluation:
        task, t, z = stop_gradients((self.task, t, state[0]))
        return task.equation(t, z / task.unit(t), cursor)[1]

    def _with_norm(self, t0: Scalar, t1: Scalar, y0: tuple, found: Evaluation) -> Any:
        """Tolerances that the user has left to the controller are those of a step."""
        finder = self.solver.root_finder
        if isinstance(finder.rtol, int | float):
            return self.solver
        unit = self.task.unit(t0)
        # A Runge-Kutta method solves for slopes, and the others for changes.
        is_slope = isinstance(self.solver, diffrax.AbstractRungeKutta)
        factor = (t1 - t0 if is_slope else 1) / unit
        norm = stop_gradients(_Size(self.task, y0[0] / unit, found, factor))
        finder = replaced(finder, rtol=0.0, atol=1.0, norm=norm)
        return replaced(self.solver, root_finder=finder)

    def _verdict(
        self,
        t0: Scalar,
        t1: Scalar,
        y1: tuple,
        error: tuple,
        dense: dict,
        found: Evaluation,
    ) -> tuple[Scalar, Scalar]:
        task = self.task
        unit = task.unit(t1)
        size, status = task.judge(t0, y1[0] / unit, error[0] / unit, found)  # pyright: ignore
        curve = self.interpolation_cls(t0=t0, t1=t1, **dense)

        is_broken = (y1[1] != 0) | (error[1] != 0)
        size = jnp.where(is_broken, jnp.fmax(size, REJECTED), size)
        is_implicit = isinstance(self.solver, diffrax.AbstractImplicitSolver)
        shares = (_SHARES[-1:] if is_implicit else _SHARES).astype(float_type())
        between = jax.vmap(lambda t: curve.evaluate(t)[0] / task.unit(t), out_axes=1)
        size = task.with_crossings(size, between(t0 + (t1 - t0) * shares), found)  # pyright: ignore
        return size, status.astype(size.dtype)


class _Control(NamedTuple):
    t: Scalar
    steps: Steps
    cursor: Cursor
    status: Any
    since: Scalar  # the start, or the last break


class _Landing(diffrax.AbstractStepSizeController):
    """The controller of our own loop."""

    task: _Task
    stable: float = eqx.field(static=True)  # the longest step, in fastest time scales

    def wrap(self, direction: Any) -> "_Landing":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> tuple:
        dt = lax.stop_gradient(jnp.minimum(self.task.start.steps.dt, self.task.longest))
        end, _ = step_end(t0, dt, self._goal(t0, args))
        steps = self.task.start.steps._replace(dt=dt)
        t0 = lax.stop_gradient(t0)
        return end, _Control(t0, steps, args, jnp.int32(0), t0)

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> tuple:
        forcing = self.task.equation.forcing
        _, steps, cursor, _, since = controller_state
        size, status, pace = y_error
        # Here nothing tells whether a derivative will be asked for.
        longest = pace.longest(self.task.rtol, self.stable, t0 - since)
        size = with_longest(size, t1 - t0, longest, error_order)
        status = status.astype(jnp.int32)
        lands = t1 >= self._goal(t0, cursor)
        keep, dt = control(size, error_order, steps, t1 - t0, lands, True)
        keep &= status == 0
        dt = lax.stop_gradient(jnp.minimum(dt, self.task.longest))
        jumps = keep & (t1 >= forcing.end(cursor)) & (t1 < self.task.until)
        cursor = select(jumps, forcing.advance(cursor), cursor)
        t = jnp.where(keep, t1, t0)
        reached = lax.stop_gradient(jnp.where(status == 0, t, t1))
        moving = fail_unless(keep | moves_the_clock(t, dt), Status.STEP_TOO_SMALL)
        status = first_failure(status, moving)
        result = diffrax.RESULTS.where(
            status == 0, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        end, _ = step_end(t, dt, self._goal(t, cursor))
        since = jnp.where(jumps, reached, since)
        after = _Control(reached, steps.after(keep, dt), cursor, status, since)
        return keep, t, end, jumps, after, result

    def _goal(self, t: Scalar, cursor: Cursor) -> Scalar:
        goal = self.task.until
        for stop in (
            next_save(self.task.saves, t),
            self.task.equation.forcing.end(cursor),
        ):
            goal = jnp.where(stop < goal, stop, goal)
        return goal
