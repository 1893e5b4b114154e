"""Bad data are refused before a likelihood is traced, with their group, time and value."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme
from jaxdme.fitting import likelihood as evaluate
from jaxdme.fitting.search import objective

from ..helpers import AFTER, ISLAND

pytestmark = pytest.mark.long

T = np.tile(1990 + np.arange(20.0), 50)
GROUP = np.repeat([f"pond {i}" for i in range(50)], 20)
ROW = 37 * 20 + 13
PLACE = "at t = 2003 in group 'pond 37'"


def with_value(value, usual=12.0):
    return np.where(np.arange(len(T)) == ROW, value, usual)


@pytest.fixture
def no_likelihood(monkeypatch):
    monkeypatch.setattr(evaluate, "evaluate", None)
    monkeypatch.setattr(objective, "cost_of", None)


@pytest.mark.parametrize("call", [dme.log_likelihood, dme.fit])
@pytest.mark.parametrize(
    ("value", "fault"),
    [
        (-2.5, "is outside the model's domain"),
        (0, "is on a boundary that does not absorb"),
    ],
)
def test_an_exact_value(no_likelihood, call, value, fault):
    with pytest.raises(ValueError, match=f"= {value} {PLACE} {fault}"):
        call(ISLAND, AFTER, dme.TimeSeries(T, with_value(value), GROUP))


def test_a_return_from_extinction(no_likelihood):
    data = dme.TimeSeries(T, with_value(0), GROUP)
    with pytest.raises(
        dme.SolveError, match="= 12 at t = 2004 in group 'pond 37' follows"
    ):
        dme.fit(ISLAND, AFTER | {"m": 0}, data, ["r"])


def test_a_fixed_allele_among_snapshots(no_likelihood):
    data = dme.Snapshots([0, 5, 5], [0.5, 0.2, 1.0])
    forces = {"s": 0, "u": 0.01, "v": 0.01}
    with pytest.raises(dme.SolveError, match=r"x\[2\] = 1 at t = 5 is on a boundary"):
        dme.log_likelihood(dme.WrightFisher(50), forces, data)


@pytest.mark.parametrize(
    ("value", "noise"),
    [
        (-1, dme.PoissonNoise()),
        (0, dme.LogNormalNoise(0.2)),
        (31, dme.BinomialNoise(np.full(len(T), 30))),
        (np.inf, dme.GaussianNoise(1)),
        (-np.inf, None),
    ],
)
def test_a_noisy_value_compiles_nothing(value, noise, caplog):
    with jax.log_compiles(), pytest.raises(ValueError, match=f"= {value} {PLACE} is i"):
        dme.TimeSeries(T, with_value(value), GROUP, noise)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dme.Snapshots([0, 4], [1, np.inf]), "inf at t = 4"),
        (lambda: dme.Moments([0, 4], [1, np.inf]), r"mean\[1\] = inf at t = 4"),
        (lambda: dme.Moments([0, 4], [1, 2], [1, -3]), r"variance\[1\] = -3 at t = 4"),
    ],
)
def test_other_kinds_of_data(call, message):
    with pytest.raises(ValueError, match=message):
        call()


CIR = dme.CoxIngersollRoss(0.8)
FORCES = {"kappa": 1.0, "theta": 0.6}


def test_a_series_may_start_on_an_end_and_a_sampler_still_gets_minus_infinity():
    shape, scale = 1.2 / 0.64, 0.32 * -np.expm1(-1)
    found = dme.log_likelihood(CIR, FORCES, dme.TimeSeries([0, 1], [0, 0.5]))
    assert found == pytest.approx(stats.gamma(shape, scale=scale).logpdf(0.5))
    ends_there = dme.TimeSeries([0, 1], [0.5, 0])
    assert dme.log_likelihood(CIR, FORCES, ends_there, throw=False) == -np.inf


def test_a_method_given_for_an_exact_series_is_used_or_refused():
    data = dme.TimeSeries([0, 1], [1.0, 0.4])
    # DME's law is the gamma law with the true mean and variance.
    kept = np.exp(-1)
    mean = 0.6 + 0.4 * kept
    variance = 0.64 * (kept - kept**2 + 0.3 * (1 - kept) ** 2)
    gamma = stats.gamma(mean**2 / variance, scale=variance / mean).logpdf(0.4)
    by_dme = dme.log_likelihood(CIR, FORCES, data, method=dme.DME("moments"))
    assert by_dme == pytest.approx(gamma, abs=1e-4)
    assert abs(by_dme - dme.log_likelihood(CIR, FORCES, data)) > 0.01
    with pytest.raises(TypeError, match="Ensemble gives no likelihood"):
        dme.log_likelihood(CIR, FORCES, data, method=dme.Ensemble(jax.random.key(0)))
    with pytest.raises(ValueError, match="takes no `order`"):
        dme.fit(CIR, FORCES, data, method=dme.DME(order=4))


def test_a_saved_fit_keeps_its_route(tmp_path):
    data = dme.TimeSeries([0, 1, 2, 3], [1.0, 0.4, 0.9, 0.3])
    found = []
    for method in (None, dme.DME("moments")):
        fit = dme.fit(CIR, FORCES, data, ["theta"], method=method, progress=False)
        fit.save(tmp_path / "fit.json")
        found.append(dme.load(tmp_path / "fit.json").confidence_interval("theta"))
        assert found[-1] == pytest.approx(fit.confidence_interval("theta"))
    assert found[0] != pytest.approx(found[1], rel=1e-3)
