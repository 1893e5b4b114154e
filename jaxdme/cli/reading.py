"""The options with which `jaxdme fit` and `jaxdme scan` read a table."""

import dataclasses
from pathlib import Path
from typing import Any

from ..data import TimeSeries
from ..io import read_series
from . import parsing


@dataclasses.dataclass(kw_only=True)
class Reading:
    """The arguments of `read_series` as text, most of them under the same name.

    Args:
        time: The time column: a name, or @0 for the first.
        value: The value column, or several as a+b+c.
        group: The column that labels the groups, or several as a+b.
        noise: The noise of observation: exact, poisson[:DETECTION], gaussian:SD,
            lognormal:SD, binomial:TRIALS[:POOL], negative-binomial:DISPERSION[:DETECTION] or
            student:SD:DF.
        times: If each row is a group: the time of each value column or sample, as 0,5,9.
        dt: The time between rows, as 1/252.
        trials: The column of binomial trials.
        pool: The chromosomes in each pool that was read. In a sync file it may be one
            for each sample, as 80,80,120.
        sd: The column of known normal errors.
        start: Leave out earlier times.
        until: Leave out later times.
        age: Whether times count backwards.
        time_scale: Multiply the times by this.
        value_scale: Multiply the values by this.
        time_unit: For dates: days, weeks, years, ...
        dayfirst: Whether 01/02 is 1 February.
        date_format: As for strptime: %d.%m.%y.
        decimal: The decimal mark.
        delimiter: The character between cells.
        encoding: Such as cp1250.
        sheet: The worksheet's name.
        missing: A code for missing values.
        blank_rows: With --dt: skip or missing.
        comment_rows: Rows of data that start with #: skip or data.
        multiline: Whether a quoted cell may run over several lines.
    """

    heading = "Reading the file"
    time: str | None = None
    value: str | None = None
    group: str | None = None
    noise: str = "exact"
    times: str | None = None
    dt: str | None = None
    trials: str | None = None
    pool: str | None = None
    sd: str | None = None
    start: float | None = None
    until: float | None = None
    age: bool | None = None
    time_scale: str = "1"
    value_scale: str = "1"
    time_unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: list[str] | None = None
    blank_rows: str | None = None
    comment_rows: str | None = None
    multiline: bool | None = None

    def series(self, file: Path, **overrides: Any) -> TimeSeries:
        """Read `file`. Any `overrides` go to `read_series` as they are."""
        given = {name: a for name, a in vars(self).items() if a is not None}
        for name in given.keys() & {"time", "value", "group", "trials", "sd"}:
            given[name] = parsing.columns(given[name])
        for name in given.keys() & {"times", "dt", "pool", "time_scale", "value_scale"}:
            given[name] = parsing.value(given[name])
        if "times" in given:  # Python's `time` is either a column or a list of times.
            given["time"] = given.pop("times")
        if self.delimiter == r"\t":  # A tab is hard to type in a shell.
            given["delimiter"] = "\t"
        given["noise"] = parsing.noise(self.noise)
        given["between"] = given.pop("start", None), given.pop("until", None)
        return read_series(file, **given | overrides)
