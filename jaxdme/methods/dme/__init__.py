"""Dynamic Maximum Entropy."""

from .method import DME

__all__ = ["DME"]
