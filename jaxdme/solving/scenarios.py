"""The ways to list a sweep's scenarios, as arrays with one row for each."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.labels import by_label, columns_by_label, is_table, warn_if_reordered


def standard_scenarios(scenarios: Any) -> tuple[Any, Any, int]:
    """The scenarios' arrays, the rest of their pytree, and how many there are."""
    columns = jax.tree.map(_opened, scenarios, is_leaf=_is_column)
    columns = _paired(columns, scenarios)
    arrays, static = eqx.partition(
        jax.tree.map(_as_arrays, columns, is_leaf=_is_column), eqx.is_array
    )
    shapes = [a.shape for a in jax.tree.leaves(arrays)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(
            "Every array in scenarios must have one row for each scenario, and at least "
            f"one, but the shapes are {shapes!s:.100}. Put constants in the function."
        )
    return arrays, static, shapes[0][0]


def _is_column(node: Any) -> bool:
    return isinstance(node, list | range) or hasattr(node, "__array__")


def _is_series(node: Any) -> bool:
    return hasattr(node, "reindex") and node.ndim == 1


def _opened(node: Any) -> Any:
    """A dict in place of a table, or of a mapping that JAX would not look into."""
    if getattr(node, "ndim", None) == 1 and not is_table(node):
        return node  # Its labels name scenarios.
    named = columns_by_label(node, "scenarios")
    if isinstance(named, dict):
        return named
    if is_table(node):
        return {label: np.asarray(node[label]) for label in node.columns}
    return node


def _paired(columns: Any, as_written: Any) -> Any:
    """`columns`, with pandas series that name the same scenarios in the order of the first."""
    series = {
        f"scenarios{jax.tree_util.keystr(path)}": node
        for path, node in jax.tree.leaves_with_path(columns, _is_column)
        if _is_series(node)
    }
    if len(series) < 2:
        return columns
    # JAX sorts a dict's keys, but results should follow the first that was written.
    written = as_written.values() if isinstance(as_written, Mapping) else ()
    index = next(filter(_is_series, [*written, *series.values()])).index
    if not index.is_unique or not all(isinstance(label, str) for label in index):
        warn_if_reordered(series)
        return columns

    def reordered(node: Any) -> Any:
        alike = _is_series(node) and len(node) == len(index)
        return node.loc[index] if alike and set(node.index) == set(index) else node

    return jax.tree.map(reordered, columns, is_leaf=_is_column)


def _as_arrays(node: Any) -> Any:
    """A column as an array. A list of like pytrees becomes one pytree of arrays."""
    if isinstance(node, jax.Array) or not (_is_column(node) or np.isscalar(node)):
        return node
    if isinstance(node, list) and node:
        rows = [jax.tree.map(_row, row, is_leaf=_is_array) for row in node]
        if not _is_column(rows[0]):
            return jax.tree.map(lambda *values: np.array(values), *rows)
        if any(isinstance(row, dict) for row in rows):
            raise ValueError("Only some scenarios have labels. Label them all.")
    return np.asarray(node)


def _is_array(node: Any) -> bool:
    return hasattr(node, "__array__")


def _row(node: Any) -> Any:
    return by_label(node, "a scenario")
