"""The generator L = a d/dx + ½ g² d²/dx² on nodes. A row of masses p changes as p L.

L acts on a function's values at the nodes. So p L is the Fokker-Planck equation in its weak
form, d⟨f⟩/dt = ⟨L f⟩, and it keeps the total mass because L takes a constant to zero.

Where g² vanishes on an end, the equation needs no boundary condition there. An end that
absorbs has a row of zeros. One that reflects has a penalty on the slope. That adds no error,
since an expectation, as a function of the start, has no slope at such an end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core.arrays import as_float
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Pair, Points, Vector
from ...processes import Process, coefficients_of, interval_of, parameter_status
from ...processes.base import undefined_among
from ...processes.domain import POWER_ERROR, EndBehaviour, mass_power
from .exponential import product
from .nodes import Flags, Nodes, Square
from .spacing import Spacing

# The penalty is a drift of this many times g² over the first gap. Less is unstable.
_PENALTY = 10.0


class Coefficients(NamedTuple):
    """The drift a and the variance g² at each node, and whether they are valid."""

    drift: Points
    variance: Points
    status: Code


def coefficients_at(model: Process, alpha: Vector, x: Points) -> Coefficients:
    """The coefficients at the states `x`. One on an end is moved just inside it."""
    x = interval_of(model).inside(jnp.asarray(x))
    drift, variance = jax.vmap(lambda x: coefficients_of(model, alpha, x))(x)
    is_defined = jnp.all(jnp.isfinite(drift + variance))
    is_defined &= ~jnp.any(undefined_among(model, alpha, x))
    defined = fail_unless(is_defined, Status.UNDEFINED)
    status = first_failure(parameter_status(model, alpha), defined)
    return Coefficients(drift, variance, status)


def generator_of(nodes: Nodes, drift: Points, variance: Points) -> Square:
    """The matrix L, with no boundary conditions."""
    return drift[:, None] * nodes.first + (variance / 2)[:, None] * nodes.second


def bounded_generator(
    nodes: Nodes, model: Process, alpha: Vector, velocity: Any
) -> tuple[Square, Code]:
    """The matrix L with the conditions that the ends of the domain need, and a status.

    It is seen from nodes that move with this `velocity` in x, which comes off the drift.
    """
    drift, variance, status = coefficients_at(model, alpha, nodes.x)
    drift -= velocity
    if model.regular_ends or not nodes.spacing.reaches_ends.any():
        return generator_of(nodes, drift, variance), status
    _, absorbs = ends_of(*stop_gradients((nodes.spacing, model, alpha)))
    suits = ends_status(*stop_gradients((nodes, model, alpha)))
    gaps = jnp.stack([nodes.x[1] - nodes.x[0], nodes.x[-2] - nodes.x[-1]])
    drift += variance * product(_PENALTY / gaps, nodes.on_ends)
    is_held = product(jnp.where(absorbs, 1.0, 0.0), nodes.on_ends) > 0
    free = jnp.where(is_held[None], 0, jnp.stack([drift, variance]))
    return generator_of(nodes, *free), first_failure(status, suits)


def ends_status(nodes: Nodes, model: Process, alpha: Vector) -> Code:
    """A failure unless expectations are smooth in the start beside each end with a node.

    One that goes as a low power of the distance from the end would converge so slowly
    that a coarse run could not show its error. `processes.domain` defines the powers.
    """
    is_good = jnp.array(True)
    for side, end in _behaviours(nodes.spacing, model, alpha).items():
        # At an end that absorbs, that power is q. At another, it is a whole number only
        # if g² falls at least as fast as the distance, or if the density is level.
        k = end.noise_power
        is_bent = jnp.where(
            end.absorbs,
            end.escape_power < 1 - POWER_ERROR,
            (k < 1 - POWER_ERROR) & (jnp.abs(end.power - 1) > POWER_ERROR),
        )
        is_bent |= (k > POWER_ERROR) & (k < 1 - POWER_ERROR)
        # None of this matters at an end that the process never gets to.
        is_bent &= (end.is_reached | end.absorbs) & (k < 2 - POWER_ERROR)
        is_good &= ~is_bent | ~jnp.any(nodes.on_ends[side] > 0)
    return fail_unless(is_good, Status.END_UNSUITED)


def reflecting_ends(spacing: Spacing, model: Process, alpha: Vector) -> Flags:
    """Whether each end reflects a noise that does not vanish there."""
    reflects = [jnp.array(False)] * 2
    for side, end in _behaviours(spacing, model, alpha).items():
        reflects[side] = ~end.absorbs & (jnp.abs(end.noise_power) < POWER_ERROR)
    return jnp.stack(reflects)


def ends_of(spacing: Spacing, model: Process, alpha: Vector) -> tuple[Pair, Flags]:
    """The `powers` and the `absorbs` of a `NodeLaw`, which say what each end does."""
    # A density that is level at an edge has the power ½ in u².
    powers = [as_float(0.5)] * 2
    absorbs = [jnp.array(False)] * 2
    for side, end in _behaviours(spacing, model, alpha).items():
        absorbs[side] = end.absorbs & ~end.is_out_of_reach
        power = mass_power(end.power)
        power = jnp.where((power > 0) & (power < 1e3) & ~absorbs[side], power, 1)
        # A whole number in the power is a smooth factor, which the nodes can hold.
        powers[side] = power - jnp.maximum(jnp.ceil(power - 1.5), 0)
    return jnp.stack(powers), jnp.stack(absorbs)


def _behaviours(
    spacing: Spacing, model: Process, alpha: Vector
) -> dict[int, EndBehaviour]:
    """What each end that can have a node does: 0 is the lower one, and 1 the upper."""
    ends = interval_of(model).finite_ends() if spacing.reaches_ends.any() else []
    return {end.side: model.end_behaviour(alpha, end) for end in ends}
