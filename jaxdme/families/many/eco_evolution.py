"""The family of `EcoEvolution`.

Given the population size n the loci are independent, so each statistic is an integral
over n of a sum of integrals over one locus. Two sums over loci appear throughout: the
load Q = Σ e q, and U = Σ (p̄ log p + q̄ log q), where p̄ is the frequency on the
mainland.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import as_float
from ..._core.precision import by_precision, epsilon
from ..._core.status import Status, fail_unless, first_failure
from ..._core.types import Points, Scalar, State, Values, Vector
from ...laws import Law, WeightedStates, compiled
from ...processes.protocols import named_average
from ...quadrature.linear_cdf import LinearCdf
from ...quadrature.rule import Coverage, Placement, make_rule, well_resolved
from .. import half_line
from ..projection import Closure, Constraints, bounds_on_forces
from .base import JointLaw, Statistics
from .interpolation import FEW_LOCI, GridSize, for_each_locus
from .loci import LociFamily, with_error, with_status
from .loci_samples import draw_given_sizes
from .locus import Locus, inflows, locus_nodes, modal_odds
from .rules import LociRules, Rule, nan_unless

# The grids for sums over loci. The first suits one mainland frequency and weak selection on
# each locus. The second suits many frequencies, or some loci of large effect, and the third
# strong selection or rare alleles.
_FINEST = GridSize(128, (48, 33), 30)
_GRIDS = GridSize(4, (12, 3), 0.25), GridSize(16, (16, 17), 1), _FINEST
# The grids for the mean frequency at each locus.
_GRIDS_FOR_EACH = GridSize(16, (16, 5), 1), _FINEST
# The log of the size's density is a sum over the loci. With enough of them, float32 rounds
# it by more than this and loses the law's shape.
_MOST_ROUNDING = 3e-3


class Given(NamedTuple):
    """Sums over the loci, for each size n. `log_mass` is the log of their partition
    function.
    """

    log_mass: Points
    means: Float[Array, "n 2"]  # of Q and U
    covariance: Float[Array, "n 2 2"]
    exchange: Float[Array, "n 2 2"]  # ⟨Σ pq f′ f′⟩ for f in Q and U


class Sizes(NamedTuple):
    """The law of the population size, on quadrature nodes."""

    y: Points  # log n
    log_density: Points  # in y, normalised
    weights: Points  # the probability of each node
    load: Points  # ⟨Q⟩ given n


class EcoFamily(LociFamily):
    """The laws ∝ exp(η₀ n − η₁ n²/2 − η₃ n Q) n^(η₂ − 1) exp(η₂ U) / Π pq."""

    def law(self, eta: Vector) -> Law:
        return EcoLaw(self, eta)

    def tests(self, x: State, centre: Scalar, closure: Closure) -> Vector:
        """δn, nQ and δn², and then log n + U for the paper's closure or else δn³."""
        dn = x[0] - centre
        observables = self.model.observables(x)
        last = dn**3 if closure == "moments" else observables[2]
        return jnp.stack([dn, -observables[3], dn**2, last])

    def constraints(self, closure: Closure) -> Constraints:
        constraints = bounds_on_forces(4, (2, 1, 0), (1, 1, 0))
        if closure == "moments":
            return constraints
        # The paper's closure needs ⟨1/p⟩ and ⟨1/q⟩ to be finite at every locus.
        mainland = self.model.owner_of_parameters().mainland
        rarest = jnp.min(jnp.minimum(mainland, 1 - mainland))
        return constraints._replace(offsets=jnp.stack([1 / rarest, 0 * rarest]))

    def guesses(self, target: Vector, admissible: Vector) -> Float[Array, "n 4"]:
        """Starts for a match: any admissible forces, and a rough law with the size's
        moments.
        """
        precision = 1 / jnp.maximum(-2 * target[1] - target[0] ** 2, 1e-6)
        shape = precision * target[0] ** 2 / 2
        return jnp.stack([admissible, jnp.array([0, precision / 2, shape, 0])])

    def columns(self) -> tuple[Points, Points]:
        """Each locus's effect, and the logit of its mainland frequency."""
        return self.model.effects, jax.scipy.special.logit(self.model.mainland)

    def new_rules(self) -> LociRules:
        return LociRules(self.columns(), _GRIDS)

    def given(
        self, eta: Vector, rule: Rule, sizes: Points, count: int
    ) -> tuple[Given, Given]:
        """The sums over loci at each of `sizes`, and their errors. A locus has `count`
        nodes.
        """

        def one(n: Scalar, effect: Scalar, logit: Scalar) -> Given:
            """What one locus adds to the sums, given the size `n`."""
            nodes = _locus(eta, n, effect, logit, count)
            mainland = jax.nn.sigmoid(logit)
            weights = nodes.weights
            q = jnp.exp(nodes.log_q)
            gene_flow = mainland * nodes.log_p + (1 - mainland) * nodes.log_q
            f = jnp.stack([effect * q, gene_flow])
            means = f @ weights
            f -= means[:, None]
            covariance = jnp.sum(f[:, None] * f[None] * weights[None, None], axis=2)
            # `odds` are ⟨q/p⟩ and ⟨p/q⟩. Integration by parts gives them from ⟨q⟩, with no
            # singular integral: (a − 1)⟨q/p⟩ = b − σ⟨q⟩, and (b − 1)⟨p/q⟩ = a + σ⟨p⟩.
            mean_q = weights @ q
            selection = eta[3] * n * effect
            shares = jnp.stack([mainland, 1 - mainland])
            a, b = eta[2] * shares
            odds = jnp.stack([b - selection * mean_q, a + selection * (1 - mean_q)])
            odds /= jnp.where(jnp.minimum(a, b) > 1, eta[2] * shares - 1, 1)
            of_load = effect**2 * (weights @ (q * (1 - q)))
            cross = effect * (1 - mean_q - mainland)
            of_flow = shares**2 @ odds - 2 * jnp.prod(shares)
            exchange = jnp.array([[of_load, cross], [cross, of_flow]])
            return Given(nodes.log_mass - selection, means, covariance, exchange)

        @jax.checkpoint
        def over_sizes(entry: tuple) -> Given:
            return jax.vmap(lambda n: one(n, *entry))(sizes)

        return rule.sum(lambda *columns: lax.map(over_sizes, columns))

    def place(self, eta: Vector, rule: Rule, coverage: Coverage) -> Placement:
        """Where the nodes in log n go.

        The size may have two modes: a small population that is swamped by migrants, and a
        large one that is adapted. So there are two centres, which coincide if there is
        only one mode.
        """

        @jax.vmap
        def island(n: Scalar) -> Placement:
            """Where a lone island's law would be, under the load that the size `n` leads to."""

            def loads(effects: Points, logits: Points) -> Points:
                odds = modal_odds(eta[3] * n * effects, *inflows(eta[2], logits))
                return effects / (1 + odds)

            growth = eta[0] - eta[3] * rule.plain_sum(loads)
            return half_line.place(growth, eta[1], eta[2], coverage)

        # A size sets the load, and the load sets the size. Iterating that from below and
        # from above leads to the smallest and the largest fixed point.
        start = as_float([0, by_precision(1e15, 1e9)])
        sizes = lax.fori_loop(0, 12, lambda _, n: jnp.exp(island(n).origin), start)
        own = island(sizes)
        origin = own.origin[1]
        # The range covers the laws under the greatest load and the least, and so both modes.
        limits = island(start)
        low = jnp.min(limits.origin + limits.low) - origin
        high = jnp.max(limits.origin + limits.high) - origin
        # Centres that nearly coincide are merged, so that their nodes form one finer grid.
        distinct = jnp.abs(own.origin - origin) > own.widths[:, 0] / 4
        centres = jnp.where(distinct, own.origin - origin, 0)
        widths = jnp.where(distinct, own.widths[:, 0], own.widths[1, 0])
        return Placement(origin, centres, widths, low, high, jnp.all(own.found))

    def integrate(
        self, eta: Vector, closure: Closure, count: int, inner: int, also: Any = ()
    ) -> tuple[Statistics, Sizes]:
        """The statistics of the law of `eta`, and its law of the size.

        The size has `count` nodes for each of its two centres, and each locus has `inner`
        nodes. The values of log n in `also` follow as nodes of no weight, which is how the
        density is evaluated there.
        """
        singular = closure == "observables"
        coverage = Coverage(by_precision(28, 17), 4, (float(singular), 0.0))

        def attempt(rule: Rule) -> tuple[tuple, Scalar]:
            nodes = make_rule(self.place(lax.stop_gradient(eta), rule, coverage), count)
            own = nodes.origin + jnp.where(nodes.found, nodes.offsets, jnp.nan)
            y = jnp.append(own, as_float(also))
            n = jnp.exp(y)
            # The log density in y that the size would have with no loci.
            alone = n * (eta[0] - eta[1] * n / 2) + eta[2] * y
            log_steps = jnp.log(jnp.pad(nodes.weights, (0, len(also))))

            def statistics(given: Given) -> Statistics:
                log_masses = alone + given.log_mass + log_steps
                return self._from_sums(y, log_masses, given, singular)

            given, errors = self.given(eta, rule, n, inner)
            found, error = with_error(statistics, given, errors, rule)
            log_density = alone + given.log_mass - found.log_partition
            weights = jnp.exp(log_density + log_steps)
            return (found, Sizes(y, log_density, weights, given.means[:, 0])), error

        has_law = self.is_admissible(eta, closure)
        (found, sizes), is_good = self.rules().first_accurate(attempt, has_law)
        if len(self.model.effects) > FEW_LOCI:
            rounding = epsilon() * jnp.abs(found.log_partition)
            is_good &= ~(jnp.isfinite(rounding) & (rounding > _MOST_ROUNDING))
        return nan_unless(is_good, (with_status(found, is_good), sizes))

    def statistics(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool = False
    ) -> Statistics:
        count = (nodes or 40) * (3 if fine else 1)
        return self.integrate(eta, closure, count, count)[0]

    def _from_sums(
        self, y: Points, log_masses: Points, given: Given, singular: bool
    ) -> Statistics:
        """The statistics, from the log mass of each node y = log n and the sums given n."""
        log_partition = jax.nn.logsumexp(log_masses)
        weights = jnp.exp(log_masses - log_partition)
        n = jnp.exp(y)
        centre = lax.stop_gradient(weights @ n)
        dn = n - centre
        load = given.means[:, 0]
        one = jnp.ones_like(n)

        # Every observable and test function is a combination of five functions: δn, nQ, δn²,
        # δn³ and log n + U. Given n each is linear in Q and U, with the slopes `on_loci`. So
        # their covariance is that of their means given n, plus the mean of that given n.
        values = jnp.stack([dn, n * load, dn**2, dn**3, y + given.means[:, 1]])
        on_loci = jnp.zeros((5, 2, len(n))).at[1, 0].set(n).at[4, 1].set(1)
        means = values @ weights
        centred = values - means[:, None]
        within = on_loci, given.covariance, on_loci, weights
        covariance = (centred * weights[None]) @ centred.T
        covariance += jnp.einsum("ian,nab,jbn,n->ij", *within)

        # `exchange` is ⟨Σ g² F′ G′⟩ for each pair F, G of the five. The size adds n ∂F ∂G, and
        # the loci add their own exchange over n. A factor of 1/n is left only in the `corner`,
        # for log n + U with itself. That is finite, and used, only under the paper's closure.
        log_over_n = jnp.minimum(log_masses - log_partition - y, by_precision(600, 70))
        slopes = jnp.stack([one, load, 2 * dn, 3 * dn**2])
        scaled_slopes = jnp.concatenate([slopes * n[None], one[None]])
        regular = scaled_slopes @ (slopes * weights[None]).T
        of_load = jnp.einsum("ian,na,n->i", on_loci, given.exchange[:, :, 0], weights)
        regular = regular.at[:, 1].add(of_load)
        regular = regular.at[1, 1].add(weights @ (n * given.covariance[:, 0, 0]))
        corner = jnp.exp(log_over_n) @ (1 + given.exchange[:, 1, 1]) if singular else 0
        exchange = jnp.column_stack([regular, jnp.append(regular[4], corner)])

        # The observables n, −n²/2, log n + U and −nQ are linear in the five functions.
        entries = np.array([0, 1, 1, 2, 3]), np.array([0, 0, 2, 4, 1])
        factors = jnp.array([1, -centre, -0.5, 1, -1])
        to_observables = jnp.zeros((4, 5)).at[entries].set(factors)
        at_centre = jnp.array([centre, -(centre**2) / 2, 0, 0])
        tests = np.array([0, 1, 2, 4 if singular else 3])
        return Statistics(
            log_partition=log_partition,
            expectations=to_observables @ means + at_centre,
            variance=covariance[0, 0],
            centre=centre,
            tests=means[tests],
            spread=covariance[np.ix_(tests, tests)],
            response=covariance[tests] @ to_observables.T,
            mobility=exchange[tests] @ to_observables.T / 2,
            combination=to_observables[:, tests],
            status=first_failure(
                fail_unless(jnp.isfinite(log_partition), Status.NOT_NORMALISABLE),
                fail_unless(well_resolved(weights), Status.UNRESOLVED),
            ),
        )


class EcoLaw(JointLaw):
    """The stationary law of `EcoEvolution`. Its leading number is the population size."""

    family: EcoFamily

    def higher_moments(self) -> tuple[Scalar, Scalar]:
        sizes = self._sizes()
        return WeightedStates(jnp.exp(sizes.y), sizes.weights).higher_moments()

    @compiled
    def cdf(self, x: Any) -> Values:
        y = jnp.log(jnp.where(x > 0, x, 1))
        return jnp.where(x > 0, jnp.interp(y, *self._cdf_of_log_size()), 0)

    @compiled
    def quantile(self, q: Any) -> Values:
        return jnp.exp(self._cdf_of_log_size().quantile(q))

    @compiled
    def density(self, x: Any) -> Values:
        y = jnp.log(jnp.where(x > 0, x, 1)).ravel()
        sizes = self._sizes(120, 120, y)
        height = sizes.log_density[len(sizes.y) - len(y) :] - y
        return jnp.where(x > 0, jnp.exp(height).reshape(x.shape), 0)

    def marginal_moments(self) -> tuple[Values, Values]:
        """The means are by quadrature, and the variances by a sample."""
        means = jnp.append(self.moments()[0], self.average("frequencies"))
        return means, super().marginal_moments()[1]

    @compiled
    def average(self, name: str) -> Values:
        f = named_average(self.model, name)
        y, _, weights, load = self._sizes()
        if name == "load":
            return weights @ load
        sizes = jnp.exp(y)

        def frequency(effect: Scalar, logit: Scalar) -> Points:
            nodes = jax.vmap(lambda n: _locus(self.eta, n, effect, logit, 64))(sizes)
            given_size = jnp.sum(nodes.weights * jnp.exp(nodes.log_p), axis=1)
            return (weights @ given_size)[None]

        has_law = jnp.all(jnp.isfinite(weights))
        columns = self.family.columns()
        each = for_each_locus(frequency, columns, _GRIDS_FOR_EACH, has_law)
        return f(
            jnp.append(weights @ sizes, each)
        )  # A linear f commutes with the mean.

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        q = jax.random.uniform(key, (math.prod(shape), len(self.model.effects) + 1))
        sizes = self.quantile(q[:, 0])
        p = draw_given_sizes(self.eta, sizes, self.family.columns(), q[:, 1:])
        return jnp.column_stack([sizes, p]).reshape(*shape, -1)

    def _sizes(self, count: int = 80, inner: int = 64, also: Any = ()) -> Sizes:
        return self.family.integrate(self.eta, "moments", count, inner, also)[1]

    def _cdf_of_log_size(self) -> LinearCdf:
        y, log_density, *_ = self._sizes(256, 48)
        order = jnp.argsort(y)  # The nodes of the two centres are interleaved.
        return LinearCdf.of(y[order], jnp.exp(log_density)[order])


def _locus(eta: Vector, n: Scalar, effect: Scalar, logit: Scalar, count: int) -> Locus:
    """The law of one locus given the size `n`. `logit` is that of its mainland frequency."""
    return locus_nodes(eta[3] * n * effect, 0 * n, *inflows(eta[2], logit), count)
