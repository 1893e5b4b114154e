"""Nodes that are evenly spaced in a coordinate z, and a law's masses on them.

Functions are mirrored at both edges, so an artificial edge reflects. At an end of the domain
x goes as z², and every smooth function of x is such a mirrored one, whatever the end does.

A law is a vector of *masses*: the averages of the functions that are 1 on one node and 0 on
the others. They average smooth functions correctly, but a single mass may be negative.
"""

import functools
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.precision import float_type
from ..._core.trees import replaced
from ..._core.types import HostArray, Scalar
from ...laws import Law
from .basis import Basis, basis_of, interpolation, sample_count
from .exponential import product
from .spacing import Spacing

Masses = Float[Array, "... n"]
Square = Float[HostArray, "n n"]

# The samples are too few for a law within this share of a gap, which uses its own nodes.
_NARROW = 0.75
# On a half line, the broad function that stands for the end falls as this power.
_BROAD_POWER = 8


class Nodes(eqx.Module):
    """The arrays may be longer than the nodes in use, so that fewer have the same shapes."""

    spacing: Spacing
    span: Float[HostArray, " 2"]  # in z
    x: Float[HostArray, " n"]
    numbers: Float[HostArray, " n"]  # in gaps from the first node
    is_used: Bool[HostArray, " n"]
    on_ends: Float[HostArray, "2 n"]  # 1 for a node on each end of the domain
    first: Square  # d/dx
    second: Square  # d²/dx²
    samples: Float[HostArray, " q"]  # states at which to take a density
    from_samples: Float[HostArray, "q n"]

    def masses_of(self, law: Law) -> tuple[Masses, Scalar]:
        """The masses, and the share of the law that lies beyond the nodes."""
        if law.is_discrete:
            x, weights = law.nodes()
            density = None
        else:
            x, weights, density = law.nodes_and_density(jnp.asarray(self.samples))
        low, high = self.span
        z = self.spacing.to_z(self.spacing.interval.inside(x), jnp)
        room = 1e-6 * (high - low)
        is_inside = (z >= low - room) & (z <= high + room)
        last = jnp.sum(self.is_used, dtype=float_type()) - 1
        places = jnp.where(is_inside, (z - low) / (high - low), 0) * last
        kept = jnp.where(is_inside, weights, 0)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def by_its_nodes() -> Masses:
            return product(kept, interpolation(places, self.numbers, last, jnp))

        if density is None:
            masses = by_its_nodes()
        else:
            broad = self._from_density(density, x, weights)
            is_narrow = _is_narrow(*lax.stop_gradient((places, kept)), last)
            masses = lax.cond(
                eqxi.unvmap_any(is_narrow),
                lambda: jnp.where(is_narrow, by_its_nodes(), broad),
                lambda: broad,
            )
        return masses, 1 - jnp.sum(masses)

    def padded(self, size: int) -> "Nodes":
        """The same nodes, in arrays of the length `size`."""
        more = 0, size - len(self.x)
        more_samples = 0, sample_count(size) - len(self.samples)
        return replaced(
            self,
            x=np.pad(self.x, more, "edge"),
            numbers=np.arange(size, dtype=self.numbers.dtype),
            is_used=np.pad(self.is_used, more),
            on_ends=np.pad(self.on_ends, ((0, 0), more)),
            first=np.pad(self.first, more),
            second=np.pad(self.second, more),
            samples=np.pad(self.samples, more_samples, "edge"),
            from_samples=np.pad(self.from_samples, (more_samples, more)),
        )

    def _from_density(self, density: Array, x: Array, weights: Array) -> Masses:
        """An end may have an atom or an infinite density, so it takes what is left over.

        It is the mass that gives a broad function the average that the law's own nodes do.
        """
        # A sample may round to the end itself.
        masses = product(jnp.where(jnp.isinf(density), 0, density), self.from_samples)
        low = self.x[0]
        high = self.x[-1]
        power = jnp.where(jnp.sum(self.on_ends) == 2, 1, _BROAD_POWER)

        def broad(x: Array) -> Float[Array, "k 2"]:
            along = jnp.clip((x - low) / (high - low), 0, 1)
            both = jnp.stack([1 - along, along], axis=1)
            return jnp.where(power == 1, both, both**_BROAD_POWER)

        left = product(weights, broad(x)) - product(masses, broad(self.x))
        return masses + product(left, self.on_ends)


def _is_narrow(places: Array, weights: Array, last: Scalar) -> Array:
    weights = weights / jnp.sum(weights)
    mean = jnp.sum(weights * places)
    spread = jnp.sqrt(jnp.sum(weights * (places - mean) ** 2))
    # Beside an end a law can be narrow and still have a long tail.
    return (spread < _NARROW) & (jnp.minimum(mean, last - mean) > 4 * spread)


def is_on_ends(spacing: Spacing, span: Any) -> Bool[HostArray, " 2"]:
    """Whether each edge is an end of the domain."""
    return (span == spacing.limits().astype(span.dtype)) & spacing.reaches_ends


def states_at(spacing: Spacing, span: Any, u: Any, xp: Any = jnp) -> tuple[Any, ...]:
    """x at each share `u` of the span, and its first two derivatives in u."""
    width = span[1] - span[0]
    x, slope, bend = spacing.from_z((1 - u) * span[0] + u * span[1], xp)
    return xp.clip(x, *spacing.interval), slope * width, bend * width**2


def nodes_on(spacing: Spacing, span: Any, basis: Basis, xp: Any = jnp) -> Nodes:
    x, slope, bend = states_at(spacing, span, basis.places, xp)
    on_ends = xp.where(is_on_ends(spacing, span)[:, None], basis.edges, 0)
    is_end = xp.sum(on_ends, axis=0)[:, None] > 0
    # On an end dx/du is zero, and l'Hôpital's rule gives the slope.
    divisor = xp.where(is_end, bend[:, None], slope[:, None])
    first = xp.where(is_end, basis.second, basis.first) / divisor
    second = (basis.second - bend[:, None] * first) / divisor**2
    if spacing.reaches_ends.any():
        second = xp.where(is_end, on_ends.T @ (on_ends @ first @ first), second)
    samples, stretch, _ = states_at(spacing, span, basis.samples, xp)
    from_samples = basis.at_samples * (basis.widths * stretch)[:, None]
    from_samples = xp.where(is_end.T, 0, from_samples)
    is_used = basis.numbers <= basis.numbers[-1]
    return Nodes(
        spacing,
        span,
        x,
        basis.numbers,
        is_used,
        on_ends,
        first,
        second,
        samples,
        from_samples,
    )


@functools.lru_cache(16)
def make_nodes(
    spacing: Spacing, span: tuple[float, float], count: int, size: int, dtype: np.dtype
) -> Nodes:
    """`count` nodes across `span`, in arrays on the host of the length `size`."""
    nodes = nodes_on(spacing, np.array(span), basis_of(count), np).padded(size)
    return jax.tree.map(lambda a: a if a.dtype == bool else a.astype(dtype), nodes)


def point_tables(nodes: Nodes, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each state: its masses, and the weights that give a law's density there."""
    count = int(nodes.is_used.sum())
    low, high = nodes.span.astype(float)
    z = nodes.spacing.to_z(x)
    places = (z - low) / (high - low) * (count - 1)
    masses = interpolation(places, np.arange(len(nodes.x)), count - 1)
    widths = np.full(len(nodes.x), (high - low) / (count - 1))
    widths[[0, count - 1]] /= 2
    density = masses / widths / nodes.spacing.from_z(z)[1][:, None]
    return masses.astype(float_type()), density.astype(float_type())
