"""The methods `FokkerPlanck` and `BirthDeath`: their settings, and the chains they make.

Both estimate their error from a coarse run, with half the cells and four times `rtol`.
That has four times the error, so by Richardson's rule the error of the answer is a third
of the difference between the two.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.arrays import as_argument, concrete_value
from ..._core.checks import require_count
from ..._core.faults import CHAIN, GRID
from ..._core.precision import float_type
from ..._core.trees import replaced, stop_gradients, without_gradient
from ..._core.types import ArrayLike, Scalar
from ...laws import Point
from ...processes import Process, has_one_variable, interval_of
from ...processes.protocols import HasBirthsAndDeaths, HasInvariant
from ..base import (
    DEFAULT_TOLERANCE,
    Method,
    positive_setting,
    require_support,
    step_limit,
)
from ..filter import FilterState
from ..passage import Exits
from ..problem import Problem
from .birth_death import Counts
from .chain import Chain
from .lattice import Lattice, lattice_axes
from .line import Line
from .mesh import mesh_on
from .placement import settling_time
from .plane import Plane, plane_cells
from .solution import GridSolution, exits_with_error, grid_solution, run_chain

T = TypeVar("T")

MAX_CELLS = 1_000_000
# For each chain: the default of `cells`, the factor by which a refinement multiplies them,
# and the most that it asks for.
_CELLS_ON_A_LINE = 512, 4, 32_768
_CELLS_ON_A_LATTICE = 96, 2, 192
_CELLS_ON_A_PLANE = 96, 2, 384
# `BirthDeath` chooses no tighter `rtol` for the user.
_TIGHTEST = 1e-10


class GridMethod(Method):
    """A method that solves a `Chain`, and checks it by a coarse run.

    Attributes:
        thinning: 1, or 2 for the coarse run. It is an array, so that one compiled program
            serves both runs.
    """

    rtol: Scalar
    max_steps: int | None = eqx.field(static=True)
    tolerance: Scalar | None
    thinning: Int[Array | np.ndarray, ""]

    def __init__(self, rtol: ArrayLike, max_steps: int | None, tolerance: Any) -> None:
        self.max_steps = step_limit(max_steps)
        self.rtol = positive_setting(rtol, "rtol")
        self.tolerance = None
        if tolerance is not None:
            self.tolerance = positive_setting(tolerance, "tolerance")
        self.thinning = np.ones((), np.int32)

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

    def solve(self, problem: Problem, progress: bool) -> GridSolution:
        run = partial(run_chain, problem, progress)
        runs = self.at_both_resolutions(problem, run)
        return grid_solution(problem, self.chain(problem), *runs, self.allowed_error())

    def _chain_fields(self, problem: Problem) -> tuple[Any, Scalar, Scalar, int | None]:
        """The fields that every `Chain` has, in their order."""
        rtol = self.rtol * jnp.asarray(self.thinning, float_type()) ** 2
        return problem.forcing, problem.elapsed[-1], rtol, self.max_steps

    def at_both_resolutions(
        self, problem: Problem, run: Callable[..., T]
    ) -> tuple[T, T]:
        """`run(chain, start)` for these settings, and then for the coarse run."""

        def begin(thinning: Array) -> tuple[Chain, FilterState]:
            return replaced(self, thinning=thinning).filter(problem)

        # The two starts share most of their work, so they are made together.
        starts = eqx.filter_vmap(begin)(self.thinning * jnp.array([1, 2], jnp.int32))
        arrays, rest = eqx.partition(starts, eqx.is_array)
        both = lax.map(lambda one: run(*eqx.combine(one, rest)), arrays)
        return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)


class FokkerPlanck(GridMethod):
    """The Fokker-Planck equation on a mesh that follows the law, with an error estimate.

        ∂u/∂t = −∂(a u)/∂x + ½ ∂²(g² u)/∂x²

    Choose it to check DME, and for an end that absorbs. It is of second order in space
    and of third in time.

    Args:
        cells: How many cells. The error falls as the square of their width. By default
            there are 512, or 96 along each of two axes, and a plain call takes more
            until it meets `tolerance`.
        domain: `(low, high)` for the grid. By default it covers wherever the state
            gets. Either way, mass at an artificial edge is a failure.
        rtol: The error allowed in each time step.
        max_steps: Between two save times. The default is about 10,000, or 10 for each
            cell if that is more.
        tolerance: The error allowed in the answer, by default 1e-3: in standard
            deviations for the mean, and relative for the variance and for an end's
            probability above 1e-6. A log-likelihood may have ten times that. Past it,
            a grid that cannot refine itself warns.

    Example:
        >>> problem = dme.WrightFisher(size=10), {"s": 0, "u": 0, "v": 0}, [0.0, 400.0]
        >>> drift = dme.solve(*problem, dme.Point(0.3), dme.FokkerPlanck())
        >>> print(drift.fixation_probability.round(3))
        [0.  0.3]
    """

    cells: int | None = eqx.field(static=True)
    domain: Float[Array, "... 2"] | None
    expansion_tolerance = 1e-3

    def __init__(
        self,
        cells: int | None = None,
        *,
        domain: Any = None,
        rtol: ArrayLike = 1e-5,
        max_steps: int | None = None,
        tolerance: ArrayLike | None = None,
    ) -> None:
        if cells is not None:
            require_count(cells, "cells", 8, MAX_CELLS)
        self.cells = cells
        self.domain = None if domain is None else _as_domain(domain)
        super().__init__(rtol, max_steps, tolerance)

    @property
    def name_in_remedies(self) -> str:
        return GRID

    def why_unsupported(self, model: Process) -> str | None:
        if has_one_variable(model) or len(model.domain) == 2:
            return None
        name = type(model).__name__
        return f"{name} has too many variables for a grid. Use `Ensemble`."

    def chain(self, problem: Problem) -> Chain:
        model = problem.forcing.model
        count, domain = self.count(model), self.domain
        shared = self._chain_fields(problem)
        if domain is not None and domain.shape != np.shape(model.domain):
            wanted = "two variables. Give ((low, high), (low, high))"
            if has_one_variable(model):
                wanted = "one variable. Give (low, high)"
            raise ValueError(f"The grid's `domain` does not suit {wanted}.")
        point = problem.initial.x if isinstance(problem.initial, Point) else None
        if has_one_variable(model):
            mesh = mesh_on(interval_of(model), domain, count, self.thinning)
            settled = settling_time(mesh, stop_gradients(problem))
            return Line(*shared, mesh, problem.cover, settled, point)
        require_count(count, "cells along each of two axes", 4, 2000)
        if isinstance(model, HasInvariant):
            cells = without_gradient(lambda: plane_cells(problem, domain, count))
            return Plane(*shared, *cells)
        axes = without_gradient(lambda: lattice_axes(problem, domain, count, point))
        return Lattice(*shared, *axes)

    def count(self, model: Process) -> int:
        """The number of cells, along each axis."""
        return self.cells or _usual_cells(model)[0]

    def coarser(self, model: Process) -> GridMethod:
        if has_one_variable(model):
            return super().coarser(model)
        # A lattice's time goes on its cells and not on compiling, so it really has fewer.
        return replaced(self, cells=self.count(model) // 2, rtol=4 * self.rtol)

    @property
    def may_refine(self) -> bool:
        return self.cells is None

    def finer(self, model: Process, excess: float) -> "FokkerPlanck | None":
        # The error falls as the square of the cells. There are few sizes, since each compiles.
        _, factor, most = _usual_cells(model)
        count = self.count(model)
        cells = factor * count
        while (cells / count) ** 2 < excess and factor * cells <= most:
            cells *= factor
        if cells > most:
            return None
        # One digit is enough, and reads well in advice to the user.
        rtol = float(f"{float(self.rtol) * (count / cells) ** 2:.1g}")
        return replaced(self, cells=cells, rtol=positive_setting(rtol, "rtol"))

    def solve(self, problem: Problem, progress: bool) -> GridSolution:
        model = problem.forcing.model
        if has_one_variable(model):
            return super().solve(problem, progress)
        # A lattice's two runs have different shapes, so they cannot share a program.
        chain, start = self.filter(problem)
        fine = run_chain(problem, progress, chain, start)
        coarse = run_chain(problem, False, *self.coarser(model).filter(problem))
        return grid_solution(problem, chain, fine, coarse, self.allowed_error())

    def exits(self, problem: Problem) -> Exits:
        if self.domain is not None:
            raise ValueError(
                "For a first passage the levels bound the grid. Leave out `domain`."
            )
        run = partial(Line.exits, times=problem.elapsed)
        return exits_with_error(problem, *self.at_both_resolutions(problem, run))


def _usual_cells(model: Process) -> tuple[int, int, int]:
    if has_one_variable(model):
        return _CELLS_ON_A_LINE
    return _CELLS_ON_A_PLANE if isinstance(model, HasInvariant) else _CELLS_ON_A_LATTICE


def _as_domain(given: Any) -> Array:
    """A user's `domain`, checked as far as its numbers are known."""
    domain = as_argument(given, "domain")
    seen = concrete_value(domain)
    valid = domain.shape[-1:] == (2,)
    if valid and seen is not None:
        valid = np.isfinite(seen).all() and (np.diff(seen) > 0).all()
    if not valid:
        raise ValueError(
            f"domain = {given} must be (low, high), finite and increasing."
        )
    return domain


class BirthDeath(GridMethod):
    """The master equation for whole individuals, for a model that defines its rates.

        dpₙ/dt = bₙ₋₁ pₙ₋₁ + dₙ₊₁ pₙ₊₁ − (bₙ + dₙ) pₙ

    For `Island`, each individual gives birth at rate b = max((gamma + r)/2, r, 0) and
    dies at rate b − r + lam·n, and immigrants arrive at rate m. The drift is the
    diffusion's. The variance per unit time is gamma·n + m + lam·n² (for |r| <= gamma),
    where the diffusion has gamma·n alone, since every arrival and death is a random event.

    Forces as `initial` mean the chain's own stationary law. `density(x)` is the
    probability of the nearest integer.

    Args:
        largest: The largest population kept. Mass that gets near it is a failure.
        rtol: The error allowed in the distribution function, in each step.
        max_steps: Between two save times. The default is about 10,000.
        tolerance: As for `FokkerPlanck`. A plain call lowers `rtol` until it is met.

    Example:
        >>> problem = dme.Island(), {"r": 0.0, "lam": 1e-9, "m": 0.0}, [0.0, 2.0]
        >>> line = dme.solve(*problem, dme.Point(1), dme.BirthDeath(largest=50))
        >>> print(line.extinction_probability.round(3))  # t / (2 + t)
        [0.  0.5]
    """

    largest: int = eqx.field(static=True)

    def __init__(
        self,
        largest: int = 2000,
        *,
        rtol: ArrayLike = 1e-5,
        max_steps: int | None = None,
        tolerance: ArrayLike | None = None,
    ) -> None:
        require_count(largest, "largest", 8, MAX_CELLS)
        self.largest = largest
        super().__init__(rtol, max_steps, tolerance)

    @property
    def name_in_remedies(self) -> str:
        return CHAIN

    @property
    def may_refine(self) -> bool:
        return True

    def finer(self, model: Process, excess: float) -> "BirthDeath | None":
        # The nodes are exact, so only the time steps have an error.
        rtol = float(self.rtol) / max(16, 2 * excess)
        if not rtol > _TIGHTEST:
            return None
        return replaced(self, rtol=positive_setting(rtol, "rtol"))

    def why_unsupported(self, model: Process) -> str | None:
        if isinstance(model, HasBirthsAndDeaths):
            return None
        return (
            f"{type(model).__name__} has no chain on the integers. BirthDeath is for "
            "Island; use `FokkerPlanck`."
        )

    def chain(self, problem: Problem) -> Chain:
        return Counts(*self._chain_fields(problem), self.largest)
