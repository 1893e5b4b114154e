"""The first passage between two barriers under a drift that changes, beside PyDDM."""

import functools
import logging
import math

import jax
import numpy as np
from scipy import integrate

import jaxdme as dme

from ..contest import Contest, Entrant
from .island import TOLERANCE, every

# Unit noise from 0, between −1 and 1, which is PyDDM's standard model.
TS = np.linspace(0, 2, 101)
MEAN, AMPLITUDE, PERIOD = 0.5, 1.5, 1.0


def drift(t):
    return MEAN + AMPLITUDE * np.sin(2 * np.pi * t / PERIOD)


def _on_grid(cells):
    """By central differences, with the absorbed mass on the two outer nodes."""
    dx = 2 / cells

    def change(t, p):
        alive = np.pad(p[1:-1], 1)
        up, down = (
            alive * (1 + sign * drift(t) * dx) / (2 * dx**2) for sign in (1, -1)
        )
        return np.roll(up, 1) + np.roll(down, -1) - up - down

    start = np.eye(cells + 1)[cells // 2]
    options = {"lband": 1, "uband": 1, "rtol": 1e-10, "atol": 1e-13}
    return integrate.solve_ivp(change, TS[[0, -1]], start, "LSODA", TS, **options).y[
        [0, -1]
    ]


@functools.cache
def exact():
    return (4 * _on_grid(800) - _on_grid(400)) / 3


def error(reached, **_):
    worst = np.max(np.abs(np.asarray(reached) - exact()))
    return float(worst) if np.isfinite(worst) else np.inf


def ours(cells=None, rtol=0):
    """On a grid of so many `cells`, or else with no method."""
    return functools.partial(_compiled(cells), jax.numpy.array([MEAN, AMPLITUDE, rtol]))


@functools.cache
def _compiled(cells):
    walk = dme.SDE(drift=lambda x, v: v, volatility=lambda x: 1.0)

    @jax.jit
    def reached(numbers):
        forces = {"v": dme.Sinusoid(numbers[0], numbers[1], PERIOD)}
        method = cells and dme.FokkerPlanck(cells, rtol=numbers[2])
        hit = dme.first_passage(
            walk, forces, TS, dme.Point(0), -1, 1, method, throw=False
        )
        return hit.below, hit.above, hit.probability_error

    return lambda numbers: reached(numbers)[:2]


def theirs(solver, dx, steps):
    """`steps` are between two save times. Its run-time type checks are off."""
    import paranoid
    import pyddm

    paranoid.settings.Settings.set(enabled=False)
    pyddm.set_log_level(logging.ERROR)

    class Wave(pyddm.Drift):
        name = "wave"
        required_parameters = ()

        def get_drift(self, t, **_):
            return MEAN + AMPLITUDE * math.sin(2 * math.pi * t / PERIOD)

    dt = TS[1] / steps
    # A step more, since a sum up to a time may need half of the next.
    model = pyddm.Model(Wave(), dx=dx, dt=dt, T_dur=TS[-1] + dt)

    def call():
        solution = getattr(model, solver)()
        return solution.cdf("error"), solution.cdf("correct")

    return call


def their_error(reached, steps, **_):
    """Its sums may lead or lag by part of a step, so it is marked at its best shift."""
    sums = np.array(reached)
    places = steps * np.arange(len(TS))
    return min(
        error([np.interp(places + shift, np.arange(len(a)), a) for a in sums])
        for shift in (-1, -0.5, 0, 0.5, 1)
    )


def contest():
    widths = (0.025, 0.02, 0.0125, 0.01, 0.008, 0.005)
    entrants = {
        "Default": Entrant(ours, every(), error),
        "FokkerPlanck": Entrant(
            ours,
            every(cells=(48, 64, 96, 128), rtol=(1e-2, 3e-3, 1e-3, 3e-4, 1e-4)),
            error,
        ),
        "PyDDM, implicit in C": Entrant(
            functools.partial(theirs, "solve_numerical_c"),
            every(dx=widths, steps=(20, 40, 60, 70, 80, 100, 120)),
            their_error,
        ),
        "PyDDM, Crank-Nicolson": Entrant(
            functools.partial(theirs, "solve_numerical_cn"),
            every(dx=widths, steps=(2, 4, 10, 20, 30, 40)),
            their_error,
        ),
    }
    peer = "PyDDM, implicit in C"
    ratios = [("Default", peer, None), ("FokkerPlanck", peer, 30)]
    measure = "largest error of the probability of having reached a barrier"
    return Contest("A first passage", measure, TOLERANCE, entrants, ratios)
