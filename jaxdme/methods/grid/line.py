"""The chain of `FokkerPlanck` in one variable, on nodes that move with the law."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._core import small
from ..._core.arrays import as_float, safe_divide
from ..._core.precision import epsilon
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import replaced, select, stop_gradients
from ..._core.types import Pair, Points, Scalar, Series, Vector
from ...laws import Law
from ...processes import Process, interval_of
from ...processes.base import undefined_among
from ...schedules.base import Cursor
from ..filter import FilterState, Observation
from ..integrate import Attempt
from ..problem import Problem
from . import motion, posterior, rates
from .cells import outermost
from .chain import Chain, Placed
from .implicit import (
    ERROR_WEIGHTS,
    STAGE_WEIGHTS,
    Faces,
    Masses,
    Rates,
    implicit_step,
    stage_times,
)
from .law import cell_moments
from .masses import masses_of
from .mesh import Knots, Mesh, Tails, running_tails
from .mesh_law import MeshLaw, cell_edges, law_on
from .placement import starting_masses

# The most mass that may lie in the rim: this share of the range, at an artificial edge.
_MOST_IN_RIM = 1e-5
_RIM = 1 / 200
# The most mass that may lie where the process has no coefficients.
_MOST_UNDEFINED = 1e-6
# A step's error in a tail counts relative to the tail's root, down to tails of this size.
_SMALLEST_TAIL = 1e-8
# Once less than this is left between the ends, its shape no longer matters.
_LEAST_LEFT = 1e-13
# A step's tolerance is loosened for a law whose variance will grow this many times:
# by up to the second factor, and up to the third value.
_SPREAD = 10
_MOST_LEEWAY = 100
_LOOSEST = 1e-2
# An error counts as at least this, so that no step is over twice the last. An estimate that
# passes through zero would otherwise let one long step spoil the rest.
_LEAST_ERROR = 0.1
# In one step a peak may travel this share of the way to an end.
_LONGEST_TRAVEL = 0.3
# In one step the mass on an edge that follows the law may grow by this factor.
_ESCAPING = 3
# Or to this share of the least tail that the knots follow, within these limits. A coarse
# mesh has ripples of that size, which shorter steps do not remove.
_RIPPLE = 0.1
_HARMLESS_ESCAPE = 1e-10, 1e-6
# A law must be this many spacings of the floats wide.
_LEAST_FLOATS = 100
# The default of `max_steps` is granted once for each this many cells.
_CELLS_PER_BUDGET = 1024
# A solution's `grid` pools the cells of at most this many save times.
_MOST_MESHES = 64


# The model and α at one time.
Now = tuple[Process, Vector]


class Plan(NamedTuple):
    """What a step decides beforehand, from the law at its start."""

    relaxing: Knots  # the speed at which each knot relaxes
    profile: Knots  # its share of the travel
    speeds: motion.Stages  # of the travel
    rough: Masses
    tails: Tails  # at the faces
    peak: motion.Peak
    on_edges: Scalar


class Line(Chain):
    """`cover` is the range of the data, where a posterior may lie.

    Until the time `settled`, the knots only travel. `point` is the start, if that is one
    state.
    """

    mesh: Mesh
    cover: Pair | None
    settled: Scalar
    point: Scalar | None

    def initial(self, problem: Problem) -> tuple[Placed, Code]:
        y = starting_masses(self.mesh, problem)
        return y, fail_unless(jnp.all(jnp.diff(y.knots) > 0), Status.PRECISION)

    def usual_steps(self) -> int:
        # A finer mesh comes with a tighter tolerance.
        return super().usual_steps() * max(self.mesh.size // _CELLS_PER_BUDGET, 1)

    def from_time(self, start: Scalar) -> Chain:
        return replaced(super().from_time(start), settled=self.settled - start)

    def law(self, state: FilterState) -> MeshLaw:
        powers = rates.end_powers(self.mesh, *self.forcing.at(state.t, state.cursor))
        return law_on(self.mesh, state.y, powers)

    def grid(self, saved: Placed) -> Points:
        """One set of cells for all times, with an even share of each time's own."""
        count = len(saved.p)
        chosen = np.linspace(0, count - 1, min(count, _MOST_MESHES)).astype(int)
        plain = jnp.ones(2)
        each = jax.vmap(lambda knots: cell_edges(self.mesh, knots, plain))
        pooled = jnp.sort(each(saved.knots[chosen]).ravel())
        inner = pooled[len(chosen) // 2 :: len(chosen)][1:-1]
        return jnp.hstack([jnp.min(saved.knots), inner, jnp.max(saved.knots)])

    def masses(self, state: FilterState, grid: Points) -> Masses:
        return masses_of(self.law(state), grid[1:-1], grid[1:])

    def atoms(self, law: Law) -> Pair:
        assert isinstance(law, MeshLaw)
        return jnp.where(law.exponents == 0, outermost(law.masses), 0)

    def ends_out_of_reach(self, times: Series) -> Bool[Array, " 2"]:
        return self.forcing.ends_out_of_reach(times)

    def cell_states(self, state: FilterState) -> Masses:
        return interval_of(self.forcing.model).inside(state.y.x)

    def update(
        self, state: FilterState, observation: Observation
    ) -> tuple[FilterState, Scalar]:
        plain = super().update(state, observation)
        if observation.infinitesimal:
            return plain

        def on_new_knots() -> tuple[FilterState, Scalar]:
            now = self.forcing.at(state.t, state.cursor)
            prior = self.law(state)
            y, value = posterior.update(self.mesh, *now, prior, observation, self.cover)
            status = first_failure(state.status, self.edge_status(y))
            return state._replace(y=y, status=status), value

        resolved = posterior.is_resolved(self.mesh, state.y.p, plain[0].y.p)
        found = lax.cond(resolved | (state.status != 0), lambda: plain, on_new_knots)
        if self.point is None:
            return found
        # The nodes that share a point may be far apart beside a sharp noise.
        x = interval_of(self.forcing.model).inside(self.point[None])
        return select(state.t == 0, (state, observation.log_likelihood(x)[0]), found)

    def step(
        self, t0: Scalar, t1: Scalar, y: Placed, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, Placed]:
        mesh = self.mesh
        length = t1 - t0
        times = stage_times(t0, t1)
        forces = eqx.filter_vmap(lambda t: self.forcing.at(t, cursor))(times)
        x = y.x
        plan = _plan(*stop_gradients((mesh, forces, y, x, length)))
        plan = plan._replace(relaxing=jnp.where(t0 < self.settled, 0, plan.relaxing))
        relaxing = mesh.nodes(plan.relaxing)
        profile = mesh.nodes(plan.profile)
        shifts = length * small.apply(as_float(STAGE_WEIGHTS), plan.speeds)

        def at_stage(now: Now, t: Scalar, shift: Scalar, speed: Scalar) -> Rates:
            moves = (t - t0) * relaxing + shift * profile
            drift, variance = rates.node_coefficients(mesh, *now, x + moves)
            drift -= relaxing + speed * profile
            gaps = jnp.diff(x) + jnp.diff(moves)
            return rates.jump_rates(mesh, *now, gaps, drift, variance, plan.rough)

        # One stage after another is several times faster on a CPU than all at once.
        each, fixed = eqx.partition((forces, times, shifts, plan.speeds), eqx.is_array)
        table = lax.map(lambda a: at_stage(*eqx.combine(a, fixed)), each)
        p, errors, slope = implicit_step(table, y.p, length)
        knots = y.knots + length * plan.relaxing + shifts[-1] * plan.profile
        knots_slope = length * (plan.relaxing + plan.speeds[-1] * plan.profile)
        x_slope = length * (relaxing + plan.speeds[-1] * profile)
        after = Placed(p, knots, mesh.nodes(knots))
        error = self._error(*stop_gradients((plan, after, errors, length, wanted - t1)))
        status = first_failure(table.status, _defined(forces, y))
        attempt = self.attempt(after, error, status, times)
        return attempt, Placed(slope, knots_slope, x_slope)

    def edge_status(self, y: Placed) -> Code:
        mesh = self.mesh
        x = y.x
        rim = _RIM * (x[-1] - x[0])
        in_rim = jnp.stack([x <= x[0] + rim, x >= x[-1] - rim])
        # A side that follows the law can be far longer than the law is wide.
        outermost = jnp.stack([mesh.index() == 0, mesh.index() == mesh.last])
        counted = jnp.where(np.array(mesh.pinned)[:, None], in_rim, outermost)
        masses = jnp.sum(jnp.where(counted, y.p[None], 0), axis=1)
        natural = rates.is_natural(mesh, self.forcing.model)
        escaping = jnp.any(~natural & (masses > _MOST_IN_RIM))
        return fail_unless(~escaping, Status.GRID_TOO_SMALL)

    def accuracy_status(self, state: FilterState) -> Code:
        x = state.y.x
        p = jnp.where(self.mesh.is_inner(), state.y.p, 0)
        mean, variance = cell_moments(x, safe_divide(p, jnp.sum(p)))
        narrow = variance < (_LEAST_FLOATS * epsilon() * mean) ** 2
        return fail_unless(~(narrow & (jnp.sum(p) > 0.5)), Status.PRECISION)

    def _error(
        self, plan: Plan, after: Placed, errors: Faces, length: Scalar, wait: Scalar
    ) -> Scalar:
        """Of a step. `errors` is that in the mass which crossed each face."""
        mesh = self.mesh
        peak = plan.peak
        x = after.x
        p = jnp.abs(after.p)
        left = plan.tails.below + plan.tails.above + _LEAST_LEFT
        tail = jnp.minimum(plan.tails.below + p[0], plan.tails.above + p[mesh.last])
        tail = jnp.minimum(tail, left) / left + _SMALLEST_TAIL
        in_tails = jnp.max(jnp.abs(errors) / (left * jnp.sqrt(tail)))

        # A small mass that is far away can decide the variance.
        mean, variance = cell_moments(x, p)
        variance += _LEAST_LEFT * (x[-1] - x[0]) ** 2
        in_variance = jnp.abs(jnp.sum(errors * jnp.diff((x - mean) ** 2))) / variance

        travel = length * jnp.sum(as_float(ERROR_WEIGHTS) * plan.speeds)
        in_travel = safe_divide(jnp.abs(travel), 2 * peak.width)
        # The shape of a sharp law matters little if it will spread before it is wanted.
        spread = peak.noise * jnp.fmin(wait, 1 / peak.pull)
        spread = jnp.minimum(spread, mesh.room(peak.centre) ** 2 / _SPREAD)
        leeway = jnp.clip(spread / (_SPREAD * variance), 1, _MOST_LEEWAY)
        leeway = jnp.minimum(leeway, jnp.maximum(_LOOSEST / self.rtol, 1))
        error = jnp.maximum(jnp.maximum(in_tails, in_variance) / leeway, in_travel)
        # Rounding moves the nodes by this many widths of the peak.
        rounding = epsilon() * safe_divide(jnp.abs(peak.centre), peak.width)
        error /= jnp.maximum(self.tolerance(), rounding)

        # The law must not outrun an edge that follows it.
        harmless = jnp.clip(_RIPPLE * jnp.exp(-mesh.depth), *_HARMLESS_ESCAPE)
        allowed = _ESCAPING * plan.on_edges + harmless * left[0]
        escaped = _on_free_edges(mesh, p) / allowed
        error = jnp.maximum(error, jnp.minimum(jnp.sqrt(escaped), 8))
        error = jnp.maximum(error, _LEAST_ERROR)
        distance = length * jnp.max(jnp.abs(plan.speeds)) / mesh.room(peak.centre)
        error = jnp.maximum(error, (distance / _LONGEST_TRAVEL) ** 3)
        return jnp.where(jnp.all(jnp.diff(after.knots) > 0), error, jnp.inf)


def _plan(mesh: Mesh, forces: tuple, y: Placed, x: Points, length: Scalar) -> Plan:
    """`forces` are the model and α at each stage."""

    def at_stage(stage: int) -> Now:
        return _of_stage(forces, stage)

    now = at_stage(0)
    drift, variance = rates.node_coefficients(mesh, *now, x)
    inner = jnp.where(mesh.is_inner(), jnp.abs(y.p), 0)
    tails = running_tails(inner)
    left = tails.above[0]
    rough = rates.roughness(y.p, left)

    peak = motion.sharpest_peak(mesh, x, y.p, drift, variance)
    speeds = motion.travel_speeds(
        peak, lambda stage, x: rates.coefficients_at(*at_stage(stage), x)[0], length
    )
    unit = mesh.stretch(peak.centre)
    drift -= speeds[0] * mesh.stretch(x) / unit
    flux = rates.jump_rates(mesh, *now, jnp.diff(x), drift, variance, rough).flux(y.p)

    at_knots = Tails(*map(mesh.at_knots, tails))
    mean = safe_divide(jnp.sum(inner * x), left, peak.centre)
    spread = jnp.sqrt(safe_divide(jnp.sum(inner * (x - mean) ** 2), left))
    scales = rates.end_scales(mesh, *now, mean, spread)
    wanted = mesh.wanted_places(y.knots, at_knots.scores(), scales)
    # Travel changes the distance to the ends, and so what the knots between should do.
    pace = motion.pace(mesh, at_knots, flux) + jnp.abs(speeds[0]) / mesh.room(
        peak.centre
    )
    moves = motion.relaxation(mesh, y.knots, wanted, pace * jnp.abs(length))
    relaxing = jnp.where(left > _LEAST_LEFT / 10, safe_divide(moves, length), 0)
    return Plan(
        relaxing,
        mesh.stretch(y.knots) / unit,
        speeds,
        rough,
        tails,
        peak,
        _on_free_edges(mesh, y.p),
    )


def _of_stage(forces: tuple, stage: int) -> Now:
    """A model may have leaves that are not arrays, such as a network's activations."""
    return jax.tree.map(lambda a: a[stage] if eqx.is_array(a) else a, forces)


def _defined(forces: tuple, y: Placed) -> Code:
    """Whether the process has coefficients where the mass is, at the start of a step."""
    model, alpha = _of_stage(stop_gradients(forces), 0)
    lost = jnp.sum(jnp.where(undefined_among(model, alpha, y.x), y.p, 0))
    return fail_unless(~(lost > _MOST_UNDEFINED), Status.UNDEFINED)


def _on_free_edges(mesh: Mesh, p: Masses) -> Scalar:
    outer = jnp.abs(jnp.stack([p[0], p[mesh.last]]))
    return jnp.sum(jnp.where(np.array(mesh.pinned), 0, outer))
