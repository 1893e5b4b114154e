"""The probability of data under a model."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import Scalar, is_traced
from .._core.status import (
    Code,
    Status,
    contain_failure,
    first_failure,
    raise_on_failure,
    unless,
)
from ..methods import DME, Method
from ..methods.drive import Forces, require_model, standard_forces
from ..methods.initial import Initial, standard_initial
from ..methods.solve import name_culprit, standard_method
from ..models import Diffusion, Model
from .data import TimeSeries
from .filtering import filter_rows
from .noise import Noise


class Setup(NamedTuple):
    """Everything that a likelihood depends on, in standard form."""

    model: Model
    forces: Any
    data: Any
    initial: Any
    method: Method


class Outcome(NamedTuple):
    value: Scalar
    status: Code
    reached: Scalar


def log_likelihood(
    model: Model,
    forces: Forces,
    data: TimeSeries,
    initial: Initial = None,
    method: Method | None = None,
    *,
    throw: bool | None = None,
) -> Scalar:
    """The log probability of `data`, as a differentiable JAX scalar.

    Args:
        model: The process.
        forces: As for `solve`.
        data: The observations.
        initial: The state at the start of each trajectory, as for `solve`.
        method: The default is `DME(closure="moments")`, which exists for all forces.
        throw: Whether a failure raises, or gives −inf with a zero gradient. By default
            it raises in a plain call and not under a JAX transformation, where a
            sampler or an optimiser may propose anything.
    """
    setup = standard_setup(model, forces, data, initial, method)
    outcome = evaluate(setup)
    if throw or (throw is None and not is_traced(outcome)):
        return require_success(setup, outcome)
    return outcome.value


def standard_setup(
    model: Model, forces: Forces, data: Any, initial: Initial, method: Method | None
) -> Setup:
    require_model(model)
    if not isinstance(data, TimeSeries):
        raise TypeError(f"data must be a TimeSeries, not {data!r:.80}.")
    if data.noise is None:
        raise ValueError("The series needs a `noise`, such as GaussianNoise(sd).")
    require_compatible(model, data.noise)
    method = standard_method(method, lambda: DME("moments"))
    forces = standard_forces(model, forces)
    return Setup(model, forces, data, standard_initial(model, initial), method)


def require_compatible(model: Model, noise: Noise | None) -> None:
    if noise is None:
        return
    assert isinstance(model, Diffusion)
    low, high = noise._states
    if model.domain[0] < low or model.domain[1] > high:
        raise ValueError(
            f"{type(noise).__name__} needs states in [{low:g}, {high:g}], but "
            f"{type(model).__name__} lives on {model._domain()}. Choose another noise."
        )


def require_success(setup: Setup, outcome: Outcome) -> Scalar:
    def explain(status: Status) -> str:
        model, forces, data, initial, _ = setup
        first = jnp.nanmin(data.t)[None]
        return name_culprit(status, model, forces, first, initial, outcome.reached)

    return raise_on_failure(outcome.value, outcome.status, explain)


@eqx.filter_jit
def evaluate(setup: Setup) -> Outcome:
    def run(setup: Setup) -> tuple[Outcome, Code]:
        value, status, reached = _series(setup)
        status = first_failure(status, unless(~jnp.isnan(value), Status.BAD_DATA))
        value = jnp.where(status == 0, value, -jnp.inf)
        return Outcome(value, status, lax.stop_gradient(reached)), status

    return contain_failure(run, setup)


def _series(setup: Setup) -> Outcome:
    model, forces, data, initial, method = setup
    rows = data._rows()

    def one(group: Any) -> tuple:
        recompute = rows.t.size > 2000
        return filter_rows(model, forces, initial, method, data.start, group, recompute)

    if len(rows.t) == 1:
        return Outcome(*one(jax.tree.map(lambda a: a[0], rows)))
    values, statuses, reached = jax.vmap(one)(rows)
    worst = jnp.argmax(statuses != 0)
    return Outcome(jnp.sum(values), statuses[worst], reached[worst])
