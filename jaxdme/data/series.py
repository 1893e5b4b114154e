"""Trajectories that are observed in time, and the checks that all data share."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import as_constant, as_float, as_scalar, concrete_value, is_traced
from .._core.labels import columns_of, is_table, warn_if_reordered
from .._core.trees import replaced
from .._core.types import ArrayLike, Scalar
from ..methods.problem import MAX_SAVE_TIMES, standard_times
from ..schedules.grouped import grouped_in, matched
from ..schedules.random import random_in
from .noise import Noise, by_row, fields_of
from .variables import noise_for, parts_of, spread_over

Column = Float[Array, " n"]
MAX_PADDED_ROWS = 50_000_000


def as_column(values: Any, name: str, length: int | None = None) -> Column:
    """A user's values as an array with one axis, of this `length` if one is given."""
    column = as_float(values, name)
    if column.ndim != 1 or length not in (None, len(column)):
        each = f"one value for each of the {length} times"
        wanted = "a list" if length is None else each
        raise ValueError(f"{name} must be {wanted}, but it has shape {column.shape}.")
    return column


def name_row(data: Any, row: int, column: str = "x") -> str:
    """One observation's value, time and group, for a message.

    With several variables, `row` counts through all of them, row by row.
    """
    values = np.asarray(getattr(data, column))
    place = np.unravel_index(row, values.shape)
    row = int(place[0])
    index = ", ".join(map(str, place))
    text = f"{column}[{index}] = {values[place]:.10g} at t = {np.asarray(data.t)[row]:.12g}"
    if isinstance(data, TimeSeries) and data.labels != (None,):
        text += f" in group {data.group[row]!r}"
    return text


def require_finite(data: Any, column: str) -> None:
    """Refuse an infinite value in a column of the data, and name its row."""
    values = getattr(data, column)
    if not is_traced((data.t, values)) and np.isinf(np.asarray(values)).any():
        row = int(np.argmax(np.isinf(np.asarray(values))))
        raise ValueError(
            f"{name_row(data, row, column)} is infinite. Use NaN if it is missing."
        )


def check_values(data: Any) -> None:
    """Refuse an `x` that is impossible under the noise. NumPy does it, so nothing compiles."""
    require_finite(data, "x")
    if data.noise is None:
        return
    if (grouped_in(data.noise) or random_in(data.noise)) and not isinstance(
        data, TimeSeries
    ):
        raise TypeError(no_groups_in(data))
    noise = by_row(data.noise)
    for name, field in fields_of(noise).items():
        if data.x.ndim == 1 and field.ndim:
            as_column(field, name, len(data.x))
    if is_traced((data.t, data.x, noise)):
        return
    x = np.asarray(data.x)
    on_host = spread_over(jax.device_get(data.noise), x.shape, np)
    possible = concrete_value(on_host.is_possible(x))
    if possible is not None and not (possible | np.isnan(x)).all():
        row = int(np.argmin(possible | np.isnan(x)))
        raise ValueError(
            f"{name_row(data, row)} is impossible under {type(noise).__name__}: each "
            f"value must be {noise.rule}. Correct it, or mark it missing with NaN."
        )


class Numbered(NamedTuple):
    """A `group` whose labels are told apart already, as a reader of a large file gives it."""

    labels: tuple
    numbers: np.ndarray


class Locus(NamedTuple):
    """The label of a series from `read_sync`. `allele` is the base that is counted."""

    chromosome: str
    position: int
    allele: str


class Replicate(NamedTuple):
    """The label of one population at a locus. `fit_each` fits a locus's together."""

    locus: Locus
    replicate: Any


class _Labels(eqx.Module):
    """Holds labels as static data, so that they are not leaves of the series' pytree."""

    values: tuple = eqx.field(static=True)
    left_out: tuple[tuple[str, int], ...] = eqx.field(static=True, default=())


class TimeSeries(eqx.Module):
    """One or many trajectories, each observed at its own times.

        log L = Σ over groups and times of log p(yₖ | y₁, ..., yₖ₋₁)

    Args:
        t: The time of each observation, increasing within a group.
        x: The observed values. NaN marks a missing one. For a model of k variables it
            has k columns, in the model's order, with NaN for a variable that was not seen.
        group: A label for each observation that says which trajectory it is from.
            A data frame of several columns gives labels that are tuples.
        noise: How observations differ from the state. None means not at all. With several
            variables it may be a list, with a noise for each.
        start: The time of the initial state. The default is each group's first
            observation.
        variables: Names for the columns of `x`, for pictures. A data frame gives its own.

    Example:
        >>> dme.TimeSeries([0, 1, 0, 2], [5, 7, 3, 4], group=["a", "a", "b", "b"])
        TimeSeries(4 rows in 2 groups, exact)
    """

    t: Column
    x: Float[Array, "n *k"]
    noise: Noise | None
    start: Scalar | None
    _labels: _Labels
    _variables: _Labels
    _members: Int[Array, "G L"]  # each group's rows, padded with -1

    def __init__(
        self,
        t: ArrayLike,
        x: ArrayLike,
        group: Any = None,
        noise: Noise | Sequence[Noise] | None = None,
        *,
        start: ArrayLike | None = None,
        variables: Sequence[str] | None = None,
    ) -> None:
        warn_if_reordered({"t": t, "x": x, "group": group})
        most = MAX_SAVE_TIMES if group is None else MAX_PADDED_ROWS
        self.t = as_column(standard_times(t, "t", most), "t")
        self.x = _as_values(x, len(self.t))
        self._variables = _Labels(_names_of_columns(x, variables, self.x.shape))
        self.start = None if start is None else as_scalar(start, "start")
        labels, members = _group_rows(group, len(self.t))
        self.noise = matched(
            noise_for(noise, self.x.shape), labels, _groups_of(members, len(self.t))
        )
        self._labels = _Labels(labels)
        self._members = as_constant(members)
        check_values(self)
        if not is_traced((self.t, self.x, self.start)):
            self._check_times()

    @property
    def labels(self) -> tuple:
        """The distinct groups, in order of first appearance."""
        return self._labels.values

    @property
    def left_out(self) -> dict[str, int]:
        """How many of its file's lines `read_sync` left out, by the reason."""
        return dict(self._labels.left_out)

    @property
    def variables(self) -> tuple[str, ...] | None:
        """The names of the columns of `x`, if it has several and they have names."""
        return self._variables.values or None

    @property
    def group(self) -> np.ndarray:
        """The label of each observation."""
        return np.fromiter(self.labels, object, len(self.labels))[group_numbers(self)]

    def __repr__(self) -> str:
        parts = () if self.noise is None else parts_of(self.noise)
        noise = " and ".join(dict.fromkeys(type(a).__name__ for a in parts)) or "exact"
        groups = f" in {len(self.labels)} groups" if len(self.labels) > 1 else ""
        has_columns = self.x.ndim > self.t.ndim
        columns = f" of {self.x.shape[-1]} variables" if has_columns else ""
        rows = f"{self.t.shape[-1]} rows{self._repeats()}"
        return f"TimeSeries({rows}{columns}{groups}, {noise})"

    def _repeats(self) -> str:
        """Words for `repr` if times repeat, since that is what a forgotten `group` looks like."""
        if len(self.labels) > 1 or is_traced(self.t) or self.t.ndim > 1:
            return ""
        count = len(np.unique(self.t))
        return f" as replicates at {count} times" if count < len(self.t) else ""

    def _check_times(self) -> None:
        """Refuse the first observation whose time is missing, out of order or too early."""
        x = np.asarray(self.x)
        groups, rows = seen_rows(self)
        if not len(rows):
            raise ValueError(
                "Every value of x is missing, so there is nothing to fit. Check the column."
            )
        t = np.asarray(self.t)[rows]

        def first(is_faulty: np.ndarray) -> tuple[int, str]:
            """The place of the first fault among `rows`, and the words for its group."""
            i = int(np.argmax(is_faulty))
            label = self.labels[groups[i]]
            return i, "" if len(self.labels) == 1 else f" in group {label!r}"

        if not np.isfinite(t).all():
            i, where = first(~np.isfinite(t))
            raise ValueError(
                f"t[{rows[i]}] = {t[i]}{where} is not a time. Remove that row, whose "
                f"value is {x[rows[i]].flat[0]:g}."
            )
        gaps = np.where(np.diff(groups) == 0, np.diff(t), np.inf)
        if (gaps < 0).any():
            i, where = first(gaps < 0)
            raise ValueError(
                f"Times must be in increasing order, but t = {t[i]:.12g} is followed by "
                f"{t[i + 1]:.12g}{where}. Sort the rows, or pass `group` if they are "
                "separate trajectories."
            )
        if self.noise is None and (gaps == 0).any():
            i, where = first(gaps == 0)
            raise ValueError(
                f"There are two exact observations at t = {t[i]:.12g}{where}. Give a `noise` "
                "to treat them as replicates, or pass `group` if they are separate trajectories."
            )
        if self.start is not None and (t < float(self.start)).any():
            i, where = first(t < float(self.start))
            raise ValueError(
                f"start = {float(self.start):g} is after the observation at "
                f"t = {t[i]:g}{where}. Move the start earlier."
            )


def with_left_out(data: TimeSeries, counts: dict[str, int]) -> TimeSeries:
    return replaced(data, _labels=_Labels(data.labels, tuple(counts.items())))


def seen_rows(data: TimeSeries) -> tuple[np.ndarray, np.ndarray]:
    """The group's number and the row of each observation that is not missing.

    They come group by group, and in order of time within each.
    """
    members = np.asarray(data._members)
    is_seen = (members >= 0) & ~is_missing(np.asarray(data.x))[members]
    return np.nonzero(is_seen)[0], members[is_seen]


def is_missing(x: Any) -> Any:
    """For each row, whether no variable was seen. NumPy's arrays stay on the host."""
    return (x != x).reshape(len(x), -1).all(axis=1)


def _as_values(x: Any, length: int) -> Array:
    """The observations as an array: a column, or one for each variable."""
    values = as_float(x, "x")
    if values.ndim < 2:
        return as_column(values, "x", length)
    if values.ndim > 2 or len(values) != length or not values.size:
        raise ValueError(
            f"x must be one value for each of the {length} times, or a row of them with a "
            f"column for each variable, but it has shape {values.shape}."
        )
    return values


def _names_of_columns(x: Any, given: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    """The names of the variables: those `given`, or else a data frame's own."""
    if given is None:
        own = list(getattr(x, "columns", ()))
        return tuple(own) if all(isinstance(a, str) for a in own) else ()
    if isinstance(given, str) or (len(given),) != shape[1:]:
        raise ValueError(
            f"variables must be a name for each column of x, whose shape is {shape}, not "
            f"{given!r:.60}."
        )
    return tuple(map(str, given))


def group_numbers(data: TimeSeries) -> Any:
    """For each row, the place of its group among the labels. Padding is in the first."""
    members, rows = data._members, len(data.t)
    if not is_traced(members):
        return _groups_of(np.asarray(members), rows)
    numbers = jnp.arange(len(members), dtype=jnp.int32)[:, None]
    places = jnp.where(members >= 0, members, rows)
    return jnp.zeros(rows, jnp.int32).at[places].set(numbers, mode="drop")


def _groups_of(members: np.ndarray, rows: int) -> np.ndarray:
    """For each row, the group among whose `members` it is."""
    is_row = members >= 0
    groups = np.zeros(rows, int)
    groups[members[is_row]] = np.nonzero(is_row)[0]
    return groups


def no_groups_in(data: Any) -> str:
    """The message for a `ByGroup` that meets data with no groups."""
    return (
        f"ByGroup needs a TimeSeries with `group`, as does Random, and {data!r} has no "
        "groups. Use a plain value."
    )


def _group_rows(group: Any, length: int) -> tuple[tuple, np.ndarray]:
    """The distinct labels, and a table of each group's rows that is padded with −1."""
    if group is None:
        return (None,), np.arange(length, dtype=np.int32)[None, :]
    labels, numbers = group if isinstance(group, Numbered) else _numbered(group, length)
    sizes = np.bincount(numbers)
    if len(sizes) * sizes.max() > MAX_PADDED_ROWS:
        raise ValueError(
            f"{len(sizes):,} groups, each padded to the longest of {sizes.max():,} rows, are "
            f"over the limit of {MAX_PADDED_ROWS:,}. Check `group`, or fit the longest apart."
        )
    members = np.full((len(sizes), sizes.max()), -1, np.int32)
    members[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(
        numbers, kind="stable"
    )
    return labels, members


def _numbered(group: Any, length: int) -> Numbered:
    """Number a user's `group` column, and refuse a label that is missing."""
    if is_table(group):
        group = list(zip(*columns_of(group), strict=True))
    is_tuples = isinstance(group, list | tuple) and all(
        isinstance(a, tuple) for a in group
    )
    column = np.fromiter(group, object, len(group)) if is_tuples else np.asarray(group)
    if column.shape != (length,):
        raise ValueError(
            f"group must be one label for each of the {length} times, but it has shape "
            f"{column.shape}."
        )
    if column.dtype.kind in "iub":  # None of these can be missing.
        distinct, firsts, numbers = np.unique(column, True, True)
        order = np.argsort(firsts)
        return Numbered(tuple(distinct[order].tolist()), np.argsort(order)[numbers])
    found = number_labels(column.tolist())
    for number, label in enumerate(found.labels):
        parts = label if isinstance(label, tuple) else (label,)
        if any(a is None or str(a) in ("nan", "<NA>", "NaT") for a in parts):
            row = np.argmax(found.numbers == number)
            raise ValueError(f"group[{row}] is missing. Label that row, or remove it.")
    return found


def number_labels(labels: Iterable) -> Numbered:
    """The distinct labels in order of first appearance, and the place of each among them."""
    places: dict[Any, int] = {}
    numbers = np.array([places.setdefault(a, len(places)) for a in labels], int)
    return Numbered(tuple(places), numbers)
