"""How well the data determine the time of a jump.

The interval holds the times whose profile is within some loss of the best. If few
observations fall in it, twice that loss follows the χ² law. If many do, it has the
distribution function (1 − exp(−x/2))², so the loss is −log(1 − √level).

References:
    Hansen (2000), "Sample splitting and threshold estimation", Econometrica 68.
"""

import math
from statistics import NormalDist

import numpy as np

from .curvature import Minimum
from .jump_times import Profile, smooth_entries

# An interval with more observations in it than this is in the change-point regime.
_FEW_OBSERVATIONS = 4
# A standard error is the width of the 95% interval, over that of a normal's.
_LEVEL = 0.95
_NORMAL_WIDTH = 3.919928
# An unknown moves in step with the time if, at the optimum, it is off the line between its
# values at the interval's ends by less than this share of their difference.
_STRAIGHT = 0.25
# A failed fit counts as this loss, since the root finder needs finite values.
_FAILED_LOSS = 1e12
# The tolerances for an end of an interval, as a share of the gap between two scanned times.
_XTOL = 1e-6
_RTOL = np.float64(1e-3)


def jump_interval(profile: Profile, level: float) -> tuple[float, float]:
    """The shortest interval with every time that fits nearly as well as the best.

    The profile must have been scanned.
    """
    loss = _change_point_loss(level)
    if _is_sharp(profile, level):
        loss = NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    profile.refine(above=profile.least() + loss)  # This may lower the least value.
    threshold = profile.least() + loss
    return _crossing(profile, threshold, -1), _crossing(profile, threshold, 1)


def with_jump_curvature(point: Minimum, profiles: list[Profile]) -> np.ndarray:
    """The Hessian of a parabola with each jump's profile interval as its own.

    A kink has no curvature. This gives the time a standard error, and widens those of the
    unknowns that move with it: the result is Sᵀ (H + diag(information)) S, where the shear
    S takes from each such unknown its trend in the time.
    """
    assert point.hessian is not None
    size = len(point.raw)
    information = np.zeros(size)
    shear = np.eye(size)
    for profile in profiles:
        unknowns = profile.cost.unknowns
        place = profile.jump.place
        interval = np.array(jump_interval(profile, _LEVEL))
        start, end = np.clip(interval, profile.kinks[0], profile.kinks[-1])
        if np.isinf(interval).all() or not start < end:
            continue
        width = (end - start) / unknowns.stretches(point.raw)[place]  # in `raw`
        information[place] = (_NORMAL_WIDTH / width) ** 2
        if _is_sharp(profile, _LEVEL) and [start, end] == interval.tolist():
            first = profile.at(start, precise=True).raw
            change = profile.at(end, precise=True).raw - first
            share = (unknowns.to_values(point.raw)[place] - start) / (end - start)
            miss = first + share * change - point.raw
            follows = np.abs(miss) < _STRAIGHT * np.abs(change)
            follows &= smooth_entries(profile.cost)
            shear[follows, place] = -change[follows] / width
    return shear.T @ (point.hessian + np.diag(information)) @ shear


def _change_point_loss(level: float) -> float:
    return -math.log(1 - math.sqrt(level))


def _is_sharp(profile: Profile, level: float) -> bool:
    """Whether the time is known to within a few observations."""
    threshold = profile.least() + _change_point_loss(level)
    near = [time for time, a in profile.entries.items() if a.value <= threshold]
    inside = (profile.kinks >= min(near)) & (profile.kinks <= max(near))
    return inside.sum() <= _FEW_OBSERVATIONS


def _crossing(profile: Profile, threshold: float, side: int) -> float:
    """The outermost time on one side at which the profile is at `threshold`."""
    from scipy import optimize

    times = sorted(profile.entries, key=lambda time: side * time)
    inner = [t for t in times if profile.entries[t].value <= threshold][-1]
    if side * inner >= np.max(side * profile.kinks):
        allowed = profile.jump.item.range
        ends = [t for t in profile.siblings() if side * t >= side * inner]
        ends.append(allowed.low if side < 0 else allowed.high)
        return float(min(ends, key=lambda end: side * end))
    outer = times[times.index(inner) + 1]
    least = profile.least()

    def excess(share: float) -> float:
        """In the root of the loss, which is nearly linear in the time."""
        if share in (0, 1):
            entry = profile.entries[outer if share else inner]
        else:
            entry = profile.at(inner + share * (outer - inner), precise=True)
        loss = min(max(entry.value - least, 0), _FAILED_LOSS)
        return math.sqrt(loss) - math.sqrt(threshold - least)

    share = optimize.brentq(excess, 0, 1, xtol=_XTOL, rtol=_RTOL, disp=False)
    return inner + float(share) * (outer - inner)  # pyright: ignore[reportArgumentType]
