"""What DME gives back."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.status import Status
from ..._core.types import Flag, Vector
from ...families.projection import Closure, Summary
from ...laws import Law, Point
from ...models import Diffusion, Model
from ..filter import FilterState
from ..problem import Problem
from ..solution import Solution, common_fields
from .equation import ForceEquation
from .joint import outcome


class DMESolution(Solution):
    """A `Solution` by DME.

    Attributes:
        effective_forces: α*, shape (T, d). `model.parameters` names its columns. A
            `Point` has infinite forces, so at its start these are of a moment later.
        closure: That of the method.
        family: The model whose stationary laws were used, if that is not the one that was
            solved. The effective forces are then its forces.
    """

    effective_forces: Float[Array, "T d"]
    closure: Closure = eqx.field(static=True)
    family: Diffusion | None
    is_by_dme: ClassVar[bool] = True
    _by_time: ClassVar[tuple[str, ...]] = ("effective_forces",)

    def law_at(self, index: Any) -> Law:
        model = self.family or cast(Model, self.model.at(self.ts[index]))
        return model.stationary_family().law(model.scale * self.effective_forces[index])

    def may_absorb(self) -> Flag:
        return jnp.zeros(2, bool)

    def to_dict(self) -> dict[str, Any]:
        effective = (self.family or self.model).parameters(self.effective_forces)
        return super().to_dict() | {f"effective_{k}": v for k, v in effective.items()}


def own_observables(
    problem: Problem, law_at: Callable[[Any], Law]
) -> Float[Array, "T d"]:
    """The model's ⟨A⟩ at each save time, for laws of another family."""
    count = len(problem.ts)
    if not isinstance(problem.forcing.model, Model):
        return jnp.zeros((count, 0))

    def at(index: Any) -> Vector:
        model, _ = problem.forcing.at(problem.elapsed[index])
        return model.summarise(law_at(index))[2]

    return lax.map(at, jnp.arange(count))


def make_solution(
    equation: ForceEquation,
    problem: Problem,
    end: FilterState,
    summary: Summary,
    forces: Array,
) -> DMESolution:
    """The solution, from the last state and a summary of the law at each save time."""
    *values, statuses = summary
    if (family := equation.family) is not None:
        laws = family.stationary_family()
        values[2] = own_observables(
            problem, lambda i: laws.law(family.scale * forces[i])
        )
    if isinstance(problem.initial, Point):
        # The point itself is reported at the start, not the narrow law that follows it.
        unused = (problem.elapsed == 0) & (statuses == Status.PRECISION.value)
        statuses = jnp.where(unused, 0, statuses)
    status, reached = outcome(problem, end, statuses)
    fields = common_fields(problem, values, status, end.steps.stats(), reached)
    forces = jnp.where(status == 0, forces, jnp.nan)
    return DMESolution(
        **fields, effective_forces=forces, closure=equation.closure, family=family
    )
