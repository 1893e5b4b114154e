"""Unknowns that have run toward an end of their range.

A positive unknown is optimised as its logarithm. Near 0 or infinity the gradient in that
vanishes whether or not the likelihood could still rise, so a small gradient proves
nothing there. The profile of each weakly determined unknown θᵢ,

    profile(θᵢ) = the minimum of the objective over the other unknowns,

is therefore followed over large factors in both directions. That finds a better point,
or shows which end fits as well. Distances are in the logarithm, or the logit.
"""

from typing import NamedTuple

import numpy as np

from ..._core.precision import by_precision
from .curvature import FEW_UNKNOWNS, Minimum
from .optimiser import MARGIN, gain_tolerance, minimise, no_report, refit
from .scales import Objective, Restricted

# An unknown is tested if its logarithm has a standard error above this.
_WEAK = 2.0
# Steps double up to this length, since a longer one may pass over a better point.
_LONGEST_STEP = 4.0
# Steps halve toward a worse point. With this gap to it left, a step would be about 0.5.
_SMALLEST_GAP = 1.005
# A factor of 6e27, which counts as the end of the range.
_FURTHEST = 64.0
# What is left to gain falls as exp(−distance), so this far shows 95% of it.
_FAR_ENOUGH = 3.0
# A distance is a sum of steps, so this share of it allows for their rounding.
_NEARLY = 0.99
# Over this distance the Hessian gives the direction of a ridge.
_SHORT_WAY = 1e-3
# For fitting the other unknowns, which start near their optimum.
_ITERATIONS = 30
# That fit is skipped if a guess loses under this share of `_equal_within()`.
_GOOD_GUESS = 0.25
# A rough fit of them will do if it loses this many times `_equal_within()`.
_CLEARLY_WORSE = 40
# A change of log-likelihood that says nothing about which side is which.
_ROUNDING = 1e-7
# Another unknown is coupled to this one if it moves by this share of the distance.
_COUPLED = 0.05
# In the basis, a curvature is ±1 or nearly 0. Below this it is that of a saddle.
_SADDLE = -0.5
# The steps, long and short, that are tried to either side of a saddle.
_SADDLE_STEPS = (1, -1, 0.2, -0.2)


class Limit(NamedTuple):
    """An unknown that can go all the way to an end of its range with no loss."""

    place: int  # in the unconstrained vector
    side: int  # −1 for the lower end, 1 for the upper, and 0 for both
    coupled: tuple[int, ...]  # the unknowns that must move far along with it


class _Trial(NamedTuple):
    value: float
    raw: np.ndarray


def _equal_within() -> float:
    """Log-likelihoods closer than this fit as well."""
    return by_precision(1e-3, 3e-2)


def find_limits(
    objective: Objective, point: Minimum
) -> tuple[np.ndarray | None, list[Limit]]:
    """A better point that the gradient would not show, if any, and the limits."""
    if point.hessian is None or not point.hessian.size:
        return None, []
    basis = point.basis()
    sd = np.sqrt(np.sum(basis**2, axis=1))
    limits: list[Limit] = []
    for index in np.argsort(-sd).tolist():
        known = any(index in limit.coupled for limit in limits)
        determined = point.converged and sd[index] < _WEAK
        if objective.scales.linear[index] or known or determined:
            continue
        down = _ProfilePath(objective, point, index, -1)
        up = _ProfilePath(objective, point, index, 1)
        while path := _next_to_advance(down, up):
            path.advance()
            if point.value - path.best().value > MARGIN * gain_tolerance():
                return path.best().raw, []
        if level := [path for path in (down, up) if path.is_level_to_the_end()]:
            side = sum(path.side for path in level)
            coupled = {i for path in level for i in path.coupled()}
            limits.append(Limit(index, side, tuple(sorted(coupled))))
    return _below_a_saddle(objective, point, basis), limits


def _below_a_saddle(
    objective: Objective, point: Minimum, basis: np.ndarray
) -> np.ndarray | None:
    assert point.hessian is not None
    curvatures = np.einsum("ik,ij,jk->k", basis, point.hessian, basis)
    for direction in basis.T[curvatures < _SADDLE]:
        direction = direction / max(1, np.max(np.abs(direction) / point.units))
        for length in _SADDLE_STEPS:
            raw = point.raw + length * direction
            if objective(raw)[0] < point.value - _equal_within():
                return raw
    return None


class _ProfilePath:
    """The profile of one unknown, followed in one direction while it gets no worse."""

    def __init__(
        self, objective: Objective, point: Minimum, index: int, side: int
    ) -> None:
        self.objective = objective
        self.point = point
        self.index = index
        self.side = side
        self.step = 1.0
        self.worse_at = np.inf  # the shortest distance that was worse, or failed
        self.rose = False  # whether it was worse there, and did not fail
        self.visited = [_Trial(point.value, point.raw)]  # those that were no worse

    @property
    def distance(self) -> float:
        return float(self.side * (self.visited[-1].raw - self.point.raw)[self.index])

    @property
    def loss(self) -> float:
        return self.visited[-1].value - self.point.value

    def has_ended(self) -> bool:
        gap = self.worse_at - self.distance
        return self.distance >= _FURTHEST or gap < _SMALLEST_GAP

    def is_level_for_long(self) -> bool:
        return self.distance > _NEARLY * _FAR_ENOUGH and self.worse_at == np.inf

    def is_level_to_the_end(self) -> bool:
        return not self.rose and self.distance > _NEARLY and self.loss < _equal_within()

    def advance(self) -> None:
        step = min(self.step, (self.worse_at - self.distance) / 2)
        trial = self._profile(step)
        if trial.value < self.best().value + MARGIN * _equal_within():
            self.visited.append(trial)
            self.step = min(2 * step, _LONGEST_STEP)
        else:
            self.worse_at = self.distance + step
            self.rose = self.rose or bool(np.isfinite(trial.value))

    def coupled(self) -> list[int]:
        moves = np.abs(self.visited[-1].raw - self.point.raw) / self.point.units
        far = moves > _COUPLED * self.distance
        return [i for i in np.flatnonzero(far).tolist() if i != self.index]

    def best(self) -> _Trial:
        return min(self.visited, key=lambda trial: trial.value)

    def moved_alone(self, step: float) -> np.ndarray:
        last = self.visited[-1].raw
        return last + self.side * step * (np.arange(len(last)) == self.index)

    def _profile(self, step: float) -> _Trial:
        """The least value one step further on. It is infinite if the method refuses."""
        good = self.best().value + _GOOD_GUESS * _equal_within()
        tried: list[_Trial] = []
        for guess in self._guesses(step):
            tried.append(_Trial(self.objective(guess)[0], guess))
            if tried[-1].value < good:
                break
        value, raw = min(tried, key=lambda trial: trial.value)
        if value < good or len(raw) > FEW_UNKNOWNS:
            return _Trial(value, raw)
        if not np.isfinite(tried[1].value):  # The others cannot go on as they were.
            return _Trial(np.inf, raw)
        others = np.arange(len(raw)) != self.index
        part = Restricted(self.objective, raw, others)
        units = self.point.units[others]
        # The optimum's Hessian is enough to see that the profile is clearly worse here.
        hessian = part.block(self.point.hessian)
        found = refit(part, raw[others], units, hessian, gain_tolerance(), _ITERATIONS)
        loss = found.value - self.best().value
        if found.converged and loss > _CLEARLY_WORSE * _equal_within():
            return _Trial(found.value, part.filled(found.raw))
        found = Minimum.at(part, raw[others], units)
        minimise(part, found, _ITERATIONS, no_report)
        if found.refused is not None and not found.converged and found.value > good:
            return _Trial(np.inf, raw)
        return _Trial(found.value, part.filled(found.raw))

    def _guesses(self, step: float) -> list[np.ndarray]:
        """The others stay, or go on as a power of this unknown, or go on straight."""
        last = self.visited[-1].raw
        alone = self.moved_alone(step)
        if len(last) > FEW_UNKNOWNS:
            return [alone]
        if len(self.visited) > 1:
            before = self.visited[-2].raw
        else:
            basis = self.point.basis()
            trend = basis @ basis[self.index]
            before = last - _SHORT_WAY * self.side * trend / trend[self.index]
        times = step / abs(last - before)[self.index]
        straight = last + times * (last - before)
        with np.errstate(all="ignore"):
            power = last * (last / before) ** times
        usable = self.objective.scales.linear & np.isfinite(power)
        return [alone, np.where(usable, power, straight), straight]


def _next_to_advance(down: _ProfilePath, up: _ProfilePath) -> _ProfilePath | None:
    """The side where the likelihood changes more. Far out on the other is only rounding."""
    unfinished = [
        path
        for path, other in [(down, up), (up, down)]
        if not path.has_ended() and not (other.rose and path.is_level_for_long())
    ]

    def priority(path: _ProfilePath) -> tuple[bool, float, float]:
        change = max(abs(path.loss), _ROUNDING)
        return not path.is_level_for_long(), change, -path.distance

    return max(unfinished, key=priority, default=None)
