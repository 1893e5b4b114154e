"""Sharing work between cores, devices and hosts.

Independent blocks of work go to threads on one device, and through `shard_map` on several.
"""

import collections
import functools
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from . import cache
from .settings import as_on_this_thread, default_devices

Devices = Sequence[Any]  # always a tuple, so that it can be a static argument
_AXIS = "jaxdme"
# The bytes that one batch may take: on a CPU; and elsewhere, as a share of the device's
# memory, or of this much if it does not say.
_BYTES_ON_A_CPU = 2**28
_SHARE_ELSEWHERE = 0.25
_ASSUMED_BYTES = 2**32
# A derivative keeps about this many bytes for each number in a batch.
_BYTES_FOR_A_NUMBER = 64


def standard_devices(devices: Sequence[Any] | None) -> Devices:
    """The user's `devices`, checked. The default follows `jax.default_device`."""
    if devices is None:
        return default_devices()
    chosen = tuple(devices) if isinstance(devices, Iterable) else ()
    if not chosen or not all(isinstance(d, jax.Device) for d in chosen):
        given = f"{devices!r:.60}"
        raise TypeError(f"devices must be a list such as jax.devices(), not {given}.")
    if len(set(chosen)) < len(chosen):
        raise ValueError("devices names one device twice. List each once.")
    return chosen


def is_local(device: Any) -> bool:
    """Whether `device` belongs to this process, and not to another host."""
    return device.process_index == jax.process_index()


def from_every_host(own: list) -> list:
    """The lists of all processes, joined. Each must call this, with what JSON can hold."""
    content = np.frombuffer(json.dumps(own).encode(), np.uint8)
    size = multihost_utils.process_allgather(np.int32(len(content))).max()
    padded = np.pad(content, (0, size - len(content)), constant_values=ord(" "))
    rows = multihost_utils.process_allgather(padded)
    return [entry for row in rows for entry in json.loads(row.tobytes())]


def worker_count(devices: Devices) -> int:
    """How many blocks can run at once: one on each device, or on each core of a lone CPU.

    XLA runs one compiled loop on one core, so the other cores need threads.
    """
    if len(devices) > 1 or devices[0].platform != "cpu":
        return len(devices)
    allowed = getattr(os, "sched_getaffinity", None)  # A cluster job gets only some.
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def bytes_at_once(device: Any = None) -> int:
    """The memory that one batch of work may take."""
    # Another host's device refuses to be asked, and is of the same kind as ours.
    if device is None or not is_local(device):
        device = default_devices()[0]
    if device.platform == "cpu":
        return _BYTES_ON_A_CPU
    limit = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return int(_SHARE_ELSEWHERE * limit)


def numbers_at_once() -> int:
    """How many numbers the largest array in one batch of work may hold."""
    return bytes_at_once() // _BYTES_FOR_A_NUMBER


def _sharding(devices: Devices, *axes: str) -> NamedSharding:
    """Divide the named axes of an array between `devices`. With none, each gets a copy."""
    mesh = Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,))
    return NamedSharding(mesh, PartitionSpec(*axes))


def split_rows(array: Any, devices: Devices | None) -> Any:
    """Ask XLA to divide the first axis, and the work on it, between `devices`."""
    if devices is None:
        return array
    return lax.with_sharding_constraint(array, _sharding(devices, _AXIS))


def replicated(tree: Any, devices: Devices | None) -> Any:
    """Give every device all of `tree`, so that every host can read it."""
    return tree if devices is None else eqx.filter_shard(tree, _sharding(devices))


def map_blocks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    blocks: Iterable[Any],
    devices: Devices,
    warm: bool = False,
) -> Iterator[Any]:
    """`function(shared, block)` for each block, in order, as NumPy arrays.

    The blocks have one shape, so `function` is compiled once; `warm` says that it
    has been. Few are in memory at a time. If `devices` span several hosts, each
    must make the same call.
    """
    blocks = iter(blocks)
    if len(devices) > 1:
        while group := list(itertools.islice(blocks, len(devices))):
            yield from _one_on_each(function, shared, group, devices)
        return

    @as_on_this_thread
    def run(block: Any) -> Any:
        with jax.default_device(devices[0]):
            return _on_host(compiled_call(function, shared, block))

    workers = worker_count(devices)
    pending: collections.deque[Future] = collections.deque()
    # The first call compiles, which several threads must not do at once.
    if not warm:
        yield from map(run, itertools.islice(blocks, 1))
    with ThreadPoolExecutor(workers) as pool:
        for block in blocks:
            pending.append(pool.submit(run, block))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@cache.jit
def compiled_call(function: Callable, shared: Any, block: Any) -> Any:
    """`function(shared, block)`, compiled once for each function and set of shapes."""
    return function(shared, block)


def is_key(array: Any) -> bool:
    return jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key)


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _uncommitted(leaf: Any) -> Any:
    """A leaf that is not tied to one device, and so can be sent to all of them."""
    committed = isinstance(leaf, jax.Array) and leaf.committed and not is_key(leaf)
    return np.asarray(leaf) if committed else leaf


def _one_on_each(
    function: Callable, shared: Any, group: list, devices: Devices
) -> Iterator[Any]:
    """Yields the result for each block of `group`, which has at most one for each device."""
    by_rows = _sharding(devices, _AXIS)

    def placed(*leaves: Any) -> Any:
        if is_key(leaves[0]):
            data = placed(*map(jax.random.key_data, leaves))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaves[0]))
        whole = np.stack(leaves)
        return jax.make_array_from_callback(whole.shape, by_rows, whole.__getitem__)

    padded = group + group[-1:] * (len(devices) - len(group))
    stacked = jax.tree.map(placed, *padded)
    # An array that is committed to one device could not go to the others.
    shared = jax.tree.map(_uncommitted, shared)
    results = _on_host(_sharded(function, shared, stacked, devices))
    for i in range(len(group)):
        yield jax.tree.map(lambda a, i=i: a[i], results)


@cache.jit
def _sharded(function: Callable, shared: Any, stacked: Any, devices: Devices) -> Any:
    """Apply `function` on each device to its own row of `stacked`, and gather the results."""
    constants, fixed = eqx.partition(shared, eqx.is_array)

    @functools.partial(
        jax.shard_map,
        mesh=_sharding(devices).mesh,
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    def on_one_device(constants: Any, block: Any) -> Any:
        block = jax.tree.map(lambda a: a[0], block)
        result = function(eqx.combine(constants, fixed), block)
        return jax.tree.map(lambda a: lax.all_gather(a, _AXIS), result)

    return on_one_device(constants, stacked)
