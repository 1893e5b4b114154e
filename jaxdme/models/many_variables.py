"""The base of models with several variables."""

import abc

import jax
import jax.numpy as jnp

from .._core.types import Scalar, State, Vector
from ..families.many.base import JointLaw
from ..laws import Law, law_of
from ..processes.base import off_the_ends
from .base import Model


class ManyVariables(Model):
    """A `Model` of several variables. `mean` and `variance` are those of its first
    observable.
    """

    @abc.abstractmethod
    def observables(self, x: State) -> Vector:
        """A(x) for one state."""

    def summarise(self, law: Law) -> tuple[Scalar, Scalar, Vector]:
        x, weights = law.nodes()
        values = jax.vmap(self.observables)(off_the_ends(self, x))
        # Sums, since a matrix product loses float32's digits over many paths.
        averages = jnp.sum(weights[:, None] * values, axis=0)
        variance = jnp.sum(weights * (values[:, 0] - averages[0]) ** 2)
        return averages[0], variance, averages

    def leading_law(self, law: Law) -> Law:
        if isinstance(law, JointLaw):
            return law
        return law_of(lambda x: self.observables(x)[0], law)
