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

from .curvature import Limit, Minimum
from .jump_times import Profile

# An interval with more observations in it than this gets the law of a change point.
_FEW_OBSERVATIONS = 4
# A standard error is the width of the 95% interval, over that of a standard normal's.
_LEVEL = 0.95
_NORMAL_WIDTH = 3.919928
# An unknown moves in step with the time if, at the optimum, it is off the line between its
# values at the interval's ends by less than this share of their difference.
_STRAIGHT = 0.25


def jump_interval(profile: Profile, level: float) -> tuple[float, float]:
    """The shortest interval with every time that fits nearly as well as the best.

    The profile must have been scanned.
    """
    loss = _change_point_loss(level)
    if _is_sharp(profile, level):
        loss = NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    profile.refine(above=profile.least() + loss)  # This may lower the least value.
    return _crossing(profile, loss, -1), _crossing(profile, loss, 1)


def add_jump_uncertainty(point: Minimum, profiles: list[Profile]) -> None:
    """Give the jump times their part of the Hessian, and note any that is on a bound.

    A kink has no curvature, so each time gets the information of a parabola with the same
    95% interval. The Hessian becomes Sᵀ (H + diag(information)) S. The shear S takes from
    each other unknown its trend in the time, which widens that unknown's error.
    """
    information = np.zeros(len(point.raw))
    shear = np.eye(len(point.raw))
    for profile in profiles:
        cost, place = profile.cost, profile.place
        if len(profile.places) > 1:  # For its interval, a jump must keep its place.
            profile = Profile(cost, point, place, may_pass=False).scan()
        if side := _side_of_bound(profile):
            point.limits = [*point.limits, Limit(place, side, ())]
        interval = np.array(jump_interval(profile, _LEVEL))
        start, end = np.clip(interval, profile.kinks[0], profile.kinks[-1])
        if np.isinf(interval).all() or not start < end:
            continue
        width = (end - start) / cost.unknowns.stretches(point.raw)[place]  # in `raw`
        information[place] = (_NORMAL_WIDTH / width) ** 2
        if _is_sharp(profile, _LEVEL) and [start, end] == interval.tolist():
            first = profile.at(start, precise=True).raw
            change = profile.at(end, precise=True).raw - first
            share = (cost.unknowns.to_values(point.raw)[place] - start) / (end - start)
            miss = first + share * change - point.raw
            follows = np.abs(miss) < _STRAIGHT * np.abs(change)
            follows[list(point.held)] = False
            shear[follows, place] = -change[follows] / width
    point.hessian = shear.T @ (np.diag(information) + np.asarray(point.hessian)) @ shear


def _side_of_bound(profile: Profile) -> int:
    """−1 or 1 if the best time is on a bound that the user gave, and otherwise 0."""
    allowed, time = profile.item.range, profile.best_time()
    near = 2e-4 * np.ptp(profile.kinks)  # A scan stops just short of a bound.
    return int(allowed.high - time < near) - int(time - allowed.low < near)


def _change_point_loss(level: float) -> float:
    """The loss at the ends of an interval that holds many observations: 3.68 at 95%."""
    return -math.log(1 - math.sqrt(level))


def _is_sharp(profile: Profile, level: float) -> bool:
    """Whether the time is known to within a few observations."""
    threshold = profile.least() + _change_point_loss(level)
    near = [time for time, a in profile.entries.items() if a.value <= threshold]
    inside = (profile.kinks >= min(near)) & (profile.kinks <= max(near))
    return inside.sum() <= _FEW_OBSERVATIONS


def _crossing(profile: Profile, loss: float, side: int) -> float:
    """The outermost time on one side at which the profile is `loss` above its least."""
    from scipy import optimize

    least = profile.least()
    times = sorted(profile.entries, key=lambda time: side * time)
    inner = [t for t in times if profile.entries[t].value <= least + loss][-1]
    if side * inner >= np.max(side * profile.kinks):
        # The data set no limit on this side, so the next jump or the range does.
        ends = [t for t in profile.siblings if side * t >= side * inner]
        ends.append(profile.item.range.low if side < 0 else profile.item.range.high)
        return float(min(ends, key=lambda end: side * end))
    outer = times[times.index(inner) + 1]

    def excess(share: float) -> float:
        """The root of the loss is nearly linear in the time. A failure is kept finite."""
        if share in (0, 1):
            entry = profile.entries[outer if share else inner]
        else:
            entry = profile.at(inner + share * (outer - inner), precise=True)
        return math.sqrt(np.clip(entry.value - least, 0, 1e12)) - math.sqrt(loss)

    share = optimize.brentq(excess, 0, 1, xtol=1e-6, rtol=np.float64(1e-3), disp=False)
    return inner + float(share) * (outer - inner)  # pyright: ignore[reportArgumentType]
