"""Reading data and schedules from text tables and workbooks.

A file passes through these modules in turn:

1. `decoding`, with `splitting` or `workbooks`, turns its bytes into rows of cells.
2. `layout` finds the header, and `comments` and `rows` drop what is not data.
3. `table`, with `values` and `dates`, turns a column into numbers, times or labels.
4. `series` and `other_tables` build the result.

`sync` stands alone, since its files have one layout and are too large to hold as text.
"""

from .other_tables import read_schedule, read_snapshots
from .series import read_series
from .sync import read_sync

__all__ = ["read_schedule", "read_series", "read_snapshots", "read_sync"]
