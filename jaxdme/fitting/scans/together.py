"""The estimates of one unknown in many units, found together on one set of nodes.

A pilot search on a sample of the units sets the lattice for the search on them all. Each
maximum is then checked by a coarse run. The searches work on the unknown's unconstrained
scale, such as the logarithm of a positive one.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.status import Status
from ...likelihoods.evaluate import allowed_difference
from ...likelihoods.setup import Setup
from .lattice import WINDOW, maximise
from .windows import Evaluator

# A pilot on this many units finds where the estimates lie, and their usual standard error.
_PILOT = 200
# If more than this share of them have no maximum, the nodes are too few.
_MOST_LOST = 0.5
# The lattice's spacing, in those standard errors. That of the pilot is a share of the change
# in the unknown that counts as large.
_SPACING = 0.9
_PILOT_SPACING = 0.2
# How often the spacing may double over a level likelihood, and the same for the pilot.
_WIDEST = 8
_PILOT_WIDEST = 30
# The *gain* is the highest log-likelihood less that of the null. Beyond the usual allowance,
# the null's may be off by this share of the gain.
_NULL_SHARE = 0.02
# With a larger gain than this, the data lie so far in the null's tails that no nodes resolve
# them. The null is rejected whatever its exact value, so that value is not checked.
_DECISIVE = 30


class Found(NamedTuple):
    """An entry for each unit. Where `status` is a failure, the rest means nothing."""

    estimate: np.ndarray
    standard_error: np.ndarray
    value: np.ndarray  # of the log-likelihood
    null_value: np.ndarray
    status: np.ndarray


def fit_together(
    setup: Setup, evaluator: Evaluator, null: list[float], may_give_up: bool
) -> Found:
    """Maximise each unit's log-likelihood, and check it.

    Args:
        null: A list with the unknown's value under the null, or an empty one.
        may_give_up: Whether to fail every unit at once if the nodes are too few for most
            of the pilot's. The caller then has finer nodes to try.
    """
    unknowns = evaluator.unknowns
    count = int(evaluator.unit.max()) + 1
    null_values = np.full(count, np.nan)
    statuses = np.zeros(count, np.int32)  # at the middle of each unit's last window

    def evaluate(units: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The function that `maximise` searches, which also notes nulls and statuses."""
        # Much of the work is the same for every value, so the null joins the first window.
        is_first = np.isnan(null_values[units]).any()
        values, codes = evaluator.at(units, points, null if is_first else [])
        if is_first:
            null_values[units] = values[:, -1]
        statuses[units] = codes[:, WINDOW // 2]
        return np.where(codes == 0, values, -np.inf)[:, :WINDOW]

    # The pilot starts from the user's guess.
    sample = np.unique(np.linspace(0, count - 1, _PILOT).round().astype(int))
    raw = unknowns.encode(setup)
    origin = raw[0]
    spacing = _PILOT_SPACING * unknowns.units(raw, float(np.ptp(setup.data.t)))[0]

    def of_sample(chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        return evaluate(sample[chosen], points)

    pilot = maximise(of_sample, len(sample), origin, spacing, _PILOT_WIDEST)
    is_coarse = np.isin(statuses[sample], (0, Status.GRID_TOO_COARSE))
    if may_give_up and np.mean(np.isnan(pilot.value) & is_coarse) > _MOST_LOST:
        unknown = np.full((4, count), np.nan)
        return Found._make((*unknown, np.full(count, Status.GRID_TOO_COARSE)))
    if (is_peak := np.isfinite(pilot.error)).any():
        origin = np.median(pilot.place[is_peak])
        spacing = _SPACING * np.median(pilot.error[is_peak])
    best = maximise(evaluate, count, origin, spacing, _WIDEST)

    # A unit has failed unless it has a maximum, with which a coarse run agrees.
    statuses[statuses == 0] = Status.GRID_TOO_COARSE
    units = np.flatnonzero(np.isfinite(best.value))
    allowed = allowed_difference(setup.method)
    coarse, codes = evaluator.at(units, best.point[units, None], null, is_coarse=True)
    is_sound = np.abs(coarse[:, 0] - best.at_point[units]) < allowed
    is_sound &= codes[:, 0] == 0
    if null:
        nulls = null_values[units], coarse[:, 1]
        null_values[units], passes = _checked_null(best.value[units], *nulls, allowed)
        is_sound &= passes
    statuses[units[is_sound]] = 0

    # Back to the unknown's own scale, with the standard error by the delta method.
    scale = unknowns.items[0].range
    place: Any = np.where(np.isfinite(best.value), best.place, origin)
    slope = np.exp(np.asarray(scale.log_stretch(place), float))
    error = np.where(np.isfinite(best.error), slope, 1) * best.error
    estimate = np.asarray(scale.from_line(place), float)
    return Found(estimate, error, best.value, null_values, statuses)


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
