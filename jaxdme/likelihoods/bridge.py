"""The transition density over a short time, by expanding around a Brownian bridge.

In z = ∫dx/g the noise is constant and the drift is some b(z). By Girsanov's theorem

    p = (normal density of Δz) · exp(∫b dz) · ⟨exp(−∫V dt)⟩ / g,   V = (b² + b′)/2,

where the average is over Brownian bridges. Its first two cumulants are taken around
the straight line from x₀ to x₁. The result is a logarithm throughout, so it holds far into
the tails, where the density on a grid is smaller than that grid's error.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._core import small
from .._core.arrays import as_float
from .._core.types import Scalar
from ..processes import Interval
from ..quadrature.cumulative import gauss_legendre

# Gauss-Legendre nodes along the straight line.
_POINTS = 8
# Weights in the estimate of the error. The bending term is exact where V is linear, so
# it counts mostly through V's curvature.
_BENDING_WITH_CURVATURE = 20
_BENDING_ALONE = 1 / 20
_TOUCHING = 10


def bridge_log_density(
    drift: Callable[[Scalar, Scalar], Scalar],
    variance: Callable[[Scalar], Scalar],
    interval: Interval,
    x0: Scalar,
    x1: Scalar,
    h: Scalar,
) -> tuple[Scalar, Scalar]:
    """log p(x1 after a time h | x0), and how far that may be off.

    `drift(s, x)` is a(x) at the share s of that time, and `variance(x)` is g². Beyond the
    straight line's own terms, `wandering` is the mean effect of V's curvature on a bridge,
    and `bending` is half the variance that V's slope gives to ∫V dt.
    """

    def g(x: Scalar) -> Scalar:
        return jnp.sqrt(variance(x))

    def along_z(f: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
        """df/dz = g df/dx."""
        return lambda x: jax.jvp(f, (x,), (g(x),))[1]

    def terms(x: Scalar, s: Scalar) -> tuple:
        """b, V, V′ and V″ at a point of the line."""

        def b(x: Scalar) -> Scalar:
            return (drift(s, x) - along_z(g)(x) / 2) / g(x)

        def potential(x: Scalar) -> Scalar:
            return (b(x) ** 2 + along_z(b)(x)) / 2

        force = along_z(potential)
        # A drift that changes in time bends the likeliest path as a slope of V does.
        _, change = jax.jvp(lambda s: drift(s, x), (s,), (1 / h,))
        return b(x), potential(x), force(x) + change / g(x), along_z(force)(x)

    # The quadrature is even in y, the domain's map to the whole line. `speed` is dz/dy.
    nodes, weights = gauss_legendre(_POINTS)
    y0 = interval.to_line(x0)
    dy = interval.to_line(x1) - y0
    x = interval.from_line(y0 + dy * as_float(nodes))
    speed = interval.stretch(x) / jax.vmap(g)(x)
    mean_speed = jnp.sum(weights * speed)
    dz = dy * mean_speed
    speed /= mean_speed
    running = _running_integral()
    s = small.apply(running, speed)  # the share of the way, in z
    ds = weights * speed
    b, v, slope, curvature = jax.vmap(terms)(x, s)
    # The slope of V, summed along the line, is the pull that bends the likeliest path.
    pull = small.apply(running, speed * slope)
    wandering = -(h**2) * jnp.sum(ds * curvature * s * (1 - s)) / 2
    bending = h**3 * jnp.sum(ds * (pull - jnp.sum(ds * pull)) ** 2) / 2
    value = -(dz**2) / (2 * h) - jnp.log(2 * np.pi * h * variance(x1)) / 2
    value += dz * jnp.sum(ds * b) - h * jnp.sum(ds * v) + wandering + bending

    error = jnp.abs(wandering) * (1 + _BENDING_WITH_CURVATURE * bending)
    error += _BENDING_ALONE * bending
    # The bridges ignore an end of the domain, which matters if they are likely to touch it.
    for end in interval.finite_ends():
        room = (x0 - end.at) * (x1 - end.at) / (g(x0) * g(x1) * h)
        error += _TOUCHING * jnp.exp(-2 * room * _flatness(variance, x0, end.at))
    return value, error


def _flatness(variance: Callable[[Scalar], Scalar], x: Scalar, end: float) -> Scalar:
    """The square of the distance to `end` in z, over that of its first guess (x − end)/g(x).

    If g² goes as the power k of the distance, that ratio is 1/(1 − k/2)².
    """
    halved = jnp.log2(variance(x) / variance((x + end) / 2))
    return 1 / (1 - jnp.clip(halved, 0, 1.5) / 2) ** 2


def _running_integral() -> jax.Array:
    """The matrix from values at the nodes to their interpolant's integral up to each node."""
    nodes = (np.polynomial.legendre.leggauss(_POINTS)[0] + 1) / 2
    powers = np.arange(1, _POINTS + 1)
    integrals = nodes[:, None] ** powers / powers
    return as_float(integrals @ np.linalg.inv(np.vander(nodes, increasing=True)))
