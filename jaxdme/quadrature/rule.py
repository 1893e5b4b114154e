"""The trapezoid rule under a sinh map, around one centre or several."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import Flag, Scalar, float_type

# How sharply each centre's grid hands over to its neighbour's.
_PARTITION_POWER = 4


class Coverage(NamedTuple):
    """What the nodes must reach.

    They cover y until the log density, times the `power` of x and times
    exp(`singular` · |y|) towards each end, has fallen by `depth`.
    """

    depth: float
    power: int
    singular: tuple[Scalar | float, Scalar | float] = (0.0, 0.0)


class Placement(NamedTuple):
    """Where a law is, in the coordinate y. Offsets are measured from `origin`."""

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


def around(origin: Scalar, width: Scalar, low: Scalar, high: Scalar) -> Placement:
    """The placement of a law with one mode, from offset `low` to offset `high`."""
    found = jnp.isfinite(origin + width + low + high)
    return Placement(
        origin, jnp.zeros_like(origin)[None], width[None], low, high, found
    )


def make_rule(placement: Placement, nodes: int) -> Rule:
    """`nodes` nodes for each centre. No gradient flows through their positions."""
    origin, centres, widths, low, high, found = lax.stop_gradient(placement)
    first = jnp.arcsinh((low - centres) / widths)[:, None]
    spacing = (jnp.arcsinh((high - centres) / widths)[:, None] - first) / nodes
    # Centres that coincide interleave their nodes, and so act as one finer grid.
    same = (centres[:, None] == centres[None, :]).astype(float_type())
    phase = (jnp.sum(jnp.tril(same), axis=1) - 0.5) / jnp.sum(same, axis=1)
    index = np.arange(nodes, dtype=float_type())[None, :]
    growth = jnp.exp(first + spacing * (index + phase[:, None]))
    offsets = centres[:, None] + widths[:, None] * (growth - 1 / growth) / 2
    weights = widths[:, None] * spacing * (growth + 1 / growth) / 2
    if len(centres) > 1:
        weights *= _share(offsets, centres, widths)
    return Rule(origin, offsets.ravel(), weights.ravel(), found)


def _share(
    offsets: Float[Array, "k n"],
    centres: Float[Array, " k"],
    widths: Float[Array, " k"],
) -> Float[Array, "k n"]:
    """A smooth partition of unity that gives each place to the finest grid there."""
    own = (offsets - centres[:, None]) ** 2 + widths[:, None] ** 2
    total = sum(
        (own / ((offsets - centres[j]) ** 2 + widths[j] ** 2)) ** _PARTITION_POWER
        for j in range(len(centres))
    )
    return 1 / jnp.asarray(total)
