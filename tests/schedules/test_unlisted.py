"""No pulse or jump of a user's function is stepped over, though it is not listed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxdme as dme

SPAN = 100.0
BETA = 0.05
OU = dme.OrnsteinUhlenbeck(0.3)
KEY = jax.random.key(0)


def box(t, start, width):
    return jnp.where((t >= start) & (t < start + width), 1 / width, 0.0)


def bump(t, start, width):
    sd = width / 2.355
    return jnp.exp(-(((t - start) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def level(t, pulse):
    """A slow wave, a sharp pulse and a smooth one. Each pulse moves the mean by its size."""
    size, start, width = pulse.T
    pulses = size[0] * box(t, start[0], width[0]) + size[1] * bump(
        t, start[1], width[1]
    )
    return 2 * jnp.sin(t / 7) + pulses / BETA


def exact_mean(t, pulse):
    """From zero, for dx = β (level − x) dt + σ dW, at times outside the smooth pulse."""
    size, start, width = pulse.T
    w = 1 / 7
    wave = BETA * np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-BETA * t)
    within = np.clip(t - start[0], 0, width[0])
    sharp = np.exp(-BETA * (t - start[0])) * np.expm1(BETA * within) / (BETA * width[0])
    sd = width[1] / 2.355
    smooth = np.exp(-BETA * (t - start[1]) + (BETA * sd) ** 2 / 2)
    smooth *= stats.norm.cdf(t, start[1] + BETA * sd**2, sd)
    return 2 * BETA * wave / (BETA**2 + w**2) + size[0] * sharp + size[1] * smooth


def random_pulses(count):
    rng = np.random.default_rng(0)
    size = rng.choice([-1, 1], (count, 2)) * rng.uniform(0.2, 2, (count, 2))
    start = rng.uniform(3, 97, (count, 2))
    width = SPAN / 2000 * 10 ** np.maximum(rng.uniform(-1, 1, (count, 2)), 0)
    return np.stack([size, start, width], axis=-1)


def forces_of(pulse):
    return {"mu": dme.Function(lambda t: level(t, pulse)), "beta": BETA}


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (dme.DME(), 1e-4),
        (dme.FokkerPlanck(), 2e-3),
        # Four standard errors of the mean.
        (dme.Ensemble(KEY, 10_000), 0.04),
    ],
    ids=["DME", "grid", "paths"],
)
@pytest.mark.optimise
def test_pulses_at_random_places(method, tolerance):
    ts = np.linspace(0, SPAN, 5)

    @jax.jit
    def mean(pulse):
        return dme.solve(OU, forces_of(pulse), ts, dme.Point(0.0), method).mean

    for pulse in random_pulses(25):
        np.testing.assert_allclose(mean(pulse), exact_mean(ts, pulse), atol=tolerance)


def exact_log_likelihood(ts, y, pulse, noise):
    s, t = np.minimum.outer(ts, ts), np.maximum.outer(ts, ts)
    covariance = (
        0.3**2 / (2 * BETA) * (np.exp(BETA * (s - t)) - np.exp(-BETA * (s + t)))
    )
    covariance += noise**2 * np.eye(len(ts))
    seen = slice(0 if noise else 1, None)
    law = stats.multivariate_normal(exact_mean(ts, pulse)[seen], covariance[seen, seen])
    return law.logpdf(y[seen])


@pytest.mark.parametrize(
    ("method", "noise"),
    [
        (dme.TransitionMatrices(), 0.5),
        pytest.param(None, 0.0),
        pytest.param(
            dme.TransitionMatrices(128, domain=(-6, 6), substeps=2),
            0.0,
            marks=pytest.mark.long,
        ),
        pytest.param(dme.DME(), 0.5, marks=pytest.mark.long),
        pytest.param(dme.FokkerPlanck(), 0.5, marks=pytest.mark.long),
    ],
)
@pytest.mark.optimise
def test_likelihoods_see_pulses(method, noise):
    ts = np.linspace(0, SPAN, 21)
    y = np.sin(ts / 9)
    data = dme.TimeSeries(ts, y, noise=dme.GaussianNoise(noise) if noise else None)
    start = dme.Point(0.0) if noise else None

    @jax.jit
    def value(pulse):
        return dme.log_likelihood(OU, forces_of(pulse), data, start, method)

    for pulse in random_pulses(8):
        expected = exact_log_likelihood(ts, y, pulse, noise)
        assert value(pulse) == pytest.approx(expected, abs=0.02)


def test_a_crash_of_an_island():
    r = dme.Function(lambda t: jnp.where((t >= 41.2) & (t < 41.45), -7.9, 0.1))
    forces = {"r": r, "lam": 0.001, "m": 3.0}
    problem = dme.Island(), forces, np.arange(101.0), dme.Point(120.0)
    assert dme.solve(*problem).mean[42] == pytest.approx(19.38, abs=0.02)
    assert dme.first_passage(*problem, below=30).below[-1] > 0.98


@pytest.mark.long
def test_more_pulses_than_the_spare_room_of_matrices():
    starts = np.arange(100) + 0.3
    edges = np.stack([starts, starts + 0.06], axis=1).ravel()
    listed = dme.PiecewiseConstant(edges, np.arange(201) % 2 * -2.0 + 0.3)
    train = dme.Function(lambda t: jnp.where((t - 0.3) % 1 < 0.06, -1.7, 0.3))
    ts = np.linspace(0, SPAN, 11)
    data = dme.TimeSeries(ts, 40 + 5 * np.sin(ts).round(), noise=dme.PoissonNoise())

    def value(r):
        forces = {"r": r, "lam": 0.005, "m": 2.0}
        return float(dme.log_likelihood(dme.Island(), forces, data, dme.Point(40.0)))

    assert value(train) == pytest.approx(value(listed), abs=0.01)


class Kick(dme.Schedule):
    def value(self, t, piece):
        return box(t, 61.7, 0.05)


KICK = dme.Function(lambda t: box(t, 61.7, 0.05))
WALK = dme.SDE(lambda x, v: v, lambda x: 1.0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "forces", "moved"),
    [
        (WALK, {"v": Kick()}, 1),
        (WALK, {"v": dme.Response(KICK, 0.0, 2.0) * dme.Step(61.72, 1.0, 3.0)}, 4.4),
        (WALK, {"v": dme.Periodic(dme.Function(lambda t: box(t, 7, 0.05)), 10.0)}, 10),
        (WALK, {"v": dme.Function(KICK.f, jumps=[61.7])}, 1),
        (dme.SDE(lambda x, t: box(t, 61.7, 0.05), lambda x: 1.0), {}, 1),
    ],
    ids=["subclass", "nested", "periodic", "partly listed", "time of an SDE"],
)
def test_wherever_the_function_is(model, forces, moved):
    solution = dme.solve(model, forces, [0, SPAN], dme.Point(0.0), dme.DME())
    assert solution.mean[-1] == pytest.approx(moved, abs=1e-4)


@pytest.mark.long
def test_a_pulse_of_noise_in_float32_on_a_late_clock():
    def variance(t):
        return 1 + 20 * box(t, 2011.3, 0.0101)

    with jax.enable_x64(False):
        model = dme.SDE(lambda x: 0.0, variance=lambda x, v: v)
        forces = {"v": dme.Function(variance)}
        solution = dme.solve(model, forces, [2000, 2020], dme.Point(0.0), dme.DME())
        found = float(solution.variance[-1])
    # The clock has 83 ticks in the pulse.
    assert found == pytest.approx(40, abs=20 / 83 * 2)


def test_a_smooth_function_gets_no_more_steps_and_keeps_its_gradient():
    def solved(mu):
        forces = {"mu": mu, "beta": 1.0}
        return dme.solve(OU, forces, [0, 10], dme.Point(0.0), dme.DME())

    def mean(size):
        mu = dme.Function(lambda t: size * (jnp.sin(t) + box(t, 9.0, 0.005)))
        return solved(mu).mean[-1]

    wave = integrate.quad(lambda t: np.sin(t) * np.exp(t - 10), 0, 10)[0]
    expected = wave + np.exp(-1) * np.expm1(0.005) / 0.005
    assert jax.grad(mean)(2.0) == pytest.approx(expected, abs=1e-5)
    assert solved(dme.Function(jnp.sin)).stats["num_steps"] < 100
