"""What DME gives back."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models import Law
from ..base import Solution
from ..initial import Point


class DMESolution(Solution):
    """A `Solution` by DME.

    Attributes:
        effective_forces: α*, shape (T, d). `model.parameters` names its columns. A
            `Point` has infinite forces, so at its start these are of a moment later.
    """

    effective_forces: Float[Array, "T d"]
    _point: Point | None

    def _law(self, index: Any) -> Law:
        model = self.model.at(self.ts[index])
        return model._law(model.scale * self.effective_forces[index])

    def _ask(self, method: str, *args: Any) -> Any:
        answers = super()._ask(method, *args)
        if self._point is None:
            return answers
        exact = self.ok & (self.ts == self.ts[0])
        exact = exact.reshape(-1, *[1] * (answers.ndim - 1))
        return jnp.where(exact, getattr(self._point, method)(*args)[None], answers)

    def _columns(self) -> dict[str, Any]:
        effective = self.model.parameters(self.effective_forces)
        return super()._columns() | {f"effective_{k}": v for k, v in effective.items()}
