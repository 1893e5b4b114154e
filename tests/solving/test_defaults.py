"""With no method given, the answer is right or the call fails."""

import logging
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ..helpers import AT_ZERO, ISLAND, OU, STEPS, DoubleWell, kalman, relative_error
from ..methods.test_many_variables import Competitors

pytestmark = pytest.mark.long


def from_point(forces, x, t, method=None):
    return dme.solve(ISLAND, forces, [0, t], dme.Point(x), method)


def test_a_long_growth_keeps_its_variance_where_dme_does_not():
    solution = from_point({"r": 0.1, "lam": 1e-8, "m": 3}, 1000, 92)
    assert solution.variance[1] == pytest.approx(6.0e10, rel=0.01)
    assert solution.dme.variance[1] != pytest.approx(6.0e10, rel=0.5)


def test_weak_migration_is_exact_and_its_dme_takes_the_moments_closure():
    case = STEPS["near-extinction"]
    solution = dme.solve(ISLAND, case["after"], case["ts"], case["before"])
    assert relative_error(solution.mean, case["mean"]) < 1e-3
    assert solution.closure == "moments"
    assert relative_error(solution.dme.mean, case["mean"]) < 0.05


@pytest.mark.parametrize("m", [0, 0.1])
def test_little_or_no_migration_is_solved_under_jit_too(m):
    def solved(r):
        return from_point({"r": r, "lam": 0.002, "m": m}, 5, 2)

    paths = dme.Ensemble(jax.random.key(0), 40_000)
    expected = from_point([0.1, 0.002, m], 5, 2, paths)
    for solution in (solved(0.1), jax.jit(solved)(0.1)):
        assert abs(solution.mean[1] - expected.mean[1]) < 4 * expected.standard_error[1]


def test_migration_that_stops_lets_the_island_die_out():
    # With no crowding, those present at t = 1 have a gamma law, and then branch.
    forces = {"r": 0.0, "lam": 1e-9, "m": dme.Step(1, 2.0, 0.0)}
    solution = from_point(forces, 0, 4)
    assert solution.extinction_probability[1] == pytest.approx(0.75**4, rel=1e-3)


def test_the_grid_is_the_last_resort_of_a_plain_call_alone():
    # A founder's descendants spread over six powers of ten, behind a steep front.
    problem = {"r": 0.04, "lam": 1e-8, "m": 0}, 3.3, 480
    solution = from_point(*problem)
    assert isinstance(solution.method, dme.FokkerPlanck)
    assert solution.extinction_probability[1] == pytest.approx(np.exp(-0.264), rel=1e-3)

    def jitted(forces):
        return dme.solve(ISLAND, forces, [0, 480], dme.Point(3.3), throw=False)

    failed = jax.jit(jitted)(problem[0])
    assert not failed.ok and np.isnan(failed.mean).all()
    assert "FokkerPlanck" in failed.message


def test_the_default_grid_refines_and_a_given_one_warns():
    problem = [0.0, 1e-12, 0], 12, 2
    solution = from_point(*problem, dme.FokkerPlanck(tolerance=1e-3))
    assert solution.method.cells > 512 and solution.converged
    assert solution.extinction_probability[1] == pytest.approx(np.exp(-12), rel=1.5e-3)
    advice = r"above its tolerance of 0.001. Use `method=FokkerPlanck\(cells=\d+, rtol="
    with pytest.warns(RuntimeWarning, match=advice):
        rough = from_point(*problem, dme.FokkerPlanck(512))
    error = rough.extinction_probability[1] - np.exp(-12)
    assert 1 / 3 < rough.probability_error[1] / error < 3
    assert not rough.converged


def test_under_a_transformation_the_grid_warns_once_for_a_batch():
    extinct = jax.jit(
        jax.vmap(lambda n: from_point([0.0, 1e-12, 0], n, 2, dme.FokkerPlanck()))
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert extinct(np.array([1.0, 2.0, 3.0])).converged.all()
        jax.effects_barrier()
        assert not said
        assert extinct(np.array([1.0, 12.0, 12.0])).converged.tolist() == [1, 0, 0]
        jax.effects_barrier()
    assert len(said) == 1 and "cells=2048" in str(said[0].message)


def test_a_likelihood_logs_its_method(caplog):
    data = dme.Snapshots([1.0, 1.0], [0.0, 0.0], start=0)
    with caplog.at_level(logging.INFO, "jaxdme"):
        value = dme.log_likelihood(ISLAND, [0.0, 1e-9, 0], data, dme.Point(1))
    assert value == pytest.approx(2 * stats.poisson.logpmf(0, 2), abs=1e-3)
    assert "Method: TransitionMatrices(" in caplog.text


@pytest.mark.optimise
def test_a_fit_is_exact_where_dme_is_off():
    x = np.tile([-1, -1.1, -0.9, -1, 1, 1.1, 0.9, 1], 3)
    data = dme.TimeSeries(np.arange(24), x, noise=dme.GaussianNoise(0.9))
    fit = dme.fit(DoubleWell(), {"tilt": 0, "a": 6, "b": 3}, data, ["tilt"])
    exact, by_dme = (
        float(dme.log_likelihood(fit.model, fit.forces, data, method=method))
        for method in (dme.FokkerPlanck(), dme.DME("moments"))
    )
    assert fit.log_likelihood == pytest.approx(exact, abs=0.01) and not fit.warnings
    assert abs(by_dme - exact) > 0.5


@pytest.mark.optimise
def test_narrow_laws_are_fitted_by_dme_only_if_an_exact_method_agrees():
    forces = {"r": 0.3, "lam": 3e-7, "m": 10.0}
    start = dme.Point(1e5)
    key = jax.random.key(0)
    data = dme.simulate(
        ISLAND, forces, np.arange(15.0), key, start, noise=dme.PoissonNoise()
    )
    fit = dme.fit(ISLAND, forces, data, ["r", "lam"], start)
    by_dme = dme.log_likelihood(ISLAND, fit.forces, data, start, dme.DME("moments"))
    exact = dme.log_likelihood(ISLAND, fit.forces, data, start, dme.FokkerPlanck())
    assert fit.log_likelihood == pytest.approx(float(exact), abs=0.01)
    assert fit.converged and fit.method.follow and abs(by_dme - exact) > 0.05


@pytest.mark.optimise
def test_a_fit_refines_its_grid_at_the_optimum():
    x = np.array([0.3, -0.4, 0.1, 0.9, 1.2, 0.2, -0.7, -0.1])
    data = dme.TimeSeries(np.arange(8), x, noise=dme.GaussianNoise(0.3))
    fit = dme.fit(OU, AT_ZERO, data, ["mu"], method=dme.FokkerPlanck(tolerance=1e-6))
    assert fit.method.cells > 512 and not fit.warnings
    exact = kalman(np.arange(8.0), x, fit.estimates["mu"], 1, 1, 0.3)[0]
    assert fit.log_likelihood == pytest.approx(exact, abs=2e-5)


def test_the_grid_behind_an_exact_series_checks_itself():
    # Feller's law, far into its tail: the chance that twelve leave no descendants.
    data = dme.TimeSeries([0, 1.5], [12.0, 0.0])
    value = dme.log_likelihood(ISLAND, {"r": 0.0, "lam": 1e-12, "m": 0}, data)
    assert value == pytest.approx(-16, abs=0.01)


def test_the_plane_estimates_its_error():
    problem = Competitors(), [0.3, 0.1, 0.01, 0.005, 2], [0, 2, 5]
    start = [0.1, 0.3, 0.01, 0.005, 2]
    rough, fine = (
        dme.solve(*problem, start, dme.FokkerPlanck(n), throw=False) for n in (48, 192)
    )
    ratio = rough.mean_error[1:] / (rough.mean - fine.mean)[1:]
    assert np.all((ratio > 1 / 3) & (ratio < 3)) and not rough.converged
