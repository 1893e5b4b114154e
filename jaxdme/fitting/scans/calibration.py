"""P-values from the ranks of real units among simulated ones that are like them.

The statistic is the root of twice the gain over the null. With one degree of freedom it has
the sign of the estimate, and is measured from the median of the simulated ones, so that a
bias costs no power. The simulated units are halved again and again, by whichever *feature*
changes the statistic's law most, into *strata* of like units. Beyond the most extreme
twentieth of its stratum, a p-value comes from a tail that is fitted to those.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.arrays import rank_within
from ..._core.progress import progress_bar
from ...data.rows import noise_at, states_of
from ...data.series import group_numbers, seen_rows
from ...laws import Point
from ...schedules.grouped import for_any_group, grouped_in
from .closed_form import has_closed_form
from .null import shows_its_start, simulated
from .sampling import base_series, least_reads, rarer_reads
from .starts import first_rows
from .task import Task
from .work import Fits, Work

# So many units are simulated, or as many as the scan has if that is between these. There is
# a pair for each count of unknowns, and the last is for units that need a whole fit each.
_SIMULATED = (10_000, 60_000), (2000, 10_000), (400, 2000), (200, 200)
# A stratum has at least about this many, or this share of them all if that is fewer.
_STRATUM = 1500
_STRATUM_SHARE = 0.2
_SMALLEST_STRATUM = 200
# The tail is fitted to this share of a stratum.
_TAIL = 0.05
# Squared statistics that differ by less than this are equal.
_TIE = 1e-6
_DISCOUNTS = np.arange(10) / 10
_SERIES_FOR_A_DISCOUNT = 10_000
# Smaller p-values than the first are squeezed in above the second, in order, as logarithms.
_SQUEEZED = np.log(1e-250), np.log(1e-307)


class Strata(NamedTuple):
    """Simulated statistics; or else two halves, by a `feature` and its `median`."""

    statistics: np.ndarray
    feature: int = 0
    median: float = 0.0
    halves: tuple = ()

    def log_p_values(
        self, found: np.ndarray, features: np.ndarray, df: int
    ) -> np.ndarray:
        """For real units with the statistics `found`, and with `df` degrees of freedom."""
        if not self.halves:
            centre = np.median(self.statistics) if df == 1 else 0
            return _ranked((found - centre) ** 2, self.statistics - centre, df)
        logs = np.zeros(len(found))
        is_low = features[:, self.feature] <= self.median
        for half, own in zip(self.halves, (is_low, ~is_low), strict=True):
            logs[own] = half.log_p_values(found[own], features[own], df)
        return logs


class Calibration(NamedTuple):
    """The strata of a scan, and the `discount` of their features, as in `_starts_seen`."""

    strata: Strata
    discount: float


def calibrated(
    templates: Task, units: int, key: PRNGKeyArray, progress: bool
) -> Calibration | None:
    """That of a scan of so many `units`, or None if the null cannot be simulated."""
    values = np.tile(templates.nulls, (templates.units, 1))
    if templates.has_nuisance:
        fits = Work(templates).run()
        usable = np.flatnonzero(fits.converged & np.isfinite(fits.null_value))
        if not len(usable):
            return None
        templates, values = templates.chosen(usable), fits.null_estimate[usable]
    size = min(templates.unknowns.size, len(_SIMULATED))
    # A closed form is so much faster that it can afford one more unknown.
    is_cheap = has_closed_form(templates.setup) and 1 < size < len(_SIMULATED)
    sizes = _SIMULATED[size - 1 - is_cheap :]
    # The first try is on shared matrices alone, and the second gives each a whole fit.
    for (fewest, most), may_be_alone in ((sizes[0], False), (sizes[-1], True)):
        task, starts = simulated(
            templates, values, int(np.clip(units, fewest, most)), key
        )
        with progress_bar("Fitting the null", task.units, progress, delay=3) as bar:
            fits = Work(task, bar.update, is_simulated=not may_be_alone).run()
        is_kept = rarer_reads(task) >= least_reads(templates)
        found = np.where(is_kept, statistics(task, fits), np.nan)
        if np.mean(fits.converged) > 0.5 and (is_known := np.isfinite(found)).any():
            discount = _best_discount(task.first(_SERIES_FOR_A_DISCOUNT), starts)
            features = features_of(task, fits, discount)[is_known]
            least = np.clip(_STRATUM_SHARE * len(found), _SMALLEST_STRATUM, _STRATUM)
            return Calibration(_divided(found[is_known], features, least), discount)
    return None


def statistics(task: Task, fits: Fits) -> np.ndarray:
    """That of each unit, or NaN if it cannot be tested."""
    root = np.sqrt(2 * np.maximum(fits.value - fits.null_value, 0))
    tested = np.flatnonzero(~np.isnan(task.nulls))
    if len(tested) == 1:
        root = np.copysign(root, (fits.estimate - task.nulls)[:, tested[0]])
    return np.where(fits.converged & ~has_one_allele(task), root, np.nan)


def has_one_allele(task: Task) -> np.ndarray:
    """Which units have reads of only one allele, so that a test would be only of their start."""
    is_known = isinstance(for_any_group(task.setup.initial), Point)
    return (rarer_reads(task) == 0) & (not is_known)


def features_of(task: Task, fits: Fits, discount: float) -> np.ndarray:
    """For each unit, what the law of its statistic may depend on.

    That is how much was observed, for how long and with what noise; its values by group; its
    nuisances; and where it started.
    """
    setup, units = task.setup, task.unit_of_row
    data = jax.device_get(setup.data)
    is_seen = ~np.isnan(data.x)
    elapsed = data.t - data.t[first_rows(data)[group_numbers(data)]]
    columns = [elapsed, *jax.tree.leaves(noise_at(data, np.arange(len(units))))]
    for node in grouped_in((setup.model, setup.forces, setup.initial)):
        value = np.asarray(jax.tree.leaves(node.kinds)[0])
        is_plain = len(node.kinds) == 1 and value.ndim == 1
        columns.append(value[np.asarray(node.places)] if is_plain else node.places)
    features = [
        np.bincount(units, is_seen),
        *(_means(units, a, is_seen) for a in columns),
    ]
    if shows_its_start(setup):
        starts = _starts_seen(task, discount)
        features.append(_means(task.unit_of_group, starts, ~np.isnan(starts)))
    return np.column_stack([*features, fits.null_estimate[:, np.isnan(task.nulls)]])


def _starts_seen(task: Task, discount: float) -> np.ndarray:
    """For each series, a mean in which each observation has `discount` times the last's weight.

    With the discount that guesses the start best, this holds nearly all that the series says
    of it under the null. Given that, the statistic's law hardly depends on the true start. So
    the p-values hold for each start, and not only on average over them.
    """
    data = task.setup.data
    groups, rows = seen_rows(data)
    weights, states = np.zeros(len(data.t)), np.asarray(states_of(data))
    weights[rows] = discount ** rank_within(groups)
    base = base_series(task)
    weights[first_rows(data)] /= np.bincount(base)[base]  # One sample counts once.
    return _means(group_numbers(data), states, weights)


def _best_discount(task: Task, starts: np.ndarray) -> float:
    """The one that guesses each simulated unit's mean start best. `starts` are its series'."""
    unit = task.unit_of_group
    misses = (_starts_seen(task, a) - starts[: len(unit)] for a in _DISCOUNTS)
    squares = [np.nansum(_means(unit, a, ~np.isnan(a)) ** 2) for a in misses]
    return _DISCOUNTS[np.argmin(squares)]


def _means(owners: np.ndarray, values: Any, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of the values of each owner, or NaN if they have no weight."""
    with np.errstate(invalid="ignore"):
        sums = np.bincount(owners, np.where(weights > 0, weights * values, 0))
        return sums / np.bincount(owners, weights)


def _divided(found: np.ndarray, features: np.ndarray, least: float) -> Strata:
    """Halve the simulated units for as long as each half keeps `least` of them."""
    best = 0.0, 0, 0.0
    for i, column in enumerate(features.T):
        # With ties, either the median or the value below it may part them best.
        middle = np.quantile(column, 0.5, method="lower")
        for median in (middle, column.max(where=column < middle, initial=-np.inf)):
            is_low = column <= median
            if min(is_low.sum(), (~is_low).sum()) >= least:
                best = max(best, (_distance(found, is_low), i, median))
    distance, i, median = best
    if not distance:
        return Strata(found)
    is_low = features[:, i] <= median
    halves = tuple(_divided(found[a], features[a], least) for a in (is_low, ~is_low))
    return Strata(found[:0], i, median, halves)


def _distance(found: np.ndarray, is_low: np.ndarray) -> float:
    """That of Cramér and von Mises, between the statistics of the two halves."""
    is_low, share = is_low[np.argsort(found)], is_low.mean()
    return float(np.mean(np.cumsum(is_low - share) ** 2) / (share * (1 - share)))


def _ranked(squares: np.ndarray, null: np.ndarray, df: int) -> np.ndarray:
    """The log of the share of `null` whose squares are as large as each of `squares`.

    The tail on each side is that of a χ² law times a scale, which is fitted to the mean
    excess. The scale is at least 1, so no p-value falls faster than the likelihood ratio.
    """
    from scipy import special

    ordered = np.sort(null**2)
    edge = ordered[int((1 - _TAIL) * (len(null) - 1))]
    above = len(null) - np.searchsorted(ordered, np.minimum(squares, edge) - _TIE)
    usual = special.chdtri(df, _TAIL)
    usual_excess = df * special.chdtrc(df + 2, usual) / _TAIL - usual
    tail = np.full(len(squares), -np.inf)
    for side in (null[null >= 0], null[null < 0]):
        if len(excess := side[side**2 >= edge - _TIE] ** 2 - edge):
            scale = max(excess.mean() / usual_excess, 1)
            beyond = log_chi_square(usual + np.maximum(squares - edge, 0) / scale, df)
            tail = np.logaddexp(tail, np.log(len(excess) / len(null) / _TAIL) + beyond)
    return np.where(squares > edge, tail, np.log(above / len(null)))


def log_chi_square(x: np.ndarray, df: int) -> np.ndarray:
    """The log of the chance that a χ² variable is above `x`, however small."""
    from scipy import special

    near = np.minimum(x, 1000)
    far = (df / 2 - 1) * np.log(np.maximum(x / 1000, 1)) - (x - near) / 2
    return np.log(special.chdtrc(df, near)) + far


def from_logs(logs: np.ndarray) -> np.ndarray:
    """P-values that are above zero and in the order of their `logs`."""
    start, least = _SQUEEZED
    beyond = np.maximum(start - logs, 0)
    return np.exp(np.maximum(logs, start) - beyond / (1 + beyond / (start - least)))


def q_values(p_values: np.ndarray) -> np.ndarray:
    """The least false discovery rate at which each is a discovery, by Benjamini and Hochberg."""
    order = np.argsort(p_values)[: np.sum(np.isfinite(p_values))]
    rates = p_values[order]
    rates *= len(order) / np.arange(1, len(order) + 1)
    found = np.full(len(p_values), np.nan)
    found[order[::-1]] = np.minimum.accumulate(rates[::-1])
    return found
