"""The risk of reaching a level after the data end, with the estimates' uncertainty.

The interval is by the delta method on the normal score of the probability, Φ⁻¹(p), which
for a diffusion is nearly linear in the drift:

    Φ(Φ⁻¹(p) ± z √(∇ᵀ Σ ∇))

The slopes ∇ are central differences, and include the change of the last filtered law.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ..._core.labels import by_label
from ..._core.precision import by_precision
from ..._core.status import SolveError
from ..._core.trees import replaced
from ..._core.types import ArrayLike
from ...data.rows import is_exact_series
from ...laws import Point
from ...likelihoods.setup import Setup, differs_by_group, of_group
from ...methods import FirstPassage, Method
from ...methods.problem import standard_times
from ...processes import has_one_variable
from ...schedules import Schedule
from ...solving.first_passage import first_passage
from ..search.estimate import Estimate
from ..uncertainty.intervals import normal_quantile
from . import states

# A difference is over this many standard errors, but no more than this share of a unit.
_STEP = 0.2
# An unknown with no standard error matters if one unit of it moves the score this much.
_MATTERS = 0.01
# A probability has digits if it is over so many times the method's error. That threshold
# stays within these limits, in float64 and in float32.
_ERRORS = 30
_THRESHOLDS = (1e-9, 1e-5), (1e-6, 1e-4)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Risk:
    """A `FirstPassage` at a fit's estimates, with all its members, and an `interval`.

    Attributes:
        passage: That `FirstPassage`, whose clock starts at the last observation.
    """

    passage: FirstPassage
    _estimate: Estimate
    _at: Callable[[Setup], FirstPassage]
    _moved: list = dataclasses.field(default_factory=list)

    def interval(
        self, level: float = 0.95, side: Literal["below", "above"] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`(low, high)` at each time, for the probability of having reached a level.

        With two levels, `side` picks one; the default is either. The interval is (0, 1)
        if the risk depends on an unknown that the data do not limit.
        """
        from scipy.special import ndtr, ndtri

        z = normal_quantile(level)
        if side not in (None, "below", "above"):
            raise ValueError(f'side must be "below" or "above", not {side!r:.40}.')

        def probability(passage: FirstPassage) -> np.ndarray:
            either = {"below": passage.below, "above": passage.above}
            return np.asarray(either[side] if side else passage.below + passage.above)

        moved = self._neighbours()
        passages = [self.passage, *(a for _, *pair in moved for a in pair)]
        error = np.max([a.probability_error for a in passages], axis=0)
        least = np.clip(_ERRORS * error, *by_precision(*_THRESHOLDS))

        def score(passage: FirstPassage) -> np.ndarray:
            return np.asarray(ndtri(np.clip(probability(passage), least, 1 - least)))

        variance = np.zeros(len(self.passage.ts))
        for step, up, down in moved:
            change = np.abs(score(up) - score(down)) / 2
            variance += (
                (change / step) ** 2 if step else np.where(change > _MATTERS, np.inf, 0)
            )
        half = z * np.sqrt(variance)
        low, high = (np.asarray(ndtr(score(self.passage) + a)) for a in (-half, half))
        own = probability(self.passage)
        low = np.minimum(low, own)
        high = np.where(variance > 0, np.maximum(high, own), own)
        low = np.where(variance > 0, low, own)
        # All that is known of a tiny probability is that it is tiny.
        is_tiny = (own > 0) & (own < least)
        return np.where(is_tiny, 0, low), np.where(
            is_tiny, np.maximum(high, least), high
        )

    def _neighbours(self) -> list[tuple[float, FirstPassage, FirstPassage]]:
        """The passages at estimates moved to each side, along each axis of their covariance.

        Each entry has the move in standard errors, and the two passages. An unknown with
        no standard error moves by one of its units, and its entry has 0. They are
        computed once.
        """
        if self._moved:
            return self._moved
        cost, point, covariance = self._estimate
        known = np.isfinite(np.diag(covariance))
        block = covariance[np.ix_(known, known)]
        sd = np.sqrt(np.diag(block))
        values, vectors = np.linalg.eigh(block / np.outer(sd, sd))
        axes = np.zeros((len(sd), len(known)))
        axes[:, known] = (sd[:, None] * vectors * np.sqrt(np.abs(values))).T
        steps = _STEP / np.maximum(np.max(np.abs(axes) / point.units, axis=1), 1)
        moves = [*zip(steps, axes * steps[:, None], strict=True)]
        moves += [(0, move) for move in np.diag(point.units)[~known]]

        def at(raw: np.ndarray) -> FirstPassage:
            passage = self._at(cost.unknowns.decode(raw, cost.setup))
            if not passage.ok:
                raise SolveError(
                    "The risk has no interval, since it could not be computed for values "
                    f"beside the estimates. {passage.message}"
                )
            return passage

        self._moved.extend(
            [(step, at(point.raw + a), at(point.raw - a)) for step, a in moves]
        )
        return self._moved

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "passage":
            raise AttributeError(name)
        return getattr(self.passage, name)

    def __repr__(self) -> str:
        return repr(self.passage)


def after_the_data(
    fit: Estimate,
    ts: ArrayLike,
    levels: tuple[Any, Any, int | None],
    group: Any,
    method: Method | None,
    changes: Any,
) -> Risk:
    """The risk from the law at the last observation, under the fitted forces and `changes`.

    `levels` has the lower level, the upper one and the variable. The result keeps the
    function that computed it, for its interval to call at other values of the unknowns.
    """
    setup = fit.cost.setup
    times = np.asarray(standard_times(ts))
    last, state = states.last_observation(setup.data, group)
    if times[0] < last:
        raise ValueError(
            f"ts begins at {times[0]:g}, but the risk is from the last observation, at "
            f"{last:g}. Give times from then on."
        )
    whole = np.append(last, times)
    below, above, variable = levels

    def at(setup: Setup, method: Method | None, throw: bool = False) -> FirstPassage:
        if is_exact_series(setup.data) and state is not None:
            start = Point(state)
        else:
            start = states.predict(setup, [last], group).final
        if differs_by_group(setup):
            setup = of_group(setup, states.row_of(setup.data, group))
        problem = setup.model, _changed(setup.forces, changes), whole, start
        passage = first_passage(
            *problem, below, above, method, variable=variable, throw=throw
        )
        names = "ts", "below", "above", "density", "probability_error"
        return replaced(passage, **{k: getattr(passage, k)[1:] for k in names})

    passage = at(setup, method, True)
    # With several variables, the differences for an interval need the same nodes or paths.
    own = method if has_one_variable(setup.model) else passage.method
    return Risk(passage, fit, functools.partial(at, method=own))


def _changed(fitted: Any, changes: Any) -> Any:
    """The forces after the data. Those that `changes` does not name stay as fitted."""
    if changes is None:
        return fitted
    if isinstance(changes, Schedule):
        return changes
    new = by_label(changes(fitted) if callable(changes) else changes, "forces")
    has_names = isinstance(fitted, dict) and isinstance(new, dict)
    return fitted | new if has_names else new
