"""Which unknowns never meet in one group, so that the Hessian between them is zero.

Those can be moved together when it is measured. So it takes as many gradients as one group
has unknowns, however many groups there are.
"""

import numpy as np

from ..._core.arrays import rank_within
from ...likelihoods.setup import Setup
from ...schedules.grouped import Grouped
from .unknowns import Unknown, Unknowns, follow


def owners_of(unknowns: Unknowns, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, its owner and a number that is distinct within the owner.

    The owners are sets of groups, which the `ByGroup` with the most free levels tells
    apart. An entry that serves several of them has the owner −1.
    """
    size = sum(item.size for item in unknowns.items)
    owners = np.full(size, -1)
    nodes = [(item, _node_of(item, setup)) for item in unknowns.items if item.levels]
    if nodes:
        finest = max(nodes, key=lambda pair: len(pair[0].levels))[1][0]
        for item, (node, first) in nodes:
            own = _sole_owners(np.asarray(node.places), np.asarray(finest.places))
            each = own[first + np.array(item.places)]
            owners[unknowns.slice_of(item)] = np.repeat(each, item.size // len(each))
    return owners, rank_within(owners)


def _node_of(item: Unknown, setup: Setup) -> tuple[Grouped, int]:
    """The `ByGroup` that holds an unknown, and the place of its kind's first level."""
    for depth in range(1, len(item.path)):
        if isinstance(node := follow(setup, item.path[:depth]), Grouped):
            return node, sum(map(len, node.names[: int(item.path[depth + 1])]))
    raise ValueError(f"{item.label} has levels, but is not in a ByGroup.")


def _sole_owners(levels: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each level, the owner of all its rows, or −1."""
    least = np.full(levels.max() + 1, owners.max())
    most = np.zeros(levels.max() + 1, int)
    np.minimum.at(least, levels, owners)
    np.maximum.at(most, levels, owners)
    return np.where(least == most, least, -1)
