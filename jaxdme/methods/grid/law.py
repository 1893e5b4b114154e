"""The laws that masses in cells stand for.

`FokkerPlanck` gives a `MeshLaw`. Its base `GridLaw` is also the start of some saved fits, and
the fields of both are part of that file format.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision
from ..._core.trees import stop_gradients
from ..._core.types import Pair, Points, Scalar, Values
from ...laws import Law, compiled
from .mesh import running_tails, tail_depth

# Gauss-Laguerre nodes in an end cell, and the lowest log distance that they may have.
_END_NODES = 8
_DEEPEST = -80
# A mesh's tails are believed to this share of the depth that its knots follow.
_BELIEVED = 0.8
# Beyond that they are continued through the states at these shares of the believed depth.
# A coarse run continues from further in, so that this error shows in the estimate too.
_ANCHORS = 1, 0.75, 0.5
_COARSE_ANCHORS = 1, 0.3, 0.1
# A law is from a coarse run if it uses under this share of its cells.
_COARSE_SHARE = 0.7


def outermost(values: Points) -> Pair:
    return jnp.stack([values[0], values[-1]])


def cell_moments(x: Values, masses: Values) -> tuple[Scalar, Scalar]:
    """The mean and the variance of `masses` on the sorted states `x`.

    The mean is measured from a state within the law, so a large offset costs no digits.
    """
    middle = x[len(x) // 3]
    mean = middle + jnp.sum(masses * (x - middle))
    return mean, jnp.sum(masses * (x - mean) ** 2)


class GridLaw(Law):
    """Masses in the cells between `edges`.

    In each of the two end cells, the mass within a distance d of the outer edge goes as d to
    one of `exponents`. With the exponent 0 it is an atom on that edge.
    """

    edges: Float[Array, " cells+1"]
    masses: Float[Array, " cells"]
    exponents: Pair

    def nodes(self) -> tuple[Values, Values]:
        # Gauss-Laguerre in the logarithm of the distance is exact for ⟨log x⟩.
        depths, weights = map(as_float, np.polynomial.laguerre.laggauss(_END_NODES))

        def near(end: Scalar, inner: Scalar, exponent: Scalar) -> Values:
            """The nodes of an end cell. Only those of an atom may be on the end itself."""
            share = jnp.exp(jnp.maximum(-depths * safe_divide(1.0, exponent), _DEEPEST))
            x = end + (inner - end) * share
            x = jnp.where(x == end, jnp.nextafter(*stop_gradients((x, inner))), x)
            return jnp.where(exponent > 0, x, end)

        lower = near(self.edges[0], self.edges[1], self.exponents[0])
        upper = near(self.edges[-1], self.edges[-2], self.exponents[1])
        x = jnp.concatenate([lower, self.inner_states(), upper])
        p = self.masses
        return x, jnp.concatenate([p[0] * weights, p[1:-1], p[-1] * weights])

    def inner_states(self) -> Values:
        """The mean of each cell between the two end ones."""
        return (self.edges[2:-1] + self.edges[1:-2]) / 2

    def log_inner_density(self, x: Values) -> Values:
        """The log density, at states that are not on an end."""
        return self.log_prob(x)

    @compiled
    def density(self, x: Any) -> Values:
        """Linear between the inner cells' means, and a power law in an end cell."""
        cell, along, power = self._locate(x)
        mean_density = safe_divide(self.masses, jnp.diff(self.edges))
        inner = jnp.interp(x, self.inner_states(), mean_density[1:-1])
        at_end = mean_density[cell] * power * jnp.maximum(along, 1e-30) ** (power - 1)
        value = jnp.where((cell == 0) | self._is_last(cell), at_end, inner)
        return jnp.where((x < self.edges[0]) | (x > self.edges[-1]), 0, value)

    @compiled
    def cdf(self, x: Any) -> Values:
        cell, along, power = self._locate(x)
        share = _raised(along, power)
        share = jnp.where(self._is_last(cell), 1 - share, share)
        value = jnp.cumsum(self.masses)[cell] - self.masses[cell] * (1 - share)
        value = jnp.where(x >= self.edges[-1], 1, jnp.clip(value, 0, 1))
        return jnp.where(x < self.edges[0], 0, value)

    @compiled
    def quantile(self, q: Any) -> Values:
        running = jnp.cumsum(self.masses)
        cell = jnp.minimum(jnp.searchsorted(running, q), len(running) - 1)
        above = jnp.clip(safe_divide(running[cell] - q, self.masses[cell]), 0, 1)
        last = self._is_last(cell)
        power = self._power(cell)
        along = _raised(jnp.where(last, above, 1 - above), safe_divide(1.0, power))
        along = jnp.where(power > 0, along, 0) * jnp.diff(self.edges)[cell]
        return jnp.where(last, self.edges[-1] - along, self.edges[cell] + along)

    def log_likelihood(self, x: Scalar) -> Scalar:
        """The log density; or on an outer edge, the log of any atom's mass."""
        at_end = x == outermost(self.edges)
        atom = jnp.sum(outermost(self.masses), where=at_end & (self.exponents == 0))
        inside = jnp.where(at_end.any(), self.edges[len(self.edges) // 2], x)
        on_end = jnp.where(atom > 0, jnp.log(jnp.where(atom > 0, atom, 1)), -jnp.inf)
        return jnp.where(at_end.any(), on_end, self.log_inner_density(inside))

    def _locate(self, x: Values) -> tuple[Values, Values, Values]:
        """The cell of each x, the share of it that lies before x, and its exponent.

        In the last cell the share is measured from the upper edge, as its power law is.
        """
        cell = jnp.searchsorted(self.edges, x, side="right") - 1
        cell = jnp.clip(cell, 0, len(self.masses) - 1)
        along = safe_divide(x - self.edges[cell], jnp.diff(self.edges)[cell])
        along = jnp.clip(along, 0, 1)
        return cell, jnp.where(self._is_last(cell), 1 - along, along), self._power(cell)

    def _is_last(self, cell: Values) -> Values:
        return cell == len(self.masses) - 1

    def _power(self, cell: Values) -> Values:
        """The exponent of each cell. An inner cell is filled evenly, so it has 1."""
        others = jnp.where(self._is_last(cell), self.exponents[1], 1)
        return jnp.where(cell == 0, self.exponents[0], others)


def _raised(base: Values, power: Values) -> Values:
    """base^power with 0⁰ = 1, and a finite gradient at zero."""
    at_zero = jnp.where(power > 0, 0.0, 1.0)
    return jnp.where(base > 0, jnp.where(base > 0, base, 1) ** power, at_zero)


class MeshLaw(GridLaw):
    """Masses in cells, each of which has its mean at one of `states`.

    Cells that a coarse run does not use have no width and no mass.
    """

    states: Float[Array, " cells"]

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        return cell_moments(self.states, self.masses)

    def inner_states(self) -> Points:
        return self.states[1:-1]

    def mirrored(self) -> "MeshLaw":
        """The law of −x, whose cdf keeps the digits of this law's upper tail."""
        parts = -self.edges, self.masses, self.exponents, -self.states
        return MeshLaw(*(part[::-1] for part in parts))

    def log_inner_density(self, x: Values) -> Values:
        """The log density, interpolated, and continued by a parabola in the far tails.

        So an outlier, or a poor guess in a fit, has a finite likelihood and a gradient. On
        each side the parabola passes through three *anchors*, which are states in the tail.
        """
        below, above = running_tails(jnp.pad(self.masses[1:-1], 1))
        used = jnp.sum(jnp.diff(self.edges) > 0)
        depth = _BELIEVED * tail_depth(used)
        is_coarse = used < round(_COARSE_SHARE * len(self.masses))
        depths = depth * jnp.where(is_coarse, *as_float([_COARSE_ANCHORS, _ANCHORS]))
        faces = self.edges[1:-1]
        lower = _tail_states(below, faces, depths)
        anchors = jnp.stack([lower, _tail_states(above[::-1], faces[::-1], depths)])
        # If more than the believed tail lies beside an end, that side is not continued.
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
        """The coordinate in which a tail is continued.

        It is x, or the logarithm of the distance from an end where the density is a power of that.
        """
        is_power = self.exponents[side] != 1
        distance = jnp.where(is_power, jnp.abs(x - self.edges[-side]), 1)
        distance = jnp.maximum(distance, by_precision(1e-300, 1e-36))
        return jnp.where(is_power, jnp.log(distance), x)

    def _interpolated(self, x: Values) -> Values:
        """The log density, by a parabola through the three nearest cells.

        The parabola is in the logit between the outer edges, where a power law is a line.
        """
        tiny = by_precision(1e-300, 1e-36)
        widths = jnp.diff(self.edges)
        used = jnp.sum(widths > 0, dtype=jnp.int32)
        widths = jnp.where(widths > 0, widths, 1)
        logs = jnp.log(jnp.maximum(self.masses, tiny) / widths)
        low, high = outermost(self.edges)
        cell = self._locate(x)[0]
        in_end = (cell == 0) | self._is_last(cell)
        middle = jnp.clip(cell, 2, used - 3)
        centre = self.states[middle]

        def logit(x: Values) -> Values:
            return jnp.log((x - low) / (centre - low) * ((high - centre) / (high - x)))

        before, after = logit(self.states[middle - 1]), logit(self.states[middle + 1])
        previous, own, following = logs[middle - 1], logs[middle], logs[middle + 1]
        rise_before, rise_after = (previous - own) / before, (following - own) / after
        y = logit(jnp.where(in_end, centre, x))
        change = (rise_after - rise_before) * (y - before) / (after - before)
        # Beside a cell that is empty, a parabola would overshoot.
        highest = jnp.maximum(jnp.maximum(previous, following), own)
        value = jnp.minimum(own + y * (rise_before + change), highest + 1)
        return jnp.where(in_end, jnp.log(jnp.maximum(self.density(x), tiny)), value)


def _drop_beyond(anchors: Points, logs: Points, x: Values) -> Values:
    """How far the parabola through the `logs` at three `anchors` falls from the first to x.

    It is not allowed to rise, or to bend upward.
    """
    gaps = jnp.abs(jnp.diff(anchors))
    slopes = safe_divide(jnp.diff(logs), gaps)
    bend = jnp.maximum(safe_divide(slopes[0] - slopes[1], jnp.sum(gaps)), 0)
    distance = jnp.abs(x - anchors[0])
    return distance * (jnp.maximum(slopes[0], 0) + bend * (distance + gaps[0]))


def _tail_states(tail: Points, faces: Points, depths: Points) -> Points:
    """The states at which a `tail`, given at `faces`, is exp(−depths) of its last value."""
    logs = jnp.log(jnp.maximum(safe_divide(tail, tail[-1]), by_precision(1e-60, 1e-30)))
    return jnp.interp(-depths, logs, faces)
