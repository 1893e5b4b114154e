"""Bayes' rule for linked islands, each of which is seen by itself.

An island's own law is updated as a lone island's is. If every pair's covariance is carried,
the other islands follow it by their regression on it. If not they stay as they are.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.arrays import as_float
from ..._core.status import Code, Status, earliest_failure, fail_unless
from ..._core.trees import only_if
from ..._core.types import Scalar, Vector
from ...families.many.covariances import AllPairs, Covariances, off_diagonal
from ..filter import JointObservation, Seen
from .base import Update
from .family_update import FamilyUpdate

# A size that is seen exactly keeps this share of its variance, since a point has no forces.
_EXACT_SHARE = 1e-4


class _Islands(NamedTuple):
    """The natural forces of one island or of several, with the moments of each one's law."""

    eta: Array
    mean: Array
    variance: Array

    def take(self, places: Any) -> "_Islands":
        """The islands at an index, or at an array of them."""
        return jax.tree.map(lambda a: a[places], self)

    def put(self, places: Any, new: "_Islands") -> "_Islands":
        """A copy with `new` islands at those places."""
        return jax.tree.map(lambda a, b: a.at[places].set(b), self, new)


class NetworkUpdate(FamilyUpdate):
    """`family` is that of a lone island.

    Each of the three routes returns the islands after the observation, the values of their
    covariances, and a list of the log-probabilities and statuses of what was seen.
    """

    def given_all(
        self, eta: Array, shared: Covariances, observation: JointObservation
    ) -> Update:
        """Its `y` is a pair: every island's forces, and the values of the covariances."""
        route = self._in_turn if isinstance(shared, AllPairs) else self._each_alone
        route = self._linearly if observation.infinitesimal else route
        after, values, found = route(jax.vmap(self._island)(eta), shared, observation)
        terms, statuses = map(jnp.concatenate, zip(*found, strict=True))
        # An island's law relaxes in about twice its variance over its g².
        times = 2 * after.variance / jax.vmap(self.family.variance)(after.mean)
        status = earliest_failure(statuses)
        return Update((after.eta, values), jnp.sum(terms), status, jnp.min(times))

    def _each_alone(
        self, before: _Islands, shared: Covariances, observation: Any
    ) -> tuple:
        """All at once, since no island's observation moves another island."""
        after = before
        found = []
        for seen in observation.parts:
            places = jnp.asarray(seen.variables)
            each = jax.vmap(functools.partial(self._given_own, seen))
            own, scores = each(jnp.arange(len(places)), before.take(places))
            after = after.put(places, own)
            found.append(scores)
        # A covariance shrinks as the variances of both its islands do.
        ratios = after.variance / before.variance
        typical = jnp.sum(after.variance) / jnp.sum(before.variance)
        return after, shared.values * ratios[None] * typical, found

    def _in_turn(
        self, before: _Islands, shared: Covariances, observation: Any
    ) -> tuple:
        """One island at a time, each moving the means and covariances of all the others.

        An island's forces catch up with those moments when its turn comes, and at the end.
        """

        def next_island(seen: Seen, carry: tuple, i: Any) -> tuple[tuple, tuple]:
            every, mean, covariance = carry
            j = jnp.asarray(seen.variables)[i]
            row = covariance[j]
            prior = self._island(self._moved(every.take(j), mean[j], row[j]).eta)
            after, scores = self._given_own(seen, i, prior)
            # The others follow by their regression on this island, as in Kalman's update.
            pull = row / row[j]
            mean += pull * (after.mean - mean[j])
            covariance += jnp.outer(pull, pull) * (after.variance - row[j])
            return (every.put(j, after), mean, covariance), scores

        carry = before, before.mean, shared.matrix(before.variance)
        found = []
        for seen in observation.parts:
            step = functools.partial(next_island, seen)
            carry, scores = lax.scan(step, carry, jnp.arange(len(seen.variables)))
            found.append(scores)
        every, mean, covariance = carry
        after = jax.vmap(self._moved)(every, mean, jnp.diag(covariance))
        return after, off_diagonal(covariance), found

    def _linearly(
        self, before: _Islands, shared: Covariances, observation: Any
    ) -> tuple:
        """For a small log-likelihood f that is linear in the sizes: δ⟨n⟩ = C f′."""
        value, pull = jax.vjp(observation.log_likelihood, before.mean[None])
        slope = pull(jnp.ones_like(value))[0][0]
        mean = before.mean + shared.matrix(before.variance) @ slope
        after = jax.vmap(self._moved)(before, mean, before.variance)
        return after, shared.values, [(value, jnp.zeros(1, jnp.int32))]

    def _island(self, eta: Vector) -> _Islands:
        """The island that has the forces `eta`, with its moments by quadrature."""
        nodes = self.family.fast_nodes(eta, "moments", self.nodes)
        return _Islands(eta, *nodes.moments())

    def _given_own(
        self, seen: Seen, i: Any, before: _Islands
    ) -> tuple[_Islands, tuple]:
        """The `i`-th island of `seen` after its observation, if it has one this time.

        With it go the observation's log-probability and a status, as a pair.
        """
        prior = before.eta

        def observed() -> tuple[_Islands, tuple[Scalar, Code]]:
            if seen.observation is not None:
                eta, posterior, status = self.given(prior, prior, seen.observation(i))
                return self._island(eta), (posterior.log_mass, status)
            # A size that is seen exactly gets a narrow law around it.
            x = seen.states[i]
            variance = _EXACT_SHARE * jnp.minimum(before.variance, x**2)
            eta, distance = self.family.with_moments(x, variance, prior, self.closure)
            log_density = self.family.law(prior).log_likelihood(x)
            status = fail_unless(distance < 1, Status.NO_DENSITY)
            return _Islands(eta, x, variance), (log_density, status)

        unseen = before, (as_float(0.0), jnp.int32(0))
        return only_if(seen.is_seen[i], observed, unseen)

    def _moved(self, island: _Islands, mean: Scalar, variance: Scalar) -> _Islands:
        """An island with about this mean and variance.

        Its law is multiplied by the normal factor that would give a normal law those moments.
        """
        eta = island.eta
        # A regression may ask for a size below zero, or for a tail too heavy to have a law.
        mean = jnp.maximum(mean, island.mean / 4)
        narrowing = 1 / variance - 1 / island.variance
        narrowing = jnp.where(narrowing < -eta[1] / 2, -eta[1] / 2, narrowing)
        tilt = (mean - island.mean) / variance + narrowing * island.mean
        near = self._island(eta + jnp.stack([tilt, narrowing, 0 * tilt]))
        # One step of Newton's method mends what the law's skew did to its mean.
        step = jnp.clip((mean - near.mean) * lax.rsqrt(near.variance), -1, 1)
        eta = near.eta.at[0].add(step * lax.rsqrt(near.variance))
        return _Islands(eta, mean, near.variance)
