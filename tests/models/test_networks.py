"""A model may hold a neural network, whose leaves include its activations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm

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


# Forces that are arrays or modules

AS_A_FORCE = dme.SDE(lambda x, net: net(x), lambda x, sigma: sigma)
CUBIC = dme.SDE(lambda x, c: jnp.polyval(c, x), lambda x, sigma: sigma)
BY_NAME = dme.SDE(lambda x, a, b: a * x**3 + b * x, lambda x, sigma: sigma)
LINE = (-np.inf, np.inf)
LONG = pytest.mark.long


@pytest.mark.parametrize(
    "method",
    [
        None,
        pytest.param(dme.DME(), marks=LONG),
        pytest.param(dme.FokkerPlanck(), marks=LONG),
        pytest.param(dme.Ensemble(jax.random.key(0), 500), marks=LONG),
    ],
    ids=["default", "dme", "grid", "paths"],
)
def test_a_network_as_a_force_is_that_network_as_the_drift(method):
    forces = {"net": NETWORK, "sigma": dme.Step(5.0, 1.0, 2.0)}
    found = dme.solve(AS_A_FORCE, forces, [0, 1], dme.Point(0), method)
    expected = dme.solve(SDE, {}, [0, 1], dme.Point(0), method)
    np.testing.assert_allclose(found.mean, expected.mean, atol=2e-4)
    np.testing.assert_allclose(found.variance, expected.variance, atol=2e-4)


@LONG
def test_the_gradient_of_a_risk_in_an_array_is_that_in_named_numbers():
    def risk(model, forces):
        forces = forces | {"sigma": 0.8}
        return dme.first_passage(model, forces, [0, 3], dme.Point(1), -0.5).below[-1]

    found = jax.jit(jax.grad(lambda c: risk(CUBIC, {"c": c})))(
        jnp.array([-1.0, 0, 1, 0])
    )
    expected = jax.grad(lambda a: risk(BY_NAME, a))({"a": -1.0, "b": 1.0})
    np.testing.assert_allclose(found[::2], [expected["a"], expected["b"]], rtol=1e-3)


@LONG
def test_a_matrix_as_a_force_of_two_variables():
    model = dme.SDE(lambda x, a: a @ x, lambda x, s: s, [LINE, LINE])
    a = np.array([[-1.0, 2.0], [-0.5, -0.3]])
    solution = dme.solve(model, {"a": a, "s": [0.1, 0.2]}, [0, 1], dme.Point([1, 0]))
    np.testing.assert_allclose(solution.means[-1], expm(a)[:, 0], atol=1e-4)


@LONG
def test_each_group_may_have_its_own_array():
    data = dme.TimeSeries([0, 1, 0, 1], [0.5, 0.9, -1.0, -0.4], group=[0, 0, 1, 1])
    c = dme.ByGroup({0: np.array([-1.0, 0, 1, 0]), 1: np.array([-2.0, 0, 0.5, 0])})
    named = {"a": dme.ByGroup({0: -1.0, 1: -2.0}), "b": dme.ByGroup({0: 1.0, 1: 0.5})}
    found = dme.log_likelihood(CUBIC, {"c": c, "sigma": 1}, data)
    expected = dme.log_likelihood(BY_NAME, named | {"sigma": 1}, data)
    assert float(found) == pytest.approx(float(expected), abs=1e-6)


@LONG
def test_a_module_is_fitted_in_minibatches_and_saved(tmp_path):
    truth = dme.OrnsteinUhlenbeck(0.5), {"mu": 1.0, "beta": 0.5}
    data = dme.simulate(*truth, np.arange(10), jax.random.key(0), groups=60)
    exact = dme.fit(*truth, data, ["mu", "beta"])
    line = eqx.nn.Linear("scalar", "scalar", key=jax.random.key(1))
    forces = {"net": line, "sigma": 0.5}
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 300), b2=0.9)
    settings = {"optimiser": adam, "batch_size": 15, "max_iterations": 300}
    fit = dme.fit(AS_A_FORCE, forces, data, ["net"], **settings)
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)
    slope = fit.forces["net"].weight.item()
    assert -slope == pytest.approx(exact.estimates["beta"], abs=0.01)

    fit.save(tmp_path / "fit.json")
    loaded = dme.load(tmp_path / "fit.json", AS_A_FORCE, forces=forces)
    assert loaded.forces["net"].weight.item() == slope
    with pytest.raises(ValueError, match="forces="):
        dme.load(tmp_path / "fit.json", AS_A_FORCE)


def test_an_equal_model_is_not_traced_again():
    traces = []

    @eqx.filter_jit
    def run(model):
        traces.append(model)
        return model.drift_at(jnp.ones(1), jnp.array(3.0))

    def made(power):
        return dme.SDE(lambda x, r: r * x**power, lambda x: 1.0)

    assert [float(run(made(a))) for a in (2, 2, 3)] == [9, 9, 27]
    assert len(traces) == 2


@pytest.mark.parametrize(
    ("model", "forces", "text"),
    [
        (AS_A_FORCE, {"net": 1.0, "sigma": 1}, "one number for each parameter"),
        (BY_NAME, {"a": [1, 2], "b": 1, "sigma": 1}, "PiecewiseLinear"),
        (BY_NAME, {"a": NETWORK, "b": 1, "sigma": 1}, r"Function\(network\)"),
    ],
)
def test_a_force_of_the_wrong_form_is_explained(model, forces, text):
    with pytest.raises((TypeError, ValueError), match=text):
        dme.solve(model, forces, [0, 1], dme.Point(0))
