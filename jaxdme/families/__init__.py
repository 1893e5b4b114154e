"""Exponential families of laws, on which DME projects a process."""

from .base import Family, FamilyLaw
from .projection import Closure, Constraints, Projection, Summary, bounds_on_forces
from .scalar import ScalarFamily
from .table import Nodes, Table
