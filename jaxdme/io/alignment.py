"""Checks that the cells of a text file stand under the right names.

An unnamed column, a stray quote or an unquoted decimal comma each shifts or hides cells,
and what is left may still look like numbers.
"""

import statistics

from .cells import WHITESPACE, Row
from .table import Table
from .values import is_nearly_number


def drop_row_numbers(table: Table) -> None:
    """Drop the row numbers that R's write.table puts in a first column with no name.

    They must count 1, 2, 3, since a label with a space in it also gives an extra cell.
    """
    if table.header is None or table.sheet.delimiter not in (WHITESPACE, "\t"):
        return
    numbered = [row for row in table.rows if row.get(0).isdigit()]
    shapes = [(int(row.cells[0]), len(row.cells) - 1) for row in numbered]
    expected = [(i + 1, len(table.header.cells)) for i in range(len(numbered))]
    # Times of 1, 2, 3 and a tab at the end of each line have the same shape.
    if shapes == expected and any(row.cells[-1] for row in numbered):
        for row in numbered:
            del row.cells[0]


def refuse_joined_rows(table: Table) -> None:
    """Refuse a quoted cell whose lines look like rows of data.

    Two stray quotes look like one long note, and would hide the rows between them.
    The sign is that the separate lines hold more rows of data than the joined row does.
    """
    if table.options.multiline:
        return
    for row in (row for row in table.sheet.rows if row.unjoined):
        width = min(len(row.cells), len((table.header or row).cells))
        *inner, last = row.unjoined
        lines = [line for line in inner if len(line.cells) >= width]
        # The closing quote shows where the last line's cells end, even if it is short.
        lines += [last] if table.spans(last) else []
        count = sum(_is_like_data(table, line, width) for line in lines)
        if count > _is_like_data(table, row, width):
            raise ValueError(
                f"{table.path}, line {row.line}: a quote opens here and closes on line "
                f"{last.line}, but the lines look like rows of data. Set "
                "`multiline=False` if each is a row, or `multiline=True` if they are one note."
            )


def _is_like_data(table: Table, row: Row, width: int) -> bool:
    """Whether `row` has values or missing values. A row of `width` cells may have slips."""
    cells = row.pick(table.numeric)
    texts = list(filter(table.options.is_text, cells))
    are_slips = all('"' not in cell and is_nearly_number(cell) for cell in texts)
    return bool(cells[0]) and (not texts or (are_slips and len(row.cells) == width))


def check_widths(table: Table) -> None:
    """Refuse a row that has more cells than the header, and warn of other odd lengths.

    Between spaces a short row is an error too, since nothing shows which cell it lacks.
    """
    rows = [row for row in table.rows if any(row.cells)]
    usual = statistics.mode(len(row.cells) for row in rows)
    expected = len(table.header.cells) if table.header else usual
    is_spaced = table.sheet.delimiter == WHITESPACE
    for row in rows:
        if any(row.cells[expected:]) or (is_spaced and len(row.cells) < expected):
            raise ValueError(
                f"{table.path}, line {row.line} has {len(row.cells)} cells where "
                f"{expected} are expected. Correct it, or set `delimiter` and `decimal`."
            )
    table.warn_of(
        [row for row in rows if not table.spans(row)],
        "ends early, so its last values were read as missing. If they are, write NA",
    )
    longer = [row for row in rows if len(row.cells) > usual]
    table.warn_of(
        [row for row in longer if _has_split_number(table, row)],
        "has more cells than other rows. If a comma is part of a number, put it in quotes",
    )


def _has_split_number(table: Table, row: Row) -> bool:
    """Whether the digits after a number could be its decimals, as in an unquoted 2,5."""
    is_split = any(row.get(column + 1).isdigit() for column in table.numeric)
    has_more = any(row.cells[max(table.numeric) + 1 :])
    return table.sheet.delimiter == "," and is_split and has_more
