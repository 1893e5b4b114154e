"""The mean time τ(x) until a process under constant forces reaches a level.

    a τ′ + ½ g² τ″ = −1,   with τ = 0 at a level and τ′ = 0 at an end that reflects

The coefficients are taken as constant in each of some thousands of cells, where the
equation then has an exact solution (Allen and Southwell 1955; Scharfetter and Gummel
1969). Matching slopes gives a tridiagonal system. It is eliminated with no subtraction,
so a time of 1e100 keeps its digits.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import as_float, safe_divide
from .._core.precision import by_precision, float_type
from .._core.types import Flag, Points, Scalar, Vector
from .base import coefficients_of
from .domain import POWER_ERROR, mass_power
from .stopped import Stopped

_CELLS = 4000
# The cells are even within this distance of the law, in the logarithm or the logit.
_EVEN = 2.0
# An infinite side is cut this many e-folds beyond the law, in float64 and in float32.
_FURTHEST = 30, 12
# Stands in for the power of an end that attracts faster than any power.
_STEEPEST = 1e3


def mean_exit_time(
    process: Stopped, alpha: Vector, y: Points, weights: Points
) -> Scalar:
    """The mean of τ over the states `y` with these `weights`, or infinity.

    The states are in the coordinate of the stopped process. Those that are already on a
    level take no time.
    """
    domain = process.domain
    is_out = jnp.zeros(y.shape, bool)
    for end in domain.finite_ends():
        if process.levels[end.side] is not None:
            is_out |= y == end.at
    weights = jnp.where(is_out, 0, weights)
    v = domain.to_line(domain.inside(y))
    if all(domain.bounded):
        v = jnp.clip(v, *domain.trusted())
    centre = lax.stop_gradient(safe_divide(jnp.sum(weights * v), jnp.sum(weights)))
    ends = as_float(domain.trusted())
    if not all(domain.bounded):
        # On a half line y has the state's units, so the cells go by the law's own size.
        reach = centre + by_precision(*_FURTHEST) * as_float([-1, 1])
        wider = ends.at[0].min(reach[0]).at[1].max(reach[1])
        ends = jnp.where(np.array(domain.bounded), wider, reach)
    # The cells are evenly spaced in u, where v = centre + _EVEN·sinh u.
    first, last = jnp.arcsinh((ends - centre) / _EVEN)
    spacing = (last - first) / _CELLS
    u = first + spacing * (np.arange(_CELLS, dtype=float_type()) + 0.5)
    middles = centre + _EVEN * jnp.sinh(u)
    widths = jnp.exp(domain.log_stretch(middles)) * _EVEN * jnp.cosh(u) * spacing

    times, is_finite = _on_nodes(process, alpha, domain.from_line(middles), widths)
    places = (jnp.arcsinh((v - centre) / _EVEN) - first) / spacing
    mean = jnp.sum(weights * _cubic(times, jnp.clip(places, 0, _CELLS)))
    is_finite &= ~jnp.isnan(mean)  # NaN means that it overflowed.
    return jnp.where(jnp.sum(weights) > 0, jnp.where(is_finite, mean, jnp.inf), 0)


def _on_nodes(
    process: Stopped, alpha: Vector, x: Points, widths: Points
) -> tuple[Points, Flag]:
    """τ at the edges of the cells whose middles are `x`, and whether it is finite.

    Each edge has the equation (up + down + leak) τᵢ = up·τᵢ₊₁ + down·τᵢ₋₁ + right. The
    leak is zero except beside a level.
    """
    drift, variance = jax.vmap(functools.partial(coefficients_of, process, alpha))(x)
    source = 2 * widths / variance
    peclet = drift * source
    up = jnp.append(_bernoulli(-peclet) / widths, 0)
    down = jnp.pad(_bernoulli(peclet) / widths, (1, 0))
    shares = _upper_share(peclet)
    right = jnp.pad(source * shares, (1, 0)) + jnp.append(source * (1 - shares), 0)

    # τ is finite if some level `stops` the process, and it `returns` from every other side.
    stops = [jnp.array(False)] * 2
    leaks = [as_float(0.0)] * 2
    returns = jnp.array(True)
    for side, outer in enumerate((0, -1)):
        if not process.domain.bounded[side]:
            returns &= _falls_off(process, alpha, x[outer])
    for end in process.domain.finite_ends():
        outer = -end.side
        found = process.end_behaviour(alpha, end)
        is_level = process.levels[end.side] is not None
        stops[end.side] = found.is_reached & is_level
        power = mass_power(2 - found.noise_power - found.escape_power)
        returns &= stops[end.side] | (power > 0)
        # The time spent between the last cell and the end, where the mass is a power.
        beyond = safe_divide(2 * jnp.abs(x[outer] - end.at) / variance[outer], power)
        right = right.at[outer].add(beyond)
        # τ rises from a level as the distance to the power q, which may be very steeply.
        steepness = jnp.minimum(found.escape_power, _STEEPEST)
        first = jnp.abs(x[outer] - end.at) - widths[outer] / 2
        leaks[end.side] = jnp.where(stops[end.side], steepness / first, 0)

    def eliminate(before: tuple, row: tuple) -> tuple[tuple, tuple]:
        """One row of the forward sweep, which writes τᵢ as (1 − lost)·τᵢ₊₁ + rest."""
        lost, rest = before
        up, down, right, leak = row
        pivot = up + down * lost + leak
        lost = (down * lost + leak) / pivot
        rest = (right + down * rest) / pivot
        return (lost, rest), (up / pivot, rest)

    def substitute(after: Scalar, row: tuple) -> tuple[Scalar, Scalar]:
        time = row[0] * after + row[1]
        return time, time

    zero = as_float(0.0)
    is_finite = returns & (stops[0] | stops[1])
    leak = jnp.zeros_like(up).at[0].set(leaks[0]).at[-1].set(leaks[1])
    # If τ is infinite, a leak everywhere keeps the arithmetic and its gradient finite.
    leak = jnp.where(is_finite, leak, 1)
    _, rows = lax.scan(eliminate, (zero, zero), (up, down, right, leak))
    return lax.scan(substitute, zero, rows, reverse=True)[1], is_finite


def _falls_off(process: Stopped, alpha: Vector, x: Scalar) -> Flag:
    """Whether the speed density, exp(∫2a/g²)/g², falls faster than 1/x at a far state."""
    coefficients = functools.partial(coefficients_of, process, alpha)
    (drift, variance), (_, slope) = jax.jvp(coefficients, (x,), (x,))
    return 2 * drift * x - slope < -(1 + POWER_ERROR) * variance


def _bernoulli(z: Points) -> Points:
    """The Bernoulli function z / (eᶻ − 1), without overflow or cancellation."""
    is_small = jnp.abs(z) < 1e-3
    size = jnp.where(is_small, 1, jnp.abs(z))
    falling = size * jnp.exp(-size) / -jnp.expm1(-size)
    return jnp.where(is_small, 1 - z / 2 + z**2 / 12, falling + jnp.maximum(-z, 0))


def _upper_share(z: Points) -> Points:
    """(1 − z/(eᶻ − 1)) / z: the share of a cell's source that its upper edge takes."""
    is_small = jnp.abs(z) < 0.05
    large = jnp.where(is_small, 1, z)
    series = 0.5 - z / 12 + z**3 / 720
    return jnp.where(is_small, series, (1 - _bernoulli(large)) / large)


def _cubic(values: Points, places: Points) -> Points:
    """Cubic interpolation of `values` at fractional indices, so that the slope is
    accurate too.
    """
    index = jnp.clip(jnp.floor(places), 1, len(values) - 3)
    s = places - index
    a, b, c, d = (values[index.astype(jnp.int32) + k] for k in (-1, 0, 1, 2))
    bend = (2 - s) * (a - 2 * b + c) + (1 + s) * (b - 2 * c + d)
    return b + s * (c - b) + s * (s - 1) * bend / 6
