"""The time and the trajectory of each value, in each layout of a table of series.

Times run either down a column, with a row for each time, or across the columns, with a
row for each trajectory.
"""

import collections
import itertools
import re
from typing import Any

import numpy as np

from .._core.checks import require_positive
from .rows import keep_rows, keep_timed, keep_untimed
from .table import Table

_AGE = re.compile(r"(?<![a-z])(age|ago|y?bp|[km]ya|before)(?![a-z])", re.IGNORECASE)
_TIME = re.compile(r"(?i)t|(time|date|year|month|week|day|hour|generation)s?")


def times_down(
    table: Table, time: Any, values: list[int], groups: list[int], dt: Any, age: Any
) -> tuple[list[int], np.ndarray]:
    """The columns of values, and the time of each row as an array of one column.

    A column that the user did not name is filled in if the table leaves only one choice.

    Args:
        table: The table, from which the rows that are not data are dropped.
        time: The column of times as the user gave it, or None.
        values: The columns of values that the user gave.
        groups: The columns of labels.
        dt: The time between rows, if there is no column of times.
        age: Whether times count backwards, or None if the user did not say.
    """
    times = [] if time is None else [table.find(time)]
    spare = [i for i in range(table.width) if i not in (*times, *groups, *values)]
    spare = [i for i in spare if any(table.text(i))]
    lacks_time = time is None and dt is None
    if (lacks_time or not values) and len(spare) != lacks_time + (not values):
        names = ", ".join(repr(table.name(i)) for i in range(min(table.width, 60)))
        raise ValueError(
            f"{table.path} has the columns {names}. Say which is the `value`, and which is "
            "the `time` (or give `dt`). If it is one column with decimal commas, set "
            '`delimiter=";"`.'
        )
    if lacks_time:
        times = [spare.pop(0)]
        first, last = table.name(times[0]), table.name((times + spare)[-1])
        if table.header and _TIME.fullmatch(last) and not _TIME.fullmatch(first):
            cause = f"{first!r} was read as the time and {last!r} as the value"
            table.warn(
                table.header, f"{cause}. Say which is which with `time` and `value`"
            )
    values = values or spare
    if times:
        return values, read_times(table, times[0], values, age)[:, None]
    require_positive(dt, "`dt`")
    keep_untimed(table, values)
    labels = row_labels(table, groups)
    steps = collections.defaultdict(itertools.count)  # Each group counts from 0.
    labels = [None] * len(table.rows) if labels is None else labels
    return values, dt * np.array([[next(steps[label])] for label in labels], float)


def read_times(table: Table, time: int, values: list[int], age: Any) -> np.ndarray:
    """Keep the rows that have a time, and give their times as the file counts them.

    A column that is named like an age needs `age`, since reading it the wrong way round
    would reverse the series with no other sign.
    """
    keep_timed(table, time, values)
    times = table.times(time)
    if age is None and _AGE.search(table.name(time)):
        raise ValueError(
            f"{table.path}: the times in {table.name(time)!r} may count backwards. Set "
            "`age=True` if a larger one is earlier, or `age=False` if it is later."
        )
    return times


def times_across(
    table: Table, time: Any, values: list[int], groups: list[int]
) -> tuple[list[int], np.ndarray]:
    """The columns of values, and the time of each as an array of one row.

    `time` is a list of times, or "header" if the names of the columns are the times.
    """
    values = values or [i for i in range(table.width) if i not in (groups or [0])]
    keep_rows(table, [row for row in table.rows if any(row.cells)])
    if isinstance(time, str):
        return values, table.header_values(values).times(0)[None, :]
    if len(time) != len(values):
        counts = f"{len(time)} times for {len(values)} value columns"
        raise ValueError(f"There are {counts}. Give one time for each.")
    if not table.header and table.rows[0].pick(values) == [
        f"{float(a):g}" for a in time
    ]:
        fix = "If it is the header, give `group` by name"
        table.warn_of(table.rows[:1], f"was read as data, but repeats the times. {fix}")
    return values, np.asarray(time, float)[None, :]


def row_labels(table: Table, groups: list[int]) -> np.ndarray | None:
    """The label of each row, which is a tuple if `groups` has several columns."""
    columns = [table.labels(column) for column in groups]
    if len(columns) < 2:
        return columns[0] if columns else None
    return np.fromiter(zip(*columns, strict=True), object)


def trajectory_labels(
    table: Table, groups: list[int], values: list[int], across: bool
) -> np.ndarray | None:
    """The trajectory of each value, row by row.

    With times down a column, each of several `values` is a trajectory of its own, so its
    name becomes part of the label.
    """
    rows = row_labels(table, groups)
    if across:
        rows = np.arange(len(table.rows)).astype(object) if rows is None else rows
        return np.repeat(rows, len(values))
    if len(values) == 1:
        return rows
    names = distinct_names(table, values)
    if rows is None:
        return np.array(names * len(table.rows), object)
    if len(groups) > 1:
        return np.fromiter(((*row, name) for row in rows for name in names), object)
    return np.array([f"{row}: {name}" for row in rows for name in names], object)


def distinct_names(table: Table, columns: list[int]) -> list[str]:
    """The names of `columns`, which must differ because they tell series apart."""
    names = [table.name(column) for column in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        cause = f"a column called {repeated[0]!r} is read twice"
        raise ValueError(f"{table.path}: {cause}. Rename one, or leave it out.")
    return names


def warn_of_groups(table: Table, t: np.ndarray, used: list[int]) -> None:
    """Warn if times repeat, and a column that is not `used` would make series of them.

    Rows at one time are read as replicate observations of one population. That gives a
    wrong fit if they are from separate populations, and the user forgot `group`.
    """
    for column in range(table.width) if len(np.unique(t)) < len(t) else ():
        labels = table.text(column)
        is_distinct = len(set(zip(labels, t.tolist(), strict=True))) == len(t)
        # A label that is seen once, such as a row's number, makes no series.
        is_shared = "" not in labels and 2 * len(set(labels)) <= len(t)
        if column not in used and is_distinct and is_shared:
            name = (table.header and table.header.get(column)) or column
            return table.warn(
                table.header or table.rows[0],
                f"times repeat, and the rows at each were read as replicate observations of "
                f"one population. If the column {name!r} names separate populations, set "
                f"`group={name!r}`. If not, set `group=[]`",
            )
