"""Where the nodes should lie and how close together, judged from simulated states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._core.arrays import as_float
from ...._core.precision import epsilon, float_type
from ...._core.trees import replaced, stop_gradients
from ...._core.types import Scalar, State
from ...paths.stepping import Simulation
from ...problem import Problem
from ..spacing import Spacing
from .axes import Box, axis_on, noisy_ends, spacings_for, span_of
from .repeats import operations_in_an_exponential, repeats_of
from .tables import STABLE, operations_in_a_step, tables_of

Clouds = Float[Array, "T paths k"]

# A survey follows this many paths. It looks at them at this many even times, and at as many
# of the save times.
PATHS = 256
TIMES = 24
# The nodes reach this many standard deviations to each side of every cloud.
_REACH = 5.8
# The tails of a cloud need not be normal. So they reach beyond the furthest state of all by at
# least and at most so many times the spread of the furthest states of so many paths.
_BEYOND = 5.0, 10.0
_OUTER = 25
# An edge within this share of the span from an end of the domain moves onto it.
_NEAR_AN_END = 0.12
# A cloud has no shape to resolve if under this share of it is off the ends.
_LEAST_FREE = 0.1
# The rates are measured on this many nodes along each axis.
_TRIAL_NODES = 24


class Survey(NamedTuple):
    """What simulated states show of each variable.

    Attributes:
        box: The range that the nodes should cover.
        widths: That range, in standard deviations of the narrowest law that must be held.
        is_noisy: Whether the noise stays on at an end of the domain.
        crossings: The bounds on the rates of the drift and of the noise, on `_TRIAL_NODES`
            nodes, times the span.
        repeated: The share of the span that one dense matrix could cover.
    """

    box: Box
    widths: State
    is_noisy: Bool[Array, " k"]
    crossings: Float[Array, "2 k"]
    repeated: Scalar

    def work(self, counts: tuple[int, ...]) -> float:
        """About the arithmetic of one run, on so many nodes along each axis."""
        moving, spreading = np.asarray(self.crossings)
        ratios = np.array(counts) / _TRIAL_NODES
        steps = np.hypot(moving @ ratios, spreading @ ratios**2) / STABLE
        work = float(steps * operations_in_a_step(counts))
        rest = work * (1 - float(self.repeated))
        return min(work, operations_in_an_exponential(counts) + rest)


def survey_by_paths(
    problem: Problem, kinds: tuple[str | None, ...], bounds: Box | None = None
) -> Survey:
    """For a problem with no observations, or with only their `cover`.

    A first passage has `bounds`, where a level is not NaN. It needs no early law resolved.
    """
    problem = stop_gradients(problem)
    saves = problem.elapsed
    first = jnp.min(jnp.where(saves > 0, saves, saves[-1]))
    some = saves[np.linspace(0, len(saves) - 1, TIMES).round().astype(int)]
    even = saves[-1] * np.linspace(0, 1, TIMES, dtype=float_type())
    times = jnp.concatenate([first[None], some, even])
    order = jnp.argsort(times)
    own = replaced(problem, ts=problem.ts[0] + times[order])
    simulation = Simulation(own, jax.random.key(0), PATHS, is_joint=True)
    _, clouds = simulation.run(lambda _, paths: paths.x)
    counted = (order <= TIMES) & (times[order] > 0)
    if bounds is not None:
        counted = order > TIMES + 1
    return survey_of(problem, kinds, clouds, counted, bounds=bounds)


def survey_of(
    problem: Problem,
    kinds: tuple[str | None, ...],
    clouds: Clouds,
    counted: Bool[Array, " T"],
    leeway: float = 0.0,
    bounds: Box | None = None,
) -> Survey:
    """The nodes must cover all the `clouds` and any data, and resolve the `counted` clouds.

    The share `leeway` of those may be narrower still, as a few particles are by chance.
    """
    model, alpha = problem.forcing.at(0.0)
    box = jnp.stack([clouds.min(axis=(0, 1)), clouds.max(axis=(0, 1))], axis=1)
    spacings = spacings_for(model, alpha, box, kinds)
    z = jnp.stack([span_of(a, clouds[..., i]) for i, a in enumerate(spacings)], -1)
    spans = [_span(a, z[..., i], problem.cover, i) for i, a in enumerate(spacings)]
    if bounds is not None:
        each = zip(spacings, bounds, spans, strict=True)
        spans = [jnp.where(jnp.isnan(b), span, span_of(a, b)) for a, b, span in each]
    ends = as_float(model.domain)
    is_free = jnp.all(
        (clouds > ends[None, None, :, 0]) & (clouds < ends[None, None, :, 1]), -1
    )
    counted &= jnp.mean(is_free, axis=1, dtype=z.dtype) > _LEAST_FREE
    sd = jnp.where(counted[:, None], jax.vmap(_conditional_sd)(z, is_free), jnp.nan)
    lengths = jnp.stack([high - low for low, high in spans])
    widths = jnp.nan_to_num(lengths / jnp.nanquantile(sd, leeway, axis=0))
    box = jnp.stack([_states(a, b) for a, b in zip(spacings, spans, strict=True)])
    axes = [axis_on(*a, _TRIAL_NODES, 0.0) for a in zip(spacings, box, strict=True)]
    tables = tables_of(model, alpha, axes)
    repeats = repeats_of(problem) if bounds is None else None
    repeated = jnp.zeros(()) if repeats is None else repeats.share
    crossings = problem.elapsed[-1] * jnp.stack([tables.moving, tables.spreading])
    return Survey(box, widths, noisy_ends(model, alpha, box), crossings, repeated)


def _span(spacing: Spacing, z: Array, cover: Array | None, variable: int) -> Array:
    """The range of z that holds one variable's clouds, with their unseen tails."""

    def highest(z: Array) -> Array:
        mean = jnp.mean(z, axis=1)
        above = jnp.maximum(z - mean[:, None], 0)
        sd = jnp.sqrt(2 * jnp.mean(above**2, axis=1))
        # Each path counts once, or one that stays far out would be all the outer states.
        outer = jax.lax.top_k(jnp.max(z, axis=0), _OUTER)[0]
        least, most = (outer[0] + a * jnp.std(outer) for a in _BEYOND)
        return jnp.clip(jnp.max(mean + _REACH * sd), least, most)

    low, high = -highest(-z), highest(z)
    if cover is not None:
        seen = span_of(spacing, cover[:, variable])
        low, high = jnp.fmin(low, seen[0]), jnp.fmax(high, seen[1])
    # A variable that never moves still needs a span.
    room = jnp.where(high > low, 0, 1e-3 * (1 + jnp.abs(high)))
    span = jnp.stack([low - room, high + room])
    limits = spacing.limits().astype(float_type())
    is_near = as_float([1, -1]) * (span - limits) < _NEAR_AN_END * (span[1] - span[0])
    return jnp.where(is_near, limits, span)


def _states(spacing: Spacing, span: Array) -> Array:
    """The states at the edges of a span. An edge on an end is exactly there."""
    is_an_end = span == spacing.limits().astype(float_type())
    x = spacing.from_z(jnp.where(is_an_end, 0, span), jnp)[0]
    return jnp.where(is_an_end, as_float([*spacing.interval]), x)


def _conditional_sd(z: Float[Array, "paths k"], is_free: Array) -> State:
    """Each variable's standard deviation with the others held, which is a ridge's width."""
    offsets = jnp.where(
        is_free[:, None], z - jnp.mean(z, 0, keepdims=True, where=is_free[:, None]), 0
    )
    covariance = offsets.T @ offsets / jnp.sum(is_free, dtype=z.dtype)
    sd = jnp.sqrt(jnp.diag(covariance)) + epsilon() ** 2
    correlation = covariance / jnp.outer(sd, sd) + 1e-4 * jnp.eye(len(sd))
    return sd / jnp.sqrt(jnp.diag(jnp.linalg.inv(correlation)))
