"""Bayes' rule for one normal variable, and an observation of it with any noise.

In ξ, the distance from the prior's mean in its standard deviations, the posterior is
proportional to exp(ℓ − ξ²/2), where ℓ is the log-likelihood. It is integrated around two
modes: the one that is reached by climbing from the prior's mean, and the one from the
observation. They differ only for an outlier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core import small
from ..._core.arrays import safe_divide, safe_sqrt
from ..._core.trees import select, without_gradient
from ..._core.types import Points, Scalar
from ...processes import Interval
from ...quadrature.rule import Placement, make_rule
from ...quadrature.search import WIDTH_IN_SD, without_nan

_NODES = 40
# The nodes reach this many of the prior's standard deviations beyond the modes.
_REACH = 7.5
# Newton's method stops when it would gain less than this, or after so many steps.
_SMALL_GAIN = 0.01
_MOST_STEPS = 60
# A mode that is this much lower in log density than the other holds no mass.
_NEGLIGIBLE = 40
_LOG_ROOT_TWO_PI = 0.9189385332046727


class Posterior(NamedTuple):
    """What an observation does to one normal variable."""

    log_probability: Scalar  # of the observation
    shift: Scalar  # of the mean, in the prior's standard deviations
    ratio: Scalar  # of the variance to the prior's


def given_seen(
    mean: Scalar, variance: Scalar, interval: Interval, observation: Any, value: Scalar
) -> Posterior:
    """The posterior of a variable on `interval`, whose image on the line has a normal prior.

    `value` is the image of the state that the `Observation` suggests. If `observation` is
    None, the variable was seen to have exactly that value.
    """
    sd = safe_sqrt(variance)
    if observation is None:
        shift = safe_divide(value - mean, sd)
        log_scale = jnp.log(jnp.where(sd > 0, sd, 1)) + interval.log_stretch(value)
        log_density = -(shift**2) / 2 - log_scale - _LOG_ROOT_TWO_PI
        return Posterior(jnp.where(sd > 0, log_density, -jnp.inf), shift, 0 * shift)
    log_likelihood, terms, _ = observation
    if interval.is_line and terms is not None and set(terms) == {"x", "x²"}:
        # The noise is normal, so the update is Kalman's.
        precision = -2 * terms["x²"]
        peak = terms["x"] / precision
        ratio = 1 / (1 + precision * variance)
        pull = precision * ratio * (peak - mean)
        total = log_likelihood(peak) + (jnp.log(ratio) - pull * (peak - mean)) / 2
        return Posterior(total, pull * sd, ratio)

    def on_the_line(y: Points) -> Points:
        y = y if interval.is_line else jnp.clip(y, *interval.trusted())
        return log_likelihood(interval.from_line(y))

    return given_any(mean, variance, on_the_line, value)


def given_any(
    mean: Scalar, variance: Scalar, log_likelihood: Callable, suggested: Scalar
) -> Posterior:
    """By quadrature. `suggested` is about where the likelihood peaks, and may be infinite."""
    sd = safe_sqrt(variance)

    def height(xi: Points) -> Points:
        return log_likelihood(mean + sd * xi) - xi**2 / 2

    guess = safe_divide(suggested - mean, sd)
    placement = without_gradient(lambda: _place(height, guess))
    rule = make_rule(placement, _NODES)
    # These lines change only derivatives. A sharp likelihood holds the posterior in place
    # as the prior moves, so the nodes are held with it, by a share from 0 to 1.
    held = 1 - (jnp.min(placement.widths) / WIDTH_IN_SD) ** 2
    unit = lax.stop_gradient(sd)
    widening = held * safe_divide(sd - unit, unit)
    moving = held * safe_divide(mean - lax.stop_gradient(mean), unit)
    xi = rule.points - (moving + widening * rule.points)

    logs = height(xi)
    top = lax.stop_gradient(jnp.max(logs))
    masses = rule.weights * jnp.exp(logs - top)
    total = small.total(masses)
    shift = small.total(masses * xi) / total
    ratio = small.total(masses * (xi - shift) ** 2) / total
    log_probability = jnp.log(total * (1 - widening)) + top - _LOG_ROOT_TWO_PI
    return Posterior(log_probability, shift, ratio)


class _Climb(NamedTuple):
    """Where the two searches for a mode stand."""

    xi: Points
    height: Points
    move: Points  # to try next
    curvature: Points


def _place(height: Callable[[Points], Points], guess: Scalar) -> Placement:
    """Centre nodes on the modes of `height` that Newton's method finds from 0 and `guess`."""

    def look(xi: Points) -> _Climb:
        """The height at `xi`, and Newton's step from there."""
        ones = jnp.ones_like(xi)
        (value, slope), (_, bend) = jax.jvp(
            lambda xi: jax.jvp(without_nan(height), (xi,), (ones,)), (xi,), (ones,)
        )
        # The prior alone has a curvature of 1, and a mode is taken to be no wider.
        curvature = jnp.fmax(-bend, 1)
        return _Climb(xi, value, jnp.nan_to_num(slope / curvature), curvature)

    def climb(state: tuple[Any, _Climb]) -> tuple[Any, _Climb]:
        """Take the move if it goes uphill, and otherwise shorten it."""
        steps, last = state
        trial = look(last.xi + last.move)
        shorter = last._replace(move=last.move / 4)
        return steps + 1, select(trial.height > last.height, trial, shorter)

    def unfinished(state: tuple[Any, _Climb]) -> Any:
        steps, last = state
        gains = last.curvature * last.move**2 / 2
        return jnp.any(gains > _SMALL_GAIN) & (steps < _MOST_STEPS)

    starts = jnp.stack([0 * guess, guess])
    first = look(jnp.where(jnp.isfinite(starts), starts, 0))
    _, last = lax.while_loop(unfinished, climb, (0, first))
    best = jnp.argmax(last.height)
    offsets = last.xi - last.xi[best]
    # Unless the second mode is distinct and has mass, both centres go exactly on the best
    # one, where they interleave their nodes.
    is_other = last.height > jnp.max(last.height) - _NEGLIGIBLE
    is_other &= offsets**2 * last.curvature[best] > 1
    centres = jnp.where(is_other, offsets, 0)
    curvatures = jnp.where(is_other, last.curvature, last.curvature[best])
    widths = WIDTH_IN_SD * lax.rsqrt(curvatures)
    ends = jnp.min(centres) - _REACH, jnp.max(centres) + _REACH
    return Placement(last.xi[best], centres, widths, *ends, jnp.array(True))
