"""The functions of a family in one variable, tabulated at quadrature nodes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import small
from .._core.precision import by_precision
from .._core.status import Code, Status, fail_unless
from .._core.types import Points, Scalar, Vector
from ..quadrature.rule import Rule, well_resolved

# The outermost node's largest share of the variance, in float64 and in float32, where
# the nodes stop at a shallower depth.
_MOST_AT_EDGES = 1e-6, 1e-4


class Features(NamedTuple):
    """A model's functions at one y, which is the state x mapped to the line."""

    x: Scalar
    observables: Vector
    slopes: Vector  # dA/dy
    log_variance: Scalar  # log g²
    noise: Scalar  # g² / (dx/dy)


class Table(NamedTuple):
    """A model's functions at y = origin + offsets, where y is x mapped to the line.

    Differences from the origin keep their digits when a law is narrow.
    """

    x0: Scalar  # the state at the origin
    observables0: Vector  # A at the origin
    dx: Points  # x − x0
    observables: Float[Array, "d n"]  # A − A(x0)
    slopes: Float[Array, "d n"]  # dA/dy
    log_stretch: Points  # log dx/dy
    log_baseline: Points  # log (dx/dy) / g², the baseline's density in y
    noise: Points  # g² / (dx/dy)

    def log_density(self, eta: Vector) -> Points:
        """In y, up to the constant η·A(x0) − log Z."""
        return small.combine(eta, self.observables) + self.log_baseline

    def drift(self, eta: Vector) -> Points:
        """The drift (g²/2) η·A′ that these natural forces make."""
        return self.noise * small.combine(eta, self.slopes) / 2


class Nodes(NamedTuple):
    """A law on its quadrature nodes."""

    rule: Rule
    table: Table
    weights: Points  # they sum to one
    log_weights: Points
    log_mass: Scalar  # log Z − η·A(x0)

    def average(self, values: Points) -> Scalar:
        return small.total(self.weights * values)

    def moments(self) -> tuple[Scalar, Scalar]:
        """The mean and the variance."""
        shift = self.average(self.table.dx)
        return self.table.x0 + shift, self.average((self.table.dx - shift) ** 2)

    def resolution(self) -> Code:
        """Whether there are enough nodes, and they reach far enough."""
        mean, variance = self.moments()
        spread = self.weights * (self.table.x0 + self.table.dx - mean) ** 2
        edges = jnp.maximum(spread[0], spread[-1]) / variance
        reaches = edges < by_precision(*_MOST_AT_EDGES)
        return fail_unless(well_resolved(self.weights) & reaches, Status.UNRESOLVED)


def weigh(rule: Rule, table: Table, log_density: Points) -> Nodes:
    """The law with this log density in y, which need not be normalised."""
    top = lax.stop_gradient(jnp.max(log_density))
    masses = rule.weights * jnp.exp(log_density - top)
    total = small.total(masses)
    log_mass = jnp.log(total) + top
    log_weights = log_density - log_mass + jnp.log(rule.weights)
    return Nodes(rule, table, masses / total, log_weights, log_mass)
