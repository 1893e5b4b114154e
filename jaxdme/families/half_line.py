"""Where to put nodes for a law ∝ exp(a x − b x²/2) x^(c−1) on x > 0, in closed form.

In y = log x, the log density falls from its mode x₀ by

    c (u − 1 − log u) + (b x₀²/2) (u − 1)²        u = x/x₀

Neither term is negative, so each alone bounds the range that the nodes must cover.
"""

import jax.numpy as jnp

from .._core.types import Scalar
from ..quadrature.rule import Coverage, Placement, around
from ..quadrature.search import WIDEST_MAPPED, WIDTH_IN_SD


def place(a: Scalar, b: Scalar, c: Scalar, coverage: Coverage) -> Placement:
    """The placement in y = log x."""
    # Three integrands are followed, each the law times a power of x. The most singular sets
    # the lower end, and the highest power the upper. That of the mean sets the centre, as it
    # lies in the bulk even when c is small.
    extra = [-coverage.singular[0], 1, coverage.power]
    powers = c + jnp.stack([power + 0 * c for power in extra])
    # A low tail still holds mass if it is long.
    depth = coverage.depth + jnp.log1p(1 / powers[0])
    root = jnp.sqrt(a**2 + 4 * b * powers)
    modes = jnp.where(a > 0, (a + root) / (2 * b), 2 * powers / (root - a))
    quadratic = b * modes**2 / 2
    width = WIDTH_IN_SD / jnp.sqrt(powers[1] + 2 * quadratic[1])

    # How far from the mode each term alone has fallen by `depth`.
    by_power = depth / powers + jnp.sqrt(2 * depth / powers)
    by_square = jnp.sqrt(depth / quadratic)
    below = jnp.minimum(by_power[0], -jnp.log1p(-jnp.minimum(by_square[0], 1)))
    # Below u = exp(−3), (u − 1)² is over 0.9.
    by_both = jnp.maximum(3, 1 + (depth - 0.9 * quadratic[0]) / powers[0])
    below = jnp.minimum(below, by_both)
    above = jnp.log1p(jnp.minimum(by_power[2], by_square[2]))

    centres = jnp.log(modes)
    low = centres[0] - centres[1] - below
    high = centres[2] - centres[1] + above
    placement = around(centres[1], jnp.minimum(width, WIDEST_MAPPED), low, high)
    return placement._replace(found=placement.found & (powers[0] > 0) & (b >= 0))
