"""How often a fit misses the maximum, in random units and from distant starts.

Each problem is drawn in units near one, where SciPy finds its maximum from the truth
and, except for islands, from other starts.
Then time is rescaled by 1e-6 to 1e6, the values by 1e-4 to 1e4, an offset is added where
the model allows, and each start is moved by up to 100 times.

Run as: python -m benchmarks.fit_reliability [--problems 500] [--first 0]
"""

import argparse
import collections
import multiprocessing
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import jaxdme as dme

TOLERANCE = 1e-3
ROWS = 100
# A fit's own log-likelihood may be off by 0.01, which would hide a miss or feign one.
FINE = dme.TransitionMatrices(96)


class Problem(NamedTuple):
    maximum: float  # in the rescaled units
    fit: Callable[[], dme.Fit]
    score: Callable[[dme.Fit], float] = lambda fit: fit.log_likelihood


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_times(rng, rows=ROWS):
    """Even or uneven, with a mean gap of one."""
    return np.cumsum(
        rng.uniform(0.2, 1.8, rows) if rng.random() < 0.5 else [1.0] * rows
    )


def draw_units(rng):
    return log_uniform(rng, 1e-6, 1e6), log_uniform(rng, 1e-4, 1e4)


def moved(rng, values):
    return np.array(values) * log_uniform(rng, 0.01, 100, len(values))


def highest(log_likelihood, starts):
    """By Nelder-Mead, run twice from each start."""

    def cost(point):
        with np.errstate(all="ignore"):
            value = -float(log_likelihood(point))
        return value if np.isfinite(value) else 1e12

    options = {"xatol": 1e-3, "fatol": 1e-6, "maxfev": 800}
    best = np.inf
    for start in starts:
        for _ in range(2):
            found = optimize.minimize(
                cost, start, method="Nelder-Mead", options=options
            )
            start = found.x
        best = min(best, found.fun)
    return -best


def kalman(t, y, mu, beta, sigma, sd):
    """Each observation's log density given those before it, from the stationary law."""
    stationary = sigma**2 / (2 * beta)
    mean, variance, terms = mu, stationary, []
    gaps = np.diff(t, prepend=t[0])
    for kept, lost, value in zip(
        np.exp(-beta * gaps), -np.expm1(-2 * beta * gaps), y, strict=True
    ):
        mean = mu + kept * (mean - mu)
        variance = lost * stationary + kept**2 * variance
        spread = variance + sd**2
        terms.append((spread, value - mean))
        mean += variance / spread * (value - mean)
        variance *= sd**2 / spread
    spread, miss = np.transpose(terms)
    return -(np.log(2 * np.pi * spread) + miss**2 / spread) / 2


def ornstein_uhlenbeck(rng, noisy):
    t = draw_times(rng)
    beta = log_uniform(rng, 0.01, 2)
    sigma = np.sqrt(2 * beta)
    sd = log_uniform(rng, 0.1, 1) if noisy else 0.0
    x = [rng.normal()]
    for kept in np.exp(-beta * np.diff(t)):
        x.append(rng.normal(kept * x[-1], np.sqrt(1 - kept**2)))
    y = np.array(x) + sd * rng.normal(size=ROWS)

    truth = np.array([0.0, *np.log([beta, sigma, sd] if noisy else [beta, sigma])])
    if noisy:
        slow, fast = truth + np.array([[0, -2, -2, 0.5], [0, 1, 1, -2]])
        maximum = highest(
            lambda p: kalman(t, y, p[0], *np.exp(p[1:])).sum(), [truth, slow, fast]
        )
    else:
        maximum = highest(
            lambda p: kalman(t, y, p[0], *np.exp(p[1:]), 0.0)[1:].sum(),
            [truth, [y.mean(), np.log(0.05), truth[2]]],
        )

    period, size = draw_units(rng)
    offset = size * rng.choice([0, 1, -1]) * log_uniform(rng, 1, 1e7)
    start = moved(
        rng, [offset or size, beta / period, sigma * size / period**0.5, size]
    )
    noise = dme.GaussianNoise(start[3] * sd) if noisy else None
    data = dme.TimeSeries(t * period, y * size + offset, noise=noise)
    free = ["mu", "beta", "sigma", *(["sd"] if noisy else [])]
    model = dme.OrnsteinUhlenbeck(start[2])
    forces = {"mu": start[0], "beta": start[1]}
    return Problem(
        maximum - (ROWS - (not noisy)) * np.log(size),
        lambda: dme.fit(model, forces, data, free, progress=False),
    )


def cox_ingersoll_ross(rng):
    t = draw_times(rng)
    kappa = log_uniform(rng, 0.01, 2)
    shape = log_uniform(rng, 0.5, 200)  # Below 1, the process reaches zero.
    sigma = np.sqrt(2 * kappa / shape)

    def law(before, gap, kappa, theta, sigma):
        unit = sigma**2 * -np.expm1(-kappa * gap) / (4 * kappa)
        return (
            4 * kappa * theta / sigma**2,
            before * np.exp(-kappa * gap) / unit,
            0,
            unit,
        )

    x = [rng.gamma(shape, 1 / shape)]
    for gap in np.diff(t):
        x.append(stats.ncx2.rvs(*law(x[-1], gap, kappa, 1, sigma), random_state=rng))
    x = np.array(x)
    maximum = highest(
        lambda p: stats.ncx2.logpdf(x[1:], *law(x[:-1], np.diff(t), *np.exp(p))).sum(),
        np.log([[kappa, 1, sigma], [0.01, x.mean(), sigma]]),
    )

    period, size = draw_units(rng)
    start = moved(rng, [kappa / period, size, sigma * (size / period) ** 0.5])
    data = dme.TimeSeries(t * period, x * size)
    model = dme.CoxIngersollRoss(start[2])
    forces = {"kappa": start[0], "theta": start[1]}
    free = ["kappa", "theta", "sigma"]
    return Problem(
        maximum - (ROWS - 1) * np.log(size),
        lambda: dme.fit(model, forces, data, free, progress=False),
    )


@jax.jit
def island_log_likelihood(point, m, data):
    """There is no closed form, so only the optimiser is independent here."""
    forces = {"r": point[0], "lam": jax.numpy.exp(point[1]), "m": m}
    return dme.log_likelihood(
        dme.Island(jax.numpy.exp(point[2])), forces, data, method=FINE
    )


def finely_scored(fit):
    return float(dme.log_likelihood(fit.model, fit.forces, fit.data, method=FINE))


def island(rng):
    t = draw_times(rng, 60)
    r = log_uniform(rng, 0.05, 1)
    lam = r / log_uniform(rng, 20, 5000)
    gamma = log_uniform(rng, 0.5, 5)
    m = gamma * log_uniform(rng, 0.6, 5)
    forces = {"r": r, "lam": lam, "m": m}
    key = jax.random.key(rng.integers(2**31))
    counts = dme.simulate(dme.Island(gamma), forces, t, key, noise=dme.PoissonNoise())
    maximum = highest(
        lambda p: island_log_likelihood(p, m, counts), [[r, np.log(lam), np.log(gamma)]]
    )

    period, size = draw_units(rng)
    start = moved(rng, [r, lam / size, gamma * size]) / period
    data = dme.TimeSeries(t * period, counts.x, noise=dme.PoissonNoise(1 / size))
    model = dme.Island(start[2])
    forces = {"r": start[0], "lam": start[1], "m": m * size / period}
    free = ["r", "lam", "gamma"]
    return Problem(
        maximum,
        lambda: dme.fit(model, forces, data, free, progress=False),
        finely_scored,
    )


KINDS = [
    *[("Ornstein-Uhlenbeck, exact", lambda rng: ornstein_uhlenbeck(rng, False))] * 3,
    *[("Cox-Ingersoll-Ross, exact", cox_ingersoll_ross)] * 3,
    *[("Ornstein-Uhlenbeck, noisy", lambda rng: ornstein_uhlenbeck(rng, True))] * 2,
    *[("Island, Poisson counts", island)] * 2,
]


def attempt(seed):
    """The kind of problem, how far its fit fell short, and whether it said "converged"."""
    jax.config.update("jax_enable_x64", True)
    name, draw = KINDS[seed % len(KINDS)]
    problem = draw(np.random.default_rng(seed))
    try:
        fit = problem.fit()
    except dme.SolveError:
        return name, np.inf, False
    return name, problem.maximum - problem.score(fit), fit.converged


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", help="a pattern for the kinds to fit")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.problems)
    seeds = [a for a in seeds if re.search(options.only, KINDS[a % len(KINDS)][0])]

    counts = collections.defaultdict(lambda: np.zeros(5, int))
    with multiprocessing.get_context("spawn").Pool() as pool:
        for seed, result in zip(seeds, pool.imap(attempt, seeds), strict=True):
            name, loss, converged = result
            missed = loss > TOLERANCE
            beaten = loss < -TOLERANCE
            counts[name] += [1, missed, missed and converged, not converged, beaten]
            if missed or beaten or not converged:
                print(
                    f"seed {seed}: {name}, {loss:.3g} short, {converged=}", flush=True
                )
        pool.close()
        pool.join()

    print(
        '| Problem | Fits | Missed | Of those, "converged" | Not converged | Above SciPy |'
    )
    print("|---|---|---|---|---|---|")
    for name, row in counts.items():
        print("|", name, *(f"| {count}" for count in row), "|")


if __name__ == "__main__":
    main()
