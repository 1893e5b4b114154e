"""A process at one time, paired with the family that DME projects it on.

For a law u of the family, the drift that would hold it still is ∂(g² u)/(2u). With e the
true drift less that, integration by parts gives, for any test function φ,

    d⟨φ⟩/dt = ⟨a φ′ + ½ g² φ″⟩ = ⟨e φ′⟩.

In a model's own family, e = (g²/2)(η − η*)·A′, where η are the true natural forces and η*
those of u. In another family e is computed on the quadrature nodes.
"""

from typing import Any, get_args

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core import cache, small
from ..._core.arrays import is_traced
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.types import Flag, Points, Scalar, Vector
from ...families import Closure, Nodes, Projection
from ...laws import Law
from ...models import Diffusion, GeneralProcess, Model
from ...models.standard_families import default_family
from ...processes import Process, coefficients_of, interval_of, parameter_status
from ...processes.base import describe_domain, is_said_to_absorb, undefined_among
from ..forcing import Forcing
from ..problem import OwnStationaryLaw
from .admissible import AdmissibleSet

# The most probability that may lie where a process is not defined.
_MOST_UNDEFINED = 1e-6
# The most that may lie beyond the range of states that floats can handle: far out, and next
# to a finite end, where a singular density has much of its mass.
_MOST_FAR_OUT = 1e-5
_MOST_ON_AN_END = 0.4


class Pairing(eqx.Module):
    """Any process of one variable under the forces `alpha`, with any family on its domain."""

    model: Process
    alpha: Vector
    family: Any  # A `ScalarFamily`, though `OwnPairing` takes any `Family`.
    admissible: AdmissibleSet

    @property
    def is_exact(self) -> bool:
        """Whether the process is known to keep a law of the family in the family."""
        return False

    def reference(self) -> Vector:
        """Some natural forces inside the constraints, from which a search can start."""
        # By least squares, since the two ends of a line may give the same constraint.
        normals, offsets = lax.stop_gradient(self.admissible.constraints)
        return jnp.linalg.pinv(normals) @ (offsets + 1)

    def scales(self, found: Projection) -> tuple[Vector, Scalar]:
        """Each constraint's usual slack, and the rate at which the law changes.

        With little noise the law relaxes slowly, and the drift sets that rate.
        """
        drift_rate = lax.stop_gradient(jnp.sum(jnp.abs(found.push)))
        return self.admissible.unit_slack(found.response), found.rate + drift_rate

    def status(self) -> Code:
        """Whether DME's equation holds for these forces, whatever the law."""
        absorbs, is_reached = _reached_ends(self.model, self.alpha)
        is_moments = self.admissible.closure == "moments"
        return first_failure(
            parameter_status(self.model, self.alpha),
            fail_unless(~absorbs, Status.END_ABSORBS),
            fail_unless(~is_reached | is_moments, Status.CLOSURE_UNDEFINED),
        )

    def variance(self, x: Scalar) -> Scalar:
        """The process's g²."""
        return coefficients_of(self.model, self.alpha, x)[1]

    def flow(self, nodes: Nodes, eta: Vector) -> tuple[Points, Points]:
        """The excess drift e, and g², on the nodes of the law of `eta`.

        That law is exp(η·A)/h, with h the g² of the family's own model. So

            e = a − ½ (∂g² − g² ∂h/h) − ½ g² η·A′.
        """
        interval = self.family.interval
        # Closer to an end than a state can be, each term of e keeps its last value.
        x = interval.from_line(jnp.clip(nodes.rule.points, *interval.trusted()))

        def terms(x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
            return *coefficients_of(self.model, self.alpha, x), self.family.variance(x)

        (a, g2, h), (_, dg2, dh) = jax.jvp(jax.vmap(terms), (x,), (jnp.ones_like(x),))
        pull = g2 / interval.stretch(x) * small.combine(eta, nodes.table.slopes)
        return a - (dg2 - g2 * dh / h) / 2 - pull / 2, g2

    def project(self, eta: Vector, count: int | None) -> Projection:
        """How the law of `eta` starts to move, from `count` nodes or the family's default."""
        nodes = self.family.fast_nodes(eta, self.admissible.closure, count)
        return self.project_on(nodes, eta)

    def project_on(self, nodes: Nodes, eta: Vector) -> Projection:
        """The same from given nodes of that law."""
        drift, _ = self.flow(nodes, eta)
        noise = self.variance(nodes.moments()[0])
        found = self.family.project_on(nodes, drift, noise, self.admissible.closure)
        return found._replace(status=self._status_on(nodes))

    def _status_on(self, nodes: Nodes) -> Code | None:
        """Whether the law lies where the process is defined, and where `flow` is right."""
        interval = interval_of(self.model)
        x = jnp.clip(nodes.table.x0 + nodes.table.dx, *self.model.domain)
        lost = jnp.sum(nodes.weights, where=undefined_among(self.model, self.alpha, x))
        low, high = interval.trusted()
        y = nodes.rule.points
        below, above = (jnp.sum(nodes.weights, where=a) for a in (y < low, y > high))
        most = [_MOST_ON_AN_END if a else _MOST_FAR_OUT for a in interval.bounded]
        return first_failure(
            fail_unless(~(lost > _MOST_UNDEFINED), Status.UNDEFINED),
            fail_unless(~((below > most[0]) | (above > most[1])), Status.OUT_OF_RANGE),
        )


class OwnPairing(Pairing):
    """A model with its own stationary laws, as in the paper. It may have several variables."""

    true: Vector  # the natural forces s α, to which the effective ones relax

    @property
    def is_exact(self) -> bool:
        return self.family.is_invariant

    def reference(self) -> Vector:
        return self.true

    def scales(self, found: Projection) -> tuple[Vector, Scalar]:
        """The usual slack is that of the true forces."""
        return self.admissible.constraints.slack(self.true), found.rate

    def status(self) -> Code:
        """The effective forces relax to the true ones, which must therefore be admissible."""
        has_law = self.admissible.normalisable.hold(self.true)
        has_closure = self.admissible.constraints.hold(self.true)
        return first_failure(
            parameter_status(self.model, self.alpha),
            fail_unless(not is_said_to_absorb(self.model), Status.END_ABSORBS),
            fail_unless(has_law, Status.NOT_NORMALISABLE),
            fail_unless(has_closure, Status.CLOSURE_UNDEFINED),
        )

    def flow(self, nodes: Nodes, eta: Vector) -> tuple[Points, Points]:
        table = nodes.table
        return table.drift(self.true - eta), table.noise * jnp.exp(table.log_stretch)

    def project(self, eta: Vector, count: int | None) -> Projection:
        return self.family.project(eta, self.true - eta, self.admissible.closure, count)

    def _status_on(self, nodes: Nodes) -> None:
        """A model is defined wherever its own laws lie, so there is nothing to check."""


def family_for(model: Process, chosen: Diffusion | None) -> Diffusion | None:
    """The model whose stationary laws DME projects on. None stands for `model` itself."""
    name = type(model).__name__
    if chosen is not None and tuple(chosen.domain) != tuple(model.domain):
        raise ValueError(
            f"DME's family lives on {describe_domain(chosen)}, but {name} lives on "
            f"{describe_domain(model)}. Give both the same domain."
        )
    if chosen is not None or isinstance(model, Model):
        return chosen
    if isinstance(model, GeneralProcess):
        return default_family(interval_of(model))
    raise TypeError(
        f"DME needs a family of stationary laws, which {name} does not define. Use "
        "`FokkerPlanck` or `Ensemble`, or give DME a `family`."
    )


def possible_closures(model: Process, forces: Any, ts: Any, initial: Any) -> list:
    """The closures that no known number rules out, for a problem that is being traced.

    A traced number counts as NaN in a model's constraints, which then never fail. For the
    ends of another process it counts as 1, so that a rate that is known to be zero decides.
    """
    unknown = np.nan if isinstance(model, Model) else 1

    def known(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        value = unknown if eqx.is_inexact_array(leaf) else 0
        return np.full(leaf.shape, value, leaf.dtype)

    start = None if isinstance(initial, Law | OwnStationaryLaw) else initial
    arguments = jax.tree.map(known, (model, forces, ts, start))
    with jax.core.eval_context():
        ruled_out = np.asarray(_ruled_out(*arguments))
    return [a for a, no in zip(get_args(Closure), ruled_out, strict=True) if not no]


@cache.small_jit
def _ruled_out(model: Process, forces: Any, ts: Any, initial: Any) -> Flag:
    """For each closure, whether it fails for the initial forces or at some save time."""

    def at(forces: Any, t: Any) -> Flag:
        now, alpha = Forcing(model, forces, t).at(0.0)
        if not isinstance(now, Model):
            absorbs, is_reached = _reached_ends(now, alpha)
            # The paper's closure fails at any end that is reached; that of moments only at
            # one that absorbs.
            return jnp.stack([is_reached, absorbs])
        found = []
        for closure in get_args(Closure):
            normals, offsets = now.stationary_family().constraints(closure)
            # A term that is known to be zero stays so, even if its other factors are NaN.
            is_zero = (normals == 0) | (alpha == 0)[None]
            terms = jnp.where(is_zero, 0, normals * (now.scale * alpha)[None])
            found.append(jnp.any(jnp.sum(terms, axis=1) <= offsets))
        return jnp.stack(found)

    broken = jnp.any(jax.vmap(lambda t: at(forces, t))(ts), axis=0)
    return broken if initial is None else broken | at(initial, ts[0])


def _reached_ends(model: Process, alpha: Vector) -> tuple[Flag, Flag]:
    """Whether the process reaches an end that absorbs, and whether it reaches any end.

    An end that only the drift can reach, as under a fixed harvest, does not count. DME holds
    while the law is far from it, and the check of a plain solve tells when it is not.
    """
    absorbs = is_reached = jnp.array(False)
    for end in interval_of(model).finite_ends():
        found = model.end_behaviour(alpha, end)._replace(is_driven=False)
        absorbs |= found.absorbs & found.is_reached
        is_reached |= found.is_reached
    return absorbs, is_reached
