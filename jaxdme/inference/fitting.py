"""Maximum likelihood."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Scalar, by_precision, float_type
from ..methods import Method
from ..methods.drive import Forces
from ..methods.initial import Initial
from ..models import Model
from .diagnosis import diagnose
from .likelihood import Outcome, Setup, evaluate, require_success, standard_setup
from .optimiser import minimise
from .result import Fit
from .unknowns import Bounds, Unknowns, find_unknowns, with_array_values


def fit(
    model: Model,
    forces: Forces,
    data: Any,
    free: Iterable[str] | None = None,
    initial: Initial = None,
    method: Method | None = None,
    *,
    bounds: Bounds | None = None,
    max_iterations: int = 500,
) -> Fit:
    """Estimate parameters by maximum likelihood, starting from the values given."""
    setup = standard_setup(model, forces, data, initial, method)
    if eqx.is_array(setup.forces):
        setup = setup._replace(forces=model.parameters(setup.forces))
    unknowns = find_unknowns(setup, free, bounds)
    setup = with_array_values(unknowns, setup)
    start = unknowns.encode(setup)

    def attempt(raw: np.ndarray) -> tuple[Outcome, np.ndarray]:
        return _value_and_gradient(raw.astype(float_type()), unknowns, setup)

    def objective(raw: np.ndarray) -> tuple[float, np.ndarray]:
        outcome, gradient = jax.device_get(attempt(raw))
        if np.isfinite(outcome.value) and np.isfinite(gradient).all():
            return -float(outcome.value), -gradient.astype(float)
        return np.inf, np.zeros_like(raw)

    require_success(setup, attempt(start)[0])
    free_range = np.array([allowed.is_line for allowed in unknowns.ranges()])
    units = np.where(
        free_range & (start != 0),
        np.abs(start) * (1 + 1e-9),
        np.where(free_range, 0.1, 1),
    )
    tolerance = by_precision(1e-6, 1e-3)
    point = minimise(
        objective, start, units, tolerance=tolerance, max_iterations=max_iterations
    )
    covariance, warnings = diagnose(objective, point, unknowns)
    best = unknowns.decode(point.raw, setup)
    return Fit(
        best, unknowns, point.raw, covariance, -point.value, point.converged, warnings
    )


@eqx.filter_jit
def _value_and_gradient(raw: Any, unknowns: Unknowns, setup: Setup) -> tuple:
    def value(raw: jnp.ndarray) -> tuple[Scalar, Outcome]:
        outcome = evaluate(unknowns.decode(raw, setup))
        return outcome.value, outcome

    gradient, outcome = jax.grad(value, has_aux=True)(raw)
    return outcome, gradient
