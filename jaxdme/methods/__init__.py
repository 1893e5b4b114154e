"""Ways to follow a law through time. Each knows the model interface and no model."""

from .base import Method, Solution
from .compare import Comparison, compare
from .dme import DME
from .ensemble import Ensemble
from .grid import BirthDeath, FokkerPlanck
from .initial import Point, Samples
from .solve import solve
from .sweep import sweep

__all__ = [
    "DME",
    "BirthDeath",
    "Comparison",
    "Ensemble",
    "FokkerPlanck",
    "Method",
    "Point",
    "Samples",
    "Solution",
    "compare",
    "solve",
    "sweep",
]
