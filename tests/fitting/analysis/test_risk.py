"""Fits of an `SDE`, and the risk after their data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import integrate, stats

import jaxdme as dme

from ...helpers import central_difference, kalman, ou_path

pytestmark = pytest.mark.long

T = np.arange(80.0)
AHEAD = T[-1] + np.array([5, 20, 50])
STEPS = np.random.default_rng(1).normal(-0.01, 0.1, 79)
COUNTS = 500 * np.exp(np.append(0, np.cumsum(STEPS)))
LEVEL = COUNTS[-1] / 2


def falls_by(distance, v, sigma, t):
    spread = sigma * np.sqrt(t)
    back = np.exp(-2 * v * distance / sigma**2)
    direct = stats.norm.cdf((-distance - v * t) / spread)
    return direct + back * stats.norm.cdf((-distance + v * t) / spread)


def growth():
    return dme.SDE(
        lambda x, v, sigma: (v + sigma**2 / 2) * x,
        lambda x, sigma: sigma * x,
        (0, jnp.inf),
        positive=["sigma"],
    )


@pytest.fixture(scope="module")
def fit():
    data = dme.TimeSeries(T, COUNTS)
    return dme.fit(growth(), {"v": 0.3, "sigma": 1}, data, ["v", "sigma"])


def test_the_estimates_are_those_of_the_logarithm(fit):
    assert fit.converged and not fit.warnings
    expected = {"v": STEPS.mean(), "sigma": STEPS.std()}
    assert fit.estimates == pytest.approx(expected, abs=1e-4)


def test_the_risk_and_its_interval(fit):
    def score(p):
        return stats.norm.ppf(falls_by(np.log(2), *p, AHEAD - T[-1]))

    best = np.array([STEPS.mean(), STEPS.std()])
    errors = STEPS.std() / np.sqrt([79, 2 * 79])
    half = 1.644854 * np.linalg.norm(central_difference(score, best) * errors, axis=1)
    risk = fit.first_passage(AHEAD, below=LEVEL)
    np.testing.assert_allclose(risk.below, stats.norm.cdf(score(best)), atol=1e-3)
    expected = stats.norm.cdf([score(best) - half, score(best) + half])
    np.testing.assert_allclose(risk.interval(0.9), expected, atol=3e-3)


@pytest.mark.parametrize(
    ("forces", "changed"),
    [
        ({"v": -0.03}, lambda v: -0.03),
        ({"v": dme.Step(T[-1], 5.0, -0.03)}, lambda v: -0.03),
        (lambda fitted: {"v": fitted["v"] - 0.02}, lambda v: v - 0.02),
    ],
    ids=["number", "schedule", "function"],
)
def test_another_future_has_an_interval_from_the_estimates_it_uses(
    fit, forces, changed
):
    def score(p):
        return stats.norm.ppf(falls_by(np.log(2), changed(p[0]), p[1], AHEAD - T[-1]))

    best = np.array([STEPS.mean(), STEPS.std()])
    errors = STEPS.std() / np.sqrt([79, 2 * 79])
    half = 1.644854 * np.linalg.norm(central_difference(score, best) * errors, axis=1)
    risk = fit.first_passage(AHEAD, below=LEVEL, forces=forces)
    np.testing.assert_allclose(risk.below, stats.norm.cdf(score(best)), atol=1e-3)
    expected = stats.norm.cdf([score(best) - half, score(best) + half])
    np.testing.assert_allclose(risk.interval(0.9), expected, atol=3e-3)


def test_another_future_names_a_force_that_the_model_lacks(fit):
    with pytest.raises(ValueError, match="no parameter 'harvest'"):
        fit.first_passage(AHEAD, below=LEVEL, forces={"harvest": 0.1})


def test_another_future_starts_from_the_groups_own_forces():
    x = np.append(COUNTS, 2 * COUNTS * np.exp(0.02 * T))
    data = dme.TimeSeries(np.tile(T, 2), x, group=["a"] * 80 + ["b"] * 80)
    guess = {"mu": dme.ByGroup(0.0), "sigma": 0.1}
    fit = dme.fit(dme.GeometricBrownian(), guess, data, ["mu"])
    risk = fit.first_passage(AHEAD, x[-1] / 2, group="b", forces={"sigma": 0.2})
    v = STEPS.mean() + 0.02 + 0.1**2 / 2 - 0.2**2 / 2
    expected = falls_by(np.log(2), v, 0.2, AHEAD - T[-1])
    np.testing.assert_allclose(risk.below, expected, atol=1e-3)


def test_the_plot_has_the_risk_and_its_band(fit):
    risk = fit.first_passage(AHEAD, below=LEVEL)
    ax = dme.plot.first_passage(risk, label="$a$")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), risk.below)
    assert ax.lines[0].get_label().startswith(r"\$a\$: down to")
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == risk.interval()[1].max()
    pyplot.close("all")


def test_a_saved_fit_has_the_same_risk(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="model="):
        dme.load(tmp_path / "fit.json")
    loaded = dme.load(tmp_path / "fit.json", model=growth())
    found, expected = (a.first_passage(AHEAD, below=LEVEL) for a in (loaded, fit))
    np.testing.assert_array_equal(found.interval(), expected.interval())


def test_a_tiny_risk_is_not_given_as_certain(fit):
    level = COUNTS[-1] / 10
    exact = falls_by(np.log(10), STEPS.mean(), STEPS.std(), AHEAD[:1] - T[-1])
    low, high = fit.first_passage(AHEAD, below=level).interval()
    assert low[0] == 0 and exact[0] < high[0] < 1e-6


def test_times_within_the_data_are_refused(fit):
    with pytest.raises(ValueError, match="last observation, at 79"):
        fit.first_passage([0, 50], below=LEVEL)


def test_a_noisy_series_starts_from_its_last_filtered_law():
    rng = np.random.default_rng(2)
    y = ou_path(rng, T, 1, 0.5, 0.6) + 0.4 * rng.normal(size=80)
    data = dme.TimeSeries(T, y, noise=dme.GaussianNoise(0.4))
    # After the data the pull all but ends, which leaves a closed form.
    forces = {"mu": 0, "beta": dme.Step(T[-1], 0.5, 1e-9)}
    fit = dme.fit(dme.OrnsteinUhlenbeck(0.6), forces, data, ["mu"])
    mean, variance = kalman(T, y, fit.estimates["mu"], 0.5, 0.6, 0.4)[1][-1]
    last = stats.norm(mean, np.sqrt(variance))
    level = last.ppf(0.1)
    later = integrate.quad(
        lambda x: last.pdf(x) * falls_by(x - level, 0, 0.6, 1), level, 9
    )[0]
    risk = fit.first_passage([79, 80], below=level)
    np.testing.assert_allclose(risk.below, [0.1, 0.1 + later], atol=1e-3)
    low, high = risk.interval()
    assert np.all((low < risk.below) & (risk.below < high) & (high < low + 0.1))


@pytest.mark.optimise
def test_counts_are_fitted_with_their_dispersion():
    forces = {"r": 0.5, "lam": 0.005, "m": 0, "demographic": 0, "environmental": 0.05}
    noise = dme.NegativeBinomialNoise(10)
    data = dme.simulate(dme.Logistic(), forces, T, jax.random.key(0), noise=noise)
    fit = dme.fit(dme.Logistic(), forces | {"lam": 0.05}, data, ["lam", "dispersion"])
    assert fit.converged and not fit.warnings
    for name, true in {"lam": 0.005, "dispersion": 10}.items():
        assert (
            abs(fit.estimates[name] - true) < 3 * fit.standard_errors[name] < 2 * true
        )
