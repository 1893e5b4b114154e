"""From a workbook to rows of cells that remember their type."""

import datetime
import inspect
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .._core.checks import suggest
from .._core.optional import optional_import
from . import cells
from .cells import MAX_CELLS, Formula, Row, Sheet, StoredDate, StoredNumber

# A cell with a formula and no value. One of type "str" has the empty text as its value.
_NO_RESULT = re.compile(
    rb'<c r="([A-Z]{1,3})([1-9]\d{0,6})"(?![^<>]*t="str")[^<>]*>'
    rb"<f[^<>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>"
)
# Above this, a float no longer holds every digit of a whole number.
_LARGEST_WHOLE = 2**53
# A small archive can unpack to a huge one. XML is wordy, so it may exceed a text file.
_MAX_UNPACKED_BYTES = 5 * cells.MAX_FILE_BYTES


def worksheets(content: bytes, path: Path, wanted: str | int | None) -> Iterator[Sheet]:
    """The `wanted` sheet, by name or by number, or else each sheet."""
    calamine = optional_import("python_calamine", "Reading a workbook")
    damaged = (calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError)
    try:
        if content.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
            unpacked = sum(member.file_size for member in members)
            cells.require_small(unpacked, path, _MAX_UNPACKED_BYTES)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if isinstance(wanted, int) and 0 <= wanted < len(names):
            wanted = names[wanted]
        if wanted is not None and wanted not in names:
            choices = suggest(str(wanted), names)
            raise ValueError(f"{path} has no sheet {wanted!r}. {choices}")
        for name in names if wanted is None else [str(wanted)]:
            page = _load_sheet(book, name)
            _require_few_cells(page.total_height + 1, page.total_width + 1, name)
            values = page.to_python(skip_empty_area=False)
            rows = [Row(i, list(map(_cell, row))) for i, row in enumerate(values, 1)]
            _mark_formulas(rows, _sheet_xml(content, name), name)
            yield Sheet(rows, None, name)
    except damaged as error:
        message = f"{path} is not a readable workbook ({error}). Save it again."
        raise ValueError(message) from None


def _load_sheet(book: Any, name: str) -> Any:
    # From 0.12, python-calamine warns unless given this argument. Before, it refuses it.
    if "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters:
        return book.get_sheet_by_name(name, load_merged_cells=False)
    return book.get_sheet_by_name(name)


def _require_few_cells(height: int, width: int, name: str) -> None:
    if height * width > MAX_CELLS:
        raise ValueError(f"Sheet {name!r} has over {MAX_CELLS:,} cells. Trim it.")


def _cell(value: Any) -> str:
    if isinstance(value, datetime.date):
        return StoredDate(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    whole = float(value).is_integer() and abs(value) < _LARGEST_WHOLE
    return StoredNumber(int(value) if whole else value)


def _sheet_xml(content: bytes, name: str) -> bytes:
    """The source of a sheet of an .xlsx file. Other kinds of workbook give nothing."""
    if not content.startswith(b"PK"):
        return b""
    archive = zipfile.ZipFile(io.BytesIO(content))
    try:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = {a.get("name"): a for a in book.iterfind("{*}sheets/*")}[name]
        attributes = {key.rpartition("}")[2]: a for key, a in sheet.items()}
        target = {a.get("Id"): a.attrib["Target"] for a in links}[attributes["id"]]
        return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except KeyError:
        return b""


def _mark_formulas(rows: list[Row], xml: bytes, name: str) -> None:
    """A script saves formulas without results, and calamine reads those as empty."""
    width = 0
    for match in _NO_RESULT.finditer(xml):
        line = int(match[2])
        column = 0
        for letter in match[1]:
            column = 26 * column + letter - ord("A") + 1
        width = max(width, column)
        _require_few_cells(max(line, len(rows)), width, name)
        rows.extend(Row(i + 1, []) for i in range(len(rows), line))
        row = rows[line - 1]
        row.cells.extend([""] * (column - len(row.cells)))
        row.cells[column - 1] = Formula("=...")
