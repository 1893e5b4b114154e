"""On exact Ornstein-Uhlenbeck series, whose likelihood is cheap to compile."""

import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxdme as dme

from ...helpers import ou_path

pytestmark = pytest.mark.long

T = 0.5 * np.arange(200)
X = ou_path(np.random.default_rng(3), T, 1.0, 0.5, 0.6)
DATA, NAMES = dme.TimeSeries(T, X), ["mu", "beta", "sigma"]


def fitted(free=NAMES, **options):
    return dme.fit(
        dme.OrnsteinUhlenbeck(0.5), {"mu": 0.5, "beta": 1.0}, DATA, free, **options
    )


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_profile_interval_against_regression(fit):
    def loss(beta):  # With beta fixed, the rest is a sample of a normal.
        return 199 / 2 * np.log(np.var(X[1:] - np.exp(-beta / 2) * X[:-1]))

    best = fit.estimates["beta"]
    ends = [
        optimize.brentq(
            lambda b: 2 * (loss(b) - loss(best)) - stats.chi2.ppf(0.9, 1), best, end
        )
        for end in (0.01, 5)
    ]
    assert fit.confidence_interval("beta", 0.9) == pytest.approx(ends, rel=3e-3)
    low, high = fit.confidence_interval("mu", kind="wald")
    assert high - low == pytest.approx(2 * 1.959964 * fit.standard_errors["mu"])


def test_bootstrap_agrees_with_the_information(fit):
    errors = fit.bootstrap(jax.random.key(0), 60, progress=False).standard_errors
    assert errors == pytest.approx(fit.standard_errors, rel=0.3)


def test_likelihood_ratio(fit):
    null = fitted(["beta", "sigma"])
    test = dme.likelihood_ratio_test(null, fit)
    assert test.degrees_of_freedom == 1
    assert test.p_value == pytest.approx(
        stats.chi2.sf(2 * (fit.log_likelihood - null.log_likelihood), 1)
    )
    with pytest.raises(ValueError, match="Swap"):
        dme.likelihood_ratio_test(fit, null)


def test_residuals_and_forecast(fit):
    mu, beta, sigma = (fit.estimates[name] for name in NAMES)

    def after(x, t):
        return mu + (x - mu) * np.exp(-beta * t), sigma * np.sqrt(
            -np.expm1(-2 * beta * t) / (2 * beta)
        )

    mean, sd = after(X[:-1], 0.5)
    np.testing.assert_allclose(fit.residuals()[1:], (X[1:] - mean) / sd, atol=3e-3)
    check = fit.check_residuals()
    assert min(check[-3:]) > 0.05
    name, found, expected, p_value = str(check).splitlines()[2].split()
    assert (name, expected) == ("variance", "1")
    assert float(found) == pytest.approx(np.var((X[1:] - mean) / sd), abs=0.02)
    assert float(p_value) == pytest.approx(check.p_variance, abs=0.005)
    mean, sd = after(X[-1], np.array([1.0, 4.0]))
    np.testing.assert_allclose(
        fit.predict(T[-1] + np.array([1, 4]), uncertainty=False).quantile(0.975),
        mean + 1.959964 * sd,
        atol=3e-3,
    )


def test_other_optimisers_and_starts(fit):
    assert fitted(optimiser=optax.adam(0.05)).estimates == pytest.approx(
        fit.estimates, rel=0.01
    )
    for starts in (3, [{"beta": 4.0}]):
        assert fitted(starts=starts).estimates == pytest.approx(fit.estimates, rel=1e-3)


def test_a_bound_is_named():
    bounded = fitted(bounds={"mu": (None, 0.6)})
    assert bounded.estimates["mu"] == pytest.approx(0.6, abs=1e-3)
    assert any("mu sits on its bound of 0.6" in text for text in bounded.warnings)
