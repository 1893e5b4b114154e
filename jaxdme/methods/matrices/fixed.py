"""The filter for fixed nodes, and forces that are constant between their jumps.

    p ← p exp(hL)

A *piece* is the time between two jumps. Most problems have evenly spaced times, so the
exponential for the *usual* length of a step is made once for each piece. A step of any
other length makes its own.
"""

import functools
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import cache
from ..._core.arrays import as_float
from ..._core.loop import while_loop
from ..._core.precision import epsilon
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.tape import Iteration
from ..._core.trees import replaced, select
from ..._core.types import Flag, Pair, Scalar, Series
from ...schedules.base import Cursor, schedules_in
from ..filter import FilterState
from ..integrate import step_budget
from ..problem import Problem
from .exponential import expm1, product
from .filter import NodeFilter, OnNodes, normalised
from .nodes import Flags, Masses, Square

# The usual step's matrix is kept for the first so many pieces of a schedule.
_MOST_KEPT = 8
# The limit on the pieces between two times, beyond those that the schedule lists.
_PIECES = 512


class _Piece(NamedTuple):
    """What a step needs of one piece of a schedule."""

    generator: Square
    change: Square  # exp(hL) − I
    absorbs: Flags
    status: Code


class Exponentials(NodeFilter):
    """Exact steps by matrix exponentials. A state's `steps` counts the jumps passed.

    Attributes:
        span: That of the nodes, which never move.
        usual: The length of the steps that share a matrix.
        kept: A stack of `_Piece`s for that length, once the filter is `prepared`.
    """

    span: Pair
    usual: Scalar
    kept: Any = None

    def prepared(self) -> "Exponentials":
        """This filter with the usual step's matrices made, as `predict` needs them."""

        def next_piece(carry: tuple, _: None) -> tuple[tuple, _Piece]:
            # The last piece has no end, and is repeated if there is room for more.
            t, cursor = carry
            after = self.forcing.end(cursor), self.forcing.advance(cursor)
            piece = self._piece(t, cursor, self.usual)
            return select(jnp.isfinite(after[0]), after, carry), piece

        count = min(self.forcing.count_breaks() + 1, _MOST_KEPT)
        first = as_float(0.0), self.forcing.start()
        return replaced(self, kept=lax.scan(next_piece, first, length=count)[1])

    def first_state(self, y: OnNodes, status: Code) -> FilterState:
        y = y._replace(before=jnp.zeros_like(y.masses))
        return FilterState(as_float(0.0), y, status, self.forcing.start(), jnp.int32(0))

    def steps_taken(self, end: FilterState, problem: Problem) -> Array:
        return end.steps + jnp.sum(jnp.diff(problem.ts) > 0, dtype=jnp.int32)

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        """Step to each jump before `until`, and then take one step to `until` itself."""
        if schedules_in(self.forcing.tree.parts):
            state = self._past_jumps(state, until)
        h = until - state.t
        count = len(self.kept.status)
        index = 0 if count == 1 else jnp.minimum(state.steps, count - 1)
        piece = jax.tree.map(lambda a: a[index], self.kept)
        # Times that were meant to be even differ by their rounding. A step of Euler's makes
        # up that difference, and also carries the derivative in the times.
        blur = 8 * epsilon() * (jnp.abs(self.forcing.origin) + until)
        is_usual = (jnp.abs(h - self.usual) <= blur) & (h > 0)
        p = state.y.masses
        p += jnp.where(is_usual, product(p, piece.change), 0)
        p += (h - jnp.where(is_usual, self.usual, 0)) * product(p, piece.generator)
        known = p, piece.absorbs, piece.status
        is_known = (is_usual | (h == 0)) & (state.steps < count)

        # Any other step, or one in a piece that was not kept, needs a matrix of its own.
        # A derivative makes that matrix again, so a usual step keeps no room for one.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def afresh() -> tuple:
            if schedules_in(self.forcing.tree.parts):
                own = self._piece(state.t, state.cursor, h)
            else:
                own = piece._replace(change=expm1(h * piece.generator))
            return state.y.masses + product(state.y.masses, own.change), *own[2:]

        found = lax.cond(eqxi.unvmap_all(is_known), lambda: known, afresh)
        return self._arrived(state, until, *found)

    def _piece(self, t: Scalar, cursor: Cursor, h: Scalar) -> _Piece:
        """The matrices for a step of the length `h`, in the piece that `cursor` names."""
        return _piece_of(replaced(self, kept=None), t, cursor, h)

    def _arrived(
        self, state: FilterState, t: Scalar, p: Masses, absorbs: Flag, status: Code
    ) -> FilterState:
        """`state` moved to the time `t` and the masses `p`, unless it had already failed."""
        before = lax.stop_gradient(state.y.masses)
        y = normalised(state.y._replace(masses=p, before=before))
        # Mass that is held on an end has no nodes to move onto if the end lets it go.
        stays = fail_unless(~jnp.any((y.held > 0) & ~absorbs), Status.GRID_TOO_SMALL)
        # A start that is one state has ripples, which are no mass at an edge.
        edges = jnp.where(t > state.t, self.edge_status(y, absorbs), 0)
        moved = state._replace(t=t, y=y, status=first_failure(status, stays, edges))
        return select(state.status == 0, moved, state)

    def _past_jumps(self, state: FilterState, until: Scalar) -> FilterState:
        """The state just after the last jump that comes before `until`."""

        def has_a_jump(state: FilterState) -> Flag:
            return (state.status == 0) & (self.forcing.end(state.cursor) < until)

        def to_the_jump(state: FilterState, _: Any) -> Iteration:
            t = self.forcing.end(state.cursor)
            piece = self._piece(state.t, state.cursor, t - state.t)
            p = state.y.masses + product(state.y.masses, piece.change)
            after = self._arrived(state, t, p, *piece[2:])
            cursor = self.forcing.advance(state.cursor)
            return Iteration(after._replace(cursor=cursor, steps=state.steps + 1))

        most = step_budget(None, _PIECES, self.forcing)
        state, _ = while_loop(has_a_jump, to_the_jump, state, None, max_steps=most)
        passed = fail_unless(~has_a_jump(state), Status.MAX_STEPS)
        return state._replace(status=first_failure(state.status, passed))


@cache.tiny_jit
def _piece_of(filter: Exponentials, t: Scalar, cursor: Cursor, h: Scalar) -> _Piece:
    """Compiled apart only so that its three callers trace it once."""
    generator, status = filter.generator(filter.span, t, cursor)
    return _Piece(generator, expm1(h * generator), filter.absorbs(t, cursor), status)


def usual_step(times: Series) -> Scalar:
    """The first gap between `times` that the next repeats, or else the first that is not 0."""
    gaps = jnp.diff(times, prepend=0.0)
    repeats = jnp.abs(gaps - jnp.roll(gaps, -1)) < 1e-3 * gaps
    return gaps[jnp.argmax(jnp.where(repeats, 2, jnp.where(gaps > 0, 1, 0)))]
