"""With no method given, there is an answer if any method has one, and a warning if it is off."""

import logging
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from jaxdme.methods import checking

from ..helpers import (
    AFTER,
    AT_ZERO,
    ISLAND,
    OU,
    STEPS,
    DoubleWell,
    kalman,
    relative_error,
)
from .test_many_variables import Competitors

pytestmark = pytest.mark.long


def from_point(forces, x, t, method=None):
    return dme.solve(ISLAND, forces, [0, t], dme.Point(x), method)


def test_a_poor_approximation_is_named_with_its_size():
    forces = {"r": 0.1, "lam": 1e-8, "m": 3}
    with pytest.warns(RuntimeWarning, match=r"deviation by 79%.*=FokkerPlanck\(\)"):
        plain = from_point(forces, 1000, 92)
    assert plain.variance[1] == from_point(forces, 1000, 92, dme.DME()).variance[1]
    better = from_point(forces, 1000, 92, dme.FokkerPlanck())
    assert better.variance[1] == pytest.approx(6.0e10, rel=0.01)


def test_a_good_one_is_the_papers_equation_and_says_nothing():
    solution = from_point(AFTER, 30, 20)
    assert repr(solution.method) == "DME()"
    assert np.array_equal(solution.mean, from_point(AFTER, 30, 20, dme.DME()).mean)


def test_the_check_says_the_same_once_it_is_one_program(monkeypatch):
    monkeypatch.setattr(checking, "EARLY_CHECKS", 0)
    monkeypatch.setattr(checking, "_quick_start", None)
    with pytest.warns(RuntimeWarning, match="deviation by 79%"):
        from_point({"r": 0.1, "lam": 1e-8, "m": 3}, 1000, 92)
    with warnings.catch_warnings(action="error"):
        from_point({"r": 0.1, "lam": 0.002, "m": 3}, 30, 20)


def test_weak_migration_takes_the_moments_closure():
    case = STEPS["near-extinction"]
    with pytest.warns(RuntimeWarning, match=r"DME\(closure='moments'\) is a poor"):
        solution = dme.solve(ISLAND, case["after"], case["ts"], case["before"])
    assert relative_error(solution.mean, case["mean"]) < 0.05


@pytest.mark.parametrize(("m", "kind"), [(0, dme.FokkerPlanck), (0.1, dme.DME)])
def test_little_or_no_migration_is_solved_under_jit_too(m, kind):
    def solved(r):
        return from_point({"r": r, "lam": 0.002, "m": m}, 5, 2)

    paths = dme.Ensemble(jax.random.key(0), 40_000)
    expected = from_point([0.1, 0.002, m], 5, 2, paths)
    for solution in (solved(0.1), jax.jit(solved)(0.1)):
        assert isinstance(solution.method, kind)
        assert abs(solution.mean[1] - expected.mean[1]) < 4 * expected.standard_error[1]


def test_migration_that_stops_falls_back_on_the_grid():
    # With no crowding, those present at t = 1 have a gamma law, and then branch.
    forces = {"r": 0.0, "lam": 1e-9, "m": dme.Step(1, 2.0, 0.0)}
    solution = from_point(forces, 0, 4)
    assert isinstance(solution.method, dme.FokkerPlanck)
    assert solution.extinction_probability[1] == pytest.approx(0.75**4, rel=1e-3)


def test_the_default_grid_refines_and_a_given_one_warns():
    problem = [0.0, 1e-12, 0], 12, 2
    solution = from_point(*problem, dme.FokkerPlanck(tolerance=1e-3))
    assert solution.method.cells > 512 and solution.converged
    assert solution.extinction_probability[1] == pytest.approx(np.exp(-12), rel=1.5e-3)
    advice = r"above its tolerance of 0.001. Use method=FokkerPlanck\(cells=\d+, rtol="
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


def test_a_likelihood_falls_back_on_the_grid_and_logs_it(caplog):
    data = dme.Snapshots([1.0, 1.0], [0.0, 0.0], start=0)
    with caplog.at_level(logging.INFO, "jaxdme"):
        value = dme.log_likelihood(ISLAND, [0.0, 1e-9, 0], data, dme.Point(1))
    assert value == pytest.approx(2 * stats.poisson.logpmf(0, 2), abs=1e-3)
    assert "Method: FokkerPlanck()" in caplog.text


@pytest.mark.optimise
def test_a_fit_says_when_dme_is_off_at_its_optimum():
    x = np.tile([-1, -1.1, -0.9, -1, 1, 1.1, 0.9, 1], 3)
    data = dme.TimeSeries(np.arange(24), x, noise=dme.GaussianNoise(0.9))
    problem = DoubleWell(), {"tilt": 0, "a": 6, "b": 3}, data, ["tilt"]
    fit = dme.fit(*problem)
    exact = dme.log_likelihood(fit.model, fit.forces, data, method=dme.FokkerPlanck())
    (warning,) = fit.warnings
    assert "method=FokkerPlanck()" in warning
    size = float(warning.split(" from the grid")[0].split()[-1])
    assert size == pytest.approx(float(fit.log_likelihood - exact), rel=0.1)
    assert size > 0.5
    assert not dme.fit(*problem, method=fit.method).warnings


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
