"""Where the nodes of a grid in one variable go.

A few dozen *knots* are the control points of a quadratic B-spline, and the nodes are
evenly spaced along it. So the spacing changes smoothly, and a finer grid is the same
spline with more nodes.

The knots are evenly spaced in the law's normal score z, with Φ(z) = P(X ≤ x). That
suits a law of any width, and reaches far into its tails. Elsewhere their spacing grows
in proportion to the distance from the law. This is equidistribution with a limited
grading, as in Huang and Russell (2011), "Adaptive Moving Mesh Methods".

A side of the mesh is *pinned* if it stays on a finite end, of the process's domain or of
one that the user gave. Otherwise it is *free*, and follows the law.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import as_float, safe_divide
from ..._core.kernel import as_one_kernel
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.types import Pair, Points, Scalar, Values
from ...processes import Interval

Knots = Float[Array, " knots"]

# There is a gap between knots for this many nodes, within these limits.
_NODES_PER_KNOT = 3
_GAPS = 16, 48
# The fewest gaps between nodes. The rate out of an end needs two nodes beside it.
_FEWEST_GAPS = 4
# The score from one knot to the next, before the count is scaled to that.
_SCORE_STEP = 0.4
# The spacing may grow by this share of the distance.
_GRADING = 0.42
# On a free side, this many knots lie beyond the last score that counts.
_MARGIN = 3.0
# Minus the logarithm of the least tail that counts on 512 nodes, in float64 and in float32,
# and how much that grows for each doubling.
_DEPTH = 26.0, 20.0
_DEPTH_PER_DOUBLING = 3.0
# Near an end, the least spacing of knots is this share of the end's own scale. At a singular
# end it is the second share over the nodes for each knot, for an error of second order.
_END_SPACING = 0.12
_SINGULAR_SPACING = 0.1
# The least spacing of the nodes, in spacings of the floats.
_LEAST_FLOATS = 16
# Placing knots afresh takes this many rounds. Each resolves about one more decade.
_ROUNDS = 14
# With a power p < 1, the end node holds the mass up to (Γ(1 + p/2)/Γ(1 − p/2))^(1/p) of
# the first gap. That is this much more than a half, times about 1 − p².
_WIDER_END = 0.123


class EndScales(NamedTuple):
    """How finely the mesh must resolve each of its two ends."""

    lengths: Pair  # within which the law is a plain power of the distance
    singular: Array  # whether much mass is near the end, and is free to leave


class Tails(NamedTuple):
    """The mass below and the mass above each of some points."""

    below: Points
    above: Points

    def scores(self) -> Points:
        """An approximation of the normal score of each point, which needs no Φ⁻¹."""
        total = self.below + self.above

        def depth(tail: Points) -> Points:
            share = jnp.maximum(safe_divide(tail, total), by_precision(1e-60, 1e-36))
            return jnp.sqrt(1 - 2 * jnp.log(share))

        return depth(self.above) - depth(self.below)


def running_tails(weights: Points) -> Tails:
    """The tails at the points between `weights`. Each is summed apart, to keep its digits."""
    # A scan, unlike `cumsum`, can be part of one kernel.
    both = jnp.stack([weights[:-1], weights[:0:-1]], axis=1)
    _, sums = lax.scan(lambda a, b: (a + b, a + b), jnp.zeros(2, float_type()), both)
    return Tails(sums[:, 0], sums[::-1, 1])


def tail_depth(cells: Int[Array, ""]) -> Scalar:
    """Minus the logarithm of the least tail that a mesh of so many cells follows."""
    doublings = jnp.log2(cells.astype(float_type()) / 512)
    return by_precision(*_DEPTH) + _DEPTH_PER_DOUBLING * doublings


def mesh_on(interval: Interval, domain: Any, size: int, thinning: Any) -> "Mesh":
    """A mesh that uses `size` nodes over `thinning`, within the user's `domain` if any."""
    bounds = as_float(list(interval))
    last = jnp.maximum((size - 1) // jnp.asarray(thinning), _FEWEST_GAPS)
    ends = bounds if domain is None else lax.stop_gradient(jnp.clip(domain, *bounds))
    pinned = interval.bounded if domain is None else (True, True)
    return Mesh(size, last, ends, pinned, (ends == bounds) & jnp.isfinite(ends))


class Mesh(eqx.Module):
    """What stays the same while the knots move.

    Attributes:
        size: The length of an array of nodes.
        last: The index of the last node in use. Later ones are copies of it, so that one
            compiled program serves both a grid and the coarse run that checks it.
        ends: The outermost states, or infinite on a free side.
        pinned: Whether each of `ends` is finite.
        natural: Whether each of `ends` is a finite end of the process's own domain.
    """

    size: int = eqx.field(static=True)
    last: Int[Array, ""]
    ends: Pair
    pinned: tuple[bool, bool] = eqx.field(static=True)
    natural: Bool[Array, " 2"]

    @property
    def knot_count(self) -> int:
        return min(max(self.size // _NODES_PER_KNOT, _GAPS[0]), _GAPS[1]) + 1

    @property
    def nodes_per_knot(self) -> Scalar:
        return self.last.astype(float_type()) / (self.knot_count - 1)

    @property
    def index(self) -> Int[Array, " size"]:
        return jnp.arange(self.size, dtype=jnp.int32)

    def inner(self, values: Points, otherwise: float = 0) -> Points:
        """`values` on the nodes between the two outer ones, and `otherwise` on the rest."""
        return jnp.where((self.index > 0) & (self.index < self.last), values, otherwise)

    def outer(self, values: Points) -> Pair:
        """`values` on the two outer nodes."""
        return jnp.stack([values[0], values[self.last]])

    def nodes(self, knots: Knots, offset: float = 0.0) -> Points:
        """The spline at each node's index plus `offset`. It is linear in the knots."""
        index = jnp.minimum(self.index, self.last).astype(float_type()) + offset
        place = jnp.minimum(index / self.nodes_per_knot, self.knot_count - 1)
        along = place - jnp.round(place)
        k = jnp.round(place).astype(jnp.int32)
        gaps = jnp.diff(knots)
        gaps = jnp.concatenate([gaps[:1], gaps, gaps[-1:]])
        bend = gaps[k + 1] * (along + 0.5) ** 2 - gaps[k] * (along - 0.5) ** 2
        is_last = index >= self.last.astype(float_type())
        return jnp.where(is_last, knots[-1], knots[k] + bend / 2)

    def cell_edges(self, knots: Knots, powers: Pair) -> Points:
        """The edges of a cell around each node, which lie halfway between the nodes.

        The mass near each end goes as one of `powers` of the distance. Cells that are not in
        use have no width, and lie just before the last.
        """
        faces = self.nodes(knots, 0.5)[:-1]
        wider = _WIDER_END * jnp.maximum(1 - powers**2, 0)
        first = faces[0] + wider[0] * (faces[0] - knots[0])
        final = faces[self.last - 1] + wider[1] * (faces[self.last - 1] - knots[-1])
        faces = jnp.where(self.index[:-1] < self.last - 1, faces, final)
        return jnp.concatenate([knots[:1], first[None], faces[1:], knots[-1:]])

    def on_nodes(self, in_cells: Points) -> Points:
        """Values for the cells of `cell_edges`, with the last moved to the last node in use."""
        moved = jnp.where(self.index == self.last, in_cells[-1], 0)
        return jnp.where(self.index < self.last, in_cells, moved)

    def at_knots(self, at_faces: Points) -> Knots:
        """Values at the faces between nodes, interpolated at the knots."""
        places = np.arange(self.knot_count, dtype=float_type()) * self.nodes_per_knot
        highest = self.last.astype(float_type()) - 1
        return _look_up(at_faces, jnp.clip(places - 0.5, 0, highest))

    def room(self, x: Values) -> Values:
        """The distance to the nearer pinned end."""
        return jnp.minimum(x - self.ends[0], self.ends[1] - x)

    def travel_profile(self, x: Values) -> Values:
        """The relative speeds at which states move if their logarithms or logits all shift.

        It is zero on a pinned end, so the mesh can travel without leaving that.
        """
        below = x - self.ends[0] if self.pinned[0] else 1
        above = self.ends[1] - x if self.pinned[1] else 1
        return below * above * jnp.ones_like(x)

    def wanted_places(self, knots: Knots, scores: Knots, scales: EndScales) -> Knots:
        """Where each knot should be, as a fractional index among the present `knots`.

        `scores` are the law's normal scores at those.
        """
        count = self.knot_count
        furthest = jnp.sqrt(1 + 2 * tail_depth(self.last)) - 1
        # A free side reflects the law's tail, so the scores close to it are left out.
        margin = max(round(_MARGIN * count / _GAPS[1]), 2)
        low, high = (0 if is_pinned else margin for is_pinned in self.pinned)
        scores = scores[low : count - high]
        rises = jnp.diff(jnp.clip(scores, -furthest, furthest))
        least = self._least_spacing(knots, scales)
        counts = _deserved_knots(knots, jnp.pad(rises, (low, high)), least)
        running = jnp.sum(np.tri(count, count - 1, -1, float_type()) * counts[None], 1)

        # A free side goes `margin` knots past the furthest score that counts. If the present
        # knots do not reach that score, its place is extrapolated.
        outer = low + _place_of(jnp.stack([-furthest, furthest]), scores)
        missing = jnp.maximum(furthest - jnp.stack([-scores[0], scores[-1]]), 0)
        slopes = jnp.maximum(jnp.stack([rises[0], rises[-1]]), _SCORE_STEP / 4)
        outer += as_float([-1, 1]) * (margin + missing / slopes)
        outer = jnp.where(np.array(self.pinned), as_float([0, count - 1]), outer)

        # Between the two sides, the knots are even in the running count of deserved ones.
        first, final = _look_up(running, outer)
        wanted = first + (final - first) * np.linspace(0, 1, count, dtype=float_type())
        beyond = jnp.minimum(wanted, 0) / counts[0]
        beyond += jnp.maximum(wanted - running[-1], 0) / counts[-1]
        return _place_of(wanted, running) + beyond

    def moved(self, knots: Knots, places: Knots) -> Knots:
        """The knots at these fractional indices, with pinned ends left exactly."""
        is_pinned = np.zeros(self.knot_count, bool)
        is_pinned[[0, -1]] = self.pinned
        return jnp.where(is_pinned, knots, _look_up(knots, places))

    def place(self, scores: Callable, span: Pair, scales: EndScales) -> Knots:
        """New knots for a law that lies within `span`, and has the normal `scores(x)`."""
        span = jnp.clip(span, *self.ends)
        along = np.linspace(0, 1, self.knot_count + 2, dtype=float_type())[2:-2]
        outer = jnp.where(np.array(self.pinned), self.ends, span)
        knots = jnp.hstack([outer[0], span[0] + (span[1] - span[0]) * along, outer[1]])

        def improve(_: int, knots: Knots) -> Knots:
            return self.moved(knots, self.wanted_places(knots, scores(knots), scales))

        return as_one_kernel(lambda: lax.fori_loop(0, _ROUNDS, improve, knots))

    def _least_spacing(self, knots: Knots, scales: EndScales) -> Points:
        """A floor for each gap, or the knots would chase a singular density into its end."""
        middles = (knots[1:] + knots[:-1]) / 2
        many = jnp.maximum(self.nodes_per_knot, 1)
        least = _LEAST_FLOATS * many * epsilon() * jnp.abs(middles)
        least += by_precision(1e-30, 1e-12)
        shares = jnp.where(scales.singular, _SINGULAR_SPACING / many, _END_SPACING)
        for side in np.flatnonzero(self.pinned):
            within = scales.lengths[side] - jnp.abs(middles - self.ends[side])
            least = jnp.maximum(least, shares[side] * within)
        return least


def _deserved_knots(knots: Knots, rises: Points, least: Points) -> Points:
    """How many knots each gap deserves: ∫dx/s over it, for the wanted spacing s.

    The score `rises` over each gap, which gives that gap a spacing of its own, no smaller
    than `least`. Then s(x) is the least of (own spacing + grading · distance) over all gaps.
    """
    gaps = jnp.diff(knots)
    own = jnp.maximum(gaps * _SCORE_STEP / jnp.maximum(rises, 1e-9), least)
    below = knots[None, :-1] - knots[:, None]
    distances = jnp.maximum(jnp.maximum(below, knots[:, None] - knots[None, 1:]), 0)
    spacing = jnp.min(own[None] + _GRADING * distances, axis=1)
    # Within a gap, s grows from both sides until the two lines meet.
    widest = (spacing[:-1] + spacing[1:] + _GRADING * gaps) / 2
    graded = jnp.log((widest / spacing[:-1]) * (widest / spacing[1:])) / _GRADING
    return jnp.maximum(jnp.maximum(graded, gaps / own), 1e-6)


def _look_up(values: Points, places: Values) -> Values:
    """Interpolate `values` at fractional indices, and extrapolate beyond the ends."""
    index = jnp.clip(jnp.floor(places), 0, len(values) - 2)
    below = values[index.astype(jnp.int32)]
    return below + (places - index) * (values[index.astype(jnp.int32) + 1] - below)


def _place_of(targets: Points, rising: Points) -> Points:
    """The fractional index at which `rising` reaches each target."""
    steps = jnp.maximum(jnp.diff(rising), 1e-9)
    shares = (targets[:, None] - rising[None, :-1]) * (1 / steps)[None]
    return jnp.sum(jnp.clip(shares, 0, 1), axis=1)
