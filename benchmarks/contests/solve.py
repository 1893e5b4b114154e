"""The mean of the paper's first island at 101 times."""

import functools

import jax
import numpy as np
from scipy import integrate, linalg, sparse
from scipy.linalg import lapack

import jaxdme as dme

from ..contest import Contest, Entrant
from .island import (
    AFTER,
    BEFORE,
    LARGEST,
    TOLERANCE,
    TS,
    discretise,
    error,
    every,
    log_density,
)

MODEL, BATCH = dme.Island(), 1024


def _solved(forces, method):
    return dme.solve(MODEL, forces, TS, BEFORE, method, throw=False)


def _mean(forces, method):
    return _solved(forces, method).mean


def _mean_and_estimate(forces, method):
    """What is not returned is not computed."""
    solution = _solved(forces, method)
    return solution.mean, solution.mean_error, solution.converged


def under_jit(method, result=_mean):
    # The method's tolerance is an argument, so that each is not compiled anew.
    leaves, structure = jax.tree.flatten(jax.device_put(method))
    return functools.partial(_flat(result, structure), jax.numpy.array(AFTER), *leaves)


@functools.cache
def _flat(result, structure):
    return jax.jit(lambda forces, *leaves: result(forces, structure.unflatten(leaves)))


def plain_call():
    return lambda: dme.solve(MODEL, AFTER, TS, BEFORE).mean


def swept(method):
    forces = np.outer(np.linspace(1, 1.05, BATCH), AFTER)
    return lambda: dme.sweep(lambda a: _mean(a, method), forces, progress=False)


def vmapped(method):
    forces = jax.numpy.asarray(np.outer(np.linspace(1, 1.05, BATCH), AFTER))
    return functools.partial(jax.jit(jax.vmap(lambda a: _mean(a, method))), forces)


def _by_dme(prepare):
    return lambda **settings: prepare(dme.DME("moments", **settings))


def central_differences(cells):
    """In z = 2√n, as for py-pde. Unlike finite volumes, they fail if m is small."""
    z, width, drift = _in_z(cells)
    up, down = ((1 / width + sign * drift) / (2 * width) for sign in (1, -1))
    diagonal = np.full(cells, -1 / width**2)
    diagonal[[0, -1]] += -up[0], -down[-1]  # Mirrored cells make both ends zero.
    n = z**2 / 4
    return n, np.exp(log_density(n, BEFORE)) * z, up[:-1], diagonal, down[1:]


def _in_z(cells):
    """There the noise is even, and the density vanishes smoothly at zero."""
    width, (r, lam, m) = 2 * np.sqrt(LARGEST) / cells, AFTER
    z = (np.arange(cells) + 0.5) * width
    return z, width, (2 * m - 0.5) / z + z * (r - lam * z**2 / 4) / 2


def crank_nicolson(cells, steps, grid=discretise):
    """One factorisation, and one LAPACK call for each step."""

    def solve():
        centres, p, up, diagonal, down = grid(cells)
        half = 0.5 / steps
        factors = lapack.dgttrf(-half * up, 1 - half * diagonal, -half * down)[:5]
        laws = [p]
        for _ in TS[1:]:
            for _ in range(steps):
                p = 2 * lapack.dgttrs(*factors, p)[0] - p
            laws.append(p)
        laws = np.array(laws)
        return laws @ centres / laws.sum(axis=1)

    return solve


def dense_step(cells, grid=central_differences):
    """Constant forces allow one exponential for all the steps, and squaring for many."""

    def solve():
        centres, p, up, diagonal, down = grid(cells)
        step = linalg.expm(np.diag(diagonal) + np.diag(up, -1) + np.diag(down, 1)).T
        laws = p[None]
        while len(laws) < len(TS):
            laws = np.concatenate([laws, laws @ step])
            step = step @ step
        laws = laws[: len(TS)]
        return laws @ centres / laws.sum(axis=1)

    return solve


def scipy_bdf(cells, rtol):
    def solve():
        centres, p, *diagonals = discretise(cells)
        matrix = sparse.diags(diagonals, [-1, 0, 1], format="csc")
        options = {"jac": matrix, "rtol": rtol, "atol": rtol / cells}
        laws = integrate.solve_ivp(
            lambda _, p: matrix @ p, TS[[0, -1]], p, "BDF", TS, **options
        )
        return centres @ laws.y

    return solve


@functools.cache
def _pde_problem(cells):
    import pde

    grid = pde.CartesianGrid([[0, 2 * np.sqrt(LARGEST)]], cells)
    z, _, drift = _in_z(cells)
    n, drift = z**2 / 4, pde.ScalarField(grid, drift)
    equation = pde.PDE(
        {"q": "laplace(q) / 2 - d_dx(b * q)"}, bc={"value": 0}, consts={"b": drift}
    )
    return equation, pde.ScalarField(grid, np.exp(log_density(n, BEFORE)) * z), n


def _banded(rtol):
    return {"method": "LSODA", "lband": 1, "uband": 1, "rtol": rtol, "atol": rtol}


def py_pde(cells, rtol):
    import pde

    equation, start, n = _pde_problem(cells)

    def solve():
        storage = pde.MemoryStorage()
        options = {"tracker": storage.tracker(1), "backend": "numba"} | _banded(rtol)
        equation.solve(start, TS[-1], solver="scipy", **options)
        laws = np.array(storage.data)
        return laws @ n / laws.sum(axis=1)

    return solve


def py_pde_operator(cells, rtol):
    """py-pde's own solver starts again at every save time. This spares it that."""
    equation, start, n = _pde_problem(cells)
    rate = equation.make_pde_rhs(start, backend="numba")

    def solve():
        laws = integrate.solve_ivp(
            lambda t, q: rate(q, t), TS[[0, -1]], start.data, t_eval=TS, **_banded(rtol)
        ).y
        return n @ laws / laws.sum(axis=0)

    return solve


def contest():
    def first_error(means, **_):
        return error(means[0])

    tuned = every(rtol=(3e-3, 1e-3, 5e-4, 3e-4, 1e-4, 1e-6), nodes=(16, 24, 48))
    batched = every(rtol=(5e-4, 3e-4), nodes=(16,))
    on_pde = every(cells=(40, 60, 100), rtol=(1e-3, 1e-4, 1e-5))
    entrants = {
        "Default": Entrant(lambda: under_jit(None), every(), error),
        "Default, no jit": Entrant(plain_call, every(), error),
        "Default, sweep": Entrant(lambda: swept(None), every(), first_error, BATCH),
        "Default, vmap": Entrant(lambda: vmapped(None), every(), first_error, BATCH),
        "Fixed nodes": Entrant(
            lambda nodes: under_jit(dme.TransitionMatrices(nodes, follow=False)),
            every(nodes=(40, 48)),
            error,
        ),
        "DME": Entrant(_by_dme(under_jit), tuned, error),
        "DME, sweep": Entrant(_by_dme(swept), batched, first_error, BATCH),
        "DME, vmap": Entrant(_by_dme(vmapped), batched, first_error, BATCH),
        "FokkerPlanck": Entrant(
            lambda **s: under_jit(dme.FokkerPlanck(**s), _mean_and_estimate),
            every(cells=(48, 54, 64, 80, 128), rtol=(1e-2, 5e-3, 3e-3, 1e-3, 1e-4)),
            first_error,
        ),
        "Crank-Nicolson": Entrant(
            crank_nicolson,
            every(cells=(100, 150, 180, 200, 210, 250, 400), steps=(1, 2, 3, 6)),
            error,
        ),
        "Crank-Nicolson, central": Entrant(
            functools.partial(crank_nicolson, grid=central_differences),
            every(cells=(40, 50, 60, 80, 100, 200), steps=(1, 2, 3, 6)),
            error,
        ),
        "One dense step": Entrant(
            dense_step, every(cells=(40, 50, 60, 70, 80, 100)), error
        ),
        "SciPy BDF": Entrant(
            scipy_bdf,
            every(cells=(100, 200, 400), rtol=(1e-3, 3e-4, 1e-4, 1e-5)),
            error,
        ),
        "py-pde": Entrant(py_pde, on_pde, error),
        "py-pde's operator in SciPy": Entrant(py_pde_operator, on_pde, error),
    }
    targets = {"Default": 1, "Default, vmap": 2, "Default, sweep": 4, "DME": 4}
    ours = [a for a in entrants if a.startswith(("Default", "Fixed", "DME", "Fokker"))]
    ratios = [(name, "One dense step", targets.get(name)) for name in ours]
    measure = "relative error of the mean"
    return Contest("One solve", measure, TOLERANCE, entrants, ratios)
