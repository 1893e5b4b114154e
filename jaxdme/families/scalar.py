"""A family in one variable, and how to find its member that is closest to some other law.

Each search starts from a law with one peak, of the right place and width. That law is made
by changing two forces of some admissible ones, and every pair of forces is tried.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core import small
from .._core.arrays import as_float, safe_divide
from .._core.status import Code, Status, fail_unless, first_failure
from .._core.trees import select, without_gradient
from .._core.types import Flag, Matrix, Scalar, Vector
from ..laws import Law
from .matching import KEPT_SLACK, match_nearby
from .on_nodes import FamilyOnNodes
from .projection import Closure, whiten
from .scalar_law import ScalarLaw

# A first guess keeps enough slack to change the log density by this much across the law.
# Any less would be crossed by rounding alone.
_LEAST_FELT_SLACK = 1e-4
# A guess this close in mean and variance is narrow and regular enough to be recentred.
_NEARLY_NORMAL = 0.02


class ScalarFamily(FamilyOnNodes):
    """The family that DME and its filter use for a model of one variable.

    `reference`, where it is an argument, is any admissible natural forces.
    """

    def law(self, eta: Vector) -> Law:
        return ScalarLaw(self, eta)

    def conjugate_terms(self) -> dict[str, Vector]:
        """The η with η·A = f, for those f among x, x², log x and log(1−x) that have one.

        An observation whose log-likelihood is a sum of those f then simply adds to the forces.
        """
        return {}

    def nearest(
        self, law: Law, reference: Vector, closure: Closure, nodes: int | None
    ) -> tuple[Vector, Code]:
        x, weights = law.nodes()
        y = self.interval.to_line(self.interval.inside(x))
        origin = lax.stop_gradient(self.interval.to_line(law.mean))
        target = self.table(origin, y - origin), weights
        return self.matching(target, reference, closure, nodes)

    def matching(
        self, target: tuple, reference: Vector, closure: Closure, count: int | None
    ) -> tuple[Vector, Code]:
        """`nearest`, for a `target` that is a `Table` of states and their weights."""
        table, weights = target
        shift = jnp.sum(weights * table.dx)
        mean = table.x0 + shift
        variance = jnp.sum(weights * (table.dx - shift) ** 2)
        wishes = mean, variance, reference, closure
        start, _ = without_gradient(lambda: self.with_moments(*wishes))

        def equations(eta: Vector) -> tuple[Matrix, Vector]:
            """Newton's equations Cov(φ, A) δη = ⟨φ⟩ of the target − ⟨φ⟩ of `eta`."""
            nodes = self.fast_nodes(eta, "moments", count)
            tests = self.tests(nodes, nodes.table, closure)
            wanted = small.apply(self.tests(nodes, table, closure), weights)
            residual = wanted - small.apply(tests, nodes.weights)
            return whiten(tests, nodes.table.observables, nodes.weights, residual)

        walls = self.constraints(closure)
        slack = jnp.minimum(walls.slack(reference), walls.slack(start))
        floors = lax.stop_gradient(KEPT_SLACK * slack)
        kind = self.is_graded(closure), self.is_closed
        eta, status = match_nearby(equations, walls, start, floors, *kind)
        # A symmetric family, say, matches x² and x⁴ of a law that it does not resemble.
        own_mean, own_variance = self.fast_nodes(eta, "moments", count).moments()
        alike = (own_mean - mean) ** 2 < variance / 4
        alike &= jnp.abs(jnp.log(own_variance / variance)) < 1
        resembles = fail_unless(alike, Status.INITIAL_NOT_MATCHED)
        return eta, first_failure(status, resembles)

    def with_moments(
        self, mean: Scalar, variance: Scalar, reference: Vector, closure: Closure
    ) -> tuple[Vector, Scalar]:
        """Natural forces with about this mean and variance, and how far off they are.

        That distance is the mean's error in standard deviations, plus the log variance's.
        The best pair of forces is taken, as some break a constraint or raise a second peak.
        """
        pairs = _pairs(len(reference))
        walls = self.constraints(closure)
        width = jnp.sqrt(variance) / self.interval.stretch(mean)
        across = self.table(self.interval.to_line(mean), width[None]).observables[:, 0]
        felt = jnp.abs(small.apply(walls.normals, across))
        margins = safe_divide(_LEAST_FELT_SLACK, felt)
        reference += lax.stop_gradient(small.combine(margins, walls.normals))

        def assess(pair: Matrix) -> tuple[Scalar, Scalar]:
            eta = self._peaked(reference, pair, mean, variance)
            summary = self.summary(eta, None)
            offset = summary.mean - mean
            distance = jnp.abs(offset) / jnp.sqrt(variance)
            distance += jnp.abs(jnp.log(summary.variance / variance))
            usable = walls.hold(eta) & (summary.status == 0) & jnp.isfinite(distance)
            return jnp.where(usable, distance, jnp.inf), offset

        distances, offsets = without_gradient(jax.vmap(assess), pairs)
        best = jnp.argmin(distances)
        # A narrow law's mean is off its peak by a little, which one correction removes.
        centre = mean - jnp.where(distances[best] < _NEARLY_NORMAL, offsets[best], 0)
        return self._peaked(reference, pairs[best], centre, variance), distances[best]

    def guesses(self, target: Vector, admissible: Vector) -> Float[Array, "n d"]:
        """Laws of many widths, centred where the first observable equals its target."""
        interval = self.interval

        # That place is found by bisection in arcsinh y, which spans every scale.
        def is_above(u: Scalar) -> Flag:
            return self.features(jnp.sinh(u)).observables[0] > target[0]

        def halve(_: int, bracket: tuple) -> tuple:
            low, high = bracket
            half = (low + high) / 2
            return select(is_above(half) == is_above(high), (low, half), (half, high))

        ends = tuple(jnp.arcsinh(as_float(end)) for end in interval.trusted())
        centre = interval.from_line(jnp.sinh(lax.fori_loop(0, 60, halve, ends)[1]))
        unit = jnp.abs(centre) + 1e-3 if interval.is_line else interval.stretch(centre)
        variances = unit**2 * as_float(np.logspace(-14, 4, 28))
        each = jax.vmap(lambda p, v: self._peaked(admissible, p, centre, v), (0, None))
        etas = jax.vmap(each, (None, 0))(_pairs(len(target)), variances)
        return etas.reshape(-1, len(target))

    def _peaked(self, eta: Vector, pair: Matrix, x: Scalar, variance: Scalar) -> Vector:
        """`eta` with a `pair` of forces changed, so that the log density in y peaks at `x`.

        Its curvature there is that of `variance`. This is exact for normal and gamma laws.
        """

        def terms(y: Scalar) -> Vector:
            """The log density is these times (η, 1)."""
            found = self.features(y)
            log_baseline = self.interval.log_stretch(y) - found.log_variance
            return jnp.append(found.observables, log_baseline)

        y = self.interval.to_line(x)
        # The rows of `shape` and `wanted` are the slope and the curvature.
        shape = jnp.stack(jax.jvp(jax.jacfwd(terms), (y,), (jnp.ones_like(y),)))
        wanted = jnp.stack([0 * y, -(self.interval.stretch(x) ** 2) / variance])
        missing = wanted - small.apply(shape, jnp.append(eta, 1))
        # The identity keeps the system regular for the pair that changes nothing.
        system = small.inner(shape[:, :-1], pair) + (1 - jnp.max(pair)) * jnp.eye(2)
        return eta + small.combine(small.apply(small.inverse(system), missing), pair)


def _pairs(size: int) -> Float[Array, "p 2 d"]:
    """Every choice of two forces to change, as unit vectors, and last the choice of none."""
    pairs = [np.eye(size)[list(p)] for p in itertools.combinations(range(size), 2)]
    return as_float(np.array([*pairs, np.zeros((2, size))]))
