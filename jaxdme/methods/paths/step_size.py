"""How long the paths' next step may be, judged from a few of them.

A *rate* here is one over a time scale on which the coefficients change along a path.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import as_float
from ..._core.trees import stop_gradients
from ..._core.types import Scalar, States, Vector
from ...processes import Process, Splitting, has_one_variable
from ...processes.base import is_said_to_absorb
from ...processes.splitting import splitting_of
from .near_ends import OUT_OF_REACH, is_fellers
from .reflection import has_pole, reflecting_ends
from .schemes import Step

# The default step, times the fastest rate. The bias goes as its square.
_STEP_IN_RATES = 0.1
# A rate such as m/n has no useful mean, so no path counts for over this many typical ones.
_LARGEST_RATE_RATIO = 10
# The bias of reflection falls more slowly, so there the rates count this many times.
_REFLECTION_CAUTION = 2.0
# Reflection is unstable in a step of over one time scale. This many default steps is safe.
_COARSEST_REFLECTION = 5.0
# Two reflecting ends are this many standard deviations of a step apart, so none touches both.
_STEPS_ACROSS = 6.0
# The bias of a Bessel step is of first order, so its rate counts this many times.
_BESSEL_CAUTION = 4.0
# A path whose squared distance is under this share of a step's variance is as good as on the end.
_ON_THE_END = 0.1
# Where a population can die out, this factor keeps that chance's bias under its sampling error.
_EXTINCTION_CAUTION = 2.0
# That is where the squared distance is under this many variances of one time scale.
_AT_RISK = 25.0
# After this many relaxation times, a millionth of the start is left.
_RELAXATIONS_TO_FORGET = 14.0
# Where an interval's coefficients are looked at, as shares of its width.
_SURVEY = (np.arange(64) + 0.5) / 64


def step_length(
    dt: Scalar | None, splitting: Splitting, x: States, longest: Scalar, pace: float
) -> Scalar:
    """The user's step `dt` or the default, shortened to one that reflection can bear.

    `x` is a few of the paths. The default is `pace` times the usual one, and no longer than
    `longest`.
    """
    steps = [Step(part, x, longest) for part in splitting.parts]
    default = pace * _STEP_IN_RATES / sum(map(_rate, steps), splitting.coupling_rate(x))
    wanted = jnp.fmin(default, longest) if dt is None else dt
    for step in steps:
        if (reflects := reflecting_ends(step)) is not None:
            limit = _COARSEST_REFLECTION * default
            if all(step.interval.bounded):
                limit = jnp.fmin((_survey(step)[0] / _STEPS_ACROSS) ** 2, limit)
            wanted = jnp.where(jnp.any(reflects), jnp.fmin(wanted, limit), wanted)
    return wanted


def _rate(step: Step) -> Scalar:
    """The mean rate over the paths, of the part's fastest variable.

    A path's rate is raised where an end makes the scheme less accurate: by reflection, by the
    chance of dying out, or by a Bessel step.
    """
    a, g2 = step.expansions()
    # The drift changes by its slope, and by its curvature as drift and noise move the path.
    bending = jnp.sqrt(jnp.abs(a.value * a.curvature))
    wandering = jnp.abs(g2.value * a.curvature**2) ** (1 / 3)
    rate = jnp.abs(a.slope) + (bending + wandering + jnp.abs(g2.curvature)) / 2
    ends = step.ends()
    if (reflects := reflecting_ends(step)) is not None:
        poles = reflects & jnp.stack([has_pole(step, end) for end, _ in ends])
        # Near a pole, a step must also be too short for the drift to outrun the noise.
        drift = jnp.where(jnp.any(poles), a.value, 0)
        cautious = _REFLECTION_CAUTION * (rate + g2.slope**2 / g2.value)
        cautious = jnp.maximum(cautious, drift**2 / g2.value)
        rate = jnp.where(jnp.any(reflects) & (g2.value > 0), cautious, rate)

    # A path may die out if noise can take it to a branching end within a few time scales.
    may_die_out = jnp.zeros(rate.shape, bool)
    for end, does in ends:
        is_near = (step.own - end.at) ** 2 * rate <= _AT_RISK * g2.value
        may_die_out |= is_fellers(does) & is_near
    rate *= jnp.where(may_die_out, _EXTINCTION_CAUTION, 1)

    # The rate of a path on a singular end means nothing, so that path does not count.
    counts = jnp.ones(rate.shape, bool)
    if step.may_be_singular:
        drift, variance = step.coefficients(step.interval.inside(step.own))
        for end, does in ends:
            steps_away = (step.own - end.at) ** 2 / (variance * step.h)
            counts &= ~(does.absorbs & (step.own == end.at))
            counts &= ~(does.reflects_faintly & (steps_away < _ON_THE_END))
            # A Bessel step takes the drift apart from the noise, so it must not outrun it.
            is_near = does.reflects_faintly & (steps_away < OUT_OF_REACH)
            rate += jnp.where(is_near, _BESSEL_CAUTION * drift**2 / variance, 0)

    # The typical rate is the geometric mean, which a few huge ones hardly move.
    logs = jnp.log(rate + 1e-30)
    typical = jnp.exp(jnp.mean(logs, axis=0, keepdims=True, where=counts))
    capped = jnp.minimum(rate, _LARGEST_RATE_RATIO * typical)
    means = jnp.mean(capped, axis=0, where=counts)
    return jnp.max(jnp.where(jnp.any(counts, axis=0), means, 0))


def memory(x: States, h: Scalar, model: Process, alpha: Vector) -> Scalar:
    """The time in which one variable between two reflecting ends forgets its start.

    It is infinite for any other process. In z = ∫dx/g, with the drift b, the slope of an
    expectation obeys the same equation with killing at the ends and growth at the rate db/dz.
    So it decays at least at π²/2L² − max db/dz, where L is the length of the interval in z.
    """
    if not has_one_variable(model) or is_said_to_absorb(model):
        return as_float(jnp.inf)
    step = Step(splitting_of(model, alpha).parts[0], x, h)
    if not all(step.interval.bounded) or (reflects := reflecting_ends(step)) is None:
        return as_float(jnp.inf)
    length, spreading = _survey(step)
    rate = np.pi**2 / (2 * length**2) - jnp.maximum(spreading, 0)
    forgets = jnp.all(reflects) & (rate > 0)
    return jnp.where(forgets, _RELAXATIONS_TO_FORGET / rate, jnp.inf)


def _survey(step: Step) -> tuple[Scalar, Scalar]:
    """A finite interval's length in z = ∫dx/g, and the largest slope of the drift in z."""
    own = as_float(step.interval.low + step.width * _SURVEY)
    given = step.part.given(step.x[np.arange(len(own)) % len(step.x)])
    (a, g2), (_, slope) = jax.jvp(given, (own,), (jnp.ones_like(own),))
    lengths = step.width / len(own) / jnp.sqrt(g2)
    b = (a - slope / 4) / jnp.sqrt(g2)
    return stop_gradients((jnp.sum(lengths), jnp.max(jnp.diff(b) / lengths[1:])))
