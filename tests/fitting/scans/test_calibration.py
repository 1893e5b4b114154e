"""P-values and shared values, on loci from binomial populations and on normal series."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from benchmarks import loci
from jaxdme.fitting.scans import calibration

long = pytest.mark.long
pytestmark = pytest.mark.optimise
SHORT = np.array([0, 10, 20])


def assert_uniform(p_values):
    """At two levels, to within about three standard errors and the simulation's own error."""
    p = p_values[np.isfinite(p_values)]
    assert 0.035 < np.mean(p < 0.05) < 0.065
    assert np.sum(p < 0.001) <= stats.poisson.ppf(0.999, 0.001 * len(p))


@long
def test_rare_alleles_in_three_replicates():
    start = np.random.default_rng(0).uniform(0.01, 0.02, 5000)
    _, _, reads, depths = loci.simulated(5000, 3, 0, start=start)
    scan = loci.scanned(reads, depths)
    assert_uniform(scan.p_value)
    assert not scan.shared
    gains = scan.log_likelihood - scan.null_log_likelihood
    assert np.mean(2 * gains > stats.chi2.isf(0.05, 1)) > 0.15


@long
@pytest.mark.parametrize("told", [None, 40])
def test_small_pools_that_are_read_deeply(told):
    design = {"size": 1000, "times": SHORT}
    _, _, reads, depths = loci.simulated(5000, 3, 0, pool=40, depth=200, **design)
    scan = loci.scanned(reads, depths, pool=told, **design)
    assert_uniform(scan.p_value)
    assert scan.shared == ({} if told else {"pool": pytest.approx(40, rel=0.1)})


@long
def test_a_size_that_the_loci_contradict():
    _, s, reads, depths = loci.simulated(5000, size=100, selection=0.3)
    with pytest.warns(UserWarning, match="as if size were .*, and not 2000"):
        scan = loci.scanned(reads, depths, size=2000)
    assert scan.shared == {"size": pytest.approx(100, rel=0.1)}
    assert_uniform(scan.p_value[s == 0])
    found = s[scan.q_value < 0.1]
    assert len(found) > 20 and np.mean(found == 0) < 0.25


@long
def test_the_size_from_a_start_that_does_not_depend_on_it():
    _, _, reads, depths = loci.simulated(300, 1, 0, size=2000, start=0.1)
    problem = dme.WrightFisher(300), loci.FORCES, loci.as_series(reads, depths)
    fit = dme.fit(*problem, ["size"], dme.Beta())
    assert abs(fit.estimates["size"] - 2000) < 2 * fit.standard_errors["size"] < 800
    # These forces imitate a uniform start, but only at a size of 300.
    imitation = {"s": 0.0, "u": 1 / 1200, "v": 1 / 1200}
    for start in (dme.Beta(), imitation):
        options = {"null": {"s": 0}, "shared": ["size"], "calibrate": False}
        scan = dme.fit_each(*problem, ["s"], start, **options)
        assert abs(scan.shared["size"] - 2000) < 2 * scan.shared_errors["size"] < 800


@long
def test_counts_of_the_allele_that_was_rarer_at_first():
    """That is what `read_sync` gives. Taken as they are, they lower the size by 8%."""
    start, times = np.random.default_rng(0).uniform(0.05, 0.5, 8000), 2 * SHORT
    _, _, reads, depths = loci.simulated(8000, 3, 0, pool=100, times=times, start=start)
    is_common = 2 * reads[..., 0].sum(axis=1) > depths[..., 0].sum(axis=1)
    reads = np.where(is_common[:, None, None], depths - reads, reads)
    scan = loci.scanned(reads, depths, 1000, times, shared=["size"])
    assert scan.shared["size"] == pytest.approx(300, rel=0.05)
    assert_uniform(scan.p_value)
    assert_uniform(scan.p_value[start > 0.4])


@long
def test_the_pool_and_the_shape_of_the_start():
    start = np.random.default_rng(1).beta(2, 6, 3000)
    _, _, reads, depths = loci.simulated(3000, 1, 0, pool=100, start=start)
    scan = loci.scanned(reads, depths, shared=["pool", "initial"], calibrate=False)
    for name, value in {"pool": 100, "initial.a": 2, "initial.b": 6}.items():
        error = scan.shared_errors[name]
        assert abs(scan.shared[name] - value) < 3 * error < 0.2 * value


@long
def test_small_p_values_are_finite_in_order_and_reproducible():
    last = np.array([500, 560, 640, 720, 800, 880, 950, 990])
    first = np.tile(np.r_[495:500, 501:506], (8, 1))  # Equal ones would be one sample.
    reads = np.stack([first, np.tile(last[:, None], 10)], axis=-1)
    problem = reads, np.full_like(reads, 1000), 2000, np.array([0, 5])
    p = loci.scanned(*problem).p_value
    assert p[0] > 0.5 and 0 < p[-1] < 1e-250 and (np.diff(p) < 0).all()
    np.testing.assert_array_equal(loci.scanned(*problem).p_value, p)
    assert loci.scanned(*problem, key=jax.random.key(1)).p_value[1] != p[1]


@long
@pytest.mark.parametrize("method", [None, dme.DME()])
def test_a_handful_of_short_series_against_students_test(method):
    """The gaps are so long that the values are independent. The χ² law is far off for five."""
    y = np.random.default_rng(0).normal(size=(3, 6))
    y += np.array([[0.5], [1], [1.4]]) - y[:, 1:].mean(axis=1, keepdims=True)
    data = dme.TimeSeries(np.tile(np.arange(6), 3), y.ravel(), np.repeat(range(3), 6))
    problem = dme.OrnsteinUhlenbeck(5.0), {"mu": 0.5, "beta": 12.0}, data
    scan = dme.fit_each(*problem, ["mu", "sigma"], None, method, null={"mu": 0})
    exact = stats.ttest_1samp(y[:, 1:], 0, axis=1).pvalue
    np.testing.assert_allclose(scan.p_value, exact, 0.25, 0.01)


@long
def test_counts_with_their_own_times_and_values_by_group():
    rng = np.random.default_rng(0)
    model, ts = dme.Island(), np.arange(8.0)
    crowding = dme.ByGroup({0: 0.005, 1: 0.02}, by={i: i % 2 for i in range(1500)})
    forces = {"r": 0.4, "lam": crowding, "m": 2.0}
    data = dme.simulate(
        model, forces, ts, jax.random.key(0), None, dme.PoissonNoise(0.3), groups=1500
    )
    x = np.where(rng.random(len(data.x)) < 0.2, np.nan, data.x)
    data = dme.TimeSeries(data.t, x, data.group.astype(int), data.noise)
    scan = dme.fit_each(model, forces, data, ["r"], null={"r": 0.4})
    assert stats.kstest(scan.p_value, "uniform").pvalue > 0.01
    wrong = forces | {"m": 5.0}
    scan = dme.fit_each(
        model, wrong, data, ["r"], null={"r": 0.4}, shared="m", calibrate=False
    )
    assert abs(scan.shared["m"] - 2) < 3 * scan.shared_errors["m"] < 0.3


@long
def test_a_shared_value_that_the_nodes_cannot_resolve_is_refused():
    model = dme.SDE(lambda x, a: a - x**3, lambda x, s: s)
    y = np.random.default_rng(0).normal(0, 0.6, 200)
    noise = dme.GaussianNoise(0.02)
    data = dme.TimeSeries(
        np.tile(np.arange(4.0), 50), y, np.repeat(range(50), 4), noise
    )
    problem = model, {"a": 0.0, "s": 1.0}, data, ["a"], dme.Normal(0, 1)
    with pytest.raises(dme.SolveError, match="`shared` could not be estimated"):
        dme.fit_each(*problem, dme.TransitionMatrices(24), null={"a": 0}, shared=["s"])
    with pytest.raises(ValueError, match="in both `free` and `shared`"):
        dme.fit_each(*problem, shared=["a"])


@long
def test_in_float32():
    _, _, reads, depths = loci.simulated(3000, 1, 0, pool=40)
    with jax.enable_x64(False):
        scan = loci.scanned(reads, depths)
    assert_uniform(scan.p_value)
    assert scan.shared == {"pool": pytest.approx(40, rel=0.1)}


@pytest.mark.parametrize(("df", "scale"), [(1, 1), (1, 4), (2, 1), (3, 2)])
def test_the_fitted_tail_of_a_scaled_chi_square(df, scale):
    rng = np.random.default_rng(df)
    roots = np.sqrt(scale * rng.chisquare(df, 200_000))
    strata = calibration.Strata(
        roots * rng.choice([1, -1 if df == 1 else 1], len(roots))
    )
    p = np.array([0.5, 0.05, 1e-3, 1e-7, 1e-30])
    found = strata.log_p_values(np.sqrt(scale * stats.chi2.isf(p, df)), p[:, None], df)
    np.testing.assert_allclose(found, np.log(p), 0.03)


def test_p_values_never_reach_zero():
    logs = calibration.log_chi_square(np.geomspace(1, 1e7, 200), 1)
    p = calibration.from_logs(logs)
    assert p[-1] > 0 and (np.diff(p) < 0).all()
    np.testing.assert_allclose(p[:80], stats.chi2.sf(np.geomspace(1, 1e7, 200)[:80], 1))


@pytest.mark.parametrize("seed", range(3))
def test_q_values_against_scipy(seed):
    p = np.random.default_rng(seed).random(200).round(2) ** 3
    p[::7] = np.nan
    q, is_known = calibration.q_values(p), np.isfinite(p)
    np.testing.assert_allclose(q[is_known], stats.false_discovery_control(p[is_known]))
    assert np.isnan(q[~is_known]).all()
