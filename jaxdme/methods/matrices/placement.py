"""Where to put the nodes, from the process and its start alone.

A state is out of reach if the chance of getting there is below about exp(−S), where the
*action* S is the larger of two bounds: the potential to climb, and the time that it takes.

    S = −∫ 2a/g² dx   over the worst stretch,        S = (∫ dx/g − T max(a/g))² / 2T
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.arrays import as_float
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.types import Pair, Points, Scalar, Series
from ...processes import Interval, coefficients_of, interval_of
from ..forcing import Forcing
from ..problem import Problem
from .spacing import Spacing

# The drift and g² at each of some states, for each of some times.
Coefficients = Callable[[Points], tuple[Float[Array, "T k"], Float[Array, "T k"]]]

# Distances are tried over this many powers of ten to each side of a guess.
_DECADES = 12, 6
_DISTANCES = 768
# A start's node counts if it has this share of the heaviest one's weight.
_LEAST_WEIGHT = 1e-9
# Separate states get margins of this share of their range, for their masses' ripples.
_FOR_RIPPLES = 0.3
# An edge within this share of the span from an end of the domain moves onto it.
_NEAR_AN_END = 0.1
# The first nodes are for this share of the drift's own time, but no less than the second
# share of the time to the first save.
_UNBENT = 0.05
_SOONEST = 1e-6
# The forces are looked at this many times.
_TIMES = 8
# Against the drift: the action that ends the pull on a path, and that of the margin beyond.
_PULLED = 2.0
_UNDRIVEN = 25.0
# The nodes span at least this many spacings of the floats.
_LEAST_FLOATS = 4096


def spacing_for(problem: Problem, kind: str | None) -> Spacing:
    """By default the root, which turns into a logarithm where g² outgrows the distance."""
    interval = interval_of(problem.forcing.model)
    if interval.is_line:
        return Spacing("even", interval)
    if kind is not None or all(interval.bounded):
        return Spacing(kind or "root", interval)
    (end,) = interval.finite_ends()
    x, weights = problem.initial.nodes()
    typical = jnp.abs(jnp.sum(weights * x) - end.at)
    distances = jnp.where(typical > 0, typical, 1) * _factors()
    variance = _coefficients(problem.forcing, jnp.zeros(1))(
        end.at + end.inward * distances
    )[1][0]
    ratios = jnp.where(variance > 0, variance / distances, jnp.inf)
    knee = jnp.max(jnp.where(ratios <= 2 * jnp.min(ratios), distances, 0))
    return Spacing("root", interval, knee)


def fixed_span(
    problem: Problem, spacing: Spacing, absorbs: Bool[Array, " 2"], action: Scalar
) -> Pair:
    """The range of z that holds the law at all times, and any data."""
    extent, core = _ranges(problem, absorbs)
    if problem.cover is not None:
        core = _hull(core, problem.cover)
    gap = longest_unseen(problem)
    reach = _reach(_throughout(problem), spacing.interval, core, gap, action)
    return _span(problem, spacing, extent, reach)


def span_against_the_drift(problem: Problem, spacing: Spacing, gap: Scalar) -> Pair:
    """The range of z that holds the likeliest paths through data that defy the drift.

    Such a path either follows the drift, or moves to where that is weaker.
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
    problem: Problem, spacing: Spacing, absorbs: Bool[Array, " 2"], action: Scalar
) -> Pair:
    """For nodes that follow the law: the range of z that it will soon fill, drift aside."""
    extent, core = _ranges(problem, absorbs)
    times = jnp.append(problem.elapsed, problem.forcing.end(problem.forcing.start()))
    soon = jnp.min(jnp.where(times > 0, times, problem.elapsed[-1])) / 2
    whole = _coefficients(problem.forcing, jnp.zeros(1))

    def speed(z: Pair) -> Pair:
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
    decades = by_precision(*_DECADES)
    return np.logspace(-decades, decades, _DISTANCES, dtype=float_type())


def _coefficients(forcing: Forcing, times: Series) -> Coefficients:
    def at(t: Scalar, x: Points) -> tuple[Points, Points]:
        model, alpha = forcing.at(t)
        inside = interval_of(model).inside(x)
        return jax.vmap(lambda x: coefficients_of(model, alpha, x))(inside)

    return lambda x: jax.vmap(at, (0, None))(times, x)


def _throughout(problem: Problem) -> Coefficients:
    times = problem.elapsed[-1] * np.linspace(0, 1, _TIMES, dtype=float_type())
    if not problem.forcing.count_breaks() and problem.forcing.tree.is_stepwise:
        times = times[:1]
    return _coefficients(problem.forcing, times)


def _hull(first: Pair, second: Pair) -> Pair:
    return jnp.stack([jnp.fmin(first[0], second[0]), jnp.fmax(first[1], second[1])])


def _ranges(problem: Problem, absorbs: Bool[Array, " 2"]) -> tuple[Pair, Pair]:
    """That of all but the faintest tails of the start, and that of its bulk.

    Mass on an end that absorbs needs no nodes, unless it is all that there is.
    """
    x, weights = problem.initial.nodes()
    low, high = interval_of(problem.forcing.model)
    free = jnp.where(((x == low) & absorbs[0]) | ((x == high) & absorbs[1]), 0, weights)
    weights = jnp.where(jnp.max(free) > 0, free, weights)
    counts = weights > _LEAST_WEIGHT * jnp.max(weights)
    extent = jnp.stack(
        [
            jnp.min(x, where=counts, initial=jnp.inf),
            jnp.max(x, where=counts, initial=-jnp.inf),
        ]
    )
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
    """The states below the first origin and above the second that cost this action."""
    factors = _factors()
    log_step = float(np.log(factors[1] / factors[0]))
    unit = jnp.max(jnp.abs(origins))
    lengths = jnp.where(unit > 0, unit, 1) * np.append(factors[:1] * 0, factors)

    def to_side(origin: Scalar, sign: Scalar, end: Scalar) -> Scalar:
        # The steps grow in proportion, and shrink again toward a finite end.
        room = jnp.clip(sign * (end - origin), 1e-30, by_precision(1e100, 1e30))

        def state(length: Array) -> Array:
            return origin - sign * room * jnp.expm1(-length / room)

        steps = (log_step * lengths * jnp.exp(-lengths / room))[None]
        drift, variance = coefficients(state(lengths))
        outward = sign * drift
        variance = jnp.maximum(variance, by_precision(1e-200, 1e-30))

        def integral(slopes: Array) -> Array:
            terms = jnp.where(steps > 0, slopes * steps, 0)
            return jnp.cumsum(terms, axis=1) - terms / 2

        # Over changing forces, each stretch is crossed when that is easiest.
        potential = integral(jnp.min(-2 * outward / variance, axis=0, keepdims=True))
        climb = potential - lax.cummin(potential, axis=1)
        sd = jnp.sqrt(jnp.max(variance, axis=0, keepdims=True))
        push = lax.cummax(jnp.maximum(jnp.max(outward, axis=0)[None] / sd, 0), axis=1)
        behind = jnp.maximum(integral(1 / sd) - duration * push, 0)
        costs = jnp.fmax(climb, behind**2 / (2 * duration + 1e-30))[0]
        is_beyond = ~(costs < action)
        i = jnp.maximum(jnp.argmax(is_beyond), 1)
        near, far = jnp.sqrt(costs[i - 1]), jnp.sqrt(costs[i])
        share = jnp.nan_to_num((action**0.5 - near) / (far - near))
        found = state(lengths[i - 1] + share * (lengths[i] - lengths[i - 1]))
        return jnp.where(
            is_beyond.any(), found, jnp.where(jnp.isinf(end), state(lengths[-1]), end)
        )

    return jax.vmap(to_side)(origins, as_float([-1, 1]), as_float([*interval]))


def _span(problem: Problem, spacing: Spacing, extent: Pair, reach: Pair) -> Pair:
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
