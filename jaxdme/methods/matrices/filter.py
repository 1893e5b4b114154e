"""What the filters on nodes share: the start, Bayes' rule, and the watch on the edges."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._core.arrays import as_float
from ..._core.precision import by_precision, epsilon, float_type
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Pair, Scalar
from ...schedules.base import Cursor
from ..filter import Filter, FilterState, Observation
from ..forcing import Forcing
from ..problem import Problem
from .basis import Basis
from .exponential import product
from .generator import (
    bounded_generator,
    coefficients_at,
    ends_of,
    ends_status,
    reflecting_ends,
)
from .law import NodeLaw
from .nodes import Masses, Nodes, Square, is_on_ends, nodes_on, states_at
from .spacing import Spacing

# An artificial edge may hold this many times the faintest tail.
_MOST_AT_AN_EDGE = 1000
# Larger ripples are those of a start that is one state, and will soon be gone.
_MOST_RIPPLES = 1e-5
# A total is not believed if its terms cancel by this factor.
CANCELLING = 30
# Nor is it within this many times its rounding.
_ROUNDINGS = 100
# A start may have this share beyond the nodes, as its density measures that.
_MOST_OUTSIDE = 1e-3
# With less than this still free, the shape of that part no longer matters.
_LEAST_FREE = 1e-9, 1e-5


class OnNodes(NamedTuple):
    """A filter's `y`. The first three are as in `NodeLaw`."""

    span: Pair
    masses: Masses
    held: Pair
    spent: Pair  # ∫ the atom on each end, over time
    before: Masses | None = None  # the masses that the last exponential acted on


class NodeFilter(Filter):
    """A subclass moves the masses through time."""

    forcing: Forcing
    spacing: Spacing
    basis: Basis
    faintest: Scalar  # the share of the free mass in a tail that the nodes should hold
    has_discrete_start: bool = eqx.field(static=True)

    @abc.abstractmethod
    def first_state(self, y: OnNodes, status: Code) -> FilterState:
        """The state at the time zero."""

    @abc.abstractmethod
    def steps_taken(self, end: FilterState, problem: Problem) -> Array:
        """From the start to the last time."""

    def start(self, problem: Problem, span: Pair) -> FilterState:
        law = problem.initial
        masses, outside = self.nodes(span).masses_of(law)
        x, weights = law.nodes()
        ends = as_float([*self.spacing.interval])
        atoms = jnp.sum(jnp.where(x[None] == ends[:, None], weights[None], 0), axis=1)
        held = jnp.where(self.absorbs(0.0) & ~is_on_ends(self.spacing, span), atoms, 0)
        is_covered = jnp.abs(outside - jnp.sum(held)) < _MOST_OUTSIDE
        status = first_failure(
            problem.status,
            coefficients_at(*self.forcing.at(0.0), x[jnp.argmax(weights)][None]).status,
            fail_unless(is_covered, Status.GRID_TOO_SMALL),
        )
        y = normalised(OnNodes(span, masses, held, jnp.zeros(2)))
        return self.first_state(y, status)

    def update(
        self, state: FilterState, observation: Observation
    ) -> tuple[FilterState, Scalar]:
        y, log_total, status = self.weighed(state, observation)
        status = first_failure(
            state.status,
            fail_unless(jnp.isfinite(log_total), Status.GRID_TOO_COARSE),
            status,
        )
        return state._replace(y=y, status=status), log_total

    def weighed(
        self, state: FilterState, observation: Observation
    ) -> tuple[OnNodes, Scalar, Code]:
        """Bayes' rule on the nodes as they are: the posterior, and log p(y)."""
        y = self.settled(state)
        x = states_at(self.spacing, y.span, self.basis.places)[0]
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
        status = first_failure(
            fail_unless(is_sound, Status.GRID_TOO_COARSE),
            self.edge_status(y, jnp.zeros(2, bool)),
        )
        return y, jnp.log(total) + top, status

    def settled(self, state: FilterState) -> OnNodes:
        """Without the ripple that the penalty leaves beside an end that reflects.

        Functions with no slope there cannot see it, so it is fixed by the end having no atom.
        """
        y = state.y
        if self.forcing.model.regular_ends or not self.spacing.reaches_ends.any():
            return y
        spacing, forcing, t = stop_gradients((self.spacing, self.forcing, state.t))
        reflects = reflecting_ends(spacing, *forcing.at(t, state.cursor))
        reflects &= is_on_ends(spacing, y.span) & (t > 0)
        ripples = product(self.basis.edges, self.basis.second)
        atoms = self.basis.to_atoms
        sizes = product(atoms, y.masses) / jnp.sum(atoms * ripples, axis=1)
        return y._replace(
            masses=y.masses - product(jnp.where(reflects, sizes, 0), ripples)
        )

    def law(self, state: FilterState) -> NodeLaw:
        ends = ends_of(self.spacing, *self.forcing.at(state.t, state.cursor))
        span, masses, held, *_ = self.settled(state)
        return NodeLaw(self.spacing, span, masses, held, *ends)

    def rate(self, state: FilterState) -> Masses:
        """How fast the masses change, on nodes that stand still."""
        generator, _ = self.generator(state.y.span, state.t, state.cursor)
        return product(state.y.masses, generator)

    def nodes(self, span: Pair) -> Nodes:
        return nodes_on(self.spacing, span, self.basis)

    def generator(
        self, span: Pair, t: Scalar, cursor: Cursor, velocity: Any = 0.0
    ) -> tuple[Square, Code]:
        """As seen from nodes that move with a `velocity` in x."""
        nodes = self.nodes(span)
        now = self.forcing.at(t, cursor)
        drift, variance, status = coefficients_at(*now, nodes.x)
        status = first_failure(status, ends_status(*stop_gradients((nodes, *now))))
        return bounded_generator(nodes, *now, drift - velocity, variance), status

    def absorbs(self, t: Any, cursor: Cursor = None) -> Bool[Array, " 2"]:
        spacing, forcing, t = stop_gradients((self.spacing, self.forcing, t))
        return ends_of(spacing, *forcing.at(t, cursor)).absorbs

    def free(self, y: OnNodes, absorbs: Bool[Array, " 2"]) -> tuple[Masses, Scalar]:
        """The masses that are not on an end that absorbs, and a floor for their total."""
        keeps = jnp.where(absorbs & is_on_ends(self.spacing, y.span), 1.0, 0.0)
        masses = y.masses * (1 - product(keeps, self.basis.edges))
        return masses, jnp.maximum(jnp.sum(masses), by_precision(*_LEAST_FREE))

    def above_ripples(self, masses: Masses, most: float = _MOST_RIPPLES) -> Masses:
        """What each node surely holds. The negative masses show how large the errors are."""
        smooth = product(masses, self.basis.smoothing)
        ripples = jnp.maximum(-2 * jnp.min(smooth), -jnp.min(masses) / 4)
        return jnp.maximum(smooth - jnp.clip(ripples, 0, most), 0)

    def edge_status(self, y: OnNodes, absorbs: Bool[Array, " 2"]) -> Code:
        """Whether mass has reached an edge that is not an end of the domain."""
        masses, total = self.free(y, absorbs)
        near = self.above_ripples(masses / total, most=jnp.inf)[np.array([0, -1])]
        is_end = y.span == self.spacing.limits().astype(float_type())
        is_clear = is_end | (near < _MOST_AT_AN_EDGE * self.faintest)
        return fail_unless(jnp.all(is_clear), Status.GRID_TOO_SMALL)


def least_total(before: Masses, weights: Masses) -> Array:
    """The least Σ p w that has digits. A mass that a step takes away leaves its rounding."""
    return _ROUNDINGS * epsilon() * jnp.sum(jnp.abs(before * weights), axis=-1)


def normalised(y: OnNodes) -> OnNodes:
    """Rounding changes the total a little in each step."""
    total = jnp.sum(y.masses) + jnp.sum(y.held)
    return y._replace(masses=y.masses / total, held=y.held / total)
