"""What the methods on a grid share: a second resolution, which gives their error.

Halving the cells and loosening each step fourfold makes the error four times as large.
So by Richardson's rule it is a third of the difference between the two answers.
"""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._core.precision import float_type
from ..._core.trees import replaced
from ..._core.types import Scalar
from ...processes import Process
from ..base import DEFAULT_TOLERANCE, Method, require_support
from ..filter import FilterState
from ..problem import Problem
from .chain import Chain
from .solution import GridSolution, grid_solution, run_chain

T = TypeVar("T")


class GridMethod(Method):
    """`thinning` is 1, or 2 for the coarse run. It is an array, so both compile as one."""

    rtol: Scalar
    max_steps: int | None = eqx.field(static=True)
    tolerance: Scalar | None
    thinning: Int[Array | np.ndarray, ""]

    @abc.abstractmethod
    def chain(self, problem: Problem) -> Chain:
        """The filter for the problem's process and forces."""

    def filter(self, problem: Problem) -> tuple[Chain, FilterState]:
        require_support(self, problem.forcing.model)
        chain = self.chain(problem)
        return chain, chain.start(problem)

    def coarser(self, model: Process) -> "GridMethod":
        return replaced(self, thinning=np.asarray(2, np.int32) * self.thinning)

    def allowed_error(self) -> Scalar | float:
        return DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance

    def step_tolerance(self) -> Scalar:
        return self.rtol * jnp.asarray(self.thinning, float_type()) ** 2

    def solve(self, problem: Problem, progress: bool) -> GridSolution:
        fine, coarse = self.at_both_resolutions(
            problem, lambda chain, start: run_chain(problem, chain, start, progress)
        )
        return grid_solution(
            problem, self.chain(problem), fine, coarse, self.allowed_error()
        )

    def at_both_resolutions(
        self, problem: Problem, run: Callable[[Any, FilterState], T]
    ) -> tuple[T, T]:
        """What `run` gives from the start, on this grid and on its coarse run."""

        def begin(thinning: Array) -> tuple[Chain, FilterState]:
            return replaced(self, thinning=thinning).filter(problem)

        # The two starts share most of their work, so they are made together.
        starts = eqx.filter_vmap(begin)(self.thinning * jnp.array([1, 2], jnp.int32))
        arrays, rest = eqx.partition(starts, eqx.is_array)
        both = lax.map(lambda one: run(*eqx.combine(one, rest)), arrays)
        fine, coarse = (jax.tree.map(lambda a, k=k: a[k], both) for k in range(2))
        return fine, coarse
