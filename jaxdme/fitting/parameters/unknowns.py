"""The arrays that a fit estimates, as one unconstrained vector."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import cache
from ..._core.arrays import as_argument
from ..._core.checks import suggest
from ..._core.precision import float_type
from ...quadrature.coordinate import Coordinate

Path = tuple[str | int, ...]
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclasses.dataclass(frozen=True)
class Unknown:
    """One array that is estimated. `range` maps it to the whole line."""

    name: str  # as it was given in `free`
    label: str  # the name, and the field of a schedule
    path: Path
    shape: tuple[int, ...]
    range: Coordinate
    # In a `ByGroup`: the levels along the first axis; their places in the array at `path`;
    # and how much of `label` goes before a level's name.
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
        if not self.levels:
            return _numbered(self.label, self.shape)
        own = (self.with_level(self.label, level) for level in self.levels)
        return [a for label in own for a in _numbered(label, self.shape[1:])]

    def with_level(self, label: str, level: str) -> str:
        return f"{label[: self.split]}[{level}]{label[self.split :]}"

    def read(self, tree: Any) -> Any:
        whole = follow(tree, self.path)
        return whole[np.array(self.places)] if self.levels else whole


def _numbered(label: str, shape: tuple[int, ...]) -> list[str]:
    return (
        [f"{label}{list(index)}" for index in np.ndindex(shape)] if shape else [label]
    )


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Hashable, so that a second problem of the same shape is not compiled again."""

    items: tuple[Unknown, ...]

    def labels(self) -> list[str]:
        return [label for item in self.items for label in item.labels()]

    def ranges(self) -> list[Coordinate]:
        return [item.range for item in self.items for _ in range(item.size)]

    def units(self, raw: np.ndarray, span: float) -> np.ndarray:
        """A first guess at the change of each unknown that counts as large."""
        parts = []
        for item, part in zip(self.items, self.slices(), strict=True):
            if not item.range.is_line or item.path[-1] == "phase":
                unit = 1.0
            elif item.is_time:
                unit = span / 10
            else:
                unit = np.sqrt(np.mean(raw[part] ** 2))
            parts.append(np.full(item.size, unit or 0.1))
        return np.concatenate(parts)

    def given(self, tree: Any, values: Mapping[str, Any]) -> Any:
        """`tree` with `values`, which are named and shaped like a fit's estimates."""
        flat = self.to_values(self.encode(tree))
        places = self.by_name(np.arange(len(flat)))
        for name, value in values.items():
            if name not in places:
                raise ValueError(
                    f"A start names {name!r}, which is not free. {suggest(name, places)}"
                )
            flat[np.asarray(places[name], int)] = value
        return self.place(tree, flat)

    def slices(self) -> list[slice]:
        ends = np.cumsum([item.size for item in self.items]).tolist()
        return [
            slice(end - a.size, end) for a, end in zip(self.items, ends, strict=True)
        ]

    def slice_of(self, item: Unknown) -> slice:
        return self.slices()[self.items.index(item)]

    def places_of(self, items: Iterable[Unknown]) -> np.ndarray:
        """Where the entries of `items` are in the vector."""
        places = np.arange(sum(item.size for item in self.items))
        return np.concatenate([places[self.slice_of(item)] for item in items])

    def encode(self, tree: Any) -> np.ndarray:
        parts = []
        for item in self.items:
            value = np.asarray(item.read(tree), float).ravel()
            outside = ~((value > item.range.low) & (value < item.range.high))
            if outside.any():
                raise ValueError(
                    f"{item.label} starts at {value[outside][0]:g}. A free value must "
                    f"start strictly between {item.range.low:g} and {item.range.high:g}."
                )
            parts.append(value)
        return self.to_raw(np.concatenate(parts))

    def to_raw(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_raw(self, values.astype(float_type())), float)

    def to_values(self, raw: np.ndarray) -> np.ndarray:
        return np.array(self.values(raw.astype(float_type())), float)

    def stretches(self, raw: np.ndarray) -> np.ndarray:
        """The slope of each value in its entry of `raw`."""
        return np.asarray(_stretches(self, raw.astype(float_type())), float)

    def values(self, raw: Any) -> Float[Array, " p"]:
        return _values(self, raw)

    def decode(self, raw: Any, tree: Any) -> Any:
        return self.place(tree, self.values(jnp.asarray(raw, float_type())))

    def place(self, tree: Any, flat: Any) -> Any:
        return self.replace(tree, _parts(self, jnp.asarray(flat, float_type())))

    def replace(self, tree: Any, values: list) -> Any:
        arrays: dict[Path, Any] = {}
        for item, value in zip(self.items, values, strict=True):
            whole = arrays.get(item.path, follow(tree, item.path))
            if item.levels and item.places != tuple(range(len(whole))):
                value = jnp.asarray(whole).at[np.array(item.places)].set(value)
            arrays[item.path] = value
        return eqx.tree_at(
            lambda t: [follow(t, path) for path in arrays], tree, list(arrays.values())
        )

    def by_name(self, flat: np.ndarray) -> dict[str, Any]:
        """Entries for the names in `free`, and for each field of a schedule among them."""
        fields: dict[str, dict[int, np.ndarray]] = {}
        for i, (item, part) in enumerate(zip(self.items, self.slices(), strict=True)):
            value = flat[part].reshape(item.shape)
            fields.setdefault(item.name, {})[i] = value
            if not item.levels:
                fields.setdefault(item.label, {})[i] = value
            elif len(item.levels) == 1 and item.name[item.split :].startswith("["):
                fields[item.name][i] = value[0]
            for level, own in zip(
                item.levels, value if item.levels else (), strict=True
            ):
                for label in (item.label[: item.split], item.label):
                    fields.setdefault(item.with_level(label, level), {})[i] = own
        named = {}
        for name, parts in fields.items():
            first, *others = parts.values()
            whole = [first, *others]
            named[name] = (
                np.concatenate([a.ravel() for a in whole]) if others else first
            )
        return {k: float(v) if v.ndim == 0 else v for k, v in named.items()}


@cache.tiny_jit
def _values(unknowns: Unknowns, raw: Any) -> Float[Array, " p"]:
    pairs = zip(unknowns.items, unknowns.slices(), strict=True)
    return jnp.concatenate([a.range.from_line(raw[part]) for a, part in pairs])


@cache.tiny_jit
def _raw(unknowns: Unknowns, values: Any) -> Float[Array, " p"]:
    pairs = zip(unknowns.items, unknowns.slices(), strict=True)
    return jnp.concatenate([a.range.to_line(values[part]) for a, part in pairs])


@cache.tiny_jit
def _stretches(unknowns: Unknowns, raw: Any) -> Float[Array, " p"]:
    pairs = zip(unknowns.items, unknowns.slices(), strict=True)
    logs = [a.range.log_stretch(raw[part]) for a, part in pairs]
    return jnp.exp(jnp.concatenate(logs))


@cache.tiny_jit
def _parts(unknowns: Unknowns, values: Any) -> list:
    pairs = zip(unknowns.items, unknowns.slices(), strict=True)
    return [values[part].reshape(a.shape) for a, part in pairs]


def follow(tree: Any, path: Path) -> Any:
    for key in path:
        indexed = isinstance(key, int) or isinstance(tree, Mapping)
        tree = tree[key] if indexed else getattr(tree, str(key))
    return tree


def with_array_values(unknowns: Unknowns, tree: Any) -> Any:
    """A user's model may hold Python floats, which `jit` would treat as constants."""
    return unknowns.replace(tree, [as_argument(a.read(tree)) for a in unknowns.items])
