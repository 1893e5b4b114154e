"""The arrays that a fit estimates, as one unconstrained vector.

The unknowns have three forms:

    tree     a setup, or any pytree, in which each unknown is an array at some path
    values   those arrays, flattened and joined in the order of `free`
    raw      the values, each mapped from its range to the whole line
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.arrays import as_argument
from ..._core.checks import suggest
from ...quadrature.coordinate import Coordinate

Path = tuple[str | int, ...]
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclasses.dataclass(frozen=True)
class Unknown:
    """One array that is estimated.

    Attributes:
        name: The name in `free` that freed it, such as "r".
        label: Its full name, such as "r.values".
        path: The fields, keys and indices that lead to it in the tree.
        shape: Its shape, whose first axis runs over `levels` if it has any.
        range: Its allowed values, and their map to the whole line.
        levels: The names of the free levels, if it is in a `ByGroup`.
        places: Where those levels are along the first axis of the array at `path`.
        split: How many characters of `label` go before a level's name, as in "r[north].time".
    """

    name: str
    label: str
    path: Path
    shape: tuple[int, ...]
    range: Coordinate
    levels: tuple[str, ...] = ()
    places: tuple[int, ...] = ()
    split: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_time(self) -> bool:
        return self.path[-1] in ("time", "times", "jumps")

    def labels(self) -> list[str]:
        """A name for each entry, such as "r[north].values[2]"."""
        heads = [self.with_level(self.label, a) for a in self.levels] or [self.label]
        shape = self.shape[1:] if self.levels else self.shape
        return [f"{a}{list(index) or ''}" for a in heads for index in np.ndindex(shape)]

    def with_level(self, label: str, level: str) -> str:
        """`label` with a level in brackets, just after the name of its `ByGroup`."""
        return f"{label[: self.split]}[{level}]{label[self.split :]}"

    def read(self, tree: Any) -> Any:
        """Its present value in `tree`."""
        whole = follow(tree, self.path)
        return whole[np.array(self.places)] if self.levels else whole


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """All that a fit estimates. It is hashable, so a similar fit is not compiled again."""

    items: tuple[Unknown, ...]

    @property
    def size(self) -> int:
        return sum(item.size for item in self.items)

    def labels(self) -> list[str]:
        return [label for item in self.items for label in item.labels()]

    def ranges(self) -> list[Coordinate]:
        """The range of each entry of the vector."""
        return [item.range for item in self.items for _ in range(item.size)]

    def slices(self) -> list[slice]:
        """Where each item is in the vector."""
        ends = np.cumsum([0, *(item.size for item in self.items)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def places_of(self, *items: Unknown) -> np.ndarray:
        """The indices in the vector of all the entries of `items`."""
        slices = dict(self._pairs())
        return np.r_[*(slices[item] for item in items)]

    def item_at(self, place: int) -> Unknown:
        """The item that an index of the vector belongs to."""
        return next(item for item, part in self._pairs() if place < part.stop)

    def units(self, raw: np.ndarray, span: float) -> np.ndarray:
        """A first guess at the change of each entry of `raw` that counts as large.

        It is 1 for a logarithm, a logit or a phase; a tenth of the data's `span` for a
        time; and otherwise the size of the array's own entries.
        """
        units = np.ones(len(raw))
        for item, part in self._pairs():
            if item.range.is_line and item.path[-1] != "phase":
                unit = span / 10 if item.is_time else np.sqrt(np.mean(raw[part] ** 2))
                units[part] = unit or 0.1
        return units

    def encode(self, tree: Any) -> np.ndarray:
        """From a tree to `raw`. It refuses a value that is not inside its range."""
        parts = [np.asarray(item.read(tree), float).ravel() for item in self.items]
        for item, values in zip(self.items, parts, strict=True):
            outside = ~((values > item.range.low) & (values < item.range.high))
            if outside.any():
                raise ValueError(
                    f"{item.label} starts at {values[outside][0]:g}. A free value must "
                    f"start strictly between {item.range.low:g} and {item.range.high:g}."
                )
        return self.to_raw(np.concatenate(parts))

    def decode(self, raw: Any, tree: Any) -> Any:
        """`tree` with the values that `raw` stands for. It can be traced."""
        return self.place(tree, self._map(Coordinate.from_line, as_argument(raw)))

    def to_raw(self, values: np.ndarray) -> np.ndarray:
        return np.array(self._map(Coordinate.to_line, as_argument(values)), float)

    def to_values(self, raw: np.ndarray) -> np.ndarray:
        return np.array(self._map(Coordinate.from_line, as_argument(raw)), float)

    def stretches(self, raw: np.ndarray) -> np.ndarray:
        """The slope of each value in its entry of `raw`."""
        logs = self._map(Coordinate.log_stretch, as_argument(raw))
        return np.exp(np.asarray(logs, float))

    def with_values(self, raw: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`to_raw(values)`, but as in `raw` where a value is unchanged or not in range.

        An unchanged entry so keeps all its digits, even next to a bound.
        """
        new = self.to_raw(values)
        return np.where(np.isfinite(new) & (values != self.to_values(raw)), new, raw)

    def place(self, tree: Any, values: Any) -> Any:
        """`tree` with these values. It can be traced."""
        return _with_arrays(self, tree, self._arrays(as_argument(values)))

    def by_name(self, flat: np.ndarray) -> dict[str, Any]:
        """A vector as a dict, in the way that a fit shows its estimates.

        It has an entry for each name in `free`, and for each field and level under one.
        A name that covers several arrays gets them flattened and joined.
        """
        arrays: dict[str, dict[Unknown, np.ndarray]] = {}
        for item, part in self._pairs():
            value = flat[part].reshape(item.shape)
            own = {item.name: value} | ({} if item.levels else {item.label: value})
            if len(item.levels) == 1 and item.name[item.split :].startswith("["):
                own[item.name] = value[0]  # The name itself picks one level.
            for i, level in enumerate(item.levels):
                for label in (item.label[: item.split], item.label):
                    own[item.with_level(label, level)] = value[i]
            for name, array in own.items():
                arrays.setdefault(name, {})[item] = array
        named = {}
        for name, parts in arrays.items():
            first, *others = parts.values()
            whole = np.concatenate([first, *others], axis=None) if others else first
            named[name] = whole if whole.ndim else float(whole)
        return named

    def given(self, tree: Any, values: Mapping[str, Any]) -> Any:
        """`tree` with some of its `values` changed, which are named as by `by_name`."""
        flat = self.to_values(self.encode(tree))
        places = self.by_name(np.arange(self.size))
        for name, value in values.items():
            if name not in places:
                raise ValueError(
                    f"A start names {name!r}, which is not free. {suggest(name, places)}"
                )
            flat[np.asarray(places[name], int)] = value
        return self.place(tree, flat)

    def _pairs(self) -> list[tuple[Unknown, slice]]:
        return list(zip(self.items, self.slices(), strict=True))

    # These two are compiled, or else each small operation would be compiled on its own.
    @cache.tiny_jit
    def _map(self, function: Callable, flat: Any) -> Any:
        """Apply a method of `Coordinate` to each item's part of a vector."""
        return jnp.concatenate([function(a.range, flat[i]) for a, i in self._pairs()])

    @cache.tiny_jit
    def _arrays(self, values: Any) -> list:
        return [values[part].reshape(item.shape) for item, part in self._pairs()]


def follow(tree: Any, path: Path) -> Any:
    """The node that `path` leads to."""
    for key in path:
        indexed = isinstance(key, int) or isinstance(tree, Mapping)
        tree = tree[key] if indexed else getattr(tree, str(key))
    return tree


def with_array_values(unknowns: Unknowns, tree: Any) -> Any:
    """`tree` with its unknowns as arrays, since `jit` treats a Python float as a constant."""
    arrays = [as_argument(item.read(tree)) for item in unknowns.items]
    return _with_arrays(unknowns, tree, arrays)


def _with_arrays(unknowns: Unknowns, tree: Any, arrays: list) -> Any:
    """`tree` with a new array for each item. Levels that are not free keep their values."""
    new: dict[Path, Any] = {}
    for item, array in zip(unknowns.items, arrays, strict=True):
        whole = new.get(item.path, follow(tree, item.path))
        if item.levels and item.places != tuple(range(len(whole))):
            array = jnp.asarray(whole).at[np.array(item.places)].set(array)
        new[item.path] = array
    return eqx.tree_at(lambda t: [follow(t, a) for a in new], tree, list(new.values()))
