"""The matrix that carries masses across a step of time.

The generator on the nodes is L = a d/dx + ½ g² d²/dx², and a row of masses p becomes
p exp(Ω). While the forces are constant Ω = h L, for a step of the length h. Otherwise it is
the Magnus expansion of fourth order, from L₁ and L₂ at the step's two Gauss points:

    Ω = h (L₁ + L₂)/2 + √3 h² (L₁L₂ − L₂L₁)/12

Reference:
    Blanes, Casas, Oteo and Ros (2009), "The Magnus expansion and some of its applications".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._core.arrays import safe_divide
from ..._core.precision import float_type
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.trees import select, stop_gradients
from ..._core.types import Flag, Points, Scalar, Series, Vector
from ...processes import Process, coefficients_of, interval_of
from ...schedules.base import Cursor
from ..forcing import Forcing
from .exponential import expm1, product
from .generator import coefficients_at, generator_of
from .nodes import Nodes, Square

# g² is probed at this share of the first gap from an end. It must have fallen nearly as much.
_PROBE = 1e-4
_NEARLY = 1.5


class Steps(NamedTuple):
    """Steps of time that end on each of some times, and on each break of a schedule."""

    start: Series
    end: Series
    cursor: Cursor
    reaches: Int[Array, " steps"]  # the index of the time that it ends on, or −1


def steps_through(forcing: Forcing, times: Series, breaks: int) -> tuple[Steps, Code]:
    """The first step has no length. Any that are left over after the last time have none."""

    def step(carry: tuple, _: None) -> tuple[tuple, Steps]:
        t, index, cursor = carry
        is_over = index >= len(times)
        goal = times[jnp.minimum(index, len(times) - 1)]
        piece_end = forcing.end(cursor)
        stops = (piece_end < goal) & ~is_over
        end = jnp.where(stops, piece_end, goal)
        after = select(stops, forcing.advance(cursor), cursor)
        reaches = jnp.where(stops | is_over, -1, index)
        return (end, jnp.where(stops, index, index + 1), after), Steps(
            t, end, cursor, reaches
        )

    start = times[0], jnp.int32(0), forcing.start(times[0])
    (_, index, _), steps = lax.scan(step, start, length=len(times) + breaks)
    return steps, first_failure(
        fail_unless(forcing.is_ordered(), Status.BAD_TIMES),
        fail_unless(index >= len(times), Status.GRID_TOO_COARSE),
    )


def change_over(
    nodes: Nodes,
    forcing: Forcing,
    t0: Any,
    t1: Any,
    cursor: Cursor,
    is_coarse: Any = False,
) -> tuple[Square, Code]:
    """exp(Ω) − I. A coarse run leaves out as much of the commutator as the next terms would add."""
    h = t1 - t0
    if forcing.tree.is_stepwise:
        generator, _, status = _generator(nodes, *forcing.at(t0, cursor))
        return expm1(h * generator), status
    shares = (0.5 + np.array([-1, 1]) / 12**0.5).astype(float_type())
    (early, late), pulls, statuses = jax.vmap(
        lambda t: _generator(nodes, *forcing.at(t, cursor))
    )(t0 + shares * h)
    # With the mean and the difference, the two products cancel less.
    mean = h * (early + late) / 2
    missed = _next_terms(*stop_gradients((forcing, h, pulls, early, late)))
    rise = h * (late - early) * (jnp.where(is_coarse, 1 - missed, 1) * 3**0.5 / 12)
    exponent = mean + product(mean, rise) - product(rise, mean)
    return expm1(exponent), earliest_failure(statuses)


def _next_terms(
    forcing: Forcing, h: Scalar, pulls: Array, early: Square, late: Square
) -> Scalar:
    """Their size beside the commutator, from how far the process and the forces move."""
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
    is_suited = _ends_are_regular(
        *stop_gradients((nodes, model, alpha, drift, variance))
    )
    return (
        generator_of(nodes, drift, variance),
        safe_divide(jnp.diff(drift), jnp.diff(jnp.asarray(nodes.x))),
        first_failure(status, fail_unless(is_suited, Status.END_UNSUITED)),
    )


def _ends_are_regular(
    nodes: Nodes, model: Process, alpha: Vector, drift: Points, variance: Points
) -> Flag:
    """Whether g² vanishes on each end that has a node, and the drift does not cross it."""
    good = jnp.array(True)
    if model.regular_ends or nodes.spacing.kind != "root":
        return good
    for end in interval_of(model).finite_ends():
        is_end = nodes.on_ends[end.side] > 0
        node = jnp.argmax(is_end)
        beside = node + end.inward
        gap = jnp.asarray(nodes.x)[beside] - end.at
        probed = coefficients_of(model, alpha, end.at + _PROBE * gap)[1]
        vanishes = probed <= _NEARLY * _PROBE * variance[beside]
        least = -_PROBE * variance[beside] / jnp.abs(gap)
        good &= ~jnp.any(is_end) | (vanishes & (end.inward * drift[node] >= least))
    return good
