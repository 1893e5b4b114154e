"""The DME filter: observations and time both keep the law in its family.

An observation whose log-likelihood is a sum of observables adds to the forces, exactly.
After any other, the law is replaced by the member with the same averages of the test
functions, as in assumed-density filtering.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core import small
from ..._core.status import Code, first_failure
from ..._core.trees import replaced, stop_gradients
from ..._core.types import Points, Scalar, Vector
from ...families import Nodes, ScalarFamily
from ...families.projection import whiten
from ...families.table import weigh
from ...laws import Law
from ...quadrature.rule import make_rule
from ..filter import Filter, FilterState, Observation
from .equation import Equation, ForceEquation
from .integrator import Integrator
from .pairing import Pairing
from .stretch import Stretch


class EquationFilter(Filter):
    """It predicts by one of DME's equations."""

    equation: Equation
    integrator: Integrator
    span: Scalar
    rtol: Scalar
    max_steps: int = eqx.field(static=True)
    derivatives: Scalar | None  # as for a `Stretch`

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        # A sharp observation relaxes in less time than a late clock can show, so each
        # interval has a clock of its own.
        start = lax.stop_gradient(state.t)
        forcing = self.equation.forcing
        forcing = replaced(forcing, origin=forcing.origin + start)
        equation = replaced(self.equation, forcing=forcing)
        local = state._replace(t=state.t - start)
        settings = forcing.tree.longest_step(self.span), self.rtol, self.max_steps
        stretch = Stretch(equation, local, until - start, None, *settings)
        if self.derivatives is not None:
            stretch = stretch._replace(derivatives=self.derivatives)
        end, _ = self.integrator.run(stretch)
        arrived = (end.status == 0) & (until >= state.t)
        return end._replace(t=jnp.where(arrived, until, start + end.t))


class DMEFilter(EquationFilter):
    """The state's `y` is the natural effective forces. It is for one variable."""

    equation: ForceEquation

    def law(self, state: FilterState) -> Law:
        return self._now(state).family.law(state.y)

    def update(
        self, state: FilterState, observation: Observation
    ) -> tuple[FilterState, Scalar]:
        if observation.infinitesimal:
            return self._update_to_first_order(state, observation)
        now = self._now(state)
        reference = now.reference(self.equation.constraints)
        eta, posterior, status = given_observation(
            self.equation, self._family(state), state.y, reference, observation
        )
        status = first_failure(state.status, status)
        # A narrowed law relaxes fast, so the last step's length is no guide to the next.
        mean, variance = posterior.moments()
        dt = self.rtol**0.2 * 2 * variance / now.variance(mean)
        steps = state.steps._replace(dt=lax.stop_gradient(jnp.fmin(state.steps.dt, dt)))
        return state._replace(y=eta, status=status, steps=steps), posterior.log_mass

    def log_probability(
        self, state: FilterState, observation: Observation
    ) -> tuple[Scalar, Code]:
        posterior, _, status = _posterior(
            self.equation, self._family(state), state.y, observation
        )
        return posterior.log_mass, first_failure(state.status, status)

    def _update_to_first_order(
        self, state: FilterState, observation: Observation
    ) -> tuple[FilterState, Scalar]:
        """For a small log-likelihood f, Cov(φ, A) δη = Cov(φ, f)."""
        family = self._family(state)
        nodes = family.fast_nodes(state.y, "moments", self.equation.nodes)
        values = observation.log_likelihood(nodes.table.x0 + nodes.table.dx)
        tests = family.tests(nodes, nodes.table, self.equation.closure)
        mean = nodes.average(values)
        change = small.apply(tests, nodes.weights * (values - mean))
        response, change = whiten(tests, nodes.table.observables, nodes.weights, change)
        eta = state.y + small.apply(small.inverse(response), change)
        return state._replace(y=eta), mean

    def _now(self, state: FilterState) -> Pairing:
        return self.equation.at(state.t, state.cursor)

    def _family(self, state: FilterState) -> ScalarFamily:
        family = self._now(state).family
        assert isinstance(family, ScalarFamily)
        return family


def given_observation(
    equation: ForceEquation,
    family: ScalarFamily,
    eta: Vector,
    reference: Vector,
    observation: Observation,
) -> tuple[Vector, Nodes, Code]:
    """The forces after an observation, and the law that they stand in for on nodes."""
    posterior, updated, status = _posterior(equation, family, eta, observation)
    if updated is not None:
        return updated, posterior, status
    weights = jnp.where(posterior.rule.found, posterior.weights, jnp.nan)
    options = equation.closure, equation.nodes
    updated, matched = family.matching(posterior.table, weights, reference, *options)
    return updated, posterior, first_failure(status, matched)


def _posterior(
    equation: ForceEquation, family: ScalarFamily, eta: Vector, observation: Observation
) -> tuple[Nodes, Vector | None, Code]:
    """The law given `observation` on nodes, and its forces if it is in the family."""
    coverage = family.fast_coverage("moments")
    prior = family.fast_nodes(eta, "moments", equation.nodes)

    def log_likelihood(y: Points) -> Points:
        x = family.interval.inside(family.interval.from_line(y))
        return observation.log_likelihood(x)

    conjugate = family.conjugate_terms()
    terms = observation.terms
    if terms is not None and set(terms) <= set(conjugate):
        updated = eta + sum(terms[name] * conjugate[name] for name in terms)
        placement = stop_gradients(family).place(lax.stop_gradient(updated), coverage)
    else:
        updated = None
        placement = family.locate(
            lambda y: family.log_density(eta, y) + log_likelihood(y), coverage
        )
    # The nodes follow the posterior, which may be far narrower than the prior.
    rule = make_rule(placement, equation.nodes or family.node_count)
    origin = prior.rule.origin
    table = family.table(origin, rule.origin - origin + rule.offsets)
    log_joint = table.log_density(eta) - prior.log_mass
    log_joint += log_likelihood(rule.origin + rule.offsets)
    posterior = weigh(rule, table, log_joint)
    statuses = family.status(eta, prior), family.status(eta, posterior)
    return posterior, updated, first_failure(*statuses)
