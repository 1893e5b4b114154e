"""The likelihood of a series with a hidden state, by any method's filter.

    log L = Σ log p(yᵢ | y₁ … yᵢ₋₁)

For each row the filter predicts the law, and then updates it by the observation y.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.kernel import as_one_kernel
from .._core.status import Status, fail_unless, first_failure
from .._core.trees import replaced, select
from ..data.noise import observation_of
from ..data.rows import Rows, rows_of
from ..data.variables import joint_observation
from ..laws import Law, Point
from ..methods import Ensemble, Filter, FilterState, Observation
from ..methods.matrices import NodeMethod
from ..methods.problem import make_problem
from .base import Likelihood
from .setup import Outcome, Setup, data_cover, of_group

T = TypeVar("T")

# Each gap's derivative keeps a record of its steps. Beyond this many rows, it is cheaper
# to redo them.
_MOST_ROWS_KEPT = 20_000


class Filtered(NamedTuple):
    """One group's log-likelihood, and the filter's states, with a first axis for the rows.

    `priors` are from just before each row's observation, and `posteriors` from just after.
    """

    outcome: Outcome
    filter: Filter
    priors: FilterState
    posteriors: FilterState


class FilteredSeries(Likelihood):
    """Each group is filtered by itself, by the setup's method."""

    def of_groups(self, setup: Setup) -> Outcome:
        rows = rows_of(setup.data)
        recompute = rows.t.size > _MOST_ROWS_KEPT or _is_large(setup)
        run = functools.partial(run_filter, setup, recompute=recompute)
        return for_each_group(lambda group: run(group).outcome, setup, rows)


def _is_large(setup: Setup) -> bool:
    """Whether the record of even one gap's steps is large."""
    is_product = isinstance(setup.method, NodeMethod) and setup.data.x.ndim > 1
    return is_product or isinstance(setup.method, Ensemble)


def for_each_group(function: Callable[[Rows], T], setup: Setup, rows: Rows) -> T:
    """`function` of each group's rows, stacked, in the way that suits the method."""
    if len(rows.t) == 1:
        found = function(jax.tree.map(lambda a: a[0], rows))
        return jax.tree.map(lambda a: a[None], found)
    if isinstance(setup.method, NodeMethod | Ensemble):
        # One group's matrices or particles fill the cache, so the groups take turns.
        return lax.map(jax.checkpoint(function, prevent_cse=False), rows)
    return jax.vmap(function)(rows)


def run_filter(
    setup: Setup,
    rows: Rows,
    tilts: Float[Array, "L ..."] | None = None,
    recompute: bool = False,
) -> Filtered:
    """Filter one group's rows in order.

    Args:
        tilts: A pair (a, b) for each row, which multiplies that row's law by
            exp(a·dx + b·dx²), with dx the distance from its mean. They must be zero. The
            log-likelihood's gradient in them gives the moments of the smoothed state. For
            k variables a is a row of k numbers, with the k rows of b below it.
        recompute: Whether a derivative redoes each row, to save memory.
    """
    model, forces, data, initial, method = of_group(setup, rows.place[0])
    is_exact = data.noise is None
    first = rows.t[0] if data.start is None or is_exact else data.start
    # Exact values of several variables come here too, since some may be missing in a row.
    if is_exact and initial is None:
        initial = Point(rows.x[0])
    ts = jnp.append(first, rows.t)
    problem = make_problem(model, forces, ts, initial, data_cover(model, data))
    # Fixed nodes must hold wherever the state can get between two observations.
    last_seen = lax.cummax(jnp.append(first, jnp.where(rows.seen, rows.t, first)))
    longest = jnp.max(rows.t - last_seen[:-1])
    problem = replaced(problem, longest_gap=longest, stream=rows.place[0])
    filter, start = method.filter(problem)

    def next_row(state: FilterState, entry: tuple) -> tuple[FilterState, tuple]:
        """The state after one row; and its term, with the states before and after it."""
        row, tilt = entry
        if row.x.ndim:
            values = jnp.where(row.seen, row.x, jnp.nan)
            observation = joint_observation(row.noise, values, model.domain)
        else:
            observation = observation_of(row.noise, row.x)
        prior = filter.predict_for(state, row.t - first, observation)
        posterior, term = filter.update(prior, observation)
        can_be = is_exact or jnp.all(row.noise.is_possible(row.x) | jnp.isnan(row.x))
        possible = fail_unless(can_be, Status.BAD_DATA)
        if is_exact:  # The series is conditional on its first row.
            term = jnp.where(row.t == first, 0, term)
        status = first_failure(prior.status, possible, posterior.status)
        posterior = posterior._replace(status=status)
        # A row that is missing, or is padding, leaves the prediction as it is.
        posterior, term = select(row.seen, (posterior, term), (prior, 0.0))
        if tilt is not None:
            tilted = _tilt(filter.law(posterior), tilt)
            posterior, gain = filter.update(posterior, tilted)
            term += gain
        return posterior, (term, prior, posterior)

    body = jax.checkpoint(next_row, prevent_cse=False) if recompute else next_row
    run = functools.partial(lax.scan, body, start, (rows, tilts))
    # With several variables, launching each row's operations costs as much as they do.
    end, (terms, priors, posteriors) = as_one_kernel(run) if rows.x.ndim > 1 else run()
    variance = filter.sampling_variance(end)
    outcome = Outcome(jnp.sum(terms), end.status, first + end.t, variance)
    return Filtered(outcome, filter, priors, posteriors)


def _tilt(law: Law, tilt: Array) -> Observation:
    """One row's tilt, as an observation that the filter can take."""
    centre = lax.stop_gradient(law.mean)

    def exponent(x: Array) -> Array:
        if x.ndim == 1:
            return (x - centre) * (tilt[0] + tilt[1] * (x - centre))
        offsets = x - centre[None]
        return jnp.sum(offsets * (tilt[:1] + offsets @ tilt[1:]), axis=1)

    return Observation(exponent, infinitesimal=True)
