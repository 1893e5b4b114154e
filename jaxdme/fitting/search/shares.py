"""The data as a fit compiles them: padded, and divided among cores or devices.

A program is compiled for one shape of data. So series lose their labels and are padded to
a round length, and a fit of similar data compiles nothing new.

The groups of a series are independent, so the cost is a sum over *shares* of them. All
shares have one shape, and each core or device runs the same program on its own.
"""

from typing import Any

import numpy as np

from ..._core.arrays import rounded_up
from ..._core.devices import Devices, bytes_at_once, worker_count
from ...data import TimeSeries
from ...data.rows import is_exact_series, members_of, padded, with_members
from ...likelihoods.base import Likelihood
from ...likelihoods.evaluate import Prepared, prepared
from ...likelihoods.setup import Setup
from ...methods.matrices import is_shared

# Groups at a time, to stay in a CPU's cache.
_GROUPS_ON_A_CPU = 8
# What a filter's gradient keeps for each row. DME's was measured at 72 to 120 kB.
_BYTES_FOR_A_ROW = 120_000
# A padded row still costs a filter time, so there are many sizes.
_SIZES_PER_DOUBLING = 4


def for_compiling(setup: Setup, may_pad: bool) -> Prepared:
    """Without labels, and at a round length, so that similar data compile only once."""
    is_padded = is_shared(setup.method)
    likelihood, setup = prepared(setup, may_pad)
    if is_padded or not isinstance(setup.data, TimeSeries):
        return likelihood, setup
    members = members_of(setup.data)
    if not may_pad:
        return likelihood, setup._replace(data=with_members(setup.data, members))
    length = members.shape[1]
    extra = (0, 0), (0, rounded_up(length, _SIZES_PER_DOUBLING) - length)
    members = np.pad(members, extra, constant_values=-1)
    return likelihood, setup._replace(data=padded(setup.data, members))


def shares_of(likelihood: Likelihood, setup: Setup, devices: Devices) -> list:
    """The shares of the groups, or an empty list if the data are best done whole.

    For a filter, a share has a row of indices for each of its groups, padded with −1.
    There are enough shares to keep each within memory, and to keep every worker busy.
    """
    data = setup.data
    if not isinstance(data, TimeSeries):
        return []
    if (shares := likelihood.shares(devices)) is not None:
        return shares
    members = _scored_members(data)
    # An exact series is vectorised already.
    if len(members) < 2 or (is_exact_series(data) and len(devices) == 1):
        return []
    at_once = groups_at_once(members.shape[1], devices[0])
    workers = worker_count(devices)
    return _dealt(members, workers * -(-len(members) // (workers * at_once)))


def minibatches_of(likelihood: Likelihood, setup: Setup, count: int) -> list:
    """About `count` shares, for an optimiser to take in turn."""
    return likelihood.divided(count) or _dealt(_scored_members(setup.data), count)


def _scored_members(data: TimeSeries) -> np.ndarray:
    """The rows of each group. An exact series is left out if it has no gap."""
    members = members_of(data)
    if not is_exact_series(data):
        return members
    seen = (members >= 0) & ~np.isnan(np.asarray(data.x)[members])
    return members[seen.sum(axis=1) > 1]


def _dealt(members: np.ndarray, count: int) -> list[np.ndarray]:
    count = min(count, len(members))
    members = np.pad(members, ((0, -len(members) % count), (0, 0)), constant_values=-1)
    return [members[i::count] for i in range(count)]


def groups_at_once(rows: int, device: Any) -> int:
    """How many groups of this length a filter takes together."""
    most = max(bytes_at_once(device) // (rows * _BYTES_FOR_A_ROW), 1)
    return min(most, _GROUPS_ON_A_CPU) if device.platform == "cpu" else most
