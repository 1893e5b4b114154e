"""DME on the normal family, for a process of several variables.

Each variable is mapped to the line, and the law there is taken to be normal. Its equations
of motion are in `families.many.normal`. Here are their error's measure, and Bayes' rule.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core import small
from ..._core.arrays import as_float, safe_divide, safe_sqrt
from ..._core.kernel import as_one_kernel
from ..._core.precision import epsilon
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import only_if
from ..._core.types import Scalar
from ...families.many import normal
from ...families.many.normal import Packed, pack, unpack
from ...laws import Law
from ...laws.normal import lower_root, ranges_of
from ...processes import interval_of, parameter_status
from ...processes.flow import fastest_rate
from ...quadrature.cubature import normal_rule
from ...schedules.base import Cursor
from ..filter import FilterState, JointObservation, Seen
from ..problem import Problem
from .base import Equation, Evaluation, Tolerance, Update
from .conditioning import given_seen

# An error in a variable is measured in its standard deviation, or in this share of its own
# movement if that is more. A variable with no noise would otherwise allow no error.
_LEAST_SPREAD = 1e-3
# Rounding may move a variable by this share of its standard deviation.
_MOST_ROUNDING = 1e-2
# An error of this many roundings cannot be avoided.
_ROUNDINGS = 16
# The most nodes for an update to first order.
_FIRST_ORDER_NODES = 400


class NormalEquation(Equation):
    """The state is the mean and the covariance in mapped coordinates, packed in one vector.

    An evaluation's `response` is a vector here: one over the scale of each entry.
    """

    span: (
        Scalar  # the length of the solve, which is the slowest time scale that matters
    )
    degree = 2
    diverges_at_a_point = False

    @property
    def count(self) -> int:
        """The number of variables."""
        return len(self.forcing.model.domain)

    def start(self, problem: Problem) -> tuple[Scalar, Array, Code]:
        """A point needs no time to spread here, since a covariance of zero is a state."""
        model, alpha = self.forcing.at(0.0)
        y = normal.moments_of_law(model, problem.initial)
        is_inside = fail_unless(jnp.all(jnp.isfinite(y)), Status.STARTS_ON_AN_END)
        return (
            as_float(0.0),
            y,
            first_failure(parameter_status(model, alpha), is_inside),
        )

    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        model, alpha = self.forcing.at(t, cursor)
        found = normal.motion(model, alpha, y, self.nodes)
        y, velocity, slopes = lax.stop_gradient((y, found.velocity, found.slopes))
        rate = fastest_rate(slopes)
        # The scale of a mean is its variable's `unit`, and that of a covariance two units.
        _, covariance = unpack(y, self.count)
        movement = jnp.abs(velocity[: self.count]) / (rate + 1 / self.span)
        unit = jnp.maximum(safe_sqrt(jnp.diag(covariance)), _LEAST_SPREAD * movement)
        unit = jnp.maximum(unit, jnp.finfo(y.dtype).tiny ** 0.25)
        response = lax.stop_gradient(1 / pack(unit, jnp.outer(unit, unit)))
        # A trial stage that is not finite is no failure: its step is merely too long.
        is_defined = found.is_defined | ~jnp.all(jnp.isfinite(y))
        defined = fail_unless(is_defined, Status.UNDEFINED)
        status = first_failure(parameter_status(model, alpha), defined)
        return found.velocity, Evaluation(response, rate, status, t)

    def deviations(self, found: Evaluation, change: Array) -> Array:
        return found.response * change

    def error(self, y: Array, dy: Array, found: Evaluation, tol: Tolerance) -> Scalar:
        """That of the worst entry, beside its scale or the rounding that it cannot avoid."""
        rounding = _ROUNDINGS * epsilon() * jnp.abs(y)
        allowed = jnp.maximum(tol.rtol / found.response, rounding)
        # The sum passes on a NaN, which a compiled maximum may drop.
        return jnp.max(jnp.abs(dy) / allowed) + 0 * jnp.sum(dy)

    def law(self, t: Scalar, y: Array, cursor: Cursor = None) -> tuple[Law, Code]:
        """Its numbers cannot be believed if a variable's spread is lost in rounding."""
        model = self.forcing.model
        centre, covariance = unpack(y, self.count)
        is_mapped = np.array([not a.is_line for a in ranges_of(model.domain)])
        sd = safe_sqrt(jnp.diag(covariance))
        rounding = epsilon() * (jnp.abs(centre) + as_float(is_mapped))
        is_lost = jnp.any((sd > 0) & (rounding > _MOST_ROUNDING * sd)) & (t > 0)
        return normal.law_of_moments(model, y), fail_unless(~is_lost, Status.PRECISION)

    def update(self, state: FilterState, observation: JointObservation) -> Update:
        if observation.infinitesimal:
            return self._to_first_order(state.y, observation)
        y, total = as_one_kernel(lambda y: self._given_all(observation, y), state.y)
        return Update(y, total, self.law(state.t, state.y)[1])

    def _given_all(self, observation: JointObservation, y: Packed) -> tuple:
        """The state after each variable is seen in turn, and the log-probability of them all."""

        def if_seen(seen: Seen, moments: tuple, i: Any) -> tuple:
            given = functools.partial(self._given, seen, i)
            unseen = moments, jnp.zeros(())
            return only_if(seen.is_seen[i], lambda: given(moments), unseen)

        moments = unpack(y, self.count)
        total = jnp.zeros(())
        for seen in observation.parts:
            places = jnp.arange(len(seen.is_seen))
            moments, terms = lax.scan(functools.partial(if_seen, seen), moments, places)
            total += jnp.sum(terms)
        return pack(*moments), total

    def _given(self, seen: Seen, i: Any, moments: tuple) -> tuple[tuple, Scalar]:
        """The mean and covariance after one variable is seen, and that sight's log-probability.

        The other variables follow the seen one by their regression on it.
        """
        centre, covariance = moments
        # Masks take the place of indexing, whose derivative one kernel could not hold.
        is_own = jnp.arange(self.count) == jnp.asarray(seen.variables)[i]
        row = jnp.sum(jnp.where(is_own[:, None], covariance, 0), axis=0)
        mean, variance = (jnp.sum(jnp.where(is_own, a, 0)) for a in (centre, row))
        interval = interval_of(self.forcing.model, seen.variables[0])
        value = interval.to_line(jnp.clip(seen.states[i], *interval))
        observation = seen.observation and seen.observation(i)
        found = given_seen(mean, variance, interval, observation, value)
        # The part of the covariance that the seen variable explains shrinks with its variance.
        pull = safe_divide(row, safe_sqrt(variance))
        explained = jnp.outer(pull, pull)
        rest = jnp.where(is_own[:, None] | is_own[None, :], 0, covariance - explained)
        centre += found.shift * pull
        if observation is None:
            centre = jnp.where(is_own, value, centre)
        return (centre, rest + found.ratio * explained), found.log_probability

    def _to_first_order(self, y: Packed, observation: JointObservation) -> Update:
        """For a small log-likelihood f, each moment changes by its covariance with f."""
        law = normal.law_of_moments(self.forcing.model, y)
        points, weights = map(as_float, normal_rule(self.count, _FIRST_ORDER_NODES))
        offsets = small.inner(points, lower_root(law.covariance))
        values = observation.log_likelihood(law.states(law.centre[None] + offsets))
        mean = weights @ values
        pulls = offsets.T * (weights * (values - mean))[None]
        return Update(y + pack(jnp.sum(pulls, axis=1), pulls @ offsets), mean)
