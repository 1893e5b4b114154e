"""Forecasts: the mixture over what is not known, of forecasts for which all is known.

Three things may be unknown: the estimates, a group's random effects, and a covariate's future.
A *scenario* is a setup in which each of them has one value.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._core.checks import require_sorted
from ..._core.status import SolveError
from ..._core.types import ArrayLike
from ...data import TimeSeries
from ...data.rows import is_exact_series
from ...laws.mixture import mixed_covariances, mixed_moments, stacked_by_form
from ...likelihoods.setup import Setup, differs_by_group
from ...methods import Method, Solution
from ...methods.mixed import mixed_solution
from ...methods.problem import standard_times
from ...policy.fits import for_many_forecasts
from ...schedules.grouped import levels_for_row
from ...schedules.random import random_in, with_draws
from ..search.estimate import Estimate
from ..uncertainty.draws import chosen, even_normals, evenly, plausible_values
from . import states
from .effects import given_the_data
from .futures import Future, changed, is_resampled, resampled
from .smoothing import SmoothedStates

# If several things are unknown at once, so many scenarios draw them together.
_TOGETHER = 64
# Scenarios that cannot be solved are left out, up to this share of the weight.
_MOST_LOST = 0.02


def forecast(
    fit: Estimate,
    ts: ArrayLike,
    group: Any,
    uncertainty: bool,
    future: Future,
    changes: Any = None,
    is_new: bool = False,
) -> Solution:
    """The law at `ts` for `group`; or if `is_new`, for a new population that is like it."""
    setup, times = fit.cost.setup, np.asarray(standard_times(ts))
    require_sorted(times, "ts")
    data, until = setup.data, float(times[-1])
    is_series = isinstance(data, TimeSeries)
    is_new |= not is_series or (group is None and len(data.labels) > 1)
    if group is None and is_new and differs_by_group(setup):
        raise ValueError(
            "The groups of this fit differ, so say which one to predict with `group`."
        )
    last = (
        float(np.nanmax(data.t)) if is_new else states.last_observation(data, group)[0]
    )
    if changes is not None and (is_new or times[0] < last):
        raise ValueError(
            f"`forces` are those after the last observation of one series, at {last:g}. Give "
            "times from then on, and a `group` if there are several."
        )
    row = states.row_of(data, group) if is_series and group is not None else 0

    def ahead(setup: Setup) -> tuple:
        model, forces = levels_for_row(setup[:2], row)
        return model, changed(forces, changes)

    is_drawn = is_resampled(ahead(setup), last, until, future)
    setups, weights = _scenarios(fit, group, is_new, uncertainty, is_drawn)

    # `predict` solves for each time of an exact series apart, which is too slow to do often.
    is_one_solve = len(setups) > 1 and is_exact_series(data) and times[0] >= last

    def one(number: int, setup: Setup, method: Method) -> Solution:
        model, forces = ahead(setup)
        if is_drawn:
            model, forces = resampled((model, forces), last, until, number, len(setups))
        initial = levels_for_row(setup.initial, row)
        own = Setup(model, forces, setup.data, initial, method)
        if is_new:
            return states.new_population(own, times)
        if changes is None and not is_one_solve:
            return states.predict(own, times, group)
        start = states.state_at_the_end(setup, group)
        return states.onward(own._replace(initial=start), last, times)

    if len(setups) == 1:
        return one(0, setups[0], setup.method)

    def needed() -> Method:
        likeliest = setups[int(np.argmax(weights))]._replace(method=setup.method)
        return states.predict(
            likeliest, times if changes is None else [last], group
        ).method

    method = for_many_forecasts(setup, len(times), None if is_new else needed)
    found, kept, lost = [], [], 0.0
    for number in np.argsort(-weights, kind="stable").tolist():
        try:
            found.append(one(number, setups[number], method))
            kept.append(weights[number])
        except SolveError as error:
            if (lost := lost + weights[number]) > _MOST_LOST:
                raise SolveError(
                    "There is no forecast for some values that the data allow. To take the "
                    f"estimates as known, give `uncertainty=False`. {error}",
                    error.status,
                ) from error
    return mixed_solution(*stacked_by_form(found, kept), jnp.int32(0))


def _scenarios(
    fit: Estimate, group: Any, is_new: bool, uncertainty: bool, is_drawn: bool
) -> tuple[list[Setup], np.ndarray]:
    """Setups and their weights. If the future `is_drawn` they are all equally likely."""
    setup = fit.cost.setup
    raws, weights = fit.point.raw[None], np.ones(1)
    if uncertainty:
        raws, weights = plausible_values(fit)
    effects = len(random_in(setup))
    if not is_drawn and not effects:
        return list(map(fit.cost.setup_at, raws)) if uncertainty else [setup], weights
    if not is_drawn and len(raws) == 1:
        # A solve mixes a new population's effects by itself.
        return ([setup], weights) if is_new else given_the_data(setup, group)

    @functools.cache
    def at(place: int) -> tuple[list[Setup], np.ndarray]:
        own = fit.cost.setup_at(raws[place])
        return ([own], np.ones(1)) if is_new else given_the_data(own, group)

    order = np.random.default_rng(0).permutation(_TOGETHER)
    draws = even_normals(_TOGETHER, max(effects, 1))[order].astype(setup.data.t.dtype)
    found = []
    for i, place in enumerate(chosen(weights, evenly(_TOGETHER)).tolist()):
        setups, shares = at(place)
        own = setups[int(chosen(shares, evenly(_TOGETHER)[order[i]]))]
        found.append(with_draws(own, draws[i]))
    return found, np.full(_TOGETHER, 1 / _TOGETHER)


def smoothed(setup: Setup, group: Any) -> Any:
    """`states.smoothed`, averaged over the group's random effects."""
    setups, weights = given_the_data(setup, group)
    first, *others = (states.smoothed(own, group) for own in setups)
    if not others:
        return first
    parts = [jnp.stack(a) for a in zip(first, *others, strict=True)]
    shares = jnp.asarray(weights, first.ts.dtype)
    moments = mixed_moments(shares, parts[1], parts[2])
    if isinstance(first, SmoothedStates):
        return SmoothedStates(
            first.ts, *moments, *mixed_covariances(shares, *parts[3:])
        )
    return states.Smoothed(first.ts, *moments)
