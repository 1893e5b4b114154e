"""The search for the highest likelihood: which starts to follow, and when to go on.

1. Starts come from the user and from a regression on the data (`regression`).
2. Each is minimised with any jump times held (`optimiser`, or `first_order`).
3. Weakly determined unknowns are moved toward the ends of their range (`limits`). The
   minimisation starts again from any better point.
4. Jump times are scanned (`jump_times`).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ..._core.status import Status
from ...methods.matrices import is_shared
from .curvature import FEW_UNKNOWNS, MOST_FOR_CURVATURE, Minimum, measure_hessian
from .first_order import descend
from .jump_intervals import with_jump_curvature
from .jump_times import Jump, Profile, find_jumps, joint_start, smooth_entries
from .limits import Limit, find_limits
from .objective import Cost
from .optimiser import MARGIN, Report, gain_tolerance, minimise, refit
from .regression import Regression, Start
from .scales import Restricted

# Iterations after which a slow descent is suspected of heading for a limit.
_SLOW_DESCENT = 60
# A likelihood that still rises after this many new starts has no maximum.
_MOST_RESTARTS = 12
# Passes over several jump times, each of which may move the others.
_MOST_PASSES = 5
# Where the cost is probed on the way from an optimum to another start.
_SHARES_OF_THE_WAY = (0.1, 0.3, 0.6)
# No probe is needed within two standard errors, if the cost there is as the Hessian says
# to within this factor.
_CLOSE = 2.0
_LIKENESS = 3.0
# Nor at any distance, if it is so to within this factor.
_CLOSE_LIKENESS = 1.25
# A fit to a few of the groups is only a start, so it stops at this gain or this count.
_SAMPLE_TOLERANCE = 1.0
_SAMPLE_ITERATIONS = 10
# A scan is rough, so it has moved a jump only if it gains this many gain tolerances.
_SCAN_GAIN = 100


class Result(NamedTuple):
    """An optimum, and the unknowns that are in a limit there."""

    point: Minimum
    limits: list[Limit]


@dataclasses.dataclass(frozen=True)
class Search:
    """The search on one cost. `optimiser` is from optax, or None for the default."""

    cost: Cost
    max_iterations: int
    optimiser: Any
    report: Report

    @functools.cached_property
    def regression(self) -> Regression:
        return Regression(self.cost.unknowns, self.cost.setup)

    def units_at(self, raw: np.ndarray) -> np.ndarray:
        t = np.asarray(self.cost.setup.data.t)
        return self.cost.unknowns.units(raw, float(np.nanmax(t) - np.nanmin(t)))

    def from_guess(self, raw: np.ndarray) -> Result | None:
        """From the user's start and those that the data give. None if all of them fail."""
        starts = [Start(raw), *self.regression.starts(raw, self.units_at(raw))]
        distinct = {start.raw.tobytes(): start for start in reversed(starts)}
        points = [self._point_at(start) for start in reversed(distinct.values())]
        points = [point for point in points if np.isfinite(point.value)]
        best = None
        for point in sorted(points, key=lambda point: point.value):
            if best is not None and self._needs_more_nodes(best.point):
                return best
            if best is None or not self._leads_to(best, point):
                found = self._with_jumps_held(point, _value_to_beat(best))
                if best is None or _is_better(found.point, best.point):
                    best = found
        if best is None:
            return None
        return self._with_jumps_scanned(self._with_jumps_paired(best))

    def from_start(self, raw: np.ndarray) -> Result | None:
        """From `raw` alone. None if the likelihood fails there."""
        point = self._point_at(Start(raw))
        if not np.isfinite(point.value):
            return None
        return self._with_jumps_scanned(self._with_jumps_held(point))

    def _point_at(self, start: Start) -> Minimum:
        point = Minimum.at(self.cost, start.raw, self.units_at(start.raw))
        return dataclasses.replace(point, hessian=start.hessian)

    def _needs_more_nodes(self, point: Minimum, part: Restricted | None = None) -> bool:
        """Whether shared matrices blocked a descent. The fit then goes on with more nodes."""
        if point.converged or point.refused is None:
            return False
        method = self.cost.setup.method
        if not (is_shared(method) and method.may_refine):
            return False
        raw = point.refused if part is None else part.filled(point.refused)
        return int(self.cost.attempt(raw)[0][1].status) == Status.GRID_TOO_COARSE

    def _leads_to(self, best: Result, start: Minimum) -> bool:
        """Whether `start` is on a slope that falls all the way to a sound optimum."""
        if not best.point.converged or best.limits:
            return False
        way = start.raw - best.point.raw
        if _is_on_the_parabola(best.point, start):
            return True
        previous = best.point.value - gain_tolerance()
        for share in _SHARES_OF_THE_WAY:
            value, gradient = self.cost(best.point.raw + share * way)
            if not previous <= value <= start.value or gradient @ way < 0:
                return False
            previous = value
        return bool(start.gradient @ way >= 0)

    def _with_jumps_held(self, start: Minimum, to_beat: float = np.inf) -> Result:
        """The optimum of the unknowns that are not jump times."""
        smooth = smooth_entries(self.cost)
        part = Restricted(self.cost, start.raw, smooth)
        gradient = start.gradient[smooth]
        point = Minimum(start.raw[smooth], start.value, gradient, start.units[smooth])
        point.hessian = part.block(start.hessian)
        if self.optimiser is None:
            point = self._after_a_sample_fit(part, point)
        return _in_all_unknowns(self._minimised(part, point, to_beat), part, start)

    def _after_a_sample_fit(self, part: Restricted, point: Minimum) -> Minimum:
        """With many groups, a few of them give a start and the curvature cheaply."""
        sample = self.cost.of_a_few_groups()
        if sample is None or not 0 < len(point.raw) <= MOST_FOR_CURVATURE:
            return point
        cheap = dataclasses.replace(part, whole=sample)
        units = point.units
        limit = min(self.max_iterations, _SAMPLE_ITERATIONS)
        near = refit(cheap, point.raw, units, point.hessian, _SAMPLE_TOLERANCE, limit)
        if not np.isfinite(near.value):
            return point
        point = min(point, Minimum.at(part, near.raw, units), key=lambda a: a.value)
        near = Minimum.at(cheap, point.raw, units)
        point.hessian = measure_hessian(cheap, near, near.assumed_basis())
        return point

    def _minimised(self, part: Restricted, point: Minimum, to_beat: float) -> Result:
        """Descend, and start again from any better point that is found far away."""
        for _ in range(_MOST_RESTARTS):
            limit = self.max_iterations
            if self.optimiser is not None and len(point.raw):
                point = descend(part, point, self.optimiser, limit, self.report)
                out_of_steps = True
            else:
                if len(point.raw) <= FEW_UNKNOWNS:
                    limit = min(limit, point.iterations + _SLOW_DESCENT)
                minimise(part, point, limit, self.report)
                out_of_steps = point.iterations >= self.max_iterations
            if (out_of_steps and not point.converged) or point.value > to_beat:
                return Result(point, [])
            if self._needs_more_nodes(point, part):
                return Result(point, [])
            better, limits = find_limits(part, point)
            if better is not None:
                point = _moved(part, point, better)
            elif point.converged or point.iterations < limit:
                return Result(point, limits if point.converged else [])
        point.converged = False
        return Result(point, [])

    def _with_jumps_paired(self, result: Result) -> Result:
        """`result`, or a better one with several jumps moved at once."""
        jumps = find_jumps(self.cost)
        if len(jumps) < 2:
            return result
        profiles = [Profile(self.cost, self.regression, result.point, a) for a in jumps]
        start = joint_start(profiles)
        if start is None:
            return result
        found = self._with_jumps_held(self._point_at(start), _value_to_beat(result))
        return found if _is_better(found.point, result.point) else result

    def _with_jumps_scanned(self, result: Result) -> Result:
        """Scan the jump times in turn until none moves, then give each its error."""
        jumps = find_jumps(self.cost)
        if not jumps:
            return result
        profiles: dict[Jump, Profile] = {}
        small = _SCAN_GAIN * gain_tolerance()
        settled = 0  # the scans in a row that still hold
        for jump in jumps * _MOST_PASSES:
            point = result.point
            profile = profiles[jump] = Profile(self.cost, self.regression, point, jump)
            profile.scan()
            profile.refine()
            entry = profile.entries[profile.best_time()]
            if entry.value < point.value:
                start = self._point_at(Start(entry.raw, entry.hessian))
                result = self._with_jumps_held(start)
            # A scan holds for as long as the fit after it gains little more.
            if entry.value - result.point.value > MARGIN * small:
                settled = 0
            elif point.value - result.point.value > small:
                # A jump that passed another has left its place to that one.
                settled = int(jump.item.size == 1)
            else:
                settled += 1
            if settled == len(jumps):
                break
        point = result.point
        point.converged = point.converged and settled == len(jumps)
        for profile in profiles.values():
            if (refused := profile.refused_beside_best()) is not None:
                point.converged = False
                point.refused = refused
        if point.hessian is None or not np.isfinite(point.value):
            return result
        for jump in jumps:
            if jump.item.size > 1:  # For its interval, it must keep its place.
                profiles[jump] = Profile(self.cost, self.regression, point, jump, False)
                profiles[jump].scan()
        point.hessian = with_jump_curvature(point, list(profiles.values()))
        sides = {jump.place: a.side_of_bound() for jump, a in profiles.items()}
        bounds = [Limit(place, side, ()) for place, side in sides.items() if side]
        return Result(point, result.limits + bounds)


def _in_all_unknowns(result: Result, part: Restricted, start: Minimum) -> Result:
    """A `result` for the unknowns that `part` moves, with the others as in `start`."""
    point = result.point
    whole = dataclasses.replace(point, raw=part.filled(point.raw), hessian=None)
    whole.gradient = part.filled(point.gradient, others=np.zeros_like(start.raw))
    whole.units = part.filled(point.units, others=start.units)
    whole.refused = None if point.refused is None else part.filled(point.refused)
    if point.hessian is not None or not part.moving.any():
        whole.hessian = np.zeros((len(start.raw), len(start.raw)))
        whole.hessian[np.ix_(part.moving, part.moving)] = point.hessian
    places = np.flatnonzero(part.moving).tolist()
    limits = [
        Limit(places[a.place], a.side, tuple(places[i] for i in a.coupled))
        for a in result.limits
    ]
    return Result(whole, limits)


def _is_on_the_parabola(best: Minimum, start: Minimum) -> bool:
    """Whether `start` has the value and the slope that an optimum implies there."""
    if best.hessian is None:
        return False
    way = start.raw - best.raw
    expected = way @ best.hessian @ way / 2
    rises = np.array([start.value - best.value, start.gradient @ way / 2])
    factor = _LIKENESS if expected < _CLOSE else _CLOSE_LIKENESS
    return bool(np.all((rises > expected / factor) & (rises < expected * factor)))


def _value_to_beat(best: Result | None) -> float:
    """A descent that ends above this is not looked into further."""
    if best is None or not best.point.converged:
        return np.inf
    return best.point.value - MARGIN * gain_tolerance()


def _is_better(point: Minimum, other: Minimum) -> bool:
    """Between equals, the one that converged."""
    if abs(point.value - other.value) < MARGIN * gain_tolerance():
        return point.converged and not other.converged
    return point.value < other.value


def _moved(part: Restricted, point: Minimum, raw: np.ndarray) -> Minimum:
    """A new start at `raw`, with units no smaller than the way there."""
    grown = np.maximum(point.units, abs(raw - point.raw))
    moved = Minimum.at(part, raw, np.where(part.scales.linear, grown, 1))
    return dataclasses.replace(moved, iterations=point.iterations + 1)
