"""What follows for any family that can compute a few statistics of its laws."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.status import Code, Status
from ..._core.types import Matrix, Points, Scalar, State, Values, Vector
from ...laws import Law, WeightedStates, compiled
from ...processes.base import off_the_ends
from ..base import Family, FamilyLaw
from ..matching import KEPT_SLACK, match_nearby
from ..projection import Closure, Projection, Summary

# The size of a sample that stands in for a quadrature.
_SAMPLE = 8192


class Statistics(NamedTuple):
    """Of a law, with T the closure's test functions as measured from `centre`."""

    log_partition: Scalar
    expectations: Vector
    variance: Scalar  # of the leading observable
    centre: Any
    tests: Vector  # ⟨T⟩
    spread: Matrix  # Cov(T, T)
    response: Matrix  # Cov(T, A)
    mobility: Matrix  # ½ ⟨Σ g² T′ A′ᵀ⟩
    combination: Matrix  # M, with A = M T + a constant under the paper's closure
    status: Code


class JointFamily(Family):
    """A family of several variables. `mean` and `variance` are of the first observable."""

    @abc.abstractmethod
    def statistics(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool = False
    ) -> Statistics:
        """`fine` asks for more accuracy than DME's inner loop needs."""

    @abc.abstractmethod
    def tests(self, x: State, centre: Any, closure: Closure) -> Vector:
        """The closure's test functions T at one state."""

    def log_partition(self, eta: Vector) -> tuple[Scalar, Code]:
        found = self.statistics(eta, "moments", None, fine=True)
        return found.log_partition, found.status

    def mobility(self, eta: Vector) -> Matrix:
        found = self.statistics(eta, "observables", None, fine=True)
        return found.combination @ found.mobility

    def project(
        self, eta: Vector, excess: Vector, closure: Closure, nodes: int | None
    ) -> Projection:
        found = self.statistics(eta, closure, nodes)
        response = _whitened(found, found.response)
        mobility = _whitened(found, found.mobility)
        rate = jnp.abs(mobility[0, 0] / response[0, 0])
        is_final = found.status == Status.LOCI_UNRESOLVED.value
        is_final |= found.status == Status.PRECISION.value
        status = jnp.where(is_final, found.status, 0)
        return Projection(response, mobility @ excess, rate, status)

    def summary(self, eta: Vector, nodes: int | None) -> Summary:
        found = self.statistics(eta, "moments", nodes)
        mean = found.expectations[0]
        return Summary(mean, found.variance, found.expectations, found.status)

    def nearest(
        self, law: Law, reference: Vector, closure: Closure, nodes: int | None
    ) -> tuple[Vector, Code]:
        x, weights = law.nodes()
        x = off_the_ends(self.model, x)

        def equations(eta: Vector) -> tuple[Matrix, Vector]:
            found = self.statistics(eta, closure, nodes)
            tests = jax.vmap(lambda x: self.tests(x, found.centre, closure))(x)
            residual = _whitened(found, (weights @ tests - found.tests)[:, None])
            return _whitened(found, found.response), residual[:, 0]

        constraints = self.constraints(closure)
        floors = lax.stop_gradient(KEPT_SLACK * constraints.slack(reference))
        graded = self.is_graded(closure)
        return match_nearby(equations, constraints, reference, floors, graded)


def _whitened(found: Statistics, matrix: Array) -> Array:
    """`matrix`, with a row for each orthonormalised test function."""
    sd = jnp.sqrt(jnp.diag(found.spread))[:, None]
    root = jnp.linalg.cholesky(found.spread / (sd * sd.T))
    return jax.scipy.linalg.solve_triangular(root, matrix / sd, lower=True)


class JointLaw(FamilyLaw):
    """The stationary law of a model of several variables.

    `sample` and `expect` are of whole states. `mean`, `variance`, `density`, `cdf` and
    `quantile` are of the leading observable. A subclass defines `sample`.
    """

    family: JointFamily

    def nodes(self) -> tuple[Values, Points]:
        """Where there is no quadrature over whole states, a fixed sample stands in."""
        return self.sample(jax.random.key(0), _SAMPLE), jnp.full(_SAMPLE, 1 / _SAMPLE)

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        found = self.family.statistics(self.eta, "moments", None, fine=True)
        return found.expectations[0], found.variance

    def higher_moments(self) -> tuple[Scalar, Scalar]:
        return self._marginal().higher_moments()

    @compiled
    def density(self, x: Any) -> Values:
        return self._marginal().density(x)

    @compiled
    def cdf(self, x: Any) -> Values:
        return self._marginal().cdf(x)

    @compiled
    def quantile(self, q: Any) -> Values:
        return self._marginal().quantile(q)

    def entropy(self) -> Scalar:
        raise TypeError(
            "The entropy is computed only for a law of one variable. For the spread of "
            "this one, use `moments`."
        )

    def _marginal(self) -> Law:
        return self.model.leading_law(WeightedStates(*self.nodes()))
