"""A solve on a product of nodes, with its check against a coarser one."""

from typing import Any

import jax
import jax.numpy as jnp

from ...._core.progress import scan_with_progress
from ...._core.status import Status, fail_unless, first_failure
from ...._core.trees import stop_gradients
from ...._core.types import Scalar
from ...filter import Filter, FilterState
from ...problem import Problem
from ...solution import common_fields
from ..accuracy import errors_of
from ..solution import NodeSolution

# A solve fails only beyond this many tolerances, and small probabilities do not count there.
# Within that it is still better than any other method of several variables.
ROUGHER = 10

Start = tuple[Filter, FilterState]


def checked_solution(
    problem: Problem, fine: Start, coarse: Start, tolerance: Any, progress: bool
) -> NodeSolution:
    """The solution by the `fine` filter. It fails unless each variable's law is as by `coarse`."""
    end, laws, values = _run(problem, *fine, progress)
    # A fine run that has failed needs no check.
    start = coarse[1]._replace(status=first_failure(end.status, coarse[1].status))
    known, filter, start = stop_gradients((problem, coarse[0], start))
    other_end, others, other_values = _run(known, filter, start, False)
    pairs = zip(stop_gradients(laws.parts), others.parts, strict=True)
    errors = [errors_of(*pair, problem.elapsed > 0) for pair in pairs]
    relative = jnp.max(jnp.stack([a.relative for a in errors]))
    in_the_bulk = jnp.max(jnp.stack([a.in_the_bulk for a in errors]))
    is_close = (in_the_bulk <= ROUGHER * tolerance) & (other_end.status == 0)
    status = first_failure(end.status, fail_unless(is_close, Status.GRID_TOO_COARSE))
    in_atoms = jnp.concatenate([a.atoms for a in errors], axis=1)
    shown = (
        *(
            b - a
            for a, b in zip(stop_gradients(values[:2]), other_values[:2], strict=True)
        ),
        jnp.take_along_axis(in_atoms, jnp.argmax(abs(in_atoms), 1, keepdims=True), 1)[
            :, 0
        ],
    )
    mean, variance, probability = (jnp.where(status == 0, a, jnp.nan) for a in shown)
    stats = {"num_steps": end.steps}
    return NodeSolution(
        **common_fields(problem, values, status, stats, end.t, problem.initial),
        mean_error=mean,
        variance_error=variance,
        probability_error=probability,
        relative_error=relative,
        converged=(status == 0) & (relative <= tolerance),
        _laws=laws,
        _forcing=problem.forcing,
    )


def _run(problem: Problem, filter: Filter, start: FilterState, progress: bool) -> tuple:
    """The last state; and at each save time, the law and what the model reports of it."""

    # Derivatives keep one law for each save time, and redo the steps between them.
    @jax.checkpoint
    def next_save(state: FilterState, t: Scalar) -> tuple[FilterState, FilterState]:
        state = filter.predict(state, t)
        return state, state

    end, states = scan_with_progress(next_save, start, problem.elapsed, progress)
    laws = jax.vmap(lambda state: filter.law(state))(states)
    summarise = jax.vmap(lambda t, law: problem.forcing.at(t)[0].summarise(law))
    return end, laws, summarise(problem.elapsed, laws)
