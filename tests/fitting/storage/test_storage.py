import datetime
import hashlib
import json
import os
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from jaxdme.fitting.storage.kinds import KINDS
from jaxdme.fitting.storage.nodes import decode, encode

from ...helpers import AT_ZERO, ISLAND, OU, DoubleWell, kalman, ou_path

VERSION_1 = Path(__file__).parents[1] / "saved" / "version_1.json"
T = 0.5 * np.arange(200)
DATA = dme.TimeSeries(T, ou_path(np.random.default_rng(3), T, 1.0, 0.5, 0.6))


@pytest.fixture(scope="module")
def fit():
    return dme.fit(OU, AT_ZERO, DATA, ["mu", "beta", "sigma"], bounds={"mu": (-5, 5)})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def through_json(value, given=None):
    return decode(json.loads(json.dumps(encode(value), allow_nan=False)), given)


def test_a_loaded_fit_answers_as_the_original(fit, path):
    fit.save(path)
    loaded = dme.load(path)
    for name in ("estimates", "standard_errors", "aic", "converged", "warnings"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert loaded.summary() == fit.summary()
    assert loaded.confidence_interval("mu") == fit.confidence_interval("mu")
    first = path.read_bytes()
    loaded.save(path)
    assert path.read_bytes() == first


def test_a_fit_can_be_pickled(fit):
    fit.confidence_interval("mu")
    assert pickle.loads(pickle.dumps(fit)).estimates == fit.estimates


def test_version_1_opens_whole():
    """Never write this file again: it stands for those that users hold."""
    fit = dme.load(VERSION_1)
    stored = json.loads(VERSION_1.read_text())["content"]
    assert fit.estimates["beta"] == pytest.approx(stored["estimates"]["items"]["beta"])
    errors = stored["standard_errors"]["items"]
    assert fit.standard_errors["sd"] == pytest.approx(errors["sd"])
    assert fit.converged and fit.data.labels == ("=1+1", "Zürich")
    assert isinstance(fit.forces["mu"], dme.Step) and fit.forces["mu"].time == 100
    data, best, total = fit.data, fit.estimates, 0.0
    for label in data.labels:
        rows = (data.group == label) & ~np.isnan(data.x)
        t, x = np.asarray(data.t)[rows], np.asarray(data.x)[rows]
        value, filtered, _ = kalman(
            t, x, best["mu.before"], best["beta"], 0.6, best["sd"]
        )
        total += value
    assert np.isnan(data.x).sum() == 1
    assert fit.log_likelihood == pytest.approx(total, abs=1e-5)
    np.testing.assert_allclose(
        fit.predict(t, label, uncertainty=False).mean, filtered[:, 0], atol=1e-6
    )


def test_every_kind_of_object_in_version_1_opens_whole():
    files = VERSION_1.parent.glob("version_1_kinds*.jsonl")
    text = "".join(path.read_text() for path in files)
    assert all(f'"type": "{name}"' in text for name in KINDS)
    for line in text.splitlines():
        node = json.loads(line)
        again = encode(decode(node, dme.Function(jnp.sin)))
        # The method that a default once gave way to is now the policy's to choose.
        if isinstance(node, dict):
            node.pop("otherwise", None)
        assert json.dumps(again) == json.dumps(node)


def random_schedule(rng, depth=3):
    times, values = (
        np.cumsum(rng.random(5)),
        rng.normal(size=6) * 10 ** rng.uniform(-9, 9),
    )
    makers = [
        lambda: dme.Step(times[0], *values[:2]),
        lambda: dme.PiecewiseConstant(times, values),
        lambda: dme.PiecewiseLinear(times, values[:5]),
        lambda: dme.Spline(times, values[:5]),
        lambda: dme.Sinusoid(*values[:2], times[0], values[2]),
        lambda: dme.Periodic(random_schedule(rng, depth - 1), times[2]),
        lambda: dme.Response(random_schedule(rng, depth - 1), *values[:2], log=True),
        lambda: values[0] - random_schedule(rng, depth - 1) / values[1],
        lambda: random_schedule(rng, depth - 1) * random_schedule(rng, depth - 1) + 1,
    ]
    return makers[rng.integers(len(makers) if depth else 5)]()


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("seed", range(20))
def test_random_schedules_and_data_come_back_bit_for_bit(seed):
    rng = np.random.default_rng(seed)
    x = np.where(np.arange(8) == rng.integers(8), np.nan, rng.integers(1, 9, 8))
    t, names = np.cumsum(rng.random(8)), ["a\n", "ü", 7, 2.5, datetime.date(2020, 1, 2)]
    group = np.array(names, object)[rng.integers(5, size=8)]
    noises = dme.PoissonNoise, dme.GaussianNoise, dme.LogNormalNoise, dme.BinomialNoise
    noise = noises[seed % 4](rng.integers(9, 20, 8))
    for value in (
        {"r": random_schedule(rng), "m": np.array(rng.normal())},
        dme.WrightFisher(random_schedule(rng)),
        dme.TimeSeries(t, x, group, noise, start=-rng.random()),
        dme.Snapshots(t[::-1], x, rng.random(8), noise),
        dme.Moments(t, x, x**2, 10),
    ):
        assert_identical(through_json(value), value)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dme.CoxIngersollRoss(0.1),
        lambda: dme.WrightFisher(50, dominance=0.1),
        lambda: dme.Logistic(),
        lambda: dme.GeometricBrownian(),
        lambda: dme.NegativeBinomialNoise([2, 3], 0.5),
        lambda: dme.StudentNoise(0.1, 4),
        lambda: dme.DME(family=dme.Island(2)),
        lambda: dme.Polygenic([0.1, 0.2], 50),
        lambda: dme.EcoEvolution([0.1, 0.2], 0.3),
        lambda: dme.DME("moments", "auto", 1e-5, nodes=32, max_steps=99),
        lambda: dme.FokkerPlanck(64, domain=(0, 9)),
        lambda: dme.Ensemble(jax.random.key(4, impl="rbg"), 7, dt=0.1),
        lambda: dme.Point([1, 2]),
        lambda: dme.Samples([1, 2]),
        lambda: ISLAND.stationary([0.1, 0.002, 3]),
        lambda: (
            dme.solve(ISLAND, [0.1, 0.002, 3], [0], None, dme.BirthDeath(200)).final
        ),
        lambda: dme.solve(OU, AT_ZERO, [0], None, dme.FokkerPlanck(64)).final,
        lambda: dme.solve(OU, AT_ZERO, [0], None, dme.DME(order=2)).final,
    ],
)
def test_models_methods_and_starts_come_back(make):
    value = make()
    assert_identical(through_json(value), value)


class Mine(dme.Diffusion):
    force_names, domain = ("pull",), (-np.inf, np.inf)
    noise: jax.Array
    power: int = eqx.field(static=True, default=2)

    def observables(self, x):
        return jnp.array([-(x**self.power)])

    def diffusion(self, x):
        return self.noise


def test_a_users_model_is_passed_in_again_and_gets_the_fitted_fields(path):
    data = dme.Snapshots([0] * 4, [-1, -0.5, 0.5, 1])
    fit = dme.fit(Mine(jnp.array(3.0)), {"pull": 2.0}, data)
    fit.save(path)
    loaded = dme.load(path, Mine(jnp.array(1.0)))
    assert loaded.model.noise == 3 and loaded.estimates == fit.estimates
    with pytest.raises(ValueError, match=r"own Mine\(pull\).*load\(path, model="):
        dme.load(path)
    with pytest.raises(ValueError, match="not DoubleWell"):
        dme.load(path, DoubleWell())
    with pytest.warns(RuntimeWarning, match="code has changed"):
        dme.load(path, Mine(jnp.array(1.0), 4))


def test_a_network_and_a_custom_sde_get_their_numbers_back():
    def forces(seed, width=4):
        network = eqx.nn.MLP("scalar", "scalar", width, 1, key=jax.random.key(seed))
        return {"r": 2 * dme.Function(network, [1.0]), "m": dme.Function(jnp.sin)}

    assert through_json(forces(0), forces(1))["r"](0.3) == forces(0)["r"](0.3)
    with pytest.raises(ValueError, match="must have shape"):
        through_json(forces(0), forces(0, width=5))
    model = dme.CustomSDE({"a": jnp.negative}, jnp.ones_like)
    fitted = eqx.tree_at(lambda m: m.sigma, model, dme.Step(1, 2, 3))
    assert_identical(through_json(fitted, model), fitted)
    assert len(json.dumps(encode(fitted))) < 500


def test_damage_is_refused_or_harmless(path):
    whole, rng = VERSION_1.read_bytes(), np.random.default_rng(0)
    expected, refused = dme.load(VERSION_1).summary(), 0
    for _ in range(200):
        i, content = rng.integers(len(whole) - 2), bytearray(whole)
        content[i] ^= 1 << rng.integers(8)
        path.write_bytes(content if rng.random() < 0.7 else whole[:i])
        try:
            assert dme.load(path).summary() == expected
        except ValueError as error:
            refused += 1
            assert any(a in str(error) for a in ("damaged", "not a saved", "newer"))
    assert refused > 190


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=2), "version 2, from a newer jaxdme"),
        (lambda d: d["content"].update(model={"type": "os.system"}), "damaged"),
        (lambda d: d["content"].update(method=3), "damaged"),
        (lambda d: d["content"].pop("data"), "damaged"),
        (lambda d: d["content"]["unknowns"].pop(), "damaged"),
        (lambda d: d["content"]["unknowns"][0].update(path=["__class__"]), "damaged"),
    ],
)
def test_impossible_contents_with_a_valid_checksum(path, change, message):
    document = json.loads(VERSION_1.read_text())
    change(document)
    text = json.dumps(document["content"], separators=(",", ":"))
    document["sha256"] = hashlib.sha256(text.encode()).hexdigest()
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        dme.load(path)


def test_other_files_and_other_layouts(path):
    for content in (pickle.dumps([1]), b"t,x\n0,1\n", b"[" * 10**5, b"{}"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved jaxdme fit"):
            dme.load(path)
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=2, ensure_ascii=False)
    path.write_text(text, "utf-8-sig", newline="\r\n")
    assert dme.load(path).estimates["sd"] == dme.load(VERSION_1).estimates["sd"]
    with pytest.raises(ValueError, match="without `model`"):
        dme.load(path, ISLAND)


def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit\.json"):
        fit.save(path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
