"""The objects that a file may name, and the only code that loading calls.

These names and arguments are the format. If a class changes, adapt its entry.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ... import methods, models, schedules
from ..._core.arrays import as_float
from ..._core.trees import replaced
from ...data import (
    Moments,
    NegativeBinomialNoise,
    Snapshots,
    StudentNoise,
    TimeSeries,
    noise,
)
from ...data.variables import Noises
from ...families.many.base import JointLaw
from ...families.many.covariances import AllPairs, Sums
from ...families.many.islands import IslandsLaw
from ...families.scalar_law import ScalarLaw
from ...laws import Normal, Point, Samples, WeightedStates
from ...likelihoods.by_gap import ByGap
from ...methods.dme.corrected import CorrectedLaw
from ...methods.dme.integrator import from_name, name_of
from ...methods.grid.birth_death import CountLaw
from ...methods.grid.law import GridLaw, MeshLaw
from ...methods.matrices.law import NodeLaw
from ...methods.matrices.method import MOST_NODES
from ...methods.matrices.spacing import SPACINGS, Spacing
from ...methods.problem import OwnStationaryLaw
from ...models.standard_families import Beta, GammaLogNormal
from ...processes import Interval
from ...processes.migration import MOST_ISLANDS
from ...schedules.base import OPERATIONS, Arithmetic, is_schedule
from ...schedules.grouped import Grouped, as_given
from ...schedules.stacked import Stacked
from .slots import (
    ARRAY,
    FIELD,
    FLAG,
    FUNCTION,
    INTEGER,
    LABEL,
    LATER_FIELD,
    LATER_MODEL,
    LATER_NUMBERS,
    LATER_TEXT,
    LAW,
    MODEL,
    NOISE,
    NOTHING,
    NUMBER,
    NUMBERS,
    SCHEDULE,
    TEXT,
    VARYING,
    Slot,
    list_of,
    slot,
)


class Kind(NamedTuple):
    classes: tuple[type, ...]
    build: Callable[..., Any]
    getters: dict[str, Callable[[Any], Any]]  # for each argument of `build`
    slots: dict[str, Slot]  # likewise


def _kind(
    cls: Any, build: Any = None, getters: dict | None = None, **slots: Slot
) -> Kind:
    plain = {name: operator.attrgetter(name) for name in slots}
    classes = cls if isinstance(cls, tuple) else (cls,)
    return Kind(classes, build or classes[0], plain | (getters or {}), slots)


def _dme(solver: Any = None, adjoint: Any = None, **settings: Any) -> methods.DME:
    return methods.DME(**settings, solver=from_name(solver), adjoint=from_name(adjoint))


def _of_arrays(cls: type, fields: str) -> Kind:
    """For a class that does not convert its own arguments."""

    def build(**arrays: Any) -> Any:
        return cls(**{name: as_float(array) for name, array in arrays.items()})

    return _kind(cls, build, None, **dict.fromkeys(fields.split(), ARRAY))


def _on_domain(cls: type) -> Kind:
    getters = {"low": lambda a: a.domain[0], "high": lambda a: a.domain[1]}
    return _kind(cls, None, getters, low=NUMBER, high=NUMBER)


def _metapopulation(migration: Any, links: Any, count: int, **fields: Any) -> Any:
    if links is None:
        return models.Metapopulation(migration, **fields)
    is_sound = links.dtype.kind == "i" and links.shape == (*migration.shape, 2)
    if not (is_sound and 0 < count <= MOST_ISLANDS):
        raise ValueError("its links are not a row and a column for each rate")
    from scipy import sparse

    return models.Metapopulation(
        sparse.coo_array((migration, links.T), (count, count)), **fields
    )


def _islands(gamma: Any, shared: Any, has_pairs: Any, **arrays: Any) -> IslandsLaw:
    kind = AllPairs if has_pairs else Sums
    count = arrays["means"].size
    shapes = [arrays[name].shape for name in ("eta", "means", "variances")]
    if [*shapes, shared.shape] != [(count, 3), (count,), (count,), kind.shape(count)]:
        raise ValueError("the arrays of its IslandsLaw have the wrong shapes")
    return IslandsLaw(
        family=models.Island(gamma).stationary_family(),
        shared=kind(as_float(shared)),
        **{name: as_float(array) for name, array in arrays.items()},
    )


def _stacked(parts: dict) -> Stacked:
    return Stacked(tuple(a if is_schedule(a) else as_float(a) for a in parts.values()))


def _arithmetic(operation: str, left: Any, right: Any) -> Any:
    if operation not in OPERATIONS:
        raise ValueError(f"there is no operation {operation!r:.40}")
    if not (is_schedule(left) or is_schedule(right)):
        raise ValueError("neither operand of an Arithmetic is a schedule")
    return OPERATIONS[operation](left, right)


def _ensemble(key: Any, generator: str, **options: Any) -> methods.Ensemble:
    return methods.Ensemble(jax.random.wrap_key_data(key, impl=generator), **options)


def _series(group: list | None, **arguments: Any) -> TimeSeries:
    labels = None if group is None else np.fromiter(map(_label, group), object)
    return TimeSeries(group=labels, **arguments)


def _label(value: Any) -> Any:
    return tuple(map(_label, value)) if isinstance(value, list) else value


class _ForEveryLevel(dict):
    """The code of a `ByGroup` that was given one value, which serves every saved level."""

    def get(self, key: Any, default: Any = None) -> Any:
        return self[""]


def _entries(node: Any) -> dict:
    node = as_given(node)
    if node.names is None:
        return _ForEveryLevel({"": node.entries[0]})
    return dict(zip(map(_key, node.names), node.entries, strict=True))


def _key(level: Any) -> str:
    """Text that is the same for a label and for its saved copy."""
    if isinstance(level, tuple):
        return repr([_key(part) for part in level])
    return repr(level.item() if isinstance(level, np.generic) else level)


def _by_group(levels: list, values: dict, by: list | None) -> Any:
    named = dict(zip(map(_label, levels), values.values(), strict=True))
    return schedules.ByGroup(named, None if by is None else dict(map(_label, by)))


def _matrices(is_free: Any, follow: Any = None, **settings: Any) -> Any:
    follow = None if follow is None else bool(follow)
    method = methods.TransitionMatrices(**settings, follow=follow)
    return replaced(method, is_free=bool(is_free))


def _paths(nodes: Any, is_free: Any) -> Any:
    return replaced(methods.PathIntegral(nodes), is_free=bool(is_free))


def _node_law(
    kind: str, domain: Any, knee: Any, absorbs: Any, **arrays: Any
) -> NodeLaw:
    pairs = [domain, absorbs, *(arrays[name] for name in ("span", "held", "powers"))]
    masses = arrays["masses"]
    is_sized = masses.ndim == 1 and 8 <= len(masses) <= MOST_NODES
    if not is_sized or any(a.shape != (2,) for a in pairs):
        raise ValueError("the arrays of its NodeLaw have the wrong shapes")
    if kind not in SPACINGS:
        raise ValueError(f"there is no spacing {kind!r:.40}")
    return NodeLaw(
        Spacing(kind, Interval(*domain), None if knee is None else as_float(knee)),
        absorbs=absorbs.astype(bool),
        **{name: as_float(array) for name, array in arrays.items()},
    )


def behind_the_default(method: Any) -> Any:
    """In a file, a bare DME stands for the default of an exact series."""
    return methods.DME("moments", rtol=1e-4) if isinstance(method, ByGap) else method


_OPTIONAL_NUMBERS = NUMBERS | NOTHING
_OPTIONAL_COUNT = INTEGER | NOTHING

KINDS = {
    "OrnsteinUhlenbeck": _kind(models.OrnsteinUhlenbeck, sigma=VARYING),
    "Island": _kind(models.Island, gamma=VARYING),
    "CoxIngersollRoss": _kind(models.CoxIngersollRoss, sigma=VARYING),
    "WrightFisher": _kind(models.WrightFisher, size=VARYING, dominance=LATER_FIELD),
    "GeometricBrownian": _kind(models.GeometricBrownian),
    "Logistic": _kind(models.Logistic),
    "Beta": _on_domain(Beta),
    "GammaLogNormal": _on_domain(GammaLogNormal),
    "Polygenic": _kind(models.Polygenic, effects=ARRAY, size=VARYING),
    "EcoEvolution": _kind(models.EcoEvolution, effects=ARRAY, mainland=NUMBERS),
    "Metapopulation": _kind(
        models.Metapopulation,
        _metapopulation,
        migration=ARRAY,
        links=ARRAY | NOTHING,
        count=INTEGER,
        gamma=VARYING,
        dispersal=VARYING,
    ),
    "Stacked": _kind(
        Stacked,
        _stacked,
        {"parts": lambda a: {str(i): part for i, part in enumerate(a.parts)}},
        parts=slot("a dict", "dict", VARYING),
    ),
    "Step": _kind(schedules.Step, time=NUMBERS, before=NUMBERS, after=NUMBERS),
    "PiecewiseConstant": _kind(schedules.PiecewiseConstant, times=ARRAY, values=ARRAY),
    "PiecewiseLinear": _kind(schedules.PiecewiseLinear, times=ARRAY, values=ARRAY),
    "Spline": _kind(schedules.Spline, times=ARRAY, values=ARRAY),
    "Sinusoid": _kind(
        schedules.Sinusoid,
        mean=NUMBERS,
        amplitude=NUMBERS,
        period=NUMBERS,
        phase=NUMBERS,
    ),
    "Periodic": _kind(schedules.Periodic, schedule=SCHEDULE, period=NUMBERS),
    "Function": _kind(schedules.Function, f=FUNCTION, jumps=ARRAY),
    "Response": _kind(
        schedules.Response,
        getters={"covariate": lambda s: s.parts},
        intercept=NUMBERS,
        slope=NUMBERS,
        log=FLAG,
        covariate=SCHEDULE,
    ),
    "Arithmetic": _kind(
        Arithmetic,
        _arithmetic,
        {"left": lambda s: s.parts[0], "right": lambda s: s.parts[1]},
        operation=TEXT,
        left=VARYING,
        right=VARYING,
    ),
    "ByGroup": _kind(
        (schedules.ByGroup, Grouped),
        _by_group,
        {"levels": lambda a: as_given(a).names, "values": _entries},
        levels=list_of(LABEL),
        values=slot("a dict", "dict", VARYING | LAW),
        by=list_of(LABEL) | NOTHING,
    ),
    "TimeSeries": _kind(
        TimeSeries,
        _series,
        {"group": lambda d: None if d.labels == (None,) else d.group.tolist()},
        t=ARRAY,
        x=ARRAY,
        noise=NOISE | NOTHING,
        start=_OPTIONAL_NUMBERS,
        group=list_of(LABEL) | NOTHING,
        variables=dataclasses.replace(list_of(TEXT), optional=True),
    ),
    "Snapshots": _kind(
        Snapshots,
        t=ARRAY,
        x=ARRAY,
        weights=ARRAY,
        noise=NOISE | NOTHING,
        start=_OPTIONAL_NUMBERS,
    ),
    "Moments": _kind(
        Moments,
        t=ARRAY,
        mean=ARRAY,
        variance=_OPTIONAL_NUMBERS,
        count=_OPTIONAL_NUMBERS,
        start=_OPTIONAL_NUMBERS,
    ),
    "PoissonNoise": _kind(noise.PoissonNoise, detection=FIELD),
    "GaussianNoise": _kind(noise.GaussianNoise, sd=FIELD),
    "LogNormalNoise": _kind(noise.LogNormalNoise, sd=FIELD),
    "BinomialNoise": _kind(noise.BinomialNoise, trials=FIELD),
    "NegativeBinomialNoise": _kind(
        NegativeBinomialNoise, dispersion=FIELD, detection=FIELD
    ),
    "StudentNoise": _kind(StudentNoise, sd=FIELD, df=FIELD),
    "Noises": _kind(
        Noises,
        lambda parts: Noises(tuple(parts.values())),
        {"parts": lambda a: {str(i): part for i, part in enumerate(a.parts)}},
        parts=slot("a dict", "dict", NOISE),
    ),
    "DME": _kind(
        methods.DME,
        _dme,
        {
            "solver": lambda a: name_of(a.solver),
            "adjoint": lambda a: name_of(a.adjoint),
        },
        solver=LATER_TEXT,
        adjoint=LATER_TEXT,
        pairs=dataclasses.replace(FLAG, optional=True),
        closure=TEXT,
        order=_OPTIONAL_COUNT | TEXT,
        rtol=NUMBERS,
        tolerance=_OPTIONAL_NUMBERS,
        nodes=_OPTIONAL_COUNT,
        family=LATER_MODEL,
        max_steps=_OPTIONAL_COUNT,
    ),
    "FokkerPlanck": _kind(
        methods.FokkerPlanck,
        cells=_OPTIONAL_COUNT,
        domain=ARRAY | NOTHING,
        tolerance=LATER_NUMBERS,
        rtol=NUMBERS,
        max_steps=_OPTIONAL_COUNT,
    ),
    "PathIntegral": _kind(
        methods.PathIntegral, _paths, None, nodes=_OPTIONAL_COUNT, is_free=FLAG
    ),
    "TransitionMatrices": _kind(
        methods.TransitionMatrices,
        _matrices,
        nodes=_OPTIONAL_COUNT,
        domain=ARRAY | NOTHING,
        spacing=TEXT | NOTHING,
        follow=dataclasses.replace(FLAG, optional=True),
        substeps=INTEGER,
        max_steps=dataclasses.replace(INTEGER, optional=True),
        tolerance=_OPTIONAL_NUMBERS,
        is_free=FLAG,
    ),
    "BirthDeath": _kind(
        methods.BirthDeath,
        largest=INTEGER,
        tolerance=LATER_NUMBERS,
        rtol=NUMBERS,
        max_steps=_OPTIONAL_COUNT,
    ),
    "Ensemble": _kind(
        methods.Ensemble,
        _ensemble,
        {"key": lambda m: m.key_data, "generator": lambda m: m.generator},
        paths=INTEGER,
        scheme=TEXT,
        dt=_OPTIONAL_NUMBERS,
        keep_paths=FLAG,
        max_steps=_OPTIONAL_COUNT,
        key=ARRAY,
        generator=TEXT,
    ),
    "Point": _kind(Point, x=NUMBERS),
    "Samples": _kind(Samples, xs=ARRAY),
    "Normal": _kind(
        Normal,
        None,
        {"domain": lambda a: np.array([[b.low, b.high] for b in a.ranges])},
        centre=NUMBERS,
        covariance=NUMBERS,
        domain=ARRAY,
    ),
    "IslandsLaw": _kind(
        IslandsLaw,
        _islands,
        {
            "gamma": lambda a: a.model.gamma,
            "shared": lambda a: a.shared.values,
            "has_pairs": lambda a: isinstance(a.shared, AllPairs),
        },
        gamma=NUMBERS,
        eta=ARRAY,
        means=ARRAY,
        variances=ARRAY,
        shared=ARRAY,
        has_pairs=FLAG,
    ),
    "OwnStationaryLaw": _of_arrays(OwnStationaryLaw, "eta"),
    "StationaryLaw": _kind(
        (ScalarLaw, *JointLaw.__subclasses__()),
        lambda model, eta: model.stationary_family().law(as_float(eta)),
        model=MODEL,
        eta=ARRAY,
    ),
    "CorrectedLaw": _kind(
        CorrectedLaw,
        lambda model, eta, coefficients: CorrectedLaw(
            model.stationary_family(), as_float(eta), as_float(coefficients)
        ),
        model=MODEL,
        eta=ARRAY,
        coefficients=ARRAY,
    ),
    "GridLaw": _of_arrays(GridLaw, "edges masses exponents"),
    "MeshLaw": _of_arrays(MeshLaw, "edges masses exponents states"),
    "NodeLaw": _kind(
        NodeLaw,
        _node_law,
        {
            "kind": lambda a: a.spacing.kind,
            "domain": lambda a: np.array([*a.spacing.interval]),
            "knee": lambda a: a.spacing.knee,
            "absorbs": lambda a: np.asarray(a.absorbs, np.int32),
        },
        kind=TEXT,
        knee=_OPTIONAL_NUMBERS,
        **dict.fromkeys(
            ["domain", "span", "masses", "held", "powers", "absorbs"], ARRAY
        ),
    ),
    "CountLaw": _of_arrays(CountLaw, "masses"),
    "WeightedStates": _of_arrays(WeightedStates, "states weights"),
}
NAMES = {cls: name for name, kind in KINDS.items() for cls in kind.classes}
