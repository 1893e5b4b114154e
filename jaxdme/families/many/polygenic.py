"""The family of `Polygenic`, from sums over loci along the contour of `trait_integral`.

Its statistics are of five functions: ζ = z − z₀, ζ², the genetic variance v,
U = 2 Σ log pq and W = Σ (pq)².
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import as_float
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import ArrayLike, Points, Scalar, State, Values, Vector
from ...laws import Law, compiled
from ...processes.protocols import named_average
from ..projection import Closure, Constraints, Projection, bounds_on_forces
from .base import Statistics
from .each_locus import for_each_locus
from .ladder import FEW_LOCI, Ladder, Rule, nan_unless
from .locus import Locus
from .polygenic_sample import draw_states
from .reduced import LociFamily, LociLaw, with_error
from .reduction import Plan
from .trait_integral import (
    Contour,
    Fields,
    Sums,
    contour,
    locus,
    mixture,
    sum_over_loci,
    tilts,
)
from .trait_marginal import trait_marginal

# A sum of fewer loci is far from normal, and needs a finer contour.
_MANY_LOCI = 25
# For sums: under weak selection on each locus; with some of large effect; with selection
# that is hundreds of times stronger on some loci than on others.
_PLANS = Plan(4, (12,), 0.25), Plan(24, (24,), 4.0), Plan(192, (64,), 100.0)
# For results of each locus. They are not even in the effect, and need twice the points.
_PLANS_FOR_EACH = Plan(16, (24,), 0.25), Plan(192, (128,), 100.0)


class PolygenicFamily(LociFamily):
    """The laws ∝ exp(η₀ z − η₁ z² − η₂ v) Π (pq)^(2η₃ − 1)."""

    def law(self, eta: Vector) -> Law:
        return PolygenicLaw(self, eta)

    def tests(self, x: State, centre: Scalar, closure: Closure) -> Vector:
        z, _, minus_v, mutation = self.model.observables(x)
        last = jnp.sum((x * (1 - x)) ** 2) if closure == "moments" else mutation
        return jnp.stack([z - centre, (z - centre) ** 2, -minus_v, last])

    def constraints(self, closure: Closure) -> Constraints:
        return bounds_on_forces(4, (3, 1, 0.5 * (closure == "observables")))

    def guesses(self, target: Vector, admissible: Vector) -> Float[Array, "n 4"]:
        return admissible[None, :] * as_float([0.1, 1, 10])[:, None]

    def reduce(self) -> Ladder:
        return Ladder((self.model.effects,), _PLANS, is_even=True)

    def integrate(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool
    ) -> tuple[Statistics, Contour, Fields]:
        """The statistics, the values of w, and the share of each."""
        loci = len(self.model.effects)
        few = loci < _MANY_LOCI
        count = (nodes or 48) * (4 if fine else 2 if few else 1)
        singular = closure == "observables"
        ladder = self.ladder()

        def attempt(rule: Rule) -> tuple[tuple, Scalar]:
            def statistics(sums: Sums) -> Statistics:
                return self._from_sums(eta, closure, path, sums)

            path = contour(eta, rule, ladder.extent, count // (2 if few else 3))
            sums, errors = sum_over_loci(eta, rule, loci, path, count, singular)
            found, error = with_error(statistics, sums, errors, ladder.is_reduced)
            return (found, path, mixture(path, sums)[0]), error

        (found, path, shares), is_resolved = ladder.climb(
            attempt, self.is_admissible(eta, closure)
        )
        return self.checked(found, is_resolved), path, nan_unless(is_resolved, shares)

    def statistics(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool = False
    ) -> Statistics:
        return self.integrate(eta, closure, nodes, fine)[0]

    def _from_sums(
        self, eta: Vector, closure: Closure, path: Contour, sums: Sums
    ) -> Statistics:
        shares, log_total, converged = mixture(path, sums)

        def average(values: Array) -> Array:
            return (values @ shares).real

        # Moments given w, from cumulants; then of the five functions over all w.
        k1, k2, k3, k4 = sums.trait
        f, fz, fzz = sums.with_trait
        m2 = k2 + k1**2
        m3 = k3 + 3 * k2 * k1 + k1**3
        m4 = k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4
        by_square = fzz + 2 * fz * k1[None] + f * m2[None]
        by_z = jnp.stack([average(fz + f * k1[None]), average(by_square)])
        z = average(jnp.stack([k1, m2, m3, m4]))
        means = jnp.concatenate([z[:2], average(f)])
        pairs = average(sums.pairs + f[:, None] * f[None, :])
        of_trait = jnp.array([[z[1], z[2]], [z[2], z[3]]])
        products = jnp.block([[of_trait, by_z], [by_z.T, pairs]])
        covariance = products - jnp.outer(means, means)

        # ⟨Σ pq T′ T′⟩ for the same five. Σ pq z′² is 2v.
        powers = jnp.array([1, z[0], z[1]])
        v = 2 * (jnp.array([means[2], *by_z[:, 0]]) + sums.means[0] * powers)
        flow, flow_z = sums.flows
        flows = jnp.stack([average(flow), 2 * average(flow_z + flow * k1[None])])
        corner = jnp.array([[v[0], 2 * v[1]], [2 * v[1], 4 * v[2]]])
        exchange = jnp.block([[corner, flows], [flows.T, average(sums.exchanges)]])

        means += jnp.pad(sums.means, (2, 0))
        centre = path.centre
        size = self.model.size
        log_baseline = len(self.model.effects) * jnp.log(2 * size)
        to_observables = jnp.diag(as_float([1, -1, -1, 1, 0]))[:4]
        to_observables = to_observables.at[1, 0].set(-2 * centre)
        at_centre = jnp.array([centre, -(centre**2), 0, 0])
        tests = np.array([0, 1, 2, 4 if closure == "moments" else 3])
        return Statistics(
            log_partition=log_total + eta[1] * centre**2 + log_baseline,
            expectations=to_observables @ means + at_centre,
            variance=covariance[0, 0],
            centre=centre,
            tests=means[tests],
            spread=covariance[np.ix_(tests, tests)],
            response=covariance[tests] @ to_observables.T,
            mobility=exchange[tests] @ to_observables.T / (4 * size),
            combination=to_observables[:, tests],
            status=first_failure(
                fail_unless(eta[3] > 0, Status.NOT_NORMALISABLE),
                fail_unless(converged, Status.UNRESOLVED),
            ),
        )

    def project(
        self, eta: Vector, excess: Vector, closure: Closure, nodes: int | None
    ) -> Projection:
        if len(self.model.effects) == 1:
            raise ValueError(
                "With one locus z² and v are the same observable. Use WrightFisher."
            )
        return super().project(eta, excess, closure, nodes)

    def log_partition(self, eta: Vector) -> tuple[Scalar, Code]:
        # Its derivatives go through ⟨A⟩, by Simpson's rule over a step of length zero.
        # That spares one derivative of √η₁, which has no digits at zero.
        fixed = lax.stop_gradient(eta)
        points = jnp.stack([fixed, (fixed + eta) / 2, eta])
        family = self.prepared()
        found = lax.map(
            lambda eta: family.statistics(eta, "moments", None, True), points
        )
        change = (eta - fixed) @ (as_float([1 / 6, 4 / 6, 1 / 6]) @ found.expectations)
        return found.log_partition[0] + change, found.status[0]


class PolygenicLaw(LociLaw):
    """The stationary law of `Polygenic`."""

    family: PolygenicFamily

    def locus_density(self, p: ArrayLike) -> Float[Array, "L P"]:
        """The marginal density of each locus, at a list of frequencies inside (0, 1)."""
        return self._locus_density(as_float(p, "p").reshape(-1))

    @compiled
    def average(self, name: str) -> Values:
        named_average(self.model, name)
        if name == "genetic_variance":
            return -self.family.summary(self.eta, None).observables[2]

        def frequency(
            effect: Scalar, nodes: Locus, factor: Callable, _: Scalar
        ) -> Points:
            p = jnp.exp(nodes.log_p)
            return (nodes.weights @ (p * factor(p)))[None]

        return self._each_locus(frequency)[:, 0]

    def higher_moments(self) -> tuple[Scalar, Scalar]:
        found = self.family.statistics(self.eta, "moments", None)
        shift, square = found.tests[:2]
        third = found.spread[0, 1] + shift * square
        fourth = found.spread[1, 1] + square**2
        fourth += -4 * shift * third + 6 * shift**2 * square - 3 * shift**4
        return third - 3 * shift * square + 2 * shift**3, fourth

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        """Independent loci given a w, accepted with probability exp(−η₁ζ²) if η₁ > 0.

        Draws carry no gradient.
        """
        family, eta = stop_gradients((self.family, self.eta))
        _, path, shares = family.integrate(eta, "moments", None, fine=False)
        effects = family.model.effects
        states = draw_states(key, math.prod(shape), eta, effects, path, shares)
        return states.reshape(*shape, len(effects))

    @compiled
    def _locus_density(self, p: Values) -> Values:
        eta = self.eta
        pq = p * (1 - p)

        def density(
            effect: Scalar, nodes: Locus, factor: Callable, centre: Scalar
        ) -> Points:
            selection = 2 * effect * (eta[0] - 2 * eta[1] * centre)
            heights = selection * p - 2 * eta[2] * effect**2 * pq
            heights += (2 * eta[3] - 1) * jnp.log(pq)
            return jnp.where(pq > 0, jnp.exp(heights - nodes.log_mass) * factor(p), 0)

        return jnp.maximum(self._each_locus(density), 0)

    def _each_locus(self, answer: Callable[..., Points]) -> Float[Array, "L P"]:
        """`answer(effect, nodes, factor, z₀)` for each locus.

        `factor(p)` is what the other loci multiply that locus's own density by.
        """
        _, path, shares = self.family.integrate(self.eta, "moments", None, fine=True)

        def one(effect: Scalar) -> Points:
            def factor(p: Points) -> Points:
                return (own @ tilts(path, effect * (2 * p - 1))).real

            nodes = locus(self.eta, effect, path.centre, 192, fields=path.fields)
            phases = tilts(path, effect * jnp.tanh(nodes.y / 2))
            own = shares / (phases @ nodes.weights.astype(phases.dtype))
            return answer(effect, nodes, factor, path.centre)

        has_law = jnp.all(jnp.isfinite(shares))
        return for_each_locus(one, (self.model.effects,), _PLANS_FOR_EACH, has_law)

    def _marginal(self) -> Law:
        if len(self.model.effects) <= FEW_LOCI:
            return super()._marginal()
        family = self.family.prepared()
        _, path, shares = family.integrate(self.eta, "moments", None, fine=True)
        return trait_marginal(self.eta, family.ladder(), path, shares)
