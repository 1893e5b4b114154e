"""Progress bars, on stderr."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# In a log every update stays, so they come this many seconds apart.
_LINE_SECONDS = 10


class _WholeLines:
    """Stderr where a bar cannot be redrawn or erased: each update is a line."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Each line was flushed as it was written."""


def progress_bar(
    description: str, total: int | None, shown: bool, delay: float = 0
) -> Any:
    """A tqdm bar, which appears after `delay` seconds and is erased at the end."""
    from tqdm import tqdm

    options: dict[str, Any] = {"disable": not shown, "leave": False, "delay": delay}
    if not _can_redraw():
        options.update(file=_WholeLines(), mininterval=_LINE_SECONDS, position=0)
    return tqdm(desc=description, total=total, **options)


def print_above_progress(line: str) -> None:
    """Print to stderr without running into a bar."""
    from tqdm import tqdm

    tqdm.write(line, file=sys.stderr)


def _can_redraw() -> bool:
    """Whether stderr obeys a carriage return, as a terminal and a notebook do."""
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def scan_with_progress(body: Callable, start: Any, xs: Any, shown: bool) -> tuple:
    """`lax.scan`. Only when `shown` does it call back to the host, once an iteration."""
    if not shown:
        return lax.scan(body, start, xs)
    total = len(xs)
    bars = []  # The bar is made when the compiled code runs, and anew for each run.

    def report(done: Any) -> None:
        if not bars:
            bars.append(progress_bar("Solving", total, True))
        bars[0].update(int(done) - bars[0].n)
        if done == total:
            bars.pop().close()

    def reporting(carry: Any, entry: tuple) -> tuple[Any, Any]:
        done, x = entry
        jax.debug.callback(report, done)
        return body(carry, x)

    return lax.scan(reporting, start, (jnp.arange(1, total + 1), xs))
