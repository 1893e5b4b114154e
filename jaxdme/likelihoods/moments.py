"""The likelihood of `Moments`: the means and variances of samples of populations.

Each is taken as normal, with the sampling covariance that the model's own law gives. For a
sample of n, and central moments μ₂, μ₃ and μ₄,

    var(mean) = μ₂/n,   cov(mean, variance) = μ₃/n,   var(variance) = (μ₄ − μ₂² (n−3)/(n−1))/n.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..data.rows import distinct_times
from ..data.series import Column
from ..methods import Solution
from ..methods.problem import make_problem
from .base import Likelihood
from .setup import Outcome, Setup, as_one_group

# An estimated count of populations is kept below this.
_LARGEST_COUNT = 1e6


class Sampling(NamedTuple):
    """For each row, the normal law of a sample's mean, and of its variance given that mean.

    If the sample's mean is d above `mean`, its variance has the mean `variance` + `slope` d.
    A row is not `informative` if the law has no spread, as at a known start.
    """

    mean: Column
    mean_sd: Column
    variance: Column
    slope: Column
    variance_sd: Column
    informative: Column


def sampling_law(setup: Setup) -> tuple[Sampling, Solution]:
    """The sampling law, and the solve that it came from. With no `count`, it is for n = 1."""
    model, forces, data, initial, method = setup
    ts, slots = distinct_times(data)
    solution = method.solve(make_problem(model, forces, ts, initial), False)
    mean = solution.mean[slots]
    second = solution.variance[slots]
    informative = second > 0
    spread = jnp.where(informative, second, 1)
    count = 1 if data.count is None else data.count
    slope = jnp.zeros_like(mean)
    left = jnp.ones_like(mean)
    if data.variance is not None:
        higher = solution.each(lambda law: model.leading_law(law).higher_moments())
        third, fourth = (a[slots] for a in higher)
        # The variance is regressed on the mean. `left` is n times what that leaves of it.
        finite = 1 if data.count is None else (count - 3) / (count - 1)
        slope = third / spread
        left = jnp.where(informative, fourth - finite * spread**2 - third * slope, 1)
    mean_sd = jnp.sqrt(spread / count)
    variance_sd = jnp.sqrt(left / count)
    return Sampling(mean, mean_sd, second, slope, variance_sd, informative), solution


class OfMoments(Likelihood):
    """The rows are independent, so one solve gives the law of them all."""

    def of_groups(self, setup: Setup) -> Outcome:
        data = setup.data
        law, solution = sampling_law(setup)
        has_mean = ~jnp.isnan(data.mean) & law.informative
        miss = jnp.where(has_mean, jnp.nan_to_num(data.mean) - law.mean, 0)
        # Each term is normal, and has a flag for its use, a residual, and a standard deviation.
        terms = [(has_mean, miss, law.mean_sd)]
        if data.variance is not None:
            rest = jnp.nan_to_num(data.variance) - law.variance - law.slope * miss
            # Without its mean, a variance keeps the spread that the mean would explain.
            alone = jnp.hypot(law.variance_sd, law.slope * law.mean_sd)
            sd = jnp.where(has_mean, law.variance_sd, alone)
            terms.append((~jnp.isnan(data.variance) & law.informative, rest, sd))
        used, misses, sds = map(jnp.concatenate, zip(*terms, strict=True))
        squares = jnp.sum(jnp.where(used, (misses / sds) ** 2, 0))
        number = jnp.sum(used).astype(squares.dtype)
        value = -jnp.sum(jnp.where(used, jnp.log(2 * jnp.pi * sds**2), 0)) / 2
        if data.count is None:
            # The count then takes its likeliest value, for which 1/n is the mean square.
            inverse_count = squares / number + 1 / _LARGEST_COUNT
            value -= number * jnp.log(inverse_count) / 2
            squares /= inverse_count
        reached = solution.stats["reached"]
        return as_one_group(Outcome(value - squares / 2, solution.status, reached))
