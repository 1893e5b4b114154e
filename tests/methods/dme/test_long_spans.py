"""Spans of thousands of relaxation times, with no setting changed."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ...helpers import BEFORE, ISLAND, central_difference

pytestmark = pytest.mark.long

OU = dme.OrnsteinUhlenbeck(1.0)


def _followed(p, ts):
    amplitude, beta, period = p
    pace = 2 * np.pi / period
    waves = beta * np.sin(pace * ts) - pace * (np.cos(pace * ts) - np.exp(-beta * ts))
    return amplitude * beta * waves / (beta**2 + pace**2)


def _solved(p, ts):
    forces = {"mu": dme.Sinusoid(0, p[0], p[2]), "beta": p[1]}
    return dme.solve(OU, forces, ts, throw=False, method=dme.DME())


@pytest.mark.parametrize("beta", [10, 1e3, 1e5])
def test_the_forces_set_the_pace_however_fast_the_law_relaxes(beta):
    point, ts = np.array([(10 / beta) ** 0.5, beta, 500]), np.linspace(0, 1000, 41)
    solution = jax.jit(_solved)(point, ts)
    misses = (solution.mean - _followed(point, ts)) * np.sqrt(2 * beta)
    assert np.abs(misses).max() < 1e-5
    assert solution.stats["num_steps"] < 500


def test_the_gradient_of_implicit_steps():
    point, ts = np.array([1.0, 10, 500]), np.linspace(0, 1000, 41)
    found = jax.grad(lambda p: _solved(p, ts).mean[31])(point)
    exact = central_difference(lambda p: _followed(p, ts)[31], point)
    np.testing.assert_allclose(found, exact, 1e-4)


@pytest.mark.parametrize("start", [BEFORE, dme.Point(5.0)])
def test_an_island_settles_after_a_late_jump(start):
    forces = {"r": dme.Step(4000, 2.0, 1.0), "lam": 0.002, "m": 3.0}
    solution = dme.solve(ISLAND, forces, [0, 3999, 5000], start, dme.DME())
    exact = [ISLAND.stationary([r, 0.002, 3.0]).moments() for r in (2.0, 1.0)]
    found = np.stack([solution.mean, solution.variance], axis=1)[1:]
    np.testing.assert_allclose(found, exact, 1e-6)
    assert solution.stats["num_steps"] < 600


def test_a_plain_solve_takes_more_steps_where_they_would_arrive():
    point, ts = np.array([1.0, 10, 500]), np.linspace(0, 20_000, 41)
    assert jax.jit(_solved)(point, ts).status == dme.Status.MAX_STEPS
    np.testing.assert_allclose(_solved(point, ts).mean, _followed(point, ts), atol=1e-5)


@pytest.mark.parametrize("method", [None, dme.DME()])
def test_a_long_gap_leaves_the_stationary_law(method):
    data = dme.TimeSeries([0, 1000], [2.0, -0.3], noise=dme.GaussianNoise(0.3))
    found = dme.log_likelihood(OU, {"mu": 0.5, "beta": 2.0}, data, method=method)
    assert (
        abs(found - stats.norm(0.5, np.hypot(0.5, 0.3)).logpdf([2, -0.3]).sum()) < 1e-5
    )

    def value(t, counts):
        data = dme.TimeSeries(t, counts, noise=dme.PoissonNoise())
        return dme.log_likelihood(ISLAND, [2, 0.002, 3], data, method=method)

    apart = value([0], [950]) + value([0], [1070])
    assert abs(value([0, 1000], [950, 1070]) - apart) < 1e-3
