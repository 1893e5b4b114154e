"""Lowering needs no GPU. It finds operations that CUDA lacks, and products that it rounds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme
from benchmarks.problems import several
from jaxdme._core import devices
from jaxdme.fitting.scans import windows
from jaxdme.fitting.search import objective

pytestmark = pytest.mark.long

TS, ISLAND = np.array([0.0, 1.0, 2.0]), [0.1, 0.002, 3.0]
KEY = jax.random.key(0)


class Pair(dme.CoupledDiffusion):
    force_names = ("a", "b", "c")
    domain = ((-np.inf, np.inf),) * 2

    def observables(self, x):
        return jnp.array([x[0], -(x @ x), -((x[1] - x[0]) ** 2)])

    def diffusion(self, x):
        return jnp.ones(2)


def solved(method, model=None, initial=None):
    model = model or dme.Island()

    def summaries(forces):
        named = {name: forces[k % 3] for k, name in enumerate(model.force_names)}
        solution = dme.solve(model, named, TS, initial, method, throw=False)
        return solution.mean.sum()

    return summaries


def answers(forces):
    solution = dme.solve(Pair(), forces, TS, None, dme.DME(), throw=False)
    return solution.density(TS).sum() + solution.final.expect(lambda x: x @ x)


def passage(forces):
    found = dme.first_passage(
        dme.Island(), forces, TS, dme.Point(30), below=25, throw=False
    )
    return found.below.sum()


def swept(forces):
    return dme.sweep(solved(dme.DME()), jnp.stack([forces] * 3), chunk=2).sum()


def large_batch(forces):
    scenarios = jnp.linspace(1, 2, 256)[:, None] * forces[None]
    return jax.vmap(solved(dme.DME(nodes=24)))(scenarios).sum()


def likelihood(data, method=None):
    options = {} if method is None else {"method": method, "throw": False}
    return lambda forces: dme.log_likelihood(dme.Island(), forces, data, **options)


def series(noise):
    return dme.TimeSeries(TS, [30, 32, 28], noise=noise)


COUNTS = series(dme.PoissonNoise())
MODELS = {
    "OrnsteinUhlenbeck": lambda: dme.OrnsteinUhlenbeck(1.0),
    "CoxIngersollRoss": lambda: dme.CoxIngersollRoss(0.1),
    "WrightFisher": lambda: dme.WrightFisher(100),
    "Logistic": dme.Logistic,
    "GeometricBrownian": dme.GeometricBrownian,
    "Polygenic": lambda: dme.Polygenic([1.0, 0.5], 100),
    "EcoEvolution": lambda: dme.EcoEvolution([1.0], 0.5),
    "CoupledDiffusion": Pair,
}
SDE = dme.SDE(lambda x, a: -a * x**3, lambda x, s: s)
SPRING = dme.SDE(
    lambda x, k, c: [x[1], -k * x[0] - c * x[1]], lambda x, s: [[s], [1]], Pair.domain
)


def of_several(model, noise, method=None):
    data = dme.TimeSeries(TS, [[30, 5], [32, np.nan], [28, 7]], noise=noise)
    return lambda forces: dme.log_likelihood(model, forces, data, None, method)


def under_a_cycle(forces):
    named = {"r": dme.Sinusoid(forces[0], 0.1, 0.5), "lam": forces[1], "m": forces[2]}
    return dme.solve(dme.Island(), named, TS, throw=False).mean.sum()


def with_a_random_rate(forces):
    named = {"r": dme.Random(forces[0], 0.02), "lam": forces[1], "m": forces[2]}
    return dme.log_likelihood(dme.Island(), named, COUNTS, dme.Point(30))


def by_a_network(forces):
    net = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=KEY)
    net = eqx.tree_at(lambda net: net.layers[-1].bias, net, forces[:1])
    model = dme.SDE(lambda x, net: net(x), lambda x: 2.0)
    data = series(dme.GaussianNoise(1.0))
    return dme.log_likelihood(model, {"net": net}, data, dme.Point(30))


CASES = {
    "the default": lambda: solved(None),
    "DME": lambda: solved(dme.DME()),
    "corrected DME": lambda: solved(dme.DME(order=4)),
    "FokkerPlanck": lambda: solved(dme.FokkerPlanck()),
    "two-variable grid": lambda: solved(dme.FokkerPlanck(), Pair()),
    "BirthDeath": lambda: solved(dme.BirthDeath()),
    "Ensemble": lambda: solved(dme.Ensemble(KEY)),
    "Ensemble of loci": lambda: solved(dme.Ensemble(KEY), MODELS["Polygenic"]()),
    **{k: lambda make=make: solved(dme.DME(), make()) for k, make in MODELS.items()},
    "SDE": lambda: solved(dme.DME(), SDE, dme.Point(1.0)),
    "many loci": lambda: solved(
        dme.DME(), dme.Polygenic(np.linspace(0.1, 1, 300), 100)
    ),
    "several variables": lambda: solved(dme.DME(), SPRING),
    "their default": lambda: solved(None, Pair()),
    "their paths": lambda: solved(dme.Ensemble(KEY), SPRING, dme.Point([1.0, 0.0])),
    "their filter": lambda: of_several(SPRING, dme.StudentNoise(1.0, 4.0)),
    "islands": lambda: solved(dme.DME(), dme.Metapopulation(np.ones((70, 70)))),
    "their counts": lambda: of_several(
        dme.Metapopulation(np.ones((2, 2))), dme.PoissonNoise()
    ),
    "cycles": lambda: under_a_cycle,
    "three variables": lambda: solved(
        dme.TransitionMatrices(24, domain=[(0, 70)] * 3),
        several.islands(3),
        dme.Point([10.0] * 3),
    ),
    "particles": lambda: of_several(SPRING, dme.GaussianNoise(1.0), dme.Ensemble(KEY)),
    "a random effect": lambda: with_a_random_rate,
    "a network": lambda: by_a_network,
    "a solution's answers": lambda: answers,
    "first passage": lambda: passage,
    "sweep": lambda: swept,
    "large batch": lambda: large_batch,
    "filter": lambda: likelihood(COUNTS),
    "grid filter": lambda: likelihood(COUNTS, dme.FokkerPlanck()),
    "exact series": lambda: likelihood(series(None)),
    "snapshots": lambda: likelihood(dme.Snapshots([1, 1, 2], [30, 32, 28])),
    "moments": lambda: likelihood(dme.Moments(TS, [30, 32, 28], [1, 1, 1])),
}
ON_A_GRID = "FokkerPlanck", "BirthDeath", "two-variable grid", "grid filter"


def for_cuda(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    lines = [line for line in text.splitlines() if not line.startswith("#loc")]
    for cpu_only in ("callback", "lapack", "xla_cpu"):
        assert not any(cpu_only in line for line in lines)
    assert all("HIGHEST" in line for line in lines if "dot_general" in line)
    return text


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_lower_for_cuda_without_the_host(name):
    text = for_cuda(jax.value_and_grad(CASES[name]()), np.array(ISLAND))
    assert ("cusparse_gtsv" in text) == (name in ON_A_GRID)


def test_the_programs_of_a_fit_and_of_a_scan_lower_for_cuda(monkeypatch):
    lowered = set()
    compiled, call = objective._of_all, devices.compiled_call

    def of_a_fit(raw, *arguments):
        if "fit" not in lowered:
            for_cuda(lambda raw: compiled(raw, *arguments), raw)
            lowered.add("fit")
        return compiled(raw, *arguments)

    def of_a_scan(function, shared, task):
        if function.__name__ not in lowered:
            for_cuda(lambda task: function(shared, task), task)
            lowered.add(function.__name__)
        return call(function, shared, task)

    monkeypatch.setattr(objective, "_of_all", of_a_fit)
    monkeypatch.setattr(windows, "compiled_call", of_a_scan)
    monkeypatch.setattr(devices, "compiled_call", of_a_scan)
    problem = (
        dme.Island(),
        ISLAND,
        COUNTS,
        ["r"],
        dme.Point(30.0),
        dme.TransitionMatrices(),
    )
    fitted = dme.fit(*problem).estimates["r"]
    assert dme.fit_each(*problem).estimates["r"][0] == pytest.approx(fitted, abs=5e-3)
    assert lowered == {"fit", "matrices_of", "of_batch"}
