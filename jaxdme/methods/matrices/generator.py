"""The generator L = a d/dx + ½ g² d²/dx² on nodes. A row of masses p changes as p L.

Where g² vanishes on an end, the equation needs no boundary condition there. An end that
absorbs has a row of zeros. One that reflects has a penalty on the slope, which is exact,
since the functions that the process carries have no slope there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.arrays import as_float
from ..._core.status import Code, Status, fail_unless, first_failure
from ..._core.trees import stop_gradients
from ..._core.types import Pair, Points, Vector
from ...processes import Process, coefficients_of, interval_of, parameter_status
from ...processes.base import undefined_among
from ...processes.domain import POWER_ERROR, mass_power
from .exponential import product
from .nodes import Nodes, Square
from .spacing import Spacing

# The penalty is a drift of this many times g² over the first gap. Less is unstable.
_PENALTY = 10.0


class Coefficients(NamedTuple):
    """The drift and g² at each node."""

    drift: Points
    variance: Points
    status: Code


class Ends(NamedTuple):
    """The fields of a `NodeLaw` that say what each end does."""

    powers: Pair
    absorbs: Bool[Array, " 2"]


def coefficients_at(model: Process, alpha: Vector, x: Points) -> Coefficients:
    x = interval_of(model).inside(jnp.asarray(x))
    drift, variance = jax.vmap(lambda x: coefficients_of(model, alpha, x))(x)
    is_defined = jnp.all(jnp.isfinite(drift + variance))
    is_defined &= ~jnp.any(undefined_among(model, alpha, x))
    defined = fail_unless(is_defined, Status.UNDEFINED)
    status = first_failure(parameter_status(model, alpha), defined)
    return Coefficients(drift, variance, status)


def generator_of(nodes: Nodes, drift: Points, variance: Points) -> Square:
    """With no boundary conditions."""
    return drift[:, None] * nodes.first + (variance / 2)[:, None] * nodes.second


def bounded_generator(
    nodes: Nodes, model: Process, alpha: Vector, drift: Points, variance: Points
) -> Square:
    """With the conditions that the ends of the domain need."""
    if model.regular_ends or not nodes.spacing.reaches_ends.any():
        return generator_of(nodes, drift, variance)
    absorbs = ends_of(*stop_gradients((nodes.spacing, model, alpha))).absorbs
    gaps = jnp.stack([nodes.x[1] - nodes.x[0], nodes.x[-2] - nodes.x[-1]])
    drift += variance * product(_PENALTY / gaps, nodes.on_ends)
    is_held = product(jnp.where(absorbs, 1.0, 0.0), nodes.on_ends) > 0
    return generator_of(
        nodes, *jnp.where(is_held[None], 0, jnp.stack([drift, variance]))
    )


def ends_status(nodes: Nodes, model: Process, alpha: Vector) -> Code:
    """Whether the functions that the process carries are smooth beside each end with a node.

    One that goes as a low power of the distance would converge too slowly for a coarser
    solve to show its error.
    """
    is_good = jnp.array(True)
    for end in interval_of(model).finite_ends():
        if nodes.spacing.reaches_ends[end.side] and not model.regular_ends:
            found = model.end_behaviour(alpha, end)
            k = found.noise_power
            is_bent = jnp.where(
                found.absorbs,
                found.escape_power < 1 - POWER_ERROR,
                (k < 1 - POWER_ERROR) & (jnp.abs(found.power - 1) > POWER_ERROR),
            )
            is_bent |= (k > POWER_ERROR) & (k < 1 - POWER_ERROR)
            is_bent &= (found.is_reached | found.absorbs) & (k < 2 - POWER_ERROR)
            is_good &= ~is_bent | ~jnp.any(nodes.on_ends[end.side] > 0)
    return fail_unless(is_good, Status.END_UNSUITED)


def reflecting_ends(
    spacing: Spacing, model: Process, alpha: Vector
) -> Bool[Array, " 2"]:
    """Whether each end reflects a noise that does not vanish there."""
    reflects = [jnp.array(False)] * 2
    for end in interval_of(model).finite_ends():
        if spacing.reaches_ends[end.side] and not model.regular_ends:
            found = model.end_behaviour(alpha, end)
            reflects[end.side] = ~found.absorbs & (
                jnp.abs(found.noise_power) < POWER_ERROR
            )
    return jnp.stack(reflects)


def ends_of(spacing: Spacing, model: Process, alpha: Vector) -> Ends:
    # A density that is level at an edge has the power ½ in u².
    powers = [as_float(0.5)] * 2
    absorbs = [jnp.array(False)] * 2
    for end in interval_of(model).finite_ends():
        if spacing.reaches_ends[end.side]:
            found = model.end_behaviour(alpha, end)
            absorbs[end.side] = found.absorbs & ~found.is_out_of_reach
            power = mass_power(found.power)
            is_power = (power > 0) & (power < 1e3) & ~absorbs[end.side]
            power = jnp.where(is_power, power, 1)
            powers[end.side] = power - jnp.maximum(jnp.ceil(power - 1.5), 0)
    return Ends(jnp.stack(powers), jnp.stack(absorbs))
