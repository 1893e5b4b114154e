"""The equation of DME for linked islands: one island's equation for each, and their covariances."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core import small
from ..._core.arrays import as_float
from ..._core.each import for_each
from ..._core.precision import by_precision
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Matrix, Scalar, State, Vector
from ...families import Closure, Constraints, Projection
from ...families.many import islands
from ...families.many.covariances import (
    AllPairs,
    Covariances,
    Sums,
    Surroundings,
    off_diagonal,
)
from ...families.many.islands import Forces, IslandsLaw
from ...laws import Law, Point, WeightedStates
from ...models import Metapopulation
from ...processes import parameter_status
from ...schedules.base import Cursor
from ..filter import FilterState, JointObservation
from ..forcing import Forcing
from ..integrate import initial_state
from ..problem import Problem
from .equation import REJECTED, Evaluation, ForceEquation
from .joint import JointEquation
from .network_update import updated
from .pairing import OwnFamily
from .start import BRIEF, FIRST_STEP, NARROWEST, first_event

# The covariances are only right to a few per cent, so their steps may err this much more.
_LOOSER = 100
# A constraint's usual slack moves the law by at least this many standard deviations.
_LEAST_USUAL_SLACK = 1e-3
# An island that starts empty holds this many individuals a moment later, at the least.
_TRACE = 1e-6
# From this shape on, a gamma law is nearly normal. A start has this share of a normal's curvature
# at the least, to be inside the constraints.
_NEARLY_NORMAL = 1000
_LEAST_SHARE = 1e-4
_MOST_FOR_PAIRS = 1000


class _Response(NamedTuple):
    of_islands: Float[Array, "k 3 3"]
    units: Array  # of the covariances


class _Linked(OwnFamily):
    """An island may have no crowding, or for a time no immigration, and yet have a law."""

    def usual_slack(self, constraints: Constraints, response: Matrix) -> Vector:
        moves = small.inner(constraints.normals, response)
        least = _LEAST_USUAL_SLACK * lax.rsqrt(jnp.sum(moves**2, axis=1))
        return jnp.maximum(constraints.slack(self.true), least)

    def status(self, limits: tuple[Constraints, Constraints], closure: Closure) -> Code:
        return jnp.int32(0)


class NetworkEquation(JointEquation):
    """The state is each island's natural effective forces, and then the covariances."""

    kind: type[Covariances] = eqx.field(static=True)
    closure: Closure = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    rtol: Scalar

    def __init__(
        self,
        forcing: Forcing,
        closure: Closure,
        nodes: int | None,
        rtol: Scalar,
        pairs: bool | None,
    ) -> None:
        self.forcing = forcing
        self.closure = closure
        self.nodes = nodes
        self.rtol = rtol
        self.kind = {
            True: AllPairs,
            False: Sums,
            None: islands.default_covariances(self.count),
        }[pairs]
        if pairs and self.count > _MOST_FOR_PAIRS:
            raise ValueError(
                f"DME(pairs=True) is for at most {_MOST_FOR_PAIRS:,} islands, not "
                f"{self.count:,}. Leave it out, or use `Ensemble`."
            )

    @property
    def count(self) -> int:
        return len(self.forcing.model.domain)

    @property
    def size(self) -> int:
        return 3 * self.count

    @property
    def degree(self) -> int:
        return 3

    def at(self, t: Any, cursor: Cursor = None) -> tuple[Metapopulation, Forces]:
        model, alpha = self.forcing.at(t, cursor)
        assert isinstance(model, Metapopulation)
        return model, alpha

    def of_one(self, model: Metapopulation, eta: Vector) -> ForceEquation:
        """The equation of a lone island, under forces that hold the law of `eta` still."""
        island = model.island_family().model
        return ForceEquation(
            Forcing(island, eta / island.scale, as_float(0.0)), self.closure, self.nodes
        )

    def split(self, y: Array) -> tuple[Forces, Covariances]:
        shared = y[self.size :].reshape(self.kind.shape(self.count))
        return y[: self.size].reshape(3, -1).T, self.kind(shared)

    def joined(self, eta: Forces, shared: Array) -> Array:
        return jnp.concatenate([eta.T.ravel(), shared.ravel()])

    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        model, alpha = self.at(t, cursor)
        family = model.island_family()
        flows = model.flows()
        scale = family.model.scale
        eta, shared = self.split(y)

        def look(eta: Vector) -> tuple[islands.Own, Projection]:
            """With a row of `push` for each of the drifts 1, δn and δn², which do not cancel."""
            nodes = family.fast_nodes(eta, self.closure, self.nodes)
            own = islands.own_moments(nodes)
            dn = nodes.table.dx - nodes.average(nodes.table.dx)

            def project(drift: Array) -> Projection:
                return family.project_on(
                    nodes, drift, family.variance(own.mean), self.closure
                )

            axes: Any = Projection(None, 0, None)  # pyright: ignore[reportArgumentType]
            return own, jax.vmap(project, out_axes=axes)(jnp.stack([dn**0, dn, dn**2]))

        own, projections = for_each(look, eta)
        regression = shared.with_inflow(flows) / own.variance
        felt, beta = islands.felt_forces(alpha, flows, own.mean, regression)
        single = self.of_one(model, eta[0])

        def move(
            eta: Vector, felt: Vector, mean: Scalar, found: Projection
        ) -> tuple[Vector, Evaluation]:
            now = _Linked(family.model, felt, family, scale * felt)
            r, lam, m = felt - eta / scale
            excess = jnp.stack([mean * (r - lam * mean) + m, r - 2 * lam * mean, -lam])
            found = found._replace(push=small.combine(excess, found.push))
            return single.constrained(t, now, eta, found, jnp.int32(0))

        velocity, found = for_each(move, eta, felt, own.mean, projections)
        now = Surroundings(
            flows, own.variance, islands.slopes_of(alpha, own), beta * own.variance
        )
        without_feedback = scale * felt.at[:, 2].add(beta * own.mean)
        is_defined = ~jnp.any(jax.vmap(single.constraints.slack)(without_feedback) <= 0)
        status = first_failure(
            parameter_status(model, alpha),
            fail_unless(
                is_defined | (self.closure == "moments"), Status.CLOSURE_UNDEFINED
            ),
        )
        rate = jnp.max(jnp.maximum(found.rate, jnp.abs(now.decay) + flows.out))
        response, rate = stop_gradients(
            (_Response(found.response, shared.units(now)), rate)
        )
        return self.joined(velocity, shared.velocity(now)), Evaluation(
            response, rate, status, t
        )

    def blank_response(self) -> _Response:
        return _Response(
            jnp.zeros((self.count, 3, 3)), jnp.zeros(self.kind.shape(self.count))
        )

    def deviations(self, found: Evaluation, change: Array) -> Array:
        """Of the island that changes most."""
        each = jax.vmap(small.apply)(found.response.of_islands, change.reshape(3, -1).T)
        return jnp.max(jnp.abs(each), axis=0)

    def error(self, y: Array, error: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        eta, _ = self.split(y)
        in_eta, in_shared = self.split(error)
        single = self.of_one(self.at(0.0)[0], eta[0])

        def of_island(eta: Vector, error: Vector, response: Matrix) -> Scalar:
            return single.error(eta, error, found._replace(response=response), rtol)

        errors = jax.vmap(of_island)(eta, in_eta, found.response.of_islands)
        of_shared = jnp.abs(in_shared.values) / (found.response.units * _LOOSER * rtol)
        return jnp.maximum(jnp.max(errors), jnp.max(of_shared)) + 0 * jnp.sum(errors)

    def error_of_crossing(self, y: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        return REJECTED * (~self._holds(self.split(y)[0])).astype(y.dtype)

    def _holds(self, eta: Forces) -> Any:
        constraints = self.at(0.0)[0].island_family().constraints(self.closure)
        return jnp.all(jax.vmap(constraints.hold)(eta))

    def law(self, t: Scalar, y: Array) -> tuple[Law, Code]:
        return islands.law_of_forces(
            self.at(t)[0].island_family(), *self.split(y), self.nodes
        )

    def update(
        self, state: FilterState, observation: JointObservation
    ) -> tuple[FilterState, Scalar]:
        eta, shared = self.split(state.y)
        single = self.of_one(self.at(state.t, state.cursor)[0], eta[0])
        after = updated(single, eta, shared, observation)
        dt = lax.stop_gradient(
            jnp.fmin(state.steps.dt, self.rtol**0.2 * after.quickest)
        )
        state = state._replace(
            y=self.joined(after.eta, after.shared),
            status=first_failure(state.status, after.status),
            steps=state.steps._replace(dt=dt),
        )
        return state, after.log_probability

    def start(self, problem: Problem) -> FilterState:
        model, alpha = self.at(0.0)
        law = problem.initial
        t = as_float(0.0)
        matched = jnp.int32(0)
        is_own = isinstance(law, IslandsLaw)
        if (
            is_own
            and not isinstance(law.shared, self.kind)
            and problem.start_forces is not None
        ):
            rest = model.island_family(), problem.start_forces, model.flows(), self.kind
            law, matched = islands.stationary_law(*rest)
        if isinstance(law, IslandsLaw):
            eta = law.eta
            shared = self._converted(law, model)
            matched = first_failure(
                matched, fail_unless(self._holds(eta), Status.CLOSURE_UNDEFINED)
            )
        elif isinstance(law, Point):
            t, eta, matched = self._spread(problem, law.x)
            shared = jnp.zeros(self.kind.shape(self.count))
        else:
            eta, shared, matched = self._nearest(law)
        dt = jnp.where(t > 0, t / 4, FIRST_STEP * problem.elapsed[-1])
        status = first_failure(problem.status, parameter_status(model, alpha), matched)
        return initial_state(self.forcing, t, self.joined(eta, shared), dt, status)

    def _converted(self, law: IslandsLaw, model: Metapopulation) -> Array:
        shared = law.shared
        if isinstance(shared, self.kind):
            return shared.values
        if self.kind is AllPairs:
            return off_diagonal(shared.matrix(law.variances))
        return jnp.stack([shared.with_others(), shared.with_inflow(model.flows())])

    def _reference(self, mean: State) -> Forces:
        """Admissible natural forces for each island, as near to its true ones as can be."""
        model, alpha = self.at(0.0)
        felt, _ = islands.felt_forces(alpha, model.flows(), mean, 0 * mean)
        return islands.off_the_constraints(
            model.island_family().model.scale * felt, mean
        )

    def _spread(self, problem: Problem, x: State) -> tuple[Scalar, Forces, Code]:
        """A point has infinite forces, so start a moment later, when it has spread a little."""
        model, alpha = self.at(0.0)
        r, lam, _ = alpha.T
        rate = jnp.max(jnp.abs(r - 2 * lam * x) + 2 * model.flows().out)
        span = jnp.where(problem.elapsed[-1] > 0, problem.elapsed[-1], 1)
        brief = by_precision(*BRIEF)
        wide = by_precision(*NARROWEST) ** 2 * jnp.max(x) / model.gamma
        moment = jnp.clip(
            wide, *(brief**power / (rate + 1 / span) for power in (0.8, 0.6))
        )
        moment = lax.stop_gradient(jnp.minimum(moment, first_event(problem) / 4))
        halfway = x + model.drift_at(alpha, x) * moment / 2
        mean = x + model.drift_at(alpha, halfway) * moment
        least = _TRACE * moment * model.gamma
        mean += jnp.where(mean < least, least, 0)
        variance = model.gamma * moment * (x + mean) / 2
        # A gamma law from an empty island; from a full one, a law with a little less skew.
        shape = mean**2 / variance
        share = jnp.minimum(x / mean, 1) / 4 * shape / (shape + _NEARLY_NORMAL)
        share += _LEAST_SHARE * jnp.minimum(shape, 1)
        crowding = share / variance
        immigration = (1 - share) * shape
        growth = (crowding * (mean**2 + variance) - immigration) / mean
        eta = jnp.stack([growth, crowding, immigration], axis=1)
        return moment, eta, fail_unless(self._holds(eta), Status.CLOSURE_UNDEFINED)

    def _nearest(self, law: Law) -> tuple[Forces, Array, Code]:
        model, _ = self.at(0.0)
        family = model.island_family()
        x, weights = law.nodes()
        mean, _ = law.marginal_moments()
        reference = self._reference(mean)

        def of_island(x: Array, reference: Vector) -> tuple[Vector, Code]:
            return family.nearest(
                WeightedStates(x, weights), reference, self.closure, self.nodes
            )

        eta, statuses = jax.vmap(of_island)(x.T, reference)
        shared = self.kind.among(x - mean[None], weights, model.flows())
        is_defined = fail_unless(self._holds(reference), Status.CLOSURE_UNDEFINED)
        return eta, shared.values, first_failure(is_defined, earliest_failure(statuses))
