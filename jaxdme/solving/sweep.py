"""Many scenarios, in chunks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._core.arrays import is_traced
from .._core.checks import require_count
from .._core.devices import (
    Devices,
    bytes_at_once,
    is_key,
    map_blocks,
    standard_devices,
    worker_count,
)
from .._core.program import Program, trace
from .._core.progress import progress_bar
from .._core.user_functions import written_for_jax
from .scenarios import standard_scenarios

Result = TypeVar("Result")
MAX_RESULT_BYTES = 16_000_000_000
# The largest array in one chunk on a CPU, by default.
_CHUNK_BYTES = 32_000_000
_MOST_ON_A_CPU = 256
# A program takes up to about this many times the memory of its largest array.
_ARRAYS_AT_ONCE = 8
# A GPU launches as many kernels for a small chunk as for a large one.
_MOST_ON_A_GPU = 65_536


def sweep(
    function: Callable[[Any], Result],
    scenarios: Any,
    *,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Result:
    """`jax.vmap(function)(scenarios)`, in bounded memory and on every core or device.

    Results are gathered on the host as NumPy arrays, so return only what you need.
    Under a JAX transformation it is a `jax.lax.map` over the chunks, on one device.

    Args:
        function: Of one scenario. Give `solve` `throw=False`, or one failure stops all.
        scenarios: A list of them; an array or data frame with a row for each; or a dict,
            tuple or other pytree of such arrays.
        chunk: How many scenarios a core or device takes at once. The default is at most
            256 on a CPU and 65,536 elsewhere, and fewer if a scenario takes much memory.
        devices: The default is this host's. For several hosts, every process passes
            `jax.devices()` and the same scenarios, and gets all the results.
        progress: Whether a sweep that takes over a few seconds shows progress on stderr.

    Returns:
        What `function` returns, with a row for each scenario in each of its arrays.

    Example:
        >>> scenarios = {"r": [1.0, 3.0], "lam": [2.0, 2.0]}
        >>> print(dme.sweep(lambda one: one["r"] / one["lam"], scenarios))
        [0.5 1.5]
    """
    if not callable(function):
        raise TypeError(
            "sweep takes a function of one scenario, such as "
            f"lambda r: solve(...).mean, not {function!r:.60}."
        )
    chosen = standard_devices(devices)
    arrays, static, count = standard_scenarios(scenarios)
    one = eqx.combine(jax.tree.map(lambda a: a[0], arrays), static)
    with written_for_jax("The function given to `sweep`"):
        program, shapes, rest = trace(function, one)
    inputs = jax.tree.leaves(arrays)
    outputs, structure = jax.tree.flatten(shapes)
    if any(map(is_key, outputs)):
        raise TypeError(
            "NumPy cannot hold a random key. Return jax.random.key_data(key)."
        )
    each = sum(a.size * a.dtype.itemsize for a in outputs)
    if count * each > MAX_RESULT_BYTES:
        raise ValueError(
            f"{count:,} results would take {count * each / 1e9:,.0f} GB, and the limit is "
            f"{MAX_RESULT_BYTES // 10**9}. Return less from the function, or sweep in parts."
        )
    if chunk is None:
        chunk = _default_chunk(count, max(each, program.largest_array()), chosen)
    require_count(chunk, "chunk", 1, 10**9)
    chunk = min(chunk, count)
    # Inside `jit` even a new array is traced.
    if is_traced((program, inputs, jax.numpy.zeros(1))):
        results = jax.lax.map(program, inputs, batch_size=chunk)
    else:
        results = [np.empty((count, *a.shape), a.dtype) for a in outputs]
        chunks = _chunks(inputs, count, chunk)
        parts = map_blocks(_batch, program, chunks, chosen)
        with progress_bar("Sweeping", count, progress, delay=3) as bar:
            for first, part in zip(range(0, count, chunk), parts, strict=True):
                size = min(chunk, count - first)
                for whole, piece in zip(results, part, strict=True):
                    whole[first : first + size] = piece[:size]
                bar.update(size)
    return eqx.combine(structure.unflatten(results), rest)


def _batch(program: Program, chunk: list) -> list:
    return jax.vmap(program)(chunk)


def _default_chunk(count: int, bytes_each: int, devices: Devices) -> int:
    """As many scenarios as fit in a CPU's cache or a GPU's memory, in even rounds."""
    if devices[0].platform != "cpu":
        room = bytes_at_once(devices[0]) // _ARRAYS_AT_ONCE
        most = min(max(room // max(bytes_each, 1), 1), _MOST_ON_A_GPU)
        rounds = -(-count // (most * len(devices)))
        return -(-count // (rounds * len(devices)))
    # Several chunks for each core even out their loads.
    fair = -(-count // (16 * worker_count(devices)))
    return max(min(_MOST_ON_A_CPU, fair, _CHUNK_BYTES // max(bytes_each, 1)), 1)


def _chunks(arrays: list, count: int, size: int) -> Iterator[list]:
    """The scenarios, `size` at a time.

    The last chunk is filled with copies of the last scenario, so that all have one shape.
    """
    arrays = [a if is_key(a) else np.asarray(a) for a in arrays]
    for first in range(0, count, size):
        rows = np.minimum(np.arange(first, first + size), count - 1)
        yield [a[rows] for a in arrays]
