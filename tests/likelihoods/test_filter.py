import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ..helpers import BEFORE, ISLAND, OU, central_difference, kalman, ou_path

RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 30, 24))
T[5] = T[4]  # replicates
Y = ou_path(RNG, T, 1.0, 0.7, 0.5) + RNG.normal(0, 0.2, 24)
P = np.array([1.0, 0.7, 0.5, 0.2])


@jax.jit
@jax.value_and_grad
def noisy_ou(p, t, y):
    data = dme.TimeSeries(t, y, noise=dme.GaussianNoise(p[3]))
    model, method = dme.OrnsteinUhlenbeck(p[2]), dme.DME(rtol=1e-10)
    return dme.log_likelihood(model, {"mu": p[0], "beta": p[1]}, data, method=method)


@pytest.mark.parametrize("missing", [[], [0, 7, 23]])
def test_value_and_gradient_equal_a_kalman_filter(missing):
    y = Y.copy()
    y[missing] = np.nan
    value, gradient = noisy_ou(P, T, y)

    def exact(p):
        return kalman(np.delete(T, missing), np.delete(Y, missing), *p)[0]

    assert value == pytest.approx(exact(P), abs=1e-7)
    np.testing.assert_allclose(gradient, central_difference(exact, P), rtol=1e-6)


def test_forces_out_of_range_give_minus_infinity_under_jit():
    value, gradient = noisy_ou(P * [1, -1, 1, 1], T, Y)
    assert value == -np.inf and not gradient.any()


def test_groups_of_unequal_length_add_up():
    group = np.array(["a", "b", "a"] * 8)
    data = dme.TimeSeries(
        T, Y, group, dme.GaussianNoise(np.where(group == "a", 0.2, 0.4))
    )
    found = dme.log_likelihood(dme.OrnsteinUhlenbeck(0.5), {"mu": 1, "beta": 0.7}, data)
    parts = [
        kalman(T[group == g], Y[group == g], *P[:3], sd)[0]
        for g, sd in [("a", 0.2), ("b", 0.4)]
    ]
    assert found == pytest.approx(sum(parts), abs=1e-6)


def test_counts_far_apart_are_negative_binomial():
    y = np.array([0, 3, 11, 1])
    data = dme.TimeSeries(40 * np.arange(4), y, noise=dme.PoissonNoise(0.5))
    model, method = dme.CoxIngersollRoss(2), dme.DME("moments", rtol=1e-6)
    found = dme.log_likelihood(model, {"kappa": 1, "theta": 6}, data, method=method)
    assert found == pytest.approx(stats.nbinom(3, 0.5).logpmf(y).sum(), abs=1e-4)


def test_replicate_samples_are_beta_binomial():
    data = dme.TimeSeries([0, 0], [0, 7], noise=dme.BinomialNoise([10, 20]))
    found = dme.log_likelihood(
        dme.WrightFisher(100), {"s": 0, "u": 1e-3, "v": 2e-3}, data
    )
    expected = stats.betabinom(10, 0.4, 0.8).logpmf(0) + stats.betabinom(
        20, 0.4, 10.8
    ).logpmf(7)
    assert found == pytest.approx(expected, abs=1e-6)


def test_noise_that_leaves_the_family_is_matched():
    x, y = np.linspace(1e-6, 30, 300_001), np.array([5.0, 5.3, 4.9])
    data = dme.TimeSeries([0, 0, 0], y, noise=dme.GaussianNoise(0.2))
    found = dme.log_likelihood(dme.CoxIngersollRoss(2), {"kappa": 1, "theta": 6}, data)
    joint = stats.gamma(3, scale=2).pdf(x) * stats.norm(x[:, None], 0.2).pdf(y).prod(
        axis=1
    )
    assert found == pytest.approx(np.log(np.trapezoid(joint, x)), abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dme.TimeSeries([0, 2, 1], [1, 2, 3]), "t = 2 is followed by 1"),
        (
            lambda: dme.TimeSeries([0, 4, 4], [1, 2, 3]),
            "two exact observations at t = 4",
        ),
        (lambda: dme.TimeSeries([0, 1], [1]), "each of the 2 times"),
        (lambda: dme.TimeSeries([0], [np.nan]), "Every value"),
        (lambda: dme.TimeSeries([0], [-1], noise=dme.PoissonNoise()), r"x\[0\] = -1"),
        (lambda: dme.TimeSeries([0], [0.3], noise=dme.BinomialNoise(9)), "a count"),
        (lambda: dme.GaussianNoise(-1), "sd = -1"),
        (
            lambda: dme.log_likelihood(
                OU, [0, -1], dme.TimeSeries([0], [1], noise=dme.PoissonNoise())
            ),
            "Choose another noise",
        ),
        (
            lambda: dme.log_likelihood(
                ISLAND,
                BEFORE | {"lam": -1},
                dme.TimeSeries([0], [1], noise=dme.PoissonNoise()),
            ),
            "lam = -1",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
