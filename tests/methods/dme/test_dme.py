import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
    periodic_forces,
    relative_error,
)

pytestmark = pytest.mark.long

TIGHT = dme.DME(rtol=1e-10)
TS = np.linspace(0, 100, 21)
# The approximation's own error in the mean, by an independent implementation.
KNOWN_ERRORS = {
    "paper-black": (1.4e-4, 7e-5),
    "paper-blue": (2e-6, 2e-6),
    "paper-green": (2e-5, 8e-6),
    "paper-reversed": (2e-4, 9e-5),
    "large-capacity": (7e-4, 5e-4),
    "collapse": (1e-4, 9e-6),
    "invasion": (3e-2, 2e-2),
    "migration-falls": (None, 4e-3),
    "migration-rises": (None, 4e-4),
    "near-extinction": (None, 4e-2),
}


def solve_step(name, method, **options):
    case = STEPS[name]
    return dme.solve(ISLAND, case["after"], TS, case["before"], method, **options)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("closure", ["observables", "moments"])
@pytest.mark.quick
def test_steps(name, closure):
    known = KNOWN_ERRORS[name][closure == "moments"]
    if known is None:
        with pytest.raises(dme.SolveError, match=r'm = 0\.[12].*closure="moments"'):
            solve_step(name, dme.DME(closure))
        return
    solution = solve_step(name, dme.DME(closure))
    assert relative_error(solution.mean, STEPS[name]["mean"]) < 2 * known + 1e-5
    assert solution.stats["num_steps"] <= 500


@pytest.mark.parametrize("name", ["paper-black", "paper-blue"])
def test_effective_forces(name):
    forces = solve_step(name, TIGHT).effective_forces
    assert relative_error(forces, STEPS[name]["effective_forces"]) < 1e-6


@pytest.mark.parametrize("name", PERIODIC)
@pytest.mark.quick
def test_periodic(name):
    case = PERIODIC[name]
    solution = dme.solve(
        ISLAND, periodic_forces(name), case["ts"], BEFORE, method=dme.DME()
    )
    assert relative_error(solution.mean, case["mean"]) < 2e-3


@pytest.mark.parametrize("amplitude", [0.0, 0.4])
@pytest.mark.parametrize(("mu0", "beta0"), [(1.2, 0.7), (0.6, 0.5), (0.1, 0.45)])
@pytest.mark.quick
def test_ornstein_uhlenbeck_is_exact(mu0, beta0, amplitude):
    beta, sigma, omega, t = 0.7, 0.1, 2 * np.pi / 3, np.linspace(0, 10, 41)
    forces = {"mu": dme.Sinusoid(1, amplitude, 3), "beta": beta}
    start = {"mu": mu0, "beta": beta0}
    solution = dme.solve(dme.OrnsteinUhlenbeck(sigma), forces, t, start, TIGHT)
    decay = np.exp(-beta * t)
    wave = beta * np.sin(omega * t) - omega * np.cos(omega * t) + omega * decay
    mean = 1 + (mu0 - 1) * decay + amplitude * beta * wave / (beta**2 + omega**2)
    variance = sigma**2 / 2 * (decay**2 / beta0 + (1 - decay**2) / beta)
    np.testing.assert_allclose(solution.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(solution.variance, variance, rtol=1e-8)


def test_a_population_of_a_million_follows_the_logistic_curve():
    solution = dme.solve(
        ISLAND, [0.5, 5e-7, 2], TS / 10, [0.5, 1e-6, 2], method=dme.DME()
    )
    assert relative_error(solution.mean, 1e6 / (1 + np.exp(-0.05 * TS))) < 2e-5


def test_a_ramp_at_irregular_times():
    t = np.array([0, 0.01, 0.7, 0.71, 3, 9.5])
    solution = dme.solve(
        OU, {"mu": dme.Function(lambda t: t), "beta": 1}, t, method=dme.DME()
    )
    np.testing.assert_allclose(solution.mean, t - 1 + np.exp(-t), atol=1e-6)


def test_a_brief_pulse_is_not_stepped_over():
    pulse = dme.PiecewiseConstant([50, 50.01], [0, 100, 0])
    solution = dme.solve(OU, {"mu": pulse, "beta": 1}, [0, 51], method=dme.DME())
    assert solution.mean[1] == pytest.approx(0.369725, abs=2e-6)


def test_forms_of_ts():
    expected = dme.solve(ISLAND, AFTER, TS, BEFORE, method=dme.DME()).mean
    for ts in (list(range(0, 101, 5)), jnp.arange(0, 101, 5), 1959 + TS):
        np.testing.assert_allclose(
            dme.solve(ISLAND, AFTER, ts, BEFORE, method=dme.DME()).mean,
            expected,
            rtol=1e-12,
        )
    only_start = dme.solve(ISLAND, AFTER, [0], BEFORE, method=dme.DME())
    assert only_start.mean == pytest.approx([17.76638725])


def test_one_compilation_for_many_values():
    traces = []

    class Counted(dme.OrnsteinUhlenbeck):
        def stationary_law(self, alpha):
            traces.append(None)
            return super().stationary_law(alpha)

    for i in range(1, 11):
        forces, method = {"mu": 0.1 * i, "beta": i}, dme.DME(rtol=1e-6 / i)
        dme.solve(Counted(1.0 / i), forces, [0, 1.5 * i], AT_ZERO, method)
    assert len(traces) == 1


@pytest.mark.quick
def test_a_point_start():
    t = np.array([0, 0, 0.1, 1, 5])
    solution = dme.solve(OU, {"mu": 1, "beta": 1}, t, dme.Point(3), TIGHT)
    np.testing.assert_allclose(solution.mean, 1 + 2 * np.exp(-t), rtol=1e-8)
    np.testing.assert_allclose(solution.variance, (1 - np.exp(-2 * t)) / 2, rtol=1e-8)
    np.testing.assert_array_equal(solution.cdf([2.9999, 3])[0], [0, 1])


@pytest.mark.parametrize("x", [0.0, 0.01, 2.0, 500.0])
def test_a_point_start_beside_a_singular_end(x):
    t, theta = np.array([0, 0.1, 1, 5]), 0.1
    forces = {"kappa": 1, "theta": theta}
    solution = dme.solve(
        dme.CoxIngersollRoss(1), forces, t, dme.Point(x), dme.DME("moments")
    )
    decay = np.exp(-t)
    variance = x * decay * (1 - decay) + theta * (1 - decay) ** 2 / 2
    np.testing.assert_allclose(
        solution.mean, theta + (x - theta) * decay, rtol=1e-4, atol=1e-12
    )
    np.testing.assert_allclose(solution.variance, variance, rtol=1e-4)


def test_samples_are_matched_in_mean_and_variance():
    rng = np.random.default_rng(0)
    for xs in (
        rng.gamma(5, 4, 400),
        rng.uniform(10, 20, 400),
        np.repeat([0.0, 80.0], 200),
    ):
        solution = dme.solve(ISLAND, AFTER, TS, dme.Samples(xs), dme.DME("moments"))
        assert solution.mean[0] == pytest.approx(xs.mean(), rel=1e-4)
        assert solution.variance[0] == pytest.approx(xs.var(), rel=1e-2)
        assert solution.mean[-1] == pytest.approx(68.9535, rel=1e-4)


def test_what_a_solution_answers():
    solution = solve_step("paper-black", TIGHT)
    law = ISLAND.stationary(solution.effective_forces[3])
    x = np.array([30.0, 70.0])
    np.testing.assert_allclose(solution.density(x)[3], law.density(x))
    np.testing.assert_allclose(solution.cdf(solution.quantile(0.3)[3])[3], 0.3)
    np.testing.assert_allclose(
        solution.expect(jnp.log), solution.observables[:, 2], rtol=1e-7
    )
    assert solution.to_dataframe()["effective_m"].iloc[0] == pytest.approx(1)
    assert "17.7664 → 68.9535" in repr(solution)


def test_a_double_well_relaxes_to_its_stationary_law():
    model, after = DoubleWell(), [1.0, 2.0, 1.0]
    solution = dme.solve(model, after, [0, 0.1, 40], dme.Point(-1.0), method=dme.DME())
    x = np.linspace(-4, 4, 4001)
    weights = np.exp(x + 2 * x**2 - x**4)
    assert solution.mean[1] == pytest.approx(-0.94, abs=0.02)
    assert solution.mean[2] == pytest.approx(np.average(x, weights=weights), abs=1e-5)


def test_a_failure_spares_the_rest_of_its_batch():
    def final(r, lam):
        forces = {"r": r, "lam": lam, "m": 3.0}
        return dme.solve(
            ISLAND, forces, [0.0, 5.0], BEFORE, throw=False, method=dme.DME()
        )

    def total(r, lams):
        batch = jax.vmap(final, (None, 0))(r, lams)
        return jnp.sum(jnp.where(batch.ok, batch.mean[:, 1], 0)), batch

    gradient = jax.jit(jax.grad(total, has_aux=True))
    mixed, batch = gradient(0.1, jnp.array([0.002, -1.0, jnp.nan]))
    clean, _ = gradient(0.1, jnp.full(3, 0.002))
    assert batch.status.tolist() == [
        0,
        dme.Status.BAD_PARAMETERS,
        dme.Status.BAD_PARAMETERS,
    ]
    assert np.isnan(batch.mean[1:]).all()
    assert mixed == pytest.approx(float(clean) / 3, rel=1e-12)
    assert batch.cdf([20.0]).shape == (3, 2, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"forces": AFTER | {"lam": -1}}, "lam = -1 is not allowed"),
        ({"forces": AFTER | {"m": -1}}, "m = -1 is not allowed"),
        ({"forces": AFTER | {"r": np.nan}}, "r = nan"),
        (
            {"forces": AFTER | {"m": 0}, "method": dme.DME()},
            "cannot be normalised.*m = 0",
        ),
        ({"forces": AFTER | {"m": 0.5}, "method": dme.DME()}, "m = 0.5.*moments"),
        ({"forces": AFTER | {"lambda": 1}}, "Did you mean 'lam'"),
        ({"forces": AFTER | {"r": [1, 2]}}, r"r must be one number.*\(2,\)"),
        ({"forces": AFTER | {"r": np.sin}}, "Wrap it in jaxdme.Function"),
        ({"forces": [1, 2]}, r"shape \(3,\)"),
        ({"initial": BEFORE | {"lam": -2}}, "^lam = -2.*in `initial`"),
        ({"initial": 20}, r"Point\(20\)"),
        ({"ts": TS[::-1]}, r"ts\[0\] = 100 is followed by 95"),
        ({"ts": 100}, "list of times"),
        ({"method": dme.DME}, r"write DME\(...\)"),
    ],
)
@pytest.mark.quick
def test_bad_input(changes, message):
    arguments = {"forces": AFTER, "ts": TS, "initial": BEFORE} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        dme.solve(ISLAND, **arguments)


def test_a_schedule_that_leaves_its_range_is_caught_in_time():
    forces = periodic_forces("slow")
    forces["lam"] = forces["lam"].parts[0] + dme.Sinusoid(1e-3, 2e-3, 200)
    with pytest.raises(dme.SolveError, match=r"^lam = -.*at t = 1[12]\d"):
        dme.solve(ISLAND, forces, PERIODIC["slow"]["ts"], BEFORE, method=dme.DME())


@pytest.mark.quick
def test_failures_raise_under_jit():
    with pytest.raises(Exception, match="outside its range"):
        jax.jit(
            lambda b: dme.solve(OU, {"mu": 0, "beta": b}, [0, 1], method=dme.DME()).mean
        )(-1.0).block_until_ready()


def test_a_noise_level_that_jumps():
    t, model = np.array([0, 1, 1.5, 4]), dme.OrnsteinUhlenbeck(dme.Step(1, 1.0, 3.0))
    variance = 4.5 - 4 * np.exp(-2 * np.maximum(t - 1, 0))
    np.testing.assert_allclose(
        dme.solve(model, AT_ZERO, t, method=TIGHT).variance, variance, rtol=1e-8
    )
