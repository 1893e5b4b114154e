"""A series' log-likelihood by Kolmogorov's backward equation, in NumPy alone.

Scharfetter and Gummel's differences make a chain, whose exponential is a sum of positive
terms (Jensen's method). That keeps every digit of a far tail. The spacing is halved until
Romberg's extrapolation settles. Where it does not, `series_paths` may do better.
"""

import itertools

import numpy as np
from scipy import integrate, interpolate

from .series_paths import by_paths

# The nodes end where the state would have had to climb this far in the potential.
_CLIMB = 45
# They also end this far in z beyond where the data and the drift could have taken it.
_MARGIN = 14
_FINEST = 7
# The spacing is not halved again once the nodes times the jumps in a gap pass this.
_WORK = 3e7
# Against a faster drift in z than this, the tails may pass the range of a double.
_FAST = 22


def reference(series, enough=1e-3):
    """The log-likelihood, and an estimate of its error."""
    value, doubt = by_a_chain(series, enough)
    if doubt < enough:
        return value, doubt
    other = by_paths(series, span_of(series)[0])
    return (value, doubt) if doubt <= other[1] else other


@np.errstate(divide="ignore", invalid="ignore")
def by_a_chain(series, enough=1e-3):
    span, speed = span_of(series)
    most = (_WORK * np.ptp(span) ** 2) ** (1 / 3)
    count = int(np.clip(np.ptp(span) * max(speed / 3, 3), 50, most / 6))
    kind = np.longdouble if speed > _FAST and np.ptp(span) > _FAST else float
    values, best = [], []
    for level in range(_FINEST):
        values.append(_on_nodes(series, span, count * 2**level, kind))
        column = np.array(values[-4:])
        for ratio in [4, 16, 64][: len(column) - 1]:
            column = column[1:] + np.diff(column) / (ratio - 1)
        best.append(column[-1])
        if level >= 2:
            doubt = abs(best[-1] - best[-2]) / 16
            if doubt < enough or count * 2**level > most:
                break
    return best[-1], doubt


def _drift_in_z(series, z):
    """Without Itô's term, which is enough to place the nodes."""
    x = series.from_z(z, **series.forces)
    variance = series.variance(x, **series.forces)
    return series.drift(x, **series.forces) / np.sqrt(variance + 1e-300)


def span_of(series):
    """The range of z, and the fastest drift among the data."""
    seen = series.values / float(getattr(series.noise, "trials", 1))
    z = series.to_z(np.append(np.asarray(seen, float), series.start), **series.forces)
    z = np.clip(z, series.ends[0] + 1, series.ends[1] - 1)
    speed = np.max(np.abs(_drift_in_z(series, z)))
    edges = []
    for origin, end, sign in zip((z.min(), z.max()), series.ends, (-1, 1), strict=True):
        # Data that defy the drift pull the state either way, at up to its speed.
        far = _MARGIN + len(series.values) * speed
        way = np.linspace(origin, origin + sign * min(far, abs(end - origin)), 20_000)
        drift = _drift_in_z(series, way[:-1])
        weakens = np.abs(drift) <= np.minimum.accumulate(np.abs(drift))
        against = np.where(weakens, 0, np.maximum(-sign * drift, 0))
        climb = 2 * integrate.cumulative_trapezoid(against, sign * way[:-1], initial=0)
        is_beyond = (climb > _CLIMB) & ((abs(way[1:] - origin) > 6) | (climb > 400))
        edges.append(way[np.argmax(is_beyond)] if is_beyond.any() else way[-1])
    return np.array(edges), speed


def _on_nodes(series, span, count, kind):
    z = np.linspace(*span, count + 1)

    def in_z(x):
        return series.to_z(x, **series.forces)

    if series.noise is None:
        total = 0
        for before, after in itertools.pairwise(series.values):
            node = np.searchsorted(z, in_z(after))
            own = z + in_z(after) - z[node]
            width = (z[1] - z[0]) * np.sqrt(series.variance(after, **series.forces))
            u = _carried(series, own, kind(1) * (own == own[node]) / width)
            total += _log_at(own, u, in_z(before))
        return total
    x = series.from_z(z, **series.forces)
    total, u = 0, np.ones(len(z), kind)
    for y in series.values[:0:-1]:
        u = _carried(series, z, u * np.exp(series.log_noise(y, x).astype(kind)))
        total, u = total + np.log(u.max()), u / u.max()
    total += series.log_noise(series.values[0], series.start)
    return float(total + _log_at(z, u, in_z(series.start)))


def _log_at(z, u, place):
    near = np.argsort(np.abs(z - place))[:6]
    logs = np.log(np.abs(u[near])).astype(float)
    return float(interpolate.barycentric_interpolate(z[near], logs, place))


def _carried(series, z, u):
    """exp(L) u. On an edge the state moves only by an inward drift."""
    x = series.from_z(z, **series.forces)
    a, variance = (f(x, **series.forces) for f in (series.drift, series.variance))
    below, above = np.diff(x)[:-1], np.diff(x)[1:]
    peclet = a[1:-1] * (below + above) / (2 * variance[1:-1]) + 1e-30
    fitted = variance[1:-1] * peclet / np.tanh(peclet)
    variance = np.max([fitted, -a[1:-1] * below, a[1:-1] * above], axis=0)
    up = (variance + a[1:-1] * below) / (above * (above + below))
    down = (variance - a[1:-1] * above) / (below * (above + below))
    up = np.concatenate([[max(a[0], 0) / below[0]], up, [0]])
    down = np.concatenate([[0], down, [max(-a[-1], 0) / above[-1]]])
    rate = np.max(up + down) * 1.05
    up, down = up.astype(u.dtype) / rate, down.astype(u.dtype) / rate
    stay = 1 - up - down
    total = np.zeros_like(u)
    log_weight = u.dtype.type(-rate)
    for jumps in itertools.count(1):
        if jumps > rate / 2 - 40:
            added = u * np.exp(log_weight)
            total += added
            if jumps > rate and jumps % 32 == 0 and np.all(added <= 1e-9 * total):
                return total
        log_weight += np.log(rate / jumps)
        moved = stay * u
        moved[:-1] += up[:-1] * u[1:]
        moved[1:] += down[1:] * u[:-1]
        u = moved
