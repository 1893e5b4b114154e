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

import jax.numpy as jnp
import numpy as np

from ..._core.precision import by_precision
from ..._core.status import SolveError, earliest_failure
from ..._core.trees import replaced
from ..._core.types import ArrayLike
from ...laws.mixture import stacked_by_form
from ...likelihoods.setup import Setup, differs_by_group
from ...methods import FirstPassage, Method
from ...methods.mixed import later, mixed_passage
from ...methods.problem import standard_times
from ...policy.fits import for_futures
from ...processes import has_one_variable
from ...schedules.grouped import for_row
from ...solving.first_passage import first_passage
from ..search.estimate import Estimate
from ..uncertainty.draws import chosen, evenly
from ..uncertainty.intervals import normal_quantile
from . import states
from .effects import given_the_data
from .futures import Future, changed, is_resampled, resampled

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
    future: Future,
) -> Risk:
    """The risk from the law at the last observation, under the fitted forces and `changes`.

    `levels` has the lower level, the upper one and the variable. The result keeps the
    function that computed it, for its interval to call at other values of the unknowns.
    """
    setup = fit.cost.setup
    times = np.asarray(standard_times(ts))
    last, until = states.last_observation(setup.data, group)[0], float(times[-1])
    if times[0] < last:
        raise ValueError(
            f"ts begins at {times[0]:g}, but the risk is from the last observation, at "
            f"{last:g}. Give times from then on."
        )
    whole = np.append(last, times)
    below, above, variable = levels
    row = states.row_of(setup.data, group) if differs_by_group(setup) else 0

    def ahead(setup: Setup) -> tuple:
        model, forces = for_row(setup[:2], row)
        return model, changed(forces, changes)

    is_drawn = is_resampled(ahead(setup), last, until, future)

    def at(setup: Setup, methods: list, throw: bool = False) -> FirstPassage:
        """If the future is drawn, there is one for each of `methods`."""
        setups, weights = given_the_data(setup, group)
        start_of = functools.cache(lambda i: states.state_at_the_end(setups[i], group))
        places, count = np.arange(len(setups)), len(methods)
        if is_drawn:
            places, weights = chosen(weights, evenly(count)), np.ones(count)
        found = []
        for number, place in enumerate(places.tolist()):
            dynamics = ahead(setups[place])
            if is_drawn:
                dynamics = resampled(dynamics, last, until, number, count)
            own: Any = *dynamics, whole, start_of(place), below, above
            found.append(
                first_passage(
                    *own, method=methods[number % count], variable=variable, throw=throw
                )
            )
        return later(_averaged(found, weights, is_drawn))

    if is_drawn:
        many, few = for_futures(method)
        return Risk(at(setup, many, True), fit, functools.partial(at, methods=few))
    passage = at(setup, [method], True)
    # With several variables, the differences for an interval need the same nodes or paths.
    own = method if has_one_variable(setup.model) else passage.method
    return Risk(passage, fit, functools.partial(at, methods=[own]))


def _averaged(
    found: list[FirstPassage], weights: np.ndarray, is_drawn: bool
) -> FirstPassage:
    """The mixture of some passages. If their futures are drawn, that adds to its error."""
    if len(found) == 1:
        return found[0]
    status = earliest_failure(jnp.stack([a.status for a in found]))
    mixed = mixed_passage(*stacked_by_form(found, weights), status)
    if not is_drawn:
        return mixed
    spread = np.std([a.below + a.above for a in found], axis=0) / len(found) ** 0.5
    return replaced(mixed, probability_error=mixed.probability_error + spread)
