"""The function that a fit minimises.

    cost(raw) = − log L + roughness · ∫ slope² dt

`raw` is the vector of the unknowns, each mapped to the whole line. The cost and its
gradient are one compiled program. Everything else in the search is NumPy on the host, so
the likelihood is compiled only once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.arrays import as_argument
from ..._core.devices import Devices, map_blocks, standard_devices
from ..._core.precision import float_type
from ..._core.types import Scalar
from ...data import TimeSeries
from ...likelihoods.base import Likelihood
from ...likelihoods.setup import Outcome, Setup
from ...methods import Ensemble, Method
from ...schedules import PiecewiseConstant, PiecewiseLinear, Schedule, Spline, Step
from ...schedules.grouped import Grouped, for_row, grouped_in, without_names
from ...schedules.random import at_medians
from ..parameters.owners import owners_of
from ..parameters.unknowns import Unknowns, follow
from .scales import Scales
from .shares import for_compiling, shares_of

# A search often returns to a point that it has just tried, so this many results are kept.
_REMEMBERED = 64
# The roughness of a schedule without knots is summed over this many times.
_ROUGHNESS_TIMES = 257


class Evaluation(NamedTuple):
    """The cost at one point, with the likelihood's own value and status."""

    value: Any
    gradient: Any
    outcome: Outcome


@dataclasses.dataclass(frozen=True)
class Cost:
    """The cost of one fit by one method.

    Attributes:
        unknowns: What `raw` stands for.
        setup: The data, the method, and the values of whatever is not free.
        roughness: The weight of the penalty.
        devices: Those that share the groups, or None for the default.
        report: It is called with each new value, to show progress.
    """

    unknowns: Unknowns
    setup: Setup
    roughness: float = 0.0
    devices: Devices | None = None
    report: Callable[[float], None] | None = None

    def __call__(self, raw: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient. Where the method fails they are infinity and zero."""
        value, gradient, _ = self.attempt(raw)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient.astype(float)
        return np.inf, np.zeros(len(gradient))

    def attempt(self, raw: np.ndarray) -> Evaluation:
        """The evaluation as the method gave it, which says why it failed if it did."""
        key = raw.tobytes()
        if key not in self._recent:
            self._recent[key] = self._evaluate(raw.astype(float_type()))
            if self.report:
                self.report(float(self._recent[key].value))
            if len(self._recent) > _REMEMBERED:
                del self._recent[next(iter(self._recent))]
        return self._recent[key]

    @property
    def is_noisy(self) -> bool:
        """Whether a particle filter estimates it, so that it is rough."""
        return isinstance(self.setup.method, Ensemble) and isinstance(
            self.setup.data, TimeSeries
        )

    def by(self, method: Method) -> "Cost":
        """The same cost, computed by another method."""
        return dataclasses.replace(self, setup=self.setup._replace(method=method))

    def setup_at(self, raw: Any) -> Setup:
        """The setup with the values that `raw` stands for."""
        return self.unknowns.decode(raw, self.setup)

    def units_at(self, raw: np.ndarray) -> np.ndarray:
        """A first guess at the change of each entry that counts as large."""
        t = np.asarray(self.setup.data.t)
        return self.unknowns.units(raw, float(np.nanmax(t) - np.nanmin(t)))

    def roughness_slopes(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian of the roughness, as if the values were linear in `raw`."""
        unknowns, _, setup, _ = self.arguments
        values = as_argument(unknowns.to_values(raw))
        slope, curvature = map(np.float64, _roughness_slopes(values, unknowns, setup))
        stretches = unknowns.stretches(raw)
        return slope * stretches, curvature * np.outer(stretches, stretches)

    @functools.cached_property
    def scales(self) -> Scales:
        """How each entry of `raw` stands for its unknown."""
        is_linear = self.setup.model.parameter_map is None
        flags = [
            (*item.range.bounded, is_linear and item.path[0] in ("forces", "initial"))
            for item in self.unknowns.items
            for _ in range(item.size)
        ]
        return Scales(*np.array(flags).T)

    @functools.cached_property
    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the Hessian is known to be zero, as `owners_of` describes it."""
        return owners_of(self.unknowns, self.setup)

    @functools.cached_property
    def arguments(self) -> tuple:
        """The arguments of `cost_of` that follow `raw`."""
        # Padding adds rows to the data, which an unknown with an entry for each row lacks.
        of_data = [item for item in self.unknowns.items if item.path[0] == "data"]
        may_pad = all(item.levels or not item.shape for item in of_data)
        likelihood, setup = for_compiling(self.setup, may_pad)
        roughness = as_argument(self.roughness) if self.roughness else None
        return self.unknowns, likelihood, without_names(setup), roughness

    @functools.cached_property
    def _on_device(self) -> tuple:
        """`arguments` with their arrays on the device, to spare each call the transfer."""
        arrays, rest = eqx.partition(self.arguments, eqx.is_array)
        return eqx.combine(jax.device_put(arrays), rest)

    @functools.cached_property
    def _shares(self) -> list:
        _, likelihood, setup, _ = self.arguments
        return shares_of(likelihood, setup, standard_devices(self.devices))

    @functools.cached_property
    def _recent(self) -> dict[bytes, Evaluation]:
        return {}

    def _evaluate(self, raw: np.ndarray) -> Evaluation:
        """Run the compiled program, on all the data at once or on each share of them."""
        if not self._shares:
            return jax.tree.map(np.asarray, _of_all(raw, *self._on_device))
        *arguments, roughness = self.arguments
        if roughness is not None:  # Each share adds its part of the penalty.
            roughness = as_argument(roughness / len(self._shares))
        common = raw, *arguments, roughness
        devices = standard_devices(self.devices)
        is_compiled = bool(self._recent)
        parts = list(map_blocks(_of_share, common, self._shares, devices, is_compiled))
        failed = [part for part in parts if part.outcome.status]
        return failed[0] if failed else jax.tree.map(lambda *a: sum(a), *parts)


def cost_of(
    raw: Any, unknowns: Unknowns, likelihood: Likelihood, setup: Setup, roughness: Any
) -> tuple[Scalar, Outcome]:
    """The cost, as JAX traces it. Where the method fails, its gradient may be NaN."""
    setup = unknowns.decode(raw, setup)
    outcome = likelihood.total(setup)
    penalty = 0 if roughness is None else roughness * _roughness_of(unknowns, setup)
    return penalty - outcome.value, outcome._replace(terms=None)


def _with_gradient(*args: Any) -> Evaluation:
    (value, outcome), gradient = jax.value_and_grad(cost_of, has_aux=True)(*args)
    return Evaluation(value, gradient, outcome)


# With its gradient, the cost takes as much room in the cache as two solves.
_of_all = cache.jit(_with_gradient, size=2.0)


def _of_share(common: tuple, share: Any) -> Evaluation:
    """The cost of one share of the groups. `common` has the arguments of `cost_of`."""
    raw, unknowns, likelihood, setup, roughness = common
    likelihood, setup = likelihood.with_share(setup, share)
    return _with_gradient(raw, unknowns, likelihood, setup, roughness)


@cache.small_jit
def _roughness_slopes(values: Any, unknowns: Unknowns, setup: Setup) -> tuple:
    def roughness(values: Any) -> Scalar:
        return _roughness_of(unknowns, unknowns.place(setup, values))

    return jax.grad(roughness)(values), jax.hessian(roughness)(values)


def _roughness_of(unknowns: Unknowns, setup: Setup) -> Scalar:
    """The total roughness of the schedules that have a free value."""
    total = jnp.zeros(())
    for path in dict.fromkeys(item.path[:2] for item in unknowns.items):
        is_one_schedule = path[0] == "forces" and not isinstance(setup.forces, dict)
        schedule = follow(setup, path[:1] if is_one_schedule else path)
        total += _roughness(schedule, setup.data.t)
    return total


def _roughness(schedule: Any, t: Any) -> Any:
    """∫ slope² dt, or the sum of the squared jumps. `t` has the times of the data."""
    schedule = at_medians(schedule)
    if isinstance(schedule, Grouped):
        each = eqx.filter_vmap(lambda own: as_argument(_roughness(own, t)))
        return sum(jnp.sum(each(kind)) for kind in schedule.kinds)
    if isinstance(schedule, Step):
        return jnp.sum((schedule.after - schedule.before) ** 2)
    if isinstance(schedule, PiecewiseConstant):
        return jnp.sum(jnp.diff(schedule.values, axis=0) ** 2)
    if isinstance(schedule, PiecewiseLinear | Spline):
        return _squared_slope(schedule.times, schedule.values)
    if not isinstance(schedule, Schedule):
        return 0.0
    inner = grouped_in(schedule)
    if not inner:
        times = jnp.linspace(jnp.nanmin(t), jnp.nanmax(t), _ROUGHNESS_TIMES)
        return _squared_slope(times, schedule(times))
    # A schedule with a `ByGroup` inside it, such as a response to each group's own
    # covariate, gets the mean over the rows of the data.
    rows = jnp.arange(len(inner[0].places))
    return jnp.mean(jax.vmap(lambda row: _roughness(for_row(schedule, row), t))(rows))


def _squared_slope(times: Any, values: Any) -> Scalar:
    """∫ slope² dt of the straight lines between these knots."""
    rises = jnp.diff(values.reshape(len(times), -1), axis=0)
    return jnp.sum(rises**2 / jnp.diff(times)[:, None])
