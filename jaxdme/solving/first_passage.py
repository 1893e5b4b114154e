"""The entry point for the risk of reaching a level."""

import warnings
from typing import Any

from .._core import cache
from .._core.arrays import as_scalar, is_tracing, primal_values
from .._core.status import Code, contain_failure
from .._core.types import ArrayLike
from ..methods.base import Method
from ..methods.forcing import Forces
from ..methods.passage import FirstPassage, passage_from, passage_of, stopped_problem
from ..methods.problem import Initial, Inputs, make_problem, standard_inputs
from ..methods.protocols import FindsExits, FindsExitsOfOne
from ..policy.several import for_passage_of_one
from ..policy.solves import for_passage, is_undecided
from ..processes import Process, has_one_variable
from ..processes.base import place_of_variable
from ..processes.stopped import Levels
from ..schedules.random import random_in
from .effects import over_effects
from .padding import padded, trimmed
from .reporting import by_the_policy, reported


def first_passage(
    model: Process,
    forces: Forces,
    ts: ArrayLike,
    initial: Initial = None,
    below: ArrayLike | None = None,
    above: ArrayLike | None = None,
    method: Method | None = None,
    *,
    variable: int | None = None,
    throw: bool = True,
) -> FirstPassage:
    """How likely the state is to have reached a level, and when.

        T = the first t ≥ ts[0] with x(t) ≤ below or x(t) ≥ above

    A start that is already at or beyond a level has reached it at `ts[0]`.

    Args:
        model: The process.
        forces: As for `solve`.
        ts: As for `solve`.
        initial: As for `solve`.
        below: The lower level, which may be the end of the domain; or None.
        above: The upper level, or None.
        method: The default is as for `solve`, and is differentiable in the forces, the
            start and the levels. `Ensemble` allows for crossings within a step. With
            several variables it is the default wherever nodes are not affordable.
        variable: With several variables, the place of the one to watch. The default is what
            a solution's `mean` describes: the first, or a `Metapopulation`'s total.
        throw: As for `solve`.

    Returns:
        A `FirstPassage`, with `below`, `above`, `survival`, `density` and `mean_time`.

    Example:
        >>> walk = dme.SDE(drift=lambda x: -0.1, volatility=lambda x: 0.5)
        >>> hit = dme.first_passage(walk, {}, [0, 10, 20], dme.Point(2.0), below=0)
        >>> print(hit.below.round(3), f"{hit.mean_time:.1f}")
        [0.    0.407 0.682] 20.0
    """
    inputs = standard_inputs(model, forces, ts, initial)
    place = None if variable is None else place_of_variable(model, variable)
    if below is None and above is None:
        raise ValueError("first_passage needs a level. Give `below`, `above` or both.")
    if len(inputs[2]) < 2:
        raise ValueError(
            "ts needs two times or more, since ts[0] is when the wait starts. Add the last."
        )
    if random_in(inputs):

        def run(parts: tuple, method: Method | None, throw: bool) -> FirstPassage:
            return first_passage(
                *parts,
                below=below,
                above=above,
                method=method,
                variable=variable,
                throw=throw,
            )

        return over_effects(run, inputs, method, throw)
    levels = Levels(
        None if below is None else as_scalar(below, "below"),
        None if above is None else as_scalar(above, "above"),
    )
    is_traced = is_tracing((inputs, levels, method))
    known = primal_values((inputs, levels, method))
    if has_one_variable(model):
        candidates = for_passage(inputs, method, is_traced)
        is_open = is_undecided(candidates[0])
    else:
        place = _place_of_mean(model) if place is None else place
        candidates = for_passage_of_one(inputs, method, place, levels)
        is_open = method is None
    if known and is_open:
        # Under `grad` alone the numbers are known, so only one method is differentiated.
        (model, forces, ts, initial), (low, high), given = known
        found = first_passage(
            model, forces, ts, initial, low, high, given, variable=variable, throw=False
        )
        candidates = [found.method if found.ok else candidates[0]]
    count = len(inputs[2])
    inputs = padded(inputs, candidates)

    def attempt(method: Method) -> FirstPassage:
        if not has_one_variable(model):
            if not isinstance(method, FindsExitsOfOne):
                raise TypeError(
                    f"{type(method).__name__} cannot give a first passage of several "
                    "variables. Leave `method` out, or use `TransitionMatrices` or `Ensemble`."
                )
            return _passage_of_one(inputs, levels, method, place)
        if not isinstance(method, FindsExits):
            raise TypeError(
                f"{type(method).__name__} cannot give a first passage. Leave `method` out, "
                "or use `TransitionMatrices`, `FokkerPlanck` or `Ensemble`."
            )
        return _passage(inputs, levels, method)

    is_default = method is None
    if has_one_variable(model):
        passage, earlier = by_the_policy(attempt, inputs, candidates, is_default)
    else:
        # Nodes that are only roughly within their tolerance are still better than paths.
        passage, earlier = by_the_policy(
            attempt, inputs, candidates[:-1] or candidates, False
        )
        if len(candidates) > 1 and not passage.ok:
            passage, earlier = by_the_policy(attempt, inputs, candidates[-1:], False)
    if not throw:
        return trimmed(passage, count)
    passage, caveat = reported(passage, inputs, candidates[-1].may_refine, earlier)
    if caveat and (has_one_variable(model) or not is_default):
        warnings.warn(caveat, RuntimeWarning, stacklevel=2)
    return trimmed(passage, count)


def _place_of_mean(model: Process) -> int | None:
    """The variable that a solution's `mean` describes, if that is one of them."""
    return 0 if type(model).leading_law is Process.leading_law else None


@cache.jit
def _passage(inputs: Inputs, levels: Levels, method: Method) -> FirstPassage:
    """The compiled part of `first_passage`: one method, on the process that stops."""

    def run(arguments: Any) -> tuple[FirstPassage, Code]:
        inputs, levels, method = arguments
        problem = stopped_problem(make_problem(*inputs), levels)
        passage = passage_of(problem, method.exits(problem), method.allowed_error())
        return passage, passage.status

    return contain_failure(run, (inputs, levels, method))


@cache.jit
def _passage_of_one(
    inputs: Inputs, levels: Levels, method: Method, variable: int | None
) -> FirstPassage:
    """The same for one of several variables, or for what `mean` describes."""

    def run(arguments: Any) -> tuple[FirstPassage, Code]:
        inputs, levels, method = arguments
        problem = make_problem(*inputs)
        exits = method.exits_of(problem, variable, levels)
        passage = passage_from(problem, exits, levels, method.allowed_error())
        return passage, passage.status

    return contain_failure(run, (inputs, levels, method))
