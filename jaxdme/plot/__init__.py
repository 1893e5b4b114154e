"""Plots. Each takes `ax=` and returns the axes; matplotlib loads on first use."""

from ._densities import densities, heatmap
from ._fits import fit, fitted_schedule
from ._forces import effective_forces, forces, schedule
from ._risk import first_passage
from ._scans import manhattan
from ._solutions import average, error, moments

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
    "schedule",
]
