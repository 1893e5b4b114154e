"""The maxima of many functions of one number, from values at points that they share.

Each point costs a set of matrices, however many functions use it. So a search that chose its
own points for each function, as Newton's method does, would be far slower than this one.

Each function is evaluated on a *window* of evenly spaced points. A polynomial through the
seven around the highest gives its maximum, and one through five checks that. Otherwise the
window moves, widens or narrows. Its points stay on a lattice, so few windows serve all.

A function may have no peak, but rise to a limit and stay *level*. The likelihood of selection
does so for an allele that is lost at once. Its standard error is then infinite.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From the indices of some functions, and a row of points for each, to their values there.
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]

WINDOW = 13
_OFFSETS = np.arange(WINDOW) - WINDOW // 2
# A window's centre is a multiple of this many spacings, so that functions share windows.
_CENTRES = 4
# A search ends once its best point has been next to a failure this many times.
_MOST_BLOCKED = 5
# The two polynomials must agree to these: in the place of the maximum, in standard errors;
# in its value; and in the standard error, relatively.
_AGREEMENT = 0.02, 0.003, 0.05
# A function is level at a side of a window if its last few values are this near its highest.
_LEVEL = 0.01
_LAST_FEW = 4
# That may only mean that the window is too narrow. So it is believed if the function also
# has fallen by this much within some window.
_FALL = 1.0
_NEWTON_STEPS = 8


class Maxima(NamedTuple):
    """An entry for each function, all NaN where no maximum was found."""

    place: np.ndarray
    value: np.ndarray
    error: np.ndarray  # (−f″)^−½; infinite if the function stays level to a side
    point: np.ndarray  # the best point that was evaluated
    at_point: np.ndarray  # the value there
    gap: np.ndarray  # from there to the next point

    @classmethod
    def of_none(cls, numbers: int) -> "Maxima":
        """Those of no functions, with a last axis for so many numbers."""
        lines, none = np.zeros((0, numbers)), np.zeros(0)
        return cls(lines, none, lines, lines, none, none)


class Effort(NamedTuple):
    """How far a search goes."""

    widest: int  # A function that is still level after so many doublings is constant.
    slack: float = 1  # It multiplies `_LEVEL`.
    rounds: int = 60


def maximise(
    evaluate: Evaluate, count: int, origin: float, spacing: float, effort: Effort
) -> Maxima:
    """Search for the maxima of `count` functions, from one window around `origin`.

    `evaluate` returns −inf or NaN where a function fails.
    """
    found = Maxima(*np.full((6, count), np.nan))
    active = np.arange(count)
    centres = np.zeros(count)  # in units of `spacing`
    doublings = np.zeros(count, int)
    blocked = np.zeros(count, int)
    was_wide = np.zeros(count, bool)
    windows = []  # each round's, as centre + i·doublings
    for _ in range(effort.rounds):
        if not len(active):
            break
        windows.append(np.full(count, np.nan, complex))
        windows[-1][active] = centres + 1j * doublings
        steps = 2.0 ** doublings[:, None]
        positions = centres[:, None] + steps * _OFFSETS
        points = origin + spacing * positions
        values = np.nan_to_num(evaluate(active, points), nan=-np.inf, neginf=-np.inf)
        with np.errstate(all="ignore"):
            falls = values.max(axis=1, keepdims=True) - values
            fall = np.max(falls, axis=1, where=np.isfinite(falls), initial=0)
            was_wide[active] |= (fall > _FALL) | (doublings >= effort.widest)
            verdict = _judged(values, was_wide[active], effort.slack)
        each = np.arange(len(active))
        point = points[each, verdict.best]
        gap = spacing * steps[:, 0]
        rows = point + gap * verdict.shift, verdict.value, gap * verdict.error, point
        rows += values[each, verdict.best], gap
        for whole, part in zip(found, rows, strict=True):
            whole[active[verdict.is_done]] = part[verdict.is_done]
        # The next window is centred near the best point.
        beside = np.clip(verdict.best[:, None] + [-1, 1], 0, WINDOW - 1)
        blocked[active] += np.isinf(values[each[:, None], beside]).any(axis=1)
        doublings = doublings + verdict.doublings
        unit = _CENTRES * 2.0**doublings
        centres = unit * np.round(positions[each, verdict.best] / unit)
        goes_on = ~verdict.is_done & np.isfinite(values).any(axis=1)
        goes_on &= blocked[active] < _MOST_BLOCKED
        for window in windows:  # A search that returns to a window would never end.
            goes_on &= window[active] != centres + 1j * doublings
        active, centres = active[goes_on], centres[goes_on]
        doublings = doublings[goes_on]
    return found


class _Verdict(NamedTuple):
    """What one window says about each function."""

    is_done: np.ndarray
    best: np.ndarray  # a place in the window
    shift: np.ndarray  # from there to the maximum, in spacings
    value: np.ndarray
    error: np.ndarray  # in spacings
    doublings: np.ndarray  # of the spacing, for the next window


def _judged(values: np.ndarray, was_wide: np.ndarray, slack: float) -> _Verdict:
    """Judge a line of `values` for each function, by the two polynomials.

    If the search must go on, the window grows fourfold if it is level at a side, and twofold
    if its best point is at an edge. It halves around a peak that it does not resolve.
    """
    best = np.argmax(values, axis=1)
    top = values.max(axis=1)
    falls = top[:, None] - values
    is_near = falls < slack * _LEVEL
    sides = np.stack([is_near[:, :_LAST_FEW].all(1), is_near[:, -_LAST_FEW:].all(1)])
    is_level = sides.any(axis=0) & was_wide

    # A peak is found if the polynomials through seven points and through five agree on it.
    middle = np.clip(best, 3, WINDOW - 4)
    near = np.take_along_axis(-falls, middle[:, None] + np.arange(-3, 4), axis=1)
    shift, rise, error = _peak(near)
    rough = _peak(near[:, 1:-1])
    differences = (rough[0] - shift) / error, rough[1] - rise, rough[2] / error - 1
    agrees = np.all(np.abs(differences) < np.array(_AGREEMENT)[:, None], axis=0)
    is_inside = best == middle
    is_peak = is_inside & agrees & ~sides.any(axis=0)

    # Where a function is level at a side, the estimate is the point where that begins.
    first = np.argmax(is_near, axis=1)
    last = WINDOW - 1 - np.argmax(is_near[:, ::-1], axis=1)
    on_level = np.select([sides.all(axis=0), sides[0]], [WINDOW // 2, last], first)
    is_at_edge = (best == 0) | (best == WINDOW - 1)
    doublings = np.select([sides.any(axis=0), is_at_edge, is_inside], [2, 1, -1], 0)
    return _Verdict(
        is_peak | is_level,
        np.where(sides.any(axis=0), on_level, best),
        np.where(is_level, 0, shift),
        np.where(is_level, top, top + rise),
        np.where(is_level, np.inf, error),
        doublings,
    )


def _peak(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peak of the polynomial through each line of `values`, by Newton's method.

    Returns:
        Its distance from the middle point, which is at most 1; its height; and (−f″)^−½.
    """
    polynomial = np.polynomial.polynomial
    offsets = np.arange(values.shape[1]) - values.shape[1] // 2
    coefficients = np.linalg.inv(np.vander(offsets, increasing=True)) @ values.T
    slope = polynomial.polyder(coefficients)
    bend = polynomial.polyder(slope)
    x = np.zeros(len(values))
    for _ in range(_NEWTON_STEPS):
        step = polynomial.polyval(x, slope, False) / polynomial.polyval(x, bend, False)
        x = np.clip(x - step, -1, 1)
    error = (-polynomial.polyval(x, bend, False)) ** -0.5
    return x, polynomial.polyval(x, coefficients, False), error
