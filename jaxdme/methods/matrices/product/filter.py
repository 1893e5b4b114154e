"""The Fokker-Planck equation on a product of nodes, and Bayes' rule there.

    dp/dt = p L,   L = Σᵢ aᵢ ∂ᵢ + ½ Σᵢⱼ Cᵢⱼ ∂ᵢ∂ⱼ

L itself would be a huge matrix. But each of its terms differentiates along one axis or two,
so p L is a few small matrix products. Steps are by the classical Runge-Kutta method, and
as long as it can bear. Fewer nodes allow longer ones, so a coarse run checks the steps too.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...._core.arrays import as_float
from ...._core.loop import while_loop
from ...._core.precision import float_type
from ...._core.status import Code, Status, fail_unless, first_failure
from ...._core.tape import Iteration, Notes
from ...._core.trees import only_if, replaced, select, stop_gradients
from ...._core.types import Flag, Points, Scalar, State
from ....processes import parameter_status
from ....processes.base import off_the_ends
from ....schedules.base import Cursor, schedules_in
from ...filter import Filter, FilterState, JointObservation
from ...forcing import Forcing
from ...paths.stepping import STEPS_IN_A_FEATURE, STEPS_IN_A_PULSE
from ...problem import Problem
from ..basis import basis_of, interpolation
from ..exponential import expm1, product
from ..filter import CANCELLING
from ..generator import ends_of, ends_status
from ..law import NodeLaw
from ..nodes import Flags, Nodes
from .axes import Box, noisy_ends, slices_through, span_of
from .law import Block, ProductLaw, along, margin
from .repeats import Repeats, Shortcut, operations_in_an_exponential
from .tables import STABLE, Tables, operations_in_a_step, states_on, tables_of

# Ripples fade at this share of the rate at which the drift outruns the noise. They are what
# this power of a second difference picks out, so a resolved law loses next to nothing.
_DAMPING = 0.3
_DAMPING_POWER = 8
# The most steps between two times.
_MOST_IN_A_GAP = 128**2
# The most mass that may start beyond the nodes, or reach states with no coefficients.
_MOST_LOST = 1e-3


class ProductFilter(Filter):
    """A filter whose law is masses on the product of `axes`. Its `steps` count the steps.

    Attributes:
        span: The time that steps must cover, which is all but that of the `shortcut`.
        most_steps: For that span. It fails at once if its steps are too short to arrive.
        point: The start, if that is one known state.
        most_at_an_edge: The mass that may lie on an artificial edge.
        keeps: In a first passage, for each axis, whether each edge is a level.
        constant: The tables, if they never change.
    """

    forcing: Forcing
    axes: tuple[Nodes, ...]
    span: Scalar
    most_steps: int = eqx.field(static=True)
    point: State | None
    most_at_an_edge: float = eqx.field(static=True)
    keeps: tuple[Flags, ...] = ()
    constant: Tables | None = None
    shortcut: Shortcut | None = None

    def prepared(self, repeats: Repeats | None = None) -> "ProductFilter":
        """With the tables if they are constant, and a matrix for a gap that `repeats`."""
        if schedules_in(self.forcing.tree.parts):
            return self
        tables = self._tables(as_float(0.0), None)
        counts = tables.is_undefined.shape
        dense = operations_in_an_exponential(counts)
        if repeats is None or np.isinf(dense):
            return replaced(self, constant=tables)
        steps = tables.rate / STABLE * self.span * repeats.share
        is_used = (steps * float(operations_in_a_step(counts)) > dense) & (
            tables.status == 0
        )
        identity = jnp.eye(math.prod(counts))

        def row(masses: Points) -> Points:
            own = masses.reshape(counts)
            damping = self._damped(own, _DAMPING * tables.undamped) - own
            return (self._change(own, tables) + damping).ravel()

        change = lax.cond(
            eqxi.unvmap_any(is_used),
            lambda: expm1(jnp.where(is_used, repeats.gap, 0) * jax.vmap(row)(identity)),
            lambda: 0 * identity,
        )
        span = self.span * jnp.where(is_used, 1 - repeats.share, 1)
        shortcut = Shortcut(repeats, change, is_used)
        return replaced(self, constant=tables, span=span, shortcut=shortcut)

    def start(
        self, problem: Problem, special: dict[int, Callable] | None = None
    ) -> FilterState:
        """Each state of the initial law is spread over the nodes, by their kernels.

        An axis among the `special` has a function of its own for that.
        """
        x, weights = problem.initial.nodes()
        kernels = [
            (special or {}).get(i, functools.partial(_kernel, axis))(x[:, i])
            for i, axis in enumerate(self.axes)
        ]
        own = "abc"[: len(kernels)]
        rule = f"n,{','.join('n' + a for a in own)}->{own}"
        masses = jnp.einsum(rule, weights, *kernels, precision=lax.Precision.HIGHEST)
        total = jnp.sum(masses)
        covered = fail_unless(jnp.abs(1 - total) < _MOST_LOST, Status.GRID_TOO_SMALL)
        parameters = parameter_status(*self.forcing.at(0.0))
        status = first_failure(problem.status, parameters, covered, self._ends_status())
        cursor = self.forcing.start()
        return FilterState(as_float(0.0), masses / total, status, cursor, jnp.int32(0))

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        if self.shortcut is not None:
            repeats, change, is_used = self.shortcut
            is_taken = is_used & repeats.matches(until - state.t) & (state.status == 0)

            def by_the_matrix() -> FilterState:
                masses = state.y + product(state.y.ravel(), change).reshape(
                    state.y.shape
                )
                # The gap's own length keeps its gradient.
                late = until - state.t - lax.stop_gradient(until - state.t)
                after = state._replace(t=until, y=masses, steps=state.steps + 1)
                return after._replace(y=masses + late * self.rate(after))

            state = only_if(is_taken, by_the_matrix, state)
        forcing = self.forcing
        smooth = np.inf if self.constant else forcing.tree.longest_step(self.span)
        smooth /= STEPS_IN_A_FEATURE

        def step(state: FilterState, _: Notes) -> Iteration:
            """One step towards `until`, or towards a break that comes before it."""
            t, masses, status, cursor, steps = state
            breaks = forcing.end(cursor) < until
            goal = jnp.where(breaks, forcing.end(cursor), until)
            first = self.constant or self._tables(t, cursor)
            longest = jnp.minimum(
                smooth, forcing.unlisted_length(cursor) / STEPS_IN_A_PULSE
            )
            pace = jnp.maximum(first.rate / STABLE, 1 / longest)
            count = jnp.maximum(jnp.ceil(lax.stop_gradient((goal - t) * pace)), 1)
            h = (goal - t) / count
            middle = last = first
            if not forcing.tree.is_stepwise:
                middle, last = (self._tables(t + a * h, cursor) for a in (0.5, 1))
            k1 = self._change(masses, first)
            k2 = self._change(masses + h / 2 * k1, middle)
            k3 = self._change(masses + h / 2 * k2, middle)
            k4 = self._change(masses + h * k3, last)
            masses += h / 6 * (k1 + 2 * (k2 + k3) + k4)
            masses = self._damped(masses, _DAMPING * h * first.undamped)
            arrives = first.rate / STABLE * self.span <= self.most_steps
            status = first_failure(first.status, fail_unless(arrives, Status.MAX_STEPS))
            cursor = select((count == 1) & breaks, forcing.advance(cursor), cursor)
            t = jnp.where(status != 0, t, jnp.where(count == 1, goal, t + h))
            return Iteration(FilterState(t, masses, status, cursor, steps + 1))

        def running(state: FilterState) -> Flag:
            return (state.t < until) & (state.status == 0)

        budget = min(self.most_steps, _MOST_IN_A_GAP) + 2 * forcing.count_breaks()
        end, _ = while_loop(running, step, state, None, max_steps=budget, small=False)
        arrived = fail_unless(end.t >= until, Status.MAX_STEPS)
        later = jnp.where(end.t > 0, self._law_status(stop_gradients(end)), 0)
        return end._replace(status=first_failure(end.status, arrived, later))

    def update(
        self, state: FilterState, observation: JointObservation
    ) -> tuple[FilterState, Scalar]:
        x = states_on(self.forcing.model, self.axes)
        logs = observation.log_likelihood(x).reshape(state.y.shape)
        top = lax.stop_gradient(jnp.max(logs))
        joint = state.y * jnp.exp(logs - top)
        total = jnp.sum(joint)
        # Terms that cancel belong to a law that is too narrow for the nodes.
        is_sound = jnp.sum(jnp.abs(joint)) < CANCELLING * total
        sound = fail_unless(
            is_sound | observation.infinitesimal, Status.GRID_TOO_COARSE
        )
        after = state._replace(
            y=joint / total, status=first_failure(state.status, sound)
        )
        found = after, jnp.log(total) + top
        if self.point is None or observation.infinitesimal:
            return found
        # An observation of a known state needs no nodes, and does not change that state.
        x = off_the_ends(self.forcing.model, self.point[None])
        return select(state.t == 0, (state, observation.log_likelihood(x)[0]), found)

    def rate(self, state: FilterState) -> Block:
        """dp/dt."""
        return self._change(
            state.y, self.constant or self._tables(state.t, state.cursor)
        )

    def law(self, state: FilterState) -> ProductLaw:
        """What an end does may vary with the other variables, and is taken at their mean."""
        model, alpha = self.forcing.at(state.t, state.cursor)
        margins = [margin(state.y, i) for i in range(state.y.ndim)]
        mean = jnp.stack(
            [p @ axis.x for p, axis in zip(margins, self.axes, strict=True)]
        )
        slices = slices_through(model, off_the_ends(model, mean[None])[0])
        parts = [
            NodeLaw(a.spacing, a.span, p, jnp.zeros(2), *ends_of(a.spacing, own, alpha))
            for a, p, own in zip(self.axes, margins, slices, strict=True)
        ]
        return ProductLaw(state.y, tuple(parts))

    def _change(self, masses: Block, tables: Tables) -> Block:
        """p L."""
        total = jnp.zeros_like(masses)
        for i, axis in enumerate(self.axes):
            flux = masses * tables.drifts[i]
            for j in range(i + 1, len(self.axes) if tables.covariances else 0):
                flux += along(masses * tables.covariances[i, j], j, self.axes[j].first)
            both = jnp.concatenate([flux, masses * tables.variances[i]], axis=i)
            total += along(both, i, jnp.vstack([axis.first, axis.second / 2]))
        return total

    def _tables(self, t: Scalar, cursor: Cursor) -> Tables:
        return tables_of(*self.forcing.at(t, cursor), self.axes)

    def _damped(self, masses: Block, amounts: Block) -> Block:
        """Without noise, ripples from node to node would never fade, and could grow."""
        for i, axis in enumerate(self.axes):
            # An atom on an end or a level is no ripple.
            edges = basis_of(len(axis.x), float_type()).edges
            is_held = (
                product(self.keeps[i].astype(masses.dtype), edges) if self.keeps else 0
            )
            is_free = (1 - axis.on_ends.sum(axis=0)) * (1 - is_held)
            ripples = _ripples(len(axis.x)) * is_free[:, None]
            masses -= along(amounts[i] * masses, i, ripples)
        return masses

    def _law_status(self, state: FilterState) -> Code:
        """A failure if mass has reached an artificial edge, or states with no coefficients."""
        at_edges = []
        for i, axis in enumerate(self.axes):
            smoothing = basis_of(len(axis.x), float_type()).smoothing
            outer = product(margin(state.y, i), smoothing[:, [0, -1]])
            is_an_end = (
                span_of(axis.spacing, as_float([*axis.spacing.interval])) == axis.span
            )
            is_an_end |= self.keeps[i] if self.keeps else False
            at_edges.append(jnp.where(is_an_end, 0, outer))
        tables = self.constant or self._tables(state.t, state.cursor)
        lost = jnp.sum(state.y, where=tables.is_undefined)
        return first_failure(
            fail_unless(jnp.isfinite(jnp.sum(state.y)), Status.GRID_TOO_COARSE),
            fail_unless(lost < _MOST_LOST, Status.UNDEFINED),
            fail_unless(
                jnp.max(jnp.stack(at_edges)) < self.most_at_an_edge,
                Status.GRID_TOO_SMALL,
            ),
        )

    def _ends_status(self) -> Code:
        """A failure unless the nodes suit each end that they reach."""
        own = stop_gradients(self)
        model, alpha = own.forcing.at(0.0)
        box: Box = jnp.stack([axis.x[np.array([0, -1])] for axis in own.axes])
        is_crowded = jnp.stack([jnp.any(axis.on_ends > 0) for axis in own.axes])
        is_stiff = jnp.any(is_crowded & noisy_ends(model, alpha, box))
        slices = slices_through(model, jnp.mean(box, axis=1))
        each = [ends_status(a, b, alpha) for a, b in zip(own.axes, slices, strict=True)]
        return first_failure(fail_unless(~is_stiff, Status.END_UNSUITED), *each)


def places_on(axis: Nodes, x: Points) -> tuple[Points, Array]:
    """Each state's distance from the first node in gaps, and whether it is among the nodes."""
    low, high = axis.span
    u = (span_of(axis.spacing, axis.spacing.interval.inside(x)) - low) / (high - low)
    return (len(axis.x) - 1) * jnp.clip(u, 0, 1), jnp.abs(u - 0.5) < 0.5 + 1e-6


def _kernel(axis: Nodes, x: Points) -> Array:
    """The masses of each state. One beyond the nodes has none."""
    places, is_inside = places_on(axis, x)
    masses = interpolation(places, axis.numbers, len(axis.x) - 1, jnp)
    return jnp.where(is_inside[:, None], masses, 0)


def _ripples(count: int) -> np.ndarray:
    """The matrix that keeps only a function's changes from node to node, mirrored at the edges."""
    bend = (2 * np.eye(count) - np.eye(count, k=-1) - np.eye(count, k=1)) / 4
    bend[[0, -1], [1, -2]] = -0.5
    return np.linalg.matrix_power(bend, _DAMPING_POWER).astype(float_type())
