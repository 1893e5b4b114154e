"""Tables, CSV, JSON and plots, without overwriting anything unasked."""

import csv
import dataclasses
import enum
import io
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._core.files import write_atomically
from .._core.optional import optional_import
from .._core.text import format_table, printable

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".eps")
_ROWS_AT_ONCE = 50_000


class Format(enum.StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


@dataclasses.dataclass(kw_only=True)
class Output:
    """The options that say where a command's results go.

    Args:
        format: The default follows --output's suffix.
        output: Write here, not to stdout.
        plot: Write a picture here.
        overwrite: Replace files that exist.
    """

    heading = "Output"
    format: Format | None = None
    output: Path | None = None
    plot: Path | None = None
    overwrite: bool = False

    def check(self, source: Path | None = None, *others: Path | None) -> None:
        """Raise unless the outputs can be written. Call it first, so that no work is lost.

        `source` is the file that the command reads, and `others` are its further outputs.
        """
        paths = [path for path in (self.output, self.plot, *others) if path]
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("Two outputs have the same path. Give each its own.")
        for path in paths:
            if source and path.resolve() == source.resolve():
                raise ValueError(f"{path} is the data. Write the results elsewhere.")
            if path.is_dir():
                raise ValueError(f"{path} is a folder. Give a file name.")
            if path.exists() and not self.overwrite:
                raise ValueError(f"{path} exists. Rename it, or pass --overwrite.")
            if not path.parent.is_dir():
                raise ValueError(f"There is no folder {path.parent}. Make it first.")
        if self.plot:
            optional_import("matplotlib", "--plot")
            if self.plot.suffix.lower() not in _PICTURES:
                raise ValueError(
                    f"Cannot draw {self.plot}. End it in .png, .pdf or .svg."
                )

    def write(
        self, columns: Mapping, text: str | None = None, record: Mapping | None = None
    ) -> None:
        """Write a result in the chosen format, to the chosen file or to stdout.

        Args:
            columns: The values by the name of their column. A CSV has just these.
            text: What to show as the table, if not just the columns.
            record: What to write as the JSON, if not just the columns.
        """
        # With no --format and no known suffix, the result is a table.
        suffix = self.output.suffix.lower() if self.output else ""
        form = self.format or {".csv": Format.CSV, ".json": Format.JSON}.get(suffix)
        if form is Format.JSON:
            pieces = [
                json.dumps(_jsonable(record or _listed(columns)), indent=2) + "\n"
            ]
        elif text and form is not Format.CSV:
            pieces = [text + "\n"]
        else:
            pieces = _in_pieces(columns, form is Format.CSV)
        if self.output:
            write_atomically(self.output, (piece.encode() for piece in pieces))
            return
        for piece in pieces:
            print(piece, end="", flush=True)  # before any later warning

    def draw(
        self, draw: Callable[..., Any], panels: int = 1, sharex: bool = True
    ) -> None:
        """If a picture was asked for, call `draw` with the axes of each of its `panels`."""
        if self.plot:
            module = optional_import("matplotlib.figure", "--plot")
            figure = module.Figure(figsize=(6.5, 1 + 3 * panels), layout="constrained")
            draw(*np.atleast_1d(figure.subplots(panels, sharex=sharex)))
            picture = io.BytesIO()
            figure.savefig(picture, format=self.plot.suffix[1:].lower(), dpi=130)
            write_atomically(self.plot, picture.getvalue())


def _listed(columns: Mapping, rows: slice = slice(None)) -> dict[str, list]:
    return {name: np.asarray(a[rows], object).tolist() for name, a in columns.items()}


def _in_pieces(columns: Mapping, is_csv: bool) -> Iterator[str]:
    """The text of a table, of which there may be too much to hold at once."""
    for first in range(0, max(*map(len, columns.values()), 1), _ROWS_AT_ONCE):
        lists = _listed(columns, slice(first, first + _ROWS_AT_ONCE))
        if not is_csv:
            table = as_table(lists) + "\n"
            yield table.partition("\n")[2] if first else table
            continue
        rows = [*[list(lists)] * (first == 0), *zip(*lists.values(), strict=True)]
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerows(map(_escape_formula, row) for row in rows)
        yield buffer.getvalue()


def as_table(columns: Mapping) -> str:
    """Aligned text, with the name of each column above it."""
    return format_table(list(columns), zip(*columns.values(), strict=True))


def _escape_formula(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell, keep="\t\n")  # A CSV quotes a line break.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _jsonable(value: Any) -> Any:
    """`value` in Python's own types. JSON has no NaN or infinity, so those become null."""
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
