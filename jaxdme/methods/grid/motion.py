"""How the knots move during one time step, and that step's error. Neither has a gradient.

Any motion is valid, since the rates allow for it. A good one keeps the masses on the
nodes nearly constant, so that steps can be long. It has two parts:

- The knots *relax* toward the places that the law wants, as fast as the law changes. A
  stationary law thus has a stationary mesh.
- They *travel* with the sharpest peak, if that is far from the ends. Its path solves
  dx/dt = a(x, t) by the step's own Runge-Kutta method.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import epsilon, float_type
from ..._core.types import Points, Scalar
from .chain import GridState
from .implicit import ERROR_WEIGHTS, STAGE_WEIGHTS, Faces, Masses, Stages
from .law import cell_moments
from .mesh import Knots, Mesh, Tails, running_tails, tail_depth
from .rates import Generator, roughness

# A smaller change of the law is rounding. Moving for it would change the law, and so feed itself.
_NO_CHANGE = 1e-6
# In one step the knots relax at most this share of the way, and this many spacings.
_LARGEST_SHARE = 0.7
_LARGEST_MOVE = 1.5
# Changes in a smaller tail than this do not hurry the knots.
_SMALLEST_MOVING_TAIL = 1e-9
# Travel starts when an end is this many of the peak's widths away, and is full at twice that.
_FAR = 8
# A peak is at rest if its speed is below this share of the speed of diffusion across it.
_AT_REST = 0.005
# In one step a peak may travel this share of the way to an end.
_LONGEST_TRAVEL = 0.3
# A step's error in a tail counts relative to the tail's root, down to tails of this size.
_SMALLEST_TAIL = 1e-8
# Once less than this is left between the ends, its shape no longer matters.
_LEAST_LEFT = 1e-13
# A step's tolerance is loosened for a law whose variance will grow this many times:
# by up to the second factor, and up to the third value.
_SPREAD = 10
_MOST_LEEWAY = 100
_LOOSEST = 1e-2
# An error counts as at least this, so that no step is over twice the last. An estimate that
# passes through zero would otherwise let one long step spoil the rest.
_LEAST_ERROR = 0.1
# In one step the mass on a free side's node may grow by this factor.
_ESCAPING = 3
# Or it may grow to this share of the least tail that the knots follow, within these limits.
# A coarse mesh has ripples of that size, which shorter steps do not remove.
_RIPPLE = 0.1
_HARMLESS_ESCAPE = 1e-10, 1e-6


class Peak(NamedTuple):
    """The sharpest peak of a law."""

    centre: Scalar
    width: Scalar
    speed: Scalar
    share: Scalar  # of its speed at which the knots travel
    pull: Scalar  # |∂a/∂x|
    noise: Scalar  # g²


class Motion(NamedTuple):
    """What a step of a given `length` decides beforehand, from the law at its start.

    At the stage i, the knots have the speeds `relaxing + speeds[i] * profile`.
    """

    mesh: Mesh
    length: Scalar
    before: Masses
    relaxing: Knots
    profile: Knots  # the speed at which each knot travels, over the peak's
    speeds: Stages  # at which the peak travels
    rough: Masses  # see `roughness`
    tails: Tails  # at the faces, without the mass on the outer nodes
    peak: Peak

    def error(
        self, after: GridState, errors: Faces, wait: Scalar, rtol: Scalar
    ) -> Scalar:
        """The error of the step that ends at `after`, in units of `rtol`.

        `errors` is the error in the mass that crossed each face, and `wait` is the time
        left until the law is read. Limits on the motion count as errors too, so that the
        controller shortens a step that breaks them.
        """
        mesh, peak, x = self.mesh, self.peak, after.x
        below, above = self.tails
        p = jnp.abs(after.p)
        # A rare event lies in a tail, so an error there counts against the tail's size.
        left = below + above + _LEAST_LEFT
        tail = jnp.minimum(below + p[0], above + p[mesh.last])
        tail = jnp.minimum(tail, left) / left + _SMALLEST_TAIL
        in_tails = jnp.max(jnp.abs(errors) / (left * jnp.sqrt(tail)))

        # A small mass that is far away can decide the variance.
        mean, variance = cell_moments(x, p)
        variance += _LEAST_LEFT * (x[-1] - x[0]) ** 2
        in_variance = jnp.abs(jnp.sum(errors * jnp.diff((x - mean) ** 2))) / variance

        # The shape of a sharp law matters little if it will spread before it is read.
        spread = peak.noise * jnp.fmin(wait, 1 / peak.pull)
        spread = jnp.minimum(spread, mesh.room(peak.centre) ** 2 / _SPREAD)
        leeway = jnp.clip(spread / (_SPREAD * variance), 1, _MOST_LEEWAY)
        leeway = jnp.minimum(leeway, jnp.maximum(_LOOSEST / rtol, 1))

        travel = self.length * jnp.sum(as_float(ERROR_WEIGHTS) * self.speeds)
        in_travel = safe_divide(jnp.abs(travel), 2 * peak.width)
        error = jnp.maximum(jnp.maximum(in_tails, in_variance) / leeway, in_travel)
        # Rounding moves the nodes by this many widths of the peak, so no step can do better.
        rounding = epsilon() * safe_divide(jnp.abs(peak.centre), peak.width)
        error = jnp.maximum(error / jnp.maximum(rtol, rounding), _LEAST_ERROR)

        def on_free_sides(p: Masses) -> Scalar:
            return jnp.sum(jnp.where(np.array(mesh.pinned), 0, jnp.abs(mesh.outer(p))))

        # The law must not outrun a free side, nor the peak travel most of the way to an end.
        ripple = jnp.clip(_RIPPLE * jnp.exp(-tail_depth(mesh.last)), *_HARMLESS_ESCAPE)
        allowed = _ESCAPING * on_free_sides(self.before) + ripple * left[0]
        error = jnp.maximum(error, jnp.minimum(jnp.sqrt(on_free_sides(p) / allowed), 8))
        distance = self.length * jnp.max(jnp.abs(self.speeds)) / mesh.room(peak.centre)
        error = jnp.maximum(error, (distance / _LONGEST_TRAVEL) ** 3)
        return jnp.where(jnp.all(jnp.diff(after.knots) > 0), error, jnp.inf)


def motion_of(stages: list[Generator], y: GridState, length: Scalar) -> Motion:
    """How to move the knots of `y` in a step of this `length`, given each stage's forces."""
    now = stages[0]
    mesh, x = now.mesh, y.x
    inner = mesh.inner(jnp.abs(y.p))
    tails = running_tails(inner)
    left = tails.above[0]
    rough = roughness(y.p, left)

    # The flux is relative to the travelling nodes, so it shows how the law's shape changes.
    peak = _sharpest_peak(now, x, y.p)
    speeds = _travel_speeds(stages, peak, length)
    unit = mesh.travel_profile(peak.centre)
    travel = speeds[0] * mesh.travel_profile(x) / unit
    flux = now.rates(x, jnp.diff(x), travel, rough).flux(y.p)

    at_knots = Tails(*map(mesh.at_knots, tails))
    mean = safe_divide(jnp.sum(inner * x), left, peak.centre)
    spread = jnp.sqrt(safe_divide(jnp.sum(inner * (x - mean) ** 2), left))
    scales = now.end_scales(mean, spread)
    wanted = mesh.wanted_places(y.knots, at_knots.scores(), scales)
    # Travel changes the distance to the ends, and so what the knots between should do.
    pace = _pace(mesh, at_knots, flux) + jnp.abs(speeds[0]) / mesh.room(peak.centre)
    # The knots lag a changing law by about one of their spacings.
    here = as_float(np.arange(len(wanted)))
    share = jnp.clip(pace * jnp.abs(length) - _NO_CHANGE, 0, _LARGEST_SHARE)
    share = jnp.minimum(share, _LARGEST_MOVE / jnp.max(jnp.abs(wanted - here)))
    moves = mesh.moved(y.knots, here + share * (wanted - here)) - y.knots
    relaxing = jnp.where(left > _LEAST_LEFT / 10, safe_divide(moves, length), 0)
    profile = mesh.travel_profile(y.knots) / unit
    return Motion(mesh, length, y.p, relaxing, profile, speeds, rough, tails, peak)


def _sharpest_peak(now: Generator, x: Points, p: Masses) -> Peak:
    """Averages over the masses `p` on the nodes `x`, weighted by the cube of g² u.

    Here u is the density. A high power picks out the sharpest peak. With any power of g² u,
    the drift of a stationary law averages zero, so such a law does not travel.
    """
    mesh = now.mesh
    drift, variance = now.node_coefficients(x)
    padded = jnp.concatenate([x[:1], x, x[-1:]])
    across = padded[2:] - padded[:-2]
    masses = mesh.inner(jnp.maximum(p, 0))
    height = variance * safe_divide(masses, across)
    weights = masses * safe_divide(height, jnp.max(height)) ** 3
    total = jnp.sum(weights)
    weights = safe_divide(weights, total)
    centre = jnp.where(total > 0, jnp.sum(weights * x), x[mesh.last // 2])
    width = jnp.sqrt(jnp.sum(weights * ((x - centre) ** 2 + (across / 4) ** 2)))
    speed = jnp.sum(weights * drift)
    pull = safe_divide(jnp.abs(jnp.sum(weights * (x - centre) * drift)), width**2)
    noise = jnp.sum(weights * variance)
    slow = _AT_REST * safe_divide(noise, width)
    share = jnp.clip(safe_divide(mesh.room(centre), _FAR * width) - 1, 0, 1)
    return Peak(centre, width, speed - jnp.clip(speed, -slow, slow), share, pull, noise)


def _travel_speeds(stages: list[Generator], peak: Peak, length: Scalar) -> Stages:
    """The speed of travel at each stage, which follows the mean drift at the peak's sides.

    A stage is implicit. It is solved by one step of Newton's method from the last one's speed.
    """
    sides = peak.centre + peak.share * peak.width * np.array([-1, 1], float_type())
    first = stages[0].coefficients(sides)[0]
    slope = peak.share * safe_divide(first[1] - first[0], sides[1] - sides[0])
    speeds = [peak.share * peak.speed]
    for i, row in enumerate(STAGE_WEIGHTS[1:].tolist(), 1):
        guesses = [*speeds, speeds[-1]]
        shift = length * sum(a * v for a, v in zip(row, guesses, strict=False))
        change = jnp.mean(stages[i].coefficients(sides + shift)[0] - first)
        target = speeds[0] + peak.share * change
        miss = jnp.where(peak.share > 0, target - speeds[-1], 0)
        speeds.append(speeds[-1] + miss / jnp.maximum(1 - length * row[i] * slope, 0.5))
    return jnp.stack(speeds)


def _pace(mesh: Mesh, tails: Tails, flux: Faces) -> Scalar:
    """How fast the law's scores move, in spacings of the knots for each unit of time.

    `tails` are at the knots. The smaller tail at a knot changes by the flux there, less
    the flux into the end on its side.
    """
    into_end = jnp.where(tails.below < tails.above, flux[0], flux[mesh.last - 1])
    change = mesh.at_knots(flux) - into_end
    tail = jnp.minimum(*tails) + _SMALLEST_MOVING_TAIL * (tails.below + tails.above)
    speeds = safe_divide(jnp.abs(change), tail * (1 + jnp.abs(tails.scores())) / 2)
    return jnp.max(speeds[1:-1])
