"""A separate fit for each of many groups."""

from .fitting import fit_each
from .result import Scan

__all__ = ["Scan", "fit_each"]
