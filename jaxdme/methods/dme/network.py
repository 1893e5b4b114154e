"""DME for linked islands: a lone island's equation for each, and their covariances.

Migration makes each island feel the forces of a lone one with another growth rate and
immigration. Those *felt* forces are derived in `families.many.islands`, and the equations of
the covariances in `families.many.covariances`. The arrays here have a row for each island.
"""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import small
from ..._core.arrays import as_float
from ..._core.each import for_each
from ..._core.precision import by_precision
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.types import Scalar, State, Vector
from ...families import Closure, Projection
from ...families.many import covariances, islands
from ...families.many.covariances import AllPairs, Covariances, Sums
from ...families.many.islands import Forces, IslandsLaw
from ...laws import Law, Point, WeightedStates
from ...models import Metapopulation
from ...processes import parameter_status
from ...schedules.base import Cursor
from ..filter import FilterState, JointObservation
from ..forcing import Forcing
from ..problem import Problem
from .admissible import AdmissibleSet
from .base import Equation, Evaluation, Tolerance, Update, span_of
from .network_update import NetworkUpdate
from .start import BRIEF, NARROWEST, before_any_event

# The covariances are only right to a few per cent, so their steps may err this much more.
_LOOSER = 100
# An island may have no crowding, or for a time no immigration, so that its felt forces have
# no slack. Its usual slack is then that which moves its law by this many standard deviations.
_LEAST_USUAL_SLACK = 1e-3
# An island that starts empty holds this many individuals a moment later, at the least.
_TRACE = 1e-6
# From this shape on, a gamma law is nearly normal.
_NEARLY_NORMAL = 1000
# Crowding gives at least this share of a start's curvature, so that it is admissible.
_LEAST_SHARE = 1e-4
_MOST_FOR_PAIRS = 1000


class NetworkEquation(Equation):
    """The state is each island's three natural effective forces, and then the covariances.

    An evaluation's `response` is a pair: each island's matrix, and the covariances' scales.

    Attributes:
        admissible: The forces that one island may have.
        kind: How the covariances are carried: for all pairs, or as sums.
    """

    admissible: AdmissibleSet
    kind: type[Covariances] = eqx.field(static=True)
    degree = 3
    may_turn_implicit = False

    def __init__(
        self, forcing: Forcing, closure: Closure, nodes: int | None, pairs: bool | None
    ) -> None:
        self.forcing = forcing
        self.nodes = nodes
        self.admissible = AdmissibleSet(self._at(0.0)[0].island_family(), closure)
        default = islands.default_covariances(self.count)
        self.kind = {True: AllPairs, False: Sums, None: default}[pairs]
        if pairs and self.count > _MOST_FOR_PAIRS:
            raise ValueError(
                f"DME(pairs=True) is for at most {_MOST_FOR_PAIRS:,} islands, not "
                f"{self.count:,}. Leave it out, or use `Ensemble`."
            )

    @property
    def count(self) -> int:
        """The number of islands."""
        return len(self.forcing.model.domain)

    def _at(self, t: Any, cursor: Cursor = None) -> tuple[Metapopulation, Forces]:
        return cast(tuple[Metapopulation, Forces], self.forcing.at(t, cursor))

    def _split(self, y: Array) -> tuple[Forces, Covariances]:
        """The forces, with a row for each island, and the covariances."""
        shared = y[3 * self.count :].reshape(self.kind.shape(self.count))
        return y[: 3 * self.count].reshape(3, -1).T, self.kind(shared)

    def _joined(self, eta: Forces, shared: Array) -> Array:
        """The reverse of `_split`."""
        return jnp.concatenate([eta.T.ravel(), shared.ravel()])

    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        model, alpha = self._at(t, cursor)
        family = model.island_family()
        flows = model.flows()
        scale = family.model.scale
        admissible = self.admissible
        eta, shared = self._split(y)

        # The felt forces depend on every island's moments. So that one quadrature is enough,
        # each law is first projected under the drifts 1, δn and δn², where δn = n − ⟨n⟩.
        def project(eta: Vector) -> tuple[islands.Own, Projection]:
            nodes = family.fast_nodes(eta, admissible.closure, self.nodes)
            own = islands.own_moments(nodes)
            dn = nodes.table.dx - nodes.average(nodes.table.dx)
            settings = family.variance(own.mean), admissible.closure
            axes = Projection._make((None, 0, None, None))
            each = jax.vmap(lambda e: family.project_on(nodes, e, *settings), 0, axes)
            return own, each(jnp.stack([dn**0, dn, dn**2]))

        # An island's excess drift n (r − λ n) + m is then a combination of those three.
        def move(eta: Vector, felt: Vector, mean: Scalar, found: Projection) -> Vector:
            r, lam, m = felt - eta / scale
            excess = jnp.stack([mean * (r - lam * mean) + m, r - 2 * lam * mean, -lam])
            found = found._replace(push=small.combine(excess, found.push))
            least = _LEAST_USUAL_SLACK * admissible.unit_slack(found.response)
            usual_slack = jnp.maximum(admissible.constraints.slack(scale * felt), least)
            return admissible.velocity(eta, found, usual_slack, found.rate)

        own, found = for_each(project, eta)
        regression = shared.with_inflow(flows) / own.variance
        felt, beta = islands.felt_forces(alpha, flows, own.mean, regression)
        velocity = for_each(move, eta, felt, own.mean, found)
        slopes = islands.slopes_of(alpha, own)
        now = covariances.Surroundings(flows, own.variance, slopes, beta * own.variance)

        # The paper's closure exists only while every island receives enough immigrants.
        without_feedback = scale * felt.at[:, 2].add(beta * own.mean)
        slack = jax.vmap(admissible.constraints.slack)(without_feedback)
        is_defined = ~jnp.any(slack <= 0) | (admissible.closure == "moments")
        defined = fail_unless(is_defined, Status.CLOSURE_UNDEFINED)
        status = first_failure(parameter_status(model, alpha), defined)
        # The fastest rate is that of an island's own law, or of the exchange of migrants.
        rate = jnp.max(jnp.maximum(found.rate, jnp.abs(now.decay) + flows.out))
        response, rate = lax.stop_gradient(((found.response, shared.units(now)), rate))
        change = self._joined(velocity, shared.velocity(now))
        return change, Evaluation(response, rate, status, t)

    def deviations(self, found: Evaluation, change: Array) -> Array:
        """For each test function, that of the island which changes most."""
        each = jax.vmap(small.apply)(found.response[0], self._split(change)[0])
        return jnp.max(jnp.abs(each), axis=0)

    def error(self, y: Array, dy: Array, found: Evaluation, tol: Tolerance) -> Scalar:
        """That of the worst island or covariance. Derivatives get no shorter steps."""
        responses, units = found.response
        in_eta, in_shared = self._split(dy)
        each = jax.vmap(self.admissible.error, (0, 0, 0, None))
        errors = each(self._split(y)[0], in_eta, responses, Tolerance(tol.rtol))
        of_shared = jnp.abs(in_shared.values) / (units * _LOOSER * tol.rtol)
        # The sum passes on a NaN, which a compiled maximum may drop.
        return jnp.maximum(jnp.max(errors), jnp.max(of_shared)) + 0 * jnp.sum(errors)

    def error_of_crossing(self, y: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        each = jax.vmap(self.admissible.overshoot, (0, 0, None))
        return jnp.max(each(self._split(y)[0], found.response[0], rtol))

    def law(self, t: Scalar, y: Array, cursor: Cursor = None) -> tuple[Law, Code]:
        family = self._at(t, cursor)[0].island_family()
        return islands.law_of_forces(family, *self._split(y), self.nodes)

    def update(self, state: FilterState, observation: JointObservation) -> Update:
        family = self._at(state.t, state.cursor)[0].island_family()
        bayes = NetworkUpdate(family, self.admissible.closure, self.nodes)
        after = bayes.given_all(*self._split(state.y), observation)
        return after._replace(y=self._joined(*after.y))

    def start(self, problem: Problem) -> tuple[Scalar, Array, Code]:
        model, alpha = self._at(0.0)
        law = problem.initial
        t = as_float(0.0)
        if isinstance(law, Point):
            t, eta = self._spread(problem, law.x)
            shared, status = jnp.zeros(self.kind.shape(self.count)), self._status(eta)
        elif isinstance(law, IslandsLaw):
            eta, shared, status = self._converted(law, problem.start_forces)
        else:
            eta, shared, status = self._nearest(law)
        status = first_failure(parameter_status(model, alpha), status)
        return t, self._joined(eta, shared), status

    def _status(self, eta: Forces) -> Code:
        """Whether the closure exists for every island's forces."""
        holds = jax.vmap(self.admissible.constraints.hold)(eta)
        return fail_unless(jnp.all(holds), Status.CLOSURE_UNDEFINED)

    def _converted(self, law: IslandsLaw, alpha: Any) -> tuple[Forces, Array, Code]:
        """The forces of a law of this family, its covariances in our `kind`, and a status.

        `alpha` is the forces whose stationary law it is, if that is known. A law with the
        other kind of covariances would not be at rest here, so it is then found anew.
        """
        model, _ = self._at(0.0)
        flows = model.flows()
        shared = law.shared
        status = jnp.int32(0)
        if isinstance(shared, self.kind):
            values = shared.values
        elif alpha is not None:
            family = model.island_family()
            law, status = islands.stationary_law(family, alpha, flows, self.kind)
            values = law.shared.values
        elif self.kind is AllPairs:
            values = covariances.off_diagonal(shared.matrix(law.variances))
        else:
            values = jnp.stack([shared.with_others(), shared.with_inflow(flows)])
        return law.eta, values, first_failure(status, self._status(law.eta))

    def _spread(self, problem: Problem, x: State) -> tuple[Scalar, Forces]:
        """A moment after a start at the sizes `x`, and each island's natural forces then.

        The moment is chosen as for one variable in `start`, and is the same for all islands.
        """
        model, alpha = self._at(0.0)
        r, lam, _ = alpha.T
        rate = jnp.max(jnp.abs(r - 2 * lam * x) + 2 * model.flows().out)
        rate += 1 / span_of(problem)
        brief = by_precision(*BRIEF)
        until_wide = by_precision(*NARROWEST) ** 2 * jnp.max(x) / model.gamma
        moment = jnp.clip(until_wide, brief**0.8 / rate, brief**0.6 / rate)
        moment = before_any_event(problem, moment)
        # The mean takes one step of the midpoint rule, and an empty island gets a trace.
        halfway = x + model.drift_at(alpha, x) * moment / 2
        mean = x + model.drift_at(alpha, halfway) * moment
        least = _TRACE * moment * model.gamma
        mean += jnp.where(mean < least, least, 0)
        variance = model.gamma * moment * (x + mean) / 2
        # An empty island gets a gamma law. A full one has a little less skew, so a share of
        # its log density's curvature comes from crowding, as a normal law's does.
        shape = mean**2 / variance
        share = jnp.minimum(x / mean, 1) / 4 * shape / (shape + _NEARLY_NORMAL)
        share += _LEAST_SHARE * jnp.minimum(shape, 1)
        crowding = share / variance
        immigration = (1 - share) * shape
        growth = (crowding * (mean**2 + variance) - immigration) / mean
        return moment, jnp.stack([growth, crowding, immigration], axis=1)

    def _nearest(self, law: Law) -> tuple[Forces, Array, Code]:
        """As `_converted`, for any other law. Each island is matched to its own marginal."""
        model, alpha = self._at(0.0)
        family = model.island_family()
        x, weights = law.nodes()
        mean, _ = law.marginal_moments()
        # Each search starts from the island's felt forces, made admissible.
        felt, _ = islands.felt_forces(alpha, model.flows(), mean, 0 * mean)
        reference = islands.off_the_constraints(family.model.scale * felt, mean)

        def of_island(x: Array, reference: Vector) -> tuple[Vector, Code]:
            settings = self.admissible.closure, self.nodes
            return family.nearest(WeightedStates(x, weights), reference, *settings)

        eta, statuses = jax.vmap(of_island)(x.T, reference)
        shared = self.kind.among(x - mean[None], weights, model.flows())
        status = first_failure(self._status(reference), earliest_failure(statuses))
        return eta, shared.values, status
