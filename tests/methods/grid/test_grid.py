import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ...helpers import (
    AFTER,
    AT_ZERO,
    BEFORE,
    ISLAND,
    OU,
    PERIODIC,
    STEPS,
    DoubleWell,
    central_difference,
    periodic_forces,
    relative_error,
)

pytestmark = pytest.mark.long

GRID, FINE = dme.FokkerPlanck(), dme.FokkerPlanck(4096, rtol=1e-6)
TS = np.linspace(0, 100, 21)


@pytest.mark.parametrize("name", [*STEPS, *PERIODIC])
@pytest.mark.parametrize(("method", "tolerance"), [(GRID, 1e-3), (FINE, 1e-5)])
@pytest.mark.quick
def test_reference_cases(name, method, tolerance):
    case = (STEPS | PERIODIC)[name]
    forces = case["after"] if name in STEPS else periodic_forces(name)
    solution = dme.solve(ISLAND, forces, case["ts"], case["before"], method)
    assert relative_error(solution.mean, case["mean"]) < tolerance
    assert relative_error(solution.variance, case["variance"]) < 10 * tolerance
    assert np.max(np.abs(solution.masses.sum(axis=1) - 1)) < 1e-12
    assert solution.masses.min() >= 0


def test_second_order_in_space_at_a_singular_end():
    case = STEPS["near-extinction"]

    def error(cells):
        method = dme.FokkerPlanck(cells, domain=(0, 110), rtol=1e-8, tolerance=0.1)
        solution = dme.solve(ISLAND, case["after"], TS, case["before"], method)
        return relative_error(solution.mean, case["mean"])

    assert np.log2(error(50) / error(200)) / 2 == pytest.approx(2, abs=0.15)


def test_third_order_in_time():
    # The nodes depend on the steps. Under a linear drift they do not affect the mean.
    def solved(rtol):
        method = dme.FokkerPlanck(rtol=rtol)
        solution = dme.solve(ISLAND, [-0.3, 1e-15, 3], TS / 20, BEFORE, method)
        exact = 10 + (solution.mean[0] - 10) * np.exp(-1.5)
        return abs(solution.mean[-1] - exact), int(solution.stats["num_accepted_steps"])

    (coarse, few), (fine, many) = map(solved, (1e-7, 1e-9))
    assert np.log(coarse / fine) / np.log(many / few) > 2.7


def test_a_coarse_mesh_takes_few_steps():
    """Its ripples at the edge are not a law that escapes."""
    problem = (
        dme.OrnsteinUhlenbeck(1.0),
        {"mu": 0.0, "beta": 0.2},
        [0.0, 10.0],
        {"mu": 0.0, "beta": 2.0},
    )
    solution = dme.solve(*problem, dme.FokkerPlanck(16, rtol=1e-2), throw=False)
    assert solution.stats["num_steps"] <= 20
    assert solution.variance[1] == pytest.approx(2.5 - 2.25 * np.exp(-4), rel=2e-3)


def test_a_point_spreads_without_ringing():
    t = np.linspace(0, 1, 11)
    solution = dme.solve(OU, AT_ZERO, t, dme.Point(0), GRID)
    variance = (1 - np.exp(-2 * t)) / 2
    np.testing.assert_allclose(solution.variance, variance, rtol=2e-3)
    x, exact = np.linspace(-3, 3, 301), stats.norm(0, np.sqrt(variance[1]))
    density = solution.density(x)
    assert density.min() >= 0
    np.testing.assert_allclose(density[1], exact.pdf(x), atol=2e-3)
    np.testing.assert_allclose(solution.cdf(x)[1], exact.cdf(x), atol=5e-4)
    np.testing.assert_allclose(
        solution.quantile([0.1, 0.7])[1], exact.ppf([0.1, 0.7]), atol=1e-3
    )


def test_the_grid_covers_a_jump_or_says_that_it_does_not():
    t, far = np.array([0, 1, 5]), {"mu": 10, "beta": 1}
    solution = dme.solve(OU, far, t, AT_ZERO, GRID)
    np.testing.assert_allclose(solution.mean, 10 * (1 - np.exp(-t)), atol=1e-3)
    with pytest.raises(dme.SolveError, match="grid is too small"):
        dme.solve(OU, far, t, AT_ZERO, dme.FokkerPlanck(domain=(-4, 4)))
    solution = dme.solve(OU, {"mu": 1000, "beta": 1}, t, AT_ZERO, GRID)
    np.testing.assert_allclose(solution.mean, 1000 * (1 - np.exp(-t)), atol=1e-3)


def test_a_grid_that_is_of_no_use_is_refused():
    problem = dme.WrightFisher(1e6), [0.01, 0, 0], [0, 600], dme.Point(0.1)
    with pytest.raises(dme.SolveError, match="cells are too few"):
        dme.solve(*problem, dme.FokkerPlanck(8))


def test_separate_states_spread_no_faster_than_they_should():
    x = np.random.default_rng(0).normal(3, 2, 4000)
    t = np.array([0, 0.1, 1])
    solution = dme.solve(OU, AT_ZERO, t, dme.Samples(x), GRID)
    exact = 0.5 + (x.var() - 0.5) * np.exp(-2 * t)
    np.testing.assert_allclose(solution.variance, exact, rtol=3e-4)
    assert solution.method.cells is None


def test_the_grid_stops_where_time_runs_out():
    t = np.array([0, 1, 5])
    for n in (0, 1e4):  # The capacity is a billion.
        solution = dme.solve(
            ISLAND, [0.1, 1e-10, 3], t, dme.Point(n), dme.FokkerPlanck(2048)
        )
        np.testing.assert_allclose(
            solution.mean, (n + 30) * np.exp(0.1 * t) - 30, rtol=1e-3
        )


def test_a_brief_pulse():
    pulse = dme.PiecewiseConstant([50, 50.01], [0, 100, 0])
    solution = dme.solve(OU, {"mu": pulse, "beta": 1}, [0, 51], method=GRID)
    assert solution.mean[1] == pytest.approx(0.369725, abs=1e-4)


@pytest.mark.parametrize("s", [0.0, 0.02, -0.01])
def test_fixation_is_kimuras(s):
    forces = {"s": s, "u": 0, "v": 0}
    solution = dme.solve(dme.WrightFisher(100), forces, [0, 6000], dme.Point(0.2), GRID)
    kimura = np.expm1(-400 * s * 0.2) / np.expm1(-400 * s) if s else 0.2
    assert solution.fixation_probability[1] == pytest.approx(kimura, abs=2e-5)
    assert solution.extinction_probability[1] == pytest.approx(1 - kimura, abs=2e-5)


def test_extinction_through_time_is_fellers():
    t, r, n = np.array([0, 1, 5]), -0.1, 3.0
    solution = dme.solve(ISLAND, [r, 1e-10, 0], t, dme.Point(n), dme.FokkerPlanck(2048))
    exact = np.exp(2 * r * n / np.expm1(-r * t[1:]))
    np.testing.assert_allclose(solution.extinction_probability, [0, *exact], atol=1e-4)
    assert solution.observables[1, 2] == -np.inf


def test_a_singular_stationary_law_stays_put():
    forces = [0.1, 0.004, 0.05]
    solution, law = (
        dme.solve(ISLAND, forces, TS, forces, GRID),
        ISLAND.stationary(forces),
    )
    np.testing.assert_allclose(solution.masses[-1], solution.masses[0], atol=1e-12)
    np.testing.assert_allclose(
        solution.observables[-1], ISLAND.expectations(forces), atol=0.02
    )
    np.testing.assert_allclose(
        solution.cdf([1e-9, 5])[-1], law.cdf([1e-9, 5]), rtol=1e-3
    )


def test_a_users_model_keeps_half_its_mass_in_each_well():
    solution = dme.solve(
        DoubleWell(), [0, 100, 50], [0, 1], dme.Samples([-0.5, 0.5]), GRID
    )
    assert solution.cdf(0.0)[1] == pytest.approx(0.5, abs=1e-3)
    assert solution.variance[1] == pytest.approx(0.99492, abs=1e-3)


@pytest.mark.quick
def test_gradients_in_forces_and_jump_times():
    def mean(p):
        forces = {"r": p[0], "lam": dme.Step(p[1], 0.005, p[2]), "m": p[3]}
        return dme.solve(
            ISLAND, forces, [0, 3, 9], BEFORE, dme.FokkerPlanck(rtol=1e-8)
        ).mean[-1]

    both, p = jax.jit(jax.value_and_grad(mean)), np.array([0.1, 3.0, 0.002, 0.4])
    np.testing.assert_allclose(
        both(p)[1], central_difference(lambda p: both(p)[0], p, 1e-3), rtol=2e-4
    )


def gillespie(rng, n, t, r, lam, m):
    clock, n = np.zeros(len(n)), n.astype(float)
    while (clock < t).any():
        births, deaths = n * (1 + r) / 2 + m, n * (1 - r) / 2 + lam * n**2
        clock += rng.exponential(size=len(n)) / (births + deaths)
        n += (clock < t) * np.where(
            rng.uniform(size=len(n)) < births / (births + deaths), 1, -1
        )
    return n


@pytest.mark.quick
def test_birth_death_against_gillespie():
    n = gillespie(np.random.default_rng(0), np.full(40_000, 4), 6, 0.2, 0.01, 0.3)
    solution = dme.solve(
        ISLAND, [0.2, 0.01, 0.3], [0, 6], dme.Point(4), dme.BirthDeath(200)
    )
    assert abs(solution.mean[1] - n.mean()) < 4 * stats.sem(n)
    assert abs(solution.variance[1] - n.var()) < 4 * stats.sem((n - n.mean()) ** 2)
    states = np.arange(40)
    assert (
        np.max(np.abs(solution.cdf(states)[1] - (n[:, None] <= states).mean(axis=0)))
        < 0.01
    )


def test_birth_death_checks_its_truncation_and_its_model():
    still = dme.solve(ISLAND, AFTER, [0, 50], method=dme.BirthDeath(200))
    assert still.mean[1] == pytest.approx(float(still.mean[0]), rel=1e-9)
    with pytest.raises(dme.SolveError, match="Raise BirthDeath's `largest`"):
        dme.solve(ISLAND, [0.5, 0.002, 1], [0, 50], dme.Point(4), dme.BirthDeath(200))
    with pytest.raises(TypeError, match="no chain on the integers"):
        dme.solve(OU, AT_ZERO, [0, 1], method=dme.BirthDeath())


@pytest.mark.parametrize("before", [49.0, 50.0])
def test_a_pulse_after_a_save_time_is_not_held_against_it(before):
    forces = {"mu": dme.PiecewiseConstant([50, 50.01], [0, 100, 0]), "beta": 1}
    solution = dme.solve(OU, forces, [0, before, 51], method=dme.FokkerPlanck())
    np.testing.assert_allclose(solution.mean, [0, 0, 0.369725], atol=2e-3)
