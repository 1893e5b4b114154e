"""Solutions and first passages of one model under many values of its parameters, mixed."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import cache
from .._core.status import Code
from .._core.trees import replaced
from .._core.types import Flag, Points, Scalar
from ..laws import Law
from ..laws.mixture import Mixture, member_of, mixed_moments, weighted
from .passage import FirstPassage
from .solution import Solution


class MixedSolution(Solution):
    """A `Solution` whose law at each time is a `Mixture`.

    Its `model` and its `method` are those of one member.
    """

    _stacks: tuple[Solution, ...]
    _weights: Points
    # The members have so many times before the first of `ts`.
    _skipped: int = eqx.field(static=True, default=0)

    def law_at(self, index: Any) -> Law:
        each = eqx.filter_vmap(lambda member: member.law_at(index + self._skipped))
        return Mixture(tuple(map(each, self._stacks)), self._weights)

    def final_law(self) -> Law:
        each = eqx.filter_vmap(lambda member: member.final_law())
        return Mixture(tuple(map(each, self._stacks)), self._weights)

    def average(self, name: str) -> Array:
        values = jnp.concatenate(
            [a.average(name) for a in self._stacks], self.ts.ndim - 1
        )
        mix = jax.vmap(weighted) if self.status.ndim else weighted
        found = jnp.moveaxis(mix(self._weights, values), self.status.ndim, 0)
        return jnp.moveaxis(found[self._skipped :], 0, self.status.ndim)

    def may_absorb(self) -> Flag:
        return _of_each(self._stacks, lambda member: member.may_absorb()).any(axis=0)

    def ends_out_of_reach(self) -> Flag:
        return _of_each(self._stacks, lambda a: a.ends_out_of_reach()).all(axis=0)


class MixedPassage(FirstPassage):
    """A `FirstPassage` whose probabilities are averages over those of its members."""

    _stacks: tuple[FirstPassage, ...]
    _weights: Points

    @property
    def mean_time(self) -> Scalar:
        if self.status.ndim:
            return eqx.filter_vmap(lambda one: one.mean_time)(self)
        return weighted(
            self._weights, jnp.concatenate([a.mean_time for a in self._stacks])
        )


def later(result: Any) -> Any:
    """A mixed solution, or any first passage, without its first time."""
    if isinstance(result, FirstPassage):
        return replaced(
            result, **{a: getattr(result, a)[1:] for a in FirstPassage._by_time}
        )
    fields = {name: getattr(result, name)[1:] for name in Solution._by_time}
    return replaced(result, **fields, _start=None, _skipped=1)


def _of_each(stacks: tuple, question: Any) -> Any:
    answers = [eqx.filter_vmap(question)(stack) for stack in stacks]
    return jax.tree.map(lambda *a: jnp.concatenate(a), *answers)


def _fields(stacks: tuple, weights: Points, kind: type, status: Code) -> dict[str, Any]:
    """The fields that `kind` has, from the likeliest member of the first stack."""
    first = stacks[0]
    member = member_of(first, jnp.argmax(weights[: len(first.status)]))
    fields = {a.name: getattr(member, a.name) for a in dataclasses.fields(kind)}
    return fields | {"status": status, "_stacks": stacks, "_weights": weights}


@cache.small_jit
def mixed_solution(stacks: tuple, weights: Points, status: Code) -> MixedSolution:
    """The mixture of solutions at the same times, which are stacked as a `Mixture`'s laws are."""
    fields = _fields(stacks, weights, Solution, status)
    means, variances, observables = _of_each(
        stacks, lambda a: (a.mean, a.variance, a.observables)
    )
    values = *mixed_moments(weights, means, variances), weighted(weights, observables)
    for name, value in zip(Solution.value_names, values, strict=True):
        fields[name] = jnp.where(status == 0, value, jnp.nan)
    starts = tuple(stack._start for stack in stacks)
    is_known = all(start is not None for start in starts)
    start = Mixture(starts, weights) if is_known else None
    return MixedSolution(**fields | {"_start": start, "_question": None})


@cache.small_jit
def mixed_passage(stacks: tuple, weights: Points, status: Code) -> MixedPassage:
    """The same for first passages."""
    fields = _fields(stacks, weights, FirstPassage, status)
    for name in (*FirstPassage.value_names, "probability_error"):
        values = jnp.concatenate([getattr(stack, name) for stack in stacks])
        fields[name] = jnp.where(status == 0, weighted(weights, values), jnp.nan)
    return MixedPassage(**fields | {"converged": fields["converged"] & (status == 0)})
