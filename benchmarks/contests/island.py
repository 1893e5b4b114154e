"""The island's Fokker-Planck equation in NumPy and SciPy, independent of jaxdme."""

import functools

import numpy as np
from scipy import integrate, linalg, sparse, special

BEFORE, AFTER = (0.05, 0.005, 1.0), (0.1, 0.002, 3.0)
TS = np.linspace(0, 100, 101)
LARGEST = 150.0


def log_density(n, forces):
    r, lam, m = forces
    return 2 * r * n - lam * n**2 + (2 * m - 1) * np.log(n)


def discretise(cells):
    """Cell centres, starting masses, and the three diagonals of the generator."""
    edges = np.linspace(0, np.sqrt(LARGEST), cells + 1) ** 2
    centres = (edges[1:] + edges[:-1]) / 2
    start = np.exp(log_density(centres, BEFORE)) * np.diff(edges)
    # Scharfetter-Gummel fluxes, on cells that are even in the noise's own measure.
    rise = np.diff(log_density(centres, AFTER))
    conductance = edges[1:-1] / (2 * np.diff(centres))
    up = conductance / special.exprel(-rise) / np.diff(edges)[:-1]
    down = conductance / special.exprel(rise) / np.diff(edges)[1:]
    diagonal = -np.append(up, 0) - np.append(0, down)
    return centres, start / start.sum(), up, diagonal, down


@functools.cache
def exact_mean():
    """By the matrix exponential on two fine grids, extrapolated."""

    def on(cells):
        centres, p, up, diagonal, down = discretise(cells)
        step = linalg.expm(sparse.diags([up, diagonal, down], [-1, 0, 1]).toarray())
        means = []
        for _ in TS:
            means.append(centres @ p)
            p = step @ p
        return np.array(means)

    return (4 * on(1200) - on(600)) / 3


def error(mean):
    return float(np.max(np.abs(np.asarray(mean) / exact_mean() - 1)))


def scipy_bdf(cells, rtol):
    centres, p, up, diagonal, down = discretise(cells)
    matrix = sparse.diags([up, diagonal, down], [-1, 0, 1], format="csc")
    solution = integrate.solve_ivp(
        lambda _, p: matrix @ p,
        TS[[0, -1]],
        p,
        "BDF",
        TS,
        jac=matrix,
        rtol=rtol,
        atol=rtol / cells,
    )
    return centres @ solution.y
