"""The message for a failed solve: what is wrong, when and with which values, and the remedy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import cache
from .._core.arrays import as_float
from .._core.faults import MOMENTS, PAPER, PATHS, Attempt, Fault
from .._core.precision import by_precision, float_type
from .._core.status import Status, fault_of
from .._core.types import Series
from ..laws import Law, Normal
from ..methods.forcing import Forcing
from ..methods.paths.stepping import Simulation
from ..methods.problem import OwnStationaryLaw, make_problem
from ..models import Model
from ..processes import Process, coefficients_of, has_one_variable
from ..processes.base import describe_domain
from ..processes.parameters import with_values
from ..processes.protocols import stationary_law_of
from ..schedules.base import is_schedule

_MAY_BE_EXPLOSION = (
    Status.MAX_STEPS,
    Status.STEP_TOO_SMALL,
    Status.GRID_TOO_SMALL,
    Status.GRID_TOO_COARSE,
    Status.PATHS_DIVERGED,
    Status.PRECISION,
    Status.UNRESOLVED,
)
_MAY_BE_THE_SHAPE = Status.MAX_STEPS, Status.STEP_TOO_SMALL, Status.UNRESOLVED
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
_ON_AN_END = (
    "DME cannot follow this law: variable {variable} gets to {end:g}, the end of its domain, "
    "and DME's laws have no mass there."
)
_SPLIT = (
    "DME cannot follow this law, which has split into several peaks or spread into a ring or "
    "a long tail. DME's laws have one peak."
)
_FOR_SEVERAL = f"Use `method={PATHS}`, or leave `method` out."
# So many paths look for the cause, at so many times. A variable is at an end if this share of
# them comes within this share of its mean distance.
_PATHS = 512
_TIMES = 16
_SOME = 0.01
_BESIDE = 0.02
_MOST_VARIABLES = 1000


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
    elif status in _MAY_BE_THE_SHAPE and _is_dme_of_several(model, attempt):
        fault = Fault(_why_dme_failed(inputs, reached), (_FOR_SEVERAL,))
    when = f"This is at t = {float(reached):g}."
    return with_values(fault, now, _given(forces, reached, alpha), when, attempt)


def _with_fix(fault: Fault, fix: str) -> Fault:
    return fault._replace(fixes=(*fault.fixes, fix))


def _is_dme_of_several(model: Process, attempt: Attempt) -> bool:
    is_general = not has_one_variable(model) and not isinstance(model, Model)
    return is_general and attempt.failed[-1:] in ((PAPER,), (MOMENTS,))


def _why_dme_failed(inputs: tuple[Process, Any, Series, Any], reached: Any) -> str:
    """Which way the law left DME's family, as a few paths show."""
    model, forces, ts, initial = inputs
    if len(model.domain) > _MOST_VARIABLES:
        return _SPLIT
    times = np.linspace(float(ts[0]), float(reached), _TIMES, dtype=float_type())
    x = np.asarray(_few_paths((model, forces, times, initial)))
    ends = np.asarray(model.domain, float)
    with np.errstate(all="ignore"):
        distances = np.abs(x[..., None] - ends)
        is_beside = distances <= _BESIDE * distances.mean(axis=1, keepdims=True)
    shares = np.where(np.isfinite(ends), is_beside.any(axis=0).mean(axis=0), 0)
    variable, side = np.unravel_index(np.argmax(shares), shares.shape)
    if shares.max() < _SOME:
        return _SPLIT
    return _ON_AN_END.format(variable=variable, end=ends[variable, side])


@cache.jit
def _few_paths(inputs: tuple) -> Any:
    simulation = Simulation(
        make_problem(*inputs), jax.random.key(0), _PATHS, is_joint=True
    )
    return simulation.run(lambda _, paths: paths.x)[1]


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
    return {name: a(t) if is_schedule(a) else a for name, a in forces.items()}


def _describe(initial: Any) -> str:
    """A start, in a few words for a message."""
    if not isinstance(initial, Law):
        return "a stationary law"
    x = np.asarray(initial.extent())
    where = f"from {x.min():g} to {x.max():g}" if np.ptp(x) != 0 else f"at {x.min():g}"
    return f"a {type(initial).__name__} {where}"
