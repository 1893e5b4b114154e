"""The matrices that carry a block's masses from each of its times to the next.

The generator on the nodes is L = a d/dx + ½ g² d²/dx², and a step takes a row of masses p to
p exp(Ω). While the forces are constant Ω = h L, for a step of the length h. Otherwise it is
the Magnus expansion of fourth order, from L₁ and L₂ at the step's two Gauss points:

    Ω = h (L₁ + L₂)/2 + √3 h² (L₁L₂ − L₂L₁)/12

A *change* is exp(Ω) − I. A *break* is a jump or a kink of a schedule, on which a step must
end, and a *piece* is the time between two breaks.

Reference:
    Blanes, Casas, Oteo and Ros (2009), "The Magnus expansion and some of its applications".
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import safe_divide
from ..._core.devices import numbers_at_once
from ..._core.precision import float_type
from ..._core.settings import is_on_cpu
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.trees import in_batches, select, stop_gradients
from ..._core.types import Flag, Points, Scalar, Series, Vector
from ...methods.forcing import Forcing, forcing_for_row
from ...methods.matrices.exponential import expm1, product
from ...methods.matrices.generator import coefficients_at, generator_of
from ...methods.matrices.nodes import Nodes, Square
from ...processes import Process, coefficients_of, interval_of
from ...schedules.base import Cursor
from ..setup import Outcome, Setup, combined
from .scheme import Blocks, Layout, Scheme

# On a CPU, matrices with this many entries in all stay in the cache while they are squared.
_IN_CACHE = 20_000
# To see whether g² vanishes on an end, it is probed at this share of the first gap from it.
# It must be under the second number times that share of its value at the next node.
_PROBE = 1e-4
_NEARLY = 1.5

SharedChanges = tuple[Float[Array, "k n n"], Outcome]


class Moves(NamedTuple):
    """The steps of one block.

    Attributes:
        changes: One matrix for all the steps, or one for each.
        is_taken: False for a step that has no length, whose matrix is to be ignored.
        reaches: As in `_Steps`, or None if each step ends on the next of the block's times.
        outcome: Any failure in making the matrices, and its time.
    """

    changes: Square | Float[Array, "steps n n"]
    is_taken: Bool[Array, " steps"]
    reaches: Int[Array, " steps"] | None
    outcome: Outcome


class _Steps(NamedTuple):
    """Steps of time that end on each of a block's times, and on each break between them."""

    start: Series
    end: Series
    cursor: Cursor
    reaches: Int[Array, " steps"]  # the index of the time that it ends on, or −1


def for_each(
    function: Callable, at_once: int, *arrays: Any, recompute: bool = False
) -> Any:
    """`in_batches`, but with no `vmap` for a batch of one, which then compiles faster."""
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return in_batches(function, at_once, *arrays, recompute=recompute)
    found = function(*jax.tree.map(lambda a: a[0], arrays))
    return jax.tree.map(lambda a: a[None], found)


def shared_changes(setup: Setup, scheme: Scheme) -> SharedChanges | None:
    """The change for each of the layout's `lengths`, and the first failure among them.

    It is None unless the forces are constant, for otherwise blocks share no matrices.
    """
    lengths = scheme.layout.lengths
    if lengths is None:
        return None

    def one(length: Scalar, row: Any) -> tuple[Square, Outcome]:
        forcing = forcing_for_row(setup.model, setup.forces, row)
        change, status = _change_over(scheme, forcing, 0.0, length, None)
        return change, Outcome(jnp.zeros(()), status, setup.data.t[row])

    changes, outcomes = for_each(one, _matrices_at_once(scheme), *lengths)
    return changes, combined(outcomes)


def moves_of(
    setup: Setup, scheme: Scheme, block: Blocks, shared: SharedChanges | None
) -> Moves:
    """One block's steps. Their matrices are taken from `shared`, or else made for it.

    The times of breaks may be parameters, so the block's own steps are found only here, in
    compiled code. The layout says how many there can be.
    """
    if shared is not None:
        changes, outcome = shared
        is_one = scheme.layout.distinct_lengths == 1
        places = jnp.max(block.matrix) if is_one else block.matrix
        changes = changes[0] if len(changes) == 1 else changes[places]
        return Moves(changes, block.matrix >= 0, None, outcome)
    layout = scheme.layout
    forcing = forcing_for_row(setup.model, setup.forces, block.row)
    forcing = forcing.searched(*jnp.asarray(layout.span))
    steps, status = _steps_through(forcing, block.times, layout.breaks + layout.spare)
    one = functools.partial(_change_over, scheme, forcing)
    at_once = _matrices_at_once(scheme)
    is_taken = jnp.ones(len(steps.end), bool)
    if layout.distinct_lengths:
        # Each matrix is made for the last of the steps that have it.
        slots, is_taken = _slots(layout, block, steps)
        numbers = jnp.where(is_taken, jnp.arange(len(slots), dtype=jnp.int32), 0)
        chosen = jnp.zeros(layout.own_matrices(), jnp.int32).at[slots].max(numbers)
        made = for_each(one, at_once, *jax.tree.map(lambda a: a[chosen], steps[:3]))
        changes, statuses = jax.tree.map(lambda a: a[slots], made)
    elif layout.spare:
        some = functools.partial(_unless_over, one)
        changes, statuses = for_each(some, at_once, _is_over(steps), *steps[:3])
    else:
        changes, statuses = for_each(one, at_once, *steps[:3])
    if not forcing.tree.is_stepwise:
        # The steps were chosen before a fit could shorten a period.
        longest = forcing.tree.longest_step(block.times[-1] - block.times[0])
        is_short = jnp.all(steps.end - steps.start <= longest)
        status = first_failure(status, fail_unless(is_short, Status.GRID_TOO_COARSE))
    made = combined(Outcome(jnp.zeros_like(steps.end), statuses, steps.start))
    made = made._replace(status=first_failure(status, made.status))
    return Moves(changes, is_taken, steps.reaches, made)


def _matrices_at_once(scheme: Scheme) -> int:
    """How many matrices to make in one batch."""
    room = _IN_CACHE if is_on_cpu() else numbers_at_once()
    return max(room // len(scheme.nodes.x) ** 2, 1)


def _steps_through(forcing: Forcing, times: Series, breaks: int) -> tuple[_Steps, Code]:
    """A step to each of `times`, and `breaks` more, which fails if that is too few.

    The first step has no length, and nor have any that are left over after the last time.
    """

    def step(carry: tuple, _: None) -> tuple[tuple, _Steps]:
        t, index, cursor = carry
        is_over = index >= len(times)
        goal = times[jnp.minimum(index, len(times) - 1)]
        piece_end = forcing.end(cursor)
        stops = (piece_end < goal) & ~is_over
        end = jnp.where(stops, piece_end, goal)
        after = select(stops, forcing.advance(cursor), cursor)
        taken = _Steps(t, end, cursor, jnp.where(stops | is_over, -1, index))
        return (end, jnp.where(stops, index, index + 1), after), taken

    start = times[0], jnp.int32(0), forcing.start(times[0])
    (_, index, _), steps = lax.scan(step, start, length=len(times) + breaks)
    arrives = fail_unless(index >= len(times), Status.GRID_TOO_COARSE)
    is_ordered = fail_unless(forcing.is_ordered(), Status.BAD_TIMES)
    return steps, first_failure(is_ordered, arrives)


def _is_over(steps: _Steps) -> Bool[Array, " steps"]:
    """Which steps are left over after the last time."""
    return jnp.cumsum(steps.reaches[::-1] >= 0)[::-1] == 0


def _unless_over(function: Callable, is_over: Flag, *step: Any) -> Any:
    """`function(*step)`, or zeros if its whole batch is left over. So spare room is cheap."""
    function = jax.jit(function)  # so that it is traced once
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *step))
    return lax.cond(eqxi.unvmap_all(is_over), lambda *_: zeros, function, *step)


def _slots(layout: Layout, block: Blocks, steps: _Steps) -> tuple[Array, Array]:
    """Under forces that only jump: which matrix each step has, and whether it needs one.

    The first matrices are for each distinct length in each piece. Then come two for each
    break, for the step that stops on it and the step that resumes from it. Those have
    their own whatever their length, which carries the derivative in the break's time.
    """
    stops = (steps.reaches < 0) & ~_is_over(steps)
    resumes = jnp.roll(stops, 1).at[0].set(False)
    piece = jnp.cumsum(stops, dtype=jnp.int32) - stops.astype(jnp.int32)
    length = jnp.where(steps.reaches >= 0, jnp.asarray(block.matrix)[steps.reaches], -1)
    whole = layout.distinct_lengths * (layout.breaks + 1)
    beside = whole + 2 * piece - jnp.where(stops, 0, 1)
    slots = jnp.where(stops | resumes, beside, layout.distinct_lengths * piece + length)
    is_taken = stops | resumes | (length >= 0)
    return jnp.where(is_taken, slots, 0), is_taken


def _change_over(
    scheme: Scheme, forcing: Forcing, t0: Any, t1: Any, cursor: Cursor
) -> tuple[Square, Code]:
    """exp(Ω) − I for a step from `t0` to `t1`, in the piece that `cursor` names.

    A coarse run takes the same steps as the answer that it checks. To show their error, it
    leaves out as much of the commutator as the expansion's next terms would add.
    """
    h = t1 - t0
    if forcing.tree.is_stepwise:
        generator, _, status = _generator(scheme.nodes, *forcing.at(t0, cursor))
        return expm1(h * generator), status
    shares = (0.5 + np.array([-1, 1]) / 12**0.5).astype(float_type())
    at = jax.vmap(lambda t: _generator(scheme.nodes, *forcing.at(t, cursor)))
    (early, late), pulls, statuses = at(t0 + shares * h)
    # With the mean and the difference, the two products cancel less.
    mean = h * (early + late) / 2
    missed = _next_terms(*stop_gradients((forcing, h, pulls, early, late)))
    kept = jnp.where(scheme.is_coarse, 1 - missed, 1)
    rise = h * (late - early) * (kept * 3**0.5 / 12)
    exponent = mean + product(mean, rise) - product(rise, mean)
    return expm1(exponent), earliest_failure(statuses)


def _next_terms(
    forcing: Forcing, h: Scalar, pulls: Array, early: Square, late: Square
) -> Scalar:
    """The size of the expansion's next terms, as a share of its commutator.

    They grow with how far the process relaxes in the step, with the angle through which a
    cycle turns, and with how much the generator changes from `early` to `late`. `pulls` are
    the slopes of the drift at those two times.
    """
    # A solver's longest step is a quarter of a cycle.
    turn = (np.pi / 2) * h / forcing.tree.longest_step(100 * h + 1e-30)
    noise = jnp.trace(early), jnp.trace(late)
    change = jnp.abs(safe_divide(noise[1] - noise[0], noise[0]))
    change += h * jnp.mean(jnp.abs(pulls[1] - pulls[0]))
    relaxation = h * jnp.mean(jnp.abs(pulls))
    return jnp.minimum((relaxation**2 + turn**2) / 30 + change / 10, 1)


def _generator(
    nodes: Nodes, model: Process, alpha: Vector
) -> tuple[Square, Points, Code]:
    """L, the slope of the drift between the nodes, and a status."""
    drift, variance, status = coefficients_at(model, alpha, nodes.x)
    ends = _ends_status(*stop_gradients((nodes, model, alpha, drift, variance)))
    pulls = safe_divide(jnp.diff(drift), jnp.diff(jnp.asarray(nodes.x)))
    return generator_of(nodes, drift, variance), pulls, first_failure(status, ends)


def _ends_status(
    nodes: Nodes, model: Process, alpha: Vector, drift: Points, variance: Points
) -> Code:
    """A failure if an end that has a node needs a boundary condition, for L here has none.

    It needs none if g² vanishes on it, and the drift does not cross it.
    """
    good = jnp.array(True)
    is_sure = model.regular_ends or nodes.spacing.kind != "root"
    for end in [] if is_sure else interval_of(model).finite_ends():
        node = -end.side  # the first or the last
        beside = node + end.inward
        gap = nodes.x[beside] - end.at
        probed = coefficients_of(model, alpha, end.at + _PROBE * gap)[1]
        vanishes = probed <= _NEARLY * _PROBE * variance[beside]
        stays = end.inward * drift[node] >= -_PROBE * variance[beside] / jnp.abs(gap)
        good &= (nodes.on_ends[end.side, node] == 0) | (vanishes & stays)
    return fail_unless(good, Status.END_UNSUITED)
