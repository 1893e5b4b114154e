"""The price of a gradient in all 100 knots of r(t)."""

import functools

import jax
import numpy as np
from scipy import integrate

import jaxdme as dme

from ..contest import Contest, Entrant
from .island import AFTER, BEFORE, TOLERANCE, TS, discretise, every

KNOTS = np.linspace(0, 100, 100)
RATES = AFTER[0] + 0.02 * np.sin(KNOTS / 8)


def average_size(rates, rtol=None):
    """By DME, or without `rtol` by the default."""
    forces = {"r": dme.PiecewiseLinear(KNOTS, rates), "lam": AFTER[1], "m": AFTER[2]}
    method = None if rtol is None else dme.DME("moments", rtol=rtol)
    return dme.solve(dme.Island(), forces, TS, BEFORE, method, throw=False).mean.mean()


def _on_grid(cells, rates):
    def change(t, p):
        forces = np.interp(t, KNOTS, rates), *AFTER[1:]
        _, _, up, diagonal, down = discretise(cells, forces)
        return diagonal * p + np.append(0, up * p[:-1]) + np.append(down * p[1:], 0)

    centres, start, *_ = discretise(cells)
    options = {"lband": 1, "uband": 1, "rtol": 1e-9, "atol": 1e-12}
    laws = integrate.solve_ivp(change, TS[[0, -1]], start, "LSODA", TS, **options)
    return np.mean(centres @ laws.y)


@functools.cache
def exact(shift=0.0):
    return (4 * _on_grid(400, RATES + shift) - _on_grid(200, RATES + shift)) / 3


def value_error(value, **_):
    return abs(float(value) / exact() - 1)


def both_errors(result, **_):
    slope = (exact(5e-4) - exact(-5e-4)) / 1e-3
    return max(value_error(result[0]), abs(float(result[1].sum()) / slope - 1))


def contest():
    def entrant(function, error):
        compiled, rates = jax.jit(function), jax.numpy.asarray(RATES)
        return Entrant(
            lambda rtol: functools.partial(compiled, rates, jax.numpy.array(rtol)),
            every(rtol=(1e-2, 1e-3, 1e-4, 1e-6)),
            error,
        )

    def default(function, error):
        call = functools.partial(jax.jit(function), jax.numpy.asarray(RATES))
        return Entrant(lambda: call, every(), error)

    both = jax.value_and_grad(average_size)
    entrants = {
        "Default": default(average_size, value_error),
        "Default, with gradient": default(both, both_errors),
        "DME": entrant(average_size, value_error),
        "DME, with gradient": entrant(both, both_errors),
    }
    ratios = [(f"{a}, with gradient", a, 1 / 4) for a in ("Default", "DME")]
    measure = "relative error of the average mean, and of its slope"
    return Contest("A 100-knot schedule", measure, TOLERANCE, entrants, ratios)
