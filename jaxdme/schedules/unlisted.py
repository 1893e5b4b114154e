"""Finding the jumps and pulses that a function of time does not list.

The function is sampled across the span. A jump is located by bisection. Elsewhere the
fourth difference δ⁴ of the samples gives the length over which a cubic follows them,

    ℓ = (tolerance / |δ⁴|)^¼ cells,

and where that is short, breaks are put ℓ apart. Solvers land on these as on any others.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import as_float
from .._core.devices import numbers_at_once
from .._core.own_code import is_users
from .._core.precision import epsilon, float_type
from .._core.trees import in_batches, select
from .._core.types import Flag, Points, Scalar, Vector
from .base import Piece, Schedule, ScheduleTree, schedules_in

# A pulse that lasts a two-thousandth of the span covers two samples.
CELLS = 4096
# The tolerance for δ⁴ and the least jump, as shares of the mean absolute deviation.
_TOLERANCE = 0.2
_LEAST_JUMP = 1e-3
# A solver sees a feature that is smooth over this many cells without help.
_WIDE = 16
# Rounding may change a sample by this many spacings of the floats.
_ROUNDING = 4
# Times are moved by this share of a cell, off the round numbers at which others break.
_OFFSET = 0.0137
# The components of a longer vector are mixed into this many.
_MOST_COLUMNS = 8

Samples = Float[Array, "cells columns"]


class Unlisted(Schedule):
    """The breaks that were found. Its value is the time, kept inside the piece.

    A function picks its own branch from the time, which rounding could get wrong.
    """

    edges: Points  # −∞, the breaks, and then ∞ for the rest
    cell: Scalar

    def value(self, t: Scalar, piece: Piece) -> Scalar:
        margin = _margin(t, self.cell)
        inside = jnp.clip(t, self.edges[piece] + margin, self._end(piece) - margin)
        return t + lax.stop_gradient(inside - t)

    def length(self, piece: Piece) -> Scalar:
        return self._end(piece) - self.edges[piece]

    def count(self) -> Any:
        return jnp.sum(jnp.isfinite(self.edges))

    def _start(self, t: Scalar) -> Piece:
        return jnp.searchsorted(self.edges, t, side="right").astype(jnp.int32) - 1

    def _end(self, cursor: Piece) -> Scalar:
        return self.edges[cursor + 1]


def may_hide_features(tree: Any) -> bool:
    """Whether any schedule in `tree` runs a user's code."""

    def hides(node: Any) -> bool:
        if not isinstance(node, Schedule):
            return False
        return node._is_opaque or (is_users(node) and not node.is_stepwise)

    return any(map(hides, jax.tree.leaves(tree, is_leaf=hides)))


def opaque_in(tree: Any) -> ScheduleTree:
    """The schedules in `tree` that may hide features, apart from what they are joined to."""
    found = []
    for schedule in filter(may_hide_features, schedules_in(tree)):
        is_joined = isinstance(schedule, ScheduleTree)
        found += opaque_in(schedule.parts).parts if is_joined else [schedule]
    return ScheduleTree(tuple(found))


def find_unlisted(
    signal: Callable[[Scalar], Any],
    own: Schedule,
    listed: Schedule,
    first: Scalar,
    last: Scalar,
) -> Unlisted:
    """The breaks that a function of time needs between two times.

    Args:
        signal: The function, which returns a pytree of arrays.
        own: A schedule at whose breaks `signal` is expected to break.
        listed: The schedules whose breaks are known already, and are not repeated.
        first: The start of the span.
        last: Its end.
    """
    cell = (last - first) / CELLS
    times = first + cell * as_float(np.linspace(_OFFSET, CELLS - _OFFSET, CELLS + 1))

    def columns(t: Scalar) -> Vector:
        return jnp.concatenate([_mixed(a) for a in jax.tree.leaves(signal(t))])

    size = sum(a.size for a in jax.tree.leaves(jax.eval_shape(signal, first)))
    at_once = max(numbers_at_once() // size, 1)
    values = in_batches(columns, at_once, times, recompute=False)
    rises = jnp.diff(values, axis=0)
    usual = _median_of_three(rises)
    spread = jnp.mean(jnp.abs(values - jnp.mean(values, axis=0)[None]), axis=0)
    # The rounding of a time moves a sample too.
    reach = jnp.maximum(jnp.abs(first), jnp.abs(last)) / cell
    noise = _ROUNDING * epsilon() * (jnp.abs(values[1:]) + reach * jnp.abs(usual))
    least = _LEAST_JUMP * spread[None] + 4 * noise + jnp.finfo(float_type()).tiny

    def locate(i: Any) -> tuple[Scalar, Flag]:
        t, is_jump = _bisected(columns, times[i], times[i + 1], usual[i], least[i])
        margin = 2 * _margin(t, cell)
        is_listed = listed._end(listed._start(t - margin)) <= t + margin
        return jnp.where(is_listed, jnp.inf, t), is_jump

    is_odd = jnp.any(jnp.abs(rises - usual) > least, axis=1)
    steepest, has_jump = _for_each(locate, is_odd)
    has_break = jax.vmap(lambda t: own._end(own._start(t)))(times[:-1]) <= times[1:]
    tolerance = _TOLERANCE * spread[None] + jnp.finfo(float_type()).tiny
    is_cut = _cuts(rises, has_jump | has_break, noise, tolerance)
    cuts = jnp.where(is_cut, times[:-1] + _OFFSET * cell, jnp.inf)
    found = jnp.where(has_jump | (is_odd & is_cut), steepest, cuts)
    (kept,) = jnp.nonzero(found < last, size=CELLS + 1, fill_value=CELLS)
    return Unlisted(jnp.append(-jnp.inf, jnp.append(found, jnp.inf)[kept]), cell)


def _margin(t: Scalar, cell: Scalar) -> Scalar:
    """A few roundings of the time `t`."""
    return 4 * epsilon() * (jnp.abs(t) + cell)


def _mixed(value: Any) -> Vector:
    """A value as a few finite numbers, among which a jump of any of its entries shows."""
    flat = as_float(value).ravel()
    flat = jnp.where(jnp.isfinite(flat), flat, 0)
    if len(flat) <= _MOST_COLUMNS:
        return flat
    rows = jnp.pad(flat, (0, -len(flat) % _MOST_COLUMNS)).reshape(-1, _MOST_COLUMNS)
    # Uneven weights, so that one component's rise does not cancel another's fall.
    weights = 2 + jnp.sin(jnp.arange(len(rows), dtype=float_type()))
    return jnp.sum(weights[:, None] * rows, axis=0)


def _median_of_three(rows: Samples) -> Samples:
    """The median of each row and its neighbours, which a single jump does not change."""
    padded = jnp.concatenate([rows[2:3], rows, rows[-3:-2]])
    before, after = padded[:-2], padded[2:]
    return jnp.clip(rows, jnp.minimum(before, after), jnp.maximum(before, after))


def _for_each(
    locate: Callable, chosen: Bool[Array, " cells"]
) -> tuple[Points, Bool[Array, " cells"]]:
    """`locate(i)` for the chosen cells alone, which are usually few."""

    def visit(state: tuple) -> tuple:
        waiting, times, jumps = state
        i = jnp.argmax(waiting)
        t, is_jump = locate(i)
        return waiting.at[i].set(False), times.at[i].set(t), jumps.at[i].set(is_jump)

    start = chosen, jnp.zeros(CELLS), jnp.zeros(CELLS, bool)
    return lax.while_loop(lambda state: jnp.any(state[0]), visit, start)[1:]


def _bisected(
    columns: Callable, low: Scalar, high: Scalar, usual: Vector, least: Vector
) -> tuple[Scalar, Flag]:
    """Where in a cell the rise is furthest from the `usual` one, and whether that is a jump."""

    def excess(start: tuple, end: tuple) -> Scalar:
        share = (end[0] - start[0]) / (high - low)
        return jnp.max(jnp.abs(end[1] - start[1] - share * usual) / least)

    def halve(_: int, bracket: tuple) -> tuple:
        start, end = bracket
        t = (start[0] + end[0]) / 2
        middle = t, columns(t)
        is_early = excess(start, middle) > excess(middle, end)
        return select(is_early, (start, middle), (middle, end))

    bracket = (low, columns(low)), (high, columns(high))
    start, end = lax.fori_loop(0, jnp.finfo(float_type()).nmant, halve, bracket)
    return end[0], excess(start, end) > 1


def _cuts(
    rises: Samples, has_break: Bool[Array, " cells"], noise: Samples, tolerance: Any
) -> Bool[Array, " cells"]:
    """The cells that begin a piece, so that no piece is much longer than ℓ."""
    fourth = jnp.abs(jnp.diff(rises, 3, axis=0)) - 16 * noise[2:-1]
    roughness = jnp.max(jnp.maximum(fourth, 0) / tolerance, axis=1)
    straddles = has_break[:-3] | has_break[1:-2] | has_break[2:-1] | has_break[3:]
    roughness = jnp.pad(jnp.where(straddles, 0, roughness), (2, 1), "edge")
    density = jnp.minimum(jnp.sqrt(jnp.sqrt(roughness)), 1)
    is_rough = density > 1 / _WIDE
    pieces = jnp.floor(jnp.cumsum(jnp.where(is_rough, density, 0)))
    changes = (is_rough[1:] != is_rough[:-1]) | (pieces[1:] > pieces[:-1])
    return jnp.append(False, changes)
