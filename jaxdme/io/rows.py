"""Which rows below the header are data.

The data are one block of rows. What is above the block is taken for units, and what is
below it for a footer, with a warning if it could be data. A bad row inside the block
stays, so that it is refused when its column is read.
"""

import re
from collections.abc import Sequence

from .alignment import check_widths
from .cells import Row
from .table import Table
from .values import is_nearly_number, is_number

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)


def keep_timed(table: Table, time: int, values: Sequence[int]) -> None:
    """Keep the rows from the first that has a time to the last.

    A row that has neither a time nor a value says nothing, and is dropped.
    """
    options = table.options
    used = [time, *values]
    rows = [a for a in table.rows if not all(map(options.is_missing, a.pick(used)))]
    # Under a `date_format`, a date in another form must be refused, and not dropped.
    is_time = re.compile(r"\d").search if options.date_format else options.is_value
    first, end = _block(table, [is_time(row.get(time)) for row in rows], time)
    # A row with a value but no proper time may be a slip, so it stays too.
    while first and any(map(is_number, rows[first - 1].pick(values))):
        first -= 1
    labels = _labels(table, rows[first:end])
    outside = rows[:first] + rows[end:]
    _warn_of_dropped(table, [a for a in outside if _may_be_data(table, a, labels)])
    keep_rows(table, rows[first:end], may_end_in_total=table.group is not None)


def keep_untimed(table: Table, values: Sequence[int]) -> None:
    """Keep the rows that each take up one step of time, even if their values are missing.

    Dropping such a row would make every later time one step early, so more rows are in
    doubt here than in a table with times.
    """
    options, rows = table.options, table.rows
    labels = _labels(table, list(filter(table.fits, rows)))
    steps = [_is_step(table, row, values, labels) for row in rows]
    first, end = _block(table, steps, values[0])
    keeps_blanks = options.blank_rows == "missing"
    while keeps_blanks and first and not any(rows[first - 1].cells):
        first -= 1
    doubtful = []
    for i in (*range(first), *range(end, len(rows))):
        words = " ".join(rows[i].pick(values)).split()
        # A gap above the data may be a missing value, and a word just below them a code.
        is_gap = i < first and any(rows[i].cells) and not words
        is_code = i == end and len(words) == len(values)
        is_slip = words and any(map(options.is_value, rows[i].cells))
        if is_gap or is_code or is_slip or _may_be_data(table, rows[i], labels):
            doubtful.append(rows[i])
    _warn_of_dropped(table, doubtful)
    rows = rows[first:end]
    # A unit may be written "-", like a missing value, but its row has no other number.
    numbers = [sum(map(options.is_value, row.cells)) for row in rows[:2]]
    if any(rows[0].cells) and numbers[0] == 0 and numbers[-1] > len(values):
        fix = "If it is a row of units, start the line with #"
        table.warn_of(rows[:1], f"was read as missing values. {fix}")
    blank = [row for row in rows if not any(row.cells)]
    # In a file that is double-spaced throughout, the empty rows mean nothing.
    is_spacing = len(blank) > 2 and blank == [a for a in rows[1::2] if not a.quoted]
    if blank and options.blank_rows is None and not is_spacing:
        raise ValueError(
            f"{table.path}, line {blank[0].line} is empty, and there is no time column to "
            'say whether a value is missing. Set `blank_rows="skip"` or '
            '`blank_rows="missing"`.'
        )
    keep_rows(table, [row for row in rows if any(row.cells) or keeps_blanks])


def _is_step(table: Table, row: Row, values: Sequence[int], labels: set[str]) -> bool:
    """Whether a row of a table without times has values, or clearly lacks them."""
    options = table.options
    if any(cells := row.pick(values)):
        return any(map(options.is_value, cells)) or all(map(options.is_missing, cells))
    if row.quoted and row.cells == [""]:  # how a program writes one missing value
        return True
    # With its values empty, the row is data if it has another number, or a group's label.
    has_value = len(row.cells) > max(values) and any(map(options.is_value, row.cells))
    return has_value or bool(_labels(table, [row]) & labels)


def keep_rows(table: Table, rows: list[Row], may_end_in_total: bool = True) -> None:
    """Make `rows` the table's data, and check them as a whole.

    `may_end_in_total` is False where a row of totals would lack a time, and so has been
    dropped already.
    """
    table.rows = rows
    if not any(any(row.cells) for row in rows):
        raise ValueError(f"{table.path} holds no rows of numbers. Check the file.")
    # A last row of totals looks like data, unless its name stands in place of a time.
    for column, cell in enumerate(rows[-1].cells if may_end_in_total else ()):
        if _SUMMARY.fullmatch(cell) and table.text(column).count(cell) == 1:
            table.warn_of(rows[-1:], "was read as data. If it is a summary, remove it")
    if table.sheet.delimiter is not None:
        check_widths(table)


def _block(table: Table, is_data: Sequence[object], column: int) -> tuple[int, int]:
    """The index of the first row that `is_data`, and the index after the last.

    If there is no such row, the error names `column` as the one that lacks numbers.
    """
    data = [i for i, flag in enumerate(is_data) if flag]
    if not data:
        cause = f"has no numbers in column {table.name(column)!r}"
        raise ValueError(f"{table.path} {cause}. Choose another column.")
    return data[0], data[-1] + 1


def _labels(table: Table, rows: list[Row]) -> set[str]:
    """The names of the groups to which `rows` belong."""
    return {row.get(table.group) for row in rows if table.group is not None} - {""}


def _may_be_data(table: Table, row: Row, labels: set[str]) -> bool:
    """Whether `row` has a value, something like <0.1, or one of the groups' `labels`."""
    is_near = any(map(is_nearly_number, row.pick(table.numeric)))
    return table.has_value(row) or is_near or bool(_labels(table, [row]) & labels)


def _warn_of_dropped(table: Table, rows: list[Row]) -> None:
    """Warn that `rows` were left out, and say how to keep them or silence the warning."""
    table.warn_of(
        rows,
        "was left out as a row of units or a footer. If it is data, correct it or set "
        "`missing`; if not, start the line with #",
    )
