"""What a schedule is, and how schedules combine.

A solver walks a schedule one smooth piece at a time, holding a *cursor* that names
the piece. It never asks which side of a jump a time is on, so rounding cannot put it
on the wrong one, and two jumps at one time each keep their own gradient.
"""

import abc
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core.arrays import as_float
from .._core.labels import require_same_labels
from .._core.own_code import notice_changes
from .._core.trees import elementwise, replaced, select
from .._core.types import ArrayLike, Flag, Points, Scalar, Values
from .components import Components, Places, components_field, pick, read_vectors

Piece = Int[Array, ""]
# A piece; or for a schedule made of others, a pytree of their pieces.
Cursor = Any
# Without more to go on, a solver looks at a schedule at least this often in a span.
_STEPS_IN_A_SPAN = 50
OPERATIONS = {
    f.__name__: f for f in (operator.add, operator.sub, operator.mul, operator.truediv)
}


class Schedule(eqx.Module):
    """A number, or an array of numbers, that depends on time: t ↦ value(t).

    Schedules are pytrees, so their fields can be differentiated and fitted. They
    combine with numbers and each other by `+`, `-`, `*` and `/`. At a jump, a
    schedule has the value that follows it.

    To write your own, declare its fields and define `value`. If it jumps or has kinks,
    define `breaks` too. Any that are left out are looked for, as for a `Function`.

    Attributes:
        adjustable: The fields that a fit frees when it is given the whole schedule.
            The default, None, frees them all.
        levels: The fields that are values of the schedule itself. A fit keeps these in
            the range of the parameter that follows the schedule.
        is_stepwise: Whether it is constant between its breaks.

    Example:
        >>> rate = 2 * dme.Step(1.0, 0.1, 0.3) + 1
        >>> print(rate([0.0, 1.0]))
        [1.2 1.6]
    """

    adjustable: ClassVar[tuple[str, ...] | None] = None
    levels: ClassVar[tuple[str, ...]] = ()
    is_stepwise: ClassVar[bool] = False
    # Whether it runs a user's function, whose jumps and pulses must be looked for.
    _is_opaque: ClassVar[bool] = False
    # What the components of its value were called, if they had labels.
    _components: ClassVar[Components | None] = None
    # The fields whose last axis runs over those components.
    _vectors: ClassVar[tuple[str, ...]] = ()

    # These make `array * schedule` and `series * schedule` defer to the schedule.
    __array_ufunc__ = None
    __pandas_priority__ = 5000  # above a data frame's 4000

    def __call__(self, t: ArrayLike) -> Values:
        """The value at `t`, which may be an array of times."""
        ready = self._prepared()
        return elementwise(lambda t: ready.value(t, ready._start(t)), as_float(t, "t"))

    @abc.abstractmethod
    def value(self, t: Scalar, piece: Piece) -> Any:
        """The value at one time.

        Args:
            t: The time. It may lie on either edge of the piece.
            piece: How many of the `breaks` have passed. Choose a branch by this, and
                not by `t`, so that the value is differentiable in the breaks.
        """

    def breaks(self) -> Points:
        """The times of its jumps and kinks, in increasing order. Solvers step on them."""
        return as_float([])

    def longest_step(self, span: Scalar) -> Scalar:
        """The longest step that misses no feature within a piece, in a solve of `span`."""
        return as_float(jnp.inf) if self.is_stepwise else span / _STEPS_IN_A_SPAN

    # How `Timeline` walks the pieces. Schedules made of others override these.

    def _start(self, t: Scalar) -> Cursor:
        """The cursor of the piece that begins at or contains `t`."""
        return jnp.sum(as_float(self.breaks()) <= t, dtype=jnp.int32)

    def _end(self, cursor: Cursor) -> Scalar:
        """When this piece ends; infinite for the last one."""
        times = as_float(self.breaks())
        if len(times) == 0:
            return as_float(jnp.inf)
        upcoming = times[jnp.minimum(cursor, len(times) - 1)]
        return jnp.where(cursor < len(times), upcoming, jnp.inf)

    def _advance(self, cursor: Cursor) -> Cursor:
        """The cursor of the next piece."""
        return cursor + 1

    def _count_breaks(self) -> int:
        return len(self.breaks())

    def _ordered(self) -> Flag:
        """Whether the times make sense; constructors cannot check traced ones."""
        times = as_float(self.breaks())
        return jnp.all(jnp.isfinite(times)) & jnp.all(jnp.diff(times) >= 0)

    def _prepared(self) -> "Schedule":
        """An equal schedule with per-call work, such as a spline's slopes, done."""
        return self

    def _captured(self) -> "Schedule":
        """An equal schedule whose compiled code sees what its globals and closures hold now."""
        notice_changes(self, lambda own: own(0.0))
        return self

    def _picked(self, places: Places) -> "Schedule":
        """The schedule of these components, without labels. A scalar one is unchanged."""
        if not self._vectors:
            return self
        fields = {name: pick(getattr(self, name), places) for name in self._vectors}
        return replaced(self, **fields, _components=None)

    def __add__(self, other: Any) -> "Schedule":
        return _combined(operator.add, self, other)

    def __radd__(self, other: Any) -> "Schedule":
        return _combined(operator.add, other, self)

    def __sub__(self, other: Any) -> "Schedule":
        return _combined(operator.sub, self, other)

    def __rsub__(self, other: Any) -> "Schedule":
        return _combined(operator.sub, other, self)

    def __mul__(self, other: Any) -> "Schedule":
        return _combined(operator.mul, self, other)

    def __rmul__(self, other: Any) -> "Schedule":
        return _combined(operator.mul, other, self)

    def __truediv__(self, other: Any) -> "Schedule":
        return _combined(operator.truediv, self, other)

    def __rtruediv__(self, other: Any) -> "Schedule":
        return _combined(operator.truediv, other, self)

    def __neg__(self) -> "Schedule":
        return self * -1.0


def is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


def captured(node: Any) -> Any:
    """A schedule's `_captured`, or anything else as it is."""
    # Called on the class, since Equinox is slow to bind a method and every solve does this.
    return type(node)._captured(node) if isinstance(node, Schedule) else node


def schedules_in(tree: Any) -> list[Schedule]:
    """The outermost schedules in a pytree."""
    return [a for a in jax.tree.leaves(tree, is_leaf=is_schedule) if is_schedule(a)]


class ScheduleTree(Schedule):
    """Any pytree with schedules in it. Its value is that pytree with each evaluated."""

    parts: Any

    @property
    def is_stepwise(self) -> bool:
        return all(schedule.is_stepwise for schedule in schedules_in(self.parts))

    def value(self, t: Scalar, piece: Cursor) -> Any:
        cursors = iter(piece)
        return self._map(lambda schedule: schedule.value(t, next(cursors)))

    def _start(self, t: Scalar) -> Cursor:
        return tuple(schedule._start(t) for schedule in schedules_in(self.parts))

    def _end(self, cursor: Cursor) -> Scalar:
        return self._earliest(cursor)[1]

    def _advance(self, cursor: Cursor) -> Cursor:
        """Only the schedule whose piece ends first moves on to its next."""
        first = self._earliest(cursor)[0]
        pairs = enumerate(zip(schedules_in(self.parts), cursor, strict=True))
        return tuple(select(first == i, s._advance(c), c) for i, (s, c) in pairs)

    def _earliest(self, cursor: Cursor) -> tuple[Any, Scalar]:
        """Which schedule's piece ends first, and when."""
        # `jnp.min` would share the gradient between jumps that coincide.
        first = 0
        end = as_float(jnp.inf)
        for i, schedule in enumerate(schedules_in(self.parts)):
            candidate = schedule._end(cursor[i])
            first, end = select(candidate < end, (i, candidate), (first, end))
        return first, end

    def _prepared(self) -> "ScheduleTree":
        return replaced(self, parts=self._map(lambda schedule: schedule._prepared()))

    def _captured(self) -> Schedule:
        if is_schedule(self.parts):
            parts = captured(self.parts)
            return self if parts is self.parts else replaced(self, parts=parts)
        parts = tuple(map(captured, self.parts))
        same = all(map(operator.is_, parts, self.parts))
        return self if same else replaced(self, parts=parts)

    def longest_step(self, span: Scalar) -> Scalar:
        steps = [schedule.longest_step(span) for schedule in schedules_in(self.parts)]
        return jnp.min(jnp.stack([as_float(jnp.inf), *steps]))

    def _count_breaks(self) -> int:
        return sum(schedule._count_breaks() for schedule in schedules_in(self.parts))

    def _ordered(self) -> Flag:
        flags = [schedule._ordered() for schedule in schedules_in(self.parts)]
        return jnp.all(jnp.array([True, *flags]))

    def _map(self, function: Callable[[Schedule], Any]) -> Any:
        """`parts`, with `function` applied to each schedule in it."""
        return jax.tree.map(
            lambda a: function(a) if is_schedule(a) else a,
            self.parts,
            is_leaf=is_schedule,
        )


class Arithmetic(ScheduleTree):
    """Two schedules, or a schedule and a number, joined by an operator."""

    operation: str = eqx.field(static=True)
    _components: Components | None = components_field()
    adjustable = ("parts",)

    def value(self, t: Scalar, piece: Piece) -> Values:
        return OPERATIONS[self.operation](*super().value(t, piece))

    def _picked(self, places: Places) -> Schedule:
        return Arithmetic(tuple(picked(a, places) for a in self.parts), self.operation)


def _combined(operation: Callable, left: Any, right: Any) -> Schedule:
    """The schedule `operation(left, right)`, with labelled components matched by label."""
    left, left_labels = _operand(left)
    right, right_labels = _operand(right)
    components = left_labels or right_labels
    if left_labels and right_labels:
        require_same_labels(left_labels.labels, right_labels.labels, "an operand")
        if right_labels.labels != left_labels.labels:
            right = picked(right, right_labels.places(left_labels.labels))
        if right_labels.partly_unlabelled:
            components = right_labels
    elif components and _is_vector(right if left_labels else left):
        components = Components(components.labels, partly_unlabelled=True)
    return Arithmetic((left, right), operation.__name__, _components=components)


def _operand(value: Any) -> tuple[Any, Components | None]:
    """An operand of arithmetic as a schedule or an array, and its labels if it has any."""
    if is_schedule(value):
        return value, value._components
    (array,), components = read_vectors({"an operand": value})
    return array, components


def labels_of(schedule: Schedule) -> Components | None:
    """What the components of its value were called, if they had labels."""
    return schedule._components


def picked(operand: Any, places: Places) -> Any:
    """These components of a schedule or an array."""
    return operand._picked(places) if is_schedule(operand) else pick(operand, places)


def _is_vector(operand: Any) -> bool:
    value = jax.eval_shape(lambda: operand(0.0)) if is_schedule(operand) else operand
    return value.size > 1
