"""Turning what users pass into arrays, and looking at values when that is possible."""

import datetime
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from .precision import float_type
from .types import Scalar


def as_argument(value: Any, name: str = "a value") -> Any:
    """A user's value as a float array for a compiled function, without a device transfer.

    Python numbers would be static arguments, and compile once for every value. Masked
    entries become NaN.
    """
    if isinstance(value, jax.Array):
        if value.dtype == float_type() and not value.weak_type:
            return value
        return jnp.asarray(value, float_type())
    if _holds_dates(value):
        raise TypeError(
            f"{name} holds dates or durations, which have no unit. Make them numbers, "
            'as in (t - t[0]) / np.timedelta64(1, "D") for days.'
        )
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float_type()), np.nan)
        if value is None or isinstance(value, str):
            raise TypeError
        if isinstance(value, list | tuple) and is_traced(value):
            return jnp.asarray(value, float_type())
        return np.asarray(value, float_type())
    except (TypeError, ValueError):
        text = f"{name} must be a number or an array of numbers, not {value!r:.80}."
        if isinstance(value, eqx.Module):
            text += " A ByGroup goes outside, as in ByGroup({group: Step(...)})."
        raise TypeError(text) from None


def _holds_dates(value: Any) -> bool:
    """Whether `value` holds dates or durations, which NumPy would turn into bare counts."""
    if isinstance(value, jax.Array):
        return False
    if isinstance(value, list | tuple):
        return bool(value) and _holds_dates(value[0])
    if not hasattr(value, "__array__"):
        return isinstance(value, datetime.date | datetime.timedelta)
    array = np.asarray(value)
    if array.dtype.kind == "O" and array.size:
        return isinstance(array.flat[0], datetime.date | datetime.timedelta)
    return array.dtype.kind in "mM"


def as_float(value: Any, name: str = "a value") -> Float[Array, "..."]:
    """A user's value as a JAX array in the current precision. `name` is for an error."""
    # Staying concrete inside `jit` lets constructors check constants there too.
    with jax.ensure_compile_time_eval():
        array = as_argument(value, name)
        # `jnp.asarray` would compile a copy for each new shape.
        return array if isinstance(array, jax.Array) else jax.device_put(array)


def as_constant(array: np.ndarray) -> Array:
    """`array` on the device, with its numbers known to Python even inside `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def as_scalar(value: Any, name: str) -> Scalar:
    """`as_float`, for a value that must be one number."""
    array = as_float(value, name)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but it has shape {array.shape}. "
            "Use jax.vmap for a batch."
        )
    return array


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is following any array in `tree`."""
    if isinstance(tree, jax.Array):
        return isinstance(tree, jax.core.Tracer)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a program is being traced, as under `jit` but not under `grad` alone."""
    # Naming a value is an operation that does nothing, so this costs microseconds.
    return isinstance(checkpoint_name(np.False_, "probe"), jax.core.Tracer)


def is_tracing(tree: Any) -> bool:
    """Whether work on `tree` is traced. Inside `jit`, even that on plain numbers is."""
    return is_traced(tree) or is_staging()


def concrete_value(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None under a JAX transformation."""
    return None if is_traced(value) else np.asarray(value)


def primal_values(tree: Any) -> Any:
    """The numbers in `tree` if it is traced by `grad` or `jvp` alone, and otherwise None."""

    def primal(leaf: Any) -> Any:
        return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf

    if not is_traced(tree) or is_staging():
        return None
    leaves, structure = jax.tree.flatten(tree)
    values = list(map(primal, leaves))
    return None if any(a is None for a in values) else structure.unflatten(values)


def safe_divide(top: Any, bottom: Any, otherwise: Any = 0.0) -> Float[Array, "..."]:
    """`top / bottom`, with a finite value and gradient where `bottom` is zero."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))


def safe_sqrt(value: Any) -> Float[Array, "..."]:
    """The square root, with value and gradient zero at and below zero."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)


def decayed_time(rate: Any, time: Any) -> Float[Array, "..."]:
    """∫ exp(−rate s) ds from 0 to `time`, which is smooth through a rate of zero."""
    z = rate * time
    return time * jnp.where(z == 0, 1 - z / 2, safe_divide(-jnp.expm1(-z), z))


def rounded_up(count: int, sizes_per_doubling: int = 1) -> int:
    """`count`, raised to one of a few sizes, so that similar lengths share a program.

    By default the sizes are the powers of two.
    """
    step = max((1 << max(count - 1, 0).bit_length()) // (2 * sizes_per_doubling), 1)
    return -(-count // step) * step


def rank_within(labels: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones have its label."""
    order = np.argsort(labels, kind="stable")
    rank = np.empty(len(labels), int)
    rank[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return rank
