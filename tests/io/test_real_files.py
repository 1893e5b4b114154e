"""Each real file, unedited, against NumPy's reading of its known layout."""

import numpy as np

import jaxdme as dme


def test_yearly_counts(real_data):
    path = real_data / "isle_royale.csv"
    rows = [line.split(",") for line in path.read_text("utf-8-sig").splitlines()]
    expected = np.array([row[:2] for row in rows if row[0].isdigit()], float)
    wolves = dme.read_series(path, "year", "wolves")
    np.testing.assert_array_equal([wolves.t, wolves.x], expected.T)
    assert len(expected) == 61

    tits = dme.read_series(real_data / "parus.csv")
    expected = np.genfromtxt(real_data / "parus.csv", delimiter=";")[1:]
    np.testing.assert_array_equal([tits.t, tits.x], expected.T)


def test_one_bare_column(real_data):
    path = real_data / "yield_US3month9808.txt"
    np.testing.assert_array_equal(dme.read_series(path, dt=1 / 252).x, np.loadtxt(path))


def test_counts_of_trials_by_age(real_data):
    path, ages = (
        real_data / "horse_coat_colour.txt",
        [20000, 13100, 3700, 2800, 1100, 500],
    )
    counts, trials = ([f"{letter}{i}" for i in range(1, 7)] for letter in "dn")
    data = dme.read_series(path, ages, counts, "ID", trials=trials, age=True)
    rows = [line.split() for line in path.read_text().splitlines()[-2:]]
    expected = np.array([row[1:] for row in rows], float).reshape(12, 2)
    np.testing.assert_array_equal([data.x, data.noise.trials], expected.T)
    assert data.labels == ("ASIP", "MC1R") and data.t[0] == -20000


def test_tallies(real_data):
    flies = dme.read_snapshots(real_data / "buri1956.csv", "generation", "header")
    table = np.loadtxt(real_data / "buri1956.csv", delimiter=",", skiprows=1)
    assert flies.weights.sum() == table[:, 1:].sum()
    assert flies.weights @ flies.x == (table[:, 1:] @ np.arange(33)).sum()


def test_many_groups(real_data):
    path = real_data / "daphnia_populations.csv"
    data = dme.read_series(path, "day", "Nhat", "ID", dme.PoissonNoise())
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    found = zip(data.group, data.t.tolist(), data.x.tolist(), strict=True)
    assert sorted(found) == sorted(table[["ID", "day", "Nhat"]].tolist())
