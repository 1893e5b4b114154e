"""Loops are marked for XLA to compile as one kernel, unless that is switched off.

One unlisted operation in a loop loses the mark, and the only other sign is a slow solve.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from jaxdme._core.kernel import as_one_kernel

from ..helpers import AFTER, AT_ZERO, BEFORE, ISLAND, OU

pytestmark = pytest.mark.long

MARK = 'xla_cpu_small_call = "true"'
TS = np.array([0.0, 2.0, 8.0])
MODELS = [
    (ISLAND, AFTER),
    (OU, AT_ZERO),
    (dme.CoxIngersollRoss(1.0), {"kappa": 1.0, "theta": 1.0}),
    (dme.WrightFisher(100), {"s": 0.0, "u": 0.01, "v": 0.01}),
    (dme.CustomSDE({"a": lambda x: -x}, lambda x: 1.0), {"a": 1.0}),
    (dme.SDE(lambda x, a: a - x, lambda x: x, (0, np.inf)), {"a": 1.0}),
]
each_method = pytest.mark.parametrize(
    "method", [dme.DME("moments"), dme.FokkerPlanck()], ids=["dme", "grid"]
)


@pytest.fixture(autouse=True)
def _switched_on(monkeypatch):
    monkeypatch.delenv("JAXDME_ONE_KERNEL", raising=False)


def lowered(model, forces, method):
    def mean(forces):
        return dme.solve(model, forces, TS, None, method, throw=False).mean

    return jax.jit(mean).trace(forces).lower(lowering_platforms=("cpu",))


def marked_functions(text):
    names = re.findall(rf"call @(\w+)\(.*{MARK}", text)
    return [body for body in text.split("func.func ") if _name_of(body) in names]


def _name_of(function):
    return re.search(r"@(\w+)", function)[1]


@each_method
@pytest.mark.parametrize(
    ("model", "forces"), MODELS, ids=[type(model).__name__ for model, _ in MODELS]
)
def test_the_steps_of_a_solve_are_one_kernel(model, forces, method):
    text = lowered(model, forces, method).as_text()
    assert any("stablehlo.while" in body for body in marked_functions(text))
    assert "lapack" not in text


def test_a_loop_over_a_batch_is_one_kernel_whatever_a_gpu_would_do():
    """The branch for a GPU sums all the rows at once, which no CPU kernel could."""
    rows = np.random.default_rng(0).normal(size=(200, 48))

    def sums(rows):
        return as_one_kernel(jax.vmap(lambda row: as_one_kernel(jnp.sum, row)), rows)

    text = jax.jit(sums).trace(rows).lower(lowering_platforms=("cpu",)).as_text()
    assert any("stablehlo.while" in body for body in marked_functions(text))
    np.testing.assert_allclose(jax.jit(sums)(rows), rows.sum(1), rtol=0, atol=1e-13)


def test_the_steps_of_a_first_passage_are_one_kernel():
    def risk(level):
        options = {"below": level, "method": dme.FokkerPlanck(), "throw": False}
        return dme.first_passage(ISLAND, AFTER, TS, **options).below

    text = jax.jit(risk).trace(1.0).lower(lowering_platforms=("cpu",)).as_text()
    assert "lapack" not in text


@each_method
def test_the_switch_removes_the_marks_and_keeps_the_answer(method, monkeypatch):
    class Untraced(dme.Island):
        """JAX keeps its traces by the model's class, and a trace reads the switch."""

    expected = dme.solve(ISLAND, AFTER, TS, BEFORE, method).mean
    monkeypatch.setenv("JAXDME_ONE_KERNEL", "0")

    def mean(forces):
        return dme.solve(Untraced(), forces, TS, BEFORE, method, throw=False).mean

    program = jax.jit(mean).lower(AFTER)
    assert "xla_cpu_small_call" not in program.as_text()
    np.testing.assert_allclose(program.compile()(AFTER), expected, rtol=1e-10)


def test_the_switch_takes_only_zero_or_one(monkeypatch):
    class Untraced(dme.Island):
        pass

    monkeypatch.setenv("JAXDME_ONE_KERNEL", "off")
    with pytest.raises(ValueError, match="JAXDME_ONE_KERNEL must be 0 or 1"):
        dme.solve(Untraced(), AFTER, TS, method=dme.DME())
