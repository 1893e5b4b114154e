"""Choosing the nodes from the data alone, so that they serve any parameters near a fit's.

The gap between nodes must be no wider than the law is just after an observation. The nodes
must reach beyond the data by more than the state wanders between two observations. A *step*
here is the change of the state from one observation to the next. Widths are measured in the
coordinate z of each spacing in turn, and the spacing that needs the fewest nodes is taken.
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
from ...data.rows import is_exact_series, noise_at, runs_of, states_of
from ...laws import Point, Samples
from ...methods.matrices import TransitionMatrices
from ...methods.matrices.method import NODE_COUNTS
from ...methods.matrices.spacing import SPACINGS, Spacing
from ...processes import Interval, interval_of
from ...schedules.grouped import Grouped, for_any_group
from ...schedules.random import random_in

# The gap between nodes, in standard deviations of a posterior, or of an exact series' step.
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
FALL = 2.0
# The steps of an exact series are measured apart in this many ranges of the state.
_BANDS = 4
_LEAST_IN_A_BAND = 30


class _Observed(NamedTuple):
    """What the data say about where the state is, whatever the spacing.

    Attributes:
        reach: For some noisy rows, the states two standard deviations below and above the
            likeliest, as an array of shape (2, k). None if the data are exact.
        pairs: In a series, the rows of each two successive observations, of shape (k, 2).
    """

    data: Any
    states: np.ndarray
    starts: np.ndarray
    reach: np.ndarray | None
    pairs: Any


def suggested_states(setup: Any) -> np.ndarray:
    """The state in the domain that each row suggests, or NaN if the row is missing."""
    low, high = interval_of(setup.model)
    return np.clip(np.asarray(states_of(setup.data), float), low, high)


def starting_states(setup: Any) -> np.ndarray:
    """The states that the start is known to hold, if it is a `Point` or `Samples`."""
    initial = setup.initial
    for effect in random_in(initial) if isinstance(initial, Point) else ():
        mean, sd = for_any_group((effect.mean, effect.sd))
        far = replaced(effect, mean=mean, sd=sd).at(np.array([-4, 4], float_type()))
        initial = replaced(initial, x=far)
    law = initial.kinds[0] if isinstance(initial, Grouped) else initial
    is_known = isinstance(law, Point | Samples) and not is_traced(law)
    if not is_known or is_exact_series(setup.data):
        return np.zeros(0)
    x = np.asarray(law.x if isinstance(law, Point) else law.xs, float).ravel()
    return x[interval_of(setup.model).contains(x)]


def sized(setup: Any, method: TransitionMatrices) -> TransitionMatrices | None:
    """`method` with every setting chosen, or None if no nodes would suit the data.

    Whichever of `nodes`, `domain` and `spacing` the user gave are kept.
    """
    if not (method.nodes is None or method.domain is None or method.spacing is None):
        return method
    interval = interval_of(setup.model)
    seen = _observed(setup)
    kinds = SPACINGS[:1] if interval.is_line else SPACINGS
    options = []
    for kind in [method.spacing] if method.spacing else kinds:
        if found := _wanted(Spacing(kind, interval), seen, method.domain):
            options.append((*found, kind))
    if not options:
        return None
    count, domain, kind = min(options, key=lambda option: option[0])
    nodes = method.nodes or next((a for a in NODE_COUNTS if a >= count), None)
    if nodes is None:
        return None
    # Half of the nodes that rounding up adds go to the margins, and half to the gap.
    spare = max(nodes - count, 0) / 2
    wider = _wanted(Spacing(kind, interval), seen, method.domain, spare)
    domain = domain if wider is None else wider[1]
    return replaced(method, nodes=nodes, domain=domain, spacing=kind)


def nodes_wanted(setup: Any) -> float:
    """The fewest nodes that resolve the data, whatever the ends do, or 0 if that is unknown."""
    plain = Interval(*interval_of(setup.model))
    seen = _observed(setup)
    kinds = SPACINGS[:1] if plain.is_line else SPACINGS[1:]
    found = [_wanted(Spacing(kind, plain), seen, None) for kind in kinds]
    return min((a[0] for a in found if a is not None), default=0)


def _observed(setup: Any) -> _Observed:
    data = setup.data
    data = replaced(data, x=np.asarray(data.x), noise=jax.device_get(data.noise))
    states = suggested_states(setup)
    interval = interval_of(setup.model)
    reach = None if data.noise is None else _reach(data, states, interval)
    pairs = runs_of(data, 2) if isinstance(data, TimeSeries) else None
    return _Observed(data, states, starting_states(setup), reach, pairs)


def _reach(data: Any, states: np.ndarray, interval: Interval) -> np.ndarray:
    """The `reach` of rows that are spread evenly through the order of their `states`.

    A noise may be the user's own. So its width is measured, by evaluating its log
    probability at states to each side.
    """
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
    is_near = logs >= logs.max(axis=1, keepdims=True) - FALL
    low = np.min(x, axis=1, where=is_near, initial=np.inf)
    return np.stack([low, np.max(x, axis=1, where=is_near, initial=-np.inf)])


@cache.small_jit
def _log_probs(interval: Interval, noise: Any, y: Any, x: Any) -> jax.Array:
    return jax.vmap(lambda own, y, x: own.log_prob(y, interval.inside(x)))(noise, y, x)


@np.errstate(all="ignore")
def _wanted(
    spacing: Spacing, seen: _Observed, domain: Any, spare: float = 0
) -> tuple[float, np.ndarray] | None:
    """How many nodes this spacing needs, and the range of x that they cover.

    That range is `domain` if the user gave one. Otherwise its margins get room for `spare`
    more nodes. The result is None if the spacing cannot hold the data.
    """
    z = spacing.to_z(seen.states)
    step, least_step = _steps(seen.data, z, seen.pairs)
    sds = None
    if seen.reach is not None:
        # The reach spans four standard deviations, or two if an end cuts it off.
        reach = spacing.to_z(seen.reach)
        is_cut = (reach == spacing.limits()[:, None]).any(axis=0)
        noise = np.diff(reach, axis=0)[0] / np.where(is_cut, 2, 4)
        if not len(noise):
            return None
        usual = np.median(noise)
        sds = noise.min(), usual
        # The nodes cover each reach too, but for those of unusually vague observations.
        z = np.append(z, reach[:, noise < 3 * usual])
    gap, margin = gap_and_margin(seen.data, step, least_step, sds)
    z = np.append(z[~np.isnan(z)], spacing.to_z(seen.starts))
    if not (len(z) and np.isfinite(z).all() and gap > 0 and np.isfinite(margin)):
        return None
    margin += min(spare * gap / 2, margin)
    if domain is None:
        domain = spacing.domain_of(np.array([z.min() - margin, z.max() + margin]))
    interval = spacing.interval
    domain = np.clip(domain, interval.low, interval.high)
    # Only "root" can have a node on an end, and shared matrices cannot make that absorb.
    for side in np.flatnonzero(domain == [*interval]).tolist():
        if spacing.kind != "root" or interval.is_said_to_absorb(side):
            return None
    # An exact value on an end has a probability and no density, so it needs another method.
    if seen.reach is None and np.isin(seen.states, [*interval]).any():
        return None
    return 1 + np.ptp(spacing.to_z(domain)) / gap, domain


def gap_and_margin(
    data: Any, step: Any, least_step: Any, noise: tuple | None, xp: Any = np
) -> tuple[Any, Any]:
    """The widest gap between nodes that will do, and the least margin beyond the data.

    `noise` has its sharpest and its usual standard deviation, or is None for exact data.
    """
    if noise is None:
        return _GAP_IF_EXACT * least_step, _MARGIN_IN_STEPS * step
    sharpest, usual = noise
    gap = _GAP_IF_NOISY * _posterior_sd(data, sharpest, usual, step, xp)
    return gap, xp.hypot(_MARGIN_IN_NOISE * usual, _MARGIN_IN_STEPS * step)


def _posterior_sd(data: Any, sharpest: Any, usual: Any, step: Any, xp: Any) -> Any:
    """The standard deviation of the law just after the sharpest observation.

    `sharpest` and `usual` are standard deviations of the noise. For a series, the variance
    before an observation is that of a Kalman filter that has settled. The process adds to
    it the part of a step's variance that the noise at its two ends does not explain.
    """
    if isinstance(data, Snapshots):
        prior = xp.maximum(step**2 - usual**2, usual**2)
    else:
        added = xp.maximum(step**2 - 2 * usual**2, _LEAST_PROCESS * usual**2)
        prior = (added + xp.sqrt(added**2 + 4 * added * usual**2)) / 2
    return (1 / prior + 1 / sharpest**2) ** -0.5


def _steps(data: Any, z: np.ndarray, pairs: Any) -> tuple[float, float]:
    """The root mean square of a step in z, and about the least that it is anywhere.

    The least is for the shortest time, in the range of the state that moves most slowly.
    Snapshots have no steps, so their largest and least spreads at one time stand in.
    """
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
