"""Seeded series of twelve values, with forces up to ten times from those that made them."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxdme as dme

from .draw import DoubleWell

TIMES = np.arange(12.0)
_STEPS = 200


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _path(rng, x, drift, variance, domain):
    """By Euler's method. The data need only be plausible."""
    path = [x]
    for normals in rng.normal(size=(len(TIMES) - 1, _STEPS)):
        for normal in normals:
            move = drift(x) / _STEPS + np.sqrt(variance(x) / _STEPS) * normal
            x = np.clip(x + move, *domain)
        path.append(x)
    return np.array(path)


def _counts(rng):
    r, size = _between(rng, 0.05, 1), _between(rng, 3, 3000)
    m = _between(rng, 0.05, 3)
    start = size * rng.uniform(0.1, 1.2)
    x = _path(rng, start, lambda x: m + r * x * (1 - x / size), abs, (0, np.inf))
    forces = {"r": r, "lam": r / size, "m": m}
    return dme.Island(), forces, rng.poisson(x), dme.PoissonNoise(), start


def _reads(rng):
    size, s = _between(rng, 10, 3000), rng.normal(0, 0.1)
    start, depth = rng.uniform(0.05, 0.95), int(_between(rng, 20, 300))
    x = _path(
        rng,
        start,
        lambda p: s * p * (1 - p),
        lambda p: p * (1 - p) / (2 * size),
        (0, 1),
    )
    forces = {"s": s, "u": 0.0, "v": 0.0}
    noise = dme.BinomialNoise(depth)
    return dme.WrightFisher(size), forces, rng.binomial(depth, x), noise, start


@functools.cache
def _theta_logistic():
    return dme.SDE(
        drift=lambda x, r, K: r * x * (1 - jnp.sqrt(x / K)),
        volatility=lambda x, sigma: sigma * x,
        domain=(0, np.inf),
    )


def _surveys(rng, is_exact=False):
    r, size = _between(rng, 0.1, 1), _between(rng, 10, 1e4)
    sigma, sd = _between(rng, 0.05, 0.4), _between(rng, 0.03, 0.4)
    start = size * rng.uniform(0.3, 1.5)
    x = _path(
        rng,
        start,
        lambda x: r * x * (1 - np.sqrt(x / size)),
        lambda x: (sigma * x) ** 2,
        (0, np.inf),
    )
    forces = {"r": r, "K": size, "sigma": sigma}
    if is_exact:
        return _theta_logistic(), forces, x, None, start
    y = x * np.exp(rng.normal(0, sd, len(x)))
    return _theta_logistic(), forces, y, dme.LogNormalNoise(sd), start


def _wells(rng):
    b, tilt, sd = _between(rng, 0.3, 3), rng.normal(), _between(rng, 0.05, 0.8)
    start = rng.uniform(-1, 1)
    x = _path(
        rng, start, lambda x: tilt / 2 + 2 * b * (x - x**3), np.ones_like, (-9, 9)
    )
    forces = {"tilt": tilt, "a": 2 * b, "b": b}
    return DoubleWell(), forces, rng.normal(x, sd), dme.GaussianNoise(sd), start


KINDS = {
    "island counts": _counts,
    "allele reads": _reads,
    "noisy surveys": _surveys,
    "exact surveys": functools.partial(_surveys, is_exact=True),
    "double well": _wells,
}


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def draw(seed):
    """The arguments of `log_likelihood`. One force is moved, by a factor of up to ten."""
    rng = np.random.default_rng(seed)
    model, forces, values, noise, start = KINDS[kind_of(seed)](rng)
    moved = rng.choice([name for name, value in forces.items() if value])
    forces[moved] *= _between(rng, 0.1, 10)
    data = dme.TimeSeries(TIMES, values, noise=noise)
    return model, forces, data, None if noise is None else dme.Point(start)
