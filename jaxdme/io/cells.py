"""From a file's bytes to rows of text cells."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._core.arrays import suggest
from .._core.optional import optional_import

MAX_FILE_BYTES = 100 * 2**20
MAX_CELLS, MAX_LINES = 30_000_000, 2_100_000
WHITESPACE = " "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def get(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """One way to read a file: a worksheet, or its text split by one delimiter."""

    rows: list[Row]
    delimiter: str | None  # None for a worksheet
    name: str = ""
    guessed_encoding: str | None = None


def readings(
    path: Path, encoding: str | None, delimiter: str | None, sheet: str | int | None
) -> Iterator[Sheet]:
    """The ways to read `path` that the options leave open, the likeliest first."""
    require_small(path.stat().st_size, path)
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)  # A pipe has no size to check.
    require_small(len(content), path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _worksheets(content, path, sheet)
        return
    text, guessed = _decode(content, encoding, path)
    text = re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{path} is not a text table or a workbook. Save it as CSV.")
    if text.count("\n") > MAX_LINES or max(map(text.count, "\t;,|")) > MAX_CELLS:
        raise ValueError(
            f"{path} has over {MAX_LINES:,} lines or {MAX_CELLS:,} cells, which is the "
            "limit. Save just the rows and columns that you need."
        )
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    for mark in (
        [delimiter] if delimiter else [*(d for d in "\t;,|" if d in text), WHITESPACE]
    ):
        yield Sheet(_split(text, mark, path), mark, guessed_encoding=guessed)


def require_small(size: int, path: Path, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds over {limit >> 20} MB, which is the limit. "
            "Save just the columns that you need."
        )


def _decode(content: bytes, encoding: str | None, path: Path) -> tuple[str, str | None]:
    """The text, and the encoding if nothing in the file settles it."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and content[:4096].count(0) > len(content[:4096]) / 4:
        marked = (
            "utf-16-le"
            if content[1:4096:2].count(0) > content[:4096:2].count(0)
            else "utf-16-be"
        )
    try:
        return content.decode(encoding or marked or "utf-8"), None
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(
                f"{path} is not valid {encoding or marked} at byte {error.start}. "
                "Give the right `encoding`, or save it as UTF-8."
            ) from None
    # A few accents among digits tell a detector little, and are mostly Western.
    western = content.decode("cp1252", errors="replace")
    if "\ufffd" not in western and not re.search(r"[^\x00-\x7f]{3}", western):
        return western, "cp1252"
    best = (
        optional_import("charset_normalizer", "A legacy encoding")
        .from_bytes(content)
        .best()
    )
    return (western, "cp1252") if best is None else (str(best), best.encoding)


def _split(text: str, delimiter: str, path: Path) -> list[Row]:
    lines = text.split("\n")
    if delimiter == WHITESPACE:
        words = (re.findall(r'"[^"]*"|[^ \t]+', line) for line in lines)
        return [Row(i, [w.strip('"') for w in row]) for i, row in enumerate(words, 1)]
    # A stray quote in a comment must not swallow the lines after it.
    safe = (
        a.replace('"', "") if a.startswith("# ") or a.startswith("##") else a
        for a in lines
    )
    reader = csv.reader(
        (line + "\n" for line in safe), delimiter=delimiter, skipinitialspace=True
    )
    rows = []
    try:
        for cells in reader:
            if any(
                cell.count("\n") > 2 and cell.count(delimiter) > 2 for cell in cells
            ):
                raise csv.Error("a quote is not closed")
            rows.append(Row(reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error as error:
        line = rows[-1].line + 1 if rows else 1
        raise ValueError(f"{path}, line {line}: {error}. Correct that line.") from None
    return rows


def _worksheets(
    content: bytes, path: Path, wanted: str | int | None
) -> Iterator[Sheet]:
    calamine = optional_import("python_calamine", "Reading a workbook")
    try:
        if content.startswith(b"PK"):
            unpacked = sum(
                a.file_size for a in zipfile.ZipFile(io.BytesIO(content)).infolist()
            )
            require_small(unpacked, path, 5 * MAX_FILE_BYTES)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if isinstance(wanted, int) and 0 <= wanted < len(names):
            wanted = names[wanted]
        if wanted is not None and wanted not in names:
            raise ValueError(
                f"{path} has no sheet {wanted!r}. {suggest(str(wanted), names)}"
            )
        for name in names if wanted is None else [str(wanted)]:
            page = book.get_sheet_by_name(name)
            if (page.total_height + 1) * (page.total_width + 1) > MAX_CELLS:
                raise ValueError(
                    f"Sheet {name!r} has over {MAX_CELLS:,} cells. Trim it."
                )
            values = page.to_python(skip_empty_area=False)
            yield Sheet(
                [Row(i, list(map(_text, row))) for i, row in enumerate(values, 1)],
                None,
                name,
            )
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is not a readable workbook ({error}). Save it again."
        ) from None


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value).strip()
