"""Made-up data from a model."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core import cache
from .._core.arrays import is_traced
from .._core.checks import require_count
from .._core.status import earliest_failure, raise_on_failure
from .._core.types import ArrayLike, Series
from ..data import Noise, TimeSeries
from ..data.noise import by_row
from ..data.series import Numbered, number_labels
from ..data.variables import noise_for, spread_over
from ..likelihoods.setup import require_compatible
from ..methods.forcing import Forces, require_model
from ..methods.problem import Initial, standard_inputs
from ..policy.solves import for_data
from ..processes import Process
from ..schedules.grouped import (
    as_given,
    grouped_in,
    is_grouped,
    levels_for_row,
    map_grouped,
    matched,
    with_draws_by_row,
)
from ..schedules.random import count_effects, random_in, with_draws
from .solve import solve


def simulate(
    model: Process,
    forces: Forces,
    ts: ArrayLike,
    key: PRNGKeyArray,
    initial: Initial = None,
    noise: Noise | Sequence[Noise] | None = None,
    *,
    groups: int | Sequence[Hashable] = 1,
    dt: ArrayLike | None = None,
) -> TimeSeries:
    """Simulate trajectories of dx = a dt + g dW, and observe each as y ~ p(y | x).

    Args:
        model: As for `solve`.
        forces: As for `solve`.
        ts: The times of the start and of the observations.
        key: A JAX random key.
        initial: As for `solve`.
        noise: p(y | x), or None for y = x. A field may have one value for each time.
            For several variables it may be a list, with a noise for each.
        groups: How many independent trajectories, or a label for each. The model, the
            forces, `initial` and the noise may then hold a `ByGroup` or a `Random`.
        dt: As for `Ensemble`.

    Returns:
        The observations, with the groups labelled from 0 unless labels were given.

    Example:
        >>> problem = dme.OrnsteinUhlenbeck(1.0), {"mu": 0.0, "beta": 1.0}, [0, 1, 2]
        >>> dme.simulate(*problem, jax.random.key(0), dme.Point(0.0), groups=5)
        TimeSeries(15 rows in 5 groups, exact)
    """
    require_model(model)
    shape = np.size(ts), *np.shape(model.domain)[:-1]
    noise = noise_for(noise, shape)
    require_compatible(model, noise)
    is_count = isinstance(groups, int | np.integer | float)
    if is_count:
        require_count(groups, "groups", 1, 100_000_000)
    labels = tuple(range(groups)) if is_count else number_labels(groups).labels
    if not is_count and len(labels) != len(groups):
        raise ValueError("Two of `groups` have the same label. Give each its own.")
    parts = model, forces, initial
    draws = None
    if effects := count_effects((parts, noise)):
        draws = jax.random.normal(jax.random.fold_in(key, 1), (len(labels), effects))
    if own := len(random_in(parts)):
        times, paths = _drawn_paths(
            parts, ts, key, labels, dt, cast(Array, draws)[:, :own]
        )
    else:
        times, paths = _paths(parts, ts, key, labels, dt)
    numbers = np.repeat(np.arange(len(labels)), len(times))

    def tiled(field: Any) -> Any:
        if is_grouped(field) or field.ndim < len(shape):
            return field
        return _arrays_like(field).tile(field, (len(labels), 1)[: field.ndim])

    x = paths.reshape(-1, *shape[1:])
    noise = jax.tree.map(tiled, noise, is_leaf=is_grouped)
    if noise is not None:
        each = matched(noise, labels, numbers)
        if draws is not None:
            each = with_draws_by_row(each, draws[numbers, own:], len(x))
        each = by_row(each) if x.ndim == 1 else spread_over(each, x.shape)
        x = _observed(each, jax.random.fold_in(key, 2), x)
    group = None if is_count and groups == 1 else Numbered(labels, numbers)
    return TimeSeries(_arrays_like(times).tile(times, len(labels)), x, group, noise)


def _paths(
    parts: tuple, ts: ArrayLike, key: PRNGKeyArray, labels: tuple, dt: Any
) -> tuple[Series, Float[Array, "groups times ..."]]:
    """The times, and a path for each of `labels`. `parts` are the model, forces and start.

    Groups for which those are the same are simulated together.
    """

    def run(parts: tuple, key: PRNGKeyArray, count: int) -> Any:
        model, forces, initial = parts
        solution = solve(model, forces, ts, initial, for_data(key, count, dt))
        found = solution.ts, cast(Any, solution).paths
        times, paths = found if is_traced(found) else jax.device_get(found)
        return times, paths.swapaxes(0, 1)

    nodes = grouped_in(parts)
    if not nodes:
        return run(parts, key, len(labels))
    parts = as_given(parts)
    levels = zip(*(node.levels_of(labels) for node in grouped_in(parts)), strict=True)
    classes = number_labels(levels).numbers
    solutions = []
    for number, first in enumerate(np.unique(classes, return_index=True)[1]):
        own = map_grouped(lambda node, first=first: node.of(labels[first]), parts)
        count = int(np.sum(classes == number))
        solutions.append(run(own, jax.random.fold_in(key, 3 + number), count))
    paths = _arrays_like(solutions).concatenate([paths for _, paths in solutions])
    return solutions[0][0], paths[np.argsort(np.argsort(classes, kind="stable"))]


def _drawn_paths(
    parts: tuple, ts: ArrayLike, key: PRNGKeyArray, labels: tuple, dt: Any, draws: Array
) -> tuple[Series, Float[Array, "groups times ..."]]:
    """`_paths`, for `parts` with random effects. Each group has a row of `draws`."""
    parts = matched(parts, labels, np.arange(len(labels)))
    keys = jax.random.split(jax.random.fold_in(key, 3), len(labels))

    def run(place: Any, throw: bool = False) -> tuple:
        model, forces, initial = levels_for_row(parts, place)
        inputs = standard_inputs(model, forces, ts, initial)
        method = for_data(keys[place], 1, dt)
        found: Any = solve(
            *with_draws(inputs, draws[place]), method=method, throw=throw
        )
        return found.ts, found.paths[:, 0], found.status

    times, paths, statuses = jax.vmap(run)(jnp.arange(len(labels)))
    if not is_traced(statuses) and statuses.any():
        run(int(jnp.argmax(statuses != 0)), throw=True)  # This says what is wrong.
    return times[0], raise_on_failure(paths, earliest_failure(statuses))


def _arrays_like(tree: Any) -> Any:
    """`numpy` if nothing is traced, since JAX compiles and keeps an operation for each length."""
    return jnp if is_traced(tree) else np


@functools.partial(cache.jit, size=0.5)
def _observed(noise: Noise, key: PRNGKeyArray, x: Any) -> Array:
    """Noisy values of the states `x`.

    They are not padded, since more rows would change the Poisson counts that a key gives.
    """
    return noise.sample(key, x)
