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
from .._core.types import ArrayLike, Series
from ..data import Noise, TimeSeries
from ..data.noise import by_row
from ..data.series import Numbered, number_labels
from ..data.variables import noise_for, spread_over
from ..likelihoods.setup import require_compatible
from ..methods.forcing import Forces, require_model
from ..methods.problem import Initial
from ..policy.solves import for_data
from ..processes import Process
from ..schedules.grouped import as_given, grouped_in, is_grouped, map_grouped, matched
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
            forces, `initial` and the noise may then hold a `ByGroup`.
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
    times, paths = _paths((model, forces, initial), ts, key, labels, dt)
    numbers = np.repeat(np.arange(len(labels)), len(times))

    def tiled(field: Any) -> Any:
        if is_grouped(field) or field.ndim < len(shape):
            return field
        return _arrays_like(field).tile(field, (len(labels), 1)[: field.ndim])

    x = paths.reshape(-1, *shape[1:])
    noise = jax.tree.map(tiled, noise, is_leaf=is_grouped)
    if noise is not None:
        own = matched(noise, labels, numbers)
        own = by_row(own) if x.ndim == 1 else spread_over(own, x.shape)
        x = _observed(own, jax.random.fold_in(key, 2), x)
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


def _arrays_like(tree: Any) -> Any:
    """`numpy` if nothing is traced, since JAX compiles and keeps an operation for each length."""
    return jnp if is_traced(tree) else np


@functools.partial(cache.jit, size=0.5)
def _observed(noise: Noise, key: PRNGKeyArray, x: Any) -> Array:
    """Noisy values of the states `x`.

    They are not padded, since more rows would change the Poisson counts that a key gives.
    """
    return noise.sample(key, x)
