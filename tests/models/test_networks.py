"""A model may hold a neural network, whose leaves include its activations."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxdme as dme

NETWORK = eqx.nn.MLP("scalar", "scalar", 8, 1, key=jax.random.key(0))


def by_euler(count=100_000, steps=50):
    rng = np.random.default_rng(0)
    states = np.linspace(-8, 8, 801)
    drift = np.asarray(jax.vmap(NETWORK)(states))
    x = np.zeros(count)
    for _ in range(steps):
        x += np.interp(x, states, drift) / steps + rng.normal(size=count) / steps**0.5
    return x


class Learned(dme.extend.Process):
    network: eqx.nn.MLP
    force_names = ()
    domain = (-np.inf, np.inf)

    def drift_at(self, alpha, x):
        return self.network(x)

    def variance_at(self, alpha, x):
        return 1.0


SDE = dme.SDE(NETWORK, lambda x: 1.0)
PATHS = dme.Ensemble(jax.random.key(1), 100_000)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (SDE, None),
        pytest.param(SDE, PATHS, marks=pytest.mark.long),
        pytest.param(Learned(NETWORK), dme.FokkerPlanck(), marks=pytest.mark.long),
    ],
    ids=["default", "paths", "own class"],
)
def test_a_network_as_the_drift(model, method):
    solution = dme.solve(model, {}, [0, 1], dme.Point(0), method)
    x = by_euler()
    assert solution.mean[-1] == pytest.approx(x.mean(), abs=0.015)
    assert solution.variance[-1] == pytest.approx(x.var(), abs=0.03)
