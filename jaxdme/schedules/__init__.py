"""Quantities that change in time."""

from .base import Schedule
from .by_group import ByGroup
from .function import Function
from .periodic import Periodic, Sinusoid
from .piecewise import PiecewiseConstant, PiecewiseLinear, Spline, Step
from .random import Random
from .response import Response

__all__ = [
    "ByGroup",
    "Function",
    "Periodic",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Random",
    "Response",
    "Schedule",
    "Sinusoid",
    "Spline",
    "Step",
]
