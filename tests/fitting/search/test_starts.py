"""A fit finds the maximum from any sensible start, in any units, and says what is true."""

import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdme as dme

from ...helpers import ou_path

pytestmark = pytest.mark.long

T = np.arange(100.0)
X = ou_path(np.random.default_rng(0), T, 0.0, 0.3, 1.0)
OU_NAMES = ["mu", "beta", "sigma"]


def ou_maximum(x):
    """With even gaps it is a linear regression, whose slope exp(−beta) is in (0, 1)."""
    slope = np.clip(np.polyfit(x[:-1], x[1:], 1)[0], 0, 1)
    variance = np.var(x[1:] - slope * x[:-1])
    return -(len(x) - 1) * (np.log(2 * np.pi * variance) + 1) / 2


def fit_ou(t, x, mu=0.0, beta=1.0, sigma=1.0, free=OU_NAMES, **options):
    model = dme.OrnsteinUhlenbeck(sigma)
    return dme.fit(
        model, {"mu": mu, "beta": beta}, dme.TimeSeries(t, x), free, **options
    )


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


@pytest.mark.parametrize(("period", "offset"), [(86_400, 0), (1, 1e7), (1e-6, -1e9)])
def test_the_unit_of_time_and_an_offset_do_not_matter(period, offset):
    plain = fit_ou(T, X)
    fit = fit_ou(T * period, X + offset)
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(ou_maximum(X), abs=1e-3)
    assert fit.standard_errors["mu"] == pytest.approx(
        plain.standard_errors["mu"], rel=0.01
    )
    assert fit.estimates["beta"] * period == pytest.approx(
        plain.estimates["beta"], rel=0.01
    )


@pytest.mark.parametrize("seed", range(25))
def test_ornstein_uhlenbeck_in_any_units_from_any_start(seed):
    rng = np.random.default_rng(seed)
    beta = log_uniform(rng, 0.002, 5)
    x = ou_path(rng, T, 0.0, beta, np.sqrt(2 * beta))
    period = log_uniform(rng, 1e-6, 1e6)
    size = log_uniform(rng, 1e-4, 1e4)
    offset = size * rng.choice([-1, 1]) * log_uniform(rng, 0.1, 1e7)
    truth = [offset, beta / period, size * np.sqrt(2 * beta / period)]
    fit = fit_ou(T * period, x * size + offset, *truth * log_uniform(rng, 0.01, 100, 3))
    assert fit.converged
    expected = ou_maximum(x) - 99 * np.log(size)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(15))
def test_cox_ingersoll_ross_in_any_units_from_any_start(seed):
    def law(before, kappa, theta, sigma):
        unit = sigma**2 * -np.expm1(-kappa) / (4 * kappa)
        return 4 * kappa * theta / sigma**2, before * np.exp(-kappa) / unit, 0, unit

    rng = np.random.default_rng(seed)
    kappa = log_uniform(rng, 0.02, 2)
    truth = np.array([kappa, 1, np.sqrt(2 * kappa / log_uniform(rng, 0.5, 200))])
    x = [1.0]
    for _ in range(99):
        x.append(stats.ncx2.rvs(*law(x[-1], *truth), random_state=rng))
    x = np.array(x)
    best = optimize.minimize(
        lambda logs: -stats.ncx2.logpdf(x[1:], *law(x[:-1], *np.exp(logs))).sum(),
        np.log(truth),
        method="Nelder-Mead",
    )

    period = log_uniform(rng, 1e-6, 1e6)
    size = log_uniform(rng, 1e-4, 1e4)
    units = np.array([1 / period, size, np.sqrt(size / period)])
    kappa, theta, sigma = truth * units * log_uniform(rng, 0.01, 100, 3)
    fit = dme.fit(
        dme.CoxIngersollRoss(sigma),
        {"kappa": kappa, "theta": theta},
        dme.TimeSeries(T * period, x * size),
        ["kappa", "theta", "sigma"],
    )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-best.fun - 99 * np.log(size), abs=1e-3)


@pytest.mark.parametrize("start", [{"beta": 1e5, "sigma": 600.0}, {"beta": 1e-9}])
def test_a_plateau_is_left_even_with_no_help_from_the_data(start, monkeypatch):
    monkeypatch.setattr("jaxdme.fitting.search.regression.readings_of", lambda *_: [])
    fit = fit_ou(T, X, **start)
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(ou_maximum(X), abs=1e-3)


def test_another_optimiser_gets_the_estimated_start_too():
    fit = fit_ou(T * 86_400, X + 1e7, optimiser=optax.adam(0.05))
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(ou_maximum(X), abs=0.01)


def test_a_maximum_just_above_a_plateau():
    x = ou_path(np.random.default_rng(0), 50 * T, 0, 1, 1)
    on_plateau = -99 * (np.log(2 * np.pi * np.var(x[1:])) + 1) / 2
    assert 0.01 < ou_maximum(x) - on_plateau < 2
    assert fit_ou(50 * T, x).log_likelihood == pytest.approx(ou_maximum(x), abs=1e-3)


def test_a_period_that_starts_several_peaks_away():
    def mean(t):  # It follows mu = 2 sin(2πt/12) at the rate beta = 1.
        omega = 2 * np.pi / 12
        return 2 * (np.sin(omega * t) - omega * np.cos(omega * t)) / (1 + omega**2)

    data = dme.Moments(T, mean(T), count=50)
    forces = {"mu": dme.Sinusoid(0, 1, 8), "beta": 1}
    start = {"mu": mean(0), "beta": 1}
    fit = dme.fit(dme.OrnsteinUhlenbeck(1), forces, data, ["mu", "mu.period"], start)
    assert fit.converged
    assert fit.estimates["mu.period"] == pytest.approx(12, rel=1e-4)
    assert fit.estimates["mu.amplitude"] == pytest.approx(2, rel=1e-3)


def test_a_maximum_in_a_limit_is_reached_and_named():
    x = np.cumsum(np.random.default_rng(1).normal(T / 30, 1))  # It speeds up.
    fit = fit_ou(T, x)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(ou_maximum(x), abs=1e-3)
    [warning] = fit.warnings
    assert "mu and beta cannot be told apart" in warning
    assert "beta goes to 0" in warning
    assert fit.standard_errors["mu"] == fit.standard_errors["beta"] == np.inf
    assert fit.standard_errors["sigma"] == pytest.approx(
        fit.estimates["sigma"] / np.sqrt(2 * 99), rel=0.01
    )


def test_a_likelihood_with_no_maximum_is_not_converged():
    fit = fit_ou(T, np.full(100, 2.0))
    assert not fit.converged
    assert "did not converge" in fit.warnings[0]
    assert "keeps rising as sigma falls to 0" in fit.warnings[0]


@pytest.mark.parametrize("level", [0.0, 1e-9, 0.1, 7.3, -1234.5])
def test_rounding_is_not_taken_for_a_maximum(level):
    rng = np.random.default_rng(0)
    for beta, sigma in np.exp(rng.normal(size=(4, 2))):
        fit = fit_ou(T, np.full(100, level), beta=beta, sigma=sigma)
        assert not fit.converged
        assert "keeps rising as sigma falls to 0" in fit.warnings[0]


def test_a_refusal_is_named():
    """The series runs away, so beta falls until the method has to refuse it."""
    x = np.cumsum(np.random.default_rng(1).normal(T / 30, 1))
    forces = {"mu": 0.0, "beta": dme.Step(200, 1.0, 1.0) * 0.5}
    fit = dme.fit(
        dme.OrnsteinUhlenbeck(1), forces, dme.TimeSeries(T, x), ["beta.parts.1"]
    )
    assert not fit.converged
    [warning] = fit.warnings
    assert "refused" in warning and "beta must be zero or" in warning
    assert "max_iterations" not in warning


def test_starts_and_bounds_are_read_by_label():
    starts = pd.DataFrame({"sigma": [2.0, 0.5], "beta": [4.0, 0.1]})
    bounds = pd.Series({"sigma": (0.1, 9), "mu": (1, 5)})
    fit = fit_ou(T, X, mu=2.0, starts=starts, bounds=bounds)
    assert fit.estimates["mu"] == pytest.approx(1, abs=1e-3)
    assert fit.warnings[0].startswith("mu sits on its bound of 1")
    with pytest.raises(ValueError, match="sigma starts at 20"):
        fit_ou(T, X, mu=2.0, starts=[starts.iloc[0] * 10], bounds=bounds)


def test_columns_in_different_orders_get_a_warning():
    frame = pd.DataFrame({"t": T, "x": X})
    with pytest.warns(RuntimeWarning, match="different orders"):
        dme.TimeSeries(frame["t"], frame["x"].sort_values())


def test_a_changed_function_in_a_field_of_the_model():
    level = [1.0]
    model = dme.OrnsteinUhlenbeck(dme.Function(lambda t: level[0]))
    data = dme.Moments([0], [0.3], count=1)
    for level[0] in (1.0, 2.0):
        found = dme.log_likelihood(model, {"mu": 0, "beta": 0.5}, data)
        assert found == pytest.approx(stats.norm.logpdf(0.3, 0, level[0]))
