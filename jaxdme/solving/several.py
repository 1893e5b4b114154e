"""The default solve of several variables: nodes, or else DME that paths confirm, or else paths."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import is_tracing
from .._core.status import Status, is_fault_of_the_input
from .._core.trees import replaced, stop_gradients
from ..methods.base import Method
from ..methods.either import either
from ..methods.problem import Inputs, standard_inputs
from ..methods.solution import Solution
from ..policy import several as policy
from ..policy.solves import for_dme
from ..processes.protocols import HasLikeParts
from .checking_by_paths import excess_of_dme, excess_of_paths
from .reporting import by_the_policy, failed_with

Solver = Callable[[Inputs, Method], Solution]

# A model with more like parts than this is checked on a sample of so many.
_MOST_PARTS = 64
_SAMPLE = 31


def by_default(solver: Solver, inputs: Inputs) -> Solution:
    """The first answer that passes, or else a failure. `solver` runs one method."""
    model, _, ts, initial = inputs
    solved = _by_method(solver, inputs)
    if policy.is_dme_exact(model, initial):
        exact = solved(*for_dme(inputs))
        if is_tracing(inputs) or _is_final(exact):
            return exact
    nodes = policy.nodes_for_solve(inputs)
    if is_tracing(inputs):
        return _when_traced(solver, inputs, solved(*nodes) if nodes else None)
    if nodes and _is_final(found := solved(*nodes)):
        return found
    answer = solved(*for_dme(inputs))
    if is_fault_of_the_input(answer.status):
        return answer
    if answer.ok and excess_of(answer, solver, inputs, solved) <= 1:
        return answer
    for method in policy.paths_to_answer(model, len(ts)):
        answer = solved(method)
        if not answer.ok or excess_of_paths(answer) <= 1:
            return answer
    return failed_with(answer, Status.TOO_FEW_PATHS)


def excess_of(
    answer: Solution, solver: Solver, inputs: Inputs, solved: Callable | None = None
) -> Any:
    """How far DME's `answer` is from paths, over what is allowed.

    For many loci, both solve a model with a sample of them instead.
    """
    inputs = stop_gradients(inputs)
    model, forces, ts, initial = inputs
    if isinstance(model, HasLikeParts) and len(model.domain) > _MOST_PARTS:
        model, forces, initial = model.sample_of(
            _SAMPLE, forces, initial, lax.stop_gradient(answer.observables)
        )
        inputs, solved = standard_inputs(model, forces, ts, initial), None
        is_ok = answer.ok
        answer = solver(inputs, stop_gradients(answer.method))
        answer = failed_with(answer, jnp.where(is_ok, 0, jnp.int32(Status.UNCONFIRMED)))
    method = policy.paths_to_check(model, len(ts))
    if method is None:
        return jnp.inf
    if solved is None:
        return excess_of_dme(answer, replaced(solver(inputs, method), method=method))
    return excess_of_dme(answer, solved(method))


def _by_method(solver: Solver, inputs: Inputs) -> Callable[..., Solution]:
    """The function from some candidates to the policy's solution. It repeats no simulation."""
    simulated: dict[int, Solution] = {}

    def solved(*candidates: Method) -> Solution:
        paths = getattr(candidates[0], "paths", None)
        if paths in simulated:
            return simulated[paths]
        compute = functools.partial(solver, inputs)
        found, _ = by_the_policy(compute, inputs, list(candidates), must_pass=False)
        if paths is not None:
            simulated[paths] = found
        return found

    return solved


def _is_final(solution: Solution) -> bool:
    return bool(solution.ok or is_fault_of_the_input(solution.status))


def _when_traced(solver: Solver, inputs: Inputs, on_nodes: Solution | None) -> Solution:
    """Compiled code holds the nodes and the checked DME, and runs the second only if it must."""
    method = for_dme(inputs)[0]

    def confirmed() -> Solution:
        answer = replaced(solver(inputs, method), method=method)
        is_kept = is_fault_of_the_input(answer.status)
        is_kept |= excess_of(answer, solver, inputs) <= 1
        return failed_with(answer, jnp.where(is_kept, 0, jnp.int32(Status.UNCONFIRMED)))

    if on_nodes is None:
        return confirmed()
    shapes, rest = eqx.partition(
        eqx.filter_eval_shape(confirmed), lambda a: isinstance(a, jax.ShapeDtypeStruct)
    )
    arrays = lax.cond(
        eqxi.unvmap_all(on_nodes.ok),
        lambda: jax.tree.map(jnp.zeros_like, shapes),
        lambda: eqx.filter(confirmed(), eqx.is_array),
    )
    return either(on_nodes, eqx.combine(arrays, rest))
