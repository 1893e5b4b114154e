"""Laws that are made of a finite list of states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.arrays import as_float, safe_divide
from .._core.types import ArrayLike, Points, Scalar, State, States, Values
from ..quadrature.linear_cdf import LinearCdf
from .base import Law, compiled

# Silverman's rule of thumb for a flat window: its half width, over sd · n^(−1/5).
_WINDOW = 1.84
# Weighted states are smoothed over this share of their standard deviation.
_SMOOTHING = 0.2


class Point(Law):
    """A state that is known exactly: the law δ(x − x₀).

    Args:
        x: The state x₀: a number, or one for each variable.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> print(solution.variance.round(3))
        [0.    0.432 0.491]
    """

    x: Values
    is_discrete = True

    def __init__(self, x: ArrayLike) -> None:
        self.x = as_float(x, "Point's x")

    def nodes(self) -> tuple[Values, Points]:
        return self.x[None], jnp.ones(1, self.x.dtype)

    @compiled
    def density(self, x: Any) -> Values:
        return jnp.where(x == self.x, jnp.inf, 0.0)

    @compiled
    def cdf(self, x: Any) -> Values:
        return (x >= self.x).astype(x.dtype)

    @compiled
    def quantile(self, q: Any) -> Values:
        return jnp.broadcast_to(self.x, q.shape)

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        return jnp.broadcast_to(self.x, shape + self.x.shape)


class Samples(Law):
    """Equally likely states, (1/n) Σ δ(x − xᵢ): a start, or the `final` of an ensemble.

    Args:
        xs: The n states xᵢ, along the first axis.

    Example:
        >>> print(dme.Samples([1.0, 2.0, 6.0, 7.0]).cdf(2.5))
        0.5
    """

    xs: Float[Array, "n ..."]
    is_discrete = True

    def __init__(self, xs: ArrayLike) -> None:
        self.xs = as_float(xs, "Samples' xs")
        if self.xs.ndim == 0 or len(self.xs) == 0:
            raise ValueError(
                f"Samples takes a list of states, but xs has shape {self.xs.shape}. "
                "For one state, use Point."
            )

    def nodes(self) -> tuple[Values, Points]:
        return self.xs, jnp.full(len(self.xs), 1 / len(self.xs), self.xs.dtype)

    @compiled
    def density(self, x: Any) -> Values:
        """The share of samples in a window around x, over its width."""
        half = _WINDOW * jnp.std(self.xs) * len(self.xs) ** -0.2
        share = self.cdf(x + half) - self.cdf(x - half)
        return safe_divide(share, 2 * half, jnp.where(x == self.xs[0], jnp.inf, 0.0))

    @compiled
    def cdf(self, x: Any) -> Values:
        below = jnp.searchsorted(jnp.sort(self.xs), x, side="right")
        return below.astype(x.dtype) / len(self.xs)

    @compiled
    def quantile(self, q: Any) -> Values:
        return jnp.quantile(self.xs, q.ravel()).reshape(q.shape)

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        return self.xs[jax.random.randint(key, shape, 0, len(self.xs))]

    def starts(self, key: PRNGKeyArray, count: int) -> States:
        """Every sample starts as many paths as every other, as far as the count allows."""
        repeats, rest = divmod(count, len(self.xs))
        extra = jax.random.choice(key, len(self.xs), (rest,), replace=False)
        return jnp.concatenate([jnp.repeat(self.xs, repeats, axis=0), self.xs[extra]])


class WeightedStates(Law):
    """States with unequal probabilities, such as the nodes of another law.

    For one variable, the density and the cdf are smoothed by a normal kernel. The states
    are first drawn towards their mean, so that the smoothing keeps the mean and the
    variance.
    """

    states: Float[Array, "n ..."]
    weights: Points
    is_discrete = True

    def nodes(self) -> tuple[Values, Points]:
        return self.states, self.weights

    @compiled
    def density(self, x: Any) -> Values:
        return self._smoothed(norm.pdf, x)

    @compiled
    def cdf(self, x: Any) -> Values:
        return self._smoothed(norm.cdf, x)

    @compiled
    def quantile(self, q: Any) -> Values:
        mean, variance = self.moments()
        x = mean + jnp.sqrt(variance) * jnp.sinh(jnp.linspace(-3, 3, 401))
        return LinearCdf(x, self.cdf(x)).quantile(q)

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        chosen = jax.random.choice(key, len(self.weights), shape, p=self.weights)
        return self.states[chosen]

    def _smoothed(self, kernel: Callable, x: Values) -> Values:
        """The weighted sum of `kernel(x, centre, width)` over the states, at each of `x`."""
        mean, variance = self.moments()
        centres = mean + (1 - _SMOOTHING**2) ** 0.5 * (self.states - mean)
        width = _SMOOTHING * jnp.sqrt(variance) + 1e-30
        values = lax.map(lambda x: self.weights @ kernel(x, centres, width), x.ravel())
        return values.reshape(x.shape)


def law_of(f: Callable[[State], Scalar], law: Law) -> Law:
    """The law of f(x), on the nodes of the law of x. A `Point` or `Samples` stays one."""
    if (own := law.image(f)) is not None:
        return own
    x, weights = law.nodes()
    values = jax.vmap(f)(x)
    if isinstance(law, Point):
        return Point(values[0])
    if isinstance(law, Samples):
        return Samples(values)
    return WeightedStates(values, weights)


def marginal_of(law: Law, variable: int) -> Law:
    """The law of one of several variables."""
    own = law.marginal(variable)
    return law_of(lambda x: x[variable], law) if own is None else own
