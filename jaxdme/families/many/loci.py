"""What the families of `Polygenic` and `EcoEvolution` share.

The statistics of both are made from sums over loci, which `rules` computes to a stated
error.
"""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import is_traced
from ..._core.precision import by_precision
from ..._core.status import Status, fail_unless, first_failure
from ..._core.trees import replaced
from ..._core.types import Flag, Matrix, Scalar, Vector
from ...laws import Law
from ..projection import Closure
from .base import JointFamily, JointLaw, Statistics
from .rules import MOST_EXACT, LociRules, Rule


class LociFamily(JointFamily):
    """The family of a model that has `effects`, and may hold the rules for its loci."""

    @abc.abstractmethod
    def new_rules(self) -> LociRules:
        """The rules for sums over the model's loci. Making them reads every locus."""

    def rules(self) -> LociRules:
        """The rules that a prepared model holds, or else new ones."""
        return self.model.held_rules() or self.new_rules()

    def prepared(self) -> Self:
        """The same family, holding its rules so that several sums can share them."""
        return replaced(self, model=self.model.holding(self.rules()))

    def sample_size(self) -> int:
        if (loci := len(self.model.effects)) > MOST_EXACT:
            raise ValueError(
                f"`expect`, and a start from another model's law, use thousands of whole "
                f"states. That is too many for {loci:,} loci: the limit is "
                f"{MOST_EXACT:,}. Use `average`, or draw a few states with `sample`."
            )
        return super().sample_size()

    def identity(self) -> list:
        """As for any family, but it does not matter whether the model holds its rules."""
        return JointFamily.identity(replaced(self, model=self.model.holding(None)))

    def forces_of(self, law: Law) -> Vector | None:
        """The η of `law` if it belongs to this family, even if the effects are traced.

        Traced effects cannot be compared while compiling, and a law is then usually
        matched by a sample. With very many loci there can be no such sample. So the
        effects are compared when the program runs, and the forces are NaN if they differ.
        """
        eta = super().forces_of(law)
        is_huge = len(self.model.effects) > MOST_EXACT
        if eta is not None or not is_huge or not isinstance(law, JointLaw):
            return eta
        ours, our_rest = eqx.partition(self.identity(), eqx.is_array)
        theirs, their_rest = eqx.partition(law.family.identity(), eqx.is_array)
        shapes = [[a.shape for a in jax.tree.leaves(b)] for b in (ours, theirs)]
        is_alike = our_rest == their_rest and shapes[0] == shapes[1]
        if not (is_alike and is_traced((ours, theirs))):
            return None
        return jnp.where(jnp.asarray(eqx.tree_equal(ours, theirs)), law.eta, jnp.nan)

    def is_admissible(self, eta: Vector, closure: Closure) -> Flag:
        """Whether `eta` has a law. A solver's trial step may not, and needs no finer rule."""
        return self.constraints(closure).hold(eta) & jnp.all(jnp.isfinite(eta))


def with_status(found: Statistics, is_resolved: Flag) -> Statistics:
    """`found`, with the reason for its failure if the sums over loci were not resolved."""
    reason = by_precision(Status.LOCI_UNRESOLVED, Status.PRECISION)
    status = first_failure(fail_unless(is_resolved, reason), found.status)
    return found._replace(status=status)


def with_error(
    statistics: Callable[[Any], Statistics], sums: Any, errors: Any, rule: Rule
) -> tuple[Statistics, Scalar]:
    """`statistics(sums)`, and the largest relative change that `errors` would make in them.

    `sums` and `errors` are those of `rule.sum`. The change is taken to first order, and is
    measured against the standard deviations of the test functions.
    """
    if not rule.is_of_many:
        return statistics(sums), jnp.zeros(())
    found, change = jax.jvp(statistics, (sums,), (lax.stop_gradient(errors),))
    sd = jnp.sqrt(jnp.diag(found.spread))

    def by_column(change: Matrix, matrix: Matrix) -> Matrix:
        """`change`, against the largest entry in each column of the standardised `matrix`."""
        size = jnp.max(jnp.abs(matrix) / sd[:, None], axis=0)
        return change / jnp.outer(sd, size)

    shares = [
        change.log_partition / (1 + jnp.abs(found.log_partition)),
        change.tests / (sd + jnp.abs(found.tests)),
        change.spread / jnp.outer(sd, sd),
        by_column(change.response, found.response),
        by_column(change.mobility, found.mobility),
    ]
    shares = jnp.abs(jnp.concatenate([a.ravel() for a in shares]))
    # A maximum may pass over a NaN.
    return found, lax.stop_gradient(jnp.max(jnp.nan_to_num(shares, nan=jnp.inf)))
