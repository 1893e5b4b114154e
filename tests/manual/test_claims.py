"""What the manual says works with what, and what compiles again."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme

from .pages import ROOT

pytestmark = pytest.mark.long

TS = np.array([0.0, 1.0, 2.0])
LINE = (-np.inf, np.inf)
ISLAND = {"r": 0.1, "lam": 0.01, "m": 3.0}
TRAIT = dict.fromkeys(dme.Polygenic.force_names, 0.1)


def decay(size=None):
    return dme.SDE(lambda x, k: -k * x, lambda x: 1.0, [LINE] * size if size else LINE)


def bowl(size):
    class Bowl(dme.CoupledDiffusion):
        force_names = ("k",)
        domain = (LINE,) * size

        def observables(self, x):
            return jnp.array([-(x @ x)])

        def diffusion(self, x):
            return jnp.ones(size)

    return Bowl()


# By the row of the table: the model of so many variables, and its forces.
ROWS = {
    "Built in, of one variable": (lambda _: dme.Island(), ISLAND),
    "SDE of one variable": (lambda _: decay(), {"k": 1.0}),
    "Diffusion, CustomSDE": (
        lambda _: dme.CustomSDE({"k": lambda x: -x}, lambda x: 1.0, LINE),
        {"k": 1.0},
    ),
    "SDE of several": (decay, {"k": 1.0}),
    "Metapopulation": (lambda size: dme.Metapopulation(1 - np.eye(size)), ISLAND),
    "Polygenic, EcoEvolution": (lambda size: dme.Polygenic([0.1] * size, 10), TRAIT),
    "CoupledDiffusion": (bowl, {"k": 1.0}),
}


def table():
    text = (ROOT / "docs" / "concepts" / "choosing.md").read_text("utf-8")
    lines = text.partition("## What works with what")[2].replace("`", "").splitlines()
    header, *rows = [a.strip("| ").split(" | ") for a in lines if a.startswith("| ")]
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def is_accepted(job, model, forces, size):
    """Tracing is enough to be refused. Other tests have the answers."""
    x = np.full((3, size) if size > 1 else 3, 0.5)
    noise = dme.GaussianNoise(0.1)
    methods = {
        "DME": dme.DME(),
        "Ensemble": dme.Ensemble(jax.random.key(0), 100),
        "BirthDeath": dme.BirthDeath(100),
        "FokkerPlanck": dme.FokkerPlanck(32),
        "DME(order=)": dme.DME(order=4),
    }
    data = {
        "TimeSeries": dme.TimeSeries(TS, x, noise=noise),
        "Snapshots": dme.Snapshots(TS, np.full(3, 0.5), noise=noise),
        "Moments": dme.Moments(TS, np.full(3, 0.5), np.full(3, 0.1), 20),
    }

    def run(forces):
        if job in methods:
            return dme.solve(model, forces, TS, method=methods[job]).mean
        if job in data:
            return dme.log_likelihood(model, forces, data[job])
        return dme.first_passage(model, forces, TS, dme.Point(x[0]), below=0.1).below

    try:
        jax.eval_shape(run, forces)
    except TypeError:
        return False
    return True


@pytest.mark.parametrize("row", table())
def test_what_works_with_what(row):
    make, forces = ROWS[row]
    said = table()[row] | {"DME": "Yes", "Ensemble": "Yes"}
    size = 2 if "For two" in said.values() else 1
    model = make(size)
    said["BirthDeath"] = "Yes" if isinstance(model, dme.Island) else "No"
    for job, cell in said.items():
        assert is_accepted(job, model, forces, size) == (cell != "No"), job
        if cell == "For two":
            assert not is_accepted(job, make(3), forces, 3)


def test_other_values_do_not_compile_again_and_other_sizes_do(caplog):
    def compiles(scale, times=3):
        forces = ISLAND | {"r": dme.Step(scale, 0.1, 0.2 * scale)}
        ts = scale * np.arange(times)
        method = dme.DME(rtol=1e-5 * scale)
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            dme.solve(dme.Island(scale), forces, ts, dme.Point(9 * scale), method)
        return "Compiling" in caplog.text

    for _ in range(4):  # Until it is compiled in full.
        compiles(1.0)
    assert not compiles(1.5)
    assert compiles(1.5, times=37)
