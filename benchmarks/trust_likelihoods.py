"""How often the default log-likelihood misleads, at parameters that did not make the data.

The references are in NumPy, and share no code with the library. It was tuned on the seeds
under 500, which are half of those that are drawn by default.

Run as: python -m benchmarks.trust_likelihoods [COUNT [FIRST SEED]]
"""

import logging
import re
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxdme as dme

from . import trust
from .problems.series import draw, kind_of
from .problems.series_reference import reference

TOLERANCE = 0.01


class Marks(NamedTuple):
    """One problem's results. Errors are in tolerances, and NaN for a refusal."""

    seed: int
    value: float
    doubt: float  # the reference's own error
    method: str
    plain: float
    jitted: float


class _LastMessage(logging.Handler):
    def emit(self, record):
        (method,) = record.args
        self.method = " ".join(
            re.findall(r"formula|[A-Z]\w+(?=\()|follow=\w+", repr(method))
        )


def _default(problem):
    logger, handler = logging.getLogger("jaxdme"), _LastMessage()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    value = dme.log_likelihood(*problem, throw=False)
    logger.removeHandler(handler)
    return float(value), handler.method


@eqx.filter_jit
def _jitted(*problem):
    return dme.log_likelihood(*problem)


def mark(seed):
    series = draw(seed)
    problem = model, forces, data, initial = series.arguments()
    plain, method = _default(problem)
    jitted = float(_jitted(model, jax.tree.map(np.asarray, forces), data, initial))
    right, doubt = reference(series)
    errors = [abs(a - right) if np.isfinite(a) else np.nan for a in (plain, jitted)]
    return Marks(seed, right, doubt / TOLERANCE, method, *np.divide(errors, TOLERANCE))


def report(marks):
    tests = {
        "The reference's own error is over the tolerance": lambda a: not a.doubt < 1,
        "A plain call refuses": lambda a: np.isnan(a.plain),
        "It is off by over three tolerances": lambda a: a.plain > 3 + a.doubt,
        "It takes the grid": lambda a: "FokkerPlanck" in a.method,
        "A call under jit, with traced data, refuses": lambda a: np.isnan(a.jitted),
        "That is off by over three tolerances": lambda a: a.jitted > 3 + a.doubt,
    }
    return {text: trust.among(marks, test) for text, test in tests.items()}


def main(count=500, first=250):
    marks = trust.marked(mark, range(first, first + count), kind_of)
    trust.show(report(marks), marks, kind_of)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
