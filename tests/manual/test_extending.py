"""The parts that the manual adds, against closed forms and the built-in parts."""

import ast
import types

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdme as dme

from ..helpers import kalman
from .pages import ROOT, examples

pytestmark = pytest.mark.long

PAGE = ROOT / "docs" / "extending" / "contracts.md"
IMPORTS, *BLOCKS = [example.code for example in examples(PAGE)]
PARTS = [block for block in BLOCKS if "\nclass " in f"\n{block}"]
OU = dme.OrnsteinUhlenbeck(1.0)
T = np.arange(8.0)
Y = np.array([0.3, -0.4, 0.1, 0.9, 1.2, 0.2, -0.7, -0.1])
GROWTH = {"mu": 0.1, "sigma": 0.2}


@pytest.fixture(scope="module")
def page():
    names = {"__name__": "example"}
    exec("\n".join([IMPORTS, *PARTS]), names)
    return types.SimpleNamespace(**names)


def test_each_part_is_short_and_uses_public_names():
    assert len(PARTS) == 4
    assert "from jaxdme." not in IMPORTS
    for code in PARTS:
        assert len(code.splitlines()) < 60
        assert "import" not in code
        used = {getattr(node, "attr", "") for node in ast.walk(ast.parse(code))}
        assert {name for name in used if name.startswith("_")} <= {"_replace"}


def recovering_mean(t, time):
    since = np.maximum(t - time, 0)
    return 5 - 4 * (np.exp(-0.1 * since) - np.exp(-since)) / 0.9


def test_the_schedule_in_a_solve_and_its_gradient(page):
    def mean(time):
        forces = {"mu": page.Recovery(time, 5.0, 4.0, 0.1), "beta": 1.0}
        return dme.solve(OU, forces, T, method=dme.DME(rtol=1e-9)).mean

    value, slope = jax.jvp(mean, (2.5,), (1.0,))
    np.testing.assert_allclose(value, recovering_mean(T, 2.5), rtol=1e-7)
    change = recovering_mean(T, 2.5 + 1e-6) - recovering_mean(T, 2.5 - 1e-6)
    np.testing.assert_allclose(slope, change / 2e-6, atol=1e-6)


def test_the_method_in_a_solve(page):
    forces = {"mu": 1.0, "beta": 1.0}
    solution = dme.solve(OU, forces, T, dme.Point(3.0), page.NormalClosure())
    np.testing.assert_allclose(solution.mean, 1 + 2 * np.exp(-T), atol=1e-4)
    np.testing.assert_allclose(solution.variance, -np.expm1(-2 * T) / 2, atol=1e-4)
    np.testing.assert_allclose(solution.quantile(0.5), solution.mean, atol=1e-9)


def test_the_method_gives_kalmans_likelihood(page):
    data = dme.TimeSeries(T, Y, noise=dme.GaussianNoise(0.6))
    value = dme.log_likelihood(
        OU, {"mu": 0, "beta": 1}, data, None, page.NormalClosure()
    )
    assert value == pytest.approx(kalman(T, Y, 0, 1, 1, 0.6)[0], abs=1e-3)


def logistic_likelihood(width):
    """By a filter on a fine mesh, with the exact transition density."""
    x = np.linspace(-6, 6, 401)
    step = stats.norm.pdf(x[:, None], x[None] / np.e, np.sqrt(-np.expm1(-2) / 2))
    joint = stats.norm.pdf(x, 0, 0.5**0.5) * (x[1] - x[0])
    for y in Y:
        joint = step @ (joint * stats.logistic.pdf(y, x, width)) * (x[1] - x[0])
    return np.log(joint.sum())


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(None, 0.02), (dme.FokkerPlanck(), 1e-3)],
    ids=["dme", "grid"],
)
def test_the_noise_in_a_likelihood(page, method, tolerance):
    data = dme.TimeSeries(T, Y, noise=page.LogisticNoise(0.3))
    value = dme.log_likelihood(OU, {"mu": 0, "beta": 1}, data, method=method)
    assert value == pytest.approx(logistic_likelihood(0.3), abs=tolerance)


def test_a_field_of_the_noise_is_checked(page):
    with pytest.raises(ValueError, match="width = -1 is not allowed"):
        dme.TimeSeries(T, Y, noise=page.LogisticNoise(-1))
    with pytest.raises(ValueError, match="width must be one value for each of the 8"):
        dme.TimeSeries(T, Y, noise=page.LogisticNoise([1, 2]))


def test_all_three_are_fitted_saved_and_loaded(page, tmp_path):
    def forces(level, drop):
        return {"mu": page.Recovery(10.0, level, drop, 0.1), "beta": 1.0}

    own = {"noise": page.LogisticNoise(0.5), "method": page.NormalClosure()}
    ts = np.arange(60.0)
    data = dme.simulate(OU, forces(5.0, 4.0), ts, jax.random.key(0), None, own["noise"])
    fit = dme.fit(OU, forces(1.0, 1.0), data, ["mu", "width"], method=own["method"])
    assert fit.converged
    for name, true in {"mu.level": 5, "mu.drop": 4, "width": 0.5}.items():
        assert abs(fit.estimates[name] - true) < 3 * fit.standard_errors[name] < true
    assert np.std(fit.residuals()) == pytest.approx(1, abs=0.2)

    path = tmp_path / "fit.json"
    fit.save(path)
    own["forces"] = forces(0.0, 0.0)
    loaded = dme.load(path, **own)
    assert loaded.summary() == fit.summary()
    assert loaded.data.noise.width == fit.estimates["width"]
    for name in own:
        with pytest.raises(ValueError, match=rf"load\(path, {name}=\.\.\.\)"):
            dme.load(path, **own | {name: None})


def test_a_bare_process_on_the_grid_and_by_paths(page):
    problem = page.Growth(), GROWTH, T, dme.Point(10.0)
    mean = 10 * np.exp(0.1 * T)
    grid = dme.solve(*problem)
    np.testing.assert_allclose(grid.mean, mean, rtol=1e-3)
    grid = dme.solve(*problem, dme.FokkerPlanck(2048))
    np.testing.assert_allclose(grid.variance, mean**2 * np.expm1(0.04 * T), rtol=5e-3)
    paths = dme.solve(*problem, dme.Ensemble(jax.random.key(0), 4000))
    assert np.all(np.abs(paths.mean - mean) <= 4 * paths.standard_error + 1e-9)


def test_the_likelihood_of_a_bare_process(page):
    x = 10 * np.exp(0.2 * Y)
    expected = stats.lognorm.logpdf(x[1:], 0.2, scale=x[:-1] * np.exp(0.08)).sum()
    value = dme.log_likelihood(page.Growth(), GROWTH, dme.TimeSeries(T, x))
    assert value == pytest.approx(expected, abs=1e-6)


def test_a_bare_process_says_what_it_lacks(page):
    with pytest.raises(TypeError, match=r"no stationary law.*Point"):
        dme.solve(page.Growth(), GROWTH, T)
    with pytest.raises(TypeError, match=r"DME needs a family.*FokkerPlanck"):
        dme.solve(page.Growth(), GROWTH, T, dme.Point(1.0), dme.DME())
