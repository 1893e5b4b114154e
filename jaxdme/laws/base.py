"""The contract of a probability law."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core import cache
from .._core.arrays import as_argument, concrete_value
from .._core.precision import at_full_precision, epsilon, float_type
from .._core.program import compile_afresh
from .._core.types import ArrayLike, Points, Scalar, States, Values
from .._core.user_functions import written_for_jax

F = TypeVar("F", bound=Callable)


def as_probability(q: ArrayLike) -> Values:
    """A user's `q` as an array, refused if it is not between 0 and 1."""
    values = as_argument(q, "q")
    seen = concrete_value(values)
    if seen is not None and not ((seen >= 0) & (seen <= 1)).all():
        raise ValueError(f"q = {seen} is not a probability. Give q between 0 and 1.")
    return values


# How a law's methods check and convert their arguments, by the argument's name.
_CONVERTERS: dict[str, Callable] = {
    "x": lambda x: as_argument(x, "x"),
    "q": as_probability,
    "shape": lambda shape: (shape,) if isinstance(shape, int) else tuple(shape),
}


def compiled(method: F) -> F:
    """Compile a law's method, and check and convert its `x`, `q` or `shape` first."""
    jitted = cache.small_jit(at_full_precision(method))
    signature = inspect.signature(method)

    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        for name in given.keys() & _CONVERTERS.keys():
            given[name] = _CONVERTERS[name](given[name])
        return jitted(*given.values())

    return cast(F, wrapper)


class Law(eqx.Module):
    """The law of the state at one time. Any law can be the `initial` of a solve.

    Expectations are sums over its nodes: ⟨f⟩ = Σ wᵢ f(xᵢ). To write your own, define
    `nodes`, `density`, `cdf` and `quantile`. The rest follows from those.

    Attributes:
        is_discrete: Whether the law is made of its nodes, and has no true density.

    Example:
        >>> law = dme.OrnsteinUhlenbeck(sigma=1.0).stationary({"mu": 1.0, "beta": 1.0})
        >>> print(f"{law.mean:.3f} {law.variance:.3f} {law.cdf(1.0):.3f}")
        1.000 0.500 0.500
    """

    is_discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def nodes(self) -> tuple[Values, Points]:
        """States xᵢ and probabilities wᵢ that average smooth functions as the law does."""

    @abc.abstractmethod
    def density(self, x: Any) -> Values:
        """The probability per unit of the state, at each of `x`."""

    @abc.abstractmethod
    def cdf(self, x: Any) -> Values:
        """The probability of a state at or below each of `x`."""

    @abc.abstractmethod
    def quantile(self, q: Any) -> Values:
        """The state at or below which lies each probability in `q`."""

    @property
    def mean(self) -> Scalar:
        """⟨x⟩."""
        return self.moments()[0]

    @property
    def variance(self) -> Scalar:
        """⟨(x − ⟨x⟩)²⟩."""
        return self.moments()[1]

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        """The mean and the variance."""
        x, weights = self.nodes()
        weights = weights.reshape(-1, *[1] * (x.ndim - 1))
        mean = jnp.sum(weights * x, axis=0)
        # A second pass removes the first one's rounding, which grows with the offset.
        mean += jnp.sum(weights * (x - mean[None]), axis=0)
        return mean, jnp.sum(weights * (x - mean[None]) ** 2, axis=0)

    def extent(self) -> Values:
        """States that all lie in a domain only if the law does, for checking a start.

        By default they are the nodes, which are made NaN if a weight is.
        """
        x, weights = self.nodes()
        return x + 0 * jnp.sum(weights)

    def marginal_moments(self) -> tuple[Values, Values]:
        """The mean and the variance of each of k variables."""
        mean, variance = Law.moments(self)
        return mean.reshape(-1), variance.reshape(-1)

    def covariances(self, rough: bool = False) -> Values:
        """The covariance of each pair of k variables, with shape (k, k).

        With `rough`, a law that does not hold them gives its best guess.
        """
        x, weights = self.nodes()
        offsets = x.reshape(len(x), -1) - self.marginal_moments()[0][None]
        return (weights[:, None] * offsets).T @ offsets

    def marginal(self, variable: int) -> "Law | None":
        """The law of one of several variables, if it is known better than from the nodes."""
        return None

    def image(self, f: Callable[[Any], Scalar]) -> "Law | None":
        """The law of a function of the state, if it is known better than from the nodes."""
        return None

    def higher_moments(self) -> tuple[Scalar, Scalar]:
        """The third and fourth central moments."""
        x, weights = self.nodes()
        dx = x - jnp.sum(weights * x)
        return jnp.sum(weights * dx**3), jnp.sum(weights * dx**4)

    def expect(self, f: Callable[[Any], ArrayLike]) -> Values:
        """⟨f(x)⟩ for a smooth function of one state. For a probability, use `cdf`."""
        return compile_afresh(lambda law: expectation(law, f), self)(self)

    def average(self, name: str) -> Values:
        """An average that the model names, such as "load" or "frequencies"."""
        raise ValueError(f"There is no average called {name!r} here. Use expect(f).")

    @compiled
    def log_prob(self, x: Any) -> Values:
        """The logarithm of the density."""
        return jnp.log(self.density(x))

    def nodes_and_density(self, x: Points) -> tuple[Values, Points, Points]:
        """`nodes`, and the density at `x`. A subclass may share work between them."""
        return *self.nodes(), jnp.exp(self.log_prob(x))

    def log_likelihood(self, x: Scalar) -> Scalar:
        """The log-likelihood of seeing the state `x` exactly.

        It is the log density, or the log of the mass if there is an atom at `x`.
        """
        return self.log_prob(x)

    @compiled
    def entropy(self) -> Scalar:
        """The differential entropy, −⟨log density⟩."""
        x, weights = self.nodes()
        return -jnp.sum(weights * jnp.where(weights > 0, self.log_prob(x), 0))

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        """Independent draws, differentiable in the law's parameters."""
        return self.quantile(jax.random.uniform(key, shape, minval=epsilon() / 4))

    def starts(self, key: PRNGKeyArray, count: int) -> States:
        """The states from which `count` paths start."""
        return self.sample(key, count)


def expectation(law: Law, f: Callable[[Any], ArrayLike]) -> Values:
    """⟨f(x)⟩, for use inside compiled code."""
    x, weights = law.nodes()
    # A node without weight may lie where f overflows.
    used = (weights != 0).reshape(-1, *[1] * (x.ndim - 1))
    x = jnp.where(used, x, x[jnp.argmax(weights)][None])
    with written_for_jax("The function given to `expect`"):
        values = jax.vmap(lambda x: jnp.asarray(f(x), float_type()))(x)
    # A matrix product would add term by term, and lose float32's digits over many paths.
    return jnp.sum(weights.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)
