"""The base of families of several variables, and of their laws.

Each such family integrates in its own way, and reports a few `Statistics` of a law. DME's
equation, the summary of a solution and the match to a start all follow from those.
"""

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

# Where there is no quadrature over whole states, a fixed sample of this size stands in.
SAMPLE_SIZE = 8192


class Statistics(NamedTuple):
    """What DME needs to know of one law. A are the observables, and T the test functions.

    Attributes:
        log_partition: log Z.
        expectations: ⟨A⟩.
        variance: The variance of the first observable.
        centre: A value of the first observable from which T is measured, so that powers
            of it keep their digits; or None if the family needs none.
        tests: ⟨T⟩.
        spread: Cov(T, T).
        response: Cov(T, A), which is ∂⟨T⟩/∂η.
        mobility: ½ ⟨Σₖ gₖ² ∂ₖT ∂ₖAᵀ⟩, with which d⟨T⟩/dt = mobility @ (η − η*).
        combination: The matrix M with A = M T + a constant, under the paper's closure.
        status: A `Status` code, which is zero if these can be believed.
    """

    log_partition: Scalar
    expectations: Vector
    variance: Scalar
    centre: Any
    tests: Vector
    spread: Matrix
    response: Matrix
    mobility: Matrix
    combination: Matrix
    status: Code


class JointFamily(Family):
    """A family of several variables. `mean` and `variance` are of the first observable."""

    @abc.abstractmethod
    def statistics(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool = False
    ) -> Statistics:
        """The statistics of the law of `eta`, with the test functions of `closure`.

        `nodes` is the number of quadrature nodes that the user asked for, or None. `fine`
        asks for more accuracy than DME's inner loop needs.
        """

    @abc.abstractmethod
    def tests(self, x: State, centre: Any, closure: Closure) -> Vector:
        """The closure's test functions T at one state."""

    def sample_size(self) -> int:
        """How many whole states stand in for a quadrature. A family may refuse instead."""
        return SAMPLE_SIZE

    def log_partition(self, eta: Vector) -> tuple[Scalar, Code]:
        found = self.statistics(eta, "moments", None, fine=True)
        return found.log_partition, found.status

    def mobility(self, eta: Vector) -> Matrix:
        found = self.statistics(eta, "observables", None, fine=True)
        return found.combination @ found.mobility

    def project(
        self, eta: Vector, excess: Vector, closure: Closure, nodes: int | None
    ) -> Projection:
        """DME's equation Cov(T, A) dη*/dt = mobility @ excess, with T made orthonormal."""
        found = self.statistics(eta, closure, nodes)
        response = _whitened(found, found.response)
        mobility = _whitened(found, found.mobility)
        rate = jnp.abs(mobility[0, 0] / response[0, 0])
        # A shorter step may cure any other failure, so only these two end a solve.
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
        """Newton's method from `reference`, for the forces whose ⟨T⟩ is that of `law`."""
        x, weights = law.nodes()
        x = off_the_ends(self.model, x)

        def equations(eta: Vector) -> tuple[Matrix, Vector]:
            """The Jacobian and the residual of ⟨T⟩, for orthonormal test functions."""
            found = self.statistics(eta, closure, nodes)
            tests = jax.vmap(lambda x: self.tests(x, found.centre, closure))(x)
            residual = _whitened(found, (weights @ tests - found.tests)[:, None])
            return _whitened(found, found.response), residual[:, 0]

        constraints = self.constraints(closure)
        floors = lax.stop_gradient(KEPT_SLACK * constraints.slack(reference))
        graded = self.is_graded(closure)
        return match_nearby(equations, constraints, reference, floors, graded)


def _whitened(found: Statistics, matrix: Array) -> Array:
    """`matrix`, which has a row for each test function, for orthonormal test functions.

    The Cholesky factor is of their correlations, since their scales differ by orders of
    magnitude.
    """
    sd = jnp.sqrt(jnp.diag(found.spread))[:, None]
    root = jnp.linalg.cholesky(found.spread / (sd * sd.T))
    return jax.scipy.linalg.solve_triangular(root, matrix / sd, lower=True)


class LawOfMany(FamilyLaw):
    """A law of several variables that is described by one leading number.

    `sample` and `expect` are of whole states. `mean`, `variance`, `density`, `cdf` and
    `quantile` are of the leading number, such as a trait or a total size.
    """

    @abc.abstractmethod
    def leading(self) -> Law:
        """The law of the leading number."""

    def higher_moments(self) -> tuple[Scalar, Scalar]:
        return self.leading().higher_moments()

    @compiled
    def density(self, x: Any) -> Values:
        return self.leading().density(x)

    @compiled
    def cdf(self, x: Any) -> Values:
        return self.leading().cdf(x)

    @compiled
    def quantile(self, q: Any) -> Values:
        return self.leading().quantile(q)

    def entropy(self) -> Scalar:
        raise TypeError(
            "The entropy is computed only for a law of one variable. For the spread of "
            "this one, use `moments`."
        )


class JointLaw(LawOfMany):
    """A law of a `JointFamily`, led by the first observable. A subclass defines `sample`."""

    family: JointFamily

    def nodes(self) -> tuple[Values, Points]:
        """A fixed sample, since there is no quadrature over so many variables."""
        count = self.family.sample_size()
        return self.sample(jax.random.key(0), count), jnp.full(count, 1 / count)

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        found = self.family.statistics(self.eta, "moments", None, fine=True)
        return found.expectations[0], found.variance

    def leading(self) -> Law:
        return self.model.leading_law(WeightedStates(*self.nodes()))
