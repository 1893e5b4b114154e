"""An SDE of several variables, by DME, by paths and on the grid."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import jaxdme as dme
from jaxdme.quadrature.cubature import normal_rule

from ..helpers import central_difference, linear_step

pytestmark = pytest.mark.long

LINE = (-np.inf, np.inf)
HALF = (0, np.inf)
KEY = jax.random.key(0)
TS = np.array([0.0, 0.5, 2.0, 5.0])
SPRING = dme.SDE(
    lambda x, k, c, f: [x[1], f - k * x[0] - c * x[1]],
    lambda x, a, b: [[a, 0], [b, 0.3]],
    [LINE, LINE],
)
USUAL = {"k": 2.0, "c": 0.5, "f": 0.4, "a": 0.3, "b": 0.2}
X0 = np.array([1.0, -0.5])


def spring(k, c, f, a, b, ts=TS, x0=X0):
    noise = np.array([[a, 0], [b, 0.3]])
    steps = [linear_step([[0, 1], [-k, -c]], [0, f], noise @ noise.T, t) for t in ts]
    return np.array([F @ x0 + u for F, u, _ in steps]), np.array([Q for *_, Q in steps])


def assert_paths_agree(solution, means, covariances, paths):
    sd = np.sqrt(np.einsum("tii->ti", covariances))[1:]
    assert np.max(np.abs(solution.means - means)[1:] / sd) < 4 / paths**0.5
    scale = sd[:, :, None] * sd[:, None, :]
    assert (
        np.max(np.abs(solution.covariances - covariances)[1:] / scale) < 8 / paths**0.5
    )


@pytest.mark.parametrize("seed", range(8))
def test_dme_is_exact_for_a_linear_model_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    k, c = np.exp(rng.normal(size=2))
    # Half have no noise of their own in the first variable.
    forces = dict(k=k, c=c, f=rng.normal(), a=seed % 2 * rng.normal(), b=rng.normal())
    x0 = X0 * 10 ** rng.uniform(-3, 3)
    found = dme.solve(SPRING, forces, TS, dme.Point(x0), dme.DME(rtol=1e-9))
    means, covariances = spring(**forces, x0=x0)
    np.testing.assert_allclose(found.means, means, 1e-7, 1e-7)
    np.testing.assert_allclose(found.covariances, covariances, 1e-6, 1e-8)
    np.testing.assert_array_equal(found.mean, found.means[:, 0])
    np.testing.assert_allclose(found.variance, covariances[:, 0, 0], 1e-6)


def test_gradients_and_batches():
    def last(alpha):
        found = dme.solve(SPRING, alpha, TS, dme.Point(X0), dme.DME(rtol=1e-9))
        return found.means[-1, 1] + found.covariances[-1, 0, 1]

    def exact(alpha):
        means, covariances = spring(*alpha)
        return means[-1, 1] + covariances[-1, 0, 1]

    alphas = np.outer([1, 1.5], list(USUAL.values()))
    slopes = jax.jit(jax.vmap(jax.grad(last)))(alphas)
    np.testing.assert_allclose(
        slopes, [central_difference(exact, a) for a in alphas], 1e-5
    )


def test_a_stiff_model_and_a_solver_from_diffrax():
    stiff = USUAL | {"k": 1e4, "c": 1e4}
    for forces, method in [
        (stiff, dme.DME()),
        (USUAL, dme.DME(solver=diffrax.Dopri8())),
    ]:
        found = dme.solve(SPRING, forces, TS, dme.Point(X0), method)
        assert found.stats["num_steps"] < 1000
        np.testing.assert_allclose(found.means, spring(**forces)[0], atol=1e-4)


def test_the_stationary_law_and_going_on_from_a_solution():
    law = SPRING.stationary(USUAL)
    means, covariances = spring(**USUAL, ts=[300.0])
    np.testing.assert_allclose(law.mean, means[0], atol=1e-9)
    np.testing.assert_allclose(law.covariances(), covariances[0], 1e-8)
    slope = jax.grad(lambda f: SPRING.stationary(USUAL | {"f": f}).mean[0])(0.4)
    assert slope == pytest.approx(1 / USUAL["k"])
    first = dme.solve(SPRING, USUAL, TS, dme.Point(X0), dme.DME())
    second = dme.solve(SPRING, USUAL, 5 + TS, first.final, dme.DME())
    np.testing.assert_allclose(second.covariances, spring(**USUAL, ts=5 + TS)[1], 1e-4)
    with pytest.raises(dme.SolveError, match="No stable stationary law"):
        SPRING.stationary(USUAL | {"c": -0.1})


GROWTH = np.array([0.1, -0.2])
SHARED = np.array([[0.3, 0.0], [-0.2, 0.25]])


def log_normal_moments(drift):
    means = np.array([2.0, 300.0]) * np.exp(np.outer(TS, drift))
    growth = np.expm1(TS[:, None, None] * (SHARED @ SHARED.T))
    return means, means[:, :, None] * means[:, None, :] * growth


@pytest.mark.parametrize("form", ["volatility", "variance", "stratonovich"])
def test_correlated_geometric_growth(form):
    def volatility(x):
        return x[:, None] * SHARED

    noise = {"volatility": volatility, "stratonovich": form == "stratonovich"}
    if form == "variance":
        noise = {"variance": lambda x: volatility(x) @ volatility(x).T}
    model = dme.SDE(lambda x: GROWTH * x, domain=[HALF, HALF], **noise)
    drift = GROWTH + (form == "stratonovich") * (SHARED**2).sum(axis=1) / 2
    means, covariances = log_normal_moments(drift)
    problem = model, {}, TS, dme.Point([2.0, 300.0])
    found = dme.solve(*problem, dme.DME())
    np.testing.assert_allclose(found.means, means, 1e-8)
    np.testing.assert_allclose(found.covariances, covariances, 1e-7)
    spread = (SHARED[1] @ SHARED[1] * TS[-1]) ** 0.5
    median = means[-1, 1] / np.exp(spread**2 / 2)
    assert found.quantile(0.9, 1)[-1] == pytest.approx(
        stats.lognorm.ppf(0.9, spread, 0, median)
    )
    paths = dme.solve(*problem, dme.Ensemble(KEY, 4000, keep_paths=True))
    assert_paths_agree(paths, means, covariances, 2000)


def test_shared_noise_is_stepped_to_second_order():
    """Two noises that do not commute. ⟨|x|²⟩ grows as exp(t), whatever the direction."""
    model = dme.SDE(lambda x: 0 * x, lambda x: [[0, x[1]], [x[0], 0]], [LINE, LINE])

    def error(dt, scheme="second-order"):
        method = dme.Ensemble(KEY, 400_000, dt=dt, scheme=scheme, keep_paths=True)
        x = dme.solve(model, {}, [0.0, 1.0], dme.Point([1.0, 0.0]), method).paths[-1]
        return np.e - np.mean(np.sum(x**2, axis=1))

    # A step multiplies it by 1 + h + h²/2, and Euler's by 1 + h.
    assert error(1.0) == pytest.approx(np.e - 2.5, abs=0.03)
    assert error(0.5) == pytest.approx(np.e - 1.625**2, abs=0.03)
    assert error(0.5, "euler") == pytest.approx(np.e - 2.25, abs=0.03)


BRANCHING = dme.SDE(
    lambda x, r: [r * x[0], x[0] - x[1]], variance=lambda x: x, domain=[HALF, HALF]
)


@pytest.mark.optimise(True)
def test_paths_and_the_grid_die_out_as_a_branching_process_does():
    r, start, t = 0.3, 1.5, 2.0
    extinct = np.exp(-2 * r * start / -np.expm1(-r * t))
    means = [start * np.exp(r * t), start * (np.exp(r * t) - np.exp(-t)) / (1 + r)]
    problem = BRANCHING, {"r": r}, [0.0, t], dme.Point([start, 0.0])
    for method, error in [
        (dme.Ensemble(KEY, 100_000, keep_paths=True), 0.03),
        (dme.FokkerPlanck(), 0.005),
    ]:
        found = dme.solve(*problem, method)
        assert found.expect(lambda x: x[0] == 0)[-1] == pytest.approx(extinct, error)
        np.testing.assert_allclose(found.means[-1], means, 1.5 * error)
    with pytest.raises(dme.SolveError, match="starts on an end"):
        dme.solve(*problem, dme.DME())


def test_shared_noise_dies_out_so_too_and_goes_on_long_after():
    def volatility(x):
        return [[jnp.sqrt(x[0]), 0], [0.1 * x[1], 0.1 * x[1]]]

    model = dme.SDE(lambda x: -0.3 * x, volatility, [HALF, HALF])
    ts = np.array([0.0, 3.0, 40.0])
    method = dme.Ensemble(KEY, 4000, keep_paths=True)
    found = dme.solve(model, {}, ts, dme.Point([3.0, 1.0]), method)
    extinct = np.exp(-0.6 * 3 / np.expm1(0.3 * ts[1:]))
    np.testing.assert_allclose(found.cdf(0.0)[1:], extinct, atol=0.03)


@pytest.mark.optimise(True)
def test_the_grid_follows_a_spring_with_shared_noise_and_knows_its_error():
    method = dme.FokkerPlanck(96, rtol=1e-4, tolerance=0.05)
    found = dme.solve(SPRING, USUAL, TS, dme.Point(X0), method)
    means, covariances = spring(**USUAL)
    np.testing.assert_allclose(found.means, means, atol=2e-3)
    np.testing.assert_allclose(found.covariances, covariances, atol=2e-3)
    error = np.abs(found.variance / covariances[:, 0, 0].clip(1e-9) - 1)[1:].max()
    assert error < 3 * found.relative_error


def test_dme_answers_only_if_every_variable_is_right():
    model = dme.SDE(
        lambda x, well: [*-x[:3], x[3] * (well - x[3] ** 2)], lambda x: 0.6, [LINE] * 4
    )
    problem = np.linspace(0, 20, 5), dme.Point([0.0, 0.0, 0.0, 0.5])
    assert isinstance(dme.solve(model, {"well": 1.0}, *problem).method, dme.Ensemble)
    assert isinstance(dme.solve(model, {"well": -1.0}, *problem).method, dme.DME)


def test_a_cycle_with_little_noise_raises_no_false_alarm():
    model = dme.SDE(lambda x: [x[1], -x[0]], lambda x: 1e-3, [LINE, LINE])
    ts = np.linspace(0, 60, 5)
    found = dme.solve(model, {}, ts, dme.Point([1.0, 0.0]))
    np.testing.assert_allclose(found.mean, np.cos(ts), atol=1e-6)


def test_many_variables_take_a_sparse_rule():
    count = 8
    slopes = np.eye(count, k=-1) - np.eye(count)
    model = dme.SDE(lambda x: slopes @ x, lambda x: 0.5, [LINE] * count)
    found = dme.solve(model, {}, [0.0, 2.0], dme.Point(np.ones(count)), dme.DME())
    exact = linear_step(slopes, np.zeros(count), np.eye(count) / 4, 2.0)[2]
    np.testing.assert_allclose(found.covariances[-1], exact, atol=1e-6)


@pytest.mark.parametrize(
    ("count", "most"), [(1, 15), (2, 25), (2, 8192), (4, 1), (9, 1)]
)
def test_each_rule_has_a_normal_laws_moments(count, most):
    points, weights = normal_rule(count, most)
    direction = np.random.default_rng(0).normal(size=count)
    z = points @ direction / linalg.norm(direction)
    np.testing.assert_allclose(
        [weights @ z**n for n in range(6)], [1, 0, 1, 0, 3, 0], atol=1e-9
    )


def test_a_normal_law_in_mapped_coordinates():
    covariance = np.array([[0.8, -0.3], [-0.3, 0.5]])
    law = dme.Normal([0.4, 1.0], covariance, [(2, 5), (-np.inf, 1)])
    density = stats.multivariate_normal([0.4, 1.0], covariance).pdf
    y = np.stack(np.meshgrid(*[np.linspace(-8, 10, 300)] * 2), axis=-1).reshape(-1, 2)
    x = np.stack([2 + 3 * special.expit(y[:, 0]), 1 - np.exp(-y[:, 1])])
    np.testing.assert_allclose(law.mean, np.average(x, 1, density(y)), 1e-9)
    np.testing.assert_allclose(
        law.covariances(), np.cov(x, aweights=density(y), ddof=0), 1e-7
    )
    assert law.cdf(law.quantile(0.3)) == pytest.approx(0.3)
    mass, _ = integrate.quad(lambda x: float(law.density(x)), 2, 3.5)
    assert mass == pytest.approx(law.cdf(3.5))
    np.testing.assert_allclose(
        np.cov(law.sample(KEY, 50_000).T), law.covariances(), 0.05
    )


def test_an_index_beyond_the_state_is_refused():
    with pytest.raises(IndexError, match="The domain has 2 variables"):
        dme.SDE(lambda x: [x[1], x[2]], lambda x: 1, [LINE] * 2)


def test_a_normal_start_in_one_variable():
    model = dme.OrnsteinUhlenbeck(1.0)
    found = dme.solve(
        model, {"mu": 0, "beta": 1}, [0, 1], dme.Normal(2.0, 3.0), dme.DME()
    )
    assert found.variances[-1, 0] == pytest.approx(0.5 + 2.5 * np.exp(-2), 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: dme.SDE(lambda x: x[0], lambda x: 1, [LINE] * 2),
            r"2 numbers\. .*shape \(\)",
        ),
        (
            lambda: dme.SDE(lambda x: x, lambda x: jnp.ones((3, 2)), [LINE] * 2),
            "with 2 rows",
        ),
        (
            lambda: dme.SDE(
                lambda x: x, variance=lambda x: [1, 2, 3], domain=[LINE] * 2
            ),
            "covar",
        ),
        (lambda: dme.SDE(lambda x: [x, x], lambda x: 1), "give `domain` a .* for each"),
        (
            lambda: dme.solve(SPRING, USUAL, TS, dme.Point([1.0] * 3), dme.DME()),
            "is 2 numbers",
        ),
        (lambda: dme.Normal([0, 0], [[1, 2], [2, 1]]), "no negative variance"),
        (lambda: dme.Normal([0, 0], [1, 2, 3]), r"shape \(3,\)"),
        (
            lambda: dme.solve(SPRING, USUAL, TS, None, dme.DME()).cdf(0, 2),
            "2 variables",
        ),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()
