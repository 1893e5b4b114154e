"""Files with a valid checksum that `save` never wrote."""

import json
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxdme as dme
from jaxdme.fitting.storage.fits import _ARGUMENTS
from jaxdme.fitting.storage.kinds import KINDS
from jaxdme.fitting.storage.nodes import decode, encode
from jaxdme.fitting.storage.slots import LAW, NOISE, SCHEDULE

from .mutations import (
    RESPONSE,
    STEP,
    VAST_WAVE,
    along,
    arithmetic,
    array,
    kinds,
    sealed,
    version_1,
    with_kind,
)

pytestmark = pytest.mark.long

OWN = {"type": "own", "name": "function", "values": {}}
FUNCTION = {"type": "Function", "f": OWN, "jumps": array([0], [])}
NAN = {"type": "float", "value": "nan"}


@pytest.fixture
def load(tmp_path):
    def load(content, **given):
        (tmp_path / "fit.json").write_text(sealed(content))
        return dme.load(tmp_path / "fit.json", **given)

    return load


def changed(place, value):
    content = node = version_1()
    *outer, last = [int(key) if key.isdigit() else key for key in place.split(".")]
    for key in outer:
        node = node[key]
    node[last] = value
    return content


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_mutated_fits_load_or_are_refused_within_a_cap_on_memory_and_time():
    result = subprocess.run(
        [sys.executable, "-m", "tests.fitting.storage.mutations", "0", "500"],
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr[-3000:]
    outcomes = json.loads(result.stdout)
    assert outcomes["loaded"] > 20 and outcomes["refused"] > 300


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("model.sigma", arithmetic("abc", 10**9), "left must be numbers.*not 'text'"),
        ("model.sigma", arithmetic(STEP, [0]), "right must be numbers.*not 'list'"),
        ("model.sigma", arithmetic(along(0), along(1)), "neither operand"),
        ("model.sigma", arithmetic(STEP, 1, "pow"), "no operation 'pow'"),
        ("model.sigma", RESPONSE | {"covariate": VAST_WAVE}, "combines its arrays"),
        ("model.sigma", arithmetic(STEP, along(0)), "field of the model has shape"),
        ("forces.items.beta", array([2], [1, 2]), r"shape \(2,\), not \(\)"),
        ("initial", {"type": "Samples", "xs": array([10**9, 0], [])}, "large shape"),
        ("initial", {"type": "OwnStationaryLaw", "eta": along(0)}, "wrong shapes"),
        ("data.x.shape", [-1], "not a list of lengths"),
        ("data.x.shape", [10**6, 10**6], "40 values, which is not its shape"),
        ("data.x.values.0", "1.5", "something that is not float64"),
        ("data.group.0", STEP, "must be a label"),
        ("data.noise", STEP, "must be a noise"),
        ("method.nodes", 10**9, "between 16 and 100,000"),
        ("method.rtol", along(0), "rtol is not one number"),
        ("unknowns.1.path", ["forces", "beta", "T"], "no array"),
        ("unknowns.1.path", ["data", "t", 0], "no array"),
        ("unknowns.1.path", ["forces", "mu", "before"], "an unknown twice"),
        ("unknowns.1.range", [3, 1], r"not \(low, high\)"),
        ("unknowns.1.label", "x" * 10**5, "too long"),
        ("optimum.items.hessian", array([1], [1]), "hessian does not match"),
        ("optimum.items.raw.values.0", "nan", "not a list of numbers"),
        ("covariance.values.0", -1, "negative variance"),
        ("roughness", NAN, "roughness = nan"),
        ("warnings", "text", "must be a list"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_fault_is_named(load, place, value, message):
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        load(changed(place, value))


def test_every_kind_has_a_place_and_loads_there(load):
    slots = (*_ARGUMENTS.values(), NOISE)
    classes = {name: kind.classes[0] for name, kind in KINDS.items()}
    assert all(any(slot.admits(cls) for slot in slots) for cls in classes.values())
    starts = [a for a in kinds() if (LAW | SCHEDULE).admits(classes[a["type"]])]
    for node in starts:
        if node["type"] != "Function":
            assert load(with_kind(node)).estimates["sd"] == pytest.approx(0.244666)


def test_a_fit_without_curvature_loads(load):
    content = changed("covariance", array([3, 3], ["inf"] * 9))
    for hessian in (None, array([3, 3], ["nan", "inf", "-inf"] * 3)):
        content["optimum"]["items"]["hessian"] = hessian
        assert load(content).standard_errors["beta"] == np.inf


def test_a_long_sum_of_schedules_loads(load):
    total = STEP
    for _ in range(300):
        total = arithmetic(total, 1.0, "add")
    assert load(changed("model.sigma", total)).converged


def test_tuples_as_labels_come_back():
    group = pandas.Series([("a", 1), ("a", 1), ("b", 2)])
    data = dme.TimeSeries([0, 1, 0], [1, 2, 3], group)
    assert decode(json.loads(json.dumps(encode(data)))).labels == (("a", 1), ("b", 2))


def test_a_dear_likelihood_is_not_computed_to_check_code(load):
    content = changed("model.sigma", FUNCTION)
    content["method"] = encode(dme.FokkerPlanck(10**6))
    with pytest.warns(RuntimeWarning, match="cells = 1,000,000.*not computed"):
        load(content, model=dme.OrnsteinUhlenbeck(dme.Function(jnp.exp)))


class Waves(eqx.Module):
    weights: jnp.ndarray
    count: int

    def __call__(self, t):
        return sum(jnp.sin(k * t) for k in range(self.count)) * self.weights.sum()


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (".count", 10**9, "count must be 1000000000"),
        (".count", "many", "must be numbers"),
        (".weights", STEP, "must be numbers"),
        (".weights", 1.0, r"must have shape \(\)"),
    ],
)
def test_numbers_for_a_users_module_are_checked(load, place, value, message):
    mine = dme.Function(Waves(jnp.ones(2), 3))
    node = encode(mine)
    node["f"]["values"][place] = value
    given = pandas.Series({"beta": 1.0, "mu": mine})
    with pytest.raises(ValueError, match=message):
        load(changed("forces.items.mu", node), forces=given)
