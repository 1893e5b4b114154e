"""Where the series of a scan start, as far as their first observations show it.

A wrong law for the start, such as a uniform one for rare alleles, looks like a trend. So the
law is learnt from the first observations of many series, as weights on fixed states, by
expectation-maximisation. The series of a unit that start at one time are a *cohort*. They
may have been founded from one population, and then start *together* at one state. The share
of cohorts that do is learnt too.

Reference:
    Laird (1978), "Nonparametric maximum likelihood estimation of a mixing distribution".
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import cache
from ..._core.arrays import rounded_up
from ..._core.precision import float_type
from ...data import BinomialNoise, TimeSeries
from ...data.rows import members_of, noise_at
from ...data.series import seen_rows
from .task import Task, kinds_of

# The shares of a law below each fixed state, and their weights. They crowd towards both ends.
_EDGES = np.sin(np.linspace(0, np.pi / 2, 193)) ** 2
LEVELS = (_EDGES[1:] + _EDGES[:-1]) / 2
WIDTHS = np.diff(_EDGES)
# The law that was given counts as this many observed starts, so a few series hardly move it.
_GIVEN = 10
_ROUNDS = 100
# The weights are learnt from no more cohorts than have about this many series.
_MOST_SERIES = 8000


def first_rows(data: TimeSeries) -> np.ndarray:
    """The first observation of each group. One that has none gets its first row."""
    groups, rows = seen_rows(data)
    firsts = members_of(data)[:, 0].copy()
    firsts[groups[::-1]] = rows[::-1]
    return firsts


def is_folded(task: Task, states: np.ndarray) -> bool:
    """Whether each locus counts the allele that was rarer in its first samples.

    No law of the start gives such counts, which stop dead at a half. But they are the fold of
    those from a symmetric law, which can be learnt if the `states` are symmetric.
    """
    data = jax.device_get(task.setup.data)
    is_symmetric = np.allclose(states + states[::-1], 1, atol=1e-4)
    if not (is_symmetric and isinstance(data.noise, BinomialNoise)):
        return False
    excess = np.nan_to_num(2 * data.x - noise_at(data, np.arange(len(data.x))).trials)
    return bool(
        np.all(np.bincount(task.unit_of_row, excess * (data.t == data.t.min())) <= 0)
    )


def log_probs(data: TimeSeries, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The log probability of each of `rows` in each of `states`, or 0 if it is missing."""
    data = jax.device_get(data)
    # Counts often repeat, so each distinct observation is scored once.
    kinds = kinds_of(data.x[rows], *jax.tree.leaves(noise_at(data, rows)))
    distinct = rows[np.unique(kinds, return_index=True)[1]]
    padded = np.resize(distinct, rounded_up(len(distinct)))
    # A field that is one number stays so, and what depends on it is computed once.
    noise = jax.tree.map(lambda a: a if np.ptp(a) else a[0], noise_at(data, padded))
    y = data.x[padded]
    logs = np.asarray(_log_probs(noise, y, states.astype(float_type())))
    return np.where(np.isnan(y)[:, None], 0, np.maximum(logs, -1e4)).astype("f4")[kinds]


@cache.small_jit
def _log_probs(noise: Any, y: Any, states: Any) -> jax.Array:
    axes = jax.tree.map(lambda a: 0 if a.ndim else None, noise)
    return jax.vmap(lambda own, y: own.log_prob(y, states), (axes, 0))(noise, y)


class Cohorts(NamedTuple):
    """The likelihood of each fixed state, with a highest of 1 in each line.

    Attributes:
        apart: A line for each series.
        together: A line for each cohort, whose series all start at that state.
        scale: The logarithm of what the lines of `together` were divided by.
        cohort: That of each series. They are numbered from 0, in order.
        is_folded: Whether the weights must be symmetric.
    """

    apart: np.ndarray
    together: np.ndarray
    scale: np.ndarray
    cohort: np.ndarray
    is_folded: bool = False

    @classmethod
    def of(cls, logs: np.ndarray, unit: np.ndarray, is_folded: bool) -> "Cohorts":
        """From the `log_probs` of series that are in order of their `unit`."""
        _, firsts, cohort = np.unique(unit, return_index=True, return_inverse=True)
        logs = logs - logs.max(axis=1, keepdims=True)
        sums = np.add.reduceat(logs, firsts)
        scale = sums.max(axis=1)
        # Single precision is faster, unless it has to hold very small numbers.
        tables = (
            np.exp(np.maximum(a, -40), dtype="f4")
            for a in (logs, sums - scale[:, None])
        )
        return cls(next(tables), next(tables), scale, cohort, is_folded)

    def learnt(self) -> tuple[np.ndarray, float]:
        """The weights of the states, and the share of cohorts that start together."""
        count = self.cohort[:_MOST_SERIES][-1] + 1
        series = np.searchsorted(self.cohort, count)
        some = Cohorts(
            self.apart[:series],
            self.together[:count],
            self.scale[:count],
            self.cohort[:series],
        )
        has_several = np.bincount(some.cohort) > 1
        weights, share = WIDTHS, 0.5
        for _ in range(_ROUNDS):
            chance, together, apart = some._explained(weights, share)
            counts = (chance / together).astype("f4") @ some.together
            counts += ((1 - chance[some.cohort]) / apart).astype("f4") @ some.apart
            weights = weights * counts + _GIVEN * WIDTHS
            weights = weights + weights[::-1] if self.is_folded else weights
            weights /= weights.sum()
            share = (chance[has_several].sum() + 1) / (has_several.sum() + 2)
        return weights, share

    def drawn(
        self, series: np.ndarray, cohorts: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The index of a state for each copy of these `series`, given the first observations.

        `cohorts` numbers the copies' own cohorts from 0.
        """
        weights, share = self.learnt()
        chance = self._explained(weights, share)[0]
        cohort = self.cohort[series]
        coin, common = random.random((2, cohorts.max() + 1))[:, cohorts]
        together = _inverse(self.together * weights, cohort, common)
        apart = _inverse(self.apart * weights, series, random.random(len(series)))
        return np.where(coin < chance[cohort], together, apart)

    def _explained(self, weights: np.ndarray, share: float) -> tuple[np.ndarray, ...]:
        """Each cohort's chance of having started together; and the sums of both tables."""
        together, apart = (
            a @ weights.astype("f4") for a in (self.together, self.apart)
        )
        odds = np.log(share / (1 - share) * together) + self.scale
        odds -= np.bincount(self.cohort, np.log(apart))
        return (1 + np.tanh(odds / 2)) / 2, together, apart


def _inverse(weights: np.ndarray, lines: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each of `lines`, the column at which its cumulative share reaches its level."""
    sums = np.cumsum(weights, axis=1, dtype=float)
    sums = sums / sums[:, -1:] + np.arange(len(sums))[:, None]
    columns = np.searchsorted(sums.ravel(), lines + levels) - lines * sums.shape[1]
    return np.clip(columns, 0, sums.shape[1] - 1)
