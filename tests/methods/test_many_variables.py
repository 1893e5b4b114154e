import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxdme as dme

from ..helpers import relative_error

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


class Linear(dme.CoupledDiffusion):
    force_names = ("f", "g", "a", "b", "c")
    domain = ((-jnp.inf, jnp.inf), (-jnp.inf, jnp.inf))

    def observables(self, x):
        return jnp.array([x[0], x[1], -(x[0] ** 2) / 2, -(x[1] ** 2) / 2, -x[0] * x[1]])

    def diffusion(self, x):
        return jnp.array([1.0, 0.3])


class Competitors(dme.CoupledDiffusion):
    force_names = ("r1", "r2", "lam", "c", "m")
    domain = ((0, jnp.inf), (0, jnp.inf))
    positive = ("lam", "m")
    scale = 2.0

    def observables(self, n):
        return jnp.array([n[0], n[1], -(n @ n) / 2, -n[0] * n[1], jnp.sum(jnp.log(n))])

    def diffusion(self, n):
        return n


def test_a_coupled_linear_process_is_exact():
    before, after, t = (
        np.array([1, -2, 2, 1, 0.5]),
        np.array([-1, 1, 1, 3, -1.2]),
        np.array([0, 0.5, 2, 6]),
    )

    def stationary(alpha):
        precision = np.array([[alpha[2], alpha[4]], [alpha[4], alpha[3]]])
        return np.linalg.solve(precision, alpha[:2]), np.linalg.inv(precision)

    (m0, c0), (m1, c1) = stationary(before), stationary(after)
    solution = dme.solve(Linear(), after, t, before, dme.DME(rtol=1e-10))
    for i, time in enumerate(t):
        decay = linalg.expm(-time * np.diag([0.5, 0.15]) @ np.linalg.inv(c1))
        mean = m1 + decay @ (m0 - m1)
        second = c1 + decay @ (c0 - c1) @ decay.T + np.outer(mean, mean)
        expected = [*mean, -second[0, 0] / 2, -second[1, 1] / 2, -second[0, 1]]
        np.testing.assert_allclose(solution.observables[i], expected, atol=1e-7)


def test_competitors_by_three_methods():
    arguments = (
        Competitors(),
        [0.3, 0.1, 0.01, 0.005, 2],
        [0, 2, 5, 15],
        [0.1, 0.3, 0.01, 0.005, 2],
    )
    grid, paths, approximate = (
        dme.solve(*arguments, method)
        for method in (dme.FokkerPlanck(), dme.Ensemble(KEY, 40_000), dme.DME())
    )
    assert np.max(np.abs(paths.mean - grid.mean) / paths.standard_error) < 4
    assert relative_error(paths.observables, grid.observables) < 0.015
    assert np.max(np.abs(grid.masses.sum(axis=1) - 1)) < 1e-12
    # The approximation's own error, which the manual quotes.
    assert relative_error(approximate.mean, grid.mean) == pytest.approx(
        0.011, abs=0.001
    )


def selection(optimum, strength=0.2, mutation=0.005):
    return {
        "directional": 2 * strength * optimum,
        "stabilising": strength,
        "variance": strength,
        "mutation": mutation,
    }


def test_polygenic_adaptation_against_paths():
    model = dme.Polygenic(np.random.default_rng(0).gamma(4, 0.02, 100), size=100)
    arguments = model, selection(1.0), [0, 3, 10, 25], selection(0.0)
    approximate, paths = (
        dme.solve(*arguments),
        dme.solve(*arguments, dme.Ensemble(KEY, 4000)),
    )
    assert np.max(np.abs(approximate.mean - paths.mean)) < 0.01
    assert relative_error(approximate.observables[:, 2], paths.observables[:, 2]) < 0.02
    assert approximate.mean[-1] > 0.8


def test_eco_evolution_against_paths():
    model = dme.EcoEvolution(np.linspace(0.5, 1.5, 10), mainland=0.3)
    arguments = model, [0.3, 0.003, 4, 0.03], [0, 5, 20, 60], [0.3, 0.003, 4, 0.0]
    approximate = dme.solve(*arguments, dme.DME("moments"))
    paths = dme.solve(*arguments, dme.Ensemble(KEY, 2000, keep_paths=True))
    assert relative_error(approximate.mean, paths.mean) < 0.03
    assert relative_error(approximate.average("load"), paths.average("load")) < 0.03
    np.testing.assert_allclose(
        paths.cdf(70.0), np.mean(np.asarray(paths.paths)[:, :, 0] <= 70, axis=1)
    )


@pytest.mark.parametrize(
    "method", [dme.DME("moments"), dme.FokkerPlanck(), dme.Ensemble(KEY, 200_000)]
)
def test_a_bottleneck_keeps_the_law_continuous(method):
    t, u = np.array([0, 10, 10.001, 15, 30]), 0.002
    solution = dme.solve(
        dme.WrightFisher(dme.Step(10, 500, 20)), [0, u, u], t, method=method
    )
    start, rate = 1 / (4 * (8 * 500 * u + 1)), 4 * u + 1 / 40
    settled = 1 / (160 * rate)
    expected = settled + (start - settled) * np.exp(-rate * np.maximum(t - 10, 0))
    np.testing.assert_allclose(
        solution.variance,
        expected,
        rtol=0.01 if isinstance(method, dme.Ensemble) else 5e-4,
    )


def test_paths_answer_for_eco_evolution_with_two_modes_and_not_with_one():
    model = dme.EcoEvolution(np.linspace(0.5, 1.5, 10), mainland=0.3)
    two = [0.3, 0.003, 1, 0.08], np.linspace(0, 200, 11), [0.3, 0.003, 1, 0]
    found = dme.solve(model, *two)
    paths = dme.solve(model, *two, dme.Ensemble(jax.random.key(1)))
    assert isinstance(found.method, dme.Ensemble)
    assert np.max(np.abs(found.mean - paths.mean) / np.sqrt(paths.variance)) < 0.05
    one = [0.3, 0.003, 4, 0.03], np.linspace(0, 60, 11), [0.3, 0.003, 4, 0]
    assert isinstance(dme.solve(model, *one).method, dme.DME)
