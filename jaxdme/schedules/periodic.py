"""Schedules that repeat."""

from typing import Any

import jax.numpy as jnp

from .._core.arrays import as_float, as_scalar
from .._core.checks import require_positive
from .._core.trees import replaced, select
from .._core.types import ArrayLike, Flag, Scalar, Values
from .base import Cursor, Piece, Schedule, ScheduleTree, captured, schedules_in
from .components import Components, Places, components_field, read_vectors
from .unlisted import may_hide_features


class Sinusoid(Schedule):
    """`mean + amplitude * sin(2πt / period + phase)`.

    Args:
        mean: The level around which it swings.
        amplitude: How far it swings to each side.
        period: The time of one cycle. A fit frees it only by name, as in `"r.period"`.
        phase: In radians.

    Example:
        >>> print(dme.Sinusoid(mean=1.0, amplitude=0.5, period=12.0)(3.0))
        1.5
    """

    mean: Values
    amplitude: Values
    period: Scalar
    phase: Values
    _components: Components | None = components_field()
    adjustable = _vectors = ("mean", "amplitude", "phase")
    levels = ("mean",)

    def __init__(
        self,
        mean: ArrayLike,
        amplitude: ArrayLike,
        period: ArrayLike,
        phase: ArrayLike = 0.0,
    ) -> None:
        given = {"mean": mean, "amplitude": amplitude, "phase": phase}
        named = {f"Sinusoid's {name}": value for name, value in given.items()}
        (self.mean, self.amplitude, self.phase), self._components = read_vectors(named)
        self.period = as_scalar(period, "Sinusoid's period")
        require_positive(self.period, "period")

    def value(self, t: Scalar, piece: Piece) -> Values:
        angle = 2 * jnp.pi * t / self.period + self.phase
        return self.mean + self.amplitude * jnp.sin(angle)

    def longest_step(self, span: Scalar) -> Scalar:
        return self.period / 4

    def _ordered(self) -> Flag:
        return self.period > 0


class Periodic(Schedule):
    """`schedule(t mod period)`: one cycle, repeated for ever in both directions.

    Args:
        schedule: Its values from 0 to `period` are the cycle.
        period: The time of one cycle.

    Example:
        >>> seasons = dme.Periodic(dme.Step(0.5, 2.0, -1.0), period=1.0)
        >>> print(seasons([3.25, 3.75]))
        [ 2. -1.]
    """

    schedule: Schedule
    period: Scalar
    adjustable = levels = ("schedule",)

    def __init__(self, schedule: Schedule, period: ArrayLike) -> None:
        if not isinstance(schedule, Schedule):
            raise TypeError(
                f"Periodic repeats a schedule, not {schedule!r:.80}. "
                "Wrap a plain function in Function."
            )
        self.schedule = schedule
        self.period = as_scalar(period, "Periodic's period")
        require_positive(self.period, "period")

    def value(self, t: Scalar, piece: Cursor) -> Values:
        cycle, inner = piece
        return self.schedule.value(t - self._origin(cycle), inner)

    def _start(self, t: Scalar) -> Cursor:
        cycle = jnp.floor(t / self.period).astype(jnp.int32)
        return cycle, self.schedule._start(jnp.maximum(t - self._origin(cycle), 0))

    def _end(self, cursor: Cursor) -> Scalar:
        cycle, inner = cursor
        end = self.schedule._end(inner)
        return self._origin(cycle) + jnp.where(end < self.period, end, self.period)

    def _advance(self, cursor: Cursor) -> Cursor:
        cycle, inner = cursor
        within = (cycle, self.schedule._advance(inner))
        wrapped = (cycle + 1, self.schedule._start(as_float(0.0)))
        return select(self.schedule._end(inner) < self.period, within, wrapped)

    def _origin(self, cycle: Cursor) -> Scalar:
        return cycle.astype(self.period.dtype) * self.period

    def _prepared(self) -> Schedule:
        return replaced(self, schedule=self.schedule._prepared())

    def _captured(self) -> Schedule:
        inner = captured(self.schedule)
        return self if inner is self.schedule else replaced(self, schedule=inner)

    def longest_step(self, span: Scalar) -> Scalar:
        return self.schedule.longest_step(jnp.minimum(span, 10 * self.period))

    def _count_breaks(self) -> int:
        return self.schedule._count_breaks()

    def _ordered(self) -> Flag:
        return (self.period > 0) & self.schedule._ordered()

    @property
    def is_stepwise(self) -> bool:
        return self.schedule.is_stepwise

    @property
    def _components(self) -> Components | None:
        return self.schedule._components

    def _picked(self, places: Places) -> Schedule:
        return Periodic(self.schedule._picked(places), self.period)


def periods_in(tree: Any) -> list[Scalar]:
    """The period of each schedule in a pytree, or nothing unless all are known to repeat."""

    def innermost(tree: Any) -> list[Schedule]:
        found = schedules_in(tree)
        inner = (
            innermost(a.parts) if isinstance(a, ScheduleTree) else [a] for a in found
        )
        return [a for own in inner for a in own]

    schedules: Any = innermost(tree)
    do_repeat = all(type(a) in (Sinusoid, Periodic) for a in schedules)
    return [a.period for a in schedules if do_repeat and not may_hide_features(tree)]
