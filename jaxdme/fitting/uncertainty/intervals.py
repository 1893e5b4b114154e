"""Confidence intervals and bands."""

import dataclasses
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import as_float
from ..._core.checks import suggest
from ...processes.parameters import numeric_fields
from ...schedules import Schedule
from ...schedules.grouped import for_row, grouped_in
from ..analysis.states import row_of
from ..search.accuracy import after_a_fit
from ..search.estimate import Estimate
from ..search.jump_intervals import jump_interval
from ..search.jump_times import Profile, find_jumps, smooth_entries
from ..search.objective import Cost
from ..search.optimiser import refit, refit_part
from ..search.regression import Regression

# A profile is followed this far in a logarithm or a logit. On a linear scale it is followed
# for this many units, or this many standard errors if that is more.
_FURTHEST_IN_LOGS = 30.0
_FURTHEST_IN_UNITS = 1e3
_FURTHEST_IN_ERRORS = 100
# An end is found when the root of twice the loss is this near z, or is bracketed to this share.
_NEAR_ENOUGH = 0.005
_NARROW_ENOUGH = 1e-3
_MOST_TRIALS = 40
# The tolerance of the fit at each trial.
_TOLERANCE = 1e-4


class Band(NamedTuple):
    ts: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"`level` = {level} must be between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


def confidence_interval(
    fit: Estimate, name: str, level: float, kind: str | None
) -> tuple[Any, Any]:
    z = normal_quantile(level)
    raw = fit.point.raw
    places = fit.cost.unknowns.by_name(np.arange(len(raw)))
    if name not in places:
        raise ValueError(f"{name!r} was not estimated. {suggest(name, places)}")
    if kind not in (None, "profile", "wald"):
        raise ValueError(f'kind must be "profile" or "wald", not {kind!r}.')
    chosen = np.asarray(places[name], int)
    sd = np.sqrt(np.diag(fit.covariance))
    ends = np.stack(
        [fit.cost.unknowns.to_values(raw + side * z * sd) for side in (-1, 1)]
    )
    if kind == "profile" or (kind is None and chosen.ndim == 0):
        for index in chosen.ravel().tolist():
            ends[:, index] = _profile_interval(fit, index, level, z)
    low, high = (float(end) if chosen.ndim == 0 else end for end in ends[:, chosen])
    return low, high


def _profile_interval(
    fit: Estimate, index: int, level: float, z: float
) -> tuple[float, float]:
    cost = fit.cost
    for jump in find_jumps(cost):
        if jump.place == index:
            regression = Regression(cost.unknowns, cost.setup)
            profile = Profile(cost, regression, fit.point, jump, may_pass=False)
            profile.scan()
            return jump_interval(profile, level)
    ends = []
    for side in (-1, 1):
        raw = fit.point.raw.copy()

        def reach(own: Cost, side: int = side) -> tuple[float, np.ndarray, bool]:
            end = _profile(_by_other_method(fit, own), index, side, z)
            return end.value, end.raw, not end.is_blocked

        raw[index] = after_a_fit(cost, reach)
        ends.append(float(fit.cost.unknowns.to_values(raw)[index]))
    return ends[0], ends[1]


def _by_other_method(fit: Estimate, cost: Cost) -> Estimate:
    if cost is fit.cost:
        return fit
    point = fit.point
    best = refit(cost, point.raw, point.units, point.hessian, _TOLERANCE)
    return Estimate(
        cost, dataclasses.replace(best, hessian=point.hessian), fit.covariance
    )


class _End(NamedTuple):
    value: float  # unconstrained
    raw: np.ndarray  # the last point that was tried
    is_blocked: bool  # whether the method failed just beyond


def _profile(fit: Estimate, index: int, side: int, z: float) -> _End:
    """Where the root of twice the loss in log-likelihood reaches z, on one side."""
    point = fit.point
    sd = np.sqrt(fit.covariance[index, index])
    others = np.arange(len(point.raw)) != index
    smooth = others & smooth_entries(fit.cost)
    trend = fit.covariance[others, index] / sd**2
    linear = fit.cost.scales.linear[index]
    in_errors = _FURTHEST_IN_ERRORS * sd if np.isfinite(sd) else 0
    in_units = _FURTHEST_IN_UNITS * point.units[index]
    furthest = max(in_units, in_errors) if linear else _FURTHEST_IN_LOGS

    def root_loss(distance: float, guesses: list) -> tuple[float, np.ndarray]:
        held = point.raw[index] + side * distance
        starts = [np.insert(guess, index, held) for guess in guesses]
        raw = min(starts, key=lambda start: fit.cost(start)[0])
        curvature = point.units, point.hessian, _TOLERANCE
        value, raw = refit_part(fit.cost, raw, others, *curvature)
        if (smooth != others).any():  # A jump time may have stopped the rest at a kink.
            value, raw = refit_part(fit.cost, raw, smooth, *curvature)
        return np.sqrt(2 * max(value - point.value, 0)), raw[others]

    inner = inner_loss = 0.0
    outer = outer_loss = np.inf
    rest = point.raw[others]
    last = point.raw
    longest = np.inf if linear and np.isfinite(sd) else 2 * point.units[index]
    distance = min(z * sd, longest)
    for _ in range(_MOST_TRIALS):
        along_trend = rest + trend * side * (distance - inner)
        loss, found = root_loss(distance, [along_trend, rest])
        last = np.insert(found, index, point.raw[index] + side * distance)
        if abs(loss - z) < _NEAR_ENOUGH:
            return _End(last[index], last, False)
        if loss < z:
            if distance >= furthest:
                return _End(side * np.inf, last, False)
            if inner:
                trend = side * (found - rest) / (distance - inner)
            inner = distance
            inner_loss = loss
            rest = found
        else:
            outer = distance
            outer_loss = loss
        if outer == np.inf:
            distance = min(distance * np.clip(z / max(loss, 1e-9), 1.02, 2.5), furthest)
        elif outer - inner < _NARROW_ENOUGH * outer:
            break
        else:
            rise = outer_loss - inner_loss
            share = (z - inner_loss) / rise if np.isfinite(rise) else 0.5
            distance = inner + np.clip(share, 0.05, 0.95) * (outer - inner)
    return _End(point.raw[index] + side * distance, last, not np.isfinite(outer_loss))


def parameter_of(setup: Any, name: str) -> Any:
    """A force or a field of the model; or all the forces, if they are one schedule."""
    fields = numeric_fields(setup.model)
    if name in fields:
        return fields[name]
    return setup.forces.get(name) if isinstance(setup.forces, Mapping) else setup.forces


def _parameter_and_row(setup: Any, name: str, group: Any) -> tuple[str, int]:
    """Without any level in its name; and a row of the data that is in that level."""
    name, _, level = name.removesuffix("]").partition("[")
    nodes = grouped_in(parameter_of(setup, name))
    if group is not None:
        return name, row_of(setup.data, group)
    if not nodes:
        if level:
            raise ValueError(
                f"{name} does not differ by group, so it has no level. Give its name alone."
            )
        return name, 0
    levels = [str(a) for names in nodes[0].names for a in names]
    if level not in levels:
        raise ValueError(
            f"{name} differs by group. Name a level, as in '{name}[{levels[0]}]', or give "
            "one `group`."
        )
    return name, int(np.argmax(np.asarray(nodes[0].places) == levels.index(level)))


def schedule_band(fit: Estimate, name: str, ts: Any, level: float, group: Any) -> Band:
    times = as_float(ts, "ts")
    name, row = _parameter_and_row(fit.cost.setup, name, group)

    def curve(raw: jax.Array) -> jax.Array:
        setup = fit.cost.unknowns.decode(raw, fit.cost.setup)
        setup = for_row(setup, row)
        named = setup.forces
        if not isinstance(named, Mapping):
            named = setup.model.parameters(named(times))
        named = dict(named) | numeric_fields(setup.model)
        if name not in named:
            raise ValueError(f"The model has no {name!r}. {suggest(name, named)}")
        value: Any = named[name]
        value = value(times) if isinstance(value, Schedule) else value
        return jnp.broadcast_to(value, times.shape)

    with_slopes = jax.jit(lambda raw: (curve(raw), jax.jacfwd(curve)(raw)))
    value, jacobian = map(np.asarray, with_slopes(as_float(fit.point.raw)))
    unknown = ~np.isfinite(np.diag(fit.covariance))
    covariance = np.where(np.isfinite(fit.covariance), fit.covariance, 0)
    variance = np.sum(jacobian @ covariance * jacobian, axis=-1)
    half = normal_quantile(level) * np.sqrt(variance)
    half = np.where((jacobian[..., unknown] != 0).any(axis=-1), np.inf, half)
    return Band(np.asarray(times), value, value - half, value + half)
