"""Saved fits, which every release must go on reading: see docs/reference/saved-fit.md.

A file may come from anyone, so loading trusts nothing in it. It calls only the
constructors that `kinds.py` lists, and checks each value before it builds from it.

| File | Its job |
|---|---|
| `document.py` | The JSON file, with its version and checksum |
| `fits.py` | Which values make up a fit |
| `nodes.py` | Turning any of those values into JSON, and back |
| `kinds.py` | The table of classes that can be saved. A new class is one entry there |
| `adapters.py` | The functions of those entries that need more than a line |
| `slots.py` | The types that the table's arguments may have |
| `optimum.py`, `sizes.py` | Checking that the parts of a loaded fit agree with each other |
"""

from .fits import restore, store
