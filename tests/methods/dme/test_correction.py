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
    STEPS,
    DoubleWell,
    random_islands,
    relative_error,
)

pytestmark = pytest.mark.long

TENTH = dme.DME("moments", order=10, rtol=1e-9)
TS = np.linspace(0, 100, 21)


def step(name, method=TENTH, **options):
    return dme.solve(
        ISLAND, STEPS[name]["after"], TS, STEPS[name]["before"], method, **options
    )


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.quick
def test_corrected_mean(name):
    solution, case = step(name, throw=False), STEPS[name]
    assert relative_error(solution.mean, case["mean"]) < (
        1e-6 if "paper" in name else 2e-3
    )
    for estimate, true in [
        (solution.mean_error, solution.plain.mean - np.array(case["mean"])),
        (solution.variance_error, solution.plain.variance - np.array(case["variance"])),
    ]:
        worst = np.argmax(np.abs(true))
        assert estimate[worst] / true[worst] == pytest.approx(1, abs=0.1)


def test_random_steps_against_a_grid():
    rng, gains = np.random.default_rng(1), []
    for before, after in zip(
        random_islands(rng, 12), random_islands(rng, 12), strict=True
    ):
        solution = dme.solve(ISLAND, after, TS, before, TENTH, throw=False)
        coarse, fine = (
            dme.solve(ISLAND, after, TS, before, dme.FokkerPlanck(n, rtol=1e-6)).mean
            for n in (400, 800)
        )
        exact = (4 * fine - coarse) / 3
        true = relative_error(solution.plain.mean, exact)
        estimate = np.max(np.abs(solution.mean_error / exact))
        assert 0.5 < estimate / true < 2 or not solution.converged
        gains.append(true / relative_error(solution.mean, exact))
    assert np.median(gains) > 100


def test_every_answer_is_corrected():
    solution = step("migration-falls")
    np.testing.assert_allclose(solution.expect(lambda n: n), solution.mean, rtol=1e-8)
    np.testing.assert_allclose(solution.observables[:, 0], solution.mean, rtol=1e-8)
    x = np.linspace(1e-3, 400, 2000)
    assert solution.density(x).min() >= 0
    assert np.all(np.diff(solution.cdf(x), axis=1) >= -1e-8)  # Quadrature across a kink
    half = dme.solve(
        ISLAND,
        STEPS["near-extinction"]["after"],
        TS / 2,
        STEPS["near-extinction"]["before"],
        TENTH,
    )
    rest = dme.solve(
        ISLAND, STEPS["near-extinction"]["after"], TS / 2, half.final, TENTH
    )
    assert rest.mean[-1] == pytest.approx(
        STEPS["near-extinction"]["mean"][-1], rel=1e-3
    )


def test_ornstein_uhlenbeck_has_no_error():
    forces, method = (
        {"mu": dme.Sinusoid(1, 2, 3), "beta": 2},
        dme.DME(order=6, rtol=1e-9),
    )
    solution = dme.solve(OU, forces, TS / 10, dme.Point(4), method)
    assert solution.converged
    assert np.max(np.abs(solution.mean_error)) < 1e-9
    assert np.max(np.abs(solution.variance_error)) < 1e-9


def test_samples_enter_through_the_coefficients():
    xs, t = np.random.default_rng(0).gamma(4, 0.5, 300), np.array([0, 0.5, 1])
    solution = dme.solve(OU, AT_ZERO, t, dme.Samples(xs), dme.DME(order=6, rtol=1e-9))
    third = (
        solution.expect(lambda x: x**3)
        - solution.mean**3
        - 3 * solution.mean * solution.variance
    )
    np.testing.assert_allclose(third, stats.moment(xs, 3) * np.exp(-3 * t), rtol=1e-6)


def test_a_correction_that_has_not_converged_says_so():
    with pytest.warns(RuntimeWarning, match="not converged"):
        solution = dme.solve(
            DoubleWell(), [0, 8, 4], [0, 1, 5], [6, 8, 4], dme.DME(order=2)
        )
    assert not solution.converged and "not converged" in repr(solution)


def test_a_converged_correction_that_leaves_much_says_so():
    """Half of these stocks collapse. Plain DME loses the others, and misses by 27,000."""
    stock = dme.SDE(
        lambda x, h: 0.6 * x * (1 - x / 8e4) * (x - 6e3) / (x + 6e3) - h * x,
        lambda x: 0.15 * x,
        (0, np.inf),
    )
    problem = stock, {"h": dme.Step(20, 0.3, 0.1)}, np.arange(51), dme.Point(6e4)
    with pytest.warns(RuntimeWarning, match="may still be off by 0.2"):
        solution = dme.solve(*problem, dme.DME(order=10))
    paths = dme.solve(*problem, dme.Ensemble(jax.random.key(0), 10_000))
    assert solution.converged
    assert abs(solution.mean[-1] - paths.mean[-1]) > 0.1 * np.sqrt(paths.variance[-1])


def test_automatic_order():
    def method(tolerance):
        return dme.DME("moments", "auto", tolerance=tolerance)

    easy, hard = (
        step("paper-black", method(1e-4)),
        step("near-extinction", method(1e-3)),
    )
    assert easy.order < hard.order
    assert relative_error(easy.mean, STEPS["paper-black"]["mean"]) < 1e-4
    assert relative_error(hard.mean, STEPS["near-extinction"]["mean"]) < 1e-3
    with pytest.raises(dme.SolveError, match="Use `FokkerPlanck`"):
        step("invasion", method(1e-5))


def test_jit_vmap_and_grad():
    def error(r):
        solution = dme.solve(
            ISLAND, AFTER | {"r": r[0]}, [0, 8], BEFORE, dme.DME("moments", 6, 1e-10)
        )
        return solution.mean_error[1]

    both, r = jax.jit(jax.vmap(jax.value_and_grad(error))), np.array([[0.1], [0.2]])
    up, down = (both(r + change)[0] for change in (1e-4, -1e-4))
    np.testing.assert_allclose(both(r)[1][:, 0], (up - down) / 2e-4, rtol=1e-3)
