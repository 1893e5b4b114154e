"""The objects that a file may name, and the only code that loading calls.

These names and arguments are the format. If a class changes, adapt its entry.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ... import methods, models, schedules
from ..._core.arrays import as_float
from ...methods.dme.corrected import CorrectedLaw
from ...methods.grid.birth_death import CountLaw
from ...methods.grid.cells import GridLaw
from ...methods.initial import Member
from ...models.family import FamilyLaw
from ...models.many.laws import Cloud, JointLaw
from ...schedules.base import Arithmetic
from .. import noise
from ..data import TimeSeries
from ..populations import Moments, Snapshots

_OPERATIONS = {
    f.__name__: f for f in (operator.add, operator.sub, operator.mul, operator.truediv)
}


class Kind(NamedTuple):
    classes: tuple[type, ...]
    build: Callable[..., Any]
    getters: dict[str, Callable[[Any], Any]]  # for each argument of `build`


def _kind(cls: Any, fields: str, build: Any = None, **getters: Any) -> Kind:
    plain = {name: operator.attrgetter(name) for name in fields.split()}
    classes = cls if isinstance(cls, tuple) else (cls,)
    return Kind(classes, build or classes[0], plain | getters)


def _of_arrays(cls: type, fields: str) -> Kind:
    """For a class that does not convert its own arguments."""
    return _kind(cls, fields, lambda **a: cls(**{k: as_float(v) for k, v in a.items()}))


def _ensemble(key: Any, generator: str, **options: Any) -> methods.Ensemble:
    return methods.Ensemble(jax.random.wrap_key_data(key, impl=generator), **options)


def _series(group: list | None, **arguments: Any) -> TimeSeries:
    labels = None if group is None else np.array(group, object)
    return TimeSeries(group=labels, **arguments)


KINDS = {
    "OrnsteinUhlenbeck": _kind(models.OrnsteinUhlenbeck, "sigma"),
    "Island": _kind(models.Island, "gamma"),
    "CoxIngersollRoss": _kind(models.CoxIngersollRoss, "sigma"),
    "WrightFisher": _kind(models.WrightFisher, "size"),
    "Polygenic": _kind(models.Polygenic, "effects size"),
    "EcoEvolution": _kind(models.EcoEvolution, "effects mainland"),
    "Step": _kind(schedules.Step, "time before after"),
    "PiecewiseConstant": _kind(schedules.PiecewiseConstant, "times values"),
    "PiecewiseLinear": _kind(schedules.PiecewiseLinear, "times values"),
    "Spline": _kind(schedules.Spline, "times values"),
    "Sinusoid": _kind(schedules.Sinusoid, "mean amplitude period phase"),
    "Periodic": _kind(schedules.Periodic, "schedule period"),
    "Function": _kind(schedules.Function, "f jumps"),
    "Response": _kind(
        schedules.Response, "intercept slope log", covariate=lambda s: s.parts
    ),
    "Arithmetic": _kind(
        Arithmetic,
        "operation",
        lambda operation, left, right: _OPERATIONS[operation](left, right),
        left=lambda s: s.parts[0],
        right=lambda s: s.parts[1],
    ),
    "TimeSeries": _kind(
        TimeSeries,
        "t x noise start",
        _series,
        group=lambda d: None if d.labels == (None,) else d.group.tolist(),
    ),
    "Snapshots": _kind(Snapshots, "t x weights noise start"),
    "Moments": _kind(Moments, "t mean variance count start"),
    "PoissonNoise": _kind(noise.PoissonNoise, "detection"),
    "GaussianNoise": _kind(noise.GaussianNoise, "sd"),
    "LogNormalNoise": _kind(noise.LogNormalNoise, "sd"),
    "BinomialNoise": _kind(noise.BinomialNoise, "trials"),
    "DME": _kind(methods.DME, "closure order rtol tolerance nodes max_steps"),
    "FokkerPlanck": _kind(methods.FokkerPlanck, "cells domain rtol max_steps"),
    "BirthDeath": _kind(methods.BirthDeath, "largest rtol max_steps"),
    "Ensemble": _kind(
        methods.Ensemble,
        "paths scheme dt keep_paths max_steps",
        _ensemble,
        key=lambda m: m._key,
        generator=lambda m: m._generator,
    ),
    "Point": _kind(methods.Point, "x"),
    "Samples": _kind(methods.Samples, "xs"),
    "OwnStationaryLaw": _of_arrays(Member, "eta"),
    "StationaryLaw": _kind(
        (FamilyLaw, *JointLaw.__subclasses__()),
        "model eta",
        lambda model, eta: model._law(as_float(eta)),
    ),
    "CorrectedLaw": _kind(
        CorrectedLaw,
        "model eta coefficients",
        lambda model, eta, coefficients: CorrectedLaw(
            model, as_float(eta), as_float(coefficients)
        ),
    ),
    "GridLaw": _of_arrays(GridLaw, "edges masses exponents"),
    "CountLaw": _of_arrays(CountLaw, "masses"),
    "WeightedStates": _of_arrays(Cloud, "states weights"),
}
NAMES = {cls: name for name, kind in KINDS.items() for cls in kind.classes}
