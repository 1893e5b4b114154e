"""Small fits that between them have every kind of data, noise, method and unknown."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdme as dme

from ..helpers import DoubleWell

T = np.arange(8.0)
VALUES = np.array([0.3, -0.4, 0.1, 0.9, 1.2, 0.2, -0.7, -0.1])
COUNTS = np.array([12.0, 17, np.nan, 22, 18, 25, 21, 30])
ISLAND = {"r": 0.3, "lam": 0.015, "m": 2.0}


class Case(NamedTuple):
    model: Any
    forces: Any
    data: Any
    free: list[str]
    initial: Any = None
    method: Any = None
    options: Any = None  # of `fit`
    own: tuple[str, ...] = ()  # the arguments that `load` needs again


class Trend(eqx.Module):
    slope: jax.Array

    def __call__(self, t):
        return self.slope * t


def cases():
    ou = dme.OrnsteinUhlenbeck(1.0)
    exact = dme.TimeSeries(T, VALUES)
    means = dme.Moments(T, VALUES / 4, count=10)
    counts = dme.TimeSeries(T, COUNTS, list("aaaabbbb"), dme.PoissonNoise(0.9))
    return {
        "exact_with_bounds": Case(
            ou,
            {"mu": 0.5, "beta": 1.0},
            exact,
            ["mu", "beta", "sigma"],
            options={"bounds": {"mu": (0.4, 2)}},
        ),
        "exact_with_forces_as_an_array": Case(
            dme.CoxIngersollRoss(0.8),
            [1.0, 1.0],
            dme.TimeSeries(T, np.exp(VALUES)),
            ["kappa", "theta"],
        ),
        "counts_in_groups": Case(
            dme.Island(), ISLAND, counts, ["r", "detection", "initial"], dme.Point(10)
        ),
        "counts_on_a_chain": Case(
            dme.Island(), ISLAND, counts, ["m"], None, dme.BirthDeath(100)
        ),
        "alleles_on_a_grid": Case(
            dme.WrightFisher(50),
            {"s": 0.01, "u": 0.0, "v": 0.0},
            dme.TimeSeries(5 * T, COUNTS, noise=dme.BinomialNoise(40), start=-1),
            ["s"],
            dme.Samples([0.2, 0.3, 0.35]),
            dme.FokkerPlanck(64),
        ),
        "snapshots_with_a_jump_time": Case(
            dme.Island(),
            ISLAND | {"lam": dme.Step(3.5, 0.02, 0.01)},
            dme.Snapshots(T, COUNTS, np.full(8, 2), dme.LogNormalNoise(0.2)),
            ["lam.time", "sd"],
        ),
        "moments_with_a_penalty": Case(
            ou,
            {"mu": dme.Spline([0, 2, 5, 7], np.zeros(4)), "beta": 1.0},
            dme.Moments(T, VALUES, np.full(8, 0.5), 20),
            ["mu", "initial.mu"],
            {"mu": 0.0, "beta": 1.0},
            options={"roughness": 2.0},
        ),
        "rates_by_group": Case(
            dme.Island(),
            ISLAND | {"r": dme.ByGroup({"a": 0.3, "b": 0.2})},
            counts,
            ["r"],
            dme.Point(12),
        ),
        "own_sde": Case(
            dme.SDE(lambda x, a: a - x, lambda x, s: s, positive=["s"]),
            {"a": 0.0, "s": 1.0},
            dme.TimeSeries(T, VALUES, noise=dme.StudentNoise(0.2, 5)),
            ["a"],
            dme.Normal(0.0, 1.0),
            own=("model",),
        ),
        "two_variables": Case(
            dme.SDE(
                lambda x, a: [x[1], a - x[0]], lambda x: 1.0, [(-np.inf, np.inf)] * 2
            ),
            {"a": 0.0},
            dme.TimeSeries(
                T, np.c_[VALUES, VALUES[::-1]], noise=dme.GaussianNoise(0.5)
            ),
            ["a"],
            dme.Point([0.0, 0.0]),
            own=("model",),
        ),
        "own_function": Case(
            ou,
            {"mu": dme.Function(Trend(jnp.array(0.1))), "beta": 1.0},
            means,
            ["mu"],
            own=("forces",),
        ),
        "own_class": Case(
            DoubleWell(),
            {"tilt": 0.0, "a": 0.5, "b": 0.5},
            dme.TimeSeries(T / 50, VALUES / 5),
            ["tilt"],
            own=("model",),
        ),
        "own_drift": Case(
            dme.CustomSDE({"a": lambda x: 1.0, "b": lambda x: -x}, lambda x: 1.0),
            {"a": 0.0, "b": 1.0},
            dme.TimeSeries(T / 50, VALUES / 5),
            ["a", "sigma"],
            own=("model",),
        ),
    }


def load(path):
    case = cases()[path.stem]
    return dme.load(path, **{name: getattr(case, name) for name in case.own})
