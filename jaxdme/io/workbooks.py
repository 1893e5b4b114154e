"""From the bytes of a workbook to rows of cells.

pandas reads the sheets, with calamine as its engine for .xlsx, .xls and .ods alike.
"""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .._core.checks import suggest
from .._core.optional import optional_import
from .cells import MAX_CELLS, MAX_FILE_BYTES, Row, Sheet, Stored

# The first bytes of a zip archive (.xlsx, .ods) and of the older .xls format.
WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A small archive can unpack to a huge one. XML is wordy, so it may exceed a text file.
_MAX_UNPACKED_BYTES = 5 * MAX_FILE_BYTES


def worksheets(content: bytes, path: Path, wanted: str | int | None) -> Iterator[Sheet]:
    """The `wanted` sheet, by name or by number, or else every sheet."""
    import pandas  # It is slow to import, and a text table of numbers does not need it.

    calamine = optional_import("python_calamine", "Reading a workbook")
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content[:2] == b"PK" else None
        if archive and sum(a.file_size for a in archive.filelist) > _MAX_UNPACKED_BYTES:
            raise ValueError(f"{path} unpacks to over 500 MB, the limit. Trim it.")
        book = pandas.ExcelFile(io.BytesIO(content), engine="calamine")
        names = list(map(str, book.sheet_names))
        if wanted not in (None, *names, *range(len(names))):
            choices = suggest(wanted, names)
            raise ValueError(f"{path} has no sheet {wanted!r}. {choices}")
        for name in (a for i, a in enumerate(names) if wanted in (None, i, a)):
            unsaved = list(_unsaved_formulas(archive, name)) if archive else []
            yield Sheet(_rows(book, name), None, name, unsaved=unsaved)
    except (
        calamine.CalamineError,
        zipfile.BadZipFile,
        ElementTree.ParseError,
    ) as error:
        message = f"{path} is not a readable workbook ({error}). Save it again."
        raise ValueError(message) from None


def _rows(book: Any, name: str) -> list[Row]:
    """The rows of one sheet of a `pandas.ExcelFile`, from its first line and column."""
    import pandas

    with warnings.catch_warnings():
        # python-calamine warns of an argument that pandas has no way to pass on.
        warnings.filterwarnings("ignore", ".*load_merged_cells")
        # Without these options, the labels 01 and NA would become 1 and NaN.
        grid = pandas.read_excel(book, name, header=None, dtype=object, na_filter=False)
    if grid.size > MAX_CELLS:
        raise ValueError(f"Sheet {name!r} has over {MAX_CELLS:,} cells. Trim it.")
    return [Row(i, list(map(_cell, row))) for i, row in enumerate(grid.values, 1)]


def _cell(value: Any) -> str:
    """A workbook's value as a cell. Numbers and dates remember that they were stored."""
    if isinstance(value, int | float | datetime.date) and not isinstance(value, bool):
        # pandas gives every date a time of day, which does not belong in a label.
        return Stored(str(value).removesuffix(" 00:00:00"))
    return str(value).strip()


def _unsaved_formulas(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[int, int]]:
    """The line and the column of each formula without a result, in one .xlsx sheet.

    A script saves formulas without computing them. pandas reads those as empty cells,
    which would pass for missing values.
    """
    try:
        book = ElementTree.parse(archive.open("xl/workbook.xml"))
        links = ElementTree.parse(archive.open("xl/_rels/workbook.xml.rels"))
        sheet = {a.get("name"): a for a in book.iterfind("{*}sheets/*")}[name]
        link = {key.rpartition("}")[2]: a for key, a in sheet.items()}["id"]
        target = {a.get("Id"): a.attrib["Target"] for a in links.getroot()}[link]
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except KeyError:  # The workbook is of another kind, such as .ods.
        return
    # Parsing is slow, and most sheets have no formula.
    for _, row in ElementTree.iterparse(io.BytesIO(xml)) if b"<f" in xml else ():
        if row.tag.endswith("}row"):
            for cell in row.iterfind("{*}c[@r][{*}f]"):
                # The type "str" marks a formula whose result is text, which may be empty.
                if not cell.findtext("{*}v") and cell.get("t") != "str":
                    yield _position(cell.attrib["r"])
            row.clear()


def _position(address: str) -> tuple[int, int]:
    """The line, from 1, and the column, from 0, of an address such as B7."""
    letters = address.rstrip("0123456789")
    column = sum(26**i * (ord(a) - ord("A") + 1) for i, a in enumerate(letters[::-1]))
    return int(address[len(letters) :]), column - 1
