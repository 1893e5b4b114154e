"""Ways to follow a law through time. Each knows the contracts, and no particular model."""

from .base import Method
from .dme import DME, ode_term
from .ensemble import Ensemble
from .filter import Filter, FilterState, Observation
from .grid import BirthDeath, FokkerPlanck
from .matrices import PathIntegral, TransitionMatrices
from .passage import FirstPassage
from .solution import Solution
