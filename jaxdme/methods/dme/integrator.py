"""Running a task, by our own loop or by diffrax's, once in a solve or gap by gap in a filter.

diffrax takes half a second to import, so it is imported only if the user names a part of it.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.status import Code, first_failure
from ..._core.trees import replaced
from ..._core.types import Scalar
from ...laws import Law
from ..filter import Filter, FilterState
from .runge_kutta import by_own_loop
from .task import Task


def run(task: Task) -> tuple[FilterState, Array]:
    """The last state, and y at any save times, with a row for each."""
    # An end before the start is reached at once, since the equation cannot run backwards.
    first = task.start.t
    task = replaced(task, until=jnp.where(task.until < first, first, task.until))
    if task.is_for_own_loop:
        return by_own_loop(task)
    from .by_diffrax import by_diffrax

    return by_diffrax(task)


class DMEFilter(Filter):
    """Time and observations both keep the law in the family of one of DME's equations.

    `task` holds the equation and the settings. Each gap gives it a new start and end.
    """

    task: Task

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        # A sharply observed law relaxes in less time than a late clock can resolve, so each
        # gap has a clock of its own, which starts at zero.
        zero = lax.stop_gradient(state.t)
        equation = self.task.equation
        forcing = replaced(equation.forcing, origin=equation.forcing.origin + zero)
        equation = replaced(equation, forcing=forcing)
        start = state._replace(t=state.t - zero)
        gap = replaced(self.task, equation=equation, start=start, until=until - zero)
        end, _ = run(gap)
        # Back on the caller's clock, an arrival is put exactly on `until`, despite rounding.
        arrived = (end.status == 0) & (until >= state.t)
        return end._replace(t=jnp.where(arrived, until, zero + end.t))

    def update(
        self, state: FilterState, observation: Any
    ) -> tuple[FilterState, Scalar]:
        after = self.task.equation.update(state, observation)
        status = first_failure(state.status, after.status)
        # A narrowed law relaxes fast, so the last step's length is no guide to the next.
        dt = jnp.fmin(state.steps.dt, self.task.rtol**0.2 * after.relaxation_time)
        steps = state.steps._replace(dt=lax.stop_gradient(dt))
        state = state._replace(y=after.y, status=status, steps=steps)
        return state, after.log_probability

    def log_probability(
        self, state: FilterState, observation: Any
    ) -> tuple[Scalar, Code]:
        value, status = self.task.equation.log_probability(state, observation)
        return value, first_failure(state.status, status)

    def law(self, state: FilterState) -> Law:
        return self.task.equation.law(state.t, state.y, state.cursor)[0]


def name_of(choice: Any) -> str | None:
    """The name under which a solver or an adjoint is saved. Only diffrax's own have one."""
    name = type(choice).__name__
    return name if choice is not None and _named(name) is type(choice) else None


def from_name(name: str | None) -> Any:
    """The solver or adjoint that was saved under `name`, with its default settings."""
    if name is None:
        return None
    if (kind := _named(name)) is None:
        raise ValueError(f"diffrax has no solver or adjoint called {name!r:.40}")
    return kind()


def _named(name: str) -> type | None:
    """The name may come from a file, so it can reach nothing but solvers and adjoints."""
    import diffrax

    kind = vars(diffrax).get(name)
    if not isinstance(kind, type) or name.startswith(("Abstract", "Half")):
        return None
    is_allowed = issubclass(kind, diffrax.AbstractSolver | diffrax.AbstractAdjoint)
    return kind if is_allowed else None
