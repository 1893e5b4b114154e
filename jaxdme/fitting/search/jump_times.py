"""Estimating when a schedule jumps.

The likelihood has a kink wherever the jump passes an observation, and many local maxima,
so its gradient finds only the nearest. Instead its profile (the other unknowns fitted
again at each time) is scanned over the observation times, and refined within gaps.
"""

import functools
import itertools

import numpy as np

from ...schedules import Periodic, PiecewiseConstant, Step
from ..parameters.unknowns import follow
from .curvature import Minimum
from .objective import Cost
from .optimiser import descend, gain_tolerance
from .regression import Regression, Start

# The first pass of a scan tries this many times.
_FIRST_PASS = 32
# Two jumps that are tried together get this many times each.
_JOINT_PASS = 25
# A likelihood ratio is a martingale, so between two times that are this far below the best
# log-likelihood, a better one has a chance of about exp(−8). Such an interval is skipped.
_SKIP_LOSS = 8.0
# A gap is searched inside if an end of it is this close to the best, up to a number of gaps.
_REFINE_LOSS = 2.0
_MOST_GAPS = 6
# As a share of a gap: how precisely a time is found, and how near to a kink it is probed.
_PRECISION = 1e-4
# The error allowed in the profile while scanning, and the iterations for each time.
_SCAN_TOLERANCE = 0.01
_ITERATIONS = 12
# Two starts that differ by more than this in a logarithm may lead to different optima.
_FAR_APART = 2.0


def jump_places(cost: Cost) -> list[int]:
    """Where in `raw` the free times of any `Step` or `PiecewiseConstant` are."""
    places = []
    for item in cost.unknowns.items:
        owner = follow(cost.setup, item.path[:-1])
        if item.is_time and isinstance(owner, Step | PiecewiseConstant):
            places += cost.unknowns.places_of(item).tolist()
    return places


class Profile:
    """The least cost for each time of the jump at `place`, with any other jumps held.

    The times of one schedule are kept in order. If `may_pass`, this jump can go past the
    others, and then takes another place among them. Otherwise it stays between them.

    Attributes:
        entries: The fit of the other unknowns at each time that has been tried.
        places: Where all the jump times of the same schedule are in `raw`.
        siblings: The times of that schedule's other jumps.
    """

    def __init__(
        self, cost: Cost, point: Minimum, place: int, may_pass: bool = True
    ) -> None:
        self.cost, self.point, self.place, self.may_pass = cost, point, place, may_pass
        self.item = cost.unknowns.item_at(place)
        self.places = cost.unknowns.places_of(self.item)
        values = cost.unknowns.to_values(point.raw)
        self.current_time = float(values[place])
        self.siblings = values[self.places[self.places != place]]
        self.entries: dict[float, Minimum] = {}
        self._precise: set[float] = set()
        self._regression = Regression(cost)

    @functools.cached_property
    def kinks(self) -> np.ndarray:
        """The observation times that the jump can take, with the ends of its range."""
        data = self.cost.setup.data
        times = np.asarray(data.t, float)
        if data.start is not None:
            times = np.append(times, float(data.start))
        times = times[np.isfinite(times)]
        for depth in range(len(self.item.path)):
            owner = follow(self.cost.setup, self.item.path[:depth])
            if isinstance(
                owner, Periodic
            ):  # The jump's time is then within one period.
                period = float(owner.period)
                times = np.append(times % period, [0, period])
        low = max(times.min(), self.item.range.low)
        high = min(times.max(), self.item.range.high)
        if not self.may_pass:
            earlier, later = np.split(self.siblings, [self.place - self.places[0]])
            low, high = earlier.max(initial=low), later.min(initial=high)
        if not low < high:
            return np.array([self.current_time])
        # A jump at the very start would change the initial law, and a bound is not allowed.
        inner = np.unique(np.clip(times, low, high))
        inner[0] += _PRECISION * (inner[1] - inner[0])
        inner[-1] -= _PRECISION * (inner[-1] - inner[-2])
        return inner

    @functools.cached_property
    def candidates(self) -> np.ndarray:
        """The times that a scan may try: the kinks, and at least one in each gap."""
        parts = max(-(-_FIRST_PASS // len(self.kinks)), 2)
        places = np.arange((len(self.kinks) - 1) * parts + 1) / parts
        return np.interp(places, np.arange(len(self.kinks)), self.kinks)

    def best_time(self) -> float:
        """The time with the least cost, of those that have been tried."""
        return min(self.entries, key=lambda time: self.entries[time].value)

    def least(self) -> float:
        return self.entries[self.best_time()].value

    def scan(self) -> "Profile":
        """Try evenly spread candidates, then halve each interval that may hold the best."""
        times = self.candidates
        self.at(self.current_time)
        new = tried = _evenly_chosen(np.arange(len(times)), _FIRST_PASS)
        while len(new):
            # The times are taken outwards, so that each fit starts from its neighbour's.
            for time in sorted(times[new], key=lambda t: abs(t - self.current_time)):
                self.at(time)
            values = np.array([self.entries[time].value for time in times[tried]])
            close = np.minimum(values[:-1], values[1:]) < self.least() + _SKIP_LOSS
            new = ((tried[:-1] + tried[1:]) // 2)[close & (np.diff(tried) > 1)]
            tried = np.union1d(tried, new)
        return self

    def refine(self, above: float = -np.inf) -> None:
        """Search the best gaps between candidates, of those whose cost is `above` a value.

        An interval passes its threshold as `above`, to find any dip just outside it.
        """
        least = self.least()
        gaps = [
            (min(self.entries[start].value, self.entries[end].value), start, end)
            for start, end in itertools.pairwise(self.candidates)
            if start in self.entries and end in self.entries
        ]
        chosen = sorted(gap for gap in gaps if gap[0] > above)
        for value, start, end in chosen[:_MOST_GAPS]:
            if value < max(above, least) + _REFINE_LOSS or value == min(gaps)[0]:
                self._search_gap(start, end)

    def refused_beside_best(self) -> np.ndarray | None:
        """A point next to the best at which the method failed, and which may hide a better."""
        times = sorted(self.entries)
        place = times.index(self.best_time())
        beside = (self.entries[time] for time in times[max(place - 1, 0) : place + 2])
        return next((a.raw for a in beside if not np.isfinite(a.value)), None)

    def at(self, time: float, precise: bool = False) -> Minimum:
        """The fit at `time`. A `precise` one is so tight that its slope can be trusted."""
        if time not in (self._precise if precise else self.entries):
            tolerance = gain_tolerance() / 100 if precise else _SCAN_TOLERANCE
            starts = self._starts(time)
            fits = [descend(self.cost, a, tolerance, _ITERATIONS) for a in starts]
            self.entries[time] = min(fits, key=lambda fit: fit.value)
            self._precise |= {time} if precise else set()
        return self.entries[time]

    def _starts(self, time: float) -> list[Minimum]:
        """Starts for the fit at `time`, from the nearest solved time and the regression.

        If the two are close, only the better one is returned.
        """
        cost, unknowns = self.cost, self.cost.unknowns
        solved = [t for t, entry in self.entries.items() if np.isfinite(entry.value)]
        nearest = min(solved, key=lambda t: abs(t - time), default=self.current_time)
        source = self.entries[nearest] if solved else self.point
        values = unknowns.to_values(source.raw)
        values[self.places] = np.sort(np.append(self.siblings, time))
        raw = unknowns.with_values(source.raw, values)
        near = source.restarted(cost, raw, held=jump_places(cost))
        if time in self.entries or not len(near.moving):
            return [near]
        # The neighbour may have run to a limit, to make up for a wrong time.
        if (start := self._regression.quick_start(raw)) is None:
            return [near]
        fresh = near.restarted(cost, start.raw, hessian=start.hessian)
        near.hessian = fresh.hessian if near.hessian is None else near.hessian
        if np.abs(raw - fresh.raw)[~cost.scales.linear].max(initial=0) < _FAR_APART:
            return [min(near, fresh, key=lambda start: start.value)]
        return [near, fresh]

    def _search_gap(self, start: float, end: float) -> None:
        """Within a gap the profile is smooth, so a minimum there is a root of its slope."""
        from scipy import optimize

        def slope(share: float) -> float:
            time = start + share * (end - start)
            place = self.places[np.searchsorted(self.siblings, time)]
            return float(self.at(time, precise=True).gradient[place])

        first, last = _PRECISION, 1 - _PRECISION
        if slope(first) < 0 < slope(last):
            optimize.brentq(slope, first, last, xtol=_PRECISION / 10, disp=False)
        self.at(start, precise=True)
        self.at(end, precise=True)


def joint_start(cost: Cost, point: Minimum) -> Start | None:
    """The start at which the regression fits best, with neighbouring jumps tried in pairs.

    One edge of a pulse gains little without the other, so scans in turn can miss both.
    """
    regression = Regression(cost)
    values = cost.unknowns.to_values(point.raw)
    profiles = [Profile(cost, point, place) for place in jump_places(cost)]
    for pair in itertools.pairwise(profiles):
        grids = [_evenly_chosen(profile.kinks, _JOINT_PASS) for profile in pair]
        trials = np.tile(values, (len(grids[0]) * len(grids[1]), 1))
        trials[:, [profile.place for profile in pair]] = [*itertools.product(*grids)]
        for profile in pair:
            trials[:, profile.places] = np.sort(trials[:, profile.places])
        values = min(np.unique([values, *trials], axis=0), key=regression.deviance)
    return regression.quick_start(cost.unknowns.to_raw(values))


def _evenly_chosen(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of `values`, spread evenly from the first to the last."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
