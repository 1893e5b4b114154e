"""The rates of jumps between neighbouring nodes that move at the speeds v.

They give each node the drift b = a − v and the variance g², exactly:

    up = (g² + b h₋) / (h₊ (h₊ + h₋)),   down = (g² − b h₊) / (h₋ (h₊ + h₋))

for the gaps h₋ below and h₊ above. This is the Markov chain approximation of Kushner and
Dupuis (2001), "Numerical Methods for Stochastic Control Problems in Continuous Time". The
mean and the variance then change as they should on any mesh.

A rate is negative where |b| h > g². That is harmless where the masses are smooth. Where
they are not, g² is raised until it is zero, as by the switch of Jameson, Schmidt and
Turkel (1981).

The powers that describe an end of the domain are defined in `processes.domain`.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision
from ..._core.types import Flag, Pair, Points, Scalar, Vector
from ...processes import Process, coefficients_of, interval_of, parameter_status
from ...processes.base import may_rest_irregularly
from ...processes.domain import POWER_ERROR, End, EndBehaviour, mass_power
from .implicit import Faces, Masses, Rates
from .mesh import EndScales, Mesh, running_tails

# Masses are rough as their second difference grows between these shares of their sum.
_ROUGH = 0.05, 0.25
# Masses below this share of the whole count as rough, in float64 and in float32.
_NEGLIGIBLE = 1e-22, 1e-14
# Stands in for the power of an end that repels faster than any power.
_STEEPEST = 1e12
# An end's scale is probed at this share of the law's distance from it.
_PROBE = 1e-3
# A drift does not vanish on an end if, from this share of that distance to twice as far,
# it changes by less than the second share.
_TOUCHING = 1e-12
_STEADY = 0.1
# An absorbing end's scale is at most this many distances over its depth squared, for
# depths up to that of the least probability that counts.
_STEEP = 50
_DEEPEST_END = 14
# Noise whose variance vanishes as a higher power of the distance has no scale of its own.
_SCALE_FREE = 1.5
# With a higher power than this, too little mass is near an end for its node to matter.
_SINGULAR = 2


def roughness(p: Masses, whole: Scalar) -> Masses:
    """For each node, 0 if the masses are smooth there, and up to 1 if they are not.

    `whole` is the total mass between the two ends.
    """
    padded = jnp.pad(p, 1)
    least = by_precision(*_NEGLIGIBLE) * whole + by_precision(1e-300, 1e-36)
    bend = jnp.abs(padded[2:] - 2 * p + padded[:-2]) + least
    total = jnp.abs(padded[2:]) + 2 * jnp.abs(p) + jnp.abs(padded[:-2]) + least
    return jnp.clip((bend / total - _ROUGH[0]) / (_ROUGH[1] - _ROUGH[0]), 0, 1)


class Generator(NamedTuple):
    """A process and its forces at one time, as a Markov chain on the nodes of a mesh."""

    mesh: Mesh
    model: Process
    alpha: Vector

    def coefficients(self, x: Points) -> tuple[Points, Points]:
        """The drift and g² at each of the states `x`."""
        return jax.vmap(functools.partial(coefficients_of, self.model, self.alpha))(x)

    def node_coefficients(self, x: Points) -> tuple[Points, Points]:
        """The same at the nodes. An outer node takes its neighbour's, which are finite."""
        mesh = self.mesh
        inner = jnp.where(mesh.index < mesh.last, x, x[mesh.last - 1])
        return self.coefficients(jnp.where(mesh.index > 0, inner, x[1]))

    def end_powers(self) -> Pair:
        """The mass near each end goes as this power of the distance. 0 is an atom."""
        powers = [as_float(1.0)] * 2
        for end in interval_of(self.model).finite_ends():
            power = self.model.end_behaviour(self.alpha, end).power
            power = jnp.where(power < _STEEPEST, power, _STEEPEST)
            powers[end.side] = mass_power(power)
        return jnp.where(self.mesh.natural, jnp.stack(powers), 1)

    def rates(self, x: Points, gaps: Faces, speeds: Any, rough: Any) -> Rates:
        """The rates between nodes that are at `x`, and move at `speeds`.

        `gaps` are the differences of `x`, which a caller may know to more digits. `rough`
        is from `roughness`: where it is 1, no rate is negative.
        """
        mesh = self.mesh
        in_use = mesh.index[:-1] < mesh.last
        used_gaps = jnp.where(in_use, gaps, 0)
        drift, variance = self.node_coefficients(x)
        drift -= speeds
        # Beside an end that absorbs steeply, the drift is adjusted to give the right chance.
        stopping = list(self._stopping_ends())
        for end, behaviour, stops in stopping:
            q = behaviour.escape_power
            is_steep = stops & mesh.natural[end.side] & (q > 0) & (q < 1 - POWER_ERROR)
            exact = functools.partial(_exact_for_power, end, used_gaps, variance, q)
            drift = lax.cond(is_steep, exact, lambda drift: drift, drift)

        gaps = jnp.where(in_use, gaps, 1)
        below = jnp.concatenate([gaps[:1], gaps])
        above = jnp.concatenate([gaps, gaps[-1:]])
        shortfall = jnp.maximum(drift * above, -drift * below) - variance
        raised = variance + rough * jnp.maximum(shortfall, 0)
        # Divided in turn, since a product of two gaps can underflow.
        up = (raised + drift * below) / (above + below) / above
        down = (raised - drift * above) / (above + below) / below
        powers = self.end_powers()

        def leaving(side: int, node: Any, inward: int) -> Scalar:
            """The rate out of an outer `node`. An artificial edge simply reflects."""
            gap = gaps[node - side]
            near = variance[node + inward]
            reflected = jnp.maximum(near + inward * drift[node] * gap, 0)
            # If g² goes as the distance to the power k, this gives the end its power of mass.
            growth = safe_divide(variance[node + 2 * inward], near, 1)
            k = jnp.log(growth) / jnp.log(1 + gaps[node - side + inward] / gap)
            held = powers[side] * jnp.clip(2 - k, 1, 2) * near / 2
            return jnp.where(mesh.natural[side], held, reflected) / gap / gap

        up = jnp.where(mesh.index == 0, leaving(0, 0, 1), up)
        down = jnp.where(mesh.index == mesh.last, leaving(1, mesh.last, -1), down)
        # No mass may jump onto an end that would keep it, if the process cannot get there.
        for end, behaviour, stops in stopping:
            is_barred = stops & mesh.natural[end.side] & ~behaviour.is_reached
            if end.side == 0:
                down = jnp.where(is_barred & (mesh.index == 1), 0, down)
            else:
                up = jnp.where(is_barred & (mesh.index == mesh.last - 1), 0, up)
        up, down = jnp.where(in_use, up[:-1], 0), jnp.where(in_use, down[1:], 0)
        return Rates(up, down, parameter_status(self.model, self.alpha))

    def end_scales(self, mean: Scalar, spread: Scalar) -> EndScales:
        """How finely each end needs resolving, for a law of this mean and standard deviation."""
        powers = self.end_powers()
        lengths = [as_float(0.0)] * 2
        for side in np.flatnonzero(self.mesh.pinned).tolist():
            lengths[side] = self._end_length(side, mean, spread, powers[side] == 0)
        is_singular = (powers > 0) & (powers < _SINGULAR)
        for end, behaviour, stops in self._stopping_ends():
            is_steep = behaviour.escape_power < 1 - POWER_ERROR
            # Where the noise vanishes, a change of drift can put the end out of reach. What
            # its node holds that is not yet absorbed is then stuck, so that must be little.
            may_be_barred = behaviour.noise_power > POWER_ERROR
            is_own = stops & (np.arange(2) == end.side)
            is_singular = jnp.where(is_own, is_steep | may_be_barred, is_singular)
        return EndScales(jnp.stack(lengths), is_singular)

    def _end_length(
        self, side: int, mean: Scalar, spread: Scalar, absorbs: Flag
    ) -> Scalar:
        """The distance from a pinned end within which the law is a plain power of it.

        That is the distance d over which 2 a d / g² changes by one.
        """
        end = self.mesh.ends[side]
        inward = 1 - 2 * side
        reach = jnp.abs(mean - end)
        shares = as_float([_PROBE, 2 * _PROBE, _TOUCHING, 2 * _TOUCHING])
        x = end + inward * reach * shares
        drift, variance = self.coefficients(x)
        pushes = 2 * drift * (x - end) / variance
        length = jnp.fmin(reach, _PROBE * reach / jnp.abs(pushes[1] - pushes[0]))
        # While only exp(−depth) has been absorbed, the law is steep until close by.
        depth = jnp.fmin(2 * (reach / spread) ** 2, _DEEPEST_END)
        steep = _STEEP * reach / (1 + depth) ** 2
        length = jnp.where(absorbs, jnp.fmin(length, steep), length)

        # Noise with no scale wants nodes graded by the logarithm, down to any distance. But
        # a drift that does not vanish, such as a fixed harvest, would cross those ever faster.
        # The length is then that over which this drift doubles.
        probed, _, touching, farther = inward * drift
        is_driven = (touching < 0) & (farther > (1 + _STEADY) * touching)
        doubling = _PROBE * reach * jnp.abs(touching / (probed - touching))
        driven = jnp.where(is_driven, jnp.fmin(doubling, reach), 0)
        return jnp.where(variance[1] < 2**_SCALE_FREE * variance[0], length, driven)

    def _stopping_ends(self) -> Iterator[tuple[End, EndBehaviour, Flag]]:
        """Each end that may keep mass which the equation alone could send back.

        That is an end that is said to absorb, or one on which the process may rest. The flag
        says whether it does so under these forces.
        """
        interval = interval_of(self.model)
        for end in interval.finite_ends():
            is_said = interval.is_said_to_absorb(end.side)
            if is_said or may_rest_irregularly(self.model):
                behaviour = self.model.end_behaviour(self.alpha, end)
                yield end, behaviour, jnp.logical_or(is_said, behaviour.rests)


def _exact_for_power(
    end: End, gaps: Faces, variance: Points, q: Scalar, drift: Points
) -> Points:
    """The drift with which the jumps change d^q as the process does, at a distance d.

    The chance of escaping an end that absorbs goes as that power. For q < 1 it is too
    steep for a parabola on any mesh. Gaps that are not in use are zero.
    """
    order = slice(None, None, end.inward)
    gaps = gaps[order]
    is_inner = (gaps[:-1] > 0) & (gaps[1:] > 0)
    d = jnp.where(is_inner, running_tails(gaps).below, 2)
    inner = jnp.where(is_inner, gaps[:-1], 1) / d
    outer = jnp.where(is_inner, gaps[1:], 1) / d
    q = jnp.clip(q, POWER_ERROR, 1)
    # The slopes of the chords of d^q to each side, in units of d^q / d.
    is_first = inner >= 1
    fall = -jnp.expm1(q * jnp.log1p(-jnp.where(is_first, 0, inner)))
    before = jnp.where(is_first, 1, fall / inner)
    after = jnp.expm1(q * jnp.log1p(outer)) / outer
    # The jumps see this slope in place of q, and miss this much of half the curvature.
    slope = (inner * after + outer * before) / (inner + outer)
    missed = q * (q - 1) / 2 - (after - before) / (inner + outer)
    own = drift[order][1:-1]
    exact = (q * own + end.inward * missed * variance[order][1:-1] / d) / slope
    return drift + jnp.pad(jnp.where(is_inner, exact - own, 0), 1)[order]
