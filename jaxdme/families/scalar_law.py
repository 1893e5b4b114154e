"""A law of the form exp(η·A)/g², in one variable."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from .._core.precision import by_precision, epsilon
from .._core.settings import batch_size
from .._core.types import Points, Scalar, States, Values
from ..laws import compiled
from ..quadrature.cumulative import Cumulative
from ..quadrature.rule import Coverage
from .base import FamilyLaw
from .on_nodes import FamilyOnNodes
from .table import Nodes, Table

# The nodes for a user's function reach this far down in log density, in float64 and in
# float32, since the function may be as singular as 1/x.
_DEEP = 150, 40
# Paths' starts are drawn this many at a time, as each takes many times its own memory.
_BATCH = 8192


class ScalarLaw(FamilyLaw):
    """The stationary law of the natural forces `eta`.

    Every question to it is a quadrature in y, the state mapped to the line. A subclass may
    multiply the density by a `factor`, and all the answers then follow.
    """

    family: FamilyOnNodes

    def quadrature(self) -> Nodes:
        """The nodes of the family's law, for its moments and its normaliser."""
        return self.family.fine_nodes(self.eta)

    def factor(self, x: Values) -> Values:
        """What multiplies the family's density in an expectation; a subclass corrects it."""
        return jnp.ones_like(x)

    def positive_factor(self, x: Values) -> Values:
        """`factor`, cut off at zero and rescaled, so that the product is a density."""
        return jnp.ones_like(x)

    def nodes(self) -> tuple[Points, Points]:
        return self._states_and_weights(self._deep_nodes())

    def nodes_and_density(self, x: Points) -> tuple[Points, Points, Points]:
        """Both come from one set of nodes, so the law is searched for only once."""
        nodes = self._deep_nodes()
        density = jnp.exp(self._family_log_prob(x, nodes)) * self.positive_factor(x)
        return *self._states_and_weights(nodes), density

    def _deep_nodes(self) -> Nodes:
        """Nodes for averaging a function that we know nothing about."""
        return self.family.nodes(self.eta, Coverage(by_precision(*_DEEP), 8), 512)

    def _states_and_weights(self, nodes: Nodes) -> tuple[Points, Points]:
        interval = self.family.interval
        x = interval.inside(interval.from_line(nodes.rule.points))
        return x, nodes.weights * self.factor(x)

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        return self.quadrature().moments()

    @compiled
    def log_prob(self, x: Any) -> Values:
        return self._family_log_prob(x) + jnp.log(self.positive_factor(x))

    def log_likelihood(self, x: Scalar) -> Scalar:
        """An end of the domain has no mass, even where the density there is infinite."""
        low, high = self.model.domain
        return jnp.where((x == low) | (x == high), -jnp.inf, self.log_prob(x))

    @compiled
    def density(self, x: Any) -> Values:
        return jnp.exp(self._family_log_prob(x)) * self.positive_factor(x)

    @compiled
    def entropy(self) -> Scalar:
        # In y, since much of the mass may lie closer to an end than x can express.
        nodes = self.quadrature()
        value, table = self._log_density_in_y(nodes, nodes.rule.offsets)
        factor = self.positive_factor(table.x0 + table.dx)
        own = jnp.log(jnp.where(factor > 0, factor, 1))
        return -nodes.average(factor * (value - table.log_stretch + own))

    @compiled
    def cdf(self, x: Any) -> Values:
        interval = self.family.interval
        origin, cumulative = self._cumulative()
        value = cumulative(interval.to_line(interval.inside(x)) - origin)
        return jnp.where(x <= interval.low, 0, jnp.where(x >= interval.high, 1, value))

    @compiled
    def quantile(self, q: Any) -> Values:
        interval = self.family.interval
        origin, cumulative = self._cumulative()
        x = interval.inside(interval.from_line(origin + cumulative.inverse(q)))
        return jnp.where(q <= 0, interval.low, jnp.where(q >= 1, interval.high, x))

    def starts(self, key: PRNGKeyArray, count: int) -> States:
        q = jax.random.uniform(key, (count,), minval=epsilon() / 4)
        one = jax.checkpoint(lambda q: self.quantile(q))
        return lax.map(one, q, batch_size=min(count, batch_size(_BATCH)))

    def _log_density_in_y(self, nodes: Nodes, offsets: Points) -> tuple[Points, Table]:
        """That of the family's law at `offsets` from the nodes' origin, and the table there."""
        table = self.family.table(nodes.rule.origin, offsets)
        return table.log_density(self.eta) - nodes.log_mass, table

    def _family_log_prob(self, x: Values, nodes: Nodes | None = None) -> Values:
        """The log density of x without the `factor`, normalised on `nodes`."""
        nodes = nodes or self.quadrature()
        interval = self.family.interval
        inside = interval.contains(x)
        y = interval.to_line(interval.inside(jnp.where(inside, x, nodes.table.x0)))
        value, table = self._log_density_in_y(nodes, y.ravel() - nodes.rule.origin)
        value = (value - table.log_stretch).reshape(x.shape)
        return jnp.where(inside, value, jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf))

    def _cumulative(self) -> tuple[Scalar, Cumulative]:
        """An origin in y, and the distribution function of the offset from it."""
        nodes = self.quadrature()

        def density(offsets: Points) -> Points:
            value, table = self._log_density_in_y(nodes, offsets)
            return jnp.exp(value) * self.positive_factor(table.x0 + table.dx)

        return nodes.rule.origin, Cumulative(density, jnp.sort(nodes.rule.offsets))
