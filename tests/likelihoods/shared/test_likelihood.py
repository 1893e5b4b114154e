import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from jaxdme.likelihoods.shared.likelihood import shared_matrices
from jaxdme.policy import likelihoods as candidates
from jaxdme.policy.likelihoods import standard_setup

from ...helpers import BEFORE, ISLAND, central_difference
from .references import allele, kalman

pytestmark = pytest.mark.long

MATRICES = dme.TransitionMatrices()
OU = dme.OrnsteinUhlenbeck(0.8)
FORCES = {"mu": 0.5, "beta": 0.6}
COUNTS = dme.TimeSeries(
    np.arange(12),
    [20, 22, 22, 23, 20, 26, 28, 26, 22, 22, 17, 18],
    noise=dme.PoissonNoise(),
)


def _ragged(seed, groups=5):
    """Irregular times, some shared and some repeated, unequal lengths, missing values."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(2, 9, groups)
    t = np.concatenate([np.sort(rng.integers(0, 30, n)) / 4 for n in lengths])
    y = rng.normal(0.5, 0.7, len(t))
    y[rng.random(len(t)) < 0.1] = np.nan
    y[np.cumsum(lengths) - 1] = 0.3
    return t, y, np.repeat(np.arange(groups), lengths)


def _by_kalman(t, y, group, **arguments):
    parts = (group == g for g in np.unique(group))
    return sum(kalman(t[a], y[a], 0.4, **arguments) for a in parts)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.quick
def test_ragged_groups_against_a_kalman_filter(seed):
    t, y, group = _ragged(seed)
    data = dme.TimeSeries(t, y, group, dme.GaussianNoise(0.4))
    exact = _by_kalman(t, y, group, **FORCES, sigma=0.8)
    assert abs(dme.log_likelihood(OU, FORCES, data, method=MATRICES) - exact) < 1e-3


@pytest.mark.parametrize(
    ("mu", "sigma", "breaks"),
    [
        (dme.Step(2.6, 0.0, 1.0), 0.8, [2.6]),
        (dme.PiecewiseLinear([1.1, 3, 5.3], [0, 1, 0.2]), 0.8, [1.1, 3, 5.3]),
        (dme.Sinusoid(0.5, 1, 0.9), dme.Sinusoid(0.8, 0.2, 3.1), []),
        (dme.Periodic(dme.Step(0.7, 0, 1), 2), 0.8, [0.7, 2, 2.7, 4, 4.7, 6, 6.7]),
    ],
)
def test_schedules_against_a_kalman_filter(mu, sigma, breaks):
    t, y, group = _ragged(5, 3)
    data = dme.TimeSeries(t, y, group, dme.GaussianNoise(0.4), start=-0.5)
    model, forces = dme.OrnsteinUhlenbeck(sigma), FORCES | {"mu": mu}
    found = dme.log_likelihood(model, forces, data, dme.Point(1.0), MATRICES)
    mu, sigma = (
        jax.jit(lambda t, a=a: a(t)) if callable(a) else a for a in (mu, sigma)
    )
    given = {"mu": mu, "beta": 0.6, "sigma": sigma, "breaks": [*breaks, 0]}
    assert abs(found - _by_kalman(t, y, group, **given, start=(-0.5, 1, 0))) < 0.01


def test_steps_of_one_length_share_a_matrix_within_a_piece():
    """One break is on an observation, and two are within one gap."""
    t = np.tile(np.cumsum(np.tile([0.2, 0.2, 0.3], 14)), 2)
    y, group = np.random.default_rng(0).normal(0.5, 0.7, 84), np.repeat([0, 1], 42)
    data = dme.TimeSeries(t, y, group, dme.GaussianNoise(0.4))
    point = np.array([t[9], 5.14, 5.22, 0, 1, -1, 0.5])

    def forces(p):
        return FORCES | {"mu": dme.PiecewiseConstant(p[:3], p[3:])}

    def by_kalman(p):
        def mu(t):
            return p[3 + np.searchsorted(p[:3], t)]

        given = {"mu": mu, "beta": 0.6, "sigma": 0.8, "breaks": p[:3]}
        return _by_kalman(t, y, group, **given)

    shared, _ = shared_matrices(standard_setup(OU, forces(point), data, None, MATRICES))
    assert shared.scheme.layout.own_matrices() < 15
    value, slopes = jax.value_and_grad(
        lambda p: dme.log_likelihood(OU, forces(p), data, method=MATRICES)
    )(point)
    assert abs(value - by_kalman(point)) < 1e-3
    # On an observation the likelihood has a kink, and the slope is that to the right.
    ahead = [(by_kalman(point + 1e-6 * a) - by_kalman(point)) / 1e-6 for a in np.eye(7)]
    np.testing.assert_allclose(slopes, ahead, atol=3e-3)


def test_fast_relaxation_under_a_ramp_is_refined_or_reported():
    """One step of the expansion is far out here, and the coarse run must see that."""
    t, y = np.arange(6.0), np.array([0.1, 0.9, 2.2, 3.1, 3.8, 5.1])
    data = dme.TimeSeries(t, y, noise=dme.GaussianNoise(0.4))
    ramp = dme.PiecewiseLinear([0, 5], [0, 5])
    problem = dme.OrnsteinUhlenbeck(1.5), {"mu": ramp, "beta": 5.0}, data
    exact = kalman(t, y, 0.4, lambda s: s, 5.0, 1.5)
    assert abs(dme.log_likelihood(*problem, method=MATRICES) - exact) < 0.01
    with pytest.warns(RuntimeWarning, match="substeps=2"):
        dme.log_likelihood(*problem, method=dme.TransitionMatrices(64))


@pytest.mark.parametrize(
    ("reads", "s", "start"),
    [
        ([3, 1, 0, 0], -0.02, None),
        ([0, 0, 0, 0], 0.0, None),
        ([10, 25, 30, 30], 0.08, None),
        ([4, 9, 0, 2], 0.01, 0.1),
    ],
)
def test_alleles_that_are_lost_or_fixed(reads, s, start):
    t = np.array([0, 15, 30, 60])
    data = dme.TimeSeries(t, reads, noise=dme.BinomialNoise(30))
    uniform = {"s": 0, "u": 1 / 400, "v": 1 / 400}
    problem = dme.WrightFisher(100), {"s": s, "u": 0, "v": 0}, data
    found = dme.log_likelihood(*problem, uniform if start is None else dme.Point(start))
    assert abs(found - allele(t, reads, 30, 100, s, start)) < 0.01


@pytest.mark.quick
def test_an_exact_series_against_the_closed_form():
    model, forces = dme.CoxIngersollRoss(0.3), {"kappa": 0.8, "theta": 1.0}
    t = np.cumsum(np.random.default_rng(0).choice([0.5, 1.0], 200))
    x = np.array(dme.simulate(model, forces, t, jax.random.key(0)).x)
    x[7] = np.nan
    found = dme.log_likelihood(model, forces, dme.TimeSeries(t, x), method=MATRICES)
    t, x = np.delete(t, 7), np.delete(x, 7)
    decay = np.exp(-0.8 * np.diff(t))
    unit = 0.09 * (1 - decay) / 3.2
    exact = stats.ncx2.logpdf(x[1:], 3.2 / 0.09, x[:-1] * decay / unit, scale=unit)
    assert abs(found - exact.sum()) < 0.01


def test_an_exact_series_under_a_step():
    t, x = np.arange(40.0), np.random.default_rng(1).normal(0.5, 0.6, 40)
    forces = FORCES | {"mu": dme.Step(20.4, 0.0, 1.0)}
    found = dme.log_likelihood(OU, forces, dme.TimeSeries(t, x), method=MATRICES)
    pull = -np.expm1(-0.6 * np.clip(t[1:] - 20.4, 0, 1))
    sd = 0.8 * np.sqrt(-np.expm1(-1.2) / 1.2)
    exact = stats.norm.logpdf(x[1:], x[:-1] * np.exp(-0.6) + pull, sd)
    assert abs(found - exact.sum()) < 0.01


@pytest.mark.parametrize("sd", [None, 0.3])
def test_snapshots_against_the_normal_law(sd):
    rng = np.random.default_rng(2)
    t, weights = rng.choice([1.0, 2.0, 4.0], 60), rng.integers(0, 3, 60)
    mean = np.exp(-0.6 * t) - np.expm1(-0.6 * np.maximum(t - 1.5, 0))
    spread = np.sqrt(-0.64 * np.expm1(-1.2 * t) / 1.2 + (sd or 0) ** 2)
    x = rng.normal(mean, spread)
    data = dme.Snapshots(t, x, weights, sd and dme.GaussianNoise(sd), start=0)
    forces = FORCES | {"mu": dme.Step(1.5, 0.0, 1.0)}
    found = dme.log_likelihood(OU, forces, data, dme.Point(1.0), MATRICES)
    assert abs(found - weights @ stats.norm.logpdf(x, mean, spread)) < 0.01


def test_an_observation_ten_standard_deviations_out():
    t, y = np.arange(5.0), np.array([0.4, 0.6, 8.0, 4.5, 2.9])
    data = dme.TimeSeries(t, y, noise=dme.GaussianNoise(0.4))
    exact = kalman(t, y, 0.4, **FORCES, sigma=0.8)
    assert exact < -45
    assert abs(dme.log_likelihood(OU, FORCES, data, method=MATRICES) - exact) < 0.01


def test_environmental_noise_on_a_logarithmic_scale():
    t, logs = np.arange(30.0), np.cumsum(np.random.default_rng(3).normal(0.2, 0.4, 30))
    data = dme.TimeSeries(t, 1e-6 * np.exp(logs), noise=dme.LogNormalNoise(0.2))
    forces = {"mu": 0.28, "sigma": 0.4}
    found = dme.log_likelihood(dme.GeometricBrownian(), forces, data, dme.Point(1e-6))
    covariance = 0.16 * np.minimum.outer(t, t) + 0.04 * np.eye(30)
    exact = stats.multivariate_normal.logpdf(logs, 0.2 * t, covariance)
    assert abs(found - exact + np.log(np.asarray(data.x)).sum()) < 0.01


@pytest.mark.quick
def test_derivatives_and_batches():
    def value(p):
        forces = {"r": dme.Step(p[0], p[1], 0.1), "lam": 0.005, "m": p[2]}
        return dme.log_likelihood(dme.Island(p[3]), forces, COUNTS, method=MATRICES)

    point = np.array([4.3, 0.05, 1.0, 0.9])
    value, slopes = jax.jit(value), jax.jit(jax.grad(value))
    np.testing.assert_allclose(slopes(point), central_difference(value, point), 1e-5)
    curvature = jax.jit(jax.jacfwd(slopes))(point)
    np.testing.assert_allclose(curvature, central_difference(slopes, point), 1e-3, 1e-5)
    batch = jax.vmap(slopes)(np.stack([point, point * [1, 1, -1, 1]]))
    np.testing.assert_allclose(batch, [slopes(point), np.zeros(4)], 1e-6)


def test_the_default_gives_way_where_the_nodes_cannot_follow(caplog):
    """With fast growth the law leaves the range that the data suggest."""

    def value(r, method=None):
        forces = {"r": r, "lam": 0.005, "m": 1.0}
        return dme.log_likelihood(ISLAND, forces, COUNTS, method=method)

    with caplog.at_level(logging.INFO, "jaxdme"):
        plain = np.array([value(0.05), value(0.6)])
    assert ["nodes=32" in a for a in caplog.messages] == [True, False]
    assert abs(plain[1] - value(0.6, dme.TransitionMatrices(384, follow=False))) < 0.01
    traced = jax.jit(jax.value_and_grad(value))
    np.testing.assert_allclose([traced(0.05)[0], traced(0.6)[0]], plain, atol=0.01)
    slope = float(value(0.601) - value(0.599)) / 0.002
    assert float(traced(0.6)[1]) == pytest.approx(slope, rel=0.01)
    # Here the matrices have no digits, and compiled code has too few nodes for the paths.
    assert abs(value(3.0) - value(3.0, dme.PathIntegral(1024))) < 0.01
    assert traced(3.0) == (-np.inf, 0)
    # Here no method has the digits, and DME's value is not passed off as right.
    with pytest.raises(dme.SolveError, match="far in the tails"):
        value(300.0)


def test_a_series_of_another_length_compiles_nothing(caplog):
    rng = np.random.default_rng(4)

    def fitted(length):
        counts = np.resize([14, 30, *rng.poisson(22, 20)], length)
        data = dme.TimeSeries(np.arange(length), counts, noise=dme.PoissonNoise())
        return dme.fit(ISLAND, BEFORE, data, ["r"], method=dme.TransitionMatrices(48))

    with jax.log_compiles():
        fitted(45)
        assert "Compiling" in caplog.text
        caplog.clear()
        assert fitted(60).converged
    assert "Compiling" not in caplog.text


def test_predictions_keep_their_effective_forces_and_a_fit_is_saved(tmp_path):
    data = dme.simulate(
        ISLAND,
        BEFORE,
        np.arange(30),
        jax.random.key(1),
        None,
        dme.PoissonNoise(),
        groups=3,
    )
    fit = dme.fit(ISLAND, BEFORE, data, ["r"])
    assert isinstance(fit.method, dme.TransitionMatrices)
    fit.save(tmp_path / "fit.json")
    again = dme.load(tmp_path / "fit.json")
    assert repr(again.method) == repr(fit.method)
    stationary = ISLAND.forces(**fit.forces)
    np.testing.assert_allclose(
        again.predict([0, 5], uncertainty=False).effective_forces[1], stationary, 1e-3
    )
    assert again.confidence_interval("r") == fit.confidence_interval("r")


def test_float32():
    with jax.enable_x64(False):
        t, y, group = _ragged(0)
        data = dme.TimeSeries(t, y, group, dme.GaussianNoise(0.4))
        found = dme.log_likelihood(
            dme.OrnsteinUhlenbeck(0.8), FORCES, data, method=MATRICES
        )
    assert found.dtype == jnp.float32
    assert abs(float(found) - _by_kalman(t, y, group, **FORCES, sigma=0.8)) < 0.01


def test_what_shared_nodes_cannot_do_goes_to_a_filter_or_is_refused():
    walk = dme.SDE(lambda x: 0.0, lambda x: 3.0, domain=(0, jnp.inf))
    low = dme.TimeSeries([0, 1, 2], [2, 0, 1], noise=dme.PoissonNoise())
    with pytest.raises(dme.SolveError, match="variance does not vanish"):
        dme.log_likelihood(walk, {}, low, dme.Point(2.0), dme.TransitionMatrices(48))
    found, on_a_grid = (
        dme.log_likelihood(walk, {}, low, dme.Point(2.0), method)
        for method in (MATRICES, dme.FokkerPlanck())
    )
    assert abs(found - on_a_grid) < 0.01
    with pytest.raises(ValueError, match="beyond TransitionMatrices' domain"):
        dme.log_likelihood(
            ISLAND, BEFORE, COUNTS, None, dme.TransitionMatrices(domain=(0, 25))
        )
    with pytest.raises(ValueError, match="'root'"):
        dme.TransitionMatrices(spacing="roots")


def test_a_ripple_in_the_error_is_not_taken_for_an_optimum():
    """The first count is the known start, so the likelihood rises for ever as sd falls."""
    counts = np.random.default_rng(0).poisson(np.tile([20, 30, 45, 25, 12, 15], 10))
    data = dme.TimeSeries(np.arange(60), counts, noise=dme.LogNormalNoise(0.03))
    method = dme.TransitionMatrices(128, domain=(1, 200), spacing="log")
    problem = dme.GeometricBrownian(), {"mu": 0.1, "sigma": 0.5}, data
    fit = dme.fit(*problem, ["sd"], dme.Point(counts[0]), method)
    assert any("error in the log-likelihood" in text for text in fit.warnings)


@pytest.mark.long
@pytest.mark.optimise
def test_many_series_under_jit_get_more_shared_nodes(monkeypatch):
    """A filter for each of them would take many minutes, so here it is not on offer."""
    monkeypatch.setattr(candidates, "_is_cheap_to_compile", candidates.is_shared)
    counts = np.random.default_rng(0).poisson(69, (100, 25))

    def of_copies(copies):
        group, t = np.indices((100 * copies, 25)).reshape(2, -1)
        x = np.tile(counts.ravel(), copies)
        data = dme.TimeSeries(t, x, group, dme.PoissonNoise())
        return lambda forces: dme.log_likelihood(
            dme.Island(), forces, data, (0.05, 0.005, 1)
        )

    forces = np.array([0.1, 0.002, 3.0])
    assert jax.jit(of_copies(100))(forces) == pytest.approx(
        100 * float(of_copies(1)(forces)), abs=0.01
    )
