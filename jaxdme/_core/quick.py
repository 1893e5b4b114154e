"""Compiling quickly, for a program that is run only once or twice.

Without optimisation XLA compiles a grid in a third of the time, and runs it about six
times slower.
"""

import contextlib
import functools
import gc
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from . import cache
from .arrays import is_tracing
from .settings import as_on_this_thread, is_on_cpu

_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# These halve the time to compile a program of matrix products, and it runs no slower.
_LIGHT_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
}
# XLA's default of 256 bits leaves half of a newer CPU's vectors idle. Others ignore this.
_WIDE_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# Once a program has run for about as long as optimising it takes, it is optimised.
_SECONDS_BEFORE_OPTIMISING = 8.0
# The room in the cache for its trace with any optimised code, and for its quick code.
_SIZES = 0.75, 0.5


class CallCounter:
    """How often each program has been asked for."""

    def count(self, *args: Any) -> int:
        """The calls with arguments of these shapes, this one included."""
        usage = cache.entry_for(self, args, cache.TINY)
        usage.calls += 1
        return usage.calls


class QuickAtFirst:
    """Like `eqx.filter_jit`, for calls outside any transformation.

    A program is optimised once it has run for long, or after `calls` calls.
    """

    def __init__(self, function: Callable, calls: float = math.inf) -> None:
        self._calls = calls
        self._optimised = cache.jit(function, _SIZES[0])

    def __call__(self, *args: Any) -> Any:
        usage = cache.entry_for(self, args, cache.TINY)
        if usage.calls >= self._calls or usage.seconds > _SECONDS_BEFORE_OPTIMISING:
            return self.optimised(*args)
        start = time.perf_counter()
        with _without_collecting():
            result = jax.block_until_ready(self._quick(*args))
        usage.seconds += time.perf_counter() - start if usage.calls else 0
        usage.calls += 1
        return result

    def optimised(self, *args: Any) -> Any:
        return self._optimised(*args)

    def in_background(self, *args: Any) -> Future:
        """Compile and run in another thread, which leaves Python free to trace more."""
        if not cache.entry_for(self, args, cache.TINY).calls:
            _lower_for_later(self._quick, *args)
        return in_a_thread(self, *args)

    @functools.cached_property
    def _unoptimised(self) -> Callable:
        """It calls the other, so that both share one trace."""
        return cache.jit(self._optimised, _SIZES[1], compiler_options=quick_options())

    @property
    def _quick(self) -> Any:
        is_never_optimised = jax.config.values["jax_disable_most_optimizations"]
        return self._optimised if is_never_optimised else self._unoptimised


@functools.cache
def unoptimised(function: Callable) -> Any:
    """Like `eqx.filter_jit`, for little work outside any transformation."""
    return cache.jit(function, compiler_options=quick_options())


@functools.cache
def _traced(function: Callable) -> Callable:
    return cache.jit(function)


def quickly(function: Callable, *args: Any) -> Any:
    """`function(*args)`, compiled without optimisation unless it is being transformed."""
    if is_tracing(args):
        return _traced(function)(*args)
    with _without_collecting():
        return unoptimised(function)(*args)


def in_a_thread(function: Callable, *args: Any) -> Future:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(as_on_this_thread(function), *args)
    pool.shutdown(wait=False)
    return future


def meanwhile(jitted: Any, *args: Any) -> Future:
    """Compile and run in another thread. Tracing holds Python's lock, so it is done here."""
    _lower_for_later(jitted, *args)
    return in_a_thread(jitted, *args)


def blank_result(function: Callable, *args: Any) -> Any:
    """Zeros in the shapes of a result, with which to trace what will take it."""
    return jax.tree.map(_blank, eqx.filter_eval_shape(function, *args))


def _lower_for_later(jitted: Any, *args: Any) -> None:
    """Fill JAX's caches."""
    with _without_collecting():
        jitted.lower(*args)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects to keep, and looking for garbage among them is slow."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def quick_options() -> dict[str, Any]:
    """For `jax.jit`, outside any transformation."""
    return _known(_OPTIONS)


def light_options() -> dict[str, Any] | None:
    """For `jax.jit`, outside any transformation."""
    return _known(_LIGHT_OPTIONS) if is_on_cpu() else None


def wide_options() -> dict[str, Any] | None:
    """For `jax.jit` of a batch or a fit, outside any transformation."""
    is_known = is_on_cpu() and _exist(*_WIDE_OPTIONS)
    return _WIDE_OPTIONS if is_known else None


def _known(options: dict[str, Any]) -> dict[str, Any]:
    if _exist(*_OPTIONS):
        return options
    return {name: value for name, value in options.items() if _exist(name)}


def _blank(leaf: Any) -> Any:
    is_array = isinstance(leaf, jax.ShapeDtypeStruct)
    return np.zeros(leaf.shape, leaf.dtype) if is_array else leaf


@functools.cache
def _exist(*names: str) -> bool:
    """XLA's options come and go between versions of JAX."""
    options: dict[str, Any] = _OPTIONS | _WIDE_OPTIONS
    try:
        jax.jit(lambda: None).lower().compile({name: options[name] for name in names})
    except jax.errors.JaxRuntimeError:
        return False
    return True
