"""A DME solution with its error estimated and removed."""

from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import small
from ..._core.arrays import is_traced
from ..._core.precision import epsilon
from ..._core.status import Status, fail_unless, first_failure
from ..._core.trees import in_batches, stop_gradients
from ..._core.types import Flag, Scalar, Series, Values, Vector
from ...families import Nodes
from ...families.on_nodes import FamilyOnNodes
from ...families.scalar_law import ScalarLaw
from ...laws import Law, compiled
from ...quadrature.polynomials import Polynomials, stieltjes
from ..filter import FilterState
from ..problem import Problem
from ..solution import common_fields
from .correction import CorrectedEquation, wide_nodes
from .solution import DMESolution, make_solution, own_observables

AUTOMATIC_ORDERS = (4, 6, 8, 10, 12, 14, 16)
NOT_CONVERGED = (
    "DME's correction has not converged: a neighbouring order gives a different one, so "
    "neither the corrected values nor the error estimate can be trusted. Raise `order`, "
    "or use `FokkerPlanck`."
)
STILL_UNCERTAIN = (
    "DME's corrected mean may still be off by {:.2g} standard deviations, since a "
    "neighbouring order differs by that. Use `FokkerPlanck`, or raise `order`."
)
# A large correction can converge, and yet leave more than this many standard deviations.
_MOST_REMAINING = 0.1


def orders_for(order: int | str, observables: int) -> tuple[int, ...]:
    """`order`, and a neighbour to check it by. Up to d, a correction can be nil."""
    if isinstance(order, str):
        useful = tuple(k for k in AUTOMATIC_ORDERS if k > observables)
        return useful or (observables + 1, observables + 3)
    return order, order - 2 if order >= observables + 3 else max(order, observables) + 2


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
        if is_traced(self.converged):
            return None
        if np.any(self.ok & ~self.converged):
            return NOT_CONVERGED
        if is_traced(self.variance):
            return None
        variance = np.asarray(self.variance)
        spread = np.sqrt(np.where(variance > 0, variance, np.inf))
        remaining = np.nan_to_num(np.asarray(self.remaining_error) / spread).max(
            initial=0
        )
        return (
            STILL_UNCERTAIN.format(remaining) if remaining > _MOST_REMAINING else None
        )

    def to_dict(self) -> dict[str, Any]:
        errors = {"mean_error": self.mean_error, "variance_error": self.variance_error}
        converged = np.broadcast_to(
            np.asarray(self.converged)[..., None], self.ts.shape
        )
        return super().to_dict() | errors | {"converged": converged}


class CorrectedLaw(ScalarLaw):
    """A law of the family, times a polynomial.

    Expectations use that product as it is. Where it dips below zero, the density is
    zero, and the density, cdf and quantiles are rescaled to keep a total of one.
    """

    coefficients: Float[Array, " K"]
    is_member = False

    def quadrature(self) -> Nodes:
        degree = len(self.coefficients)
        count = 4 * self.family.node_count + 8 * degree
        return wide_nodes(self.family, self.eta, degree, count)

    def factor(self, x: Values) -> Values:
        x0, basis = self._basis()
        return 1 + jnp.tensordot(self.coefficients, basis(x - x0), axes=1)

    def positive_factor(self, x: Values) -> Values:
        nodes = self.quadrature()
        on_nodes = jnp.maximum(self.factor(nodes.table.x0 + nodes.table.dx), 0)
        return jnp.maximum(self.factor(x), 0) / nodes.average(on_nodes)

    @compiled
    def moments(self) -> tuple[Scalar, Scalar]:
        x0, basis = self._basis()
        shift, variance = basis.moments(self.coefficients)
        return x0 + shift, variance

    def _basis(self) -> tuple[Scalar, Polynomials]:
        nodes = self.quadrature()
        basis, *_ = stieltjes(nodes.table.dx, nodes.weights, len(self.coefficients))
        return nodes.table.x0, basis


def corrected_solution(
    equation: CorrectedEquation,
    problem: Problem,
    end: FilterState,
    ys: Array,
    rtol: Scalar,
    tolerance: Scalar | None,
) -> CorrectedSolution:
    """With a `tolerance`, the lowest order that meets it; otherwise the first."""
    etas, cs = jax.vmap(equation.split)(ys)

    def summarise(t: Scalar, eta: Vector, c: Array) -> tuple:
        family = equation.at(t).family
        nodes = wide_nodes(family, eta, c.shape[1], equation.nodes)
        assert isinstance(family, FamilyOnNodes)
        basis, values, _ = stieltjes(nodes.table.dx, nodes.weights, c.shape[1])
        shifts, variances = basis.moments(c)
        response = small.inner(nodes.table.observables * nodes.weights[None, :], values)
        plain = family.summary_on(eta, nodes), eta / family.model.scale
        return plain, nodes.table.x0 + shifts, variances, response

    batch = equation.saves_at_once()
    found = in_batches(summarise, batch, problem.elapsed, etas, cs)
    (summary, forces), means, variances, responses = found
    plain = make_solution(equation, problem, end, summary, forces)
    # The mean and the standard deviation, at each time and for each order.
    both = stop_gradients(jnp.stack([means, jnp.sqrt(jnp.abs(variances))]))
    uncorrected = stop_gradients(jnp.stack([summary.mean, jnp.sqrt(summary.variance)]))
    positive = jnp.all(variances > 0, axis=0)
    status = plain.status
    if tolerance is None:
        index = 0
        converged = _agree(both, uncorrected, rtol) & positive[0]
    else:
        index, converged = _lowest_within(both, uncorrected, tolerance, positive)
        status = first_failure(status, fail_unless(converged, Status.TOLERANCE_NOT_MET))
    changes = jnp.sum(responses * cs[:, index, None, :], axis=2)
    observables = summary.observables + changes
    if equation.family is not None:
        family = equation.family.stationary_family()
        observables = own_observables(
            problem, lambda i: CorrectedLaw(family, etas[i], cs[i, index])
        )
    values = means[:, index], variances[:, index], observables
    reached = plain.stats["reached"] - problem.forcing.origin
    return CorrectedSolution(
        **common_fields(problem, values, status, end.steps.stats(), reached),
        effective_forces=plain.effective_forces,
        closure=equation.closure,
        family=equation.family,
        plain=plain,
        order=jnp.array(equation.orders)[index],
        remaining_error=jnp.abs(values[0] - means[:, abs(index - 1)]),
        converged=converged & (status == 0),
        _coefficients=cs[:, index],
    )


def _agree(both: Array, uncorrected: Array, rtol: Scalar) -> Flag:
    """Whether two orders differ by less than a quarter of the correction, or of noise."""
    spread = uncorrected[1][None, :]
    change = jnp.max(jnp.abs(both[..., 0] - both[..., 1]) / spread, axis=1)
    correction = jnp.max(jnp.abs(both[..., 0] - uncorrected) / spread, axis=1)
    noise = 10 * jnp.maximum(rtol, 1e3 * epsilon())
    return jnp.all(change <= correction / 4 + noise)


def _lowest_within(
    both: Array, uncorrected: Array, tolerance: Scalar, positive: Array
) -> tuple[Int[Array, ""], Flag]:
    """The first order that is within `tolerance` of both its neighbours."""
    size = jnp.max(jnp.abs(uncorrected), axis=0)[None, :, None]
    changes = jnp.max(jnp.abs(jnp.diff(both, axis=2)) / size, axis=(0, 1))
    close = changes <= tolerance
    good = jnp.pad(close, (1, 0)) & jnp.pad(close, (0, 1), constant_values=True)
    good &= positive
    return jnp.argmax(good), jnp.any(good)
