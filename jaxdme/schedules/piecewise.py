"""Schedules given by values at a list of times."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import as_float, as_scalar
from .._core.checks import require_sorted
from .._core.labels import warn_if_reordered
from .._core.types import ArrayLike, Points, Scalar, Values
from .base import Piece, Schedule
from .components import (
    Components,
    Places,
    components_field,
    pick,
    read_rows,
    read_vectors,
)
from .cubic import spline_slopes


class Step(Schedule):
    """`before` for t < `time`, and `after` from then on.

    Args:
        time: When it jumps. A fit frees it only by name, as in `"r.time"`.
        before: A number, or an array α of all the forces.
        after: Of the same shape.

    Example:
        >>> print(dme.Step(5.0, before=0.1, after=0.3)([4.0, 5.0]))
        [0.1 0.3]
    """

    time: Scalar
    before: Values
    after: Values
    _components: Components | None = components_field()
    adjustable = levels = _vectors = ("before", "after")
    is_stepwise = True

    def __init__(self, time: ArrayLike, before: ArrayLike, after: ArrayLike) -> None:
        self.time = as_scalar(time, "Step's time")
        (self.before, self.after), self._components = read_vectors(
            {"Step's before": before, "Step's after": after}
        )
        require_sorted(self.time[None], "Step's time")
        if self.before.shape != self.after.shape:
            raise ValueError(
                f"Step's before has shape {self.before.shape} and its after has shape "
                f"{self.after.shape}. Give both the same shape."
            )

    def breaks(self) -> Float[Array, " 1"]:
        return self.time[None]

    def value(self, t: Scalar, piece: Piece) -> Values:
        return jnp.where(piece == 0, self.before, self.after)


class _Knots(Schedule):
    """A schedule with a value at, or between, each of a list of times."""

    times: Points
    values: Float[Array, "m ..."]
    _components: Components | None = components_field()
    adjustable = levels = ("values",)

    def _set(self, times: ArrayLike, values: ArrayLike, extra: int) -> None:
        """Check and keep the knots. There must be `extra` more values than times."""
        name = type(self).__name__
        self.times = as_float(times, f"{name}'s times")
        self.values, self._components = read_rows(values, f"{name}'s values")
        warn_if_reordered({f"{name}'s times": times, "values": values})
        if self.times.ndim != 1 or self.values.shape[:1] != (len(self.times) + extra,):
            rule = "one more value than times" if extra else "one value for each time"
            raise ValueError(
                f"{name} takes a list of times and {rule}, but times has shape "
                f"{self.times.shape} and values has shape {self.values.shape}."
            )
        if not extra and len(self.times) < 2:
            raise ValueError(f"{name} needs at least two times. Use a number instead.")
        require_sorted(self.times, "times", strictly=not extra)

    def breaks(self) -> Points:
        return self.times

    def longest_step(self, span: Scalar) -> Scalar:
        return as_float(jnp.inf)  # A solver's own error control sees a whole cubic.

    def _picked(self, places: Places) -> Schedule:
        values = self.values if self.values.ndim == 1 else pick(self.values, places)
        return type(self)(self.times, values)

    def _segment(self, t: Scalar, piece: Piece) -> tuple[Piece, Scalar, Scalar]:
        """The segment in force, its length, and how far along it `t` is."""
        last = len(self.times) - 1
        i = jnp.clip(piece - 1, 0, last - 1)
        length = self.times[i + 1] - self.times[i]
        along = jnp.where(piece > last, 1, (t - self.times[i]) / length)
        return i, length, jnp.where(piece == 0, 0, along)


class PiecewiseConstant(_Knots):
    """`values[i]` for `times[i − 1]` ≤ t < `times[i]`.

    Args:
        times: Of the jumps, in increasing order.
        values: One more than there are times. The first holds until `times[0]`.

    Example:
        >>> print(dme.PiecewiseConstant([1.0, 2.0], [5.0, 6.0, 7.0])([0.0, 1.5, 9.0]))
        [5. 6. 7.]
    """

    is_stepwise = True

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self._set(times, values, extra=1)

    def value(self, t: Scalar, piece: Piece) -> Values:
        return self.values[piece]


class PiecewiseLinear(_Knots):
    """Straight lines between knots, and constant outside them.

        (1 − u) values[i] + u values[i + 1],  u = (t − times[i]) / (times[i + 1] − times[i])

    Args:
        times: Of the knots, strictly increasing.
        values: One for each time.

    Example:
        >>> print(dme.PiecewiseLinear([0.0, 10.0], [1.0, 3.0])([5.0, 20.0]))
        [2. 3.]
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self._set(times, values, extra=0)

    def value(self, t: Scalar, piece: Piece) -> Values:
        i, _, u = self._segment(t, piece)
        return (1 - u) * self.values[i] + u * self.values[i + 1]


class Spline(_Knots):
    """The not-a-knot cubic spline through the knots, and constant outside them.

    It has two continuous derivatives, and three at the second and the last but one knot.
    A spline can overshoot its values, so one through positive values may go negative.

    Args:
        times: Of the knots, strictly increasing.
        values: One for each time.

    Example:
        >>> cube = dme.Spline([0.0, 1.0, 2.0, 3.0], [0.0, 1.0, 8.0, 27.0])
        >>> print(f"{cube(1.5):.3f}")
        3.375
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self._set(times, values, extra=0)

    def value(self, t: Scalar, piece: Piece) -> Values:
        return self._prepared().value(t, piece)

    def _prepared(self) -> Schedule:
        slopes = spline_slopes(self.times, self.values)
        return _Hermite(self.times, self.values, slopes=slopes)


class _Hermite(_Knots):
    """On each segment, the cubic with the given values and slopes at its ends."""

    slopes: Float[Array, "n ..."] = eqx.field(kw_only=True)

    def value(self, t: Scalar, piece: Piece) -> Values:
        i, length, u = self._segment(t, piece)
        rise = self.values[i + 1] - self.values[i]
        bulge = (1 - u) * (length * self.slopes[i] - rise)
        bulge -= u * (length * self.slopes[i + 1] - rise)
        return self.values[i] + u * rise + u * (1 - u) * bulge
