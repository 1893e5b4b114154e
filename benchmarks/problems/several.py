"""Small problems of several variables, which tests and benchmarks share."""

import jax.numpy as jnp
import numpy as np

import jaxdme as dme

HALF_LINE = (0, np.inf)
SCHOOL = 763
# Boys in bed on each day of influenza in a boarding school (British Medical Journal, 4 March 1978).
IN_BED = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4.0])


def epidemic(size=SCHOOL):
    """The susceptible and the infected, with the noise of their separate events."""

    def drift(x, b, g):
        infections = b * x[0] * x[1] / size
        return [-infections, infections - g * x[1]]

    def covariance(x, b, g):
        a = b * x[0] * x[1] / size
        return jnp.array([[a, -a], [-a, a + g * x[1]]])

    return dme.SDE(
        drift, None, [HALF_LINE] * 2, variance=covariance, positive=("b", "g")
    )


def cases(counts):
    """Daily counts of the infected alone, from the day after the start."""
    x = np.column_stack([np.full(len(counts), np.nan), counts])
    days = np.arange(1, len(counts) + 1)
    return dme.TimeSeries(days, x, noise=dme.PoissonNoise(), start=0)


def heston():
    """A log price and its variance, whose noises have the correlation −0.7."""
    root = np.array([[1, 0], [-0.7 * 0.3, 0.3 * np.sqrt(1 - 0.7**2)]])
    return dme.SDE(
        lambda x: [-x[1] / 2, 2 * (0.04 - x[1])],
        lambda x: jnp.sqrt(x[1]) * root,
        [(-np.inf, np.inf), HALF_LINE],
    )


def islands(count=2):
    """Islands with no links, as one process."""
    return dme.SDE(
        lambda x, r, lam, m: x * (r - lam * x) + m,
        domain=[HALF_LINE] * count,
        variance=lambda x: x,
        nonnegative=("lam", "m"),
    )


def switch(count=2):
    """A double well, beside Ornstein-Uhlenbeck variables that do not touch it."""
    return dme.SDE(
        lambda x, a: [a * (x[0] - x[0] ** 3), *(-x[1:])],
        lambda x, s: [s] + [1.0] * (count - 1),
        [(-np.inf, np.inf)] * count,
        positive=("a", "s"),
    )


FEW = {"r": 0.8, "attack": 0.03, "gain": 0.015, "death": 0.5}
FEW_AT_FIRST = [35.0, 18.0]


def few_predators_drift(x, r, attack, gain, death):
    return [
        x[0] * (r - 0.01 * x[0] - attack * x[1]) + 1,
        x[1] * (gain * x[0] - death) + 1,
    ]


def few_predators():
    """Predators and prey in tens, with the noise of births and deaths, and an immigrant a year."""
    return dme.SDE(
        few_predators_drift,
        None,
        [HALF_LINE] * 2,
        variance=lambda x: x,
        positive=tuple(FEW),
    )


def few_predators_counts(seed=0):
    """Poisson counts of both in each of 40 years, from Euler's steps."""
    rng = np.random.default_rng(seed)
    x, path, h = np.array(FEW_AT_FIRST), [], 0.005
    for _ in range(40):
        for z in rng.normal(size=(200, 2)):
            x = np.abs(
                x + h * np.array(few_predators_drift(x, **FEW)) + np.sqrt(h * x) * z
            )
        path.append(x)
    return dme.TimeSeries(
        np.arange(1, 41), rng.poisson(path), noise=dme.PoissonNoise(), start=0
    )
