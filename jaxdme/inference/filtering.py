"""The likelihood of a noisy series, one observation after another."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import Scalar, select
from .._core.status import Code, Status, first_failure, unless
from ..methods import Method
from ..methods.march import Position
from ..methods.solve import pose
from ..methods.tracker import Evidence
from ..models import Model
from .data import Rows


def filter_rows(
    model: Model,
    forces: Any,
    initial: Any,
    method: Method,
    start: Scalar | None,
    rows: Rows,
    recompute: bool,
) -> tuple[Scalar, Code, Scalar]:
    """One group's log-likelihood, its status, and the time reached."""
    first = rows.t[0] if start is None else start
    problem = pose(model, forces, jnp.append(first, rows.t), initial)
    tracker, position = method._tracker(problem)

    def assimilate(position: Position, row: Rows) -> tuple[Position, Scalar]:
        prior = tracker.advance(position, row.t - first)
        evidence = Evidence(
            lambda x: row.noise.log_prob(row.x, x), row.noise._terms(row.x)
        )
        posterior, log_probability = tracker.observe(prior, evidence)
        possible = unless(row.noise._possible(row.x), Status.BAD_DATA)
        status = first_failure(prior.status, possible, posterior.status)
        posterior = posterior._replace(status=status)
        return select(row.seen, posterior, prior), jnp.where(
            row.seen, log_probability, 0
        )

    # Each interval's derivative has a tape; many are cheaper to redo than to keep.
    body = jax.checkpoint(assimilate, prevent_cse=False) if recompute else assimilate
    end, terms = lax.scan(body, position, rows)
    return jnp.sum(terms), end.status, first + end.t
