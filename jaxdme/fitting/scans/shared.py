"""Values that all the units of a scan have in common, estimated under the null.

The user names some. In allele counts two more are *suspects*: the pool, if none was given,
and the population's size. Each is estimated, and then dropped unless the loci plainly need
it. The search is Newton's, by differences of the units' own log-likelihoods, so that a unit
that fails or lies far out can be left out.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..._core.arrays import as_float
from ..._core.precision import by_precision
from ..._core.status import SolveError, Status
from ..._core.trees import replaced
from ...data import BinomialNoise
from ...laws import Point, WeightedStates
from ...likelihoods.by_gap import ByGap
from ...likelihoods.setup import Setup
from ...likelihoods.shared.sizing import sized
from ...methods.matrices import TransitionMatrices, is_shared
from ...schedules.grouped import for_any_group
from ..parameters.naming import find_unknowns
from ..parameters.unknowns import Unknowns, with_array_values
from .closed_form import has_closed_form
from .null import shows_its_start
from .starts import LEVELS, Cohorts, first_rows, log_probs
from .task import Task
from .together import evaluator_for
from .windows import MOST_VALUES

# Fewer units than this cannot show that a suspect is wrong.
FEWEST_UNITS = 100
# The search takes so many series. Values that the user named then take a step on all.
_SERIES = 5000
# A suspect is needed if it is this many standard errors from what was given. A size must
# also differ by this factor.
_PLAINLY = 3.0
_FACTOR = 1.1
# A pool of this many chromosomes adds no spread.
_NO_POOL = 1e9
# The search ends with a step that adds less than this to the log-likelihood.
_LEAST_GAIN = 0.3
_MOST_STEPS = 40
# Units that the nodes do not resolve are left out, if this share of all remains.
_MOST = 0.9
# A locus is left out if its slope in a logarithm is over the first number plus so many times
# the usual spread. It is also left out if its squared score for selection is over the next,
# which a χ² variable is with a chance of 1 in 2,000.
_FAR_OUT = 6.0, 5.0
_SELECTED = 12.0
_MEDIAN_SQUARE = 0.455


class Shared(NamedTuple):
    """Estimates by name, their standard errors, and how to put them in a setup."""

    values: dict[str, Any]
    errors: dict[str, Any]
    parts: tuple[tuple[Unknowns, np.ndarray], ...] = ()

    def put_in(self, setup: Setup) -> Setup:
        if "pool" in self.values:
            setup = _with_pool(setup, self.values["pool"])
        for unknowns, values in self.parts:
            setup = unknowns.place(setup, values)
        return setup


def suspects_in(task: Task, names: Sequence[str]) -> list[str]:
    """What the spread of allele counts may contradict, of all that is not estimated anyway."""
    model, noise = task.setup.model, task.setup.data.noise
    if not isinstance(noise, BinomialNoise) or task.nulls is None:
        return []
    sizes = [a for a in model.noise_fields if eqx.is_array(getattr(model, a))]
    taken = {*names, *(item.name for item in task.unknowns.items)}
    return [a for a in sizes + ["pool"] * (noise.pool is None) if a not in taken]


def estimated(task: Task, names: Sequence[str], suspects: Sequence[str]) -> Shared:
    """Estimate `names`, and those of `suspects` that are needed, from the units of `task`.

    The start's own parameters come last, so that a wrong shape cannot bias the others.
    """
    shared = Shared({}, {})
    of_start = [name for name in names if name.split(".")[0] == "initial"]
    others = [name for name in names if name not in of_start]
    for own, doubted in ((others, list(suspects)), (of_start, [])):
        if own or doubted:
            task = task._replace(setup=shared.put_in(task.setup))
            values, errors, parts = _estimated(task, own, doubted, own is others)
            shared = Shared(
                shared.values | values, shared.errors | errors, shared.parts + parts
            )
    return shared


def _with_common_unknowns(task: Task, names: list[str]) -> Task:
    """`task`, with `names` free after its own unknowns."""
    setup, noise = task.setup, task.setup.data.noise
    if "pool" in names and isinstance(noise, BinomialNoise):
        guess = (
            2 * np.nanmedian(noise.trials)
            if noise.pool is None
            else np.median(noise.pool)
        )
        setup = _with_pool(setup, max(float(guess), 2))
    own = find_unknowns(
        setup, names, {k: a for k, a in task.bounds.items() if k in names}
    )
    if twice := {a.path for a in own.items} & {a.path for a in task.unknowns.items}:
        name = next(a.label for a in own.items if a.path in twice)
        raise ValueError(f"{name} is in both `free` and `shared`. Remove it from one.")
    unknowns = Unknowns(task.unknowns.items + own.items)
    return task._replace(setup=with_array_values(unknowns, setup), unknowns=unknowns)


def _estimated(task: Task, names: list, suspects: list, may_learn: bool) -> Shared:
    """One stage of `estimated`. With `may_learn`, loci start from a law that is learnt."""
    task = _with_common_unknowns(task, [*names, *suspects])
    unknowns = task.unknowns
    raw = first = unknowns.encode(task.setup)
    given = unknowns.to_values(raw)
    places = unknowns.by_name(np.arange(unknowns.size))
    # Unknowns that the null leaves free are taken to be the same in all units.
    held = np.full(unknowns.size, np.nan)
    if task.nulls is not None:
        held[: len(task.nulls)] = task.nulls

    sample = task.first(_SERIES)
    search = _Search(sample, may_learn)
    raw, errors = search.maximum(raw, held)
    doubted = {name: int(places[name]) for name in suspects}
    while dropped := _needless(doubted, raw - first, errors):
        i = doubted.pop(dropped)
        held[i] = _NO_POOL if dropped == "pool" else given[i]
        if names or doubted:
            raw, errors = search.maximum(raw, held)
    if names and sample is not task:
        raw, errors = _Search(task, may_learn).maximum(raw, held)
    if names and np.isnan(errors).all():
        raise SolveError(
            f"`shared` could not be estimated, since the likelihood of most groups fails. Try "
            f"`fit` on a few of them, with {', '.join(names)} free, to see why.",
            Status.GRID_TOO_COARSE,
        )

    values = unknowns.to_values(raw)
    for name, i in doubted.items():
        if name != "pool":
            warnings.warn(
                f"The loci vary as if {name} were {values[i]:.4g}, and not {given[i]:.4g}, so "
                "the scan uses that. If most of them are not null, pass `adapt=False`.",
                stacklevel=4,
            )
    kept = Unknowns(tuple(a for a in unknowns.items if a.name in [*names, *doubted]))
    if not kept.items:
        return Shared({}, {})
    own = unknowns.places_of(*kept.items)
    errors = errors * unknowns.stretches(raw)
    return Shared(
        kept.by_name(values[own]), kept.by_name(errors[own]), ((kept, values[own]),)
    )


def _needless(
    doubted: dict[str, int], changes: np.ndarray, errors: np.ndarray
) -> str | None:
    """The first suspect that is not plainly needed. The arrays are of their logarithms.

    The spread that a pool adds goes as 1/pool, so that is 1/error of its errors above none.
    With only two times, a pool and a size do the same. The size is then taken as given.
    """
    for name, i in doubted.items():
        distance = 1 if name == "pool" else abs(changes[i])
        if not distance > max(_PLAINLY * errors[i], np.log(_FACTOR)):
            return name
    return None


def _with_pool(setup: Setup, pool: float) -> Setup:
    noise = replaced(setup.data.noise, pool=as_float(pool))
    return setup._replace(data=replaced(setup.data, noise=noise))


class _Search:
    """Newton's method for the sum of the log-likelihoods of a task's units.

    Attributes:
        is_of_loci: Whether these are many allele counts, of which a few may be selected.
        states: If the law of their start is learnt in place of the given one, its states.
    """

    def __init__(self, task: Task, may_learn: bool) -> None:
        setup = task.setup
        given: Any = setup.method if is_shared(setup.method) else TransitionMatrices()
        # A pool is only a guess so far, so the nodes are for the reads alone.
        has_pool = any(item.path[-1] == "pool" for item in task.unknowns.items)
        method: Any = sized(_with_pool(setup, _NO_POOL) if has_pool else setup, given)
        method = ByGap(None) if has_closed_form(setup) else method
        self.task = task
        is_counts = isinstance(setup.data.noise, BinomialNoise)
        self.is_of_loci = may_learn and is_counts and task.units >= FEWEST_UNITS
        self.states = self.evaluator = None
        if method is None:
            return
        initial = for_any_group(setup.initial)
        is_unknown = shows_its_start(setup) or (
            initial is None and setup.data.start is None
        )
        if self.is_of_loci and is_unknown and not isinstance(initial, Point):
            self.states = method.domain[0] + np.ptp(method.domain) * LEVELS
            setup = setup._replace(initial=self._learnt(setup))
        self.evaluator = evaluator_for(
            task._replace(setup=setup._replace(method=method))
        )

    def maximum(
        self, raw: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best `raw` and its standard errors, which are NaN if none was found.

        `held` has the values of the entries that stay fixed, and NaN for the others.
        """
        errors = np.full(len(raw), np.nan)
        if self.evaluator is None:
            return raw, errors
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
            if self.states is not None:
                values = np.where(np.isnan(held), unknowns.to_values(raw), held)
                initial = self._learnt(unknowns.place(setup, values))
                self.evaluator.setup = self.evaluator.setup._replace(initial=initial)
            changes = self._changes(raw + stencil, fixed)
            if len(changes) <= self.task.units / 2:
                break
            changes, beside = np.hsplit(changes, [2 * len(axes) + len(crosses)])
            if self.is_of_loci:
                is_far_out = _is_far_out(changes[:, : 2 * len(axes)] / h)
                changes = changes[~is_far_out & ~_is_selected(*np.hsplit(beside, 2))]
            slope, covariance = _newton(changes.sum(axis=0), len(axes), h)
            step = covariance @ slope
            gain = slope @ step / 2
            # A step that turns back has overshot, so the longest that is allowed is halved.
            reach /= 2 if step @ last < 0 else 1
            share = min(reach / max(np.abs(step).max(), 1e-30), 1)
            raw, last = raw + share * step @ axes, step
            if share * gain < _LEAST_GAIN:
                errors[np.isnan(held)] = np.sqrt(np.diag(covariance)) * axes.sum(axis=1)
                break
        return raw, errors

    def _changes(self, points: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The log-likelihoods at `points` less that at the first, for each unit that has them.

        Far from the maximum many are only known to be low, and those must then do.
        """
        assert self.evaluator is not None
        units = np.arange(self.task.units)
        windows = np.split(points, range(MOST_VALUES, len(points), MOST_VALUES))
        lines = (np.broadcast_to(a, (len(units), *a.shape)) for a in windows)
        found = [self.evaluator.at(units, a, held) for a in lines]
        values, codes = map(np.hstack, zip(*found, strict=True))
        is_used = ~codes.any(axis=1)
        if np.mean(is_used) < _MOST:
            is_used = np.isfinite(values).all(axis=1)
        return values[is_used, 1:] - values[is_used, :1]

    def _learnt(self, setup: Setup) -> WeightedStates:
        assert self.states is not None
        rows = first_rows(setup.data)[: 2 * _SERIES]
        logs = log_probs(setup.data, rows, self.states)
        weights = Cohorts.of(logs, self.task.unit_of_group[: len(rows)]).learnt()[0]
        return WeightedStates(as_float(self.states), as_float(weights))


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
