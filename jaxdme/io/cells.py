"""Cells, rows and sheets: what every kind of file is read into.

A cell stays a string until a reader asks for its column, because only the whole column
shows whether 1,234 has decimals, or whether 01/02/2024 begins with the day.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

# A file is held in memory as Python strings, so a huge one is refused.
MAX_FILE_BYTES = 100 * 2**20
MAX_CELLS = 30_000_000
MAX_LINES = 2_100_000
# As a delimiter, any run of spaces and tabs.
WHITESPACE = " "


class Stored(str):
    """A workbook's number or date, as Python writes it.

    It is not ambiguous, so the options `decimal` and `date_format` do not apply to it.
    """


class Row(NamedTuple):
    """One row of a file.

    Attributes:
        line: The number of its first line, counted from 1.
        cells: Its cells, without the spaces around them.
        quoted: Whether its first cell was in quotes, which shows that it is no comment.
        unjoined: If a quoted cell spans several lines, each of those lines as a row.
    """

    line: int
    cells: list[str]
    quoted: bool = False
    unjoined: Sequence["Row"] = ()

    def get(self, column: int) -> str:
        """The cell in `column`, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""

    def pick(self, columns: Iterable[int]) -> list[str]:
        return [self.get(column) for column in columns]


class Sheet(NamedTuple):
    """A worksheet, or a text file as one delimiter splits it.

    Attributes:
        rows: Every row, with titles, comments and empty rows.
        delimiter: The character between cells, or None for a worksheet.
        name: The name of a worksheet.
        guessed_encoding: The code page of a text file that is not in Unicode.
        unsaved: The line and the column of each formula that has no saved result.
    """

    rows: list[Row]
    delimiter: str | None
    name: str = ""
    guessed_encoding: str | None = None
    unsaved: Sequence[tuple[int, int]] = ()
