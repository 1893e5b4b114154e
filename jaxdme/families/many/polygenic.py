"""The family of `Polygenic`, from sums over loci along the contour of `trait_integral`.

Its statistics are of five functions: ζ = z − z₀, ζ², the genetic variance v,
U = 2 Σ log pq and W = Σ (pq)².
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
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
from .base import JointLaw, Statistics
from .interpolation import FEW_LOCI, GridSize, for_each_locus
from .loci import LociFamily, with_error, with_status
from .loci_samples import draw_polygenic
from .locus import Locus
from .rules import LociRules, Rule
from .trait_integral import (
    Contour,
    Fields,
    Sums,
    contour,
    locus,
    mixture,
    terms_of,
    tilts,
)
from .trait_marginal import trait_marginal

# A sum of fewer loci is far from normal, and needs a finer contour.
_MANY_LOCI = 25
# The grids for sums over loci. The first suits weak selection on each locus, the second some
# loci of large effect, and the third selection that differs among loci by hundreds of times.
_GRIDS = GridSize(4, (12,), 0.25), GridSize(24, (24,), 4), GridSize(192, (64,), 100)
# A result for each locus depends on the sign of the effect, and so needs twice the points.
_GRIDS_FOR_EACH = GridSize(16, (24,), 0.25), GridSize(192, (128,), 100)


class PolygenicFamily(LociFamily):
    """The laws ∝ exp(η₀ z − η₁ z² − η₂ v) Π (pq)^(2η₃ − 1)."""

    def law(self, eta: Vector) -> Law:
        return PolygenicLaw(self, eta)

    def tests(self, x: State, centre: Scalar, closure: Closure) -> Vector:
        """ζ, ζ² and v, and then U for the paper's closure or W for the moments closure."""
        z, _, minus_v, mutation = self.model.observables(x)
        last = jnp.sum((x * (1 - x)) ** 2) if closure == "moments" else mutation
        return jnp.stack([z - centre, (z - centre) ** 2, -minus_v, last])

    def constraints(self, closure: Closure) -> Constraints:
        """Mutation must be positive, and under the paper's closure make ⟨1/pq⟩ finite."""
        return bounds_on_forces(4, (3, 1, 0.5 * (closure == "observables")))

    def guesses(self, target: Vector, admissible: Vector) -> Float[Array, "n 4"]:
        """Starts for a match: any admissible forces, at three strengths."""
        return admissible[None, :] * as_float([0.1, 1, 10])[:, None]

    def new_rules(self) -> LociRules:
        return LociRules((self.model.effects,), _GRIDS, is_even=True)

    def integrate(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool
    ) -> tuple[Statistics, Contour, Fields]:
        """The statistics of the law of `eta`, its values of w, and the share of each w."""
        loci = len(self.model.effects)
        few = loci < _MANY_LOCI
        count = (nodes or 48) * (4 if fine else 2 if few else 1)
        singular = closure == "observables"
        rules = self.rules()

        def attempt(rule: Rule) -> tuple[tuple, Scalar]:
            def terms(effect: Scalar) -> Sums:
                return terms_of(eta, effect, path, loci, count, singular)

            path = contour(eta, rule, rules.extent, count // (2 if few else 3))
            sums, errors = rule.sum(jax.vmap(terms))
            statistics = functools.partial(self._from_sums, eta, closure, path)
            found, error = with_error(statistics, sums, errors, rule)
            return (found, path, mixture(path, sums)[0]), error

        has_law = self.is_admissible(eta, closure)
        (found, path, shares), is_resolved = rules.first_accurate(attempt, has_law)
        return with_status(found, is_resolved), path, shares

    def statistics(
        self, eta: Vector, closure: Closure, nodes: int | None, fine: bool = False
    ) -> Statistics:
        return self.integrate(eta, closure, nodes, fine)[0]

    def _from_sums(
        self, eta: Vector, closure: Closure, path: Contour, sums: Sums
    ) -> Statistics:
        """The statistics, from the cumulants of the loci given each w."""
        shares, log_total, converged = mixture(path, sums)

        def average(values: Array) -> Array:
            return (values @ shares).real

        # The cumulants give the moments for each w. Averaging those over w gives the means
        # and the covariance of the five functions.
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

        # `exchange` is ⟨Σ pq F′ G′⟩ for each pair F, G of the five. Since Σ pq z′² = 2v, the
        # entries for ζ and ζ² need only ⟨v⟩, ⟨vζ⟩ and ⟨vζ²⟩.
        powers = jnp.array([1, z[0], z[1]])
        v = 2 * (jnp.array([means[2], *by_z[:, 0]]) + sums.means[0] * powers)
        flow, flow_z = sums.flows
        flows = jnp.stack([average(flow), 2 * average(flow_z + flow * k1[None])])
        corner = jnp.array([[v[0], 2 * v[1]], [2 * v[1], 4 * v[2]]])
        exchange = jnp.block([[corner, flows], [flows.T, average(sums.exchanges)]])

        # The observables z, −z², −v and U are linear in the five functions.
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
        """As for any family. One locus is refused, since its observables are collinear."""
        if len(self.model.effects) == 1:
            raise ValueError(
                "With one locus z² and v are the same observable. Use WrightFisher."
            )
        return super().project(eta, excess, closure, nodes)

    def log_partition(self, eta: Vector) -> tuple[Scalar, Code]:
        """log Z, written so that its derivatives go through ⟨A⟩.

        The contour depends on √η₁, whose derivative has no digits near zero. So log Z is
        taken at `eta` held fixed, plus ∫ ⟨A⟩·dη from there to `eta` by Simpson's rule.
        That step has no length, but it has the right derivatives, and each needs one
        derivative less of the contour.
        """
        fixed = lax.stop_gradient(eta)
        points = jnp.stack([fixed, (fixed + eta) / 2, eta])
        family = self.prepared()
        found = lax.map(lambda a: family.statistics(a, "moments", None, True), points)
        change = (eta - fixed) @ (as_float([1 / 6, 4 / 6, 1 / 6]) @ found.expectations)
        return found.log_partition[0] + change, found.status[0]


class PolygenicLaw(JointLaw):
    """The stationary law of `Polygenic`."""

    family: PolygenicFamily

    def locus_density(self, p: ArrayLike) -> Float[Array, "L P"]:
        """The marginal density of each locus, at a list of frequencies inside (0, 1)."""
        return self._locus_density(as_float(p, "p").reshape(-1))

    @compiled
    def average(self, name: str) -> Values:
        """The "genetic_variance", or the mean "frequencies", by quadrature and not by a sample."""
        named_average(self.model, name)  # It raises for an unknown name.
        if name == "genetic_variance":  # The third observable is minus that.
            return -self.family.summary(self.eta, None).observables[2]

        def frequency(nodes: Locus, factor: Callable, *_: Scalar) -> Points:
            p = jnp.exp(nodes.log_p)
            return (nodes.weights @ (p * factor(p)))[None]

        return self._each_locus(frequency)[:, 0]

    def marginal_moments(self) -> tuple[Values, Values]:
        """The means are by quadrature, and the variances by a sample."""
        return self.average("frequencies"), super().marginal_moments()[1]

    def higher_moments(self) -> tuple[Scalar, Scalar]:
        """The third and fourth central moments of z, from the covariance of ζ and ζ²."""
        found = self.family.statistics(self.eta, "moments", None)
        shift, square = found.tests[:2]
        third = found.spread[0, 1] + shift * square
        fourth = found.spread[1, 1] + square**2
        fourth += -4 * shift * third + 6 * shift**2 * square - 3 * shift**4
        return third - 3 * shift * square + 2 * shift**3, fourth

    @compiled
    def sample(self, key: PRNGKeyArray, shape: Any = ()) -> Values:
        """Whole states, by the rejection sampler of `loci_samples`. They carry no gradient."""
        family, eta = stop_gradients((self.family, self.eta))
        _, path, shares = family.integrate(eta, "moments", None, fine=False)
        effects = family.model.effects
        states = draw_polygenic(key, math.prod(shape), eta, effects, path, shares)
        return states.reshape(*shape, len(effects))

    @compiled
    def _locus_density(self, p: Values) -> Values:
        eta = self.eta
        pq = p * (1 - p)

        def density(nodes: Locus, factor: Callable, effect: Array, z0: Array) -> Array:
            selection = 2 * effect * (eta[0] - 2 * eta[1] * z0)
            heights = selection * p - 2 * eta[2] * effect**2 * pq
            heights += (2 * eta[3] - 1) * jnp.log(pq)
            return jnp.where(pq > 0, jnp.exp(heights - nodes.log_mass) * factor(p), 0)

        return jnp.maximum(self._each_locus(density), 0)

    def _each_locus(self, answer: Callable[..., Points]) -> Float[Array, "L P"]:
        """`answer(nodes, factor, effect, z₀)` for each locus.

        `nodes` hold the law that the locus would have by itself, under the selection at
        z₀. The other loci multiply that density by `factor(p)`, which gives the true
        marginal law.
        """
        _, path, shares = self.family.integrate(self.eta, "moments", None, fine=True)

        def one(effect: Scalar) -> Points:
            def factor(p: Points) -> Points:
                return (own @ tilts(path, effect * (2 * p - 1))).real

            nodes = locus(self.eta, effect, path.centre, 192, fields=path.fields)
            # Dividing each share by this locus's own mass under w leaves the others' part.
            phases = tilts(path, effect * jnp.tanh(nodes.y / 2))
            own = shares / (phases @ nodes.weights.astype(phases.dtype))
            return answer(nodes, factor, effect, path.centre)

        has_law = jnp.all(jnp.isfinite(shares))
        return for_each_locus(one, (self.model.effects,), _GRIDS_FOR_EACH, has_law)

    def leading(self) -> Law:
        """The law of the trait: by Fourier inversion, or from a sample if loci are few."""
        if len(self.model.effects) <= FEW_LOCI:
            return super().leading()
        family = self.family.prepared()
        _, path, shares = family.integrate(self.eta, "moments", None, fine=True)
        return trait_marginal(self.eta, family.rules(), path, shares)
