"""A solve or a first passage on nodes: one run, its check, and the result.

The method makes two runs, a fine one and a coarse one. `check_laws` or `check_exits` then
compares them. Each returns something with a `status`, so that after a failure the method
can try other nodes in the same compiled program.
"""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import is_traced
from ..._core.progress import scan_with_progress
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import replaced, stop_gradients
from ..._core.types import Flag, Pair, Scalar
from ...laws import Law
from ...processes.stopped import Stopped
from ..filter import FilterState
from ..forcing import Forcing
from ..passage import Exits
from ..problem import Problem
from ..solution import EstimatedSolution, at_an_end, common_fields
from .accuracy import errors_of, probability_error
from .filter import NodeFilter
from .generator import ends_of
from .law import NodeLaw


class NodeSolution(EstimatedSolution):
    """A `Solution` by `TransitionMatrices`. Its errors are within the method's `tolerance`."""

    _laws: Law
    _forcing: Forcing
    _by_time: ClassVar[tuple[str, ...]] = ("_laws",)

    def law_at(self, index: Any) -> Law:
        return jax.tree.map(lambda a: a[index], self._laws)

    def caveat(self) -> str | None:
        """Only several variables may miss the tolerance and still have an answer."""
        if is_traced(self.converged) or not np.any(self.ok & ~self.converged):
            return None
        return (
            "The nodes miss their tolerance by their own estimate, though at most tenfold "
            "but for small probabilities. See the solution's `relative_error`."
        )

    def may_absorb(self) -> Flag:
        """For each end, whether it absorbs at any of the save times."""
        elapsed = self.ts - self._forcing.origin
        return jnp.any(self._forcing.ends_absorb(elapsed), axis=0)


class Run(NamedTuple):
    """A solve at one resolution."""

    laws: NodeLaw  # at each time
    rates: Any  # dp/dt at each time, if that was asked for
    spent: Pair  # ∫ the atom on each end, over time
    status: Code
    reached: Scalar  # the last time, or that of a failure
    steps: Any
    errors: Any = None  # the `Errors`, once a coarse run has checked it


def run(
    problem: Problem,
    filter: NodeFilter,
    start: FilterState,
    progress: bool = False,
    with_rates: bool = False,
) -> Run:
    """Carry the state `start` through all the problem's save times.

    `with_rates` asks for dp/dt too, from which a first passage gets its density.
    """

    # Derivatives keep one law for each save time, and redo the steps between them.
    @jax.checkpoint
    def next_save(state: FilterState, t: Scalar) -> tuple[FilterState, FilterState]:
        state = filter.predict(state, t)
        return state, state._replace(steps=None)

    end, states = scan_with_progress(next_save, start, problem.elapsed, progress)
    laws = jax.vmap(filter.law)(states)
    if problem.start_forces is not None:
        # Beside each end, a stationary start has the power that its own forces give.
        model, _ = filter.forcing.at(0.0)
        own, _ = ends_of(filter.spacing, model, problem.start_forces)
        is_first = (problem.elapsed == 0)[:, None]
        laws = replaced(laws, powers=jnp.where(is_first, own[None], laws.powers))
    rates = lax.map(filter.rate, states) if with_rates else None
    steps = filter.steps_taken(end, problem)
    return Run(laws, rates, end.y.spent, end.status, end.t, steps)


def check_laws(problem: Problem, fine: Run, coarse: Run, tolerance: Any) -> Run:
    """The `fine` run with its errors. It fails if they are over the tolerance."""
    errors = errors_of(*stop_gradients((fine.laws, coarse.laws, problem.elapsed > 0)))
    status = _status(fine, coarse, errors.relative <= tolerance)
    return fine._replace(errors=errors, status=status)


def node_solution(problem: Problem, checked: Run) -> NodeSolution:
    """What the user gets of a run that `check_laws` has seen."""
    laws, errors, status = checked.laws, checked.errors, checked.status
    summarise = jax.vmap(lambda t, law: problem.forcing.at(t)[0].summarise(law))
    values = summarise(problem.elapsed, laws)
    stats = {"num_steps": checked.steps}
    # The nodes show a stationary start well. Any other is reported as it was given.
    start = problem.initial if problem.start_forces is None else None
    shown = *errors[:2], at_an_end(jax.vmap(NodeLaw.atoms)(laws), errors.atoms)
    mean, variance, probability = (jnp.where(status == 0, a, jnp.nan) for a in shown)
    return NodeSolution(
        **common_fields(problem, values, status, stats, checked.reached, start),
        mean_error=mean,
        variance_error=variance,
        probability_error=probability,
        relative_error=errors.relative,
        converged=status == 0,
        _laws=laws,
        _forcing=problem.forcing,
    )


def check_exits(problem: Problem, fine: Run, coarse: Run, tolerance: Any) -> Exits:
    """A first passage, from two runs of a process that is stopped at its levels.

    The levels are the ends of that process's domain. So the chance of having reached one
    is the atom on it, and only those atoms are checked.
    """
    is_level = jnp.asarray(cast(Stopped, problem.forcing.model).levels.are_given)
    is_later = (problem.elapsed > 0)[:, None]
    counted = is_level[None] & is_later
    reached, other = (jax.vmap(NodeLaw.atoms)(a.laws) for a in (fine, coarse))
    pair = stop_gradients((reached, other))
    errors = jnp.where(counted, jnp.abs(pair[0] - pair[1]), 0)
    relative = jnp.max(jnp.where(counted, probability_error(*pair), 0))
    # An atom is linear in the masses, so their rates give its rate.
    densities = jax.vmap(NodeLaw.on_edges)(replaced(fine.laws, masses=fine.rates))
    return Exits(
        reached,
        jnp.where(is_later, densities, 0),
        jnp.max(errors, axis=1),
        relative,
        fine.spent,
        jax.tree.map(lambda a: a[-1], fine.laws).nodes(),
        _status(fine, coarse, relative <= tolerance),
        fine.reached,
    )


def _status(fine: Run, coarse: Run, is_close: Flag) -> Code:
    """The fine run's own failure, or else one if the coarse run failed or disagrees."""
    is_sound = is_close & (coarse.status == 0)
    return first_failure(fine.status, fail_unless(is_sound, Status.GRID_TOO_COARSE))
