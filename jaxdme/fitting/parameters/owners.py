"""Which unknowns never meet in one group, so that the Hessian between them is zero.

Those can be moved together when it is measured. So it takes as many gradients as one group
has unknowns, however many groups there are.
"""

import numpy as np

from ..._core.arrays import rank_within
from ...likelihoods.setup import Setup
from ...schedules.grouped import Grouped
from .unknowns import Unknowns, follow


def owners_of(unknowns: Unknowns, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The owner and the batch of each entry of the vector.

    The owners are the levels of the `ByGroup` that has the most free ones. An entry that
    serves the groups of several owners is shared, and has the owner −1. A batch is a
    number that marks one entry of every owner, or else one shared entry alone.
    """
    owners = np.full(unknowns.size, -1)
    finest = None  # the owner of each row of the data
    for item in sorted(unknowns.items, key=lambda item: -len(item.levels)):
        if not item.levels:
            break
        # The path goes through the `ByGroup`, then "kinds", and then the kind's number.
        nodes = (follow(setup, item.path[:k]) for k in range(len(item.path)))
        depth, node = next(a for a in enumerate(nodes) if isinstance(a[1], Grouped))
        first = sum(map(len, node.names[: int(item.path[depth + 1])]))
        levels = np.asarray(node.places)
        finest = levels if finest is None else finest
        each = _sole_owners(levels, finest)[first + np.array(item.places)]
        owners[unknowns.places_of(item)] = np.repeat(each, item.size // len(each))
    alone = -1 - np.arange(unknowns.size)
    return owners, np.where(owners < 0, alone, rank_within(owners))


def _sole_owners(levels: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each level, the owner of all its rows, or −1. Both arrays run over the rows."""
    least = np.full(levels.max() + 1, owners.max())
    most = np.zeros(levels.max() + 1, int)
    np.minimum.at(least, levels, owners)
    np.maximum.at(most, levels, owners)
    return np.where(least == most, least, -1)
