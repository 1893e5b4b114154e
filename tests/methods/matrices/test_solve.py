"""Laws, passages and filters on nodes, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from tests.helpers import (
    AFTER,
    BEFORE,
    ISLAND,
    OU,
    PERIODIC,
    STEPS,
    central_difference,
    kalman,
    periodic_forces,
    relative_error,
)

FIXED = dme.TransitionMatrices(follow=False)
FOLLOWING = dme.TransitionMatrices(follow=True)
BOTH = pytest.mark.parametrize("method", [FIXED, FOLLOWING], ids=["fixed", "following"])
LEVELS = np.array([1e-5, 1e-3, 0.3, 0.9, 1 - 1e-5])


@pytest.mark.parametrize("name", STEPS)
def test_the_papers_steps(name):
    case = STEPS[name]
    solution = dme.solve(ISLAND, case["after"], case["ts"], case["before"])
    assert repr(solution.method) == repr(FIXED)
    assert relative_error(solution.mean, case["mean"]) < 1e-4
    assert relative_error(solution.variance, case["variance"]) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("name", PERIODIC)
def test_the_papers_cycles(name):
    case = PERIODIC[name]
    solution = dme.solve(ISLAND, periodic_forces(name), case["ts"], BEFORE)
    assert relative_error(solution.mean, case["mean"]) < 2e-4


@BOTH
def test_the_whole_law_is_the_noncentral_chi_squared(method):
    rng = np.random.default_rng(0)
    for _ in range(8):
        kappa, theta, x, t = np.exp(rng.uniform(-1.5, 1.5, 4))
        forces = {"kappa": kappa, "theta": theta}
        model = dme.CoxIngersollRoss(1.0)
        solution = dme.solve(model, forces, [0, t], dme.Point(x), method)
        unit = -np.expm1(-kappa * t) / (4 * kappa)
        law = stats.ncx2(4 * kappa * theta, x * np.exp(-kappa * t) / unit, scale=unit)
        states = law.ppf(LEVELS)
        assert abs(solution.mean[1] - law.mean()) < 1e-4 * law.std()
        assert relative_error(solution.variance[1], law.var()) < 1e-3
        cdf = solution.cdf(states)[1]
        assert relative_error([cdf, 1 - cdf], [LEVELS, 1 - LEVELS]) < 0.02
        assert relative_error(solution.density(states)[1], law.pdf(states)) < 0.02
        assert relative_error(law.cdf(solution.quantile(LEVELS)[1]), LEVELS) < 0.02
    draws = solution.final.sample(jax.random.key(0), 2000)
    assert stats.kstest(draws, law.cdf).pvalue > 0.01


def test_nodes_follow_a_narrow_law_that_travels():
    model = dme.CoxIngersollRoss(0.01)
    solution = dme.solve(
        model, {"kappa": 1.0, "theta": 1000.0}, [0, 1], dme.Point(10.0)
    )
    unit = -1e-4 * np.expm1(-1) / 4
    law = stats.ncx2(4e7, 10 * np.exp(-1) / unit, scale=unit)
    assert solution.method.follow
    assert abs(solution.mean[1] - law.mean()) < 1e-3 * law.std()
    assert relative_error(solution.variance[1], law.var()) < 1e-3


def test_too_few_nodes_fail_and_name_a_remedy():
    forces = {"kappa": 1.0, "theta": 1000.0}
    problem = dme.CoxIngersollRoss(0.01), forces, [0, 1], dme.Point(10.0)
    method = dme.TransitionMatrices(96, follow=False)
    with pytest.raises(dme.SolveError, match="FokkerPlanck"):
        dme.solve(*problem, method)
    assert np.isnan(dme.solve(*problem, method, throw=False).mean).all()


def test_the_mass_on_an_end_is_fellers():
    ts = np.array([0, 1.0, 4.0, 20.0])
    solution = dme.solve(ISLAND, {"r": 0.0, "lam": 1e-12, "m": 0.0}, ts, dme.Point(4.0))
    assert (
        relative_error(solution.extinction_probability[1:], np.exp(-8 / ts[1:])) < 1e-3
    )


def test_dme_is_there_for_the_asking():
    problem = ISLAND, AFTER, [0, 10, 30], BEFORE
    solution, by_dme = dme.solve(*problem), dme.solve(*problem, dme.DME())
    assert np.array_equal(solution.effective_forces, by_dme.effective_forces)
    assert np.array_equal(solution.dme.mean, by_dme.mean)
    assert not np.array_equal(solution.mean, by_dme.mean)


@pytest.mark.parametrize(
    "method", [None, pytest.param(FOLLOWING, marks=pytest.mark.long)]
)
def test_gradients_even_at_rest(method):
    def answers(point):
        forces = dict(zip(AFTER, point, strict=True))
        solution = dme.solve(ISLAND, forces, [0, 10, 30], AFTER, method)
        return solution.mean[1] + solution.variance[2] + 100 * solution.cdf(50.0)[1]

    point = np.array([*AFTER.values()])
    differences = central_difference(answers, point, 1e-3)
    assert relative_error(jax.grad(answers)(point), differences) < 2e-3


def test_a_passage_is_the_inverse_gaussian():
    walk = dme.SDE(drift=lambda x: -0.1, volatility=lambda x: 0.5)
    ts = np.array([0, 1.0, 3.0, 20.0])
    hit = dme.first_passage(walk, {}, ts, dme.Point(2.0), below=0)
    law = stats.invgauss(20 / 16, scale=16)
    assert isinstance(hit.method, dme.TransitionMatrices)
    assert relative_error(hit.below[1:], law.cdf(ts[1:])) < 1e-3
    assert relative_error(hit.density[1:], law.pdf(ts[1:])) < 1e-2


def test_a_start_may_straddle_the_level():
    # By symmetry, half of what survives at the mean's level would have crossed it.
    forces = {"mu": 0.0, "beta": 1.0}
    ts = np.array([0, 0.2, 1.0])
    hit = dme.first_passage(OU, forces, ts, below=0.0)
    assert np.abs(hit.survival - np.arcsin(np.exp(-ts)) / np.pi).max() < 1e-4


@pytest.mark.parametrize(("method", "sd"), [(FIXED, 0.4), (FOLLOWING, 0.001)])
def test_the_filter_is_kalmans(method, sd):
    rng = np.random.default_rng(0)
    t, y = np.cumsum(rng.uniform(0.3, 1, 10)), rng.normal(0, 0.7, 10)
    data = dme.TimeSeries(t, y, noise=dme.GaussianNoise(sd))
    value = dme.log_likelihood(OU, {"mu": 0.2, "beta": 1.0}, data, method=method)
    assert float(value) == pytest.approx(kalman(t, y, 0.2, 1, 1, sd)[0], abs=1e-3)


@pytest.mark.long
def test_an_end_that_absorbs_against_immigration_is_refused():
    problem = ISLAND, {"r": 0.0, "lam": 0.0, "m": 0.3}, [0, 5], dme.Point(1.0)
    on_nodes = dme.first_passage(*problem, 0, None, FIXED, throw=False)
    assert on_nodes.status == dme.Status.END_UNSUITED
    # A squared Bessel process hits zero at the inverse of a gamma variable.
    right = stats.gamma.sf(2 / 5, 1 - 2 * 0.3)
    assert float(dme.first_passage(*problem, 0).below[1]) == pytest.approx(
        right, abs=1e-3
    )


@pytest.mark.long
@BOTH
def test_second_derivatives(method):
    def answers(point):
        forces = {"r": dme.Step(2.0, 0.05, point[0]), "lam": 0.002, "m": point[1]}
        solution = dme.solve(ISLAND, forces, [0, 5], dme.Point(point[2]), method)
        return solution.variance[1] + 100 * solution.cdf(30.0)[1]

    point = np.array([0.1, 0.8, 20.0])
    slopes = jax.jit(jax.grad(answers))
    differences = central_difference(slopes, point, 1e-2)
    np.testing.assert_allclose(jax.jit(jax.hessian(answers))(point), differences, 0.01)
