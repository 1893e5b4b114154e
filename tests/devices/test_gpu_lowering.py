"""Lowering needs no GPU, and finds operations that CUDA lacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdme as dme

TS, ISLAND = np.array([0.0, 1.0, 2.0]), [0.1, 0.002, 3.0]


class Pair(dme.CoupledDiffusion):
    force_names = ("a", "b", "c")
    domain = ((-np.inf, np.inf),) * 2

    def observables(self, x):
        return jnp.array([x[0], -(x[0] ** 2), -((x[1] - x[0]) ** 2)])

    def diffusion(self, x):
        return jnp.ones(2)


def solved(method, model=None):
    def mean(forces):
        solution = dme.solve(
            model or dme.Island(), forces, TS, None, method, throw=False
        )
        return solution.mean.sum()

    return mean


def likelihood(noise):
    data = dme.TimeSeries(TS, [30, 32, 28], noise=noise)
    return lambda forces: dme.log_likelihood(dme.Island(), forces, data)


CASES = {
    "DME": lambda: solved(dme.DME()),
    "corrected DME": lambda: solved(dme.DME(order=4)),
    "FokkerPlanck": lambda: solved(dme.FokkerPlanck()),
    "two-variable grid": lambda: solved(dme.FokkerPlanck(), Pair()),
    "BirthDeath": lambda: solved(dme.BirthDeath()),
    "Ensemble": lambda: solved(dme.Ensemble(jax.random.key(0))),
    "filter": lambda: likelihood(dme.PoissonNoise()),
    "exact series": lambda: likelihood(None),
}


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_lower_for_cuda_without_the_host(name):
    function = CASES[name]()
    both = jax.jit(lambda forces: (function(forces), jax.grad(function)(forces)))
    text = jax.export.export(both, platforms=["cuda"])(np.array(ISLAND)).mlir_module()
    for cpu_only in ("callback", "lapack", "xla_cpu"):
        assert cpu_only not in text.replace("test_value_and_gradient", "")
    assert ("cusparse_gtsv" in text) == (
        name in ("FokkerPlanck", "BirthDeath", "two-variable grid", "exact series")
    )
