"""Plain-text tables, and keeping text from users as text."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

# Controls, lone surrogates and line breaks; and the marks that reorder what follows them.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")


def printable(text: Any, keep: str = "") -> str:
    """`text` with control characters spelt out, so that a terminal only shows them."""
    return _UNSAFE.sub(lambda c: c[0] if c[0] in keep else repr(c[0])[1:-1], str(text))


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns: text to the left, numbers to the right."""
    body = [list(row) for row in rows]
    lines = [[_shown(cell) for cell in row] for row in [header, *body]]
    for i in range(len(header)):
        width = max(len(line[i]) for line in lines)
        pad = str.ljust if all(isinstance(row[i], str) for row in body) else str.rjust
        for line in lines:
            line[i] = pad(line[i], width)
    return "\n".join("  ".join(line[: len(header)]).rstrip() for line in lines)


def _shown(cell: Any) -> str:
    return f"{cell:.6g}" if isinstance(cell, float | np.floating) else printable(cell)
