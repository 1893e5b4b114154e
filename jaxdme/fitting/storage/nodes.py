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
from ...data import Noise
from ...methods import Method
from ...processes import Process
from ...processes.parameters import require_valid_fields
from ...schedules.base import is_schedule
from .arrays import NOT_FINITE, decode_array, encode_array
from .kinds import KINDS, NAMES
from .slots import ANYTHING, NUMBERS, TEXT, VARYING, Slot, entry, slot

# A user's code may take a whole number as a size, so a file cannot raise one past this.
_LARGEST_NEW_INTEGER = 1_000_000
_DATES = {"datetime": datetime.datetime, "date": datetime.date}


class CodeNeededError(ValueError):
    """The file is sound, but refers to a user's code that was not passed in."""


def encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return encode(value.item())
    if eqx.is_array(value):
        return encode_array(value)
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
        kind = KINDS[name]
        fields = {field: get(value) for field, get in kind.getters.items()}
        return {"type": name} | {
            field: encode(item)
            for field, item in fields.items()
            if item is not None or not kind.slots[field].optional
        }
    if isinstance(value, eqx.Module) or callable(value):
        values = {place: encode(leaf) for place, leaf in _numbers_in(value).items()}
        return {"type": "own", "name": _name(value), "values": values}
    raise TypeError(
        f"A {type(value).__name__} cannot be saved: {value!r:.60}. "
        "Labels must be text, numbers or dates."
    )


def decode(
    node: Any, given: Any = None, slot: Slot = ANYTHING, place: str = "a value"
) -> Any:
    """`given` is the user's object in the same place, which supplies any code."""
    name = slot.admit(node, place)
    inner = slot.items or slot
    if isinstance(node, list):
        place = f"an entry of {place.removeprefix('an entry of ')}"
        return [decode(item, None, inner, place) for item in node]
    if not isinstance(node, dict):
        return node
    match name:
        case "array":
            return decode_array(node, place)
        case "float":
            if entry(node, "value", place) not in NOT_FINITE:
                raise ValueError(f"{place} is not a number")
            return float(node["value"])
        case "datetime" | "date":
            return _DATES[name].fromisoformat(read(node, "value", TEXT, place))
        case "dict":
            others = given if isinstance(given, Mapping) else {}
            return {
                key: decode(item, others.get(key), inner, f"{key!r:.40} in {place}")
                for key, item in _named_nodes(node, "items", place).items()
            }
        case "own":
            own = _refill(node, given)
            if not isinstance(own, slot.own):
                raise CodeNeededError(f"It needs {slot.wanted} as {place}")
            return own
    if name not in KINDS:
        raise ValueError(f"{place} has the unknown type {name!r:.40}")
    kind = KINDS[name]
    if type(given) in kind.classes:
        given = {field: get(given) for field, get in kind.getters.items()}
    others = given if isinstance(given, Mapping) else {}
    arguments = {}
    for field, slot in kind.slots.items():
        if slot.optional and field not in node:
            continue
        value = entry(node, field, name)
        arguments[field] = decode(value, others.get(field), slot, f"{name}'s {field}")
    return kind.build(**arguments)


def read(node: Any, key: str, slot: Slot, place: str) -> Any:
    """The decoded `node[key]`, for a value that holds no code."""
    return decode(entry(node, key, place), None, slot, f"{place}'s {key}")


def _named_nodes(node: dict, key: str, place: str) -> dict:
    if not isinstance(entry(node, key, place), dict):
        raise ValueError(f"the {key} of {place} have no names")
    return node[key]


def _name(own: Any) -> str:
    if isinstance(own, Process):
        return f"{type(own).__name__}({', '.join(own.force_names)})"
    return type(own).__name__ if isinstance(own, Noise | Method) else "function"


def _leaves(own: Any) -> tuple[list[tuple[str, Any]], Any]:
    pairs, structure = jax.tree.flatten_with_path(own, lambda a: type(a) in NAMES)
    return [(jax.tree_util.keystr(path), leaf) for path, leaf in pairs], structure


def _numbers_in(own: Any) -> dict[str, Any]:
    """By place. A model's private fields follow from its code, and are never fitted."""
    return {
        place: leaf
        for place, leaf in _leaves(own)[0]
        if (eqx.is_array_like(leaf) or type(leaf) in NAMES)
        and not (isinstance(own, Process) and place.startswith("._"))
    }


def _refill(node: dict, given: Any) -> Any:
    """The user's object, with the saved numbers in it."""
    name = read(node, "name", TEXT, "your own code")
    saved = _named_nodes(node, "values", "your own code")
    if given is None:
        raise CodeNeededError(f"It uses your own {name:.200}, and files hold no code")
    if _name(given) != name:
        raise CodeNeededError(f"It uses your own {name:.200}, not {_name(given)}")
    if differing := saved.keys() ^ _numbers_in(given).keys():
        raise CodeNeededError(f"Your {name} differs from it in {min(differing):.200}")

    def filled(place: str, leaf: Any) -> Any:
        if place not in saved:
            return leaf
        value = decode(saved[place], leaf, _slot_for(leaf, given), f"{name}{place}")
        return _in_place_of(leaf, value, f"In your {name}, {place}")

    pairs, structure = _leaves(given)
    own = structure.unflatten([filled(*pair) for pair in pairs])
    if isinstance(own, Process):
        require_valid_fields(own)  # Unflattening calls no constructor.
    return own


def _slot_for(leaf: Any, own: Any) -> Slot:
    if type(leaf) in NAMES and not is_schedule(leaf):
        return slot(f"a {NAMES[type(leaf)]}", NAMES[type(leaf)])
    can_vary = is_schedule(leaf) or isinstance(own, Process)
    return (VARYING if can_vary else NUMBERS) | slot("true or false", "boolean")


def _in_place_of(leaf: Any, value: Any, place: str) -> Any:
    is_large = type(value) is int and abs(value) > _LARGEST_NEW_INTEGER
    if is_large and np.any(value != leaf):
        raise CodeNeededError(f"{place} must be {value!s:.40}")
    if not isinstance(value, np.ndarray | float | int):
        return value
    if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        generator = jax.random.key_impl(leaf)
        value = jax.random.wrap_key_data(jnp.asarray(value), impl=generator)
    if eqx.is_array(leaf) and leaf.shape != np.shape(value):
        raise CodeNeededError(f"{place} must have shape {np.shape(value)}")
    if not isinstance(value, np.ndarray):
        return value
    return as_float(value) if value.dtype.kind == "f" else jnp.asarray(value)
