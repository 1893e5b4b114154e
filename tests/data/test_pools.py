import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

X = np.array([0, 1e-4, 0.004, 0.03, 0.3, 0.5, 0.62, 0.99, 1])


def exact(trials, pool):
    """With a line for each count and a column for each of X."""
    k = np.arange(pool + 1)
    reads = stats.binom.pmf(np.arange(trials + 1)[:, None], trials, k / pool)
    return reads @ stats.binom.pmf(k[:, None], pool, X)


def ours(trials, pool):
    counts = np.arange(trials + 1.0)[:, None]
    noise = dme.BinomialNoise(trials, pool)
    return np.exp(jax.jit(dme.BinomialNoise.log_prob)(noise, counts, X[None]))


@pytest.mark.parametrize(
    ("trials", "pool", "rtol"),
    [
        (5, 1, 1e-9),
        (200, 3, 1e-9),
        (200, 40, 1e-9),
        (1000, 158, 1e-9),
        (1000, 300, 1e-3),
        (200, 1000, 1e-3),
        (500, 2000, 1e-3),
    ],
)
def test_against_the_sum_over_every_pool(trials, pool, rtol):
    np.testing.assert_allclose(ours(trials, pool), exact(trials, pool), rtol, 1e-12)


def test_in_float32():
    with jax.enable_x64(False):
        found = ours(200, 40)
    np.testing.assert_allclose(found, exact(200, 40), 1e-3, 1e-5)


@pytest.mark.parametrize("pool", [40, 40.5, 700.3, 10_000, 1e9])
def test_the_moments_of_the_law_and_of_draws(pool):
    noise, counts = dme.BinomialNoise(300, pool), np.arange(301)
    chances = ours(300, pool)
    mean, variance = noise.observed_moments(X, 0 * X)
    np.testing.assert_allclose(variance, 300 * X * (1 - X) * (1 + 299 / pool))
    np.testing.assert_allclose(counts @ chances, mean, 1e-4, 1e-9)
    np.testing.assert_allclose(counts**2 @ chances - mean**2, variance, 1e-3, 1e-6)
    draws = noise.sample(jax.random.key(0), np.full(50_000, X[4]))
    assert np.var(draws) == pytest.approx(float(variance[4]), rel=0.03)


@pytest.mark.parametrize("pool", [12.3, 40.0, 500.0, 5000.0])
def test_the_slopes_in_the_pool_and_the_state(pool):
    def total(point):
        noise = dme.BinomialNoise(100, point[0])
        return noise.log_prob(np.array([0.0, 17, 100]), point[1]).sum()

    point = np.array([pool, 0.2])
    steps = 1e-5 * np.diag(point)
    differences = [(total(point + h) - total(point - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jax.grad(total)(point), differences, 1e-5)


def test_mistakes(tmp_path):
    with pytest.raises(ValueError, match="number of chromosomes"):
        dme.BinomialNoise(10, 0.5)
    (tmp_path / "a.csv").write_text("t,y,n\n0,1,9\n1,2,9\n")
    with pytest.raises(ValueError, match="`trials`"):
        dme.read_series(tmp_path / "a.csv", "t", "y", pool=10)
    assert (
        dme.read_series(tmp_path / "a.csv", "t", "y", trials="n", pool=10).noise.pool
        == 10
    )
