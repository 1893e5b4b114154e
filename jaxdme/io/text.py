"""From the bytes of a text file to rows of cells.

charset-normalizer decodes the bytes, and the csv module splits the lines. Files that were
typed by hand have stray quotes, as in 5" for inches, so the module is given one row at a
time: a line that it rejects is then split by itself, and spoils no other.
"""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import charset_normalizer

from .cells import MAX_CELLS, MAX_LINES, WHITESPACE, Row, Sheet
from .options import Format
from .values import is_value

# The comma is last, since beside any other delimiter it may be a decimal mark.
_DELIMITERS = "\t;|,"
# A table has too few letters to tell all code pages apart: given the choice, the detector
# takes Spanish for Urdu. So it chooses among these, and the earlier of two equals wins.
# Latin-1 accepts any byte, so that the numbers can always be read.
_ENCODINGS = [
    "utf_8", "cp1252", "cp1251", "cp932", "gb18030", "cp949",
    "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1",
]  # fmt: skip
# How a comment begins if it is a sentence, and not a row that was commented out.
_PROSE_COMMENT = re.compile(r" *(##|(#|%+|//) )")


def text_sheets(content: bytes, path: Path, options: Format) -> Iterator[Sheet]:
    """The file as each delimiter that it may have splits it, with whitespace last.

    Each sheet is split only when it is asked for, so most files are split once.
    """
    text, guessed = _decode(content, options.encoding, path)
    # Joined files have byte-order marks inside, and old programs pad the end.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        fix = "Remove them, or save it as CSV"
        raise ValueError(f"{path} has NUL characters, so it is not plain text. {fix}.")
    # On Windows, Python's csv module can end a line with two returns and a line feed.
    line_end = r"\r+\n?|\n" if "\r\n" in text else r"[\r\n]"
    lines = re.split(line_end, text, maxsplit=MAX_LINES)
    if len(lines) > MAX_LINES or max(map(text.count, _DELIMITERS)) > MAX_CELLS:
        raise ValueError(
            f"{path} has over {MAX_LINES:,} lines or {MAX_CELLS:,} cells, which is the "
            "limit. Save just the rows and columns that you need."
        )
    delimiters = [mark for mark in _DELIMITERS if mark in text] + [WHITESPACE]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's convention
        delimiters = [declared[1]]
        lines[0] = ""
    for delimiter in options.delimiter or delimiters:
        rows = list(_rows(lines, delimiter, options.multiline is not False))
        yield Sheet(rows, delimiter, guessed_encoding=guessed)


def _decode(content: bytes, encoding: str | None, path: Path) -> tuple[str, str | None]:
    """The text, and the name of its code page if that is a guess."""
    if encoding is not None:
        try:
            return content.decode(encoding), None
        except (LookupError, UnicodeDecodeError) as error:
            fix = "Give the right `encoding`, such as cp1250, or save it as UTF-8"
            raise ValueError(f"{path} is not readable ({error}). {fix}.") from None
    # Beside prose a table looks chaotic, so no threshold may rule an encoding out.
    matches = charset_normalizer.from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=float("inf")
    )
    match = min(matches, key=_rank)
    return str(match), None if match.encoding.startswith("utf") else match.encoding


def _rank(match: charset_normalizer.CharsetMatch) -> tuple[bool, float, int]:
    """How unlikely an encoding is. Valid UTF-8 and byte-order marks are no accidents."""
    # Digits in UTF-16 are valid UTF-8 too, but with a NUL beside each.
    is_utf_8 = match.encoding == "utf_8" and 0 not in match.raw.rstrip(b"\x00")
    return not (match.bom or is_utf_8), match.chaos, _ENCODINGS.index(match.encoding)


def _rows(lines: list[str], delimiter: str, multiline: bool) -> Iterator[Row]:
    """The rows that `lines` hold. With `multiline`, a quoted cell may span lines."""
    if delimiter == WHITESPACE:
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    start = 0
    while start < len(lines):
        row = _line_as_row(lines, start, delimiter)
        if multiline and '"' in lines[start]:
            row = _joined_row(lines, start, delimiter) or row
        yield row
        start += len(row.unjoined) or 1


def _line_as_row(lines: list[str], index: int, delimiter: str) -> Row:
    """One line, read by itself. A quote that does not enclose a whole cell is text."""
    line = lines[index]
    cells = line.split(delimiter)
    if delimiter == WHITESPACE or not line:
        cells = list(filter(None, cells))
    if '"' not in line:
        return Row(index + 1, [cell.strip() for cell in cells])
    # CSV doubles a quote within quotes, and R's write.table puts a backslash before it.
    for escape in (None, "\\"):
        with contextlib.suppress(csv.Error):
            cells = next(_reader([line], delimiter, strict=True, escapechar=escape))
            return Row(index + 1, [cell.strip() for cell in cells], line[0] == '"')
    # Typed by hand, a closing quote may have a space after it, or more: "wet, cold" day.
    with contextlib.suppress(csv.Error):
        loose = next(_reader([line], delimiter))
        is_padded = re.search(rf'" +({re.escape(delimiter)}|$)', line)
        if line.count('"') % 2 == 0 and (is_padded or len(loose) < len(cells)):
            cells = loose
    return Row(index + 1, [cell.strip() for cell in cells])


def _joined_row(lines: list[str], start: int, delimiter: str) -> Row | None:
    """The row that begins at `start`, if a quoted cell carries it over several lines.

    The row keeps its separate lines too, so that `alignment` can tell whether two stray
    quotes have joined rows of data.
    """
    rest = (lines[i] + "\n" for i in range(start, len(lines)))
    # Only a strict reader keeps a stray quote from swallowing the rest of the file.
    reader = _reader(rest, delimiter, strict=True)
    try:
        cells = [cell.strip() for cell in next(reader)]
    except csv.Error:
        return None
    span = range(start, start + reader.line_num)
    # A quote in a comment joins nothing, unless the result is a sound row of data.
    is_paired = sum(lines[i].count('"') for i in span) % 2 == 0
    is_sound = is_paired and any(map(is_value, cells))
    if len(span) == 1 or (_PROSE_COMMENT.match(lines[start]) and not is_sound):
        return None
    unjoined = [_line_as_row(lines, i, delimiter) for i in span]
    return Row(start + 1, cells, lines[start].startswith('"'), unjoined)


def _reader(lines: Iterable[str], delimiter: str, **dialect: Any) -> Any:
    """A `csv.reader` that allows spaces between a delimiter and an opening quote."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **dialect)
