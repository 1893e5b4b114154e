"""The effective forces that an initial law corresponds to.

A law of the family has forces of its own, and another law gets those of the nearest member.
A point has infinite forces, so DME starts a moment later, when the point has spread a little.
"""

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import derivative_order
from ..._core.types import Scalar, State, Vector
from ...families import ScalarFamily
from ...laws import Law, Point, Samples
from ...processes import coefficients_of
from ..problem import Problem
from .base import span_of
from .pairing import Pairing

# A point spreads for this share of its fastest time scale, in float64 and in float32.
BRIEF = 1e-5, 3e-3
# It spreads for longer, if need be, until its width is this share of its distance from
# zero. The forces of a narrower law would have no digits left for its skew.
NARROWEST = 2e-4, 2e-2
# A point in many variables spreads for this share of the time to the first save.
_BRIEF_IN_MANY = 1e-4, 1e-2
# It is then two states for each variable, which take 40 GB at this many variables.
_MOST_VARIABLES = 50_000


def starting_forces(
    now: Pairing, problem: Problem, nodes: int | None
) -> tuple[Scalar, Vector, Code]:
    """The first time, the natural forces then, and whether they match the initial law."""
    family = now.family
    law = problem.initial
    t = as_float(0.0)
    if (eta := family.forces_of(law)) is not None:
        # A law of a closed family may lie on a constraint, but any other must be inside.
        holds = family.has_law if family.is_closed else now.admissible.constraints.hold
        return t, eta, fail_unless(holds(eta), Status.CLOSURE_UNDEFINED)
    if isinstance(law, Point):
        if isinstance(family, ScalarFamily):
            return _from_one_number(now, problem, law.x)
        t, law = _spread_vector(now, problem, law.x)
    return t, *family.nearest(law, now.reference(), now.admissible.closure, nodes)


def before_any_event(problem: Problem, moment: Scalar) -> Scalar:
    """`moment`, cut to end well before the first save time or jump of a force."""
    forcing = problem.forcing
    events = jnp.append(problem.elapsed, forcing.end(forcing.start()))
    first = jnp.min(jnp.where(events > 0, events, jnp.inf))
    return lax.stop_gradient(jnp.minimum(moment, first / 4))


def _from_one_number(
    now: Pairing, problem: Problem, point: Scalar
) -> tuple[Scalar, Vector, Code]:
    """As `starting_forces`, for a point in one variable.

    With b the slope of the drift a, a time τ later the law has, to second order in τ,

        mean = x + a τ (1 + b τ/2),   variance = g² τ (1 + b τ).
    """
    interval = now.family.interval
    low, high = (interval.from_line(as_float(y)) for y in interval.trusted())
    x = interval.inside(point)
    inward = interval.from_line(jnp.clip(interval.to_line(x), *interval.trusted()))
    x += lax.stop_gradient(inward - x)
    drift, noise = coefficients_of(now.model, now.alpha, x)

    span = span_of(problem)
    brief = by_precision(*BRIEF)
    # The slope is a difference, taken inwards: at an end a derivative would be all rounding.
    reach = jnp.abs(drift) * brief * span + jnp.sqrt(noise * brief * span)
    room = jnp.stack([x - interval.low, interval.high - x])
    reach = jnp.minimum(reach, jnp.max(room) / 2) * jnp.where(room[0] > room[1], -1, 1)
    rise = coefficients_of(now.model, now.alpha, x + reach)[0] - drift
    slope = lax.stop_gradient(safe_divide(rise, reach))
    moment = brief / (jnp.abs(slope) + 1 / span)
    if not now.is_exact:
        # The point waits until it is wide enough, but never so long that τ² matters.
        until_wide = (by_precision(*NARROWEST) * x) ** 2 / noise
        moment = jnp.fmax(moment, jnp.minimum(until_wide, brief**0.6 / jnp.abs(slope)))
        # Second derivatives lose many more digits in a narrow law, so they wait longest.
        is_second = derivative_order((point, now.model, now.alpha)) > 1
        longest = brief**0.6 / (jnp.abs(slope) + 1 / span)
        moment = jnp.fmax(moment, jnp.where(is_second, longest, 0))
    moment = before_any_event(problem, moment)

    halfway = interval.inside(x + drift * moment / 2)
    variance = now.model.variance_at(now.alpha, halfway) * moment * (1 + slope * moment)
    mean = x + drift * moment * (1 + slope * moment / 2)
    # A reflecting end pushes the law inwards by about its width.
    margin = jnp.where(noise * moment > variance / 2, jnp.sqrt(variance), 0)
    mean = jnp.clip(mean, interval.low + margin, interval.high - margin)
    settings = now.reference(), now.admissible.closure
    eta, distance = now.family.with_moments(mean, variance, *settings)

    # The point was moved into the range that floats can handle. Unless it lay exactly on an
    # end, that move must be small beside its spread.
    is_far = (point - jnp.clip(point, low, high)) ** 2 > variance
    is_end = (point == interval.low) | (point == interval.high)
    in_range = fail_unless(is_end | ~is_far, Status.OUT_OF_RANGE)
    matched = fail_unless(distance < 1, Status.INITIAL_NOT_MATCHED)
    return moment, eta, first_failure(in_range, matched)


def _spread_vector(now: Pairing, problem: Problem, x: State) -> tuple[Scalar, Law]:
    """A moment, and a law with the mean and variances that the point `x` has by then.

    The law is a sample of two states for each variable, one on each side of the mean.
    """
    if len(x) > _MOST_VARIABLES:
        raise ValueError(
            f"DME starts from a Point of at most {_MOST_VARIABLES:,} variables, and this "
            f"has {len(x):,}. Pass forces as `initial`, for their stationary law."
        )
    elapsed = problem.elapsed
    first = jnp.min(jnp.where(elapsed > 0, elapsed, jnp.maximum(elapsed[-1], 1)))
    moment = lax.stop_gradient(by_precision(*_BRIEF_IN_MANY) * first)
    drift, noise = coefficients_of(now.model, now.alpha, x)
    mean = (x + drift * moment)[None]
    moves = jnp.diag(jnp.sqrt(len(x) * moment * noise))
    return moment, Samples(jnp.concatenate([mean + moves, mean - moves]))
