"""What may stand in each place of a file. A node is checked before it is built."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ...data import Noise
from ...laws import Law
from ...methods import Method
from ...processes import Process
from ...schedules import Schedule

_JSON_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "float",
    str: "text",
    list: "list",
}


@dataclasses.dataclass(frozen=True)
class Slot:
    """A place in a file.

    Attributes:
        wanted: What belongs here, for a message.
        types: The types of node that are allowed, or None for all.
        items: The slot for the entries of a list or a dict. The default is this one.
        own: The class that a user's own object must have, where one is allowed.
        optional: Whether a field is left out when it is None, as in older files.
    """

    wanted: str
    types: frozenset[str] | None
    items: "Slot | None" = None
    own: Any = object
    optional: bool = False

    def __or__(self, other: "Slot") -> "Slot":
        assert self.types is not None and other.types is not None
        return Slot(
            f"{self.wanted} or {other.wanted}",
            self.types | other.types,
            self.items or other.items,
            tuple(a.own for a in (self, other) if "own" in (a.types or ())),
        )

    def admit(self, node: Any, place: str) -> str:
        """The type of `node`, which must be allowed here."""
        found = node.get("type") if isinstance(node, dict) else _JSON_TYPES[type(node)]
        if not isinstance(found, str):
            raise ValueError(f"{place} has no type")
        # A plain JSON type is never spelt out, except for a float that is not finite.
        is_plain = found in _JSON_TYPES.values() and found != "float"
        spelt = isinstance(node, dict) and is_plain
        if spelt or (self.types is not None and found not in self.types):
            raise ValueError(f"{place} must be {self.wanted}, not {found!r:.40}")
        return found


def slot(wanted: str, types: str, items: Slot | None = None, own: Any = object) -> Slot:
    return Slot(wanted, frozenset(types.split()), items, own)


ANYTHING = Slot("anything", None)
NOTHING = slot("null", "null")
TEXT = slot("text", "text")
LATER_TEXT = dataclasses.replace(TEXT, optional=True)
INTEGER = slot("a whole number", "integer")
FLAG = slot("true or false", "boolean integer null")
NUMBER = slot("a number", "integer float")
ARRAY = slot("an array", "array")
NUMBERS = slot("numbers", "integer float array")
LATER_NUMBERS = dataclasses.replace(NUMBERS, optional=True)
# A field that is one number may differ by group, though it follows no schedule.
FIELD = slot("numbers", "integer float array ByGroup")
LATER_FIELD = dataclasses.replace(FIELD, optional=True)
# A label that was a tuple is stored as a list.
LABEL = slot("a label", "boolean integer float text date datetime list")
SCHEDULE = slot(
    "a schedule",
    "Step PiecewiseConstant PiecewiseLinear Spline Sinusoid Periodic Function Response "
    "Arithmetic Stacked ByGroup own",
    own=Schedule,
)
FUNCTION = SCHEDULE | slot("your own function", "own", own=Callable)
VARYING = NUMBERS | SCHEDULE
FORCES = slot("a dict", "dict", VARYING) | ARRAY | SCHEDULE
MODEL = slot(
    "a model",
    "OrnsteinUhlenbeck Island CoxIngersollRoss WrightFisher Polygenic EcoEvolution "
    "GeometricBrownian Logistic Metapopulation Beta GammaLogNormal own",
    own=Process,
)
LATER_MODEL = dataclasses.replace(MODEL, optional=True)
LAW = slot(
    "a law",
    "Point Samples OwnStationaryLaw StationaryLaw CorrectedLaw GridLaw MeshLaw "
    "NodeLaw CountLaw WeightedStates Normal IslandsLaw own",
    own=Law,
)
NOISE = slot(
    "a noise",
    "PoissonNoise GaussianNoise LogNormalNoise BinomialNoise "
    "NegativeBinomialNoise StudentNoise Noises own",
    own=Noise,
)
DATA = slot("data", "TimeSeries Snapshots Moments")
METHOD = slot(
    "a method",
    "DME FokkerPlanck TransitionMatrices PathIntegral BirthDeath Ensemble own",
    own=Method,
)


def list_of(items: Slot) -> Slot:
    return slot("a list", "list", items)


def entry(node: Any, key: str, place: str) -> Any:
    """`node[key]`, for a node that should be a JSON object."""
    if not isinstance(node, dict) or key not in node:
        raise ValueError(f"{place} has no {key!r}")
    return node[key]
