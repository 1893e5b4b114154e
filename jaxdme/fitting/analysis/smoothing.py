"""The state of several variables given a whole series.

Any filter that holds the whole law gives it by one gradient. DME's normal laws take Rauch,
Tung and Striebel's pass instead. With C the covariance of the state with the next one, and
P⁻ that of the next prediction,

    G = C (P⁻)⁻¹,   μˢ = μ + G (μˢ₊ − μ⁻),   Pˢ = (P − G Cᵀ) + G Pˢ₊ Gᵀ.

Tilting the state's law by exp(a·x) moves the next mean by Cᵀa, so any filter gives C.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core import cache
from ..._core.arrays import as_float, safe_divide, safe_sqrt
from ..._core.precision import at_full_precision, epsilon
from ..._core.status import Code
from ..._core.trees import replaced
from ..._core.types import Scalar, State, States
from ...data.rows import Rows
from ...laws import Law, Normal, Point
from ...laws.normal import Covariance
from ...likelihoods.filtered import run_filter
from ...likelihoods.setup import Setup
from ...methods import Filter, FilterState
from ...methods.filter import JointObservation


class SmoothedStates(NamedTuple):
    """The smoothed state of several variables. `mean` and `variance` are as a solution's."""

    ts: Float[Array, " T"]
    mean: Float[Array, " T"]
    variance: Float[Array, " T"]
    means: Float[Array, "T k"]
    covariances: Float[Array, "T k k"]


class _Moments(NamedTuple):
    mean: State
    covariance: Covariance


def smoothed_about_centres(
    setup: Setup, rows: Rows, shape: tuple
) -> tuple[Array, Array, Code]:
    """Each row's filtered mean, and the smoothed moments of the distance dx from it.

    Multiplying the law at one time by exp(a dx + b dx²) changes the log-likelihood, to
    first order, by a and b times those moments. `shape` is that of one row's (a, b).
    """

    def tilted(tilts: Array) -> tuple[Scalar, tuple]:
        outcome, filter, _, posteriors = run_filter(setup, rows, tilts, recompute=True)
        centres = jax.vmap(lambda state: filter.law(state).mean)(posteriors)
        return outcome.value, (centres, outcome.status)

    no_tilt = jnp.zeros((len(rows.t), *shape))
    moments, (centres, status) = jax.grad(tilted, has_aux=True)(no_tilt)
    return centres, moments, status


@cache.jit
@at_full_precision
def smooth_by_tilts(setup: Setup, rows: Rows) -> tuple[SmoothedStates, Code]:
    """The smoothed means and covariances, for a filter that holds the whole law."""
    count = rows.x.shape[1]
    centres, moments, status = smoothed_about_centres(setup, rows, (count + 1, count))
    shifts = moments[:, 0]
    covariances = moments[:, 1:] - shifts[:, :, None] * shifts[:, None]
    return _with_leading(setup, rows, centres + shifts, covariances), status


@cache.jit
@at_full_precision
def smooth_normal_laws(setup: Setup, rows: Rows) -> tuple[SmoothedStates, Code]:
    """Filter one group's rows forwards, and then correct each law by the pass backwards."""
    outcome, filter, priors, posteriors = run_filter(setup, rows)
    laws = jax.vmap(lambda state: filter.law(state))(posteriors)

    def back(later: _Moments, states: tuple[FilterState, FilterState]) -> tuple:
        posterior, prior = states
        now = _moments(filter.law(posterior))
        ahead = _moments(filter.law(prior))
        with_next = _covariance_with_next(filter, posterior, prior.t, now.mean)
        gain = with_next @ _inverse(ahead.covariance)
        rest = _positive_part(now.covariance - gain @ with_next.T, now.covariance)
        mean = now.mean + gain @ (later.mean - ahead.mean)
        smoothed = _Moments(mean, rest + gain @ later.covariance @ gain.T)
        return smoothed, smoothed

    last = _moments(jax.tree.map(lambda a: a[-1], laws))
    pairs = (
        jax.tree.map(lambda a: a[:-1], posteriors),
        jax.tree.map(lambda a: a[1:], priors),
    )
    _, earlier = lax.scan(back, last, pairs, reverse=True)
    means, covariances = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b[None]]), earlier, last
    )
    if isinstance(laws, Normal):
        laws = replaced(laws, centre=means, covariance=covariances)
        means = jax.vmap(lambda law: law.marginal_moments()[0])(laws)
        covariances = jax.vmap(lambda law: law.covariances())(laws)
    return _with_leading(setup, rows, means, covariances), outcome.status


def _with_leading(
    setup: Setup, rows: Rows, means: Array, covariances: Array
) -> SmoothedStates:
    low, high = as_float(setup.model.domain).T[:, None]
    means = jnp.clip(means, low, high)
    # What a solution's `mean` describes is linear in the state.
    weights = jax.grad(lambda x: setup.model.leading_law(Point(x)).mean)(means[0])
    leading = means @ weights, covariances @ weights @ weights
    return SmoothedStates(rows.t, *leading, means, covariances)


def _moments(law: Law) -> _Moments:
    """A law's mean and covariance. Those of a `Normal` are in its own coordinates."""
    if isinstance(law, Normal):
        return _Moments(law.centre, law.covariance)
    return _Moments(law.marginal_moments()[0], law.covariances(rough=True))


def _covariance_with_next(
    filter: Filter, state: FilterState, until: Scalar, mean: State
) -> Covariance:
    """C, the covariance of the state with its prediction at the time `until`."""
    law = filter.law(state)

    def next_mean(tilt: State) -> State:
        def log_likelihood(x: States) -> Array:
            return (
                (law.mapped(x) if isinstance(law, Normal) else x) - mean[None]
            ) @ tilt

        tilted, _ = filter.update(
            state, JointObservation(log_likelihood, infinitesimal=True)
        )
        return _moments(filter.law(filter.predict(tilted, until))).mean

    return jax.jacrev(next_mean)(jnp.zeros_like(mean)).T


def _inverse(covariance: Covariance) -> Covariance:
    """The pseudo-inverse, since a direction with no variance says nothing.

    It is taken of the correlations, so that the variables' units do not matter.
    """
    scale = _scale(covariance)
    correlation = safe_divide(covariance, scale)
    return safe_divide(
        jnp.linalg.pinv(correlation, 1e3 * epsilon(), hermitian=True), scale
    )


def _positive_part(matrix: Covariance, like: Covariance) -> Covariance:
    """`matrix` without the negative variance that a filter's approximation can leave."""
    scale = _scale(like)
    values, vectors = jnp.linalg.eigh(safe_divide(matrix, scale))
    return scale * ((vectors * jnp.maximum(values, 0)[None]) @ vectors.T)


def _scale(covariance: Covariance) -> Covariance:
    sd = safe_sqrt(jnp.diag(covariance))
    return jnp.outer(sd, sd)
