"""Cox-Ingersoll-Ross by its exact density. Only jaxdme's time includes standard errors."""

import contextlib
import functools
import io
import warnings

import numpy as np
from scipy import optimize, stats

import jaxdme as dme

from ..contest import Contest, Entrant
from . import data
from .island import every

NAME, RATES = data.yields()
DT, START = 1 / 252, (0.5, 0.04, 0.1)  # kappa, theta, sigma


def log_likelihood(parameters):
    kappa, theta, sigma = parameters
    unit = sigma**2 * -np.expm1(-kappa * DT) / (4 * kappa)
    freedom, shift = (
        4 * kappa * theta / sigma**2,
        RATES[:-1] * np.exp(-kappa * DT) / unit,
    )
    return stats.ncx2.logpdf(RATES[1:], freedom, shift, scale=unit).sum()


@functools.cache
def maximum():
    options = {"xatol": 1e-7, "fatol": 1e-9, "maxfev": 5000}
    return -optimize.minimize(
        lambda logs: -log_likelihood(np.exp(logs)),
        np.log(START),
        method="Nelder-Mead",
        options=options,
    ).fun


def shortfall(parameters, **_):
    return max(float(maximum() - log_likelihood(parameters)), 1e-9)


def ours():
    series = dme.TimeSeries(DT * np.arange(len(RATES)), RATES)
    model, forces = (
        dme.CoxIngersollRoss(START[2]),
        {"kappa": START[0], "theta": START[1]},
    )
    names = ["kappa", "theta", "sigma"]

    def fit():
        estimates = dme.fit(model, forces, series, names, progress=False).estimates
        return [estimates[name] for name in names]

    return fit


def pymle(method, tol):
    from pymle.core.TransitionDensity import ExactDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE
    from pymle.fit.Minimizer import ScipyMinimizer
    from pymle.models.CIR import CIR

    bounds = [(0.01, 5), (0.001, 0.2), (0.01, 0.5)]
    minimiser = ScipyMinimizer(method, tol, {"maxiter": 1000})
    estimator = AnalyticalMLE(RATES, bounds, DT, ExactDensity(CIR()), minimiser)
    # Its floor of 1e-30 on each density would hide the largest daily moves.
    estimator._min_prob = 1e-300

    def fit():
        with (
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            return estimator.estimate_params(np.array(START)).params

    return fit


def contest():
    methods = ("trust-constr", "L-BFGS-B", "SLSQP", "Nelder-Mead")
    entrants = {
        "jaxdme": Entrant(ours, every(), shortfall),
        "pymle": Entrant(
            pymle, every(method=methods, tol=(5e-3, 1e-5, 1e-9)), shortfall
        ),
    }
    measure, ratios = "log-likelihood short of its maximum", [("jaxdme", "pymle", 5)]
    return Contest(f"CIR fit to {NAME}", measure, 1e-3, entrants, ratios)
