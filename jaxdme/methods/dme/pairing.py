"""A process at one time, paired with the family that DME projects it on.

For a law u of the family, the drift that would hold it still is ∂(g² u)/(2u). With e the
true drift less that, integration by parts gives, for any test function φ,

    d⟨φ⟩/dt = ⟨a φ′ + ½ g² φ″⟩ = ⟨e φ′⟩.

In a model's own family, e = (g²/2)(η − η*)·A′. In another it is computed on the nodes.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core import small
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.types import Flag, Matrix, Points, Scalar, Vector
from ...families import Closure, Constraints, Family, Nodes, Projection, ScalarFamily
from ...models import Diffusion, GeneralProcess, Model
from ...models.standard_families import default_family
from ...processes import (
    Process,
    coefficients_of,
    has_one_variable,
    interval_of,
    parameter_status,
)
from ...processes.base import describe_domain, is_said_to_absorb, undefined_among

# The most probability that may lie where a process is not defined.
_MOST_UNDEFINED = 1e-6
# The most that may lie beyond the range of sizes: far out, and next to an end, where a
# singular density has much of it.
_MOST_FAR_OUT = 1e-5
_MOST_ON_AN_END = 0.4


class Pairing(eqx.Module):
    model: Process
    alpha: Vector
    family: Family

    @property
    def is_exact(self) -> bool:
        """Whether the process is known to keep a law of the family in the family."""
        return False

    @abc.abstractmethod
    def reference(self, constraints: Constraints) -> Vector:
        """Some natural forces inside the constraints."""

    @abc.abstractmethod
    def usual_slack(self, constraints: Constraints, response: Matrix) -> Vector:
        """For each constraint, the slack beside which a smaller one counts as close."""

    @abc.abstractmethod
    def status(self, limits: tuple[Constraints, Constraints], closure: Closure) -> Code:
        """`limits` are the constraints of a normalisable law, and those of the closure."""

    @abc.abstractmethod
    def flow(self, nodes: Nodes, eta: Vector) -> tuple[Points, Points]:
        """e and g² on the nodes of the law of `eta`."""

    @abc.abstractmethod
    def project(
        self, eta: Vector, closure: Closure, nodes: int | None
    ) -> tuple[Projection, Code]:
        """How the law of `eta` starts to move, and whether the process is defined there."""

    def project_on(
        self, nodes: Nodes, eta: Vector, closure: Closure
    ) -> tuple[Projection, Code]:
        assert isinstance(self.family, ScalarFamily)
        drift, _ = self.flow(nodes, eta)
        noise = self.variance(nodes.moments()[0])
        return self.family.project_on(nodes, drift, noise, closure), jnp.int32(0)

    def pace(self, found: Projection) -> Scalar:
        """The rate at which the law changes."""
        return found.rate

    def variance(self, x: Scalar) -> Scalar:
        return coefficients_of(self.model, self.alpha, x)[1]


class OwnFamily(Pairing):
    """A model with its stationary laws, as in the paper."""

    true: Vector  # the natural forces

    @property
    def is_exact(self) -> bool:
        return self.family.is_invariant

    def reference(self, constraints: Constraints) -> Vector:
        return self.true

    def usual_slack(self, constraints: Constraints, response: Matrix) -> Vector:
        return constraints.slack(self.true)

    def status(self, limits: tuple[Constraints, Constraints], closure: Closure) -> Code:
        return first_failure(
            parameter_status(self.model, self.alpha),
            fail_unless(not is_said_to_absorb(self.model), Status.END_ABSORBS),
            fail_unless(limits[0].hold(self.true), Status.NOT_NORMALISABLE),
            fail_unless(limits[1].hold(self.true), Status.CLOSURE_UNDEFINED),
        )

    def flow(self, nodes: Nodes, eta: Vector) -> tuple[Points, Points]:
        table = nodes.table
        return table.drift(self.true - eta), table.noise * jnp.exp(table.log_stretch)

    def project(
        self, eta: Vector, closure: Closure, nodes: int | None
    ) -> tuple[Projection, Code]:
        found = self.family.project(eta, self.true - eta, closure, nodes)
        return found, jnp.int32(0) if found.status is None else found.status


class OtherFamily(Pairing):
    """Any process of one variable, with any family on its domain."""

    def reference(self, constraints: Constraints) -> Vector:
        # By least squares, since the two ends of a line may give the same constraint.
        normals, offsets = lax.stop_gradient(constraints)
        return jnp.linalg.pinv(normals) @ (offsets + 1)

    def usual_slack(self, constraints: Constraints, response: Matrix) -> Vector:
        """That which moves the law by one standard deviation."""
        moves = small.inner(constraints.normals, response)
        return lax.rsqrt(jnp.sum(moves**2, axis=1))

    def status(self, limits: tuple[Constraints, Constraints], closure: Closure) -> Code:
        absorbs, is_reached = reached_ends(self.model, self.alpha)
        return first_failure(
            parameter_status(self.model, self.alpha),
            fail_unless(~absorbs, Status.END_ABSORBS),
            fail_unless(~is_reached | (closure == "moments"), Status.CLOSURE_UNDEFINED),
        )

    def flow(self, nodes: Nodes, eta: Vector) -> tuple[Points, Points]:
        family = self.family
        assert isinstance(family, ScalarFamily)
        interval = family.interval
        # Closer to an end than a state can be, each term of e keeps its last value.
        y = jnp.clip(nodes.rule.origin + nodes.rule.offsets, *interval.trusted())
        x = interval.from_line(y)

        def at(x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
            def terms(x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
                return *coefficients_of(self.model, self.alpha, x), family.variance(x)

            (a, g2, own), (_, slope, own_slope) = jax.jvp(
                terms, (x,), (jnp.ones_like(x),)
            )
            return a - (slope - g2 * own_slope / own) / 2, g2, g2 / interval.stretch(x)

        drift, variance, noise = jax.vmap(at)(x)
        return drift - noise * small.combine(eta, nodes.table.slopes) / 2, variance

    def project(
        self, eta: Vector, closure: Closure, nodes: int | None
    ) -> tuple[Projection, Code]:
        assert isinstance(self.family, ScalarFamily)
        return self.project_on(
            self.family.fast_nodes(eta, closure, nodes), eta, closure
        )

    def project_on(
        self, nodes: Nodes, eta: Vector, closure: Closure
    ) -> tuple[Projection, Code]:
        found, _ = super().project_on(nodes, eta, closure)
        x = nodes.table.x0 + nodes.table.dx
        x = jnp.clip(x, *self.model.domain)
        outside = undefined_among(self.model, self.alpha, x)
        lost = jnp.sum(jnp.where(outside, nodes.weights, 0))
        status = fail_unless(~(lost > _MOST_UNDEFINED), Status.UNDEFINED)
        status = first_failure(status, self._range_status(nodes))
        return found, status

    def pace(self, found: Projection) -> Scalar:
        """With little noise the drift sets it."""
        return found.rate + lax.stop_gradient(jnp.sum(jnp.abs(found.push)))

    def _range_status(self, nodes: Nodes) -> Code:
        """Whether the law lies where `flow` uses the true coefficients."""
        interval = interval_of(self.model)
        low, high = interval.trusted()
        y = nodes.rule.origin + nodes.rule.offsets
        beyond = [jnp.sum(nodes.weights, where=a) for a in (y < low, y > high)]
        most = [_MOST_ON_AN_END if a else _MOST_FAR_OUT for a in interval.bounded]
        is_out = (beyond[0] > most[0]) | (beyond[1] > most[1])
        return fail_unless(~is_out, Status.OUT_OF_RANGE)


def reached_ends(model: Process, alpha: Vector) -> tuple[Flag, Flag]:
    """Whether the process reaches an end that absorbs, and whether it reaches any.

    One that only the drift can reach, as under a fixed harvest, does not count. DME holds
    while the law is far from it, and the check of a plain solve tells when it is not.
    """
    ends = [
        model.end_behaviour(alpha, end)._replace(is_driven=False)
        for end in interval_of(model).finite_ends()
    ]
    no = jnp.array(False)
    absorbs = functools.reduce(
        jnp.logical_or, [a.absorbs & a.is_reached for a in ends], no
    )
    return absorbs, functools.reduce(jnp.logical_or, [a.is_reached for a in ends], no)


def family_for(model: Process, chosen: Diffusion | None) -> Diffusion | None:
    """The model whose stationary laws DME projects on. None stands for `model` itself."""
    name = type(model).__name__
    if chosen is None:
        if isinstance(model, Model):
            return None
        if isinstance(model, GeneralProcess):
            return default_family(interval_of(model))
        raise TypeError(
            f"DME needs a family of stationary laws, which {name} does not define. Use "
            "`FokkerPlanck` or `Ensemble`, or give DME a `family`."
        )
    if not has_one_variable(model):
        raise TypeError(
            f"DME's `family` is for a model of one variable, and {name} has more. "
            "Leave it out."
        )
    if tuple(chosen.domain) != tuple(model.domain):
        raise ValueError(
            f"DME's family lives on {describe_domain(chosen)}, but {name} lives on "
            f"{describe_domain(model)}. Give both the same domain."
        )
    return chosen


def paired(model: Process, alpha: Vector, family: Diffusion | None) -> Pairing:
    """`family` is what `family_for` gave."""
    if family is not None:
        return OtherFamily(model, alpha, family.stationary_family())
    assert isinstance(model, Model)
    return OwnFamily(model, alpha, model.stationary_family(), model.scale * alpha)
