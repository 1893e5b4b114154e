"""The law that masses on a product of nodes stand for."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...._core.arrays import as_float
from ...._core.precision import epsilon
from ...._core.types import HostArray, Points, Scalar, State, States, Values
from ....laws import Law, Samples, WeightedStates, compiled
from ..exponential import product
from ..law import NodeLaw

Block = Float[Array, "*nodes"]  # an entry for each node, with an axis for each variable

# The quantiles of a function of several variables come from this many draws.
_DRAWS = 2**16


def along(block: Block, axis: int, matrix: HostArray) -> Block:
    """The product of each line of `block` along one axis, as a row, with `matrix`."""
    own = "abc"[: block.ndim]
    after = own.replace(own[axis], "z")
    if axis == 0:  # This order needs no transposition.
        rule, operands = f"az,{own}->{after}", (matrix, block)
    else:
        rule, operands = f"{own},{own[axis]}z->{after}", (block, matrix)
    return jnp.einsum(rule, *operands, precision=lax.Precision.HIGHEST)


def margin(block: Block, axis: int) -> Points:
    """The sum over all the other axes."""
    return jnp.sum(block, [i for i in range(block.ndim) if i != axis])


def all_states(axes: Sequence[Points]) -> States:
    """Every choice of one state on each axis, in the order of a flattened block."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class ProductLaw(Law):
    """Masses on a product of nodes. `density`, `cdf` and `quantile` are of the first variable.

    Attributes:
        masses: Some may be negative, but they average smooth functions correctly.
        parts: The law of each variable, whose masses are the sums over the other axes.
    """

    masses: Block
    parts: tuple[NodeLaw, ...]

    def nodes(self) -> tuple[States, Points]:
        """The nodes, with a further one for the atom on each end of each axis."""
        masses, axes = self.masses, []
        for i, part in enumerate(self.parts):
            basis, spacing = part.basis, part.spacing
            has_atom = part.absorbs & spacing.on_ends(part.span)
            atoms = jnp.where(has_atom[:, None], basis.to_atoms, 0).T
            rest = jnp.eye(len(atoms)) - product(atoms, basis.edges)
            masses = along(masses, i, jnp.hstack([atoms[:, :1], rest, atoms[:, 1:]]))
            x = spacing.interval.inside(_states_of(part))
            outer = jnp.stack([x[0], x[-1]])
            ends = jnp.where(has_atom, as_float([*spacing.interval]), outer)
            axes.append(jnp.hstack([ends[0], x, ends[1]]))
        return all_states(axes), masses.ravel()

    @compiled
    def moments(self) -> tuple[State, State]:
        return self.marginal_moments()

    def marginal_moments(self) -> tuple[State, State]:
        mean, variance = zip(*(part.moments() for part in self.parts), strict=True)
        return jnp.stack(mean), jnp.stack(variance)

    def marginal(self, variable: int) -> NodeLaw:
        return self.parts[variable]

    def image(self, f: Callable[[State], Scalar]) -> Law:
        x, weights = self.nodes()
        draws = jax.vmap(f)(self.starts(jax.random.key(0), _DRAWS))
        return Drawn(jax.vmap(f)(x), weights, Samples(draws))

    def density(self, x: Any) -> Values:
        return self.parts[0].density(x)

    def cdf(self, x: Any) -> Values:
        return self.parts[0].cdf(x)

    def quantile(self, q: Any) -> Values:
        return self.parts[0].quantile(q)

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        """Each variable has exactly its own law, and their dependence is that of the nodes."""
        first, second = jax.random.split(key)
        shares = jax.random.uniform(first, (int(np.prod(shape)),))
        return self._at_shares(shares, second).reshape(*shape, len(self.parts))

    def starts(self, key: PRNGKeyArray, count: int) -> States:
        """Draws that are spread evenly over the masses, in a random order."""
        first, second = jax.random.split(key)
        ranks = jax.random.permutation(first, count).astype(self.masses.dtype)
        return self._at_shares((ranks + 0.5) / count, second)

    def _at_shares(self, shares: Points, key: PRNGKeyArray) -> States:
        """A state for each share of the way through the masses."""
        masses = jnp.maximum(lax.stop_gradient(self.masses), 0)
        masses /= jnp.sum(masses)
        chosen = jnp.searchsorted(jnp.cumsum(masses.ravel()), shares)
        places = jnp.unravel_index(chosen, masses.shape)
        within = jax.random.uniform(key, (len(places), len(shares)))
        columns = []
        for i, part in enumerate(self.parts):
            own = margin(masses, i)
            ranks = jnp.cumsum(own)[places[i]] - within[i] * own[places[i]]
            columns.append(part.quantile(jnp.clip(ranks, epsilon(), 1 - epsilon())))
        return jnp.stack(columns, axis=1)


def _states_of(part: NodeLaw) -> Points:
    return part.spacing.states(part.span, part.basis.places)[0]


class Drawn(WeightedStates):
    """A function of several variables. Its moments are exact, and its quantiles of `draws`."""

    draws: Samples

    def density(self, x: Any) -> Values:
        return self.draws.density(x)

    def cdf(self, x: Any) -> Values:
        return self.draws.cdf(x)

    def quantile(self, q: Any) -> Values:
        return self.draws.quantile(q)

    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        return self.draws.sample(key, shape)
