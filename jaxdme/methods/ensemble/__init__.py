"""Simulated paths.

`stepping` carries them through time, with steps whose length `step_size` chooses. `moves` takes
one step by a formula from `schemes`, and `reflection` and `near_ends` correct it beside an end.
"""

from .method import DataEnsemble, Ensemble

__all__ = ["DataEnsemble", "Ensemble"]
