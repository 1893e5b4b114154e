"""Values from independent populations, and schedules, from files."""

from pathlib import Path
from typing import Any

import numpy as np

from ..data import Noise, Snapshots
from ..schedules import PiecewiseConstant, PiecewiseLinear, Schedule, Spline
from .header import read_table
from .layouts import read_times
from .options import format_of
from .series import read_series
from .table import Column, Wanted


def read_snapshots(
    path: str | Path,
    time: Column,
    value: Column,
    weights: Column | None = None,
    noise: Noise | None = None,
    *,
    age: bool | None = None,
    time_scale: float = 1.0,
    value_scale: float = 1.0,
    **options: Any,
) -> Snapshots:
    """Read values that each come from a population of their own.

    Args:
        path: The file. Its columns go by name or by number, as for `read_series`.
        time: The column of times or dates.
        value: The column of observations. `"header"` reads a table of frequencies: each
            other column is named by a value, and holds how many populations showed it.
        weights: The column that says how many populations each row stands for.
        noise: The observation noise.
        age: Whether times count backwards, like years ago. They become negative.
        time_scale: Multiplies the times.
        value_scale: Multiplies the values.
        **options: How the file is written, as for `read_series`.

    Returns:
        The observations, with their weights.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("tally.csv").write_text("t,0,1,2\\n0,0,5,0\\n3,1,0,4\\n")
        >>> data = dme.read_snapshots("tally.csv", time="t", value="header")
        >>> data.x.tolist(), data.weights.tolist()
        ([1.0, 0.0, 2.0], [5.0, 1.0, 4.0])
    """
    tallied = value == "header"
    named = [time] if tallied else [c for c in (time, value, weights) if c is not None]
    wanted = Wanted(named, others=tallied, header_values=tallied)
    table = read_table(path, wanted, format_of(options))
    when = table.find(time)
    others = [i for i in range(table.width) if i != when]
    columns = others if tallied else [table.find(value)]
    t = read_times(table, when, columns, age) * (-time_scale if age else time_scale)
    cells = np.stack([table.numbers(column) for column in columns], axis=1)
    if not tallied:
        counts = None if weights is None else table.numbers(table.find(weights))
        return Snapshots(t, cells[:, 0] * value_scale, counts, noise)
    x = table.header_values(columns).numbers(0) * value_scale
    rows, places = np.nonzero(np.nan_to_num(cells))
    return Snapshots(t[rows], x[places], cells[rows, places], noise)


def read_schedule(
    path: str | Path,
    time: Column | None = None,
    value: Column | None = None,
    kind: str = "linear",
    **options: Any,
) -> Schedule:
    """Read a schedule or a covariate, leaving out missing values.

    Args:
        path: The file. Its columns go by name or by number, as for `read_series`.
        time: The column of times or dates. In a file of two columns, the default is the first.
        value: The column of values. The default is the one that is left.
        kind: `"linear"`, `"spline"`, or `"constant"` to hold each value until the next.
        **options: Any keyword of `read_series`.

    Returns:
        A `PiecewiseLinear`, a `Spline` or a `PiecewiseConstant`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("food.csv").write_text("day,food\\n0,100\\n30,80\\n60,25\\n")
        >>> food = dme.read_schedule("food.csv", time="day", value="food")
        >>> round(float(food(15.0)), 1)
        90.0
    """
    if kind not in ("linear", "spline", "constant"):
        kinds = '"linear", "spline" or "constant"'
        raise ValueError(f"kind must be {kinds}, not {kind!r}.")
    series = read_series(path, time, value, **options)
    if len(series.labels) > 1:
        raise ValueError(
            "A schedule is one column of values, with no groups. Give `value` one column."
        )
    known = ~np.isnan(series.x)
    t = series.t[known]
    x = series.x[known]
    if kind == "constant":
        return PiecewiseConstant(t[1:], x)
    return (PiecewiseLinear if kind == "linear" else Spline)(t, x)
