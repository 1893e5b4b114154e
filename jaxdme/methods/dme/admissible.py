"""Keeping the effective forces admissible, and measuring the error of a step in them.

The forces η have a law only inside some linear constraints, which the manual calls walls.
The *slack* of a constraint is how far inside it η lies. DME's equation can drive η into a
constraint, and is then changed in one of two ways:

- An *open* family has no law on the constraint. The speed at which the slack closes is
  limited, so that η comes to rest just inside.
- A *closed* family has laws there, so η may arrive and slide along it.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import small
from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision, epsilon
from ..._core.types import Matrix, Scalar, Vector
from ...families import Closure, Constraints, Family, Projection
from ...families.projection import guarded_solve
from .base import Tolerance, attainable

# A slack closes no faster than this many relaxation rates times slack²/(usual slack). The
# square lets the forces settle there without making the equation stiff.
_CLOSING_RATE = 3000.0
# That limit takes hold smoothly, over speeds of this many relaxation rates times the slack.
_EASING = 100.0
# The approach stops at this share of the usual slack. Any closer, a power-law tail
# grows so long that it takes the nodes away from the bulk.
_LEAST_SLACK = 0.005
# The law hardly feels so small a slack, whose relative error may be this times √rtol.
_SLACK_TOLERANCE = 20.0
# That relative error is never more than this, so that no step crosses a constraint.
_LARGEST_SLACK_ERROR = 0.1
# Derivatives do feel the slack: second and first ones need these times √rtol instead.
_SLACK_TOLERANCES_OF_DERIVATIVES = 0.003, 0.05
# But they never ask for more than would an `rtol` that is tighter by this factor.
_MOST_TIGHTENING = 1e-4
# This share of a velocity may be the error of the nodes, in float64 and in float32.
_QUADRATURE_ERROR = 1e-4, 1e-2
# The error given to a step that breaks a constraint on its way, so that it is redone.
REJECTED = 10


class AdmissibleSet(eqx.Module):
    """The natural forces for which a closure exists in a family.

    A `response`, where it is an argument, is that of a `Projection`: the matrix from a
    change of the forces to the change of the law, in standard deviations.

    Attributes:
        constraints: Those of the closure.
        normalisable: The weaker ones, under which there is a law at all.
    """

    constraints: Constraints
    normalisable: Constraints
    closure: Closure = eqx.field(static=True)
    is_closed: bool = eqx.field(static=True)
    is_graded: bool = eqx.field(static=True)

    def __init__(self, family: Family, closure: Closure) -> None:
        self.constraints = family.constraints(closure)
        self.normalisable = family.constraints("moments")
        self.closure = closure
        self.is_closed = family.is_closed
        self.is_graded = family.is_graded(closure)

    def unit_slack(self, response: Matrix) -> Vector:
        """For each constraint, the slack that moves the law by one standard deviation."""
        moves = small.inner(self.constraints.normals, response)
        return lax.rsqrt(jnp.sum(moves**2, axis=1))

    def velocity(
        self, eta: Vector, found: Projection, usual_slack: Vector, rate: Scalar
    ) -> Vector:
        """dη/dt: the solution of the projection's equations that keeps to the constraints.

        A slack counts as small beside `usual_slack`, and a speed as fast beside `rate`.
        """
        slack = room = self.constraints.slack(eta)
        if not self.is_closed:
            room = jnp.maximum(slack - _LEAST_SLACK * usual_slack, 0)
        limits = -_CLOSING_RATE * (rate * room) * room / usual_slack
        guards = self.constraints, limits, self.is_graded, _EASING * (rate * room)
        velocity = guarded_solve(found.response, found.push, *guards)
        if self.is_closed:
            noise = self._drift_off(slack == 0, found.response, velocity)
            return velocity - lax.stop_gradient(noise)
        # A trial stage beyond a constraint has no law, and NaN makes the step shrink.
        return jnp.where(jnp.all(slack > 0), velocity, jnp.nan)

    def _drift_off(self, is_on: Any, response: Matrix, velocity: Vector) -> Vector:
        """The part of `velocity` that leaves a constraint by the quadrature's error alone.

        A log-normal law lies on a constraint. It must stay exactly there, since its long
        tail would magnify the least departure. `is_on` says which constraints have no slack.
        """
        normals = self.constraints.normals
        # The names are those of `guarded_solve`.
        inverse = small.inverse(response)
        reach = small.inner(normals, inverse.T)
        stiffness = jnp.sum(reach**2, axis=1)
        leaving = small.apply(normals, velocity)
        speed_squared = jnp.sum(small.apply(response, velocity) ** 2)
        noise = by_precision(*_QUADRATURE_ERROR) ** 2 * speed_squared * stiffness
        is_noise = is_on & (leaving**2 < noise)
        pressure = jnp.where(is_noise, leaving / stiffness, 0)
        part = small.apply(inverse, small.combine(pressure, reach))
        # The force that is held loses its whole velocity, so that it stays exactly zero.
        is_held = small.combine(is_noise.astype(part.dtype), jnp.abs(normals)) > 0
        return jnp.where(is_held, velocity, part)

    def error(self, eta: Array, dy: Array, response: Matrix, tol: Tolerance) -> Scalar:
        """A step's error `dy` in the forces, over its tolerance.

        It is measured by what it does to the law, in standard deviations. That has no
        units, and ignores errors along nearly collinear observables, which cancel.

        The relative error of each slack counts too. It counts for more if derivatives of
        order 1 or 2 are wanted: the time at which a constraint takes hold moves with the
        forces, and each derivative magnifies the error of the steps there.
        """
        in_law = small.apply(response, dy)
        rounding = rounding_of(eta, response)
        in_slack = small.apply(self.constraints.normals, dy)
        of_slack = jnp.sum(safe_divide(in_slack, self.constraints.slack(eta)) ** 2)

        def over(rtol: Scalar) -> Scalar:
            of_law = jnp.sum((in_law / jnp.maximum(rtol, rounding)) ** 2)
            if self.is_closed:
                return jnp.sqrt(of_law + self.overshoot(eta, response, rtol) ** 2)
            allowed = jnp.minimum(_SLACK_TOLERANCE**2 * rtol, _LARGEST_SLACK_ERROR**2)
            return jnp.sqrt(of_law + of_slack / allowed)

        rtol, order = tol
        share = jnp.where(order > 1, *as_float(_SLACK_TOLERANCES_OF_DERIVATIVES))
        wanted = jnp.where(order > 0, jnp.sqrt(of_slack / rtol) / share, 0)
        most = over(attainable(_MOST_TIGHTENING * rtol))
        return jnp.maximum(over(rtol), jnp.minimum(wanted, most))

    def overshoot(self, eta: Vector, response: Matrix, rtol: Scalar) -> Scalar:
        """How far `eta` lies beyond the constraints, as an error over its tolerance.

        In a closed family, that is what putting the forces back would do to the law. In an
        open one any crossing is too much.
        """
        if self.is_closed:
            change = small.apply(response, self.constraints.clip(eta) - eta)
            return jnp.sqrt(jnp.sum(change**2)) / rtol
        normals, offsets = self.constraints
        has_no_law = jnp.any(small.combine(eta, normals.T) <= offsets)
        return REJECTED * has_no_law.astype(eta.dtype)


def rounding_of(eta: Vector, response: Matrix) -> Vector:
    """What rounding the forces does to the law. No step can be more accurate than that."""
    return epsilon() * small.apply(jnp.abs(response), jnp.abs(eta))
