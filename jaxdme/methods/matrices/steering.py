"""How the edges of the nodes move, so that they follow the law.

An edge e has the velocity, in the nodes' coordinate z,

    de/dt = v + (e − c) r + κ (target − e).

The law's centre c travels at v, and its fourth moment about c grows at the rate 4r. The
target lies a margin beyond the law's faintest tail. Any motion gives the same law, so
none of this carries a gradient. A poor motion costs only shorter steps, or a failure when
mass reaches an edge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import float_type
from ..._core.types import Pair, Points, Scalar
from ...schedules.base import Cursor
from .filter import NodeFilter, OnNodes
from .generator import coefficients_at
from .nodes import Flags

# The margin, as a share of the law's range.
_MARGIN = 0.07
# An edge leaves an end of the domain once its target is this share of the span away.
_TO_LEAVE = 0.2
# A tail's slope is measured inward to where it holds this many times as much.
_INWARD = 100
# A law counts as no narrower than this share of the span, in standard deviations.
_LEAST_SPREAD = 1 / 18


class Motion(NamedTuple):
    """The law's `travel` v and `growth` r, or else the stiffness of each."""

    travel: Scalar
    growth: Scalar


class Course(NamedTuple):
    """The parts of the edges' velocity that are held fixed during a step.

    Places are shares of the span.
    """

    weights: Points  # of the mass that is free to move
    centre: Scalar  # c: the mean, or the end of the domain on which an edge lies
    travels: Scalar  # 0 if the centre is an end of the domain, and otherwise 1
    tracks: Flags  # whether each edge has the terms in v and r
    correction: Pair  # the term κ (target − e)
    longest: Scalar  # the step in which a tail may cross the margin

    def velocities(self, motion: Motion, span: Pair) -> Pair:
        """de/dt for the two edges."""
        arms = (as_float([0, 1]) - self.centre) * (span[1] - span[0])
        tracking = motion.travel + arms * motion.growth
        return jnp.where(self.tracks, tracking, 0) + self.correction


def set_course(
    filter: NodeFilter,
    y: OnNodes,
    absorbs: Flags,
    t: Scalar,
    cursor: Cursor,
    h: Scalar,
) -> tuple[Course, Motion]:
    """The course for a step of the length `h`, and the law's motion at its start.

    It finds where each tail ends, puts a target a margin beyond that, and then chooses
    how fast the edge should close on its target. Pairs are for the lower and the upper edge.
    """
    basis, faintest = filter.basis, filter.faintest
    masses, total = filter.free(y, absorbs)
    weights = masses / total
    on_ends = filter.spacing.on_ends(y.span)
    mean = jnp.sum(weights * basis.places)
    centre = jnp.where(on_ends[0], 0, jnp.where(on_ends[1], 1, mean))
    travels = jnp.where(on_ends.any(), 0.0, 1.0)
    # This first course has no correction yet. It is enough to measure the motion by.
    course = Course(weights, centre, travels, ~on_ends, jnp.zeros(2), as_float(jnp.inf))
    motion, stiffness, local = measure(filter, course, y.span, t, cursor)

    # With nothing left to follow, the edges stand still.
    is_over = jnp.sum(masses) < total / 2
    outward = as_float([-1, 1])
    sure = filter.above_ripples(weights)
    tails = jnp.cumsum(jnp.stack([sure, sure[::-1]]), axis=1)
    last = len(sure) - 1
    # For each side: the first node with the faintest tail beyond it, and one further in.
    levels = faintest * as_float([1, _INWARD])
    depths = jnp.sum(tails[:, None] < levels[None, :, None], axis=2, dtype=jnp.int32)
    depths = jnp.minimum(depths, last)
    found = jnp.stack([depths[0], last - depths[1]])
    reach, inner = jnp.asarray(basis.places)[found].T
    # A tail that is cut off at an edge needs more room than can be seen.
    excess = jnp.log10(jnp.maximum(tails[:, 0] / faintest, 1))
    margins = _MARGIN * jnp.maximum(reach[1] - reach[0], 0.5) * (1 + excess)
    moves = reach + outward * margins - as_float([0, 1])

    # A tail runs at the drift, and at g²/2 times the slope of its logarithm.
    width = y.span[1] - y.span[0]
    tracking = course.velocities(motion, y.span) / width
    beyond = jnp.take_along_axis(tails, depths, axis=1)
    fall = jnp.log(jnp.maximum(safe_divide(beyond[:, 1], beyond[:, 0]), 1))
    slopes = fall / jnp.maximum(jnp.abs(inner - reach), basis.places[1])
    speeds, noise = local[:, found[:, 0]]
    advance = outward * speeds + noise * slopes / 2
    running = advance - outward * tracking
    # `nearness` is 1 if the tail has entered the margin, and 0 if it is a margin further off.
    nearness = jnp.clip(1 + outward * moves / _MARGIN, 0, 1)
    running = jnp.where(on_ends, 0, jnp.maximum(running, 0) * nearness) / _MARGIN
    # These are κ. The correction is an implicit step, so it never overshoots the target.
    rates = jnp.abs(stiffness.travel) + stiffness.growth + running
    correction = width * (moves * rates / (1 + h * rates) + outward * _MARGIN * running)
    # A law that grows from an end stops at a front, which its edge must not outrun.
    ahead_of_it = jnp.maximum(outward * tracking - jnp.maximum(advance, 0), 0)
    correction -= (1 - travels) * (1 - nearness) * outward * width * ahead_of_it
    stays = is_over | (on_ends & (-outward * moves < _TO_LEAVE))
    correction = jnp.where(stays, 0, correction)

    # An edge that would come close to an end of the domain goes straight onto it.
    room = filter.spacing.limits().astype(float_type()) - y.span
    ahead = 1.5 * h * (width * tracking + correction)
    arrives = ~on_ends & ~is_over & (outward * ahead > outward * room)
    course = course._replace(
        tracks=~on_ends & ~is_over & ~arrives,
        correction=jnp.where(arrives, safe_divide(room, h), correction),
        longest=jnp.where(is_over, jnp.inf, 2 / jnp.max(running)),
    )
    return course, motion


def measure(
    filter: NodeFilter, course: Course, span: Pair, t: Scalar, cursor: Cursor
) -> tuple[Motion, Motion, Array]:
    """How the law moves, if the course's masses lie on nodes across `span`.

    Returns:
        Its motion; the stiffness of that, which is the rate at which v and r fall as the
        edges give way; and the drift and g² of u, the share of the span, at each node.
    """
    basis = filter.basis
    x, slope, bend = filter.spacing.states(span, basis.places)
    drift, variance, _ = coefficients_at(*filter.forcing.at(t, cursor), x)
    # Itô's formula. It is singular on an end, so an edge repeats its neighbour.
    noise = (variance / slope**2)[1:-1]
    speeds = (drift[1:-1] - noise * bend[1:-1] / 2) / slope[1:-1]
    noise, speeds = jnp.pad(noise, 1, "edge"), jnp.pad(speeds, 1, "edge")
    # With d the distance from the centre, b the drift and s the g² of u,
    #     v = ⟨b⟩,   r = (⟨d³ (b − v)⟩ + 1.5 ⟨d² s⟩) / ⟨d⁴⟩.
    w = course.weights
    d = basis.places - course.centre
    travel = course.travels * jnp.sum(w * speeds)
    fourth = jnp.maximum(jnp.sum(w * d**4), 3 * _LEAST_SPREAD**4)
    spreading = 1.5 * jnp.sum(w * d**2 * noise) / fourth
    growth = jnp.sum(w * d**3 * (speeds - travel)) / fourth + spreading
    # The stiffness of v is minus the slope of the drift, by regression on d.
    second = jnp.maximum(jnp.sum(w * d**2), _LEAST_SPREAD**2)
    pull = -course.travels * jnp.sum(w * d * (speeds - travel)) / second
    motion = Motion(travel * (span[1] - span[0]), growth)
    return motion, Motion(pull, 2 * jnp.abs(spreading)), jnp.stack([speeds, noise])
