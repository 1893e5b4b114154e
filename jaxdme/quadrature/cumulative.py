"""The distribution function and the quantiles of a smooth density.

The range is split into panels, with a Gauss-Legendre rule on each:
∫ f ≈ length · Σ weights · f(start + length · nodes).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import small
from .._core.arrays import safe_divide
from .._core.precision import float_type
from .._core.types import Values

Integrand = Callable[[Values], Values]

# A panel lies between two nodes of a rule that resolves the density, so few points do.
_PANEL_POINTS = 4
# The density is nearly constant in a panel, so Newton's method starts close to its root.
_NEWTON_STEPS = 4


def gauss_legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return ((nodes + 1) / 2).astype(float_type()), (weights / 2).astype(float_type())


def _integrate_panels(f: Integrand, start: Values, stop: Values) -> Values:
    """∫ f from each `start` to its `stop`. `f` maps a vector to a vector."""
    nodes, weights = gauss_legendre(_PANEL_POINTS)
    length = (stop - start).ravel()
    at = start.ravel()[None, :] + length[None, :] * nodes[:, None]
    values = f(at.ravel()).reshape(at.shape)
    return (length * small.combine(jnp.asarray(weights), values)).reshape(start.shape)


class Cumulative:
    """The distribution function of a density that is smooth between `edges`.

    The density need not be normalised. `running` is its integral up to each edge.
    """

    def __init__(self, density: Integrand, edges: Float[Array, " n"]) -> None:
        self.density = density
        self.edges = edges
        masses = _integrate_panels(density, edges[:-1], edges[1:])
        self.running = jnp.concatenate([jnp.zeros_like(masses[:1]), jnp.cumsum(masses)])

    def __call__(self, y: Values) -> Values:
        """The probability below each y: that of the panels before it, and part of its own."""
        y = jnp.clip(y, self.edges[0], self.edges[-1])
        panel = _panel_of(self.edges, y)
        rest = _integrate_panels(self.density, self.edges[panel], y)
        return jnp.clip((self.running[panel] + rest) / self.running[-1], 0, 1)

    def inverse(self, q: Values) -> Values:
        """The quantile, by Newton's method within its panel."""
        target = q * self.running[-1]
        panel = _panel_of(self.running, target)
        start = self.edges[panel]
        stop = self.edges[panel + 1]
        wanted = target - self.running[panel]

        def newton(_: int, y: Values) -> Values:
            excess = _integrate_panels(self.density, start, y) - wanted
            y -= safe_divide(excess, self.density(y.ravel()).reshape(y.shape))
            # `clip` would halve the derivative of a root that lies on a panel's edge.
            return jnp.where(y < start, start, jnp.where(y > stop, stop, y))

        mass = self.running[panel + 1] - self.running[panel]
        guess = start + (stop - start) * jnp.clip(safe_divide(wanted, mass), 0, 1)
        # The derivatives of Newton's iteration converge along with its values.
        return lax.fori_loop(0, _NEWTON_STEPS, newton, lax.stop_gradient(guess))


def _panel_of(edges: Float[Array, " n"], value: Values) -> Values:
    """The index of the panel that holds each value, or else of the nearest one."""
    index = jnp.searchsorted(edges, value, side="right") - 1
    return jnp.clip(index, 0, len(edges) - 2)
