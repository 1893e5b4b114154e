"""Ways to follow a law through time. Each knows the model interface and no model."""

from .base import Method, Solution
from .dme import DME
from .initial import Point, Samples
from .solve import solve

__all__ = ["DME", "Method", "Point", "Samples", "Solution", "solve"]
