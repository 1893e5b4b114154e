"""The message for a failed solve: what is wrong, when and with which values, and the remedy."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_float
from .._core.faults import PATHS, Attempt, Fault
from .._core.precision import by_precision
from .._core.status import Status, fault_of
from .._core.types import Series
from ..laws import Law, Normal
from ..methods.forcing import Forcing
from ..methods.problem import OwnStationaryLaw
from ..models import Model
from ..processes import Process, coefficients_of, has_one_variable
from ..processes.base import describe_domain
from ..processes.parameters import with_values
from ..processes.protocols import stationary_law_of

_MAY_BE_EXPLOSION = (
    Status.MAX_STEPS,
    Status.STEP_TOO_SMALL,
    Status.GRID_TOO_SMALL,
    Status.GRID_TOO_COARSE,
    Status.PATHS_DIVERGED,
    Status.PRECISION,
    Status.UNRESOLVED,
)
# A drift counts as faster than linear if it grows this much when the state doubles.
_FASTER_THAN_LINEAR = 2.02
_EXPLODES = (
    "The process explodes: its drift grows faster than the state, and carries it to {end} "
    "in a finite time."
)
_FOR_AN_EXPLOSION = (
    "Stop sooner, add a term that limits growth, or ask `first_passage` when it reaches "
    "a level."
)
_FOR_A_NORMAL = (
    "Give Normal the model's `domain`, and its centre as a logarithm or a logit."
)
_FOR_A_MATRIX = "A `variance` that is a matrix must be symmetric, and a covariance."
_FOR_SEVERAL = f"If a variable may die out, or its law has two modes or a long tail, use `{PATHS}`."


def describe_failure(
    status: Status,
    inputs: tuple[Process, Any, Series, Any],
    reached: Any,
    attempt: Attempt,
) -> str:
    """The whole message for a failure at the time `reached`.

    It runs in Python after the solve, so it can look at the values and find a likelier
    cause than the status alone gives, such as a bad start or a process that explodes.
    """
    model, forces, ts, initial = inputs
    fault = fault_of(status)
    if status in (Status.BAD_TIMES, Status.TOLERANCE_NOT_MET):
        return fault.message("", attempt)
    if status is Status.BAD_LEVELS:
        return fault.message(f"The domain is {describe_domain(model)}.", attempt)
    if status in (
        Status.BAD_INITIAL,
        Status.INITIAL_NOT_MATCHED,
        Status.STARTS_ON_AN_END,
    ):
        domain = describe_domain(model)
        text = f"The start is {_describe(initial)}, and the domain is {domain}."
        if isinstance(initial, Normal) and status is Status.BAD_INITIAL:
            fault = _with_fix(fault, _FOR_A_NORMAL)
        return fault.message(text, attempt)
    forcing = Forcing(model, forces, jnp.asarray(ts[0]))
    if initial is not None and not isinstance(initial, Law | OwnStationaryLaw):
        start, alpha = Forcing(forcing.at(0.0)[0], initial, forcing.origin).at(0.0)
        sound = stationary_law_of(start, alpha)[1] == 0
        if status is Status.CLOSURE_UNDEFINED and isinstance(start, Model):
            constraints = start.stationary_family().constraints("observables")
            sound &= constraints.hold(start.scale * alpha)
        if not sound:
            given = _given(initial, ts[0], alpha)
            return with_values(fault, start, given, "This is in `initial`.", attempt)
    now, alpha = forcing.at(reached - forcing.origin)
    if status in _MAY_BE_EXPLOSION and (way := _explosion(now, alpha)):
        fault = Fault(_EXPLODES.format(end=way), (_FOR_AN_EXPLOSION,))
    elif status is Status.UNDEFINED and not model.has_independent_noise:
        fault = _with_fix(fault, _FOR_A_MATRIX)
    elif _may_need_paths(status, model) and attempt.may_use(PATHS):
        others = tuple(name for name in fault.others if name != PATHS)
        fault = _with_fix(fault._replace(others=others), _FOR_SEVERAL)
    when = f"This is at t = {float(reached):g}."
    return with_values(fault, now, _given(forces, reached, alpha), when, attempt)


def _with_fix(fault: Fault, fix: str) -> Fault:
    return fault._replace(fixes=(*fault.fixes, fix))


def _may_need_paths(status: Status, model: Process) -> bool:
    """Whether the cause may be a law of several variables that DME's normal laws cannot fit."""
    is_general = not has_one_variable(model) and not isinstance(model, Model)
    return is_general and status in _MAY_BE_EXPLOSION and status is not Status.PRECISION


def _explosion(model: Process, alpha: Any) -> str | None:
    """The infinite end that can be reached, by Feller's test on how the coefficients grow."""
    if not has_one_variable(model):
        return None
    for end in model.domain:
        if np.isfinite(end):
            continue
        x = as_float(np.sign(end) * by_precision(1e20, 1e8))
        drift, variance = map(float, coefficients_of(model, alpha, x))
        further = float(coefficients_of(model, alpha, 2 * x)[0])
        is_outward = 2 * drift * float(x) > variance
        if is_outward and abs(further) >= _FASTER_THAN_LINEAR * abs(drift):
            return f"{end:+}"
    return None


def _given(forces: Any, t: Any, alpha: Any) -> Any:
    """The parameters at the time `t` as the user named them, since α may not give them back."""
    if not isinstance(forces, dict):
        return alpha
    return {name: a(t) if callable(a) else a for name, a in forces.items()}


def _describe(initial: Any) -> str:
    """A start, in a few words for a message."""
    if not isinstance(initial, Law):
        return "a stationary law"
    x = np.asarray(initial.extent())
    where = f"from {x.min():g} to {x.max():g}" if np.ptp(x) != 0 else f"at {x.min():g}"
    return f"a {type(initial).__name__} {where}"
