"""Nodes that are evenly spaced in a coordinate z, and a law's masses on them.

The first and the last node are the *edges*. An edge either lies on an *end* of the domain,
or is artificial. Functions are mirrored at both edges, so an artificial edge reflects. At
an end x goes as z², so every smooth function of x is a mirrored one, whatever the end does.

A law is a vector of *masses*: the averages of the functions that are 1 on one node and 0 on
the others. They average smooth functions correctly, but a single mass may be negative.
"""

import functools
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.types import HostArray, Scalar
from ...laws import Law
from .basis import Basis, interpolation
from .exponential import product
from .spacing import Spacing

Masses = Float[Array, "... n"]
Square = Float[HostArray, "n n"]
Flags = Bool[Array, " 2"]  # for the lower edge and the upper

# A law whose standard deviation is under this share of a gap falls between the samples.
# Its masses come from its own quadrature rule instead.
_NARROW = 0.75
# If only one edge is on an end, the test function for that end falls as this power.
_BROAD_POWER = 8


class Nodes(eqx.Module):
    """A `Basis` that has been laid over a span, with its tables now in terms of x.

    If the basis was padded, so are these arrays.
    """

    spacing: Spacing
    span: Float[HostArray, " 2"]  # in z
    x: Float[HostArray, " n"]
    numbers: Float[HostArray, " n"]  # in gaps from the first node
    on_ends: Float[HostArray, "2 n"]  # 1 for a node on each end of the domain
    first: Square  # d/dx
    second: Square  # d²/dx²
    samples: Float[HostArray, " q"]  # states at which to take a density
    from_samples: Float[HostArray, "q n"]  # takes that density to masses

    @property
    def is_used(self) -> Bool[HostArray, " n"]:
        """False for the entries that are padding."""
        return self.numbers <= self.numbers[-1]

    def masses_of(self, law: Law) -> tuple[Masses, Scalar]:
        """The masses of `law`, and the share of it that lies beyond the nodes.

        A law with a density is integrated at the samples. One that is separate states, or
        too narrow for the samples, has each of its own states spread over the nodes.
        """
        if law.is_discrete:
            x, weights = law.nodes()
            density = None
        else:
            x, weights, density = law.nodes_and_density(jnp.asarray(self.samples))
        low, high = self.span
        z = self.spacing.to_z(self.spacing.interval.inside(x), jnp)
        room = 1e-6 * (high - low)
        is_inside = (z >= low - room) & (z <= high + room)
        last = self.numbers[-1]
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

    def _from_density(self, density: Array, x: Array, weights: Array) -> Masses:
        """The masses of a law that has this `density` at the samples.

        An end may have an atom or an infinite density, so its mass cannot be integrated.
        It gets the mass that gives a broad test function the right average, which is
        known from the law's own quadrature rule, `x` and `weights`.
        """
        # A sample may round to the end itself.
        masses = product(jnp.where(jnp.isinf(density), 0, density), self.from_samples)
        has_both_ends = jnp.sum(self.on_ends) == 2

        def broad(x: Array) -> Float[Array, "k 2"]:
            """Two test functions. Each is 1 on its own edge, and 0 on the other."""
            along = jnp.clip((x - self.x[0]) / (self.x[-1] - self.x[0]), 0, 1)
            both = jnp.stack([1 - along, along], axis=1)
            return jnp.where(has_both_ends, both, both**_BROAD_POWER)

        left = product(weights, broad(x)) - product(masses, broad(self.x))
        return masses + product(left, self.on_ends)


def _is_narrow(places: Array, weights: Array, last: Scalar) -> Array:
    """Whether a law with `weights` at `places`, in gaps, falls between the samples."""
    weights = weights / jnp.sum(weights)
    mean = jnp.sum(weights * places)
    spread = jnp.sqrt(jnp.sum(weights * (places - mean) ** 2))
    # Beside an end a law can be narrow and still have a long tail.
    return (spread < _NARROW) & (jnp.minimum(mean, last - mean) > 4 * spread)


def nodes_on(spacing: Spacing, span: Any, basis: Basis, xp: Any = jnp) -> Nodes:
    """Lay `basis` over `span`, by the chain rule. `xp` is NumPy or `jax.numpy`."""
    x, slope, bend = spacing.states(span, basis.places, xp)
    on_ends = xp.where(spacing.on_ends(span)[:, None], basis.edges, 0)
    is_end = xp.sum(on_ends, axis=0)[:, None] > 0
    # On an end dx/du is zero, and l'Hôpital's rule gives the slope.
    divisor = xp.where(is_end, bend[:, None], slope[:, None])
    first = xp.where(is_end, basis.second, basis.first) / divisor
    second = (basis.second - bend[:, None] * first) / divisor**2
    if spacing.reaches_ends.any():
        second = xp.where(is_end, on_ends.T @ (on_ends @ first @ first), second)
    samples, dx_du, _ = spacing.states(span, basis.samples, xp)
    from_samples = basis.at_samples * (basis.widths * dx_du)[:, None]
    quadrature = samples, xp.where(is_end.T, 0, from_samples)
    return Nodes(spacing, span, x, basis.numbers, on_ends, first, second, *quadrature)
