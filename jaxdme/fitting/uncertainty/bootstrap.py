"""The parametric bootstrap: data are simulated from the fitted model, and fitted again.

Each replicate has the times, the noise and the missing values of the real data.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core import cache
from ..._core.checks import require_count
from ..._core.precision import at_full_precision
from ..._core.progress import progress_bar
from ..._core.status import Code, Status, earliest_failure, fault_of, raise_on_failure
from ..._core.trees import replaced
from ...data import Moments, Snapshots
from ...data.rows import Rows, distinct_times, in_data_order, noise_by_row, rows_of
from ...data.series import group_numbers
from ...laws import Point
from ...likelihoods.moments import sampling_law
from ...likelihoods.setup import Setup, of_group
from ...policy.solves import for_data
from ...schedules.grouped import with_draws_by_row
from ...schedules.random import random_in
from ...solving.solve import solve
from ..search.accuracy import after_a_fit
from ..search.curvature import Minimum
from ..search.estimate import Estimate
from ..search.jump_times import jump_places
from ..search.objective import Cost
from ..search.optimiser import descend
from ..search.search import Search
from .intervals import estimated, normal_quantile

# The most iterations, and the tolerance, of each new fit.
_ITERATIONS = 200
_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """Estimates from simulated data.

    Attributes:
        estimates: By name, with one row for each replicate that converged.
        failed: How many did not, and are left out.
    """

    estimates: dict[str, np.ndarray]
    failed: int

    @property
    def standard_errors(self) -> dict[str, Any]:
        """The standard deviation of each estimate over the replicates."""
        return {name: np.std(a, axis=0, ddof=1) for name, a in self.estimates.items()}

    def confidence_interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`, by the percentiles of the replicates."""
        normal_quantile(level)  # It checks the level.
        tails = [(1 - level) / 2, (1 + level) / 2]
        low, high = np.quantile(estimated(self.estimates, name), tails, axis=0)
        return low, high


def run(fit: Estimate, key: PRNGKeyArray, replicates: int, progress: bool) -> Bootstrap:
    """Simulate and fit the replicates, one after another."""
    require_count(replicates, "replicates", 2, 1_000_000)
    setup, point = _one_row_each(fit.cost.setup), fit.point
    found = []

    def fit_again(cost: Cost) -> Minimum:
        """A jump time needs a new scan. Any other optimum is near the first estimate."""
        if jump_places(cost) and (
            end := Search(cost, _ITERATIONS).from_start(point.raw)
        ):
            return end
        start = point.restarted(cost, point.raw, held=())
        return descend(cost, start, _TOLERANCE, _ITERATIONS)

    with progress_bar("Bootstrap", replicates, progress, delay=3) as bar:
        for subkey in jax.random.split(key, replicates):
            data = raise_on_failure(*_replicate(setup, subkey), _why_not_simulated)
            cost = dataclasses.replace(fit.cost, setup=setup._replace(data=data))
            again = after_a_fit(cost, fit_again, is_new_data=True)
            if again.converged:
                found.append(cost.unknowns.by_name(cost.unknowns.to_values(again.raw)))
            bar.update()
    if len(found) < 2:
        raise ValueError(
            f"Only {len(found)} of {replicates} replicates converged. See the fit's warnings."
        )
    estimates = {name: np.array([row[name] for row in found]) for name in found[0]}
    return Bootstrap(estimates, replicates - len(found))


def _one_row_each(setup: Setup) -> Setup:
    """`setup` with a row for each population, since a weight of n stands for n draws."""
    data = setup.data
    if isinstance(data, Moments) and data.count is None:
        raise ValueError("A bootstrap of Moments needs their `count`.")
    if not isinstance(data, Snapshots):
        return setup
    weights = np.asarray(data.weights)
    if (weights != weights.round()).any():
        raise ValueError("A bootstrap of Snapshots needs whole numbers as weights.")
    rows = np.repeat(np.arange(len(weights)), weights.astype(int))
    noise = jax.tree.map(lambda a: a[rows] if a.ndim else a, data.noise)
    ts, _ = distinct_times(data)
    single = Snapshots(data.t[rows], data.x[rows], None, noise, start=ts[0])
    return setup._replace(data=single)


@cache.jit
@at_full_precision
def _replicate(setup: Setup, key: PRNGKeyArray) -> tuple[Any, Code]:
    """New data like the setup's, and the status of their simulation."""
    data = setup.data
    if isinstance(data, Moments):
        return _moments(setup, key)
    process_key, noise_key = jax.random.split(key)
    if effects := len(random_in(setup)):
        shape = len(data.labels), effects
        draws = jax.random.normal(jax.random.fold_in(key, 2), shape)
        setup = with_draws_by_row(setup, draws[group_numbers(data)], len(data.t))
    simulated = _populations if isinstance(data, Snapshots) else _series
    x, status = simulated(setup, process_key)
    x = x if data.noise is None else noise_by_row(setup.data).sample(noise_key, x)
    return replaced(data, x=jnp.where(jnp.isnan(data.x), jnp.nan, x)), status


def _moments(setup: Setup, key: PRNGKeyArray) -> tuple[Moments, Code]:
    """Draw sample moments from the same normal law by which the likelihood scores them.

    Adding 0 times the real data copies their missing values.
    """
    data = setup.data
    law, solution = sampling_law(setup)
    normals = jax.random.normal(key, (2, len(data.t)))
    first, second = jnp.where(law.informative[None, :], normals, 0)
    miss = law.mean_sd * first
    new = replaced(data, mean=law.mean + miss + 0 * data.mean)
    if data.variance is not None:
        variance = law.variance + law.slope * miss + law.variance_sd * second
        new = replaced(new, variance=variance + 0 * data.variance)
    return new, solution.status


def _populations(setup: Setup, key: PRNGKeyArray) -> tuple[jax.Array, Code]:
    """The states behind `Snapshots`. Each row has a path of its own, seen at one time."""
    model, forces, data, initial, _ = setup
    ts, slots = distinct_times(data)
    method = for_data(key, len(slots))
    solution: Any = solve(model, forces, ts, initial, method, throw=False)
    return solution.paths[slots, jnp.arange(len(slots))], solution.status


def _series(setup: Setup, key: PRNGKeyArray) -> tuple[jax.Array, Code]:
    """The states behind a `TimeSeries`. An exact series keeps its real first value."""
    data = setup.data

    def one(rows: Rows, key: PRNGKeyArray) -> tuple[jax.Array, Code]:
        model, forces, _, initial, _ = of_group(setup, rows.place[0])
        exact, method = data.noise is None, for_data(key, 1)
        first = rows.t[0] if exact or data.start is None else data.start
        start = Point(rows.x[0]) if exact else initial
        if exact and rows.x.ndim > 1 and initial is not None:
            # A variable that was not seen at first is drawn from the initial law.
            drawn: Any = solve(model, forces, rows.t[:1], initial, method, throw=False)
            start = Point(jnp.where(jnp.isnan(rows.x[0]), drawn.paths[0, 0], rows.x[0]))
        ts = jnp.append(first, rows.t)
        solution: Any = solve(model, forces, ts, start, method, throw=False)
        return solution.paths[1:, 0], solution.status

    rows = rows_of(data)
    x, statuses = jax.vmap(one)(rows, jax.random.split(key, len(rows.t)))
    return in_data_order(data, rows, x), earliest_failure(statuses)


def _why_not_simulated(status: Status) -> str:
    return (
        f"The fitted model could not be simulated for a bootstrap. {fault_of(status).problem} "
        "Use the fit's `confidence_interval` instead."
    )
