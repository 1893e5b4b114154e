"""The likelihoods of `Snapshots` and `Moments`, from one solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.status import Status, fail_unless, first_failure
from .._core.types import Scalar
from ..data.noise import observation_of
from ..data.rows import distinct_times, noise_at
from ..data.series import Column
from ..laws import Point
from ..methods import Solution
from ..methods.filter import states_at
from ..methods.problem import make_problem
from .base import Likelihood
from .exact import density_status
from .setup import Outcome, Setup, as_one_group, combined, data_cover

# An estimated count of populations is kept below this.
_LARGEST_COUNT = 1e6


class OfSnapshots(Likelihood):
    def of_groups(self, setup: Setup) -> Outcome:
        return as_one_group(_snapshots(setup))


class OfMoments(Likelihood):
    def of_groups(self, setup: Setup) -> Outcome:
        return as_one_group(_moments(setup))


def _snapshots(setup: Setup) -> Outcome:
    model, forces, data, initial, method = setup
    ts, slots = distinct_times(data)
    problem = make_problem(model, forces, ts, initial, data_cover(model, data))
    filter, start = method.filter(problem)
    end, states = states_at(filter, start, problem.elapsed)
    used = ~jnp.isnan(data.x) & (data.weights > 0)
    if data.noise is None and isinstance(initial, Point):
        used &= slots > 0  # A known start has no density, and says nothing.
    source = jnp.where(used, jnp.arange(len(used)), jnp.argmax(used))

    def one(slot: Any, x: Scalar, noise: Any) -> tuple:
        state = jax.tree.map(lambda a: a[slot], states)
        if noise is None:
            value = filter.log_density(state, x)
            return value, density_status(setup, method, x, value)
        value, status = filter.log_probability(state, observation_of(noise, x))
        possible = fail_unless(noise.is_possible(x), Status.BAD_DATA)
        return value, first_failure(possible, status)

    values, statuses = jax.vmap(one)(
        slots[source], data.x[source], noise_at(data, source)
    )
    values = jnp.where(used, data.weights * values, 0)
    total = combined(Outcome(values, statuses, data.t[source]))
    reached = jnp.where(end.status == 0, total.reached, ts[0] + end.t)
    return Outcome(total.value, first_failure(end.status, total.status), reached)


class Sampling(NamedTuple):
    """The normal law of a sample's mean and variance: the mean, then the variance given it."""

    mean: Column
    mean_sd: Column
    variance: Column
    slope: Column
    variance_sd: Column
    informative: Column


def sampling_law(setup: Setup) -> tuple[Sampling, Solution]:
    model, forces, data, initial, method = setup
    ts, slots = distinct_times(data)
    solution = method.solve(make_problem(model, forces, ts, initial), False)
    mean = solution.mean[slots]
    second = solution.variance[slots]
    informative = second > 0  # Not at a known start.
    spread = jnp.where(informative, second, 1)
    count = 1 if data.count is None else data.count
    slope = jnp.zeros_like(mean)
    left = jnp.ones_like(mean)
    if data.variance is not None:
        higher = solution.each(lambda law: model.leading_law(law).higher_moments())
        third, fourth = (a[slots] for a in higher)
        finite = 1 if data.count is None else (count - 3) / (count - 1)
        slope = third / spread
        left = jnp.where(informative, fourth - finite * spread**2 - third * slope, 1)
    mean_sd = jnp.sqrt(spread / count)
    variance_sd = jnp.sqrt(left / count)
    return Sampling(mean, mean_sd, second, slope, variance_sd, informative), solution


def _moments(setup: Setup) -> Outcome:
    data = setup.data
    law, solution = sampling_law(setup)
    has_mean = ~jnp.isnan(data.mean) & law.informative
    miss = jnp.where(has_mean, jnp.nan_to_num(data.mean) - law.mean, 0)
    terms = [(has_mean, miss, law.mean_sd)]
    if data.variance is not None:
        rest = jnp.nan_to_num(data.variance) - law.variance - law.slope * miss
        # Without its mean, a variance keeps the spread that the mean would have explained.
        alone = jnp.hypot(law.variance_sd, law.slope * law.mean_sd)
        sd = jnp.where(has_mean, law.variance_sd, alone)
        terms.append((~jnp.isnan(data.variance) & law.informative, rest, sd))
    used, misses, sds = map(jnp.concatenate, zip(*terms, strict=True))
    squares = jnp.sum(jnp.where(used, (misses / sds) ** 2, 0))
    number = jnp.sum(used).astype(squares.dtype)
    value = -jnp.sum(jnp.where(used, jnp.log(2 * jnp.pi * sds**2), 0)) / 2
    if data.count is None:  # At its best value.
        inverse_count = squares / number + 1 / _LARGEST_COUNT
        value -= number * jnp.log(inverse_count) / 2
        squares /= inverse_count
    return Outcome(value - squares / 2, solution.status, solution.stats["reached"])
