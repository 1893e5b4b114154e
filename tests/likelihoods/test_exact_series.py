import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from jaxdme.quadrature.bessel import log_bessel_sum

from ..helpers import ou_path

pytestmark = pytest.mark.long

CIR = dme.CustomSDE(
    {"a": lambda x: 1.0, "kappa": lambda x: -x}, lambda x: x, (0, jnp.inf), sigma=0.8
)


def test_bessel_function_against_mpmath():
    a, w = np.meshgrid(
        [0.01, 0.5, 1, 7.3, 26, 400], [1e-8, 0.3, 20, 150, 160, 1e4, 1e9]
    )
    expected = [
        float(mpmath.log(mpmath.hyp0f1(p, q, maxterms=10**6) / mpmath.gamma(p)))
        for p, q in zip(a.flat, w.flat, strict=True)
    ]
    np.testing.assert_allclose(
        jax.jit(log_bessel_sum)(a, w).ravel(), expected, rtol=1e-10, atol=1e-10
    )


def cir_log_density(x, gaps, kappa, theta, sigma):
    rate = 4 * kappa / (sigma**2 * -np.expm1(-kappa * gaps))
    law = stats.ncx2(
        4 * kappa * theta / sigma**2,
        rate * x[:-1] * np.exp(-kappa * gaps),
        scale=1 / rate,
    )
    return law.logpdf(x[1:]).sum()


@pytest.mark.parametrize(
    ("gaps", "x"),
    [
        ([1e-4, 1e-3, 0.01], [1.0, 1.1, 1.12, 1.0]),  # The first is a jump of 12 sd.
        ([0.5, 2.0, 30.0], [1.0, 0.4, 1.5, 0.2]),
        ([0.1, 0.1, 0.1], [0.05, 0.01, 0.02, 0.2]),
    ],
)
@pytest.mark.quick
def test_closed_and_general_routes(gaps, x):
    data = dme.TimeSeries(np.cumsum([0, *gaps]), x)
    exact = cir_log_density(np.array(x), np.array(gaps), 1.0, 0.6, 0.8)
    closed = dme.log_likelihood(
        dme.CoxIngersollRoss(0.8), {"kappa": 1, "theta": 0.6}, data
    )
    assert closed == pytest.approx(exact, abs=1e-8)
    assert dme.log_likelihood(CIR, {"a": 0.6, "kappa": 1}, data) == pytest.approx(
        exact, abs=0.01
    )


def test_a_jump_between_two_observations():
    t, x = np.array([0, 0.01, 1, 1.02]), np.array([0, 0.1, 1.3, 1.2])
    found = dme.log_likelihood(
        dme.OrnsteinUhlenbeck(1),
        {"mu": dme.Step(0.5, 0, 2), "beta": 1},
        dme.TimeSeries(t, x),
    )
    decay = np.exp(-np.diff(t))
    mean = x[:-1] * decay + 2 * np.array([0, 1 - np.exp(-0.5), 1 - decay[2]])
    assert found == pytest.approx(
        stats.norm(mean, np.sqrt((1 - decay**2) / 2)).logpdf(x[1:]).sum(), abs=2e-3
    )


def test_a_series_that_reaches_zero():
    data = dme.TimeSeries([0, 1, 2, 3], [2.0, 0.7, 0, 0])
    closed = dme.log_likelihood(
        dme.CoxIngersollRoss(1), {"kappa": 0.1, "theta": 0}, data, method=dme.DME()
    )
    assert dme.log_likelihood(
        dme.Island(), [-0.1, 1e-9, 0], data, method=dme.FokkerPlanck()
    ) == pytest.approx(float(closed), abs=2e-3)
    with pytest.raises(dme.SolveError, match="boundary that does not absorb"):
        dme.log_likelihood(dme.CoxIngersollRoss(1), {"kappa": 0.1, "theta": 1}, data)


def test_distant_observations_cannot_tell_beta_from_sigma():
    t = 50.0 * np.arange(200)
    x = ou_path(np.random.default_rng(1), t, 0, 1, 1)
    # A positive correlation, even by chance, would give beta a finite maximum.
    assert np.corrcoef(x[:-1], x[1:])[0, 1] < 0
    data = dme.TimeSeries(t, x)
    fit = dme.fit(
        dme.OrnsteinUhlenbeck(1), {"mu": 0, "beta": 1}, data, ["mu", "beta", "sigma"]
    )
    assert any("beta and sigma cannot be told apart" in text for text in fit.warnings)
    assert fit.standard_errors["beta"] == np.inf
    assert fit.standard_errors["mu"] == pytest.approx(
        np.std(np.asarray(data.x)) / np.sqrt(200), rel=0.01
    )


def test_monthly_values_under_a_seasonal_drift():
    t, omega = np.arange(25) / 12, 2 * np.pi
    periodic = 15 * (np.sin(omega * t) - omega * np.cos(omega * t)) / (1 + omega**2)
    anomaly, decay = ou_path(np.random.default_rng(0), t, 0, 1, 1), np.exp(-1 / 12)
    exact = stats.norm(decay * anomaly[:-1], np.sqrt((1 - decay**2) / 2)).logpdf(
        anomaly[1:]
    )
    forces, data = (
        {"mu": dme.Sinusoid(0, 15, 1), "beta": 1},
        dme.TimeSeries(t, periodic + anomaly),
    )
    found = dme.log_likelihood(dme.OrnsteinUhlenbeck(1), forces, data)
    assert found == pytest.approx(exact.sum(), abs=5e-3)
