"""A table's columns, as numbers, times or labels."""

import dataclasses
import functools
import inspect
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from .._core.checks import suggest
from .cells import Row, Sheet
from .dates import parse_dates, parse_durations
from .options import Format
from .values import decimal_marks, is_date, is_duration, is_number, to_number

Column = str | int
_LINES_LISTED = 5  # Enough to see a pattern, in a warning of one line.
# A column holds dates if one of its first cells does, so that a long file is quick.
_CELLS_SEARCHED = 50
# Numbers that are more often a code for a missing value than a measurement.
_MISSING_CODES = (-999, -9999, -99999)
# Such as 20240131, which would pass for a number.
_COMPACT_DATE = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])")


class Wanted(NamedTuple):
    """The columns that a reader will use, each by name or by number.

    Attributes:
        numeric: The columns of times and values, with times first.
        groups: The columns of labels.
        others: Whether every other column holds numbers too.
        timed: Whether one of the columns holds times.
        header_values: Whether the columns are named by numbers or dates.
    """

    numeric: Sequence[Column]
    groups: Sequence[Column] = ()
    others: bool = False
    timed: bool = True
    header_values: bool = False

    @property
    def names(self) -> list[str]:
        """The names that the header must have."""
        return [a for a in (*self.numeric, *self.groups) if isinstance(a, str)]


@dataclasses.dataclass
class Table:
    """The header of a sheet and the rows below it. Readers drop rows from it as they go.

    Attributes:
        path: The file, for messages.
        options: How the file is written.
        sheet: The sheet on which the table was found.
        header: The row of names, if there is one.
        rows: The rows that may be data.
        numeric: The columns of times and values that are read, with times first. Only
            they decide which rows are data, and how numbers are written.
        group: The first column of labels, if any is read.
    """

    path: Path
    options: Format
    sheet: Sheet
    header: Row | None
    rows: list[Row]
    numeric: Sequence[int] = ()
    group: int | None = None

    @property
    def width(self) -> int:
        """The number of columns, up to the last that holds anything."""
        rows = filter(None, [self.header, *self.rows])
        filled = (i + 1 for row in rows for i, cell in enumerate(row.cells) if cell)
        return max(filled, default=0)

    def name(self, column: int) -> str:
        """The name of a column, or its number if it has none."""
        return (self.header and self.header.get(column)) or str(column)

    def find(self, column: Column) -> int:
        """The number of a column, which must exist and have a name of its own."""
        if isinstance(column, int):
            if not 0 <= column < self.width:
                raise ValueError(
                    f"{self.path} has no column {column}: it has {self.width}, counted from `0`."
                )
            return column
        if self.header is None:
            raise ValueError(
                f"{self.path} has no header, so no column {column!r}. Give columns by "
                "number, counted from `0`, and `dt` if there are no times."
            )
        found = columns_named(self.header, column)
        if len(found) > 1:
            raise ValueError(
                f"{self.path}, line {self.header.line}: columns {found[0]} and {found[1]} "
                f"are both called {column!r}. Choose by number, counted from `0`."
            )
        if found:
            return found[0]
        hint = suggest(column, [cell[:40] for cell in self.header.cells if cell][:60])
        if self.sheet.guessed_encoding:
            hint += " If they look garbled, set `encoding`."
        parts = [part.strip() for part in re.split("[,+]", column)]
        if any(columns_named(self.header, part) for part in parts if part):
            hint += f" For several columns, write `{parts}`."
        raise ValueError(f"{self.path} has no column {column!r}. {hint}")

    def fits(self, row: Row) -> bool:
        """Whether the numeric columns of `row` hold some value, and no text."""
        return self.has_value(row) and not self.has_text(row)

    def has_text(self, row: Row) -> bool:
        """Whether any numeric column of `row` holds what is neither a value nor missing."""
        return any(map(self.options.is_text, row.pick(self.numeric)))

    def has_value(self, row: Row) -> bool:
        """Whether any numeric column of `row` holds a number, a date or a duration."""
        return any(map(self.options.is_value, row.pick(self.numeric)))

    def spans(self, row: Row) -> bool:
        """Whether `row` is long enough to have every numeric column."""
        return len(row.cells) > max(self.numeric, default=0)

    def text(self, column: int) -> list[str]:
        """The cells of a column, as they were written."""
        return [row.get(column) for row in self.rows]

    def labels(self, column: int) -> np.ndarray:
        """A column as labels, in which each accented letter has one spelling."""
        labels = [unicodedata.normalize("NFC", cell) for cell in self.text(column)]
        if "" in labels:
            self.refuse(column, labels.index(""), "is empty. Give every row its group")
        if self.sheet.guessed_encoding and not "".join(labels).isascii():
            _warn(
                f"{self.path} does not state its encoding, and its labels were read as "
                f"{self.sheet.guessed_encoding}. If they look wrong, set `encoding`."
            )
        return np.array(labels, object)

    def numbers(self, column: int) -> np.ndarray:
        """A column as numbers, with NaN for each missing value.

        The whole column has one decimal mark. A cell that does not fit the mark, or that
        needs it when it is unclear, is refused.
        """
        refuse = functools.partial(self.refuse, column)
        cells = ["" if self.options.is_missing(a) else a for a in self.text(column)]
        mark = self._decimal_mark(cells)
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            value = to_number(cell, mark or ".") if cell else np.nan
            if cell and not is_number(cell):
                refuse(i, "is not a number. Correct it, or list it in `missing`")
            if cell and mark is None and value != to_number(cell, ","):
                fix = 'Set `decimal="."` or `decimal=","`'
                refuse(i, f"could hold decimals or thousands. {fix}")
            if value is None:
                fix = "Correct it, or set `decimal`"
                refuse(i, f"does not fit the decimal mark {mark!r}. {fix}")
            values[i] = value
        if np.isinf(values).any():
            refuse(int(np.isinf(values).argmax()), "is too large a number. Correct it")
        # The code -999 also stands for a cell that is written -999.0.
        codes = [to_number(str(code), ".") for code in self.options.missing]
        values[np.isin(values, np.array(codes, float))] = np.nan
        if not codes and (is_code := np.isin(values, _MISSING_CODES)).any():
            why = "looks like a code for a missing value"
            fix = 'List it in `missing`, or set `missing=[""]` if it is a measurement'
            refuse(int(is_code.argmax()), f"{why}. {fix}")
        return values

    def times(self, column: int) -> np.ndarray:
        """A column of dates, durations or numbers, as times. None may be missing.

        Dates that were saved as plain numbers are refused, because the steps between
        them would be wrong, or in an unknown unit.
        """
        cells = self.text(column)
        refuse = functools.partial(self.refuse, column)
        if self.options.date_format or any(map(is_date, cells[:_CELLS_SEARCHED])):
            warn = functools.partial(self.warn_of, self.rows[:1])
            return parse_dates(cells, self.options, refuse, warn)
        if any(map(is_duration, cells[:_CELLS_SEARCHED])):
            groups = [""] * len(cells) if self.group is None else self.text(self.group)
            return parse_durations(cells, groups, self.options, refuse)
        times = self.numbers(column)
        if (gaps := np.isnan(times)).any():
            refuse(int(gaps.argmax()), "is not a time. Fill it in, or remove the row")
        if all(map(_COMPACT_DATE.fullmatch, cells)):
            refuse(0, 'looks like a date. Set `date_format="%Y%m%d"` and a `time_unit`')
        # A spreadsheet counts days from 1900, so these are its dates from 1927 to 2119.
        if self.options.time_unit and ((times > 10_000) & (times < 80_000)).all():
            fix = "Save it as a date, or drop `time_unit`"
            refuse(0, f"may be a spreadsheet's count of days. {fix}")
        return times

    def header_values(self, columns: Sequence[int]) -> "Table":
        """The names of `columns` as a table of one column, where they are times or values.

        The names can then be read, and refused, as any other cells are.
        """
        if self.header is None:
            raise ValueError(
                f"{self.path} has no header to take values from. Give a column by name, "
                "so that the header is found, or list the values."
            )
        for column in columns:
            if self.options.is_missing(self.header.get(column)):
                raise ValueError(
                    f"{self.path}, line {self.header.line}: column {column} has no number "
                    "or date as its name. Give it one, or remove the column."
                )
        names = [Row(self.header.line, [name]) for name in self.header.pick(columns)]
        return Table(self.path, self.options, self.sheet, None, names, [0])

    def refuse(self, column: int, index: int, why: str) -> NoReturn:
        """Raise an error for one cell, which `why` goes on to describe."""
        row = self.rows[index]
        raise ValueError(
            f"{self.path}, line {row.line}, column {self.name(column)!r}: "
            f"{row.get(column)[:60]!r} {why}."
        )

    def warn(self, row: Row, message: str) -> None:
        """Give a warning that names the file and the line of `row`."""
        _warn(f"{self.path}, line {row.line}: {message}.")

    def warn_of(self, rows: Sequence[Row], message: str) -> None:
        """Give one warning for all of `rows`, if there are any, quoting the first."""
        if not rows:
            return
        others = ", ".join(str(row.line) for row in rows[1:_LINES_LISTED])
        if len(rows) > _LINES_LISTED:
            others += f" and {len(rows) - _LINES_LISTED} more"
        shown = ", ".join(filter(None, rows[0].cells))[:60]
        also = f". The same goes for line {others}" if others else ""
        self.warn(rows[0], f"{shown!r} {message}{also}")

    def _decimal_mark(self, cells: list[str]) -> str | None:
        """The decimal mark of one column's `cells`, or None if it is unclear.

        If the column does not prove a mark, the other numeric columns may. Failing that,
        1.234 has decimals, except between the semicolons that go with decimal commas.
        """
        given = self.options.decimal
        if given is not None and self.sheet.delimiter is not None:
            return given
        marks = decimal_marks(cells)
        if not marks and given is None:
            marks = decimal_marks(a for i in self.numeric for a in self.text(i))
        if len(marks) == 1:
            return marks.pop()
        has_commas = any("," in cell for cell in cells)
        return given or (None if has_commas or self.sheet.delimiter == ";" else ".")


def columns_named(row: Row, name: str) -> list[int]:
    """The cells of `row` that equal `name`, or else differ only in case and spacing."""
    exact = [i for i, cell in enumerate(row.cells) if cell == name]
    wanted = _normalised(name)
    return exact or [i for i, a in enumerate(row.cells) if _normalised(a) == wanted]


def _normalised(name: str) -> str:
    """`name` without case, spaces, underscores or apostrophes."""
    return re.sub(r"[\s_\u200b']+", "", unicodedata.normalize("NFKC", name).casefold())


def _warn(message: str) -> None:
    """Warn at the user's line that called the reader, however deep the call is."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
