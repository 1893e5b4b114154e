"""The likelihood of `Snapshots`: independent draws from the law at each of some times.

log L = Σ weight · log p(x at t)
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.status import Status, fail_unless, first_failure
from .._core.types import Scalar
from ..data.noise import observation_of
from ..data.rows import distinct_times, noise_at
from ..laws import Point
from ..methods.filter import states_at
from ..methods.problem import make_problem
from .base import Likelihood
from .exact import density_status
from .setup import Outcome, Setup, as_one_group, combined, data_cover


class OfSnapshots(Likelihood):
    """One run of the method's filter gives every law, since no draw changes the next."""

    def of_groups(self, setup: Setup) -> Outcome:
        model, forces, data, initial, method = setup
        ts, slots = distinct_times(data)
        problem = make_problem(model, forces, ts, initial, data_cover(model, data))
        filter, start = method.filter(problem)
        end, states = states_at(filter, start, problem.elapsed)

        def one(slot: Any, x: Scalar, noise: Any) -> tuple:
            """The log probability of one draw, from the law at its time; and a status."""
            state = jax.tree.map(lambda a: a[slot], states)
            if noise is None:
                value = filter.log_density(state, x)
                return value, density_status(setup, method, x, value)
            value, status = filter.log_probability(state, observation_of(noise, x))
            possible = fail_unless(noise.is_possible(x), Status.BAD_DATA)
            return value, first_failure(possible, status)

        rows, counts = scored_snapshots(setup)
        values, codes = jax.vmap(one)(slots[rows], data.x[rows], noise_at(data, rows))
        values = jnp.where(counts > 0, counts * values, 0)
        value, status, reached, *_ = combined(Outcome(values, codes, data.t[rows]))
        # A failure of the filter itself comes before that of any draw.
        reached = jnp.where(end.status == 0, reached, ts[0] + end.t)
        return as_one_group(Outcome(value, first_failure(end.status, status), reached))


def scored_snapshots(setup: Setup) -> tuple[Array, Array]:
    """For each row: the row to score in its place, and the weight of that term.

    A row that has no term gets the weight 0, and copies one that has, to stay finite.
    """
    data = setup.data
    used = ~jnp.isnan(data.x) & (data.weights > 0)
    if data.noise is None and isinstance(setup.initial, Point):
        # A known start has no density, and says nothing about the parameters.
        used &= distinct_times(data)[1] > 0
    rows = jnp.where(used, jnp.arange(len(used)), jnp.argmax(used))
    return rows, jnp.where(used, data.weights, 0)
