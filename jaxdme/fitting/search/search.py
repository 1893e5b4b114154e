"""The search for the highest likelihood by one method: which starts to follow, and how far.

1. Starts come from the user and from a regression on the data (`regression`).
2. Each is minimised with any jump times held (`optimiser`, `first_order`, or for
   particles `stochastic`).
3. Weakly determined unknowns are moved toward the ends of their range (`limits`). The
   minimisation starts again from any better point.
4. Jump times are scanned (`jump_times`).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.status import Status
from ...methods.matrices import TransitionMatrices, is_shared
from ...processes import has_one_variable
from .curvature import Minimum
from .first_order import run_optax
from .jump_intervals import add_jump_uncertainty
from .jump_times import Profile, joint_start, jump_places
from .limits import find_limits
from .objective import Cost
from .optimiser import MARGIN, gain_tolerance, minimise
from .regression import Regression
from .stochastic import minimise_noisy

# After this many iterations, a descent is suspected of heading for a limit.
_SLOW_DESCENT = 60
# A likelihood that still rises after this many restarts has no maximum.
_MOST_RESTARTS = 12
# The most passes over several jump times, each of which may move the others.
_MOST_PASSES = 5


@dataclasses.dataclass(frozen=True)
class Search:
    """The settings of a search.

    Attributes:
        cost: What is minimised.
        max_iterations: The most steps from each start.
        optimiser: The user's optax optimiser, or None for L-BFGS-B.
        other_starts: The unconstrained vectors that the user's `starts` asked for.
        batch_size: The groups in each step of that optimiser, if the user chose.
        is_near: Whether the start is the optimum of a like cost, so that no other is needed.
    """

    cost: Cost
    max_iterations: int
    optimiser: Any = None
    other_starts: Sequence[np.ndarray] = ()
    batch_size: int | None = None
    is_near: bool = False

    def from_every_start(self, raw: np.ndarray) -> list[Minimum]:
        """The optimum from `raw` and the data's starts, then one from each other start.

        A start at which the likelihood fails gives none.
        """
        if self.is_near and (point := self.from_start(raw)):
            return [point]
        found = [self._from_guess(raw), *map(self.from_start, self.other_starts)]
        return [point for point in found if point is not None]

    def from_start(
        self, raw: np.ndarray, hessian: np.ndarray | None = None
    ) -> Minimum | None:
        """The optimum from `raw` alone, or None if the likelihood fails there."""
        point = self._start_at(raw, hessian)
        if not np.isfinite(point.value):
            return None
        return self._with_jumps_scanned(self._minimised(point))

    def _from_guess(self, raw: np.ndarray) -> Minimum | None:
        """The best optimum from `raw` and from the starts that the data give.

        The start with the least cost is followed first. Another is followed only if it
        may lead somewhere else.
        """
        starts = [(raw, None), *Regression(self.cost).starts(raw)]
        distinct = {start[0].tobytes(): start for start in starts}
        points = [self._start_at(*start) for start in distinct.values()]
        best, *others = sorted(points, key=lambda point: point.value)
        if not np.isfinite(best.value):
            return None
        best = self._minimised(best)
        for start in others:
            if self._needs_more_nodes(best):
                return best
            if np.isfinite(start.value) and not self._leads_to(best, start):
                best = self._better_of(best, start)
        # The held places are the jump times. Several of them may have to move together.
        if len(best.held) > 1 and (start := joint_start(self.cost, best)):
            best = self._better_of(best, self._start_at(*start))
        return self._with_jumps_scanned(best)

    def _start_at(self, raw: np.ndarray, hessian: np.ndarray | None = None) -> Minimum:
        """The point for a start, whose jump times are held until they are scanned."""
        cost = self.cost
        return Minimum(raw, *cost(raw), cost.units_at(raw), hessian, jump_places(cost))

    def _needs_more_nodes(self, point: Minimum) -> bool:
        """Whether too few shared nodes blocked a descent.

        The search then ends at once, so that the fit can go on with more of them.
        """
        method = self.cost.setup.method
        if point.converged or point.refused is None or not is_shared(method):
            return False
        status = self.cost.attempt(point.refused).outcome.status
        return method.may_refine and int(status) == Status.GRID_TOO_COARSE

    def _leads_to(self, best: Minimum, start: Minimum) -> bool:
        """Whether the cost falls all the way from `start` to a sound optimum, `best`.

        It is probed at three points on the line between them.
        """
        if not best.converged or best.limits:
            return False
        way = start.raw - best.raw
        previous = best.value - gain_tolerance()
        for share in (0.1, 0.3, 0.6):
            value, gradient = self.cost(best.raw + share * way)
            if not previous <= value <= start.value or gradient @ way < 0:
                return False
            previous = value
        return bool(start.gradient @ way >= 0)

    def _better_of(self, best: Minimum, start: Minimum) -> Minimum:
        """The optimum from `start` if it beats `best`. Between equals, convergence decides."""
        margin = MARGIN * gain_tolerance()
        to_beat = best.value - margin if best.converged else np.inf
        found = self._minimised(start, to_beat)
        if abs(found.value - best.value) < margin:
            return found if found.converged and not best.converged else best
        return found if found.value < best.value else best

    def _minimised(self, point: Minimum, to_beat: float = np.inf) -> Minimum:
        """Minimise with the jump times held, and start again from any better point far away.

        With few unknowns, a slow descent is interrupted to look for a limit, which it would
        otherwise approach for ever. A descent that ends above `to_beat` is not looked into
        further, since another start has done better.
        """
        cost = self.cost
        if cost.is_noisy and len(point.moving):
            if self.optimiser is not None:
                run_optax(
                    cost, point, self.optimiser, self.max_iterations, self.batch_size
                )
                point.iterations = 0
            return minimise_noisy(cost, point, self.max_iterations)
        for _ in range(_MOST_RESTARTS):
            limit = self.max_iterations
            if self.optimiser is not None and len(point.moving):
                run_optax(cost, point, self.optimiser, limit, self.batch_size)
            else:
                if point.has_few_unknowns:
                    limit = min(limit, point.iterations + _SLOW_DESCENT)
                minimise(cost, point, limit)
            is_spent = point.iterations >= self.max_iterations and not point.converged
            if is_spent or point.value >= to_beat or self._needs_more_nodes(point):
                return point
            # A product of nodes is slow, and holds no law far from the optimum's.
            raw = None if _is_on_a_product(cost) else find_limits(cost, point)
            if raw is not None:
                # The units grow to cover the way there, since more may lie beyond.
                grown = np.maximum(point.units, abs(raw - point.raw))
                units = np.where(cost.scales.linear, grown, 1)
                fresh = {"hessian": None, "iterations": point.iterations + 1}
                point = point.restarted(cost, raw, units=units, **fresh)
            elif point.converged or point.iterations < limit:
                return point
        return point

    def _with_jumps_scanned(self, point: Minimum) -> Minimum:
        """Scan the jump times in turn until none moves, and then give each its error."""
        places = jump_places(self.cost)
        profiles: dict[int, Profile] = {}
        # A scan is rough, so only a gain well above the usual tolerance counts as a move.
        small = 100 * gain_tolerance()
        settled = 0  # how many of the latest scans still hold
        for place in places * _MOST_PASSES:
            before = point.value
            profile = profiles[place] = Profile(self.cost, point, place)
            profile.scan()
            profile.refine()
            best = profile.entries[profile.best_time()]
            if best.value < before:
                point = self._minimised(self._start_at(best.raw, best.hessian))
            if best.value - point.value > MARGIN * small:
                settled = (
                    0  # The other unknowns have moved, so even this scan is stale.
                )
            elif before - point.value > small:
                # This scan holds, unless the jump may have swapped places with a sibling.
                settled = int(len(profile.places) == 1)
            else:
                settled += 1
            if settled == len(places):
                break
        point.converged &= settled == len(places)
        for profile in profiles.values():
            if (refused := profile.refused_beside_best()) is not None:
                point.converged, point.refused = False, refused
        if places and point.hessian is not None and np.isfinite(point.value):
            add_jump_uncertainty(point, list(profiles.values()))
        return point


def _is_on_a_product(cost: Cost) -> bool:
    setup = cost.setup
    return isinstance(setup.method, TransitionMatrices) and not has_one_variable(
        setup.model
    )
