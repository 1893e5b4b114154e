"""The filter for any schedule, on nodes that are fixed or that follow the law.

    dp/dt = p L(t)

L is seen from the nodes, so their velocity is subtracted from the drift. The masses and the
edges take the same implicit Runge-Kutta steps, and each stage is one linear solve. A step's
error is Pearson's χ = √Σ(δp²/p) between the results of two orders. That bounds the error of
the moments and of the tails alike.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import as_float, safe_divide
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.status import Code, Status, earliest_failure, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Pair, Scalar
from ...schedules.base import Cursor
from ..filter import FilterState, Observation
from ..integrate import Attempt, initial_state, integrate
from ..problem import Problem
from ..tableaux import IMPLICIT_FOURTH
from .exponential import product
from .filter import NodeFilter, OnNodes, normalised
from .generator import coefficients_at
from .nodes import Flags, Masses
from .steering import Course, Motion, measure, set_course

# The first step tried, as a share of the whole time.
_FIRST_STEP = 1e-4
# A law at rest has no error to limit a step, but its derivatives still move. So a step is at
# most this share of the time to settle, added to that since the last break.
_SHARE = 0.6
# In the error, a node counts as holding at least this share of the mass.
_LEAST_MASS = 1e-7, 1e-5
# The tightest tolerance, in units of the floats' relative spacing.
_TIGHTEST = 200


class _Slopes(NamedTuple):
    """The time derivatives at each stage of a step. Those yet to come are zero."""

    masses: Float[Array, "stages n"]
    span: Float[Array, "stages 2"]


class Stepped(NodeFilter):
    """Adaptive steps over a problem that lasts for `duration`.

    Attributes:
        rtol: The χ that one step may have.
        follows: Whether the nodes move with the law.
        max_steps: The limit between two times.
    """

    duration: Scalar
    rtol: Scalar
    follows: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def first_state(self, y: OnNodes, status: Code) -> FilterState:
        return initial_state(self.forcing, 0.0, y, _FIRST_STEP * self.duration, status)

    def steps_taken(self, end: FilterState, problem: Problem) -> Array:
        return end.steps.stats()["num_steps"]

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        """Take steps to `until`. The loop is skipped if there is no way to go."""

        def go_on() -> FilterState:
            return integrate(
                self._step,
                self.forcing,
                state,
                until,
                order=IMPLICIT_FOURTH.order,
                longest=self.forcing.tree.longest_step(self.duration),
                max_steps=self.max_steps,
            )[0]

        return lax.cond(eqxi.unvmap_any(state.t < until), go_on, lambda: state)

    def weighed(
        self, state: FilterState, observation: Observation
    ) -> tuple[OnNodes, Scalar, Code]:
        """Bayes' rule. Nodes that follow the law move to the posterior, however narrow it is.

        They stay for an infinitesimal observation, which leaves the law where it was.
        """
        in_place = functools.partial(super().weighed, state, observation)
        if not self.follows or observation.infinitesimal:
            return in_place()

        def moved() -> tuple[OnNodes, Scalar, Code]:
            given = self.law(state).given
            law, log_total, is_held = given(observation.log_likelihood, self.faintest)
            y = OnNodes(law.span, law.masses, law.held, state.y.spent)
            return y, log_total, fail_unless(is_held, Status.GRID_TOO_SMALL)

        # Before the first step, a start of separate states has no density to move.
        if not self.has_discrete_start:
            return moved()
        # A batch takes one branch, since JAX cannot transpose this one if it is batched.
        is_first = eqxi.unvmap_any((state.t == 0) & (state.status == 0))
        return lax.cond(is_first, in_place, moved)

    def _step(
        self, t0: Scalar, t1: Scalar, y: OnNodes, cursor: Cursor, _: Any
    ) -> Attempt:
        """Try one step from `t0` to `t1`, in the piece of the schedule that `cursor` names."""
        h = t1 - t0
        absorbs = self.absorbs(t0, cursor)
        course, motion = None, None
        if self.follows:
            now = stop_gradients((self, y, absorbs, t0, cursor, h))
            course, motion = set_course(*now)
            y = self._with_ends_settled(y, absorbs, course)

        def stage(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
            """Solve p = p₀ + h Σⱼ aᵢⱼ kⱼ, where this stage's own slope is kᵢ = p L."""
            slopes, motion = carry
            i, weights, share = row
            t, own = t0 + share * h, h * weights[i]
            span, velocities = y.span, jnp.zeros(2)
            if course is not None:
                span += h * product(weights, slopes.span)
                known = stop_gradients((self, course, motion, span, t, cursor, own))
                motion, velocities = _steered(*known)
                span = self._onto_ends(span + own * velocities)
            moving = self._node_velocities(span, velocities)
            generator, status = self.generator(span, t, cursor, moving)
            matrix = jnp.eye(len(y.masses)) - own * generator.T
            p = jnp.linalg.solve(matrix, y.masses + h * product(weights, slopes.masses))
            found = _Slopes(product(p, generator), velocities)
            slopes = jax.tree.map(lambda a, b: a.at[i].set(b), slopes, found)
            return (slopes, motion), (span, p, status)

        # Each row of the Butcher tableau has a stage's weights a, and its share c of the step.
        a, c = as_float(IMPLICIT_FOURTH.a), as_float(IMPLICIT_FOURTH.c)
        blank = _Slopes(jnp.zeros((len(c), len(y.masses))), jnp.zeros((len(c), 2)))
        rows = jnp.arange(len(c)), a, c
        (slopes, _), (spans, ps, statuses) = lax.scan(stage, (blank, motion), rows)

        # The last stage is the step's result, and its weights integrate the atoms in time.
        on_edges = product(product(a[-1], ps), self.basis.to_atoms.T)
        atoms = y.held + jnp.where(self.spacing.on_ends(y.span), on_edges, 0)
        after = normalised(OnNodes(spans[-1], ps[-1], y.held, y.spent + h * atoms))
        error = self._error(*stop_gradients((after, slopes, spans, h, absorbs)))
        if course is not None:
            # A step in which a tail could cross the margin is rejected as if it were inexact.
            error = jnp.maximum(error, (h / course.longest) ** IMPLICIT_FOURTH.order)
        stays = fail_unless(~jnp.any((y.held > 0) & ~absorbs), Status.GRID_TOO_SMALL)
        at_edges = self.edge_status(after, absorbs)
        late = first_failure(earliest_failure(statuses), stays, at_edges)
        # A step that is too long may have taken the nodes anywhere. So a failure after its
        # first stage counts only if the step is accurate, or is not the nodes' fault.
        is_certain = (error < 1) | (late == Status.BAD_PARAMETERS.value)
        status = first_failure(statuses[0], jnp.where(is_certain, late, 0))
        when = t0 + h * c[jnp.argmax(statuses != 0)]
        settling = _settling_time(*stop_gradients((self, y, absorbs, t0, cursor)))
        attempt = Attempt(after, error, status, when)
        return attempt._replace(longest=lambda since: _SHARE * (settling + since))

    def _with_ends_settled(self, y: OnNodes, absorbs: Flags, course: Course) -> OnNodes:
        """`y` with each atom moved between the masses and `held`, as its edge needs.

        An edge that leaves an end leaves its atom there. One that returns takes it up.
        """
        on_ends = self.spacing.on_ends(y.span)
        leaves = on_ends & (course.correction != 0)
        on_edges = product(self.basis.edges, y.masses)
        moved = jnp.where(leaves & absorbs, on_edges, 0)
        moved -= jnp.where(on_ends & ~leaves, y.held, 0)
        masses = y.masses - product(moved, self.basis.edges)
        return y._replace(masses=masses, held=y.held + moved)

    def _onto_ends(self, span: Pair) -> Pair:
        """`span`, with any edge that is within rounding of an end put exactly on it."""
        limits = self.spacing.limits().astype(float_type())
        is_there = jnp.abs(span - limits) < 64 * epsilon() * jnp.max(jnp.abs(span))
        return jnp.where(is_there, limits, span)

    def _node_velocities(self, span: Pair, velocities: Pair) -> Masses:
        """The velocity in x of each node, from the two edges' `velocities` in z."""
        u = self.basis.places
        slope = self.spacing.states(span, u)[1] / (span[1] - span[0])
        return slope * (velocities[0] + u * (velocities[1] - velocities[0]))

    def _error(
        self, y: OnNodes, slopes: _Slopes, spans: Array, h: Scalar, absorbs: Array
    ) -> Scalar:
        """A step's χ over the tolerance, where `y` is its result.

        It is infinite if any of the stages' `spans` is reversed or has left the domain.
        """
        weights = h * as_float(IMPLICIT_FOURTH.error)
        errors = product(weights, slopes.masses)
        # An error in the edges shifts the whole law.
        shifts = self._node_velocities(y.span, product(weights, slopes.span))
        errors += product(y.masses * shifts, self.nodes(y.span).first)
        free, total = self.free(y, absorbs)
        # The p of χ has a floor, and is smoothed, since a single mass may pass through zero.
        sizes = jnp.abs(y.masses) + by_precision(*_LEAST_MASS) * total
        sizes += product(jnp.abs(free), self.basis.smoothing)
        chi = jnp.sqrt(jnp.sum(errors**2 / sizes) / total)
        low, high = self.spacing.limits().tolist()
        lower, upper = spans.T
        is_inside = (lower >= low) & (lower < upper) & (upper <= high)
        allowed = jnp.maximum(self.rtol, _TIGHTEST * epsilon())
        return jnp.where(is_inside.all(), chi / allowed, jnp.inf)


def _steered(
    filter: NodeFilter,
    course: Course,
    last: Motion,
    span: Pair,
    t: Scalar,
    cursor: Cursor,
    weight: Scalar,
) -> tuple[Motion, Pair]:
    """The law's motion, and the edges' velocities V, in one implicit stage.

    The edges will be at `span` + `weight` V, where V depends on their place. That equation
    gets one Newton step, from the `last` stage's motion.
    """
    guess = span + weight * course.velocities(last, span)
    guess = jnp.clip(guess, *filter.spacing.limits().tolist())
    found, stiffness, _ = measure(filter, course, guess, t, cursor)

    def newton(before: Scalar, now: Scalar, rate: Scalar) -> Scalar:
        return before + (now - before) / jnp.maximum(1 + weight * rate, 0.5)

    motion = jax.tree.map(newton, last, found, stiffness)
    return motion, course.velocities(motion, guess)


def _settling_time(
    filter: Stepped, y: OnNodes, absorbs: Flags, t: Scalar, cursor: Cursor
) -> Scalar:
    """The time in which the noise alone would give the law its variance: var(x)/⟨g²⟩.

    For a law at rest that is about the time in which it would relax after a change.
    """
    x = filter.spacing.states(y.span, filter.basis.places)[0]
    masses, total = filter.free(y, absorbs)
    weights = product(masses, filter.basis.smoothing) / total
    model, alpha = filter.forcing.at(t, cursor)
    noise = jnp.sum(weights * coefficients_at(model, alpha, x).variance)
    variance = jnp.sum(weights * (x - jnp.sum(weights * x)) ** 2)
    time = jnp.abs(safe_divide(variance, noise, jnp.inf))
    return jnp.fmax(time, _FIRST_STEP * filter.duration)
