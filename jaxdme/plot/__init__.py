"""Plots. Each takes `ax=` and returns the axes; matplotlib loads on first use."""

from ._solutions import moments

__all__ = ["moments"]
