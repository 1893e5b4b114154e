"""Solving a chain at every save time, and what a grid gives back."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import as_float, is_traced, safe_divide
from ..._core.kernel import as_one_kernel
from ..._core.precision import epsilon
from ..._core.progress import scan_with_progress
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Flag, Scalar, Series
from ...laws import Law
from ..filter import FilterState
from ..problem import Problem
from ..questions import batched
from ..solution import EstimatedSolution, at_an_end, common_fields
from .chain import Chain, LastStep, Placed

MAX_SAVED_VALUES = 200_000_000
# An end's probability is held to the tolerance relative to itself, if it is above this.
LEAST_PROBABILITY = 1e-6
# When less than this is off the likeliest end, the spread is judged as if this were.
_LEAST_MINORITY = 1e-9
# An error of this size in the mean or the variance is a failure, whatever the tolerance.
_USELESS = 0.5


class GridSolution(EstimatedSolution):
    """A `Solution` by `FokkerPlanck` or `BirthDeath`.

    Its `relative_error` is that of the mean in standard deviations, or the relative one of
    the variance or of an end's probability above 1e-6.
    """

    _saved: Placed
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
        t = self.ts[index] - self._chain.forcing.origin
        return FilterState(
            t, jax.tree.map(lambda a: a[index], self._saved), self.status
        )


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
    """A solve at one resolution."""

    saved: Placed
    values: tuple[Series, Series, Array]  # the mean, the variance and the observables
    atoms: Float[Array, "T 2"]
    clipped: tuple[
        Series, Series
    ]  # what removing negative masses added to the first two
    status: Code
    stats: dict[str, Any]
    reached: Scalar


def saved_masses(
    chain: Chain,
    start: FilterState,
    times: Series,
    progress: bool,
    integrates: bool = False,
) -> tuple[FilterState, Placed]:
    """The last state, and the masses at each save time.

    If it `integrates`, that state also has the time `spent` on each node.
    """
    count = len(times)
    if count * start.y.p.size > MAX_SAVED_VALUES:
        raise ValueError(
            f"{count:,} save times of {start.y.p.size:,} cells are more than the limit of "
            f"{MAX_SAVED_VALUES:,} values. Save less often, or solve in parts from `final`."
        )

    # Derivatives keep one law for each save time, and redo the steps between them.
    @jax.checkpoint
    def next_save(state: FilterState, t: Scalar) -> tuple[FilterState, Placed]:
        if chain.interpolates:
            return chain.interpolate(state, t)
        state = chain.predict(state, t)
        return state, state.y

    if chain.interpolates:
        flat = jax.tree.map(jnp.zeros_like, start.y)
        spent = flat.p if integrates else None
        last = LastStep(start.y, flat, flat, as_float(0.0), start.cursor, spent)
        start = start._replace(y=last)
    return as_one_kernel(lambda: scan_with_progress(next_save, start, times, progress))


def run_chain(
    problem: Problem, chain: Chain, start: FilterState, progress: bool
) -> Run:
    end, saved = saved_masses(chain, start, problem.elapsed, progress)

    def summarise(t: Scalar, y: Placed) -> tuple:
        state = FilterState(t, y.without_negatives(), end.status)
        law = chain.law(state)
        accurate = jnp.where(t > 0, chain.accuracy_status(state), 0)
        values = problem.forcing.at(t)[0].summarise(law)
        return (
            state.y,
            values,
            chain.atoms(law),
            _added_by_clipping(y, state.y),
            accurate,
        )

    saved, values, atoms, clipped, statuses = jax.vmap(summarise)(
        problem.elapsed, saved
    )
    status = first_failure(end.status, earliest_failure(statuses))
    is_late = (end.status == 0) & (status != 0)
    reached = jnp.where(is_late, problem.elapsed[jnp.argmax(statuses != 0)], end.t)
    return Run(saved, values, atoms, clipped, status, end.steps.stats(), reached)


def _added_by_clipping(before: Placed, after: Placed) -> tuple[Scalar, Scalar]:
    """To the mean and the variance. Only nodes that move have dips that matter."""
    if before.x is None:
        return jnp.zeros(()), jnp.zeros(())
    offsets = after.x - jnp.sum(after.p * after.x)
    change = after.p - before.p
    return jnp.sum(change * offsets), jnp.sum(change * offsets**2)


def grid_solution(
    problem: Problem, chain: Chain, fine: Run, coarse: Run, tolerance: Any
) -> GridSolution:
    """`coarse` has four times the error of `fine`."""

    def reported(run: Run, status: Code) -> dict[str, Any]:
        return common_fields(problem, run.values, status, run.stats, run.reached)

    def answers(run: Run) -> tuple:
        fields = reported(run, run.status)
        # A start that is close to an end is shared with it, but is reported as it was given.
        atoms = jnp.where((problem.elapsed > 0)[:, None], run.atoms, 0)
        return stop_gradients((fields["mean"], fields["variance"], atoms))

    def error(better: Array, worse: Array) -> Array:
        return jnp.where(coarse.status == 0, (worse - better) / 3, jnp.inf)

    mean, variance, atoms = answers(fine)
    errors = jax.tree.map(error, (mean, variance, atoms), answers(coarse))
    # Clipping is no error of second order, so it counts in full if it is the larger.
    clipped = stop_gradients(fine.clipped)
    # The mass on an end that is out of reach depends on the cells, and is not reported.
    at_ends = jnp.where(chain.ends_out_of_reach(problem.elapsed)[None], 0, errors[2])
    errors = *map(_larger, errors[:2], clipped), at_ends
    minority = 1 - jnp.max(atoms, axis=1)
    variance = jnp.where(minority > 0, variance, jnp.inf)
    variance *= jnp.maximum(safe_divide(_LEAST_MINORITY, minority), 1)
    variance += (epsilon() * mean) ** 2
    in_mean = safe_divide(jnp.abs(errors[0]), jnp.sqrt(variance))
    in_moments = jnp.nanmax(
        jnp.fmax(in_mean, safe_divide(jnp.abs(errors[1]), variance))
    )
    counted = jnp.maximum(atoms, atoms - errors[2]) > LEAST_PROBABILITY
    relative = jnp.abs(errors[2]) / jnp.maximum(atoms, LEAST_PROBABILITY)
    largest = jnp.maximum(in_moments, jnp.max(jnp.where(counted, relative, 0)))

    useful = (coarse.status != 0) | (in_moments < _USELESS)
    status = first_failure(fine.status, fail_unless(useful, Status.GRID_TOO_COARSE))
    shown = *errors[:2], at_an_end(atoms, errors[2])
    shown = [jnp.where(status == 0, a, jnp.nan) for a in shown]
    return GridSolution(
        **reported(fine, status),
        mean_error=shown[0],
        variance_error=shown[1],
        probability_error=shown[2],
        relative_error=largest,
        converged=(status == 0) & (largest <= tolerance),
        _saved=fine.saved,
        _chain=chain,
    )


def _larger(first: Array, second: Array) -> Array:
    return jnp.where(jnp.abs(second) > jnp.abs(first), second, first)
