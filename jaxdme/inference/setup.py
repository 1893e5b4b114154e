"""The arguments that every likelihood shares, checked and in standard form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.arrays import Scalar, peek
from .._core.status import Code
from ..methods import DME, FokkerPlanck, Method
from ..methods.drive import Forces, require_model, standard_forces
from ..methods.initial import Initial, standard_initial
from ..methods.solve import standard_method
from ..models import Diffusion, Model
from ..schedules import Schedule
from .data import TimeSeries
from .noise import Noise
from .populations import Moments, Snapshots

Data = TimeSeries | Snapshots | Moments


class Setup(NamedTuple):
    model: Model
    forces: Any
    data: Any
    initial: Any
    method: Method


class Outcome(NamedTuple):
    value: Scalar
    status: Code
    reached: Scalar  # the time of a failure


def combined(parts: Outcome) -> Outcome:
    """The sum of many outcomes, with the first failure among them."""
    worst = jnp.argmax(parts.status != 0)
    return Outcome(jnp.sum(parts.value), parts.status[worst], parts.reached[worst])


def standard_setup(
    model: Model, forces: Forces, data: Data, initial: Initial, method: Method | None
) -> Setup:
    require_model(model)
    if not isinstance(data, Data):
        raise TypeError(
            f"data must be TimeSeries, Snapshots or Moments, not {data!r:.80}."
        )
    if not isinstance(data, Moments):
        require_compatible(model, data.noise)
        _require_inside(model, data)
    forces = standard_forces(model, forces)
    method = standard_method(method, lambda: default_method(model, forces))
    return Setup(model, forces, data, standard_initial(model, initial), method)


def default_method(model: Model, forces: Any) -> Method:
    """DME, unless a parameter is fixed at a zero that makes a boundary absorb."""
    if isinstance(model, Diffusion) and isinstance(forces, Mapping):
        for value in (forces.get(name) for name in model.nonnegative):
            if (
                value is not None
                and not isinstance(value, Schedule)
                and jnp.ndim(value) == 0
                and peek(value) == 0
            ):
                return FokkerPlanck()
    # Where DME is an approximation, its own error dwarfs that of a loose tolerance.
    return DME("moments", rtol=1e-8 if model._stays_in_family else 1e-4)


def require_compatible(model: Model, noise: Noise | None) -> None:
    if not isinstance(model, Diffusion):
        raise TypeError(
            f"{type(model).__name__} has many variables, so its data must be Moments."
        )
    low, high = (-jnp.inf, jnp.inf) if noise is None else noise._states
    if model.domain[0] < low or model.domain[1] > high:
        raise ValueError(
            f"{type(noise).__name__} needs states in [{low:g}, {high:g}], but "
            f"{type(model).__name__} lives on {model._domain()}. Choose another noise."
        )


def _require_inside(model: Any, data: TimeSeries | Snapshots) -> None:
    x = peek(data.x)
    if data.noise is None and x is not None:
        outside = (x < model.domain[0]) | (x > model.domain[1])
        if outside.any():
            raise ValueError(
                f"x[{outside.argmax()}] = {x[outside][0]:g} is outside the model's domain, "
                f"{model._domain()}. Rescale the data, or give them a `noise`."
            )


def data_cover(model: Any, data: TimeSeries | Snapshots) -> jax.Array:
    """The range of states that the observations suggest, for a grid to include."""
    x = data.x if data.noise is None else data.noise._state_for(data.x)
    ends = jnp.stack([jnp.nanmin(x), jnp.nanmax(x)])
    return jax.lax.stop_gradient(jnp.clip(ends, *model.domain))
