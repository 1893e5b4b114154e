"""Saved fits, which every release must go on reading: see docs/reference/saved-fit.md."""

from .fits import restore, store

__all__ = ["restore", "store"]
