"""The estimates of a few unknowns in many units, found together on one set of nodes.

A pilot search on a sample of the units sets the lattice for the search on them all. Each
maximum is then checked by a coarse run. The searches work on each unknown's unconstrained
scale, such as the logarithm of a positive one.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.status import Status
from ...likelihoods.by_gap import ByGap
from ...likelihoods.evaluate import allowed_difference
from .closed_form import ClosedForm
from .lattice import WINDOW, Effort, Evaluate, Maxima, maximise
from .profiles import maximise_all
from .task import Task
from .windows import Evaluator

# A pilot on this many units finds where the estimates lie, and their usual standard error.
_PILOT = 200
# If more than this share of them have no maximum, the nodes are too few.
_MOST_LOST = 0.5
# The lattice's spacing, in those standard errors. That of the pilot is a share of the change
# in the unknown that counts as large.
_SPACING = 0.9
_PILOT_SPACING = 0.2
_VAGUE_SPACING = 1.0
# How often the spacing may double over a level likelihood, and the same for the pilot.
_EFFORT = Effort(widest=8)
_PILOT_EFFORT = Effort(widest=30)
# The *gain* is the highest log-likelihood less that of the null. Beyond the usual allowance,
# the null's may be off by this share of the gain.
_NULL_SHARE = 0.02
# With a larger gain than this, the data lie so far in the null's tails that no nodes resolve
# them. The null is rejected whatever its exact value, so that value is not checked.
_DECISIVE = 30


class Found(NamedTuple):
    """An entry for each unit. Where `status` is a failure, the rest means nothing.

    The first three have a last axis for the entries of the unknowns.
    """

    estimate: np.ndarray
    standard_error: np.ndarray
    null_estimate: np.ndarray
    value: np.ndarray  # of the log-likelihood
    null_value: np.ndarray
    status: np.ndarray


def evaluator_for(task: Task, is_sparse: bool = False) -> Evaluator | ClosedForm:
    """That of the task's method. With `is_sparse`, few units will share each window."""
    is_closed = isinstance(task.setup.method, ByGap)
    return ClosedForm(task) if is_closed else Evaluator(task, is_sparse)


def fit_together(task: Task, may_give_up: bool) -> Found:
    """Maximise each unit's log-likelihood, and check it. The task's method has its nodes,
    or is the closed form.

    Args:
        may_give_up: Whether to fail every unit at once if the nodes are too few for most
            of the pilot's. The caller then has finer nodes to try.
    """
    setup, unknowns, count = task.setup, task.unknowns, task.units
    evaluator = evaluator_for(task, is_sparse=unknowns.size > 1)
    null = [] if task.nulls is None or task.has_nuisance else [task.nulls]
    null_values = np.full(count, np.nan)
    statuses = np.zeros(count, np.int32)  # at the middle of each unit's last window

    def evaluate(units: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The function that is searched, which also notes nulls and statuses."""
        # Much of the work is the same for every value, so the null joins the first window.
        is_first = bool(null) and np.isnan(null_values[units]).any()
        values, codes = evaluator.at(units, points, also=null if is_first else [])
        if is_first:
            null_values[units] = values[:, -1]
        statuses[units] = codes[:, WINDOW // 2]
        return np.where(codes == 0, values, -np.inf)[:, :WINDOW]

    sample = np.unique(np.linspace(0, count - 1, _PILOT).round().astype(int))
    origin, spacing, is_lost = _pilot(task, evaluate, sample)
    is_coarse = np.isin(statuses[sample], (0, Status.GRID_TOO_COARSE))
    lost = np.full((count, unknowns.size), np.nan)
    if may_give_up and np.mean(is_lost & is_coarse) > _MOST_LOST:
        failures = np.full(count, Status.GRID_TOO_COARSE)
        return Found(lost, lost, lost, lost[:, 0], lost[:, 0], failures)
    best = maximise_all(evaluate, count, origin, spacing, _EFFORT)

    # A unit has failed unless it has a maximum, with which a coarse run agrees.
    statuses[statuses == 0] = Status.GRID_TOO_COARSE
    units = np.flatnonzero(np.isfinite(best.value))
    allowed = allowed_difference(setup.method)
    coarse, codes = evaluator.at(units, best.point[units, None], None, null, True)
    is_sound = np.abs(coarse[:, 0] - best.at_point[units]) < allowed
    is_sound &= codes[:, 0] == 0
    null_estimate = lost if task.nulls is None else np.tile(task.nulls, (count, 1))
    if task.has_nuisance:
        found = _under_the_null(task, evaluator, units, origin, spacing)
        null_estimate[units], null_values[units], coarse = found
    if task.nulls is not None:
        nulls = null_values[units], coarse[:, -1]
        null_values[units], passes = _checked_null(best.value[units], *nulls, allowed)
        is_sound &= passes
    statuses[units[is_sound]] = 0
    return Found(
        *_on_own_scales(task, best), null_estimate, best.value, null_values, statuses
    )


def _pilot(
    task: Task, evaluate: Evaluate, sample: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The origin and the spacing of the lattice, and which of the sample had no maximum.

    Each unknown is searched in turn, from the user's guess. If there are several, one on
    which most units say little keeps that guess, and gets a wide spacing.
    """
    unknowns = task.unknowns
    origin = unknowns.encode(task.setup)
    large = unknowns.units(origin, float(np.ptp(task.setup.data.t)))
    spacing = large * (_PILOT_SPACING if unknowns.size == 1 else _VAGUE_SPACING)
    is_lost = np.ones(len(sample), bool)
    for i, is_own in enumerate(np.eye(unknowns.size, dtype=bool)):

        def along(
            chosen: np.ndarray, x: np.ndarray, is_own: Any = is_own
        ) -> np.ndarray:
            return evaluate(sample[chosen], np.where(is_own, x[..., None], origin))

        found = maximise(
            along, len(sample), origin[i], _PILOT_SPACING * large[i], _PILOT_EFFORT
        )
        is_lost &= np.isnan(found.value)
        is_peak = np.isfinite(found.error)
        if np.mean(is_peak) > (0 if unknowns.size == 1 else _MOST_LOST):
            origin[i] = np.median(found.place[is_peak])
            spacing[i] = _SPACING * np.median(found.error[is_peak])
    return origin, spacing, is_lost


def _under_the_null(
    task: Task,
    evaluator: Evaluator | ClosedForm,
    units: np.ndarray,
    origin: Any,
    spacing: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimates under a null with nuisances, their log-likelihood, and its coarse run."""
    is_free = np.isnan(task.nulls)

    def filled(free: np.ndarray) -> np.ndarray:
        whole = np.zeros((*free.shape[:-1], len(is_free)))
        whole[..., is_free] = np.nan_to_num(free)
        return whole

    def searched(units: np.ndarray, accepted: list) -> Maxima:
        def evaluate(chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
            values, codes = evaluator.at(units[chosen], filled(points), task.nulls)
            return np.where(np.isin(codes, accepted), values, -np.inf)

        return maximise_all(
            evaluate, len(units), origin[is_free], spacing[is_free], _EFFORT
        )

    best = searched(units, [0])
    # Far in the null's tails its likelihood is only known to be low, which may be decisive.
    is_lost = np.isnan(best.value)
    for whole, part in zip(
        best, searched(units[is_lost], [0, Status.GRID_TOO_COARSE]), strict=True
    ):
        whole[is_lost] = part
    coarse = evaluator.at(units, filled(best.point)[:, None], task.nulls, [], True)[0]
    whole = best._replace(place=filled(best.place), error=filled(best.error))
    estimate = np.where(is_free, _on_own_scales(task, whole)[0], task.nulls)
    return estimate, best.value, coarse + (best.value - best.at_point)[:, None]


@np.errstate(over="ignore")
def _on_own_scales(task: Task, best: Maxima) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, and their standard errors by the delta method."""
    pairs: Any = list(
        zip(task.unknowns.ranges(), np.nan_to_num(best.place.T), strict=True)
    )
    estimate = np.array([scale.from_line(raw) for scale, raw in pairs], float).T
    slope = np.exp(np.array([scale.log_stretch(raw) for scale, raw in pairs], float)).T
    return estimate, np.where(np.isfinite(best.error), slope, 1) * best.error


def _checked_null(
    highest: np.ndarray, null: np.ndarray, coarse: np.ndarray, allowed: float
) -> tuple[np.ndarray, np.ndarray]:
    """The null's log-likelihood to report, and whether it passes the check.

    Where it differs from that of the `coarse` run, the higher of the two is reported, which
    gives the more cautious p-value.
    """
    higher = np.maximum(null, coarse)
    gain = highest - higher
    with np.errstate(invalid="ignore"):
        is_close = np.abs(null - coarse) < allowed + _NULL_SHARE * gain
    # A null that is above the maximum means that the search has missed the true maximum.
    passes = (is_close & (gain > -2 * allowed)) | (gain > _DECISIVE)
    return np.where(is_close, null, higher), passes
