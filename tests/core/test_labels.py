"""Labelled input is read by its labels, whatever their order."""

import collections
import subprocess
import sys
import types

import jax
import numpy as np
import pandas
import polars
import pytest

import jaxdme as dme
from jaxdme.methods.forcing import standard_forces

from ..helpers import AFTER, BEFORE, ISLAND, OU

pytestmark = pytest.mark.long

TS = np.array([0.0, 10.0, 20.0])


class Keyed:
    def __init__(self, entries):
        self.entries = entries

    def keys(self):
        return self.entries.keys()

    def __getitem__(self, key):
        return self.entries[key]


def record(entries):
    return np.array([tuple(entries.values())], [(k, float) for k in entries])[0]


KINDS = [
    pandas.Series,
    lambda entries: pandas.DataFrame([entries], index=[7]),
    lambda entries: polars.DataFrame([entries]),
    lambda entries: collections.namedtuple("Forces", entries)(**entries),
    types.MappingProxyType,
    Keyed,
    record,
]


def shuffled(entries, turn=1):
    names = np.roll(list(entries), -turn).tolist()
    return {name: entries[name] for name in names}


def series(entries, turn=1):
    return pandas.Series(shuffled(entries, turn))


def test_a_series_of_forces():
    forces = pandas.Series({"lam": 0.002, "r": 0.1, "m": 3})
    assert dme.solve(ISLAND, forces, TS).mean[-1] == pytest.approx(68.95, abs=0.005)


@pytest.mark.parametrize("kind", KINDS)
def test_forces_starts_and_the_models_own_methods(kind):
    after = kind(shuffled(AFTER))
    np.testing.assert_array_equal(
        dme.solve(ISLAND, after, TS, kind(shuffled(BEFORE, 2))).mean,
        dme.solve(ISLAND, AFTER, TS, BEFORE).mean,
    )
    np.testing.assert_array_equal(
        ISLAND.stationary(after).eta, ISLAND.stationary(AFTER).eta
    )
    assert ISLAND.log_partition(after) == ISLAND.log_partition(AFTER)
    assert ISLAND.parameters(after)["lam"] == 0.002


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"r": 0.1, "lamb": 0.002, "m": 3}, "no parameter 'lamb'. Did you mean 'lam'"),
        ({"r": 0.1, "m": 3}, "needs a value for 'lam'"),
        (AFTER | {"gamma": 1}, "a field of the model"),
    ],
)
def test_wrong_labels_get_the_errors_of_a_dict(kind, entries, message):
    for forces in (kind(entries), dme.Step(1, kind(entries), kind(entries))):
        with pytest.raises(ValueError, match=message):
            dme.solve(ISLAND, forces, TS)
    with pytest.raises(ValueError, match=message):
        ISLAND.expectations(kind(entries))


def test_a_series_without_names_is_read_by_position():
    for index in (None, [5, 3, 4]):
        forces = pandas.Series([0.1, 0.002, 3], index)
        assert ISLAND.log_partition(forces) == ISLAND.log_partition(AFTER)
    dated = pandas.Series([1.0, 3.0], ["May", "June"])
    assert dme.PiecewiseLinear([0, 1], dated)(0.5) == 2


def test_labels_name_parameters_and_not_alpha():
    start = pandas.Series({"beta": 2.0, "mu": 1.0})
    end = pandas.Series({"mu": 3.0, "beta": 0.1})
    expected = [1, 1, 3 - 2 * np.exp(-1)]
    found = dme.solve(OU, dme.Step(10, start, end), TS).mean
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_expectations_are_matched_by_label():
    values = np.asarray(ISLAND.expectations(AFTER))
    for labels in (
        ["r", "lam", "m"],
        ["observable_r", "observable_lam", "observable_m"],
    ):
        found = ISLAND.match(pandas.Series(values, labels)[::-1])
        np.testing.assert_allclose(found, [0.1, 0.002, 3], rtol=1e-6)
    found = ISLAND.match(pandas.Series(values, ["n", "n²", "log n"]))
    np.testing.assert_allclose(found, [0.1, 0.002, 3], rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda a, b, rows: dme.Step(5, a, b),
        lambda a, b, rows: dme.PiecewiseConstant([5], [a, b]),
        lambda a, b, rows: dme.Spline([0, 15], rows),
        lambda a, b, rows: dme.Periodic(dme.PiecewiseLinear([0, 4], rows), 7),
        lambda a, b, rows: dme.Sinusoid(b, a / 10, 9, 0.3),
        lambda a, b, rows: a * dme.Step(5, 1, 2) + dme.Step(7, b, a) / 2,
        lambda a, b, rows: dme.Response(dme.Step(5, 0, 1), a, 0.01),
    ],
)
def test_schedules_of_whole_vectors(make):
    a = np.array(list(BEFORE.values()))
    b = np.array(list(AFTER.values()))
    rows = pandas.DataFrame([BEFORE, AFTER])[["m", "lam", "r"]]
    labelled = make(series(BEFORE), series(AFTER, 2), rows)
    np.testing.assert_array_equal(
        standard_forces(ISLAND, labelled)(TS), make(a, b, np.stack([a, b]))(TS)
    )


def test_slopes_go_with_the_covariates_of_their_names():
    weather = pandas.DataFrame({"heat": [1.0, 3.0], "rain": [10.0, 30.0]})
    covariate = dme.PiecewiseLinear([0, 1], weather)
    for slope in (pandas.Series({"rain": 1.0, "heat": 100.0}), [100.0, 1.0]):
        assert dme.Response(covariate, 0.0, slope)(0.5) == 220


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pandas.Series([1, 2, 3, 4], [*AFTER, "r"]), "label 'r' 2 times"),
        (lambda: pandas.DataFrame([BEFORE, AFTER]), "one number at each time"),
        (lambda: dme.Step(1, series(BEFORE), [0.1, 0.002, 3]), "Label them all"),
        (lambda: dme.Step(1, series(BEFORE), series(AFTER)) * np.ones(3), "Label them"),
        (lambda: dme.Step(1, series(BEFORE), series(AFTER)[:2]), "the same labels"),
        (lambda: dme.Function(lambda t: KINDS[3](AFTER)), "each parameter its own"),
    ],
)
def test_unclear_labels_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dme.solve(ISLAND, make(), TS)


def test_columns_whose_indexes_disagree_get_a_warning():
    table = pandas.DataFrame({"t": [1.0, 0.0], "r": [5.0, 6.0]})
    with pytest.warns(RuntimeWarning, match="paired by position"):
        dme.PiecewiseLinear(table.t.sort_values(), table.r)
    with pytest.warns(RuntimeWarning, match="paired by position"):
        dme.sweep(sum, (table.t.sort_values(), table.r))


@pytest.mark.parametrize(
    "scenarios",
    [
        [pandas.Series({"a": 1.0, "b": 3.0}), pandas.Series({"b": 8.0, "a": 2.0})],
        [Keyed({"a": 1.0, "b": 3.0}), {"b": 8.0, "a": 2.0}],
        pandas.DataFrame({"b": [3.0, 8.0], "a": [1.0, 2.0]}, [9, 2]),
        types.MappingProxyType({"b": [3.0, 8.0], "a": [1.0, 2.0]}),
        np.array([(3, 1), (8, 2)], [("b", float), ("a", float)]),
        {
            "b": pandas.Series({"x": 3.0, "y": 8.0}),
            "a": pandas.Series({"y": 2.0, "x": 1.0}),
        },
    ],
)
def test_scenarios(scenarios):
    assert dme.sweep(lambda s: s["b"] - s["a"], scenarios).tolist() == [2, 6]


def test_simulating_and_fitting():
    named = {"mu": 2.0, "beta": 0.5}
    key = jax.random.key(0)
    data = dme.simulate(OU, series(named), np.arange(30.0), key)
    np.testing.assert_array_equal(data.x, dme.simulate(OU, named, data.t, key).x)
    value = dme.log_likelihood(OU, series(named), data)
    assert value == dme.log_likelihood(OU, named, data)
    found = dme.fit(OU, series(named), data, ["mu"])
    assert found.estimates == dme.fit(OU, named, data, ["mu"]).estimates


def test_pandas_is_not_imported():
    code = (
        "import sys, jaxdme; jaxdme.Step(0, {'a': 1}, {'a': 2}); "
        "sys.exit('pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
