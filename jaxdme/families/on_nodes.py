"""The integrals of a family in one variable, on nodes that follow each law.

DME's equation for test functions φ is, with e = η − η* the excess of the true forces,

    Cov(φ, A) dη*/dt = ⟨φ′ · (g²/2) e·A′⟩.

With φ = A it is that of Boďová, Szép and Barton, "Dynamic Maximum Entropy provides
accurate approximation of structured population dynamics". With powers of x it is the
moments closure.

The integrals are taken in y, which is x mapped to the whole line. `place` finds where a law
lies, a `Rule` puts nodes there, a `Table` holds the model's functions at those nodes, and
`Nodes` adds the law's weights.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core import cache, small
from .._core.precision import by_precision, epsilon, float_type
from .._core.status import Code, Status, fail_unless, first_failure
from .._core.trees import stop_gradients, without_gradient
from .._core.types import Matrix, Points, Scalar, Vector
from ..processes import Interval, interval_of
from ..processes.parameters import require_shape
from ..quadrature.rule import Coverage, Placement, make_rule
from ..quadrature.search import search
from .base import Family
from .projection import Closure, Constraints, Projection, Summary, whiten
from .table import Features, Nodes, Table, weigh
from .tails import measure_tails

# How far the log density has fallen where the nodes stop, in float64 and in float32.
_FINE_DEPTH = 40, 24
_FAST_DEPTH = 24, 17
# The most that rounding may change the log density by, on average over the law.
_MOST_ROUNDING = 1e-3


class FamilyOnNodes(Family):
    """The laws exp(η·A)/g² of a model that has `observables(x)` and `diffusion(x)`.

    It works for any such model. One with closed forms overrides `table`, `place`,
    `singular_rates` and `constraints`, which is faster and keeps more digits.

    Attributes:
        node_count: The nodes for each mode of a law in DME's inner loop. Answers to the
            user get four times as many.
        exact_differences: Whether `table` finds A − A(x₀) without subtracting large numbers.
    """

    node_count: ClassVar[int] = 48
    exact_differences: ClassVar[bool] = False

    @property
    def interval(self) -> Interval:
        return interval_of(self.model)

    def observables(self, x: Scalar) -> Vector:
        values = jnp.asarray(self.model.observables(x), float_type())
        name = f"{type(self.model).__name__}.observables(x)"
        require_shape(self.model, values.shape, name)
        return values

    def slopes(self, x: Scalar) -> Vector:
        """dA/dx."""
        return jax.jvp(self.observables, (x,), (jnp.ones_like(x),))[1]

    def variance(self, x: Scalar) -> Scalar:
        """g²."""
        return jnp.asarray(self.model.diffusion(x), float_type()).reshape(())

    @cache.tiny_jit  # Traced once, however often a search asks for it.
    def features(self, y: Scalar) -> Features:
        """The model's functions at any y on the line.

        Near an end x rounds, and then stops changing. What is left of y is covered by
        a straight line, which is exact for the logarithms that matter there.
        """
        interval = self.interval
        x = interval.from_line(jnp.clip(y, *interval.trusted()))
        stretch = interval.stretch(x)
        observables = self.observables(x)
        slopes = self.slopes(x) * stretch
        g2, g2_slope = jax.jvp(self.variance, (x,), (stretch,))
        log_g2 = jnp.log(g2)
        if not interval.is_line:
            rest = y - interval.to_line(x)
            observables += rest * slopes
            log_g2 += rest * g2_slope / g2
        return Features(x, observables, slopes, log_g2, g2 / stretch)

    def table(self, origin: Scalar, offsets: Points) -> Table:
        """The model's functions at y = origin + offsets."""
        first = self.features(origin)
        found = jax.vmap(self.features, out_axes=-1)(origin + offsets)
        log_stretch = self.interval.log_stretch(origin + offsets)
        return Table(
            x0=first.x,
            observables0=first.observables,
            dx=found.x - first.x,
            observables=found.observables - first.observables[:, None],
            slopes=found.slopes,
            log_stretch=log_stretch,
            log_baseline=log_stretch - found.log_variance,
            noise=found.noise,
        )

    def log_density(self, eta: Vector, y: Points) -> Points:
        """The log density of y under the law of `eta`, up to a constant."""
        found = jax.vmap(self.features)(y)
        log_baseline = self.interval.log_stretch(y) - found.log_variance
        return small.apply(found.observables, eta) + log_baseline

    @cache.tiny_jit
    def place(self, eta: Vector, coverage: Coverage) -> Placement:
        """The modes, widths and ends of the law of `eta`, in y."""
        return self.locate(lambda y: self.log_density(eta, y), coverage)

    def locate(self, log_density: Callable, coverage: Coverage) -> Placement:
        """As `place`, for any log density of y. It searches, and carries no gradient."""
        return without_gradient(lambda: search(log_density, self.interval, coverage))

    def singular_rates(self) -> tuple[Any, Any]:
        """How fast g² A′² grows towards each finite end, as a rate in y."""
        if self.interval.is_line:
            return 0.0, 0.0
        rates = measure_tails(stop_gradients(self).features, self.interval).singular
        return rates[0], rates[1]

    def constraints(self, closure: Closure) -> Constraints:
        """One constraint for the lower end of the domain, and one for the upper."""
        return measure_tails(self.features, self.interval).constraints(closure)

    def nodes(self, eta: Vector, coverage: Coverage, count: int) -> Nodes:
        """The law on `count` nodes for each of its centres."""
        placement = stop_gradients(self).place(lax.stop_gradient(eta), coverage)
        rule = make_rule(placement, count)
        table = self.table(rule.origin, rule.offsets)
        return weigh(rule, table, table.log_density(eta))

    def fine_nodes(self, eta: Vector, singular: bool = False) -> Nodes:
        """Many nodes, for answers to the user. With `singular` they also cover g² A′²."""
        rates = self.singular_rates() if singular else (0.0, 0.0)
        coverage = Coverage(by_precision(*_FINE_DEPTH), 4, rates)
        return self.nodes(eta, coverage, 4 * self.node_count)

    def fast_nodes(self, eta: Vector, closure: Closure, count: int | None) -> Nodes:
        """Few nodes, for DME's inner loop. `count` is the user's number, if there is one."""
        return self.nodes(eta, self.fast_coverage(closure), count or self.node_count)

    def fast_coverage(self, closure: Closure) -> Coverage:
        """The paper's closure averages g² A′², so its nodes must reach further to an end."""
        rates = (0.0, 0.0) if self.is_graded(closure) else self.singular_rates()
        return Coverage(by_precision(*_FAST_DEPTH), 3, rates)

    def log_partition(self, eta: Vector) -> tuple[Scalar, Code]:
        nodes = self.fine_nodes(eta)
        value = jnp.sum(eta * nodes.table.observables0) + nodes.log_mass
        return value, self.status(eta, nodes)

    def mobility(self, eta: Vector) -> Matrix:
        # The table's slopes are dA/dy, so the weights carry g² / (dx/dy)².
        nodes = self.fine_nodes(eta, singular=True)
        table = nodes.table
        weights = jnp.exp(nodes.log_weights - table.log_stretch) * table.noise
        return small.inner(table.slopes * weights[None, :], table.slopes) / 2

    def is_graded(self, closure: Closure) -> bool:
        # On the line nothing is singular, so the observables serve both closures.
        # Powers would not: x³ is uncorrelated with x⁴ under a symmetric law.
        return closure == "moments" and not self.interval.is_line

    def tests(
        self, nodes: Nodes, table: Table, closure: Closure
    ) -> Float[Array, "d n"]:
        """The closure's test functions at the states of `table`, with a row for each.

        They are the observables, or else powers of x. Either way they are measured from the
        origin of `nodes`, so that those of two tables can be compared.
        """
        if not self.is_graded(closure):
            shift = table.observables0 - nodes.table.observables0
            return table.observables + shift[:, None]
        z = (table.dx + (table.x0 - nodes.table.x0)) / _unit(nodes)
        return jnp.stack([z ** (k + 1) for k in range(len(table.observables))])

    def project(
        self, eta: Vector, excess: Vector, closure: Closure, nodes: int | None
    ) -> Projection:
        found = self.fast_nodes(eta, closure, nodes)
        variance = self.variance(found.moments()[0])
        return self.project_on(found, found.table.drift(excess), variance, closure)

    def project_on(
        self, nodes: Nodes, drift: Points, noise: Scalar, closure: Closure
    ) -> Projection:
        """How the law on `nodes` starts to move: d⟨φ⟩/dt = ⟨drift · φ′⟩.

        `drift` is the excess over that which would hold the law still. `noise` is a typical
        g², from which the rate of relaxation is estimated.
        """
        table = nodes.table
        if self.is_graded(closure):
            z = table.dx / _unit(nodes)
            slopes = jnp.stack([(k + 1) * z**k for k in range(len(table.slopes))])
            push = small.apply(slopes, nodes.weights * drift) / _unit(nodes)
        else:
            # In logarithms, since 1/(dx/dy) overflows where the weights underflow.
            per_stretch = jnp.exp(nodes.log_weights - table.log_stretch)
            push = small.apply(table.slopes, per_stretch * drift)
        tests = self.tests(nodes, table, closure)
        response, push = whiten(tests, table.observables, nodes.weights, push)
        rate = noise / (2 * nodes.moments()[1])
        return Projection(response, jnp.where(nodes.rule.found, push, jnp.nan), rate)

    def summary(self, eta: Vector, nodes: int | None) -> Summary:
        return self.summary_on(eta, self.fast_nodes(eta, "moments", nodes))

    def summary_on(self, eta: Vector, nodes: Nodes) -> Summary:
        """`summary`, from nodes of the law of `eta` that the caller already has."""
        table = nodes.table
        averages = table.observables0 + small.apply(table.observables, nodes.weights)
        return Summary(*nodes.moments(), averages, self.status(eta, nodes))

    def status(self, eta: Vector, nodes: Nodes) -> Code:
        """Whether the numbers from these nodes can be believed.

        The law must have been found and resolved, and the terms of its log density must not
        be so large that rounding them changes it.
        """
        eta, nodes = stop_gradients((eta, nodes))
        terms = small.combine(jnp.abs(eta), jnp.abs(nodes.table.observables))
        size = nodes.average(terms)
        if not self.exact_differences:
            size += jnp.sum(jnp.abs(eta * nodes.table.observables0))
        return first_failure(
            fail_unless(nodes.rule.found, Status.NOT_NORMALISABLE),
            fail_unless(~(epsilon() * size > _MOST_ROUNDING), Status.PRECISION),
            nodes.resolution(),
        )


def _unit(nodes: Nodes) -> Scalar:
    """A length on the scale of the law, to keep the powers of x in range."""
    return lax.stop_gradient(nodes.table.dx[-1] - nodes.table.dx[0]) / 8
