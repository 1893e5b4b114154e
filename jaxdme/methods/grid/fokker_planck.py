"""The `FokkerPlanck` method: its settings, and the grid that it makes for a problem."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import as_argument, as_float, concrete_value
from ..._core.checks import require_count
from ..._core.faults import GRID
from ..._core.trees import replaced, stop_gradients, without_gradient
from ..._core.types import ArrayLike
from ...laws import Point
from ...processes import Process, has_one_variable, interval_of
from ...processes.protocols import HasInvariant
from ..base import positive_setting, step_limit
from ..passage import Exits
from ..problem import Problem
from .cells import MAX_CELLS
from .chain import Chain
from .exits import run_to_exits, with_error
from .lattice import Lattice, lattice_axes
from .line import Line
from .mesh import Mesh
from .method import GridMethod
from .placement import settling_time
from .plane import Plane, plane_cells
from .solution import GridSolution, grid_solution, run_chain

# The default of `cells`, for one variable and along each of two.
_CELLS = 512
_CELLS_ON_A_PLANE = 96
# An end's rate needs two nodes beside it.
_FEWEST_GAPS = 4
# The factor by which a refinement multiplies the cells, and the most that it asks for.
_REFINING = 4, 32_768
_REFINING_ON_A_PLANE = 2, 384
# With no balance to keep, steps are shorter, and the next size would take many minutes.
_MOST_ON_A_LATTICE = 192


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
        self.max_steps = step_limit(max_steps)
        self.domain = None if domain is None else _as_domain(domain)
        self.rtol = positive_setting(rtol, "rtol")
        self.tolerance = None
        if tolerance is not None:
            self.tolerance = positive_setting(tolerance, "tolerance")
        self.thinning = np.ones((), np.int32)

    @property
    def name_in_remedies(self) -> str:
        return GRID

    def why_unsupported(self, model: Process) -> str | None:
        if has_one_variable(model) or len(model.domain) == 2:
            return None
        return (
            f"{type(model).__name__} has too many variables for a grid. Use `Ensemble`."
        )

    def chain(self, problem: Problem) -> Chain:
        model = problem.forcing.model
        settings = (
            problem.forcing,
            problem.elapsed[-1],
            self.step_tolerance(),
            self.max_steps,
        )
        count = self.count(model)
        if has_one_variable(model):
            mesh = self._mesh(model, count)
            settled = settling_time(mesh, stop_gradients(problem))
            point = problem.initial.x if isinstance(problem.initial, Point) else None
            return Line(*settings, mesh, problem.cover, settled, point)
        require_count(count, "cells along each of two axes", 4, 2000)
        if not isinstance(model, HasInvariant):
            axes = without_gradient(lambda: lattice_axes(problem, self.domain, count))
            return Lattice(*settings, axes)
        axes = without_gradient(lambda: plane_cells(problem, self.domain, count))
        return Plane(*settings, axes)

    def count(self, model: Process) -> int:
        """The number of cells, along each axis."""
        return self.cells or (_CELLS if has_one_variable(model) else _CELLS_ON_A_PLANE)

    def coarser(self, model: Process) -> GridMethod:
        if has_one_variable(model):
            return super().coarser(model)
        return replaced(self, cells=self.count(model) // 2, rtol=4 * self.rtol)

    @property
    def may_refine(self) -> bool:
        return self.cells is None

    def finer(self, model: Process, excess: float) -> "FokkerPlanck | None":
        # Few different sizes, since each is compiled.
        factor, most = _REFINING if has_one_variable(model) else _REFINING_ON_A_PLANE
        if not has_one_variable(model) and not isinstance(model, HasInvariant):
            most = _MOST_ON_A_LATTICE
        count = self.count(model)
        cells = factor * count
        while (cells / count) ** 2 < excess and factor * cells <= most:
            cells *= factor
        if cells > most:
            return None
        rtol = float(self.rtol) * (count / cells) ** 2
        return replaced(
            self, cells=cells, rtol=positive_setting(float(f"{rtol:.1g}"), "rtol")
        )

    def solve(self, problem: Problem, progress: bool) -> GridSolution:
        model = problem.forcing.model
        if has_one_variable(model):
            return super().solve(problem, progress)
        chain, start = self.filter(problem)
        fine = run_chain(problem, chain, start, progress)
        coarse = run_chain(problem, *self.coarser(model).filter(problem), False)
        return grid_solution(problem, chain, fine, coarse, self.allowed_error())

    def exits(self, problem: Problem) -> Exits:
        if self.domain is not None:
            raise ValueError(
                "For a first passage the levels bound the grid. Leave out `domain`."
            )
        run = functools.partial(run_to_exits, problem)
        return with_error(problem, *self.at_both_resolutions(problem, run))

    def _mesh(self, model: Process, count: int) -> Mesh:
        interval = interval_of(model)
        ends = as_float([interval.low, interval.high])
        last = jnp.maximum((count - 1) // jnp.asarray(self.thinning), _FEWEST_GAPS)
        if self.domain is None:
            return Mesh(count, last, ends, interval.bounded)
        if self.domain.shape != (2,):
            raise ValueError(
                "The grid's `domain` does not suit one variable. Give (low, high)."
            )
        return Mesh(
            count, last, lax.stop_gradient(jnp.clip(self.domain, *ends)), (True, True)
        )


def _as_domain(given: Any) -> Array:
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
