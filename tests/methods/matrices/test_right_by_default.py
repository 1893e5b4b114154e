"""Problems on which DME is far off, with the default method.

The right values are from closed forms, fine grids and particle filters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from benchmarks import questions
from tests.helpers import ISLAND

THETA_LOGISTIC = dme.SDE(
    drift=lambda x, r, K, theta: r * x * (1 - (x / K) ** theta),
    volatility=lambda x, sigma: sigma * x,
    domain=(0, np.inf),
    positive=("K", "theta", "sigma"),
)
REFLECTED = dme.SDE(
    drift=lambda x, rest: rest - x,
    volatility=lambda x: jnp.sqrt(1 + x),
    domain=(0, np.inf),
)


def _between_two_peaks():
    law = stats.norm(5 * np.exp(-0.1), np.sqrt(0.25 * -np.expm1(-0.2) / 0.2))
    return law.cdf(2) - law.cdf(-2)


def _island(m):
    return {"r": 0.3, "lam": 0.002, "m": m}


# The arguments of `solve`, the question, the right answer and the error allowed in it.
SOLVES = {
    "two peaks": (
        (dme.OrnsteinUhlenbeck(0.5), {"mu": 0.0, "beta": 0.1}, 1, dme.Samples([-5, 5])),
        lambda a: a.cdf(2.0) - a.cdf(-2.0),
        pytest.approx(_between_two_peaks(), rel=0.05),
    ),
    "an island's tail": (
        (ISLAND, _island(0.05), 20, dme.Point(12.0)),
        lambda a: a.cdf(5.0),
        pytest.approx(0.00074, abs=1e-5),
    ),
    "a founder": (
        (ISLAND, _island(0.01), 40, dme.Point(1.0)),
        lambda a: a.mean,
        pytest.approx(76.46, abs=0.01),
    ),
    "a theta-logistic's tail": (
        (
            THETA_LOGISTIC,
            {"r": 0.3, "K": 100.0, "theta": 4.0, "sigma": 0.3},
            100,
            dme.Point(100.0),
        ),
        lambda a: a.cdf(40.0),
        pytest.approx(0.008903, abs=1e-5),
    ),
    "an end that reflects": (
        (REFLECTED, {"rest": 1.0}, 12, dme.Point(1.0)),
        lambda a: a.mean,
        pytest.approx(1.2105, abs=2e-4),
    ),
}
# The forces, Poisson counts at t = 0, 1, …, and their log-likelihood.
LIKELIHOODS = {
    "far from the data": (
        {"r": 1.0, "lam": 0.005, "m": 1.0},
        [58, 60, 73, 78, 59, 56, 73, 59, 35, 45],
        -265.207,
    ),
    "near extinction": (
        {"r": 0.3, "lam": 0.005, "m": 0.05},
        [1, 0, 2, 0, 0, 0, 3, 8, 15, 22],
        -38.117,
    ),
}
WAYS = ["plainly", "without throwing", "under jit"]


def _in_this_way(function, way, *arguments):
    if way == "under jit":
        return jax.jit(function)(*arguments)
    return function(*arguments, **{"throw": False} if way == WAYS[1] else {})


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", SOLVES)
def test_a_solve(name, way):
    (model, forces, until, initial), question, right = SOLVES[name]

    def answer(forces, **options):
        return question(dme.solve(model, forces, [0, until], initial, **options))[-1]

    assert float(_in_this_way(answer, way, forces)) == right


@pytest.mark.parametrize("way", [*WAYS, "with traced data"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood(name, way):
    forces, counts, right = LIKELIHOODS[name]

    def value(forces, counts=counts, **options):
        data = dme.TimeSeries(np.arange(10.0), counts, noise=dme.PoissonNoise())
        return dme.log_likelihood(ISLAND, forces, data, **options)

    if way in WAYS:
        found = _in_this_way(value, way, forces)
    else:
        found = jax.jit(value)(forces, np.array(counts, float))
    assert float(found) == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize("way", WAYS[1:])
def test_the_values_of_a_by_group_may_be_traced(way):
    counts = [20, 26, 23, 30, 12, 9, 14, 11]
    data = dme.TimeSeries(
        [0, 1, 2, 3] * 2, counts, [0] * 4 + [1] * 4, dme.PoissonNoise()
    )

    def value(r, **options):
        forces = {"r": dme.ByGroup({0: r[0], 1: r[1]}), "lam": 0.005, "m": 1.0}
        return dme.log_likelihood(ISLAND, forces, data, **options)

    r = np.array([0.1, 0.02])
    on_a_grid = float(value(r, method=dme.FokkerPlanck()))
    assert _in_this_way(value, way, r) == pytest.approx(on_a_grid, abs=0.01)


@pytest.mark.long
@pytest.mark.optimise
def test_a_long_series_under_a_cubic_drift_is_plotted():
    (model, guess, data), _ = questions.cubic(np.random.default_rng(1))
    data = dme.TimeSeries(data.t[:1650], data.x[:1650], noise=data.noise)
    fit = dme.fit(model, guess, data, progress=False)
    seen, smoothed, forecast = dme.plot.fit(fit, until=450).lines
    # Smoothing removes some of the noise of 0.2, and a long forecast is the stationary law.
    assert 0.05 < np.std(seen.get_ydata() - smoothed.get_ydata()) < 0.2
    assert abs(forecast.get_ydata()[-1]) < 0.05
    assert isinstance(
        fit.predict([450], uncertainty=False).method, dme.TransitionMatrices
    )
    # A plot cannot be compiled, but the likelihood behind it can.
    for way in WAYS[1:]:

        def value(forces, **options):
            return dme.log_likelihood(model, forces, data, **options)

        found = float(_in_this_way(value, way, dict(fit.forces)))
        assert found == pytest.approx(fit.log_likelihood, abs=0.01)
