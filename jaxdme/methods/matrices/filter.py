"""What the filters on nodes share: the start, Bayes' rule, and the checks of the edges.

A law that is nearly as narrow as the gap between nodes has *ripples*: masses that
alternate in sign from node to node. They cancel in the average of a smooth function, but
they must not be mistaken for a tail that has reached an edge.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.arrays import as_float
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import select, stop_gradients
from ..._core.types import Pair, Scalar
from ...schedules.base import Cursor
from ..filter import Filter, FilterState, Observation
from ..forcing import Forcing
from ..problem import Problem
from .basis import Basis
from .exponential import product
from .generator import bounded_generator, coefficients_at, ends_of, reflecting_ends
from .law import NodeLaw
from .nodes import Flags, Masses, Nodes, Square, nodes_on
from .spacing import Spacing

# An artificial edge may hold this many times the faintest tail.
_MOST_AT_AN_EDGE = 1000
# Ripples count as at most this large. Larger ones come from a start that is one state,
# and will soon be gone.
_MOST_RIPPLES = 1e-5
# A sum of masses times weights is not believed if its terms cancel by this factor.
CANCELLING = 30
# Nor is it believed if it is under this many times its rounding error.
_ROUNDINGS = 100
# A start may have this share of its mass beyond the nodes.
_MOST_OUTSIDE = 1e-3
# Once less than this has yet to be absorbed, the shape of that part no longer matters.
# Such pairs of numbers are for float64 and for float32.
_LEAST_FREE = 1e-9, 1e-5


class OnNodes(NamedTuple):
    """The `y` of a filter's state. Its first three fields are as in `NodeLaw`."""

    span: Pair
    masses: Masses
    held: Pair
    spent: Pair  # ∫ the atom on each end, over time
    before: Masses | None = None  # the masses that the last exponential acted on


class NodeFilter(Filter):
    """A filter whose law is masses on nodes. A subclass moves them through time.

    Attributes:
        faintest: The share of the free mass in the furthest tail that the nodes must hold.
            Mass is *free* unless an end has absorbed it.
        point: The start, if that is one known state.
        has_discrete_start: Whether the start is separate states, with no density.
    """

    forcing: Forcing
    spacing: Spacing
    basis: Basis
    faintest: Scalar
    point: Scalar | None
    has_discrete_start: bool = eqx.field(static=True)

    @abc.abstractmethod
    def first_state(self, y: OnNodes, status: Code) -> FilterState:
        """The state at the time zero."""

    @abc.abstractmethod
    def steps_taken(self, end: FilterState, problem: Problem) -> Array:
        """The number of steps that led to `end`, for a solution's `stats`."""

    def start(self, problem: Problem, span: Pair) -> FilterState:
        """The problem's initial law on nodes across `span`.

        An atom on an end that absorbs needs no node. If the nodes stop short of that end,
        the atom is `held` there.
        """
        law = problem.initial
        masses, outside = self.nodes(span).masses_of(law)
        x, weights = law.nodes()
        ends = as_float([*self.spacing.interval])
        atoms = jnp.sum(jnp.where(x[None] == ends[:, None], weights[None], 0), axis=1)
        held = jnp.where(self.absorbs(0.0) & ~self.spacing.on_ends(span), atoms, 0)
        is_covered = jnp.abs(outside - jnp.sum(held)) < _MOST_OUTSIDE
        covered = fail_unless(is_covered, Status.GRID_TOO_SMALL)
        # Bad parameters spoil the span too, so they are looked for first.
        at_mode = coefficients_at(*self.forcing.at(0.0), x[jnp.argmax(weights)][None])
        status = first_failure(problem.status, at_mode.status, covered)
        y = normalised(OnNodes(span, masses, held, jnp.zeros(2)))
        return self.first_state(y, status)

    def update(
        self, state: FilterState, observation: Observation
    ) -> tuple[FilterState, Scalar]:
        y, log_total, status = self.weighed(state, observation)
        is_finite = fail_unless(jnp.isfinite(log_total), Status.GRID_TOO_COARSE)
        status = first_failure(state.status, is_finite, status)
        found = state._replace(y=y, status=status), log_total
        if self.point is None or observation.infinitesimal:
            return found
        # An observation of a known state needs no nodes, and does not change that state.
        x = self.spacing.interval.inside(self.point)[None]
        return select(state.t == 0, (state, observation.log_likelihood(x)[0]), found)

    def weighed(
        self, state: FilterState, observation: Observation
    ) -> tuple[OnNodes, Scalar, Code]:
        """Bayes' rule on the nodes as they are: the posterior, log p(y), and a status."""
        y = self.settled(state)
        x = self.spacing.states(y.span, self.basis.places)[0]
        # The last two states are the ends of the domain, for the mass that is held there.
        ends = np.array([*self.spacing.interval], float_type())
        x = jnp.append(x, jnp.where(np.isfinite(ends), ends, x[0]))
        logs = observation.log_likelihood(self.spacing.interval.inside(x))
        logs = logs.at[-2:].set(jnp.where(y.held > 0, logs[-2:], -jnp.inf))
        top = lax.stop_gradient(jnp.max(logs))
        weights = jnp.exp(logs - top)
        joint = jnp.append(y.masses, y.held) * weights
        total = jnp.sum(joint)
        y = y._replace(masses=joint[:-2] / total, held=joint[-2:] / total)
        # Terms that cancel belong to a law that is too narrow for the nodes.
        is_sound = jnp.sum(jnp.abs(joint)) < CANCELLING * total
        if y.before is not None:
            is_sound &= total > least_total(y.before, weights[:-2])
        at_edges = self.edge_status(y, jnp.zeros(2, bool))
        status = first_failure(fail_unless(is_sound, Status.GRID_TOO_COARSE), at_edges)
        return y, jnp.log(total) + top, status

    def settled(self, state: FilterState) -> OnNodes:
        """The state's masses, without the ripple that the penalty leaves at a reflecting end.

        Functions with no slope at that end cannot see the ripple, so the equation does not
        fix its size. It is removed by requiring that the end have no atom.
        """
        y = state.y
        if self.forcing.model.regular_ends or not self.spacing.reaches_ends.any():
            return y
        spacing, forcing, t = stop_gradients((self.spacing, self.forcing, state.t))
        reflects = reflecting_ends(spacing, *forcing.at(t, state.cursor))
        reflects &= spacing.on_ends(y.span) & (t > 0)
        ripples = product(self.basis.edges, self.basis.second)
        atoms = self.basis.to_atoms
        sizes = product(atoms, y.masses) / jnp.sum(atoms * ripples, axis=1)
        sizes = jnp.where(reflects, sizes, 0)
        return y._replace(masses=y.masses - product(sizes, ripples))

    def law(self, state: FilterState) -> NodeLaw:
        ends = ends_of(self.spacing, *self.forcing.at(state.t, state.cursor))
        span, masses, held, *_ = self.settled(state)
        return NodeLaw(self.spacing, span, masses, held, *ends)

    def rate(self, state: FilterState) -> Masses:
        """dp/dt = p L, on nodes that stand still."""
        generator, _ = self.generator(state.y.span, state.t, state.cursor)
        return product(state.y.masses, generator)

    def nodes(self, span: Pair) -> Nodes:
        """The filter's basis, laid over `span`."""
        return nodes_on(self.spacing, span, self.basis)

    def generator(
        self, span: Pair, t: Scalar, cursor: Cursor, velocity: Any = 0.0
    ) -> tuple[Square, Code]:
        """The matrix L and a status, as seen from nodes that move with a `velocity` in x."""
        model, alpha = self.forcing.at(t, cursor)
        return bounded_generator(self.nodes(span), model, alpha, velocity)

    def absorbs(self, t: Any, cursor: Cursor = None) -> Flags:
        """Whether each end absorbs at the time `t`. This carries no gradient."""
        spacing, forcing, t = stop_gradients((self.spacing, self.forcing, t))
        return ends_of(spacing, *forcing.at(t, cursor))[1]

    def free(self, y: OnNodes, absorbs: Flags) -> tuple[Masses, Scalar]:
        """The masses that no end has absorbed, and their total, which is kept above zero."""
        keeps = jnp.where(absorbs & self.spacing.on_ends(y.span), 1.0, 0.0)
        masses = y.masses * (1 - product(keeps, self.basis.edges))
        return masses, jnp.maximum(jnp.sum(masses), by_precision(*_LEAST_FREE))

    def above_ripples(self, masses: Masses, most: float = _MOST_RIPPLES) -> Masses:
        """The mass that each node surely holds: the smoothed mass, less the ripples' size.

        The negative masses show how large the ripples are. They count as at most `most`.
        """
        smooth = product(masses, self.basis.smoothing)
        ripples = jnp.maximum(-2 * jnp.min(smooth), -jnp.min(masses) / 4)
        return jnp.maximum(smooth - jnp.clip(ripples, 0, most), 0)

    def edge_status(self, y: OnNodes, absorbs: Flags) -> Code:
        """A failure if mass has reached an edge that is not an end of the domain."""
        masses, total = self.free(y, absorbs)
        near = self.above_ripples(masses / total, most=jnp.inf)[np.array([0, -1])]
        is_end = y.span == self.spacing.limits().astype(float_type())
        is_clear = is_end | (near < _MOST_AT_AN_EDGE * self.faintest)
        return fail_unless(jnp.all(is_clear), Status.GRID_TOO_SMALL)


def least_total(before: Masses, weights: Masses) -> Array:
    """The least Σ p w that can be told from rounding, where `before` is p before a step.

    A mass that the step takes away from a node leaves its rounding error there.
    """
    return _ROUNDINGS * epsilon() * jnp.sum(jnp.abs(before * weights), axis=-1)


def normalised(y: OnNodes) -> OnNodes:
    """`y` with a total mass of 1, from which rounding moves it a little in each step."""
    total = jnp.sum(y.masses) + jnp.sum(y.held)
    return y._replace(masses=y.masses / total, held=y.held / total)
