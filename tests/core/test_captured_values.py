"""A user's function gives the new answer once a value that it reads has changed."""

import copy
import dataclasses
import pickle
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxdme as dme

from ..helpers import AT_ZERO, OU

pytestmark = pytest.mark.long

TS = np.array([0.0, 1.0])
RISE = 1 - np.exp(-1)
LEVEL = 1.0
DATA = dme.TimeSeries([0, 1, 2, 3], [0.2, 0.9, 1.4, 1.1])


@pytest.fixture(autouse=True)
def _level_of_one():
    set_level(1.0)


def set_level(value):
    sys.modules[__name__].LEVEL = value


def level(t):
    return LEVEL + 0 * t


def mean(mu):
    return dme.solve(OU, {"mu": mu, "beta": 1.0}, TS, AT_ZERO).mean[-1]


def a_global():
    return level, set_level


def a_global_in_a_helper():
    return lambda t: jax.nn.relu(level(t)), set_level


def a_closure():
    value = 1.0

    def change(new):
        nonlocal value
        value = new

    return lambda t: jax.lax.cond(t < 9, lambda: value, lambda: 0.0), change


def an_array():
    values = np.ones(2)
    return lambda t: jnp.interp(t, TS, values), values.fill


def a_dict():
    settings = {"level": jnp.array(1.0)}
    return lambda t: settings["level"], lambda a: settings.update(level=jnp.array(a))


@dataclasses.dataclass
class Level:
    value: float

    def __call__(self, t):
        return self.value


def an_attribute():
    f = Level(1.0)
    return f, lambda new: setattr(f, "value", new)


@pytest.mark.parametrize(
    "make", [a_global, a_global_in_a_helper, a_closure, an_array, a_dict, an_attribute]
)
def test_a_change_is_seen_and_nothing_else_compiles(make, caplog):
    f, change = make()
    schedule = dme.Function(f)
    assert mean(schedule) == pytest.approx(RISE, rel=1e-5)
    change(3.0)
    assert schedule(0.5) == 3 and schedule.f(0.5) == 3
    assert mean(schedule) == pytest.approx(3 * RISE, rel=1e-5)
    with jax.log_compiles():
        assert mean(dme.Function(f)) == pytest.approx(3 * RISE, rel=1e-5)
        change(1.0)
        assert mean(schedule) == pytest.approx(RISE, rel=1e-5)
    assert "Compiling" not in caplog.text


def test_inside_other_schedules_the_model_and_the_start():
    f = dme.Function(level)
    forces = {"mu": dme.Response(dme.Periodic(2 * f, 5), 0.0, 1.0), "beta": 1.0}
    model = dme.OrnsteinUhlenbeck(f)
    for value in (1.0, 3.0):
        set_level(value)
        solution = dme.solve(model, forces, TS, {"mu": f, "beta": 1.0})
        np.testing.assert_allclose(solution.mean / value, [1, 1 + RISE], rtol=1e-5)
        np.testing.assert_allclose(solution.variance, value**2 / 2, rtol=1e-5)


def test_sweep_compare_and_simulate():
    forces = {"mu": dme.Function(level), "beta": 1.0}

    def scenario(beta):
        return dme.solve(OU, forces | {"beta": beta}, TS, AT_ZERO).mean[-1]

    paths = []
    for value in (1.0, 3.0):
        set_level(value)
        assert dme.sweep(scenario, [1.0])[0] == pytest.approx(value * RISE, rel=1e-5)
        compared = dme.compare(OU, forces, TS, AT_ZERO, [dme.DME()]).solutions["DME"]
        assert compared.mean[-1] == pytest.approx(value * RISE, rel=1e-5)
        paths.append(dme.simulate(OU, forces, TS, jax.random.key(0)).x)
    np.testing.assert_allclose(paths[1] - paths[0], 2, rtol=1e-3)


def test_a_captured_value_can_be_differentiated():
    def reached(value):
        set_level(value)
        return mean(dme.Function(level))

    for value in (1.0, 2.0):
        assert jax.grad(reached)(value) == pytest.approx(RISE, rel=1e-4)


def exact_likelihood(mu, beta):
    decay = np.exp(-beta)
    sd = np.sqrt((1 - decay**2) / (2 * beta))
    return norm.logpdf(DATA.x[1:], mu + decay * (DATA.x[:-1] - mu), sd).sum()


def test_a_new_fit_sees_a_change_and_an_old_fit_keeps_its_values(tmp_path):
    forces = {"mu": dme.Function(level), "beta": 1.0}
    fits = {}
    for value in (1.0, 3.0):
        set_level(value)
        found = dme.log_likelihood(OU, forces, DATA)
        # Under a schedule, each transition starts from a narrow law and not a point.
        assert found == pytest.approx(exact_likelihood(value, 1.0), rel=2e-3)
        fits[value] = fit = dme.fit(OU, forces, DATA, ["beta"])
        expected = exact_likelihood(value, fit.estimates["beta"])
        assert fit.log_likelihood == pytest.approx(expected, rel=2e-3)
    old = copy.deepcopy(fits[1.0])
    assert old.forces["mu"](2.0) == 1 and old.forces["mu"].f is not None
    forecast = 1 + 0.1 * np.exp(-old.estimates["beta"])
    assert old.predict([4.0], uncertainty=False).mean[0] == pytest.approx(
        forecast, abs=1e-4
    )
    assert pickle.loads(pickle.dumps(old)).estimates == old.estimates
    old.save(tmp_path / "fit.json")
    with pytest.warns(RuntimeWarning, match="code has changed"):
        dme.load(tmp_path / "fit.json", forces=forces)


def test_a_function_put_into_a_result_replaces_the_old_one():
    model = dme.OrnsteinUhlenbeck(dme.Function(level))
    kept = dme.solve(model, AT_ZERO, TS).model.sigma
    other = eqx.tree_at(lambda s: s.f, kept, dme.Function(jnp.exp).f)
    assert other(1.0) == pytest.approx(np.e)


def test_a_custom_sde_keeps_the_values_that_it_was_made_with():
    terms = {"a": lambda x: LEVEL - x}
    first = dme.CustomSDE(terms, jnp.ones_like)
    set_level(3.0)
    second = dme.CustomSDE(terms, jnp.ones_like)
    for model, value in ((first, 1), (second, 3)):
        assert model.stationary([1.0]).mean == pytest.approx(value)
        assert model.drift_at(jnp.ones(1), 0.0) == value


def test_a_users_class_that_reads_a_global(caplog):
    class Well(dme.Diffusion):
        force_names = ("pull",)
        domain = (-np.inf, np.inf)

        def observables(self, x):
            return jnp.array([-LEVEL * x**2])

        def diffusion(self, x):
            return 1.0

    model = Well()
    for value in (1.0, 3.0):
        set_level(value)
        expected = np.log(np.pi / value) / 2
        assert model.log_partition([1.0]) == pytest.approx(expected)
    with jax.log_compiles():
        Well().log_partition([1.0])
    assert "Compiling" not in caplog.text


def test_an_objective_that_reads_a_global(caplog):
    def miss(solution):
        return (solution.mean[-1] - LEVEL) ** 2

    def best():
        design = dme.optimise_schedule(OU, AT_ZERO, TS, miss, ["mu"], initial=AT_ZERO)
        return design.forces["mu"]

    for value in (1.0, 3.0):
        set_level(value)
        assert best() == pytest.approx(value / RISE, rel=1e-4)
    with jax.log_compiles():
        best()
    assert "Compiling" not in caplog.text


def test_the_function_of_an_average():
    power = [1]

    def f(x):
        return x ** power[0]

    solution = dme.solve(dme.OrnsteinUhlenbeck(1), {"mu": 2, "beta": 1}, [0, 1])
    for power[0], moment in [(1, 2), (2, 4.5)]:
        assert solution.expect(f)[1] == pytest.approx(moment)
        assert solution.final.expect(f) == pytest.approx(moment)
