"""Files."""

from .other_tables import read_schedule, read_snapshots
from .series import read_series

__all__ = ["read_schedule", "read_series", "read_snapshots"]
