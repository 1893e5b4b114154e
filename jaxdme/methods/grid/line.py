"""The chain of `FokkerPlanck` in one variable, on nodes that move with the law."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._core import small
from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision, epsilon
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import only_if, replaced, select, stop_gradients
from ..._core.types import Pair, Points, Scalar, Series
from ...processes import interval_of
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Attempt
from ..passage import Exits
from ..problem import Problem
from .chain import MOST_AT_AN_EDGE, Chain, GridState, defined_status, masses_of
from .implicit import STAGE_WEIGHTS, Masses, Rates, implicit_step, inflow, stage_times
from .law import MeshLaw, cell_moments, outermost
from .mesh import Mesh
from .motion import motion_of
from .placement import is_resolved, posterior_on_new_knots, starting_state
from .rates import Generator

# Mass counts as at a pinned artificial edge if it is within this share of the range.
_RIM = 1 / 200
# A law must be this many spacings of the floats wide.
_LEAST_FLOATS = 100
# The default of `max_steps` is granted once for each this many cells.
_CELLS_PER_BUDGET = 1024
# A solution's `grid` pools the cells of at most this many save times.
_MOST_MESHES = 64
# An atom's cell is this share of the first gap.
_ATOM = 1 / 16
# Beyond this, an end cell's power makes no difference to a float.
_STEEPEST = 50


class Line(Chain):
    """Masses on the nodes of a `Mesh`, whose knots move in every step.

    Attributes:
        cover: The range of the data, where a posterior may lie, or None.
        settled: The time until which the knots only travel; see `settling_time`.
        point: The start, if that is one state.
    """

    mesh: Mesh
    cover: Pair | None
    settled: Scalar
    point: Scalar | None

    def initial(self, problem: Problem) -> tuple[GridState, Code]:
        y = starting_state(self._generator(0.0), problem)
        return y, fail_unless(jnp.all(jnp.diff(y.knots) > 0), Status.PRECISION)

    def usual_steps(self) -> int:
        # A finer mesh comes with a tighter tolerance.
        return super().usual_steps() * max(self.mesh.size // _CELLS_PER_BUDGET, 1)

    def from_time(self, start: Scalar) -> Chain:
        return replaced(super().from_time(start), settled=self.settled - start)

    def step(
        self, t0: Scalar, t1: Scalar, y: GridState, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, GridState]:
        """Plan how the knots move, and step the masses with rates relative to that motion."""
        mesh = self.mesh
        length = t1 - t0
        times = stage_times(t0, t1)
        stages = stop_gradients([self._generator(t, cursor) for t in times])
        motion = motion_of(stages, *stop_gradients((y, length)))
        relaxing = jnp.where(t0 < self.settled, 0, motion.relaxing)
        node_relaxing, node_profile = mesh.nodes(relaxing), mesh.nodes(motion.profile)
        # How far the peak has travelled by each stage.
        shifts = length * small.apply(as_float(STAGE_WEIGHTS), motion.speeds)

        def rates_at(stage: tuple[Scalar, Scalar, Scalar]) -> Rates:
            t, shift, speed = stage
            moves = (t - t0) * node_relaxing + shift * node_profile
            gaps = jnp.diff(y.x) + jnp.diff(moves)
            speeds = node_relaxing + speed * node_profile
            now = self._generator(t, cursor)
            return now.rates(y.x + moves, gaps, speeds, motion.rough)

        # One stage after another is several times faster on a CPU than all at once.
        table = lax.map(rates_at, (times, shifts, motion.speeds))
        p, errors, slope = implicit_step(table, y.p, length)
        knots = y.knots + length * relaxing + shifts[-1] * motion.profile
        after = GridState(p, knots, mesh.nodes(knots))
        outcome = after, errors, wanted - t1, self.tolerance()
        error = motion.error(*stop_gradients(outcome))
        defined = defined_status(stages[0].model, stages[0].alpha, y.x, y.p)
        codes = first_failure(table.status, defined)
        knots_slope = length * (relaxing + motion.speeds[-1] * motion.profile)
        nodes_slope = length * (node_relaxing + motion.speeds[-1] * node_profile)
        slopes = GridState(slope, knots_slope, nodes_slope)
        return self.attempt(after, error, codes, times), slopes

    def update(
        self, state: FilterState, observation: Any
    ) -> tuple[FilterState, Scalar]:
        """Weigh the nodes by the observation, or place new ones if it is too sharp for them."""
        plain = super().update(state, observation)
        if observation.infinitesimal:
            return plain

        def on_new_knots() -> tuple[FilterState, Scalar]:
            now = self._generator(state.t, state.cursor)
            prior = self.law(state)
            y, value = posterior_on_new_knots(now, prior, observation, self.cover)
            status = first_failure(state.status, self.edge_status(y))
            return state._replace(y=y, status=status), value

        resolved = is_resolved(self.mesh, state.y.p, plain[0].y.p)
        found = only_if(~resolved & (state.status == 0), on_new_knots, plain)
        if self.point is None:
            return found
        # An observation of a known start is scored at that state itself, since the two nodes
        # that share it may be far apart beside a sharp noise.
        x = interval_of(self.forcing.model).inside(self.point[None])
        return select(state.t == 0, (state, observation.log_likelihood(x)[0]), found)

    def cell_states(self, state: FilterState) -> Points:
        return interval_of(self.forcing.model).inside(state.y.x)

    def edge_status(self, y: GridState) -> Code:
        mesh, x = self.mesh, y.x
        rim = _RIM * (x[-1] - x[0])
        in_rim = jnp.stack([x <= x[0] + rim, x >= x[-1] - rim])
        in_rim = jnp.sum(jnp.where(in_rim, y.p[None], 0), axis=1)
        # A free side can be far longer than the law is wide, so only its own node counts.
        masses = jnp.where(np.array(mesh.pinned), in_rim, mesh.outer(y.p))
        escaping = jnp.any(~mesh.natural & (masses > MOST_AT_AN_EDGE))
        return fail_unless(~escaping, Status.GRID_TOO_SMALL)

    def accuracy_status(self, state: FilterState) -> Code:
        """A failure if most of the law is narrower than the floats can show."""
        p = self.mesh.inner(state.y.p)
        mean, variance = cell_moments(state.y.x, safe_divide(p, jnp.sum(p)))
        narrow = variance < (_LEAST_FLOATS * epsilon() * mean) ** 2
        return fail_unless(~(narrow & (jnp.sum(p) > 0.5)), Status.PRECISION)

    def law(self, state: FilterState) -> MeshLaw:
        """The masses in cells, with a power law or an atom in each end cell."""
        mesh = self.mesh
        p, knots, x = state.y
        powers = self._generator(state.t, state.cursor).end_powers()
        edges = mesh.cell_edges(knots, powers)
        for side, (end, inward) in enumerate([(0, 1), (mesh.last, -1)]):
            if not mesh.pinned[side]:
                continue
            # On an end that absorbs, the first cell shrinks to hold only the atom. The mass
            # that is not yet absorbed joins the next cell, whose state moves to keep the mean.
            absorbs = powers[side] == 0
            gap = x[end + inward] - x[end]
            alive = jnp.minimum(_not_yet_absorbed(x, p, end, inward), p[end])
            alive = jnp.where(absorbs, alive, 0)
            both = p[end + inward] + alive
            # A second derivative divides by its fourth power, which must not underflow.
            both = jnp.where(both > by_precision(1e-60, 1e-9), both, 0)
            is_next = mesh.index == end + inward
            p += jnp.where(is_next, alive, jnp.where(mesh.index == end, -alive, 0))
            x -= jnp.where(is_next, gap * safe_divide(alive, both), 0)
            is_face = jnp.arange(len(edges)) == 1 if side == 0 else edges == edges[-2]
            edges = jnp.where(is_face & absorbs, x[end] + _ATOM * gap, edges)
        masses = jnp.where(mesh.index < mesh.last, p, 0)
        masses = jnp.where(mesh.index == mesh.size - 1, p[mesh.last], masses)
        return MeshLaw(edges, masses, jnp.minimum(powers, _STEEPEST), x)

    def grid(self, saved: GridState) -> Points:
        """One set of cells for all times, with an even share of each time's own."""
        count = len(saved.p)
        chosen = np.linspace(0, count - 1, min(count, _MOST_MESHES)).astype(int)
        each = jax.vmap(lambda knots: self.mesh.cell_edges(knots, jnp.ones(2)))
        pooled = jnp.sort(each(saved.knots[chosen]).ravel())
        inner = pooled[len(chosen) // 2 :: len(chosen)][1:-1]
        return jnp.hstack([jnp.min(saved.knots), inner, jnp.max(saved.knots)])

    def masses(self, state: FilterState, grid: Points) -> Masses:
        return masses_of(self.law(state), grid[1:-1], grid[1:])

    def atoms(self, law: MeshLaw) -> Pair:
        return jnp.where(law.exponents == 0, outermost(law.masses), 0)

    def ends_out_of_reach(self, times: Series) -> Bool[Array, " 2"]:
        return self.forcing.ends_out_of_reach(times)

    def exits(self, start: FilterState, times: Series) -> Exits:
        """When a process stops at the ends of its domain, with no estimate of the error.

        The probability of having stopped is the mass on an end's node, less what has not
        quite got there. Its rate of change comes from the fluxes.
        """
        mesh = self.mesh
        end, saved = self.run(start, times, False)

        def absorbed(x: Points, p: Masses) -> Pair:
            # This is linear in the masses, so it serves for their rates and integrals too.
            alive = [_not_yet_absorbed(x, p, *a) for a in [(0, 1), (mesh.last, -1)]]
            return mesh.outer(p) - jnp.stack(alive)

        def at(t: Scalar, y: GridState) -> tuple[Pair, Pair]:
            flux = self._generator(t).rates(y.x, jnp.diff(y.x), 0.0, 0.0).flux(y.p)
            reached = jnp.maximum(absorbed(y.x, y.p), 0)
            return reached, jnp.where(reached > 0, absorbed(y.x, inflow(flux)), 0)

        reached, density = jax.vmap(at)(times, saved)
        last = end.y.y.without_negatives()
        spent = jnp.maximum(absorbed(last.x, end.y.spent), 0)
        status = first_failure(end.status, self.accuracy_status(end._replace(y=last)))
        error, left = jnp.zeros_like(times), (last.x, last.p)
        return Exits(reached, density, error, None, spent, left, status, end.t)

    def _generator(self, t: Any, cursor: Cursor = None) -> Generator:
        return Generator(self.mesh, *self.forcing.at(t, cursor))


def _not_yet_absorbed(x: Points, p: Masses, end: Any, inward: int) -> Scalar:
    """The part of the mass on an absorbing `end` node that is only within half a gap of it."""
    share = (x[end + inward] - x[end]) / (x[end + 2 * inward] - x[end])
    return share * p[end + inward]
