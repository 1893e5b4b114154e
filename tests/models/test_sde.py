import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxdme as dme

from ..helpers import ISLAND, OU, central_difference, relative_error

pytestmark = pytest.mark.long

HALF_LINE = (0, jnp.inf)
GRID = dme.FokkerPlanck()
PATHS = dme.Ensemble(jax.random.key(0), 20_000)
METHODS = {"default": None, "dme": dme.DME(), "grid": GRID, "paths": PATHS}
WALK = dme.SDE(drift=lambda x, v: v, volatility=lambda x, sigma: sigma)
THETA_LOGISTIC = dme.SDE(
    drift=lambda x, r, K, theta: r * x * (1 - (x / K) ** theta),
    volatility=lambda x, sigma: sigma * x,
    domain=HALF_LINE,
    positive=("K", "theta", "sigma"),
)


def assert_moments(solution, mean, variance):
    """To 1e-3 as the grid counts it, or to four standard errors of the paths."""
    share = 4 / np.sqrt(PATHS.paths) if solution.method is PATHS else 1e-3
    assert abs(solution.mean[-1] - mean) < share * np.sqrt(variance)
    assert solution.variance[-1] == pytest.approx(variance, rel=2 * share)


@pytest.mark.parametrize("method", METHODS)
def test_a_walk_with_drift(method):
    forces = {"v": 0.5, "sigma": 1}
    solution = dme.solve(WALK, forces, [0, 2], dme.Point(0), METHODS[method])
    assert_moments(solution, 1, 2)


@pytest.mark.parametrize("method", METHODS)
def test_ornstein_uhlenbeck_with_no_pull(method):
    forces = {"mu": 7, "beta": 0}
    assert_moments(dme.solve(OU, forces, [0, 2], dme.Point(0), METHODS[method]), 0, 2)


@pytest.mark.parametrize("method", METHODS)
def test_an_island_with_no_crowding(method):
    forces = {"r": -0.1, "lam": 0, "m": 1}
    solution = dme.solve(ISLAND, forces, [0, 2], dme.Point(5), METHODS[method])
    decay = np.exp(-0.2)
    variance = 50 * decay * (1 - decay) + 50 * (1 - decay) ** 2
    if method in ("default", "dme"):  # The law is not quite in the family.
        assert solution.mean[-1] == pytest.approx(5.90635, abs=1e-4)
    else:
        assert_moments(solution, 5.90635, variance)


def test_limits_that_keep_a_stationary_law_or_a_closed_form():
    law = ISLAND.stationary({"r": -0.1, "lam": 0, "m": 1})
    assert (law.mean, law.variance) == pytest.approx((10, 50))
    t = np.array([0, 1, 3.0])
    x = np.array([0.3, -0.2, 1])
    value = dme.log_likelihood(OU, {"mu": 0, "beta": 0}, dme.TimeSeries(t, x))
    exact = stats.norm.logpdf(np.diff(x), 0, np.sqrt(np.diff(t))).sum()
    assert value == pytest.approx(exact)


def test_the_time_a_schedule_and_a_default_value():
    model = dme.SDE(
        drift=lambda x, t, a: a * jnp.cos(t), variance=lambda x, t, c=3: c * t**2
    )
    assert model.force_names == ("a",)
    forces = {"a": dme.Step(1.5, 1, 2)}
    mean = 2 * np.sin(2) - np.sin(1.5) - np.sin(1)
    for method in (dme.DME(), GRID, PATHS):
        assert_moments(dme.solve(model, forces, [1, 2], dme.Point(0), method), mean, 7)


def test_stratonovich_is_its_ito_form():
    def noise(x, sigma):
        return sigma * jnp.sqrt(1 + x**2)

    given = dme.SDE(lambda x: -x, noise, stratonovich=True)
    ito = dme.SDE(lambda x, sigma: -x + sigma**2 * x / 2, noise)
    first, second = (
        dme.solve(model, {"sigma": 0.5}, [0, 1], dme.Point(2), GRID)
        for model in (given, ito)
    )
    assert first.mean[-1] == pytest.approx(2 * np.exp(-0.875), abs=5e-4)
    np.testing.assert_allclose(first.mean, second.mean, rtol=1e-6)
    np.testing.assert_allclose(first.variance, second.variance, rtol=1e-6)


@pytest.mark.parametrize("capacity", [1e-3, 100, 1e8])
def test_environmental_noise_gives_a_gamma_law(capacity):
    exact = stats.gamma(2 * 1.0 / 0.5 - 1, scale=0.5 * capacity / 2)
    forces = {"r": 1, "lam": 1 / capacity, "m": 0}
    forces |= {"demographic": 0, "environmental": 0.5}
    levels = np.array([0.01, 0.5, 0.99])
    laws = [dme.Logistic().stationary(forces)]
    for method in (dme.DME(), GRID):
        start = dme.Point(capacity / 10)
        laws.append(dme.solve(dme.Logistic(), forces, [0, 60], start, method).final)
    for law, tolerance in zip(laws, (1e-6, 1e-4, 2e-3), strict=True):
        assert (law.mean, law.variance) == pytest.approx(exact.stats(), rel=tolerance)
        np.testing.assert_allclose(law.cdf(exact.ppf(levels)), levels, atol=tolerance)


def test_the_default_start_is_the_stationary_law():
    forces = {"r": 0.3, "K": 100, "theta": 2, "sigma": dme.Step(5, 0.1, 0.3)}
    solution = dme.solve(THETA_LOGISTIC, forces, [0, 4, 60], method=GRID)
    # (x/K)² has a gamma law, of shape (2r/σ² − 1)/2 and rate r/σ².
    for index, sigma in ((0, 0.1), (1, 0.1), (2, 0.3)):
        rate = 0.3 / sigma**2
        law = stats.gengamma(rate - 0.5, 2, scale=100 / np.sqrt(rate))
        assert abs(solution.mean[index] - law.mean()) < 1e-3 * law.std()
        assert solution.variance[index] == pytest.approx(law.var(), rel=1e-3)


POWER_NOISE = dme.SDE(lambda x, a: a, lambda x, power: x**power, HALF_LINE)


@pytest.mark.parametrize("method", [None, PATHS], ids=["default", "paths"])
@pytest.mark.optimise
def test_a_price_stays_at_zero_whatever_the_power_of_its_noise(method):
    """x^(1 − power) is a Bessel process, and x keeps its mean."""
    for power in (0.1, 0.4, 0.49, 0.5):
        forces = {"a": 0, "power": power}
        solution = dme.solve(POWER_NOISE, forces, [0, 4], dme.Point(1), method)
        exact = stats.gamma.sf(1 / (8 * (1 - power) ** 2), 1 / (2 - 2 * power))
        share = 4 / np.sqrt(PATHS.paths) if method else 1e-3
        assert abs(solution.extinction_probability[-1] - exact) < share * exact
        assert abs(solution.mean[-1] - 1) < share * np.sqrt(solution.variance[-1])


@pytest.mark.optimise
def test_paths_are_reflected_by_a_noise_that_vanishes_slowly():
    """Under a drift of −1, x^(1 − 2·power) settles into a gamma law of shape 1."""
    for power, start in ((0.1, 1.0), (0.25, 0.0)):
        c = 1 - 2 * power
        exact = stats.weibull_min(c, scale=(c / 2) ** (1 / c))
        forces = {"a": -1, "power": power}
        solution = dme.solve(POWER_NOISE, forces, [0, 12], dme.Point(start), PATHS)
        assert (
            abs(solution.mean[-1] - exact.mean()) < 4 * exact.std() / PATHS.paths**0.5
        )


@pytest.mark.parametrize("h", [0, 0.2, 1, 2.5])
def test_fixation_with_dominance(h):
    def scale(p):
        return np.exp(-4 * 100 * 0.01 * (2 * h * p + (1 - 2 * h) * p**2))

    exact = integrate.quad(scale, 0, 0.05)[0] / integrate.quad(scale, 0, 1)[0]
    model = dme.WrightFisher(100, dominance=h)
    solution = dme.solve(model, {"s": 0.01, "u": 0, "v": 0}, [0, 2e4], dme.Point(0.05))
    assert solution.fixation_probability[-1] == pytest.approx(exact, rel=1e-3)


def test_no_dominance_is_the_default():
    forces = {"s": 0.02, "u": 0.01, "v": 0.01}
    given, default = (
        dme.solve(model, forces, [0, 30], forces | {"s": -0.02}, dme.DME())
        for model in (dme.WrightFisher(100, dominance=0.5), dme.WrightFisher(100))
    )
    np.testing.assert_allclose(given.mean, default.mean, rtol=1e-5)


# The model, the same as an SDE, the forces, a state, and a noise.
AGAIN = {
    "ou": (
        dme.OrnsteinUhlenbeck(0.6),
        dme.SDE(lambda x, mu, beta: beta * (mu - x), lambda x: 0.6),
        {"mu": 1.0, "beta": 0.5},
        2.0,
        dme.GaussianNoise(0.3),
    ),
    "island": (
        ISLAND,
        dme.SDE(lambda x, r, lam, m: x * (r - lam * x) + m, jnp.sqrt, HALF_LINE),
        {"r": 0.1, "lam": 0.002, "m": 3.0},
        30.0,
        dme.PoissonNoise(),
    ),
    "cir": (
        dme.CoxIngersollRoss(0.3),
        dme.SDE(
            lambda x, kappa, theta: kappa * (theta - x),
            variance=lambda x: 0.09 * x,
            domain=HALF_LINE,
        ),
        {"kappa": 0.5, "theta": 1.0},
        2.0,
        dme.LogNormalNoise(0.2),
    ),
    "wright-fisher": (
        dme.WrightFisher(100),
        dme.SDE(
            lambda p, s, u, v: (s * p + u) * (1 - p) - v * p,
            variance=lambda p: p * (1 - p) / 200,
            domain=(0, 1),
        ),
        {"s": 0.05, "u": 0.01, "v": 0.02},
        0.3,
        dme.BinomialNoise(40),
    ),
    "logistic": (
        dme.Logistic(),
        dme.SDE(
            lambda x, r, lam, m: x * (r - lam * x) + m,
            variance=lambda x, demographic, environmental: (
                demographic * x + environmental * x**2
            ),
            domain=HALF_LINE,
        ),
        {"r": 0.3, "lam": 0.005, "m": 2.0, "demographic": 1.0, "environmental": 0.02},
        30.0,
        dme.NegativeBinomialNoise(20),
    ),
    "gbm": (
        dme.GeometricBrownian(),
        dme.SDE(lambda x, mu: mu * x, lambda x, sigma: sigma * x, HALF_LINE),
        {"mu": 0.05, "sigma": 0.2},
        30.0,
        dme.StudentNoise(2, 4),
    ),
}


@pytest.mark.parametrize("name", AGAIN)
def test_a_built_in_model_written_again_has_the_same_solution(name):
    built_in, again, forces, x, _ = AGAIN[name]
    first = next(iter(forces))
    forces = forces | {first: dme.Step(2, forces[first], 2 * forces[first])}
    family = built_in if isinstance(built_in, dme.Diffusion) else None
    for own, other in [(GRID, GRID), (dme.DME(), dme.DME(family=family))]:
        expected = dme.solve(built_in, forces, [0, 1, 5], dme.Point(x), own)
        found = dme.solve(again, forces, [0, 1, 5], dme.Point(x), other)
        assert relative_error(found.mean, expected.mean) < 2e-5
        assert relative_error(found.variance[1:], expected.variance[1:]) < 1e-4


@pytest.mark.parametrize("name", AGAIN)
def test_a_built_in_model_written_again_has_the_same_likelihood(name):
    built_in, again, forces, x, noise = AGAIN[name]
    t = np.arange(8) / 2
    states = x * (1 + 0.1 * np.sin(3 * t))
    seen = np.round(40 * states) if name == "wright-fisher" else states
    noisy = dme.TimeSeries(t, seen, noise=noise, start=-1)
    for method in GRID, dme.TransitionMatrices():
        found, expected = (
            dme.log_likelihood(model, forces, noisy, dme.Point(x), method)
            for model in (again, built_in)
        )
        assert abs(found - expected) < 1e-5
    exact = dme.TimeSeries(t, states)
    expected = dme.log_likelihood(built_in, forces, exact)
    assert abs(dme.log_likelihood(again, forces, exact) - expected) < 0.01


def test_the_likelihood_of_geometric_brownian_motion():
    t = np.array([0, 1, 3.5])
    x = np.array([5, 4e3, 2])
    forces = {"mu": 0.3, "sigma": 2}
    value = dme.log_likelihood(dme.GeometricBrownian(), forces, dme.TimeSeries(t, x))
    median = x[:-1] * np.exp((0.3 - 2) * np.diff(t))
    exact = stats.lognorm.logpdf(x[1:], 2 * np.sqrt(np.diff(t)), scale=median)
    assert value == pytest.approx(exact.sum())


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(dme.DME(rtol=1e-9), 1e-4), (dme.FokkerPlanck(256, rtol=1e-7), 2e-3)],
    ids=["dme", "grid"],
)
def test_gradients_in_parameters_that_enter_in_any_way(method, tolerance):
    @jax.jit
    def summary(p):
        forces = dict(zip(THETA_LOGISTIC.force_names, p[:4], strict=True))
        solution = dme.solve(THETA_LOGISTIC, forces, [0, 8], dme.Point(p[4]), method)
        return solution.mean[-1] + jnp.sqrt(solution.variance[-1])

    point = np.array([0.3, 100, 1.7, 0.2, 25])
    expected = central_difference(summary, point, 1e-3)
    np.testing.assert_allclose(jax.grad(summary)(point), expected, rtol=tolerance)


def test_a_sweep():
    v = np.array([-1, 0, 2.0])
    scenarios = {"v": v, "sigma": 1 + v**2}
    found = dme.sweep(lambda one: dme.solve(WALK, one, [0, 2], dme.Point(0)), scenarios)
    np.testing.assert_allclose(found.mean[:, -1], 2 * v, atol=1e-5)
    np.testing.assert_allclose(found.variance[:, -1], 2 * (1 + v**2) ** 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: dme.SDE(lambda x: x), "exactly one of volatility.*neither"),
        (lambda: dme.SDE(abs, abs, variance=abs), "exactly one of volatility.*both"),
        (lambda: dme.SDE(lambda x: x, 0.5), "must be a function of the state"),
        (lambda: dme.SDE(lambda t, x: x, lambda x: 1), "state first"),
        (lambda: dme.SDE(lambda x: x, lambda sigma: sigma), "'sigma' in the vol"),
        (lambda: dme.SDE(lambda x, *p: x, lambda x: 1), "name each parameter"),
        (lambda: dme.SDE(lambda x: math.exp(x), lambda x: 1), "jax.numpy"),
        (lambda: dme.SDE(lambda x: [x, x], lambda x: 1), "one number"),
        (lambda: dme.SDE(lambda x, r: r, lambda x: 1, positive=["R"]), "no parameter"),
        (lambda: dme.SDE(lambda x: x, lambda x: 1, (1, 0)), "low < high"),
        (lambda: dme.Interval(0, 1, ends=("absorbs", "reflect")), "absorb"),
        (lambda: dme.solve(WALK, {"v": 1}, [0, 1], dme.Point(0)), "sigma"),
    ],
)
def test_a_model_that_is_written_wrongly(make, text):
    with pytest.raises((ValueError, TypeError), match=text):
        make()


@pytest.mark.parametrize("method", ["default", "paths"])
def test_a_negative_variance(method):
    model = dme.SDE(drift=lambda x: -1.0, variance=lambda x: x)
    with pytest.raises(dme.SolveError, match="variance is negative"):
        dme.solve(model, {}, [0, 3], dme.Point(1), METHODS[method])


@pytest.mark.parametrize("method", ["default", "paths"])
def test_a_process_that_explodes(method):
    model = dme.SDE(drift=lambda x: x**2, volatility=lambda x: 0.1)
    with pytest.raises(dme.SolveError, match=r"explodes.*\+inf"):
        dme.solve(model, {}, [0, 2], dme.Point(1), METHODS[method])


def test_no_stationary_law_and_no_start():
    with pytest.raises(dme.SolveError, match=r"no stationary law.*`initial`"):
        dme.solve(WALK, {"v": 0.5, "sigma": 1}, [0, 2])
