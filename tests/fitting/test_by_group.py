import jax
import numpy as np
import pandas
import pytest
from scipy import stats

import jaxdme as dme
from jaxdme.fitting.search.objective import Cost

from ..likelihoods.shared.references import kalman

pytestmark = pytest.mark.long

T = np.arange(10.0)
NAMES = ["north", "south", "$east"]
TREATMENT = {"north": "wet", "south": "dry", "$east": "wet"}
Y = np.random.default_rng(0).normal([[0], [1], [0.4]], 0.6, (3, 10))
OU = dme.OrnsteinUhlenbeck(0.8)


def _series(noise):
    return dme.TimeSeries(np.tile(T, 3), Y.ravel(), np.repeat(NAMES, 10), noise)


def _each(*values):
    return dme.ByGroup(dict(zip(NAMES, values, strict=True)))


@pytest.mark.parametrize("method", [dme.TransitionMatrices(), None])
def test_everything_differs_at_once(method):
    warmth = _each(*(dme.PiecewiseLinear([0, 9], [0, k]) for k in (1, 2, 3)))
    mu = dme.Response(warmth, 0.1, 0.2) + _each(0.0, dme.Step(4.5, 0.0, 0.5), 0.3)
    forces = {"mu": mu, "beta": dme.ByGroup({"wet": 0.5, "dry": 1.0}, by=TREATMENT)}
    model = dme.OrnsteinUhlenbeck(_each(0.8, 0.9, 0.7))
    data = _series(dme.GaussianNoise(_each(0.3, 0.4, 0.5)))
    found = dme.log_likelihood(
        model, forces, data, _each(*map(dme.Point, (0, 1, 2))), method
    )
    exact = (
        kalman(T, Y[0], 0.3, lambda t: 0.1 + t / 45, 0.5, 0.8, (0, 0, 0))
        + kalman(
            T,
            Y[1],
            0.4,
            lambda t: 0.1 + 2 * t / 45 + (t > 4.5) / 2,
            1,
            0.9,
            (0, 1, 0),
            [4.5],
        )
        + kalman(T, Y[2], 0.5, lambda t: 0.4 + 3 * t / 45, 0.5, 0.7, (0, 2, 0))
    )
    assert abs(found - exact) < 0.01


def test_starts_that_are_forces():
    start = dme.ByGroup(
        {"wet": {"mu": 0, "beta": 2}, "dry": {"beta": 1, "mu": 1}}, TREATMENT
    )
    data = _series(dme.GaussianNoise(0.4))
    found = dme.log_likelihood(OU, {"mu": 0.5, "beta": 0.6}, data, start)
    starts = (0, 0, 0.16), (0, 1, 0.32), (0, 0, 0.16)
    exact = sum(
        kalman(T, y, 0.4, 0.5, 0.6, 0.8, a) for y, a in zip(Y, starts, strict=True)
    )
    assert abs(found - exact) < 1e-4


@pytest.fixture(scope="module")
def by_treatment():
    """The gaps are long, so the values are independent, and the estimates are means."""
    forces = {"mu": dme.ByGroup(0.1, by=TREATMENT), "beta": 30.0}
    return dme.fit(dme.OrnsteinUhlenbeck(60**0.5), forces, _series(None), ["mu"])


def test_estimates_by_treatment(by_treatment):
    fit = by_treatment
    assert fit.estimates["mu[wet]"] == pytest.approx(Y[[0, 2], 1:].mean(), abs=1e-4)
    assert fit.estimates["mu[dry]"] == pytest.approx(Y[1, 1:].mean(), abs=1e-4)
    np.testing.assert_allclose(fit.standard_errors["mu"], [18**-0.5, 1 / 3], 1e-3)
    assert fit.forces["mu"].of("$east") == fit.estimates["mu[wet]"]
    low, high = fit.confidence_interval("mu[dry]")
    assert high - low == pytest.approx(2 * 1.96 / 3, rel=0.01)
    band = fit.schedule_band("mu", [0.0], group="south")
    assert band.high[0] == pytest.approx(high, abs=0.01)


def test_forecasts_and_residuals_use_each_groups_values(by_treatment):
    dry = by_treatment.estimates["mu[dry]"]
    assert (
        abs(by_treatment.predict([12.0], "south", uncertainty=False).mean[0] - dry)
        < 0.01
    )
    np.testing.assert_allclose(
        by_treatment.residuals()[11:20], Y[1, 1:] - dry, atol=0.01
    )
    with pytest.raises(ValueError, match="`group`"):
        by_treatment.predict([12.0])


def test_plots_have_a_curve_for_each_treatment(by_treatment):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for ax in dme.plot.fit(by_treatment), dme.plot.fitted_schedule(by_treatment, "mu"):
        curves = {a.get_label()[:3]: a.get_ydata()[-1] for a in ax.lines}
        for level in ("wet", "dry"):
            assert abs(curves[level] - by_treatment.estimates[f"mu[{level}]"]) < 1e-3
    pyplot.close("all")


def test_a_fit_is_saved_with_every_kind_of_difference(tmp_path):
    forces = {"mu": _each(0.0, dme.Step(4.5, 0.0, 0.5), 0.3), "beta": 1.0}
    model = dme.OrnsteinUhlenbeck(dme.ByGroup(0.8, by=TREATMENT))
    data = _series(dme.GaussianNoise(_each(0.3, 0.4, 0.5)))
    free = ["mu[south].after", "mu[$east]", "sigma", "initial", "sd[north]"]
    fit = dme.fit(model, forces, data, free, dme.ByGroup(dme.Point(0.0)))
    starts = [fit.estimates[f"initial[{name}]"] for name in NAMES]
    assert abs(starts[0] - Y[0, 0]) < 0.2
    assert fit.forces["mu"]["north"] == 0
    assert fit.forces["mu"]["south"].after == fit.estimates["mu[south].after"]
    fit.save(tmp_path / "fit.json")
    again = dme.load(tmp_path / "fit.json")
    assert again.summary() == fit.summary()
    value = dme.log_likelihood(again.model, again.forces, again.data, again.initial)
    assert abs(value - fit.log_likelihood) < 1e-6


def test_an_unknown_for_each_of_many_groups_takes_few_gradients(monkeypatch):
    """Independent normal values: the estimates are means, and the Hessian is known."""
    count = 300
    rng = np.random.default_rng(1)
    y = rng.normal(rng.normal(size=(count, 1)), 1, (count, 6))
    data = dme.TimeSeries(np.tile(T[:6], count), y.ravel(), np.repeat(range(count), 6))
    points = set()
    attempt = Cost.attempt
    monkeypatch.setattr(
        Cost, "attempt", lambda c, raw: points.add(raw.tobytes()) or attempt(c, raw)
    )
    forces = {"mu": dme.ByGroup(0.0), "beta": 30.0}
    fit = dme.fit(dme.OrnsteinUhlenbeck(5.0), forces, data, ["mu", "sigma"])
    assert fit.converged and not fit.warnings
    assert len(points) < count / 3
    sd = np.sqrt(y[:, 1:].var(axis=1).mean())
    np.testing.assert_allclose(fit.estimates["mu"], y[:, 1:].mean(axis=1), atol=0.01)
    np.testing.assert_allclose(fit.standard_errors["mu"], sd / 5**0.5, 0.01)
    assert fit.estimates["sigma"] == pytest.approx(sd * 60**0.5, rel=1e-3)


def test_a_jump_time_for_each_group():
    t = np.arange(30.0)
    y = np.random.default_rng(2).normal(8 * (t > np.array([[20.5], [6.5]])), 1)
    data = dme.TimeSeries(np.tile(t, 2), y.ravel(), np.repeat(["a", "b"], 30))
    forces = {"mu": dme.ByGroup(dme.Step(15.2, 0.0, 8.0)), "beta": 30.0}
    fit = dme.fit(dme.OrnsteinUhlenbeck(60**0.5), forces, data, ["mu.time"])
    assert (
        19.9 < fit.estimates["mu[a].time"] < 21
        and 5.9 < fit.estimates["mu[b].time"] < 7
    )


def test_simulation_gives_each_group_its_own_law():
    by = {g: g % 2 for g in range(2000)}
    forces = {"mu": dme.ByGroup({0: -1.0, 1: 2.0}, by), "beta": 0.32}
    noise = dme.GaussianNoise(dme.ByGroup({0: 1e-3, 1: 2.0}, by))
    data = dme.simulate(OU, forces, [0, 1], jax.random.key(0), noise=noise, groups=2000)
    for level, (mean, variance) in enumerate([(-1, 1), (2, 5)]):
        x = np.asarray(data.x).reshape(-1, 2)[level::2, 1]
        assert stats.kstest(x, stats.norm(mean, variance**0.5).cdf).pvalue > 0.001


def test_groups_named_by_several_columns():
    frame = pandas.DataFrame({"site": ["a", "a", "b"], "plot": [1, 2, 1]})
    for group in frame, [("a", 1), ("a", 2), ("b", 1)]:
        data = dme.TimeSeries([0, 0, 0], [1, 2, 3], group)
        assert data.labels == (("a", 1), ("a", 2), ("b", 1)) == tuple(data.group)


def _value(mu, data=None, **options):
    return dme.log_likelihood(
        OU, {"mu": mu, "beta": 1.0}, data or _series(None), **options
    )


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (
            lambda: _value(dme.ByGroup({"north": 0, "suoth": 1})),
            "no value for 'south'.*'suoth'",
        ),
        (
            lambda: _value(dme.ByGroup(0.0, by={"north": 1})),
            "no level for the group 'south'",
        ),
        (lambda: _value(dme.ByGroup(0.0), dme.TimeSeries(T, Y[0])), "has no groups"),
        (lambda: _value(0.0, initial=dme.ByGroup(1.0)), "a Point for each"),
        (lambda: _value(dme.ByGroup({"wet": 0, "dry": 1})), "which with `by`"),
        (lambda: _value(dict.fromkeys(NAMES, 0.0)), "wrap it in ByGroup"),
        (lambda: dme.Point(dme.ByGroup(0.0)), "ByGroup goes outside"),
        (
            lambda: dme.log_likelihood(
                OU, {"mu": 0, "beta": _each(1, np.nan, 1)}, _series(None)
            ),
            "^beta = nan.*group 'south'",
        ),
        (lambda: dme.ByGroup(0.0, by=["wet", "dry"]), "dict from each group"),
        (lambda: dme.ByGroup({"a": dme.ByGroup(0.0)}), "cannot hold another"),
        (lambda: dme.Island(dme.ByGroup({"a": -1.0})), "gamma = -1"),
        (lambda: dme.GaussianNoise(dme.ByGroup(0.0)), "sd = 0"),
        (
            lambda: dme.Snapshots(T, Y[0], noise=dme.GaussianNoise(dme.ByGroup(1))),
            "no groups",
        ),
        (
            lambda: dme.solve(OU, {"mu": dme.ByGroup(0.0), "beta": 1}, [0, 1]),
            r"\.of\(group\)",
        ),
        (
            lambda: dme.fit(
                OU, {"mu": dme.ByGroup(0.0), "beta": 1}, _series(None), ["mu[west]"]
            ),
            "no such level",
        ),
        (
            lambda: dme.fit(
                OU,
                {"mu": dme.ByGroup(0.0), "beta": 1},
                _series(None),
                ["mu", "mu[north]"],
            ),
            "twice",
        ),
    ],
)
def test_mistakes(make, text):
    with pytest.raises((TypeError, ValueError), match=text):
        make()


@pytest.mark.parametrize("noise", [None, dme.PoissonNoise()], ids=["exact", "counts"])
@pytest.mark.quick
def test_arithmetic_when_each_group_has_one_gap(noise):
    data = dme.TimeSeries([0, 1, 0, 1], [10, 11, 12, 14], [0, 0, 1, 1], noise)

    def value(r):
        forces = {"r": r, "lam": 0.01, "m": 1.0}
        return float(dme.log_likelihood(dme.Island(), forces, data))

    expected = value(dme.ByGroup({0: 0.4, 1: 0.6}))
    assert value(dme.ByGroup({0: 0.2, 1: 0.3}) * 2) == pytest.approx(expected, abs=1e-4)
