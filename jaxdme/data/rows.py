"""The rows of data, arranged as likelihoods need them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import is_traced, rounded_up
from .._core.trees import replaced
from .._core.types import ArrayLike, Series
from ..schedules.grouped import is_grouped, of_rows
from .noise import by_row
from .populations import Moments, Snapshots
from .series import Column, TimeSeries, is_missing, seen_rows
from .variables import spread_over


class Rows(NamedTuple):
    """One group's observations, with those that are missing moved to the end."""

    t: Float[Array, "... L"]
    x: Float[Array, "... L"]
    seen: Bool[Array, "... L"]
    noise: Any  # every field has one entry per row
    place: Int[Array, "... L"]  # the row's place in the data


def rows_of(data: TimeSeries) -> Rows:
    """The rows of all the groups, each padded to one length with unseen copies of its last."""
    members = data._members
    places = jnp.arange(members.shape[1], dtype=jnp.int32)
    missing = is_missing(data.x)
    seen = (members >= 0) & ~missing[members]

    def closed_up() -> Int[Array, "G L"]:
        order = jnp.argsort(~seen, axis=1, stable=True)
        return jnp.take_along_axis(members, order, axis=1)

    def one(members: Int[Array, " L"], count: Int[Array, ""]) -> Rows:
        index = members[jnp.minimum(places, jnp.maximum(count - 1, 0))]
        # A group with no observations borrows a row, to keep its numbers finite.
        index = jnp.where(count > 0, index, jnp.argmax(~missing).astype(index.dtype))
        return Rows(
            data.t[index], data.x[index], places < count, noise_at(data, index), index
        )

    # The sort would cost more than a closed-form likelihood.
    ordered = jax.lax.cond(missing.any(), closed_up, lambda: members)
    return jax.vmap(one)(ordered, jnp.sum(seen, axis=1, dtype=jnp.int32))


def with_unseen(rows: Rows, times: Any, xp: Any = jnp) -> tuple[Rows, Any]:
    """One group's `rows` with an unseen one at each of `times`, and where those are."""
    count = len(rows.t)
    all_times = xp.concatenate([rows.t, times])
    order = xp.argsort(all_times, stable=True)
    merged = jax.tree.map(lambda a: a[xp.minimum(order, count - 1)], rows)
    merged = merged._replace(t=all_times[order], seen=merged.seen & (order < count))
    return merged, xp.argsort(order)[count:]


def noise_at(data: TimeSeries | Snapshots, rows: Any) -> Any:
    """The noise, with an entry for each of `rows` in every field."""
    xp = jnp if is_traced((data, rows)) or isinstance(data.x, jax.Array) else np
    return jax.tree.map(lambda a: a[rows], spread_over(data.noise, data.x.shape, xp))


def in_data_order(data: TimeSeries, rows: Rows, values: Float[Array, "G L"]) -> Column:
    """`values`, which are arranged as `rows` are, in the order of the data.

    A missing row gets NaN.
    """
    places = jnp.where(rows.seen, rows.place, len(data.x))
    return jnp.full_like(data.x, jnp.nan).at[places].set(values, mode="drop")


def members_of(data: TimeSeries) -> Int[np.ndarray, "G L"]:
    """Each group's rows, padded with −1."""
    return np.asarray(data._members)


def device_members(data: TimeSeries) -> Int[Array, "G L"]:
    """`members_of`, for compiled code."""
    return jnp.asarray(data._members)


def has_known_times(data: TimeSeries) -> bool:
    """Whether the times and the groups are plain numbers, whatever the values are."""
    return not is_traced((data.t, data.start, data._members))


def with_members(data: TimeSeries, members: ArrayLike) -> TimeSeries:
    """`data` with these `members` as its groups.

    It has no labels, since compiled code should not depend on them.
    """
    no_names = type(data._labels)(())
    return replaced(data, _members=members, _labels=no_names, _variables=no_names)


def padded(data: TimeSeries, members: np.ndarray) -> TimeSeries:
    """`with_members`, and with further rows that no group has, up to a round number."""
    count = len(data.t)
    rows = np.minimum(np.arange(rounded_up(count)), count - 1)
    return with_members(_of_rows(data, rows), members)


def with_labels(data: TimeSeries, labels: tuple) -> TimeSeries:
    return replaced(data, _labels=type(data._labels)(labels))


def subset(data: TimeSeries, groups: np.ndarray) -> tuple[TimeSeries, np.ndarray]:
    """The data of these groups alone, with their numbers as labels; and the rows taken."""
    members = members_of(data)[groups]
    members = members[:, : (members >= 0).sum(axis=1).max()]
    rows = members[members >= 0]
    renumbered = np.where(
        members >= 0, np.cumsum(members >= 0).reshape(members.shape) - 1, -1
    )

    part = with_labels(_of_rows(data, rows), tuple(groups.tolist()))
    return replaced(part, _members=renumbered.astype(np.int32)), rows


def _of_rows(data: TimeSeries, rows: np.ndarray) -> TimeSeries:
    """The times, values and noise of these rows. The caller must renumber the groups."""

    def part(a: Any) -> Any:
        if is_grouped(a):
            return of_rows(a, rows)
        return np.asarray(a)[rows] if np.ndim(a) == np.ndim(data.x) else a

    noise = jax.tree.map(part, data.noise, is_leaf=is_grouped)
    return replaced(data, t=np.asarray(data.t)[rows], x=part(data.x), noise=noise)


def runs_of(data: TimeSeries, length: int) -> np.ndarray:
    """Every run of `length` successive observations of one group, as a line of row numbers."""
    groups, rows = seen_rows(data)
    starts = np.flatnonzero(groups[length - 1 :] == groups[: 1 - length])
    return rows[starts[:, None] + np.arange(length)]


def distinct_times(data: Snapshots | Moments) -> tuple[Series, Int[Array, " n"]]:
    """The start and then the distinct times in order; and each row's place among them."""
    return data._ts, data._slots


def noise_by_row(data: TimeSeries | Snapshots, xp: Any = jnp) -> Any:
    """The noise, with fields that go with all of `x` at once."""
    return (
        by_row(data.noise)
        if data.x.ndim == 1
        else spread_over(data.noise, data.x.shape, xp)
    )


def states_of(data: TimeSeries | Snapshots) -> Column:
    """The state that each observation suggests."""
    if data.noise is None:
        return data.x
    if is_traced((data.x, data.noise)):
        return noise_by_row(data).state_for(data.x)
    # NumPy compiles nothing for a new length.
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        return noise_by_row(jax.device_get(data), np).state_for(jax.device_get(data.x))


def is_exact_series(data: Any) -> bool:
    """Whether `data` are a noiseless series of one variable, whose gaps are independent."""
    return isinstance(data, TimeSeries) and data.noise is None and data.x.ndim == 1
