"""The settings of JAX that a caller may have made for one thread alone."""

from collections.abc import Callable
from typing import Any

import jax


def default_devices() -> tuple[Any, ...]:
    """The device that `jax.default_device` names, or else all of this host's."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def is_on_cpu() -> bool:
    return default_devices()[0].platform == "cpu"


def batch_size(on_a_cpu: int) -> int:
    """How many items to take at once, where `on_a_cpu` of them stay in a CPU's cache.

    So few would leave a GPU waiting for its next launch.
    """
    return on_a_cpu if is_on_cpu() else 128 * on_a_cpu


def as_on_this_thread(function: Callable) -> Callable:
    """Wrap `function` so that another thread runs it with this one's precision and device."""
    double = jax.enable_x64.value
    device = jax.default_device.value

    def run(*args: Any) -> Any:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*args)

    return run
