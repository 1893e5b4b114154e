"""Running the policy for a solve or a passage, raising its failure, and wording its doubts."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import is_traced
from .._core.checks import require_sorted
from .._core.faults import Attempt
from .._core.status import Status, explained, raise_on_failure, warn_when
from .._core.trees import replaced
from ..methods.base import Method
from ..methods.matrices import NodeMethod
from ..methods.passage import FirstPassage
from ..methods.problem import Inputs
from ..methods.protocols import LimitsSteps
from ..methods.solution import Solution, attempt_on
from ..policy.trials import Trial, how_to_refine, run_trials, settled
from .failures import describe_failure

Result = TypeVar("Result", Solution, FirstPassage)

_TOO_COARSE = (
    "The grid's own estimate of its error is above its tolerance, and under a JAX "
    "transformation it cannot refine itself. See the solution's `relative_error`. "
)


def by_the_policy(
    compute: Callable[[Method], Result],
    inputs: Inputs,
    candidates: list[Method],
    must_pass: bool,
) -> tuple[Result, list[Method]]:
    """The first result that passes, or else a failure; and the methods that failed before.

    Under a transformation it is the first candidate's, since no status can be seen.
    """

    def attempt(method: Method) -> Trial:
        result = replaced(compute(method), method=method)
        if is_traced(result.status):
            return Trial(result, method)
        status = int(np.asarray(result.status))
        if status and isinstance(result, Solution) and isinstance(method, LimitsSteps):
            longer = method.with_more_steps(result)
            if longer is not None:
                return Trial(result, method, status, instead=longer)
        return Trial(result, method, status, _known_excess(result) or 0)

    trials = run_trials(candidates, attempt, inputs[0])
    trial = settled(trials, must_pass)
    if trial.status == 0:
        return trial.answer, []
    result = trial.answer
    if result.status == 0:
        result = failed_with(result, trial.status)
    return result, [a.method for a in trials[:-1]]


def _known_excess(result: Solution | FirstPassage) -> float | None:
    """`excess_error` as a number. Under `jvp` alone the status is known, but this is traced."""
    # Called on the class, since Equinox takes a tenth of a solve to bind a method.
    excess = type(result).excess_error(cast(Any, result))
    if excess is None:
        return None
    return float(lax.stop_gradient(excess) if is_traced(excess) else excess)


def failed_with(result: Result, status: Any) -> Result:
    """`result` with this `status` and no values, unless that is zero."""
    names = result.value_names
    blank = {a: jnp.where(status == 0, getattr(result, a), jnp.nan) for a in names}
    status = jnp.where(status == 0, result.status, jnp.int32(status))
    return replaced(result, status=status, **blank)


def reported(
    result: Result, inputs: Inputs, has_refined: bool, earlier: Sequence[Method] = ()
) -> tuple[Result, str | None]:
    """Raise if the result is a failure. Otherwise return it, and any warning for the caller.

    `has_refined` says whether the method was free to refine itself, and `earlier` are the
    methods that failed before it. Both decide which remedies are named.
    """
    model, _, ts, _ = inputs

    def attempt() -> Attempt:
        return attempt_on(model, [*earlier, result.method])

    def explain(status: Status) -> str:
        if status is Status.BAD_TIMES:
            require_sorted(ts, "ts")
        return describe_failure(status, inputs, result.stats["reached"], attempt())

    # On nodes an error above the tolerance is a failure, and needs no warning.
    may_warn = is_traced(result.status) and not isinstance(result.method, NodeMethod)
    if may_warn and (excess := result.excess_error()) is not None:
        warn_when(excess > 1, _TOO_COARSE + how_to_refine(result.method, model, 1))
    result = raise_on_failure(
        result, result.status, explain, lambda a: explained(a, "", attempt())
    )
    caveat = type(result).caveat(result)
    if caveat and (excess := _known_excess(result)) is not None:
        caveat += " " + how_to_refine(result.method, model, excess, has_refined)
    return result, caveat
