"""The automatic weight of the penalty, against a model that is linear and normal."""

import numpy as np
import pytest
from scipy import optimize

import jaxdme as dme

pytestmark = pytest.mark.long
WALK = dme.SDE(lambda x, v: v, lambda x: 0.5)
TS, JUMPS = np.arange(49.0), np.arange(4.0, 48, 4)
DIFFERENCES = np.diff(np.eye(12), axis=0)


def fitted(drift):
    steps = drift + 0.5 * np.random.default_rng(0).normal(size=48)
    data = dme.TimeSeries(TS, np.append(0, steps.cumsum()))
    forces = {"v": dme.PiecewiseConstant(JUMPS, np.zeros(12))}
    return dme.fit(WALK, forces, data, roughness="auto"), steps.reshape(12, 4).mean(
        axis=1
    )


def test_the_weight_maximises_the_marginal_likelihood():
    fit, means = fitted(np.sin(TS[1:] / 6))

    def cost(log_weight):
        # The differences of the means do not depend on their common level.
        spread = (
            np.eye(11) / (2 * np.exp(log_weight)) + DIFFERENCES @ DIFFERENCES.T / 16
        )
        rises = np.diff(means)
        return rises @ np.linalg.solve(spread, rises) + np.linalg.slogdet(spread)[1]

    best = optimize.minimize_scalar(cost, bounds=(-5, 8)).x
    assert np.log(fit.roughness) == pytest.approx(best, abs=0.4)
    precision = 16 * np.eye(12) + 2 * fit.roughness * DIFFERENCES.T @ DIFFERENCES
    np.testing.assert_allclose(
        fit.estimates["v"], np.linalg.solve(precision, 16 * means), atol=2e-3
    )

    ts = np.arange(2.0, 48, 4)
    band, whole = (fit.schedule_band("v", ts, simultaneous=a) for a in (False, True))
    sd = (band.high - band.value) / 1.96
    np.testing.assert_allclose(sd, np.diag(np.linalg.inv(precision)) ** 0.5, rtol=0.15)
    # Twelve independent values would need 2.86 standard errors.
    np.testing.assert_allclose((whole.high - whole.value) / sd, 2.84, atol=0.06)


def test_a_constant_is_found_with_a_band_that_allows_for_more():
    noise = 0.5 * np.random.default_rng(0).normal(size=(12, 4))
    fit, means = fitted(0.3 - np.repeat(noise.mean(axis=1), 4) / 2)
    assert fit.degrees_of_freedom < 1.2
    band = fit.schedule_band("v", [2.0, 46.0])
    assert (band.high - band.value > 1.1 * 1.96 * 0.5 / 48**0.5).all()
    np.testing.assert_allclose(band.value, means.mean(), atol=0.2)


def test_it_needs_a_free_schedule():
    with pytest.raises(ValueError, match="free schedule"):
        dme.fit(
            WALK, {"v": 0.0}, dme.TimeSeries([0, 1, 2], [0, 1, 1]), roughness="auto"
        )
