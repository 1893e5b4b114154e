"""DME for processes that have no family of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ...helpers import AFTER, ISLAND, relative_error

pytestmark = pytest.mark.long

TS = np.array([0, 1, 10.0])


@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
@pytest.mark.parametrize(("x", "sigma"), [(1, 0.2), (1e-6, 1), (1e9, 1e-3)])
def test_a_log_normal_law_is_exact_to_the_tolerance(x, sigma, rtol):
    forces = {"mu": 0.1, "sigma": sigma}
    method = dme.DME(rtol=rtol)
    solution = dme.solve(dme.GeometricBrownian(), forces, TS, dme.Point(x), method)
    median = x * np.exp((0.1 - sigma**2 / 2) * TS[1:])
    exact = stats.lognorm(sigma * np.sqrt(TS[1:]), scale=median)
    bound = 20 * rtol
    assert np.all(np.abs(solution.mean[1:] - exact.mean()) < bound * exact.std())
    assert relative_error(solution.variance[1:], exact.var()) < 100 * rtol
    assert solution.final.cdf(exact.ppf(0.1)[-1]) == pytest.approx(0.1, abs=bound)


def test_between_steps_beside_the_gamma_laws():
    """The logistic law settles on an edge of its family, which an interpolant may cross."""
    model = dme.SDE(lambda x, r: r * x * (1 - x / 300), lambda x, s: s * x, (0, np.inf))

    def solved(point, rtol):
        forces = {"r": point[0], "s": point[1]}
        method = dme.DME("moments", rtol=rtol)
        ts = np.linspace(0, 30, 21)
        solution = dme.solve(
            model, forces, ts, dme.Point(point[2]), method, throw=False
        )
        return solution.mean[1:], solution.variance[1:] ** 0.5

    points = np.random.default_rng(0).uniform([0.2, 0.05, 1], [0.5, 0.2, 50], (40, 3))
    batch = jax.jit(jax.vmap(solved, (0, None)))
    exact, sd = batch(points, 1e-8)
    assert np.max(np.abs(batch(points, 1e-4)[0] - exact) / sd) < 30 * 1e-4


@pytest.mark.optimise
def test_a_gamma_law_at_rest_is_not_rounded_out_of_its_family():
    """Its saves lie on a constraint, and how they round depends on how XLA fuses them."""
    model = dme.SDE(
        lambda x, r, K, h: r * x * (1 - x / K) - h * x,
        lambda x, sigma: sigma * x,
        (0, jnp.inf),
    )
    for r, K, sigma in np.random.default_rng(0).uniform(0.4, 2, (3, 3)) * [1, 100, 0.2]:
        forces = {"r": r, "K": K, "h": 0.2, "sigma": sigma}
        solution = dme.solve(model, forces, np.linspace(0, 40, 200), method=dme.DME())
        exact = K * (r - 0.2 - sigma**2 / 2) / r
        np.testing.assert_allclose(solution.mean, exact, rtol=1e-5)


def test_a_beta_law_on_any_interval():
    model = dme.SDE(
        drift=lambda x, a: a * (5 - x) - 3 * (x + 1),
        variance=lambda x: 2 * (x + 1) * (5 - x),
        domain=(-1, 5),
    )
    solution = dme.solve(model, {"a": dme.Step(0.5, 9, 2)}, TS, dme.Point(4), dme.DME())
    exact = stats.beta(2, 3, loc=-1, scale=6).stats()
    assert (solution.mean[-1], solution.variance[-1]) == pytest.approx(exact, rel=1e-5)


def test_a_half_line_that_ends_above():
    model = dme.SDE(
        lambda x: 1 - x, variance=lambda x: 0.3 * (2 - x), domain=(-jnp.inf, 2)
    )
    solution = dme.solve(model, {}, TS, dme.Point(-1), dme.DME("moments"))
    np.testing.assert_allclose(solution.mean, 1 - 2 * np.exp(-TS), atol=1e-4)
    assert solution.variance[-1] == pytest.approx(0.15, rel=1e-3)


def test_an_order_measures_the_error():
    model = dme.SDE(lambda x: -x - x**3, lambda x: 1.0)
    problem = model, {}, [0, 0.5, 1], dme.Point(1)
    exact = dme.solve(*problem, dme.FokkerPlanck(1024, rtol=1e-7)).mean[-1]
    solution = dme.solve(*problem, dme.DME(order=8))
    error = solution.plain.mean[-1] - exact
    assert abs(error) > 1e-3
    assert solution.mean_error[-1] == pytest.approx(float(error), rel=0.1)


def test_a_family_that_holds_the_stationary_law_reaches_it():
    wells = dme.SDE(lambda x: x - x**3, lambda x: 1.0)
    quartic = dme.Family([lambda x, k=k: x**k for k in range(1, 5)])
    solution = dme.solve(wells, {}, [0, 80], dme.Point(1), dme.DME(family=quartic))
    np.testing.assert_allclose(
        solution.effective_forces[-1], [0, 1, 0, -0.5], atol=1e-4
    )


def test_the_default_family_is_poor_for_two_wells_and_the_default_is_not():
    wells = dme.SDE(lambda x: x - x**3, lambda x: 0.7)
    problem = wells, {}, [0, 200], dme.Point(1)
    at_rest = float(wells.stationary({}).variance)
    assert dme.solve(*problem).variance[1] == pytest.approx(at_rest, rel=1e-3)
    assert dme.solve(*problem, dme.DME()).variance[1] != pytest.approx(at_rest, rel=0.1)


def test_what_cannot_be_projected():
    with pytest.raises(ValueError, match="same domain"):
        method = dme.DME(family=dme.OrnsteinUhlenbeck(1))
        dme.solve(ISLAND, AFTER, TS, dme.Point(5), method)
    with pytest.raises(TypeError, match="family must be"):
        dme.DME(family="normal")
    with pytest.raises(ValueError, match="at least two observables"):
        dme.Family(lambda x: x)
    model = dme.SDE(lambda x: 0.0, lambda x: 1.0, dme.Interval(0, 1, "absorb"))
    with pytest.raises(dme.SolveError, match=r"absorbs.*FokkerPlanck"):
        dme.solve(model, {}, TS, dme.Point(0.5), dme.DME())
