"""What DME does with an equation of several variables that has its own laws and updates."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.status import Code, earliest_failure, first_failure
from ..._core.trees import in_batches, replaced
from ..._core.types import Scalar, Series
from ...laws import Law, Point
from ..filter import FilterState, JointObservation
from ..problem import Problem
from ..solution import LawSeries, Solution, solution_of_laws
from .equation import Equation
from .filter import EquationFilter

# States of this many numbers in all are made laws together, which stay in a CPU's cache.
_NUMBERS_AT_ONCE = 1024


class JointSolution(LawSeries):
    """A `Solution` by DME, for an `SDE` of several variables or a `Metapopulation`."""

    is_by_dme: ClassVar[bool] = True

    @property
    def extinction_probability(self) -> Series:
        raise TypeError(
            "DME's laws of several variables have no mass at zero. For the chance of "
            "extinction, solve with `Ensemble(jax.random.key(0))`."
        )


class JointEquation(Equation):
    is_closed: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleVariableOverride]

    @abc.abstractmethod
    def start(self, problem: Problem) -> FilterState:
        """The state for the problem's initial law."""

    @abc.abstractmethod
    def law(self, t: Scalar, y: Array) -> tuple[Law, Code]:
        """The law that a state stands for, and whether its numbers can be believed."""

    @abc.abstractmethod
    def update(
        self, state: FilterState, observation: JointObservation
    ) -> tuple[FilterState, Scalar]:
        """As for a `Filter`."""

    def solution(
        self, problem: Problem, end: FilterState, ys: Float[Array, "T n"]
    ) -> Solution:
        batch = max(_NUMBERS_AT_ONCE // self.size, 1)
        laws, statuses = in_batches(self.law, batch, problem.elapsed, ys)
        if isinstance(
            problem.initial, Point
        ):  # The point itself is reported at the start.
            statuses = jnp.where(problem.elapsed == 0, 0, statuses)
        status, reached = outcome(problem, end, statuses)
        solution = solution_of_laws(problem, laws, status, reached, JointSolution)
        return replaced(solution, stats=solution.stats | end.steps.stats())


def outcome(problem: Problem, end: FilterState, statuses: Array) -> tuple[Code, Scalar]:
    """The status and the time reached, with the `statuses` at the save times counted too."""
    status = first_failure(end.status, earliest_failure(statuses))
    first_bad = problem.elapsed[jnp.argmax(statuses != 0)]
    return status, jnp.where((end.status == 0) & (status != 0), first_bad, end.t)


class JointFilter(EquationFilter):
    equation: JointEquation

    def law(self, state: FilterState) -> Law:
        return self.equation.law(state.t, state.y)[0]

    def update(
        self, state: FilterState, observation: JointObservation
    ) -> tuple[FilterState, Scalar]:
        return self.equation.update(state, observation)
