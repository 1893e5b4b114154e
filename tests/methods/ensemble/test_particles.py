"""The particle filter, and first passages of several variables by paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from benchmarks.problems import several
from tests.helpers import kalman, ou_path

pytestmark = pytest.mark.optimise

KEY = jax.random.key(0)
T = np.arange(30) / 2
PAIR = dme.SDE(
    lambda x, beta: -beta * x,
    lambda x, sigma: sigma,
    [(-np.inf, np.inf)] * 2,
    positive=("beta", "sigma"),
)
FORCES = {"beta": 0.6, "sigma": 1.0}
SMALL = {"r": 0.2, "lam": 0.03, "m": 0.3}


def two_series(sd):
    rng = np.random.default_rng(0)
    paths = np.column_stack([ou_path(rng, T, 0, **FORCES) for _ in range(2)])
    return dme.TimeSeries(T, rng.normal(paths, sd), noise=dme.GaussianNoise(sd))


def by_kalman(data, beta, sigma):
    """Each series' log-likelihood, filtered moments and smoothed ones."""
    return [
        kalman(T, y, 0, beta, sigma, float(data.noise.sd)) for y in np.asarray(data.x).T
    ]


@pytest.mark.parametrize("sd", [0.7, 0.002])
def test_the_likelihood_is_kalmans_within_the_stated_error(sd):
    """A bootstrap filter would lose the precise series at its first row."""
    data = two_series(sd)
    truth = sum(found[0] for found in by_kalman(data, **FORCES))
    runs = [
        dme.log_likelihood(
            PAIR, FORCES, data, None, dme.Ensemble(key, 500), with_error=True
        )
        for key in jax.random.split(KEY, 40)
    ]
    values, errors = np.transpose(runs)
    spread = values.std(ddof=1)
    assert spread < 0.4
    assert values.mean() + spread**2 / 2 == pytest.approx(truth, abs=0.15)
    assert errors.mean() == pytest.approx(spread, rel=0.35)


@pytest.mark.long
def test_exact_values_with_one_missing():
    x = np.array(two_series(0.01).x)
    x[7, 1] = np.nan
    data = dme.TimeSeries(T, x)
    found = dme.log_likelihood(PAIR, FORCES, data, None, dme.Ensemble(KEY))
    assert found == pytest.approx(dme.log_likelihood(PAIR, FORCES, data), abs=0.25)


@pytest.mark.long
def test_one_variable_in_groups_with_counts_of_zero():
    counts = [1, 0, 2, 0, 0, 0, 3, 8, 15, 22] * 3
    data = dme.TimeSeries(
        list(range(10)) * 3, counts, np.repeat([0, 1, 2], 10), noise=dme.PoissonNoise()
    )
    problem = dme.Island(), {"r": 0.3, "lam": 0.005, "m": 0.05}, data, dme.Point(1.0)
    value, error = dme.log_likelihood(
        *problem, dme.Ensemble(KEY, 40_000), with_error=True
    )
    assert 0 < error < 0.4
    assert value == pytest.approx(
        float(dme.log_likelihood(*problem)), abs=4 * float(error)
    )


@pytest.mark.long
def test_the_gradient_under_vmap():
    data = two_series(0.3)

    def slopes(key):
        method = dme.Ensemble(key, 4000)
        return jax.grad(lambda a: dme.log_likelihood(PAIR, a, data, None, method))(
            jnp.array([1.2, 0.8])
        )

    found = jax.vmap(slopes)(jax.random.split(KEY, 8)).mean(axis=0)
    exact = jax.grad(lambda a: dme.log_likelihood(PAIR, a, data))(jnp.array([1.2, 0.8]))
    np.testing.assert_allclose(found, exact, atol=0.03 * np.abs(exact).max())


@pytest.mark.long
def test_a_fit_with_its_errors_and_its_laws(tmp_path):
    data = two_series(0.4)
    guess = {"beta": 3.0, "sigma": 0.3}
    exact = dme.fit(PAIR, guess, data)
    dme.fit(PAIR, guess, data, method=dme.Ensemble(KEY, 2000)).save(
        tmp_path / "fit.json"
    )
    fit = dme.load(tmp_path / "fit.json", PAIR)
    assert fit.converged
    assert exact.log_likelihood_error == exact.monte_carlo_error == 0
    assert 0 < fit.monte_carlo_error < 0.1
    assert "Monte Carlo error" in fit.summary()
    assert fit.log_likelihood == pytest.approx(
        exact.log_likelihood, abs=4 * fit.log_likelihood_error
    )
    for name, error in exact.standard_errors.items():
        assert fit.estimates[name] == pytest.approx(
            exact.estimates[name], abs=error / 4
        )
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.15)
    intervals = [a.confidence_interval("sigma") for a in (fit, exact)]
    np.testing.assert_allclose(*intervals, atol=exact.standard_errors["sigma"] / 2)
    _, (_, filtered, smoothed) = by_kalman(data, **fit.estimates)
    np.testing.assert_allclose(fit.filtered().means[:, 1], filtered[:, 0], atol=0.02)
    np.testing.assert_allclose(fit.smoothed().means[:, 1], smoothed[:, 0], atol=0.05)
    np.testing.assert_allclose(
        fit.smoothed().covariances[:, 1, 1], smoothed[:, 1], rtol=0.2
    )
    np.testing.assert_allclose(fit.residuals(), exact.residuals(), atol=0.15)


@pytest.mark.long
def test_shared_noise_keeps_an_epidemic_in_its_domain_and_ends_it_as_often_as_it_should():
    """At first the infected are Feller's branching diffusion."""
    b, g, t = 1.8, 0.48, 2.0
    method = dme.Ensemble(KEY, 100_000, keep_paths=True)
    solution = dme.solve(
        several.epidemic(1e7), {"b": b, "g": g}, [0, t], dme.Point([1e7, 1.0]), method
    )
    assert solution.paths.min() == 0
    ended = np.exp(-2 * (b - g) / (b + g) / -np.expm1(-(b - g) * t))
    assert solution.cdf(0.0, variable=1)[-1] == pytest.approx(ended, abs=0.006)


@pytest.mark.long
@pytest.mark.parametrize(("m", "below", "above"), [(0.3, 2.0, 12.0), (0.0, 0.0, None)])
def test_the_first_passage_of_a_total(m, below, above):
    """With no crowding, the total of linked islands is itself an island."""
    line = dme.Metapopulation(0.3 * (np.eye(4, k=1) + np.eye(4, k=-1)))
    ts, forces = [0, 2.0, 8.0], {"r": -0.1, "lam": 0.0}
    found = dme.first_passage(
        line, forces | {"m": m / 4}, ts, dme.Point([3.0, 1, 1, 0]), below, above
    )
    exact = dme.first_passage(
        dme.Island(), forces | {"m": m}, ts, dme.Point(5.0), below, above
    )
    np.testing.assert_allclose(
        [found.below, found.above], [exact.below, exact.above], atol=0.008
    )
    with pytest.raises(ValueError, match="later end"):
        _ = found.mean_time


@pytest.mark.long
def test_a_risk_by_paths_has_a_gradient_and_a_mean_time():
    ts, method = [0, 3.0, 60.0], dme.Ensemble(KEY, 40_000)

    def risk(r, model, start, method, **which):
        hit = dme.first_passage(
            model, SMALL | {"r": r}, ts, dme.Point(start), 3.0, 9.0, method, **which
        )
        return hit.below[1], hit.mean_time

    both = jax.value_and_grad(risk, has_aux=True)
    found = both(0.2, several.islands(), [1.0, 5.0], method, variable=1)
    exact = both(0.2, dme.Island(), 5.0, None)
    np.testing.assert_allclose(
        jax.tree.leaves(found), jax.tree.leaves(exact), rtol=0.05
    )


@pytest.mark.long
def test_a_level_on_an_end_that_is_left_again_is_refused():
    with pytest.raises(dme.SolveError, match="just inside"):
        dme.first_passage(
            several.islands(), SMALL, [0, 5.0], dme.Point([1.0, 1.0]), below=0
        )
