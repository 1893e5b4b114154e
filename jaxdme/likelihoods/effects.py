"""The likelihood with random effects integrated out.

    L = Π over groups of ∫ p(the group's data | z) φ(z) dz

Here z has a standard normal draw for each effect. A *rule* gives the points and the weights of
that integral, and an estimate of its error. The likelihood at each point is any other one.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from .._core.devices import Devices
from .._core.precision import float_type
from .._core.status import (
    Code,
    Status,
    contain_failure,
    earliest_failure,
    fail_unless,
    first_failure,
    or_else,
)
from .._core.trees import replaced, stop_gradients
from ..data.rows import device_members, is_exact_series
from ..data.series import group_numbers
from ..schedules.grouped import Grouped, with_draws_by_row
from ..schedules.random import map_random, random_in, rule_of
from .base import Likelihood
from .setup import Outcome, Setup

# The integrals of all the groups together may be off by this, in the log-likelihood.
ALLOWED = 0.005
# A law that is not normal may have features this much narrower than its standard deviation.
_NARROWER = 0.9
# The search for a mode ends at a step of this many standard deviations, or after so many steps.
_SETTLED = 0.1
_MOST_STEPS = 20
# A step goes at most this far in z, and at most doubles the standard deviations.
_LONGEST_STEP = 4.0
_LEAST_CURVATURE = 0.25
# Points at which the likelihood fails may have this share of a Gauss-Hermite rule's weight.
_MOST_LOST = 2e-3

# From the draws of all groups, or one row for them all, to the groups' outcomes.
AtDraws = Callable[[Float[Array, "*G d"]], Outcome]


class Integral(NamedTuple):
    """Each group's likelihood, and the law of its draws given its data, on K points."""

    outcome: Outcome
    points: Float[Array, "K G d"]
    weights: Float[Array, "K G"]


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The trapezoid rule for one effect, on `count` points within ±`reach`.

    All groups take the same points, so they still share their transition matrices. It fails
    for a group whose data fix its effect more closely than the points lie.
    """

    count: int
    reach: float

    def integral(self, at: AtDraws, groups: int, effects: int) -> Integral:
        z = np.linspace(-self.reach, self.reach, self.count, dtype=float_type())
        prior = np.exp(-(z**2) / 2)
        found = lax.map(at, z[:, None])
        logs = np.log(prior / prior.sum())[:, None]
        outcome, weights = _summed(found, logs)
        mean = jnp.sum(weights * z[:, None], axis=0)
        variance = jnp.sum(weights * (z[:, None] - mean[None]) ** 2, axis=0)
        # This is the rule's error for a normal law, by Poisson's summation formula.
        aliased = 2 * jnp.exp(-2 * (np.pi * _NARROWER / (z[1] - z[0])) ** 2 * variance)
        # What lies beyond the last sound point is about what lies on it.
        is_lost = jnp.pad(found.status != 0, ((1, 1), (0, 0)), constant_values=True)
        beyond = jnp.sum(weights, axis=0, where=is_lost[:-2] | is_lost[2:])
        points = jnp.broadcast_to(z[:, None, None], (self.count, groups, 1))
        return Integral(outcome._replace(error=aliased + beyond), points, weights)


@dataclasses.dataclass(frozen=True)
class AroundModes:
    """Adaptive Gauss-Hermite quadrature, with `count` points along each effect.

    Each group has its own points, around the mode of its law and scaled to its width.

    Reference:
        Liu and Pierce (1994), "A note on Gauss-Hermite quadrature".
    """

    count: int

    def integral(self, at: AtDraws, groups: int, effects: int) -> Integral:
        known = stop_gradients(
            eqx.filter_closure_convert(at, jnp.zeros((groups, effects)))
        )
        centre, root = _modes(known, groups, effects)
        u, shares = (
            np.array(list(itertools.product(a, repeat=effects)), float_type())
            for a in hermite_e.hermegauss(self.count)
        )
        shares = shares.prod(axis=1) / shares.prod(axis=1).sum()
        points = _placed(centre, root, u)
        found = lax.map(jax.checkpoint(at, prevent_cse=False), points)
        logs = (np.log(shares) + np.sum(u**2, axis=1) / 2)[:, None]
        logs += jnp.linalg.slogdet(root)[1][None] - jnp.sum(points**2, axis=2) / 2
        outcome, weights = _summed(found, logs)
        lost = jnp.sum(jnp.where(found.status != 0, shares[:, None], 0), axis=0)
        failure = jax.vmap(earliest_failure, 1)(found.status)
        status = first_failure(outcome.status, jnp.where(lost > _MOST_LOST, failure, 0))
        # The rule misses the Hermite term of twice the highest degree that it can see, which
        # is about the square of that one. Three points see skewness only as a shifted mean.
        degrees = [self.count - 1, *[1] * (self.count == 3)]
        terms = np.hstack([_hermite(u, degree) for degree in degrees])
        error = jnp.sum(
            jnp.sum(weights[..., None] * terms[:, None], axis=0) ** 2, axis=1
        )
        return Integral(outcome._replace(status=status, error=error), points, weights)


Rule = Lattice | AroundModes
# By the number of effects: the rules in the order of their cost; and those that compiled code
# holds, which cannot add another.
_RULES: dict[int, tuple[Rule, ...]] = {
    1: (Lattice(27, 5.2), Lattice(81, 6.5), AroundModes(9), AroundModes(21)),
    2: (AroundModes(5), AroundModes(9), AroundModes(15)),
    3: (AroundModes(3), AroundModes(5), AroundModes(9)),
}
_WHEN_TRACED: dict[int, tuple[Rule, ...]] = {
    1: (Lattice(33, 5.5), AroundModes(15)),
    2: (AroundModes(9),),
    3: (AroundModes(7),),
}


def rules_for(setup: Setup) -> tuple[Rule, ...]:
    """The rules to try in turn: none if there is no effect, or if a fit has chosen one."""
    effects = random_in(setup)
    return _RULES[len(effects)] if effects and not rule_of(setup) else ()


def is_resolved(outcome: Outcome) -> Any:
    """Whether any integral over random effects in a total is accurate."""
    return outcome.error is None or outcome.error <= ALLOWED


class OverEffects(Likelihood):
    """Each of the `rules`, with the likelihood that gives its points their values.

    If `is_checked`, a rule that is not accurate gives way to the next, and the last fails.
    """

    inner: tuple[Likelihood, ...]
    rules: tuple[Rule, ...] = eqx.field(static=True)
    is_checked: bool = eqx.field(static=True)
    # Shares of an exact series may divide a group, whose integral needs all of it.
    is_whole: bool = eqx.field(static=True)

    def of_groups(self, setup: Setup) -> Outcome:
        if not self.is_checked:
            return self.integral(setup).outcome

        def checked(place: int) -> _Checked:
            outcome = self.integral(setup, place).outcome
            is_right = jnp.sum(outcome.error) <= ALLOWED
            rough = fail_unless(is_right, Status.EFFECTS_UNRESOLVED)
            outcome = outcome._replace(status=first_failure(outcome.status, rough))
            found = _Checked(outcome, earliest_failure(outcome.status))
            if place + 1 == len(self.rules):
                return found
            again = functools.partial(checked, place + 1)
            return or_else(found, jax.checkpoint(again, prevent_cse=False))

        return checked(0).outcome

    def integral(self, setup: Setup, place: int = 0) -> Integral:
        """By the rule at this `place`."""
        inner = self.inner[place]
        group_of_row, groups = inner.groups_of_rows(setup)

        def run(arguments: tuple) -> tuple[Outcome, Code]:
            setup, z = arguments
            z = z if z.ndim == 1 else z[group_of_row]
            found = inner.of_groups(with_draws_by_row(setup, z, len(setup.data.t)))
            # A NaN would reach the gradient of every group, so it fails them all.
            finite = fail_unless(jnp.isfinite(jnp.sum(found.value)), Status.BAD_DATA)
            spoilt = jnp.where(
                finite != 0, first_failure(found.status.max(), finite), 0
            )
            return found._replace(status=first_failure(found.status, spoilt)), spoilt

        def at(z: Array) -> Outcome:
            return contain_failure(run, (setup, z))

        return self.rules[place].integral(at, groups, len(random_in(setup)))

    def groups_of_rows(self, setup: Setup) -> tuple[Any, int]:
        return self.inner[0].groups_of_rows(setup)

    def shares(self, devices: Devices) -> list | None:
        return [] if self.is_checked or self.is_whole else self.inner[0].shares(devices)

    def divided(self, count: int) -> list | None:
        return (
            [None] if self.is_checked or self.is_whole else self.inner[0].divided(count)
        )

    def with_share(self, setup: Setup, share: Any) -> tuple[Likelihood, Setup]:
        inner, setup = self.inner[0].with_share(setup, share)
        return replaced(self, inner=(inner,)), setup


class _Checked(NamedTuple):
    outcome: Outcome
    status: Code


def over_effects(
    setup: Setup, prepare: Callable[[Setup], tuple[Likelihood, Setup]]
) -> tuple[OverEffects, Setup]:
    """The likelihood of a setup that has effects. `prepare` gives that of one without."""
    effects = random_in(setup)
    chosen = rule_of(setup)
    rules = (chosen,) if chosen else _WHEN_TRACED[len(effects)]
    both = [prepare(setup if isinstance(a, Lattice) else _apart(setup)) for a in rules]
    inner, ready = tuple(a for a, _ in both), both[0][1]
    ready = ready._replace(
        model=setup.model, forces=setup.forces, initial=setup.initial
    )
    return OverEffects(inner, rules, not chosen, is_exact_series(setup.data)), ready


def _apart(setup: Setup) -> Setup:
    """`setup` with effects that differ by group, so that no two groups share a matrix."""
    count = len(device_members(setup.data))
    sd = Grouped(
        (np.zeros(count),), group_numbers(setup.data), (tuple(range(count)),), None
    )
    own = map_random(
        lambda _, effect: replaced(effect, sd=sd), setup._replace(data=None)
    )
    return own._replace(data=setup.data)


def _summed(found: Outcome, logs: Any) -> tuple[Outcome, Float[Array, "K G"]]:
    """log Σ exp(`logs`) p over the points that did not fail, and each point's share of that."""
    is_sound = found.status == 0
    is_counted = is_sound | ~is_sound.any(axis=0)[None]
    terms = jnp.where(is_counted, jnp.where(is_sound, found.value, 0) + logs, -jnp.inf)
    value = logsumexp(terms, axis=0)
    weights = lax.stop_gradient(jnp.exp(terms - value[None]))
    middle = len(terms) // 2
    status = jnp.where(is_sound.any(axis=0), 0, found.status[middle])
    variance = found.variance
    if variance is not None:  # The points share their random numbers.
        errors = jnp.sqrt(jnp.where(is_sound, lax.stop_gradient(variance), 0))
        variance = jnp.sum(weights * errors, axis=0) ** 2
    return Outcome(value, status, found.reached[middle], variance), weights


def _hermite(u: np.ndarray, degree: int) -> np.ndarray:
    """The Hermite polynomial of this degree, with a mean square of 1 under the normal law."""
    values = hermite_e.hermeval(u, [0] * degree + [1])
    return (values / np.sqrt(np.prod(np.arange(1.0, degree + 1)))).astype(u.dtype)


def _placed(centre: Array, root: Array, u: np.ndarray) -> Float[Array, "K G d"]:
    """centre + root · u, for each row of `u` and each group."""
    return centre[None] + jnp.sum(root[None] * u[:, None, None, :], axis=3)


def _modes(at: AtDraws, groups: int, effects: int) -> tuple[Array, Array]:
    """The mode of each group's draws, and a square root of their covariance about it.

    Each Newton step is for the parabola through points one standard deviation apart. That
    needs no derivative to be compiled, and suits the width of the whole law.
    """
    eye = np.eye(effects, dtype=float_type())
    first, second = np.triu_indices(effects, 1)
    stencil = np.vstack([0 * eye[:1], eye, -eye, eye[first] + eye[second]])

    def step(state: tuple) -> tuple:
        centre, root, before, _, count = state
        points = _placed(centre, root, stencil)
        logs = lax.map(at, points).value - jnp.sum(points**2, axis=2) / 2
        here, up, down, both = jnp.split(
            logs.T, [1, 1 + effects, 1 + 2 * effects], axis=1
        )
        mixed = up[:, first] + up[:, second] - both - here
        curvature = (2 * here - up - down)[..., None] * eye[None]
        curvature = (
            curvature.at[:, first, second].set(mixed).at[:, second, first].set(mixed)
        )
        is_sound = jnp.isfinite(logs).all(axis=0)[:, None]
        values, axes = jnp.linalg.eigh(
            jnp.where(is_sound[..., None], curvature, eye[None])
        )
        values = jnp.maximum(values, _LEAST_CURVATURE)
        # This square root is symmetric, so that the points turn smoothly with the parameters.
        scale = jnp.sum(
            (axes / jnp.sqrt(values)[:, None])[:, :, None] * axes[:, None], 3
        )
        shift = jnp.sum(scale * ((up - down) / 2)[:, None], axis=2)
        wider = jnp.sum(root[..., None] * scale[:, None], axis=2)
        move = jnp.sum(wider * shift[:, None], axis=2)
        move /= jnp.maximum(jnp.linalg.norm(move, axis=1) / _LONGEST_STEP, 1)[:, None]
        change = jnp.maximum(jnp.abs(shift), jnp.abs(jnp.log(values)) / 2)
        # A group whose points fail goes halfway back, and looks nearer by.
        return (
            jnp.where(is_sound, centre + move, (centre + before) / 2),
            jnp.where(is_sound[..., None], wider, root / 2),
            jnp.where(is_sound, centre, before),
            jnp.max(jnp.where(is_sound, change, 1)),
            count + 1,
        )

    def goes_on(state: tuple) -> Any:
        return (state[3] > _SETTLED) & (state[4] < _MOST_STEPS)

    zeros = jnp.zeros((groups, effects))
    start = zeros, jnp.tile(eye, (groups, 1, 1)), zeros, jnp.ones(()), jnp.int32(0)
    return lax.while_loop(goes_on, step, start)[:2]
