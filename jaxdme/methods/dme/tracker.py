"""The DME filter: observations and time both keep the law in its family."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import Scalar, Vector, by_precision, frozen
from ..._core.status import Code, first_failure
from ...models import Diffusion, Law
from ...models.nearest import match_tests
from ...models.table import Nodes, Points, weigh
from ...quadrature.rule import Coverage, make_rule
from ...schedules.base import Cursor
from ..march import Position
from ..tracker import Evidence, Tracker
from .flow import Flow

if TYPE_CHECKING:
    from .method import DME


class DMETracker(Tracker):
    method: "DME"
    flow: Flow
    span: Scalar

    def advance(self, position: Position, until: Scalar) -> Position:
        return self.method._march(self.flow, position, until, self.span, 512)[0]

    def law_at(self, t: Scalar, y: Vector, cursor: Cursor = None) -> Law:
        return self.flow.drive.at(t, cursor)[0]._law(y)

    def observe(
        self, position: Position, evidence: Evidence
    ) -> tuple[Position, Scalar]:
        model, alpha = self.flow.drive.at(position.t, position.cursor)
        assert isinstance(model, Diffusion)
        eta, coordinate = position.y, model._coordinate
        coverage = Coverage(by_precision(24, 17), 3)
        prior = model._fast_nodes(eta, "moments", self.flow.nodes)

        def log_likelihood(y: Points) -> Points:
            return evidence.log_likelihood(coordinate.inside(coordinate.from_line(y)))

        coefficients, terms = model._coefficients(), evidence.terms
        conjugate = terms is not None and set(terms) <= set(coefficients)
        if terms is not None and conjugate:
            updated = eta + sum(terms[name] * coefficients[name] for name in terms)
            placement = frozen(model)._place(lax.stop_gradient(updated), coverage)
        else:
            updated = eta
            placement = model._search(
                lambda y: model._log_density(eta, y) + log_likelihood(y), coverage
            )
        # The nodes follow the posterior, which may be far narrower than the prior.
        rule = make_rule(placement, self.flow.nodes or model._node_count)
        origin = prior.rule.origin
        table = model._table(origin, rule.origin - origin + rule.offsets)
        log_prior = table.log_density(eta) - prior.log_mass
        posterior = weigh(
            rule, table, log_prior + log_likelihood(rule.origin + rule.offsets)
        )
        status = first_failure(model._health(eta, prior), model._health(eta, posterior))
        if not conjugate:
            updated, matched = self._match(model, posterior, model.scale * alpha)
            status = first_failure(status, matched)
        status = first_failure(position.status, status)
        return position._replace(y=updated, status=status), posterior.log_mass

    def _match(
        self, model: Diffusion, posterior: Nodes, true: Vector
    ) -> tuple[Vector, Code]:
        weights = jnp.where(posterior.rule.found, posterior.weights, jnp.nan)
        options = self.flow.closure, self.flow.nodes
        return match_tests(model, posterior.table, weights, true, *options)
