"""`read_series`: time series from a file, with a row for each time or each trajectory."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.checks import require_positive
from ..data import BinomialNoise, GaussianNoise, Noise, TimeSeries
from ..data.series import number_labels
from . import layouts
from .header import read_table
from .options import format_of
from .table import Column, Table, Wanted

Columns = Column | Sequence[Column]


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
    pool: float | None = None,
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
        pool: With `trials`, the chromosomes in each pool, as for `BinomialNoise`.
        sd: The column of known normal errors, or one for each `value` column.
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
        raise ValueError("The noise is given twice. Give `noise`, `trials` or `sd`.")
    if pool is not None and trials is None:
        raise ValueError(
            "A `pool` is read so many times. Name that column with `trials`."
        )
    if time is not None and dt is not None:
        raise ValueError("The times are given twice. Give `time` or `dt`, not both.")
    require_positive(time_scale, "`time_scale`")
    # Whether each row is a trajectory, with its times across the columns.
    across = not isinstance(time, Column | None) or time == "header"
    if variables is not None:
        value = _seen_columns(variables, value, across)
    value, noises = _listed(value), _listed(trials if sd is None else sd)
    timed = not across and dt is None
    wanted = Wanted(
        numeric=[*([] if across else _listed(time)), *value, *noises],
        # Where every other column is a time, the first holds labels.
        groups=_listed(group) or ([0] if across and not value else []),
        others=not value or (timed and time is None),
        timed=timed,
        header_values=across and isinstance(time, str),
    )
    table = read_table(path, wanted, format_of(options))
    groups = list(map(table.find, _listed(group)))
    values = list(map(table.find, value))
    noises = list(map(table.find, noises))

    # `t` is a row or a column, which broadcasts against the table of values.
    if across:
        values, t = layouts.times_across(table, time, values, groups)
    else:
        values, t = layouts.times_down(table, time, values, groups, dt, age)
    if len(noises) not in (0, len(values)):
        raise ValueError(
            f"There are {len(noises)} columns of noise for {len(values)} of values. "
            f"Give `trials` or `sd` one column for each of the {len(values)} values."
        )
    x, known = (_numbers(table, columns, variables) for columns in (values, noises))
    if group is None and (noise is not None or noises) and timed:
        layouts.warn_of_groups(table, t[:, 0], [*values, *noises])
    names = None
    if variables is None:
        t = np.broadcast_to(t, (len(table.rows), len(values)))
        labels = layouts.trajectory_labels(table, groups, values, across)
    else:
        names = [f"variable {i}" for i in range(len(variables))]
        seen = [i for i, column in enumerate(variables) if column is not None]
        for i, name in zip(seen, layouts.distinct_names(table, values), strict=True):
            names[i] = name
        labels = layouts.row_labels(table, groups)

    keep = _in_time_order(t.ravel(), bool(age), between, labels)
    if noises and sd is None:
        noise = BinomialNoise(known[keep], pool)
    elif noises:
        noise = GaussianNoise(known[keep] * abs(value_scale))
    t = t.ravel()[keep] * (-time_scale if age else time_scale)
    labels = None if labels is None else labels[keep]
    return TimeSeries(t, x[keep] * value_scale, labels, noise, variables=names)


def _listed(columns: Any) -> list[Column]:
    """An argument that names no column, one or several, as a list."""
    if columns is None:
        return []
    return [columns] if isinstance(columns, Column) else list(columns)


def _seen_columns(variables: Any, value: Any, across: bool) -> list[Column]:
    """The columns that `variables` names, if the other arguments allow `variables`."""
    if value is not None:
        raise ValueError(
            "The values are named twice. Give `value` for separate trajectories, or "
            "`variables` for one state, not both."
        )
    if across:
        raise ValueError("With `variables` each row is one time. Give `time` a column.")
    seen = [column for column in _listed(variables) if column is not None]
    if isinstance(variables, Column) or not seen:
        raise ValueError(
            '`variables` must be a list of columns, such as ["moose", "wolves"], not '
            f"{variables!r:.60}."
        )
    return seen


def _numbers(table: Table, columns: list[int], variables: Any) -> np.ndarray:
    """The numbers in `columns`, as `TimeSeries` takes them.

    That is one flat array, row by row. With `variables` it has a column for each
    variable, which is NaN if the variable was never seen.
    """
    numbers = np.array([table.numbers(column) for column in columns]).T
    if variables is None or not columns:
        return numbers.ravel()
    states = np.full((len(numbers), len(variables)), np.nan)
    states[:, [column is not None for column in variables]] = numbers
    return states


def _in_time_order(
    t: np.ndarray, backwards: bool, between: Any, labels: np.ndarray | None
) -> np.ndarray:
    """The indices of the observations within `between`, by group and then by time.

    Groups keep the order in which they first appear. `backwards` says that the times
    are ages, and either end of `between` may be None.
    """
    groups = np.zeros(len(t)) if labels is None else number_labels(labels).numbers
    order = np.lexsort((-t if backwards else t, groups))
    if between is None:
        return order
    if None not in between:
        low, high = sorted(between)
    else:  # The first of some ages is the largest.
        low, high = between[::-1] if backwards else between
    inside = t >= (-np.inf if low is None else low)
    inside &= t <= (np.inf if high is None else high)
    if not inside.any():
        span = f"from {t.min():g} to {t.max():g}"
        raise ValueError(f"No time is within {between}: they run {span}.")
    return order[inside[order]]
