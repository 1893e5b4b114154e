"""The knots and the masses at the start."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import epsilon
from ..._core.trees import stop_gradients
from ..._core.types import Pair, Points, Scalar, Vector
from ...processes import Process, coefficients_of, interval_of
from ...schedules.base import schedules_in
from ..problem import Problem
from . import rates
from .chain import Placed
from .masses import balanced_masses, curvature_of, masses_of, without_negatives
from .mesh import Knots, Mesh, Tails, running_tails
from .mesh_law import cell_edges, on_nodes

# A sharp start gets knots as for its spread after this share of the first interval.
_BRIEF = 3e-4
# Beyond the outermost of several states, the knots allow for this share of their spread.
_BLUR = 0.3
# They wait until noise has moved a state by this many spreads over the number of nodes,
# or by the second share of one. But they wait no more than this many brief moments.
_FILLING = 60, 0.12
_LONGEST_WAIT = 300
# A law is sharp if more than this share of its mass is on one node.
_SHARP = 0.4
# An end is near if it is within this many such spreads.
_NEAR = 30
# Or for this many spacings of the floats for each node, if that is more.
_LEAST_FLOATS = 2
# The chain's own stationary law stands in for the true one if that moves the mass by
# fewer standard deviations than this, over the square of the number of nodes.
_CLOSE = 100
# Across this many faces at each end, the masses may be far from smooth.
_END_FACES = 2


def knots_for(
    mesh: Mesh, model: Process, alpha: Vector, x: Points, weights: Points, blur: Scalar
) -> Knots:
    """For the law with these weights on the sorted states `x`, widened by about `blur`."""
    # Mass on an end has a node of its own, and needs no knots unless it is all there is.
    inside = jnp.where(mesh.room(x) > 0, jnp.maximum(weights, 0), 0)
    weights = jnp.where(jnp.sum(inside) > 0, inside, weights)
    weights /= jnp.sum(weights)
    below, above = running_tails(jnp.pad(weights, 1))
    scores = Tails(below[1:] - weights / 2, above[1:] + weights / 2).scores()
    # Beyond its outer states, the law falls off as a normal one would.
    beyond = as_float([-12, 12])
    held = weights > 0
    span = jnp.stack(
        [
            jnp.min(x, where=held, initial=jnp.inf),
            jnp.max(x, where=held, initial=-jnp.inf),
        ]
    )
    span += blur * beyond
    x = jnp.concatenate([span[:1], jnp.clip(x, *span), span[1:]])
    scores = jnp.concatenate([beyond[:1], jnp.clip(scores, *beyond), beyond[1:]])
    mean = jnp.clip(
        jnp.sum(weights * x[1:-1]), mesh.ends[0] + blur, mesh.ends[1] - blur
    )
    spread = jnp.sqrt(jnp.sum(weights * (x[1:-1] - mean) ** 2)) + blur
    scales = rates.end_scales(mesh, model, alpha, mean, spread)
    bulk = jnp.interp(as_float([-7, 7]), scores, x)
    return mesh.place(lambda knots: jnp.interp(knots, x, scores), bulk, scales)


def starting_masses(mesh: Mesh, problem: Problem) -> Placed:
    model, alpha = problem.forcing.at(0.0)
    law = problem.initial
    knots = _starting_knots(*stop_gradients((mesh, problem)))
    x = mesh.nodes(knots)
    if law.is_discrete:
        states, weights = law.nodes()
        places, bends = curvature_of(states, x, mesh.last)
        p = masses_of(law, x[1:], x, mesh.last).at[places].add(weights[:, None] * bends)
        return Placed(p, knots, x)
    own = alpha if problem.start_forces is None else problem.start_forces
    edges = cell_edges(mesh, knots, rates.end_powers(mesh, model, own))
    p = _as_points(mesh, on_nodes(mesh, masses_of(law, edges[1:-1], x)))
    if problem.start_forces is None or schedules_in(problem.forcing.tree.parts):
        return Placed(p, knots, x)
    # If nothing changes, the chain's own stationary law stays put exactly. But it can
    # misjudge a deep valley.
    coefficients = rates.node_coefficients(mesh, model, own, x)
    table = rates.jump_rates(
        mesh, model, own, jnp.diff(x), *coefficients, jnp.ones_like(x)
    )
    balanced = balanced_masses(table.up, table.down)
    distance = jnp.sum(jnp.abs(jnp.cumsum(balanced - p))[:-1] * jnp.diff(x))
    close = distance < _CLOSE * _mean_and_spread(x, p)[1] / as_float(mesh.last) ** 2
    return Placed(jnp.where(close & jnp.all(own == alpha), balanced, p), knots, x)


def _as_points(mesh: Mesh, in_cells: Points) -> Points:
    """Sheppard's correction: masses on nodes, with the moments of those spread over cells."""
    face = mesh.index()[:-1]
    smooth = (face >= _END_FACES) & (face < mesh.last - _END_FACES)
    moved = jnp.where(smooth, jnp.diff(in_cells) / 24, 0)
    return without_negatives(in_cells + jnp.pad(moved, (1, 0)) - jnp.pad(moved, (0, 1)))


def _starting_knots(mesh: Mesh, problem: Problem) -> Knots:
    model, alpha = problem.forcing.at(0.0)
    x, weights = lax.sort(problem.initial.nodes(), num_keys=1)
    x = jnp.clip(x, *mesh.ends)
    mean, spread = _mean_and_spread(x, weights)
    blur = _LEAST_FLOATS * mesh.size * epsilon() * jnp.abs(mean) + spread / 100
    if problem.initial.is_discrete:
        blur = jnp.maximum(blur + _BLUR * spread, _brief_spread(problem, mean)[1])
    else:
        # A law on two or three cells, as a grid gives for a point, reaches past its nodes.
        inside = jnp.where(mesh.room(x) > 0, weights, 0)
        is_sharp = jnp.max(inside) > _SHARP * jnp.sum(inside)
        blur += jnp.where(is_sharp, _BLUR * spread, 0)
    return knots_for(mesh, model, alpha, x, weights, blur)


def settling_time(mesh: Mesh, problem: Problem) -> Scalar:
    """Until then separate states have not filled the gaps between nodes.

    Knots that moved past them would spread them too fast.
    """
    if not problem.initial.is_discrete:
        return as_float(0.0)
    mean, spread = _mean_and_spread(*problem.initial.nodes())
    moment, reach = _brief_spread(problem, mean)
    wanted = spread * jnp.maximum(_FILLING[0] / as_float(mesh.last), _FILLING[1])
    return moment * jnp.clip(safe_divide(wanted, reach) ** 2, 1, _LONGEST_WAIT)


def _mean_and_spread(x: Points, weights: Points) -> tuple[Scalar, Scalar]:
    mean = jnp.sum(weights * x)
    return mean, jnp.sqrt(jnp.abs(jnp.sum(weights * (x - mean) ** 2)))


def _brief_spread(problem: Problem, x: Scalar) -> tuple[Scalar, Scalar]:
    """A moment, and the standard deviation that long after the state was `x`."""
    model, alpha = problem.forcing.at(0.0)
    interval = interval_of(model)
    y = jnp.clip(interval.to_line(interval.inside(x)), *interval.trusted())
    x = interval.from_line(y)
    events = jnp.append(problem.elapsed, problem.forcing.end(problem.forcing.start()))
    first = jnp.min(jnp.where(events > 0, events, jnp.inf))
    first = jnp.where(jnp.isfinite(first), first, 1)
    room: Pair = jnp.stack([x - interval.low, interval.high - x])
    inward = jnp.where(room[0] > room[1], -1, 1).astype(x.dtype)
    drift, _ = coefficients_of(model, alpha, x)

    def improve(_: int, guess: tuple) -> tuple:
        # On an end the noise may vanish, so it is taken where the state gets to.
        reach = jnp.minimum(guess[1], jnp.max(room) / 2)
        there, variance = coefficients_of(model, alpha, x + inward * reach)
        pull = jnp.abs(safe_divide(there - drift, reach))
        moment = _BRIEF * jnp.fmin(first, 1 / pull)
        # Close to an end the knots do not travel, so the drift must not outrun them.
        outrun = jnp.where(
            jnp.min(room) < _NEAR * reach, reach / jnp.abs(there), jnp.inf
        )
        return jnp.fmin(moment, outrun), jnp.sqrt(variance * moment)

    guess = np.sqrt(epsilon()) * (jnp.abs(x) + first)
    return lax.fori_loop(0, 12, improve, (first, guess))
