"""The library's `jit`: it compiles a plain call lightly, and keeps only recent programs.

A plain call, which is one outside any transformation, usually waits far longer for the
compiler than for its answer. So it is always compiled at a low level of optimisation.
Under a user's own `jit`, that `jit` decides.

JAX keeps a function's programs for as long as the function lives. A solver's takes about
30 MB and 500 of the 65,530 memory maps that Linux allows a process. So each signature
gets a function of its own here, which can be dropped without touching anyone else's.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax

from .arrays import is_tracing
from .settings import is_on_cpu

F = TypeVar("F", bound=Callable)

# Sizes are in units of a solver's program.
_ROOM = 40.0
SMALL = 0.1
# For a few operations, or a part that is only traced into other programs.
TINY = 0.02
# Together these halve the time to compile a solve, which then runs as fast.
_LIGHT = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


class _Entry(NamedTuple):
    """The two ways to call one function with one signature. They share their trace."""

    size: float
    plain: Callable
    traced: Callable


_entries: dict[tuple, _Entry] = {}  # the most recently used last
_lock = threading.RLock()
_generation = 0


def jit(function: F, size: float = 1.0) -> F:
    """Like `eqx.filter_jit`, which itself never lets go of a function.

    Arrays among the arguments are traced, and all else is static. `size` is the room that
    each of its programs takes in the cache.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arrays, frame = _split((args, kwargs))
        entry = _entry_for(function, arrays, frame, size)
        results, frame = (entry.traced if is_tracing(arrays) else entry.plain)(arrays)
        return frame.around(results)

    return cast(F, call)


def small_jit(function: F) -> F:
    """`jit` for a program with no loop of steps, such as a question to a solution."""
    return jit(function, SMALL)


def tiny_jit(function: F) -> F:
    """`jit` for a few operations."""
    return jit(function, TINY)


def forget() -> None:
    """Drop every program."""
    global _generation
    with _lock:
        _entries.clear()
        _generation += 1


def generation() -> int:
    """A count of the calls of `forget`, so that another library's `jit` can follow them."""
    return _generation


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Frame:
    """All of a pytree but its arrays, in whose places it has None."""

    structure: Any
    others: tuple

    def around(self, arrays: list) -> Any:
        """The whole pytree again, with these arrays in it."""
        rest = iter(arrays)
        return self.structure.unflatten(
            next(rest) if a is None else a for a in self.others
        )


def _split(tree: Any) -> tuple[list, _Frame]:
    """The arrays of a pytree, which are traced, and the rest of it, which is static."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(a) else a for a in leaves)
    arrays = [a for a, other in zip(leaves, others, strict=True) if other is None]
    return arrays, _Frame(structure, others)


def _entry_for(function: Callable, arrays: list, frame: _Frame, size: float) -> _Entry:
    """Find or make the entry for a signature. A new one may push the oldest out."""
    key = function, frame, jax.default_device.value, *(a.shape for a in arrays)
    with _lock:
        entry = _entries.pop(key, None)
        if entry is None:
            entry = _new_entry(function, frame, size)
            used = size + sum(other.size for other in _entries.values())
            while used > _ROOM:
                used -= _entries.pop(next(iter(_entries))).size
        _entries[key] = entry
        return entry


def _new_entry(function: Callable, frame: _Frame, size: float) -> _Entry:
    """Wrap `function` afresh, so that JAX drops its programs when the entry goes."""

    def of_arrays(arrays: list) -> tuple:
        args, kwargs = frame.around(arrays)
        return _split(function(*args, **kwargs))

    of_arrays.__name__ = function.__name__
    # JAX takes compiler options only at the outermost `jit`, so there must be two.
    plain = jax.jit(of_arrays, compiler_options=_light_options())
    return _Entry(size, plain, jax.jit(of_arrays))


def _light_options() -> dict[str, Any]:
    """XLA's options for a plain call on a CPU, unless the user has asked for still less."""
    if not is_on_cpu() or jax.config.values["jax_disable_most_optimizations"]:
        return {}
    return {name: value for name, value in _LIGHT.items() if _is_known(name)}


@functools.cache
def _is_known(option: str) -> bool:
    """XLA's options come and go between versions of JAX, and it refuses an unknown one."""
    try:
        jax.jit(lambda: None).lower().compile({option: _LIGHT[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
