"""Progress bars, on stderr."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def progress_bar(
    description: str, total: int | None, shown: bool, delay: float = 0
) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc=description, total=total, disable=not shown, leave=False, delay=delay
    )


def scan_with_progress(
    body: Callable, start: Any, xs: Any, shown: bool
) -> tuple[Any, Any]:
    """`lax.scan`. Only when `shown` does it call back to the host, once an iteration."""
    if not shown:
        return lax.scan(body, start, xs)
    total, bars = len(xs), []

    def report(done: Any) -> None:
        if not bars:
            bars.append(progress_bar("Solving", total, True))
        bars[0].update(int(done) - bars[0].n)
        if done == total:
            bars.pop().close()

    def reporting(carry: Any, entry: tuple) -> tuple[Any, Any]:
        jax.debug.callback(report, entry[0])
        return body(carry, entry[1])

    return lax.scan(reporting, start, (jnp.arange(1, total + 1), xs))
