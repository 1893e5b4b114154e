"""Exponential growth in a noisy environment."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.stats import norm

from .._core.types import Points, Scalar, Vector
from .general_process import GeneralProcess


class GeometricBrownian(GeneralProcess):
    """dx = mu x dt + sigma x dW, whose logarithm drifts at the rate mu − sigma²/2.

    It has no stationary law. From a point its law is log-normal, so DME is exact, and so
    is the likelihood of an exact series.

    Example:
        >>> forces = {"mu": 0.1, "sigma": 0.2}
        >>> growth = dme.solve(dme.GeometricBrownian(), forces, [0, 10], dme.Point(1.0))
        >>> print(f"{growth.mean[-1]:.3f}")  # exp(mu t)
        2.718
    """

    force_names = ("mu", "sigma")
    domain = (0.0, jnp.inf)
    positive = ("sigma",)
    regular_ends = True
    is_log_normal = True

    def drift_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return alpha[0] * x

    def variance_at(self, alpha: Vector, x: Scalar) -> Scalar:
        return (alpha[1] * x) ** 2

    def exact_transitions(self) -> Callable[..., Points]:
        return _log_transition


def _log_transition(alpha: Vector, x0: Points, x1: Points, dt: Points) -> Points:
    """The log-normal density of x₁ a time `dt` after x₀. Zero is never reached or left."""
    mu, sigma = alpha
    inside = (x0 > 0) & (x1 > 0)
    start = jnp.where(inside, x0, 1)
    end = jnp.where(inside, x1, 1)
    change = (mu - sigma**2 / 2) * dt
    value = norm.logpdf(jnp.log(end / start), change, sigma * jnp.sqrt(dt))
    return jnp.where(inside, value - jnp.log(end), jnp.where(x0 == x1, 0, -jnp.inf))
