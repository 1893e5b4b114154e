"""With the default step, the chance of extinction is off by less than its standard error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxdme as dme
from jaxdme.methods.paths import near_ends

pytestmark = pytest.mark.optimise

HALF_LINE = (0, np.inf)


def assert_unbiased(model, forces, time, start, expected, runs):
    """The mean of `runs` runs of 100,000 paths is within the standard error of one."""
    shares = [
        dme.solve(
            model, forces, [0, time], dme.Point(start), dme.Ensemble(key, 100_000)
        ).final.cdf(0.0)
        for key in jax.random.split(jax.random.key(0), runs)
    ]
    assert abs(np.mean(shares) - expected) < np.sqrt(expected * (1 - expected) / 1e5)


@pytest.mark.parametrize(
    ("r", "time", "start", "expected"),
    [(-0.1, 10, 5, 0.5588), (-1, 4, 50, np.exp(-100 / np.expm1(4)))],
)
def test_a_branching_process(r, time, start, expected):
    forces = {"r": r, "lam": 0.0, "m": 0.0}
    assert_unbiased(dme.Island(), forces, time, start, expected, runs=8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "forces", "time", "start"),
    [
        (dme.Island(), {"r": 0.5, "lam": 0.1, "m": 0.0}, 20, 2),
        (dme.WrightFisher(50), {"s": 0.02, "u": 0.0, "v": 0.0}, 100, 0.2),
    ],
    ids=["crowding", "drift of an allele"],
)
def test_against_the_grid(model, forces, time, start):
    grid = dme.solve(model, forces, [0, time], dme.Point(start), dme.FokkerPlanck(512))
    expected = float(grid.extinction_probability[-1])
    assert_unbiased(model, forces, time, start, expected, runs=8)


@pytest.mark.long
@pytest.mark.parametrize("power", [1.0, 1.5])
def test_noise_that_vanishes_as_a_power(power):
    """This is a Bessel process on another clock."""
    model = dme.SDE(lambda x: -0.1 * x, variance=lambda x: x**power, domain=HALF_LINE)
    rest = 2 - power
    clock = np.expm1(0.1 * rest * 10) / (0.1 * rest)
    expected = special.gammaincc(1 / rest, 2 * 2.0**rest / rest**2 / clock)
    assert_unbiased(model, {}, 10, 2.0, expected, runs=6)


@pytest.mark.parametrize("index", [0.3, 2.0])
def test_the_gamma_variables_of_a_bessel_step(index):
    draws = near_ends._gamma(jax.random.key(0), jnp.array(index), (100_000,))
    assert stats.kstest(np.asarray(draws), stats.gamma(index).cdf).pvalue > 0.01
