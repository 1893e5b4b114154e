"""One unknown for each of many units, found on matrices that they share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.devices import Devices
from ..._core.status import Status
from ...likelihoods.evaluate import allowed_difference
from ...likelihoods.setup import Setup
from ...methods import TransitionMatrices
from ..parameters.unknowns import Unknowns
from .lanes import Lanes
from .lattice import Maxima, maximise

# A pilot on this many units finds where the estimates lie, and their usual error.
_PILOT = 200
# If more than this share of them have no maximum, the nodes are too few.
_MOST_LOST = 0.5
# The lattice's spacing, in those errors. That of the pilot is in the unknown's own unit.
_SPACING = 0.9
_PILOT_SPACING = 0.2
# How often the spacing may double over a level likelihood, and the same for the pilot.
_WIDEST = 8
_PILOT_WIDEST = 30
# The null's log-likelihood may also have this share of the gain over it as its error.
_NULL_SHARE = 0.02
# Beyond this gain the null is in a tail that no nodes resolve, and is rejected anyway.
_DECISIVE = 30


class Found(NamedTuple):
    """For each unit. Where `status` is a failure, the rest means nothing."""

    estimate: np.ndarray
    standard_error: np.ndarray
    value: np.ndarray
    null_value: np.ndarray
    status: np.ndarray


def fit_together(
    setup: Setup,
    unknowns: Unknowns,
    unit_of_row: np.ndarray,
    null: float | None,
    devices: Devices,
    report: Callable[[int], Any],
    may_give_up: bool,
) -> Found:
    """`setup` has `TransitionMatrices`. `report` is told how many more units are evaluated.

    With `may_give_up`, nodes that fail for most of a sample are tried on no others.
    """
    assert isinstance(setup.method, TransitionMatrices)
    lanes = Lanes(setup, unknowns, unit_of_row, devices)
    count = int(unit_of_row.max()) + 1
    units = np.arange(count)
    to_values = functools.partial(_on_host, unknowns.to_values)
    worst = np.zeros(count, np.int32)

    null_value = np.full(count, np.nan)

    def with_null(values: np.ndarray) -> np.ndarray:
        if null is None:
            return values
        return np.pad(values, ((0, 0), (0, 1)), constant_values=null)

    def evaluate(chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        size = points.shape[1]
        values = to_values(points)
        # Much of a pass is the same for every value, so the null joins the first.
        is_first = np.isnan(null_value[chosen]).any()
        values, statuses = lanes.at(chosen, with_null(values) if is_first else values)
        if is_first:
            null_value[chosen] = values[:, -1]
        worst[chosen] = statuses[:, size // 2]
        return np.where(statuses == 0, values, -np.inf)[:, :size]

    sample = np.unique(np.linspace(0, count - 1, _PILOT).round().astype(int))
    origin, spacing, is_lost = _pilot(setup, unknowns, evaluate, sample)
    is_coarse = np.isin(worst[sample], (0, Status.GRID_TOO_COARSE))
    if may_give_up and np.mean(is_lost & is_coarse) > _MOST_LOST:
        unknown = np.full((4, count), np.nan)
        return Found._make((*unknown, np.full(count, Status.GRID_TOO_COARSE)))
    best = maximise(evaluate, count, origin, spacing, _WIDEST)
    has_maximum = np.isfinite(best.value)
    status = np.where(worst == 0, Status.GRID_TOO_COARSE, worst)
    chosen = units[has_maximum]
    allowed = allowed_difference(setup.method)
    values = with_null(to_values(best.point[chosen, None]))
    coarse, codes = lanes.at(chosen, values, is_coarse=True)
    is_sound = np.abs(coarse[:, 0] - best.at_point[chosen]) < allowed
    is_sound &= codes[:, 0] == 0
    if null is not None:
        own = null_value[chosen]
        other = coarse[:, 1]
        gain = best.value[chosen] - np.maximum(own, other)
        with np.errstate(invalid="ignore"):
            is_close = np.abs(own - other) < allowed + _NULL_SHARE * gain
        # A higher null would mean that the search has missed the maximum.
        is_sound &= (is_close & (gain > -2 * allowed)) | (gain > _DECISIVE)
        null_value[chosen] = np.where(is_close, own, np.maximum(own, other))
    status[chosen[is_sound]] = 0
    report(int(is_sound.sum()))
    place: Any = np.where(has_maximum, best.place, origin)
    stretch = np.exp(np.asarray(unknowns.items[0].range.log_stretch(place), float))
    error = np.where(np.isfinite(best.error), stretch, 1) * best.error
    estimate = np.asarray(unknowns.items[0].range.from_line(place), float)
    return Found(estimate, error, best.value, null_value, status)


def _on_host(convert: Callable, points: np.ndarray) -> np.ndarray:
    """`convert` takes one number. Few rows differ, and their ends tell which."""
    keys = points[:, 0] + 1j * points[:, -1]
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    converted = [[convert(a[None])[0] for a in row] for row in points[firsts]]
    return np.reshape(converted, (-1, points.shape[1]))[inverse]


def _pilot(
    setup: Setup, unknowns: Unknowns, evaluate: Callable, sample: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The origin and the spacing of a lattice that suits most; and who has no maximum."""
    raw = unknowns.encode(setup)
    spacing = _PILOT_SPACING * unknowns.units(raw, float(np.ptp(setup.data.t)))[0]
    found: Maxima = maximise(
        lambda chosen, points: evaluate(sample[chosen], points),
        len(sample),
        raw[0],
        spacing,
        _PILOT_WIDEST,
    )
    is_peak = np.isfinite(found.error)
    is_lost = np.isnan(found.value)
    if not is_peak.any():
        return raw[0], spacing, is_lost
    spacing = _SPACING * np.median(found.error[is_peak])
    return np.median(found.place[is_peak]), spacing, is_lost
