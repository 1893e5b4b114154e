"""DME's equation as a term for diffrax."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp

from ..._core import cache
from ..._core.arrays import as_float, is_tracing
from ..._core.faults import Attempt
from ..._core.precision import at_full_precision
from ..._core.status import SolveError, Status, explained
from ..._core.types import Vector
from ...families import Closure
from ...models import Diffusion
from ...processes import Process
from ...schedules.base import schedules_in
from ..forcing import Forces, Forcing, standard_dynamics
from .equation import ForceEquation
from .method import DME

if TYPE_CHECKING:
    import diffrax

_REFUSED = (
    "DME's equation does not hold for the forces at this time: a parameter is out of its "
    "range, or the closure does not exist. Ask `solve` which, and for a remedy."
)


def ode_term(
    model: Process,
    forces: Forces,
    closure: Closure = "observables",
    *,
    nodes: int | None = None,
    family: Diffusion | None = None,
    throw: bool = True,
) -> "diffrax.ODETerm":
    """DME's equation for the effective forces α*, for a system of your own.

        s C(α*) dα*/dt = B(α*) (α(t) − α*)

    The state is α* in the order of the model's `force_names`, and `model.stationary(α*)` is
    its law. If the forces depend on your own variables, make the term inside your vector
    field and call its `vf`. Tell your controller of a schedule's jumps. Forces that have no
    law give NaN, on which an adaptive controller shortens its step.

    Args:
        model: The process. Its noise must be constant.
        forces: As for `solve`.
        closure: As for `DME`.
        nodes: As for `DME`.
        family: As for `DME`. The state is then the family's forces.
        throw: Whether forces for which the equation does not hold raise, or give NaN.

    Returns:
        A `diffrax.ODETerm`. It ignores `args`.

    Example:
        >>> model = dme.Island()
        >>> term = dme.ode_term(model, {"r": 0.1, "lam": 0.002, "m": 3.0})
        >>> start = model.forces(r=0.05, lam=0.002, m=3.0)
        >>> print(f"{term.vf(0.0, start, None)[0]:.1e}")
        -2.5e-03
    """
    import diffrax

    method = DME(closure, nodes=nodes, family=family)
    model, forces = standard_dynamics(model, forces)
    if schedules_in(model):
        raise ValueError(
            "ode_term needs a model whose noise is constant, since the effective forces "
            "are measured against it. Use solve(..., DME(solver=...))."
        )
    forcing = Forcing(model, forces, as_float(0.0))
    equation = method._equation(forcing, 1.0)
    if not isinstance(equation, ForceEquation):
        raise TypeError(
            f"ode_term has no effective forces for this {type(model).__name__} of several "
            "variables. Use solve(..., DME(solver=...))."
        )
    # With constant forces, a failure can be explained now, and better than at run time.
    if throw and not is_tracing(equation) and not schedules_in(forcing.tree.parts):
        status = Status(int(equation.at(0.0).status()))
        if status is not Status.OK:
            attempt = Attempt((method.name_in_remedies,))
            raise SolveError(explained(status, "", attempt), status)
    return diffrax.ODETerm(_Velocity(equation, throw))


class _Velocity(eqx.Module):
    """The vector field dα*/dt. The equation itself is for the natural forces s α*."""

    equation: ForceEquation
    throw: bool = eqx.field(static=True)

    @cache.jit
    @at_full_precision
    def __call__(self, t: Any, effective: Vector, args: Any) -> Vector:
        equation = self.equation
        if not eqx.is_array(effective) or effective.shape != (equation.size,):
            raise ValueError(
                f"The effective forces are an array of {equation.size} numbers, and not "
                f"{effective!r:.60}. Make it from their names with model.forces(...)."
            )
        t = as_float(t)
        now = equation.at(t)
        scale = now.family.model.scale
        velocity, found = equation(t, scale * as_float(effective), None)
        velocity = jnp.where(found.status == 0, velocity / scale, jnp.nan)
        if self.throw:
            velocity = eqx.error_if(velocity, now.status() != 0, _REFUSED)
        return velocity
