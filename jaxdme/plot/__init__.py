"""Plots. Each takes `ax=` and returns the axes; matplotlib loads on first use."""

from ._densities import densities, heatmap
from ._forces import effective_forces, forces, schedule
from ._scans import manhattan, qq
from ._solutions import average, error, first_passage, moments
from .fits import fit, fitted_schedule

__all__ = [
    "average",
    "densities",
    "effective_forces",
    "error",
    "first_passage",
    "fit",
    "fitted_schedule",
    "forces",
    "heatmap",
    "manhattan",
    "moments",
    "qq",
    "schedule",
]
