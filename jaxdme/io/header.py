"""Finding the table in a file.

The header is the first row that has the wanted names, under one of the usual delimiters.
Whatever is above it is a title. The delimiter is not sniffed, because a sniffer, as in
`pandas.read_csv(sep=None)`, takes it from the title.

If no column is given by name, `positions` finds the table by its numbers.
"""

from collections.abc import Iterator
from pathlib import Path

from .alignment import drop_row_numbers, refuse_joined_rows
from .cells import MAX_FILE_BYTES, WHITESPACE, Row, Sheet
from .comments import drop_comments, is_marked, without_mark
from .options import Format
from .positions import ROWS_SEARCHED, best_split, by_position, rows_with_values
from .table import Table, Wanted, columns_named
from .text import text_sheets
from .values import is_nearly_number
from .workbooks import WORKBOOK_STARTS, worksheets


def read_table(path: str | Path, wanted: Wanted, options: Format) -> Table:
    """The table in `path` that has the `wanted` columns, without its comments.

    Its `numeric` columns and its `group` are set. It may still have units and footers,
    which the functions of `rows` drop once the reader has chosen its time column.
    """
    table = _find_table(Path(path), wanted, options)
    # Files that were joined end to end repeat their header.
    names = table.header and table.header.cells
    table.rows = [row for row in table.rows if row.cells != names]
    drop_row_numbers(table)
    groups = list(map(table.find, wanted.groups))
    numeric = list(map(table.find, wanted.numeric))
    if wanted.others:
        rows = rows_with_values(table.rows, options)
        filled = {i for row in rows for i, cell in enumerate(row.cells) if cell}
        numeric += sorted(filled - {*numeric, *groups})
    if not numeric:
        raise ValueError(f"{path} has no column of numbers. Check `delimiter`.")
    table.numeric = numeric
    table.group = groups[0] if groups else None
    _refuse_unsaved(table, None if wanted.others else [*groups, *numeric])
    refuse_joined_rows(table)
    drop_comments(table)
    if table.rows and not wanted.header_values:
        _warn_of_data_above(table, by_name=bool(wanted.names))
    return table


def _find_table(path: Path, wanted: Wanted, options: Format) -> Table:
    """The table under the first delimiter that gives one, or on its only worksheet.

    If no row has the wanted names, this is the table that the numbers suggest, so that
    the error can list the names that the file does have.
    """
    named, unnamed = [], []
    for sheet in _sheets(path, options):
        whole = Table(path, options, sheet, None, sheet.rows)
        if wanted.names and (table := _by_names(whole, wanted.names)):
            if sheet.delimiter is not None:
                return table
            named.append(table)
        elif table := by_position(whole, wanted):
            unnamed.append(table)
    tables = named if wanted.names else unnamed
    if len(tables) > 1 and tables[0].sheet.delimiter is None:
        sheets = ", ".join(repr(table.sheet.name) for table in tables)
        fix = "Choose one with `sheet`"
        raise ValueError(f"{path} has such a table on each of {sheets}. {fix}.")
    if not (named or unnamed):
        raise ValueError(f"{path} holds no rows of numbers. Check it and `delimiter`.")
    return named[0] if named else best_split(unnamed, wanted)


def _sheets(path: Path, options: Format) -> Iterator[Sheet]:
    """The sheets of a workbook or a text file, which its first bytes tell apart."""
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)  # A pipe has no size to check first.
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} holds over {MAX_FILE_BYTES >> 20} MB, which is the limit. "
            "Save just the columns that you need."
        )
    if content.startswith(WORKBOOK_STARTS):
        return worksheets(content, path, options.sheet)
    return text_sheets(content, path, options)


def _by_names(whole: Table, names: list[str]) -> Table | None:
    """The table below the first row that has all the `names` and has data after it.

    `whole` is a sheet as a table with no header. The result is None if there is no such
    row, which is how a wrong delimiter or a wrong worksheet shows.
    """
    headers: list[Row] = []
    start = 0
    for i, row in enumerate(whole.rows[:ROWS_SEARCHED]):
        forms = [row, _as_header(row, whole)] if is_marked(row) else [row]
        forms = [a for a in forms if all(columns_named(a, name) for name in names)]
        if forms:
            # A title may mention the names too. So a later row with the names replaces
            # it, unless that row is only a comment on a header.
            if not headers or not is_marked(row) or is_marked(whole.rows[start - 1]):
                headers, start = forms, i + 1
        # A marked row shows that data follow only if it is shaped like the header.
        elif (
            headers
            and any(map(whole.options.is_value, row.cells))
            and (not is_marked(row) or 1 < len(row.cells) == len(headers[0].cells))
        ):
            break
    else:
        return None
    rows = whole.rows[start:]
    # In "# t x", the mark is the name of a column only if the data have one for it.
    width = len(rows_with_values(rows[:ROWS_SEARCHED], whole.options)[0].cells)
    header = next((a for a in headers if len(a.cells) == width), headers[-1])
    return Table(whole.path, whole.options, whole.sheet, header, rows)


def _as_header(row: Row, whole: Table) -> Row:
    """A marked row without its mark, since NumPy writes its header as a comment."""
    cells = [without_mark(row.cells[0]), *row.cells[1:]]
    stood_alone = not cells[0] and whole.sheet.delimiter == WHITESPACE
    return Row(row.line, cells[1:] if stood_alone else cells)


def _refuse_unsaved(table: Table, columns: list[int] | None) -> None:
    """Refuse a formula without a result in `columns`, or with None in any column.

    One in a title, or in a row of text such as a footer of totals, is never read.
    """
    if not table.sheet.unsaved:
        return
    top = table.header.line if table.header else 0
    notes = {row.line for row in table.rows if table.has_text(row)}
    for line, column in table.sheet.unsaved:
        if line > top and line not in notes and (columns is None or column in columns):
            raise ValueError(
                f"{table.path}, line {line}, column {table.name(column)!r} is a formula with "
                "no saved result. Open the workbook in a spreadsheet and save it again."
            )


def _warn_of_data_above(table: Table, by_name: bool) -> None:
    """Warn if a row that was left out as a title or a header may be data.

    A header that was found `by_name` is certain. Any other may be a first row of data
    that has a slip in it.
    """
    options = table.options
    top = table.header if table.header and by_name else table.rows[0]
    above = [row for row in table.sheet.rows[: top.line] if row.line < top.line]
    above = [row for row in above if any(row.cells) and not is_marked(row)]
    doubtful = [a for a in above if all(map(options.is_value, a.pick(table.numeric)))]
    if len(table.numeric) == 1:  # One number may be part of a title.
        doubtful = [a for a in doubtful if not any(map(options.is_text, a.cells))]
    # A guessed header whose first number is nearly right may be mistyped data.
    if above and not by_name and table.spans(above[-1]):
        cell = above[-1].get(table.numeric[0])
        if options.is_value(cell) or is_nearly_number(cell):
            doubtful = doubtful or above[-1:]
    table.warn_of(
        doubtful,
        "looks like data, but was taken for a title or a header. Put a header on the "
        "first line and give the columns by name",
    )
