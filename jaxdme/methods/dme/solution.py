"""What DME gives back."""

from typing import Any, ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.status import Code, earliest_failure, first_failure
from ..._core.types import Flag, Scalar, Series
from ...families import Closure
from ...laws import Law, Point
from ...models import Diffusion, Model
from ..filter import FilterState
from ..problem import Problem
from ..solution import LawSeries, Solution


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


class JointSolution(LawSeries):
    """A `Solution` by DME, for an `SDE` of several variables or a `Metapopulation`."""

    is_by_dme: ClassVar[bool] = True

    @property
    def extinction_probability(self) -> Series:
        raise TypeError(
            "DME's laws of several variables have no mass at zero. For the chance of "
            "extinction, solve with `Ensemble(jax.random.key(0))`."
        )


def outcome(
    problem: Problem, end: FilterState, statuses: Array, is_excusable: Any = True
) -> tuple[Code, Scalar]:
    """The status of a whole solve, and the time up to which it succeeded.

    `end` is the integrator's last state, and `statuses` are those of the laws at the save
    times. A `Point` is itself reported at the start, and not the narrow law that stands in
    for it. So a failure of that law is ignored where it `is_excusable`.
    """
    if isinstance(problem.initial, Point):
        statuses = jnp.where((problem.elapsed == 0) & is_excusable, 0, statuses)
    status = first_failure(end.status, earliest_failure(statuses))
    first_bad = problem.elapsed[jnp.argmax(statuses != 0)]
    return status, jnp.where((end.status == 0) & (status != 0), first_bad, end.t)
