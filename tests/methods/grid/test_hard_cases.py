"""Textbook questions with sharp starts, absorbing ends and narrow laws, by default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ...helpers import AT_ZERO, ISLAND, OU, kalman

pytestmark = [pytest.mark.long, pytest.mark.optimise]

GRID = dme.FokkerPlanck()
T = np.arange(8.0)
Y = np.array([0.3, -0.4, 0.1, 0.9, 1.2, 0.2, -0.7, -0.1])


def from_point(model, forces, x, t, method=GRID):
    return dme.solve(model, forces, [0, t], dme.Point(x), method)


def assert_estimated(value, estimate, exact, tolerance=1e-3):
    error = float(value[-1] - exact)
    assert abs(error) < tolerance * abs(exact)
    assert 1 / 3 < estimate[-1] / error < 3


def test_the_extinction_of_one_founder():
    solution = from_point(ISLAND, [0.1, 1e-8, 0], 1, 300)
    assert_estimated(
        solution.extinction_probability, solution.probability_error, np.exp(-0.2)
    )
    assert solution.masses.min() >= 0
    np.testing.assert_allclose(solution.masses.sum(axis=1), 1, atol=1e-12)
    # The survivors have the stationary law around the capacity.
    middle = 1 - (1 - solution.extinction_probability[1]) * stats.norm.sf([-1, 0, 1])
    found = (solution.quantile(middle)[1] - 1e7) / np.sqrt(0.5e8)
    np.testing.assert_allclose(found, [-1, 0, 1], atol=0.02)


def test_an_end_that_is_only_approached_is_not_reached():
    """Until there is demographic noise, even if only between two save times."""
    stock = dme.SDE(
        lambda x: x * (0.6 * (1 - x / 80) * (x - 6) / (x + 6) - 0.26),
        lambda x, demographic: jnp.sqrt(0.15**2 * x**2 + demographic * x),
        (0, jnp.inf),
    )

    def with_noise(demographic, method):
        forces = {"demographic": dme.PiecewiseConstant([20, 39.9], [0, demographic, 0])}
        return from_point(stock, forces, 60, 40, method)

    paths = dme.Ensemble(jax.random.key(0), 20_000)
    solution = with_noise(0.0, GRID)
    assert solution.converged and solution.method.count(stock) <= 2048
    assert abs(solution.cdf(6)[1] - with_noise(0.0, paths).cdf(6)[1]) < 0.01
    with pytest.warns(RuntimeWarning, match="never reached"):
        assert not np.any(solution.extinction_probability)
    found, simulated = (
        with_noise(2.0, method).extinction_probability[1]
        for method in (dme.FokkerPlanck(tolerance=0.5), paths)
    )
    assert simulated > 0.1 and abs(found - simulated) < 0.02


def test_a_fixed_harvest_drives_a_stock_to_zero():
    stock = dme.SDE(
        lambda x, quota: 0.6 * x * (1 - x / 80) - quota,
        lambda x: 0.15 * x,
        (0, jnp.inf),
    )
    problem = stock, {"quota": 13}, np.arange(0, 41, 10), dme.Point(60)
    paths = dme.solve(*problem, dme.Ensemble(jax.random.key(0), 20_000))
    method = dme.FokkerPlanck(tolerance=0.01)
    found = dme.solve(*problem, method).extinction_probability
    assert 0.5 < found[2] < 0.7
    np.testing.assert_allclose(found, paths.extinction_probability, atol=0.012)
    passage = dme.first_passage(*problem, below=0, method=method)
    np.testing.assert_allclose(passage.below, found, atol=1e-3)
    # Far from that end DME still serves, and says what it cannot show.
    mild = stock, {"quota": 3}, [0, 10], dme.Point(60)
    solution = dme.solve(*mild, dme.DME())
    np.testing.assert_allclose(solution.mean, dme.solve(*mild, method).mean, rtol=1e-3)
    with pytest.warns(RuntimeWarning, match="DME's laws have no mass"):
        assert not np.any(solution.extinction_probability)


def test_the_fixation_of_one_mutant():
    solution = from_point(dme.WrightFisher(1e6), [0.01, 0, 0], 0.5e-6, 6000)
    kimura = -np.expm1(-0.02)
    assert solution.fixation_probability[1] == pytest.approx(kimura, rel=1e-3)
    assert_estimated(solution.mean, solution.mean_error, kimura)
    assert_estimated(solution.fixation_probability, solution.probability_error, kimura)


@pytest.mark.parametrize("sigma", [0.2, 0.05, 1e-4])
def test_a_narrow_law_that_travels_far(sigma):
    solution = from_point(dme.OrnsteinUhlenbeck(sigma), AT_ZERO, 5, 1)
    law = stats.norm(5 / np.e, sigma * np.sqrt(-np.expm1(-2) / 2))
    assert solution.mean[1] == pytest.approx(law.mean(), abs=1e-3 * law.std())
    assert solution.variance[1] == pytest.approx(law.var(), rel=1e-3)
    x = law.ppf([0.01, 0.3, 0.9])
    np.testing.assert_allclose(solution.density(x)[1], law.pdf(x), rtol=5e-3)


@pytest.mark.parametrize(
    ("model", "forces", "x", "t"),
    [(dme.WrightFisher(1e4), [0.08, 0, 0], 0.1, 60), (ISLAND, [0.5, 5e-5, 0], 100, 30)],
)
def test_strong_drift_with_no_inflow(model, forces, x, t):
    grid = from_point(model, forces, x, t)
    paths = from_point(model, forces, x, t, dme.Ensemble(jax.random.key(0), 20_000))
    assert abs(grid.mean[1] - paths.mean[1]) < 4 * paths.standard_error[1]
    assert grid.variance[1] == pytest.approx(float(paths.variance[1]), rel=0.04)


def test_a_sweep_in_a_large_population_can_be_fitted():
    model = dme.WrightFisher(1e4)
    forces = {"s": 0.08, "u": 0, "v": 0}
    start = dme.Point(0.1)
    noise = dme.BinomialNoise(200)
    data = dme.simulate(model, forces, 10 * T, jax.random.key(0), start, noise)
    fit = dme.fit(model, forces | {"s": 0.01}, data, ["s"], start)
    on_the_grid = dme.log_likelihood(model, fit.forces, data, start, GRID)
    assert abs(on_the_grid - fit.log_likelihood) < 0.01
    assert fit.converged and not fit.warnings
    assert abs(fit.estimates["s"] - 0.08) < 3 * fit.standard_errors["s"] < 0.01


@pytest.mark.parametrize(
    ("beta", "sd", "known"),
    [(1, 1e-3, -7.05500), (1e-5, 0.3, -14.89399), (1, 1e-7, None)],
)
def test_a_likelihood_with_sharp_observations(beta, sd, known):
    data = dme.TimeSeries(T, Y, noise=dme.GaussianNoise(sd))
    value = dme.log_likelihood(OU, {"mu": 0, "beta": beta}, data, method=GRID)
    assert value == pytest.approx(known or kalman(T, Y, 0, beta, 1, sd)[0], abs=0.01)


def test_a_sharp_observation_of_a_known_start():
    data = dme.TimeSeries([0, 1], [0.3, 0.5], noise=dme.GaussianNoise(1e-7))
    value = dme.log_likelihood(OU, AT_ZERO, data, dme.Point(0.3), GRID)
    exact = stats.norm.logpdf(
        [0, 0.5], [0, 0.3 / np.e], [1e-7, (-np.expm1(-2) / 2) ** 0.5]
    )
    assert value == pytest.approx(exact.sum(), abs=1e-3)


def with_an_outlier(value, sd, method):
    y = np.where(T == 4, value, Y)
    data = dme.TimeSeries(T, y, noise=dme.GaussianNoise(sd))
    exact = kalman(T, y, 0, 1, 1, sd)[0]
    return dme.log_likelihood(OU, AT_ZERO, data, method=method), exact


def test_a_likelihood_with_an_outlier():
    found, exact = with_an_outlier(4.0, 0.3, GRID)
    assert found == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("sd", [0.3, 0.01])
def test_an_outlier_beyond_the_mesh_is_scored_with_a_warning(sd):
    with pytest.warns(RuntimeWarning, match=r"Use `method=FokkerPlanck\(cells="):
        found, exact = with_an_outlier(12.0, sd, dme.FokkerPlanck(512))
    assert found == pytest.approx(exact, rel=0.01)


def test_the_gradient_through_new_knots():
    def found(p):
        data = dme.TimeSeries(T, Y, noise=dme.GaussianNoise(p[2]))
        forces = {"mu": p[0], "beta": p[1]}
        return dme.log_likelihood(OU, forces, data, method=GRID, throw=False)

    def exact(p):
        return kalman(T, Y, *p[:2], 1, p[2])[0]

    p = np.array([0.5, 0.7, 0.1])
    slopes = [(exact(p + d) - exact(p - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(
        jax.jit(jax.grad(found))(p), slopes, rtol=5e-3, atol=5e-3
    )


def test_a_batch_of_gradients_on_a_moving_mesh():
    def moments(p):
        model = dme.OrnsteinUhlenbeck(p[2])
        solution = from_point(model, {"mu": 0, "beta": p[1]}, p[0], 1)
        return jnp.stack([solution.mean[1], jnp.log(solution.variance[1])])

    def exact(p):
        variance = p[2] ** 2 * -jnp.expm1(-2 * p[1]) / (2 * p[1])
        return jnp.stack([p[0] * jnp.exp(-p[1]), jnp.log(variance)])

    points = np.array([[5, 1, 0.05], [-1, 0.3, 2]])
    found, expected = (
        jax.jit(jax.vmap(jax.jacrev(f)))(points) for f in (moments, exact)
    )
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def test_narrow_peaks_far_apart_do_not_pass_as_converged():
    ts = np.linspace(0, 0.5, 6)
    method = dme.FokkerPlanck(2048, rtol=6e-7)
    problem = dme.OrnsteinUhlenbeck(0.01), AT_ZERO, ts, dme.Samples([-50.0, 50.0])
    solution = dme.solve(*problem, method, throw=False)
    exact = 2500 * np.exp(-2 * ts) - 5e-5 * np.expm1(-2 * ts)
    assert not solution.converged
    errors = np.asarray(solution.variance) - exact
    np.testing.assert_allclose(solution.variance_error[1:], errors[1:], rtol=0.1)


@pytest.mark.parametrize("sigma", [1.0, 0.05])
def test_the_error_in_a_far_tail_is_estimated(sigma):
    """Log-normal, so that the parabola which continues the tail is not exact."""

    class Growth(dme.extend.Process):
        force_names = ("sigma",)
        domain = (0, jnp.inf)

        def drift_at(self, alpha, x):
            return alpha[0] ** 2 * x / 2

        def variance_at(self, alpha, x):
            return (alpha[0] * x) ** 2

    model = Growth()
    x = np.exp(sigma * np.array([-9, -7, -5, 5, 6.5, 7, 8]))
    fine, coarse = (
        dme.solve(
            model, {"sigma": sigma}, [0, 1], dme.Point(1), method, throw=False
        ).final.log_inner_density(x)
        for method in (GRID, GRID.coarser(model))
    )
    errors = np.abs(fine - stats.lognorm.logpdf(x, sigma))
    assert np.all(errors < np.abs(coarse - fine) + 0.01)


def test_the_grids_own_law_of_a_point_is_a_start():
    """It is what an exact series' `filtered().final` holds."""
    forces = {"mu": 0.0, "beta": 1.0}
    point = from_point(OU, forces, 3.0, 0.0).final
    solution = dme.solve(OU, forces, [0, 1.0], point, GRID)
    assert solution.mean[-1] == pytest.approx(3 / np.e, rel=1e-3)
    assert solution.variance[-1] == pytest.approx(-np.expm1(-2) / 2, rel=1e-3)
