"""Tables, CSV, JSON and plots, without overwriting anything unasked."""

import csv
import enum
import io
import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.files import write_atomically
from .._core.optional import optional_import
from .._core.text import format_table, printable


class Format(enum.StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


def require_writable(
    paths: Sequence[Path | None], overwrite: bool, source: Path | None = None
) -> None:
    """Checked before the work starts, so that none of it is lost."""
    given = [path for path in paths if path is not None]
    if len({path.resolve() for path in given}) < len(given):
        raise ValueError("Two outputs have the same path. Give each its own.")
    for path in given:
        if source is not None and path.resolve() == source.resolve():
            raise ValueError(f"{path} is the data. Write the results to another file.")
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Give a file name.")
        if path.exists() and not overwrite:
            fix = "Choose another name, or pass --overwrite"
            raise ValueError(f"{path} exists. {fix}.")
        if not path.parent.is_dir():
            raise ValueError(f"The folder {path.parent} does not exist. Make it first.")


def require_picture(path: Path | None) -> None:
    if path is None:
        return
    optional_import("matplotlib", "--plot")
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".eps"):
        fix = "End it in .png, .pdf or .svg"
        raise ValueError(f"Cannot tell what kind of picture {path} is. {fix}.")


def emit(
    columns: Mapping[str, Any],
    form: Format | None,
    path: Path | None,
    *,
    text: str | None = None,
    record: Mapping[str, Any] | None = None,
) -> None:
    """Write `columns`, or `text` as the table and `record` as the JSON if they are given."""
    if form is None:
        suffix = "" if path is None else path.suffix.lower()
        form = {".csv": Format.CSV, ".json": Format.JSON}.get(suffix, Format.TABLE)
    lists = {name: np.asarray(a, object).tolist() for name, a in columns.items()}
    rows = list(zip(*lists.values(), strict=True))
    if form is Format.TABLE:
        content = (text or format_table(list(lists), rows)) + "\n"
    elif form is Format.JSON:
        content = json.dumps(_jsonable(record or lists), indent=2) + "\n"
    else:
        buffer = io.StringIO()
        cells = (map(_escape_formula, row) for row in [list(lists), *rows])
        csv.writer(buffer, lineterminator="\n").writerows(cells)
        content = buffer.getvalue()
    if path is None:
        print(content, end="", flush=True)  # whole, before any later warning
    else:
        write_atomically(path, content.encode())


def save_plot(path: Path | None, draw: Callable[[Any], Any], panels: int = 1) -> None:
    """`draw` is given the axes, or an array of them if there are several `panels`."""
    if path is None:
        return
    module = optional_import("matplotlib.figure", "--plot")
    figure = module.Figure(figsize=(6.5, 1 + 3 * panels), layout="constrained")
    draw(figure.subplots(panels, sharex=True))
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, picture.getvalue())


def _escape_formula(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell, keep="\t\n")  # A CSV quotes a line break.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
