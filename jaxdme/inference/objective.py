"""The function that a fit minimises."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Scalar, as_argument, float_type
from .._core.devices import Devices, map_blocks, standard_devices, worker_count
from ..schedules import Schedule, Step
from ..schedules.piecewise import PiecewiseConstant, PiecewiseLinear, Spline
from .data import TimeSeries
from .likelihood import evaluate
from .optimiser import Objective
from .setup import Outcome, Setup
from .unknowns import Unknowns, follow


@dataclasses.dataclass(frozen=True)
class Cost:
    """Minus the log-likelihood, plus the roughness penalty, of an unconstrained vector."""

    unknowns: Unknowns
    setup: Setup
    roughness: float = 0.0
    devices: Devices | None = None

    def __call__(self, raw: np.ndarray) -> tuple[float, np.ndarray]:
        return _finite(self.attempt(raw))

    def attempt(self, raw: np.ndarray) -> tuple[tuple[Any, Outcome], Any]:
        """The value, the likelihood's outcome, and the gradient."""
        key = raw.tobytes()
        if key not in self._last:
            result = self._summed(raw, self._shares)
            self._last.clear()
            self._last[key] = result
        return self._last[key]

    def _summed(self, raw: np.ndarray, shares: list) -> tuple[tuple[Any, Outcome], Any]:
        unknowns, setup, roughness = self._arguments
        raw = raw.astype(float_type())
        if not shares:
            return jax.device_get(_value_and_gradient(raw, *self._arguments))
        if roughness is not None:
            roughness = as_argument(roughness / len(self._shares))
        results = map_blocks(
            _of_share,
            (raw, unknowns, setup, roughness),
            shares,
            standard_devices(self.devices),
            warm=bool(self._last),
        )
        (values, outcomes), gradients = jax.tree.map(lambda *a: np.stack(a), *results)
        worst = np.argmax(outcomes.status != 0)
        outcome = Outcome(
            outcomes.value.sum(), outcomes.status[worst], outcomes.reached[worst]
        )
        return (values.sum(), outcome), gradients.sum(axis=0)

    def rough(self) -> Objective | None:
        """A cheap likeness, from a few of many groups."""
        if len(self._shares) < 4:
            return None

        def scaled(raw: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = _finite(self._summed(raw, self._shares[:1]))
            return value * len(self._shares), gradient * len(self._shares)

        return scaled

    @functools.cached_property
    def _last(self) -> dict:
        return {}

    @functools.cached_property
    def _shares(self) -> list[np.ndarray]:
        """The groups' rows, in parts of one shape for the cores or devices to take."""
        data, devices = self.setup.data, standard_devices(self.devices)
        if not isinstance(data, TimeSeries):
            return []
        members = np.asarray(data._members)
        if data.noise is None:
            # An exact series is vectorised already, and every part needs a transition.
            seen = (members >= 0) & ~np.isnan(np.asarray(data.x)[members])
            members = members[(seen.sum(axis=1) > 1) & (len(devices) > 1)]
        if len(members) < 2:
            return []
        # Few enough to stay in a CPU's cache; elsewhere, enough to fill the device.
        at_once = 8 if devices[0].platform == "cpu" else 4096
        workers = worker_count(devices)
        count = min(workers * -(-len(members) // (workers * at_once)), len(members))
        padded = np.pad(
            members, ((0, -len(members) % count), (0, 0)), constant_values=-1
        )
        return [padded[i::count] for i in range(count)]

    @functools.cached_property
    def _arguments(self) -> tuple:
        return self.arguments()

    def arguments(self) -> tuple:
        setup = self.setup
        if isinstance(setup.data, TimeSeries):
            setup = setup._replace(data=setup.data._unlabelled())
        return (
            self.unknowns,
            setup,
            as_argument(self.roughness) if self.roughness else None,
        )

    def penalty_hessian(self, raw: np.ndarray) -> np.ndarray:
        def penalty(raw: Any) -> Scalar:
            return self.roughness * roughness_of(
                self.unknowns, self.unknowns.decode(raw, self.setup)
            )

        return np.asarray(
            jax.jit(jax.hessian(penalty))(raw.astype(float_type())), float
        )


def _of_share(shared: tuple, members: Any) -> tuple:
    raw, unknowns, setup, roughness = shared
    setup = eqx.tree_at(lambda s: s.data._members, setup, members)
    return _value_and_gradient(raw, unknowns, setup, roughness)


def _finite(result: tuple) -> tuple[float, np.ndarray]:
    (value, _), gradient = result
    if np.isfinite(value) and np.isfinite(gradient).all():
        return float(value), gradient.astype(float)
    return np.inf, np.zeros(len(gradient))


def cost_of(
    raw: Any, unknowns: Unknowns, setup: Setup, roughness: Any
) -> tuple[Scalar, Outcome]:
    setup = unknowns.decode(raw, setup)
    outcome = evaluate(setup)
    penalty = 0 if roughness is None else roughness * roughness_of(unknowns, setup)
    return penalty - outcome.value, outcome


_value_and_gradient = eqx.filter_jit(jax.value_and_grad(cost_of, has_aux=True))


def roughness_of(unknowns: Unknowns, setup: Setup) -> Scalar:
    """Of every free schedule: ∫ slope² dt, or the sum of its squared jumps."""
    total = jnp.zeros(())
    for path in dict.fromkeys(item.path[:2] for item in unknowns.items):
        schedule = follow(
            setup,
            path if isinstance(setup.forces, dict) or path[0] != "forces" else path[:1],
        )
        if isinstance(schedule, Step):
            total += jnp.sum((schedule.after - schedule.before) ** 2)
        elif isinstance(schedule, PiecewiseConstant):
            total += jnp.sum(jnp.diff(schedule.values, axis=0) ** 2)
        elif isinstance(schedule, PiecewiseLinear | Spline):
            total += _squared_slope(schedule.times, schedule.values)
        elif isinstance(schedule, Schedule):
            times = jnp.linspace(
                jnp.nanmin(setup.data.t), jnp.nanmax(setup.data.t), 257
            )
            total += _squared_slope(times, schedule(times))
    return total


def _squared_slope(times: Any, values: Any) -> Scalar:
    rises = jnp.diff(values.reshape(len(times), -1), axis=0)
    return jnp.sum(rises**2 / jnp.diff(times)[:, None])
