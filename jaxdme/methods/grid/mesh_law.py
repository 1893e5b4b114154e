"""The law that masses on the nodes of a mesh stand for."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision
from ..._core.types import Pair, Points, Scalar, Values
from ...laws import compiled
from .chain import Placed
from .law import GridLaw, cell_moments
from .mesh import Knots, Mesh, running_tails, tail_depth

# With a power p < 1, the end node holds the mass up to (Γ(1 + p/2)/Γ(1 − p/2))^(1/p) of
# the first gap. That is this much more than a half, times about 1 − p².
_WIDER_END = 0.123
# An atom's cell is this share of the first gap.
_ATOM = 1 / 16
# Beyond that, an end cell's power makes no difference to a float.
_STEEPEST = 50
# Tails are believed to this share of the depth that the knots follow.
_BELIEVED = 0.8
# Beyond that they are continued through the states at these shares of that depth.
_ANCHORS = 1, 0.75, 0.5
_COARSE_ANCHORS = 1, 0.3, 0.1
# A coarse run uses under this share of its cells.
_COARSE_SHARE = 0.7


def cell_edges(mesh: Mesh, knots: Knots, powers: Pair) -> Points:
    """Halfway between the nodes. Cells that are not in use lie just before the last."""
    faces = mesh.nodes(knots, 0.5)[:-1]
    wider = _WIDER_END * jnp.maximum(1 - powers**2, 0)
    first = faces[0] + wider[0] * (faces[0] - knots[0])
    final = faces[mesh.last - 1] + wider[1] * (faces[mesh.last - 1] - knots[-1])
    faces = jnp.where(mesh.index()[:-1] < mesh.last - 1, faces, final)
    return jnp.concatenate([knots[:1], first[None], faces[1:], knots[-1:]])


def on_nodes(mesh: Mesh, in_cells: Points) -> Points:
    """Masses in the cells of `cell_edges`, in the order of the nodes."""
    moved = jnp.where(mesh.index() == mesh.last, in_cells[-1], 0)
    return jnp.where(mesh.index() < mesh.last, in_cells, moved)


def still_alive(x: Points, p: Points, end: Any, inward: int) -> Scalar:
    """The node on an absorbing end also holds what is half a gap from being absorbed."""
    share = (x[end + inward] - x[end]) / (x[end + 2 * inward] - x[end])
    return share * p[end + inward]


def law_on(mesh: Mesh, y: Placed, powers: Pair) -> "MeshLaw":
    p = y.p
    x = y.x
    edges = cell_edges(mesh, y.knots, powers)
    for side, (end, inward) in enumerate([(0, 1), (mesh.last, -1)]):
        if not mesh.pinned[side]:
            continue
        gap = x[end + inward] - x[end]
        near = p[end + inward]
        alive = jnp.minimum(still_alive(x, p, end, inward), p[end])
        alive = jnp.where(powers[side] == 0, alive, 0)
        is_near = mesh.index() == end + inward
        p = p + jnp.where(is_near, alive, jnp.where(mesh.index() == end, -alive, 0))
        # A second derivative divides by its fourth power, which must not underflow.
        both = jnp.where(near + alive > by_precision(1e-60, 1e-9), near + alive, 0)
        x = x - jnp.where(is_near, gap * safe_divide(alive, both), 0)
        is_face = jnp.arange(len(edges)) == 1 if side == 0 else edges == edges[-2]
        edges = jnp.where(is_face & (powers[side] == 0), x[end] + _ATOM * gap, edges)
    masses = jnp.where(mesh.index() < mesh.last, p, 0)
    masses = jnp.where(mesh.index() == mesh.size - 1, p[mesh.last], masses)
    return MeshLaw(edges, masses, jnp.minimum(powers, _STEEPEST), x)


class MeshLaw(GridLaw):
    """Masses in cells, each of which has its mean at one of `states`."""

    states: Float[Array, " cells"]

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        return cell_moments(self.states, self.masses)

    def inner_states(self) -> Points:
        return self.states[1:-1]

    def mirrored(self) -> "MeshLaw":
        """The law of −x."""
        parts = -self.edges, self.masses, self.exponents, -self.states
        return MeshLaw(*(part[::-1] for part in parts))

    def log_inner_density(self, x: Values) -> Values:
        """Interpolated in the logarithm, and continued by a parabola in the far tails.

        So an outlier, or a poor guess in a fit, has a finite likelihood and a gradient.
        """
        inner = jnp.pad(self.masses[1:-1], 1)
        below, above = running_tails(inner)
        used = jnp.sum(jnp.diff(self.edges) > 0)
        depth = _BELIEVED * tail_depth(used)
        # The coarse run that checks a grid continues from further in, to show that error too.
        is_coarse = used < round(_COARSE_SHARE * len(self.masses))
        depths = depth * jnp.where(is_coarse, *as_float([_COARSE_ANCHORS, _ANCHORS]))
        faces = self.edges[1:-1]
        anchors = jnp.stack(
            [
                _tail_states(below, faces, depths),
                _tail_states(above[::-1], faces[::-1], depths),
            ]
        )
        # Next to an end that holds more than that, the tail is not yet far.
        reached = jnp.stack([below[1], above[-2]]) < jnp.exp(-depth) * below[-1]
        lowest = jnp.where(reached[0], anchors[0, 0], -jnp.inf)
        highest = jnp.where(reached[1], anchors[1, 0], jnp.inf)
        near = jnp.clip(x, lowest, highest)

        logs = self._interpolated(jnp.append(anchors, near))
        value = logs[anchors.size :].reshape(jnp.shape(x))
        for side, is_beyond in enumerate([x < near, x > near]):
            far = jnp.where(is_beyond, x, anchors[side, 0])
            own, far = (self._tail_coordinate(a, side) for a in (anchors[side], far))
            drop = _drop_beyond(own, logs[3 * side : 3 * side + 3], far)
            value -= jnp.where(is_beyond, drop, 0)
        return value

    def _tail_coordinate(self, x: Values, side: int) -> Values:
        """Where the density is a power of the distance from an end, its logarithm."""
        is_power = self.exponents[side] != 1
        distance = jnp.where(is_power, jnp.abs(x - self.edges[-side]), 1)
        distance = jnp.maximum(distance, by_precision(1e-300, 1e-36))
        return jnp.where(is_power, jnp.log(distance), x)

    def _interpolated(self, x: Values) -> Values:
        """By a parabola in the logit between the outer edges, where a power is a line."""
        tiny = by_precision(1e-300, 1e-36)
        widths = jnp.diff(self.edges)
        logs = jnp.log(
            jnp.maximum(self.masses, tiny) / jnp.where(widths > 0, widths, 1)
        )
        used = jnp.sum(widths > 0, dtype=jnp.int32)
        low = self.edges[0]
        high = self.edges[-1]
        cell = self._locate(x)[0]
        in_end = (cell == 0) | self._is_last(cell)
        middle = jnp.clip(cell, 2, used - 3)
        centre = self.states[middle]

        def logit(x: Values) -> Values:
            return jnp.log((x - low) / (centre - low) * ((high - centre) / (high - x)))

        before = logit(self.states[middle - 1])
        after = logit(self.states[middle + 1])
        rise_before = (logs[middle - 1] - logs[middle]) / before
        rise_after = (logs[middle + 1] - logs[middle]) / after
        y = logit(jnp.where(in_end, centre, x))
        rise = rise_before + (rise_after - rise_before) * (y - before) / (
            after - before
        )
        # Beside a cell that is empty, a parabola would overshoot.
        highest = jnp.maximum(
            jnp.maximum(logs[middle - 1], logs[middle + 1]), logs[middle]
        )
        value = jnp.minimum(logs[middle] + y * rise, highest + 1)
        return jnp.where(in_end, jnp.log(jnp.maximum(self.density(x), tiny)), value)


def _drop_beyond(anchors: Points, logs: Points, x: Values) -> Values:
    """How far the parabola through three points falls from the first of them to x.

    It is not allowed to rise, or to bend upward.
    """
    gaps = jnp.abs(jnp.diff(anchors))
    slopes = safe_divide(jnp.diff(logs), gaps)
    bend = jnp.maximum(safe_divide(slopes[0] - slopes[1], jnp.sum(gaps)), 0)
    distance = jnp.abs(x - anchors[0])
    return distance * (jnp.maximum(slopes[0], 0) + bend * (distance + gaps[0]))


def _tail_states(tail: Points, faces: Points, depths: Points) -> Points:
    """Where the rising `tail` has the shares exp(−depths) of its last value."""
    logs = jnp.log(jnp.maximum(safe_divide(tail, tail[-1]), by_precision(1e-60, 1e-30)))
    return jnp.interp(-depths, logs, faces)
