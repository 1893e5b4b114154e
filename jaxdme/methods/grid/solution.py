"""What a grid gives back, and the estimate of its error from a coarse run."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import is_traced, safe_divide
from ..._core.precision import epsilon
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Flag, Scalar, Series
from ...laws import Law
from ...processes.stopped import Stopped
from ..filter import FilterState
from ..passage import Exits
from ..problem import Problem
from ..questions import batched
from ..solution import EstimatedSolution, at_an_end, common_fields
from .chain import Chain, GridState

# An end's probability is held to the tolerance relative to itself, if it is above this.
_LEAST_PROBABILITY = 1e-6
# Once all but this much is absorbed on one end, errors are judged as if this much were left.
_LEAST_MINORITY = 1e-9
# An error of this size in the mean or the variance is a failure, whatever the tolerance.
_USELESS = 0.5


class GridSolution(EstimatedSolution):
    """A `Solution` by `FokkerPlanck` or `BirthDeath`.

    Its `relative_error` is that of the mean in standard deviations, or the relative one of
    the variance or of an end's probability above 1e-6.
    """

    _saved: GridState
    _chain: Chain
    _by_time: ClassVar[tuple[str, ...]] = ("_saved",)

    @property
    def grid(self) -> Any:
        """The edges of cells that cover the law at all times; for `BirthDeath`, the states."""
        return _grid(self)

    @property
    def masses(self) -> Float[Array, "T cells"]:
        """The probability of each cell of `grid`, shape (T, cells)."""
        return _masses(self)

    def law_at(self, index: Any) -> Law:
        return self._chain.law(self._state(index))

    def may_absorb(self) -> Flag:
        forcing = self._chain.forcing
        return jnp.any(forcing.ends_absorb(self.ts - forcing.origin), axis=0)

    def ends_out_of_reach(self) -> Flag:
        return self._chain.ends_out_of_reach(self.ts - self._chain.forcing.origin)

    def caveat(self) -> str | None:
        if is_traced(self.converged) or not np.any(self.ok & ~self.converged):
            return None
        error = float(np.max(np.where(self.ok, self.relative_error, 0)))
        allowed = float(np.max(self.method.allowed_error()))
        return (
            f"The grid's own estimate of its error is {error:.2g} (in standard deviations of "
            "the mean, or relative in the variance or an end's probability), above its "
            f"tolerance of {allowed:g}."
        )

    def _state(self, index: Any) -> FilterState:
        """The filter's state at one save time."""
        t = self.ts[index] - self._chain.forcing.origin
        y = jax.tree.map(lambda a: a[index], self._saved)
        return FilterState(t, y, self.status)


@batched
def _grid(solution: GridSolution) -> Any:
    return solution._chain.grid(solution._saved)


@batched
def _masses(solution: GridSolution) -> Array:
    grid = solution._chain.grid(solution._saved)
    times = jnp.arange(len(solution.ts))
    masses = lax.map(lambda i: solution._chain.masses(solution._state(i), grid), times)
    return jnp.where(solution.ok, masses, jnp.nan)


class Run(NamedTuple):
    """A solve at one resolution. Its first four fields have an entry for each save time."""

    saved: GridState
    values: tuple[Series, Series, Array]  # the mean, the variance and the observables
    atoms: Float[Array, "T 2"]  # the mass on each end of the domain
    clipped: tuple[Series, Series]  # see `_added_by_clipping`
    status: Code
    stats: dict[str, Any]
    reached: Scalar  # the last time, or that of a failure


def run_chain(
    problem: Problem, progress: bool, chain: Chain, start: FilterState
) -> Run:
    """Solve the chain through the save times, and summarise its law at each."""
    times = problem.elapsed
    end, saved = chain.run(start, times, progress)

    def summarise(t: Scalar, y: GridState) -> tuple[tuple, Code]:
        state = FilterState(t, y.without_negatives(), end.status)
        law = chain.law(state)
        values = problem.forcing.at(t)[0].summarise(law)
        found = state.y, values, chain.atoms(law), _added_by_clipping(y, state.y)
        return found, jnp.where(t > 0, chain.accuracy_status(state), 0)

    (saved, values, atoms, clipped), statuses = jax.vmap(summarise)(times, saved)
    status = first_failure(end.status, earliest_failure(statuses))
    fails_at_a_save = (end.status == 0) & (status != 0)
    reached = jnp.where(fails_at_a_save, times[jnp.argmax(statuses != 0)], end.t)
    return Run(saved, values, atoms, clipped, status, end.steps.stats(), reached)


def _added_by_clipping(before: GridState, after: GridState) -> tuple[Scalar, Scalar]:
    """What removing the negative masses added to the mean, and to the variance.

    Only nodes that move have dips that matter.
    """
    if before.x is None:
        return jnp.zeros(()), jnp.zeros(())
    offsets = after.x - jnp.sum(after.p * after.x)
    change = after.p - before.p
    return jnp.sum(change * offsets), jnp.sum(change * offsets**2)


def grid_solution(
    problem: Problem, chain: Chain, fine: Run, coarse: Run, tolerance: Any
) -> GridSolution:
    """The solution that `fine` gives, with errors estimated from the `coarse` run.

    That has four times the error, so the error of `fine` is (coarse − fine) / 3. If the coarse
    run has failed, the answer stands, with an infinite estimate.
    """

    def reported(run: Run, status: Code) -> dict[str, Any]:
        return common_fields(problem, run.values, status, run.stats, run.reached)

    def answers(run: Run) -> tuple:
        fields = reported(run, run.status)
        # A start that is close to an end is shared with it, but is reported as it was given.
        atoms = jnp.where((problem.elapsed > 0)[:, None], run.atoms, 0)
        return stop_gradients((fields["mean"], fields["variance"], atoms))

    def error(better: Array, worse: Array, clipped: Any) -> Array:
        found = jnp.where(coarse.status == 0, (worse - better) / 3, jnp.inf)
        # Clipping is no error of second order, so it counts in full if it is the larger.
        return jnp.where(jnp.abs(clipped) > jnp.abs(found), clipped, found)

    mean, variance, atoms = found = answers(fine)
    clipped = *stop_gradients(fine.clipped), 0.0
    of_mean, of_variance, of_atoms = map(error, found, answers(coarse), clipped)
    # The mass on an end that is out of reach depends on the cells, and is not reported.
    of_atoms = jnp.where(chain.ends_out_of_reach(problem.elapsed)[None], 0, of_atoms)

    # Errors in the moments are relative to the variance. That vanishes as a law is
    # absorbed, so it is kept above that of `_LEAST_MINORITY`, and above rounding.
    minority = 1 - jnp.max(atoms, axis=1)
    variance = jnp.where(minority > 0, variance, jnp.inf)
    variance *= jnp.maximum(safe_divide(_LEAST_MINORITY, minority), 1)
    variance += (epsilon() * mean) ** 2
    in_mean = safe_divide(jnp.abs(of_mean), jnp.sqrt(variance))
    in_variance = safe_divide(jnp.abs(of_variance), variance)
    in_moments = jnp.nanmax(jnp.fmax(in_mean, in_variance))
    counted = jnp.maximum(atoms, atoms - of_atoms) > _LEAST_PROBABILITY
    in_atoms = jnp.abs(of_atoms) / jnp.maximum(atoms, _LEAST_PROBABILITY)
    largest = jnp.maximum(in_moments, jnp.max(jnp.where(counted, in_atoms, 0)))

    useful = (coarse.status != 0) | (in_moments < _USELESS)
    status = first_failure(fine.status, fail_unless(useful, Status.GRID_TOO_COARSE))
    return GridSolution(
        **reported(fine, status),
        mean_error=jnp.where(status == 0, of_mean, jnp.nan),
        variance_error=jnp.where(status == 0, of_variance, jnp.nan),
        probability_error=jnp.where(status == 0, at_an_end(atoms, of_atoms), jnp.nan),
        relative_error=largest,
        converged=(status == 0) & (largest <= tolerance),
        _saved=fine.saved,
        _chain=chain,
    )


def exits_with_error(problem: Problem, fine: Exits, coarse: Exits) -> Exits:
    """The first passages of `fine`, with errors estimated from the `coarse` run.

    The relative error at a level is taken against its probability at the last time.
    """
    is_level = cast(Stopped, problem.forcing.model).levels.are_given
    counted = is_level[None] & (problem.elapsed > 0)[:, None]
    errors = lax.stop_gradient(jnp.abs(coarse.reached - fine.reached) / 3)
    errors = jnp.where(counted, jnp.where(coarse.status == 0, errors, jnp.inf), 0)
    sizes = lax.stop_gradient(jnp.maximum(fine.reached[-1], coarse.reached[-1]))
    relative = jnp.where(sizes < _LEAST_PROBABILITY, 0, errors.max(axis=0) / sizes)
    return fine._replace(error=errors.max(axis=1), relative_error=relative.max())
