"""How often the default for several variables refuses, or misleads.

Each problem's log-likelihood is set beside particle filters in NumPy. One problem in three is
also solved, and set beside paths. An error counts only beyond three of the reference's own
standard errors.

Run as: python -m benchmarks.trust_several [COUNT [FIRST SEED]]
"""

import collections
import logging
import multiprocessing
import sys
import time
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

import jaxdme as dme

from .problems import communities

# The particles and the fewest runs of a reference. Six runs often understate their own error,
# so the second reference judges whatever the first rejects.
REFERENCES = (8000, 6), (40_000, 25)
PATHS = 40_000
# The reference takes more runs, up to so many, until its standard error is under this.
MOST_RUNS = 60
DOUBT = 0.06


class Mark(NamedTuple):
    seed: int
    job: str
    method: str  # "refused" if there is no answer
    error: float  # over its limit
    excess: float  # the same, less three of the reference's standard errors
    seconds: float


class _LastMethod(logging.Handler):
    def emit(self, record):
        self.method = type(record.args[0]).__name__


def mark_likelihood(seed, problem):
    data = communities.series(problem, seed)
    logger, handler = logging.getLogger("jaxdme"), _LastMethod()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    began = time.perf_counter()
    arguments = problem.model, problem.forces, data, dme.Point(problem.start)
    value = float(dme.log_likelihood(*arguments, throw=False))
    seconds = time.perf_counter() - began
    logger.removeHandler(handler)
    if not np.isfinite(value):
        return Mark(seed, "likelihood", "refused", 0, 0, seconds)
    limit = 0.01 if handler.method == "TransitionMatrices" else 0.5
    rng = np.random.default_rng([2, seed])
    for particles, fewest_runs in REFERENCES:
        truth, doubt = reference(problem, data, particles, fewest_runs, rng)
        error = abs(value - truth)
        if (excess := (error - 3 * doubt) / limit) <= 1:
            break
    return Mark(seed, "likelihood", handler.method, error / limit, excess, seconds)


def reference(problem, data, particles, fewest_runs, rng):
    """The log-likelihood from several runs of a filter, and its standard error."""
    runs, doubt = [], np.inf
    while len(runs) < fewest_runs or (doubt > DOUBT and len(runs) < MOST_RUNS):
        runs.append(communities.particle_filter(problem, data, particles, rng))
        truth = special.logsumexp(runs) - np.log(len(runs))
        doubt = np.std(np.exp(runs - truth)) / np.sqrt(max(len(runs) - 1, 1))
    return truth, doubt


def mark_solve(seed, problem):
    began = time.perf_counter()
    start = dme.Point(problem.start)
    solution = dme.solve(problem.model, problem.forces, problem.ts, start, throw=False)
    means, variances = (np.asarray(a)[1:] for a in (solution.means, solution.variances))
    seconds = time.perf_counter() - began
    if not solution.ok:
        return Mark(seed, "solve", "refused", 0, 0, seconds)
    rng = np.random.default_rng([3, seed])
    mean, variance, kurtosis = communities.moments(problem, PATHS, rng)
    # A variable that has died out in nearly every path has no spread to measure errors by.
    is_known = kurtosis < PATHS / 100
    with np.errstate(all="ignore"):
        in_mean = np.abs(means - mean) / np.sqrt(variance) / 0.05
        in_spread = np.abs(np.sqrt(variances / variance) - 1) / 0.1
        excesses = (
            in_mean - 3 / PATHS**0.5 / 0.05,
            in_spread - 15 * np.sqrt((kurtosis - 1) / PATHS),
        )
    error, excess = (
        np.max(a, where=is_known, initial=0) for a in ((in_mean, in_spread), excesses)
    )
    return Mark(seed, "solve", type(solution.method).__name__, error, excess, seconds)


def marks(seed):
    jax.config.update("jax_enable_x64", True)
    problem = communities.draw(seed)
    jobs = [mark_likelihood] + [mark_solve] * (seed % 3 == 0)
    return [job(seed, problem) for job in jobs]


def main(count=300, first=0):
    def shape(seed):
        problem = communities.draw(seed)
        return problem.kind, len(problem.start)

    # Problems of one shape share their compiled programs.
    seeds = sorted(range(first, first + count), key=shape)
    table = collections.defaultdict(list)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for found in pool.imap_unordered(marks, seeds, chunksize=8):
            for mark in found:
                table[mark.job, mark.method].append(mark)
                if mark.method == "refused" or mark.excess > 1:
                    print(shape(mark.seed), mark, flush=True)
        pool.close()
        pool.join()
    print("| Job | Answered by | Problems | Outside the limits | Median seconds |")
    print("|---|---|---|---|---|")
    for (job, method), own in sorted(table.items()):
        outside = sum(mark.excess > 1 for mark in own)
        seconds = np.median([mark.seconds for mark in own])
        print(f"| {job} | {method} | {len(own)} | {outside} | {seconds:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
