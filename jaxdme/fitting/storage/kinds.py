"""The classes that a file may name, and the only code that loading calls.

To make a class savable, give it one entry in `KINDS`, and an example in a new file of
tests/fitting/saved. Where it may stand in a file follows from its base class.

The names and the arguments here are the file format, so they never change. If a class
changes, adapt its entry so that it reads and writes the same. For example,

    "Island": Kind(models.Island, gamma=VARYING)

saves `Island(2.0)` as {"type": "Island", "gamma": 2.0}, and lets `gamma` be numbers or a
schedule when it is read. `X | NULL` is written as null when it is None, and `optional(X)`
is then left out. `X.via(f)` is for an argument that is not simply an attribute.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import data, laws, methods, models, schedules
from ...data.variables import Noises
from ...families.many.base import JointLaw
from ...families.scalar_law import ScalarLaw
from ...laws.mixture import Mixture
from ...methods.dme.integrator import name_of
from ...methods.grid.birth_death import CountLaw
from ...methods.grid.law import GridLaw, MeshLaw
from ...methods.matrices.product.law import ProductLaw
from ...methods.problem import OwnStationaryLaw
from ...models.standard_families import Beta, GammaLogNormal
from ...schedules.base import Arithmetic
from ...schedules.grouped import Grouped, as_given
from . import adapters
from .slots import (
    ARRAY,
    FIELD,
    FLAG,
    INTEGER,
    LABELS,
    LAW,
    MODEL,
    MODULE,
    NOISE,
    NULL,
    NUMBER,
    NUMBERS,
    SCHEDULE,
    TEXT,
    VARYING,
    Slot,
    dict_of,
    list_of,
    optional,
)


class Kind:
    """How the objects of one class are saved and built again.

    Args:
        classes: The class, or several that are saved alike.
        build: Makes an object from the stored arguments. The default is the class.
        check: For a law, whether the shapes of its arrays agree once it is built.
        shape: For a schedule, the shape of its value, from the shapes of the values of
            its arguments in their order. The default is to broadcast those.
        **slots: What may be stored for each argument, in the order of the file.
    """

    def __init__(
        self,
        classes: Any,
        build: Callable[..., Any] | None = None,
        check: Callable[[Any], bool] = lambda _: True,
        shape: Callable[..., adapters.Shape] = adapters.broadcast,
        **slots: Slot,
    ) -> None:
        self.classes = classes if isinstance(classes, tuple) else (classes,)
        self.build = build or self.classes[0]
        self.check = check
        self.shape = shape
        self.slots = slots

    def arguments(self, value: Any) -> dict[str, Any]:
        """What to store so that `build` makes `value` again."""
        return {
            name: slot.get(value) if slot.get else getattr(value, name)
            for name, slot in self.slots.items()
        }


def _of_arrays(cls: type, names: str, check: Callable[[Any], bool]) -> Kind:
    """The entry for a law whose fields, the words of `names`, are all arrays of floats."""
    slots: dict = dict.fromkeys(names.split(), ARRAY)
    return Kind(cls, lambda **arrays: cls(**adapters.as_floats(arrays)), check, **slots)


def _knots(cls: type) -> Kind:
    """The entry for a schedule whose `values` have a first axis for time."""
    return Kind(cls, shape=lambda _, values: values[1:], times=ARRAY, values=ARRAY)


def _parts(items: Slot) -> Slot:
    """The slot for a tuple of `parts`. As a dict, each can be matched to a user's code."""
    return dict_of(items).via(lambda a: {str(i): b for i, b in enumerate(a.parts)})


# DME's default families are stored as the two ends of their domain.
_LOW = NUMBER.via(lambda model: model.domain[0])
_HIGH = NUMBER.via(lambda model: model.domain[1])
# A size that None leaves to the method.
_COUNT = INTEGER | NULL
# The arguments that end the entries of both methods on a grid.
_STEPPING: dict = dict(tolerance=optional(NUMBERS), rtol=NUMBERS, max_steps=_COUNT)

KINDS = {
    # Models
    "OrnsteinUhlenbeck": Kind(models.OrnsteinUhlenbeck, sigma=VARYING),
    "Island": Kind(models.Island, gamma=VARYING),
    "CoxIngersollRoss": Kind(models.CoxIngersollRoss, sigma=VARYING),
    "WrightFisher": Kind(models.WrightFisher, size=VARYING, dominance=optional(FIELD)),
    "GeometricBrownian": Kind(models.GeometricBrownian),
    "Logistic": Kind(models.Logistic),
    "Beta": Kind(Beta, low=_LOW, high=_HIGH),
    "GammaLogNormal": Kind(GammaLogNormal, low=_LOW, high=_HIGH),
    "Polygenic": Kind(models.Polygenic, effects=ARRAY, size=VARYING),
    "EcoEvolution": Kind(models.EcoEvolution, effects=ARRAY, mainland=NUMBERS),
    "Metapopulation": Kind(
        models.Metapopulation,
        adapters.metapopulation,
        migration=ARRAY,
        links=ARRAY | NULL,
        count=INTEGER,
        gamma=VARYING,
        dispersal=VARYING,
    ),
    # Schedules
    "Step": Kind(schedules.Step, time=NUMBERS, before=NUMBERS, after=NUMBERS),
    "PiecewiseConstant": _knots(schedules.PiecewiseConstant),
    "PiecewiseLinear": _knots(schedules.PiecewiseLinear),
    "Spline": _knots(schedules.Spline),
    "Sinusoid": Kind(
        schedules.Sinusoid,
        mean=NUMBERS,
        amplitude=NUMBERS,
        period=NUMBERS,
        phase=NUMBERS,
    ),
    "Periodic": Kind(schedules.Periodic, schedule=SCHEDULE, period=NUMBERS),
    "Function": Kind(
        schedules.Function,
        # A network with one output has the shape (1,), which `Function` makes a number.
        shape=lambda f, _: () if f == (1,) else f,
        f=SCHEDULE | Slot("your own function", (Callable,)),
        jumps=ARRAY,
    ),
    "Response": Kind(
        schedules.Response,
        shape=adapters.response_shape,
        intercept=NUMBERS,
        slope=NUMBERS,
        log=FLAG,
        covariate=SCHEDULE.via(lambda response: response.parts),
    ),
    "Arithmetic": Kind(
        Arithmetic,
        adapters.arithmetic,
        operation=TEXT,
        left=VARYING.via(lambda schedule: schedule.parts[0]),
        right=VARYING.via(lambda schedule: schedule.parts[1]),
    ),
    "Stacked": Kind(
        adapters.Stacked,
        adapters.stacked,
        shape=lambda *parts: (len(parts),),
        parts=_parts(VARYING),
    ),
    # In a fit a `ByGroup` has been matched to the data, as a `Grouped`. It is saved as it
    # was given, and matched again when it is loaded.
    "ByGroup": Kind(
        (schedules.ByGroup, Grouped),
        adapters.by_group,
        levels=LABELS.via(lambda grouped: as_given(grouped).names),
        values=dict_of(VARYING | LAW | MODULE).via(adapters.values_by_level),
        by=LABELS | NULL,
    ),
    "Random": Kind(schedules.Random, mean=FIELD, sd=FIELD, log=FLAG),
    # Data, and their noise
    "TimeSeries": Kind(
        data.TimeSeries,
        adapters.series,
        t=ARRAY,
        x=ARRAY,
        noise=NOISE | NULL,
        start=NUMBERS | NULL,
        # Data without groups have the one label None, which is not stored.
        group=(LABELS | NULL).via(
            lambda a: None if a.labels == (None,) else a.group.tolist()
        ),
        variables=optional(list_of(TEXT)),
    ),
    "Snapshots": Kind(
        data.Snapshots,
        t=ARRAY,
        x=ARRAY,
        weights=ARRAY,
        noise=NOISE | NULL,
        start=NUMBERS | NULL,
    ),
    "Moments": Kind(
        data.Moments,
        t=ARRAY,
        mean=ARRAY,
        variance=NUMBERS | NULL,
        count=NUMBERS | NULL,
        start=NUMBERS | NULL,
    ),
    "PoissonNoise": Kind(data.PoissonNoise, detection=FIELD),
    "GaussianNoise": Kind(data.GaussianNoise, sd=FIELD),
    "LogNormalNoise": Kind(data.LogNormalNoise, sd=FIELD),
    "BinomialNoise": Kind(data.BinomialNoise, trials=FIELD, pool=optional(FIELD)),
    "NegativeBinomialNoise": Kind(
        data.NegativeBinomialNoise, dispersion=FIELD, detection=FIELD
    ),
    "StudentNoise": Kind(data.StudentNoise, sd=FIELD, df=FIELD),
    "Noises": Kind(
        Noises, lambda parts: Noises((*parts.values(),)), parts=_parts(NOISE)
    ),
    # Methods
    "DME": Kind(
        methods.DME,
        adapters.dme,
        solver=optional(TEXT).via(lambda method: name_of(method.solver)),
        adjoint=optional(TEXT).via(lambda method: name_of(method.adjoint)),
        pairs=optional(FLAG),
        closure=TEXT,
        order=_COUNT | TEXT,
        rtol=NUMBERS,
        tolerance=NUMBERS | NULL,
        nodes=_COUNT,
        family=optional(MODEL),
        max_steps=_COUNT,
    ),
    "FokkerPlanck": Kind(
        methods.FokkerPlanck, cells=_COUNT, domain=ARRAY | NULL, **_STEPPING
    ),
    "BirthDeath": Kind(methods.BirthDeath, largest=INTEGER, **_STEPPING),
    "PathIntegral": Kind(
        methods.PathIntegral, adapters.path_integral, nodes=_COUNT, is_free=FLAG
    ),
    "TransitionMatrices": Kind(
        methods.TransitionMatrices,
        adapters.matrices,
        nodes=_COUNT | list_of(INTEGER),
        domain=ARRAY | NULL,
        spacing=TEXT | NULL | list_of(TEXT | NULL),
        follow=optional(FLAG),
        substeps=INTEGER,
        max_steps=optional(INTEGER),
        tolerance=NUMBERS | NULL,
        is_free=FLAG,
    ),
    "Ensemble": Kind(
        methods.Ensemble,
        adapters.ensemble,
        paths=INTEGER,
        scheme=TEXT,
        dt=NUMBERS | NULL,
        keep_paths=FLAG,
        max_steps=_COUNT,
        key=ARRAY.via(lambda method: method.key_data),
        generator=TEXT,
    ),
    # Laws, which a fit may start from. Any solution's `final` may be one.
    "Point": Kind(laws.Point, adapters.point, lambda law: np.size(law.x) > 0, x=FIELD),
    "Mixture": Kind(
        Mixture,
        adapters.mixture,
        weights=ARRAY,
        parts=dict_of(LAW).via(adapters.members_by_place),
    ),
    "Samples": Kind(laws.Samples, check=lambda law: law.xs.size > 0, xs=ARRAY),
    "Normal": Kind(
        laws.Normal,
        centre=NUMBERS,
        covariance=NUMBERS,
        domain=ARRAY.via(lambda law: np.array([[a.low, a.high] for a in law.ranges])),
    ),
    "BetaLaw": Kind(
        laws.Beta,
        a=NUMBERS,
        b=NUMBERS,
        domain=ARRAY.via(lambda law: np.array([law.range.low, law.range.high])),
    ),
    "IslandsLaw": Kind(
        adapters.IslandsLaw,
        adapters.islands_law,
        gamma=NUMBERS.via(lambda law: law.model.gamma),
        eta=ARRAY,
        means=ARRAY,
        variances=ARRAY,
        shared=ARRAY.via(lambda law: law.shared.values),
        has_pairs=FLAG.via(lambda law: isinstance(law.shared, adapters.AllPairs)),
    ),
    # Each family has its own class of law, but the model and η = s·α determine any.
    "StationaryLaw": Kind(
        (ScalarLaw, *JointLaw.__subclasses__()),
        adapters.stationary_law,
        model=MODEL,
        eta=ARRAY,
    ),
    "CorrectedLaw": Kind(
        adapters.CorrectedLaw,
        adapters.stationary_law,
        model=MODEL,
        eta=ARRAY,
        coefficients=ARRAY,
    ),
    "NodeLaw": Kind(
        adapters.NodeLaw,
        adapters.node_law,
        kind=TEXT.via(lambda law: law.spacing.kind),
        knee=(NUMBERS | NULL).via(lambda law: law.spacing.knee),
        domain=ARRAY.via(lambda law: np.array([*law.spacing.interval])),
        span=ARRAY,
        masses=ARRAY,
        held=ARRAY,
        powers=ARRAY,
        absorbs=ARRAY.via(lambda law: np.asarray(law.absorbs, np.int32)),
    ),
    "ProductLaw": Kind(
        ProductLaw, adapters.product_law, masses=ARRAY, parts=_parts(LAW)
    ),
    # A stationary law of the fit's own model, which follows that model's fitted fields.
    "OwnStationaryLaw": _of_arrays(
        OwnStationaryLaw, "eta", lambda law: law.eta.ndim == 1
    ),
    "GridLaw": _of_arrays(GridLaw, "edges masses exponents", adapters.is_sound_grid),
    "MeshLaw": _of_arrays(
        MeshLaw, "edges masses exponents states", adapters.is_sound_grid
    ),
    "CountLaw": _of_arrays(
        CountLaw, "masses", lambda law: adapters.is_vector(law.masses)
    ),
    "WeightedStates": _of_arrays(
        laws.WeightedStates,
        "states weights",
        lambda law: (
            adapters.is_vector(law.weights) and len(law.states) == len(law.weights)
        ),
    ),
}
# The name in a file of each class that can be saved.
NAMES = {cls: name for name, kind in KINDS.items() for cls in kind.classes}
