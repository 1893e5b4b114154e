"""The maximum of the sum of many units' log-likelihoods, in values that they have in common.

The search is Newton's, by differences of the units' own log-likelihoods, so that a unit that
fails or lies far out can be left out.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.arrays import as_float
from ..._core.precision import by_precision
from ..._core.trees import replaced
from ...data import BinomialNoise
from ...data.rows import runs_of
from ...laws import Point, WeightedStates
from ...likelihoods.by_gap import ByGap
from ...likelihoods.evaluate import allowed_difference
from ...likelihoods.setup import Setup
from ...likelihoods.shared.sizing import sized, suggested_states
from ...methods.matrices import TransitionMatrices, is_shared
from ...schedules.grouped import for_any_group
from .closed_form import has_closed_form
from .null import shows_its_start
from .sampling import FEWEST_LOCI, base_series, clear_of_the_filter
from .starts import LEVELS, Cohorts, first_rows, is_folded, log_probs
from .task import Task
from .together import evaluator_for
from .windows import MOST_VALUES

# A pool of this many chromosomes adds no spread.
NO_POOL = 1e9
# The search ends with a step that adds less than this to the log-likelihood. It has failed if
# that is only because the steps have been cut short, by over the second factor.
_LEAST_GAIN = 0.3
_MOST_CUT = 10
_MOST_STEPS = 40
# The nodes must resolve this share of the units, and the rest are left out. They may be
# refined so many times.
_MOST = 0.8
_REFINEMENTS = 3
# The law of the start is learnt from so many series.
_SERIES_FOR_A_START = 10_000
# Its states reach this far beyond the data, which is more than the gap between two of them.
_BEYOND = 0.01
# A locus is left out if its slope in a logarithm is over the first number plus so many times
# the usual spread. It is also left out if its squared score for selection is over the next,
# which a χ² variable is with a chance of 1 in 2,000.
_FAR_OUT = 6.0, 5.0
_SELECTED = 12.0
_MEDIAN_SQUARE = 0.455


def with_pool(setup: Setup, pool: float) -> Setup:
    noise = replaced(setup.data.noise, pool=as_float(pool))
    return setup._replace(data=replaced(setup.data, noise=noise))


class CommonSearch:
    """The search for one task, whose unknowns are all in common.

    Attributes:
        is_of_loci: Whether these are many allele counts, of which a few may be selected.
        has_steps: Which units have a series of more than one observation.
        learnt: If the law of their start is learnt in place of the given one, the way to it.
    """

    def __init__(self, task: Task, may_learn: bool) -> None:
        setup = task.setup
        is_counts = isinstance(setup.data.noise, BinomialNoise)
        self.is_of_loci = may_learn and is_counts and task.units >= FEWEST_LOCI
        self.task = clear_of_the_filter(task) if self.is_of_loci else task
        later = runs_of(self.task.setup.data, 2)[:, 1]
        self.has_steps = np.isin(np.arange(task.units), task.unit_of_row[later])
        given: Any = setup.method if is_shared(setup.method) else TransitionMatrices()
        # A pool is only a guess so far, so the nodes are for the reads alone.
        has_pool = any(item.path[-1] == "pool" for item in task.unknowns.items)
        plain = with_pool(setup, NO_POOL) if has_pool else setup
        self.method: Any = (
            ByGap(None) if has_closed_form(setup) else sized(plain, given)
        )
        self.refinements = _REFINEMENTS * given.may_refine
        self.learnt = None
        self.evaluator: Any = None
        initial = for_any_group(setup.initial)
        is_unknown = shows_its_start(setup) or (
            initial is None and setup.data.start is None
        )
        if (
            self.method
            and self.is_of_loci
            and is_unknown
            and not isinstance(initial, Point)
        ):
            self.learnt = _learner(task)

    def maximum(
        self, raw: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best `raw` and its standard errors, which are NaN if none passed the check.

        `held` has the values of the entries that stay fixed, and NaN for the others.
        """
        setup = self.task.setup
        while self.method is not None:
            if self.evaluator is None:
                initial = self.learnt(setup) if self.learnt else setup.initial
                own = setup._replace(method=self.method, initial=initial)
                self.evaluator = evaluator_for(self.task._replace(setup=own))
            found, errors = self._by_newton(raw, held)
            if not np.isnan(errors).all():
                return found, errors
            self.method = (
                self.method.finer(setup.model, 1) if self.refinements else None
            )
            self.evaluator, self.refinements = None, self.refinements - 1
        return raw, np.full(len(raw), np.nan)

    def _by_newton(
        self, raw: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`maximum`, on the present nodes."""
        errors = np.full(len(raw), np.nan)
        unknowns, setup = self.task.unknowns, self.task.setup
        units = unknowns.units(raw, float(np.ptp(setup.data.t)))
        axes = np.diag(units)[np.isnan(held)]
        h = by_precision(0.02, 0.1)
        crosses = [a + b for a, b in itertools.combinations(axes, 2)]
        # Points to each side of the null show which loci are selected.
        is_tested = (
            ~np.isnan(held) & [a.is_line for a in unknowns.ranges()] & self.is_of_loci
        )
        raw, fixed = np.where(is_tested, held, raw), np.where(is_tested, np.nan, held)
        probes = np.diag(units)[is_tested]
        stencil = h * np.array([0 * raw, *axes, *-axes, *crosses, *probes, *-probes])
        reach, last = 1.0, np.zeros(len(axes))
        for _ in range(_MOST_STEPS):
            if self.learnt:
                values = np.where(np.isnan(held), unknowns.to_values(raw), held)
                initial = self.learnt(unknowns.place(setup, values))
                self.evaluator.setup = self.evaluator.setup._replace(initial=initial)
            changes, has_steps = self._changes(raw + stencil, fixed)
            if len(changes) <= self.task.units / 2:
                break
            changes, beside = np.hsplit(changes, [2 * len(axes) + len(crosses)])
            if self.is_of_loci and has_steps.any():
                slopes = changes[has_steps, : 2 * len(axes)] / h
                is_selected = _is_selected(*np.hsplit(beside[has_steps], 2))
                odd = np.flatnonzero(has_steps)[_is_far_out(slopes) | is_selected]
                changes = np.delete(changes, odd, axis=0)
            slope, covariance = _newton(changes.sum(axis=0), len(axes), h)
            step = covariance @ slope
            gain = slope @ step / 2
            # A step that turns back has overshot, so the longest that is allowed is halved.
            reach /= 2 if step @ last < 0 else 1
            share = min(reach / max(np.abs(step).max(), 1e-30), 1)
            raw, last = raw + share * step @ axes, step
            if share * gain < _LEAST_GAIN:
                if gain < _MOST_CUT * _LEAST_GAIN and self._is_resolved(raw, fixed):
                    errors[np.isnan(held)] = np.sqrt(np.diag(covariance)) * axes.sum(
                        axis=1
                    )
                break
        return raw, errors

    def _changes(
        self, points: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods at `points` less that at the first, for each unit that has them.

        Far from the maximum many are only known to be low, and those must then do. The second
        result is `has_steps` for the same units.
        """
        units = np.arange(self.task.units)
        windows = np.split(points, range(MOST_VALUES, len(points), MOST_VALUES))
        lines = (np.broadcast_to(a, (len(units), *a.shape)) for a in windows)
        found = [self.evaluator.at(units, a, held) for a in lines]
        values, codes = map(np.hstack, zip(*found, strict=True))
        is_used = ~codes.any(axis=1)
        if np.mean(is_used) < _MOST:
            is_used = np.isfinite(values).all(axis=1)
        return values[is_used, 1:] - values[is_used, :1], self.has_steps[is_used]

    def _is_resolved(self, raw: np.ndarray, held: np.ndarray) -> bool:
        """Whether a coarse run agrees, for most units."""
        units = np.arange(self.task.units)
        points = np.broadcast_to(raw, (len(units), 1, len(raw)))
        runs = (self.evaluator.at(units, points, held, [], a) for a in (False, True))
        (fine, codes), (coarse, _) = runs
        # The errors of a unit's series add up, but matter no more for being in one unit.
        allowed = allowed_difference(self.method) * np.bincount(self.task.unit_of_group)
        with np.errstate(invalid="ignore"):
            agrees = (codes[:, 0] == 0) & (np.abs(fine - coarse)[:, 0] < allowed)
        return bool(np.mean(agrees) >= _MOST)


def _learner(task: Task) -> Callable[[Setup], WeightedStates]:
    """A function that learns the law of the task's start, under the noise of a setup."""
    series = np.unique(base_series(task))[:_SERIES_FOR_A_START]
    rows, units = first_rows(task.setup.data)[series], task.unit_of_group[series]
    folded = is_folded(task, LEVELS)
    # Even a coarse run's nodes cover the data, and few loci start beyond all of those.
    seen = suggested_states(task.setup)
    states = np.clip(LEVELS, np.nanmin(seen) - _BEYOND, np.nanmax(seen) + _BEYOND)

    def learnt(setup: Setup) -> WeightedStates:
        cohorts = Cohorts.of(log_probs(setup.data, rows, LEVELS), units, folded)
        weights = np.where(states == LEVELS, cohorts.learnt()[0], 0)
        return WeightedStates(as_float(states), as_float(weights / weights.sum()))

    return learnt


def _is_far_out(slopes: np.ndarray) -> np.ndarray:
    """Which units have a slope far from the others'."""
    low, middle, high = np.quantile(slopes, [0.16, 0.5, 0.84], axis=0)
    limit = _FAR_OUT[0] + _FAR_OUT[1] * (high - low) / 2
    return np.any(np.abs(slopes - middle) > limit, axis=1)


def _is_selected(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Which units fail a score test, from their changes to each side of the null.

    While the size is still too large, every score is. So the limit grows with their median.
    """
    curvatures = -(up + down)
    least = np.maximum(np.median(curvatures, axis=0) / 4, 1e-30)
    squares = ((up - down) / 2) ** 2 / np.maximum(curvatures, least)
    inflation = np.maximum(np.median(squares, axis=0) / _MEDIAN_SQUARE, 1)
    return np.any(squares > _SELECTED * inflation, axis=1)


def _newton(sums: np.ndarray, size: int, h: float) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the inverse of the curvature, from the changes over the stencil."""
    up, down, crosses = np.split(sums, [size, 2 * size])
    hessian = np.diag(up + down)
    i, j = np.triu_indices(size, 1)
    hessian[i, j] = hessian[j, i] = crosses - up[i] - up[j]
    # Away from the maximum, or along an unknown that does nothing, it may not curve down.
    curvatures, vectors = np.linalg.eigh(-hessian / h**2)
    covariance = vectors / np.maximum(np.abs(curvatures), 0.01) @ vectors.T
    return (up - down) / (2 * h), covariance
