"""Transition matrices on fixed nodes, which many series can share."""

from .method import TransitionMatrices
from .path_integral import PathIntegral

__all__ = ["PathIntegral", "TransitionMatrices"]
