"""A table's columns, as numbers, times or labels."""

import collections
import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NoReturn

import numpy as np

from .._core.arrays import suggest
from .cells import WHITESPACE, Row, Sheet
from .values import (
    decimal_marks,
    is_date,
    is_missing,
    is_number,
    parse_dates,
    parse_numbers,
)

Column = str | int


@dataclasses.dataclass(frozen=True)
class Format:
    """The keyword options that every reader takes. See "Files" in the manual."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Sequence[str | float] = ()
    time_unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    blank_rows: Literal["skip", "missing"] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.blank_rows not in (None, "skip", "missing"):
            raise ValueError(
                f'blank_rows must be "skip" or "missing", not {self.blank_rows!r}.'
            )
        if isinstance(self.missing, str | int | float):
            object.__setattr__(self, "missing", (self.missing,))


@dataclasses.dataclass
class Table:
    path: Path
    options: Format
    sheet: Sheet
    header: list[Row]  # the last one is nearest the data
    rows: list[Row]

    @property
    def width(self) -> int:
        """Up to the last column that holds anything."""
        rows = self.header[-1:] + self.rows
        return max(i + 1 for row in rows for i, cell in enumerate(row.cells) if cell)

    def name(self, column: int) -> str:
        names = (row.get(column) for row in reversed(self.header))
        return next(filter(None, names), str(column))

    def find(self, column: Column) -> int:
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

    def labels(self, column: int) -> list[str]:
        labels = [unicodedata.normalize("NFC", cell) for cell in self.text(column)]
        if "" in labels:
            self.complain(
                column, labels.index(""), "is empty. Give every row its group"
            )
        if self.sheet.guessed_encoding and not "".join(labels).isascii():
            warnings.warn(
                f"{self.path} does not state its encoding, and its labels were read as "
                f"{self.sheet.guessed_encoding}. If they look wrong, set `encoding`.",
                stacklevel=4,
            )
        return labels

    def numbers(self, column: int) -> np.ndarray:
        absent = {str(a) for a in self.options.missing}
        cells = ["" if cell in absent else cell for cell in self.text(column)]
        values = parse_numbers(
            cells,
            lambda: self._decimal(cells),
            lambda i, why: self.complain(column, i, why),
        )
        values[
            np.isin(
                values, [float(a) for a in absent if re.fullmatch(r"-?\d+(\.\d*)?", a)]
            )
        ] = np.nan
        if (code := np.isin(values, (-999, -9999, -99999))).any() and not absent:
            self.complain(
                column,
                int(np.argmax(code)),
                "looks like a code for a missing value. List it in `missing`, or set "
                'missing=[""] if it is a measurement',
            )
        return values

    def times(self, column: int) -> np.ndarray:
        cells, options = self.text(column), self.options

        def complain(i: int, why: str) -> NoReturn:
            self.complain(column, i, why)

        if options.date_format or any(map(is_date, cells[:50])):
            return parse_dates(
                cells,
                options.time_unit,
                options.dayfirst,
                options.date_format,
                complain,
            )
        times = self.numbers(column)
        if np.isnan(times).any():
            complain(
                int(np.argmax(np.isnan(times))),
                "is not a time. Fill it in, or remove the row",
            )
        if all(
            re.fullmatch(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])", a)
            for a in cells
        ):
            complain(0, 'looks like a date. Set date_format="%Y%m%d" and a `time_unit`')
        if options.time_unit and ((times > 10_000) & (times < 80_000)).all():
            complain(
                0,
                "may be a spreadsheet's count of days. Save it as a date, or drop `time_unit`",
            )
        return times

    def header_values(self, columns: Sequence[int]) -> "Table":
        """The names of `columns` as a table of one column, where they are data."""
        if not self.header:
            raise ValueError(f"{self.path} has no header to take values from.")
        names = [Row(self.header[-1].line, [self.header[-1].get(i)]) for i in columns]
        return dataclasses.replace(self, header=[], rows=names)

    def keep_data(self, time: int | None, values: Sequence[int]) -> None:
        """Drop what is not data: empty rows, units, repeated headers and footnotes."""
        used = [*values] if time is None else [time, *values]
        key = used[0]

        def is_data(row: Row) -> bool:
            cell = row.get(key)
            dated = self.options.date_format is not None and bool(
                re.search(r"\d", cell)
            )
            return (
                is_number(cell)
                or is_date(cell)
                or dated
                or (time is None and bool(cell) and is_missing(cell))
            )

        headers = {tuple(row.cells) for row in self.header}
        rows = [row for row in self.rows if tuple(row.cells) not in headers]
        data = [i for i, row in enumerate(rows) if is_data(row)]
        if not data:
            raise ValueError(
                f"{self.path} has no numbers in column {self.name(key)!r}."
            )
        first, last = data[0], data[-1]
        # A row with a value but no proper time may be a slip, and must not vanish quietly.
        while first and any(is_number(rows[first - 1].get(c)) for c in values):
            first -= 1
        for row in rows[last + 1 :]:
            if any(is_number(row.get(c)) for c in values):
                warnings.warn(
                    f"{self.path}, line {row.line}: {row.get(key)!r} is not a time, so this "
                    "last row was left out as a footer.",
                    stacklevel=4,
                )
        rows = rows[first : last + 1]
        if time is None:
            self.rows = self._settle_blanks(rows)
        else:
            self.rows = [r for r in rows if not all(is_missing(r.get(c)) for c in used)]
        self._check_widths()

    def complain(self, column: int, index: int, why: str) -> NoReturn:
        row = self.rows[index]
        raise ValueError(
            f"{self.path}, line {row.line}, column {self.name(column)!r}: "
            f"{row.get(column)[:60]!r} {why}."
        )

    def _settle_blanks(self, rows: list[Row]) -> list[Row]:
        """With no times, an empty row is either nothing or a missing value."""
        blank = [row for row in rows if not any(row.cells)]
        spaced = len(rows) == 2 * len(blank) + 1 and not any(
            any(r.cells) for r in rows[1::2]
        )
        if (
            blank
            and self.options.blank_rows is None
            and not (spaced and len(blank) > 2)
        ):
            raise ValueError(
                f"{self.path}, line {blank[0].line} is empty, and there is no time column to "
                'say whether a value is missing. Set blank_rows="skip" or "missing".'
            )
        return (
            rows
            if self.options.blank_rows == "missing"
            else [r for r in rows if any(r.cells)]
        )

    def _check_widths(self) -> None:
        """A row of another length has cells under the wrong names."""
        if self.sheet.delimiter is None:
            return
        filled = [row for row in self.rows if any(row.cells)]
        lengths = collections.Counter(len(row.cells) for row in filled)
        expected = (
            len(self.header[-1].cells) if self.header else lengths.most_common()[0][0]
        )
        spaced = self.sheet.delimiter == WHITESPACE
        # R writes row numbers in a first column that has no name.
        unnamed = self.sheet.delimiter in " \t" and set(lengths) == {expected + 1}
        if unnamed and all(r.cells[0] == str(i) for i, r in enumerate(filled, 1)):
            self.rows = [Row(row.line, row.cells[1:]) for row in self.rows]
            return
        for row in filled:
            if any(row.cells[expected:]) or (spaced and len(row.cells) < expected):
                raise ValueError(
                    f"{self.path}, line {row.line} has {len(row.cells)} cells where "
                    f"{expected} are expected. Correct it, or set `delimiter` and `decimal`."
                )

    def _decimal(self, cells: list[str]) -> str | None:
        if self.options.decimal is not None and self.sheet.delimiter is not None:
            return self.options.decimal
        marks = decimal_marks(cells) or decimal_marks(
            c for r in self.rows for c in r.cells
        )
        if len(marks) == 1:
            return marks.pop()
        if self.sheet.delimiter != ";" and not any("," in cell for cell in cells):
            return "."
        return self.options.decimal


def columns_named(row: Row, name: str) -> list[int]:
    exact = [i for i, cell in enumerate(row.cells) if cell == name]
    wanted = _normal(name)
    return exact or [i for i, cell in enumerate(row.cells) if _normal(cell) == wanted]


def _normal(name: str) -> str:
    return re.sub(r"[\s_\u200b']+", "", unicodedata.normalize("NFKC", name).casefold())


def _no_column(path: Path, name: str, header: list[Row], sheet: Sheet) -> ValueError:
    names = [cell[:40] for row in header for cell in row.cells if cell][:60]
    if not names:
        return ValueError(
            f"{path} has no header, so no column {name!r}. Give columns by number, "
            "counted from 0, and `dt` if there are no times."
        )
    hint = " If they look garbled, set `encoding`." if sheet.guessed_encoding else ""
    return ValueError(f"{path} has no column {name!r}. {suggest(name, names)}{hint}")
