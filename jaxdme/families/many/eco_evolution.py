"""The family of `EcoEvolution`. Given the size n, the loci are independent.

So each statistic is an integral over n of a sum of integrals over one locus.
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
from ..._core.types import Flag, Points, Scalar, State, Values, Vector
from ...laws import Law, WeightedStates, compiled
from ...processes.protocols import named_average
from ...quadrature.linear_cdf import LinearCdf
from ...quadrature.rule import Coverage, Placement, make_rule, well_resolved
from .. import half_line
from ..projection import Closure, Constraints, bounds_on_forces
from .base import Statistics
from .each_locus import for_each_locus
from .eco_sample import draw_frequencies
from .ladder import FEW_LOCI, Ladder, Rule, nan_unless
from .locus import Locus, inflows, locus_nodes, modal_odds
from .reduced import LociFamily, LociLaw, with_error
from .reduction import Plan

# For sums: with one mainland frequency and weak selection on each locus; with many
# frequencies, or some loci of large effect; with strong selection, or rare alleles.
_PLANS = Plan(4, (12, 3), 0.25), Plan(16, (16, 17), 1.0), Plan(128, (48, 33), 30.0)
# Likewise for the frequency at each locus.
_PLANS_FOR_EACH = Plan(16, (16, 5), 1.0), Plan(128, (48, 33), 30.0)
# The most that rounding may change the log of the size's density.
_MOST_ROUNDING = 3e-3


class Given(NamedTuple):
    """Sums over loci given n, with Q = Σ e q the load and U = Σ (p̄ log p + q̄ log q)."""

    log_mass: Points
    means: Float[Array, "n 2"]  # of Q and U
    covariance: Float[Array, "n 2 2"]
    exchange: Float[Array, "n 2 2"]  # ⟨Σ pq f′ f′⟩ for f in Q and U


class Sizes(NamedTuple):
    """The law of the size on nodes."""

    y: Points  # log n
    log_density: Points  # in y, up to a constant
    log_masses: Points  # likewise, of each node
    given: Given

    @classmethod
    def of(cls, eta: Vector, y: Points, steps: Points, given: Given) -> "Sizes":
        n = jnp.exp(y)
        height = n * (eta[0] - eta[1] * n / 2) + eta[2] * y + given.log_mass
        return cls(y, height, height + jnp.log(steps), given)


class EcoFamily(LociFamily):
    """The laws ∝ exp(η₀ n − η₁ n²/2 − η₃ n Q) n^(η₂ − 1) exp(η₂ U) / Π pq."""

    def law(self, eta: Vector) -> Law:
        return EcoLaw(self, eta)

    def tests(self, x: State, centre: Scalar, closure: Closure) -> Vector:
        dn = x[0] - centre
        observables = self.model.observables(x)
        last = dn**3 if closure == "moments" else observables[2]
        return jnp.stack([dn, -observables[3], dn**2, last])

    def constraints(self, closure: Closure) -> Constraints:
        constraints = bounds_on_forces(4, (2, 1, 0), (1, 1, 0))
        if closure == "moments":
            return constraints
        mainland = self.model.owner_of_parameters().mainland
        rarest = jnp.min(jnp.minimum(mainland, 1 - mainland))
        return constraints._replace(offsets=jnp.stack([1 / rarest, 0 * rarest]))

    def guesses(self, target: Vector, admissible: Vector) -> Float[Array, "n 4"]:
        precision = 1 / jnp.maximum(-2 * target[1] - target[0] ** 2, 1e-6)
        shape = precision * target[0] ** 2 / 2
        return jnp.stack([admissible, jnp.array([0, precision / 2, shape, 0])])

    def columns(self) -> tuple[Points, Points]:
        """Each locus's effect, and the logit of its mainland frequency."""
        return self.model.effects, jax.scipy.special.logit(self.model.mainland)

    def reduce(self) -> Ladder:
        return Ladder(self.columns(), _PLANS)

    def given(
        self, eta: Vector, rule: Rule, sizes: Points, count: int
    ) -> tuple[Given, Given]:
        """The sums, and their errors."""

        def one(n: Scalar, effect: Scalar, logit: Scalar) -> Given:
            nodes = _locus(eta, n, effect, logit, count)
            mainland = jax.nn.sigmoid(logit)
            weights = nodes.weights
            q = jnp.exp(nodes.log_q)
            gene_flow = mainland * nodes.log_p + (1 - mainland) * nodes.log_q
            f = jnp.stack([effect * q, gene_flow])
            means = f @ weights
            f -= means[:, None]
            covariance = jnp.sum(f[:, None] * f[None] * weights[None, None], axis=2)
            # ⟨q/p⟩ and ⟨p/q⟩ follow from stationarity, with no singular integral.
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
        """A centre on each of the smallest and the largest size that sustains itself."""

        @jax.vmap
        def island(n: Scalar) -> Placement:
            def loads(effects: Points, logits: Points) -> Points:
                odds = modal_odds(eta[3] * n * effects, *inflows(eta[2], logits))
                return effects / (1 + odds)

            growth = eta[0] - eta[3] * rule.plain_sum(loads)
            return half_line.place(growth, eta[1], eta[2], coverage)

        start = as_float([0, by_precision(1e15, 1e9)])
        own = island(
            lax.fori_loop(0, 12, lambda _, n: jnp.exp(island(n).origin), start)
        )
        origin = own.origin[1]
        # A mode far below the other is left out by the weights, not by the range.
        limits = island(start)
        low = jnp.min(limits.origin + limits.low) - origin
        high = jnp.max(limits.origin + limits.high) - origin
        distinct = jnp.abs(own.origin - origin) > own.widths[:, 0] / 4
        centres = jnp.where(distinct, own.origin - origin, 0)
        widths = jnp.where(distinct, own.widths[:, 0], own.widths[1, 0])
        return Placement(origin, centres, widths, low, high, jnp.all(own.found))

    def sizes(self, eta: Vector, count: int, inner: int, also: Points) -> Sizes:
        """On `count` nodes for each centre, with `inner` nodes for each locus.

        The logarithms of sizes in `also` follow as nodes with no mass.
        """

        def attempt(rule: Rule) -> tuple[Sizes, Scalar]:
            y, steps = self._log_sizes(eta, rule, count, False)
            y = jnp.concatenate([y, also])
            given, errors = self.given(eta, rule, jnp.exp(y), inner)
            found = Sizes.of(eta, y, jnp.pad(steps, (0, len(also))), given)
            weights = jax.nn.softmax(found.log_masses)
            load = jnp.abs(given.means[:, 0]) + jnp.sqrt(given.covariance[:, 0, 0])
            error = jnp.abs(errors.log_mass - weights @ errors.log_mass)
            error += jnp.abs(errors.means[:, 0]) / (weights @ load)
            return found, weights @ error

        has_law = self.is_admissible(eta, "moments")
        found, is_resolved = self.ladder().climb(attempt, has_law)
        is_precise = self._is_precise(jax.nn.logsumexp(found.log_masses))
        return nan_unless(is_resolved & is_precise, found)

    def statistics(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool = False
    ) -> Statistics:
        count = (nodes or 40) * (3 if fine else 1)
        singular = closure == "observables"
        ladder = self.ladder()

        def attempt(rule: Rule) -> tuple[Statistics, Scalar]:
            def statistics(given: Given) -> Statistics:
                return self._from_sizes(Sizes.of(eta, y, steps, given), singular)

            y, steps = self._log_sizes(eta, rule, count, singular)
            given, errors = self.given(eta, rule, jnp.exp(y), count)
            return with_error(statistics, given, errors, ladder.is_reduced)

        found, is_resolved = ladder.climb(attempt, self.is_admissible(eta, closure))
        return self.checked(found, is_resolved & self._is_precise(found.log_partition))

    def _is_precise(self, log_partition: Scalar) -> Flag:
        """The log of the density grows with the loci, until float32 loses its shape."""
        is_lost = epsilon() * jnp.abs(log_partition) > _MOST_ROUNDING
        is_lost &= jnp.isfinite(log_partition)
        return ~is_lost | (len(self.model.effects) <= FEW_LOCI)

    def _log_sizes(
        self, eta: Vector, rule: Rule, count: int, singular: bool
    ) -> tuple[Points, Points]:
        """The nodes in log n, and their weights."""
        coverage = Coverage(by_precision(28, 17), 4, (float(singular), 0.0))
        nodes = make_rule(self.place(lax.stop_gradient(eta), rule, coverage), count)
        y = nodes.origin + jnp.where(nodes.found, nodes.offsets, jnp.nan)
        return y, nodes.weights

    def _from_sizes(self, sizes: Sizes, singular: bool) -> Statistics:
        y, _, log_masses, given = sizes
        log_partition = jax.nn.logsumexp(log_masses)
        weights = jnp.exp(log_masses - log_partition)
        n = jnp.exp(y)
        centre = lax.stop_gradient(weights @ n)
        dn = n - centre
        load = given.means[:, 0]
        one = jnp.ones_like(n)

        # Five functions: δn, nQ, δn², δn³, and log n + U. Given n, each is linear in Q and U.
        values = jnp.stack([dn, n * load, dn**2, dn**3, y + given.means[:, 1]])
        on_loci = jnp.zeros((5, 2, len(n))).at[1, 0].set(n).at[4, 1].set(1)
        means = values @ weights
        centred = values - means[:, None]
        within = on_loci, given.covariance, on_loci, weights
        covariance = (centred * weights[None]) @ centred.T
        covariance += jnp.einsum("ian,nab,jbn,n->ij", *within)

        # Σ g² f′ f′ is written as (n ∂f)(n ∂f)/n, with the 1/n in the weights. The one entry
        # in which it does not cancel is used only by the closure under which it exists.
        log_over_n = jnp.minimum(log_masses - log_partition - y, by_precision(600, 70))
        slopes = jnp.stack([one, load, 2 * dn, 3 * dn**2])
        scaled_slopes = jnp.concatenate([slopes * n[None], one[None]])
        regular = scaled_slopes @ (slopes * weights[None]).T
        of_load = jnp.einsum("ian,na,n->i", on_loci, given.exchange[:, :, 0], weights)
        regular = regular.at[:, 1].add(of_load)
        regular = regular.at[1, 1].add(weights @ (n * given.covariance[:, 0, 0]))
        corner = jnp.exp(log_over_n) @ (1 + given.exchange[:, 1, 1]) if singular else 0
        exchange = jnp.column_stack([regular, jnp.append(regular[4], corner)])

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


class EcoLaw(LociLaw):
    """The stationary law of `EcoEvolution`."""

    family: EcoFamily

    def higher_moments(self) -> tuple[Scalar, Scalar]:
        return WeightedStates(*self._weighted()).higher_moments()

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
        sizes = self.family.sizes(self.eta, 120, 120, y)
        height = sizes.log_density[len(sizes.y) - len(y) :] - y
        height -= jax.nn.logsumexp(sizes.log_masses)
        return jnp.where(x > 0, jnp.exp(height).reshape(x.shape), 0)

    @compiled
    def average(self, name: str) -> Values:
        f = named_average(self.model, name)
        found = self.family.sizes(self.eta, 80, 64, jnp.zeros(0))
        sizes = jnp.exp(found.y)
        weights = jax.nn.softmax(found.log_masses)
        if name == "load":
            return weights @ found.given.means[:, 0]

        def frequency(effect: Scalar, logit: Scalar) -> Points:
            nodes = jax.vmap(lambda n: _locus(self.eta, n, effect, logit, 64))(sizes)
            return (weights @ jnp.sum(nodes.weights * jnp.exp(nodes.log_p), axis=1))[
                None
            ]

        has_law = jnp.all(jnp.isfinite(weights))
        each = for_each_locus(
            frequency, self.family.columns(), _PLANS_FOR_EACH, has_law
        )
        return f(jnp.append(weights @ sizes, each))  # It is linear.

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        q = jax.random.uniform(key, (math.prod(shape), len(self.model.effects) + 1))
        sizes = self.quantile(q[:, 0])
        p = draw_frequencies(self.eta, sizes, *self.family.columns(), q[:, 1:])
        return jnp.column_stack([sizes, p]).reshape(*shape, -1)

    def _weighted(self) -> tuple[Points, Points]:
        sizes = self.family.sizes(self.eta, 80, 64, jnp.zeros(0))
        return jnp.exp(sizes.y), jax.nn.softmax(sizes.log_masses)

    def _cdf_of_log_size(self) -> LinearCdf:
        y, height, *_ = self.family.sizes(self.eta, 256, 48, jnp.zeros(0))
        order = jnp.argsort(y)
        return LinearCdf.of(y[order], jnp.exp(height - jnp.max(height))[order])


def _locus(eta: Vector, n: Scalar, effect: Scalar, logit: Scalar, count: int) -> Locus:
    return locus_nodes(eta[3] * n * effect, 0 * n, *inflows(eta[2], logit), count)
