"""How often the default solve and the grid mislead, on random problems.

Run as: python -m benchmarks.trust [COUNT [FIRST SEED]]

Each problem's marks go to the standard error as they come.
"""

import collections
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdme as dme

from .problems.draw import draw, model_of
from .problems.reference import reference, relative

TOLERANCE = 1e-3
# The cdf is marked at the states where it has these values.
LEVELS = np.array([1e-5, 1e-3, 0.1, 0.7, 1 - 1e-4])
# The cdf's reference is a grid, with each of these in turn while the two disagree.
CELLS = 4096, 16384


class Marks(NamedTuple):
    """One problem's results. Errors are in tolerances, and NaN for a refusal."""

    seed: int
    doubt: float  # the reference's own error
    method: str  # of a plain solve
    plain: float
    jitted: float
    grid: float  # in the moments and the ends alone
    grid_estimate: float
    grid_warned: bool


def _solved(arguments, method):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            return dme.solve(*arguments, method), bool(said)
        except dme.SolveError:
            return None, False


def _answers(solution, states):
    """At the last time: the mean, the variance, the mass on each end, and the cdf."""
    # An end that cannot absorb says so, and its zero is marked like any answer.
    with warnings.catch_warnings(action="ignore"):
        ends = solution.extinction_probability, solution.fixation_probability
    numbers = [a[-1] for a in (solution.mean, solution.variance, *ends)]
    return jnp.append(jnp.stack(numbers), solution.cdf(states)[-1])


@eqx.filter_jit
def _jitted(arguments, states):
    return _answers(dme.solve(*arguments, throw=False), states)


def _in_probability(found, right):
    """Within 1e-3, and within 5% of itself down to 1e-5."""
    smaller = np.maximum(np.minimum(right, 1 - right), 1e-5)
    return np.max(np.abs(found - right) / np.minimum(0.05 * smaller, TOLERANCE))


def _error(found, truth, cdf):
    in_moments = np.max(np.abs(relative(found[:4] - truth, truth)[:2])) / TOLERANCE
    return np.max([in_moments, _in_probability(found[2:], np.append(truth[2:], cdf))])


def mark(seed, with_jit=True):
    case = draw(seed)
    truth, worse = reference(case)
    doubt = np.max(np.abs(relative(worse - truth, truth))) / TOLERANCE
    arguments = case.arguments()
    plain, _ = _solved(arguments, None)
    grid, warned = _solved(arguments, dme.FokkerPlanck())
    states = np.asarray(
        (plain or grid).quantile(LEVELS)[-1] if plain or grid else LEVELS
    )

    def answers(solution):
        return (
            np.asarray(_answers(solution, states)) if solution else np.full(9, np.nan)
        )

    found, on_a_grid = answers(plain), answers(grid)
    cdf = on_a_grid[4:]
    by_grid = plain is not None and isinstance(plain.method, dme.FokkerPlanck)
    is_checked = not by_grid
    for cells in CELLS:
        if is_checked and _in_probability(found[4:], cdf) < 1:
            break
        method = dme.FokkerPlanck(cells, rtol=1e-5 * (512 / cells) ** 1.5)
        # A grid does best from one state, and the law from several is the mean of theirs.
        starts = [dme.Point(a) for a in (case.point, *case.peaks)] if case.peaks else []
        finer = [
            _solved((*arguments[:3], a), method)[0] for a in starts or arguments[3:]
        ]
        cdf = np.mean([answers(a)[4:] for a in finer], axis=0) if all(finer) else cdf
        is_checked = True
    jitted = np.full(9, np.nan)
    if with_jit:
        traced = jax.tree.map(
            lambda a: np.asarray(a) if isinstance(a, float) else a, arguments[1:]
        )
        jitted = np.asarray(_jitted((arguments[0], *traced), states))
    return Marks(
        seed,
        doubt,
        repr(plain and plain.method),
        _error(found, truth, cdf),
        _error(jitted, truth, cdf),
        np.max(np.abs(relative(on_a_grid[:4] - truth, truth))) / TOLERANCE,
        float(grid.relative_error) / TOLERANCE if grid else np.nan,
        warned,
    )


def among(chosen, test):
    return sum(bool(test(a)) for a in chosen), len(chosen)


def report(marks):
    """Rows of a description, a count, and the count that it is out of."""

    measurable = [a for a in marks if a.grid > max(1e-3, 2 * a.doubt)]
    return {
        "The reference's own error is over a third of the tolerance": among(
            marks, lambda a: not a.doubt < 1 / 3
        ),
        "A plain call refuses": among(marks, lambda a: np.isnan(a.plain)),
        "It is off by over the tolerance": among(marks, lambda a: a.plain > 1),
        "It is off by over three times that": among(marks, lambda a: a.plain > 3),
        "It takes the grid": among(marks, lambda a: "FokkerPlanck" in a.method),
        "A call under jit refuses": among(marks, lambda a: np.isnan(a.jitted)),
        "That is off by over three tolerances": among(marks, lambda a: a.jitted > 3),
        "The grid refuses": among(marks, lambda a: np.isnan(a.grid)),
        "It warns": among(marks, lambda a: a.grid_warned),
        "It is silent, and off by over three tolerances": among(
            marks, lambda a: a.grid > 3 and not a.grid_warned
        ),
        "Its error is above 1e-6, and its estimate within a factor of 3": among(
            measurable, lambda a: 1 / 3 < a.grid_estimate / a.grid < 3
        ),
    }


def _mark_all(task):
    function, seeds = task
    jax.config.update("jax_enable_x64", True)
    marks = []
    for seed in seeds:
        marks.append(function(seed))
        print(marks[-1], file=sys.stderr, flush=True)
    jax.clear_caches()
    return marks


def marked(function, seeds, kind_of):
    """On every core. Problems of one kind go together, since they share their programs."""
    kinds = collections.defaultdict(list)
    for seed in seeds:
        kinds[kind_of(seed)].append(seed)
    tasks = [(function, part) for part in sorted(kinds.values(), key=len, reverse=True)]
    # OpenBLAS's threads wait by spinning, which stalls the other processes.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return [a for part in pool.map(_mark_all, tasks) for a in part]


def show(rows, marks, kind_of):
    for text, (found, total) in rows.items():
        print(f"| {text} | {found} of {total} |")
    print("Methods:", dict(collections.Counter(a.method for a in marks)))
    print("The refusals and the largest errors:")

    def size(a):
        return np.nan_to_num(np.fmax(a.plain, a.jitted) + 0 * a.plain, nan=np.inf)

    for a in sorted(marks, key=size, reverse=True)[:20]:
        print(f"  {kind_of(a.seed)}: {a}")


def _kind(seed):
    return model_of(seed), draw(seed).shape


def main(count=2000, first=0):
    marks = marked(mark, range(first, first + count), _kind)
    show(report(marks), marks, _kind)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
