"""The ordinary differential equation for the effective forces.

    Cov(φ, A) dη*/dt = d⟨φ⟩/dt

The family supplies both sides for its test functions φ. Here the solution is kept within
the family's constraints, and a step's error is measured.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import small
from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision, epsilon
from ..._core.status import Code, first_failure
from ..._core.types import Matrix, Scalar, Vector
from ...families import Closure, Constraints, Projection
from ...families.projection import guarded_solve
from ...laws import Law
from ...models import Diffusion
from ...processes import has_one_variable
from ...schedules.base import Cursor
from ..forcing import Forcing
from .pairing import Pairing, family_for, paired
from .stiffness import MOST_FORCES

# A constraint's slack closes no faster than this many relaxation rates times
# slack²/target. The square lets the forces settle there without making the equation stiff.
_CLOSING_RATE = 3000.0
# That limit takes hold over speeds of this many relaxation rates times the slack.
_EASING = 100.0
# The approach stops at this share of the usual slack. Any closer, a power-law tail
# grows so long that it takes the nodes away from the bulk.
_LEAST_SLACK = 0.005
# The law hardly feels that slack, so its relative error need only be this times √rtol.
_SLACK_TOLERANCE = 20.0
# But never more than this, so that no step crosses a constraint.
_LARGEST_SLACK_ERROR = 0.1
# Derivatives do feel it: the first and the second need these times √rtol instead.
_SLACK_TOLERANCES_OF_DERIVATIVES = 0.05, 0.003
# The error given to a step that breaks a constraint on its way, so that it is redone.
REJECTED = 10
# This share of a velocity may be the error of the nodes, in float64 and in float32.
_QUADRATURE_ERROR = 1e-4, 1e-2


class Evaluation(NamedTuple):
    """What one evaluation of the equation found, besides the velocity."""

    response: Any  # from which the equation makes its `deviations`
    rate: Scalar  # at which the mean relaxes
    status: Code
    t: Scalar


class Equation(eqx.Module):
    """What the integrators need of any of DME's equations. The state is one vector."""

    forcing: Forcing
    # Whether a step may end beyond a constraint, which `admitted` then undoes.
    is_closed: eqx.AbstractVar[bool]
    # Whether the state falls as 1/t after a start at one point, as natural forces do.
    spreads_a_point: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of entries that `deviations` takes. The state may hold more after them."""

    @property
    def degree(self) -> int:
        """That of the highest moment that the state holds."""
        return self.size

    @property
    def has_implicit_steps(self) -> bool:
        """Whether our own loop may take them. It then asks for the `response`."""
        return False

    @abc.abstractmethod
    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        """dy/dt, which is NaN where the state has no law."""

    @abc.abstractmethod
    def error(self, y: Array, error: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        """A step's error over its tolerance."""

    def error_in_derivatives(
        self, y: Array, error: Array, rtol: Scalar, order: Scalar
    ) -> Scalar:
        """The same for derivatives of this order, where they ask for more than values."""
        return jnp.zeros((), y.dtype)

    def blank_response(self) -> Any:
        """Zeros in the shape of an evaluation's `response`."""
        return jnp.zeros((self.size, self.size))

    def response(self, found: Evaluation) -> Matrix:
        """The matrix of `deviations`."""
        return found.response

    def deviations(self, found: Evaluation, change: Array) -> Array:
        """What a change of the state does to the law, in standard deviations."""
        return small.apply(found.response, change)

    def admitted(self, eta: Array) -> Array:
        return eta

    def error_of_crossing(self, y: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        """Over the tolerance, for a state between a step's ends. Zero if it is admissible."""
        return jnp.zeros((), y.dtype)


class ForceEquation(Equation):
    """dη*/dt, where η* = s α* are the natural effective forces.

    `family` is the model whose stationary laws are used, or None for the process's own.
    """

    family: Diffusion | None
    constraints: Constraints
    normalisable: Constraints
    closure: Closure = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    is_closed: bool = eqx.field(static=True)

    def __init__(
        self,
        forcing: Forcing,
        closure: Closure,
        nodes: int | None,
        family: Diffusion | None = None,
    ) -> None:
        self.forcing = forcing
        self.family = family_for(forcing.model, family)
        self.closure = closure
        self.nodes = nodes
        laws = paired(*forcing.at(0.0), self.family).family
        self.constraints = laws.constraints(closure)
        self.normalisable = laws.constraints("moments")
        self.is_closed = laws.is_closed

    @property
    def size(self) -> int:
        return self.constraints.normals.shape[1]

    @property
    def has_implicit_steps(self) -> bool:
        return self.size <= MOST_FORCES

    def at(self, t: Any, cursor: Cursor = None) -> Pairing:
        return paired(*self.forcing.at(t, cursor), self.family)

    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        now = self.at(t, cursor)
        eta = self.admitted(y)
        return self.constrained(
            t, now, eta, *now.project(eta, self.closure, self.nodes)
        )

    def admitted(self, eta: Vector) -> Vector:
        """A step may cross a closed constraint by its own error, which this undoes."""
        return self.constraints.clip(eta) if self.is_closed else eta

    def constrained(
        self, t: Scalar, now: Pairing, eta: Vector, found: Projection, defined: Code
    ) -> tuple[Vector, Evaluation]:
        """The velocity of `eta`."""
        response = found.response
        slack = self.constraints.slack(eta)
        target = now.usual_slack(self.constraints, response)
        room = slack
        if not self.is_closed:
            room = jnp.maximum(slack - _LEAST_SLACK * target, 0)
        closing = now.pace(found) * room
        limits = -_CLOSING_RATE * closing * room / target
        graded = now.family.is_graded(self.closure)
        velocity = guarded_solve(
            response, found.push, self.constraints, limits, graded, _EASING * closing
        )
        if self.is_closed:
            noise = _off_the_constraints(self.constraints, eta, response, velocity)
            velocity -= lax.stop_gradient(noise)
        else:
            # A trial stage beyond a constraint has no law; NaN makes the step shrink.
            velocity = jnp.where(jnp.all(slack > 0), velocity, jnp.nan)
        status = first_failure(self.status(now), defined)
        response, rate = lax.stop_gradient((response, found.rate))
        return velocity, Evaluation(response, rate, status, t)

    def saves_at_once(self) -> int:
        """How many laws to summarise together, so that memory does not grow with them."""
        usual = 2048 if has_one_variable(self.forcing.model) else 64
        return max(usual * 64 // max(self.nodes or 64, 64), 1)

    def initial(self, eta: Vector, law: Law | None) -> Array:
        """The state for `law`, which is nearest `eta`. None stands for the law of `eta`."""
        return eta

    def error_of_crossing(self, y: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        eta = y[: self.size]
        if self.is_closed:
            return jnp.sqrt(self._undone(eta, found)) / rtol
        normals, offsets = self.constraints
        has_no_law = jnp.any(small.combine(eta, normals.T) <= offsets)
        return REJECTED * has_no_law.astype(y.dtype)

    def _undone(self, eta: Vector, found: Evaluation) -> Scalar:
        """The square of what putting `eta` back on the constraints does to the law."""
        change = small.apply(found.response, self.constraints.clip(eta) - eta)
        return jnp.sum(change**2)

    def status(self, now: Pairing) -> Code:
        return now.status((self.normalisable, self.constraints), self.closure)

    def error(self, y: Array, error: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        """A step's error over its tolerance.

        It is measured by what it does to the law, in standard deviations. That has no
        units, and ignores errors along nearly collinear observables, which cancel.
        """
        in_law = small.apply(found.response, error) / self.attainable(y, found, rtol)
        if self.is_closed:
            return jnp.sqrt(jnp.sum(in_law**2) + self._undone(y, found) / rtol**2)
        in_slack = small.apply(
            self.constraints.normals, error
        ) / self.constraints.slack(y)
        allowed = jnp.minimum(_SLACK_TOLERANCE**2 * rtol, _LARGEST_SLACK_ERROR**2)
        return jnp.sqrt(jnp.sum(in_law**2) + jnp.sum(in_slack**2) / allowed)

    def error_in_derivatives(
        self, y: Array, error: Array, rtol: Scalar, order: Scalar
    ) -> Scalar:
        """The time at which a constraint takes hold moves with the forces.

        Each derivative magnifies the error of the steps there, which shows in the slack.
        """
        in_slack = safe_divide(
            small.apply(self.constraints.normals, error[: self.size]),
            self.constraints.slack(y[: self.size]),
        )
        share = jnp.where(order > 1, *as_float(_SLACK_TOLERANCES_OF_DERIVATIVES[::-1]))
        return jnp.where(order > 0, jnp.sqrt(jnp.sum(in_slack**2) / rtol) / share, 0)

    def attainable(self, eta: Vector, found: Evaluation, rtol: Scalar) -> Vector:
        """`rtol` for each test function, or what rounding the forces does to it if more."""
        rounding = epsilon() * small.apply(jnp.abs(found.response), jnp.abs(eta))
        return jnp.maximum(rtol, rounding)


def _off_the_constraints(
    constraints: Constraints, eta: Vector, response: Matrix, velocity: Vector
) -> Vector:
    """The part of `velocity` that leaves a constraint by the quadrature's error alone.

    Without it a log-normal law stays so. Its tail would magnify the least departure.
    """
    inverse = small.inverse(response)
    reach = small.inner(constraints.normals, inverse.T)
    stiffness = jnp.sum(reach**2, axis=1)
    leaving = small.apply(constraints.normals, velocity)
    pace = jnp.sum(small.apply(response, velocity) ** 2)
    is_error = leaving**2 < by_precision(*_QUADRATURE_ERROR) ** 2 * pace * stiffness
    is_error &= constraints.slack(eta) == 0
    pressure = jnp.where(is_error, leaving / stiffness, 0)
    part = small.apply(inverse, small.combine(pressure, reach))
    # The force that is held must stay exactly zero.
    is_held = (
        small.combine(is_error.astype(eta.dtype), jnp.abs(constraints.normals)) > 0
    )
    return jnp.where(is_held, velocity, part)
