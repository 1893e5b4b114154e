"""Between objects and JSON values."""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import as_float
from ...models import Model
from .kinds import KINDS, NAMES

_DTYPES = {"f": "float64", "i": "int64", "u": "uint32", "b": "bool"}
_DATES = {"datetime": datetime.datetime, "date": datetime.date}


class CodeNeededError(ValueError):
    """The file is sound, but refers to a user's code that was not passed in."""


def encode(value: Any) -> Any:
    if eqx.is_array(value):
        return _encode_array(value)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        return {"type": "dict", "items": {k: encode(v) for k, v in value.items()}}
    for name, kind in _DATES.items():
        if isinstance(value, kind):
            return {"type": name, "value": value.isoformat()}
    if (name := NAMES.get(type(value))) is not None:
        getters = KINDS[name].getters.items()
        return {"type": name} | {field: encode(get(value)) for field, get in getters}
    if isinstance(value, eqx.Module) or callable(value):
        values = {place: encode(leaf) for place, leaf in _numbers_in(value).items()}
        return {"type": "own", "name": _name(value), "values": values}
    raise TypeError(
        f"A {type(value).__name__} cannot be saved: {value!r:.60}. "
        "Labels must be text, numbers or dates."
    )


def decode(node: Any, given: Any = None) -> Any:
    """`given` is the user's object in the same place, which supplies any code."""
    if isinstance(node, list):
        return [decode(item) for item in node]
    if not isinstance(node, dict):
        return node
    match name := node["type"]:
        case "array":
            if node["dtype"] not in _DTYPES.values():
                raise ValueError("an array is not of numbers")
            return np.array(node["values"], node["dtype"]).reshape(node["shape"])
        case "float":
            return float(node["value"])
        case "datetime" | "date":
            return _DATES[name].fromisoformat(node["value"])
        case "dict":
            others = given if isinstance(given, Mapping) else {}
            return {k: decode(v, others.get(k)) for k, v in node["items"].items()}
        case "own":
            return _refill(node, given)
    kind = KINDS[name]
    alike = type(given) in kind.classes
    return kind.build(
        **{
            field: decode(node[field], get(given) if alike else None)
            for field, get in kind.getters.items()
        }
    )


def _encode_array(array: Any) -> Any:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if isinstance(array, np.generic):
        return encode(array.item())
    array = np.asarray(array)
    if array.dtype.kind not in _DTYPES:
        raise TypeError(f"An array of {array.dtype} cannot be saved. Use real numbers.")
    values = [a if math.isfinite(a) else repr(a) for a in array.ravel().tolist()]
    dtype = _DTYPES[array.dtype.kind]
    return {"type": "array", "dtype": dtype, "shape": array.shape, "values": values}


def _name(own: Any) -> str:
    if isinstance(own, Model):
        return f"{type(own).__name__}({', '.join(own.force_names)})"
    return "function"


def _leaves(own: Any) -> tuple[list[tuple[str, Any]], Any]:
    pairs, structure = jax.tree.flatten_with_path(own, lambda a: type(a) in NAMES)
    return [(jax.tree_util.keystr(path), leaf) for path, leaf in pairs], structure


def _numbers_in(own: Any) -> dict[str, Any]:
    """By place. A model's private fields follow from its code, and are never fitted."""
    return {
        place: leaf
        for place, leaf in _leaves(own)[0]
        if (eqx.is_array_like(leaf) or type(leaf) in NAMES)
        and not (isinstance(own, Model) and place.startswith("._"))
    }


def _refill(node: dict, given: Any) -> Any:
    """The user's object, with the saved numbers in it."""
    name, saved = node["name"], node["values"]
    if given is None:
        raise CodeNeededError(f"It uses your own {name}, and files hold no code")
    if _name(given) != name:
        raise CodeNeededError(f"It uses your own {name}, not {_name(given)}")
    if differing := saved.keys() ^ _numbers_in(given).keys():
        raise CodeNeededError(f"Your {name} differs from it in {min(differing)}")

    def filled(place: str, leaf: Any) -> Any:
        if place not in saved:
            return leaf
        value = decode(saved[place], leaf)
        if not isinstance(value, np.ndarray):
            return value
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                jnp.asarray(value), impl=jax.random.key_impl(leaf)
            )
        if eqx.is_array(leaf) and leaf.shape != value.shape:
            raise CodeNeededError(
                f"In your {name}, {place} must have shape {value.shape}"
            )
        return as_float(value) if value.dtype.kind == "f" else jnp.asarray(value)

    pairs, structure = _leaves(given)
    return structure.unflatten([filled(*pair) for pair in pairs])
