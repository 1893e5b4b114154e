"""Quantities that change in time."""

from .base import Schedule
from .function import Function
from .periodic import Periodic, Sinusoid
from .piecewise import PiecewiseConstant, PiecewiseLinear, Spline, Step

__all__ = [
    "Function",
    "Periodic",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Schedule",
    "Sinusoid",
    "Spline",
    "Step",
]
