"""What `TransitionMatrices` and `PathIntegral` have in common."""

from typing import Self

import equinox as eqx

from ..._core.trees import replaced
from ...processes import Process, has_one_variable
from ..base import Method


class NodeMethod(Method):
    """A method that holds the law of one variable on nodes, and checks it on fewer.

    Each step is a dense matrix. So the nodes have no digits for a value beyond their
    reach, and the series of a batch are best filtered one after another.

    Attributes:
        nodes: How many, or None until they are chosen.
        is_free: Whether the user left `nodes` out, so that a refinement may raise it.
        is_coarse: Whether these are the coarse settings, which check the others.
    """

    nodes: int | None = eqx.field(static=True)
    is_free: bool = eqx.field(static=True)
    is_coarse: bool = eqx.field(static=True)
    # The error falls very fast once it is small, but only as a power beside some ends.
    error_ratio = 2.0

    def why_unsupported(self, model: Process) -> str | None:
        if has_one_variable(model):
            return None
        return (
            f"{type(self).__name__} is for one variable, and {type(model).__name__} has "
            "more. Leave `method` out."
        )

    def coarser(self, model: Process) -> Self:
        return replaced(self, is_coarse=True)

    @property
    def may_refine(self) -> bool:
        return self.is_free
