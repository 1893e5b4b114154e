"""Placing the knots afresh: for the start, and for a posterior that is too sharp for them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.trees import stop_gradients, without_gradient
from ..._core.types import Flag, Pair, Points, Scalar
from ...processes import coefficients_of, interval_of
from ...schedules.base import schedules_in
from ..filter import Observation
from ..problem import Problem
from .chain import GridState, masses_of
from .implicit import Masses, inflow
from .law import MeshLaw
from .mesh import Knots, Mesh, Tails, running_tails
from .rates import Generator

# A sharp start gets knots as for its spread after this share of the first interval.
_BRIEF = 3e-4
# Beyond the outermost of several states, the knots allow for this share of their spread.
_BLUR = 0.3
# They wait until noise has moved a state by this many spreads over the number of nodes,
# or by the second share of one. But they wait no more than this many brief moments.
_FILLING = 60, 0.12
_LONGEST_WAIT = 300
# A law is sharp if more than this share of its mass is on one node.
_SHARP = 0.4
# An end is near a start if it is within this many of its brief spreads.
_NEAR = 30
# A start is widened by at least this many spacings of the floats for each node.
_LEAST_FLOATS = 2
# The chain's own stationary law stands in for the true one if that moves the mass by
# fewer standard deviations than this, over the square of the number of nodes.
_CLOSE = 100
# Across this many faces at each end, the masses may be far from smooth.
_END_FACES = 2
# A posterior keeps the prior's nodes if it covers this share of as many, and if the
# prior's masses under it are at least this share of those under the prior itself.
_NARROWEST = 0.4
_DEEPEST = 1e-3
# A prior on fewer nodes than this is a point, and has no density to interpolate.
_POINT = 3
# The search for a posterior keeps the states whose log density is within this of the top.
# Each round tries this many states, and can narrow the range by half as many times.
_DEPTH = 36
_STATES = 96
_ROUNDS = 7


def _knots_for(now: Generator, x: Points, weights: Points, blur: Scalar) -> Knots:
    """Knots for the law with these weights on the sorted states `x`, widened by `blur`."""
    mesh = now.mesh
    # Mass on an end has a node of its own, and needs no knots unless it is all there is.
    inside = jnp.where(mesh.room(x) > 0, jnp.maximum(weights, 0), 0)
    weights = jnp.where(jnp.sum(inside) > 0, inside, weights)
    weights /= jnp.sum(weights)
    below, above = running_tails(jnp.pad(weights, 1))
    scores = Tails(below[1:] - weights / 2, above[1:] + weights / 2).scores()
    # Beyond its outer states, the law falls off as a normal one of width `blur` would.
    beyond = as_float([-12, 12])
    span = _range_of(x, x, weights > 0) + blur * beyond
    x = jnp.concatenate([span[:1], jnp.clip(x, *span), span[1:]])
    scores = jnp.concatenate([beyond[:1], jnp.clip(scores, *beyond), beyond[1:]])
    mean = jnp.sum(weights * x[1:-1])
    mean = jnp.clip(mean, mesh.ends[0] + blur, mesh.ends[1] - blur)
    spread = jnp.sqrt(jnp.sum(weights * (x[1:-1] - mean) ** 2)) + blur
    bulk = jnp.interp(as_float([-7, 7]), scores, x)
    scales = now.end_scales(mean, spread)
    return mesh.place(lambda knots: jnp.interp(knots, x, scores), bulk, scales)


def _range_of(lows: Points, highs: Points, counts: Flag) -> Pair:
    """The least of `lows` and the greatest of `highs`, among the entries that count."""
    low = jnp.min(lows, where=counts, initial=jnp.inf)
    return jnp.stack([low, jnp.max(highs, where=counts, initial=-jnp.inf)])


def starting_state(now: Generator, problem: Problem) -> GridState:
    """Knots for the problem's initial law, and its masses on their nodes."""
    mesh, law = now.mesh, problem.initial
    knots = _starting_knots(*stop_gradients((now, problem)))
    x = mesh.nodes(knots)
    if law.is_discrete:
        return GridState(masses_of(law, x[1:], x, mesh.last), knots, x)
    # A stationary start has the powers at the ends that its own forces give.
    forces = problem.start_forces
    own = now if forces is None else now._replace(alpha=forces)
    edges = mesh.cell_edges(knots, own.end_powers())
    p = mesh.on_nodes(masses_of(law, edges[1:-1], x))
    # Sheppard's correction gives masses on nodes the moments of those spread over cells.
    face = mesh.index[:-1]
    is_smooth = (face >= _END_FACES) & (face < mesh.last - _END_FACES)
    p += inflow(jnp.where(is_smooth, jnp.diff(p) / 24, 0))
    y = GridState(p, knots, x).without_negatives()
    if forces is None or schedules_in(problem.forcing.tree.parts):
        return y
    # If nothing changes, the chain's own stationary law stays put exactly. But it can
    # misjudge a deep valley, so it is used only if it is close to the true one.
    stationary = own.rates(x, jnp.diff(x), 0.0, 1.0).stationary_masses()
    distance = jnp.sum(jnp.abs(jnp.cumsum(stationary - y.p))[:-1] * jnp.diff(x))
    close = distance < _CLOSE * _mean_and_spread(x, y.p)[1] / as_float(mesh.last) ** 2
    is_at_rest = jnp.all(forces == now.alpha)
    return y._replace(p=jnp.where(close & is_at_rest, stationary, y.p))


def _starting_knots(now: Generator, problem: Problem) -> Knots:
    """Knots for the initial law, which is widened if it is too sharp to have a mesh."""
    mesh = now.mesh
    x, weights = lax.sort(problem.initial.nodes(), num_keys=1)
    x = jnp.clip(x, *mesh.ends)
    mean, spread = _mean_and_spread(x, weights)
    blur = _LEAST_FLOATS * mesh.size * epsilon() * jnp.abs(mean) + spread / 100
    if problem.initial.is_discrete:
        blur = jnp.maximum(blur + _BLUR * spread, _brief_spread(problem, mean)[1])
    else:
        # A law on two or three cells, as a grid gives for a point, reaches past its nodes.
        inside = jnp.where(mesh.room(x) > 0, weights, 0)
        blur += jnp.where(jnp.max(inside) > _SHARP * jnp.sum(inside), _BLUR * spread, 0)
    return _knots_for(now, x, weights, blur)


def settling_time(mesh: Mesh, problem: Problem) -> Scalar:
    """How long the separate states of a discrete start take to fill the gaps between nodes.

    Until then the knots must not relax. Moving past those states would spread them too fast.
    """
    if not problem.initial.is_discrete:
        return as_float(0.0)
    mean, spread = _mean_and_spread(*problem.initial.nodes())
    moment, reach = _brief_spread(problem, mean)
    wanted = spread * jnp.maximum(_FILLING[0] / as_float(mesh.last), _FILLING[1])
    return moment * jnp.clip(safe_divide(wanted, reach) ** 2, 1, _LONGEST_WAIT)


def _mean_and_spread(x: Points, weights: Points) -> tuple[Scalar, Scalar]:
    """The mean and the standard deviation of the law with these weights on `x`."""
    mean = jnp.sum(weights * x)
    return mean, jnp.sqrt(jnp.abs(jnp.sum(weights * (x - mean) ** 2)))


def _brief_spread(problem: Problem, x: Scalar) -> tuple[Scalar, Scalar]:
    """A brief time, and the standard deviation that long after a start from the state `x`.

    The time is a small share of that to the first save or break, or of the drift's own time
    scale. Each of the two results depends on the other, so they are found by iteration.
    """
    model, alpha = problem.forcing.at(0.0)
    interval = interval_of(model)
    y = jnp.clip(interval.to_line(interval.inside(x)), *interval.trusted())
    x = interval.from_line(y)
    events = jnp.append(problem.elapsed, problem.forcing.end(problem.forcing.start()))
    first = jnp.min(jnp.where(events > 0, events, jnp.inf))
    first = jnp.where(jnp.isfinite(first), first, 1)
    room = jnp.stack([x - interval.low, interval.high - x])
    inward = jnp.where(room[0] > room[1], -1, 1).astype(x.dtype)
    drift, _ = coefficients_of(model, alpha, x)

    def improve(_: int, guess: tuple) -> tuple:
        # On an end the noise may vanish, so it is taken where the state gets to.
        reach = jnp.minimum(guess[1], jnp.max(room) / 2)
        there, variance = coefficients_of(model, alpha, x + inward * reach)
        pull = jnp.abs(safe_divide(there - drift, reach))
        moment = _BRIEF * jnp.fmin(first, 1 / pull)
        # Close to an end the knots do not travel, so the drift must not outrun them.
        outrun = jnp.where(room.min() < _NEAR * reach, reach / jnp.abs(there), jnp.inf)
        return jnp.fmin(moment, outrun), jnp.sqrt(variance * moment)

    guess = np.sqrt(epsilon()) * (jnp.abs(x) + first)
    return lax.fori_loop(0, 12, improve, (first, guess))


def is_resolved(mesh: Mesh, prior: Masses, posterior: Masses) -> Flag:
    """Whether the prior's nodes are fine enough for the posterior found on them.

    Masses p that sum to one cover about 1 / Σp² nodes.
    """
    before, after = mesh.inner(prior), mesh.inner(posterior)
    before, after = (safe_divide(p, jnp.sum(p)) for p in (before, after))
    wide = _NARROWEST * jnp.sum(after**2) < jnp.sum(before**2)
    near = jnp.sum(after * before) > _DEEPEST * jnp.sum(before**2)
    is_point = (_POINT * jnp.sum(before**2) > 1) | (jnp.sum(before) == 0)
    return (wide & near) | is_point


def posterior_on_new_knots(
    now: Generator, prior: MeshLaw, observation: Observation, cover: Pair | None
) -> tuple[GridState, Scalar]:
    """Bayes' rule: the posterior, and the log probability of the observation.

    The prior's density is interpolated at the new nodes. `cover` is the range of the data,
    which may reach beyond the prior's mesh.
    """
    mesh = now.mesh
    interval = interval_of(now.model)

    def log_joint(x: Points) -> Points:
        x = interval.inside(x)
        return prior.log_inner_density(x) + observation.log_likelihood(x)

    def new_knots() -> Knots:
        known = prior.states if cover is None else jnp.append(prior.states, cover)
        span = jnp.stack([jnp.nanmin(known), jnp.nanmax(known)])
        # The posterior of the most extreme observation lies on both sides of it.
        span += (span - span[::-1]) / 2
        x, logs = _locate(log_joint, prior.states, jnp.clip(span, *mesh.ends))
        blur = (x[-1] - x[0]) / _STATES + mesh.size * epsilon() * jnp.abs(x[0])
        return _knots_for(now, x, jnp.exp(logs - jnp.max(logs)), blur)

    knots = without_gradient(new_knots)
    edges = mesh.cell_edges(knots, now.end_powers())
    x = interval.inside(mesh.nodes(knots))
    tiny = by_precision(1e-300, 1e-36)
    widths = jnp.maximum(mesh.on_nodes(jnp.diff(edges)), tiny)
    logs = mesh.inner(prior.log_inner_density(x) + jnp.log(widths), -jnp.inf)
    # An end cell may hold an atom, or a density that is infinite, so its mass is from the cdf.
    outer = prior.cdf(edges[1]), prior.mirrored().cdf(-edges[-2])
    for side, node in enumerate((0, mesh.last)):
        if mesh.pinned[side]:
            held = (mesh.index == node) & (outer[side] > 0)
            logs = jnp.where(held, jnp.log(jnp.maximum(outer[side], tiny)), logs)
    logs += observation.log_likelihood(x)
    value = logsumexp(logs)
    return GridState(jnp.exp(logs - value), knots, mesh.nodes(knots)), value


def _locate(log_joint: Callable, states: Points, span: Pair) -> tuple[Points, Points]:
    """Evenly spaced states across a posterior within `span`, and `log_joint` at each.

    The first round tries some of the prior's `states`. Each later one covers only the range
    in which the round before it found a density that counts.
    """
    along = (np.arange(_STATES, dtype=float_type()) + 0.5) / _STATES

    def narrow(carry: tuple, _: None) -> tuple:
        x, span = carry
        logs = jnp.nan_to_num(log_joint(x), nan=-jnp.inf)
        around = jnp.concatenate([span[:1], x, span[1:]])
        span = _range_of(around[:-2], around[2:], logs >= jnp.max(logs) - _DEPTH)
        return (span[0] + (span[1] - span[0]) * along, span), (x, logs)

    x = states[np.linspace(1, len(states) - 2, _STATES).round().astype(int)]
    _, (xs, logs) = lax.scan(narrow, (x, span), length=_ROUNDS)
    return xs[-1], logs[-1]
