"""The ordinary differential equation for the effective forces.

    Cov(φ, A) dη*/dt = d⟨φ⟩/dt

Here A are the family's observables, φ the closure's test functions, and η* = s α* the
natural effective forces. A `Pairing` supplies both sides, and an `AdmissibleSet` solves for
dη*/dt within the family's constraints.
"""

from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import small
from ..._core.status import Code, Status, first_failure
from ..._core.trees import in_batches
from ..._core.types import Scalar, Series, Vector
from ...families import Closure, Projection
from ...laws import Law
from ...models import Diffusion, Model
from ...processes import has_one_variable
from ...schedules.base import Cursor
from ..filter import FilterState, Observation
from ..forcing import Forcing
from ..problem import Problem
from ..solution import common_fields
from .admissible import AdmissibleSet
from .base import Equation, Evaluation, Tolerance, Update
from .family_update import FamilyUpdate
from .pairing import OwnPairing, Pairing, family_for
from .solution import DMESolution, outcome
from .start import starting_forces


class ForceEquation(Equation):
    """The state is η*. A subclass may carry more entries after it.

    Attributes:
        family: The model whose stationary laws are used, or None for the process's own.
    """

    family: Diffusion | None
    admissible: AdmissibleSet

    def __init__(
        self, forcing: Forcing, closure: Closure, nodes: int | None, family: Any = None
    ) -> None:
        self.forcing = forcing
        self.nodes = nodes
        self.family = family_for(forcing.model, family)
        owner = self.family or cast(Model, forcing.at(0.0)[0])
        self.admissible = AdmissibleSet(owner.stationary_family(), closure)

    @property
    def size(self) -> int:
        """The number of forces."""
        return self.admissible.constraints.normals.shape[1]

    @property
    def degree(self) -> int:
        """A family of d forces describes about the first d moments."""
        return self.size

    def at(self, t: Any, cursor: Cursor = None) -> Pairing:
        """The process under its forces at time `t`, with the family that it is projected on."""
        model, alpha = self.forcing.at(t, cursor)
        owner = self.family or cast(Model, model)
        parts = model, alpha, owner.stationary_family(), self.admissible
        if self.family is None:
            return OwnPairing(*parts, owner.scale * alpha)
        return Pairing(*parts)

    def start(self, problem: Problem) -> tuple[Scalar, Array, Code]:
        now = self.at(0.0)
        t, eta, matched = starting_forces(now, problem, self.nodes)
        return t, eta, first_failure(now.status(), matched)

    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        now = self.at(t, cursor)
        # A trial stage may lie just beyond a constraint of a closed family.
        eta = self.admitted(y)
        return self._velocity(t, now, eta, now.project(eta, self.nodes))

    def _velocity(
        self, t: Scalar, now: Pairing, eta: Vector, found: Projection
    ) -> tuple[Vector, Evaluation]:
        """What `__call__` returns, once the law of `eta` has been projected."""
        velocity = self.admissible.velocity(eta, found, *now.scales(found))
        status = now.status()
        if found.status is not None:
            status = first_failure(status, found.status)
        response, rate = lax.stop_gradient((found.response, found.rate))
        return velocity, Evaluation(response, rate, status, t)

    def admitted(self, y: Array) -> Array:
        if not self.admissible.is_closed:
            return y
        eta = self.admissible.constraints.clip(y[: self.size])
        return jnp.concatenate([eta, y[self.size :]])

    def deviations(self, found: Evaluation, change: Array) -> Array:
        return small.apply(found.response, change[: self.size])

    def error(self, y: Array, dy: Array, found: Evaluation, tol: Tolerance) -> Scalar:
        return self.admissible.error(y, dy, found.response, tol)

    def error_of_crossing(self, y: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        return self.admissible.overshoot(y[: self.size], found.response, rtol)

    def law(self, t: Scalar, y: Array, cursor: Cursor = None) -> tuple[Law, Code]:
        """The law is not integrated until it is asked something, so it cannot fail here."""
        return self.at(t, cursor).family.law(y), jnp.int32(0)

    def update(self, state: FilterState, observation: Observation) -> Update:
        now = self.at(state.t, state.cursor)
        bayes = FamilyUpdate(now.family, self.admissible.closure, self.nodes)
        if observation.infinitesimal:
            return bayes.to_first_order(state.y, observation)
        eta, posterior, status = bayes.given(state.y, now.reference(), observation)
        mean, variance = posterior.moments()
        relaxation_time = 2 * variance / now.variance(mean)
        return Update(eta, posterior.log_mass, status, relaxation_time)

    def log_probability(self, state: FilterState, observation: Any) -> tuple[Any, ...]:
        """This skips the search for the member of the family nearest the posterior."""
        family = self.at(state.t, state.cursor).family
        bayes = FamilyUpdate(family, self.admissible.closure, self.nodes)
        posterior, _, status = bayes.posterior(state.y, observation)
        return posterior.log_mass, status

    def summaries(self, ts: Series, ys: Array) -> Any:
        # The batches hold a fixed number of nodes, so memory does not grow with the times.
        usual = 2048 if has_one_variable(self.forcing.model) else 64
        batch = max(usual * 64 // max(self.nodes or 64, 64), 1)
        return in_batches(self._summary, batch, ts, ys)

    def _summary(self, t: Scalar, y: Array) -> tuple:
        """The family's `Summary` of one state, and its effective forces α* = η*/s."""
        family = self.at(t).family
        return family.summary(y, self.nodes), y / family.model.scale

    def solution(
        self, problem: Problem, end: FilterState, summaries: Any
    ) -> DMESolution:
        # The values are the mean, the variance and the family's ⟨A⟩ at each save time.
        (*values, statuses), forces = summaries
        if (family := self.family) is not None:
            laws = family.stationary_family()
            etas = family.scale * forces
            values[2] = self._own_observables(problem, laws.law, etas)
        is_too_narrow = statuses == Status.PRECISION.value
        status, reached = outcome(problem, end, statuses, is_too_narrow)
        return DMESolution(
            **common_fields(problem, values, status, end.steps.stats(), reached),
            effective_forces=jnp.where(status == 0, forces, jnp.nan),
            closure=self.admissible.closure,
            family=family,
        )

    def _own_observables(self, problem: Problem, law: Callable, *rows: Array) -> Array:
        """The solved model's ⟨A⟩ at each save time, when the laws are of another family.

        `law` makes the law of one time from that time's row of each of `rows`.
        """
        if not isinstance(self.forcing.model, Model):
            return jnp.zeros((len(problem.ts), 0))

        def at(row: tuple) -> Vector:
            return self.forcing.at(row[0])[0].summarise(law(*row[1:]))[2]

        return lax.map(at, (problem.elapsed, *rows))
