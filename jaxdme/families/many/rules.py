"""Sums over loci, by the cheapest quadrature rule that is accurate enough.

A rule replaces Σ f(locus) by Σ wⱼ f(entryⱼ). Its entries are the largest loci, with a
weight of 1, and the Chebyshev grid of `interpolation`, weighted so as to sum the interpolant
of f over the other loci. A second set of weights picks out the last Chebyshev coefficients
of f, and so estimates the error.

A model has several rules of growing size, and the last is the loci themselves. They lie end
to end in one table, so that one compiled loop serves them all, and the choice among them
can be made under `jit`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.loop import while_loop
from ..._core.precision import by_precision
from ..._core.tape import Iteration, Notes
from ..._core.trees import select
from ..._core.types import Flag, Pair, Points, Scalar
from . import interpolation
from .interpolation import FEW_LOCI, Axis, Columns, GridSize

T = TypeVar("T")
# Batches of n entries. The rows are the `Columns`, the weights and the weights of the error.
Batches = Float[Array, "batch row n"]

# Up to this many loci, the last rule takes them one by one.
MOST_EXACT = 100_000
# The estimated error that a rule may have, in float64 and in float32.
_TOLERANCE = 1e-6, 1e-3
# The entries in a batch, whose work should fit in cache; and the most if loci are few.
_BATCH = 16
_BATCH_OF_FEW = 25


class Rule(NamedTuple):
    """The batches of `table` from `first` up to `stop`.

    With few loci there is only one rule, which is the whole table, and the bounds are None.
    A derivative goes on to `stop_of_derivative`, since a weight of zero may have a slope.
    """

    table: Batches
    first: Any = None
    stop: Any = None
    stop_of_derivative: Any = None

    @property
    def is_of_many(self) -> bool:
        return self.first is not None

    def sum(self, terms: Callable[..., T]) -> tuple[T, T]:
        """The sum and its estimated error, where `terms(*columns)` evaluates one batch."""

        def body(carry: tuple, notes: Notes) -> Iteration:
            index, _ = carry
            stop = jnp.where(notes.is_recorded, self.stop_of_derivative, self.stop)
            after = index + 1, index + 1 < stop
            return Iteration(after, _weighted_sums(terms, self.table[index]))

        def add(total: T, batch: Array) -> tuple[T, None]:
            return jax.tree.map(jnp.add, total, _weighted_sums(terms, batch)), None

        terms = jax.jit(terms)  # so that it is traced once
        zero = _zeros_like_result(lambda: _weighted_sums(terms, self.table[0]))
        if self.is_of_many:
            start = self.first, jnp.array(True)
            most = len(self.table)
            _, both = while_loop(lambda a: a[1], body, start, zero, max_steps=most)
        else:
            both, _ = lax.scan(jax.checkpoint(add), zero, self.table)
        return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)

    def plain_sum(self, terms: Callable[..., Array]) -> Array:
        """The sum alone, which is quicker to compile and has no derivative."""
        table = lax.stop_gradient(self.table)
        of_batch = jax.jit(lambda batch: _weighted_sums(terms, batch)[0])
        zero = _zeros_like_result(lambda: of_batch(table[0]))
        bounds = (self.first, self.stop) if self.is_of_many else (0, len(table))
        return lax.fori_loop(*bounds, lambda i, total: total + of_batch(table[i]), zero)


class LociRules(eqx.Module):
    """The rules for a model's loci, from the cheapest to the most accurate.

    Args:
        columns: The numbers that describe the loci.
        sizes: The grid of each rule but the last, in growing order.
        is_even: Whether what is summed does not depend on the sign of an effect.

    Attributes:
        rules: The table, with arrays of bounds that have an entry for each rule.
        cheapest: The index of the rule to try first.
        extent: Σ |effect|, which is summed here because no polynomial follows |x|.
        last_range: The least and the greatest value in the last column, or NaN if any
            value is not finite.
        ends_exactly: Whether the last rule is the loci themselves.
    """

    rules: Rule
    cheapest: Array
    extent: Scalar
    last_range: Pair
    ends_exactly: bool = eqx.field(static=True)

    def __init__(
        self, columns: Columns, sizes: Sequence[GridSize], is_even: bool = False
    ) -> None:
        loci = len(columns[0])
        self.extent = jnp.sum(jnp.abs(lax.stop_gradient(columns[0])))
        # The sum is there because a minimum may pass over a NaN.
        last = columns[-1]
        self.last_range = jnp.stack([jnp.min(last), jnp.max(last)]) + 0 * jnp.sum(last)
        self.ends_exactly = loci <= MOST_EXACT
        # With two columns, the first rule is only for a second number that all loci share.
        is_varied = (self.last_range[0] != self.last_range[1]) & (len(columns) > 1)
        self.cheapest = is_varied.astype(jnp.int32)
        # The loci themselves have weights of 1, and no error.
        exact = columns, jnp.ones(loci), jnp.zeros(loci)
        if loci <= FEW_LOCI:
            width = math.ceil(loci / math.ceil(loci / _BATCH_OF_FEW))
            self.rules = Rule(_in_batches(*exact, width))
            return

        sizes = [size for size in sizes if size.total < loci]
        parts = _reduced(columns, sizes, is_even, self.last_range)
        # Unless the second number varies, only the first row of a grid has any weight.
        in_use = [size.kept + size.counts[0] for size in sizes]
        if self.ends_exactly:
            parts.append(_in_batches(*exact))
            in_use.append(loci)
        bounds = jnp.asarray(np.cumsum([0, *map(len, parts)]), jnp.int32)
        early = bounds[:-1] + np.ceil(np.divide(in_use, _BATCH)).astype(np.int32)
        stop = jnp.where(is_varied, bounds[1:], early)
        self.rules = Rule(jnp.concatenate(parts), bounds[:-1], stop, bounds[1:])

    def first_accurate(
        self, attempt: Callable[[Rule], tuple[T, Scalar]], has_law: Flag
    ) -> tuple[T, Flag]:
        """The result of the first rule with a small error, and whether there was one.

        `attempt(rule)` gives a result and its relative error. If no rule is accurate the
        result is NaN. Where `has_law` is false no rule could be, so the first is accepted.
        """
        if not self.rules.is_of_many:
            return attempt(self.rules)[0], jnp.array(True)
        table, *bounds = self.rules
        count = len(bounds[0])
        by_rule = jax.jit(lambda i: attempt(Rule(table, *(a[i] for a in bounds))))

        def go_on(carry: tuple) -> Flag:
            index, is_good, _ = carry
            return ~is_good & (index < count)

        def body(carry: tuple, _: Notes) -> Iteration:
            index, _, before = carry
            result, error = by_rule(index)
            is_good = (error < by_precision(*_TOLERANCE)) | ~has_law
            is_good |= (index == count - 1) & self.ends_exactly
            after = index + 1, is_good, select(is_good, result, before)
            return Iteration(after, counted=is_good)

        blank = _zeros_like_result(lambda: by_rule(self.cheapest)[0])
        start = self.cheapest, jnp.array(False), blank
        (_, is_good, result), _ = while_loop(go_on, body, start, None, max_steps=count)
        return nan_unless(is_good, result), is_good


def nan_unless(is_good: Flag, tree: T) -> T:
    """`tree` if `is_good`, and otherwise with NaN for each number that is not an integer."""
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    floats = jax.tree.map(lambda a: jnp.where(is_good, a, jnp.nan), floats)
    return eqx.combine(floats, rest)


def _reduced(
    columns: Columns, sizes: Sequence[GridSize], is_even: bool, last_range: Pair
) -> list[Batches]:
    """The rule of each of `sizes`.

    Only the largest rule is made from the loci. Each smaller one is made from the entries
    of the one before, which are far fewer.
    """
    places, rest = interpolation.set_aside(columns, sizes[-1].kept)
    weights = jnp.ones_like(columns[0]).at[places].set(0)
    columns = tuple(a[places] for a in columns)
    # Every second axis has the same range, so that its middle point stays in place.
    ranges = (last_range,) * (len(columns) - 1)
    found = []
    for size, smaller in zip(sizes[::-1], [*sizes[-2::-1], sizes[0]], strict=True):
        axes = interpolation.axes_for(size, (rest[0], *ranges), columns[0][0], is_even)
        on_grid = _grid_weights(axes, rest, weights)
        errors = _error_weights(axes, on_grid, last_range[0] == last_range[1])
        columns = interpolation.with_grid(columns, slice(size.kept), axes)
        weights = jnp.append(jnp.ones(size.kept), on_grid)
        found.insert(0, _in_batches(columns, weights, jnp.pad(errors, (size.kept, 0))))
        rest = tuple(a[smaller.kept :] for a in columns)
        weights = weights[smaller.kept :]
    return found


def _grid_weights(axes: Sequence[Axis], columns: Columns, weights: Points) -> Points:
    """The weights on the grid that sum an interpolant as `weights` do on `columns`.

    That sum is linear in the values on the grid, so the weights are its gradient.
    """

    def total(values: Points) -> Scalar:
        return weights @ interpolation.interpolate(axes, values[:, None], columns)[:, 0]

    return jax.grad(total)(jnp.zeros(math.prod(axis.count for axis in axes)))


def _error_weights(axes: Sequence[Axis], weights: Points, is_shared: Flag) -> Points:
    """Weights that take the last coefficients along each axis, times the number of loci.

    Two coefficients are taken, since symmetry may make every other one vanish. `is_shared`
    says that all loci lie on the middle of the second axis, where it makes no error.
    """
    first = axes[0]
    tails = [jnp.asarray(axis.to_coefficients()[-2:].sum(axis=0)) for axis in axes]
    table = lax.stop_gradient(weights).reshape(-1, first.count)
    by_effect = jnp.sum(table, axis=0)
    # The lowest effect is a point of the grid. Most loci may lie close to it, and their
    # error is then only in proportion to their distance from it.
    distances = first.mapped(first.points()) / first.mapped(first.high)
    share = 2 * first.count * (by_effect @ distances) / jnp.sum(by_effect)
    share = jnp.where(first.low < 0, 1, jnp.minimum(share, 1))
    errors = share * jnp.outer(jnp.sum(table, axis=1), tails[0])
    for tail in tails[1:]:
        errors += jnp.where(is_shared, 0, jnp.outer(tail, by_effect))
    return errors.ravel()


def _in_batches(
    columns: Columns, weights: Points, errors: Points, width: int = _BATCH
) -> Batches:
    """A rule's part of the table. The last entry is repeated, with no weight, to fill it."""
    padding = 0, -len(weights) % width
    rows = [jnp.pad(column, padding, "edge") for column in columns]
    rows += [jnp.pad(weights, padding), jnp.pad(errors, padding)]
    return jnp.stack([row.reshape(-1, width) for row in rows], axis=1)


def _weighted_sums(terms: Callable[..., T], batch: Float[Array, "row n"]) -> T:
    """What a batch adds to the sum and to its error, along a new first axis."""

    def weighted(values: Array) -> Array:
        weights = jnp.expand_dims(batch[-2:], range(2, values.ndim + 1))
        return jnp.sum(weights.astype(values.dtype) * values[None], axis=1)

    return jax.tree.map(weighted, terms(*batch[:-2]))


def _zeros_like_result(function: Callable[[], T]) -> T:
    """Zeros with the shapes of what `function()` returns, without running it."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function))
