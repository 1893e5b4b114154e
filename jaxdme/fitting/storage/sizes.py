"""Whether the parts of a loaded fit agree in shape, and how much work they ask for.

Nothing here computes a value, so a small file cannot make these checks slow.
"""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...data import TimeSeries
from ...data.rows import members_of
from ...likelihoods.setup import Setup
from ...methods.problem import OwnStationaryLaw
from ...processes import Process, has_one_variable
from ...processes.packing import is_module
from ...schedules import ByGroup, Schedule
from ...schedules.base import schedules_in
from .adapters import Shape, require_sound
from .kinds import KINDS, NAMES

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
_USUAL_VARIABLES = 1_000
# Compiling takes time as the square of how deeply schedules are nested.
_USUAL_SCHEDULES = 50
# Groups are padded to the longest, so few rows can stand for very many.
_USUAL_PADDING = 100_000


def require_consistent(setup: Setup) -> None:
    """Raise unless the forces, the start and the method have shapes that suit the model.

    Each part was checked by itself as it was built. A fault that lies between two parts
    would otherwise show only when the fit is used, as an error from deep inside JAX.
    """
    model, forces, _, initial, method = setup
    _check_fields(model)
    _check_forces(model, forces, "forces")
    for start in initial.entries if isinstance(initial, ByGroup) else [initial]:
        if isinstance(start, dict | Schedule | np.ndarray):
            _check_forces(model, start, "initial")
        elif isinstance(start, OwnStationaryLaw):
            require_sound(start.eta.shape == (len(model.force_names),))
        elif type(start) in NAMES and hasattr(start, "model"):
            _check_fields(start.model)
    for name in ("rtol", "tolerance", "dt"):
        if np.size(_arguments(method).get(name, 0)) != 1:
            raise ValueError(f"the method's {name} is not one number")


def unusual_work(setup: Setup) -> str | None:
    """What would make one likelihood much dearer than the file's size suggests, if anything.

    Loading computes the likelihood to check a user's code, but a few bytes of a file can ask
    for a million cells. The answer is a phrase for a warning, such as "cells = 1,000,000".
    """
    limits = dict(_USUAL_SETTINGS)
    if not has_one_variable(setup.model):
        limits["cells"] = limits["nodes"] = _USUAL_CELLS_ON_A_PLANE
    for name, value in _arguments(setup.method).items():
        if name in limits and (largest := np.max(value or 0)) > limits[name]:
            return f"{name} = {largest:,}"
    if (loci := np.size(getattr(setup.model, "effects", ()))) > _USUAL_VARIABLES:
        return f"{loci:,} loci"
    if (islands := math.prod(setup.model.force_shape)) > _USUAL_VARIABLES:
        return f"{islands:,} islands"
    found = schedules_in((setup.model, setup.forces, setup.initial))
    for schedule in found:  # The list grows by the schedules that each is made from.
        found += schedules_in(eqx.tree_flatten_one_level(schedule)[0])
    if len(found) > _USUAL_SCHEDULES:
        return f"{len(found):,} schedules"
    if isinstance(setup.data, TimeSeries):
        padding = members_of(setup.data).size - len(setup.data.t)
        if padding > _USUAL_PADDING:
            return "groups of very unequal lengths"
    return None


def _arguments(value: Any) -> dict[str, Any]:
    """What is stored of a built-in object. A user's own fields may mean anything."""
    return KINDS[NAMES[type(value)]].arguments(value) if type(value) in NAMES else {}


def _check_fields(model: Process) -> None:
    """In a built-in model, a field that follows a schedule is one number at each time.

    In a user's model it may have any shape, but finding that shape still refuses a vast one.
    """
    for shape in map(_value_shape, schedules_in(model)):
        if type(model) in NAMES and math.prod(shape or ()) != 1:
            raise ValueError(f"a field of the model has shape {shape}")


def _check_forces(model: Process, forces: Any, place: str) -> None:
    """Forces are a dict with a number for each name, or one vector of them all.

    Either may have a further first axis, `model.force_shape`, for the islands. `place` is
    "forces", or "initial" for the forces of a stationary start.
    """
    named = isinstance(forces, dict)
    if named and model.takes_modules:  # Its own functions judge their shapes.
        list(map(_value_shape, forces.values()))
        return
    wanted = () if named else (len(model.force_names),)
    for shape in map(_value_shape, forces.values() if named else [forces]):
        if shape not in (None, wanted, (*model.force_shape, *wanted)):
            raise ValueError(f"a value in {place} has shape {shape}, not {wanted}")


def _value_shape(value: Any) -> Shape:
    """The shape of an array, or of a schedule's value. None if a user's code decides it."""
    if not callable(value) and not is_module(value):
        return np.shape(value)
    if type(value) not in NAMES:
        return None
    # A list or a dict among the arguments counts as its entries.
    arguments = list(_arguments(value).values())
    parts = jax.tree.leaves(arguments, is_leaf=lambda a: a is None or callable(a))
    return KINDS[NAMES[type(value)]].shape(*map(_value_shape, parts))
