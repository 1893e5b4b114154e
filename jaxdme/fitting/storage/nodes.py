"""Between objects and nodes, which are their JSON values.

A node is a plain JSON value, or an object whose `type` says what it stands for. A user's
own code is saved as its name and the numbers in it. Loading puts those numbers back
into the object that the user passes in again.

A node that lacks a key, or is no JSON object where one is needed, simply raises Python's
own error. `fits.restore` reports that as damage to the file.
"""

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
from ...processes.packing import is_module
from ...processes.parameters import require_valid_fields
from ...schedules.base import is_schedule
from .adapters import require_sound
from .kinds import KINDS, NAMES
from .slots import (
    ANYTHING,
    INTEGER,
    NUMBERS,
    TEXT,
    VARYING,
    Own,
    OwnModule,
    Slot,
    list_of,
)

# JSON has no such numbers, so they are stored as text.
_NOT_FINITE = ("nan", "inf", "-inf")
# The type in a file for each of NumPy's kinds of array, and the entries that it may have.
_DTYPES = {"f": "float64", "i": "int64", "u": "uint32", "b": "bool"}
_ENTRIES = {"float64": (float, int), "int64": (int,), "uint32": (int,), "bool": (bool,)}
_MOST_AXES = 64  # as in NumPy
# An empty array takes no room in a file, however long its other axes claim to be.
_MOST_EMPTY_ROWS = 10_000
# A user's code may take a whole number as a size, so a file cannot raise one past this.
_LARGEST_NEW_INTEGER = 1_000_000
_DATES = {"datetime": datetime.datetime, "date": datetime.date}
# The class that each `type` of node stands for.
_CLASSES = {"array": np.ndarray, "float": float, "dict": dict, "own": Own} | _DATES
_CLASSES |= {name: kind.classes[0] for name, kind in KINDS.items()}
_JSON_NAMES = {str: "text", type(None): "null"}


class CodeNeededError(ValueError):
    """The file is sound, but refers to a user's code that was not passed in."""


def encode(value: Any) -> Any:
    """The node for `value`.

    A built-in object becomes its name in `KINDS` and its arguments. Any other module or
    function is taken for the user's own code.
    """
    if isinstance(value, np.generic):
        value = value.item()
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
    for name, cls in _DATES.items():
        if isinstance(value, cls):
            return {"type": name, "value": value.isoformat()}
    if name := NAMES.get(type(value)):
        return {"type": name} | {
            field: encode(item)
            for field, item in KINDS[name].arguments(value).items()
            if item is not None or not KINDS[name].slots[field].optional
        }
    if isinstance(value, eqx.Module) or callable(value):
        values = {place: encode(leaf) for place, leaf in _numbers_in(value).items()}
        return {"type": "own", "name": _own_name(value), "values": values}
    raise TypeError(
        f"A {type(value).__name__} cannot be saved: {value!r:.60}. "
        "Labels must be text, numbers or dates."
    )


def decode(
    node: Any, given: Any = None, slot: Slot = ANYTHING, place: str = "a value"
) -> Any:
    """The object that `node` stands for.

    Args:
        node: A value from a file, which is not yet trusted.
        given: The user's object in the same place, which supplies any code.
        slot: What the node is allowed to be.
        place: Where the node is, in words for a message.
    """
    name = _admitted_type(node, slot, place)
    inner = slot.items or slot
    if isinstance(node, list):
        place = f"an entry of {place.removeprefix('an entry of ')}"
        return [decode(item, None, inner, place) for item in node]
    if not isinstance(node, dict):
        return node
    # The code for each part of this node, by the part's name.
    if name in KINDS and type(given) in KINDS[name].classes:
        given = KINDS[name].arguments(given)
    code = given if isinstance(given, Mapping) else {}
    match name:
        case "array":
            return _decode_array(node, place)
        case "float":
            return float(node["value"])
        case "datetime" | "date":
            return _DATES[name].fromisoformat(node["value"])
        case "dict":
            return {
                key: decode(item, code.get(key), inner, f"{key!r:.40} in {place}")
                for key, item in node["items"].items()
            }
        case "own":
            own = _refilled(node, given)
            is_free = OwnModule in slot.types and is_module(own)
            if not (is_free or isinstance(own, slot.types)):
                raise CodeNeededError(f"It needs {slot.wanted} as {place}")
            return own
    arguments = {}
    for field, slot in KINDS[name].slots.items():
        if field in node or not slot.optional:
            place = f"{name}'s {field}"
            arguments[field] = decode(node[field], code.get(field), slot, place)
    built = KINDS[name].build(**arguments)
    require_sound(KINDS[name].check(built))
    return built


def read(node: Any, key: str, slot: Slot, place: str) -> Any:
    """The decoded `node[key]`, for a value that holds no code.

    `slot` is what that value may be, and `place` names `node` in a message.
    """
    return decode(node[key], None, slot, f"{place}'s {key}")


def read_shape(node: Any, place: str) -> tuple[int, ...]:
    """The `shape` that a node states."""
    shape = read(node, "shape", list_of(INTEGER), place)
    if len(shape) > _MOST_AXES or min(shape, default=0) < 0:
        raise ValueError(f"the shape of {place} is not a list of lengths")
    return tuple(shape)


def _admitted_type(node: Any, slot: Slot, place: str) -> str:
    """The name of the type of `node`, which must be one that `slot` admits.

    It is found from the node's tag alone, so nothing has been built if it is refused.
    """
    cls = type(node)
    name = _JSON_NAMES.get(cls, cls.__name__)
    if cls is dict:
        name = str(node["type"])
        if name not in _CLASSES:
            raise ValueError(f"{place} has the unknown type {name!r:.40}")
        cls = _CLASSES[name]
    if not slot.admits(cls):
        raise ValueError(f"{place} must be {slot.wanted}, not {name!r}")
    return name


def _is_random_key(value: Any) -> bool:
    """Whether `value` is one of JAX's typed keys, which NumPy cannot hold."""
    return eqx.is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _encode_array(array: Any) -> dict:
    """Floats are stored as float64 whatever their precision, and a key as its integers."""
    array = np.asarray(jax.random.key_data(array) if _is_random_key(array) else array)
    if array.dtype.kind not in _DTYPES:
        raise TypeError(f"An array of {array.dtype} cannot be saved. Use real numbers.")
    values = [a if math.isfinite(a) else repr(a) for a in array.ravel().tolist()]
    dtype = _DTYPES[array.dtype.kind]
    return {"type": "array", "dtype": dtype, "shape": array.shape, "values": values}


def _decode_array(node: dict, place: str) -> np.ndarray:
    """The checks ensure that the array takes no more room than its part of the file."""
    dtype, values, shape = node["dtype"], node["values"], read_shape(node, place)
    types = _ENTRIES[dtype]
    if math.prod(shape) != len(values):
        raise ValueError(f"{place} has {len(values)} values, which is not its shape")
    if not values and math.prod(filter(None, shape)) > _MOST_EMPTY_ROWS:
        raise ValueError(f"{place} is empty, but has a large shape")
    words = _NOT_FINITE if dtype == "float64" else ()
    if not all(type(a) in types or a in words for a in values):
        raise ValueError(f"{place} holds something that is not {dtype}")
    return np.array(values, dtype).reshape(shape)


def _own_name(own: Any) -> str:
    """What a file calls a user's object, so that loading can refuse a different one."""
    if isinstance(own, Process):
        return f"{type(own).__name__}({', '.join(own.force_names)})"
    return type(own).__name__ if isinstance(own, Noise | Method) else "function"


def _is_savable(value: Any) -> bool:
    """Whether `value` is a built-in object, which is saved whole even inside a user's."""
    return type(value) in NAMES


def _numbers_in(own: Any) -> dict[str, Any]:
    """The numbers and built-in objects in a user's pytree, by paths such as ".layer.bias".

    A model's private fields are left out. They follow from its code, and are never fitted.
    """
    pairs = jax.tree.leaves_with_path(own, _is_savable)
    return {
        place: leaf
        for place, leaf in ((jax.tree_util.keystr(path), leaf) for path, leaf in pairs)
        if (eqx.is_array_like(leaf) or _is_savable(leaf))
        and not (isinstance(own, Process) and place.startswith("._"))
    }


def _refilled(node: dict, given: Any) -> Any:
    """A copy of the user's object `given`, with the numbers that `node` saved in it.

    It must have the saved name, and numbers in just the same places. That cannot show that
    its code is unchanged, so `fits.restore` also computes the likelihood again.
    """
    name, saved = read(node, "name", TEXT, "your own code"), node["values"]
    if given is None:
        raise CodeNeededError(f"It uses your own {name:.200}, and files hold no code")
    if _own_name(given) != name:
        raise CodeNeededError(f"It uses your own {name:.200}, not {_own_name(given)}")
    if differing := saved.keys() ^ _numbers_in(given).keys():
        raise CodeNeededError(f"Your {name} differs from it in {min(differing):.200}")

    def filled(path: Any, leaf: Any) -> Any:
        """The saved value for one leaf of `given`, or the leaf itself if it is code."""
        if (place := jax.tree_util.keystr(path)) not in saved:
            return leaf
        value = decode(saved[place], leaf, _slot_for(leaf, given), f"{name}{place}")
        return _in_place_of(leaf, value, f"In your {name}, {place}")

    own = jax.tree.map_with_path(filled, given, is_leaf=_is_savable)
    if isinstance(own, Process):
        require_valid_fields(own)  # Rebuilding a pytree calls no constructor.
    return own


def _slot_for(leaf: Any, own: Any) -> Slot:
    """What a file may put in place of `leaf`, in the user's object `own`.

    A number may become a schedule only in a model, whose fields can follow one.
    """
    if _is_savable(leaf) and not is_schedule(leaf):
        return Slot(f"a {NAMES[type(leaf)]}", (_CLASSES[NAMES[type(leaf)]],))
    can_vary = is_schedule(leaf) or isinstance(own, Process)
    return (VARYING if can_vary else NUMBERS) | Slot("true or false", (bool,))


def _in_place_of(leaf: Any, value: Any, place: str) -> Any:
    """The saved `value`, as the sort of array that the user's `leaf` is.

    An array must keep its shape, since the user's code was written for that. `place`
    starts the message if it does not.
    """
    is_large = type(value) is int and abs(value) > _LARGEST_NEW_INTEGER
    if is_large and np.any(value != leaf):
        raise CodeNeededError(f"{place} must be {value!s:.40}")
    if not isinstance(value, np.ndarray | float | int):
        return value
    if _is_random_key(leaf):
        generator = jax.random.key_impl(leaf)
        value = jax.random.wrap_key_data(jnp.asarray(value), impl=generator)
    if eqx.is_array(leaf) and leaf.shape != np.shape(value):
        raise CodeNeededError(f"{place} must have shape {np.shape(value)}")
    if not isinstance(value, np.ndarray):
        return value
    return as_float(value) if value.dtype.kind == "f" else jnp.asarray(value)
