"""The equations for DME's own error.

The true law is written u = u* (1 + Σ cₖ φₖ), with u* DME's law and φₖ the polynomials
orthonormal under it. The cₖ = ⟨φₖ⟩ obey the Galerkin system

    dcₖ/dt = ⟨a φₖ′ + ½ g² φₖ″ + ∂φₖ/∂t⟩   under u,

which is linear and does not act back on u*. Several truncations are carried together,
so that they can be compared.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import small
from ..._core.arrays import as_float
from ..._core.precision import by_precision
from ..._core.types import Scalar, Vector
from ...families import Closure, Family, Nodes
from ...families.on_nodes import FamilyOnNodes
from ...laws import Law
from ...models import Diffusion
from ...quadrature.polynomials import stieltjes
from ...quadrature.rule import Coverage
from ...schedules.base import Cursor
from ..forcing import Forcing
from .equation import Evaluation, ForceEquation

Expansions = Float[Array, "orders K"]
# Only c₁ and c₂ enter the mean and variance. The rest act through them, weakly, so the
# error of each counts half as much as the one before, down to this share.
_LEAST_IMPORTANCE = 0.03


def wide_nodes(
    family: Family, eta: Vector, degree: int, count: int | None, singular: bool = False
) -> Nodes:
    """Nodes that reach far enough for the square of a polynomial of `degree`."""
    if not isinstance(family, FamilyOnNodes):
        raise TypeError(
            "DME's `order` is for a model of one variable. Check this one with `Ensemble`."
        )
    rates = family.singular_rates() if singular else (0.0, 0.0)
    coverage = Coverage(by_precision(24 + 2.5 * degree, 17 + 2 * degree), degree, rates)
    return family.nodes(eta, coverage, count or family.node_count + 16 * (degree // 3))


class CorrectedEquation(ForceEquation):
    """The state is η*, and then the coefficients of each truncation in `orders`."""

    orders: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        forcing: Forcing,
        closure: Closure,
        nodes: int | None,
        family: Diffusion | None,
        orders: tuple,
    ) -> None:
        super().__init__(forcing, closure, nodes, family)
        self.orders = orders

    @property
    def degree(self) -> int:
        return max(self.size, *self.orders)

    @property
    def has_implicit_steps(self) -> bool:
        return False

    def split(self, y: Array) -> tuple[Vector, Expansions]:
        return y[: self.size], y[self.size :].reshape(len(self.orders), -1)

    def admitted(self, eta: Vector) -> Vector:
        """It takes the whole state too."""
        if not self.is_closed:
            return eta
        return jnp.concatenate([super().admitted(eta[: self.size]), eta[self.size :]])

    def __call__(self, t: Scalar, y: Array, cursor: Cursor) -> tuple[Array, Evaluation]:
        now = self.at(t, cursor)
        family = now.family
        eta, c = self.split(self.admitted(y))
        degree = max(self.orders)
        singular = not family.is_graded(self.closure)
        nodes = wide_nodes(family, eta, degree, self.nodes, singular)
        if now.is_exact:
            projection = now.project(eta, self.closure, self.nodes)
        else:
            projection = now.project_on(nodes, eta, self.closure)
        velocity, found = self.constrained(t, now, eta, *projection)

        table = nodes.table
        _, values, slopes = stieltjes(table.dx, nodes.weights, degree)
        growth = small.combine(velocity, table.observables)
        growth = nodes.weights * (growth - nodes.average(growth))  # ∂ₜ log u*, weighted
        ratio = jnp.ones_like(c[:, :1])  # u/u*
        gradient = jnp.zeros_like(ratio)
        turning = []
        for k in range(degree):
            term = c[:, k, None] * values[None, k]
            # The basis turns as u* moves, by the lower triangle of ⟨φₖ φⱼ ∂ₜ log u*⟩.
            turning.append((ratio + term / 2) * (growth * values[k])[None, :])
            ratio += term
            gradient += c[:, k, None] * slopes[None, k]
        # Only the drift beyond that which holds u* still is left, and first derivatives.
        excess, variance = now.flow(nodes, eta)
        drift = nodes.weights * excess
        diffusion = nodes.weights * variance / 2
        flux = ratio * drift[None, :] - gradient * diffusion[None, :]
        change = small.total(flux[:, None] * slopes[None] - jnp.stack(turning, axis=1))
        if now.is_exact:
            # The family's own laws need no correction, so any source of one is rounding.
            change -= (small.apply(slopes, drift) - small.apply(values, growth))[None]
        return jnp.concatenate([velocity, (change * self._kept()).ravel()]), found

    def initial(self, eta: Vector, law: Law | None) -> Array:
        c = jnp.zeros_like(self._kept())
        if law is not None:
            family = self.at(0.0).family
            nodes = wide_nodes(family, eta, max(self.orders), self.nodes)
            basis, *_ = stieltjes(nodes.table.dx, nodes.weights, max(self.orders))
            x, weights = law.nodes()
            values = basis(jnp.where(weights != 0, x - nodes.table.x0, 0))
            c = small.apply(values, weights)[None, :] * self._kept()
        return jnp.concatenate([eta, c.ravel()])

    def error(self, y: Array, error: Array, found: Evaluation, rtol: Scalar) -> Scalar:
        eta, c = self.split(y)
        in_eta, in_c = self.split(error)
        importance = np.clip(0.5 ** np.arange(-1, c.shape[1] - 1), _LEAST_IMPORTANCE, 1)
        relative = in_c * as_float(importance)[None, :] / (1 + jnp.abs(c))
        of_c = jnp.max(jnp.abs(relative)) / jnp.max(self.attainable(eta, found, rtol))
        return jnp.hypot(super().error(eta, in_eta, found, rtol), of_c)

    def _kept(self) -> Expansions:
        """One for each coefficient that a truncation has, and zero beyond it."""
        degrees = np.arange(1, max(self.orders) + 1)
        return as_float(degrees[None, :] <= np.array(self.orders)[:, None])
