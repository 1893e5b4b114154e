"""Seeded problems of two to five variables, and references for them in NumPy.

A population has the noise √(n + σ² n²) dW. The reference splits each step into the drift, the
environmental noise, which is exact, and the demographic noise, which is exact near zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxdme as dme

KINDS = "competition", "predation", "epidemic", "switch", "islands"
ROWS = 12
HALF_LINE = (0, np.inf)
# The standard deviation with which a switch is seen.
SWITCH_NOISE = 0.3


class Community(NamedTuple):
    """`drift` and `kick` take the states with the variables first."""

    kind: str
    model: Any
    forces: dict
    start: np.ndarray
    gap: float
    steps: int  # of the reference, in a gap
    drift: Callable
    kick: Callable  # (rng, x, h) ↦ the states after the noise
    is_seen: np.ndarray

    @property
    def ts(self):
        return self.gap * np.arange(ROWS + 1)


def competition(x, r, size, overlap, m):
    total = sum(x)
    return [a * r * (1 - (a + overlap * (total - a)) / size) + m for a in x]


def predation(x, r, size, overlap, m):
    """A food chain, in which each species eats the one before it."""
    growth = [r * (1 - overlap * x[0] / (4 * size))]
    growth += [0.7 * r * (food / size - 0.6) for food in x[:-1]]
    eaten = [0.5 * r * hunter / size for hunter in x[1:]] + [0]
    return [a * (b - c) + m for a, b, c in zip(x, growth, eaten, strict=True)]


def epidemic(x, b, g, size):
    infections = b * x[0] * x[1] / size
    return [-infections, infections - g * x[1]]


def switch(x, a, link):
    """A double well, which is pushed by a chain of Ornstein-Uhlenbeck variables."""
    return [a * (x[0] - x[0] * x[0] * x[0]) + link * x[1]] + [
        link * after - own for own, after in zip(x[1:], [*x[2:], 0], strict=True)
    ]


@functools.cache
def _model(kind, count):
    if kind == "switch":
        domain = [(-np.inf, np.inf)] * count
        return dme.SDE(switch, lambda x, s: s, domain)
    if kind == "epidemic":

        def covariance(x, b, g, size):
            a = b * x[0] * x[1] / size
            return jnp.array([[a, -a], [-a, a + g * x[1]]])

        return dme.SDE(epidemic, None, [HALF_LINE] * 2, variance=covariance)
    drift = {"competition": competition, "predation": predation}[kind]
    return dme.SDE(
        drift, None, [HALF_LINE] * count, variance=lambda x, s: x + (s * x) ** 2
    )


def _branching(rng, x, variance):
    """Feller's driftless diffusion, over a time in which each head gains this `variance`."""
    variance = np.broadcast_to(variance, x.shape).astype(x.dtype)
    z = rng.standard_normal(x.shape, x.dtype)
    moved = x + np.sqrt(variance * x) * z + variance / 4 * (z * z - 1)
    near = (x < 16 * variance) & (x > 0)
    unit = variance[near] / 2
    moved[near] = unit * rng.standard_gamma(rng.poisson(x[near] / unit))
    return np.where(x > 0, np.maximum(moved, 0), 0)


def _of_populations(rng, x, h, s):
    x = _branching(rng, x, h)
    if not s:
        return x
    z = rng.standard_normal(x.shape, x.dtype)
    return x * np.exp(s * h**0.5 * z - s * s * h / 2)


def of_events(rng, x, h, forces):
    """Recoveries around infections. Each is a branching process in the class that limits it."""
    susceptible, infectious = x
    recoveries = h * forces["g"] / 2
    infectious = _branching(rng, infectious, recoveries)
    fewer, total = np.minimum(susceptible, infectious), susceptible + infectious
    per_head = h * forces["b"] * (total - fewer) / forces["size"]
    fewer = np.minimum(_branching(rng, fewer, per_head + 1e-12), total)
    infectious = np.where(infectious < susceptible, fewer, total - fewer)
    return np.stack([total - infectious, _branching(rng, infectious, recoveries)])


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    count = int(rng.integers(2, 6))
    size = between(1, 1e5)
    gap, steps = between(0.4, 1.5), 12
    if kind == "switch":
        forces = {"a": between(0.3, 2), "link": between(0.05, 0.6)}
        s = between(0.3, 0.9)
        start = np.append(1.0, rng.normal(size=count - 1) / 2)
        drift, steps = functools.partial(switch, **forces), 24

        def kick(rng, x, h):
            return x + s * h**0.5 * rng.standard_normal(x.shape, x.dtype)

        model, forces = _model(kind, count), forces | {"s": s}
    elif kind == "epidemic":
        count, size, steps = 2, max(size, 30), 16
        g = between(0.3, 0.7)
        forces = {"b": g * between(1.3, 4), "g": g, "size": size}
        first = max(1, between(1e-4, 0.05) * size)
        start = np.array([size - first, first])
        drift = functools.partial(epidemic, **forces)
        kick = functools.partial(of_events, forces=forces)
        model = _model(kind, count)
    else:
        r, m = between(0.2, 1), int(rng.integers(2)) * between(0.1, 3)
        start = np.maximum(size * rng.uniform(0.3, 1.2, count), 1)
        if kind == "islands":
            links = rng.uniform(0, between(0.01, 0.3), (count, count)) * (
                1 - np.eye(count)
            )
            forces, s = {"r": r, "lam": r / size, "m": m}, 0
            model = dme.Metapopulation(links)
            flows = (links - np.diag(links.sum(axis=0))).astype(np.float32)

            def drift(x):
                return x * (r - r / size * x) + m + flows @ x
        else:
            forces = {"r": r, "size": size, "overlap": between(0.2, 1.4), "m": m}
            drift = functools.partial(globals()[kind], **forces)
            # Stronger noise than this would starve the reference's own filter.
            s = min(between(0.02, 0.3), 1.2 / size**0.5)
            model, forces = _model(kind, count), forces | {"s": s}
        kick = functools.partial(_of_populations, s=s)
    is_seen = rng.random(count) < 0.6
    is_seen[-1 if kind == "epidemic" else 0] = True
    return Community(kind, model, forces, start, gap, steps, drift, kick, is_seen)


def advance(problem, rng, x):
    """Over one gap, by Strang's splitting with the midpoint rule for the drift."""
    h = problem.gap / problem.steps
    floor = -np.inf if problem.kind == "switch" else 0

    def flow(x, h):
        middle = np.maximum(x + h / 2 * np.asarray(problem.drift(x), x.dtype), floor)
        return np.maximum(x + h * np.asarray(problem.drift(middle), x.dtype), floor)

    for _ in range(problem.steps):
        x = flow(problem.kick(rng, flow(x, h / 2), h), h / 2)
    return x


def _start(problem, paths):
    return np.tile(problem.start.astype(np.float32)[:, None], paths)


def series(problem, seed):
    """One path's observations, from the first gap on."""
    rng = np.random.default_rng([1, seed])
    x, path = _start(problem, 1), []
    for _ in range(ROWS):
        x = advance(problem, rng, x)
        path.append(x[:, 0].astype(float))
    if problem.kind == "switch":
        y, noise = rng.normal(path, SWITCH_NOISE), dme.GaussianNoise(SWITCH_NOISE)
    else:
        y, noise = rng.poisson(path), dme.PoissonNoise()
    y = np.where(problem.is_seen, y, np.nan)
    return dme.TimeSeries(problem.ts[1:], y, noise=noise, start=0)


def particle_filter(problem, data, particles, rng):
    """The log-likelihood by a bootstrap filter."""
    x, total = _start(problem, particles), 0.0
    for y in np.asarray(data.x)[:, problem.is_seen, None]:
        x = advance(problem, rng, x)
        seen = x[problem.is_seen].astype(float)
        if problem.kind == "switch":
            logs = (
                -(
                    ((y - seen) / SWITCH_NOISE) ** 2
                    + np.log(2 * np.pi * SWITCH_NOISE**2)
                )
                / 2
            )
        else:
            logs = special.xlogy(y, seen) - seen - special.gammaln(y + 1)
        logs = logs.sum(axis=0)
        total += special.logsumexp(logs) - np.log(particles)
        running = np.cumsum(np.exp(logs - logs.max()))
        places = (np.arange(particles) + rng.random()) / particles * running[-1]
        x = x[:, np.minimum(np.searchsorted(running, places), particles - 1)]
    return total


def moments(problem, paths, rng):
    """The mean, the variance and the kurtosis of each variable after each gap."""
    x, found = _start(problem, paths), []
    for _ in range(ROWS):
        x = advance(problem, rng, x)
        mean = x.mean(axis=1, dtype=float)
        squares = (x - mean[:, None]) ** 2
        variance = squares.mean(axis=1)
        with np.errstate(invalid="ignore"):
            found.append([mean, variance, (squares**2).mean(axis=1) / variance**2])
    return np.swapaxes(found, 0, 1)
