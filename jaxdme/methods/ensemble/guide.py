"""Steering particles towards the next observation, so that few of them are wasted.

Before each step the process is linearised around the particles' mean, from then until the
observation, which is taken as normal. That gives the law q of the step's noise ξ given the
observation. Particles draw from q, and their weights undo the difference from ξ's own law
p, so a poor guide costs precision and adds no bias (van der Meulen and Schauer 2017,
"Bayesian estimation of discretely observed multi-dimensional diffusion processes using
guided proposals", Electron. J. Statist. 11).

A share s of the particles goes unguided, and every weight is p / (s p + (1 − s) q). None
can then exceed 1/s (Hesterberg 1995, "Weighted average importance sampling and defensive
mixture distributions", Technometrics 37).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from ..._core import small
from ..._core.trees import stop_gradients, without_gradient
from ..._core.types import Matrix, Points, Scalar, State, States
from ...laws.normal import Normal, by_variable, lower_root
from ...processes.flow import drift_then_noise
from ...quadrature.coordinate import Coordinate
from ..filter import JointObservation
from ..forcing import Forcing
from ..paths.schemes import random_bits
from ..paths.stepping import Stride
from ..paths.together import Normals, move_together, normals_for

# One particle in this many is unguided.
_ONE_IN = 8
# Only the last so many steps before an observation are guided.
_HORIZON = 32
# An exact value is taken to have a normal error, with this share of one step's variance.
_BLUR = 0.05


class Target(NamedTuple):
    """An observation as a normal one. A variable that was not seen has no precision."""

    states: State
    precisions: State  # infinite for an exact value


class Steering(NamedTuple):
    """What the steps of one gap add up: each particle's log q/p, and an exact value's variance."""

    log_ratios: Points
    blur: State


class _Proposal(NamedTuple):
    """ξ = shift − (x − centre) gain + z spread, for a standard normal row z."""

    centre: State
    shift: Float[Array, " w"]
    gain: Float[Array, "k w"]
    spread: Float[Array, "w w"]
    root: Float[Array, "w w"]  # the inverse of `spread`
    blur: State


def target_of(observation: JointObservation, count: int) -> Target:
    """The normal observation that has this one's curvature, at the state that it suggests."""
    states, precisions = jnp.zeros(count), jnp.zeros(count)
    for seen in observation.parts:

        def precision(i: Any, x: Scalar, seen: Any = seen) -> Scalar:
            log_likelihood = seen.observation(i).log_likelihood
            bend = jax.jacfwd(jax.jacfwd(lambda x: log_likelihood(x[None])[0]))(x)
            return jnp.where(jnp.isfinite(bend), jnp.maximum(-bend, 0), 0)

        places = np.array(seen.variables)
        own = jnp.inf
        if seen.observation is not None:
            own = jax.vmap(precision)(jnp.arange(len(places)), seen.states)
        is_used = seen.is_seen & jnp.isfinite(seen.states)
        states = states.at[places].set(jnp.where(is_used, seen.states, 0))
        precisions = precisions.at[places].set(jnp.where(is_used, own, 0))
    return stop_gradients(Target(states, precisions))


class Guide(NamedTuple):
    """Takes the steps of one gap, which ends at the time `until` with the `target`."""

    scheme: str
    forcing: Forcing
    target: Target
    until: Scalar
    is_guided: Bool[Array, " paths"]

    def __call__(
        self, stride: Stride, x: States, steering: Steering
    ) -> tuple[States, Steering]:
        _, couple, _, shared = stride.splitting
        assert shared is not None
        h = stride.h
        x = couple(x, h / 2)
        normal_key, other_key = jax.random.split(stride.key)
        z = normals_for(shared[0], x, normal_key)
        centre = (
            self.is_guided.astype(x.dtype) @ x / jnp.sum(self.is_guided, dtype=x.dtype)
        )
        proposal = without_gradient(self._proposal, centre, stride.middle, h)
        xi, log_ratios = _drawn(proposal, x, z, self.is_guided)
        x = couple(move_together(self.scheme, shared, x, h, xi, other_key), h / 2)
        return x, Steering(steering.log_ratios + log_ratios, proposal.blur)

    def _proposal(self, centre: State, t: Scalar, h: Scalar) -> _Proposal:
        """The law of the noise of a step of length `h`, whose middle is at the time `t`."""
        steps = jnp.round((self.until - t) / jnp.where(h > 0, h, 1) - 0.5)
        is_near = steps <= _HORIZON
        count = jnp.where(is_near, steps, 0).astype(jnp.int32)
        own = self._noise(centre, t, h)
        end, slopes, later = self._ahead(centre, t, h, count)
        moved = slopes @ own
        blur = _BLUR * jnp.sum(moved**2, axis=1)
        states, precisions = self.target
        precisions = jnp.where(jnp.isinf(precisions), 1 / blur, precisions)
        scale = jnp.sqrt(jnp.where(is_near & jnp.isfinite(precisions), precisions, 0))
        # In units of each observation's own error, an unseen variable simply drops out.
        rest = jnp.eye(len(centre)) + jnp.outer(scale, scale) * later
        moved, slopes = scale[:, None] * moved, scale[:, None] * slopes
        pull = cho_solve((jnp.linalg.cholesky(rest), True), moved).T
        identity = jnp.eye(len(pull))
        root = jnp.linalg.cholesky(identity + pull @ moved)
        spread = solve_triangular(root, identity, lower=True)
        pull = spread.T @ spread @ pull
        shift = pull @ (scale * (states - end))
        found = _Proposal(centre, shift, (pull @ slopes).T, spread, root, blur)
        unguided = found._replace(
            shift=jnp.zeros_like(shift),
            gain=jnp.zeros_like(found.gain),
            spread=identity,
            root=identity,
        )
        is_sound = jnp.isfinite(sum(jnp.sum(a) for a in found[:5]))
        return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), found, unguided)

    def _ahead(
        self, x: State, t: Scalar, h: Scalar, count: Any
    ) -> tuple[State, Matrix, Matrix]:
        """Where the drift takes `x` in `count` and a half steps.

        Also the slopes of that place in `x`, and the covariance that noise adds on the way.
        """

        def step(i: Any, carry: tuple) -> tuple:
            x, slopes, covariance = carry
            now = t + i.astype(h.dtype) * h
            length = jnp.where(i < count, h, h / 2)
            flow = drift_then_noise(*self.forcing.at(now + length / 2)).couple
            own, x = jax.jacfwd(
                lambda x: (flow(x[None], length)[0],) * 2, has_aux=True
            )(x)
            noise = self._noise(x, now + h, jnp.where(i < count, h, 0))
            return x, own @ slopes, own @ covariance @ own.T + noise @ noise.T

        identity = jnp.eye(len(x))
        return lax.fori_loop(0, count + 1, step, (x, identity, 0 * identity))

    def _noise(self, x: State, t: Scalar, h: Scalar) -> Float[Array, "k w"]:
        """√h G at one state."""
        shared: Any = drift_then_noise(
            *self.forcing.at(jnp.minimum(t, self.until))
        ).shared_noise
        matrix = jnp.sqrt(h) * shared[0](x)
        return jnp.diag(matrix) if matrix.ndim == 1 else matrix


def guided_start(
    law: Normal, target: Target, is_guided: Array, key: Any
) -> tuple[States, Points]:
    """Draws from a start that is seen at once, and log q/p for each.

    The start may be far wider than the observation, so that few plain draws would be near it.
    """
    known = stop_gradients(law)
    stretch = by_variable(Coordinate.stretch, law.ranges, target.states)
    misses = known.mapped(target.states) - known.centre
    is_used = jnp.isfinite(misses) & (target.precisions > 0)
    scale = jnp.where(is_used, jnp.sqrt(target.precisions) * stretch, 0)
    moved = scale[:, None] * lower_root(known.covariance)
    identity = jnp.eye(len(moved))
    root = jnp.linalg.cholesky(identity + moved.T @ moved)
    spread = solve_triangular(root, identity, lower=True)
    shift = spread.T @ spread @ moved.T @ (scale * jnp.where(is_used, misses, 0))
    z = jax.random.normal(key, (len(is_guided), len(moved)))
    proposal = _Proposal(0 * shift, shift, 0 * identity, spread, root, 0 * shift)
    xi, log_ratios = _drawn(proposal, z, z, is_guided)
    return law.from_standard(xi), log_ratios


def _drawn(
    proposal: _Proposal, x: States, z: Normals, is_guided: Array
) -> tuple[Normals, Points]:
    """Each particle's noise ξ, and log q(ξ)/p(ξ), whether or not it was drawn from q."""
    centre, shift, gain, spread, root, _ = proposal
    mean = shift[None] - (x - centre[None]) @ gain
    xi = jnp.where(is_guided[:, None], mean + z @ spread, z)
    squares = small.row_sums(xi**2 - ((xi - mean) @ root) ** 2)
    return xi, squares / 2 + jnp.sum(jnp.log(jnp.diag(root)))


def guided_among(count: int, key: Any) -> Bool[Array, " paths"]:
    """Which particles to guide. A pattern would keep hitting the same ones, or missing them."""
    return random_bits(key, (count,)) % _ONE_IN != 0


def log_corrections(log_ratios: Points) -> Points:
    """The logarithm of the weight that undoes the guide."""
    return -jnp.logaddexp(-math.log(_ONE_IN), math.log1p(-1 / _ONE_IN) + log_ratios)
