import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ..helpers import AT_ZERO, OU

pytestmark = pytest.mark.long

T = np.array([2.0, 0.5, 1.0, 0.5])
MEAN = 1 - np.exp(-T)
FORCES = {"mu": 1.0, "beta": 1.0}


@pytest.mark.parametrize("sd", [0.0, 0.4])
@pytest.mark.quick
def test_snapshots_of_a_normal_law(sd):
    x, weights = np.array([0.3, np.nan, 1.4, -0.2]), np.array([1, 5, 3, 2])
    data = dme.Snapshots(T, x, weights, dme.GaussianNoise(sd) if sd else None, start=0)
    expected = np.nansum(weights * stats.norm(MEAN, np.sqrt(0.5 + sd**2)).logpdf(x))
    assert dme.log_likelihood(OU, FORCES, data, AT_ZERO) == pytest.approx(
        expected, abs=1e-4
    )


def test_lognormal_noise_on_the_grid():
    x, y = np.linspace(1e-6, 60, 60_001), 4.0
    joint = stats.gamma(3, scale=2).pdf(x) * stats.lognorm(0.3, scale=x).pdf(y)
    data = dme.Snapshots([0], [y], noise=dme.LogNormalNoise(0.3))
    found = dme.log_likelihood(
        dme.CoxIngersollRoss(2),
        {"kappa": 1, "theta": 6},
        data,
        method=dme.FokkerPlanck(),
    )
    assert found == pytest.approx(np.log(np.trapezoid(joint, x)), abs=1e-3)


@pytest.mark.quick
def test_moments_use_the_sampling_covariance():
    samples = np.random.default_rng(0).gamma(3, 2, (400_000, 12))
    pairs = np.stack([samples.mean(axis=1), samples.var(axis=1, ddof=1)])
    expected = stats.multivariate_normal([6, 12], np.cov(pairs)).logpdf([7, 10])
    data = dme.Moments([0], [7], [10], 12)
    found = dme.log_likelihood(dme.CoxIngersollRoss(2), {"kappa": 1, "theta": 6}, data)
    assert found == pytest.approx(expected, abs=0.01)


def test_every_kind_of_schedule_can_be_the_unknown():
    t = np.linspace(0, 12, 49)
    food = dme.PiecewiseLinear([0, 5, 12], [0, 2, 1])

    def forces(time, amplitude, phase, slope, start):
        mu = dme.Step(time, 0.0, 1.0) + dme.Sinusoid(0, amplitude, 3, phase)
        return {"mu": mu, "beta": dme.Response(food, 0.0, slope, log=True)}, {
            "mu": start,
            "beta": 1.0,
        }

    true, start = forces(4.1, 0.5, 1.0, 0.3, -1.0)
    exact = dme.solve(OU, true, t, start)
    data = dme.Moments(t, exact.mean, exact.variance, 1e5)
    guess, start = forces(5.0, 0.3, 0.5, 0.0, 0.0)
    free = [
        "mu.parts.0.time",
        "mu.parts.1.amplitude",
        "mu.parts.1.phase",
        "beta.slope",
        "initial.mu",
    ]
    fit = dme.fit(OU, guess, data, free, start, progress=False)
    assert fit.converged
    np.testing.assert_allclose(
        [fit.estimates[k] for k in free], [4.1, 0.5, 1, 0.3, -1], atol=2e-3
    )
    band = fit.schedule_band("beta", [0.0, 5.0])
    half = 1.959964 * 2 * np.exp(0.6) * fit.standard_errors["beta.slope"]
    np.testing.assert_allclose(band.high - band.value, [0, half], rtol=5e-3)


def test_a_network_with_a_roughness_penalty():
    class Network(eqx.Module):
        layers: eqx.nn.MLP

        def __call__(self, t):
            return self.layers(t[None] - 2)

    t = np.linspace(0, 4, 21)
    data = dme.Moments(
        t, dme.solve(OU, {"mu": dme.Sinusoid(0, 1, 8), "beta": 1}, t).mean, count=1e3
    )
    network = dme.Function(
        Network(eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0)))
    )
    errors, slopes = [], []
    for roughness in (1e-3, 1e4):
        fit = dme.fit(
            OU,
            {"mu": network, "beta": 1.0},
            data,
            ["mu"],
            roughness=roughness,
            max_iterations=60,
            progress=False,
        )
        errors.append(
            np.max(np.abs(fit.forces["mu"](t[1:-1]) - np.sin(np.pi * t[1:-1] / 4)))
        )
        slopes.append(np.ptp(fit.forces["mu"](t)))
    assert errors[0] < 0.05 and slopes[1] < slopes[0] / 2
