"""Ways to follow a law through time. Each knows the contracts, and no particular model."""

from ..laws import Point, Samples
from .base import Method
from .compare import Comparison, compare
from .dme import DME, ode_term
from .ensemble import Ensemble
from .filter import Filter, FilterState, Observation
from .first_passage import first_passage
from .grid import BirthDeath, FokkerPlanck
from .matrices import PathIntegral, TransitionMatrices
from .passage import FirstPassage
from .solution import Solution
from .solve import solve
from .sweep import sweep

__all__ = [
    "DME",
    "BirthDeath",
    "Comparison",
    "Ensemble",
    "Filter",
    "FilterState",
    "FirstPassage",
    "FokkerPlanck",
    "Method",
    "Observation",
    "PathIntegral",
    "Point",
    "Samples",
    "Solution",
    "TransitionMatrices",
    "compare",
    "first_passage",
    "ode_term",
    "solve",
    "sweep",
]
