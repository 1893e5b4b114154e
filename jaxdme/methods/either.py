"""The first of two solutions if it is `ok`, and otherwise the second.

Compiled code cannot return a different class for each outcome, so it returns both, and every
question picks between their answers.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core.trees import select
from .._core.types import Flag, Points, Scalar, Values
from ..laws import Law, law_of, marginal_of
from .solution import BesideDME, Solution


class EitherLaw(Law):
    """The `first` law if `is_first`, and otherwise the `second`."""

    is_first: Flag
    first: Law
    second: Law

    def nodes(self) -> tuple[Values, Points]:
        """The nodes of both. Those of the other law have no weight, and a harmless place."""
        (x, weights), (other, others) = self.first.nodes(), self.second.nodes()
        is_used = (jnp.arange(len(x) + len(other)) < len(x)) == self.is_first
        harmless = jnp.where(self.is_first, x[0], other[0])[None]
        states = jnp.concatenate([x, other])
        states = jnp.where(is_used.reshape(-1, *[1] * (x.ndim - 1)), states, harmless)
        return states, jnp.where(is_used, jnp.concatenate([weights, others]), 0)

    def density(self, x: Any) -> Values:
        return self._ask(lambda law: law.density(x))

    def cdf(self, x: Any) -> Values:
        return self._ask(lambda law: law.cdf(x))

    def quantile(self, q: Any) -> Values:
        return self._ask(lambda law: law.quantile(q))

    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        return self._ask(lambda law: law.sample(key, shape))

    def marginal(self, variable: int) -> Law:
        both = (marginal_of(a, variable) for a in (self.first, self.second))
        return EitherLaw(self.is_first, *both)

    def image(self, f: Callable[[Any], Scalar]) -> Law:
        return EitherLaw(self.is_first, law_of(f, self.first), law_of(f, self.second))

    def _ask(self, question: Callable[[Law], Any]) -> Any:
        return select(self.is_first, question(self.first), question(self.second))


class EitherSolution(BesideDME):
    """A default `Solution` of two or three variables, from under a JAX transformation."""

    _first: Solution
    _second: Solution

    def law_at(self, index: Any) -> Law:
        laws = self._first.law_at(index), self._second.law_at(index)
        return EitherLaw(self._first.ok, *laws)

    def each(self, question: Callable[[Law], Any]) -> Any:
        answers = self._first.each(question), self._second.each(question)
        return select(self._first.ok, *answers)


def either(first: Solution, second: Solution) -> EitherSolution:
    """Its `method` is that of the first."""
    fields = {a.name: getattr(first, a.name) for a in dataclasses.fields(Solution)}
    for name in (*first.value_names, "status"):
        fields[name] = jnp.where(first.ok, fields[name], getattr(second, name))
    fields["stats"] = select(
        first.ok, first.stats, {a: second.stats[a] for a in first.stats}
    )
    return EitherSolution(**fields, _first=first, _second=second)
