"""The filter for fixed nodes under forces that repeat, whose matrices serve every cycle.

The cycle is divided into equal *parts* that end on the save times, if it can be. A part's
matrix is made once, as a product of steps that each take two exponentials:

    p ← p exp(h (a L₁ + b L₂)) exp(h (b L₁ + a L₂)),   a, b = 1/4 ± √3/6

L₁ and L₂ are the generator at the step's two Gauss points. The method is of fourth order.
A save time within a part is reached by steps of its own.

Reference:
    Blanes and Moan (2006), "Fourth- and sixth-order commutator-free Magnus integrators for
    linear and non-linear dynamical systems".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core import cache
from ..._core.arrays import as_float
from ..._core.loop import while_loop
from ..._core.precision import epsilon
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.tape import Iteration
from ..._core.trees import replaced, select
from ..._core.types import Flag, HostArray, Pair, Scalar
from ...schedules.base import Cursor
from ..filter import FilterState
from ..problem import Problem
from .exponential import expm1, product
from .filter import NodeFilter, OnNodes, normalised
from .nodes import Square

# A cycle has at most the first number of parts, and the second if none end on the save times.
_MOST_PARTS = 24
_PARTS = 6
# It takes at least so many strides. A coarse run takes one step in each, and the answer two.
_STRIDES = 6
# The limit on the strides in one part.
_MOST_STRIDES = 64
# Sharing pays from so many cycles on, unless each has over so many save times within parts.
_FEWEST_CYCLES = 2
_MOST_WITHIN = 4
# Times that were meant to be equal differ by less than this many roundings.
_BLUR = 4
# Nodes that are too few for a strong drift make masses grow past this, and then overflow.
_UNSTABLE = 1e3
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) / 12**0.5


class Parts(NamedTuple):
    """How a cycle is divided, and whether its matrices would be used often enough to pay."""

    count: Any
    length: Any
    do_pay: Any


def parts_for(periods: Sequence, ts: HostArray, xp: Any = jnp) -> Parts:
    """The fewest parts that end on the most of `ts`, from the first of those.

    The cycle is the longest of `periods`, which the others must divide. `xp` is NumPy or
    `jax.numpy`.
    """

    def is_multiple(times: Any, unit: Any, size: Any) -> Any:
        return xp.abs(times - unit * xp.round(times / unit)) <= _BLUR * epsilon() * size

    each, ts = xp.stack(periods), xp.asarray(ts)
    period, times = xp.max(each), ts - ts[0]
    counts = np.arange(1, _MOST_PARTS + 1, dtype=ts.dtype)
    is_new = xp.diff(times, prepend=times[:1]) > 0
    sizes = xp.abs(ts[0]) + times
    ends = is_multiple(times[None], period / counts[:, None], sizes[None])
    within = xp.sum(is_new[None] & ~ends, axis=1, dtype=ts.dtype)
    best = xp.where(within.min() < within[_PARTS - 1], xp.argmin(within), _PARTS - 1)
    best = xp.where(within.min() == 0, xp.argmin(within), best)
    cycles = times[-1] / period
    do_pay = (cycles >= _FEWEST_CYCLES) & (within[best] <= _MOST_WITHIN * cycles)
    count = xp.asarray(counts)[best]
    do_pay &= xp.all(is_multiple(period, each, period))
    return Parts(count, period / count, do_pay)


class _Stride(NamedTuple):
    """exp(Ω) − I for some strides; the time and the piece that they reach; and a status."""

    change: Square
    t: Scalar
    cursor: Cursor
    status: Code


class Cycles(NodeFilter):
    """A state's `steps` counts the parts and the strides that it has taken.

    Every failure is `GRID_TOO_COARSE`, which leaves it to the next method to find the cause.

    Attributes:
        span: That of the nodes, which never move.
        may_reuse: If false, every part takes its own steps. A derivative in a period or in
            the times needs that, since it differs from cycle to cycle.
        halves: Whether a stride takes two steps, or one.
        max_steps: The limit between two times.
        kept: exp(Ω) − I for each part, once the filter is `prepared`.
        status: Whether those could be made.
    """

    span: Pair
    parts: Parts
    may_reuse: Flag
    halves: Flag
    max_steps: int = eqx.field(static=True)
    kept: Float[Array, "parts n n"] | None = None
    status: Any = None

    def prepared(self, is_wanted: Flag) -> "Cycles":
        """This filter with the matrices of one cycle made. Unless it `is_wanted`, it fails."""
        size = len(self.basis.places)
        nothing = jnp.zeros((size, size))

        @jax.checkpoint
        def of_part(number: Scalar) -> tuple[Square, Code]:
            start, end = number * self.parts.length, (number + 1) * self.parts.length

            def goes_on(done: _Stride) -> Flag:
                return is_needed & (done.status == 0) & (done.t < end)

            def further(done: _Stride, _: Any) -> Iteration:
                new = _stride(self, done.t, done.cursor, end)
                change = done.change + new.change + product(done.change, new.change)
                return _counted(done, new._replace(change=change), change)

            def made() -> tuple[Square, Code]:
                first = _Stride(nothing, start, self._cursor_at(start), jnp.int32(0))
                done, _ = while_loop(
                    goes_on, further, first, None, max_steps=_MOST_STRIDES
                )
                arrives = fail_unless(~goes_on(done), Status.MAX_STEPS)
                return done.change, first_failure(done.status, arrives)

            is_needed = (number < self.parts.count) & self.may_reuse
            skipped = nothing, jnp.int32(0)
            return lax.cond(eqxi.unvmap_any(is_needed), made, lambda: skipped)

        kept, statuses = lax.map(of_part, as_float(np.arange(_MOST_PARTS)))
        is_sound = is_wanted & ~jnp.any(statuses)
        return replaced(self, kept=kept, status=_coarse_unless(is_sound))

    def first_state(self, y: OnNodes, status: Code) -> FilterState:
        # An end that holds mass might let it go between two looks.
        is_sound = (self.status == 0) & ~jnp.any(y.held > 0)
        status = first_failure(status, _coarse_unless(is_sound))
        return FilterState(as_float(0.0), y, status, self.forcing.start(), jnp.int32(0))

    def steps_taken(self, end: FilterState, problem: Problem) -> Array:
        return end.steps

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        """Take whole parts by their matrices, and any other time by strides."""
        length, blur = self.parts.length, self._blur(until)

        def goes_on(state: FilterState) -> Flag:
            return (state.status == 0) & (state.t < until)

        def further(state: FilterState, _: Any) -> Iteration:
            t, p = state.t, state.y.masses
            number = jnp.floor(lax.stop_gradient(t + blur) / length)
            end = (number + 1) * length
            is_whole = (t <= number * length + blur) & (end <= until + blur)
            is_whole &= self.may_reuse
            end = jnp.where(end < until - blur, end, until)
            change = jnp.asarray(self.kept)[(number % self.parts.count).astype("int32")]
            whole = product(p, change), end, self._cursor_at(end), jnp.int32(0)

            def by_a_stride() -> tuple:
                own = _stride(replaced(self, kept=None), t, state.cursor, end)
                return select(is_whole, whole, (product(p, own.change), *own[1:]))

            is_easy = eqxi.unvmap_all(is_whole | ~goes_on(state))
            moved, t, cursor, status = lax.cond(is_easy, lambda: whole, by_a_stride)
            y = normalised(state.y._replace(masses=p + moved))
            is_sound = (status == 0) & (
                self.edge_status(y, self.absorbs(t, cursor)) == 0
            )
            after = FilterState(t, y, _coarse_unless(is_sound), cursor, state.steps + 1)
            return _counted(state, after, moved)

        end, _ = while_loop(goes_on, further, state, None, max_steps=self.max_steps)
        return end._replace(
            status=first_failure(end.status, _coarse_unless(~goes_on(end)))
        )

    def _blur(self, t: Scalar) -> Scalar:
        """Times near `t` that were meant to be equal differ by less than this."""
        size = jnp.abs(self.forcing.origin) + t + self.parts.length
        return lax.stop_gradient(_BLUR * epsilon() * size)

    def _cursor_at(self, t: Scalar) -> Cursor:
        """That of the piece which leads up to `t`. A jump at `t` belongs to the next part."""
        return self.forcing.start(lax.stop_gradient(t) - self._blur(t))


def _counted(before: Any, after: Any, change: Array) -> Iteration:
    """A step whose `change` has blown up fails, and is kept out of any derivative."""
    is_stable = jnp.max(jnp.abs(change)) < _UNSTABLE
    failed = before._replace(status=_coarse_unless(is_stable))
    return Iteration(select(is_stable, after, failed), counted=is_stable)


def _coarse_unless(good: Flag) -> Code:
    return fail_unless(good, Status.GRID_TOO_COARSE)


@cache.tiny_jit
def _stride(filter: Cycles, t: Scalar, cursor: Cursor, end: Scalar) -> _Stride:
    """One stride from `t` towards `end`, which stops at any break.

    It is compiled apart only so that its two callers trace it once.
    """
    forcing = filter.forcing
    breaks = forcing.end(cursor) < end - filter._blur(end)
    goal = jnp.where(breaks, forcing.end(cursor), end)
    if forcing.tree.is_stepwise:
        generator, status = filter.generator(filter.span, t, cursor)
        after = select(breaks, forcing.advance(cursor), cursor)
        return _Stride(expm1((goal - t) * generator), goal, after, status)

    period = filter.parts.count * filter.parts.length
    # A solver's longest step is a quarter of a cycle.
    longest = jnp.minimum(period, 4 * forcing.tree.longest_step(10 * period)) / _STRIDES
    left = jnp.maximum(jnp.ceil(lax.stop_gradient((goal - t) / longest) - 1e-3), 1)
    h = (goal - t) / left / jnp.where(filter.halves, 2, 1)

    def step(done: tuple[Square, Code], number: Scalar) -> tuple[tuple, None]:
        def taken() -> tuple[Square, Code]:
            times = t + h * (number + as_float(_GAUSS))
            at = jax.vmap(lambda t: filter.generator(filter.span, t, cursor))
            generators, statuses = at(times)
            weights = h * as_float(_WEIGHTS)[:, :, None, None]
            exponents = jnp.sum(weights * generators[None], axis=1)

            def then(change: Square, exponent: Square) -> tuple[Square, None]:
                new = expm1(exponent)
                return change + new + product(change, new), None

            change, _ = lax.scan(then, done[0], exponents)
            return change, first_failure(done[1], *statuses)

        return lax.cond((number == 0) | filter.halves, taken, lambda: done), None

    size = len(filter.basis.places)
    nothing = jnp.zeros((size, size)), jnp.int32(0)
    (change, status), _ = lax.scan(step, nothing, as_float([0, 1]))
    after = select(breaks & (left == 1), forcing.advance(cursor), cursor)
    return _Stride(
        change, jnp.where(left == 1, goal, t + (goal - t) / left), after, status
    )
