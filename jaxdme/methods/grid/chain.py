"""The filter of every grid: probability that jumps between neighbouring nodes."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._core.arrays import as_float, safe_divide
from ..._core.kernel import as_one_kernel
from ..._core.precision import epsilon
from ..._core.progress import scan_with_progress
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import only_if, replaced, select
from ..._core.types import Pair, Points, Scalar, Series, States, Vector
from ...laws import Law
from ...processes import Process, parameter_status
from ...processes.base import undefined_among
from ...schedules.base import Cursor
from ..filter import Filter, FilterState
from ..forcing import Forcing
from ..integrate import Attempt, initial_state, integrate, step_budget
from ..problem import Problem
from .implicit import STEP_ORDER, Masses, Stages

MAX_SAVED_VALUES = 200_000_000
# The most mass that may lie at an artificial edge of a grid.
MOST_AT_AN_EDGE = 1e-5
# The most mass that may lie where the process has no coefficients.
_MOST_UNDEFINED = 1e-6
# The default of `max_steps`.
_STEPS = 10_000
# The first step tried, as a share of the span. A sharp start needs short ones.
_FIRST_STEP = 1 / 1000
# The tightest tolerance, in units of the floats' relative spacing.
_TIGHTEST = 100
# Caps the log-likelihood of an empty cell above the best full one, against overflow.
_LARGEST_LOG_RATIO = 50


class GridState(NamedTuple):
    """The mass `p` on each node; and if the nodes move, their `knots` and places `x`."""

    p: Masses
    knots: Any = None
    x: Any = None

    def without_negatives(self) -> "GridState":
        """Remove dips below zero, and keep the total.

        No linear scheme of second order keeps every mass positive. The dips are within the
        step's tolerance, unless a peak is as narrow as a cell.
        """
        kept = jnp.where(self.p < 0, 0, self.p)
        return self._replace(p=kept * (jnp.sum(self.p) / jnp.sum(kept)))


class LastStep(NamedTuple):
    """The state after a step, and a parabola that interpolates within that step.

    A share s of the step before its end, the state is y − s · slope + s² · bend. The slope
    at the step's start is not used, since after a jump stiff modes make it huge.
    """

    y: GridState
    slope: GridState
    bend: GridState
    length: Scalar
    spent: Masses  # ∫ p dt since the start, which gives a mean time of first passage

    def before(self, lag: Scalar) -> GridState:
        """The state at the time `lag` before the step's end."""
        s = safe_divide(lag, self.length)
        parts = self.y, self.slope, self.bend
        return jax.tree.map(lambda y, slope, bend: y - s * (slope - s * bend), *parts)


class Chain(Filter):
    """The master equation of a Markov chain. The `y` of its filter state is a `GridState`.

    This class chooses the steps and applies Bayes' rule. A subclass takes one step, and
    says what its nodes mean.

    Attributes:
        span: The time from the start of the problem to its end.
        rtol: The error allowed in one step.
        interpolates: Whether `step` gives a slope, so that steps need not land on the
            save times.
    """

    forcing: Forcing
    span: Scalar
    rtol: Scalar
    max_steps: int | None = eqx.field(static=True)
    interpolates: ClassVar[bool] = True

    @abc.abstractmethod
    def grid(self, saved: GridState) -> Any:
        """What a solution reports as its `grid`, from the state at each save time."""

    @abc.abstractmethod
    def initial(self, problem: Problem) -> tuple[GridState, Code]:
        """The initial law on the nodes, and whether the floats can tell those apart."""

    @abc.abstractmethod
    def step(
        self, t0: Scalar, t1: Scalar, y: GridState, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, Any]:
        """A trial step from `t0` to `t1`, and dy/dt at its end times its length.

        `wanted` is the next time at which the law will be read.
        """

    @abc.abstractmethod
    def cell_states(self, state: FilterState) -> States:
        """The state that stands for each cell, when an observation weighs them."""

    @abc.abstractmethod
    def edge_status(self, y: GridState) -> Code:
        """A failure if mass has reached an artificial edge of the grid."""

    def accuracy_status(self, state: FilterState) -> Code:
        """A failure if the law in `state` cannot be trusted."""
        return jnp.int32(0)

    def masses(self, state: FilterState, grid: Any) -> Masses:
        """The mass in each cell of a solution's `grid`."""
        return state.y.p

    def atoms(self, law: Any) -> Pair:
        """The mass that one of this chain's laws has on each end of the domain."""
        return jnp.zeros(2)

    def ends_out_of_reach(self, times: Series) -> Bool[Array, " 2"]:
        """For each end, whether the mass on its node is only near it, and not absorbed."""
        return jnp.zeros(2, bool)

    def usual_steps(self) -> int:
        """The default of `max_steps`."""
        return _STEPS

    def from_time(self, start: Scalar) -> "Chain":
        """The same chain, with times measured from `start`."""
        forcing = replaced(self.forcing, origin=self.forcing.origin + start)
        return replaced(self, forcing=forcing)

    def start(self, problem: Problem) -> FilterState:
        """The filter's state at the first time, which has any failure of the problem itself."""
        y, placed = self.initial(problem)
        valid = parameter_status(*self.forcing.at(0.0))
        status = first_failure(problem.status, valid, placed, self.edge_status(y))
        return initial_state(self.forcing, 0.0, y, _FIRST_STEP * self.span, status)

    def predict(self, state: FilterState, until: Scalar) -> FilterState:
        # After a sharp observation the first steps are too short to add to a large time,
        # so each interval is timed from its own start.
        start = lax.stop_gradient(state.t)
        own = self.from_time(start)
        length = until - start

        def step(
            t0: Scalar, t1: Scalar, y: GridState, cursor: Cursor, _: Any
        ) -> Attempt:
            return own.step(t0, t1, y, cursor, length)[0]

        end = own._integrate(step, state._replace(t=state.t - start), length)
        t = jnp.where((end.status == 0) & (until >= state.t), until, start + end.t)
        end = end._replace(t=t, y=end.y.without_negatives())
        accurate = jnp.where(until > state.t, self.accuracy_status(end), 0)
        return end._replace(status=first_failure(end.status, accurate))

    def update(
        self, state: FilterState, observation: Any
    ) -> tuple[FilterState, Scalar]:
        """Multiply each mass by the likelihood at its cell's state, and normalise."""
        p = state.y.p
        logs = observation.log_likelihood(self.cell_states(state))
        top = lax.stop_gradient(jnp.max(jnp.where(p > 0, logs, -jnp.inf)))
        joint = p * jnp.exp(jnp.minimum(logs - top, _LARGEST_LOG_RATIO))
        total = jnp.sum(joint)
        y = state.y._replace(p=joint / total)
        status = first_failure(state.status, self.edge_status(y))
        return state._replace(y=y, status=status), jnp.log(total) + top

    def run(
        self, start: FilterState, times: Series, progress: bool
    ) -> tuple[FilterState, GridState]:
        """With no observations: the last filter state, and the masses at all `times`.

        If the chain `interpolates`, the last state's `y` is a `LastStep`.
        """
        if len(times) * start.y.p.size > MAX_SAVED_VALUES:
            raise ValueError(
                f"{len(times):,} save times of {start.y.p.size:,} cells are more than the limit of "
                f"{MAX_SAVED_VALUES:,} values. Save less often, or solve in parts from `final`."
            )

        # Derivatives keep one law for each save time, and redo the steps between them.
        @jax.checkpoint
        def next_save(state: FilterState, t: Scalar) -> tuple[FilterState, GridState]:
            if self.interpolates:
                return self._step_past(state, t)
            state = self.predict(state, t)
            return state, state.y

        if self.interpolates:
            flat = jax.tree.map(jnp.zeros_like, start.y)
            last = LastStep(start.y, flat, flat, as_float(0.0), flat.p)
            start = start._replace(y=last)
        return as_one_kernel(
            lambda: scan_with_progress(next_save, start, times, progress)
        )

    def tolerance(self) -> Scalar:
        """The error allowed in one step, which cannot be below the rounding."""
        return jnp.maximum(self.rtol, _TIGHTEST * epsilon())

    def attempt(
        self, y: GridState, error: Scalar, codes: Code, times: Stages
    ) -> Attempt:
        """The result of a step that ends at `y`, with an `error` in units of `tolerance`.

        `codes` are the statuses of the stages at `times`, and the first failure among them
        is reported. Mass at an edge is a failure only if the step is accurate.
        """
        first = jnp.argmax(codes != 0)
        at_stage = codes[first], times[first]
        at_edge = jnp.where(error < 1, self.edge_status(y), 0), times[-1]
        return Attempt(y, error, *select(codes[first] != 0, at_stage, at_edge))

    def _step_past(
        self, state: FilterState, t: Scalar
    ) -> tuple[FilterState, GridState]:
        """Step to `t` or just past it, and interpolate the masses at `t`."""

        def step(
            t0: Scalar, t1: Scalar, last: LastStep, cursor: Cursor, _: Any
        ) -> Attempt:
            attempt, slope = self.step(t0, t1, last.y, cursor, t)
            bend = jax.tree.map(lambda a, b, c: a - (b - c), slope, attempt.y, last.y)
            # The mean of the parabola over the step is y − slope/2 + bend/3.
            spent = last.spent + (t1 - t0) * (attempt.y.p - slope.p / 2 + bend.p / 3)
            return attempt._replace(y=LastStep(attempt.y, slope, bend, t1 - t0, spent))

        def go_on() -> FilterState:
            return self._integrate(step, state, self.span, t)

        end = only_if(state.t < t, go_on, state)
        return end, end.y.before(end.t - t)

    def _integrate(
        self, step: Callable, state: FilterState, until: Scalar, enough: Any = None
    ) -> FilterState:
        """Take adaptive steps to the time `until`, or until one passes the time `enough`."""
        return integrate(
            step,
            self.forcing,
            state,
            until,
            order=STEP_ORDER,
            longest=self.forcing.tree.longest_step(self.span),
            max_steps=step_budget(self.max_steps, self.usual_steps(), self.forcing),
            small=False,
            enough=enough,
        )[0]


def defined_status(model: Process, alpha: Vector, x: States, p: Masses) -> Code:
    """A failure if the masses `p` at the states `x` lie where the process is not defined."""
    lost = jnp.sum(jnp.where(undefined_among(model, alpha, x), p, 0))
    return fail_unless(~(lost > _MOST_UNDEFINED), Status.UNDEFINED)


def masses_of(law: Law, faces: Points, nodes: Points, last: Any = None) -> Masses:
    """A law's mass on each node.

    A continuous law gives each node the mass between its two `faces`. Each state of a
    discrete law is shared as by `nearest_nodes`.
    """
    if not law.is_discrete:
        running = jnp.concatenate([jnp.zeros(1), law.cdf(faces), jnp.ones(1)])
        return GridState(jnp.diff(running)).without_negatives().p
    x, weights = law.nodes()
    places, shares = nearest_nodes(x, nodes, last)
    return jnp.zeros_like(nodes).at[places].add(weights[:, None] * shares)


def nearest_nodes(x: Points, nodes: Points, last: Any = None) -> tuple[Array, Array]:
    """For each of `x`, the indices of three neighbouring nodes, and the share of each.

    The two nodes around x share it linearly, which keeps the mean. That has no second
    derivative in x, so a term is added that is zero but has the second derivative of
    quadratic interpolation. `last` is the index of the last node in use.
    """
    last = len(nodes) - 1 if last is None else last
    below = jnp.clip(jnp.searchsorted(nodes, x, side="right") - 1, 0, last - 1)[:, None]
    share = (x[:, None] - nodes[below]) / (nodes[below + 1] - nodes[below])
    # Unlike `clip`, this keeps the whole gradient of a state that is on a node.
    share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
    places = jnp.minimum(below, last - 2) + jnp.arange(3, dtype=below.dtype)[None]
    linear = jnp.select([places == below, places == below + 1], [1 - share, share])
    own = lax.stop_gradient(nodes[places])
    zero = (x - lax.stop_gradient(x))[:, None]
    curved = zero / (own - jnp.roll(own, 1, 1)) * zero / (own - jnp.roll(own, 2, 1))
    return places, linear + curved
