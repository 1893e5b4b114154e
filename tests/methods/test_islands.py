"""`Metapopulation`, against lone islands, a linear network's exact moments, and paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import integrate, sparse

import jaxdme as dme

from ..helpers import central_difference, relative_error

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
TS = np.array([0.0, 2.0, 8.0, 30.0])
MOMENTS = dme.DME("moments")
LINKS = np.array([[0, 0.02, 0.3], [0.1, 0, 0], [0.05, 0.2, 0]])
THREE = dme.Metapopulation(LINKS)
BEFORE = {"r": np.array([0.1, -0.05, 0.0]), "lam": np.full(3, 0.002), "m": np.ones(3)}
AFTER = BEFORE | {"r": np.array([0.3, -0.1, 0.1])}


def linear_moments(migration, r, m, x0, ts):
    """With no crowding the equations for the first two moments close."""
    count = len(r)
    slopes = migration + np.diag(r - migration.sum(axis=0))

    def velocity(_, y):
        mean, covariance = y[:count], y[count:].reshape(count, -1)
        growth = slopes @ covariance
        return np.append(slopes @ mean + m, growth + growth.T + np.diag(mean))

    start = np.append(x0, np.zeros(count**2))
    y = integrate.solve_ivp(
        velocity, ts[[0, -1]], start, t_eval=ts, rtol=1e-10, atol=1e-12
    ).y.T
    return y[:, :count], y[:, count:].reshape(len(ts), count, count)


@pytest.mark.parametrize("method", [dme.DME(), MOMENTS])
def test_without_migration_each_is_a_lone_island(method):
    # The diagonal is no migration.
    found = dme.solve(dme.Metapopulation(np.eye(3)), AFTER, TS, BEFORE, method)

    def lone(i):
        after, before = (
            {k: a[i] for k, a in forces.items()} for forces in (AFTER, BEFORE)
        )
        return dme.solve(dme.Island(), after, TS, before, method)

    each = [lone(i) for i in range(3)]
    np.testing.assert_allclose(found.average("sizes").T, [a.mean for a in each], 1e-5)
    np.testing.assert_allclose(found.variance, sum(a.variance for a in each), 1e-5)
    np.testing.assert_allclose(found.quantile(0.1, 2), each[2].quantile(0.1), 1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_network_has_its_exact_moments(seed):
    rng = np.random.default_rng(seed)
    migration = LINKS * 10 ** rng.uniform(-1, 0.5, (3, 3))
    r = rng.uniform(-0.3, 0.05, 3)
    size = 10 ** rng.uniform(0, 4)
    m, x0 = size * rng.uniform(1, 3, 3), size * rng.uniform(5, 50, 3)
    forces = {"r": r, "lam": np.zeros(3), "m": m}
    found = dme.solve(dme.Metapopulation(migration), forces, TS, dme.Point(x0), MOMENTS)
    means, covariances = linear_moments(migration, r, m, x0, TS)
    np.testing.assert_allclose(found.means, means, 1e-5)
    np.testing.assert_allclose(found.covariances, covariances, 2e-3)
    np.testing.assert_allclose(found.variance, covariances.sum(axis=(1, 2)), 1e-3)


def test_the_stationary_law_is_at_rest_and_exact_if_linear():
    found = dme.solve(THREE, AFTER, TS, AFTER, MOMENTS)
    np.testing.assert_allclose(found.means, np.tile(found.means[0], (4, 1)), 1e-6)
    np.testing.assert_allclose(
        found.covariances, np.tile(found.covariances[0], (4, 1, 1)), 1e-4
    )
    r = np.array([0.05, -0.2, -0.1])
    law = THREE.stationary({"r": r, "lam": 0, "m": 2})
    means, covariances = linear_moments(LINKS, r, 2, np.ones(3), np.array([0, 1000.0]))
    np.testing.assert_allclose(law.average("sizes"), means[-1], 1e-5)
    np.testing.assert_allclose(law.covariances(), covariances[-1], 1e-4)
    for forces in [{"r": 0.1, "lam": 0, "m": 2}, {"r": -0.1, "lam": 0.01, "m": 0}]:
        with pytest.raises(dme.SolveError, match="no stationary law"):
            THREE.stationary(forces)


def test_going_on_from_a_solution_keeps_the_covariances():
    first = dme.solve(THREE, AFTER, TS, BEFORE, MOMENTS)
    second = dme.solve(THREE, AFTER, TS[1:], first.law(1), MOMENTS)
    np.testing.assert_allclose(second.covariances, first.covariances[1:], 1e-3)
    drawn = first.final.sample(KEY, 20_000)
    np.testing.assert_allclose(np.cov(drawn.T), first.covariances[-1], 0.08)
    third = dme.solve(THREE, AFTER, [0.0, 1.0], dme.Samples(drawn), MOMENTS)
    assert third.variance[0] == pytest.approx(float(np.var(drawn.sum(axis=1))), 1e-3)


def ring(count):
    return (np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0)) / 2


@pytest.mark.optimise(True)
@pytest.mark.parametrize(
    "shape", [ring(100), (1 - np.eye(100)) / 99], ids=["ring", "all"]
)
def test_a_hundred_islands_follow_their_paths(shape):
    r = 0.1 + 0.05 * np.random.default_rng(0).normal(size=100)
    after = {"r": r, "lam": 0.002, "m": 1.0}
    problem = dme.Metapopulation(0.1 * shape), after, TS, after | {"r": r - 0.1}
    found = dme.solve(*problem, MOMENTS)
    paths = dme.solve(*problem, dme.Ensemble(KEY, 2000))
    assert relative_error(found.mean, paths.mean) < 0.015
    assert relative_error(found.variance, paths.variance) < 0.15
    # The covariances are much of it.
    assert found.variances[-1].sum() < 0.8 * paths.variance[-1]
    with pytest.raises(ValueError, match=r"DME\(pairs=True\)"):
        _ = found.covariances


def test_the_total_alone_is_exact_if_linear_with_equal_growth():
    r, m, x0 = np.full(3, -0.1), np.array([5.0, 1, 3]), np.array([80.0, 20, 10])
    forces = {"r": r, "lam": 0, "m": m}
    found = dme.solve(THREE, forces, TS, dme.Point(x0), dme.DME("moments", pairs=False))
    exact = linear_moments(LINKS, r, m, x0, TS)[1].sum(axis=(1, 2))
    np.testing.assert_allclose(found.variance, exact, 1e-3)


def test_paths_have_a_linear_networks_moments():
    r, m, x0 = (
        np.array([0.05, -0.2, -0.1]),
        np.array([1.0, 0, 0]),
        np.array([20.0, 0, 0]),
    )
    problem = (
        dme.Metapopulation(sparse.csr_array(LINKS)),
        {"r": r, "lam": 0, "m": m},
        TS,
    )
    paths = dme.solve(
        *problem, dme.Point(x0), dme.Ensemble(KEY, 10_000, keep_paths=True)
    )
    means, covariances = linear_moments(LINKS, r, m, x0, TS)
    np.testing.assert_allclose(paths.average("sizes"), means, 0.025)
    np.testing.assert_allclose(paths.variance, covariances.sum(axis=(1, 2)), 0.06)


@pytest.mark.parametrize("pairs", [True, False])
def test_sparse_matrices_give_what_a_dense_one_does(pairs):
    method = dme.DME("moments", pairs=pairs)
    dense = dme.solve(THREE, AFTER, TS, dme.Point([9, 20, 40]), method)
    rows, columns = np.nonzero(LINKS + np.eye(3))
    halves = np.tile((LINKS + np.eye(3))[rows, columns] / 2, 2)
    repeated = sparse.coo_matrix((halves, (np.tile(rows, 2), np.tile(columns, 2))))
    for matrix in [repeated, jax_sparse.BCSR.fromdense(LINKS + np.eye(3))]:
        found = dme.solve(
            dme.Metapopulation(matrix), AFTER, TS, dme.Point([9, 20, 40]), method
        )
        np.testing.assert_allclose(found.variances, dense.variances, 1e-7)
        np.testing.assert_allclose(found.variance, dense.variance, 1e-7)


def test_a_large_sparse_matrix_moves_what_a_dense_one_does():
    rng = np.random.default_rng(0)
    matrix = rng.random((200, 200)) * (rng.random((200, 200)) < 0.2)
    flows = dme.Metapopulation(sparse.csr_array(matrix), dispersal=2.0).flows()
    np.fill_diagonal(matrix, 0)
    x = rng.random((200, 2))
    np.testing.assert_allclose(flows.inflow(x, 2), 4 * matrix**2 @ x)
    np.testing.assert_allclose(flows.out, 2 * matrix.sum(axis=0))
    np.testing.assert_allclose(flows.returning(), 4 * np.diag(matrix @ matrix))


@pytest.mark.parametrize("pairs", [True, False])
def test_the_gradient_in_every_entry_of_the_matrix(pairs):
    def risk(entries):
        model = dme.Metapopulation(entries.reshape(3, 3))
        method = dme.DME("moments", rtol=1e-9, pairs=pairs)
        found = dme.solve(model, AFTER, TS[:3], BEFORE, method, throw=False)
        return jnp.sqrt(found.variance[-1]) / found.average("sizes")[-1, 1]

    entries = (LINKS + 0.01).ravel()
    expected = central_difference(jax.jit(risk), entries, 1e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(risk))(entries), expected, 1e-4, 1e-6)


def test_each_island_may_have_its_own_schedule():
    listed = [dme.Step(5, 0.1, 0.3), -0.1, dme.Step(5, 0.0, 0.1)]
    whole = dme.Step(5, [0.1, -0.1, 0.0], [0.3, -0.1, 0.1])
    closed = dme.Metapopulation(LINKS, dispersal=dme.Step(5, 1.0, 0.0))
    first, second = (
        dme.solve(closed, BEFORE | {"r": r}, TS, None, MOMENTS) for r in (listed, whole)
    )
    np.testing.assert_allclose(first.means, second.means, 1e-9)
    lone = dme.Island().stationary({"r": -0.1, "lam": 0.002, "m": 1.0})
    assert first.means[-1, 1] == pytest.approx(float(lone.mean), 0.1)


def test_paths_of_large_populations_stay_at_their_equilibrium():
    forces = AFTER | {"lam": np.full(3, 2e-8)}
    paths = dme.solve(
        THREE, forces, TS, None, dme.Ensemble(KEY, 10_000, keep_paths=True)
    )
    assert (
        np.max(np.abs(paths.mean - THREE.stationary(forces).mean))
        < 4 * paths.standard_error[-1]
    )


def test_empty_islands_are_colonised():
    problem = THREE, {"r": 0.3, "lam": 0.003, "m": 0.0}, TS, dme.Point([100.0, 0, 0])
    paths = dme.solve(*problem, dme.Ensemble(KEY, 10_000, keep_paths=True))
    found = dme.solve(*problem, MOMENTS)
    with pytest.raises(TypeError, match="Ensemble"):
        _ = found.extinction_probability
    np.testing.assert_allclose(found.means, paths.means, 0.02)
    np.testing.assert_allclose(found.variance, paths.variance, 0.1)


@pytest.mark.parametrize(
    ("links", "method"),
    [(LINKS, dme.TransitionMatrices), (1 - np.eye(4), dme.Ensemble)],
)
def test_dme_gives_way_when_islands_often_die_out(links, method):
    forces = {"r": 0.5, "lam": 0.005, "m": 0.0}
    problem = dme.Metapopulation(links / 1000), forces, TS, dme.Point([1] * len(links))
    found = dme.solve(*problem)
    assert isinstance(found.method, method)
    paths = dme.solve(*problem, dme.Ensemble(jax.random.key(1), 20_000))
    np.testing.assert_allclose(found.mean, paths.mean, 0.02)
    np.testing.assert_allclose(found.variance, paths.variance, 0.1)
    assert dme.solve(THREE, AFTER, TS, BEFORE).method.closure == "moments"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dme.Metapopulation(np.ones((2, 3))), r"square .* shape \(2, 3\)"),
        (lambda: dme.Metapopulation([[0, -0.1], [0, 0]]), r"migration\[0, 1\] = -0.1"),
        (
            lambda: dme.Metapopulation(sparse.csr_array([[0, 0], [np.nan, 0]])),
            r"\[1, 0\] = nan",
        ),
        (lambda: dme.Metapopulation([[-1, 1], [1, -1]]), "Leave the diagonal at zero"),
        (
            lambda: dme.solve(THREE, AFTER | {"r": [1, 2]}, TS),
            r"r has shape \(2,\).* 3 islands",
        ),
        (
            lambda: dme.solve(THREE, AFTER | {"m": [1, -2, 1]}, TS, None, MOMENTS),
            r"m\[1\] = -2",
        ),
        (lambda: dme.solve(THREE, AFTER, TS, dme.Point([1, 2])), "is 3 numbers"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()
