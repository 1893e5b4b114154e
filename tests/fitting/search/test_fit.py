import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jaxdme as dme
from jaxdme.fitting.search import objective

from ...helpers import central_difference, kalman, ou_path

pytestmark = [pytest.mark.long, pytest.mark.optimise]

NAMES = ["mu", "beta", "sigma", "sd"]
RNG = np.random.default_rng(1)
T = np.cumsum(RNG.uniform(0.1, 0.9, 150))
Y = ou_path(RNG, T, 1.0, 0.5, 0.6) + RNG.normal(0, 0.3, 150)


def fit_ou(t=T, y=Y, factor=1.0, **options):
    data = dme.TimeSeries(t, y, noise=dme.GaussianNoise(0.3 * factor))
    forces = {"mu": factor, "beta": 0.5 * factor}
    return dme.fit(dme.OrnsteinUhlenbeck(0.6 * factor), forces, data, NAMES, **options)


@pytest.fixture(scope="module")
def fit():
    return fit_ou()


@pytest.fixture(scope="module")
def exact():
    """The optimum and the information matrix, by SciPy on a Kalman filter."""

    def cost(p):
        return -kalman(T, Y, *p)[0]

    options = {"xatol": 1e-7, "fatol": 1e-10}
    best = optimize.minimize(
        cost, [1, 0.5, 0.6, 0.3], method="Nelder-Mead", options=options
    )
    return best, central_difference(
        lambda p: central_difference(cost, p, 1e-4), best.x, 1e-4
    )


@pytest.mark.quick
def test_estimates_and_errors_equal_an_independent_fit(fit, exact):
    best, information = exact
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert fit.aic == pytest.approx(8 + 2 * best.fun, abs=1e-3)
    np.testing.assert_allclose([fit.estimates[k] for k in NAMES], best.x, rtol=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(
        [fit.standard_errors[k] for k in NAMES], errors, rtol=5e-3
    )
    assert fit.model.sigma == pytest.approx(fit.estimates["sigma"])
    assert "log-likelihood" in fit.summary()


@pytest.mark.parametrize("factor", [0.1, 10])
def test_distant_starts_reach_the_optimum_without_compiling(fit, factor, monkeypatch):
    monkeypatch.setattr(objective, "cost_of", None)  # Tracing again would call it.
    assert fit_ou(factor=factor).estimates == pytest.approx(fit.estimates, rel=2e-3)


def test_a_weak_slow_signal_under_much_noise():
    """Fast dynamics with no noise are a second maximum, and the start is on it."""
    rng = np.random.default_rng(4)
    y = ou_path(rng, T, 0.0, 0.05, 0.08) + rng.normal(0, 1, 150)
    maxima = [
        -optimize.minimize(
            lambda p: -kalman(T, y, p[0], *np.exp(p[1:]))[0],
            start,
            method="Nelder-Mead",
        ).fun
        for start in ([0, -3, -2.5, 0], [0, 2, 1.4, -2])
    ]
    assert maxima[0] > maxima[1] + 0.1
    data = dme.TimeSeries(T, y, noise=dme.GaussianNoise(0.1))
    fit = dme.fit(dme.OrnsteinUhlenbeck(4), {"mu": 0, "beta": 8}, data, NAMES)
    assert fit.log_likelihood == pytest.approx(maxima[0], abs=1e-3)


def test_units_do_not_matter(fit):
    data = dme.TimeSeries(T * 1e3, Y * 1e-4, noise=dme.GaussianNoise(3e-5))
    scaled = dme.fit(
        dme.OrnsteinUhlenbeck(2e-6), {"mu": 1e-4, "beta": 5e-4}, data, NAMES
    )
    assert scaled.estimates["mu"] == pytest.approx(fit.estimates["mu"] * 1e-4, rel=1e-3)
    assert scaled.estimates["beta"] == pytest.approx(
        fit.estimates["beta"] * 1e-3, rel=1e-3
    )


def test_stopping_early_is_reported():
    stopped = fit_ou(factor=10, max_iterations=2)
    assert not stopped.converged
    assert "did not converge" in stopped.warnings[0]


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (["bta"], "Did you mean 'beta'"),
        (["mu.mean"], "plain number"),
        (["mu", "mu"], "twice"),
    ],
)
def test_bad_names(free, message):
    data = dme.TimeSeries(T, Y, noise=dme.GaussianNoise(0.3))
    with pytest.raises(ValueError, match=message):
        dme.fit(dme.OrnsteinUhlenbeck(1), {"mu": 1, "beta": 1}, data, free)


@pytest.mark.optimise(False)
@pytest.mark.quick
def test_filtered_and_smoothed_states_equal_kalmans(fit):
    setup = fit._setup._replace(method=dme.DME(rtol=1e-9))
    tight = dataclasses.replace(fit._estimate.cost, setup=setup)
    fit = dataclasses.replace(fit, _estimate=fit._estimate._replace(cost=tight))
    _, filtered, smoothed = kalman(T, Y, *(fit.estimates[name] for name in NAMES))
    for found, expected in [(fit.filtered(), filtered), (fit.smoothed(), smoothed)]:
        np.testing.assert_allclose(
            np.stack([found.mean, found.variance], 1), expected, atol=1e-6
        )
    ax = dme.plot.fit(fit, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[1].get_ydata(), smoothed[:, 0], atol=1e-6)
