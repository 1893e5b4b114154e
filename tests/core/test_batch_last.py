"""A large batch runs with its scenarios last, and must give what `vmap` means."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

import jaxdme as dme
from jaxdme._core.batch_last import WIDTH, functions, with_batch_last
from jaxdme._core.kernel import LARGE_BATCH, as_one_kernel

from ..helpers import AFTER, BEFORE, OU

pytestmark = pytest.mark.long

COUNT = LARGE_BATCH + 3  # So that the last block overlaps the one before.
RNG = np.random.default_rng(0)
_SIZES = 10 ** RNG.uniform(-300, 300, 200)
_MODERATE = np.append(RNG.uniform(-700, 700, 100), RNG.normal(size=100))
_SMALL = RNG.choice([-1, 1], 100) * 10 ** RNG.uniform(-30, 0, 100)
ARGUMENTS = {
    "exp": [_MODERATE, _SMALL],
    "expm1": [_MODERATE, _SMALL],
    "log": [_SIZES, 1 + _SMALL[np.abs(_SMALL) > 1e-15]],
    "log1p": [_SIZES, _SMALL],
    "asinh": [_SIZES, -_SIZES, _MODERATE],
}


def is_batch_last(function, *args):
    return "batch_kernel" in str(jax.make_jaxpr(function)(*args))


@pytest.mark.optimise
@pytest.mark.parametrize("name", ARGUMENTS)
def test_functions_are_within_a_few_units_in_the_last_place(name):
    x = np.concatenate(ARGUMENTS[name])
    function = jax.jit(functions.IN_FLOAT64[name])
    with mpmath.workdps(40):
        exact = [float(getattr(mpmath, name)(mpmath.mpf(a))) for a in x]
    np.testing.assert_allclose(function(x), exact, rtol=1e-15)
    edges = np.array([0, 1, -1, -2, 709.7, 710, -800, 1.7e308, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function(edges), getattr(np, name)(edges), 1e-15)


def _collatz(x, table):
    """Loops and branches that differ between scenarios, around lookups and sums."""

    def step(state):
        n, count, total = state
        n = lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1)
        rows = lax.scan(lambda a, row: (a / 2 + row, a), total, table)[1]
        return n, count + 1, jnp.sum(jnp.log1p(rows)) / 20 + table[n % len(table)]

    return lax.while_loop(lambda state: state[0] > 1, step, (x, 0, 0.0))[1:]


def test_loops_and_branches_of_different_lengths():
    starts, table = np.arange(1, COUNT + 1), RNG.uniform(size=13)

    def one(x):
        return as_one_kernel(_collatz, x, table)

    assert is_batch_last(jax.vmap(one), starts)
    counts, totals = jax.jit(jax.vmap(one))(starts)
    expected = jax.vmap(_collatz, (0, None))(starts, jnp.asarray(table))
    assert counts[26] == 111
    np.testing.assert_array_equal(counts, expected[0])
    np.testing.assert_allclose(totals, expected[1], 1e-13)


def test_a_block_does_not_wait_for_a_few_slow_scenarios():
    def count_to(n):
        return lax.while_loop(lambda i: i < n, lambda i: i + 1, 0)

    lengths = RNG.integers(20, 23, WIDTH)
    lengths[[5, 70]] = 10**15
    jaxpr = jax.make_jaxpr(count_to)(0)
    counts, unfinished = with_batch_last(jaxpr, (True,), [jnp.asarray(lengths)])
    assert np.flatnonzero(unfinished).tolist() == [5, 70]
    np.testing.assert_array_equal(counts[~unfinished], lengths[~unfinished])


def _relaxed(mu, beta):
    forces = {"mu": dme.Step(1.0, 0.0, mu), "beta": beta}
    return dme.solve(
        OU, forces, np.array([0.0, 1.5, 3.0]), throw=False, method=dme.DME()
    ).mean[-1]


def test_values_and_gradients_with_stiff_and_failed_neighbours():
    mu, beta = RNG.normal(size=COUNT), RNG.uniform(0.2, 2, COUNT)
    beta[[3, 200]] = 1e4, -1
    batch = jax.vmap(jax.value_and_grad(_relaxed, (0, 1)))
    assert is_batch_last(batch, mu, beta)
    compiled = jax.jit(batch).lower(mu, beta).compile()
    value, slopes = compiled(mu, beta)
    kept = np.exp(-2 * beta)
    expected = np.array([mu * (1 - kept), 1 - kept, 2 * mu * kept])
    expected[:, 200] = np.nan, 0, 0
    np.testing.assert_allclose([value, *slopes], expected, atol=3e-5)
    # A record of the steps takes 1 MB, and is kept for one block at a time.
    assert compiled.memory_analysis().temp_size_in_bytes < 1.6e6 * WIDTH


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_an_island_is_the_same_alone_and_in_a_batch(precision):
    def solved(r, nodes=24):
        method = dme.DME("moments", rtol=1e-4, nodes=nodes)
        ts = np.linspace(0, 50, 6)
        return dme.solve(
            dme.Island(), AFTER | {"r": r}, ts, BEFORE, method, throw=False
        ).mean

    with jax.enable_x64(precision == "float64"):
        rates = np.linspace(0, 0.2, COUNT, dtype=precision)
        assert is_batch_last(jax.vmap(solved), rates)
        assert not is_batch_last(jax.vmap(lambda r: solved(r, 48)), rates)
        swept = dme.sweep(solved, rates, chunk=LARGE_BATCH)
        alone = [solved(r) for r in rates[::43]]
    np.testing.assert_allclose(
        swept[::43], alone, 1e-9 if precision == "float64" else 3e-4
    )
