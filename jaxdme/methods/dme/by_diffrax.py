"""DME's equation by `diffrax.diffeqsolve`, with a user's solver and adjoint.

The solver is wrapped, so that it stays on one piece of a schedule, keeps to the admissible
forces, and has its error measured in standard deviations of the law. The controller lands
on each break. A list of jump times would not do, as a periodic schedule has no last one.

diffrax's state is a pair: z = y · `task.unit(t)`, and a flag. Where a trial stage has no law,
z stands still and the flag grows, so that the step is redone and no NaN reaches a derivative.
diffrax's `args` are the schedule's cursor.
"""

from typing import Any, NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from ..._core.precision import float_type
from ..._core.status import Status, contain_failure, fail_unless, first_failure
from ..._core.trees import replaced, select, stop_gradients
from ..._core.types import Scalar
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import control, moves_the_clock, step_end, with_longest
from .admissible import REJECTED
from .task import Task

# The adjoints that can be used, each with the loop over stages that it needs.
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
    """Raise unless each is None, or something of diffrax's that suits DME's equation."""
    for name, given in {"solver": solver, "adjoint": adjoint}.items():
        if isinstance(given, type):
            raise TypeError(
                f"The {name} is a class. Call it: write {given.__name__}()."
            )
    solver = diffrax.Tsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be one of diffrax's, such as diffrax.Kvaerno5(), not {solver!r:.60}."
        )
    takes_one_term = solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    if not (takes_one_term or _takes_two_terms(solver)):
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


def by_diffrax(task: Task) -> tuple[FilterState, Array]:
    """The last state, and y at any save times, with a row for each."""
    start = task.start
    # diffrax would raise on times out of order, so a failed start gets an empty span.
    is_sound = start.status == 0
    t0 = jnp.where(is_sound, start.t, 1)
    t1 = jnp.where(is_sound, task.until, 1)
    times = task.saves
    if times is not None:
        times = jnp.where(is_sound & (times > t0), times, t0)
    adjoint = task.adjoint or diffrax.RecursiveCheckpointAdjoint()
    solver = _suited(task.solver or diffrax.Tsit5(), adjoint)
    task = replaced(task, until=t1, saves=times, solver=solver)
    terms = diffrax.ODETerm(Partial(_slope, task))
    if _takes_two_terms(solver):  # The whole equation is its implicit part.
        terms = diffrax.MultiTerm(diffrax.ODETerm(_standing_still), terms)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solution: Any = diffrax.diffeqsolve(
            terms,
            _Solver(task),
            t0,
            t1,
            None,
            (start.y * task.unit(t0), jnp.zeros((), float_type())),
            start.cursor,
            saveat=diffrax.SaveAt(ts=times, t1=times is None, controller_state=True),
            stepsize_controller=_Controller(task),
            adjoint=adjoint,
            max_steps=task.max_steps,
            throw=False,
        )
    last = solution.controller_state.state
    ran_out = solution.result == diffrax.RESULTS.max_steps_reached
    arrived = fail_unless(~ran_out, Status.MAX_STEPS)
    status = first_failure(start.status, last.status, arrived)
    # After a failure diffrax's values may be infinite, which would spoil derivatives.
    zs = jnp.where(status == 0, solution.ys[0], start.y[None, :])
    if isinstance(adjoint, diffrax.ForwardMode):
        zs = eqxi.nondifferentiable_backward(zs, msg=_FORWARD_ONLY)
    times = t1[None] if times is None else times
    ys = jax.vmap(task.equation.admitted)(zs / task.unit(times[:, None]))
    reached = jnp.where(is_sound, lax.stop_gradient(last.t), start.t)
    t = jnp.where(status == 0, t1, reached)
    return last._replace(t=t, y=ys[-1], status=status), ys


def _takes_two_terms(solver: Any) -> bool:
    """Whether it splits an equation into an explicit part and an implicit one."""
    return hasattr(getattr(solver, "tableau", None), "tableaus")


def _is_implicit(task: Task) -> bool:
    return isinstance(task.solver, diffrax.AbstractImplicitSolver)


def _suited(solver: Any, adjoint: Any) -> Any:
    """`solver` with the loop over stages that diffrax would choose, if it were not wrapped."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return replaced(solver, solver=_suited(solver.solver, adjoint))
    if not isinstance(solver, diffrax.AbstractRungeKutta) or solver.scan_kind:
        return solver
    return replaced(solver, scan_kind=_ADJOINTS.get(type(adjoint)))


def _adaptive(solver: Any) -> Any:
    """A solver with no estimate of its error gets one, by comparison with two half steps."""
    is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if is_adaptive else diffrax.HalfSolver(solver)


def _slope(task: Task, t: Any, state: tuple, cursor: Cursor) -> tuple[Array, Scalar]:
    """The vector field: dz/dt, and the flag's slope, which is 1 where z has no law."""

    def with_status(inputs: tuple) -> tuple:
        task, t, z, cursor = inputs
        y = z / task.unit(t)
        slope, found = task.equation(t, y, cursor)
        slope = y + t * slope if task.from_point else slope
        is_broken = ~jnp.all(jnp.isfinite(slope)) | (found.status != 0)
        both = jnp.where(is_broken, 0, slope), is_broken.astype(slope.dtype)
        return both, is_broken.astype(jnp.int32)

    return contain_failure(with_status, (task, t, state[0], cursor))


def _standing_still(_: Any, state: tuple, __: Cursor) -> tuple:
    """A vector field of zero."""
    return jax.tree.map(jnp.zeros_like, state)


class _Solver(diffrax.AbstractAdaptiveSolver):
    """The task's solver, with our verdict on each step in place of its estimate of the error.

    Its own state is that of the solver inside, and the schedule's cursor.
    """

    task: Task

    @property
    def term_structure(self) -> Any:
        return self.task.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.task.solver.interpolation_cls

    @property
    def term_compatible_contr_kwargs(self) -> Any:
        return self.task.solver.term_compatible_contr_kwargs

    def error_order(self, terms: Any) -> Any:
        return _adaptive(self.task.solver).error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.task.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple:
        return self.task.solver.init(terms, t0, t1, y0, args), args

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, *rest: Any, **_: Any
    ) -> tuple:
        """One trial step. diffrax's `args`, `solver_state` and `made_jump` are the `rest`."""
        task = self.task
        _args, (inner, cursor), made_jump = rest
        cursor = select(made_jump, task.equation.forcing.advance(cursor), cursor)
        step = stop_gradients((task, t0, t1, y0[0] / task.unit(t0), cursor))
        solver = _with_our_norm(*step) if _is_implicit(task) else task.solver
        trial = _adaptive(solver).step(terms, t0, t1, y0, cursor, inner, made_jump)
        (z1, flag), _error, dense, inner, _result = trial
        verdict = _verdict(step, stop_gradients(trial))
        # A failure of the solver is in the verdict, so that the step is merely redone.
        z1 = task.equation.admitted(z1 / task.unit(t1)) * task.unit(t1)
        return (z1, flag), verdict, dense, (inner, cursor), diffrax.RESULTS.successful


def _with_our_norm(
    task: Task, t0: Scalar, t1: Scalar, y0: Array, cursor: Cursor
) -> Any:
    """An implicit solver whose Newton's method stops at the tolerance of a step.

    A root finder to which the user has given tolerances of its own is left alone.
    """
    finder = task.solver.root_finder
    if isinstance(finder.rtol, int | float):
        return task.solver
    # A Runge-Kutta method solves for slopes, and the others for changes.
    is_slope = isinstance(task.solver, diffrax.AbstractRungeKutta)
    factor = (t1 - t0 if is_slope else 1) / task.unit(t0)
    found = task.equation(t0, y0, cursor)[1]
    norm = Partial(_norm, task, y0, found, factor)
    finder = replaced(finder, rtol=0.0, atol=1.0, norm=norm)
    return replaced(task.solver, root_finder=finder)


def _norm(task: Task, y: Array, found: Any, factor: Scalar, change: tuple) -> Scalar:
    """The size of a correction by Newton's method, over the tolerance."""
    size = task.error(y, factor * change[0], found)
    return jnp.where(size < _NEGLIGIBLE, 0, size)


def _verdict(step: tuple, trial: tuple) -> tuple:
    """A step's error over its tolerance, its status as a float, and the law's `Relaxation`.

    `step` is the arguments of `_with_our_norm`, and `trial` is what the solver returned.
    """
    task, t0, t1, y0, cursor = step
    (z1, flag), (error, flag_error), dense, _, result = trial
    y1 = z1 / task.unit(t1)
    found = task.equation(t1, y1, cursor)[1]
    size, status = task.judge(t0, y1, error / task.unit(t1), found)
    size = jnp.where((flag != 0) | (flag_error != 0), jnp.fmax(size, REJECTED), size)
    # An implicit solver lands on every save time, so its interpolant is never used.
    shares = (_SHARES[-1:] if _is_implicit(task) else _SHARES).astype(float_type())
    curve = task.solver.interpolation_cls(t0=t0, t1=t1, **dense)
    between = jax.vmap(lambda t: curve.evaluate(t)[0] / task.unit(t), out_axes=1)
    size = task.with_crossings(size, between(t0 + (t1 - t0) * shares), found)
    size = jnp.where(result == diffrax.RESULTS.successful, size, jnp.inf)
    return size, status.astype(size.dtype), task.relaxation(found, y1 - y0, t1 - t0)


class _Control(NamedTuple):
    """What the controller hands from one step to the next."""

    state: FilterState  # with no `y`, which diffrax holds
    since: Scalar  # the time of the start, or of the last break


class _Controller(diffrax.AbstractStepSizeController):
    """It chooses the lengths of steps by the rules of `integrate`, our own loop."""

    task: Task

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple:
        """The end of the first step, and the controller's first state."""
        start = self.task.start
        dt = lax.stop_gradient(jnp.minimum(start.steps.dt, self.task.longest))
        end, _lands = step_end(t0, dt, self._goal(t0, start.cursor))
        t0 = lax.stop_gradient(t0)
        state = start._replace(t=t0, y=None, steps=start.steps._replace(dt=dt))
        return end, _Control(state._replace(status=jnp.int32(0)), t0)

    def adapt_step_size(self, t0: Any, t1: Any, *rest: Any, **_: Any) -> tuple:
        """Judge the step from `t0` to `t1`, from the verdict that is among the `rest`.

        Returns whether to keep it, the next step's two ends, whether that follows a break,
        the controller's state, and diffrax's result.
        """
        task = self.task
        forcing = task.equation.forcing
        *_unused, (size, status, relaxation), order, (before, since) = rest
        cursor, steps = before.cursor, before.steps
        # Nothing here tells whether a derivative will be taken, so steps always suit one.
        stable = np.inf if _is_implicit(task) else _STABLE
        longest = relaxation.longest_step(task.rtol, stable, t0 - since)
        size = with_longest(size, t1 - t0, longest, order)
        lands = t1 >= self._goal(t0, cursor)
        keep, dt = control(size, order, steps, t1 - t0, lands, True)
        keep &= status == 0
        dt = lax.stop_gradient(jnp.minimum(dt, task.longest))

        t = jnp.where(keep, t1, t0)
        reached = lax.stop_gradient(jnp.where(status == 0, t, t1))
        jumps = keep & (t1 >= forcing.end(cursor)) & (t1 < task.until)
        cursor = select(jumps, forcing.advance(cursor), cursor)
        since = jnp.where(jumps, reached, since)
        moving = fail_unless(keep | moves_the_clock(t, dt), Status.STEP_TOO_SMALL)
        status = first_failure(status.astype(jnp.int32), moving)
        # Any failure stops diffrax's loop. Its reason travels in our own status.
        results = diffrax.RESULTS
        result = results.where(status == 0, results.successful, results.dt_min_reached)
        end, _lands = step_end(t, dt, self._goal(t, cursor))
        after = FilterState(reached, None, status, cursor, steps.after(keep, dt))
        return keep, t, end, jumps, _Control(after, since), result

    def _goal(self, t: Scalar, cursor: Cursor) -> Scalar:
        """The next time on which a step must land: a break, or the end of the task.

        An implicit solver lands on save times too, since its estimate of the error says
        nothing of its interpolant.
        """
        goal = self.task.until
        save = self.task.next_save(t) if _is_implicit(self.task) else jnp.inf
        # `minimum` would share the gradient between two times that coincide.
        for stop in (save, self.task.equation.forcing.end(cursor)):
            goal = jnp.where(stop < goal, stop, goal)
        return goal
