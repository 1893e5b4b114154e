"""Likelihoods that owe nothing to the library."""

import functools

import numpy as np
from scipy import integrate, linalg, stats


def kalman(t, y, sd, mu, beta, sigma, start=None, breaks=()):
    """Ornstein-Uhlenbeck with any mu(t) and sigma(t). `start` is (time, mean, variance)."""
    mu, sigma = (a if callable(a) else (lambda _, a=a: a) for a in (mu, sigma))
    seen = ~np.isnan(y)
    t, y = t[seen], y[seen]
    now, mean, variance = start or (t[0], mu(t[0]), sigma(t[0]) ** 2 / (2 * beta))
    total = 0.0
    for time, value in zip(t, y, strict=True):

        def added(f, rate, time=time, now=now):
            inner = [a for a in breaks if now < a < time]
            return integrate.quad(
                lambda s: f(s) * np.exp(rate * (s - time)), now, time, points=inner
            )[0]

        decay = np.exp(beta * (now - time))
        mean = decay * mean + beta * added(mu, beta)
        variance = decay**2 * variance + added(lambda s: sigma(s) ** 2, 2 * beta)
        spread = variance + sd**2
        total += stats.norm.logpdf(value, mean, spread**0.5)
        mean += variance / spread * (value - mean)
        variance *= sd**2 / spread
        now = time
    return total


def by_a_chain(x, drift, variance, start, t, likelihoods):
    """Jumps between neighbours among the even states x. Its error goes as their gap squared."""
    h = x[1] - x[0]
    up = np.maximum(variance / h + drift, 0) / (2 * h)
    down = np.maximum(variance / h - drift, 0) / (2 * h)
    up[[0, -1]] = drift[0] / h, 0
    down[[0, -1]] = 0, max(-drift[-1] / h, 0)
    rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    step = functools.cache(lambda gap: linalg.expm(gap * rates))
    p, total = start, 0.0
    for gap, likelihood in zip(np.diff(t, prepend=t[0]), likelihoods, strict=True):
        p = p @ step(gap) * likelihood
        total += np.log(p.sum())
        p /= p.sum()
    return total


def allele(t, reads, depth, size, s, start):
    """Wright-Fisher without mutation, from one frequency or else from a uniform law."""
    values = []
    for gaps in (200, 400):
        x = np.linspace(0, 1, gaps + 1)
        p = np.r_[0.5, np.ones(gaps - 1), 0.5] / gaps
        if start is not None:
            p = np.isclose(x, start).astype(float)
        likelihoods = stats.binom.pmf(np.asarray(reads)[:, None], depth, x)
        coefficients = s * x * (1 - x), x * (1 - x) / (2 * size)
        values.append(by_a_chain(x, *coefficients, p, t, likelihoods))
    return (4 * values[1] - values[0]) / 3
