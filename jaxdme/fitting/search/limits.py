"""Unknowns that have run toward an end of their range.

A positive unknown is optimised as its logarithm. Near 0 or infinity the gradient in that
vanishes whether or not the likelihood could still rise, so a small gradient proves
nothing there. The profile of each weakly determined unknown θᵢ,

    profile(θᵢ) = the minimum of the cost over the other unknowns,

is therefore followed over large factors in both directions. That finds a better point,
or shows which end fits as well. Distances are in the logarithm, or the logit.
"""

import dataclasses

import numpy as np

from ..._core.precision import by_precision
from .curvature import Limit, Minimum
from .objective import Cost
from .optimiser import MARGIN, gain_tolerance, minimise

# An unknown is tested if its logarithm has a standard error above this.
_WEAK = 2.0
# Steps double up to this length, since a longer one may pass over a better point.
_LONGEST_STEP = 4.0
# This distance is a factor of 6e27, which counts as the end of the range.
_FURTHEST = 64.0
# What is left to gain falls as exp(−distance), so this far shows 95% of it.
_FAR_ENOUGH = 2.97
# The iterations for the other unknowns, which start near their optimum.
_ITERATIONS = 30
# Another unknown is coupled to this one if it moves by this share of the distance.
_COUPLED = 0.05


def _equal_within() -> float:
    """Two log-likelihoods that are closer than this fit equally well."""
    return by_precision(1e-3, 3e-2)


def find_limits(cost: Cost, point: Minimum) -> np.ndarray | None:
    """Look for a better `raw` that the gradient would not show, and return it.

    If there is none and `point` has converged, its `limits` are set.
    """
    if point.hessian is None:
        return None
    basis = point.basis()
    sd = np.sqrt(np.sum(basis**2, axis=1))
    is_suspect = ~cost.scales.linear & (sd > (_WEAK if point.converged else 0))
    limits: list[Limit] = []
    for index in np.argsort(-sd).tolist():
        if not is_suspect[index] or any(index in limit.coupled for limit in limits):
            continue
        down, up = (_ProfilePath(cost, point, index, side, [point]) for side in (-1, 1))
        while path := _next_to_advance(down, up):
            path.advance()
            if point.value - path.best.value > MARGIN * gain_tolerance():
                return path.best.raw
        if level := [path for path in (down, up) if path.is_level_to_the_end()]:
            side = sum(path.side for path in level)
            coupled = {i for path in level for i in path.coupled()}
            limits.append(Limit(index, side, tuple(sorted(coupled))))
    # A saddle has no gradient either. In the basis, its curvature is −1 in some direction.
    curvatures = np.sum(basis * (point.hessian @ basis), axis=0)
    for direction in basis.T[curvatures < -0.5]:
        direction = direction / max(1, np.max(np.abs(direction) / point.units))
        for raw in point.raw + np.outer([1, -1, 0.2, -0.2], direction):
            if cost(raw)[0] < point.value - _equal_within():
                return raw
    point.limits = limits if point.converged else []
    return None


@dataclasses.dataclass
class _ProfilePath:
    """The profile of the unknown at `index`, followed to one `side` while it is no worse."""

    cost: Cost
    point: Minimum
    index: int
    side: int
    visited: list[Minimum]  # `point`, and then each step that was no worse
    step: float = 1.0
    worse_at: float = np.inf  # the shortest distance that was worse, or failed
    rose: bool = False  # whether the profile was worse there, and did not merely fail

    @property
    def distance(self) -> float:
        """How far the unknown has gone with no worse a fit."""
        return float(self.side * (self.visited[-1].raw - self.point.raw)[self.index])

    @property
    def loss(self) -> float:
        """How much the cost has risen over that distance."""
        return self.visited[-1].value - self.point.value

    @property
    def best(self) -> Minimum:
        return min(self.visited, key=lambda trial: trial.value)

    def has_ended(self) -> bool:
        """Whether it has reached the end of the range, or is within 1 of a worse point."""
        return self.distance >= _FURTHEST or self.worse_at - self.distance < 1.005

    def is_level_for_long(self) -> bool:
        """Whether it has gone far enough to show nearly all that this side can gain."""
        return self.distance > _FAR_ENOUGH and self.worse_at == np.inf

    def is_level_to_the_end(self) -> bool:
        """Whether it took at least one whole step, and lost nothing as far as it went."""
        return not self.rose and self.distance > 0.99 and self.loss < _equal_within()

    def coupled(self) -> list[int]:
        """The other unknowns that have moved far along with this one."""
        moves = np.abs(self.visited[-1].raw - self.point.raw) / self.point.units
        far = moves > _COUPLED * self.distance
        return [i for i in np.flatnonzero(far).tolist() if i != self.index]

    def advance(self) -> None:
        """Try one more step, which goes at most halfway to a point that was worse."""
        step = min(self.step, (self.worse_at - self.distance) / 2)
        trial = self._profile(step)
        if trial is not None and trial.value < self.best.value + 10 * _equal_within():
            self.visited.append(trial)
            self.step = min(2 * step, _LONGEST_STEP)
        else:
            self.worse_at = self.distance + step
            self.rose |= trial is not None

    def _profile(self, step: float) -> Minimum | None:
        """The best fit one step further on, or None if the method fails there."""
        good = self.best.value + _equal_within() / 4
        held = *self.point.held, self.index
        tried = []
        for raw in self._guesses(step):
            tried.append(self.point.restarted(self.cost, raw, hessian=None, held=held))
            if tried[-1].value < good:  # It loses so little that it needs no fit.
                return tried[-1]
        if not np.isfinite(tried[min(1, len(tried) - 1)].value):
            return None  # The others cannot go on as they were going.
        trial = min(tried, key=lambda trial: trial.value)
        if self.point.has_few_unknowns:
            minimise(self.cost, trial, _ITERATIONS)
        is_blocked = trial.refused is not None and not trial.converged
        return None if is_blocked and trial.value > good else trial

    def _guesses(self, step: float) -> list[np.ndarray]:
        """Guesses at `raw` one step further on.

        The other unknowns stay where they are; or go on as a power of this one, as mu
        does when the data fix mu·beta; or go on in a straight line.
        """
        last = self.visited[-1].raw
        alone = last + self.side * step * (np.arange(len(last)) == self.index)
        if not self.point.has_few_unknowns:
            return [alone]
        if len(self.visited) > 1:
            before = self.visited[-2].raw
        else:  # Over a short way, the covariance gives the direction of the ridge.
            basis = self.point.basis()
            trend = basis @ basis[self.index]
            before = last - 1e-3 * self.side * trend / trend[self.index]
        times = step / abs(last - before)[self.index]
        straight = last + times * (last - before)
        with np.errstate(all="ignore"):
            power = last * (last / before) ** times
        is_usable = self.cost.scales.linear & np.isfinite(power)
        return [alone, np.where(is_usable, power, straight), straight]


def _next_to_advance(down: _ProfilePath, up: _ProfilePath) -> _ProfilePath | None:
    """The path to follow next, or None if both are settled.

    A path that has long been level is settled once the other one has risen. Otherwise the
    path on which the cost changes more goes first, since the other may show only rounding.
    """
    unfinished = [
        path
        for path, other in [(down, up), (up, down)]
        if not path.has_ended() and not (other.rose and path.is_level_for_long())
    ]

    def priority(path: _ProfilePath) -> tuple[bool, float, float]:
        change = max(abs(path.loss), 1e-7)  # Anything less is rounding.
        return not path.is_level_for_long(), change, -path.distance

    return max(unfinished, key=priority, default=None)
