"""Data of any kind as changes of the state, which a regression can take."""

from typing import Any, NamedTuple

import numpy as np

from ...data import (
    GaussianNoise,
    LogNormalNoise,
    Moments,
    Snapshots,
    StudentNoise,
    TimeSeries,
)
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
    noise_sd: float | None = None  # the observation noise that goes with this reading


def readings_of(data: Any, domain: tuple[float, float]) -> list[Increments]:
    """A few ways to read `data` as changes. Each gives a start for a fit."""
    if isinstance(data, TimeSeries):
        readings = _of_series(data, domain)
    else:
        summary = _of_moments(data) if isinstance(data, Moments) else _of_samples(data)
        readings = [_between_laws(*summary, keep, domain) for keep in _CORRELATIONS]
    return [_thinned(reading) for reading in readings if len(reading.t0) > 1]


def _of_series(data: TimeSeries, domain: tuple[float, float]) -> list[Increments]:
    t = np.asarray(data.t, float)
    x = np.asarray(states_of(data), float)
    if data.noise is not None:
        x = _inside(x, domain)

    def read(lag: int, averaged: int, noise_sd: float | None) -> Increments:
        runs = runs_of(data, lag + averaged)
        first = runs[:, :averaged]
        second = runs[:, lag:]
        t0, t1 = (t[rows].mean(axis=1) for rows in (first, second))
        x0, x1 = (x[rows].mean(axis=1) for rows in (first, second))
        # A state that stays on an end has been absorbed, and says nothing more.
        absorbed = np.isin(x0, domain) & (x0 == x1)
        used = (t1 > t0) & np.isfinite(x0 + x1) & ~absorbed
        rows = runs[used, 0]
        return Increments(t0[used], t1[used], x0[used], x1[used], rows, noise_sd)

    if data.noise is None:
        return [read(1, 1, None)]
    scatter = _scatter(data)
    return [
        read(lag, averaged, scatter * share**0.5 if scatter else None)
        for lag, averaged, share in _NOISY_READINGS
    ]


def _scatter(data: TimeSeries) -> float | None:
    """The noise's `sd` if it were all that makes neighbours differ."""
    first, second = runs_of(data, 2).T
    if not isinstance(
        data.noise, GaussianNoise | LogNormalNoise | StudentNoise
    ) or not len(first):
        return None
    y = np.asarray(data.x, float)
    if isinstance(data.noise, LogNormalNoise):
        y = np.log(y)
    return float(np.sqrt(np.mean((y[second] - y[first]) ** 2) / 2))


def _of_moments(data: Moments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, and the mean and the variance at each."""
    mean = np.asarray(data.mean, float)
    spread = 0 * mean if data.variance is None else np.asarray(data.variance, float)
    return _pooled(data.t, mean, np.nan_to_num(spread), np.ones(len(mean)))


def _of_samples(data: Snapshots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x = np.asarray(states_of(data), float)
    return _pooled(data.t, x, np.zeros(len(x)), np.asarray(data.weights, float))


def _pooled(
    t: Any, means: np.ndarray, variances: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    used = np.isfinite(means) & (weights > 0)
    times, slots = np.unique(np.asarray(t, float)[used], return_inverse=True)

    def average(values: np.ndarray) -> np.ndarray:
        totals = np.bincount(slots, weights[used] * values)
        return totals / np.bincount(slots, weights[used])

    mean = average(means[used])
    return times, mean, average(variances[used] + (means[used] - mean[slots]) ** 2)


def _between_laws(
    times: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    correlation: float,
    domain: tuple[float, float],
) -> Increments:
    """Four changes for each gap, with the moments at both ends and this correlation."""
    if len(times) == 1:  # One time shows a law but no rate, so any gap will do.
        times = np.append(times, times + 1)
        mean = np.repeat(mean, 2)
        variance = np.repeat(variance, 2)
    before = np.array([-1, -1, 1, 1])
    fresh = np.array([-1, 1, -1, 1])
    after = correlation * before + (1 - correlation**2) ** 0.5 * fresh
    sd = np.sqrt(variance)[:, None]
    x0 = _inside((mean[:-1, None] + sd[:-1] * before).ravel(), domain)
    x1 = _inside((mean[1:, None] + sd[1:] * after).ravel(), domain)
    rows = np.zeros(len(x0), int)
    return Increments(np.repeat(times[:-1], 4), np.repeat(times[1:], 4), x0, x1, rows)


def _inside(x: np.ndarray, domain: tuple[float, float]) -> np.ndarray:
    """Values on or past an end, moved halfway to the nearest value that is inside."""
    low, high = domain
    inner = x[(x > low) & (x < high)]
    if not len(inner):
        return np.clip(x, low, high)
    return np.clip(x, (low + inner.min()) / 2, (high + inner.max()) / 2)


def _thinned(reading: Increments) -> Increments:
    count = len(reading.t0)
    if count <= _MOST_CHANGES:
        return reading
    kept = np.linspace(0, count - 1, _MOST_CHANGES).astype(int)
    t0, t1, x0, x1, rows = (column[kept] for column in reading[:5])
    return Increments(t0, t1, x0, x1, rows, reading.noise_sd)
