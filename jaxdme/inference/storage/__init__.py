"""Saved fits. docs/saving.md specifies the format, which every release must go on reading."""

from .fits import restore, store

__all__ = ["restore", "store"]
