"""`jit`, keeping only the programs that were used most recently.

JAX keeps a function's programs for as long as the function lives. A solver's takes about
30 MB and 500 of the 65,530 memory maps that Linux allows a process. So each signature
gets a function of its own here, which can be dropped without touching anyone else's.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

F = TypeVar("F", bound=Callable)

# Sizes are in units of a solver's program.
_ROOM = 40.0
SMALL = 0.1
# For a few operations, or a part that is only traced into other programs.
TINY = 0.02


@dataclasses.dataclass
class Entry:
    """What is kept for one function and one signature."""

    size: float
    calls: int = 0
    seconds: float = 0.0  # of running, where a caller measures that
    jitted: Any = None


_entries: dict[tuple, Entry] = {}  # the most recently used last
_lock = threading.RLock()
_generation = 0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Frame:
    """All of a pytree but its arrays, in whose places it has None."""

    structure: Any
    others: tuple

    def around(self, arrays: list) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten(
            next(rest) if a is None else a for a in self.others
        )


def _split(tree: Any) -> tuple[list, _Frame]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(a) else a for a in leaves)
    arrays = [a for a, other in zip(leaves, others, strict=True) if other is None]
    return arrays, _Frame(structure, others)


def entry_for(owner: Hashable, args: Any, size: float) -> Entry:
    """Found by the shapes of the arrays in `args`, and the values of all else."""
    return _entry(owner, *_split(args), size)


def _entry(owner: Hashable, arrays: list, frame: _Frame, size: float) -> Entry:
    key = owner, frame, *(a.shape for a in arrays)
    with _lock:
        entry = _entries.pop(key, None)
        if entry is None:
            entry = Entry(size)
            used = size + sum(other.size for other in _entries.values())
            while used > _ROOM:
                used -= _entries.pop(next(iter(_entries))).size
        _entries[key] = entry
        return entry


def forget() -> None:
    """Drop every program."""
    global _generation
    with _lock:
        _entries.clear()
        _generation += 1


def generation() -> int:
    """It changes with `forget`, so another library's `jit` can be made to follow."""
    return _generation


def jit(function: F, size: float = 1.0, compiler_options: dict | None = None) -> F:
    """Like `eqx.filter_jit`, which itself never lets go of a function. It has `lower` too."""

    def jitted(arrays: list, frame: _Frame) -> Any:
        def of_arrays(arrays: list) -> tuple:
            args, kwargs = frame.around(arrays)
            return _split(function(*args, **kwargs))

        with _lock:
            entry = _entry(call, arrays, frame, size)
            if entry.jitted is None:
                of_arrays.__name__ = function.__name__
                entry.jitted = jax.jit(of_arrays, compiler_options=compiler_options)
        return entry.jitted

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arrays, frame = _split((args, kwargs))
        results, frame = jitted(arrays, frame)(arrays)
        return frame.around(results)

    def lower(*args: Any) -> Any:
        arrays, frame = _split((args, {}))
        return jitted(arrays, frame).lower(arrays)

    cast(Any, call).lower = lower
    return cast(F, call)


def small_jit(function: F) -> F:
    return jit(function, SMALL)


def tiny_jit(function: F) -> F:
    return jit(function, TINY)
