"""`read_series`: time series from a file, with a row for each time or each trajectory."""

import collections
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.checks import require_positive
from ..data import BinomialNoise, GaussianNoise, Noise, TimeSeries
from .layout import Wanted, read_table
from .options import format_of
from .rows import keep_data, keep_trajectories
from .table import Column, Table

Columns = Column | Sequence[Column]
_AGE = re.compile(r"(?<![a-z])(age|ago|y?bp|[km]ya|before)(?![a-z])", re.IGNORECASE)
_TIME = re.compile(r"(?i)t|(time|date|year|month|week|day|hour|generation)s?")


def read_series(
    path: str | Path,
    time: Column | Sequence[float] | None = None,
    value: Columns | None = None,
    group: Columns | None = None,
    noise: Noise | Sequence[Noise] | None = None,
    *,
    variables: Sequence[Column | None] | None = None,
    dt: float | None = None,
    trials: Columns | None = None,
    sd: Columns | None = None,
    age: bool | None = None,
    time_scale: float = 1.0,
    value_scale: float = 1.0,
    between: tuple[float | None, float | None] | None = None,
    **options: Any,
) -> TimeSeries:
    """Read CSV, TSV, a whitespace table or a workbook. Rows may be in any order.

    Columns go by name, ignoring case and spaces, or by number from 0.

    Args:
        path: The file.
        time: The column of times or dates. If each row is one trajectory: a list with
            the time of each `value` column, or `"header"` if their names are the times.
        value: The column of observations, or a list of columns, one for each trajectory.
        group: The column that says which trajectory a row belongs to. With a list of
            columns, each label is a tuple. An empty list says that rows at one time
            are replicate observations of one population.
        noise: The observation noise. With `variables` it may be a list of one for each.
        variables: In place of `value`: the columns that make up one state, in the order of
            the model's variables or islands. None among them is a variable that was never seen.
        dt: The time between rows, if there is no time column.
        trials: The column of binomial trials, or one for each `value` column.
        sd: The same for known normal errors.
        age: Whether times count backwards, like years ago. They become negative.
        time_scale: Multiplies the times: 1/5 turns years into five-year generations.
        value_scale: Multiplies the values and `sd`: 0.01 for per cent.
        between: The first and last time to keep, in the file's own terms.
        **options: How the file is written: `sheet`, `encoding`, `delimiter`, `decimal`,
            `missing`, `time_unit`, `dayfirst`, `date_format`, `blank_rows`,
            `comment_rows` and `multiline`. They are needed only where the file is
            ambiguous, and then an error or a warning asks for them.

    Returns:
        The observations, in order of group and then of time.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("census.csv").write_text("Year;Pop\\n1961;258\\n1960;148\\n1962;NA\\n")
        >>> data = dme.read_series("census.csv", time="year", value="pop")
        >>> data.t.tolist(), data.x.tolist()
        ([1960.0, 1961.0, 1962.0], [148.0, 258.0, nan])
    """
    if sum(option is not None for option in (noise, trials, sd)) > 1:
        raise ValueError(
            "The noise is given twice. Give only one of `noise`, `trials` and `sd`."
        )
    if time is not None and dt is not None:
        raise ValueError("The times are given twice. Give `time` or `dt`, not both.")
    require_positive(time_scale, "time_scale")
    if variables is not None:
        value = _seen_columns(variables, value, time)
    # Whether each row is a trajectory, with its times across the columns.
    across = time == "header" if isinstance(time, Column | None) else True
    may_lack_groups = group is None
    named = _listed(group)
    group = named[0] if named else None
    # If so, the first column holds labels unless told otherwise.
    label = 0 if across and group is None and not _listed(value) else group
    timed = not across and dt is None
    noise_columns = _listed(trials if sd is None else sd)
    wanted = Wanted(
        numeric=[*([] if across else _listed(time)), *_listed(value), *noise_columns],
        group=label,
        others=not _listed(value) or (timed and time is None),
        timed=timed,
        header_values=across and isinstance(time, str),
        more_groups=named[1:],
    )
    table = read_table(path, wanted, format_of(options))
    groups = [table.find(column) for column in named]
    values = [table.find(column) for column in _listed(value)]

    if across:
        values, t = _times_across(table, time, values, groups)
        heading = ""
    else:
        time_column, values = _choose_columns(table, time, values, groups, dt)
        keep_data(table, time_column, values)
        heading = "" if time_column is None else table.name(time_column)
        t = None if time_column is None else table.times(time_column)[:, None]
    x = np.stack([table.numbers(column) for column in values], axis=1) * value_scale
    rows = _row_labels(table, groups)
    has_noise = noise is not None or bool(noise_columns)
    if may_lack_groups and has_noise and not across and t is not None:
        used = [*values, *map(table.find, noise_columns)]
        _warn_of_groups(table, t[:, 0], used)
    if t is None:
        require_positive(dt, "dt")
        t = (dt * _count_within(rows, len(x)))[:, None]
    labels = rows if variables is not None else _labels(table, rows, values, across)

    if len(noise_columns) not in (0, len(values)):
        raise ValueError(
            f"There are {len(noise_columns)} columns of noise for {len(values)} of values. "
            f"Give `trials` or `sd` one column for each of the {len(values)} values."
        )
    known = [table.numbers(table.find(column)) for column in noise_columns]
    names = None if variables is None else _names_of(table, variables)

    def arranged(cells: np.ndarray) -> np.ndarray:
        if variables is None:
            return cells.ravel()
        whole = np.full((len(cells), len(variables)), np.nan)
        whole[:, [column is not None for column in variables]] = cells
        return whole

    t = np.broadcast_to(t, x.shape).ravel() if variables is None else t[:, 0]
    keep = _in_time_order(t, runs_backwards(table, heading, age), between, labels)
    if known:
        field = arranged(np.stack(known, axis=1))[keep]
        scale = abs(value_scale)
        noise = BinomialNoise(field) if sd is None else GaussianNoise(field * scale)
    t = (-t if age else t)[keep] * time_scale
    labels = None if labels is None else labels[keep]
    return TimeSeries(t, arranged(x)[keep], labels, noise, variables=names)


def _seen_columns(variables: Any, value: Any, time: Any) -> list[Column]:
    if value is not None:
        raise ValueError(
            "The values are named twice. Give `value` for separate trajectories, or "
            "`variables` for one state, not both."
        )
    if not isinstance(time, Column | None) or time == "header":
        raise ValueError(
            "With `variables` each row is one time. Give `time` as a column."
        )
    seen = [column for column in _listed(variables) if column is not None]
    if isinstance(variables, Column) or not seen:
        raise ValueError(
            'variables must be a list of columns, such as ["moose", "wolves"], not '
            f"{variables!r:.60}."
        )
    return seen


def _names_of(table: Table, variables: Sequence[Column | None]) -> list[str]:
    places = [None if column is None else table.find(column) for column in variables]
    for place in places:
        if place is not None and places.count(place) > 1:
            raise ValueError(
                f"{table.path}: `variables` has the column {table.name(place)!r} twice. "
                "Remove one."
            )
    return [
        f"variable {i}" if a is None else table.name(a) for i, a in enumerate(places)
    ]


def runs_backwards(table: Table, heading: str, age: bool | None) -> bool:
    """`age`, which must be given if the times are named like ages."""
    if age is None and _AGE.search(heading):
        raise ValueError(
            f"{table.path}: the times in {heading!r} may count backwards. Set age=True "
            "if a larger one is earlier, or age=False if it is later."
        )
    return bool(age)


def _in_time_order(
    t: np.ndarray, backwards: bool, between: Any, labels: np.ndarray | None
) -> np.ndarray:
    """The indices of the rows to keep, by group and then by time."""
    order = np.argsort(-t if backwards else t, kind="stable")
    if labels is not None:
        first_seen = {label: i for i, label in enumerate(dict.fromkeys(labels))}
        order = order[np.argsort([first_seen[a] for a in labels[order]], kind="stable")]
    if between is None:
        return order
    if None not in between:
        low, high = sorted(between)
    else:
        low, high = between[::-1] if backwards else between
    inside = t >= (-np.inf if low is None else low)
    inside &= t <= (np.inf if high is None else high)
    if not inside.any():
        span = f"from {t.min():g} to {t.max():g}"
        raise ValueError(f"No time is within {between}: they run {span}.")
    return order[inside[order]]


def _listed(columns: Any) -> list[Column]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, Column) else list(columns)


def _choose_columns(
    table: Table, time: Any, values: list[int], groups: list[int], dt: float | None
) -> tuple[int | None, list[int]]:
    """Fill in columns that were not named, where the file leaves only one choice."""
    column = None if time is None else table.find(time)
    spare = [i for i in range(table.width) if i not in (column, *groups, *values)]
    spare = [i for i in spare if any(table.text(i))]
    if len(spare) == (column is None and dt is None) + (not values):
        if column is None and dt is None:
            column = spare.pop(0)
            _warn_if_swapped(table, column, spare)
        values = values or spare
    if not values or (column is None and dt is None):
        names = ", ".join(repr(table.name(i)) for i in range(min(table.width, 60)))
        raise ValueError(
            f"{table.path} has the columns {names}. Say which is the `value`, and which is "
            'the `time` (or give `dt`). If it is one column with decimal commas, set delimiter=";".'
        )
    return column, values


def _warn_if_swapped(table: Table, time: int, values: list[int]) -> None:
    if _TIME.fullmatch(table.name(time)):
        return
    for name in filter(_TIME.fullmatch, map(table.name, values)):
        table.warn(
            table.header[-1],
            f"{table.name(time)!r} was read as the time and {name!r} as the value, "
            "by their order. Say which is which with `time` and `value`",
        )


def _warn_of_groups(table: Table, t: np.ndarray, used: list[int]) -> None:
    """Rows at one time are replicates, unless another column makes series of them."""
    if len(np.unique(t)) == len(t):
        return
    for column in range(table.width):
        labels = table.text(column)
        if column in used or "" in labels:
            continue
        is_distinct = len(set(zip(labels, t.tolist(), strict=True))) == len(t)
        # A label that is seen once, such as a row's number, makes no series.
        if is_distinct and 2 * len(set(labels)) <= len(t):
            name = table.name(column)
            name = column if name == str(column) else name
            table.warn(
                (table.header or table.rows)[0],
                f"times repeat, and the rows at each were read as replicate observations of "
                f"one population. If the column {name!r} names separate populations, set "
                f"group={name!r}. If not, set group=[]",
            )
            return


def _times_across(
    table: Table, time: Any, values: list[int], groups: list[int]
) -> tuple[list[int], np.ndarray]:
    """Each row is a trajectory, and each column a time."""
    values = values or [i for i in range(table.width) if i not in (groups or [0])]
    keep_trajectories(table)
    if isinstance(time, str):
        return values, table.header_values(values).times(0)[None, :]
    if len(time) != len(values):
        counts = f"{len(time)} times for {len(values)} value columns"
        raise ValueError(f"There are {counts}. Give one time for each.")
    pairs = zip(table.rows[0].pick(values), time, strict=True)
    if not table.header and all(cell == f"{float(t):g}" for cell, t in pairs):
        table.warn_of(
            table.rows[:1],
            "was read as data, but repeats the times. If it is the header, give "
            "`group` by name",
        )
    return values, np.asarray(time, float)[None, :]


def _count_within(groups: np.ndarray | None, length: int) -> np.ndarray:
    """The place of each row among those of its group, from 0."""
    if groups is None:
        return np.arange(length, dtype=float)
    counters = collections.defaultdict(itertools.count)
    return np.array([next(counters[label]) for label in groups], float)


def _row_labels(table: Table, groups: list[int]) -> np.ndarray | None:
    columns = [table.labels(column) for column in groups]
    if len(columns) < 2:
        return columns[0] if columns else None
    return np.fromiter(zip(*columns, strict=True), object, len(columns[0]))


def _labels(
    table: Table, rows: np.ndarray | None, values: list[int], across: bool
) -> np.ndarray | None:
    """The trajectory of each value, row by row."""
    if across:
        rows = np.arange(len(table.rows)).astype(object) if rows is None else rows
        return np.repeat(rows, len(values))
    if len(values) == 1:
        return rows
    names = [table.name(column) for column in values]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"{table.path}: two `value` columns are called {name!r}, so they would be "
                "one trajectory. Rename one."
            )
    if rows is None:
        return np.array(names * len(table.rows), object)
    if isinstance(rows[0], tuple):
        return np.fromiter(((*row, name) for row in rows for name in names), object)
    return np.array([f"{row}: {name}" for row in rows for name in names], object)
