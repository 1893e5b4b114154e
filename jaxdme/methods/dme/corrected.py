"""`DME(order=...)`: a polynomial correction, which also estimates DME's own error.

The true law is written u = u* (1 + Σ cₖ φₖ), with u* DME's law and φₖ the polynomials
orthonormal under it. The cₖ = ⟨φₖ⟩ obey the Galerkin system

    dcₖ/dt = ⟨a φₖ′ + ½ g² φₖ″ + ∂φₖ/∂t⟩   under u,

which is linear and does not act back on u*. It is cut off at some order, and need not
converge as that grows. So several orders are carried together, and compared at the end.
"""

import functools
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import small
from ..._core.arrays import as_float, is_traced
from ..._core.precision import by_precision, epsilon
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Flag, Scalar, Series, Values, Vector
from ...families import Nodes
from ...families.on_nodes import FamilyOnNodes
from ...families.scalar_law import ScalarLaw
from ...laws import Law, Point, compiled
from ...quadrature.polynomials import Polynomials, stieltjes
from ...quadrature.rule import Coverage
from ...schedules.base import Cursor
from ..filter import FilterState
from ..forcing import Forcing
from ..problem import Problem
from ..solution import common_fields
from .admissible import rounding_of
from .base import Evaluation, Tolerance
from .equation import ForceEquation
from .solution import DMESolution

_AUTOMATIC_ORDERS = (4, 6, 8, 10, 12, 14, 16)
# Only c₁ and c₂ enter the mean and variance. The rest act through them, weakly, so the
# error of each counts half as much as that of the one before, down to this share.
_LEAST_IMPORTANCE = 0.03
_NOT_CONVERGED = (
    "DME's correction has not converged: a neighbouring order gives a different one, so "
    "neither the corrected values nor the error estimate can be trusted. Raise `order`, "
    "or use `FokkerPlanck`."
)
_STILL_UNCERTAIN = (
    "DME's corrected mean may still be off by {:.2g} standard deviations, since a "
    "neighbouring order differs by that. Use `FokkerPlanck`, or raise `order`."
)
# A large correction can converge, and yet leave more than this many standard deviations.
_MOST_REMAINING = 0.1


class CorrectedSolution(DMESolution):
    """A `Solution` by `DME(order=...)`. Everything it reports is corrected.

    Attributes:
        plain: The solution without the correction.
        order: The order used.
        remaining_error: How far a neighbouring order's mean is from `mean`, shape (T,):
            a guide to the error that the correction leaves.
        converged: Whether that is under a quarter of the correction, in the mean and
            the standard deviation. If not, trust nothing here.
    """

    plain: DMESolution
    order: Int[Array, ""]
    remaining_error: Series
    converged: Flag
    _coefficients: Float[Array, "T K"]
    _by_time: ClassVar[tuple[str, ...]] = ("plain", "remaining_error", "_coefficients")

    @property
    def mean_error(self) -> Series:
        """An estimate of the plain mean minus the exact one."""
        return self.plain.mean - self.mean

    @property
    def variance_error(self) -> Series:
        """An estimate of the plain variance minus the exact one."""
        return self.plain.variance - self.variance

    def law_at(self, index: Any) -> Law:
        law = cast(ScalarLaw, super().law_at(index))
        return CorrectedLaw(law.family, law.eta, self._coefficients[index])

    def uncertainty(self) -> Series:
        return self.remaining_error

    def caveat(self) -> str | None:
        """A warning if the correction has not converged, or leaves much. None if traced."""
        if is_traced(self.converged):
            return None
        if np.any(self.ok & ~self.converged):
            return _NOT_CONVERGED
        if is_traced(self.variance):
            return None
        variance = np.asarray(self.variance)
        spread = np.sqrt(np.where(variance > 0, variance, np.inf))
        worst = np.nan_to_num(np.asarray(self.remaining_error) / spread).max(initial=0)
        return _STILL_UNCERTAIN.format(worst) if worst > _MOST_REMAINING else None

    def to_dict(self) -> dict[str, Any]:
        errors = {"mean_error": self.mean_error, "variance_error": self.variance_error}
        converged = np.asarray(self.converged)[..., None] & np.ones(self.ts.shape, bool)
        return super().to_dict() | errors | {"converged": converged}


class CorrectedLaw(ScalarLaw):
    """A law of the family times 1 + Σ cₖ φₖ, with φₖ the polynomials orthonormal under it.

    Expectations use that product as it is. Where it dips below zero, the density is
    zero, and the density, cdf and quantiles are rescaled to keep a total of one.
    """

    coefficients: Float[Array, " K"]
    is_member = False

    def quadrature(self) -> Nodes:
        """More nodes than the plain law has, and further out, for the polynomial's sake."""
        degree = len(self.coefficients)
        count = 4 * self.family.node_count + 8 * degree
        return _wide_nodes(self.family, self.eta, degree, count)

    def factor(self, x: Values) -> Values:
        x0, basis = self._basis()
        return 1 + jnp.tensordot(self.coefficients, basis(x - x0), axes=1)

    def positive_factor(self, x: Values) -> Values:
        nodes = self.quadrature()
        on_nodes = jnp.maximum(self.factor(nodes.table.x0 + nodes.table.dx), 0)
        return jnp.maximum(self.factor(x), 0) / nodes.average(on_nodes)

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        """In closed form, since only the first two coefficients enter them."""
        x0, basis = self._basis()
        shift, variance = basis.moments(self.coefficients)
        return x0 + shift, variance

    def _basis(self) -> tuple[Scalar, Polynomials]:
        """A state x₀ near the law's centre, and the φₖ as polynomials in x − x₀."""
        nodes = self.quadrature()
        basis = stieltjes(nodes.table.dx, nodes.weights, len(self.coefficients))
        return nodes.table.x0, basis


def _wide_nodes(
    family: Any, eta: Vector, degree: int, count: int | None, singular: bool = False
) -> Nodes:
    """Nodes of the law of `eta` that reach far enough for the square of a polynomial.

    With `singular` they also cover g² A′², which the paper's closure averages.
    """
    if not isinstance(family, FamilyOnNodes):
        raise TypeError("DME's `order` needs a Diffusion or an SDE. Leave it out.")
    rates = family.singular_rates() if singular else (0.0, 0.0)
    coverage = Coverage(by_precision(24 + 2.5 * degree, 17 + 2 * degree), degree, rates)
    return family.nodes(eta, coverage, count or family.node_count + 16 * (degree // 3))


class CorrectedEquation(ForceEquation):
    """The state is η*, and then a row of coefficients cₖ for each of `orders`.

    All rows are as long as the highest order, and hold zeros beyond their own.
    """

    orders: tuple[int, ...] = eqx.field(static=True)
    method: Any  # the `DME` whose settings these are
    may_turn_implicit = False

    def __init__(self, forcing: Forcing, method: Any) -> None:
        super().__init__(forcing, method.closure, method.nodes, method.family)
        self.method = method
        self.orders = _orders_for(method.order, self.size)

    @property
    def degree(self) -> int:
        return max(self.orders)

    def _split(self, y: Array) -> tuple[Vector, Float[Array, "orders degree"]]:
        return y[: self.size], y[self.size :].reshape(len(self.orders), -1)

    def _joined(self, eta: Vector, c: Array) -> Array:
        """The reverse of `_split`. Each row of `c` is cut off at its own order."""
        is_kept = np.arange(self.degree)[None, :] < np.array(self.orders)[:, None]
        return jnp.concatenate([eta, (c * as_float(is_kept)).ravel()])

    def start(self, problem: Problem) -> tuple[Scalar, Array, Code]:
        """The cₖ are the averages of the φₖ under the initial law, unless DME's is that law."""
        t, eta, status = super().start(problem)
        family = self.at(0.0).family
        law = problem.initial
        c = jnp.zeros(self.degree)
        if not isinstance(law, Point) and family.forces_of(law) is None:
            nodes = _wide_nodes(family, eta, self.degree, self.nodes)
            basis = stieltjes(nodes.table.dx, nodes.weights, self.degree)
            x, weights = law.nodes()
            values = basis(jnp.where(weights != 0, x - nodes.table.x0, 0))
            c = small.apply(values, weights)
        return t, self._joined(eta, c[None]), status

    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        """DME's own velocity, and then the Galerkin system's, from one set of nodes."""
        now = self.at(t, cursor)
        eta, c = self._split(self.admitted(y))
        singular = not self.admissible.is_graded
        nodes = _wide_nodes(now.family, eta, self.degree, self.nodes, singular)
        # An exact family projects in closed form, which keeps more digits than the nodes.
        moves = now.project(eta, None) if now.is_exact else now.project_on(nodes, eta)
        velocity, found = self._velocity(t, now, eta, moves)

        dx = nodes.table.dx
        basis = stieltjes(dx, nodes.weights, self.degree)
        values, slopes = jax.jvp(basis, (dx,), (jnp.ones_like(dx),))
        growth = small.combine(velocity, nodes.table.observables)
        growth = nodes.weights * (growth - nodes.average(growth))  # ∂ₜ log u*, weighted
        ratio = jnp.ones_like(c[:, :1])  # u/u* on the nodes, with a row for each order
        gradient = jnp.zeros_like(ratio)  # its slope in x
        turning = []
        for k in range(self.degree):
            term = c[:, k, None] * values[None, k]
            # The basis turns as u* moves, by the lower triangle of ⟨φₖ φⱼ ∂ₜ log u*⟩.
            turning.append((ratio + term / 2) * (growth * values[k])[None, :])
            ratio += term
            gradient += c[:, k, None] * slopes[None, k]
        # By parts, ⟨a φ′ + ½ g² φ″⟩ under u is ⟨(e ratio − ½ g² gradient) φ′⟩ under u*,
        # where e is the drift beyond that which would hold u* still.
        drift, variance = (nodes.weights * a for a in now.flow(nodes, eta))
        flux = ratio * drift[None, :] - gradient * variance[None, :] / 2
        change = small.total(flux[:, None] * slopes[None] - jnp.stack(turning, axis=1))
        if now.is_exact:
            # The family's own laws need no correction, so any source of one is rounding.
            change -= (small.apply(slopes, drift) - small.apply(values, growth))[None]
        return self._joined(velocity, change), found

    def error(self, y: Array, dy: Array, found: Evaluation, tol: Tolerance) -> Scalar:
        """That of the forces, with that of the coefficients in the same units."""
        eta, c = self._split(y)
        in_eta, in_c = self._split(dy)
        importance = np.clip(0.5 ** np.arange(-1, c.shape[1] - 1), _LEAST_IMPORTANCE, 1)
        relative = in_c * as_float(importance)[None, :] / (1 + jnp.abs(c))
        allowed = jnp.maximum(tol.rtol, jnp.max(rounding_of(eta, found.response)))
        of_c = jnp.max(jnp.abs(relative)) / allowed
        return jnp.hypot(super().error(eta, in_eta, found, tol), of_c)

    def _summary(self, t: Scalar, y: Array) -> tuple:
        """The plain summary, then each order's mean, variance and ⟨A⟩, and the state's parts."""
        eta, c = self._split(y)
        family = self.at(t).family
        nodes = _wide_nodes(family, eta, self.degree, self.nodes)
        table = nodes.table
        basis = stieltjes(table.dx, nodes.weights, self.degree)
        shifts, variances = basis.moments(c)
        plain = family.summary_on(eta, nodes)
        overlaps = small.inner(table.observables * nodes.weights[None], basis(table.dx))
        observables = plain.observables[None] + small.inner(c, overlaps)
        corrected = table.x0 + shifts, variances, observables
        return (plain, eta / family.model.scale), corrected, eta, c

    def solution(
        self, problem: Problem, end: FilterState, summaries: Any
    ) -> CorrectedSolution:
        """The plain solution, with the values of the chosen order in place of its own."""
        uncorrected, corrected, etas, cs = summaries
        plain = super().solution(problem, end, uncorrected)
        index, converged = self._choice(uncorrected[0], *corrected[:2])
        status = plain.status
        if self.method.tolerance is not None:
            is_met = fail_unless(converged, Status.TOLERANCE_NOT_MET)
            status = first_failure(status, is_met)
        values = [a[:, index] for a in corrected]
        if self.family is not None:
            law = functools.partial(CorrectedLaw, self.family.stationary_family())
            values[2] = self._own_observables(problem, law, etas, cs[:, index])
        reached = plain.stats["reached"] - problem.forcing.origin
        return CorrectedSolution(
            **common_fields(problem, values, status, end.steps.stats(), reached),
            effective_forces=plain.effective_forces,
            closure=plain.closure,
            family=plain.family,
            plain=plain,
            order=jnp.array(self.orders)[index],
            remaining_error=jnp.abs(values[0] - corrected[0][:, abs(index - 1)]),
            converged=converged & (status == 0),
            _coefficients=cs[:, index],
        )

    def _choice(self, plain: Any, means: Array, variances: Array) -> tuple[Any, Flag]:
        """The place in `orders` of the one to report, and whether it has converged.

        `plain` summarises DME's own laws. The others have shape (times, orders).
        """
        # Orders are compared in the mean and the standard deviation, along the first axis.
        both = stop_gradients(jnp.stack([means, jnp.sqrt(jnp.abs(variances))]))
        before = stop_gradients(jnp.stack([plain.mean, jnp.sqrt(plain.variance)]))
        changes = jnp.abs(jnp.diff(both, axis=2))
        is_positive = jnp.all(variances > 0, axis=0)
        if self.method.tolerance is None:
            # The user's order must differ from its neighbour by under a quarter of the
            # correction, or by no more than the steps' own error.
            change = jnp.max(changes[..., 0] / before[1:], axis=1)
            correction = jnp.max(jnp.abs(both[..., 0] - before) / before[1:], axis=1)
            noise = 10 * jnp.maximum(self.method.rtol, 1e3 * epsilon())
            return 0, jnp.all(change <= correction / 4 + noise) & is_positive[0]
        # "auto" takes the lowest order that is within the tolerance of both its neighbours.
        size = jnp.max(jnp.abs(before), axis=0)[None, :, None]
        close = jnp.max(changes / size, axis=(0, 1)) <= self.method.tolerance
        good = jnp.pad(close, (1, 0)) & jnp.pad(close, (0, 1), constant_values=True)
        return jnp.argmax(good & is_positive), jnp.any(good & is_positive)


def _orders_for(order: int | str, forces: int) -> tuple[int, ...]:
    """The orders to carry: all that "auto" may choose, or one and a neighbour to check it.

    DME already matches as many moments as it has `forces`, so the correction of an order up
    to that number can be nil, and would check nothing.
    """
    if isinstance(order, str):
        useful = tuple(k for k in _AUTOMATIC_ORDERS if k > forces)
        return useful or (forces + 1, forces + 3)
    return order, order - 2 if order >= forces + 3 else max(order, forces) + 2
