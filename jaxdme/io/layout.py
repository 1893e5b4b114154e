"""Finding the header and the data among a file's rows."""

import collections
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .cells import WHITESPACE, Row, Sheet, readings
from .table import Column, Format, Table, columns_named
from .values import is_date, is_missing, is_number


def read_table(path: str | Path, columns: Sequence[Column], options: Format) -> Table:
    """The table in `path` that has the named `columns`."""
    path = Path(path)
    names = [column for column in columns if isinstance(column, str)]
    tables, first = [], None
    for sheet in readings(path, options.encoding, options.delimiter, options.sheet):
        table = _by_names(path, options, sheet, names) if names else None
        if names and table is not None and sheet.delimiter is not None:
            return table
        plain = _by_numbers(path, options, sheet)
        if plain is not None and (first is None or _score(plain) > _score(first)):
            first = plain
        if (found := table if names else plain) is not None:
            tables.append(found)
    if len(tables) > 1 and tables[0].sheet.delimiter is None:
        sheets = ", ".join(repr(table.sheet.name) for table in tables)
        raise ValueError(
            f"{path} has such a table on each of {sheets}. Choose one with `sheet`."
        )
    if names and tables:
        return tables[0]
    if first is None:
        raise ValueError(f"{path} holds no rows of numbers.")
    for name in names:
        first.find(name)
    return first


def _score(table: Table) -> tuple:
    """How well a delimiter splits a file that has no names to go by."""
    rows = [row for row in table.rows[:200] if any(row.cells)]
    cells = [cell for row in rows for cell in row.cells]
    clean = np.mean([is_number(c) or is_missing(c) or is_date(c) for c in cells])
    width = collections.Counter(len(row.cells) for row in rows).most_common()[0]
    agrees = not table.header or len(table.header[-1].cells) == width[0]
    # Where another delimiter splits the rows as well, commas are decimal marks.
    several = width[0] > 1 and width[1] > 0.8 * len(rows)
    return round(clean, 1), agrees, several and table.sheet.delimiter != ",", several


def _is_comment(row: Row) -> bool:
    return row.get(0).startswith(("#", "//", "%")) and not is_missing(row.get(0))


def _by_names(
    path: Path, options: Format, sheet: Sheet, names: list[str]
) -> Table | None:
    rows = sheet.rows
    # A header may itself be commented out, as NumPy writes it.
    heads = [_uncommented(row, sheet) for row in rows[:1000]]
    found = [
        i
        for i, row in enumerate(heads)
        if all(columns_named(row, name) for name in names)
    ]
    # A title may mention the names too, so prefer the row that numbers follow soonest.
    for i in found:
        after = [r for r in rows[i + 1 :][:1000] if any(r.cells) and not _is_comment(r)]
        start = next((r.line for r in after if _has_numbers(r)), None)
        if start is not None and not any(
            i < j and heads[j].line < start for j in found
        ):
            return Table(
                path,
                options,
                sheet,
                [heads[i]],
                [r for r in rows[i + 1 :] if not _is_comment(r)],
            )
    return None


def _by_numbers(path: Path, options: Format, sheet: Sheet) -> Table | None:
    """The data begin at the first row of numbers. Up to three rows above name them."""
    rows = [row for row in sheet.rows if not _is_comment(row)]
    numeric = [i for i, row in enumerate(rows[:2000]) if _has_numbers(row)]
    if not numeric:
        return None

    def kinds(row: Row) -> list[bool]:
        return [not (is_number(c) or is_date(c) or is_missing(c)) for c in row.cells]

    # Titles and headers may hold numbers too, but have text where the data have none.
    texts = collections.Counter(tuple(kinds(rows[i])) for i in numeric).most_common()[
        0
    ][0]
    start = next(
        i
        for i in numeric
        if not any(
            a > b
            for a, b in zip(
                kinds(rows[i]), [*texts, *[False] * len(rows[i].cells)], strict=False
            )
        )
    )
    while (
        start
        and any(rows[start - 1].cells)
        and all(map(is_missing, rows[start - 1].cells))
    ):
        start -= 1
    header = [row for row in rows[:start] if any(row.cells)][-3:]
    if header and len(header[-1].cells) != len(texts) and sheet.delimiter == WHITESPACE:
        header = []
    header = [
        row
        for row in header
        if len(row.cells) >= len(texts)
        or (row is header[-1] and len(row.cells) > 1)
        or len(texts) == 2
    ]
    return Table(path, options, sheet, header, rows[start:])


def _has_numbers(row: Row) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in row.cells)


def _uncommented(row: Row, sheet: Sheet) -> Row:
    if not _is_comment(row):
        return row
    first = row.cells[0].lstrip("#/% ")
    dropped = not first and sheet.delimiter == WHITESPACE
    return Row(row.line, row.cells[1:] if dropped else [first, *row.cells[1:]])
