"""The contract of a family of laws.

Inside the library forces are *natural*, η = s α, so that a law stays the same when
the noise level changes.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.status import Code
from .._core.types import Flag, Matrix, Scalar, Values, Vector
from ..laws import Law, compiled, expectation
from ..processes.protocols import named_average
from .projection import Closure, Constraints, Projection, Summary


class Family(eqx.Module):
    """The laws exp(η·A(x)) h(x) / Z(η) of a model, on which DME projects it.

    A are the observables and h is the baseline. `nodes`, where it is an argument, is
    the number of quadrature nodes that the user asked for, or None.

    Attributes:
        model: The process whose stationary laws these are.
        is_invariant: Whether the process keeps a law of the family in the family, so
            that DME makes no approximation.
        is_closed: Whether there are laws on its constraints, and not only inside them.
            The constraints must then be signs of single forces.

    Example:
        >>> family = dme.OrnsteinUhlenbeck(sigma=1.0).stationary_family()
        >>> print(family.summary(jnp.array([2.0, -1.0]), None).mean)
        1.0
    """

    model: Any
    is_invariant: ClassVar[bool] = False
    is_closed: ClassVar[bool] = False

    @abc.abstractmethod
    def law(self, eta: Vector) -> Law:
        """The law of these natural forces."""

    @abc.abstractmethod
    def log_partition(self, eta: Vector) -> tuple[Scalar, Code]:
        """log Z and a `Status` code. Its gradient is ⟨A⟩, and its Hessian Cov(A)."""

    @abc.abstractmethod
    def constraints(self, closure: Closure) -> Constraints:
        """Where the law is normalisable and the closure's integrals exist."""

    @abc.abstractmethod
    def summary(self, eta: Vector, nodes: int | None) -> Summary:
        """The mean, the variance and ⟨A⟩."""

    @abc.abstractmethod
    def mobility(self, eta: Vector) -> Matrix:
        """½ ⟨g² A′ A′ᵀ⟩."""

    @abc.abstractmethod
    def project(
        self, eta: Vector, excess: Vector, closure: Closure, nodes: int | None
    ) -> Projection:
        """How the law of `eta` starts to move under the forces `eta + excess`."""

    @abc.abstractmethod
    def nearest(
        self, law: Law, reference: Vector, closure: Closure, nodes: int | None
    ) -> tuple[Vector, Code]:
        """The natural forces whose law agrees with `law` on the test functions.

        `reference` is any admissible natural forces.
        """

    def has_law(self, eta: Vector) -> Flag:
        """Whether these natural forces can be normalised."""
        return self.constraints("moments").hold(eta)

    def guesses(self, target: Vector, admissible: Vector) -> Float[Array, "n d"]:
        """Rows of natural forces. A search for ⟨A⟩ = `target` starts from the best of them."""
        return admissible[None, :]

    def is_graded(self, closure: Closure) -> bool:
        """Whether the closure's test functions are in falling order of importance.

        If so, the equation of the last is the first to be given up at a constraint.
        """
        return closure == "moments"

    def identity(self) -> list:
        """Values that are equal for two families if each η gives both the same law."""
        model = self.model
        names = {f.name for f in dataclasses.fields(model)} - {*model.noise_fields}
        return [type(model), *(getattr(model, name) for name in sorted(names))]

    def forces_of(self, law: Law) -> Vector | None:
        """The η of `law`, if it is known to belong to this family."""
        if not isinstance(law, FamilyLaw) or not law.is_member:
            return None
        ours = self.identity()
        theirs = law.family.identity()
        same = len(ours) == len(theirs) and all(map(_surely_equal, ours, theirs))
        return law.eta if same else None


class FamilyLaw(Law):
    """The law that the natural forces `eta` give in a family."""

    family: Family
    eta: Vector
    # False for a law that has been corrected, and has left the family.
    is_member: ClassVar[bool] = True

    @property
    def model(self) -> Any:
        return self.family.model

    @compiled
    def average(self, name: str) -> Values:
        return expectation(self, named_average(self.model, name))


def _surely_equal(a: Any, b: Any) -> bool:
    """Traced values cannot be compared, so they count as equal only to themselves."""
    if a is b or is_traced((a, b)):
        return a is b
    with jax.ensure_compile_time_eval():
        return bool(eqx.tree_equal(a, b))
