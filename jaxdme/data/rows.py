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
from .series import Column, TimeSeries, is_missing
from .variables import spread_over


class Rows(NamedTuple):
    """One group's observations, with those that are missing moved to the end."""

    t: Float[Array, "... L"]
    x: Float[Array, "... L"]
    seen: Bool[Array, "... L"]
    noise: Any  # every field has one entry per row
    place: Int[Array, "... L"]  # the row's place in the data


def rows_of(data: TimeSeries) -> Rows:
    """All groups, padded to one length with unseen copies of their last row."""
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


def noise_at(data: TimeSeries | Snapshots, rows: Any) -> Any:
    """The noise, with an entry for each of `rows` in every field."""
    xp = jnp if is_traced((data, rows)) or isinstance(data.x, jax.Array) else np
    return jax.tree.map(lambda a: a[rows], spread_over(data.noise, data.x.shape, xp))


def in_data_order(data: TimeSeries, rows: Rows, values: Float[Array, "G L"]) -> Column:
    """`values`, with NaN in the missing rows."""
    places = jnp.where(rows.seen, rows.place, len(data.x))
    return jnp.full_like(data.x, jnp.nan).at[places].set(values, mode="drop")


def members_of(data: TimeSeries) -> Int[np.ndarray, "G L"]:
    """Each group's rows, padded with −1."""
    return np.asarray(data._members)


def device_members(data: TimeSeries) -> Int[Array, "G L"]:
    """The same, for compiled code."""
    return jnp.asarray(data._members)


def with_members(data: TimeSeries, members: ArrayLike) -> TimeSeries:
    """Only these groups, and no labels, on which compiled code should not depend."""
    return replaced(
        data,
        _members=members,
        _labels=type(data._labels)(()),
        _variables=type(data._labels)(()),
    )


def padded(data: TimeSeries, members: np.ndarray) -> TimeSeries:
    """`with_members`, and with further rows that no group has, up to a round number."""
    count = len(data.t)
    extra = 0, rounded_up(count) - count

    def longer(a: Any) -> Any:
        if is_grouped(a) or np.ndim(a) < np.ndim(data.x):
            return a
        return np.pad(a, [extra, (0, 0)][: np.ndim(a)], "edge")

    noise = of_rows(data.noise, np.pad(np.arange(count), extra, "edge"))
    noise = jax.tree.map(longer, noise, is_leaf=is_grouped)
    data = replaced(
        data, t=np.pad(data.t, extra, "edge"), x=longer(data.x), noise=noise
    )
    return with_members(data, members)


def with_labels(data: TimeSeries, labels: tuple) -> TimeSeries:
    return replaced(data, _labels=type(data._labels)(labels))


def subset(data: TimeSeries, groups: np.ndarray) -> tuple[TimeSeries, np.ndarray]:
    """Only these groups, with their numbers as labels; and the rows that they had."""
    members = members_of(data)[groups]
    members = members[:, : (members >= 0).sum(axis=1).max()]
    rows = members[members >= 0]
    renumbered = np.where(
        members >= 0, np.cumsum(members >= 0).reshape(members.shape) - 1, -1
    )

    def part(a: Any) -> Any:
        if is_grouped(a):
            return of_rows(a, rows)
        return np.asarray(a)[rows] if np.ndim(a) == np.ndim(data.x) else a

    noise = jax.tree.map(part, data.noise, is_leaf=is_grouped)
    labels = type(data._labels)(tuple(groups.tolist()))
    fields = {
        "t": np.asarray(data.t)[rows],
        "x": part(data.x),
        "noise": noise,
        "_labels": labels,
    }
    return replaced(data, **fields, _members=renumbered.astype(np.int32)), rows


def runs_of(data: TimeSeries, length: int) -> np.ndarray:
    """The rows of every `length` successive observations of one group, a run a line."""
    members = members_of(data)
    seen = (members >= 0) & ~is_missing(np.asarray(data.x))[members]
    groups = np.nonzero(seen)[0]
    starts = np.flatnonzero(groups[length - 1 :] == groups[: 1 - length])
    return members[seen][starts[:, None] + np.arange(length)]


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
    """Of one variable, for then each gap can be scored by itself."""
    return isinstance(data, TimeSeries) and data.noise is None and data.x.ndim == 1
