"""Real series from the folder JAXDME_DATA, or simulated stand-ins of the same size."""

import os
from pathlib import Path

import numpy as np

import jaxdme as dme


def _path(name):
    folder = os.environ.get("JAXDME_DATA")
    return folder and Path(folder) / name


def wolves():
    """A name, and 60 yearly counts."""
    if path := _path("isle_royale.csv"):
        series = dme.read_series(path, "year", "wolves", between=(1959, 2018))
        return "the wolves", np.asarray(series.x)
    generator, n, counts = np.random.default_rng(0), 20.0, []
    for _ in range(60):
        counts.append(generator.poisson(n))
        for noise in generator.normal(size=100):
            n = abs(n + (n * (0.05 - 0.005 * n) + 1) / 100 + np.sqrt(n / 100) * noise)
    return "simulated counts", np.array(counts, float)


def yields():
    """A name, and 2,600 daily rates."""
    if path := _path("yield_US3month9808.txt"):
        return "the yields", np.loadtxt(path)[:2600] / 100
    generator, rates, decay = np.random.default_rng(0), [0.05], np.exp(-0.22 / 252)
    unit = 0.055**2 * (1 - decay) / (4 * 0.22)
    for _ in range(2599):
        freedom, shift = 4 * 0.22 * 0.02 / 0.055**2, rates[-1] * decay / unit
        rates.append(unit * generator.noncentral_chisquare(freedom, shift))
    return "simulated yields", np.array(rates)
