"""Finding the header and the data among a file's rows."""

import collections
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .cells import WHITESPACE, Row, Sheet
from .comments import drop_comments, is_marked, unmarked
from .decoding import readings
from .options import Format
from .rows import drop_row_numbers, refuse_joined_rows
from .table import Column, Table, columns_named
from .values import is_missing, is_nearly_number, is_number, is_time, is_value

Texts = tuple[bool, ...]  # which cells of a row hold text

# The header and the first data are looked for this far, so that a long file is quick.
_ROWS_SEARCHED = 1000
_ROWS_SCORED = 200
# A delimiter splits a file evenly if over this share of the rows have one length.
_EVEN_SHARE = 0.8
# A header may have rows for names, descriptions and units.
_HEADER_ROWS = 3


class Wanted(NamedTuple):
    """The columns that a reader will use."""

    numeric: Sequence[Column]  # times first, then values
    group: Column | None = None
    others: bool = False  # whether every other column holds numbers too
    timed: bool = True  # whether one of the columns holds times
    header_values: bool = False  # whether the columns are named by numbers or dates
    more_groups: Sequence[Column] = ()  # further parts of a label

    @property
    def names(self) -> list[str]:
        return [
            a
            for a in (*self.numeric, self.group, *self.more_groups)
            if isinstance(a, str)
        ]


def read_table(path: str | Path, wanted: Wanted, options: Format) -> Table:
    """The table in `path` that has the `wanted` columns, without its comments."""
    table = _choose(Path(path), wanted, options)
    drop_row_numbers(table)
    _assign_columns(table, wanted)
    refuse_joined_rows(table)
    drop_comments(table)
    _warn_of_data_above(table, wanted)
    return table


def _choose(path: Path, wanted: Wanted, options: Format) -> Table:
    """The first reading that has the wanted names, or else the best by `_score`."""
    names = wanted.names
    tables = []
    best = None
    for sheet in readings(path, options):
        table = _by_names(path, options, sheet, names) if names else None
        if table is not None and sheet.delimiter is not None:
            return table
        plain = _by_numbers(path, options, sheet, wanted)
        if plain is not None and (best is None or _score(plain) > _score(best)):
            best = plain
        if (found := table if names else plain) is not None:
            tables.append(found)
    if len(tables) > 1 and tables[0].sheet.delimiter is None:
        sheets = ", ".join(repr(table.sheet.name) for table in tables)
        raise ValueError(
            f"{path} has such a table on each of {sheets}. Choose one with `sheet`."
        )
    if names and tables:
        return tables[0]
    if best is None:
        raise ValueError(
            f"{path} holds no rows of numbers. Check the file and `delimiter`."
        )
    for name in names:
        best.find(name)
    return best


def _assign_columns(table: Table, wanted: Wanted) -> None:
    table.group = None if wanted.group is None else table.find(wanted.group)
    numeric = [table.find(column) for column in wanted.numeric]
    if wanted.others:
        plain = [r for r in table.rows if not is_marked(r) and _has_numbers(r)]
        rows = plain or table.rows
        filled = {i for row in rows for i, cell in enumerate(row.cells) if cell}
        numeric += sorted(
            filled - {*numeric, table.group, *map(table.find, wanted.more_groups)}
        )
    if not numeric:
        raise ValueError(
            f"{table.path} has no column of numbers. Check `delimiter` and `decimal`."
        )
    table.numeric = numeric


def _score(table: Table) -> tuple:
    """How well a delimiter splits a file that has no names to go by. Higher is better."""
    filled = [row for row in table.rows[:_ROWS_SEARCHED] if any(row.cells)]
    rows = ([row for row in filled if not is_marked(row)] or filled)[:_ROWS_SCORED]
    if not rows:
        return ()
    fitting = [r for r in rows if table.fits(r) and table.spans(r)]
    # A wrong delimiter may pass off most of the data as titles, so those count too.
    titles = sum(any(r.cells) and not is_marked(r) for r in _above(table, rows[0]))
    most_fit = len(fitting) > (len(rows) + titles - len(table.header)) / 2
    cells = [cell for row in rows for cell in row.cells]
    clean = np.mean([is_number(c) or is_missing(c) or is_time(c) for c in cells])
    width, count = collections.Counter(len(row.cells) for row in rows).most_common()[0]
    agrees = not table.header or len(table.header[-1].cells) == width
    # Where another delimiter splits the rows as well, commas are decimal marks.
    several = width > 1 and count > _EVEN_SHARE * len(rows)
    no_commas = several and table.sheet.delimiter != ","
    # If commas are not decimal marks, "1.5,wet" is a row of data and no header.
    title = table.name(0) if width == 1 and table.header else ""
    fits = most_fit and not is_number(title.rpartition(",")[0])
    return fits, round(clean, 1), agrees, no_commas, several


def _by_names(
    path: Path, options: Format, sheet: Sheet, names: list[str]
) -> Table | None:
    """The header is a row with all the `names`, and with numbers below it."""
    rows = sheet.rows
    candidates = (_header_forms(row, sheet, names) for row in rows[:_ROWS_SEARCHED])
    heads = {i: forms for i, forms in enumerate(candidates) if forms}
    for i, forms in heads.items():
        after = range(i + 1, min(len(rows), i + 2 * _ROWS_SEARCHED))
        data = (j for j in after if j not in heads and _may_be_data(rows[j], forms[0]))
        start = next(data, None)
        if start is None:
            continue
        # A title may mention the names too, so prefer the row that numbers follow soonest.
        later = [rows[j] for j in heads if i < j < start]
        if any(is_marked(rows[i]) or not is_marked(row) for row in later):
            continue
        # In "# t x" the mark is the name of a column only if the data have one for it.
        plain = (rows[j] for j in after if not is_marked(rows[j]))
        width = len(next(filter(_has_numbers, plain), rows[start]).cells)
        header = next((a for a in forms if len(a.cells) == width), forms[-1])
        return Table(path, options, sheet, [header], rows[i + 1 :])
    return None


def _header_forms(row: Row, sheet: Sheet, names: list[str]) -> list[Row]:
    """`row` if it has the names: as it stands, or commented out as NumPy writes it."""
    forms = [row, unmarked(row, sheet)] if is_marked(row) else [row]
    return [a for a in forms if all(columns_named(a, name) for name in names)]


def _may_be_data(row: Row, header: Row) -> bool:
    if is_marked(row) and not 1 < len(row.cells) == len(header.cells):
        return False
    return _has_numbers(row)


def _by_numbers(
    path: Path, options: Format, sheet: Sheet, wanted: Wanted
) -> Table | None:
    """The data begin at the first row of numbers. Up to three rows above name them."""
    rows = sheet.rows
    plain = (i for i, row in enumerate(rows) if not is_marked(row))
    searched = itertools.islice(plain, 2 * _ROWS_SEARCHED)
    numeric = [i for i in searched if _has_numbers(rows[i])]
    if not numeric and wanted.numeric and 0 not in wanted.numeric:
        # Every label may begin with a comment mark.
        searched = range(min(len(rows), _ROWS_SEARCHED))
        numeric = [i for i in searched if _has_numbers(rows[i])]
    if not numeric:
        return None
    # Titles and headers may hold numbers too, but have text where the data have none.
    texts = collections.Counter(_texts(rows[i]) for i in numeric).most_common()[0][0]
    start = next(i for i in numeric if not _has_more_text(rows[i], texts))
    columns = [column for column in wanted.numeric if isinstance(column, int)]
    if wanted.others:
        columns += [
            i
            for i in range(len(texts))
            if i not in (*columns, wanted.group, *wanted.more_groups)
        ]
    table = Table(path, options, sheet, [], [], columns)

    above = [i for i in range(start) if any(rows[i].cells) and not is_marked(rows[i])]
    while above:
        higher = rows[above[-2]] if len(above) > 1 else None
        if not _is_early_data(rows[above[-1]], higher, texts, table, wanted):
            break
        above.pop()
    start = above[-1] + 1 if above else 0
    while not (any(rows[start].cells) or rows[start].quoted):
        start += 1
    table.rows = rows[start:]
    nearest = [rows[i] for i in above[-_HEADER_ROWS:]]
    table.header = _header(nearest, rows[start], texts, sheet)
    return table


def _header(rows: list[Row], first: Row, texts: Texts, sheet: Sheet) -> list[Row]:
    """Those of the `rows` above the `first` of the data that name columns, not the file."""
    if rows and len(rows[-1].cells) != len(texts) and sheet.delimiter == WHITESPACE:
        return []
    # One name may stand over two cells: the halves of 1,5, or R's row number and a value.
    halves = sheet.delimiter == "," and not any(texts)
    numbered = sheet.delimiter == "\t" and first.get(0) == "1"
    return [
        row
        for row in rows
        if len(row.cells) >= len(texts)
        or (row is rows[-1] and len(row.cells) > 1)
        or (len(texts) == 2 and (halves or numbered))
    ]


def _texts(row: Row) -> Texts:
    return tuple(not (is_number(c) or is_time(c) or is_missing(c)) for c in row.cells)


def _has_more_text(row: Row, texts: Texts) -> bool:
    return any(a and not b for a, b in itertools.zip_longest(_texts(row), texts))


def _is_early_data(
    row: Row, higher: Row | None, texts: Texts, table: Table, wanted: Wanted
) -> bool:
    """Whether a row above the typical ones is data with a gap, a note or an odd label."""
    missing = table.options.is_missing
    if all(map(missing, row.cells)):
        return True
    if not table.numeric or not table.spans(row):
        return False
    if wanted.header_values:
        return higher is not None and table.fits(row) and table.fits(higher)
    cells = row.pick(table.numeric)
    if all(map(missing, cells)):
        return any(cells) or not (wanted.timed or _has_more_text(row, texts))
    if not table.fits(row):
        return False
    if wanted.timed:
        return not missing(cells[0])
    # Without times, "year, 2020" may be a header, unless there is one above it.
    named = higher is not None and all(higher.pick(table.numeric))
    return named or table.options.is_value(row.get(0))


def _warn_of_data_above(table: Table, wanted: Wanted) -> None:
    """Titles and the header are left out, so say if any of them may be data."""
    if wanted.header_values or not table.rows:
        return
    above = _above(table, table.header[-1] if wanted.names else table.rows[0])
    rows = [row for row in above if any(row.cells) and not is_marked(row)]
    options = table.options
    whole = [row for row in rows if all(map(options.is_value, row.pick(table.numeric)))]
    if len(table.numeric) == 1:  # One number may be part of a title.
        whole = [row for row in whole if not any(_texts(row))]
    if not whole and rows and not wanted.names and table.spans(rows[-1]):
        key = rows[-1].get(table.numeric[0])
        if options.is_value(key) or is_nearly_number(key):
            whole = rows[-1:]
    table.warn_of(
        whole,
        "looks like data, but was taken for a title or a header. Put a header on the "
        "first line and give the columns by name",
    )


def _above(table: Table, row: Row) -> list[Row]:
    return list(itertools.takewhile(lambda a: a.line < row.line, table.sheet.rows))


def _has_numbers(row: Row) -> bool:
    return any(map(is_value, row.cells))
