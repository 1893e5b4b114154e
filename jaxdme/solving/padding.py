"""Repeating the last save time, so that calls of similar lengths share a compiled program."""

from typing import Any, TypeVar

import jax
import numpy as np

from .._core import cache
from .._core.arrays import is_tracing, rounded_up
from .._core.own_code import is_users
from .._core.trees import replaced
from ..methods import Ensemble
from ..methods.base import Method
from ..methods.problem import Inputs

Result = TypeVar("Result")

_FEWEST_TIMES = 8
# Beyond this many times, or variables, the repeats would cost much memory.
_MOST_TIMES = 8192
_MOST_VARIABLES = 4
_MOST_PATHS = 10_000


def padded(inputs: Inputs, methods: list[Method]) -> Inputs:
    """`inputs`, with the number of save times rounded up if that is cheap."""
    model, forces, ts, initial = inputs
    is_small = len(ts) <= _MOST_TIMES and np.size(model.domain) <= 2 * _MOST_VARIABLES
    if not is_small or not all(map(_takes_padding, methods)):
        return inputs
    # A program that is being traced has one length, so it would gain nothing.
    if is_tracing((inputs, methods)):
        return inputs
    extra = max(rounded_up(len(ts)), _FEWEST_TIMES) - len(ts)
    times: Any = np.pad(np.asarray(ts), (0, extra), "edge")
    return model, forces, times, initial


def _takes_padding(method: Method) -> bool:
    """A user's own solution may have fields by time that `trimmed` does not know of."""
    is_large = isinstance(method, Ensemble) and method.paths > _MOST_PATHS
    return not (is_users(method) or is_large)


def trimmed(result: Result, count: int) -> Result:
    """A solution or a first passage without its padding: at its first `count` times."""
    if len(result.ts) == count:  # pyright: ignore[reportAttributeAccessIssue]
        return result
    return _with_fields(result, _first(_fields_by_time(result), count))


def _fields_by_time(result: Any) -> dict[str, Any]:
    """The fields that have an entry for each time, which each class lists in `_by_time`.

    A field may be such a result itself, and then gives a dict of its own.
    """
    names = [a for kind in type(result).__mro__ for a in vars(kind).get("_by_time", ())]
    fields = {name: getattr(result, name) for name in names}
    return {
        name: _fields_by_time(a) if hasattr(type(a), "_by_time") else a
        for name, a in fields.items()
    }


def _with_fields(result: Any, fields: dict[str, Any]) -> Any:
    """`result` with the fields that `_fields_by_time` took out put back."""
    own = {
        name: _with_fields(getattr(result, name), a) if isinstance(a, dict) else a
        for name, a in fields.items()
    }
    return replaced(result, **own)


@cache.small_jit
def _first(fields: dict[str, Any], count: int) -> dict[str, Any]:
    return jax.tree.map(lambda a: a[:count] if isinstance(a, jax.Array) else a, fields)
