"""Derivatives where the law stands still, so that its own error asks for no short steps."""

import diffrax
import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ...helpers import ISLAND, OU, DoubleWell, central_difference

pytestmark = pytest.mark.long

SHARES = np.linspace(0, 1, 6)


def _response(model, method):
    """The mean after the first force leaves its value at rest by `change`."""

    def mean(change, at_rest, span, method=method):
        forces = at_rest + change * np.eye(len(at_rest))[0]
        return dme.solve(
            model, forces, span * SHARES, at_rest, method, throw=False
        ).mean

    return mean


@pytest.mark.parametrize(
    ("method", "longest"),
    [
        (dme.DME(), 1e7),
        (dme.DME(order=3), 1e3),
        (dme.DME(solver=diffrax.Tsit5()), 1e3),
    ],
    ids=["own", "corrected", "diffrax"],
)
def test_the_linear_response_of_a_stationary_law(method, longest):
    response = jax.jit(jax.jacrev(_response(OU, method)))
    at_rest = OU.forces(mu=0.0, beta=1.0)
    unit = OU.forces(mu=1.0, beta=1.0)[0]
    for span in (0.5, 5.0, 50.0, longest):
        exact = -np.expm1(-span * SHARES)
        np.testing.assert_allclose(unit * response(0.0, at_rest, span), exact, 1e-5)


@pytest.mark.parametrize(
    ("model", "at_rest", "spans"),
    [(ISLAND, [0.1, 0.002, 3], [50, 500, 1e5]), (DoubleWell(), [0.1, 4, 1], [2, 1e3])],
    ids=["island", "two time scales"],
)
def test_it_is_the_limit_of_small_changes(model, at_rest, spans):
    mean = _response(model, dme.DME())
    at_rest = np.array(at_rest)
    response = jax.jit(jax.jacrev(mean))
    tight = dme.DME(rtol=1e-11)
    for span in map(float, spans):
        up, down = (mean(change, at_rest, span, tight) for change in (1e-4, -1e-4))
        np.testing.assert_allclose(
            response(0.0, at_rest, span)[1:], (up - down)[1:] / 2e-4, 1e-5
        )


def test_a_jump_of_no_size_after_a_long_rest_or_in_a_slow_cycle():
    def mean(size, amplitude):
        mu = dme.Step(1000.0, 0.0, size) + dme.Sinusoid(0, amplitude, 5e4)
        forces = {"mu": mu, "beta": 1.0}
        return dme.solve(
            OU, forces, [0, 1001, 1003, 1100], throw=False, method=dme.DME()
        ).mean

    exact = -np.expm1(-np.array([0, 1, 3, 100]))
    response = jax.jit(jax.jacfwd(mean))
    for amplitude in (0.0, 300.0, 1e4):
        np.testing.assert_allclose(response(0.0, amplitude), exact, 1e-5)


@jax.jit
@jax.value_and_grad
def _of_a_series(beta, gap, y):
    data = dme.TimeSeries(gap * np.arange(8.0), y, noise=dme.GaussianNoise(0.3))
    forces = {"mu": dme.Sinusoid(3.0, 1.0, 7 * gap), "beta": beta}
    return dme.log_likelihood(OU, forces, data, method=dme.DME(), throw=False)


@pytest.mark.parametrize("gap", [30.0, 1e3, 1e5])
def test_a_variance_at_rest_while_the_mean_follows_its_force(gap):
    """The rates are many, since the last step of a gap once failed at scattered ones."""
    phases = 2 * np.pi * np.arange(8) / 7
    y = 3 + np.sin(phases) + 0.3 * (-1) ** np.arange(8)

    def exact(point):
        lag = 2 * np.pi / (7 * gap * point[0])
        mean = 3 + (np.sin(phases) - lag * np.cos(phases)) / (1 + lag**2)
        mean[0] = 3
        return stats.norm(mean, np.sqrt(0.09 + 0.5 / point[0])).logpdf(y).sum()

    for beta in np.geomspace(1, 1000, 60):
        value, slope = _of_a_series(beta, gap, y)
        assert value == pytest.approx(exact([beta]), abs=1e-4)
        assert slope == pytest.approx(
            central_difference(exact, [beta])[0], abs=1e-3 / beta
        )


def test_a_plain_gradient_takes_more_steps_where_they_would_arrive():
    def variance(beta):
        forces = {"mu": dme.Sinusoid(0, 1, 500), "beta": beta}
        return dme.solve(
            OU, forces, np.linspace(0, 20_000, 41), method=dme.DME()
        ).variance[-1]

    assert jax.grad(variance)(10.0) == pytest.approx(-0.005)
