"""What a solve on nodes gives back, and a first passage."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._core.progress import scan_with_progress
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import replaced, stop_gradients
from ..._core.types import Flag, Scalar
from ...laws import Law
from ...processes.stopped import Stopped
from ..filter import FilterState
from ..forcing import Forcing
from ..passage import Exits
from ..problem import Problem
from ..solution import EstimatedSolution, at_an_end, common_fields
from .accuracy import errors_of, probability_error
from .exponential import product
from .filter import NodeFilter
from .generator import ends_of
from .law import NodeLaw
from .nodes import is_on_ends


class NodeSolution(EstimatedSolution):
    """A `Solution` by `TransitionMatrices`. Its errors are within the method's `tolerance`."""

    _laws: NodeLaw
    _forcing: Forcing
    _by_time: ClassVar[tuple[str, ...]] = ("_laws",)

    def law_at(self, index: Any) -> Law:
        return jax.tree.map(lambda a: a[index], self._laws)

    def may_absorb(self) -> Flag:
        return jnp.any(
            self._forcing.ends_absorb(self.ts - self._forcing.origin), axis=0
        )


class Run(NamedTuple):
    """A solve at one resolution."""

    laws: NodeLaw  # at each time
    rates: Any  # of the masses at each time, if they were asked for
    spent: Array
    status: Code
    reached: Scalar
    steps: Array


def run(
    problem: Problem,
    filter: NodeFilter,
    start: FilterState,
    progress: bool = False,
    with_rates: bool = False,
) -> Run:
    # Derivatives keep one law for each save time, and redo the steps between them.
    @jax.checkpoint
    def next_save(state: FilterState, t: Scalar) -> tuple[FilterState, tuple]:
        state = filter.predict(state, t)
        return state, (state.t, state.y, state.status, state.cursor)

    end, saved = scan_with_progress(next_save, start, problem.elapsed, progress)
    states = FilterState(*saved)
    laws = jax.vmap(filter.law)(states)
    if problem.start_forces is not None:
        own = ends_of(filter.spacing, filter.forcing.at(0.0)[0], problem.start_forces)
        is_first = (problem.elapsed == 0)[:, None]
        laws = replaced(laws, powers=jnp.where(is_first, own.powers[None], laws.powers))
    rates = lax.map(filter.rate, states) if with_rates else None
    return Run(
        laws, rates, end.y.spent, end.status, end.t, filter.steps_taken(end, problem)
    )


class Checked(NamedTuple):
    """An answer, and whether it will do."""

    answer: Any
    status: Code


def check_laws(problem: Problem, fine: Run, coarse: Run, tolerance: Any) -> Checked:
    counted = problem.elapsed > 0
    errors = errors_of(*stop_gradients((fine.laws, coarse.laws, counted)))
    return Checked((fine, errors), _status(fine, coarse, errors.relative <= tolerance))


def node_solution(problem: Problem, checked: Checked) -> NodeSolution:
    (fine, errors), status = checked
    summarise = jax.vmap(lambda t, law: problem.forcing.at(t)[0].summarise(law))
    values = summarise(problem.elapsed, fine.laws)
    stats = {"num_steps": fine.steps}
    # The nodes show a stationary start well, but need not show another.
    start = problem.initial if problem.start_forces is None else None
    fields = common_fields(problem, values, status, stats, fine.reached, start)
    atoms = jax.vmap(NodeLaw.atoms)(fine.laws)
    shown = *errors[:2], at_an_end(atoms, errors.atoms)
    mean, variance, probability = (jnp.where(status == 0, a, jnp.nan) for a in shown)
    return NodeSolution(
        **fields,
        mean_error=mean,
        variance_error=variance,
        probability_error=probability,
        relative_error=errors.relative,
        converged=status == 0,
        _laws=fine.laws,
        _forcing=problem.forcing,
    )


def check_exits(problem: Problem, fine: Run, coarse: Run, tolerance: Any) -> Checked:
    """`problem` is that of the stopped process."""
    is_level: Bool[Array, " 2"] = jnp.asarray(
        cast(Stopped, problem.forcing.model).levels.are_given
    )
    reached, other = (jax.vmap(NodeLaw.atoms)(a.laws) for a in (fine, coarse))
    counted = is_level[None] & (problem.elapsed > 0)[:, None]
    pair = stop_gradients((reached, other))
    errors = jnp.where(counted, jnp.abs(pair[0] - pair[1]), 0)
    relative = jnp.max(jnp.where(counted, probability_error(*pair), 0))
    status = _status(fine, coarse, relative <= tolerance)

    def density(law: NodeLaw, rate: Array) -> Array:
        has_atom = law.absorbs & is_on_ends(law.spacing, law.span)
        return jnp.where(has_atom, product(law.basis.to_atoms, rate), 0)

    densities = jax.vmap(density)(fine.laws, fine.rates)
    exits = Exits(
        reached,
        jnp.where((problem.elapsed > 0)[:, None], densities, 0),
        jnp.max(errors, axis=1),
        relative,
        fine.spent,
        jax.tree.map(lambda a: a[-1], fine.laws).nodes(),
        status,
        fine.reached,
    )
    return Checked(exits, status)


def _status(fine: Run, coarse: Run, is_close: Flag) -> Code:
    is_sound = is_close & (coarse.status == 0)
    return first_failure(fine.status, fail_unless(is_sound, Status.GRID_TOO_COARSE))
