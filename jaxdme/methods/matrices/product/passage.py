"""The first passage of one variable, on a product of nodes whose edge lies on the level.

The nodes on that edge keep what reaches them. A function that is held there is no mirrored
one, so the derivatives beside the edge are finite differences, which reach no further than
it. A level on an end of the domain that absorbs needs none of this: its chance is the atom.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._core.arrays import as_float
from ...._core.precision import float_type
from ...._core.status import Status, fail_unless, first_failure
from ...._core.trees import replaced, stop_gradients
from ...._core.types import Pair, Scalar
from ....processes import interval_of
from ....processes.stopped import Levels
from ...filter import FilterState
from ...passage import Exits
from ...problem import Problem
from ..accuracy import probability_error
from ..basis import Basis, basis_of, interpolation
from ..exponential import product
from ..nodes import nodes_on
from .axes import span_of
from .filter import ProductFilter, places_on
from .law import margin
from .solution import ROUGHER

# So many rows beside a level are finite differences, and the kernel reaches no further.
_ROWS = 11
# The time that has been waited is summed over the save times and so many even ones.
_TIMES = 48


def checked_exits(
    problem: Problem,
    filters: list[ProductFilter],
    variable: int,
    levels: Levels,
    tolerance: Any,
) -> Exits:
    """The exits by the first of two filters. They fail unless the second, coarser one agrees."""
    reached, density, spent, end = _run(problem, filters[0], variable, levels)
    other, _, _, other_end = _run(
        *stop_gradients((problem, filters[1], variable, levels))
    )
    pair = lax.stop_gradient(reached), other
    errors = jnp.max(jnp.abs(pair[0] - other), axis=1)
    is_close = (jnp.max(errors) <= ROUGHER * tolerance / 2) & (other_end.status == 0)
    status = first_failure(end.status, fail_unless(is_close, Status.GRID_TOO_COARSE))
    relative = jnp.max(probability_error(*pair))
    return Exits(reached, density, errors, relative, spent, None, status, end.t)


def _run(
    problem: Problem, filter: ProductFilter, variable: int, levels: Levels
) -> tuple:
    """The chance of each level and its rate at the save times, its integral, and the last state."""
    filter, start, reading = _stopped(problem, filter, variable, levels)
    even = problem.elapsed[-1] * np.linspace(0, 1, _TIMES, dtype=float_type())
    times = jnp.concatenate([problem.elapsed, even])
    order = jnp.argsort(times)

    @jax.checkpoint
    def next_time(state: FilterState, t: Scalar) -> tuple[FilterState, Array]:
        state = filter.predict(state, t)
        both = jnp.stack([margin(a, variable) for a in (state.y, filter.rate(state))])
        return state, product(both, reading.T)

    end, found = lax.scan(next_time, start, times[order])
    # At the start the masses may be a point's, which only the law itself can place.
    x, weights = problem.initial.nodes()
    signs = (1, -1)
    beyond = [
        0.0 if a is None else jnp.sum(weights, where=sign * (x[:, variable] - a) <= 0)
        for a, sign in zip(levels, signs, strict=True)
    ]
    is_first = (times[order] == 0)[:, None]
    reached = jnp.where(is_first, as_float(beyond)[None], found[:, 0])
    rates = jnp.where(is_first, 0, found[:, 1])
    gaps = jnp.diff(times[order])[:, None]
    spent = jnp.sum(
        gaps * (reached[1:] + reached[:-1]) / 2
        - gaps**2 * jnp.diff(rates, axis=0) / 12,
        0,
    )
    saves = jnp.argsort(order)[: len(problem.ts)]
    return reached[saves], rates[saves], spent, end


def _stopped(
    problem: Problem, filter: ProductFilter, variable: int, levels: Levels
) -> tuple[ProductFilter, FilterState, Float[Array, "2 n"]]:
    """The filter that stops at the levels, and its start; and the rows that read their chances."""
    axis = filter.axes[variable]
    spacing, count = axis.spacing, len(axis.x)
    ends = as_float([*interval_of(problem.forcing.model, variable)])
    is_given = jnp.asarray(levels.are_given)
    at = jnp.stack([ends[side] if a is None else a for side, a in enumerate(levels)])
    is_an_end = is_given & (at == ends) & spacing.reaches_ends
    holds = is_given & ~is_an_end
    inside = span_of(spacing, jnp.where(holds, at, axis.x[count // 2]))
    span = jnp.where(
        holds,
        inside,
        jnp.where(is_an_end, spacing.limits().astype(float_type()), axis.span),
    )
    basis = _holding(basis_of(count, float_type()), holds)
    axes = [*filter.axes]
    axes[variable] = nodes_on(spacing, span, basis)
    keeps = [jnp.zeros(2, bool)] * len(axes)
    keeps[variable] = holds
    filter = replaced(filter, axes=tuple(axes), keeps=tuple(keeps)).prepared()

    def kernel(x: Array) -> Array:
        """Beyond a level a function is continued by a half turn about its value there."""
        x = jnp.clip(x, *jnp.where(is_given, at, as_float([-np.inf, np.inf])))
        places, is_inside = places_on(axes[variable], x)
        numbers = np.arange(count + 2 * _ROWS, dtype=float_type())
        wide = interpolation(places + _ROWS, numbers, len(numbers) - 1, jnp)
        return product(jnp.where(is_inside[:, None], wide, 0), _folding(count, holds))

    start = filter.start(problem, {variable: kernel})
    absorbs = filter.law(start).parts[variable].absorbs
    is_in_order = (span[0] < span[1]) & jnp.all((at >= ends[0]) & (at <= ends[1]))
    status = first_failure(
        fail_unless(is_in_order, Status.GRID_TOO_SMALL),
        start.status,
        fail_unless(jnp.all(absorbs | ~is_an_end), Status.END_UNSUITED),
    )
    reading = jnp.where(holds[:, None], basis.edges, basis.to_atoms)
    return (
        filter,
        start._replace(status=status),
        jnp.where(is_given[:, None], reading, 0),
    )


def _holding(basis: Basis, holds: Pair) -> Basis:
    """`basis`, with the derivatives for a function that is held on each edge that `holds`."""
    count = len(basis.places)
    rows = min(_ROWS, count // 2)
    first, second = jnp.asarray(basis.first), jnp.asarray(basis.second)
    slopes, bends = (a[:rows].astype(float_type()) for a in _differences(count))
    for side, (where, flip) in enumerate([(np.s_[:rows], 1), (np.s_[-rows:], -1)]):
        own = flip * slopes[::flip, ::flip], bends[::flip, ::flip]
        first = first.at[where].set(jnp.where(holds[side], own[0], first[where]))
        second = second.at[where].set(jnp.where(holds[side], own[1], second[where]))
    return basis._replace(first=first, second=second)


@functools.cache
def _differences(count: int) -> Float[np.ndarray, "2 rows n"]:
    """The first rows of d/du and of d²/du². Each is as wide as it can be and stay central."""
    tables = np.zeros((2, _ROWS, count + 2 * _ROWS))
    for row in range(1, _ROWS):
        offsets = (
            np.arange(-1, 4) if row == 1 else np.arange(-min(row, 5), min(row, 5) + 1)
        )
        weights = np.linalg.inv(np.vander(offsets.astype(float), increasing=True))
        for order in (1, 2):
            scale = math.factorial(order) * (count - 1) ** order
            tables[order - 1, row, row + offsets] = scale * weights[order]
    return tables[..., :count]


def _folding(count: int, holds: Pair) -> Array:
    """From a function's values at the nodes to those at `_ROWS` more beyond each edge."""
    own = np.eye(count, dtype=float_type())
    below, above = own[_ROWS:0:-1], own[-2 : -_ROWS - 2 : -1]
    below = jnp.where(holds[0], 2 * own[:1] - below, below)
    above = jnp.where(holds[1], 2 * own[-1:] - above, above)
    return jnp.vstack([below, own, above])
