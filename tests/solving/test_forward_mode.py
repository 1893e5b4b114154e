"""`jacfwd` with no `jit` around it, where a status is known and an error is traced."""

import jax
import numpy as np
import pytest

import jaxdme as dme
from benchmarks.problems import several
from tests.helpers import ISLAND, central_difference

pytestmark = [pytest.mark.long, pytest.mark.optimise]
TS, START = [0, 1, 2], dme.Point(10)


def forces(a):
    return {"r": a[0], "lam": 0.01, "m": 2.0}


def counts(a):
    data = dme.TimeSeries(TS, [9, 14, 20], noise=dme.PoissonNoise())
    return dme.log_likelihood(ISLAND, forces(a), data, START)


def of_a_pair(a):
    return dme.solve(several.islands(), forces(a), TS, dme.Point([10, 10])).mean[-1]


CASES = {
    "the default": lambda a: dme.solve(ISLAND, forces(a), TS, START).mean[-1],
    "a grid": lambda a: dme.solve(
        ISLAND, forces(a), TS, START, dme.FokkerPlanck()
    ).mean[-1],
    "a risk": lambda a: dme.first_passage(ISLAND, forces(a), TS, START, below=7).below[
        -1
    ],
    "a likelihood": counts,
    "two variables": of_a_pair,
}


@pytest.mark.parametrize("name", CASES)
def test_against_differences(name):
    found = jax.jacfwd(CASES[name])(np.array([0.2]))
    np.testing.assert_allclose(
        found, central_difference(CASES[name], [0.2], 1e-2), 2e-3
    )
