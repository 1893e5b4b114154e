"""Data of any kind as changes of the state, which a regression can take.

Only an exact series shows its changes directly. Other data can be read as changes in
several ways, and each such *reading* gives a fit another start.
"""

from typing import Any, NamedTuple

import numpy as np

from ...data import GaussianNoise, LogNormalNoise, Moments, StudentNoise, TimeSeries
from ...data.rows import runs_of, states_of

# More changes than this make a start no better.
_MOST_CHANGES = 20_000
# Over one gap, observation noise looks like fast dynamics, and hides slow ones. So a noisy
# series is read in three ways. Each has a lag, a number of neighbours that are averaged,
# and the noise's share of the scatter between neighbours.
_NOISY_READINGS = ((1, 1, 0.1), (4, 1, 0.8), (10, 10, 1.0))
# Independent samples do not show how much of its state a population keeps from one time
# to the next, so a short memory and a long one are tried.
_CORRELATIONS = (0.4, 0.9)


class Increments(NamedTuple):
    """The state went from `x0` at `t0` to `x1` at `t1`."""

    t0: np.ndarray
    t1: np.ndarray
    x0: np.ndarray
    x1: np.ndarray
    row: np.ndarray  # a row of the data, in the same group
    noise_sd: float = 0.0  # the observation noise that goes with this reading, if known


def readings_of(data: Any, domain: tuple[float, float]) -> list[Increments]:
    """A few ways to read `data` as changes, the most direct first."""
    if not isinstance(data, TimeSeries):
        readings = [_of_populations(data, domain, a) for a in _CORRELATIONS]
    else:
        ways = [(1, 1, 0.0)] if data.noise is None else _NOISY_READINGS
        readings = [_of_series(data, domain, *way) for way in ways]
    return [reading for reading in readings if len(reading.t0) > 1]


def _of_series(
    data: TimeSeries, domain: tuple[float, float], lag: int, averaged: int, share: float
) -> Increments:
    """The changes over `lag` observations, of the mean of `averaged` neighbours."""
    t = np.asarray(data.t, float)
    x = np.asarray(states_of(data), float)
    x = x if data.noise is None else _inside(x, domain)
    runs = runs_of(data, lag + averaged)
    ends = runs[:, :averaged], runs[:, lag:]
    t0, t1, x0, x1 = (a[rows].mean(axis=1) for a in (t, x) for rows in ends)
    # A state that stays on an end has been absorbed, and says nothing more.
    is_absorbed = np.isin(x0, domain) & (x0 == x1)
    used = np.flatnonzero((t1 > t0) & np.isfinite(x0 + x1) & ~is_absorbed)
    if len(used) > _MOST_CHANGES:
        used = used[np.linspace(0, len(used) - 1, _MOST_CHANGES).astype(int)]
    noise_sd = _scatter(data) * share**0.5
    return Increments(t0[used], t1[used], x0[used], x1[used], runs[used, 0], noise_sd)


def _scatter(data: TimeSeries) -> float:
    """The noise's `sd` if it were all that makes neighbours differ, or 0 if it has none."""
    if not isinstance(data.noise, GaussianNoise | LogNormalNoise | StudentNoise):
        return 0.0
    y = np.asarray(data.x, float)
    y = np.log(y) if isinstance(data.noise, LogNormalNoise) else y
    changes = np.diff(y[runs_of(data, 2)])
    return float(np.sqrt(np.sum(changes**2) / (2 * max(changes.size, 1))))


def _of_populations(
    data: Any, domain: tuple[float, float], correlation: float
) -> Increments:
    """Four made-up changes for each gap, with the data's moments and this correlation."""
    times, mean, variance = _moments_by_time(data)
    if len(times) == 1:  # One time shows a law but no rate, so any gap will do.
        times = np.append(times, times + 1)
        mean, variance = np.repeat([mean, variance], 2, axis=1)
    before, fresh = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])
    after = correlation * before + (1 - correlation**2) ** 0.5 * fresh
    sd = np.sqrt(variance)[:, None]
    x0 = _inside((mean[:-1, None] + sd[:-1] * before).ravel(), domain)
    x1 = _inside((mean[1:, None] + sd[1:] * after).ravel(), domain)
    rows = np.zeros(len(x0), int)
    return Increments(np.repeat(times[:-1], 4), np.repeat(times[1:], 4), x0, x1, rows)


def _moments_by_time(data: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times of `Moments` or `Snapshots`, and the mean and variance at each."""
    is_summary = isinstance(data, Moments)
    x = np.asarray(data.mean if is_summary else states_of(data), float)
    weights = np.ones(len(x)) if is_summary else np.asarray(data.weights, float)
    within = np.zeros(len(x))  # the variance within each row
    if is_summary and data.variance is not None:
        within = np.nan_to_num(np.asarray(data.variance, float))
    used = np.isfinite(x) & (weights > 0)
    times, slots = np.unique(np.asarray(data.t, float)[used], return_inverse=True)
    shares = weights[used] / np.bincount(slots, weights[used])[slots]
    mean = np.bincount(slots, shares * x[used])
    squares = within[used] + (x[used] - mean[slots]) ** 2
    return times, mean, np.bincount(slots, shares * squares)


def _inside(x: np.ndarray, domain: tuple[float, float]) -> np.ndarray:
    """Values on or past an end, moved halfway to the nearest value that is inside."""
    low, high = domain
    inner = x[(x > low) & (x < high)]
    if not len(inner):
        return np.clip(x, low, high)
    return np.clip(x, (low + inner.min()) / 2, (high + inner.max()) / 2)
