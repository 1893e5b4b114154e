"""The covariances between islands, by linear response around each island's own law.

With aᵢ the slope of island i's own growth, and M the migration, fluctuations follow

    dC/dt = J C + C Jᵀ + diag(γ ⟨n⟩),   J = M + diag(a − out).

The diagonal of C belongs to the islands' laws. It gains 2zᵢ, where zᵢ = Σⱼ Mᵢⱼ Cᵢⱼ is the
covariance of an island with its immigration. The rest of C is carried here, whole or in sums.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import safe_divide, safe_sqrt
from ..._core.types import Points, State, States
from ...processes.migration import Flows


class Surroundings(NamedTuple):
    """What the equation of the covariances needs to know of each island."""

    flows: Flows
    variance: State
    slope: State  # a
    feedback: State  # z, as far as the island's law has taken it up

    @property
    def decay(self) -> State:
        """The rate at which a fluctuation of each island's size dies away."""
        return self.flows.out - self.slope


class AllPairs(eqx.Module):
    """The covariance of every pair of islands: `values` is C with a zero diagonal."""

    values: Float[Array, "k k"]

    @classmethod
    def shape(cls, count: int) -> tuple[int, int]:
        """The shape of `values` for this many islands."""
        return count, count

    @classmethod
    def among(cls, offsets: States, weights: Points, flows: Flows) -> "AllPairs":
        """The covariances among weighted states, given as `offsets` from their mean."""
        return cls(off_diagonal((weights[:, None] * offsets).T @ offsets))

    def with_inflow(self, flows: Flows) -> State:
        """z, the covariance of each island with its immigration."""
        return jnp.diag(flows.inflow(self.values))

    def with_others(self) -> State:
        """The covariance of each island with the sum of the others."""
        return jnp.sum(self.values, axis=1)

    def matrix(self, variance: State) -> Float[Array, "k k"]:
        """The whole of C, given the islands' own variances."""
        return self.values + jnp.diag(variance)

    def velocity(self, now: Surroundings) -> Array:
        """The derivative of `values` in time."""
        gain = now.flows.inflow(self.matrix(now.variance))
        return off_diagonal(gain + gain.T) - self.decay(now) * self.values

    def decay(self, now: Surroundings) -> Array:
        """The rate at which each of `values` would die away by itself."""
        return now.decay[:, None] + now.decay[None, :]

    def units(self, now: Surroundings) -> Array:
        """The size against which a solver's error in each of `values` is judged."""
        sd = jnp.sqrt(now.variance)
        return jnp.outer(sd, sd)


class Sums(eqx.Module):
    """Two sums of each island's covariances, at a cost that is linear in the links.

    The rows of `values` are `with_others` and `with_inflow`. The total's variance is
    exactly the linear response's if all islands have the same slope a. Otherwise the
    slopes are averaged as if all islands shared one factor. z counts only what two
    islands exchange directly.
    """

    values: Float[Array, "2 k"]

    @classmethod
    def shape(cls, count: int) -> tuple[int, int]:
        return 2, count

    @classmethod
    def among(cls, offsets: States, weights: Points, flows: Flows) -> "Sums":
        others = jnp.sum(offsets, axis=1, keepdims=True) - offsets
        partners = jnp.stack([others, flows.inflow(offsets.T).T])
        return cls(jnp.sum((weights[:, None] * offsets)[None] * partners, axis=1))

    def with_inflow(self, flows: Flows) -> State:
        return self.values[1]

    def with_others(self) -> State:
        return self.values[0]

    def loadings(self) -> State:
        """Each island's loading on one common factor that would explain `with_others`."""
        shared = self.with_others()
        return safe_divide(shared, safe_sqrt(jnp.sum(shared)))

    def matrix(self, variance: State) -> Float[Array, "k k"]:
        """A guess at C, in which islands covary only through the common factor."""
        loadings = self.loadings()
        return off_diagonal(jnp.outer(loadings, loadings)) + jnp.diag(variance)

    def velocity(self, now: Surroundings) -> Array:
        flows, variance, _, feedback = now
        # Summing dC/dt over the other islands gives the first row. The second keeps only
        # the terms in which two islands exchange migrants directly.
        of_others = flows.inflow(self.with_others() + variance) + flows.out * variance
        of_inflow = flows.inflow(variance, 2) + flows.returning() * variance
        gains = jnp.stack([of_others - 2 * feedback, of_inflow])
        return gains - self.decay(now) * self.values

    def decay(self, now: Surroundings) -> Array:
        # A covariance decays at the island's own rate plus its partner's. For the total that
        # is a mean slope, weighted by what each island shares. The variances in the weights
        # keep it defined, and smooth, while nothing is shared.
        weights = jnp.abs(self.with_others()) + 1e-6 * now.variance
        of_total = -jnp.sum(weights * now.slope) / jnp.sum(weights)
        # For the immigration it is the mean rate of the islands that migrants come from.
        both = jnp.stack([now.decay, jnp.ones_like(now.decay)], axis=1)
        weighted, total = now.flows.inflow(both).T
        of_sources = safe_divide(weighted, total, now.decay)
        return jnp.stack([now.decay + of_total, now.decay + of_sources])

    def units(self, now: Surroundings) -> Array:
        size = now.variance + jnp.abs(self.with_others())
        return jnp.stack([size, size * (jnp.abs(now.slope) + now.flows.out)])


# The two forms have the same methods, which `AllPairs` describes.
Covariances = AllPairs | Sums


def off_diagonal(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
