"""The options that say how a file is written."""

import contextlib
import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any, Literal

from .._core.checks import suggest
from .values import is_missing, is_value

_CHOICES = {
    "decimal": (".", ","),
    "blank_rows": ("skip", "missing"),
    "comment_rows": ("skip", "data"),
    "multiline": (True, False),
}


@dataclasses.dataclass(frozen=True)
class Format:
    """The keyword options that every reader of tables takes.

    An option that is None is worked out from the file. If the file leaves it open, the
    reader asks for it.

    Attributes:
        sheet: The worksheet, by name or by number from 0.
        encoding: The encoding of a text file.
        delimiter: The character between cells.
        decimal: The decimal mark.
        missing: Codes for a missing value, beside the usual ones.
        time_unit: The unit into which dates and durations are converted.
        dayfirst: Whether 01/02/2024 is in February.
        date_format: The form of the dates, as for `strptime`.
        blank_rows: What an empty row is, in a table without times.
        comment_rows: What a row of data is, if it begins with a comment mark.
        multiline: Whether a quoted cell may span lines.
    """

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Sequence[str | float] = ()
    time_unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    blank_rows: Literal["skip", "missing"] | None = None
    comment_rows: Literal["skip", "data"] | None = None
    multiline: bool | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                allowed = " or ".join(map(repr, choices)).replace("'", '"')
                raise ValueError(f"`{name}` must be {allowed}, not {given!r}.")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(
                f"`delimiter` must be one character, not {self.delimiter!r}."
            )
        if isinstance(self.missing, str | int | float):
            object.__setattr__(self, "missing", (self.missing,))

    def is_missing(self, cell: str) -> bool:
        """Whether `cell` is a usual spelling of "missing", or one of the user's."""
        return is_missing(cell) or cell in map(str, self.missing)

    def is_value(self, cell: str) -> bool:
        """Whether `cell` is meant as a number, a duration or a date, in any format."""
        if self.date_format is not None:
            with contextlib.suppress(ValueError):
                return bool(datetime.datetime.strptime(cell, self.date_format))
        return is_value(cell)

    def is_text(self, cell: str) -> bool:
        return not (self.is_missing(cell) or self.is_value(cell))


def format_of(options: dict[str, Any]) -> Format:
    """The `Format` of a reader's keywords, with a suggestion if one is misspelt."""
    known = [field.name for field in dataclasses.fields(Format)]
    for name in options:
        if name not in known:
            raise TypeError(f"There is no option {name!r}. {suggest(name, known)}")
    return Format(**options)
