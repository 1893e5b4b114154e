"""Models of several variables. Each brings its own way to integrate."""

from .coupled import CoupledDiffusion
from .eco_evolution import EcoEvolution
from .polygenic import Polygenic

__all__ = ["CoupledDiffusion", "EcoEvolution", "Polygenic"]
