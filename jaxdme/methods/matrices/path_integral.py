"""The `PathIntegral` method, which keeps the logarithm of each mass.

In z = ∫dx/g the noise is constant and the drift is some b. By Girsanov's theorem, the log
density of a move Δ in a short time h is, with V = (b² + b′)/2,

    −Δ²/2h − ½ log 2πh + ∫b dz − h ⟨V⟩ + h³ V′²/24 − h² V″/12,

where ⟨V⟩ is the mean along the move. Every term of a sum over nodes is positive, and the
trapezoid rule suits a normal curve wherever it peaks, so a far tail costs no accuracy.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import as_float
from ..._core.checks import require_count
from ..._core.loop import while_loop
from ..._core.precision import float_type
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.tape import Iteration
from ..._core.trees import replaced, select, stop_gradients
from ..._core.types import Flag, Pair, Points, Scalar, Vector
from ...laws import Point
from ...processes import Process, coefficients_of, parameter_status
from ..base import require_support
from ..filter import Filter, FilterState, Observation
from ..forcing import Forcing
from ..integrate import step_budget
from ..problem import Problem
from .law import NodeLaw
from .method import MOST_NODES, NodeMethod
from .placement import longest_unseen, spacing_for, span_against_the_drift
from .spacing import Spacing

_NODES = 256
# A step's variance is at least this many squared gaps between nodes.
_LEAST_VARIANCE = 0.8
# Between two observations there is at most one step for so many nodes.
_NODES_FOR_A_STEP = 8
# A coarse run has this share of the nodes, and the square of it of the steps.
_COARSE = 0.8
# The logarithm of no mass. It is finite so that derivatives are.
_NOTHING = -1e30


class PathIntegral(NodeMethod):
    """For a likelihood in one variable, when the data lie far in the tails of the law.

        log pⱼ ← log Σᵢ exp(log pᵢ + log Kᵢⱼ)

    K is the chance of a move between two nodes in a short step. It leaves out the paths that
    touch an end of the domain, and its check fails if those matter. The default turns to it
    when `TransitionMatrices` fails. In `solve`, which has no data, it stands for the default.

    Args:
        nodes: How many. By default there are 256, and a plain call or a fit takes more
            until the log-likelihood is within 0.01.

    Example:
        >>> model = dme.SDE(lambda x, beta: -beta * x, lambda x: 1.0)
        >>> data = dme.TimeSeries([0.0, 1.0], [0.0, 30.0])
        >>> print(f"{dme.log_likelihood(model, {'beta': 1.0}, data, None, dme.PathIntegral()):.2f}")
        -1041.37
    """

    def __init__(self, nodes: int | None = None) -> None:
        if nodes is not None:
            require_count(nodes, "nodes", 64, MOST_NODES)
        self.nodes = nodes
        self.is_coarse = False
        self.is_free = nodes is None

    def filter(self, problem: Problem) -> tuple["InLogarithms", FilterState]:
        require_support(self, problem.forcing.model)
        share = _COARSE if self.is_coarse else 1
        nodes = self.nodes or _NODES
        count = round(share * nodes)
        steps = round(share**2 * nodes / _NODES_FOR_A_STEP)
        # Where the nodes lie does not change the answer, so that carries no gradient.
        known = stop_gradients(problem)
        gap = longest_unseen(known)
        spacing = spacing_for(known, None)
        span = span_against_the_drift(known, spacing, gap)
        # An end is singular, so the nodes keep clear of it, even after the shift below.
        span += as_float([1, -1]) * (span[1] - span[0]) / count
        if isinstance(problem.initial, Point):
            # The nodes shift so that one of them lies exactly on the start.
            spaces = (span[1] - span[0]) / (count - 1)
            place = (spacing.to_z(problem.initial.x, jnp) - span[0]) / spaces
            span += (place - jnp.round(place)) * spaces
        settings = self.is_coarse, count, steps
        filter = InLogarithms(problem.forcing, spacing, span, gap, *settings)
        return filter, filter.start(problem)

    @property
    def work(self) -> float:
        """The most terms that it sums between two observations."""
        return (self.nodes or _NODES) ** 3 / _NODES_FOR_A_STEP

    def finer(self, model: Process, excess: float) -> "PathIntegral | None":
        """Twice the nodes, and so twice the steps, up to the most that any method has."""
        nodes = 2 * (self.nodes or _NODES)
        return replaced(self, nodes=nodes) if nodes <= MOST_NODES else None


class _Terms(NamedTuple):
    """The terms of the formula above at each node. Integrals are from the first node."""

    z: Points
    widths: Points  # the gap between nodes, in z
    drift_integral: Points  # ∫b dz
    potential: Points  # V
    potential_integral: Points  # ∫V dz
    status: Code


class InLogarithms(Filter):
    """The path integral's filter, on `count` fixed nodes. A state's `y` is their log masses."""

    forcing: Forcing
    spacing: Spacing
    span: Pair
    gap: Scalar  # the longest time between two observations
    is_coarse: bool = eqx.field(static=True)
    count: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # the most in that time

    def start(self, problem: Problem) -> FilterState:
        """The initial law, which must be one state or have a density that the nodes resolve."""
        law = problem.initial
        x, widths = self._nodes(self.count)
        if isinstance(law, Point):
            is_there = jnp.abs(x - law.x) < widths / 4
            logs = jnp.where(is_there, 0, _NOTHING)
        else:
            logs = jnp.maximum(law.log_prob(x) + jnp.log(widths), _NOTHING)
        is_whole = jnp.abs(jax.nn.logsumexp(logs)) < 1e-3
        is_whole &= isinstance(law, Point) or not law.is_discrete
        is_held = fail_unless(is_whole, Status.GRID_TOO_COARSE)
        status = first_failure(problem.status, is_held)
        return FilterState(as_float(0.0), logs, status, self.forcing.start())

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        """Take equal steps within each piece of the schedule, as short as the nodes allow."""
        forcing = self.forcing

        def is_running(state: FilterState) -> Flag:
            return (state.status == 0) & (state.t < until)

        def step(state: FilterState, _: Any) -> Iteration:
            piece_end = forcing.end(state.cursor)
            left = jnp.minimum(piece_end, until) - state.t
            # A step must spread a mass over several nodes, even where they are furthest apart.
            coarsest = jnp.max(self._terms(*forcing.at(state.t, state.cursor)).widths)
            usual = jnp.maximum(_LEAST_VARIANCE * coarsest**2, self.gap / self.steps)
            steps = jnp.maximum(jnp.floor(left / usual + 1e-3), 1)
            h = left / steps
            terms = self._terms(*forcing.at(state.t + h / 2, state.cursor))
            kernel = _log_kernel(terms, h, self.is_coarse)
            logs = jax.nn.logsumexp(state.y[:, None] + kernel, axis=0)
            # Paths that come within two steps' spread of an edge are dropped. A coarse run
            # drops those within a whole gap's spread more, which shows if they matter.
            room = jnp.minimum(terms.z, terms.z[-1] - terms.z)
            margin = 2 * jnp.sqrt(usual) + int(self.is_coarse) * jnp.sqrt(self.gap)
            logs = jnp.where(room > margin, jnp.maximum(logs, _NOTHING), _NOTHING)
            t = jnp.where(steps > 1, state.t + h, jnp.minimum(piece_end, until))
            cursor = select(t < piece_end, state.cursor, forcing.advance(state.cursor))
            return Iteration(FilterState(t, logs, terms.status, cursor))

        most = step_budget(None, 4 * self.steps, forcing)
        body = jax.checkpoint(step, prevent_cse=False)
        state, _ = while_loop(is_running, body, state, None, max_steps=most)
        arrived = fail_unless(~is_running(state), Status.MAX_STEPS)
        return state._replace(status=first_failure(state.status, arrived))

    def update(
        self, state: FilterState, observation: Observation
    ) -> tuple[FilterState, Scalar]:
        logs = state.y + observation.log_likelihood(self._nodes(self.count)[0])
        total = jax.nn.logsumexp(logs)
        is_found = fail_unless(total > _NOTHING / 2, Status.GRID_TOO_COARSE)
        status = first_failure(state.status, is_found)
        y = jnp.maximum(logs - total, _NOTHING)
        return state._replace(y=y, status=status), total

    def law(self, state: FilterState) -> NodeLaw:
        """The law as plain masses, which lose the far tails. It has no atoms."""
        ends = jnp.zeros(2), jnp.full(2, 0.5), jnp.zeros(2, bool)
        return NodeLaw(self.spacing, self.span, jax.nn.softmax(state.y), *ends)

    def log_density(self, state: FilterState, x: Scalar) -> Scalar:
        """Interpolate the log density by the cubic through the four nearest nodes."""
        low, high = self.span
        place = (self.spacing.to_z(x, jnp) - low) / (high - low) * (self.count - 1)
        first = jnp.clip(jnp.floor(place) - 1, 0, self.count - 4)
        logs = state.y - jnp.log(self._nodes(self.count)[1])
        near = lax.dynamic_slice_in_dim(logs, first.astype(jnp.int32), 4)
        is_reached = jnp.min(near) > _NOTHING / 2
        value, factor = near[0], 1.0
        for k in range(3):  # Newton's forward differences.
            near, factor = jnp.diff(near), factor * (place - first - k) / (k + 1)
            value += factor * near[0]
        return jnp.where(is_reached, value, -jnp.inf)

    def _nodes(self, count: int) -> tuple[Points, Points]:
        """`count` even states across the span, and the filter's gap in x at each of them."""
        shares = np.linspace(0, 1, count, dtype=float_type())
        x, slope, _ = self.spacing.states(self.span, shares)
        return x, slope / (self.count - 1)

    def _terms(self, model: Process, alpha: Vector) -> _Terms:
        """The terms under these forces. Their integrals also use the middle of each gap."""

        def g(x: Scalar) -> Scalar:
            return jnp.sqrt(coefficients_of(model, alpha, x)[1])

        def b(x: Scalar) -> Scalar:
            """The drift of z, by Itô's formula."""
            return coefficients_of(model, alpha, x)[0] / g(x) - jax.grad(g)(x) / 2

        x, widths = self._nodes(2 * self.count - 1)
        noise = jax.vmap(g)(x)
        drift, slope = jax.jvp(jax.vmap(b), (x,), (noise,))
        potential = (drift**2 + slope) / 2
        widths /= noise
        # Simpson's rule on each gap.
        f = widths[None] * jnp.stack([jnp.ones_like(x), drift, potential])
        parts = (f[:, :-1:2] + 4 * f[:, 1::2] + f[:, 2::2]) / 6
        sums = jnp.pad(jnp.cumsum(parts, axis=1), ((0, 0), (1, 0)))
        is_defined = fail_unless(jnp.all(jnp.isfinite(sums)), Status.GRID_TOO_COARSE)
        status = first_failure(parameter_status(model, alpha), is_defined)
        return _Terms(sums[0], widths[::2], sums[1], potential[::2], sums[2], status)


def _log_kernel(terms: _Terms, h: Scalar, is_coarse: bool) -> Float[Array, "n n"]:
    """log Kᵢⱼ: the log chance of a move from the node i to the node j in the time `h`.

    `pull` is the term h³V′²/24 of the formula, and `wander` is half of h²V″/12.
    """

    def change(values: Points) -> Float[Array, "n n"]:
        """The value where a move ends, less that where it starts."""
        return values[None] - values[:, None]

    def curvature(values: Points) -> Points:
        """The second derivative in z."""
        inner = jnp.diff(jnp.diff(values) / jnp.diff(terms.z)) / terms.widths[1:-1]
        return jnp.pad(inner, 1, "edge")

    move = change(terms.z)
    # ⟨V⟩ and V′ are averages along a move, or the values at the node if there is no move.
    stays = jnp.eye(len(move), dtype=bool)
    per_move = 1 / jnp.where(stays, 1, move)
    mean = change(terms.potential_integral) * per_move
    mean = jnp.where(stays, terms.potential[None], mean)
    slope = jnp.asarray(jnp.gradient(terms.potential)) / terms.widths
    slope = jnp.where(stays, slope[None], change(terms.potential) * per_move)
    # V″ is taken at both ends of a move, and its own curvature corrects for that.
    bend = h**2 * curvature(terms.potential)
    bend -= (terms.widths**2 / 12 + h / 20) * curvature(bend)
    # The divisors give the next order if V is a parabola, and bound these terms where V is
    # steep. A coarse run doubles their effect, so it differs even if it takes the same steps.
    size = jnp.abs(bend) * (1 + is_coarse)
    pull = h**3 * slope**2 / 24 / (1 + (size[None] + size[:, None]) / 20)
    wander = bend / 24 / (1 + size / 30)
    # A step too short for the nodes leaves each mass where it is.
    weights = jnp.minimum(jnp.log(terms.widths / jnp.sqrt(2 * np.pi * h)), 0)
    action = move**2 / (2 * h) - change(terms.drift_integral) + h * mean - pull
    return (weights - wander)[None] - wander[:, None] - action
