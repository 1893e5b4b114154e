"""Bayes' rule for a law in a family of one variable.

An observation whose log-likelihood is a sum of the family's observables adds to the forces,
exactly. After any other, the posterior is replaced by the member of the family with the same
averages of the test functions, as in assumed-density filtering.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core import small
from ..._core.status import Code, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Points, Vector
from ...families import Closure, Nodes, ScalarFamily
from ...families.projection import whiten
from ...families.table import weigh
from ...quadrature.rule import make_rule
from ..filter import Observation
from .base import Update


class FamilyUpdate(eqx.Module):
    """A family with DME's settings. In each method `eta` is the prior's natural forces."""

    family: ScalarFamily
    closure: Closure = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)

    def given(
        self, eta: Vector, reference: Vector, observation: Observation
    ) -> tuple[Vector, Nodes, Code]:
        """The forces after an observation, the posterior that they stand in for, and a status.

        `reference` is any admissible forces, from which the search for a match starts.
        """
        posterior, exact, status = self.posterior(eta, observation)
        if exact is not None:
            return exact, posterior, status
        weights = jnp.where(posterior.rule.found, posterior.weights, jnp.nan)
        target = posterior.table, weights
        eta, matched = self.family.matching(target, reference, self.closure, self.nodes)
        return eta, posterior, first_failure(status, matched)

    def posterior(
        self, eta: Vector, observation: Observation
    ) -> tuple[Nodes, Vector | None, Code]:
        """The posterior on nodes, its forces if it is in the family, and a status.

        The nodes' `log_mass` is the log-probability of the observation.
        """
        family = self.family
        interval = family.interval
        coverage = family.fast_coverage("moments")
        prior = family.fast_nodes(eta, "moments", self.nodes)

        def log_likelihood(y: Points) -> Points:
            return observation.log_likelihood(interval.inside(interval.from_line(y)))

        # The posterior gets nodes of its own, since it may be far narrower than the prior.
        conjugate = family.conjugate_terms()
        terms = observation.terms
        if terms is not None and set(terms) <= set(conjugate):
            exact = eta + sum(terms[name] * conjugate[name] for name in terms)
            placement = stop_gradients(family).place(lax.stop_gradient(exact), coverage)
        else:
            exact = None
            placement = family.locate(
                lambda y: family.log_density(eta, y) + log_likelihood(y), coverage
            )
        rule = make_rule(placement, self.nodes or family.node_count)
        # The table has the prior's origin, so that the prior's normaliser applies to it.
        origin = prior.rule.origin
        table = family.table(origin, rule.origin - origin + rule.offsets)
        log_prior = table.log_density(eta) - prior.log_mass
        posterior = weigh(rule, table, log_prior + log_likelihood(rule.points))
        statuses = family.status(eta, prior), family.status(eta, posterior)
        return posterior, exact, first_failure(*statuses)

    def to_first_order(self, eta: Vector, observation: Observation) -> Update:
        """For a small log-likelihood f no search is needed: Cov(φ, A) δη = Cov(φ, f)."""
        nodes = self.family.fast_nodes(eta, "moments", self.nodes)
        values = observation.log_likelihood(nodes.table.x0 + nodes.table.dx)
        tests = self.family.tests(nodes, nodes.table, self.closure)
        mean = nodes.average(values)
        change = small.apply(tests, nodes.weights * (values - mean))
        response, change = whiten(tests, nodes.table.observables, nodes.weights, change)
        return Update(eta + small.apply(small.inverse(response), change), mean)
