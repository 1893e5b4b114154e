"""Forecasts allow for the estimates' uncertainty, and need a covariate's future."""

import numpy as np
import pandas
import pytest
from scipy import stats

import jaxdme as dme

LONG = pytest.mark.long
WALK = dme.SDE(lambda x, v: v, lambda x, sigma: sigma)
YEARS = np.arange(21.0)


def test_the_forecast_of_a_random_walk_is_near_students():
    x = np.cumsum(np.random.default_rng(0).normal(0.1, 0.3, 21))
    data = dme.TimeSeries(YEARS, np.exp(x))
    fit = dme.fit(dme.GeometricBrownian(), {"mu": 0.0, "sigma": 0.2}, data)
    steps = np.diff(x)
    exact = stats.t(19, x[-1] + 20 * steps.mean(), steps.std(ddof=1) * 40**0.5)
    ends = np.log(fit.predict([40]).quantile([0.025, 0.975])[0])
    np.testing.assert_allclose(exact.cdf(ends), [0.025, 0.975], atol=0.012)
    known = np.log(fit.predict([40], uncertainty=False).quantile(0.975)[0])
    assert known == pytest.approx(exact.mean() + 1.96 * steps.std() * 20**0.5, abs=0.01)


@pytest.fixture(scope="module")
def weather():
    rng = np.random.default_rng(1)
    rain = rng.normal(size=20)
    steps = 0.5 * rain + 0.3 * rng.normal(size=20)
    data = dme.TimeSeries(YEARS, np.append(0, steps.cumsum()))
    v = dme.Response(dme.PiecewiseConstant(YEARS[1:-1], rain), 0.0, 0.1)
    return dme.fit(WALK, {"v": v, "sigma": 0.3}, data, ["v"]), rain


@LONG
def test_a_covariates_future_must_be_stated(weather):
    fit, _ = weather
    for ask in (
        lambda: fit.predict([25]),
        lambda: fit.first_passage([20, 25], below=-9),
        lambda: dme.plot.fit(fit, until=25),
    ):
        with pytest.raises(ValueError, match=r"ends at t = 20.*resample"):
            ask()
    assert fit.predict([19.5], uncertainty=False).ok


@LONG
def test_each_kind_of_future(weather):
    fit, rain = weather
    v, x = fit.forces["v"], float(fit.data.x[-1])
    drifts = float(v.intercept) + float(v.slope) * rain

    def moments(**future):
        found = fit.predict([30], uncertainty=False, **future)
        return found.mean[0] - x, found.variance[0]

    np.testing.assert_allclose(
        moments(future="last"), [10 * drifts[-1], 0.9], atol=0.01
    )
    np.testing.assert_allclose(moments(forces={"v": 0.2}), [2, 0.9], atol=0.01)
    mean, variance = moments(future="resample")
    assert float(mean) == pytest.approx(10 * drifts.mean(), abs=0.05)
    assert float(variance) == pytest.approx(0.9 + 10 * drifts.var(), rel=0.15)


@LONG
def test_the_risk_for_the_wolves_of_isle_royale(real_data):
    table = pandas.read_csv(real_data / "isle_royale.csv", header=1).iloc[:60]
    years, wolves = table["year"].astype(float), table["wolves"].astype(float)
    cold = table["Jan-Feb (temp, F)"].astype(float).to_numpy()[:-1] - 10
    mu = dme.Response(dme.PiecewiseConstant(years[1:-1], cold), 0.0, 0.0)
    data = dme.TimeSeries(years, wolves)
    fit = dme.fit(dme.GeometricBrownian(), {"mu": mu, "sigma": 0.3}, data)
    ahead = [2018, 2068]
    with pytest.raises(ValueError, match="future"):
        fit.first_passage(ahead, above=50)
    risk = fit.first_passage(ahead, above=50, future="resample")

    # The logarithm is a Brownian motion in each year, whose bridge may cross the level.
    rng, mu, sigma = np.random.default_rng(0), fit.forces["mu"], fit.estimates["sigma"]
    drifts = float(mu.intercept) + float(mu.slope) * rng.choice(cold, (200_000, 50))
    steps = rng.normal(drifts - sigma**2 / 2, sigma)
    gaps = np.log(50 / wolves.iloc[-1]) - np.pad(steps, ((0, 0), (1, 0))).cumsum(axis=1)
    gaps = np.maximum(gaps, 0)
    stays = np.prod(1 - np.exp(-2 * gaps[:, 1:] * gaps[:, :-1] / sigma**2), axis=1)
    assert float(risk.above[-1]) == pytest.approx(1 - stays.mean(), rel=0.05)
    low, high = risk.interval()
    assert low[-1] < risk.above[-1] < high[-1]
