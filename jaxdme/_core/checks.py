"""Checks of the numbers and names that users give."""

import difflib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .arrays import concrete_value


def require_positive(
    value: Any, name: str, *, or_zero: bool = False, names_place: bool = False
) -> None:
    """Refuse a value that is not positive and finite. One that is traced passes.

    With `names_place`, the message gives the index of the first bad entry.
    """
    seen = concrete_value(value)
    if seen is None:
        return
    good = np.isfinite(seen) & ((seen >= 0) if or_zero else (seen > 0))
    if not good.all():
        kind = "zero or positive" if or_zero else "positive"
        place = np.argwhere(~good)[0].tolist() if seen.ndim and names_place else ""
        raise ValueError(
            f"{name}{place} = {seen[~good].flat[0]:g} is not allowed: "
            f"{name} must be {kind} and finite."
        )


def require_sorted(times: Any, name: str, *, strictly: bool = False) -> None:
    """Refuse times that are not finite and in increasing order. Traced ones pass."""
    seen = concrete_value(times)
    if seen is None:
        return
    if not np.isfinite(seen).all():
        i = int(np.argmin(np.isfinite(seen)))
        raise ValueError(f"{name}[{i}] = {seen[i]} is not a finite time. Remove it.")
    backwards = np.diff(seen) <= 0 if strictly else np.diff(seen) < 0
    if backwards.any():
        i = int(np.argmax(backwards))
        raise ValueError(
            f"{name} must be in increasing order, but {name}[{i}] = {seen[i]:g} is "
            f"followed by {seen[i + 1]:g}. Sort them"
            + (" and remove repeats." if strictly else ".")
        )


def suggest(word: Any, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest of `choices`, then all."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word), choices, n=1, cutoff=0.5)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}The choices are {', '.join(map(repr, choices))}."


def require_count(value: Any, name: str, least: int, most: int) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, not {value!r:.40}.")
    if not least <= value <= most:
        given = f"`{name}={value}`" if name.isidentifier() else f"{name} = {value:,}"
        raise ValueError(f"{given} must be between {least:,} and {most:,}.")


def require_key(key: Any) -> None:
    if not isinstance(key, jax.Array):
        raise TypeError(
            f"key must be a JAX key such as jax.random.key(0), not {key!r:.40}."
        )
