"""From a law to the mass in each cell."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...laws import Law
from .implicit import Faces, Masses

# Stands in for the ratio of two rates, of which one is zero.
_LEAST_RATIO = 1e-18


def masses_of(law: Law, faces: Faces, nodes: Masses, last: Any = None) -> Masses:
    """A discrete law's states are split between the nearest `nodes`, keeping the mean.

    `last` is the index of the last node in use.
    """
    if not law.is_discrete:
        running = jnp.concatenate([jnp.zeros(1), law.cdf(faces), jnp.ones(1)])
        return without_negatives(jnp.diff(running))
    x, weights = law.nodes()
    below, share = nearest_nodes(x, nodes, last)
    masses = jnp.zeros_like(nodes).at[below].add(weights * (1 - share))
    return masses.at[below + 1].add(weights * share)


def curvature_of(x: Array, nodes: Masses, last: Any = None) -> tuple[Array, Array]:
    """For each x, three nodes and their masses, which are zero but for second derivatives.

    A split between two nodes is linear in x, so it lacks those.
    """
    last = len(nodes) - 1 if last is None else last
    first = jnp.minimum(nearest_nodes(x, nodes, last)[0], last - 2)
    places = first[:, None] + jnp.arange(3, dtype=first.dtype)[None]
    own = lax.stop_gradient(nodes[places])
    move = (x - lax.stop_gradient(x))[:, None]
    return places, move / (own - jnp.roll(own, 1, 1)) * move / (
        own - jnp.roll(own, 2, 1)
    )


def nearest_nodes(x: Array, nodes: Masses, last: Any = None) -> tuple[Array, Array]:
    """The node below each x, and the share of x that the next one takes."""
    last = len(nodes) - 1 if last is None else last
    below = jnp.clip(jnp.searchsorted(nodes, x, side="right") - 1, 0, last - 1)
    share = (x - nodes[below]) / (nodes[below + 1] - nodes[below])
    return below, jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))


def balanced_masses(up: Faces, down: Faces) -> Masses:
    """The masses that these rates leave unchanged. No mass passes a face with no rates."""
    least = _LEAST_RATIO * (up + down)
    closed = ~(least > 0)
    ratios = jnp.where(closed, 1, jnp.maximum(up, least))
    ratios /= jnp.where(closed, 1, jnp.maximum(down, least))
    logs = jnp.cumsum(jnp.log(ratios))
    return jax.nn.softmax(jnp.pad(jnp.where(closed, -jnp.inf, logs), (1, 0)))


def without_negatives(p: Masses) -> Masses:
    """Remove dips below zero, and keep the total.

    No linear scheme of second order keeps every mass positive. The dips are within the
    step's tolerance, unless a peak is as narrow as a cell.
    """
    kept = jnp.where(p < 0, 0, p)
    return kept * (jnp.sum(p) / jnp.sum(kept))
