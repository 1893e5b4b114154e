"""Finding the table in a file when no column is given by name.

The data begin at the first row that has numbers in the wanted columns, and the header,
if there is one, is the row of text above them. With no names to confirm a delimiter, the
numbers must: the right one splits the most rows into numbers.
"""

import dataclasses
import statistics

from .cells import WHITESPACE, Row
from .comments import is_marked
from .options import Format
from .table import Table, Wanted
from .values import is_duration, is_number

# The header and the first data are looked for this far, so that a long file is quick.
ROWS_SEARCHED = 2000


def by_position(whole: Table, wanted: Wanted) -> Table | None:
    """The table in a `whole` sheet, or None if the sheet has no numbers.

    If `wanted` has names, the sheet lacks them and they say nothing of its columns. The
    columns that mostly hold numbers then stand in for them.
    """
    options = whole.options
    sample = rows_with_values(whole.rows[:ROWS_SEARCHED], options)
    if not sample:
        return None
    width = statistics.mode(len(row.cells) for row in sample)
    counts = [sum(options.is_value(a.get(i)) for a in sample) for i in range(width)]
    # The columns that mostly hold numbers or dates, whether or not they are wanted.
    usual = [i for i in range(width) if 2 * counts[i] >= len(sample)]
    numeric = usual if wanted.names else list(map(int, wanted.numeric))
    if wanted.others and not wanted.names:
        numeric += [i for i in range(width) if i not in (*numeric, *wanted.groups)]
    table = dataclasses.replace(whole, numeric=numeric)

    def is_heading(row: Row) -> bool:
        """Whether `row` has text where the data have numbers, or is a short title."""
        # Without times, a header such as "year,2020" shows only in another column.
        cells = row.pick(numeric if wanted.timed else numeric + usual)
        return any(map(options.is_text, cells if table.spans(row) else row.cells))

    data = (row for row in sample if table.fits(row) and not is_heading(row))
    first = next(data, sample[0])
    above = whole.rows[: whole.rows.index(first)]
    start = 0
    if headings := [row for row in above if is_heading(row) and not is_marked(row)]:
        start = above.index(headings[-1]) + 1
        headers = [
            a for a in headings[-2:] if _is_header(a, first, whole.sheet.delimiter)
        ]
        if headings[-1] in headers:
            # The last may be a row of units, whose gaps the names above it fill.
            pairs = enumerate(headers[-1].cells)
            names = [name or headers[0].get(i) for i, name in pairs]
            table.header = Row(headers[-1].line, names)
    # Empty lines at the top, or below a title, are not missing values.
    while not (
        table.header or any(whole.rows[start].cells) or whole.rows[start].quoted
    ):
        start += 1
    table.rows = whole.rows[start:]
    return table


def _is_header(row: Row, first: Row, delimiter: str | None) -> bool:
    """Whether the row of text above the `first` of the data names columns, not the file."""
    if delimiter == WHITESPACE or len(first.cells) == 1:
        return len(row.cells) == len(first.cells)
    if len(row.cells) < len(first.cells) and any(map(is_number, row.cells)):
        return False  # It is a detail of the export, such as "Plot,5".
    # A title is one cell. But so is the name over a column of numbers such as 1,5.
    line = ",".join(first.cells)
    return len(row.cells) > 1 or (
        delimiter == "," and " " not in line and is_number(line)
    )


def best_split(tables: list[Table], wanted: Wanted) -> Table:
    """The one of a file's `tables`, one for each delimiter, that has the most numbers.

    Between equals the earlier delimiter wins. But commas and spaces can be true equals,
    since "plot 1,5" may be 5 at "plot 1" or 1.5 at "plot".
    """
    best, last = max(tables, key=_support), tables[-1]
    are_rivals = (best.sheet.delimiter, last.sheet.delimiter) == (",", WHITESPACE)
    if are_rivals and not wanted.names and _support(best) == _support(last) > (0, True):
        fix = 'Set `delimiter=","` or `delimiter=" "`'
        raise ValueError(f"{best.path} could be split at commas or at spaces. {fix}.")
    return best


def _support(table: Table) -> tuple[int, bool]:
    """The evidence for a table's delimiter, as a key by which more is better.

    Returns:
        How many rows the delimiter splits into the wanted numbers, and whether it is
        sure to be a delimiter. Commas and spaces also occur within cells, so only a
        header makes them sure.
    """
    rows = rows_with_values(table.rows[:ROWS_SEARCHED], table.options)
    rows = [row for row in rows if table.spans(row) and not table.has_text(row)]
    if table.sheet.delimiter == WHITESPACE:
        # Spaces would split "0, 5" after its comma, and "2020-01-31 12:00:00,5" before.
        rows = [row for row in rows if not row.cells[0].endswith(",")]
        rows = [
            a for a in rows if not ("," in a.cells[-1] and is_duration(a.cells[-1]))
        ]
    count = sum(len(row.cells) > 1 for row in rows)
    has_one_name = table.header is not None and len(table.header.cells) == 1
    if count and has_one_name and table.sheet.delimiter == ",":
        return -1, False  # Under a single name, the commas are decimal marks.
    is_sure = table.header is not None or table.sheet.delimiter not in (",", WHITESPACE)
    return count, is_sure


def rows_with_values(rows: list[Row], options: Format) -> list[Row]:
    """The rows that hold a number or a date. Marked rows count only if all are marked."""
    rows = [row for row in rows if any(map(options.is_value, row.cells))]
    return [row for row in rows if not is_marked(row)] or rows
