"""A scenario in a large batch gets the answer that it would alone."""

import jax
import numpy as np
import pytest

import jaxdme as dme

from ...helpers import AFTER, BEFORE, OU

pytestmark = pytest.mark.long

COUNT = 259


def _relaxed(mu, beta):
    forces = {"mu": dme.Step(1.0, 0.0, mu), "beta": beta}
    ts = np.array([0.0, 1.5, 3.0])
    return dme.solve(OU, forces, ts, throw=False, method=dme.DME()).mean[-1]


def test_values_and_gradients_with_stiff_and_failed_neighbours():
    rng = np.random.default_rng(0)
    mu, beta = rng.normal(size=COUNT), rng.uniform(0.2, 2, COUNT)
    beta[[3, 200]] = 1e4, -1
    batch = jax.vmap(jax.value_and_grad(_relaxed, (0, 1)))
    compiled = jax.jit(batch).lower(mu, beta).compile()
    value, slopes = compiled(mu, beta)
    kept = np.exp(-2 * beta)
    expected = np.array([mu * (1 - kept), 1 - kept, 2 * mu * kept])
    expected[:, 200] = np.nan, 0, 0
    np.testing.assert_allclose([value, *slopes], expected, atol=3e-5)
    # A record of the steps takes 1 MB, and is not kept for every scenario at once.
    assert compiled.memory_analysis().temp_size_in_bytes < 2e8


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_an_island_is_the_same_alone_and_in_a_batch(precision):
    def solved(r):
        method = dme.DME("moments", rtol=1e-4, nodes=24)
        problem = dme.Island(), AFTER | {"r": r}, np.linspace(0, 50, 6), BEFORE
        return dme.solve(*problem, method, throw=False).mean

    with jax.enable_x64(precision == "float64"):
        rates = np.linspace(0, 0.2, COUNT, dtype=precision)
        swept = dme.sweep(solved, rates, chunk=256)
        alone = [solved(r) for r in rates[::43]]
    np.testing.assert_allclose(
        swept[::43], alone, 1e-9 if precision == "float64" else 3e-4
    )
