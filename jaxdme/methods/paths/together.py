"""One step of dx = G(x) dW, for all the variables at once.

Away from the ends it is Platen's explicit scheme of weak order two (Kloeden and Platen 1992,
"Numerical Solution of Stochastic Differential Equations", section 15.1). Beside an end at
which its noise vanishes, a variable is drawn from a law with the right mean and variance
that cannot cross that end (Andersen 2008, "Simple and efficient simulation of the Heston
stochastic volatility model", J. Comput. Finance 11). Any other end is a mirror.
"""

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core import small
from ..._core.arrays import as_float, safe_sqrt
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.types import Scalar, States
from .schemes import random_bits, uniform

# For each path, the matrix G; or its diagonal, if each variable has a noise of its own.
Volatilities = Float[Array, "paths k *w"]
Normals = Float[Array, "paths w"]

# A variance below this, in float64 and in float32, is that of a noise that vanishes at an end.
_NO_NOISE = 1e-100, 1e-25
# So is one below this share of the path's variance before the step.
_VANISHED = 1e-4
# A variable is near an end within this many standard deviations of a step.
_NEAR = 4.0
# Above this ratio of a step's variance to the squared distance, it may reach the end.
_MAY_REACH = 1.5
# A variable whose squared distance is under this share of that variance has arrived.
_ARRIVED = 1e-9


def normals_for(volatility: Callable, x: States, key: PRNGKeyArray) -> Normals:
    """A standard normal number for each path and each noise.

    They are made in float32, which is twice as fast and has digits to spare.
    """
    count = jax.eval_shape(volatility, x[0]).shape[-1]
    u = uniform(key, (len(x), count)).astype(jnp.float32)
    return 2**0.5 * lax.erf_inv(u).astype(float_type())


def move_together(
    scheme: str, shared: tuple, x: States, h: Scalar, xi: Normals, key: PRNGKeyArray
) -> States:
    """The states `x` after the noise `xi` has acted for a time `h`.

    `shared` holds the function G and the domain.
    """
    volatility, domain = shared
    low, high = bounds = as_float(domain).T[:, None, :]
    margins = jnp.abs(bounds) * epsilon() + by_precision(1e-300, 1e-36)
    margins = jnp.where(jnp.isfinite(margins), margins, 0)

    def at(x: States) -> Volatilities:
        """G is taken just inside the domain, where its gradient is finite."""
        return jax.vmap(volatility)(jnp.clip(x, low + margins[0], high - margins[1]))

    first = at(x)
    root = safe_sqrt(h)
    kick = change = _apply(first, xi)
    if scheme != "euler":
        change += _platen_terms(lambda way: at(x + root * way), first, xi, key)
    moved = x + root * change
    if not np.isfinite(domain).any():
        return moved

    mirrored = jnp.clip(2 * jnp.clip(moved, low, high) - moved, low, high)
    is_lower = x - low < high - x
    room = jnp.minimum(x - low, high - x)
    variance = _variances(first)
    is_near = room**2 <= _NEAR**2 * h * variance
    is_near &= (room > 0) | (variance > by_precision(*_NO_NOISE))

    def redrawn() -> States:
        end = jnp.where(is_near, jnp.where(is_lower, low, high), x)
        there = _variances(at(lax.stop_gradient(end)))
        vanishes = is_near & (there <= _VANISHED * variance)
        inward = jnp.where(is_lower, 1.0, -1.0)
        spread = jnp.where(vanishes, variance, 1)
        normal = inward * kick * lax.rsqrt(spread)
        distance = _never_negative(jnp.where(vanishes, room, 1), h * spread, normal)
        return jnp.where(
            vanishes, jnp.clip(end + inward * distance, low, high), mirrored
        )

    # Under `vmap` the branch is still skipped if no member of the batch needs it.
    moved = lax.cond(eqxi.unvmap_any(jnp.any(is_near)), redrawn, lambda: mirrored)
    return jnp.where((room == 0) & ~is_near, x, moved)


def _never_negative(mean: States, variance: States, normal: States) -> States:
    """Andersen's draw with this mean and variance, which rises with the standard `normal`.

    It is the square of a normal variable, or for a small mean either zero or exponential.
    """
    is_left = mean**2 > _ARRIVED * variance
    mean = jnp.where(is_left, mean, 1)
    ratio = jnp.where(is_left & (variance > 0), variance / mean**2, 1)
    inverse = 2 / jnp.minimum(ratio, _MAY_REACH)
    offset = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    squared = (jnp.sqrt(offset) + normal) ** 2 / (1 + offset)
    survival = 2 / (1 + ratio)
    beyond = erfc(jnp.clip(normal, -8, 8) / 2**0.5) / 2
    exponential = jnp.maximum(jnp.log(survival / beyond), 0) / survival
    factor = jnp.where(ratio > _MAY_REACH, exponential, squared)
    return jnp.where(is_left, mean * jnp.where(variance > 0, factor, 1), 0)


def _platen_terms(
    displaced: Callable, first: Volatilities, xi: Normals, key: PRNGKeyArray
) -> States:
    """What the change of G along each noise adds to a step, over √h.

    `first` is G(x), and `displaced(v)` is G(x + √h v). Random signs stand in for the Lévy
    areas. Separate noises are all displaced at once, each with a random sign. That costs
    the same for any number of them, and is of second order if none reads another variable.
    """
    paths, count = xi.shape
    if first.ndim == 2:
        signs = _signs(key, xi.shape)
        ahead, behind = displaced(signs * first), displaced(-signs * first)
        bend = (ahead + behind - 2 * first) * xi
        return (bend + signs * (ahead - behind) * (xi**2 - 1)) / 4
    signs = jnp.triu(_signs(key, (paths, count, count)), 1)
    areas = signs - signs.swapaxes(1, 2) - jnp.eye(count)[None]
    doubles = xi[:, :, None] * xi[:, None, :] + areas

    def add(total: States, along: tuple[States, Array]) -> tuple[States, None]:
        column, double = along
        ahead, behind = displaced(column), displaced(-column)
        total += _apply(ahead + behind - 2 * first, xi) + _apply(ahead - behind, double)
        return total, None

    each = jnp.moveaxis(first, 2, 0), jnp.moveaxis(doubles, 1, 0)
    return lax.scan(add, jnp.zeros_like(first[..., 0]), each)[0] / 4


def _signs(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return 2 * (random_bits(key, shape) >> 31).astype(float_type()) - 1


def _apply(matrices: Volatilities, vectors: Normals) -> States:
    """G ξ for each path."""
    if matrices.ndim == 2:
        return matrices * vectors
    return small.combine(vectors.T[..., None], jnp.moveaxis(matrices, 2, 0))


def _variances(matrices: Volatilities) -> States:
    """The diagonal of G Gᵀ for each path."""
    return matrices**2 if matrices.ndim == 2 else small.row_sums(matrices**2)
