"""Between arrays and JSON values."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .slots import entry

NOT_FINITE = ("nan", "inf", "-inf")
_DTYPES = {"f": "float64", "i": "int64", "u": "uint32", "b": "bool"}
_ENTRIES = {"float64": (float, int), "int64": (int,), "uint32": (int,), "bool": (bool,)}
_MOST_AXES = 64  # as in NumPy
# An empty array takes no room in a file, however long its other axes claim to be.
_MOST_EMPTY_ROWS = 10_000


def encode_array(array: Any) -> dict:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    if array.dtype.kind not in _DTYPES:
        raise TypeError(f"An array of {array.dtype} cannot be saved. Use real numbers.")
    values = [a if math.isfinite(a) else repr(a) for a in array.ravel().tolist()]
    dtype = _DTYPES[array.dtype.kind]
    return {"type": "array", "dtype": dtype, "shape": array.shape, "values": values}


def decode_array(node: dict, place: str) -> np.ndarray:
    dtype = entry(node, "dtype", place)
    values = entry(node, "values", place)
    shape = decode_shape(entry(node, "shape", place), place)
    if dtype not in _DTYPES.values() or not isinstance(values, list):
        raise ValueError(f"{place} is not an array of numbers")
    if math.prod(shape) != len(values):
        raise ValueError(f"{place} has {len(values)} values, which is not its shape")
    if not values and math.prod(filter(None, shape)) > _MOST_EMPTY_ROWS:
        raise ValueError(f"{place} is empty, but has a large shape")
    types = _ENTRIES[dtype]
    words = NOT_FINITE if dtype == "float64" else ()
    if not all(type(a) in types or a in words for a in values):
        raise ValueError(f"{place} holds something that is not {dtype}")
    return np.array(values, dtype).reshape(shape)


def decode_shape(shape: Any, place: str) -> tuple[int, ...]:
    if (
        not isinstance(shape, list)
        or len(shape) > _MOST_AXES
        or not all(type(length) is int and length >= 0 for length in shape)
    ):
        raise ValueError(f"the shape of {place} is not a list of lengths")
    return tuple(shape)
