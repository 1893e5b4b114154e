"""The function that a fit minimises."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.arrays import as_argument
from ..._core.devices import Devices, map_blocks, standard_devices
from ..._core.precision import float_type
from ..._core.types import Scalar
from ...likelihoods.base import Likelihood
from ...likelihoods.evaluate import contained
from ...likelihoods.setup import Outcome, Setup, differs_by_group
from ...methods import TransitionMatrices
from ...schedules import PiecewiseConstant, PiecewiseLinear, Schedule, Spline, Step
from ...schedules.grouped import Grouped, for_row, grouped_in, without_names
from ..parameters.owners import owners_of
from ..parameters.unknowns import Unknowns, follow
from .scales import Objective, Scales
from .shares import for_compiling, shares_of

# A search compares a few points and then goes on from one, so the latest are kept.
_REMEMBERED = 64
# The roughness of a schedule without knots is summed over this many times.
_ROUGHNESS_TIMES = 257
# With its gradient, the cost is a program of about this many solves.
_SIZE = 2.0


@dataclasses.dataclass(frozen=True)
class Cost:
    """Minus the log-likelihood, plus the roughness penalty, of an unconstrained vector."""

    unknowns: Unknowns
    setup: Setup
    roughness: float = 0.0
    devices: Devices | None = None

    def __call__(self, raw: np.ndarray) -> tuple[float, np.ndarray]:
        return _finite(self.attempt(raw))

    @property
    def scales(self) -> Scales:
        return self._scales

    @functools.cached_property
    def _scales(self) -> Scales:
        linear = self.setup.model.parameter_map is None
        flags = [
            (*item.range.bounded, linear and item.path[0] in ("forces", "initial"))
            for item in self.unknowns.items
            for _ in range(item.size)
        ]
        return Scales._make((*np.array(flags).T, *owners_of(self.unknowns, self.setup)))

    def attempt(self, raw: np.ndarray) -> tuple[tuple[Any, Outcome], Any]:
        """The value, the likelihood's outcome, and the gradient."""
        key = raw.tobytes()
        if key not in self._last:
            self._last[key] = self._summed(raw, self._shares)
            if len(self._last) > _REMEMBERED:
                del self._last[next(iter(self._last))]
        return self._last[key]

    def _summed(self, raw: np.ndarray, shares: list) -> tuple[tuple[Any, Outcome], Any]:
        raw = raw.astype(float_type())
        if not shares:
            return _unpacked(np.asarray(_of_all(raw, *self._on_device)))
        unknowns, likelihood, setup, roughness = self.arguments
        if roughness is not None:
            roughness = as_argument(roughness / len(self._shares))
        results = map_blocks(
            _of_share,
            (raw, unknowns, likelihood, setup, roughness),
            shares,
            standard_devices(self.devices),
            warm=bool(self._last),
        )
        rows = np.stack(list(results))
        total = rows.sum(axis=0)
        total[2:4] = rows[np.argmax(rows[:, 2] != 0), 2:4]  # the first failure
        return _unpacked(total)

    def of_a_few_groups(self) -> Objective | None:
        """A cheap likeness, if there are many groups."""
        is_alike = not differs_by_group(self.setup)
        is_on_nodes = isinstance(self.setup.method, TransitionMatrices)
        has_many = is_alike and not is_on_nodes and len(self._shares) >= 4
        return _Sampled(self) if has_many else None

    @functools.cached_property
    def _last(self) -> dict:
        return {}

    @functools.cached_property
    def _shares(self) -> list:
        _, likelihood, setup, _ = self.arguments
        return shares_of(likelihood, setup, standard_devices(self.devices))

    @functools.cached_property
    def _on_device(self) -> tuple:
        """`arguments`, whose arrays need no transfer at each call."""
        arrays, rest = eqx.partition(self.arguments, eqx.is_array)
        return eqx.combine(jax.device_put(arrays), rest)

    @functools.cached_property
    def arguments(self) -> tuple:
        """Those of `cost_of`, after the first."""
        # An unknown with an entry for each row would have to grow with the data.
        items = self.unknowns.items
        may_pad = not any(
            a.path[0] == "data" and a.shape and not a.levels for a in items
        )
        likelihood, setup = for_compiling(self.setup, may_pad)
        roughness = as_argument(self.roughness) if self.roughness else None
        return self.unknowns, likelihood, without_names(setup), roughness

    def penalty_hessian(self, raw: np.ndarray) -> np.ndarray:
        def penalty(raw: Any) -> Scalar:
            setup = self.unknowns.decode(raw, self.setup)
            return self.roughness * roughness_of(self.unknowns, setup)

        hessian = jax.jit(jax.hessian(penalty))(raw.astype(float_type()))
        return np.asarray(hessian, float)


@dataclasses.dataclass(frozen=True)
class _Sampled:
    """The cost of the first share of the groups, scaled up to all of them."""

    whole: Cost

    def __call__(self, raw: np.ndarray) -> tuple[float, np.ndarray]:
        shares = self.whole._shares
        value, gradient = _finite(self.whole._summed(raw, shares[:1]))
        return value * len(shares), gradient * len(shares)

    @property
    def scales(self) -> Scales:
        return self.whole.scales


def _of_share(shared: tuple, share: Any) -> jax.Array:
    raw, unknowns, likelihood, setup, roughness = shared
    return _packed(raw, unknowns, *likelihood.with_share(setup, share), roughness)


def _packed(raw: Any, *arguments: Any) -> jax.Array:
    """The cost, the outcome and the gradient in one array, for one transfer."""
    with_gradient = jax.value_and_grad(cost_of, has_aux=True)
    (value, outcome), gradient = with_gradient(raw, *arguments, is_contained=False)
    head = jnp.stack([a.astype(raw.dtype) for a in (value, *outcome)])
    return jnp.concatenate([head, gradient])


_of_all = cache.jit(_packed, _SIZE)


def _unpacked(row: np.ndarray) -> tuple[tuple[Any, Outcome], Any]:
    outcome = Outcome._make((row[1], row[2].astype(np.int32), row[3]))
    return (row[0], outcome), row[4:]


def _finite(result: tuple) -> tuple[float, np.ndarray]:
    (value, _), gradient = result
    if np.isfinite(value) and np.isfinite(gradient).all():
        return float(value), gradient.astype(float)
    return np.inf, np.zeros(len(gradient))


def cost_of(
    raw: Any,
    unknowns: Unknowns,
    likelihood: Likelihood,
    setup: Setup,
    roughness: Any,
    is_contained: bool = True,
) -> tuple[Scalar, Outcome]:
    """Containing a failure's NaN slopes takes time to trace, which `Cost` need not spend."""
    setup = unknowns.decode(raw, setup)
    outcome = contained(likelihood, setup) if is_contained else likelihood.total(setup)
    penalty = 0 if roughness is None else roughness * roughness_of(unknowns, setup)
    return penalty - outcome.value, outcome


def roughness_of(unknowns: Unknowns, setup: Setup) -> Scalar:
    """Of every free schedule: ∫ slope² dt, or the sum of its squared jumps."""
    total = jnp.zeros(())
    for path in dict.fromkeys(item.path[:2] for item in unknowns.items):
        whole = path[0] == "forces" and not isinstance(setup.forces, dict)
        schedule = follow(setup, path[:1] if whole else path)
        total += _roughness(schedule, setup.data.t)
    return total


def _roughness(schedule: Any, t: Any) -> Any:
    if isinstance(schedule, Grouped):
        each = eqx.filter_vmap(
            lambda own: jnp.asarray(_roughness(own, t), float_type())
        )
        return sum(jnp.sum(each(kind)) for kind in schedule.kinds)
    if isinstance(schedule, Step):
        return jnp.sum((schedule.after - schedule.before) ** 2)
    if isinstance(schedule, PiecewiseConstant):
        return jnp.sum(jnp.diff(schedule.values, axis=0) ** 2)
    if isinstance(schedule, PiecewiseLinear | Spline):
        return _squared_slope(schedule.times, schedule.values)
    if not isinstance(schedule, Schedule):
        return 0.0
    times = jnp.linspace(jnp.nanmin(t), jnp.nanmax(t), _ROUGHNESS_TIMES)
    inner = grouped_in(schedule)
    if not inner:
        return _squared_slope(times, schedule(times))
    # Such as a response to each group's own covariate: the mean over the data's rows.
    rows = jnp.arange(len(inner[0].places))
    return jnp.mean(jax.vmap(lambda row: _roughness(for_row(schedule, row), t))(rows))


def _squared_slope(times: Any, values: Any) -> Scalar:
    rises = jnp.diff(values.reshape(len(times), -1), axis=0)
    return jnp.sum(rises**2 / jnp.diff(times)[:, None])
