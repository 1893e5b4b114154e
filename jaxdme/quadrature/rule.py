"""The trapezoid rule under a sinh map, around one centre or several.

    y(u) = centre + width · sinh(u + warp · u³)        ∫ f dy ≈ h Σ y′(uᵢ) f(y(uᵢ))

The uᵢ are evenly spaced by h. For a smooth integrand that decays, the error falls
exponentially with the number of nodes. Several centres each get such a rule, and share
the integrand by a partition of unity.

References:
    Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.precision import float_type
from .._core.types import Flag, Scalar

# How sharply each centre's grid hands over to its neighbour's.
_PARTITION_POWER = 4
# The map is sinh(u + _WARP·u³). A far tail is a plain exponential, and needs few nodes.
_WARP = 1 / 150
# The even nodes and the odd nodes are two coarser rules. If they differ by this share of
# the total, the law has features that are about as narrow as the spacing.
_MOST_IMBALANCE = 0.05


class Coverage(NamedTuple):
    """What the nodes must reach.

    They cover y until the log density, times the `power` of x and times
    exp(`singular` · |y|) towards each end, has fallen by `depth`.
    """

    depth: float
    power: int
    singular: tuple[Scalar | float, Scalar | float] = (0.0, 0.0)


class Placement(NamedTuple):
    """Where a law is, in the coordinate y.

    Attributes:
        origin: The place from which `centres`, `low` and `high` are measured.
        centres: Those of the rules, usually one on each mode.
        widths: For each centre, the distance within which its nodes are about evenly spaced.
        low: With `high`, the ends of the range that the nodes cover.
        found: False if the law has no mode, or a tail that never falls off.
    """

    origin: Scalar
    centres: Float[Array, " k"]
    widths: Float[Array, " k"]
    low: Scalar
    high: Scalar
    found: Flag


class Rule(NamedTuple):
    """∫ f dy ≈ Σ weights · f(origin + offsets)."""

    origin: Scalar
    offsets: Float[Array, " n"]
    weights: Float[Array, " n"]
    found: Flag

    @property
    def points(self) -> Float[Array, " n"]:
        """The nodes. For a narrow law they have fewer digits than `offsets` have."""
        return self.origin + self.offsets


def around(origin: Scalar, width: Scalar, low: Scalar, high: Scalar) -> Placement:
    """The placement of a law with one mode, from offset `low` to offset `high`."""
    found = jnp.isfinite(origin + width + low + high)
    centres = jnp.zeros_like(origin)[None]
    return Placement(origin, centres, width[None], low, high, found)


def make_rule(placement: Placement, nodes: int) -> Rule:
    """The rule with `nodes` nodes for each centre of a placement.

    No gradient flows through their positions. The integral does not depend on those, so its
    derivative is the same rule applied to the integrand's derivative.
    """
    origin, centres, widths, low, high, found = lax.stop_gradient(placement)
    distances = jnp.stack([low, high])[:, None] - centres[None, :]
    ends = warped = jnp.arcsinh(distances / widths[None, :])
    for _ in range(2):  # Newton's method undoes the warp, erring outwards.
        ends -= (ends + _WARP * ends**3 - warped) / (1 + 3 * _WARP * ends**2)
    spacing = (ends[1] - ends[0])[:, None] / nodes
    # Centres that coincide interleave their nodes, and so act as one finer grid.
    same = (centres[:, None] == centres[None, :]).astype(float_type())
    phase = (jnp.sum(jnp.tril(same), axis=1) - 0.5) / jnp.sum(same, axis=1)
    index = np.arange(nodes, dtype=float_type())[None, :]
    u = ends[0, :, None] + spacing * (index + phase[:, None])
    # One exponential gives both the sinh for the offsets and the cosh for the weights.
    growth = jnp.exp(u + _WARP * u**3)
    # The maximum keeps XLA from making this a second exponential.
    decay = 1 / jnp.maximum(growth, 0)
    offsets = centres[:, None] + widths[:, None] * (growth - decay) / 2
    steps = widths[:, None] * spacing * (1 + 3 * _WARP * u**2)
    weights = steps * (growth + decay) / 2
    if len(centres) > 1:
        weights *= _partition(offsets, centres, widths)
    return Rule(origin, offsets.ravel(), weights.ravel(), found)


def _partition(offsets: Float[Array, "k n"], centres: Array, widths: Array) -> Array:
    """A smooth partition of unity that gives each place to the finest grid there.

    A grid's spacing at y is about √((y − centre)² + width²), times a constant.
    """
    own = (offsets - centres[:, None]) ** 2 + widths[:, None] ** 2
    total = sum(
        (own / ((offsets - centres[j]) ** 2 + widths[j] ** 2)) ** _PARTITION_POWER
        for j in range(len(centres))
    )
    return 1 / jnp.asarray(total)


def well_resolved(weights: Array, axis: int = -1) -> Bool[Array, ""]:
    """Whether the even nodes of a rule carry about as much of a law as the odd ones.

    Each half is a coarser rule, whose error is about the square root of the whole one's.
    """
    rows = jnp.moveaxis(weights, axis, 0)
    imbalance = jnp.abs(jnp.sum(rows[::2], axis=0) - jnp.sum(rows[1::2], axis=0))
    return jnp.all(imbalance < _MOST_IMBALANCE * jnp.sum(rows, axis=0))
