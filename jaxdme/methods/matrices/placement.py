"""Where to put the nodes, from the process and its start alone.

A state is out of reach if the chance of getting there is below about exp(−S). The *action*
S is the larger of two bounds. One is the largest rise of the potential on the way. The
other is the cost of going that far in the time T, with the most help from the drift:

    S = max −∫ 2a/g² dx,        S = (∫ dx/g − T max(a/g))² / 2T

Each function that gives a span starts from two ranges of the initial law. Its *extent*
holds all but its faintest tails, and its *core* holds the bulk.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import as_float
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.types import Pair, Points, Scalar, Series
from ...processes import Interval, coefficients_of, interval_of
from ..forcing import Forcing
from ..problem import Problem
from .nodes import Flags
from .spacing import Spacing

# The drift and g² at each of some states, for each of some times.
Coefficients = Callable[[Points], tuple[Float[Array, "T k"], Float[Array, "T k"]]]

# Distances are tried over this many powers of ten to each side of a guess.
_DECADES = 12, 6
_DISTANCES = 768
# A start's node counts if it has this share of the heaviest one's weight.
_LEAST_WEIGHT = 1e-9
# A start of separate states has masses that ripple beyond them. So it gets margins of this
# share of their range.
_FOR_RIPPLES = 0.3
# An edge within this share of the span from an end of the domain moves onto it.
_NEAR_AN_END = 0.1
# Nodes that follow the law are first placed for a short time. That is this share of the
# time in which the drift changes the law's shape, but no less than the second share of the
# time to the first save.
_UNBENT = 0.05
_SOONEST = 1e-6
# Forces that change are looked at this many times.
_TIMES = 8
# For the path integral: the action within which a path may be pulled aside, and then that
# of the margin beyond, which is judged by the noise alone.
_PULLED = 2.0
_UNDRIVEN = 25.0
# The nodes span at least this many spacings of the floats.
_LEAST_FLOATS = 4096


def spacing_for(problem: Problem, kind: str | None) -> Spacing:
    """The spacing of the `kind` that the user named, or else one that suits the noise.

    The default is "root". On a half line it gets a knee at the furthest distance d at which
    g²/d is still within twice its least value, for a logarithm suits the noise beyond that.
    """
    interval = interval_of(problem.forcing.model)
    if interval.is_line:
        return Spacing("even", interval)
    if kind is not None or all(interval.bounded):
        return Spacing(kind or "root", interval)
    (end,) = interval.finite_ends()
    x, weights = problem.initial.nodes()
    typical = jnp.abs(jnp.sum(weights * x) - end.at)
    distances = jnp.where(typical > 0, typical, 1) * _factors()
    at_first = _coefficients(problem.forcing, jnp.zeros(1))
    _, (variance,) = at_first(end.at + end.inward * distances)
    ratios = jnp.where(variance > 0, variance / distances, jnp.inf)
    knee = jnp.max(jnp.where(ratios <= 2 * jnp.min(ratios), distances, 0))
    return Spacing("root", interval, knee)


def fixed_span(
    problem: Problem, spacing: Spacing, absorbs: Flags, action: Scalar
) -> Pair:
    """The span of fixed nodes: wherever the law can get with less than this `action`.

    With data, it can start afresh from any of them, and has only the longest gap to move.
    """
    extent, core = _ranges(problem, absorbs)
    if problem.cover is not None:
        core = _hull(core, problem.cover)
    gap = longest_unseen(problem)
    reach = _reach(_throughout(problem), spacing.interval, core, gap, action)
    return _span(problem, spacing, extent, reach)


def span_against_the_drift(problem: Problem, spacing: Spacing, gap: Scalar) -> Pair:
    """The span for the path integral: it holds the likeliest paths through unlikely data.

    Between two observations, which are at most `gap` apart, such a path either follows the
    drift or moves to where the drift is weaker. So wherever a²/g² falls on the way out from
    the data, the drift is counted as pushing outward.
    """
    extent, core = _ranges(problem, jnp.zeros(2, bool))
    if problem.cover is not None:
        core = _hull(core, problem.cover)
    whole = _throughout(problem)

    def pulled(x: Points) -> tuple[Array, Array]:
        drift, variance = whole(x)
        outward = jnp.sign(x[-1] - x[0])
        weakest = lax.cummin(drift**2 / variance, axis=1)
        weakens = drift**2 / variance <= weakest
        return jnp.where(weakens, outward * jnp.abs(drift), drift), variance

    def undriven(x: Points) -> tuple[Array, Array]:
        drift, variance = whole(x)
        return jnp.zeros_like(drift), variance

    interval = spacing.interval
    core = _reach(pulled, interval, core, problem.elapsed[-1], as_float(_PULLED))
    reach = _reach(undriven, interval, _hull(core, extent), gap, as_float(_UNDRIVEN))
    return _span(problem, spacing, extent, reach)


def first_span(
    problem: Problem, spacing: Spacing, absorbs: Flags, action: Scalar
) -> Pair:
    """The first span of nodes that follow the law: the range that the law will soon fill.

    The nodes will travel with the law, so only the drift relative to the start counts.
    """
    extent, core = _ranges(problem, absorbs)
    times = jnp.append(problem.elapsed, problem.forcing.end(problem.forcing.start()))
    soon = jnp.min(jnp.where(times > 0, times, problem.elapsed[-1])) / 2
    whole = _coefficients(problem.forcing, jnp.zeros(1))

    def speed(z: Pair) -> Pair:
        """The drift of z, by Itô's formula."""
        x, slope, bend = spacing.from_z(z, jnp)
        drift, variance = whole(x)
        return (drift[0] - variance[0] * bend / (2 * slope**2)) / slope

    # A narrow start must be resolved before the drift has bent it.
    z = spacing.to_z(spacing.interval.inside(core), jnp)
    bending = jnp.max(jnp.abs(jax.jvp(speed, (z,), (jnp.ones(2),))[1]))
    soon = jnp.clip(jnp.nan_to_num(_UNBENT / bending), _SOONEST * soon, soon)

    def relative(x: Points) -> tuple[Array, Array]:
        # A drift that spreads the law limits the span as one that confines it does.
        drift, variance = whole(x)
        return -jnp.sign(x - x[0])[None] * jnp.abs(drift - drift[:, :1]), variance

    reach = _reach(relative, spacing.interval, core, soon, action)
    return _span(problem, spacing, extent, reach)


def longest_unseen(problem: Problem) -> Scalar:
    """The longest time that passes with no observation."""
    return problem.elapsed[-1] if problem.longest_gap is None else problem.longest_gap


def _factors() -> np.ndarray:
    """Multiples of a guessed distance, which grow by a constant factor."""
    decades = by_precision(*_DECADES)
    return np.logspace(-decades, decades, _DISTANCES, dtype=float_type())


def _coefficients(forcing: Forcing, times: Series) -> Coefficients:
    """The function from states to their drift and g², with a row for each of `times`."""

    def at(t: Scalar, x: Points) -> tuple[Points, Points]:
        model, alpha = forcing.at(t)
        inside = interval_of(model).inside(x)
        return jax.vmap(lambda x: coefficients_of(model, alpha, x))(inside)

    return lambda x: jax.vmap(at, (0, None))(times, x)


def _throughout(problem: Problem) -> Coefficients:
    """`_coefficients` at times spread over the whole problem, or at one if none differ."""
    times = problem.elapsed[-1] * np.linspace(0, 1, _TIMES, dtype=float_type())
    if not problem.forcing.count_breaks() and problem.forcing.tree.is_stepwise:
        times = times[:1]
    return _coefficients(problem.forcing, times)


def _hull(first: Pair, second: Pair) -> Pair:
    """The least range that holds both. It ignores a NaN."""
    return jnp.stack([jnp.fmin(first[0], second[0]), jnp.fmax(first[1], second[1])])


def _ranges(problem: Problem, absorbs: Flags) -> tuple[Pair, Pair]:
    """The extent of the start, and its core, which reaches two standard deviations.

    Mass on an end that absorbs needs no nodes, unless it is all that there is.
    """
    x, weights = problem.initial.nodes()
    low, high = interval_of(problem.forcing.model)
    free = jnp.where(((x == low) & absorbs[0]) | ((x == high) & absorbs[1]), 0, weights)
    weights = jnp.where(jnp.max(free) > 0, free, weights)
    counts = weights > _LEAST_WEIGHT * jnp.max(weights)
    least = jnp.min(x, where=counts, initial=jnp.inf)
    extent = jnp.stack([least, jnp.max(x, where=counts, initial=-jnp.inf)])
    if problem.initial.is_discrete:
        return extent, extent
    weights = jnp.where(counts, weights, 0) / jnp.sum(weights, where=counts)
    x = jnp.clip(x, *extent)
    mean = jnp.sum(weights * x)
    sd = jnp.sqrt(jnp.sum(weights * (x - mean) ** 2))
    core = mean + as_float([-2, 2]) * sd
    # A skewed law may have no mass as far as that to one side.
    return extent, jnp.clip(core, *(mean + 0.8 * (extent - mean)))


def _reach(
    coefficients: Coefficients,
    interval: Interval,
    origins: Pair,
    duration: Scalar,
    action: Scalar,
) -> Pair:
    """The states below `origins[0]` and above `origins[1]` that cost `action` to reach.

    The time allowed is `duration`. If a finite end costs less, it is the answer.
    """
    factors = _factors()
    log_step = float(np.log(factors[1] / factors[0]))
    unit = jnp.max(jnp.abs(origins))
    lengths = jnp.where(unit > 0, unit, 1) * np.append(factors[:1] * 0, factors)

    def to_side(origin: Scalar, sign: Scalar, end: Scalar) -> Scalar:
        """The answer in the direction `sign`, in which the domain stops at `end`."""
        # The steps of the integrals grow with the distance, and shrink again toward a
        # finite end.
        room = jnp.clip(sign * (end - origin), 1e-30, by_precision(1e100, 1e30))

        def state(length: Array) -> Array:
            return origin - sign * room * jnp.expm1(-length / room)

        steps = (log_step * lengths * jnp.exp(-lengths / room))[None]
        drift, variance = coefficients(state(lengths))
        outward = sign * drift
        variance = jnp.maximum(variance, by_precision(1e-200, 1e-30))

        def integral(slopes: Array) -> Array:
            """From the origin to each state."""
            terms = jnp.where(steps > 0, slopes * steps, 0)
            return jnp.cumsum(terms, axis=1) - terms / 2

        # Over changing forces, each step is taken when that is easiest.
        potential = integral(jnp.min(-2 * outward / variance, axis=0, keepdims=True))
        climb = potential - lax.cummin(potential, axis=1)
        # `behind` is the distance in z = ∫dx/g that the strongest drift leaves to the noise.
        sd = jnp.sqrt(jnp.max(variance, axis=0, keepdims=True))
        push = lax.cummax(jnp.maximum(jnp.max(outward, axis=0)[None] / sd, 0), axis=1)
        behind = jnp.maximum(integral(1 / sd) - duration * push, 0)
        costs = jnp.fmax(climb, behind**2 / (2 * duration + 1e-30))[0]
        # The root of the action is nearly linear in the distance, so it is interpolated.
        is_beyond = ~(costs < action)
        i = jnp.maximum(jnp.argmax(is_beyond), 1)
        near, far = jnp.sqrt(costs[i - 1]), jnp.sqrt(costs[i])
        share = jnp.nan_to_num((action**0.5 - near) / (far - near))
        found = state(lengths[i - 1] + share * (lengths[i] - lengths[i - 1]))
        furthest = jnp.where(jnp.isinf(end), state(lengths[-1]), end)
        return jnp.where(is_beyond.any(), found, furthest)

    return jax.vmap(to_side)(origins, as_float([-1, 1]), as_float([*interval]))


def _span(problem: Problem, spacing: Spacing, extent: Pair, reach: Pair) -> Pair:
    """The span that holds two ranges of x. An edge near an end of the domain goes onto it."""
    interval = spacing.interval
    x = jnp.stack([extent, reach])
    x += as_float([[-1, 1]]) * _LEAST_FLOATS * epsilon() * jnp.abs(x)
    if spacing.kind == "log":
        x = interval.inside(x)
    start, later = spacing.to_z(jnp.clip(x, *interval), jnp)
    if problem.initial.is_discrete:
        start += as_float([-1, 1]) * _FOR_RIPPLES * (start[1] - start[0])
    span = _hull(start, later)
    limits = spacing.limits().astype(float_type())
    room = as_float([1, -1]) * (span - limits)
    is_near = (room < _NEAR_AN_END * (span[1] - span[0])) & spacing.reaches_ends
    return jnp.where(is_near, limits, jnp.clip(span, *limits))
