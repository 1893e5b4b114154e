"""The default for an exact series whose gaps do not share their matrices."""

from .._core.trees import replaced
from ..methods.base import Method
from ..methods.filter import Filter, FilterState
from ..methods.matrices import TransitionMatrices
from ..methods.problem import Problem
from ..processes import Process


class ByGap(Method):
    """A method for an exact series, in which each gap takes its cheapest accurate route.

    That is a closed form, the short-time expansion, or else a solve by `for_gaps`, which is
    None if the closed form always holds. To check or refine this is to do so to `for_gaps`.
    """

    for_gaps: Method | None
    # The expansion is used if its estimate of the error in a log density is under this.
    expansion_tolerance = 0.02

    def filter(self, problem: Problem) -> tuple[Filter, FilterState]:
        return (self.for_gaps or TransitionMatrices()).filter(problem)

    def why_unsupported(self, model: Process) -> str | None:
        return self.for_gaps.why_unsupported(model) if self.for_gaps else None

    @property
    def name_in_remedies(self) -> str:
        return self.for_gaps.name_in_remedies if self.for_gaps else repr(self)

    @property
    def error_ratio(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.for_gaps.error_ratio if self.for_gaps else 2.0

    def coarser(self, model: Process) -> Method | None:
        coarse = self.for_gaps and self.for_gaps.coarser(model)
        return coarse and replaced(self, for_gaps=coarse)

    def finer(self, model: Process, excess: float) -> Method | None:
        finer = self.for_gaps and self.for_gaps.finer(model, excess)
        return finer and replaced(self, for_gaps=finer)

    @property
    def may_refine(self) -> bool:
        return self.for_gaps is not None

    def __repr__(self) -> str:
        if self.for_gaps is None:
            return "<the closed form>"
        return f"<a formula for each gap, or else {self.for_gaps!r}>"


def method_for_gaps(method: Method) -> Method:
    """The method that solves the gaps which no formula scores: often `method` itself."""
    return (isinstance(method, ByGap) and method.for_gaps) or method
