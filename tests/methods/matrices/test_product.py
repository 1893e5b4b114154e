"""Two and three variables on a product of nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from benchmarks.problems import several
from tests.helpers import central_difference, linear_step

# With no optimisation, XLA's older emitters get some of these programs wrong.
pytestmark = pytest.mark.optimise

NODES = dme.TransitionMatrices()
BOXED = dme.TransitionMatrices(40, domain=[(0, 45)] * 2, tolerance=0.05)
LINE = (-np.inf, np.inf)
ISLANDS = several.islands()
SMALL = {"r": 0.2, "lam": 0.03, "m": 0.3}
TS = [0.0, 3.0, 8.0]


def each_alone(forces, starts, ts=TS):
    return [dme.solve(dme.Island(), forces, ts, dme.Point(x)) for x in starts]


def assert_marginals(solution, alone):
    x = np.array([0.0, 0.5, 3.0, 9.0])
    for i, own in enumerate(alone):
        np.testing.assert_allclose(solution.means[:, i], own.mean, atol=1e-4)
        np.testing.assert_allclose(solution.variances[:, i], own.variance, rtol=1e-4)
        np.testing.assert_allclose(solution.cdf(x, i)[1:], own.cdf(x)[1:], atol=5e-4)


@pytest.mark.parametrize(
    ("m", "starts"),
    [(0.3, [5.0, 0.0]), pytest.param(0.0, [5.0, 2.0], marks=pytest.mark.long)],
    ids=["a start on an end", "ends that absorb"],
)
def test_separate_islands_are_each_as_if_alone(m, starts):
    forces = SMALL | {"m": m}
    solution = dme.solve(ISLANDS, forces, TS, dme.Point(starts), BOXED)
    alone = each_alone(forces, starts)
    assert_marginals(solution, alone)
    both_gone = np.prod([a.cdf(0.0)[1:] for a in alone], axis=0)
    found = solution.expect(lambda x: (x[0] == 0) & (x[1] == 0))
    np.testing.assert_allclose(found[1:], both_gone, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("r", [dme.Step(2.0, 0.3, -0.1), dme.Sinusoid(0.2, 0.3, 4.0)])
def test_forces_that_change(r):
    forces = SMALL | {"r": r}
    solution = dme.solve(ISLANDS, forces, TS, dme.Point([5.0, 2.0]))
    assert isinstance(solution.method, dme.TransitionMatrices)
    assert_marginals(solution, each_alone(forces, [5.0, 2.0]))


@pytest.mark.long
def test_three_variables():
    starts = [5.0, 2.0, 0.0]
    method = dme.TransitionMatrices(32, domain=[(0, 42)] * 3, tolerance=0.05)
    solution = dme.solve(
        several.islands(3), SMALL, TS, dme.Point(starts), method, throw=False
    )
    assert_marginals(solution, each_alone(SMALL, starts))


@pytest.mark.long
@pytest.mark.parametrize(
    "root", [[[0.8, 0], [0.5, 0.6]], [[0, 0], [0, 0.7]]], ids=["correlated", "absent"]
)
def test_a_linear_process(root):
    slopes, root = np.array([[-0.3, 1.0], [-1.0, -0.6]]), np.array(root)
    model = dme.SDE(lambda x: slopes @ x, lambda x: root, [LINE] * 2)
    start = dme.Normal([1.0, 0.0], 0.1)
    solution = dme.solve(model, {}, [0, 2.0], start, NODES)
    moved, _, added = linear_step(slopes, np.zeros(2), root @ root.T, 2.0)
    covariance = 0.1 * moved @ moved.T + added
    np.testing.assert_allclose(solution.means[-1], moved[:, 0], atol=1e-4)
    np.testing.assert_allclose(solution.covariances[-1], covariance, atol=1e-4)
    truth = stats.norm.ppf(0.01, moved[1, 0], covariance[1, 1] ** 0.5)
    assert solution.quantile(0.01, variable=1)[-1] == pytest.approx(truth, abs=2e-3)
    draws = solution.final.sample(jax.random.key(0), 40_000)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.015)


@pytest.mark.long
def test_an_end_that_reflects_a_steady_noise():
    """There the error falls only as the square of the gap, and the solution says so."""
    pair = dme.SDE(lambda x: [0.5 - x[0], -x[1]], lambda x: 1.0, [(0, np.inf), LINE])
    alone = dme.SDE(lambda x: 0.5 - x, lambda x: 1.0, (0, np.inf))
    solution = dme.solve(pair, {}, [0, 1.0], dme.Point([0.5, 0.0]))
    exact = dme.solve(alone, {}, [0, 1.0], dme.Point(0.5))
    assert isinstance(solution.method, dme.TransitionMatrices)
    assert solution.mean[-1] == pytest.approx(
        float(exact.mean[-1]), abs=1e-2 * float(exact.variance[-1]) ** 0.5
    )
    assert not solution.converged
    assert solution.cdf(0.3)[-1] == pytest.approx(float(exact.cdf(0.3)[-1]), abs=1e-3)


@pytest.mark.long
def test_gradients_in_the_forces_and_the_start():
    def last(point):
        start = dme.Point(point[3:])
        solution = dme.solve(ISLANDS, point[:3], TS, start, BOXED)
        return solution.variances[-1, 1] + 10 * solution.cdf(2.0)[-1]

    point = jnp.array([0.2, 0.03, 0.3, 5.0, 2.0])
    np.testing.assert_allclose(
        jax.grad(last)(point), central_difference(last, point), rtol=1e-4
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("m", "below", "above"), [(0.3, 2.0, None), (0.3, 1.0, 12.0), (0.0, 0.0, None)]
)
def test_the_first_passage_of_one_variable(m, below, above):
    forces = SMALL | {"m": m}
    found = dme.first_passage(
        ISLANDS, forces, TS, dme.Point([1.0, 5.0]), below, above, variable=1
    )
    exact = dme.first_passage(dme.Island(), forces, TS, dme.Point(5.0), below, above)
    assert isinstance(found.method, dme.TransitionMatrices)
    for name in "below", "above", "density":
        np.testing.assert_allclose(
            getattr(found, name), getattr(exact, name), atol=1e-3
        )


@pytest.mark.long
def test_a_fit_and_its_questions_are_those_of_the_separate_series(tmp_path):
    counts = np.array([[4, 7, 3, 0, 0, 1, 5, 9], [1, 0, 0, 2, 6, 11, 8, 7.0]]).T
    t, noise = np.arange(1.0, 9), dme.PoissonNoise()
    data = dme.TimeSeries(t, counts, noise=noise, start=0)
    fit = dme.fit(ISLANDS, SMALL, data, ["r"], dme.Point([3.0, 3.0]))
    apart = dme.TimeSeries(
        np.tile(t, 2), counts.T.ravel(), np.repeat([0, 1], 8), noise=noise, start=0
    )
    exact = dme.fit(dme.Island(), SMALL, apart, ["r"], dme.Point(3.0))
    assert isinstance(fit.method, dme.TransitionMatrices)
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.01)
    assert fit.estimates["r"] == pytest.approx(exact.estimates["r"], abs=2e-3)
    assert fit.standard_errors["r"] == pytest.approx(
        exact.standard_errors["r"], rel=0.01
    )
    fit.save(tmp_path / "fit.json")
    fit = dme.load(tmp_path / "fit.json", ISLANDS)
    np.testing.assert_allclose(fit.residuals().T.ravel(), exact.residuals(), atol=5e-3)
    np.testing.assert_allclose(
        fit.smoothed().means[:, 1], exact.smoothed(1).mean, rtol=3e-3
    )
    variances = fit.smoothed().covariances[:, 1, 1]
    np.testing.assert_allclose(variances, exact.smoothed(1).variance, rtol=5e-3)
    ahead = [8.0, 15.0]
    np.testing.assert_allclose(
        fit.predict(ahead, uncertainty=False).cdf(2.0, 1),
        exact.predict(ahead, 1, uncertainty=False).cdf(2.0),
        atol=2e-3,
    )
    risk, exact_risk = (
        fit.first_passage(ahead, 1.0, variable=1),
        exact.first_passage(ahead, 1.0, group=1),
    )
    np.testing.assert_allclose(risk.below, exact_risk.below, atol=3e-3)


@pytest.mark.parametrize(
    ("count", "settings", "message"),
    [
        (4, {}, "up to three variables"),
        (2, {"nodes": [32] * 3}, "lists 3 entries"),
        (2, {"domain": (0, 9)}, "for each variable"),
        (2, {"follow": True}, "only in one variable"),
        (3, {"nodes": 100}, "300,000 in all"),
    ],
)
def test_settings_that_do_not_suit_the_model(count, settings, message):
    method = dme.TransitionMatrices(**settings)
    with pytest.raises(TypeError, match=message):
        dme.solve(several.islands(count), SMALL, TS, dme.Point([1.0] * count), method)
