"""10,000 paths each, so equal standard errors, with steps short enough for equal bias.

A bias of 2e-4 would take 10⁸ paths to see. It is computed instead, by applying each
scheme's one-step map to the backward equation on a grid.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate

import jaxdme as dme
from jaxdme.methods.paths import schemes
from jaxdme.processes import Interval

from ..contest import Contest, Entrant
from . import island
from .island import AFTER, BEFORE, TOLERANCE, TS

PATHS, THREADS = 10_000, 2
R, LAM, M = AFTER


def _coefficients(n):
    return n * (R - LAM * n) + M, n


def _euler_outcomes(n, h):
    normals, weights = np.polynomial.hermite_e.hermegauss(40)
    drift, noise = _coefficients(n[:, None])
    after = np.abs(n[:, None] + h * drift + np.sqrt(h * noise) * normals)
    return after, weights / weights.sum()


def _second_order_outcomes(n, h):
    # Many points, since near zero the step is not smooth in its random number.
    uniforms, weights = np.polynomial.legendre.leggauss(400)
    n = np.outer(n, np.ones(400))
    half_line = Interval(0.0, np.inf)
    ends = schemes.Ends(half_line, absorbs=[jnp.array(False)])
    expansions = schemes.expand(_coefficients, jnp.asarray(n), half_line, None)
    after = schemes.second_order(n, *expansions, h, uniforms[None, :], ends)
    return np.asarray(after), weights / 2


@functools.cache
def expected_means(outcomes, steps):
    """What infinitely many paths would give, with `steps` steps in each unit of time."""
    n = np.linspace(0, 220, 111)
    basis = interpolate.CubicSpline(n, np.eye(len(n)))
    after, weights = outcomes(n, 1 / steps)
    step = np.einsum("iqj,q->ij", basis(np.minimum(after, n[-1])), weights)
    year = np.linalg.matrix_power(step, steps)
    probabilities, states = island.start_quantiles()
    law, means = np.diff(probabilities) @ basis((states[1:] + states[:-1]) / 2), []
    for _ in TS:
        means.append(law @ n)
        law = law @ year
    return np.array(means)


def _extrapolated(outcomes, steps):
    return 2 * expected_means(outcomes, 2 * steps) - expected_means(outcomes, steps)


def _entrant(prepare, outcomes, expected=expected_means):
    def bias(steps):
        return island.error(expected(outcomes, steps))

    def settings():
        steps = 1
        while bias(steps) > TOLERANCE:
            steps += max(steps // 20, 1)
        return [{"steps": k} for k in sorted({-(-steps // k) for k in (1, 3, 9)})]

    def error(result, steps):
        mean, variance = map(np.asarray, result)
        misses = (mean - expected(outcomes, steps)) / np.sqrt(variance / PATHS)
        if not np.max(np.abs(misses)) < 5:
            raise RuntimeError("The paths disagree with their computed expectation.")
        return bias(steps)

    return Entrant(prepare, settings, error)


def _moments(forces, key, dt):
    method = dme.Ensemble(key, PATHS, dt=dt)
    solution = dme.solve(dme.Island(), forces, TS, BEFORE, method, throw=False)
    return solution.mean, solution.variance


_compiled_moments = jax.jit(_moments)
# XLA's default is 256 bits, and a library cannot change that inside a user's `jit`.
_with_wide_vectors = jax.jit(
    _moments, compiler_options={"xla_cpu_prefer_vector_width": 512}
)


def ensemble(steps, run=_compiled_moments):
    """Under `jit` it computes only the two moments, as the others do."""
    return functools.partial(run, np.array(AFTER), jax.random.key(0), 1 / steps)


@functools.cache
def _numba_loop():
    import numba

    @numba.njit(nogil=True, fastmath=True)
    def loop(generator, n, steps):
        sums, h, normals = np.empty((2, len(TS))), 1 / steps, np.empty(len(n))
        for save in range(len(TS)):
            for _ in range(steps if save else 0):
                for i in range(len(n)):
                    normals[i] = generator.standard_normal()
                for i in range(len(n)):  # Apart, so that this loop is vectorised.
                    drift = n[i] * (R - LAM * n[i]) + M
                    n[i] = abs(n[i] + h * drift + np.sqrt(h * n[i]) * normals[i])
            sums[0, save], sums[1, save] = n.sum(), (n * n).sum()
        return sums

    return loop


@functools.cache
def _richardson_loop():
    """Each path takes `steps` and twice as many, with the same noise."""
    import numba

    @numba.njit(nogil=True, fastmath=True)
    def loop(generator, fine, steps):
        sums, h, coarse = np.empty((2, len(TS))), 0.5 / steps, fine.copy()
        first, second = np.empty(len(fine)), np.empty(len(fine))
        for save in range(len(TS)):
            for _ in range(steps if save else 0):
                for i in range(len(fine)):
                    first[i] = generator.standard_normal()
                    second[i] = generator.standard_normal()
                for i in range(len(fine)):
                    n, m, both = fine[i], coarse[i], first[i] + second[i]
                    n = abs(n + h * (n * (R - LAM * n) + M) + np.sqrt(h * n) * first[i])
                    n = n + h * (n * (R - LAM * n) + M) + np.sqrt(h * n) * second[i]
                    m = m + 2 * h * (m * (R - LAM * m) + M) + np.sqrt(h * m) * both
                    fine[i], coarse[i] = abs(n), abs(m)
            total = squares = 0.0
            for i in range(len(fine)):
                total += 2 * fine[i] - coarse[i]
                squares += 2 * fine[i] ** 2 - coarse[i] ** 2
            sums[0, save], sums[1, save] = total, squares
        return sums

    return loop


def numba_euler(steps, make_loop=_numba_loop):
    loop, quantiles = make_loop(), island.start_quantiles()

    def share(seed):
        generator = np.random.Generator(np.random.SFC64(seed))
        start = np.interp(generator.random(PATHS // THREADS), *quantiles)
        return loop(generator, start, steps)

    def solve():
        with ThreadPoolExecutor(THREADS) as pool:
            mean, square = sum(pool.map(share, range(THREADS))) / PATHS
        return mean, square - mean**2

    return solve


def diffrax_euler(steps, count=PATHS):
    """All paths as one state with diagonal noise, which is faster than `vmap`."""
    import diffrax
    import lineax

    @jax.jit
    def solve(key):
        first, second = jax.random.split(key)
        start = jnp.interp(
            jax.random.uniform(first, (count,)), *island.start_quantiles()
        )
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, n, _: _coefficients(n)[0]),
            diffrax.ControlTerm(
                lambda t, n, _: lineax.DiagonalLinearOperator(jnp.sqrt(jnp.abs(n))),
                diffrax.UnsafeBrownianPath((count,), second),
            ),
        )
        saves = diffrax.SaveAt(ts=TS, fn=lambda t, n, _: (n.mean(), n.var()))
        options = {"saveat": saves, "adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), TS[0], TS[-1], 1 / steps, start, **options
        ).ys

    return functools.partial(solve, jax.random.key(0))


def contest():
    entrants = {
        "Ensemble": _entrant(ensemble, _second_order_outcomes),
        "Ensemble, 512-bit vectors": _entrant(
            functools.partial(ensemble, run=_with_wide_vectors), _second_order_outcomes
        ),
        "Ensemble, no jit": _entrant(
            functools.partial(ensemble, run=_moments), _second_order_outcomes
        ),
        "Numba Euler, Richardson": _entrant(
            functools.partial(numba_euler, make_loop=_richardson_loop),
            _euler_outcomes,
            _extrapolated,
        ),
        "Numba Euler": _entrant(numba_euler, _euler_outcomes),
        "diffrax Euler": _entrant(diffrax_euler, _euler_outcomes),
    }
    ratios = [
        ("Ensemble", "Numba Euler, Richardson", 2),
        ("Ensemble, 512-bit vectors", "Numba Euler, Richardson", None),
        ("Ensemble, no jit", "Numba Euler, Richardson", None),
        ("Ensemble", "Numba Euler", 3),
        ("Ensemble", "diffrax Euler", 20),
    ]
    return Contest(
        "10,000 paths", "relative bias of the mean", TOLERANCE, entrants, ratios
    )
