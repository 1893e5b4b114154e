"""Confidence intervals and bands.

With z the normal quantile of the level, a Wald interval is the estimate ± z standard
errors, on the unconstrained scale. A profile interval holds the values θᵢ at which

    2 (log L̂ − the maximum of log L over the other unknowns) ≤ z²
"""

import functools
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
from ..search.curvature import Limit, Minimum
from ..search.estimate import Estimate
from ..search.jump_intervals import jump_interval
from ..search.jump_times import Profile, jump_places
from ..search.objective import Cost
from ..search.optimiser import descend

# An end is found when the root of twice the loss is this near to z.
_NEAR_ENOUGH = 0.005
# The tolerance of the fit at each value that is tried.
_TOLERANCE = 1e-4
# A simultaneous band is found from so many curves, at no more times than the second number.
_CURVES = 10_000
_MOST_TIMES = 500


class Band(NamedTuple):
    """A parameter's fitted `value` at the times `ts`, with the ends of its intervals."""

    ts: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def normal_quantile(level: float) -> float:
    """The z for which ±z holds this share of a standard normal law."""
    if not 0 < level < 1:
        raise ValueError(f"`level` = {level} must be between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


def estimated(by_name: Mapping[str, Any], name: str) -> Any:
    """The entry for a `name` that the user asked about."""
    if name not in by_name:
        raise ValueError(f"{name!r} was not estimated. {suggest(name, by_name)}")
    return by_name[name]


def confidence_interval(
    fit: Estimate, name: str, level: float, kind: str | None
) -> tuple[Any, Any]:
    """The low and the high end, each with the shape of the estimate.

    A profile costs several fits for each end, so by default an array gets Wald intervals.
    """
    z = normal_quantile(level)
    cost, point, covariance = fit
    places = cost.unknowns.by_name(np.arange(len(point.raw)))
    chosen = np.asarray(estimated(places, name), int)
    if kind not in (None, "profile", "wald"):
        raise ValueError(f'kind must be "profile" or "wald", not {kind!r}.')
    half = z * np.sqrt(np.diag(covariance))
    ends = np.stack([cost.unknowns.to_values(point.raw + a) for a in (-half, half)])
    is_profile = kind == "profile" or (kind is None and chosen.ndim == 0)
    for index in chosen.ravel().tolist() if is_profile else ():
        if index in jump_places(cost):
            profile = Profile(cost, point, index, may_pass=False).scan()
            ends[:, index] = jump_interval(profile, level)
        else:
            ends[:, index] = [_profile_end(fit, index, side, z) for side in (-1, 1)]
    low, high = (float(end) if chosen.ndim == 0 else end for end in ends[:, chosen])
    return low, high


def _profile_end(fit: Estimate, index: int, side: int, z: float) -> float:
    """One end of a profile interval, or the end of the range if the data set no limit."""
    end = after_a_fit(fit.cost, functools.partial(_follow_profile, fit, index, side, z))
    raw = end.raw.copy()
    raw[index] = side * np.inf if end.limits else raw[index]
    return float(fit.cost.unknowns.to_values(raw)[index])


def _follow_profile(
    fit: Estimate, index: int, side: int, z: float, cost: Cost
) -> Minimum:
    """Move one unknown to one `side` until the root of twice the loss in `cost` reaches z.

    Distances grow until one is beyond that point, and Brent's method then closes in. The
    result has a limit if the loss never got so large. It has converged unless a failure
    of the method stopped it short.
    """
    from scipy import optimize

    best = fit.point.restarted(cost, fit.point.raw, held=())
    if cost is not fit.cost:  # Another method has an optimum of its own.
        descend(cost, best, _TOLERANCE)
    sd, unit = np.sqrt(fit.covariance[index, index]), best.units[index]
    # The first distance and the last, in a logarithm or else on the unknown's own scale.
    distance, furthest = min(z * sd, 2 * unit), 30.0
    if cost.scales.linear[index]:
        distance = z * sd if np.isfinite(sd) else distance
        furthest = max(1e3 * unit, 100 * sd if np.isfinite(sd) else 0)
    # By the covariance, this is how every unknown moves as this one moves outwards by 1.
    trend = side * np.where(np.isfinite(sd), fit.covariance[index], 0) / sd**2
    trend[index] = side
    jumps = jump_places(cost)
    fits = {0.0: best}  # by distance
    inside = [0.0]  # the distances, in order, that are known to be in the interval

    @functools.cache
    def excess(distance: float) -> float:
        """The root of twice the loss, less z. It is 0 if that is near enough."""
        if distance == 0:
            return -z
        last = fits[inside[-1]].raw
        slope = trend
        if len(inside) > 1:
            slope = (last - fits[inside[-2]].raw) / (inside[-1] - inside[-2])
        # The other unknowns start where their trend leads, or else where they were.
        along = last + slope * (distance - inside[-1])
        alone = np.where(np.arange(len(last)) == index, along, last)
        raw = min(along, alone, key=lambda raw: cost(raw)[0])
        point = best.restarted(cost, raw, held=[index])
        fits[distance] = descend(cost, point, _TOLERANCE)
        if jumps:  # A jump time may have stopped the others at a kink.
            point.held = [index, *jumps]
            descend(cost, point, _TOLERANCE)
        # The cap keeps a failure finite for Brent's method, which then bisects.
        root = np.sqrt(2 * np.clip(point.value - best.value, 0, 2 * z**2))
        if root < z and distance > inside[-1]:
            inside.append(distance)
        near = _NEAR_ENOUGH + fit.point.value_error / z
        return 0.0 if abs(root - z) < near else root - z

    # On a parabola the root is proportional to the distance, which gives the next guess.
    while excess(distance) < 0 and distance < furthest:
        root = max(excess(distance) + z, 1e-9)
        distance = min(distance * np.clip(z / root, 1.02, 2.5), furthest)
    if excess(distance) > 0:
        bracket = inside[-1], distance
        end: Any = optimize.brentq(excess, *bracket, rtol=np.float64(1e-3), disp=False)
        distance = float(end)
    # If the nearest fit beyond the interval failed, the "root" is only the edge of failure.
    beyond = min((a for a in fits if a > inside[-1]), default=distance)
    end = fits[distance]
    end.converged = bool(excess(distance) == 0 or np.isfinite(fits[beyond].value))
    end.limits = [Limit(index, side, ())] if inside[-1] >= furthest else []
    return end


def parameter_of(setup: Any, name: str) -> Any:
    """A force or a field of the model; or all the forces, if they are one schedule."""
    fields = numeric_fields(setup.model)
    if name in fields:
        return fields[name]
    return setup.forces.get(name) if isinstance(setup.forces, Mapping) else setup.forces


def _parameter_and_row(setup: Any, name: str, group: Any) -> tuple[str, int]:
    """The name without its level, and a row of the data in that level or in `group`."""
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


def schedule_band(
    fit: Estimate, name: str, ts: Any, level: float, group: Any, is_simultaneous: bool
) -> Band:
    """The band by the delta method: the variance at each time is J Σ Jᵀ.

    J has the parameter's slopes in the unknowns, and Σ is their covariance. The band is
    infinite wherever the parameter depends on an undetermined unknown.
    """
    times = as_float(ts, "ts")
    name, row = _parameter_and_row(fit.cost.setup, name, group)

    def curve(raw: jax.Array) -> jax.Array:
        """The parameter at each time, whether it is a force or a field of the model."""
        setup = for_row(fit.cost.setup_at(raw), row)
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
    z = normal_quantile(level)
    if is_simultaneous:
        z = max(z, _largest_score(jacobian.reshape(value.size, -1), covariance, level))
    half = z * np.sqrt(variance)
    half = np.where((jacobian[..., unknown] != 0).any(axis=-1), np.inf, half)
    return Band(np.asarray(times), value, value - half, value + half)


def _largest_score(jacobian: np.ndarray, covariance: np.ndarray, level: float) -> float:
    """The number of standard errors within which a whole curve stays, with the chance `level`."""
    jacobian = jacobian[:: -(-len(jacobian) // _MOST_TIMES)].astype(float)
    between = jacobian @ covariance @ jacobian.T
    sd = np.sqrt(np.diag(between))
    sd = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(between / np.outer(sd, sd))
    root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-9]
    scores = root @ np.random.default_rng(0).normal(size=(root.shape[1], _CURVES))
    return float(np.quantile(np.abs(scores).max(axis=0), level))
