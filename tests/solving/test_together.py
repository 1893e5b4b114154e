import itertools

import jax
import numpy as np
import pytest

import jaxdme as dme

from ..helpers import AFTER, AT_ZERO, BEFORE, ISLAND, OU

pytestmark = pytest.mark.long

METHODS = {
    "dme": dme.DME(),
    "grid": dme.FokkerPlanck(),
    "paths": dme.Ensemble(jax.random.key(0), 4000),
    "chain": dme.BirthDeath(200),
}


@pytest.mark.parametrize(
    ("first", "second"), list(itertools.product(METHODS, repeat=2))
)
def test_any_method_continues_from_any_other(first, second):
    half = dme.solve(ISLAND, AFTER, [0, 5], BEFORE, METHODS[first])
    rest = dme.solve(ISLAND, AFTER, [5, 10], half.final, METHODS[second])
    tolerance = 1e-3 if {first, second} <= {"dme", "grid"} else 0.025
    np.testing.assert_allclose(rest.mean, [37.44136, 52.34452], rtol=tolerance)


def test_compare():
    table = dme.compare(ISLAND, AFTER, [0, 5], BEFORE, METHODS)
    frame = table.to_dataframe().set_index("method")
    assert table.reference == "grid" and "milliseconds" in repr(table)
    assert 1e-5 < frame.mean_difference["dme"] < 2e-4
    assert frame.mean_difference["paths"] < 4 * frame.own_estimate["paths"]
    assert frame.variance_difference["chain"] > 0.1
    weak = dme.compare(
        ISLAND, AFTER | {"m": 0.2}, [0, 5], BEFORE, [dme.DME(), METHODS["grid"]]
    )
    assert "DME failed: The closure is undefined" in repr(weak)


@pytest.mark.parametrize(
    "method", [dme.DME(order=4), METHODS["grid"], METHODS["paths"]]
)
def test_whole_solutions_come_out_of_plain_jit_and_vmap(method):
    ramp = dme.Function(lambda t: t)

    def scaled(level):
        return dme.solve(OU, {"mu": level * ramp, "beta": 1}, [0, 1], AT_ZERO, method)

    batch = jax.jit(jax.vmap(scaled))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(
        batch.expect(lambda x: x)[:, 1], np.array([1, 2]) / np.e, atol=0.04
    )
