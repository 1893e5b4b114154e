"""Solves under forces that repeat, against the Ornstein-Uhlenbeck process's closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from tests.helpers import ISLAND, central_difference

long = pytest.mark.long
pytestmark = pytest.mark.optimise
RATE = 0.8
MONTHS = np.arange(61) / 12


def solved(mu, ts, method=None):
    forces, method = {"mu": mu, "beta": RATE}, method or dme.TransitionMatrices()
    start = dme.Normal(0.0, 0.5)
    return dme.solve(dme.OrnsteinUhlenbeck(1.0), forces, ts, start, method, throw=False)


def response(amplitude, period, ts):
    """The mean under a sine, from zero at the first time."""
    w = 2 * np.pi / period
    steady = RATE * (RATE * jnp.sin(w * ts) - w * jnp.cos(w * ts)) / (RATE**2 + w**2)
    return amplitude * (steady - steady[0] * jnp.exp(-RATE * (ts - ts[0])))


def seasons(switch, high, ts):
    """The mean if `mu` is `high` from each whole time until `switch` after it, and else 0."""
    years = np.arange(np.ceil(ts[-1]))[:, None]
    since = [jnp.maximum(ts[None] - a, 0) for a in (years, years + switch)]
    return high * jnp.sum(jnp.exp(-RATE * since[1]) - jnp.exp(-RATE * since[0]), axis=0)


@pytest.mark.parametrize("origin", [0, 1987.3])
def test_one_matrix_for_each_month(origin):
    ts = origin + MONTHS
    solution = solved(dme.Sinusoid(0, 2, 1), ts)
    assert solution.stats["num_steps"] == 60
    np.testing.assert_allclose(solution.mean, response(2, 1, ts), atol=1e-4)
    variance = (1 - (1 - 2 * RATE * 0.5) * np.exp(-2 * RATE * MONTHS)) / (2 * RATE)
    np.testing.assert_allclose(solution.variance, variance, 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_any_period_and_any_times(seed):
    rng = np.random.default_rng(seed)
    period, ts = rng.uniform(0.5, 2), np.sort(rng.uniform(-5, 40, 61))
    ts[10] = ts[9]
    solution = solved(dme.Sinusoid(0, 2, period), ts)
    assert solution.method.by_cycles
    np.testing.assert_allclose(solution.mean, response(2, period, ts), atol=2e-4)


@long
@pytest.mark.parametrize(("short", "is_shared"), [(1 / 3, True), (0.3, False)])
def test_two_periods(short, is_shared):
    solution = solved(dme.Sinusoid(0, 2, 1) + dme.Sinusoid(0, 3, short), MONTHS)
    assert solution.method.by_cycles == is_shared
    mean = response(2, 1, MONTHS) + response(3, short, MONTHS)
    np.testing.assert_allclose(solution.mean, mean, atol=2e-4)


def test_a_solutions_method_serves_a_period_that_is_too_long_to_share():
    method = solved(dme.Sinusoid(0, 2, 1), MONTHS).method
    mean = solved(dme.Sinusoid(0, 2, 7), MONTHS, method).mean
    np.testing.assert_allclose(mean, response(2, 7, MONTHS), atol=1e-4)


@long
def test_a_thousand_cycles_between_two_times():
    ts = np.array([0, 1000.0])
    solution = solved(dme.Sinusoid(0, 2, 1), ts)
    assert solution.stats["num_steps"] == 1000
    np.testing.assert_allclose(solution.mean, response(2, 1, ts), atol=1e-4)


@long
@pytest.mark.parametrize("switch", [0.25, 0.3])
def test_seasons_and_the_gradient_in_when_they_change(switch):
    """The first is on a save time, so the total is taken at the end of each year."""

    def mean(a):
        return solved(dme.Periodic(dme.Step(a[0], a[1], 0), 1), MONTHS).mean

    a = np.array([switch, 2])
    assert solved(dme.Periodic(dme.Step(*a, 0), 1), MONTHS).method.by_cycles
    np.testing.assert_allclose(mean(a), seasons(*a, MONTHS), atol=1e-6)
    found = jax.grad(lambda a: mean(a)[::12].sum())(a)
    exact = jax.grad(lambda a: seasons(*a, MONTHS)[::12].sum())(a)
    np.testing.assert_allclose(found, exact, 1e-5)


@long
@pytest.mark.parametrize("unknown", range(3), ids=["amplitude", "period", "times"])
@pytest.mark.parametrize("transform", [jax.grad, lambda *a: jax.jit(jax.jacfwd(*a))])
def test_derivatives(unknown, transform):
    """One in the period or in the times differs from cycle to cycle."""

    def total(mean):
        return lambda a, period, unit: jnp.sum(mean(a, period, unit * MONTHS) ** 2)

    ours = total(lambda a, period, ts: solved(dme.Sinusoid(0, a, period), ts).mean)

    def slope(function):
        at = [2.0, 1.0, 1.0]
        return transform(lambda x: function(*at[:unknown], x, *at[unknown + 1 :]))(
            at[unknown]
        )

    np.testing.assert_allclose(slope(ours), slope(total(response)), 1e-3)


@long
def test_a_derivative_in_the_period_by_a_solutions_method():
    method = solved(dme.Sinusoid(0, 2, 1), MONTHS).method
    found = jax.jacfwd(lambda a: solved(dme.Sinusoid(0, 2, a), MONTHS, method).mean)(
        1.0
    )
    exact = jax.jacfwd(lambda a: response(2, a, MONTHS))(1.0)
    np.testing.assert_allclose(found, exact, atol=1e-3)


@long
def test_a_batch_in_which_some_periods_are_too_long_to_share():
    periods = np.array([1, 0.5, 40, np.e])
    means = jax.jit(jax.vmap(lambda a: solved(dme.Sinusoid(0, 2, a), MONTHS).mean))
    exact = [response(2, period, MONTHS) for period in periods]
    np.testing.assert_allclose(means(periods), exact, atol=2e-4)


@long
def test_a_law_too_narrow_for_fixed_nodes_keeps_its_gradient():
    @jax.jit
    @jax.value_and_grad
    def last(r, lam):
        forces = {"r": dme.Sinusoid(r, 0.5, 10), "lam": lam, "m": 3}
        return lam * dme.solve(ISLAND, forces, [0, 30], dme.Point(0.1 / lam)).mean[-1]

    for lam in (1e-2, 1e-6, 1e-10):
        slope = central_difference(lambda r, lam=lam: last(r[0], lam)[0], [1], 1e-2)
        np.testing.assert_allclose(last(np.float64(1), lam)[1], slope[0], 2e-3)


@long
def test_a_force_that_leaves_its_range_in_each_cycle_is_named():
    forces = {"r": 0.1, "lam": 0.002, "m": dme.Sinusoid(1, 2, 1)}
    with pytest.raises(dme.SolveError, match="m = -"):
        dme.solve(ISLAND, forces, MONTHS, dme.Point(30))


@long
def test_in_float32():
    with jax.enable_x64(False):
        solution = solved(dme.Sinusoid(0, 2, 1), MONTHS)
    assert solution.stats["num_steps"] == 60
    np.testing.assert_allclose(solution.mean, response(2, 1, MONTHS), atol=2e-4)
