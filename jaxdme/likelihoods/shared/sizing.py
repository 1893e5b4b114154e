"""Choosing the nodes from the data alone, so that they serve any parameters near a fit's.

They must be closer than a law is wide just after an observation, and reach beyond the data
by more than the state wanders between two observations.
"""

from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

from ..._core import cache
from ..._core.arrays import is_traced
from ..._core.precision import float_type
from ..._core.trees import replaced
from ...data import Snapshots, TimeSeries
from ...data.rows import noise_at, runs_of, states_of
from ...laws import Point, Samples
from ...methods.matrices import TransitionMatrices
from ...methods.matrices.method import NODE_COUNTS, domain_of
from ...methods.matrices.spacing import SPACINGS, Spacing
from ...processes import Interval, interval_of
from ...schedules.grouped import Grouped

# The gap between nodes, in standard deviations: of a posterior; of an exact series' step.
_GAP_IF_NOISY = 1.05
_GAP_IF_EXACT = 0.4
# The margin beyond the data, in standard deviations of the noise and of a step.
_MARGIN_IN_NOISE = 3.0
_MARGIN_IN_STEPS = 2.5
# The process is taken to add at least this share of the noise's variance in a step.
_LEAST_PROCESS = 0.15
# The noise is probed in this many rows, at distances that grow by a constant factor.
_PROBED_ROWS = 128
_DISTANCES = np.geomspace(1e-7, 1e3, 160)
# Two standard deviations from its top, a log-likelihood has fallen by this much.
_FALL = 2.0
# The steps of an exact series are measured apart in this many ranges of the state.
_BANDS = 4
_LEAST_IN_A_BAND = 30


class Observed(NamedTuple):
    """What the data say about where the state is."""

    states: np.ndarray  # for each row; NaN if it is missing
    reach: (
        np.ndarray | None
    )  # (2, k): two standard deviations to each side of some rows
    starts: np.ndarray  # the states that a start is known to hold
    pairs: np.ndarray | None  # (k, 2): the rows of successive observations in a series


def observed(setup: Any) -> Observed:
    interval = interval_of(setup.model)
    data = setup.data
    on_host = replaced(data, x=np.asarray(data.x), noise=jax.device_get(data.noise))
    states = np.clip(np.asarray(states_of(data), float), interval.low, interval.high)
    is_exact = data.noise is None
    reach = None if is_exact else _reach(on_host, states, interval)
    uses_start = not (is_exact and isinstance(data, TimeSeries))
    starts = _starting_states(setup.initial) if uses_start else np.zeros(0)
    pairs = runs_of(on_host, 2) if isinstance(data, TimeSeries) else None
    return Observed(states, reach, starts[interval.contains(starts)], pairs)


def _starting_states(initial: Any) -> np.ndarray:
    law = initial.kinds[0] if isinstance(initial, Grouped) else initial
    if not isinstance(law, Point | Samples) or is_traced(law):
        return np.zeros(0)
    return np.asarray(law.x if isinstance(law, Point) else law.xs, float).ravel()


def _reach(data: Any, states: np.ndarray, interval: Interval) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(states))
    if not len(known):
        return np.zeros((2, 0))
    known = known[np.argsort(states[known], kind="stable")]
    rows = known[np.linspace(0, len(known) - 1, _PROBED_ROWS).round().astype(int)]
    unit = np.ptp(states[known]) or np.abs(states[known[0]]) or 1.0
    offsets = unit * np.concatenate([-_DISTANCES[::-1], _DISTANCES])
    x = np.clip(states[rows, None] + offsets, interval.low, interval.high)
    with jax.core.eval_context():
        arguments = noise_at(data, rows), data.x[rows], x.astype(float_type())
        logs = np.asarray(_log_probs(interval, *arguments), float)
    logs = np.nan_to_num(logs, nan=-np.inf)
    is_near = logs >= logs.max(axis=1, keepdims=True) - _FALL
    low = np.min(x, axis=1, where=is_near, initial=np.inf)
    return np.stack([low, np.max(x, axis=1, where=is_near, initial=-np.inf)])


@cache.small_jit
def _log_probs(interval: Interval, noise: Any, y: Any, x: Any) -> jax.Array:
    return jax.vmap(lambda own, y, x: own.log_prob(y, interval.inside(x)))(noise, y, x)


def sized(setup: Any, method: TransitionMatrices) -> TransitionMatrices | None:
    """`method` with every setting chosen, or None if no nodes would suit the data."""
    if not (method.nodes is None or method.domain is None or method.spacing is None):
        return method
    interval = interval_of(setup.model)
    seen = observed(setup)
    kinds = SPACINGS[:1] if interval.is_line else SPACINGS
    options = []
    for kind in [method.spacing] if method.spacing else kinds:
        with np.errstate(all="ignore"):
            found = _wanted(Spacing(kind, interval), setup.data, seen, method.domain)
        if found is not None:
            options.append((*found, kind))
    if not options:
        return None
    count, domain, kind = min(options, key=lambda option: option[0])
    nodes = method.nodes or next((a for a in NODE_COUNTS if a >= count), None)
    if nodes is None:
        return None
    # Half of the nodes that rounding up adds go to the margins, and half to the gap.
    spare = max(nodes - count, 0) / 2
    with np.errstate(all="ignore"):
        wider = _wanted(Spacing(kind, interval), setup.data, seen, method.domain, spare)
    domain = domain if wider is None else wider[1]
    return replaced(method, nodes=nodes, domain=domain, spacing=kind)


def nodes_wanted(setup: Any) -> float:
    """The fewest that would resolve the data, whatever the ends do. Zero if they do not say."""
    interval = interval_of(setup.model)
    plain = Interval(*interval)
    seen = observed(setup)
    with np.errstate(all="ignore"):
        kinds = SPACINGS[:1] if interval.is_line else SPACINGS[1:]
        found = [_wanted(Spacing(a, plain), setup.data, seen, None) for a in kinds]
    return min((a[0] for a in found if a is not None), default=0)


def _wanted(
    spacing: Spacing, data: Any, seen: Observed, domain: Any, spare: float = 0
) -> tuple[float, np.ndarray] | None:
    """How many nodes this spacing needs, and their range with `spare` ones more."""
    z = spacing.to_z(seen.states)
    step, least_step = _steps(data, z, seen.pairs)
    limits = spacing.limits()
    if seen.reach is None:
        gap = _GAP_IF_EXACT * least_step
        margin = _MARGIN_IN_STEPS * step
    else:
        reach = spacing.to_z(seen.reach)
        is_cut = (reach == limits[:, None]).any(axis=0)
        noise = np.diff(reach, axis=0)[0] / np.where(is_cut, 2, 4)
        if not len(noise):
            return None
        usual = np.median(noise)
        gap = _GAP_IF_NOISY * _posterior_sd(data, noise.min(), usual, step)
        margin = np.hypot(_MARGIN_IN_NOISE * usual, _MARGIN_IN_STEPS * step)
        z = np.append(z, reach[:, noise < 3 * usual])
    z = np.append(z[~np.isnan(z)], spacing.to_z(seen.starts))
    if not (len(z) and np.isfinite(z).all() and gap > 0 and np.isfinite(margin)):
        return None
    margin += min(spare * gap / 2, margin)
    span = np.array([z.min() - margin, z.max() + margin])
    if domain is None:
        domain = domain_of(spacing, span)
    domain = np.clip(domain, spacing.interval.low, spacing.interval.high)
    interval = spacing.interval
    for side in np.flatnonzero(domain == [*interval]).tolist():
        if spacing.kind != "root" or interval.is_said_to_absorb(side):
            return None
    if seen.reach is None and np.isin(seen.states, [*interval]).any():
        return None
    return 1 + np.ptp(spacing.to_z(domain)) / gap, domain


def _posterior_sd(data: Any, sharpest: float, usual: float, step: float) -> float:
    """As in a Kalman filter that has settled."""
    if isinstance(data, Snapshots):
        prior = max(step**2 - usual**2, usual**2)
    else:
        added = max(step**2 - 2 * usual**2, _LEAST_PROCESS * usual**2)
        prior = (added + np.sqrt(added**2 + 4 * added * usual**2)) / 2
    return (1 / prior + 1 / sharpest**2) ** -0.5


def _steps(data: Any, z: np.ndarray, pairs: Any) -> tuple[float, float]:
    """The usual size of a change between observations, and about the least such size."""
    t = np.asarray(data.t, float)
    if isinstance(data, Snapshots):
        weights = np.where(np.isfinite(z), np.asarray(data.weights, float), 0)
        slots = np.unique(t, return_inverse=True)[1]
        z = np.where(weights > 0, z, 0)
        totals = np.bincount(slots, weights)
        means = np.bincount(slots, weights * z) / totals
        variances = np.bincount(slots, weights * (z - means[slots]) ** 2) / totals
        spreads = np.sqrt(variances[variances > 0])
        return (spreads.max(), spreads.min()) if len(spreads) else (0.0, 0.0)
    first, second = pairs.T
    squares = (z[second] - z[first]) ** 2
    gaps = t[second] - t[first]
    used = np.isfinite(squares) & (gaps > 0)
    if not used.any():
        return 0.0, 0.0
    rates = squares[used] / gaps[used]
    count = int(np.clip(len(rates) // _LEAST_IN_A_BAND, 1, _BANDS))
    bands = [rates]
    if data.noise is None:  # With noise the least is not used, and sorting takes time.
        bands = np.array_split(rates[np.argsort(z[first][used])], count)
    least = min(band.mean() for band in bands) * gaps[used].min()
    return np.sqrt(squares[used].mean()), np.sqrt(least)
