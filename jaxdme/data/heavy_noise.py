"""Noises with more scatter than their usual counterparts, the Poisson and the normal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core.precision import float_type
from .._core.types import ArrayLike, Values
from .noise import MeanAndVariance, Noise, noise_field

# From here on, three terms of Stirling's series are good to 1e-10.
_STIRLING_FROM = 10


class NegativeBinomialNoise(Noise):
    """A count that varies more than a Poisson one. Averaged counts are accepted.

        y ~ Poisson(d x G),   with G gamma of mean 1 and variance 1/k

    Its mean is μ = d x, and its variance μ + μ²/k.

    Args:
        dispersion: k. The larger it is, the closer the count is to Poisson.
        detection: d, the share that is counted. Like k, it is one number, or one for
            each observation.

    Example:
        >>> print(f"{dme.NegativeBinomialNoise(1.0).log_prob(0.0, 1.0):.3f}")  # log ½
        -0.693
    """

    dispersion: Values
    detection: Values
    positive = ("dispersion", "detection")
    states = (0.0, np.inf)
    rule = "zero or more"

    def __init__(self, dispersion: ArrayLike, detection: ArrayLike = 1.0) -> None:
        self.dispersion = noise_field(dispersion, "dispersion")
        self.detection = noise_field(detection, "detection")

    def log_prob(self, y: Values, x: Values) -> Values:
        # As deviances and the rests of Stirling's series, whose terms do not cancel for
        # a large count or dispersion (Loader 2000, "Fast and accurate computation of
        # binomial probabilities").
        k = self.dispersion
        mean = self.detection * x
        count = jnp.where(y > 0, y, 1)
        used = jnp.where(y > 0, mean, 1)
        miss = (count - used) / (k + used)
        ratio = (k + count) / (k + used)
        value = k * _log_ratio(miss, ratio)
        value += count * _log_ratio(-k * miss / count, used / count * ratio)
        value += _stirling_rest(k + count) - _stirling_rest(k) - _stirling_rest(count)
        value -= (jnp.log(2 * np.pi * count) + jnp.log1p(count / k)) / 2
        return jnp.where(y > 0, value, -k * jnp.log1p(mean / k))

    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        first, second = jax.random.split(key)
        factor = jax.random.gamma(first, self.dispersion, x.shape) / self.dispersion
        return jax.random.poisson(second, self.detection * x * factor).astype(
            float_type()
        )

    def state_for(self, y: Values) -> Values:
        return y / self.detection

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        expected = self.detection * mean
        spread = self.detection**2 * variance
        return expected, expected + spread + (spread + expected**2) / self.dispersion

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        return (
            (abs(y) < np.inf) & (y >= 0) & (self.detection > 0) & (self.dispersion > 0)
        )


class StudentNoise(Noise):
    """The state plus an error with heavy tails, so that an outlier does little harm.

        y = x + sd · ε,   ε ~ Student's t with df degrees of freedom

    Args:
        sd: The error's scale. Its standard deviation is sd · √(df / (df − 2)).
        df: The smaller, the heavier the tails; 4 is usual. Like `sd`, it is one number,
            or one for each observation.

    Example:
        >>> print(f"{dme.StudentNoise(1.0, df=1.0).log_prob(2.0, 2.0):.3f}")  # −log π
        -1.145
    """

    sd: Values
    df: Values
    positive = ("sd", "df")
    rule = "finite, and have an sd"

    def __init__(self, sd: ArrayLike, df: ArrayLike) -> None:
        self.sd = noise_field(sd, "sd")
        self.df = noise_field(df, "df")

    def log_prob(self, y: Values, x: Values) -> Values:
        half = self.df / 2
        # log Γ(half + ½) − log Γ(half) − ½ log(half), which vanishes for a large df.
        rest = half * jnp.log1p(0.5 / half) - 0.5
        rest += _stirling_rest(half + 0.5) - _stirling_rest(half)
        fall = (half + 0.5) * jnp.log1p(((y - x) / self.sd) ** 2 / self.df)
        return rest - fall - jnp.log(self.sd) - float(np.log(2 * np.pi)) / 2

    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        return x + self.sd * jax.random.t(key, self.df, x.shape)

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        """With df ≤ 2 the error has no variance, and sd² stands in."""
        factor = jnp.where(
            self.df > 2, self.df / jnp.where(self.df > 2, self.df - 2, 1), 1
        )
        return mean, variance + factor * self.sd**2

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        return (abs(y) < np.inf) & (self.sd > 0) & (self.df > 0)


def _log_ratio(change: Values, ratio: Values) -> Values:
    """log(ratio), where `change` is the same ratio less one, with more digits near zero."""
    is_near = jnp.abs(change) < 0.5
    near = jnp.log1p(jnp.where(is_near, change, 0))
    return jnp.where(is_near, near, jnp.log(jnp.where(is_near, 1, ratio)))


def _stirling_rest(n: Values) -> Values:
    """log Γ(n + 1) less Stirling's (n + ½) log n − n + ½ log 2π."""
    is_large = n > _STIRLING_FROM
    small = jnp.where(is_large, 1, n)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small
    inverse = 1 / jnp.where(is_large, n, 1)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(is_large, series, direct - float(np.log(2 * np.pi)) / 2)
