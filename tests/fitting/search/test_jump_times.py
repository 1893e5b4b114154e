"""The time of a jump, against the closed form for a step in an Ornstein-Uhlenbeck mean."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ...helpers import OU

pytestmark = [pytest.mark.long, pytest.mark.optimise]

T = np.arange(60.0)
KEPT = np.exp(-1.0)
SD = np.sqrt((1 - KEPT**2) / 2)
TIMES = np.linspace(0.01, 58.99, 5899)


def after(time):
    """The share of each gap's pull that comes from the level after `time`."""
    return -np.expm1(-np.clip(T[1:] - time, 0, 1))


def series(seed, times, levels):
    pull = levels[0] * (1 - KEPT)
    for time, jump in zip(times, np.diff(levels), strict=True):
        pull = pull + jump * after(time)
    x = [levels[0]]
    for change in np.random.default_rng(seed).normal(pull, SD):
        x.append(KEPT * x[-1] + change)
    return np.array(x)


def exact(x, times, levels=None):
    """The log-likelihood, at the best levels if none are given."""
    columns = np.stack([np.full(59, 1 - KEPT), *map(after, times)], axis=1)
    pull = x[1:] - KEPT * x[:-1]
    jumps = np.diff(levels, prepend=0) if levels else np.linalg.lstsq(columns, pull)[0]
    return stats.norm.logpdf(pull, columns @ jumps, SD).sum()


def fit_step(x, step, free, period=1.0, origin=0.0):
    data = dme.TimeSeries(origin + T * period, x)
    model = dme.OrnsteinUhlenbeck(period**-0.5)
    return dme.fit(model, {"mu": step, "beta": 1 / period}, data, free, progress=False)


@pytest.mark.parametrize("start", [5, 20, 50])
def test_the_time_is_found_from_any_start(start):
    x = series(0, [37], [0, 3])
    fit = fit_step(x, dme.Step(start, 0, 3), ["mu.time"])
    profile = np.array([exact(x, [time], [0, 3]) for time in TIMES])
    assert fit.converged and not fit.warnings
    assert fit.estimates["mu.time"] == pytest.approx(37, abs=1)
    assert fit.estimates["mu.time"] == pytest.approx(TIMES[profile.argmax()], abs=0.02)
    assert fit.log_likelihood == pytest.approx(profile.max(), abs=0.005)
    inside = TIMES[profile > profile.max() - stats.chi2.ppf(0.95, 1) / 2]
    low, high = fit.confidence_interval("mu.time")
    assert (low, high) == pytest.approx(inside[[0, -1]], abs=0.02)
    assert fit.standard_errors["mu.time"] == pytest.approx(
        (high - low) / 3.92, rel=0.02
    )


def test_a_small_step_gets_the_wider_interval_of_a_change_point():
    x = series(3, [30], [0, 1])
    fit = fit_step(x, dme.Step(3, 0, 1), ["mu.time"])
    profile = np.array([exact(x, [time], [0, 1]) for time in TIMES])
    inside = TIMES[profile > profile.max() - 7.35 / 2]
    assert fit.confidence_interval("mu.time") == pytest.approx(
        inside[[0, -1]], abs=0.05
    )


@pytest.mark.optimise(False)
def test_a_time_on_its_bound_is_named():
    forces = {"mu": dme.Step(10, 0, 3), "beta": 1}
    data = dme.TimeSeries(T, series(0, [37], [0, 3]))
    fit = dme.fit(OU, forces, data, ["mu.time"], bounds={"mu.time": (5, 29.5)})
    assert fit.estimates["mu.time"] == pytest.approx(29.5, abs=0.01)
    assert fit.standard_errors["mu.time"] == np.inf
    assert fit.warnings[0].startswith("mu.time sits on its bound of 29.5")


def test_the_bootstrap_scans_again():
    fit = fit_step(series(3, [30], [0, 1]), dme.Step(3, 0, 1), ["mu.time"])
    times = fit.bootstrap(jax.random.key(0), 8, progress=False).estimates["mu.time"]
    assert len(times) == 8
    assert np.ptp(times) > 3  # A gradient would stay within a gap or so.


@pytest.mark.parametrize(("period", "origin"), [(1, 0), (86_400, 1.7e9)])
def test_with_unknown_levels_that_start_equal(period, origin):
    x = series(1, [44.5], [1, -1])
    step = dme.Step(origin + 5 * period, 0, 0)
    fit = fit_step(x, step, ["mu", "mu.time"], period, origin)
    profile = np.array([exact(x, [time]) for time in TIMES])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(profile.max(), abs=0.005)
    time = (fit.estimates["mu.time"] - origin) / period
    assert time == pytest.approx(TIMES[profile.argmax()], abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_vague_time_leaves_the_levels_their_own_errors(seed):
    x = series(seed, [30], [0, 0.9])
    fit = fit_step(x, dme.Step(5, 0, 0), ["mu", "mu.time"])
    share = after(fit.estimates["mu.time"])
    columns = np.stack([1 - KEPT - share, share], axis=1) / SD
    errors = np.sqrt(np.diag(np.linalg.inv(columns.T @ columns)))
    assert fit.standard_errors["mu"] == pytest.approx(errors, rel=0.01)


def test_a_step_of_hundreds_of_standard_deviations():
    x = series(0, [36.6], [0, 300])
    fit = fit_step(x, dme.Step(5, 0, 300), ["mu.time"])
    best = max(exact(x, [time], [0, 300]) for time in np.linspace(36.58, 36.62, 801))
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(best, abs=0.001)


def test_two_jumps_that_both_start_too_early():
    x = series(2, [30, 45], [0, 4, 1])
    steps = dme.PiecewiseConstant([5, 10], [0, 0, 0])
    fit = fit_step(x, steps, ["mu", "mu.times"])
    grid = np.linspace(-1.5, 1.5, 61)
    best = max(exact(x, [30 + a, 45 + b]) for a in grid for b in grid)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best, abs=0.02)
    low, high = fit.confidence_interval("mu.times", kind="profile")
    first = fit.estimates["mu.times"][0]
    later = TIMES[TIMES > 35]
    profile = np.array([exact(x, [first, time]) for time in later])
    inside = later[profile > profile.max() - 7.35 / 2]
    assert (low[1], high[1]) == pytest.approx(inside[[0, -1]], abs=0.02)


def test_a_pulse_whose_edges_gain_little_alone():
    x = series(2, [15.3, 33.6], [0, 3, 0])
    x[57] += 4  # Two jumps around this value are a local optimum.
    steps = dme.PiecewiseConstant([56, 57], [0, 0, 0])
    fit = fit_step(x, steps, ["mu", "mu.times"])
    assert fit.estimates["mu.times"] == pytest.approx([15.3, 33.6], abs=1.5)


@pytest.mark.optimise(False)
def test_steps_use_the_closed_form_between_jumps():
    x = series(0, [37], [0, 3])
    forces = {"mu": dme.Step(37, 0, 3), "beta": 1.0}
    found = dme.log_likelihood(OU, forces, dme.TimeSeries(T, x))
    assert found == pytest.approx(exact(x, [37], [0, 3]), abs=1e-9)
