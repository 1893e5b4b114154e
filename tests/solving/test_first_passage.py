import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxdme as dme

from ..helpers import ISLAND, OU, central_difference

pytestmark = pytest.mark.long

WALK = dme.SDE(drift=lambda x, v: v, volatility=lambda x, sigma: sigma)
FALLING = {"v": -0.1, "sigma": 0.5}
TS = np.array([0, 2, 10, 20.0])
KEY = jax.random.key(0)
PATHS = dme.Ensemble(KEY, 40_000)


def inverse_gaussian(distance, speed, sigma):
    shape = (distance / sigma) ** 2
    return stats.invgauss(distance / speed / shape, scale=shape)


def assert_within_noise(hit, found, exact):
    assert np.all(np.abs(found - exact) <= 4 * hit.probability_error + 1e-12)


@pytest.mark.quick
def test_a_walk_that_is_absorbed():
    hit = dme.first_passage(WALK, FALLING, TS, dme.Point(2), below=0)
    np.testing.assert_allclose(hit.below[2:], [0.406637, 0.682366], rtol=1e-3)
    assert hit.mean_time == pytest.approx(20, rel=1e-5)
    assert hit.converged and not np.any(hit.above)
    assert list(hit.to_dataframe()) == [
        *["t", "below", "survival", "density", "probability_error"]
    ]


@pytest.mark.parametrize("seed", range(6))
def test_the_inverse_gaussian_law_in_any_units(seed):
    rng = np.random.default_rng(seed)
    length, time = 10 ** rng.uniform(-5, 5, 2)
    level = length * rng.normal(0, 10)
    speed = length / time
    sigma = length / np.sqrt(time) * rng.uniform(0.2, 2)
    exact = inverse_gaussian(length, speed, sigma)
    ts = np.append(0, exact.ppf([0.05, 0.5, 0.9]))
    forces = {"v": -speed, "sigma": sigma}
    hit = dme.first_passage(WALK, forces, ts, dme.Point(level + length), below=level)
    np.testing.assert_allclose(hit.below, exact.cdf(ts), atol=1e-3)
    np.testing.assert_allclose(hit.density[1:], exact.pdf(ts[1:]), rtol=1e-2)
    assert hit.mean_time == pytest.approx(time, rel=1e-4)
    error = np.max(np.abs(hit.below - exact.cdf(ts)))
    assert error < 3 * np.max(hit.probability_error)


def leaves_below(ts, x, v, width):
    """The series in sines for unit noise between 0 and `width`."""
    k = np.pi * np.arange(1, 200)[:, None] / width
    rates = (v**2 + k**2) / 2
    terms = k / width * np.sin(k * x) * np.exp(-v * x - rates * ts) / rates
    ever = np.expm1(2 * v * (width - x)) / np.expm1(2 * v * width)
    return np.where(ts > 0, ever - terms.sum(axis=0), 0), ever


@pytest.mark.parametrize("method", [None, PATHS], ids=["grid", "paths"])
def test_the_series_for_two_barriers(method):
    ts = TS / 10
    forces = {"v": 0.7, "sigma": 1}
    hit = dme.first_passage(WALK, forces, ts, dme.Point(0), -0.6, 1.4, method)
    below, _ = leaves_below(ts, 0.6, 0.7, 2)
    above, ever = leaves_below(ts, 1.4, -0.7, 2)
    if method is None:
        np.testing.assert_allclose([hit.below, hit.above], [below, above], atol=4e-4)
    else:
        assert_within_noise(hit, hit.below, below)
        assert_within_noise(hit, hit.above, above)
    np.testing.assert_allclose(hit.survival, 1 - hit.below - hit.above)
    assert hit.mean_time == pytest.approx((2 * ever - 0.6) / 0.7, rel=1e-5)


def test_paths_count_crossings_within_a_long_step():
    """Judged at the ends of these steps alone, a third of the passages would be missed."""
    method = dme.Ensemble(KEY, 40_000, dt=10)
    hit = dme.first_passage(WALK, FALLING, TS, dme.Point(2), below=0, method=method)
    assert_within_noise(hit, hit.below, inverse_gaussian(2, 0.1, 0.5).cdf(TS))


def test_an_upper_level_with_noise_that_grows():
    exact = inverse_gaussian(np.log(3), 0.1 - 0.3**2 / 2, 0.3)
    problem = dme.GeometricBrownian(), {"mu": 0.1, "sigma": 0.3}, TS, dme.Point(1)
    hit = dme.first_passage(*problem, above=3)
    np.testing.assert_allclose(hit.above, exact.cdf(TS), atol=7e-4)
    assert hit.mean_time == pytest.approx(exact.mean(), rel=1e-4)
    paths = dme.first_passage(*problem, above=3, method=PATHS)
    assert_within_noise(paths, paths.above, exact.cdf(TS))


@pytest.mark.parametrize("method", [None, PATHS], ids=["grid", "paths"])
def test_a_schedule_that_changes_the_clock(method):
    """From t = 4 everything happens four times as fast."""
    forces = {"v": dme.Step(4, -0.1, -0.4), "sigma": dme.Step(4, 0.5, 1)}
    hit = dme.first_passage(WALK, forces, TS, dme.Point(2), below=0, method=method)
    law = inverse_gaussian(2, 0.1, 0.5)
    exact = law.cdf(TS + 3 * np.maximum(TS - 4, 0))
    early = integrate.quad(law.sf, 0, 4)[0]
    if method is None:
        np.testing.assert_allclose(hit.below, exact, atol=1e-3)
    else:
        assert_within_noise(hit, hit.below, exact)
    tolerance = 1e-3 if method is None else 0.03
    assert hit.mean_time == pytest.approx(early + (20 - early) / 4, rel=tolerance)


def test_a_level_that_may_never_be_reached():
    hit = dme.first_passage(WALK, FALLING | {"v": 0.1}, 50 * TS, dme.Point(2), below=0)
    assert hit.below[-1] == pytest.approx(np.exp(-1.6), rel=1e-3)
    assert hit.mean_time == np.inf


def test_the_mean_time_over_a_high_barrier():
    def slope(y):
        return np.sqrt(np.pi) * np.exp(y**2) * 2 * stats.norm.cdf(np.sqrt(2) * y)

    hit = dme.first_passage(OU, {"mu": 0, "beta": 1}, [0, 1], dme.Point(0), above=6)
    assert hit.mean_time == pytest.approx(integrate.quad(slope, 0, 6)[0], rel=1e-3)


def test_a_start_beyond_the_level_has_reached_it():
    hit = dme.first_passage(WALK, FALLING, TS, dme.Point(-1), below=0)
    np.testing.assert_allclose(hit.below, 1)
    assert hit.mean_time == 0
    hit = dme.first_passage(OU, {"mu": 0, "beta": 0.5}, [0, 1], below=-1)
    assert hit.below[0] == pytest.approx(stats.norm.cdf(-1), rel=1e-6)
    hit = dme.first_passage(OU, {"mu": 0, "beta": 0.5}, [0, 1], below=40)
    np.testing.assert_allclose(hit.below, 1)
    assert hit.converged and hit.mean_time == 0


@pytest.mark.parametrize("method", [None, PATHS], ids=["grid", "paths"])
def test_extinction_counts_though_migrants_come_later(method):
    forces = {"r": 0.1, "lam": 0, "m": dme.Step(10, 0, 2)}
    hit = dme.first_passage(ISLAND, forces, TS, dme.Point(3), below=0, method=method)
    exact = np.exp(2 * 0.1 * 3 / np.expm1(-0.1 * np.array([2, 10, 10])))
    np.testing.assert_allclose(hit.below[1:], exact, atol=1e-2 if method else 4e-4)


@pytest.mark.parametrize("method", [None, PATHS], ids=["grid", "paths"])
def test_an_end_that_is_touched_though_migrants_free_it(method):
    """With no growth, 4n is a squared Bessel process, which first vanishes at 2n/gamma."""
    for m in (0, 0.2, 0.45, 0.7):
        forces = {"r": 0, "lam": 0, "m": m}
        hit = dme.first_passage(ISLAND, forces, TS, dme.Point(3), 0, None, method)
        exact = (
            np.append(0, stats.gamma.sf(6 / TS[1:], 1 - 2 * m)) if m < 0.5 else 0 * TS
        )
        if method is None:
            np.testing.assert_allclose(hit.below, exact, atol=1e-3 * exact[-1] + 1e-12)
        else:
            assert_within_noise(hit, hit.below, exact)


def test_gradients_in_the_forces_the_start_and_the_level():
    @jax.jit
    def answers(p):
        forces = {"v": dme.Step(p[0], p[1], -0.3), "sigma": p[2]}
        method = dme.FokkerPlanck(512, rtol=1e-7)
        hit = dme.first_passage(WALK, forces, TS, dme.Point(p[3]), p[4], None, method)
        return jnp.stack([hit.below[2], hit.density[2], hit.mean_time])

    point = np.array([5, -0.1, 0.5, 2, 0.3])
    expected = central_difference(answers, point, 1e-2)
    np.testing.assert_allclose(jax.jacrev(answers)(point), expected, 5e-3, 2e-5)


def test_a_batch_of_levels_in_which_one_is_wrong():
    def passage(level):
        return dme.first_passage(WALK, FALLING, TS, dme.Point(2), level, throw=False)

    hits = jax.vmap(passage)(jnp.array([0, 1, np.nan]))
    exact = inverse_gaussian(np.array([2, 1]), 0.1, 0.5)
    np.testing.assert_allclose(hits.below[:2, -1], exact.cdf(20), rtol=1e-3)
    np.testing.assert_allclose(hits.mean_time, [20, 10, np.nan], rtol=1e-4)
    assert list(hits.ok) == [True, True, False] and "levels" in hits.message


@pytest.mark.parametrize("method", [None, PATHS], ids=["grid", "paths"])
def test_an_interval_says_what_its_ends_do(method):
    """Unit noise from a wall that reflects is half of a walk between two that absorb."""
    domain = dme.Interval(0, 1, ends=("absorb", "reflect"))
    model = dme.SDE(lambda x: 0.0, lambda x: 1.0, domain)
    solution = dme.solve(model, {}, TS / 10, dme.Point(1), method)
    exact = 2 * leaves_below(TS / 10, 1, 1e-9, 2)[0]
    tolerance = 1e-2 if method else 1e-3
    np.testing.assert_allclose(solution.extinction_probability, exact, atol=tolerance)
    with pytest.warns(RuntimeWarning, match=r"1 reflects.*above=level"):
        assert list(solution.fixation_probability) == [1, 0, 0, 0]


def test_the_extinction_probability_of_an_end_that_reflects_says_so():
    model = dme.SDE(lambda x: -0.1, lambda x: 0.5, (0, jnp.inf))
    solution = dme.solve(model, {}, TS, dme.Point(2), dme.FokkerPlanck())
    with pytest.warns(RuntimeWarning, match=r"0 reflects.*first_passage.*Interval"):
        assert not np.any(solution.extinction_probability)


def test_questions_that_have_no_answer():
    problem = WALK, FALLING, TS, dme.Point(2)
    with pytest.raises(ValueError, match="needs a level"):
        dme.first_passage(*problem)
    with pytest.raises(ValueError, match="two times or more"):
        dme.first_passage(WALK, FALLING, [2050], dme.Point(2), below=0)
    with pytest.raises(TypeError, match="DME cannot give a first passage"):
        dme.first_passage(*problem, below=0, method=dme.DME())
    with pytest.raises(dme.SolveError, match="`below` under `above`"):
        dme.first_passage(WALK, FALLING, TS, dme.Point(2), below=3, above=1)
    with pytest.raises(Exception, match="has no gradient"):
        jax.grad(lambda a: dme.first_passage(*problem, a, None, PATHS).below[-1])(0.0)
