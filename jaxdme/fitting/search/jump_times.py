"""Estimating when a schedule jumps.

The likelihood has a kink wherever the jump passes an observation, and many local maxima,
so its gradient finds only the nearest. Instead its profile (the other unknowns fitted
again at each time) is scanned over the observation times, and refined within gaps.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from ...schedules import Periodic, PiecewiseConstant, Step
from ..parameters.unknowns import Unknown, follow
from .curvature import Minimum
from .objective import Cost
from .optimiser import gain_tolerance, refit_part
from .regression import Regression, Start

# The first pass of a scan tries this many times.
_FIRST_PASS = 32
# For each of two jumps that are tried together.
_JOINT_PASS = 25
# A likelihood ratio is a martingale, so between two times that are this far below the best
# log-likelihood, a better one has a chance of about exp(−8). Such a stretch is skipped.
_SKIP_LOSS = 8.0
# Gaps are searched inside if an end is this close to the best, up to a number of them.
_REFINE_LOSS = 2.0
_MOST_GAPS = 6
# As a share of a gap: how precisely a time is found, and how near to a kink it is probed.
_PRECISION = 1e-4
# The error allowed in the profile while scanning, and the iterations for each time.
_SCAN_TOLERANCE = 0.01
_ITERATIONS = 12
# A precise fit has this many times less error than an ordinary one, so that the slope
# of the profile can be trusted. Its root is found to a tenth of `_PRECISION`.
_TIGHTER = 100
_ROOT_TOLERANCE = _PRECISION / 10
# Starts that differ by more than this in a logarithm may lead to different optima.
_FAR_APART = 2.0


class Jump(NamedTuple):
    """One free time of a `Step` or a `PiecewiseConstant`."""

    item: Unknown
    place: int  # in the unconstrained vector


def find_jumps(cost: Cost) -> list[Jump]:
    jumps = []
    for item in cost.unknowns.items:
        owner = follow(cost.setup, item.path[:-1])
        if item.is_time and isinstance(owner, Step | PiecewiseConstant):
            jumps += [Jump(item, i) for i in cost.unknowns.places_of([item]).tolist()]
    return jumps


def smooth_entries(cost: Cost) -> np.ndarray:
    """Which unknowns are not jump times."""
    places = np.arange(len(cost.scales.linear))
    return ~np.isin(places, [jump.place for jump in find_jumps(cost)])


class Entry(NamedTuple):
    """The fit of the other unknowns at one time of the jump."""

    value: float
    raw: np.ndarray
    hessian: np.ndarray | None  # a guess
    precise: bool


@dataclasses.dataclass
class Profile:
    """The least cost for each time of one jump, with any other jumps held."""

    cost: Cost
    regression: Regression
    point: Minimum
    jump: Jump
    # Whether the jump may pass others of its schedule, and so take their place in order.
    may_pass: bool = True
    entries: dict[float, Entry] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def current_time(self) -> float:
        return float(self.cost.unknowns.to_values(self.point.raw)[self.jump.place])

    @functools.cached_property
    def kinks(self) -> np.ndarray:
        """The observation times that the jump can take, with the ends of its range."""
        setup = self.cost.setup
        times = np.asarray(setup.data.t, float)
        if setup.data.start is not None:
            times = np.append(times, float(setup.data.start))
        times = times[np.isfinite(times)]
        for depth in range(len(self.jump.item.path)):
            owner = follow(setup, self.jump.item.path[:depth])
            if isinstance(owner, Periodic):
                period = float(owner.period)
                times = np.append(times % period, [0, period])
        allowed = self.jump.item.range
        low = max(times.min(), allowed.low)
        high = min(times.max(), allowed.high)
        if not self.may_pass:
            others = self.siblings()
            place = self.jump.place - self.places[0]
            low = max(low, others[:place].max(initial=-np.inf))
            high = min(high, others[place:].min(initial=np.inf))
        if not low < high:
            return np.array([self.current_time])
        # A jump at the very start would change the initial law, and a bound is not allowed.
        inner = np.unique(np.clip(times, low, high))
        inner[0] += _PRECISION * (inner[1] - inner[0])
        inner[-1] -= _PRECISION * (inner[-1] - inner[-2])
        return inner

    @functools.cached_property
    def candidates(self) -> np.ndarray:
        """The kinks, and at least one time in each gap."""
        parts = max(-(-_FIRST_PASS // len(self.kinks)), 2)
        places = np.arange((len(self.kinks) - 1) * parts + 1) / parts
        return np.interp(places, np.arange(len(self.kinks)), self.kinks)

    def best_time(self) -> float:
        return min(self.entries, key=lambda time: self.entries[time].value)

    def least(self) -> float:
        return self.entries[self.best_time()].value if self.entries else np.inf

    def scan(self) -> None:
        """Try every candidate that has a chance of being the best, by halving stretches."""
        times = self.candidates
        self.at(self.current_time)
        new = tried = _evenly_chosen(np.arange(len(times)), _FIRST_PASS)
        while len(new):
            # Outwards, so that each fit starts from its neighbour's.
            for time in sorted(times[new], key=lambda t: abs(t - self.current_time)):
                self.at(time)
            values = np.array([self.entries[time].value for time in times[tried]])
            close = np.minimum(values[:-1], values[1:]) < self.least() + _SKIP_LOSS
            new = ((tried[:-1] + tried[1:]) // 2)[close & (np.diff(tried) > 1)]
            tried = np.union1d(tried, new)

    def refine(self, above: float = -np.inf) -> None:
        """Search between the best candidates, or the best whose cost is `above` a value."""
        least = self.least()
        gaps = [
            (min(self.entries[start].value, self.entries[end].value), start, end)
            for start, end in itertools.pairwise(self.candidates)
            if start in self.entries and end in self.entries
        ]
        chosen = sorted((value, a, b) for value, a, b in gaps if value > above)
        for value, start, end in chosen[:_MOST_GAPS]:
            if value < max(above, least) + _REFINE_LOSS or value == min(gaps)[0]:
                self._search_gap(start, end)

    def side_of_bound(self) -> int:
        """−1 or 1 if the best time is on a bound that the user gave, and otherwise 0."""
        allowed = self.jump.item.range
        reach = 2 * _PRECISION * (self.kinks[-1] - self.kinks[0])
        time = self.best_time()
        return int(allowed.high - time < reach) - int(time - allowed.low < reach)

    def refused_beside_best(self) -> np.ndarray | None:
        """A time next to the best at which the method failed, and so may hide a better."""
        times = sorted(self.entries)
        place = times.index(self.best_time())
        for time in times[max(place - 1, 0) : place + 2]:
            if not np.isfinite(self.entries[time].value):
                return self.entries[time].raw
        return None

    def at(self, time: float, precise: bool = False) -> Entry:
        """The entry for `time`, which is fitted unless it is known already."""
        known = self.entries.get(time)
        if known is None or (precise and not known.precise):
            self.entries[time] = self._fitted(time, precise)
        return self.entries[time]

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Where all the jump times of this schedule are, in the unconstrained vector."""
        return self.cost.unknowns.places_of([self.jump.item])

    def siblings(self) -> np.ndarray:
        """The other jump times of the same schedule."""
        places = self.places[self.places != self.jump.place]
        return self.cost.unknowns.to_values(self.point.raw)[places]

    def _with_time(self, raw: np.ndarray, time: float) -> np.ndarray:
        values = self.cost.unknowns.to_values(raw)
        values[self.places] = np.sort(np.append(self.siblings(), time))
        moved = raw.copy()
        moved[self.places] = self.cost.unknowns.to_raw(values)[self.places]
        return moved

    def _fitted(self, time: float, precise: bool) -> Entry:
        """Fit from the nearest time that is solved, or from the regression's start."""
        moving = smooth_entries(self.cost)
        units = self.point.units
        solved = [t for t, entry in self.entries.items() if np.isfinite(entry.value)]
        source = self.point
        if solved:
            source = self.entries[min(solved, key=lambda t: abs(t - time))]
        starts = [Start(self._with_time(source.raw, time), source.hessian)]
        if moving.any() and time not in self.entries:
            # The neighbour may have run to a limit, to make up for a wrong time.
            estimate = self.regression.quick_start(starts[0].raw, units)
            starts += [] if estimate is None else [estimate]
        guess = starts[-1].hessian
        apart = np.abs(starts[0].raw - starts[-1].raw)[~self.cost.scales.linear]
        if apart.max(initial=0) < _FAR_APART:
            starts = [min(starts, key=lambda start: self.cost(start.raw)[0])]

        def fitted(start: Start) -> Entry:
            hessian = guess if start.hessian is None else start.hessian
            tolerance = gain_tolerance() / _TIGHTER if precise else _SCAN_TOLERANCE
            value, raw = refit_part(
                self.cost, start.raw, moving, units, hessian, tolerance, _ITERATIONS
            )
            return Entry(value, raw, hessian, precise)

        return min(map(fitted, starts), key=lambda entry: entry.value)

    def _search_gap(self, start: float, end: float) -> None:
        """Within a gap the profile is smooth, so a minimum is a root of its slope."""
        from scipy import optimize

        def slope(share: float) -> float:
            time = start + share * (end - start)
            raw = self.at(time, precise=True).raw
            place = self.places[np.searchsorted(self.siblings(), time)]
            return float(self.cost(raw)[1][place])

        first = _PRECISION
        last = 1 - _PRECISION
        if slope(first) < 0 < slope(last):
            optimize.brentq(slope, first, last, xtol=_ROOT_TOLERANCE, disp=False)
        self.at(start, precise=True)
        self.at(end, precise=True)


def joint_start(profiles: list[Profile]) -> Start | None:
    """Where the regression likes several jumps best, with each pair tried together.

    One edge of a pulse gains little without the other, so scans in turn can miss both.
    """
    first = profiles[0]  # They differ only in their jump.
    unknowns = first.cost.unknowns
    values = unknowns.to_values(first.point.raw)

    def with_times(pair: tuple[Profile, ...], times: tuple[float, ...]) -> np.ndarray:
        trial = values.copy()
        trial[[profile.jump.place for profile in pair]] = times
        for profile in pair:
            trial[profile.places] = np.sort(trial[profile.places])
        return trial

    for pair in itertools.pairwise(profiles):
        grids = [_evenly_chosen(a.kinks, _JOINT_PASS).tolist() for a in pair]
        trials = [with_times(pair, times) for times in itertools.product(*grids)]
        distinct = np.unique([values, *trials], axis=0)
        values = min(distinct, key=first.regression.deviance)
    return first.regression.quick_start(unknowns.to_raw(values), first.point.units)


def _evenly_chosen(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of `values`, evenly chosen."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
