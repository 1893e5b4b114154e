"""Walking through the schedules in a pytree, one smooth piece at a time."""

import math
from typing import Any

import equinox as eqx

from .._core.types import Flag, Scalar
from .base import Cursor, ScheduleTree
from .unlisted import Unlisted


class Timeline(eqx.Module):
    """Any pytree with schedules in it, as a solver sees it.

    Times are measured from `origin`, so that a late start loses no digits. A cursor
    names a stretch of time in which every schedule is smooth.
    """

    tree: ScheduleTree
    origin: Scalar
    unlisted: Unlisted | None

    def __init__(self, tree: Any, origin: Scalar) -> None:
        self.tree = ScheduleTree(tree)._prepared()
        self.origin = origin
        self.unlisted = None

    @property
    def _walked(self) -> ScheduleTree:
        """What a cursor names a piece of."""
        if self.unlisted is None:
            return self.tree
        return ScheduleTree((self.tree, self.unlisted))

    def value(self, t: Scalar | float, cursor: Cursor = None) -> Any:
        """The pytree with each schedule replaced by its value at `t`.

        At a jump, `cursor` says which side is meant. The default is the later one.
        """
        cursor = self.start(t) if cursor is None else cursor
        if self.unlisted is None:
            return self.tree.value(self.origin + t, cursor)
        own, piece = cursor
        return self.tree.value(self.unlisted.value(self.origin + t, piece), own)

    def start(self, t: Scalar | float = 0.0) -> Cursor:
        """The cursor of the piece that begins at or contains `t`."""
        return self._walked._start(self.origin + t)

    def end(self, cursor: Cursor) -> Scalar:
        """When a piece ends; infinite for the last one."""
        return self._walked._end(cursor) - self.origin

    def advance(self, cursor: Cursor) -> Cursor:
        """The cursor of the next piece."""
        return self._walked._advance(cursor)

    def unlisted_length(self, cursor: Cursor) -> Scalar | float:
        """The time between the two unlisted breaks around a cursor, such as a part of a pulse."""
        return math.inf if self.unlisted is None else self.unlisted.length(cursor[1])

    def count_breaks(self) -> int:
        """Roughly how many listed pieces there are, for a solver's budget of steps."""
        return self.tree._count_breaks()

    def is_ordered(self) -> Flag:
        """Whether the times of every schedule are finite and in increasing order."""
        return self.tree._ordered()
