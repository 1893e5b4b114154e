"""Methods that hold the probability of every cell or state."""

from .birth_death import BirthDeath
from .fokker_planck import FokkerPlanck

__all__ = ["BirthDeath", "FokkerPlanck"]
