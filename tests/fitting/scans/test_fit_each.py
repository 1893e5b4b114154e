import numpy as np
import pytest
from scipy import optimize, stats

import jaxdme as dme
from benchmarks import loci
from jaxdme.fitting.scans.lattice import Effort, maximise
from jaxdme.fitting.scans.profiles import maximise_all
from jaxdme.fitting.scans.work import Work

from ...likelihoods.shared.references import allele

pytestmark = pytest.mark.long

PROBLEM = dme.WrightFisher(loci.SIZE), loci.FORCES
NULL = {"s": 0.0}


@pytest.mark.parametrize("spacing", [1e-4, 0.3, 100])
def test_the_lattice_finds_skewed_peaks_of_any_width_and_place(spacing):
    rng = np.random.default_rng(0)
    places, counts = rng.normal(0, 5, 300), 10 ** rng.uniform(0, 4, 300)

    def evaluate(chosen, points):
        d = points - places[chosen, None]
        with np.errstate(over="ignore"):
            return counts[chosen, None] * (d - np.expm1(d))

    found = maximise(evaluate, 300, 0.0, spacing, Effort(30))
    assert np.max(np.abs(found.place - places) * counts**0.5) < 0.02
    np.testing.assert_allclose(found.error, counts**-0.5, 0.02)
    np.testing.assert_allclose(found.value, 0, atol=0.003)


def test_the_lattice_knows_a_limit_a_constant_and_a_failure():
    def evaluate(chosen, x):
        return np.choose(chosen[:, None], [-3 / (1 + np.exp(x)), 0 * x, np.nan * x])

    found = maximise(evaluate, 3, 0.0, 0.1, Effort(6))
    np.testing.assert_allclose(found.value, [0, 0, np.nan], atol=0.01)
    assert np.isinf(found.error[:2]).all()


def test_the_lattice_gives_up_soon_on_a_maximum_among_failures():
    rounds = []

    def cut_off(_, x):
        rounds.append(x)
        return np.where(x < 0.3, x, -np.inf)

    assert (
        np.isnan(maximise(cut_off, 1, 0.0, 0.1, Effort(8)).value[0])
        and len(rounds) <= 6
    )


@pytest.fixture(scope="module")
def genome():
    _, _, reads, depths = loci.simulated(300, share_selected=0.1)
    reads, depths = reads.astype(float), np.full_like(depths, 80)
    reads = np.minimum(reads, 80)
    reads[0] = 0
    reads[1] = np.nan
    reads[2] = [40, 70, 79, 80, 80, 80, 80]
    reads[3] = [0, 80, 0, 80, 0, 80, 0]
    reads[4] = [20, 14, np.nan, 5, 0, 0, 0]
    return reads, depths, loci.scanned(reads, depths, calibrate=False, adapt=False)


@pytest.mark.parametrize("locus", [2, 4, 10])
@pytest.mark.quick
def test_against_a_chain(genome, locus):
    reads, _, scan = genome
    seen = ~np.isnan(reads[locus, 0])

    def cost(s):
        return -allele(loci.TIMES[seen], reads[locus, 0, seen], 80, loci.SIZE, s, None)

    s, error = scan.estimates["s"][locus], scan.standard_errors["s"][locus]
    best = optimize.minimize_scalar(cost, (s - error, s + error), tol=1e-3)
    assert abs(best.x - s) < error / 20
    assert scan.log_likelihood[locus] == pytest.approx(-best.fun, abs=0.03)
    log_p = stats.chi2.logsf(2 * (cost(0) - best.fun), 1)
    assert np.log(scan.p_value[locus]) == pytest.approx(log_p, rel=0.01, abs=0.03)


def test_against_fit(genome):
    reads, depths, scan = genome
    assert loci.against_fit(scan, reads, depths, 8).max() < 1 / 20


def test_bad_loci_spoil_no_other(genome):
    scan = genome[2]
    is_read = genome[0][4:].any(axis=(1, 2))
    assert scan.converged[4:].all()
    np.testing.assert_array_equal(np.isfinite(scan.p_value[4:]), is_read)
    assert np.isinf(scan.standard_errors["s"][0]) and "level" in scan.notes[0]
    assert np.isnan(scan.p_value[0]) and "one allele" in scan.notes[0]
    assert (
        not scan.converged[1]
        and np.isnan(scan.p_value[1])
        and "no obs" in scan.notes[1]
    )
    assert scan.to_dataframe().shape == (300, 8)


def test_replicates_share_an_estimate():
    _, _, reads, depths = loci.simulated(5, 3, share_selected=1)
    scan = loci.scanned(reads, depths)
    assert scan.groups.tolist() == [0, 1, 2, 3, 4]
    fit = dme.fit(*PROBLEM, loci.as_series(reads[3], depths[3]), ["s"], dme.Beta())
    assert (
        abs(scan.estimates["s"][3] - fit.estimates["s"]) < fit.standard_errors["s"] / 20
    )
    assert scan.standard_errors["s"][3] == pytest.approx(fit.standard_errors["s"], 0.02)


def _independent(count, sd):
    """Gaps so long that the values are independent, each group at its own times."""
    rng = np.random.default_rng(1)
    t = np.cumsum(rng.uniform(1, 2, (count, 9)), axis=1)
    y = rng.normal(rng.normal(size=(count, 1)), 1, (count, 9))
    noise = sd and dme.GaussianNoise(sd)
    return y, dme.TimeSeries(t.ravel(), y.ravel(), np.repeat(range(count), 9), noise)


def test_own_times_own_starts_and_a_positive_unknown():
    y, data = _independent(12, 0.3)
    means = dme.ByGroup(dict(enumerate(y.mean(axis=1))))
    starts = dme.ByGroup(dict(enumerate(map(dme.Point, y[:, 0]))))
    model, forces = dme.OrnsteinUhlenbeck(3.0), {"mu": means, "beta": 12.0}
    scan = dme.fit_each(model, forces, data, ["sigma"], starts)
    squares = np.mean((y[:, 1:] - y.mean(axis=1, keepdims=True)) ** 2, axis=1)
    misses = scan.estimates["sigma"] - np.sqrt(24 * (squares - 0.09))
    assert np.max(np.abs(misses) / scan.standard_errors["sigma"]) < 1 / 20
    assert scan.p_value is None


def test_a_group_far_from_the_others():
    y, data = _independent(3, 0.5)
    y = y + np.array([[0], [5], [300]])
    data = dme.TimeSeries(data.t, y.ravel(), np.repeat(range(3), 9), data.noise)
    model, forces = dme.OrnsteinUhlenbeck(4.0), {"mu": 1.0, "beta": 12.0}
    scan = dme.fit_each(model, forces, data, ["mu"])
    assert scan.converged.all()
    np.testing.assert_allclose(scan.estimates["mu"], y.mean(axis=1), atol=0.01)


def test_two_unknowns_with_one_under_the_null():
    y, data = _independent(4, None)
    model, forces = dme.OrnsteinUhlenbeck(5.0), {"mu": 0.5, "beta": 30.0}
    problem = model, forces, data, ["mu", "sigma"]
    scan = dme.fit_each(*problem, null={"mu": 0}, calibrate=False)
    y = y[:, 1:]
    np.testing.assert_allclose(scan.estimates["mu"], y.mean(axis=1), atol=1e-3)
    ratio = 8 * np.log(np.mean(y**2, axis=1) / y.var(axis=1))
    np.testing.assert_allclose(scan.p_value, stats.chi2.sf(ratio, 1), 1e-3)


@pytest.mark.parametrize("size", [2, 3])
def test_profiles_find_skewed_and_correlated_peaks(size):
    rng = np.random.default_rng(size)
    places = rng.normal(0, 1, (40, size))
    mixing = np.eye(size) * 5 + rng.normal(0, 1, (40, size, size))

    def evaluate(chosen, points):
        d = np.einsum("nij,nmj->nmi", mixing[chosen], points - places[chosen, None]) / 5
        return 25 * np.sum(d - np.expm1(d), axis=-1)

    found = maximise_all(evaluate, 40, np.zeros(size), np.full(size, 0.2), Effort(8))
    errors = np.linalg.norm(np.linalg.inv(mixing), axis=2)
    assert np.max(np.abs(found.place - places) / errors) < 0.02
    np.testing.assert_allclose(found.error, errors, 0.02)
    np.testing.assert_allclose(found.value, 0, atol=0.003)


@pytest.mark.parametrize(
    ("dominance", "s", "free", "columns"),
    [
        (None, dme.Step(30, 0.0, 0.0), ["s"], ["s.before", "s.after"]),
        (0.5, 0.0, ["s", "dominance"], ["s", "dominance"]),
        (None, dme.PiecewiseConstant([20, 40], [0.0] * 3), ["s"], ["s.values[0]"]),
    ],
)
def test_several_unknowns_share_matrices(dominance, s, free, columns, monkeypatch):
    design = {"share_selected": 1, "start": 0.15, "selection": 0.06}
    _, _, reads, depths = loci.simulated(8, 3, **design)
    problem = dme.WrightFisher(loci.SIZE, dominance), loci.FORCES | {"s": s}
    monkeypatch.delattr(Work, "_fit_alone")
    data = loci.as_series(reads, depths)
    scan = dme.fit_each(*problem, data, free, dme.Beta(), by=lambda a: a // 3)
    table = scan.to_dataframe()
    assert scan.converged.all() and "s[0]" not in table
    assert list(table)[1 : 2 * len(columns) : 2] == columns
    for locus in (0, 5):
        one = loci.as_series(reads[locus], depths[locus])
        fit = dme.fit(*problem, one, free, dme.Beta())
        assert scan.log_likelihood[locus] == pytest.approx(fit.log_likelihood, abs=0.01)
        for name in free:
            error = fit.standard_errors[name]
            misses = (scan.estimates[name][locus] - fit.estimates[name]) / error
            assert np.max(np.abs(misses)) < 1 / 20
            np.testing.assert_allclose(scan.standard_errors[name][locus], error, 0.05)


def test_mistakes(genome):
    data = loci.as_series(genome[0][5:9], genome[1][5:9])
    with pytest.raises(ValueError, match="`null` names 'u', which is not free"):
        dme.fit_each(*PROBLEM, data, ["s"], dme.Beta(), null={"u": 0})
    with pytest.raises(dme.SolveError, match="Give an `initial`"):
        dme.fit_each(*PROBLEM, data, ["s"], null=NULL)
    with pytest.raises(ValueError, match="its own s already"):
        dme.fit_each(PROBLEM[0], PROBLEM[1] | {"s": dme.ByGroup(0.0)}, data, ["s"])
    narrow = dme.TransitionMatrices(domain=(0.9, 1))
    with pytest.raises(ValueError, match="beyond TransitionMatrices' domain"):
        dme.fit_each(*PROBLEM, data, ["s"], dme.Beta(), narrow)
