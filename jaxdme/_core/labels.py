"""Reading labelled input by its labels, without importing the library that made it."""

import collections
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, cast

import jax
import numpy as np

from .arrays import as_float


def by_label(value: Any, name: str) -> Any:
    """A dict if `value` names its entries, and otherwise `value` itself.

    Mappings, named tuples and records name their entries. So does a series or a data
    frame with text among its labels, or anything else with `keys` and `[]`. A frame
    gives its columns, or their values if it has one row.
    """
    named = columns_by_label(value, name)
    if not isinstance(named, dict) or not is_table(value) or len(value) != 1:
        return named
    return {label: column[0] for label, column in named.items()}


def columns_by_label(value: Any, name: str) -> Any:
    """As `by_label`, but a frame gives whole columns however few rows it has."""
    if isinstance(value, Mapping):
        return dict(value)
    if type(value) is tuple or isinstance(value, jax.Array | list | float | int | type):
        return value
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(getattr(value, "_fields"), value, strict=True))  # noqa: B009
    is_xarray = hasattr(value, "to_pandas") and getattr(value, "ndim", 0) in (1, 2)
    source = cast(Any, value).to_pandas() if is_xarray else value
    labels = _labels_of(source)
    if not any(map(_is_text, labels)):
        return value
    label, count = collections.Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} has the label {label!r} {count} times. Keep one.")
    if is_table(source):
        return {label: np.asarray(source[label]) for label in labels}
    return {label: source[label] for label in labels}


def is_table(value: Any) -> bool:
    """Whether it is a data frame, or an array of records."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0 and value.dtype.names is not None
    return hasattr(type(value), "columns")


def columns_of(table: Any) -> list[list]:
    """The values of a data frame, as Python's own types."""
    return [np.asarray(table[label]).tolist() for label in _labels_of(table)]


def _labels_of(value: Any) -> list:
    """The field names of records, the columns of a frame, or the keys of a series."""
    if isinstance(value, np.ndarray | np.generic):
        return list(value.dtype.names or ())
    if is_table(value):
        return list(getattr(value, "column_names", value.columns))
    if hasattr(value, "keys") and hasattr(value, "__getitem__"):
        return list(value.keys())
    return []


def _is_text(label: Any) -> bool:
    """Whether a label names something. Whole numbers are only a default index."""
    parts = label if isinstance(label, tuple) else (label,)
    return any(isinstance(part, str) for part in parts)


def stacked(named: Mapping[Any, Any], order: Iterable, name: str) -> jax.Array:
    """The values of `named` in the `order` of their labels, along a new last axis."""
    order = list(order)
    require_same_labels(order, list(named), name)
    entries = [as_float(named[label], f"{label!r} in {name}") for label in order]
    if len({entry.shape for entry in entries}) != 1:
        shapes = {label: np.shape(named[label]) for label in order}
        raise ValueError(f"The entries of {name} must have one shape, not {shapes}.")
    with jax.ensure_compile_time_eval():
        return jax.numpy.stack(entries, axis=-1)


def require_same_labels(expected: Iterable, found: Iterable, name: str) -> None:
    """Refuse `found` unless it has the `expected` labels, in any order."""
    if set(expected) != set(found):
        raise ValueError(
            f"The labels of {name} are {list(found)}, but those beside it are "
            f"{list(expected)}. Give them all the same labels."
        )


def warn_if_reordered(columns: Mapping[str, Any]) -> None:
    """Warn if two pandas columns have one index in different orders.

    We pair their entries by position, where pandas would pair them by index.
    """
    indexes = {
        name: column.index
        for name, column in columns.items()
        if hasattr(getattr(column, "index", None), "equals")
    }
    if not indexes:
        return
    (first_name, first), *others = indexes.items()
    for name, index in others:
        if not index.equals(first) and set(index) == set(first):
            warnings.warn(
                f"{first_name} and {name} have the same index in different orders, and "
                "are paired by position. Take both from one data frame, or pass "
                "`.to_numpy()` if that is what you mean.",
                RuntimeWarning,
                stacklevel=3,
            )
