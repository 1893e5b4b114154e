"""What either integrator is asked to do, and how both judge a step.

A step must pass three tests. Its error must be within the tolerance. The states that are
interpolated inside it must be admissible. And it must be short enough for derivatives.

That last test matters where the law is at rest, and so makes no error in a step of any
length. Its derivative in a force is a disturbance, which dies away as e^(−λt) from the last
break in the forces, and which long steps would get wrong or make grow. So with λ the fastest
rate of relaxation, and `age` the time since that break, a step's length h must have

    h ≤ max(z/λ, z · age/2.6)   at rest,   and   h λ ≤ a limit of stability   always.

A step's error in any mode is then about z⁷/7! or less, and z makes that ten times `rtol`.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import cache
from ..._core.status import Code, Status
from ..._core.types import Flag, Scalar, Series
from ..filter import FilterState
from .base import Equation, Evaluation, Tolerance, attainable

# A law is at rest if its shape changes by under this many standard deviations in a
# relaxation time. Its mean may follow a slow force, which asks for no short steps either.
_AT_REST = 0.01
# (age · λ)⁷ e^(−age · λ) is at most this to the seventh power.
_PEAK = 7 / math.e
_LARGEST_Z = 1.5
# A measured rate may be at most this many times the estimate, as a constraint can spoil it.
_MOST_FASTER = 30


class Relaxation(NamedTuple):
    """What one step shows of how the law relaxes. `rate` is λ."""

    rate: Scalar
    is_at_rest: Flag

    def longest_step(self, rtol: Scalar, limit: Any, age: Scalar) -> Scalar:
        """That which derivatives allow, for a method that is stable up to h λ = `limit`."""
        z = jnp.minimum((10 * math.factorial(7) * rtol) ** (1 / 7), _LARGEST_Z)
        accurate = z * jnp.maximum(1 / self.rate, age / _PEAK)
        accurate = jnp.where(self.is_at_rest, accurate, jnp.inf)
        return lax.stop_gradient(jnp.minimum(accurate, limit / self.rate))


class Task(eqx.Module):
    """An equation, to be integrated from the state `start` to the time `until`.

    Attributes:
        saves: The times at which the state is wanted, or None in a filter.
        longest: The longest step that misses no feature of a schedule.
        order: That of the derivatives which the steps must suit; zero for none.
        from_point: Whether y falls as 1/t, which no polynomial follows well. The steps are
            then taken in t·y, which is nearly straight.
        solver: With `adjoint`, as for `DME`.
    """

    equation: Equation
    start: FilterState
    until: Scalar
    longest: Scalar
    rtol: Scalar
    order: Any
    max_steps: int = eqx.field(static=True)
    solver: Any = eqx.field(static=True)
    adjoint: Any = eqx.field(static=True)
    saves: Series | None = None
    from_point: bool = eqx.field(static=True, default=False)
    # diffrax has caches of its own, which would not see that a user's code has changed.
    generation: int = eqx.field(static=True, default_factory=cache.generation)

    @property
    def is_for_own_loop(self) -> bool:
        """Whether the user has named nothing of diffrax's."""
        return self.solver is None and self.adjoint is None

    def unit(self, t: Any) -> Any:
        """The steps are taken in y times this."""
        return t if self.from_point else 1

    def next_save(self, t: Scalar) -> Scalar:
        """The first save time after `t`, or infinity if there is none."""
        saves = t if self.saves is None else self.saves
        return jnp.min(jnp.where(saves > t, saves, jnp.inf))

    def error(self, y: Array, error: Array, found: Evaluation) -> Scalar:
        """The size of an `error` in the state `y`, over the tolerance."""
        tolerance = Tolerance(attainable(self.rtol), self.order)
        return self.equation.error(y, error, found, tolerance)

    def judge(
        self, t0: Scalar, y1: Array, error: Array, found: Evaluation
    ) -> tuple[Scalar, Code]:
        """The error of a step from `t0`, and any failure that no shorter step would cure."""
        size = self.error(y1, error, found)
        # A step that is too long may put a trial law out of range, which is then no failure.
        is_stray = (found.status == Status.OUT_OF_RANGE) & (found.t > t0) & ~(size < 1)
        return size, jnp.where(is_stray, 0, found.status)

    def with_crossings(self, size: Scalar, between: Array, found: Evaluation) -> Scalar:
        """A step's error, raised if a state inside the step breaks a constraint.

        Each column of `between` is one such interpolated state.
        """
        each = jax.vmap(self.equation.error_of_crossing, (1, None, None))
        worst = jnp.max(each(lax.stop_gradient(between), found, attainable(self.rtol)))
        return jnp.where(worst > size, worst, size)

    def relaxation(
        self, found: Evaluation, change: Array, h: Scalar, measured: Any = 0
    ) -> Relaxation:
        """From a step of length `h` that changed the state by `change`.

        `measured` is the size of the Jacobian, if that is known. Otherwise λ is estimated.
        """
        moved = self.equation.deviations(found, lax.stop_gradient(change))
        in_shape = moved[1:] if len(moved) > 1 else moved
        is_at_rest = jnp.sum(jnp.abs(in_shape)) < _AT_REST * found.rate * h
        estimate = self.equation.degree * found.rate
        rate = jnp.clip(measured, estimate, _MOST_FASTER * estimate)
        return Relaxation(rate, is_at_rest)
