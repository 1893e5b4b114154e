"""What the table of a scan shows of the way that it was made.

Two common practices make neutral loci look selected, unless the null follows them too. One
sample of a base population is listed for each replicate. And loci are left out if their rarer
allele has few reads, which keeps the rare alleles that happened to rise.
"""

import jax
import numpy as np

from ..._core.arrays import rank_within
from ..._core.trees import replaced
from ...data import BinomialNoise
from ...data.rows import noise_at
from ...data.series import group_numbers
from ...laws import Point
from ...schedules.grouped import for_any_group
from .starts import first_rows
from .task import Task, kinds_of

# Fewer loci than this show neither a filter, nor the law of their start, nor which lie far out.
FEWEST_LOCI = 100
# A filter matters if over this share of the loci only just pass it.
_FEW = 0.01
# A filter cuts the counts off, where chance would thin them out. So the first of these
# quantiles is at most the share `_CUT` of the way from the least count to the second.
_LOW_SHARES = 0.05, 0.25
_CUT = 0.35
# The later observations of at most this share of the series are set aside.
_MOST_AT_RISK = 0.75


def base_series(task: Task) -> np.ndarray:
    """For each series, the one whose first sample it repeats, or else itself.

    Two replicates have one sample if they agree at the earliest time in every unit. The
    series must be in order of their units.
    """
    data, unit = jax.device_get(task.setup.data), task.unit_of_group
    own, rank = np.arange(len(unit)), rank_within(unit)
    if data.noise is None or isinstance(for_any_group(task.setup.initial), Point):
        return own
    rows = first_rows(data)
    is_base = (data.t[rows] == data.t.min()) & ~np.isnan(data.x[rows])
    kinds = kinds_of(data.x[rows], *jax.tree.leaves(noise_at(data, rows)))
    kinds = np.where(is_base, kinds, -1)
    # A replicate that a unit lacks is taken to agree with its first.
    table = np.tile(kinds[rank == 0], (rank.max() + 1, 1))
    table[rank, unit] = kinds
    lines = [line.tobytes() for line in table]
    first = np.array([lines.index(line) for line in lines])
    return np.where(is_base, own - rank + first[rank], own)


def rarer_reads(task: Task) -> np.ndarray:
    """The reads of each unit's rarer allele, or infinity if the data are not allele counts."""
    if not isinstance(task.setup.data.noise, BinomialNoise):
        return np.full(task.units, np.inf)
    return np.minimum(*(np.bincount(task.unit_of_row, a) for a in _reads(task)))


def least_reads(task: Task) -> float:
    """The fewest reads of the rarer allele that a filter has let pass, or 0 if none shows."""
    reads = rarer_reads(task)
    if task.units < FEWEST_LOCI or np.mean(_only_just(reads)) <= _FEW:
        return 0
    least, low, higher = np.quantile(reads, [0, *_LOW_SHARES])
    return float(least) if low - least <= _CUT * (higher - least) else 0


def clear_of_the_filter(task: Task) -> Task:
    """`task` with only the first observation of each series that a filter might have removed.

    Those that passed have drifted less than most. A choice by the first observation alone
    does not bias the likelihood of the others.
    """
    if not least_reads(task):
        return task
    data = task.setup.data
    firsts = first_rows(data)
    first = np.minimum(*_reads(task))[firsts]
    near = first[_only_just(rarer_reads(task))[task.unit_of_group]]
    limit = min(np.quantile(near, 1 - _FEW) + 1, np.quantile(first, _MOST_AT_RISK))
    x = np.where((first < limit)[group_numbers(data)], np.nan, data.x)
    x[firsts] = np.asarray(data.x)[firsts]
    return task._replace(setup=task.setup._replace(data=replaced(data, x=x)))


def _only_just(reads: np.ndarray) -> np.ndarray:
    """Which units have little more than the fewest reads."""
    return reads < 1.5 * reads.min() + 2


def _reads(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Those of both alleles in each row. A missing row has none."""
    data = jax.device_get(task.setup.data)
    trials = noise_at(data, np.arange(len(data.x))).trials
    return np.nan_to_num(data.x), np.nan_to_num(trials - data.x)
