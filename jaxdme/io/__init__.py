"""Reading data and schedules from text tables and workbooks.

A file passes through these modules in turn:

1. `text` or `workbooks` turns its bytes into the rows of `cells`.
2. `header` finds the table by its names, or `positions` by its numbers.
3. `comments` and `rows` drop what is not data, and `alignment` checks what is left.
4. `table`, with `values` and `dates`, turns a column into numbers, times or labels.
5. `series`, with `layouts`, and `other_tables` build the result.

No step guesses silently. Where a file could mean two things, an error or a warning names
the line and the one of the `options` that settles it.

`sync` stands alone, since its files have one layout and are too large to hold as text.
"""

from .other_tables import read_schedule, read_snapshots
from .series import read_series
from .sync import read_sync
