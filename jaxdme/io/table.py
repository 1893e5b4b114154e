"""A table's columns, as numbers, times or labels."""

import contextlib
import dataclasses
import functools
import inspect
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from .._core.checks import suggest
from .cells import Formula, Row, Sheet
from .dates import parse_dates, parse_durations
from .options import Format
from .values import decimal_marks, is_date, is_duration, is_missing, parse_numbers

Column = str | int
_LINES_LISTED = 5  # Enough to see a pattern, in a warning of one line.
# A column holds dates if one of its first cells does, so that a long file is quick.
_CELLS_SEARCHED = 50
# Numbers that are more often a code for a missing value than a measurement.
_MISSING_CODES = (-999, -9999, -99999)
# Such as 20240131, which would pass for a number.
_COMPACT_DATE = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])")
# A spreadsheet counts days from 1900, so these are its dates from 1927 to 2119.
_DAY_COUNTS = (10_000, 80_000)


@dataclasses.dataclass
class Table:
    """The header and the data of a sheet. Readers drop rows from it as they go."""

    path: Path
    options: Format
    sheet: Sheet
    header: list[Row]  # the last one is nearest the data
    rows: list[Row]
    # The columns in use. Only they decide which rows are data and how numbers are written.
    numeric: Sequence[int] = ()
    group: int | None = None

    @property
    def width(self) -> int:
        """Up to the last column that holds anything."""
        rows = self.header[-1:] + self.rows
        filled = (i + 1 for row in rows for i, cell in enumerate(row.cells) if cell)
        return max(filled, default=0)

    def name(self, column: int) -> str:
        names = (row.get(column) for row in reversed(self.header))
        return next(filter(None, names), str(column))

    def find(self, column: Column) -> int:
        """The number of a column, which must exist and have a name of its own."""
        if isinstance(column, int):
            if not 0 <= column < self.width:
                raise ValueError(
                    f"{self.path} has no column {column}: it has {self.width}, counted from 0."
                )
            return column
        for row in reversed(self.header):
            found = columns_named(row, column)
            if len(found) > 1:
                raise ValueError(
                    f"{self.path}, line {row.line}: columns {found[0]} and {found[1]} are both "
                    f"called {column!r}. Choose by number, counted from 0."
                )
            if found:
                return found[0]
        raise _no_column(self.path, column, self.header[-1:], self.sheet)

    def text(self, column: int) -> list[str]:
        return [row.get(column) for row in self.rows]

    def fits(self, row: Row) -> bool:
        """Whether `row` has numbers or dates where the data have them."""
        given = [a for a in row.pick(self.numeric) if not self.options.is_missing(a)]
        return bool(given) and all(map(self.options.is_value, given))

    def spans(self, row: Row) -> bool:
        """Whether `row` is long enough to have every column of numbers."""
        return len(row.cells) > max(self.numeric)

    def labels(self, column: int) -> np.ndarray:
        self._require_results(column)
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
        self._require_results(column)
        absent = {str(a) for a in self.options.missing}
        cells = ["" if cell in absent else cell for cell in self.text(column)]
        refuse = functools.partial(self.refuse, column)
        values = parse_numbers(cells, lambda: self._decimal(cells), refuse)
        for text in absent:
            with contextlib.suppress(ValueError):
                values[values == float(text)] = np.nan
        if (is_code := np.isin(values, _MISSING_CODES)).any() and not absent:
            why = "looks like a code for a missing value"
            fix = 'List it in `missing`, or set missing=[""] if it is a measurement'
            refuse(int(np.argmax(is_code)), f"{why}. {fix}")
        return values

    def times(self, column: int) -> np.ndarray:
        self._require_results(column)
        cells = self.text(column)
        refuse = functools.partial(self.refuse, column)

        def warn(i: int, why: str) -> None:
            self.warn(self.rows[i], f"{cells[i]!r} {why}")

        if self.options.date_format or any(map(is_date, cells[:_CELLS_SEARCHED])):
            return parse_dates(cells, self.options, refuse, warn)
        if any(map(is_duration, cells[:_CELLS_SEARCHED])):
            groups = [""] * len(cells) if self.group is None else self.text(self.group)
            return parse_durations(cells, groups, self.options, refuse)
        times = self.numbers(column)
        if (gaps := np.flatnonzero(np.isnan(times))).size:
            refuse(int(gaps[0]), "is not a time. Fill it in, or remove the row")
        if all(map(_COMPACT_DATE.fullmatch, cells)):
            refuse(0, 'looks like a date. Set date_format="%Y%m%d" and a `time_unit`')
        low, high = _DAY_COUNTS
        if self.options.time_unit and ((times > low) & (times < high)).all():
            fix = "Save it as a date, or drop `time_unit`"
            refuse(0, f"may be a spreadsheet's count of days. {fix}")
        return times

    def header_values(self, columns: Sequence[int]) -> "Table":
        """The names of `columns` as a table of one column, where they are data."""
        if not self.header:
            raise ValueError(
                f"{self.path} has no header to take values from. List them instead."
            )
        names = [Row(self.header[-1].line, [self.header[-1].get(i)]) for i in columns]
        for column, name in zip(columns, names, strict=True):
            if is_missing(name.get(0)):
                raise ValueError(
                    f"{self.path}, line {name.line}: column {column} has no number or date "
                    "as its name. Give it one, or remove the column."
                )
        return dataclasses.replace(self, header=[], rows=names, numeric=[0])

    def refuse(self, column: int, index: int, why: str) -> NoReturn:
        """Raise for one cell, which `why` goes on to describe."""
        row = self.rows[index]
        raise ValueError(
            f"{self.path}, line {row.line}, column {self.name(column)!r}: "
            f"{row.get(column)[:60]!r} {why}."
        )

    def warn(self, row: Row, message: str) -> None:
        _warn(f"{self.path}, line {row.line}: {message}.")

    def warn_of(self, rows: Sequence[Row], message: str) -> None:
        """One warning for all of `rows`, if there are any."""
        if not rows:
            return
        others = ", ".join(str(row.line) for row in rows[1:_LINES_LISTED])
        if len(rows) > _LINES_LISTED:
            others += f" and {len(rows) - _LINES_LISTED} more"
        shown = ", ".join(filter(None, rows[0].cells))[:60]
        also = f". The same goes for line {others}" if others else ""
        self.warn(rows[0], f"{shown!r} {message}{also}")

    def _require_results(self, column: int) -> None:
        if self.sheet.delimiter is not None:
            return
        for i, cell in enumerate(self.text(column)):
            if isinstance(cell, Formula):
                fix = "Open the workbook in a spreadsheet and save it again"
                self.refuse(column, i, f"is a formula with no saved result. {fix}")

    def _decimal(self, cells: list[str]) -> str | None:
        """The decimal mark of `cells`, or None if it is unclear."""
        given = self.options.decimal
        if given is not None and self.sheet.delimiter is not None:
            return given
        marks = decimal_marks(cells)
        if not marks and given is None:
            marks = decimal_marks(c for i in self.numeric for c in self.text(i))
        if len(marks) == 1:
            return marks.pop()
        commas = any("," in cell for cell in cells)
        return given or (None if commas or self.sheet.delimiter == ";" else ".")


def _warn(message: str) -> None:
    """Warn at the line that called the reader."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def columns_named(row: Row, name: str) -> list[int]:
    """Exact matches, or else those that differ only in case and spacing."""
    exact = [i for i, cell in enumerate(row.cells) if cell == name]
    wanted = _normalised(name)
    return exact or [i for i, a in enumerate(row.cells) if _normalised(a) == wanted]


def _normalised(name: str) -> str:
    return re.sub(r"[\s_\u200b']+", "", unicodedata.normalize("NFKC", name).casefold())


def _no_column(path: Path, name: str, header: list[Row], sheet: Sheet) -> ValueError:
    names = [cell[:40] for row in header for cell in row.cells if cell][:60]
    if not names:
        return ValueError(
            f"{path} has no header, so no column {name!r}. Give columns by number, "
            "counted from 0, and `dt` if there are no times."
        )
    hint = " If they look garbled, set `encoding`." if sheet.guessed_encoding else ""
    parts = [part.strip() for part in re.split("[,+]", name)]
    if len(parts) > 1 and any(columns_named(a, b) for a in header for b in parts if b):
        hint += f" For several columns, write {parts}."
    return ValueError(f"{path} has no column {name!r}. {suggest(name, names)}{hint}")
