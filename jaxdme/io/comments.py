"""Telling comments from rows of data whose first cell begins with a comment mark.

Sites and samples are often labelled #1 and #2, so a mark alone does not make a comment.
A row is "marked" if it begins with one, whichever it turns out to be.
"""

import collections
import re

from .cells import WHITESPACE, Row
from .table import Table
from .values import is_missing


def is_marked(row: Row) -> bool:
    """Whether `row` begins with a comment mark. #N/A and its like are missing values."""
    return row.get(0).startswith(("#", "//", "%")) and not is_missing(row.get(0))


def without_mark(cell: str) -> str:
    """The first cell of a marked row, as it would be without the mark."""
    return cell.lstrip("#/% ")


def drop_comments(table: Table) -> None:
    """Drop each marked row, unless its mark belongs to a label or a note.

    The option `comment_rows` settles the rows that have numbers where the data do. If it
    is not given, they are compared with the rows that have no mark.
    """
    marked = list(filter(is_marked, table.rows))
    data = [row for row in marked if _may_be_data(table, row)]
    if data and table.options.comment_rows is None and 0 not in table.numeric:
        data = _not_commented_out(table, data)
    # Another row of a known label is data too, even if it has no numbers.
    labels = {row.cells[0] for row in data}
    data += [row for row in marked if row.cells[0] in labels and row.cells[1:]]
    comments = {row.line for row in marked} - {row.line for row in data}
    table.rows = [row for row in table.rows if row.line not in comments]


def _may_be_data(table: Table, row: Row) -> bool:
    """Whether a marked row has numbers where the data have them."""
    first = row.cells[0]
    if table.options.comment_rows == "skip":
        return False
    if 0 in table.numeric:
        # No number begins with a mark. But a spreadsheet may save one that is too wide
        # for its column as ####, and that row stays, to be refused.
        return bool(re.fullmatch("#{3,}", first)) and table.has_value(row)
    if table.sheet.delimiter == WHITESPACE and not (without_mark(first) or row.quoted):
        return False  # Between spaces, a mark that stands alone opens a comment.
    return table.has_value(row) and (table.spans(row) or " " not in first)


def _not_commented_out(table: Table, marked: list[Row]) -> list[Row]:
    """Those of some marked rows of numbers that are data, with a warning if in doubt.

    A row was commented out if its first cell, without the mark, is like those of other
    rows. But #A is a label of its own if it shares several times with A, since rows that
    were commented out would leave gaps in A. A first cell that occurs only once is also
    a comment if it begins like a sentence, or if its row is not sound.
    """
    plain = [row for row in table.rows if not is_marked(row) and table.fits(row)]
    if not plain:
        return marked
    is_value, time, is_label = (
        table.options.is_value,
        table.numeric[0],
        table.group == 0,
    )
    firsts = {row.cells[0] for row in plain} - {""}
    is_numbered = not is_label and firsts and all(map(is_value, firsts))
    seen = {(row.cells[0], row.get(time)) for row in plain if is_label}
    uses = collections.Counter(row.cells[0] for row in marked)
    shared = collections.Counter(
        a.cells[0] for a in marked if (without_mark(a.cells[0]), a.get(time)) in seen
    )
    data, comments, doubtful = [], [], []
    for row in (row for row in marked if not row.quoted):
        first, bare = row.cells[0], without_mark(row.cells[0])
        is_familiar = bare in firsts or (is_numbered and is_value(bare))
        is_sound = table.fits(row) and table.spans(row)
        is_odd = first.startswith(("# ", "## ", "// ")) or not is_sound
        if (is_familiar and shared[first] < 2) or (is_odd and uses[first] == 1):
            comments.append(row)
        else:
            data.append(row)
            doubtful += [row] if is_familiar or is_odd or not is_label else []
    fix = 'Set `comment_rows="skip"` or `comment_rows="data"` to say which it is'
    table.warn_of(comments, f"was left out as a comment, but could be data. {fix}")
    # Where some rows are commented out, any marked row may be one more.
    doubtful = data if comments else doubtful
    table.warn_of(doubtful, f"was read as data, but could be a comment. {fix}")
    return data + [row for row in marked if row.quoted]
