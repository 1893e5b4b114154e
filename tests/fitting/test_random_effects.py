"""Random effects, against the closed form of a linear mixed model."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxdme as dme
from jaxdme.cli import app, main

LONG = pytest.mark.long
WALK = dme.SDE(lambda x, v: v, lambda x, sigma: sigma)
GROUPS, TS, START = 12, np.arange(1.0, 7), dme.Point(0)
NOISE = 0.5


def walks(v_sd=0.4, start_sd=0.0, sigma=0.7, seed=0):
    rng = np.random.default_rng(seed)
    steps = rng.normal(0.3, v_sd, (GROUPS, 1)) + sigma * rng.normal(
        size=(GROUPS, len(TS))
    )
    x = rng.normal(0, start_sd, (GROUPS, 1)) + steps.cumsum(axis=1)
    return rng.normal(x, NOISE)


def series(y, noise=None):
    noise = noise or dme.GaussianNoise(NOISE)
    groups = np.repeat(np.arange(GROUPS), len(TS))
    return dme.TimeSeries(np.tile(TS, GROUPS), y.ravel(), groups, noise, start=0)


def covariance(v_sd, start_sd=0.0, sigma=0.7, ts=TS):
    return (
        sigma**2 * np.minimum.outer(ts, ts) + v_sd**2 * np.outer(ts, ts) + start_sd**2
    )


def exact(y, v, *spreads, **more):
    whole = covariance(*spreads, **more) + NOISE**2 * np.eye(len(TS))
    return stats.multivariate_normal(v * TS, whole).logpdf(y)


def forces_at(v, v_sd, sigma=0.7):
    return {"v": dme.Random(v, v_sd), "sigma": sigma}


@pytest.fixture(scope="module")
def fitted():
    return dme.fit(WALK, forces_at(0.0, 0.2), series(walks()), ["v"], START)


@pytest.mark.parametrize("v_sd", [0.4, pytest.param(1.5, marks=LONG)])
def test_one_effect(v_sd):
    y = walks(v_sd)
    found = dme.log_likelihood(
        WALK, forces_at(0.2, v_sd), series(y), START, per_group=True
    )
    np.testing.assert_allclose(found, exact(y, 0.2, v_sd), atol=0.01 / GROUPS)


@LONG
def test_two_effects_of_which_one_is_the_start():
    y = walks(0.4, 1.0)
    found = dme.log_likelihood(WALK, forces_at(0.3, 0.4), series(y), dme.Random(0, 1))
    assert float(found) == pytest.approx(exact(y, 0.3, 0.4, 1.0).sum(), abs=0.01)


@LONG
def test_three_effects_of_which_one_is_not_linear():
    y = walks(0.4, 1.0)
    forces = forces_at(0.3, 0.4, dme.Random(0.7, 0.2, log=True))
    found = dme.log_likelihood(WALK, forces, series(y), dme.Random(0, 1))
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    each = [np.exp(exact(y, 0.3, 0.4, 1.0, 0.7 * np.exp(0.2 * a))) for a in z]
    expected = np.log(weights @ np.array(each) / weights.sum()).sum()
    assert float(found) == pytest.approx(expected, abs=0.01)


@LONG
def test_an_effect_in_the_noise_and_a_mean_by_group():
    y, means = walks(0.0), np.where(np.arange(GROUPS) < 5, 0.1, 0.4)
    noise = dme.GaussianNoise(dme.Random(0.5, 0.3, log=True))
    v = dme.Random(dme.ByGroup(dict(enumerate(means))), 0.2)
    found = dme.log_likelihood(WALK, {"v": v, "sigma": 0.7}, series(y, noise), START)
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    wholes = [
        covariance(0.2) + (0.5 * np.exp(0.3 * a)) ** 2 * np.eye(len(TS)) for a in z
    ]
    each = [
        stats.multivariate_normal(0 * TS, a).pdf(y - means[:, None] * TS)
        for a in wholes
    ]
    expected = np.log(weights @ np.array(each) / weights.sum()).sum()
    assert float(found) == pytest.approx(expected, abs=0.01)


@LONG
def test_the_gradient_under_jit_with_an_exact_series_of_sharp_groups():
    model, rng = dme.GeometricBrownian(), np.random.default_rng(1)
    steps = rng.normal(0, 0.5, (5, 1)) + 0.1 * rng.normal(size=(5, 9))
    x = np.exp(np.pad(steps, ((0, 0), (1, 0))).cumsum(axis=1))
    data = dme.TimeSeries(np.tile(np.arange(10), 5), x.ravel(), np.arange(50) // 10)

    def ours(a):
        return dme.log_likelihood(model, {"mu": dme.Random(*a), "sigma": 0.1}, data)

    def closed(a):
        whole = 0.01 * jnp.eye(9) + a[1] ** 2
        logs = jax.vmap(
            lambda y: jax.scipy.stats.multivariate_normal.logpdf(
                y, jnp.full(9, a[0] - 0.005), whole
            )
        )(steps)
        return logs.sum() - np.log(x[:, 1:]).sum()

    at = jnp.array([0.1, 0.4])
    found, expected = (jax.jit(jax.value_and_grad(f))(at) for f in (ours, closed))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-3)


@LONG
def test_a_fit_with_its_intervals_and_each_groups_effect(fitted):
    y = walks()
    best = optimize.minimize(
        lambda a: -exact(y, *a).sum(), [0.3, 0.4], method="Nelder-Mead"
    )
    mean, sd = (fitted.estimates[f"v.{a}"] for a in ("mean", "sd"))
    np.testing.assert_allclose([mean, sd], best.x, atol=2e-3)
    assert fitted.converged and not fitted.warnings
    low, high = fitted.confidence_interval("v.sd")
    at_low, at_high = (
        optimize.minimize_scalar(lambda v, a=end: -exact(y, v, a).sum()).fun - best.fun
        for end in (low, high)
    )
    assert low == 0 and at_low < 1.92  # These data do not rule out one common value.
    assert at_high == pytest.approx(1.92, abs=0.03)
    gain = sd**2 * np.linalg.solve(covariance(sd) + NOISE**2 * np.eye(len(TS)), TS)
    effects = fitted.effects("v")
    np.testing.assert_allclose(effects.mean, mean + (y - mean * TS) @ gain, atol=1e-3)
    np.testing.assert_allclose(effects.sd, sd * np.sqrt(1 - gain @ TS), atol=1e-3)


@LONG
def test_forecasts_for_a_seen_and_a_new_group(fitted):
    mean, sd = (fitted.estimates[f"v.{a}"] for a in ("mean", "sd"))
    whole = covariance(sd, ts=np.append(TS, 10))
    gain = np.linalg.solve(whole[:-1, :-1] + NOISE**2 * np.eye(len(TS)), whole[:-1, -1])
    centre = 10 * mean + gain @ (walks()[3] - mean * TS)
    seen = stats.norm(centre, np.sqrt(whole[-1, -1] - gain @ whole[:-1, -1]))
    new = stats.norm(10 * mean, np.sqrt(whole[-1, -1]))
    for group, law in (3, seen), (None, new):
        known = fitted.predict([10], group, uncertainty=False)
        np.testing.assert_allclose(
            known.quantile([0.1, 0.9])[0], law.ppf([0.1, 0.9]), atol=0.01
        )
        wider = fitted.predict([10], group)
        assert 0.97 < float(wider.variance[0]) / law.var() < 1.6
    assert abs(np.nanmean(fitted.residuals())) < 0.2
    last = fitted.smoothed(3)
    assert float(last.mean[-1]) == pytest.approx(
        float(fitted.filtered(3).mean[-1]), abs=1e-3
    )
    risk = fitted.first_passage([6, 10], above=centre, group=3)
    assert 0.5 < float(risk.above[-1]) <= 1


@LONG
def test_it_is_saved(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    loaded = dme.load(tmp_path / "fit.json", WALK)
    np.testing.assert_allclose(loaded.effects("v"), fitted.effects("v"), atol=1e-4)


@LONG
def test_a_spread_of_zero_is_reported():
    y = walks(0.0)
    y -= 0.5 * (y[:, -1:] - y[:, -1].mean()) * TS / TS[-1]
    fit = dme.fit(WALK, forces_at(0.0, 0.2), series(y), ["v"], START)
    assert fit.estimates["v.sd"] < 0.02
    assert any("v.sd sits on its bound of 0" in text for text in fit.warnings)


@LONG
def test_a_risk_is_the_mixture():
    hit = dme.first_passage(WALK, forces_at(0.3, 0.4, 1.0), [0, 4], START, below=-1)
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    v = 0.3 + 0.4 * z
    each = stats.norm.cdf((-1 - 4 * v) / 2) + np.exp(-2 * v) * stats.norm.cdf(
        (4 * v - 1) / 2
    )
    assert float(hit.below[-1]) == pytest.approx(
        weights @ each / weights.sum(), abs=1e-3
    )


@LONG
def test_a_solve_with_little_noise_gets_more_draws_and_starts_another():
    found = dme.solve(WALK, forces_at(0.0, 1.0, 0.1), [0, 1], START)
    x = np.linspace(-2, 2, 23)
    np.testing.assert_allclose(
        found.cdf(x)[-1], stats.norm.cdf(x, 0, 1.01**0.5), atol=1e-3
    )
    again = dme.solve(WALK, {"v": 1.0, "sigma": 1.0}, [1, 2], found.final)
    assert float(again.variance[-1]) == pytest.approx(2.01, rel=2e-3)


@LONG
def test_simulated_groups_draw_their_own():
    data = dme.simulate(
        WALK, forces_at(0.3, 0.5), [0, 4], jax.random.key(0), START, groups=3000
    )
    assert np.var(data.x[1::2]) == pytest.approx(4 * 0.49 + 4, rel=0.08)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: dme.Random(0, -1), "sd"),
        (lambda: dme.Random(0, 1, log=True), "log=True"),
        (lambda: dme.Random(dme.Step(1, 0, 1), 1), r"schedule \+ Random"),
        (
            lambda: dme.solve(
                WALK, {"v": sum([dme.Random(0, 1)] * 4), "sigma": 1}, [0, 1]
            ),
            "limit is 3",
        ),
        (
            lambda: dme.log_likelihood(WALK, forces_at(0, 1), dme.Snapshots([1], [0])),
            "TimeSeries",
        ),
        (lambda: dme.fit_each(WALK, forces_at(0, 1), series(walks())), "no Random"),
    ],
)
def test_bad_input(make, text):
    with pytest.raises((TypeError, ValueError), match=text):
        make()


@LONG
def test_the_command_line_gives_each_groups_effect(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(app, "_use_compilation_cache", lambda: None)
    source = (
        "import jaxdme as dme\nm = dme.SDE(lambda x, v: v, lambda x, sigma: sigma)\n"
    )
    (tmp_path / "own.py").write_text(source)
    rows = [
        f"{g},{t},{y}\n"
        for g, own in enumerate(walks())
        for t, y in zip(TS, own, strict=True)
    ]
    # A value at the known start says when each series begins, and nothing of its drift.
    firsts = [f"{g},0,0\n" for g in range(GROUPS)]
    (tmp_path / "a.csv").write_text("g,t,y\n" + "".join(firsts + rows))
    words = "fit own.py:m a.csv v=Random(0,0.2) sigma=0.7 --free v --initial 0"
    columns = "--time t --value y --group g --noise gaussian:0.5 --output fit.json"
    with pytest.raises(SystemExit) as stop:
        main([*words.split(), *columns.split()])
    assert stop.value.code == 0
    found = json.loads((tmp_path / "fit.json").read_text())["effects"]["v"]["mean"]
    np.testing.assert_allclose(found, fitted.effects("v").mean, atol=1e-3)
