"""The particle filter of `Ensemble`.

Particles move as paths do, are weighted by each observation, and are drawn again from
their weights once those have grown uneven. The estimate of the likelihood has no bias but
that of the steps.

The gradient follows each particle's own dependence on the parameters. A weight keeps its
gradient when it is reset, which accounts for the choice of particles (Ścibior and Wood 2021,
"Differentiable particle filtering without modifying the forward pass").

The Monte Carlo variance comes from how unevenly the particles of an earlier time have left
descendants (Olsson and Douc 2019, "Numerically stable online estimation of variance in
particle filters", Bernoulli 25).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._core.arrays import safe_divide
from ..._core.status import Status, fail_unless, first_failure
from ..._core.trees import only_if, select
from ..._core.types import Points, Scalar, State, States
from ...laws import Law, Normal, Samples
from ..filter import Filter, FilterState, JointObservation
from ..paths.stepping import Paths, Simulation
from .guide import (
    Guide,
    Steering,
    Target,
    guided_among,
    guided_start,
    log_corrections,
    target_of,
)

# Particles are drawn again when their effective number is under this share of them.
_UNEVEN = 0.6
# Descent is followed over this many observations at least, and twice as many at most.
_LAG = 8
# The guide's cost grows as the cube of the variables, and with more it cannot help.
_MOST_GUIDED = 64
# An exact value of a state that has not moved has an error with this share of its variance.
_BLUR_AT_THE_START = 0.02


class Descent(NamedTuple):
    """Each particle's ancestor at two earlier times, and the variance from before those."""

    ancestors: Int[Array, "2 paths"]
    shares: Float[Array, "2 paths"]  # the weights that the ancestors had
    earlier: Scalar

    def variances(self, weights: Points) -> Float[Array, " 2"]:
        """The variance of the log-likelihood that has arisen since each of the two times."""
        add_up = jax.vmap(lambda own: jax.ops.segment_sum(weights, own, len(weights)))
        return jnp.sum((add_up(self.ancestors) - self.shares) ** 2, axis=1)

    def moved_on(self, weights: Points) -> "Descent":
        """With the later time as the earlier one, and the present as the later."""
        older, newer = self.variances(weights)
        present = jnp.arange(len(weights), dtype=jnp.int32)
        return Descent(
            jnp.stack([self.ancestors[1], present]),
            jnp.stack([self.shares[1], weights]),
            self.earlier + older - newer,
        )


class Particles(NamedTuple):
    """The `y` of a filter's state."""

    paths: Paths
    log_weights: Points
    blur: State  # the variance with which an exact value is taken to be seen
    descent: Descent
    seen: Int[Array, ""]  # the number of observations so far


class ParticleFilter(Filter):
    """A filter whose law is weighted paths. In several variables they are guided."""

    simulation: Simulation

    def start(self) -> FilterState:
        """Particles from the initial law, with equal weights."""
        paths = self.simulation.start()
        count = len(paths.x)
        logs = jnp.full(count, -np.log(count), paths.x.dtype)
        own = jnp.tile(jnp.arange(count, dtype=jnp.int32), (2, 1))
        descent = Descent(own, jnp.tile(jnp.exp(logs), (2, 1)), jnp.zeros(()))
        blur = _BLUR_AT_THE_START * lax.stop_gradient(jnp.var(paths.x - paths.x[:1], 0))
        y = Particles(paths, logs, blur, descent, jnp.int32(0))
        return FilterState(paths.t, y, paths.status, paths.cursor)

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        paths = self.simulation.advance(_paths_of(state), until)
        return _with_paths(state, state.y, paths)

    def predict_for(
        self, state: FilterState, until: Scalar, observation: Any
    ) -> FilterState:
        y, simulation = state.y, self.simulation
        if y.paths.x.ndim == 1 or y.paths.x.shape[1] > _MOST_GUIDED:
            return self.predict(state, until)
        count, size = y.paths.x.shape
        guide = Guide(
            simulation.scheme,
            simulation.problem.forcing,
            target_of(observation, size),
            until,
            guided_among(count, self._key(y, 0)),
        )
        paths = _paths_of(state)._replace(tally=Steering(jnp.zeros(count), y.blur))
        if isinstance(simulation.problem.initial, Normal):
            is_at_once = (until == 0) & (y.seen == 0)
            paths = only_if(
                is_at_once, lambda: self._seen_at_once(y, paths, guide), paths
            )
        paths = simulation.advance(paths, until, guide)
        logs = y.log_weights + log_corrections(paths.tally.log_ratios)
        y = y._replace(log_weights=logs, blur=paths.tally.blur)
        return _with_paths(state, y, paths._replace(tally=None))

    def update(
        self, state: FilterState, observation: Any
    ) -> tuple[FilterState, Scalar]:
        y: Particles = state.y
        x, gains = self._weighed(y, observation)
        logs = y.log_weights + gains
        total = logsumexp(logs)
        y = y._replace(paths=y.paths._replace(x=x), log_weights=logs - total)
        if observation.infinitesimal:
            return state._replace(y=y), total
        found = fail_unless(jnp.isfinite(total), Status.PARTICLES_LOST)
        y = self._resampled(y._replace(seen=y.seen + 1))
        return state._replace(y=y, status=first_failure(state.status, found)), total

    def log_probability(self, state: FilterState, observation: Any) -> tuple:
        y = state.y
        return logsumexp(y.log_weights + self._weighed(y, observation)[1]), state.status

    def log_density(self, state: FilterState, x: Scalar) -> Scalar:
        raise TypeError(
            "Ensemble gives no likelihood of exact values of one variable, since its paths "
            "have no density. Leave `method` out, or give the data a `noise`."
        )

    def law(self, state: FilterState) -> Law:
        y = state.y
        return Samples(y.paths.x[_chosen(_weights(y), self._key(y, 1))])

    def sampling_variance(self, state: FilterState) -> Scalar:
        descent = state.y.descent
        return jnp.maximum(descent.earlier + descent.variances(_weights(state.y))[0], 0)

    def _seen_at_once(self, y: Particles, paths: Paths, guide: Guide) -> Paths:
        """The particles of a normal start, drawn again towards an observation at that time."""
        states, precisions = guide.target
        exact = safe_divide(1.0, y.blur)
        target = Target(states, jnp.where(jnp.isinf(precisions), exact, precisions))
        law: Any = self.simulation.problem.initial
        x, log_ratios = guided_start(law, target, guide.is_guided, self._key(y, 3))
        return paths._replace(x=x, tally=Steering(log_ratios, y.blur))

    def _weighed(self, y: Particles, observation: Any) -> tuple[States, Points]:
        """The particles, with any exact values put in, and the log-likelihood of each."""
        x = y.paths.x
        parts = observation.parts if isinstance(observation, JointObservation) else ()
        if not parts or parts[0].observation is not None:
            return x, observation.log_likelihood(x)
        values, precisions = (a[None] for a in target_of(observation, x.shape[1]))
        blur = y.blur[None]
        is_seen = precisions > 0
        squares = safe_divide((x - values) ** 2, blur)
        logs = -(squares + jnp.log(2 * np.pi * jnp.where(blur > 0, blur, 1))) / 2
        return jnp.where(is_seen, values, x), jnp.sum(logs, axis=1, where=is_seen)

    def _resampled(self, y: Particles) -> Particles:
        """The particles drawn again if their weights are uneven, with a record of their descent."""
        weights = _weights(y)
        count = len(weights)
        is_uneven = _UNEVEN * count * jnp.sum(weights**2) > 1
        own = jnp.arange(count, dtype=jnp.int32)
        chosen = jnp.where(is_uneven, _chosen(weights, self._key(y, 2)), own)
        logs = y.log_weights[chosen]
        # A particle with no weight is never chosen, but it must not make a NaN.
        reset = logs - lax.stop_gradient(jnp.where(jnp.isinf(logs), 0, logs))
        logs = jnp.where(is_uneven, reset - np.log(count).item(), logs)
        y = y._replace(paths=y.paths._replace(x=y.paths.x[chosen]), log_weights=logs)
        descent = y.descent._replace(ancestors=y.descent.ancestors[:, chosen])
        later = descent.moved_on(_weights(y))
        return y._replace(descent=select(y.seen % _LAG == 0, later, descent))

    def _key(self, y: Particles, use: int) -> PRNGKeyArray:
        """A key for one `use`, which is new after every step and every observation."""
        key = jax.random.fold_in(self.simulation.key, 2 + use)
        return jax.random.fold_in(jax.random.fold_in(key, y.paths.steps), y.seen)


def _paths_of(state: FilterState) -> Paths:
    return state.y.paths._replace(status=state.status)


def _with_paths(state: FilterState, y: Particles, paths: Paths) -> FilterState:
    return FilterState(paths.t, y._replace(paths=paths), paths.status, paths.cursor)


def _weights(y: Particles) -> Points:
    """The weights, which sum to 1 and have no gradient."""
    return jax.nn.softmax(lax.stop_gradient(y.log_weights))


def _chosen(weights: Points, key: PRNGKeyArray) -> Int[Array, " paths"]:
    """The index of each new particle, by systematic resampling. It needs no search."""
    count = len(weights)
    running = jnp.cumsum(weights)
    places = running / running[-1] * count + jax.random.uniform(key, (), weights.dtype)
    ends = jnp.zeros(count, jnp.int32).at[places.astype(jnp.int32)].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(ends, dtype=jnp.int32), count - 1)
