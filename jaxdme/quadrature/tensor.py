"""A product rule that follows a law in two or three dimensions.

    y(u) = centre + axes @ (c sinh u)

Each entry of u takes evenly spaced values, so this is the trapezoid rule of `rule` along
each axis. The centre is the law's mean, and axes @ axesᵀ is its covariance.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import as_float
from .._core.types import Scalar, State
from .search import without_nan

Axes = Float[Array, "k k"]
# In standard deviations: where the sinh map stops being linear, and how far it reaches.
_LINEAR = 2.5
_REACH = 32.0
# This share of the last covariance is added to the next, which keeps it positive definite
# even if one node has all the weight.
_KEPT_COVARIANCE = 1e-2
# Newton's method stops within a tenth of a standard deviation of the mode, or gives up.
_SQUARED_DISTANCE = 1e-2
_MOST_STEPS = 100
# At a saddle or on a plateau a curvature below this gives no width; any will do to start.
_LEAST_CURVATURE = 1e-24


class TensorRule(eqx.Module):
    """∫ f dy ≈ Σ exp(log_weights) · f(points)."""

    points: Float[Array, "n k"]
    log_weights: Float[Array, " n"]
    axes: Axes  # the columns are one standard deviation long
    shape: tuple[int, ...] = eqx.field(static=True)


def follow(
    log_density: Callable[[State], Scalar], dimension: int, count: int
) -> TensorRule:
    """A rule for a log density, with `count` nodes along each axis.

    It is centred on the mode, and then on the mean and covariance that a coarse rule finds.
    """
    height = without_nan(log_density)

    def recentre(_: int, frame: tuple[State, Axes]) -> tuple[State, Axes]:
        centre, axes = frame
        rule = _product(centre, axes, count // 2)
        weights = jax.nn.softmax(jax.vmap(height)(rule.points) + rule.log_weights)
        mean = weights @ rule.points
        centred = rule.points - mean[None]
        covariance = centred.T @ (centred * weights[:, None])
        return mean, jnp.linalg.cholesky(covariance + _KEPT_COVARIANCE * axes @ axes.T)

    centre, axes = lax.fori_loop(0, 2, recentre, _mode(log_density, dimension))
    return _product(centre, axes, count)


def _mode(log_density: Callable, dimension: int) -> tuple[State, Axes]:
    """The mode, and axes from the curvature there.

    It is found by Newton's method, taking the best of many lengths at each step.
    """
    lengths = as_float(np.append(0, 2.0 ** np.arange(4, -40, -1)))

    def step(state: tuple) -> tuple:
        _, count, y, _ = state
        # With the curvatures made positive, the step leads uphill from anywhere.
        values, vectors = jnp.linalg.eigh(-jax.hessian(log_density)(y))
        values = jnp.where(jnp.abs(values) > _LEAST_CURVATURE, jnp.abs(values), 1)
        axes = vectors * lax.rsqrt(values)[None]
        slope = axes.T @ jax.grad(log_density)(y)
        trials = y[None] + lengths[:, None] * (axes @ slope)[None]
        best = trials[jnp.argmax(jax.vmap(without_nan(log_density))(trials))]
        go_on = (slope @ slope > _SQUARED_DISTANCE) & (count + 1 < _MOST_STEPS)
        return go_on, count + 1, best, axes

    start = True, 0, jnp.zeros(dimension), jnp.eye(dimension)
    return lax.while_loop(lambda state: state[0], step, start)[2:]


def _product(centre: State, axes: Axes, count: int) -> TensorRule:
    """The rule with `count` nodes along each of the `axes`."""
    u, spacing = np.linspace(-1, 1, count, retstep=True)
    limit = np.arcsinh(_REACH / _LINEAR)
    mesh = np.meshgrid(*[limit * u] * len(centre), indexing="ij")
    grid = np.stack(mesh, axis=-1).reshape(-1, len(centre))
    log_steps = np.log(_LINEAR * limit * spacing * np.cosh(grid))
    log_weights = as_float(log_steps.sum(axis=1)) + jnp.linalg.slogdet(axes)[1]
    points = centre[None] + as_float(_LINEAR * np.sinh(grid)) @ axes.T
    return TensorRule(points, log_weights, axes, (count,) * len(centre))
