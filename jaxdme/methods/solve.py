"""The one entry point for every method."""

import warnings
from collections.abc import Callable
from typing import Any

from .._core import cache
from .._core.arrays import is_traced, is_tracing
from .._core.quick import CallCounter, QuickAtFirst
from .._core.quick_gradient import is_plain_derivative, with_quick_gradient
from .._core.status import Code, Status, contain_failure, is_success
from .._core.trees import replaced
from .._core.types import ArrayLike, Series
from ..processes import Process, has_one_variable
from . import checking, checking_by_paths
from .base import Method, standard_method
from .defaults import is_checked, may_do_better, methods_for_solve, suited_to
from .forcing import Forces
from .padding import padded, trimmed
from .problem import (
    Initial,
    Inputs,
    make_problem,
    standard_inputs,
)
from .refinement import excess_after, refined
from .reporting import reported
from .solution import Solution

_FEW_TIMES = 10_000
# A small solve that is asked for more often than this is worth optimising.
_EARLY_CALLS = 3


def solve(
    model: Process,
    forces: Forces,
    ts: ArrayLike,
    initial: Initial = None,
    method: Method | None = None,
    *,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Follow the law u of the state through time, as the forces α(t) change.

        ∂u/∂t = −∂(a u)/∂x + ½ ∂²(g² u)/∂x²,   for dx = a(α(t), x) dt + g(x) dW

    Args:
        model: The process.
        forces: A dict of the model's parameters, each a number or a schedule; or the
            array α; or a schedule of such arrays.
        ts: The times to save at, in increasing order. Repeats are allowed.
        initial: The state at `ts[0]`: forces (for their stationary law), a `Point`,
            `Samples`, or a law such as an earlier solution's `final`. The default is
            the stationary law of the forces at `ts[0]`.
        method: How to solve. The default is the first that works of `DME()`,
            `DME("moments")` and `FokkerPlanck()`. A plain call then checks DME, on a
            coarse grid or for several variables by a few paths, and warns if it is off.
        throw: Whether a failure raises. If not, the solution's `ok` is false, its
            values are NaN and its derivatives zero, and the rest of a batch is unharmed.
        progress: Whether methods that take long show a progress bar on stderr.

    Returns:
        A `Solution`, with the mean, the variance and the whole law at each of `ts`.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": dme.Step(1.0, 0.0, 1.0), "beta": 1.0}
        >>> print(dme.solve(model, forces, [0.0, 1.0, 2.0]).mean.round(3))
        [0.    0.    0.632]
    """
    inputs = standard_inputs(model, forces, ts, initial)
    model, forces, *_ = inputs
    count = len(inputs[2])
    if method is None:
        methods = methods_for_solve(*inputs)
    else:
        methods = [suited_to(model, forces, standard_method(method))]
    inputs = padded(inputs, methods)
    check = None
    wants_check = method is None and throw and is_checked(model, methods[0])
    if wants_check and not is_tracing(inputs):
        how = checking if has_one_variable(model) else checking_by_paths
        check = how.start_check(*inputs)
    solution, earlier = _by_first_that_works(
        inputs, methods, progress, check is not None
    )
    if not throw:
        return trimmed(solution, count)
    solution, caveat = reported(solution, inputs, methods[-1].may_refine, earlier)
    if check is not None and is_checked(model, solution.method):
        caveat = check(solution)
    if caveat:
        warnings.warn(caveat, RuntimeWarning, stacklevel=2)
    return trimmed(solution, count)


def _by_first_that_works(
    inputs: Inputs,
    methods: list[Method],
    progress: bool,
    has_check: bool,
) -> tuple[Solution, list[Method]]:
    """Its solution, or the last failure; and for a failure, the methods that failed before.

    Under a transformation it is the first, since no status can be seen.
    """

    def attempt(method: Method) -> tuple[Solution, float]:
        run = _compiled_for(inputs, method, has_check)
        solution = replaced(run(*inputs, method, progress), method=method)
        if not method.may_refine or is_traced(solution.status):
            return solution, 0
        return solution, excess_after(solution.status, solution.excess_error)

    failed = []
    for method in methods:
        if failed and not may_do_better(Status(int(failed[-1].status)), method):
            continue
        solution, *_ = refined(attempt, method, inputs[0])
        if is_traced(solution.status):
            return solution, []
        if is_success(solution.status):
            return solution, []
        if longer := method.with_more_steps(solution):
            solution, _ = attempt(longer)
            if is_success(solution.status):
                return solution, []
        failed.append(solution)
    return failed[-1], [solution.method for solution in failed[:-1]]


def _compiled_for(inputs: Inputs, method: Method, has_check: bool) -> Callable:
    is_small = has_one_variable(inputs[0]) and len(inputs[2]) <= _FEW_TIMES
    is_brief = method.is_brief and is_small
    if is_tracing((inputs, method)):
        is_plain = is_brief and is_plain_derivative((inputs, method))
        is_early = is_plain and _gradients.count(*inputs, method) <= _EARLY_CALLS
        return _solve_with_a_quick_gradient if is_early else _solve
    if has_check and has_one_variable(inputs[0]) and not method.may_refine:
        return _solve_beside_a_check
    return _solve_quickly if is_brief else _solve_quickly.optimised


def _solve_with_a_quick_gradient(*args: Any) -> Solution:
    return with_quick_gradient(args, function=_solution)


def _solution(
    model: Process,
    forces: Any,
    ts: Series,
    initial: Any,
    method: Method,
    progress: bool,
) -> Solution:
    def run(inputs: tuple) -> tuple[Solution, Code]:
        model, forces, ts, initial, method = inputs
        solution = method.solve(make_problem(model, forces, ts, initial), progress)
        # The solution holds the user's own schedules, not their prepared forms.
        return replaced(solution, model=model), solution.status

    return contain_failure(run, (model, forces, ts, initial, method))


_solve = cache.jit(_solution)
# Unoptimised, these take milliseconds to run and a fifth of the time to compile.
_solve_quickly = QuickAtFirst(_solution, calls=_EARLY_CALLS)
_gradients = CallCounter()
# Until the grid that checks it is optimised, DME's own speed hardly matters.
_solve_beside_a_check = QuickAtFirst(_solution, calls=checking.EARLY_CHECKS)
