"""Transition matrices on fixed nodes, which many series can share."""

from .method import TransitionMatrices

__all__ = ["TransitionMatrices"]
