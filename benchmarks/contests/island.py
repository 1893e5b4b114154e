"""The paper's first island in NumPy and SciPy, independent of jaxdme."""

import functools
import itertools

import numpy as np
from scipy import linalg, sparse, special

BEFORE, AFTER = (0.05, 0.005, 1.0), (0.1, 0.002, 3.0)
TS = np.linspace(0, 100, 101)
LARGEST = 150.0
TOLERANCE = 2e-4


def every(**choices):
    """All combinations, as an entrant's settings."""
    rows = itertools.product(*choices.values())
    return functools.cache(
        lambda: [dict(zip(choices, row, strict=True)) for row in rows]
    )


def log_density(n, forces):
    r, lam, m = forces
    return 2 * r * n - lam * n**2 + (2 * m - 1) * np.log(n)


def discretise(cells, forces=AFTER):
    """Cell centres, starting masses, and the three diagonals of the generator."""
    edges = np.linspace(0, np.sqrt(LARGEST), cells + 1) ** 2
    centres = (edges[1:] + edges[:-1]) / 2
    start = np.exp(log_density(centres, BEFORE)) * np.diff(edges)
    # Scharfetter-Gummel fluxes, on cells that are even in the noise's own measure.
    rise = np.diff(log_density(centres, forces))
    conductance = edges[1:-1] / (2 * np.diff(centres))
    up = conductance / special.exprel(-rise) / np.diff(edges)[:-1]
    down = conductance / special.exprel(rise) / np.diff(edges)[1:]
    diagonal = -np.append(up, 0) - np.append(0, down)
    return centres, start / start.sum(), up, diagonal, down


def extrapolated(measure, forces=AFTER):
    """`measure(centres, start, step)` at zero cell width. `step` spans one unit of time."""

    def on(cells):
        centres, start, *diagonals = discretise(cells, forces)
        step = linalg.expm(sparse.diags(diagonals, [-1, 0, 1]).toarray())
        return measure(centres, start, step)

    return (4 * on(1200) - on(600)) / 3


@functools.cache
def exact_mean():
    def means(centres, p, step):
        laws = itertools.accumulate(TS[1:], lambda p, _: step @ p, initial=p)
        return np.array(list(laws)) @ centres

    return extrapolated(means)


def error(mean, **_):
    """The largest relative error of the mean; infinite if it is NaN."""
    worst = np.max(np.abs(np.asarray(mean) / exact_mean() - 1))
    return float(worst) if np.isfinite(worst) else np.inf


def start_quantiles():
    """Probabilities and the states below which the starting law has them."""
    n = np.linspace(0, LARGEST, 3001)
    masses = np.exp(log_density((n[1:] + n[:-1]) / 2, BEFORE))
    return np.append(0, np.cumsum(masses)) / masses.sum(), n
