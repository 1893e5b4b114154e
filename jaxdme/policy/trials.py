"""The loop that tries a method, refines it, and gives way to the next."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import is_traced
from .._core.status import Status, is_fault_of_the_input
from .._core.trees import replaced
from ..likelihoods.by_gap import method_for_gaps
from ..methods.base import Method, require_support
from ..methods.dme import DME
from ..methods.matrices import PathIntegral, TransitionMatrices
from ..processes import Process, has_one_variable

# If more nodes only might help, they get this many steps, since a hopeless solve crawls.
_STEPS_ON_A_CHANCE = 512


class Trial(NamedTuple):
    """One method's attempt at a job.

    Attributes:
        answer: Whatever the job computes.
        method: The method, with the settings that were used.
        status: A `Status` code, on the host.
        excess: The method's estimate of its error, over its tolerance.
        instead: Other settings to try next, if the answer itself suggests any.
    """

    answer: Any
    method: Method
    status: int = 0
    excess: float = 0.0
    instead: Method | None = None

    @property
    def passes(self) -> bool:
        return self.status == 0 and self.excess <= 1


def run_trials(
    candidates: Iterable[Method],
    attempt: Callable[[Method], Trial | None],
    model: Process,
) -> list[Trial]:
    """Try and refine each candidate in turn. The last trial passes, if any does.

    `attempt` gives None for a method that does not suit the job.
    """
    trials: list[Trial] = []
    for candidate in candidates:
        if trials and not _may_do_better(trials[-1].status, candidate):
            continue
        method: Method | None = candidate
        may_refine = candidate.may_refine
        while method is not None and (trial := attempt(method)) is not None:
            trials.append(trial)
            if trial.passes or is_fault_of_the_input(trial.status):
                return trials
            if trial.instead:
                method, may_refine = trial.instead, trial.instead.may_refine
            else:
                method = _refinement(trials, model) if may_refine else None
    return trials


def _refinement(trials: list[Trial], model: Process) -> Method | None:
    """The next settings for the method of the last trial, which missed."""
    trial = trials[-1]
    method = trial.method
    if _is_stuck(trials):
        return None
    if trial.status in (Status.OK, Status.GRID_TOO_COARSE):
        has_estimate = np.isfinite(trial.excess) and trial.excess > 1
        return method.finer(model, trial.excess if has_estimate else 1)
    # Nodes that are too few for a law leave ripples, which look like mass at an edge.
    if trial.status != Status.GRID_TOO_SMALL or not isinstance(
        method, TransitionMatrices
    ):
        return None
    if not has_one_variable(model):
        return method.finer(model, 1)
    if method.follow:
        finer = method.finer(model, 1)
        steps = method.max_steps or _STEPS_ON_A_CHANCE
        return finer and replaced(finer, max_steps=steps)
    return None


def settled(trials: list[Trial], is_default: bool) -> Trial:
    """The trial to report. Only a method that the user named may miss its tolerance."""
    last = trials[-1]
    if is_default:
        is_rejected = last.status == 0 and not last.passes
        return last._replace(status=Status.GRID_TOO_COARSE) if is_rejected else last
    return next((a for a in reversed(trials) if a.status == 0), last)


def how_to_refine(
    method: Method, model: Process, excess: float, has_tried: bool = False
) -> str:
    """The end of a warning. `has_tried` is whether the method was free to refine itself."""
    if has_tried:
        return (
            f"It could refine itself no further than {method!r}. To accept this error, "
            "give it a larger `tolerance`."
        )
    is_single = not is_traced(method) and not np.ndim(getattr(method, "rtol", 0))
    finer = None
    if is_single:
        finer = method.finer(model, excess if np.isfinite(excess) else 1)
    if finer is None:
        return (
            "Give the method a smaller `rtol` and more `cells` or `nodes` (if it has them), or a "
            "larger `tolerance`."
        )
    return f"Use `method={finer!r}`, or give it a larger `tolerance`."


def _is_stuck(trials: list[Trial]) -> bool:
    """Whether the last refinement of a path integral failed to halve its error.

    Its paths then reach an end of the domain, where more nodes do not help.
    """
    own = [a for a in trials if isinstance(method_for_gaps(a.method), PathIntegral)]
    if len(own) < 2 or own[-1] is not trials[-1] or own[-2].status:
        return False
    return own[-1].status != 0 or 2 * own[-1].excess > own[-2].excess


def _may_do_better(status: int, method: Method) -> bool:
    """Whether a candidate is worth trying after the one before it failed with `status`.

    DME's closures share their laws, so if one has no law, neither has the other.
    """
    if status == Status.EFFECTS_UNRESOLVED:  # It is no fault of the method.
        return False
    has_ended = status in (Status.NOT_NORMALISABLE, Status.END_ABSORBS)
    return not (has_ended and isinstance(method, DME))


def supported(listed: Sequence[Method], model: Process) -> list[Method]:
    """Those of some candidates that support `model`. If none does, the first says why."""
    found = [a for a in listed if a.why_unsupported(model) is None]
    if not found:
        require_support(listed[0], model)
    return found
