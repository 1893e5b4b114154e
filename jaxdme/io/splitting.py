"""From text to rows of cells.

Python's csv module lets a stray quote join all the lines after it, and does not say what
was quoted. Here a quote that does not close at the end of a cell is ordinary text.
"""

import re
from typing import NamedTuple

from .cells import WHITESPACE, Row
from .values import is_number, is_time

_PROSE_COMMENT = re.compile(r" *(##|(#|%+|//) )")


class _Record(NamedTuple):
    cells: list[str]
    quoted: list[bool]
    end: int


def split_rows(text: str, delimiter: str, multiline: bool) -> list[Row]:
    """The rows of `text`. With `multiline`, a quoted cell may hold line breaks."""
    pattern = _cell_pattern(delimiter)
    lines = text.split("\n")

    def single(index: int) -> Row:
        """The row that one line gives, taken by itself."""
        line = lines[index]
        if '"' in line:
            record = _record(line, 0, pattern)
            return Row(index + 1, record.cells, record.quoted[0])
        if delimiter == WHITESPACE:
            return Row(index + 1, re.findall(r"[^ \t]+", line))
        cells = line.split(delimiter) if line else []
        return Row(index + 1, [cell.strip() for cell in cells])

    rows = []
    index = start = 0  # the line, and its place in `text`
    while index < len(lines):
        line = lines[index]
        row = single(index)
        end = start + len(line)
        record = _record(text, start, pattern) if multiline and '"' in line else None
        if record is not None and record.end > end and not _is_prose(line, record):
            end = record.end
            last = index + text.count("\n", start, end)
            row = Row(index + 1, record.cells, record.quoted[0])
            # A program that quotes every cell leaves no stray quotes.
            if len(record.cells) == 1 or not all(record.quoted):
                row = row._replace(unjoined=tuple(map(single, range(index, last + 1))))
            index = last
        rows.append(row)
        index += 1
        start = end + 1
    return rows


def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Matches one cell, and the delimiter after it if the row goes on."""
    if delimiter == WHITESPACE:
        marks = r" \t"
        padding = r"[ \t]*+"
        ends = r"(?=[ \t\n]|\Z)"
        more = r"[ \t]*+(?P<more>(?=[^\n]))?"
    else:
        marks = re.escape(delimiter)
        padding = rf"[^\S\n{marks}]*+"
        ends = rf"{padding}(?=[{marks}\n]|\Z)"
        more = rf"(?P<more>{marks})?"
    doubled = rf'"(?P<doubled>(?:[^"]++|"")*+)"{ends}'
    # R's write.table puts a backslash before a quote within quotes.
    escaped = rf'"(?P<escaped>(?:[^"\\\n]++|\\.)*+)"{ends}'
    # A quotation may open a cell, as in: "wet, cold" said Ann
    plain = rf'(?P<plain>(?:"[^"\n]*+"(?<![{marks}]"))?[^{marks}\n]*+)'
    return re.compile(f"{padding}(?:{doubled}|{escaped}|{plain}){more}")


def _record(text: str, start: int, pattern: re.Pattern[str]) -> _Record:
    """The cells from `start` to the first line break that is not in quotes."""
    cells = []
    quoted = []
    while match := pattern.match(text, start):
        if match["doubled"] is not None:
            cell = match["doubled"].replace('""', '"')
        elif match["escaped"] is not None:
            cell = match["escaped"].replace('\\"', '"')
        else:
            cell = match["plain"]
        cells.append(cell.strip())
        quoted.append(match["plain"] is None)
        start = match.end()
        if match["more"] is None:
            break
    return _Record(cells, quoted, start)


def _is_prose(line: str, record: _Record) -> bool:
    """A quote in a comment joins nothing, unless the result is a sound row of data."""
    if _PROSE_COMMENT.match(line) is None:
        return False
    cells = zip(record.cells, record.quoted, strict=True)
    if any('"' in cell and not quoted for cell, quoted in cells):
        return True
    return not any(is_number(cell) or is_time(cell) for cell in record.cells)
