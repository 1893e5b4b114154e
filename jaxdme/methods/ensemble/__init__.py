"""Simulated paths."""

from .method import Ensemble

__all__ = ["Ensemble"]
