"""The one entry point for every method."""

import functools
import warnings
from typing import Any

import equinox as eqx

from .._core import cache
from .._core.arrays import primal_values
from .._core.status import Code, contain_failure
from .._core.trees import replaced
from .._core.types import ArrayLike, Series
from ..likelihoods.by_gap import ByGap
from ..methods.base import Method
from ..methods.forcing import Forces
from ..methods.matrices import PathIntegral
from ..methods.problem import Initial, Inputs, make_problem, standard_inputs
from ..methods.solution import Solution
from ..policy.solves import for_a_derivative, for_dme, for_solve, is_undecided
from ..processes import Process, has_one_variable
from ..schedules.random import random_in
from . import several
from .effects import over_effects
from .padding import padded, trimmed
from .reporting import by_the_policy, reported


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
        method: How to solve. In one variable the default is exact to 0.1%, or fails:
            it is `TransitionMatrices()`, with `FokkerPlanck()` behind it in a plain call.
            For two or three it is `TransitionMatrices()` if that is affordable. Otherwise it
            is DME if paths confirm it, and if not those paths.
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
    if isinstance(method, ByGap | PathIntegral):  # These are a fit's, and need data.
        method = None
    if random_in(inputs):

        def run(parts: tuple, method: Method | None, throw: bool) -> Solution:
            return solve(*parts, method=method, throw=throw)

        return over_effects(run, inputs, method, throw)
    if method is None and not has_one_variable(inputs[0]):
        return _solved(inputs, _known_default(inputs), True, throw, progress)
    candidates = for_solve(inputs, method)
    if is_undecided(candidates[0]) and (known := primal_values((inputs, method))):
        # Under `grad` alone the numbers are known, so only one method is differentiated.
        values, given = known
        found: Any = _solved(
            values, for_a_derivative(inputs, values, given), False, False, False
        )
        candidates = [found.method if found.converged else candidates[0]]
    return _solved(inputs, candidates, method is None, throw, progress)


def _known_default(inputs: Inputs) -> list[Method]:
    """For several variables under `grad` alone, the method that passes; and otherwise none."""
    known = primal_values(inputs)
    found = known and _solved(known, [], True, False, False)
    return [found.method] if found and found.ok else []


class _Question(eqx.Module):
    """What a solution keeps of its call, so that DME can answer the same when asked."""

    forces: Any
    initial: Any
    throw: bool = eqx.field(static=True)

    def by_dme(self, model: Process, ts: Series) -> Solution:
        inputs = model, self.forces, ts, self.initial
        return _solved(inputs, for_dme(inputs), False, self.throw, False)


def _solved(
    inputs: Inputs,
    candidates: list[Method],
    is_default: bool,
    throw: bool,
    progress: bool,
) -> Solution:
    """Run the policy over the `candidates`, and report any failure or doubt.

    With no candidates it is the default for several variables.
    """
    model, forces, ts, initial = inputs
    inputs = padded(inputs, candidates)
    solver = functools.partial(solution_by, progress=progress)
    if candidates:
        must_pass = is_default and has_one_variable(model)
        attempt = functools.partial(solver, inputs)
        solution, earlier = by_the_policy(attempt, inputs, candidates, must_pass)
    else:
        solution, earlier = several.by_default(solver, inputs), []
    if throw:
        has_refined = bool(candidates) and candidates[-1].may_refine
        solution, caveat = reported(solution, inputs, has_refined, earlier)
        # The default for several variables promises less than the nodes' own tolerance.
        if caveat and (has_one_variable(model) or not is_default):
            warnings.warn(caveat, RuntimeWarning, stacklevel=3)
    solution = trimmed(solution, len(ts))
    if solution.is_by_dme:
        return solution
    return replaced(solution, _question=_Question(forces, initial, throw))


@cache.jit
def solution_by(inputs: Inputs, method: Method, progress: bool = False) -> Solution:
    """The compiled part of `solve`: one method, on one problem."""

    def run(inputs: tuple) -> tuple[Solution, Code]:
        model, forces, ts, initial, method = inputs
        solution = method.solve(make_problem(model, forces, ts, initial), progress)
        # The solution holds the user's own schedules, not their prepared forms.
        return replaced(solution, model=model), solution.status

    return contain_failure(run, (*inputs, method))
