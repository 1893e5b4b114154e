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
from ..._core.trees import replaced
from ...data import TimeSeries
from ...data.rows import is_exact_series, members_of, padded, with_members
from ...likelihoods.base import Likelihood
from ...likelihoods.evaluate import Prepared, prepared
from ...likelihoods.setup import Setup
from ...likelihoods.shared.layout import Blocks, Plan
from ...likelihoods.shared.likelihood import SharedMatrices

# Groups at a time, to stay in a CPU's cache.
_GROUPS_ON_A_CPU = 8
# What a filter's gradient keeps for each row. DME's was measured at 72 to 120 kB.
_BYTES_FOR_A_ROW = 120_000
# A padded row still costs a filter time, so there are many sizes.
_SIZES_PER_DOUBLING = 4
# Less work than this, in multiplications, is not worth a second core.
_LITTLE_WORK = 1e8


def for_compiling(setup: Setup, may_pad: bool) -> Prepared:
    """Without labels, and at a round length, so that similar data compile only once."""
    likelihood, setup = prepared(setup, may_pad)
    if isinstance(likelihood, SharedMatrices) or not isinstance(setup.data, TimeSeries):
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
    if isinstance(likelihood, SharedMatrices):
        return _of_blocks(likelihood.plan, devices)
    members = members_of(data)
    if is_exact_series(data):
        # An exact series is vectorised already, and every part needs a transition.
        seen = (members >= 0) & ~np.isnan(np.asarray(data.x)[members])
        members = members[(seen.sum(axis=1) > 1) & (len(devices) > 1)]
    if len(members) < 2:
        return []
    at_once = groups_at_once(members.shape[1], devices[0])
    workers = worker_count(devices)
    count = min(workers * -(-len(members) // (workers * at_once)), len(members))
    return _dealt(members, count, 0, -1)


def groups_at_once(rows: int, device: Any) -> int:
    """How many groups of this length a filter takes together."""
    most = max(bytes_at_once(device) // (rows * _BYTES_FOR_A_ROW), 1)
    return min(most, _GROUPS_ON_A_CPU) if device.platform == "cpu" else most


def _of_blocks(plan: Plan, devices: Devices) -> list[Blocks]:
    blocks = plan.layout.blocks
    count, _, width = blocks.seen.shape
    workers = worker_count(devices)
    is_small = len(devices) == 1 and plan.layout.work(len(plan.nodes.x)) < _LITTLE_WORK
    if workers == 1 or is_small:
        return []
    if count >= workers:
        # Shares that fit in memory need not be computed again for their derivative.
        shares = -(-count // plan.blocks_at_once())
        workers = min(workers * -(-shares // workers), count)
        parts = [_dealt(a, workers, 0) for a in blocks[:2]]
        parts += [_dealt(a, workers, 0, -1) for a in blocks[2:4]]
        matrix = blocks.matrix
        parts.append([None] * workers if matrix is None else _dealt(matrix, workers, 0))
        return [Blocks(*share) for share in zip(*parts, strict=True)]
    if len(devices) == 1 or width < workers:
        return []
    lanes = [_dealt(a, workers, 2, -1) for a in (blocks.seen, blocks.begins)]
    return [blocks._replace(seen=a, begins=b) for a, b in zip(*lanes, strict=True)]


def _dealt(array: np.ndarray, count: int, axis: int, fill: int | None = None) -> list:
    """Equal parts along an axis, padded with `fill` or else with copies."""
    extra = [(0, 0)] * array.ndim
    extra[axis] = 0, -array.shape[axis] % count
    if fill is None:
        array = np.pad(array, extra, "edge")
    else:
        array = np.pad(array, extra, constant_values=fill)
    places = np.arange(array.shape[axis])
    return [np.take(array, places[i::count], axis) for i in range(count)]


def with_share(likelihood: Likelihood, setup: Setup, share: Any) -> Prepared:
    if not isinstance(likelihood, SharedMatrices):
        return likelihood, setup._replace(data=with_members(setup.data, share))
    plan = likelihood.plan
    plan = plan._replace(layout=plan.layout._replace(blocks=share))
    return replaced(likelihood, plan=plan), setup
