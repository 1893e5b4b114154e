"""The kinds of group in a fit, each of which gets a curve."""

from typing import Any

from ..fitting.result import Fit
from ..schedules.grouped import grouped_in

MOST_CURVES = 12


def kinds_of_group(result: Fit) -> dict[str, Any]:
    """A name for each set of groups that are alike, and one of those groups."""
    nodes = grouped_in((result.model, result.forces, result.initial))
    labels = getattr(result.data, "labels", ())
    levels = zip(*(node.levels_of(labels) for node in nodes), strict=True)
    names = (", ".join(map(str, dict.fromkeys(key))) for key in levels)
    return dict(zip(names, labels, strict=True)) if nodes else {}
