"""Whether the parts of a loaded fit agree in shape, and how much work they ask for."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...data import TimeSeries
from ...data.rows import members_of
from ...families.many.islands import IslandsLaw
from ...laws import Point, Samples, WeightedStates
from ...likelihoods.setup import Setup
from ...methods import Method
from ...methods.dme.corrected import CorrectedLaw
from ...methods.grid.birth_death import CountLaw
from ...methods.grid.law import GridLaw
from ...models import Diffusion
from ...processes import Process, has_one_variable
from ...schedules import (
    ByGroup,
    Function,
    Periodic,
    PiecewiseConstant,
    PiecewiseLinear,
    Response,
    Schedule,
    Sinusoid,
    Spline,
    Step,
)
from ...schedules.base import Arithmetic, schedules_in
from ...schedules.stacked import Stacked
from .kinds import NAMES

Shape = tuple[int, ...]

# Small arrays along different axes could otherwise broadcast to a vast one.
_MOST_BROADCAST = 10_000
# DME's order is at most 30, and a correction's cost grows as a power of it.
_MOST_COEFFICIENTS = 64
# Up to about ten times each default, a likelihood is cheap enough to compute unasked.
_USUAL_SETTINGS = {
    "nodes": 1_000,
    "substeps": 64,
    "cells": 5_000,
    "largest": 20_000,
    "paths": 100_000,
    "max_steps": 100_000,
}
_USUAL_CELLS_ON_A_PLANE = 300
_USUAL_LOCI = 1_000
# Compiling takes time as the square of how deeply schedules are nested.
_USUAL_SCHEDULES = 50
# Groups are padded to the longest, so few rows can stand for very many.
_USUAL_PADDING = 100_000


def require_consistent(setup: Setup) -> None:
    model, forces, _, initial, method = setup
    _check_model(model)
    _check_forces(model, forces, "forces")
    for start in initial.entries if isinstance(initial, ByGroup) else [initial]:
        if isinstance(start, dict | Schedule | np.ndarray):
            _check_forces(model, start, "initial")
        elif type(start) in NAMES:
            _check_law(model, start)
    for name in ("rtol", "tolerance", "dt"):
        if (value := _setting(method, name)) is not None and np.size(value) != 1:
            raise ValueError(f"the method's {name} is not one number")


def unusual_work(setup: Setup) -> str | None:
    """What would make one likelihood much dearer than the file's size suggests."""
    limits = dict(_USUAL_SETTINGS)
    if not has_one_variable(setup.model):
        limits["cells"] = _USUAL_CELLS_ON_A_PLANE
    for name, limit in limits.items():
        if (value := _setting(setup.method, name) or 0) > limit:
            return f"{name} = {value:,}"
    if (loci := np.size(getattr(setup.model, "effects", ()))) > _USUAL_LOCI:
        return f"{loci:,} loci"
    if (islands := math.prod(setup.model.force_shape)) > _USUAL_LOCI:
        return f"{islands:,} islands"
    roots = schedules_in((setup.model, setup.forces, setup.initial))
    if (count := sum(1 for _ in _nested(roots))) > _USUAL_SCHEDULES:
        return f"{count:,} schedules"
    if isinstance(setup.data, TimeSeries):
        padding = members_of(setup.data).size - len(setup.data.t)
        if padding > _USUAL_PADDING:
            return "groups of very unequal lengths"
    return None


def _setting(method: Method, name: str) -> Any:
    """None for a user's own method, whose fields may mean anything."""
    return getattr(method, name, None) if type(method) in NAMES else None


def _check_model(model: Process) -> None:
    for schedule in schedules_in(model):
        shape = _value_shape(schedule)
        if type(model) in NAMES and math.prod(shape or ()) != 1:
            raise ValueError(f"a field of the model has shape {shape}")


def _check_forces(model: Process, forces: Any, place: str) -> None:
    named = isinstance(forces, dict)
    wanted = () if named else (len(model.force_names),)
    allowed = None, wanted, (*model.force_shape, *wanted)
    for value in forces.values() if named else [forces]:
        if (shape := _value_shape(value)) not in allowed:
            raise ValueError(f"a value in {place} has shape {shape}, not {wanted}")


def _check_law(model: Process, law: Any) -> None:
    if isinstance(law, IslandsLaw):  # Its shapes were checked as it was built.
        return
    if hasattr(law, "model"):
        model = law.model
        _check_model(model)
    if isinstance(law, CorrectedLaw):
        sound = isinstance(model, Diffusion) and law.coefficients.ndim == 1
        sound = sound and law.coefficients.size <= _MOST_COEFFICIENTS
    elif isinstance(law, GridLaw):
        sound = _is_list(law.masses) and law.edges.shape == (law.masses.size + 1,)
        sound = sound and law.exponents.shape == (2,)
        sound = sound and getattr(law, "states", law.masses).shape == law.masses.shape
    elif isinstance(law, CountLaw):
        sound = _is_list(law.masses)
    elif isinstance(law, WeightedStates):
        sound = _is_list(law.weights) and law.states.shape[:1] == law.weights.shape
    elif isinstance(law, Point | Samples):
        sound = law.nodes()[0].size > 0
    else:
        sound = True
    if (eta := getattr(law, "eta", None)) is not None:
        sound = sound and eta.shape == (len(model.force_names),)
    if not sound:
        raise ValueError(f"the arrays of its {NAMES[type(law)]} have the wrong shapes")


def _is_list(array: Any) -> bool:
    return array.ndim == 1 and array.size > 0


def _value_shape(value: Any) -> Shape | None:
    """Of an array or of a schedule's value, with no arithmetic. None for a user's code."""
    if not callable(value):
        return np.shape(value)
    if isinstance(value, Step):
        return value.before.shape
    if isinstance(value, PiecewiseConstant | PiecewiseLinear | Spline):
        return value.values.shape[1:]
    if isinstance(value, Sinusoid):
        return _broadcast([value.mean.shape, value.amplitude.shape, value.phase.shape])
    inner = list(map(_value_shape, _parts(value)))
    if isinstance(value, Stacked):
        return (len(inner),)
    if isinstance(value, Response):
        _broadcast([value.slope.shape, *inner])
        return value.intercept.shape
    if isinstance(value, Function) and inner == [(1,)]:
        return ()
    return _broadcast(inner) if inner else None


def _broadcast(shapes: list[Shape | None]) -> Shape | None:
    known = [shape for shape in shapes if shape is not None]
    result = np.broadcast_shapes(*known)
    if math.prod(result) > max([_MOST_BROADCAST, *map(math.prod, known)]):
        raise ValueError(f"a schedule combines its arrays into one of shape {result}")
    return None if None in shapes else result


def _parts(schedule: Any) -> list:
    """The schedules and operands that `schedule` is made from."""
    if isinstance(schedule, Arithmetic | Stacked):
        return list(schedule.parts)
    if isinstance(schedule, ByGroup):
        return list(schedule.entries)
    if isinstance(schedule, Response):
        return [schedule.parts]
    if isinstance(schedule, Periodic):
        return [schedule.schedule]
    if isinstance(schedule, Function):
        return [schedule.f]
    return []


def _nested(schedules: list) -> Iterator[Schedule]:
    pending = list(schedules)
    while pending:
        if isinstance(schedule := pending.pop(), Schedule):
            yield schedule
            pending += _parts(schedule)
