"""What DME gives back."""

from typing import Any

from jaxtyping import Array, Float

from ...models import Law
from ...models.projection import Closure
from ..base import Solution


class DMESolution(Solution):
    """A `Solution` by DME.

    Attributes:
        effective_forces: α*, shape (T, d). `model.parameters` names its columns. A
            `Point` has infinite forces, so at its start these are of a moment later.
    """

    effective_forces: Float[Array, "T d"]
    _closure: Closure

    def _law(self, index: Any) -> Law:
        model = self.model.at(self.ts[index])
        return model._law(model.scale * self.effective_forces[index])

    def _columns(self) -> dict[str, Any]:
        effective = self.model.parameters(self.effective_forces)
        return super()._columns() | {f"effective_{k}": v for k, v in effective.items()}
