"""How an observation differs from the state behind it."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core.arrays import as_float, concrete_value
from .._core.checks import require_positive
from .._core.precision import by_precision, float_type
from .._core.trees import replaced
from .._core.types import ArrayLike, Scalar, Values
from ..methods import Observation
from ..schedules.grouped import as_given, is_grouped, map_grouped
from ..schedules.random import at_medians, is_random
from .pools import LARGEST_POOL, pool_frequencies

# Above this count, two terms of Stirling's series are good to float32's rounding.
_STIRLING_FROM = 20

MeanAndVariance = tuple[Values, Values]


class Noise(eqx.Module):
    """The law p(y | x) of an observation y, given the state x.

    To write your own, declare its fields and define `log_prob` and `sample`. Each field
    is one number, or one for each observation.

    Attributes:
        positive: Names of the fields that must be above zero.
        fixed: Names of those that a fit cannot free.
        states: The range of states for which it is defined.
        rule: What `is_possible` asks of a value, for an error message.

    Example:
        >>> class Laplace(dme.extend.Noise):
        ...     width: float
        ...     def log_prob(self, y, x):
        ...         return -abs(y - x) / self.width - jnp.log(2 * self.width)
        ...     def sample(self, key, x):
        ...         return x + self.width * jax.random.laplace(key, x.shape)
        >>> dme.TimeSeries([0, 1], [0.2, 0.7], noise=Laplace(0.5))
        TimeSeries(2 rows, Laplace)
    """

    positive: ClassVar[tuple[str, ...]] = ()
    fixed: ClassVar[tuple[str, ...]] = ()
    states: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    rule: ClassVar[str] = "finite"

    @abc.abstractmethod
    def log_prob(self, y: Values, x: Values) -> Values:
        """The log probability (or density) of observing `y` in the state `x`."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        """One observation of each state in `x`."""

    def state_for(self, y: Values) -> Values:
        """The state that an observation suggests, for starts, grids and plots."""
        return y

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        """The mean and variance of an observation, from those of the state."""
        raise TypeError(
            f"Residuals need {type(self).__name__} to define observed_moments(mean, "
            "variance), which gives an observation's mean and variance from the state's."
        )

    def terms(self, y: Scalar) -> dict[str, Scalar] | None:
        """`log_prob` as multiples of "x", "x²", "log x" and "log(1−x)", if it is such a sum."""
        return None

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        """Whether each `y` can occur. It gets NumPy arrays too, so use operators alone."""
        return abs(y) < np.inf


def fields_of(noise: Noise) -> dict[str, Any]:
    """The numeric fields of a noise, by name. One that is None is left out."""
    names = [a.name for a in dataclasses.fields(noise) if not a.metadata.get("static")]
    return {a: getattr(noise, a) for a in names if getattr(noise, a) is not None}


def standard_noise(noise: Any) -> Noise | None:
    """`noise`, with every field of a user's class checked and made an array."""
    if noise is None:
        return None
    if not isinstance(noise, Noise):
        raise TypeError(
            f"noise must be an object such as PoissonNoise(), not {noise!r:.80}."
        )
    fields = {
        name: noise_field(value, name)
        if name in noise.positive
        else (value if is_grouped(value) or is_random(value) else as_float(value, name))
        for name, value in fields_of(noise).items()
    }
    return replaced(noise, **fields)


def observation_of(noise: Noise, y: Scalar) -> Observation:
    """What a filter is told of the value `y`."""
    return Observation(lambda x: noise.log_prob(y, x), noise.terms(y))


def by_row(noise: Any) -> Any:
    """`noise`, with a field that differs by group spread over the rows."""
    return map_grouped(lambda field: field.kinds[0][field.places], at_medians(noise))


def noise_field(value: Any, name: str, or_zero: bool = False) -> Any:
    """A field of a noise as an array, checked to be positive. A value by group stays so."""
    if is_random(value):
        noise_field(value.mean, name, or_zero)
        return value
    if is_grouped(value):
        for entry in as_given(value).entries:
            if np.ndim(entry) or callable(entry):
                raise ValueError(f"{name} must be one number for each group.")
            require_positive(entry, name, or_zero=or_zero)
        return value
    array = as_float(value, name)
    if array.ndim > 2:
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, or one per observation."
        )
    # A missing observation may have a missing sd or number of trials.
    seen = concrete_value(array)
    if seen is not None:
        known = seen[~np.isnan(seen)] if seen.ndim else seen
        require_positive(known, name, or_zero=or_zero)
    return array


def _times_log(count: Values, x: Values) -> Values:
    """count · log x, which is 0 for no count. Many counts share one logarithm of each x."""
    logs = jnp.log(jnp.where(x == 0, 1, x))
    return jnp.where(count > 0, jnp.where(x == 0, -jnp.inf, count * logs), 0)


def _log_poisson(y: Values, mean: Values) -> Values:
    """The log probability of a Poisson count `y`, which need not be whole."""
    plain = _times_log(y, mean) - mean - gammaln(y + 1)
    if float_type() == np.float64:
        return plain
    # For a large count those terms cancel, so Stirling's series takes them together.
    large = y > _STIRLING_FROM
    count = jnp.where(large, y, 1)
    ratio = jnp.where(large, mean, 1) / count
    peak = -jnp.log(2 * np.pi * count) / 2 - 1 / (12 * count)
    return jnp.where(large, peak - count * (ratio - 1 - jnp.log(ratio)), plain)


class PoissonNoise(Noise):
    """A count with mean `detection` times the state. Averaged counts are accepted.

        p(y | x) = (d x)ʸ exp(−d x) / y!

    Args:
        detection: d, the share that is counted: one number, or one for each observation.

    Example:
        >>> print(f"{dme.PoissonNoise(0.5).log_prob(0.0, 4.0):.3f}")
        -2.000
    """

    detection: Values
    positive = ("detection",)
    states = (0.0, np.inf)
    rule = "zero or more"

    def __init__(self, detection: ArrayLike = 1.0) -> None:
        self.detection = noise_field(detection, "detection")

    def log_prob(self, y: Values, x: Values) -> Values:
        return _log_poisson(y, self.detection * x)

    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        return jax.random.poisson(key, self.detection * x).astype(float_type())

    def state_for(self, y: Values) -> Values:
        return y / self.detection

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        expected = self.detection * mean
        return expected, expected + self.detection**2 * variance

    def terms(self, y: Scalar) -> dict[str, Scalar]:
        return {"log x": y, "x": -self.detection}

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        return (abs(y) < np.inf) & (y >= 0) & (self.detection > 0)


class GaussianNoise(Noise):
    """The state plus a normal error.

        y = x + sd · ε,   ε ~ N(0, 1)

    Args:
        sd: The error's standard deviation: one number, or one for each observation.

    Example:
        >>> print(f"{dme.GaussianNoise(1.0).log_prob(2.0, 2.0):.3f}")
        -0.919
    """

    sd: Values
    positive = ("sd",)
    rule = "finite, and have an sd"

    def __init__(self, sd: ArrayLike) -> None:
        self.sd = noise_field(sd, "sd")

    def log_prob(self, y: Values, x: Values) -> Values:
        return jax.scipy.stats.norm.logpdf(y, x, self.sd)

    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        return x + self.sd * jax.random.normal(key, x.shape)

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        return mean, variance + self.sd**2

    def terms(self, y: Scalar) -> dict[str, Scalar]:
        return {"x": y / self.sd**2, "x²": -0.5 / self.sd**2}

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        return (abs(y) < np.inf) & (self.sd > 0)


class LogNormalNoise(Noise):
    """The state times a log-normal error.

        y = x exp(sd · ε),   ε ~ N(0, 1)

    Args:
        sd: The standard deviation of log y: one number, or one for each observation.

    Example:
        >>> print(f"{dme.LogNormalNoise(1.0).log_prob(1.0, 1.0):.3f}")
        -0.919
    """

    sd: Values
    positive = ("sd",)
    states = (0.0, np.inf)
    rule = "above zero, and have an sd"

    def __init__(self, sd: ArrayLike) -> None:
        self.sd = noise_field(sd, "sd")

    def log_prob(self, y: Values, x: Values) -> Values:
        return jax.scipy.stats.norm.logpdf(jnp.log(y), jnp.log(x), self.sd) - jnp.log(y)

    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        return x * jnp.exp(self.sd * jax.random.normal(key, x.shape))

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        growth = jnp.exp(self.sd**2)
        square = growth**2 * (variance + mean**2)
        return mean * jnp.sqrt(growth), square - growth * mean**2

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        return (abs(y) < np.inf) & (y > 0) & (self.sd > 0)


def _log_binomial(y: Values, trials: Values, x: Values) -> Values:
    failures = trials - y
    if float_type() == np.float32:
        # The same, as Poisson counts given their total, whose terms do not cancel.
        hits = _log_poisson(y, trials * x)
        misses = _log_poisson(failures, trials * (1 - x))
        return hits + misses - _log_poisson(trials, trials)
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(failures + 1)
    logs = jnp.log1p(-jnp.where(x == 1, 0, x))
    misses = jnp.where(x == 1, -jnp.inf, failures * logs)
    return ways + _times_log(y, x) + jnp.where(failures > 0, misses, 0)


def _log_pooled(*arguments: Values) -> Values:
    """The log probability of `y` in `trials` reads of a `pool` from a population at `x`.

    A pool that is too large for the sum is taken as a mixture of the largest that is not,
    and of the population itself. That has the right mean and variance.
    """
    rank = max(map(jnp.ndim, arguments))
    y, trials, pool, x = (jnp.array(a, float_type(), ndmin=rank) for a in arguments)
    frequencies, chances = pool_frequencies(jnp.clip(pool, 1, LARGEST_POOL), x)
    reads = jnp.exp(_log_binomial(y[..., None], trials[..., None], frequencies))
    pooled = jnp.einsum("...k,...k->...", reads, chances, precision="highest")
    share = jnp.minimum(LARGEST_POOL / pool, 1)
    total = share * pooled + (1 - share) * jnp.exp(_log_binomial(y, trials, x))
    return jnp.log(jnp.maximum(total, by_precision(1e-300, 1e-36)))


class BinomialNoise(Noise):
    """A number of successes, each with the state as its probability.

        p(y | x) = B(y | n, x) = C(n, y) xʸ (1 − x)ⁿ⁻ʸ

    With a `pool`, the trials are reads of P chromosomes that were drawn from the population:

        p(y | x) = Σₖ B(k | P, x) B(y | n, k/P)

    Args:
        trials: n, such as the depth of reads: one number, or one for each observation.
        pool: P, likewise. It is twice the number of diploid individuals. Above 2,000, the
            law is approximated by one with the same mean and variance.

    Example:
        >>> print(f"{dme.BinomialNoise(2).log_prob(1.0, 0.5):.3f}")
        -0.693
        >>> print(f"{dme.BinomialNoise(2, pool=2).log_prob(1.0, 0.5):.3f}")
        -1.386
    """

    trials: Values
    pool: Values | None
    positive = ("pool",)
    fixed = ("trials",)
    states = (0.0, 1.0)
    rule = "a count from zero to its number of trials"

    def __init__(self, trials: ArrayLike, pool: ArrayLike | None = None) -> None:
        self.trials = noise_field(trials, "trials", or_zero=True)
        self.pool = None if pool is None else noise_field(pool, "pool")
        seen = concrete_value(self.pool) if eqx.is_array(self.pool) else None
        if seen is not None and (seen < 1).any():
            raise ValueError("pool is under 1. Give the number of chromosomes in it.")

    def log_prob(self, y: Values, x: Values) -> Values:
        if self.pool is None:
            return _log_binomial(y, self.trials, x)
        return _log_pooled(y, self.trials, self.pool, x)

    def sample(self, key: PRNGKeyArray, x: Values) -> Values:
        if self.pool is not None:
            key, first, second = jax.random.split(key, 3)
            # A fitted pool need not be whole, so it is rounded up or down at random.
            pool = jnp.floor(self.pool + jax.random.uniform(first, jnp.shape(x)))
            x = jax.random.binomial(second, pool, x) / pool
        return jax.random.binomial(key, self.trials, x).astype(float_type())

    def state_for(self, y: Values) -> Values:
        return y / self.trials

    def observed_moments(self, mean: Values, variance: Values) -> MeanAndVariance:
        if self.pool is not None:
            variance = variance + (mean * (1 - mean) - variance) / self.pool
        per_trial = mean * (1 - mean) + (self.trials - 1) * variance
        return self.trials * mean, self.trials * per_trial

    def terms(self, y: Scalar) -> dict[str, Scalar] | None:
        return {"log x": y, "log(1−x)": self.trials - y} if self.pool is None else None

    def is_possible(self, y: Values) -> Bool[Array, "..."]:
        # Frequencies given in place of counts would otherwise pass for very rare alleles.
        return (y >= 0) & (y <= self.trials) & (abs(y - y.round()) < 1e-3)
