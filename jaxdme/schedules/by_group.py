"""Values that differ between the groups of a series."""

from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx

from .._core.arrays import as_argument
from .._core.checks import suggest
from .._core.labels import by_label
from .._core.types import Scalar
from .base import Piece, Schedule

# So that a message stays short.
_MOST_NAMES = 30


class ByGroup(Schedule):
    """A number, a schedule or a start that differs between the groups of a `TimeSeries`.

        value for the group g = values[by[g]]

    It may stand for a force, a field of the model or of the noise, a covariate of a
    `Response`, an operand of a schedule's arithmetic, or `initial`. A fit names each
    estimate by its level, as in `"r[north]"`. `by_group[level]` is a level's value.

    Args:
        values: A dict by level; or one value, of which each level gets a copy of its own.
        by: A dict from each group to its level, such as a treatment. By default each
            group is a level.

    Example:
        >>> rate = dme.ByGroup({"fed": 0.3, "starved": 0.1}, by={1: "fed", 2: "starved"})
        >>> print(rate.of(2), rate["fed"])
        0.1 0.3
    """

    entries: tuple  # one for each of `names`, or else the one to copy
    names: tuple | None = eqx.field(static=True)
    by: tuple[tuple[Hashable, Hashable], ...] | None = eqx.field(static=True)

    def __init__(self, values: Any, by: Any = None) -> None:
        values = by_label(values, "ByGroup's values")
        is_named = isinstance(values, Mapping)
        if is_named and not values:
            raise ValueError("ByGroup has no values. Give one for each group.")
        self.names = tuple(values) if is_named else None
        self.entries = tuple(map(_entry, values.values() if is_named else [values]))
        by = by_label(by, "by")
        if by is not None and not isinstance(by, Mapping):
            raise TypeError(
                f"by must be a dict from each group to its level, not {by!r:.60}. From two "
                "columns, make it with dict(zip(groups, levels))."
            )
        self.by = None if by is None else tuple(by.items())

    def __getitem__(self, level: Hashable) -> Any:
        if self.names is None:
            return self.entries[0]
        if level not in self.names:
            raise KeyError(no_value_for(level, self.names))
        return self.entries[self.names.index(level)]

    # Without this, Python would iterate by asking for the levels 0, 1, 2 and so on for ever.
    __iter__ = None

    def of(self, group: Hashable) -> Any:
        """The value for one group."""
        return self[self.levels_of([group])[0]]

    def levels_of(self, groups: Any) -> list:
        """The level of each of `groups`."""
        if self.by is None:
            return list(groups)
        levels = dict(self.by)
        for group in groups:
            if group not in levels:
                raise ValueError(
                    f"ByGroup's `by` has no level for the group {group!r}. "
                    + _hint(group, tuple(levels))
                )
        return [levels[group] for group in groups]

    def value(self, t: Scalar, piece: Piece) -> Any:
        raise TypeError(
            "A ByGroup has a value only for the groups of a TimeSeries. For one group's "
            "value, use its .of(group)."
        )

    def _captured(self) -> Schedule:
        return self  # Its entries are captured when they are matched to the groups.

    def __repr__(self) -> str:
        if self.names is None:
            return f"ByGroup({self.entries[0]})"
        pairs = list(zip(self.names, self.entries, strict=True))[:_MOST_NAMES]
        more = ", ..." if len(self.names) > _MOST_NAMES else ""
        return f"ByGroup({{{', '.join(f'{k!r}: {v}' for k, v in pairs)}{more}}})"


def _entry(value: Any) -> Any:
    """One value of a `ByGroup`, checked, and with its numbers made arrays."""
    if isinstance(value, ByGroup):
        raise TypeError("A ByGroup cannot hold another. Use `by` to share values.")
    if isinstance(value, eqx.Module):
        return value
    if isinstance(value, Mapping):  # The forces of a start.
        return {name: _entry(one) for name, one in value.items()}
    if callable(value):
        raise TypeError("A ByGroup's value is a plain function. Wrap it in Function.")
    return as_argument(value, "A ByGroup's value")


def no_value_for(level: Hashable, names: tuple) -> str:
    shared = "If its values are for treatments, say which group has which with `by`."
    return f"ByGroup has no value for {level!r}. {_hint(level, names)} {shared}"


def _hint(label: Hashable, known: tuple) -> str:
    """The end of a message about a label that is not among the `known` ones."""
    if str(label) in map(str, known):
        return "A label that is text is not the same as one that is a number."
    return suggest(str(label), [str(name) for name in known[:_MOST_NAMES]])
