"""Finding the modes, widths and tails of a log density that has no closed form.

1. A scan brackets each place where the slope turns from rising to falling.
2. Bisection on the slope finds the mode in each bracket.
3. The fall of the density over a geometric series of distances gives each mode's width,
   and where each tail ends.

Every array has a fixed size, so that the search can be compiled.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.precision import by_precision, float_type
from .._core.trees import select
from .._core.types import Flag, Points, Scalar
from .coordinate import Coordinate
from .rule import Coverage, Placement

LogDensity = Callable[[Points], Points]

# The most modes that are followed. With fewer, some centres coincide.
_CENTRES = 4
# A logarithm or a logit has features about one unit wide, however flat the law is.
WIDEST_MAPPED = 1.5
# The sinh map is nearly linear within this many standard deviations of a centre.
WIDTH_IN_SD = 2.5
# A mode that is this many of the coverage's depths below the highest holds no mass.
_NEGLIGIBLE_DEPTHS = 1.5
# The points of a scan. Each zoom narrows it at least fourfold, up to a number of scans.
_SCAN = 64
_MOST_ZOOMS = 12
# A scan over which the log density varies by less than this lies within one mode's top.
_WITHIN_ONE_MODE = 200
# Bisection stops when the log density changes by less than this across every bracket,
# or when about all the bits of a float64 are used.
_BRACKET_CHANGE = 0.02
_MOST_HALVINGS = 50
# The fall of a normal's log density at one standard deviation.
_FALL_AT_ONE_SD = 0.5


def search(
    log_density: LogDensity, domain: Coordinate, coverage: Coverage
) -> Placement:
    """Place nodes on a log density in y. It must not carry gradients."""
    left, right, any_mode = _bracket_modes(log_density, domain, coverage.depth)
    height = without_nan(log_density)
    modes = _bisect(log_density, left, right)
    heights = height(modes)
    top = jnp.max(heights)
    origin = modes[jnp.argmax(heights)]
    # A centre whose mode holds no mass is moved to the highest, to add nodes there.
    significant = heights > top - _NEGLIGIBLE_DEPTHS * coverage.depth
    modes = jnp.where(significant, modes, origin)
    widths = WIDTH_IN_SD * _half_widths(height, modes)
    if not domain.is_line:
        widths = jnp.minimum(widths, WIDEST_MAPPED)
    # `top` only fills the place of the ends, which `with_tails` finds.
    placement = Placement(origin, modes - origin, widths, top, top, any_mode)
    return with_tails(height, placement, domain, coverage)


def without_nan(log_density: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`log_density`, with −∞ in place of NaN so that values can be compared."""

    def height(y: Array) -> Array:
        value = log_density(y)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return height


def with_tails(
    height: LogDensity, placement: Placement, domain: Coordinate, coverage: Coverage
) -> Placement:
    """Complete a placement with the ends of its tails, beyond its outermost centres.

    `height` is the log density. Its fall is measured at distances that double, less the
    growth of whatever the `coverage` says will be averaged.
    """
    origin, centres, widths, *_ = placement
    multiples = np.asarray(2.0 ** np.arange(-2, by_precision(38, 22)), float_type())
    top = height(origin[None])[0]
    found = placement.found & jnp.isfinite(top)
    ends = []
    for side, direction in enumerate((-1, 1)):
        outermost = jnp.argmax(direction * centres)
        distance = widths[outermost] * multiples
        drop = top - height(origin + centres[outermost] + direction * distance)
        # A low tail still holds mass if it is long.
        drop -= coverage.singular[side] * distance + jnp.log1p(multiples)
        found &= ~(drop[-1] < coverage.depth / 4)  # It may never fall off.
        if not domain.bounded[side]:
            growth = jnp.log1p(multiples) if domain.is_line else distance
            # Capped, so that a tail with few moments still ends somewhere.
            drop -= jnp.minimum(coverage.power * growth, 3 * coverage.depth)
        reach = _crossing(distance, drop, coverage.depth)
        ends.append(centres[outermost] + direction * reach)
    return Placement(origin, centres, widths, ends[0], ends[1], found)


def _crossing(distance: Points, drop: Points, level: float) -> Scalar:
    """Where `drop` passes `level` for good, assuming a power law between two distances."""
    indices = np.arange(len(distance), dtype=np.int32)
    last = jnp.max(jnp.where(drop < level, indices, 0))
    # The clips keep the exponent finite, and the 0.25 below errs outwards.
    before = jnp.clip(drop[last], level / 8, level)
    after = jnp.nan_to_num(drop[last + 1], nan=level)
    after = jnp.clip(after, level * 1.001, 8 * level)
    fraction = jnp.log(level / before) / jnp.log(after / before)
    ratio = distance[1] / distance[0]
    return distance[last] * ratio ** jnp.minimum(fraction + 0.25, 1)


def _bracket_modes(
    log_density: LogDensity, domain: Coordinate, depth: float
) -> tuple[Points, Points, Flag]:
    """Scan widely, then zoom in on the modes until the scan stops narrowing.

    A mode shows as a change of sign of the slope, however narrow it is. Returns the left
    and the right end of a bracket for each centre, and whether there is any mode.
    """
    low, high = domain.trusted()
    # The first grid is even within `inner` of zero, and geometric beyond that.
    inner = 0.01 if domain.is_line else 2.0
    limit = min(high, 1e15)
    ends = np.arcsinh(max(low, -limit) / inner), np.arcsinh(limit / inner)
    wide = np.asarray(inner * np.sinh(np.linspace(*ends, _SCAN)), float_type())
    even = np.linspace(0, 1, _SCAN, dtype=float_type())
    cells = np.arange(_SCAN - 1, dtype=np.int32)

    def scan(state: tuple) -> tuple:
        """The state is whether to go on, a count, the next grid, and the last with its peaks."""
        _, level, grid, _ = state
        value, slope = jax.jvp(log_density, (grid,), (jnp.ones_like(grid),))
        value = jnp.where(jnp.isnan(value), -jnp.inf, value)
        peak = (slope[:-1] > 0) & ~(slope[1:] > 0)
        step = jnp.diff(grid)
        # A concave peak lies below the tangents at the ends of its cell.
        ceiling = jnp.fmax(value[:-1] + slope[:-1] * step, value[1:] - slope[1:] * step)
        highest = jnp.max(jnp.where(peak, jnp.maximum(value[:-1], value[1:]), -jnp.inf))
        peak &= ceiling > highest - _NEGLIGIBLE_DEPTHS * depth
        # The next grid spans the cells with a peak, and one more on each side.
        start = jnp.maximum(jnp.min(jnp.where(peak, cells, _SCAN)) - 1, 0)
        stop = jnp.minimum(jnp.max(jnp.where(peak, cells, -1)) + 2, _SCAN - 1)
        # Stop once the modes fill the scan, or the scan lies within one mode's top.
        flat = jnp.max(value) - jnp.min(value) < _WITHIN_ONE_MODE
        narrows = (level == 0) | ((stop - start < _SCAN // 4) & ~flat)
        zoomed = grid[start] + (grid[stop] - grid[start]) * even
        go_on = narrows & jnp.any(peak) & (level < _MOST_ZOOMS)
        return go_on, level + 1, zoomed, (grid, peak)

    first = True, 0, wide, (wide, np.zeros(_SCAN - 1, bool))
    *_, (grid, peaks) = lax.while_loop(lambda state: state[0], scan, first)
    # Number the peaks from 1, and spread the centres evenly over those numbers.
    so_far = peaks[None, :] & np.tri(_SCAN - 1, dtype=bool)
    rank = jnp.sum(so_far, axis=1, dtype=jnp.int32)
    slots = np.arange(_CENTRES, dtype=np.int32)
    wanted = (2 * slots * (rank[-1] - 1) + _CENTRES - 1) // (2 * _CENTRES - 2) + 1
    cell = jnp.argmax(rank[None, :] >= wanted[:, None], axis=1)
    return grid[cell], grid[cell + 1], rank[-1] > 0


def _bisect(log_density: LogDensity, left: Points, right: Points) -> Points:
    """Halve the brackets until the log density barely changes across each."""

    def halve(state: tuple) -> tuple:
        _, count, left, right = state
        middle = (left + right) / 2
        _, slope = jax.jvp(log_density, (middle,), (jnp.ones_like(middle),))
        coarse = jnp.any(jnp.abs(slope) * (right - left) > _BRACKET_CHANGE)
        go_on = (coarse | (count < 3)) & (count < _MOST_HALVINGS)
        return go_on, count + 1, *select(slope > 0, (middle, right), (left, middle))

    *_, left, right = lax.while_loop(lambda a: a[0], halve, (True, 0, left, right))
    return (left + right) / 2


def _half_widths(height: LogDensity, modes: Points) -> Points:
    """How far from each mode the density falls as far as a normal's does at one sd.

    The curvature would not do: it is zero for exp(−x⁴).
    """
    distances = np.asarray(4.0 ** np.arange(-20, 20), float_type())
    offsets = np.concatenate([[0], distances, -distances]).astype(float_type())
    values = height((modes[:, None] + offsets[None, :]).ravel()).reshape(len(modes), -1)
    drops = (values[:, :1] - values[:, 1:]).reshape(len(modes), 2, -1).max(axis=1)

    def one(drop: Points) -> Scalar:
        first = jnp.argmax(drop > _FALL_AT_ONE_SD)
        # Between two distances, which differ fourfold, take the fall to be quadratic.
        fall = jnp.clip(drop[first], _FALL_AT_ONE_SD, 4**2 * _FALL_AT_ONE_SD)
        return jnp.asarray(distances)[first] * jnp.sqrt(_FALL_AT_ONE_SD / fall)

    return jax.vmap(one)(drops)
