"""What must hold for any forces, on random islands. All solves share one shape."""

import jax
import numpy as np
import pytest

import jaxdme as dme

from ..helpers import ISLAND, random_islands

pytestmark = pytest.mark.long

TS = np.array([0.0, 2.0, 8.0])
METHODS = {
    "dme": dme.DME("moments"),
    "grid": dme.FokkerPlanck(),
    "chain": dme.BirthDeath(),
    "paths": dme.Ensemble(jax.random.key(0), 4000),
}
CASES = list(
    zip(*random_islands(np.random.default_rng(8), 16).reshape(2, 8, 3), strict=True)
)
each_method = pytest.mark.parametrize("name", METHODS)


def assert_close(name, solution, mean, tolerance):
    """In standard deviations of the law. Two samples of paths differ by their errors."""
    allowed = 6 / np.sqrt(4000) if name == "paths" else tolerance
    assert np.all(np.abs(solution.mean - mean) < allowed * np.sqrt(solution.variance))


@each_method
def test_mass_and_positivity(name):
    x = np.append(-1, np.geomspace(1e-9, 1e5, 60))
    for before, after in CASES:
        solution = dme.solve(ISLAND, after, TS, before, METHODS[name])
        cdf = np.asarray(solution.cdf(x))
        assert (cdf[:, 0] == 0).all() and (np.diff(cdf) > -1e-12).all()
        np.testing.assert_allclose(cdf[:, -1], 1, atol=1e-12)
        if hasattr(solution, "masses"):
            assert solution.masses.min() >= 0
            np.testing.assert_allclose(solution.masses.sum(axis=1), 1, atol=1e-12)


@each_method
def test_a_stationary_start_stays_put(name):
    for forces, _ in CASES:
        solution = dme.solve(ISLAND, forces, TS, forces, METHODS[name])
        assert_close(name, solution, solution.mean[0], 1e-9)


@each_method
def test_the_unit_of_time_does_not_matter(name):
    for (before, after), k in zip(CASES, np.geomspace(1e-4, 1e4, 8), strict=True):
        solution = dme.solve(ISLAND, after, TS, before, METHODS[name])
        faster = dme.Island(k)
        again = dme.solve(faster, k * after, TS / k, k * before, METHODS[name])
        assert_close("same paths", again, solution.mean, 1e-6)


@each_method
def test_a_restart_from_final_changes_nothing(name):
    for before, after in CASES:
        whole = dme.solve(ISLAND, after, TS, before, METHODS[name])
        first = dme.solve(ISLAND, after, [0, 1, 2], before, METHODS[name])
        # Paths that restart need random numbers of their own.
        method = (
            dme.Ensemble(jax.random.key(1), 4000) if name == "paths" else METHODS[name]
        )
        rest = dme.solve(ISLAND, after, [2, 2, 8], first.final, method)
        assert_close(name, rest, whole.mean[np.array([1, 1, 2])], 1e-3)


def test_saving_often_changes_nothing():
    before, after = CASES[0]
    # More save times are more to be accurate at, so the grid is kept from refining.
    grid = dme.FokkerPlanck(tolerance=1e-2)
    for method, count in [(METHODS["dme"], 4001), (grid, 401)]:
        few = dme.solve(ISLAND, after, TS, before, method)
        many = dme.solve(ISLAND, after, np.linspace(0, 8, count), before, method)
        np.testing.assert_allclose(
            many.mean[np.array([0, count // 4, -1])], few.mean, 1e-9
        )
