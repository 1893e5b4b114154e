"""A `ByGroup` that has been matched to the rows of some data, for compiled code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.arrays import as_argument, is_traced
from .._core.trees import replaced, select
from .._core.types import HostArray, Scalar
from .base import Cursor, Piece, Schedule, ScheduleTree, captured, is_schedule
from .by_group import ByGroup, no_value_for
from .random import at_medians, map_random, random_in


class Grouped(Schedule):
    """A `ByGroup` whose values are stacked, so that a program does not grow with their number.

    Values have one *form* if they are the same kind of pytree with the same shapes, as
    two numbers are, or two `Step`s. Only those can be stacked.

    Attributes:
        kinds: For each form, a pytree whose arrays have a first axis for its levels.
        places: For each row of the data, its level's place among those of all the kinds.
        names: For each form, the labels of its levels.
        by: As in the `ByGroup`.
    """

    kinds: tuple
    places: Int[Array | np.ndarray, " rows"]
    names: tuple[Sequence, ...] = eqx.field(static=True)
    by: tuple | None = eqx.field(static=True)

    def value(self, t: Scalar, piece: Piece) -> Any:
        raise TypeError("A ByGroup has a value only for one group at a time.")

    def _captured(self) -> Schedule:
        return self

    def __getitem__(self, level: Any) -> Any:
        return self.as_given()[level]

    __iter__ = None

    def of(self, group: Any) -> Any:
        return self.as_given().of(group)

    def for_row(self, row: Any) -> Any:
        """The value for the group that has this row, which may be traced."""
        place = jnp.asarray(self.places)[row]
        firsts = np.cumsum([0, *map(len, self.names)]).tolist()
        parts = [
            _entry(kind, jnp.clip(place - first, 0, len(names) - 1))
            for kind, first, names in zip(self.kinds, firsts, self.names, strict=False)
        ]
        if len(parts) == 1:
            return parts[0]
        return Chosen(tuple(parts), sum((place >= a).astype(int) for a in firsts[1:]))

    def as_given(self) -> ByGroup:
        """The `ByGroup` with these values, as a user would write it."""
        kinds = self.kinds if is_traced(self) else jax.device_get(self.kinds)
        entries = tuple(
            _entry(kind, i, np.asarray if not is_traced(kind) else jnp.asarray)
            for kind, names in zip(kinds, self.names, strict=True)
            for i in range(len(names))
        )
        names = tuple(name for names in self.names for name in names)
        return replaced(ByGroup(0.0), entries=entries, names=names, by=self.by)


class Chosen(ScheduleTree):
    """One of several schedules or numbers, by an index that may be traced."""

    index: Int[HostArray, ""]

    def value(self, t: Scalar, piece: Cursor) -> Any:
        first, *others = super().value(t, piece)
        for i, other in enumerate(others, 1):
            first = select(self.index == i, other, first)
        return first


def _entry(kind: Any, index: Any, convert: Callable = jnp.asarray) -> Any:
    """One level's value from the stack of its form."""
    return jax.tree.map(
        lambda a: convert(convert(a)[index]) if eqx.is_array(a) else a, kind
    )


def is_grouped(node: Any) -> bool:
    return isinstance(node, ByGroup | Grouped)


def grouped_in(tree: Any) -> list:
    return [a for a in jax.tree.leaves(tree, is_leaf=is_grouped) if is_grouped(a)]


def map_grouped(function: Callable, tree: Any) -> Any:
    """`tree`, with `function` applied to each `ByGroup` in it, matched or not."""
    if not grouped_in(tree):
        return tree
    return jax.tree.map(
        lambda a: function(a) if is_grouped(a) else a, tree, is_leaf=is_grouped
    )


def for_row(tree: Any, row: Any) -> Any:
    """`tree` as it is for the group that has this row of the data.

    A `Random` that has not been given its draws takes its median.
    """
    return at_medians(levels_for_row(tree, row))


def levels_for_row(tree: Any, row: Any) -> Any:
    """`for_row`, but it leaves each `Random` in place."""
    return map_grouped(lambda a: a.for_row(row), tree)


def with_draws_by_row(tree: Any, z: Any, rows: int) -> Any:
    """`tree` with the values of its effects. `z` has the draws of all rows, or of each."""

    def drawn(place: int, effect: Any) -> Any:
        if z.ndim == 1 and not grouped_in(effect):
            return effect.at(z[place])
        own = jnp.broadcast_to(z[..., place], rows)
        places = jnp.arange(rows, dtype=jnp.int32)
        values = jax.vmap(lambda row, z: levels_for_row(effect, row).at(z))(places, own)
        return Grouped((values,), places, (range(rows),), None)

    return map_random(drawn, tree)


def for_any_group(tree: Any) -> Any:
    """`tree` with each `ByGroup` replaced by its first value, and each `Random` by its median.

    That shows its structure. If the values are of several forms, such as a number and a
    `Step`, one of each is kept, so that a search for schedules still finds them.
    """

    def any_value(node: Any) -> Any:
        if isinstance(node, ByGroup):
            return node.entries[0]
        convert = jnp.asarray if is_traced(node) else np.asarray
        parts = tuple(_entry(kind, 0, convert) for kind in node.kinds)
        return parts[0] if len(parts) == 1 else Chosen(parts, np.zeros((), int))

    return map_grouped(any_value, at_medians(tree))


def as_given(tree: Any) -> Any:
    """`tree` with a `ByGroup` in place of each that was matched."""
    return map_grouped(lambda a: a.as_given() if isinstance(a, Grouped) else a, tree)


def of_rows(tree: Any, rows: np.ndarray) -> Any:
    """`tree`, for data that have only these rows."""
    return map_grouped(lambda a: replaced(a, places=np.asarray(a.places)[rows]), tree)


def without_names(tree: Any) -> Any:
    """`tree` with levels that are only counted, so that other labels compile nothing new."""

    def counted(node: Grouped) -> Grouped:
        names = tuple(range(len(own)) for own in node.names)
        return replaced(node, names=names, by=None)

    return map_grouped(counted, tree)


def classes_of(tree: Any, rows: np.ndarray) -> np.ndarray:
    """A number for each of `rows`, which is equal for rows whose groups share all values."""
    classes = np.zeros(len(rows), int)
    for node in grouped_in(tree):
        places = np.asarray(node.places)
        both = classes * (places.max() + 1) + places[rows]
        classes = np.unique(both, return_inverse=True)[1]
    return classes


def matched(tree: Any, labels: Sequence, groups: np.ndarray) -> Any:
    """`tree` with each `ByGroup` matched to data whose row i is in `labels[groups[i]]`."""
    return map_grouped(functools.partial(_matched, labels, groups), as_given(tree))


def _matched(labels: Sequence, groups: np.ndarray, given: ByGroup) -> Grouped:
    """Stack the values of one `ByGroup`, and find the place of each row's."""
    if random_in(given):
        raise TypeError(
            "A ByGroup cannot hold a Random. Write Random(ByGroup(...), sd) instead."
        )
    levels = given.levels_of(labels)
    distinct = list(dict.fromkeys(levels))
    if given.names is None:
        forms = [(distinct, [_standard(given.entries[0])] * len(distinct))]
    else:
        forms = _by_form(dict(zip(given.names, given.entries, strict=True)), distinct)
    names = tuple(tuple(names) for names, _ in forms)
    kinds = tuple(jax.tree.map(_stacked, *entries) for _, entries in forms)
    if len(kinds) > 1 and not all(is_schedule(a) or eqx.is_array(a) for a in kinds):
        raise ValueError(
            "The starts in a ByGroup must all have one form, such as a Point for every "
            f"group, but those of {names[0][0]!r} and {names[1][0]!r} differ."
        )
    order = {name: i for i, name in enumerate(a for own in names for a in own)}
    xp = jnp if is_traced(groups) else np
    places = xp.array([order[level] for level in levels], np.int32)[groups]
    return Grouped(kinds, places, names, given.by)


def _by_form(values: dict, levels: list) -> list[tuple[list, list]]:
    """The `levels` sorted by the form of their values: for each form, its levels and values."""
    forms: dict[Any, tuple[list, list]] = {}
    for level in levels:
        if level not in values:
            raise ValueError(no_value_for(level, tuple(values)))
        entry = _standard(values[level])
        if grouped_in(entry):
            raise TypeError("A ByGroup cannot hold another. Use `by` to share values.")
        leaves, structure = jax.tree.flatten(entry)
        form = structure, *(a.shape if eqx.is_array(a) else id(a) for a in leaves)
        names, entries = forms.setdefault(form, ([], []))
        names.append(level)
        entries.append(entry)
    return list(forms.values())


def _standard(entry: Any) -> Any:
    """A value ready to stack: its floats are arrays, and its outside values are fixed."""

    def leaf(a: Any) -> Any:
        return as_argument(a) if isinstance(a, float) else a

    return jax.tree.map(leaf, captured(entry))


def _stacked(*leaves: Any) -> Any:
    if not eqx.is_array(leaves[0]):
        return leaves[0]
    return jnp.stack(leaves) if is_traced(leaves) else np.stack(leaves)
