"""Asking a solution about its law at every save time, in compiled code.

A *question* is a function of the model, one law, and any further arguments. Those here
have names, and are not lambdas, so that each is compiled only once. The solution may have
come out of `vmap`, and every answer then has the same leading axes.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import cache
from .._core.precision import at_full_precision
from .._core.trees import replaced
from .._core.types import Scalar, Series, Values
from ..families import FamilyLaw
from ..laws import Law, expectation, marginal_of
from ..laws.mixture import Mixture
from ..processes import Process, has_one_variable
from ..processes.protocols import named_average

F = TypeVar("F", bound=Callable)


def batched(function: F) -> F:
    """Compile a function of a solution, and map it over the solution if that is a batch."""

    @cache.small_jit
    @at_full_precision
    def call(solution: Any, *args: Any) -> Any:
        if solution.status.ndim:
            return eqx.filter_vmap(lambda one: call(one, *args))(solution)
        return function(solution, *args)

    return cast(F, call)


@batched
def ask(solution: Any, name: str, *args: Any) -> Any:
    """Call the solution's method of this name, which itself takes no batch."""
    return getattr(solution, name)(*args)


@batched
def at_each_time(solution: Any, question: Callable, *args: Any) -> Array:
    """`question(model, law, *args)` at each save time. It is NaN if the solve failed."""

    def answer(law: Law) -> Array:
        return question(solution.model, law, *args)

    answers = replaced(solution, model=solution.model.prepared()).each(answer)
    if solution._start is not None:
        answers = with_exact_start(solution.ts, answer(solution._start), answers)
    return jnp.where(solution.ok, answers, jnp.nan)


def with_exact_start(ts: Series, exact: Array, values: Array) -> Array:
    """`values`, with `exact` in each row whose time is the first."""
    return jax.vmap(jnp.where, (0, None, 0))(ts == ts[0], exact, values)


def of_one_number(
    model: Process, law: Law, name: str, argument: Values, variable: int | None
) -> Values:
    """The "density", "cdf" or "quantile" of one variable, or of what `mean` describes."""
    if variable is None and isinstance(law, Mixture):
        return getattr(law.map(model.leading_law), name)(argument)
    if variable is None or has_one_variable(model):
        return getattr(model.leading_law(law), name)(argument)
    return getattr(marginal_of(law, variable), name)(argument)


def marginal_moments(model: Process, law: Law) -> Values:
    return jnp.stack(law.marginal_moments())


def covariances(model: Process, law: Law) -> Values:
    return law.covariances()


def mass_at_end(model: Process, law: Law, side: int) -> Scalar:
    return expectation(law, lambda x: model.is_at_end(x, side))


def average(model: Process, law: Law, name: str) -> Values:
    """An average that the model names. A family may know it without sampling."""
    if isinstance(law, FamilyLaw):
        return law.average(name)
    return expectation(law, named_average(model, name))
