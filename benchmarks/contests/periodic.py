"""The paper's island under a fast cycle in `lam`, so that the forces never stand still."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
from scipy.linalg import lapack

import jaxdme as dme

from ..contest import Contest, Entrant
from .island import BEFORE, every, log_density

R, M, LAM, AMPLITUDE, PERIOD = 0.1, 3.0, 3.5e-4, 1.5e-4, 25
LARGEST = 600.0
TOLERANCE = 1e-3
_CASES = Path(__file__).parents[2] / "tests/reference/island_periodic.json"
_CASE = next(a for a in json.loads(_CASES.read_text()) if a["name"] == "fast")
TS = np.array(_CASE["ts"])


def error(mean, **_):
    worst = np.max(np.abs(np.asarray(mean) / _CASE["mean"] - 1))
    return float(worst) if np.isfinite(worst) else np.inf


@jax.jit
def _mean(amplitude, method):
    forces = {"r": R, "lam": dme.Sinusoid(LAM, amplitude, PERIOD), "m": M}
    return dme.solve(dme.Island(), forces, TS, BEFORE, method, throw=False).mean


@functools.cache
def _flat(structure):
    return jax.jit(lambda a, *leaves: _mean(a, structure.unflatten(leaves)))


def ours(closure, **settings):
    leaves, structure = jax.tree.flatten(jax.device_put(dme.DME(closure, **settings)))
    return functools.partial(_flat(structure), jax.numpy.array(AMPLITUDE), *leaves)


def _one_cycle(cells, steps):
    """States, the start, and h L at the middle of each step, by differences in z = 2√n."""
    width, h = 2 * np.sqrt(LARGEST) / cells, PERIOD / steps
    z = (np.arange(cells) + 0.5) * width
    lam = LAM + AMPLITUDE * np.sin(2 * np.pi * (np.arange(steps) + 0.5) / steps)
    drift = (2 * M - 0.5) / z + z * (R - lam[:, None] * z**2 / 4) / 2
    up, down = (h * (1 / width + sign * drift) / (2 * width) for sign in (1, -1))
    diagonal = np.full(drift.shape, -h / width**2)
    diagonal[:, 0] -= up[:, 0]  # Mirrored cells make both ends zero.
    diagonal[:, -1] -= down[:, -1]
    n = z**2 / 4
    return n, np.exp(log_density(n, BEFORE)) * z, up[:, :-1], diagonal, down[:, 1:]


def _means(n, p, advance, steps):
    """`advance(k, p)` takes step k of a cycle."""
    laws, between = [p], round((TS[1] - TS[0]) * steps / PERIOD)
    for k in range(between * (len(TS) - 1)):
        p = advance(k % steps, p)
        if (k + 1) % between == 0:
            laws.append(p)
    laws = np.array(laws)
    return laws @ n / laws.sum(axis=1)


def crank_nicolson(cells, steps):
    """One cycle's factorisations serve all the cycles."""

    def solve():
        n, p, *bands = _one_cycle(cells, steps)
        factors = [
            lapack.dgttrf(-up / 2, 1 - diagonal / 2, -down / 2)[:5]
            for up, diagonal, down in zip(*bands, strict=True)
        ]
        return _means(
            n, p, lambda k, p: 2 * lapack.dgttrs(*factors[k], p)[0] - p, steps
        )

    return solve


def dense_steps(cells, steps, parts=5):
    """Crank-Nicolson's product over each fifth of a cycle, which is then used again."""

    def solve():
        n, p, *bands = _one_cycle(cells, steps)
        matrices = []
        for k, (up, diagonal, down) in enumerate(zip(*bands, strict=True)):
            if k % (steps // parts) == 0:
                matrices.append(np.eye(cells, order="F"))
            solved = lapack.dgtsv(-up / 2, 1 - diagonal / 2, -down / 2, matrices[-1])[3]
            matrices[-1] = 2 * solved - matrices[-1]
        return _means(n, p, lambda k, p: matrices[k] @ p, parts)

    return solve


def contest():
    tuned = every(
        closure=("moments", "observables"),
        rtol=(3e-2, 1e-2, 3e-3, 1e-3, 1e-4),
        nodes=(16, 24),
    )
    grids = every(cells=(40, 50, 60, 80, 100, 140), steps=(10, 15, 20, 25, 30, 40, 60))
    entrants = {
        "Default": Entrant(
            lambda: functools.partial(_mean, jax.numpy.array(AMPLITUDE), None),
            every(),
            error,
        ),
        "DME": Entrant(ours, tuned, error),
        "Crank-Nicolson": Entrant(crank_nicolson, grids, error),
        "Dense steps": Entrant(dense_steps, grids, error),
    }
    peers = "Crank-Nicolson", "Dense steps"
    ratios = [("Default", a, 2) for a in peers] + [("DME", a, None) for a in peers]
    measure = "relative error of the mean"
    return Contest("A periodic island", measure, TOLERANCE, entrants, ratios)
