"""Likelihoods of data that lie far in the tails of what the forces predict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from benchmarks.problems.series import draw
from benchmarks.problems.series_paths import by_paths
from benchmarks.problems.series_reference import by_a_chain, reference, span_of
from tests.helpers import kalman

LINEAR = dme.SDE(lambda x, mu, beta: beta * (mu - x), lambda x: 1.0)
T = np.array([0, 1, 2, 2.5, 4, 5.0])
Y = np.array([20.3, 21.0, 19.2, 20.1, 22.0, 20.6])
DATA = dme.TimeSeries(T, Y, noise=dme.GaussianNoise(0.6))
FORCES = {"mu": 0.0, "beta": 1.0}


def from_a_point(mu, beta):
    """By Kalman's filter from 20. The mean `mu` may differ from gap to gap."""
    mean, variance, total = 20.0, 0.0, 0.0
    levels = np.broadcast_to(mu, len(T))
    for gap, y, level in zip(np.diff(T, prepend=0), Y, levels, strict=True):
        decay = np.exp(-beta * gap)
        mean = level + decay * (mean - level)
        variance = decay**2 * variance + (1 - decay**2) / (2 * beta)
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + 0.36))
        gain = variance / (variance + 0.36)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total


def value(forces, method=None, data=DATA):
    return dme.log_likelihood(LINEAR, forces, data, dme.Point(20.0), method)


@pytest.mark.optimise
def test_the_default_is_right_twenty_deviations_out():
    right = from_a_point(0, 1)
    assert right < -500
    assert value(FORCES) == pytest.approx(right, abs=0.01)


@pytest.mark.long
@pytest.mark.optimise
def test_it_is_so_under_transformations():
    def of(beta, data=DATA):
        return value({"mu": 0.0, "beta": beta}, data=data)

    betas = np.array([0.01, 0.7, 1.0])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(of)))(betas)
    np.testing.assert_allclose(found, [from_a_point(0, a) for a in betas], atol=0.01)
    right = [
        (from_a_point(0, a + 1e-5) - from_a_point(0, a - 1e-5)) / 2e-5 for a in betas
    ]
    np.testing.assert_allclose(slopes, right, rtol=1e-3)
    assert jax.jit(of)(1.0, DATA) == pytest.approx(from_a_point(0, 1), abs=0.01)


@pytest.mark.long
@pytest.mark.optimise
def test_second_derivatives_and_those_in_the_start():
    def of(point):
        forces = {"mu": point[0], "beta": 1.0}
        start = dme.Point(point[1])
        return dme.log_likelihood(LINEAR, forces, DATA, start, dme.PathIntegral(256))

    def exact(point):
        forces = {"mu": point[0], "beta": 1.0}
        model = dme.OrnsteinUhlenbeck(1.0)
        return dme.log_likelihood(model, forces, DATA, dme.Point(point[1]))

    point = jnp.array([0.0, 20.0])
    for derivative in (jax.grad, jax.hessian):
        found, right = (jax.jit(derivative(f))(point) for f in (of, exact))
        np.testing.assert_allclose(found, right, rtol=2e-3, atol=2e-3)


@pytest.mark.long
@pytest.mark.optimise
def test_schedules_and_a_stationary_start():
    method = dme.PathIntegral()
    jumps = {"mu": dme.Step(2.0, 0.0, 35.0), "beta": 1.0}
    right = from_a_point(np.where(T > 2, 35, 0), 1)
    assert value(jumps, method) == pytest.approx(right, abs=0.01)

    model, tight = dme.OrnsteinUhlenbeck(1.0), dme.DME("moments", rtol=1e-10)
    smooth = {"mu": dme.Sinusoid(0.0, 2.0, 9.0), "beta": 1.0}
    right = float(dme.log_likelihood(model, smooth, DATA, dme.Point(20.0), tight))
    assert value(smooth) == pytest.approx(right, abs=0.01)

    found = dme.log_likelihood(model, FORCES, DATA, None, method)
    assert found == pytest.approx(kalman(T, Y, 0, 1, 1, 0.6)[0], abs=0.01)


@pytest.mark.long
@pytest.mark.optimise
def test_exact_values_with_noise_that_varies():
    model = dme.SDE(
        lambda x, kappa, theta: kappa * (theta - x), lambda x: jnp.sqrt(x), (0, jnp.inf)
    )
    forces, x = {"kappa": 1.5, "theta": 30.0}, np.array([400.0, 420, 380, 405])
    scale = (1 - np.exp(-1.5)) / 6
    law = stats.ncx2(4 * 1.5 * 30, x[:-1] * np.exp(-1.5) / scale, scale=scale)
    found = dme.log_likelihood(model, forces, dme.TimeSeries(np.arange(4.0), x))
    assert found == pytest.approx(law.logpdf(x[1:]).sum(), abs=0.01)

    law = stats.ncx2(4 * 1.5 * 30, 400 * np.exp(-1.5) / scale, scale=scale)
    data = dme.Snapshots(np.ones(4), x, start=0.0)
    found = dme.log_likelihood(model, forces, data, dme.Point(400.0))
    assert found == pytest.approx(law.logpdf(x).sum(), abs=0.01)


@pytest.mark.long
@pytest.mark.optimise
@pytest.mark.parametrize("seed", [31, 59, 345])
def test_nonlinear_models_against_a_chain(seed):
    """In the second, shared matrices lose their last digits to rounding."""
    series = draw(seed)
    right, doubt = reference(series)
    assert doubt < 0.003
    assert dme.log_likelihood(*series.arguments()) == pytest.approx(right, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 3, 5, 6])
def test_the_two_references_agree(seed):
    series = draw(seed)
    found, doubt = by_paths(series, span_of(series)[0])
    assert doubt < 1e-3
    assert found == pytest.approx(by_a_chain(series)[0], abs=1e-3)


@pytest.mark.long
@pytest.mark.optimise
@pytest.mark.parametrize("mu", [8.76, 9.32, 9.4])
def test_a_snapshot_where_the_law_has_left_only_its_rounding(mu):
    y = np.array([0, mu, mu + 1.5, mu - 1])
    data = dme.Snapshots(np.full(4, 30.0), y, noise=dme.GaussianNoise(0.5), start=0.0)
    forces, start = ({"mu": a, "beta": 1.0} for a in (mu, 0.0))
    right = stats.norm.logpdf(y, mu, np.sqrt(0.5 + 0.25)).sum()
    assert dme.log_likelihood(LINEAR, forces, data, start) == pytest.approx(
        right, abs=0.01
    )


@pytest.mark.long
@pytest.mark.optimise
def test_its_check_sees_paths_that_reach_an_end():
    data = dme.TimeSeries(np.arange(4.0), [1, 0, 0, 2], noise=dme.PoissonNoise())
    problem = dme.Island(), {"r": 0.3, "lam": 0.05, "m": 0.1}, data, dme.Point(2.0)
    with pytest.warns(RuntimeWarning, match="own estimate of the error"):
        dme.log_likelihood(*problem, dme.PathIntegral(128))


@pytest.mark.long
@pytest.mark.optimise
def test_a_fit_with_a_wild_value_answers_questions_and_is_saved(tmp_path):
    y = np.array([0.3, -0.5, 0.2, 25.0, 0.4, -0.1, 0.6])
    t = np.arange(7.0)
    data = dme.TimeSeries(t, y, noise=dme.GaussianNoise(0.6))
    start = dme.OrnsteinUhlenbeck(1.0).stationary(FORCES)
    fit = dme.fit(LINEAR, FORCES, data, ["mu"], start, dme.PathIntegral())
    exact = dme.fit(dme.OrnsteinUhlenbeck(1.0), FORCES, data, ["mu"], start, dme.DME())
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01)
    assert fit.estimates == pytest.approx(exact.estimates, abs=0.01)
    np.testing.assert_allclose(fit.smoothed().mean, exact.smoothed().mean, atol=0.01)
    np.testing.assert_allclose(
        fit.predict([9], uncertainty=False).mean,
        exact.predict([9], uncertainty=False).mean,
        atol=0.01,
    )
    fit.save(tmp_path / "fit")
    loaded = dme.load(tmp_path / "fit", model=LINEAR)
    assert repr(loaded.method) == repr(fit.method)
    np.testing.assert_array_equal(loaded.residuals(), fit.residuals())
