import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import integrate, stats

import jaxdme as dme
from jaxdme.methods.paths import schemes

from ...helpers import (
    AFTER,
    BEFORE,
    ISLAND,
    OU,
    PERIODIC,
    STEPS,
    central_difference,
    periodic_forces,
)

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
MANY = dme.Ensemble(KEY, 100_000)


@pytest.mark.optimise
@pytest.mark.parametrize("name", [*STEPS, *PERIODIC])
@pytest.mark.quick
def test_reference_cases(name):
    case = (STEPS | PERIODIC)[name]
    forces = case["after"] if name in STEPS else periodic_forces(name)
    solution = dme.solve(ISLAND, forces, case["ts"], case["before"], MANY)
    assert (
        np.max(np.abs(solution.mean - np.array(case["mean"])) / solution.standard_error)
        < 4
    )


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_the_random_bits_are_jaxs(generator):
    for seed, shape in enumerate([(), (5,), (300, 7)]):
        key = jax.random.fold_in(jax.random.key(seed, impl=generator), 1)
        expected = jax.random.bits(key, shape, jnp.uint32)
        np.testing.assert_array_equal(schemes.random_bits(key, shape), expected)


def test_a_steps_mean_and_variance_are_of_third_order_for_quadratic_coefficients():
    """The generator maps powers of x to powers, so its exponential is a plain series."""
    x, drift, noise = 0.8, Polynomial([1, 0.5, -0.7]), Polynomial([0.3, 0.4, 0.2])
    u, weights = np.polynomial.legendre.leggauss(8)
    line = dme.Interval(-np.inf, np.inf)
    expansions = [
        schemes.Expansion(*(jnp.asarray(a.deriv(k)(x)) for k in range(3)))
        for a in (drift, noise)
    ]

    def errors(h):
        exact = []
        for term in Polynomial([0, 1]), Polynomial([0, 0, 1]):
            exact.append(0)
            for k in range(1, 9):
                exact[-1] += term(x)
                term = (drift * term.deriv() + noise * term.deriv(2) / 2) * h / k
        after = schemes.second_order(x, *expansions, h, u, schemes.Ends(line, []))
        return np.abs([weights @ after / 2, weights @ after**2 / 2] - np.array(exact))

    assert np.all(errors(0.01) / errors(0.005) > 15)


def test_the_noise_has_normal_moments():
    for power, expected in [(2, 1), (4, 3)]:
        moment = integrate.quad(
            lambda u, k: (schemes.LINEAR * u + schemes.CUBIC * u**3) ** k,
            0,
            1,
            (power,),
        )
        assert moment[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.optimise
@pytest.mark.parametrize(("scheme", "order"), [("second-order", 2), ("euler", 1)])
def test_weak_order(scheme, order, monkeypatch):
    # With these terms the bias here is lost in the noise. They have a test of their own.
    monkeypatch.setattr(schemes, "_third_order", lambda *_: (0, 0))
    forces, start = [1.0, 0.01, 3.0], dme.Point(10)
    exact = dme.solve(ISLAND, forces, [0, 2], start, dme.DME(rtol=1e-9)).mean[1]

    def bias(dt):
        method = dme.Ensemble(KEY, 4_000_000, scheme=scheme, dt=dt)
        return abs(dme.solve(ISLAND, forces, [0, 2], start, method).mean[1] - exact)

    assert np.log2(bias(2 / 3) / bias(1 / 3)) == pytest.approx(order, abs=0.35)


@pytest.mark.optimise
@pytest.mark.parametrize(
    ("model", "forces"),
    [
        (dme.CoxIngersollRoss(1), {"kappa": 1, "theta": 0.1}),
        (
            dme.CustomSDE(
                {"a": lambda n: 1.0, "b": lambda n: -n}, lambda n: n, (0, jnp.inf)
            ),
            [0.1, 1],
        ),
    ],
)
def test_no_bias_at_a_boundary_that_is_reached(model, forces):
    solution = dme.solve(model, forces, [0, 12], dme.Point(0), MANY)
    assert abs(solution.mean[1] - 0.1) < 4 * solution.standard_error[1]
    assert solution.variance[1] == pytest.approx(0.05, rel=0.07)  # Four standard errors
    assert solution.final.xs.min() > 0


@pytest.mark.optimise
@pytest.mark.parametrize("s", [0.0, 0.02])
def test_fixation_is_kimuras(s):
    method = dme.Ensemble(KEY, 20_000, keep_paths=True)
    solution = dme.solve(
        dme.WrightFisher(100), [s, 0, 0], [0, 3000], dme.Point(0.2), method
    )
    kimura = np.expm1(-80 * s) / np.expm1(-400 * s) if s else 0.2
    assert solution.fixation_probability[1] == pytest.approx(kimura, abs=0.012)


def test_answers_without_kept_paths_come_from_the_same_paths(capsys):
    def solved(keep, key=KEY):
        method = dme.Ensemble(key, 500, keep_paths=keep)
        return dme.solve(
            ISLAND, AFTER, [0, 2, 5], dme.Samples([5, 20]), method, progress=keep
        )

    kept, lean = solved(True), solved(False)
    assert lean.paths is None and kept.paths.shape == (3, 500)
    np.testing.assert_allclose(lean.mean, np.mean(kept.paths, axis=1), rtol=1e-12)
    np.testing.assert_allclose(
        lean.quantile(0.3), np.quantile(kept.paths, 0.3, axis=1), rtol=1e-12
    )
    np.testing.assert_array_equal(lean.mean, solved(False).mean)
    assert solved(False, jax.random.key(1)).mean[1] != lean.mean[1]
    assert "Solving" in capsys.readouterr().err


@pytest.mark.quick
def test_pathwise_gradient():
    def mean(p):
        forces = {"r": p[0], "lam": dme.Step(p[1], 0.005, 0.002), "m": 3.0}
        method = dme.Ensemble(KEY, 200, dt=0.3, max_steps=64)
        return dme.solve(ISLAND, forces, [0, 5], dme.Point(p[2]), method).mean[1]

    both, p = jax.jit(jax.value_and_grad(mean)), np.array([0.1, 2.0, 30.0])
    np.testing.assert_allclose(
        both(p)[1], central_difference(lambda p: both(p)[0], p), rtol=1e-6
    )


def test_simulated_increments_are_normal_and_noisy():
    t, noise = np.arange(100.0), dme.GaussianNoise(0.5)
    exact, noisy = (
        dme.simulate(OU, [0, -1], t, KEY, noise=n, groups=50) for n in (None, noise)
    )
    x = np.reshape(exact.x, (50, 100))
    shocks = (x[:, 1:] - np.exp(-1) * x[:, :-1]) / np.sqrt((1 - np.exp(-2)) / 2)
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 0.01
    assert np.std(noisy.x - exact.x) == pytest.approx(0.5, rel=0.04)
    assert len(noisy.labels) == 50


def test_bad_input():
    with pytest.raises(TypeError, match=r"jax.random.key\(0\)"):
        dme.Ensemble(0)
    with pytest.raises(ValueError, match="over the limit"):
        dme.solve(
            ISLAND,
            AFTER,
            np.arange(1e4),
            BEFORE,
            dme.Ensemble(KEY, 10**6, keep_paths=True),
        )
    with pytest.raises(dme.SolveError, match=r"Point at -1.*\[0, inf\]"):
        dme.solve(ISLAND, AFTER, [0, 1], dme.Point(-1), MANY)
