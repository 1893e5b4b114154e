"""Seeded series of twelve values, with forces up to ten times from those that made them."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxdme as dme

from .draw import DoubleWell, between

TIMES = np.arange(12.0)
_STEPS = 200


@dataclasses.dataclass
class Series:
    """A problem for the library, and the same in NumPy's terms.

    The noise is 1 in the coordinate z = `to_z(x, **forces)`, which spans `ends`.
    """

    model: dme.extend.Process
    forces: dict[str, float]
    start: float
    drift: Callable  # of x and the forces, as the next three are
    variance: Callable
    to_z: Callable
    from_z: Callable
    ends: tuple[float, float]
    values: np.ndarray = None
    noise: dme.extend.Noise | None = None
    log_noise: Callable | None = None  # of a value and the states

    def path(self, rng):
        """By Euler's method. The data need only be plausible."""
        x, path = self.start, [self.start]
        for normals in rng.normal(size=(len(TIMES) - 1, _STEPS)):
            for normal in normals:
                spread = np.sqrt(self.variance(x, **self.forces) / _STEPS)
                move = self.drift(x, **self.forces) / _STEPS + spread * normal
                x = np.clip(x + move, *self.model.domain)
            path.append(x)
        return np.array(path)

    def arguments(self):
        """Those of `log_likelihood`."""
        data = dme.TimeSeries(TIMES, self.values, noise=self.noise)
        return self.model, self.forces, data, self.noise and dme.Point(self.start)


def _counts(rng):
    r, size = between(rng, 0.05, 1), between(rng, 3, 3000)
    series = Series(
        dme.Island(),
        {"r": r, "lam": r / size, "m": between(rng, 0.05, 3)},
        size * rng.uniform(0.1, 1.2),
        lambda x, r, lam, m: m + x * (r - lam * x),
        lambda x, **_: x,
        lambda x, **_: 2 * np.sqrt(x),
        lambda z, **_: z**2 / 4,
        (0, np.inf),
        noise=dme.PoissonNoise(),
        log_noise=stats.poisson.logpmf,
    )
    series.values = rng.poisson(series.path(rng))
    return series


def _reads(rng):
    size, s = between(rng, 10, 3000), rng.normal(0, 0.1)
    start, depth = rng.uniform(0.05, 0.95), int(between(rng, 20, 300))
    unit = np.sqrt(8 * size)
    series = Series(
        dme.WrightFisher(size),
        {"s": s, "u": 0.0, "v": 0.0},
        start,
        lambda p, s, **_: s * p * (1 - p),
        lambda p, **_: p * (1 - p) / (2 * size),
        lambda p, **_: unit * np.arcsin(np.sqrt(p)),
        lambda z, **_: np.sin(z / unit) ** 2,
        (0, unit * np.pi / 2),
        noise=dme.BinomialNoise(depth),
        log_noise=lambda y, p: stats.binom.logpmf(y, depth, p),
    )
    series.values = rng.binomial(depth, series.path(rng))
    return series


@functools.cache
def _theta_logistic():
    return dme.SDE(
        drift=lambda x, r, K: r * x * (1 - jnp.sqrt(x / K)),
        volatility=lambda x, sigma: sigma * x,
        domain=(0, np.inf),
    )


def _surveys(rng, is_exact=False):
    r, size = between(rng, 0.1, 1), between(rng, 10, 1e4)
    sigma, sd = between(rng, 0.05, 0.4), between(rng, 0.03, 0.4)
    series = Series(
        _theta_logistic(),
        {"r": r, "K": size, "sigma": sigma},
        size * rng.uniform(0.3, 1.5),
        lambda x, r, K, **_: r * x * (1 - np.sqrt(x / K)),
        lambda x, sigma, **_: (sigma * x) ** 2,
        lambda x, sigma, **_: np.log(x) / sigma,
        lambda z, sigma, **_: np.exp(sigma * z),
        (-np.inf, np.inf),
    )
    series.values = series.path(rng)
    if not is_exact:
        series.values *= np.exp(rng.normal(0, sd, len(TIMES)))
        series.noise = dme.LogNormalNoise(sd)
        series.log_noise = lambda y, x: stats.lognorm.logpdf(y, sd, scale=x)
    return series


def _wells(rng):
    b, tilt, sd = between(rng, 0.3, 3), rng.normal(), between(rng, 0.05, 0.8)
    series = Series(
        DoubleWell(),
        {"tilt": tilt, "a": 2 * b, "b": b},
        rng.uniform(-1, 1),
        lambda x, tilt, a, b: tilt / 2 + a * x - 2 * b * x**3,
        lambda x, **_: np.ones_like(x),
        lambda x, **_: x,
        lambda z, **_: z,
        (-np.inf, np.inf),
        noise=dme.GaussianNoise(sd),
        log_noise=lambda y, x: stats.norm.logpdf(y, x, sd),
    )
    series.values = rng.normal(series.path(rng), sd)
    return series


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
    """One force is moved, by a factor of up to ten."""
    rng = np.random.default_rng(seed)
    series = KINDS[kind_of(seed)](rng)
    moved = rng.choice([name for name, value in series.forces.items() if value])
    series.forces[moved] *= between(rng, 0.1, 10)
    return series
