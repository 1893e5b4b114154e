"""A weighted sum of laws."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import safe_divide
from .._core.precision import by_precision, float_type
from .._core.snapshot import signature
from .._core.trees import stop_gradients
from .._core.types import Points, Scalar, Values
from .base import Law, compiled
from .discrete import law_of, marginal_of


class Mixture(Law):
    """Σ wᵢ uᵢ(x): the law of a state whose parameters are themselves drawn.

    Attributes:
        stacks: The laws uᵢ. Those of one form are one pytree, with a first axis for them.
        weights: The wᵢ of all the stacks in order, which add up to 1.
    """

    stacks: tuple[Law, ...]
    weights: Points

    @property
    def is_discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return all(stack.is_discrete for stack in self.stacks)

    def each(self, question: Callable[[Law], Any]) -> Any:
        """`question` of each law, stacked."""
        answers = [eqx.filter_vmap(question)(stack) for stack in self.stacks]
        return jax.tree.map(lambda *a: jnp.concatenate(a), *answers)

    def map(self, function: Callable[[Law], Law]) -> "Mixture":
        """The mixture of `function` of each law."""
        return Mixture(tuple(map(eqx.filter_vmap(function), self.stacks)), self.weights)

    def nodes(self) -> tuple[Values, Points]:
        found = [eqx.filter_vmap(lambda law: law.nodes())(a) for a in self.stacks]
        states = jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x, _ in found])
        counts = np.concatenate([np.full(*own.shape) for _, own in found])
        shares = jnp.concatenate([own.ravel() for _, own in found])
        return states, shares * self.weights[np.repeat(np.arange(len(counts)), counts)]

    @compiled
    def density(self, x: Any) -> Values:
        return weighted(self.weights, self.each(lambda law: law.density(x)))

    @compiled
    def cdf(self, x: Any) -> Values:
        return weighted(self.weights, self.each(lambda law: law.cdf(x)))

    @compiled
    def quantile(self, q: Any) -> Values:
        """By bisection between the laws' own quantiles, which bound it."""
        known, share = stop_gradients((self, q))
        own = known.each(lambda law: law.quantile(share))

        def halved(_: int, ends: tuple) -> tuple:
            low, high = ends
            middle = (low + high) / 2
            is_below = known.cdf(middle) < share
            return jnp.where(is_below, middle, low), jnp.where(is_below, high, middle)

        low, high = own.min(axis=0), own.max(axis=0)
        x = lax.fori_loop(0, int(by_precision(36, 24)), halved, (low, high))[1]
        # An atom, such as extinction, may hold the quantile exactly.
        x = jnp.where(known.cdf(low) >= share, low, x)
        # This zero has the derivatives of the x at which the cdf stays q.
        miss = safe_divide(q - self.cdf(x), known.density(x))
        return x + jnp.nan_to_num(miss - lax.stop_gradient(miss))

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        return mixed_moments(self.weights, *self.each(lambda law: law.moments()))

    def marginal_moments(self) -> tuple[Values, Values]:
        return mixed_moments(
            self.weights, *self.each(lambda law: law.marginal_moments())
        )

    def covariances(self, rough: bool = False) -> Values:
        means = self.each(lambda law: law.marginal_moments()[0])
        within = self.each(lambda law: law.covariances(rough))
        return mixed_covariances(self.weights, means, within)[1]

    def marginal(self, variable: int) -> Law:
        return self.map(lambda law: marginal_of(law, variable))

    def image(self, f: Callable[[Any], Scalar]) -> Law:
        return self.map(lambda law: law_of(f, law))

    def extent(self) -> Values:
        found = [eqx.filter_vmap(lambda law: law.extent())(a) for a in self.stacks]
        return jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in found])

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        count, first = int(np.prod(shape)), 0
        key, choosing = jax.random.split(key)
        chosen = jax.random.choice(
            choosing, len(self.weights), (count,), p=self.weights
        )
        found = []
        for stack in self.stacks:

            def draw(key: PRNGKeyArray, i: Any, stack: Law = stack) -> Values:
                return member_of(stack, i).sample(key, ())

            size = size_of(stack)
            places = jnp.clip(chosen - first, 0, size - 1)
            own = jax.vmap(draw)(jax.random.split(key, count), places)
            is_own = (chosen == first + places).reshape(-1, *[1] * (own.ndim - 1))
            found.append(jnp.where(is_own, own, 0))
            first += size
        states = sum(found[1:], found[0])
        return states.reshape(shape + states.shape[1:])


def weighted(weights: Points, values: Array) -> Array:
    """The average over the first axis. A value with no weight may be anything."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=0)


def mixed_moments(
    weights: Points, means: Array, variances: Array
) -> tuple[Array, Array]:
    """The mean and the variance of a mixture, by the law of total variance."""
    mean = weighted(weights, means)
    return mean, weighted(weights, variances + (means - mean[None]) ** 2)


def mixed_covariances(
    weights: Points, means: Array, within: Array
) -> tuple[Array, Array]:
    """The same for several variables, which are along the last axis of `means`."""
    mean = weighted(weights, means)
    offsets = means - mean[None]
    return mean, weighted(weights, within + offsets[..., None] * offsets[..., None, :])


def stacked_by_form(members: Sequence[Any], weights: Any) -> tuple[tuple, Points]:
    """Pytrees as a stack of each form, and their `weights` in that order, adding up to 1."""
    forms: dict[tuple, list[int]] = {}
    for i, member in enumerate(members):
        forms.setdefault(signature(member), []).append(i)

    def stacked(*leaves: Any) -> Any:
        return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    stacks = (jax.tree.map(stacked, *(members[i] for i in a)) for a in forms.values())
    weights = np.asarray(weights, float_type())[np.concatenate([*forms.values()])]
    return jax.tree.map(_on_device, tuple(stacks)), jnp.asarray(weights / weights.sum())


def member_of(stack: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a[index] if eqx.is_array(a) else a, stack)


def size_of(stack: Any) -> int:
    return len(next(filter(eqx.is_array, jax.tree.leaves(stack))))


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if eqx.is_array(leaf) else leaf
