"""The `Ensemble` method and its solution."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import as_float
from ..._core.checks import require_count, require_key, suggest
from ..._core.devices import Devices, standard_devices
from ..._core.faults import PATHS
from ..._core.trees import replaced
from ..._core.types import ArrayLike, Flag, Pair, Scalar, Series, State, States
from ...laws import Law, Point, Samples
from ...processes import has_one_variable
from ...processes.stopped import Levels, Stopped
from ..base import Method, positive_setting, step_limit
from ..filter import Filter, FilterState
from ..passage import Exits
from ..paths.stepping import STEPS_TO_A_SAVE, Paths, Simulation, Stride
from ..problem import Problem
from ..solution import BesideDME, common_fields
from .particles import ParticleFilter
from .passage import exits_of_one, slopes_between

MAX_STATES = 100_000_000
MAX_KEPT_STATES = 500_000_000
_SCHEMES = ("second-order", "euler")
# A filter of several variables takes at least this many steps between two observations.
_JOINT_STEPS = 4


class Ensemble(Method):
    """Simulated paths. The same key gives the same result.

        ⟨f⟩ ≈ (1/n) Σ f(xᵢ),   with each xᵢ stepped by dx = a dt + g dW

    Choose it for a model of many variables, or for whole trajectories. In a likelihood the
    paths are the particles of a filter, which are steered towards each observation.

    Args:
        key: A JAX random key.
        paths: How many paths, or particles.
        scheme: `"second-order"` has a bias of order dt² and stays inside the domain.
            `"euler"` is Euler-Maruyama, reflected at an end that does not absorb.
        dt: The longest step. By default it follows the model's fastest rate. Either way
            it is shortened where reflection at an end needs that.
        keep_paths: Whether the solution holds every path at every save time. If not,
            its `expect`, `density`, `cdf` and `quantile` simulate the same paths again.
        max_steps: Between two save times. The default is about 10,000.
        devices: Those to divide the paths between, such as `jax.devices()`. The paths are
            the same as on one device. On several hosts, every process makes the call.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> problem = model, {"mu": 1.0, "beta": 1.0}, [0.0, 1.0, 2.0], dme.Point(0.0)
        >>> paths = dme.solve(*problem, method=dme.Ensemble(jax.random.key(0)))
        >>> print(abs(paths.mean[-1] - 0.865) < 3 * paths.standard_error[-1])
        True
    """

    # The key as plain numbers, which JAX's error checks can pass through.
    key_data: Array
    generator: str = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    dt: Scalar | None
    keep_paths: bool = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    devices: Devices | None = eqx.field(static=True)
    divides_gaps: ClassVar[bool] = False

    def __init__(
        self,
        key: PRNGKeyArray,
        paths: int = 10_000,
        *,
        scheme: str = "second-order",
        dt: ArrayLike | None = None,
        keep_paths: bool = False,
        max_steps: int | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        require_key(key)
        require_count(paths, "paths", 1, MAX_STATES)
        if scheme not in _SCHEMES:
            raise ValueError(f"Unknown scheme {scheme!r}. {suggest(scheme, _SCHEMES)}")
        self.key_data = jax.random.key_data(key)
        self.generator = str(jax.random.key_impl(key))
        self.paths = paths
        self.scheme = scheme
        self.devices = None if devices is None else standard_devices(devices)
        self.keep_paths = keep_paths
        self.max_steps = step_limit(max_steps)
        self.dt = None if dt is None else positive_setting(dt, "dt")

    @property
    def name_in_remedies(self) -> str:
        return PATHS

    def filter(self, problem: Problem) -> tuple[Filter, FilterState]:
        simulation = self._simulation(problem)
        is_joint = not has_one_variable(problem.forcing.model)
        key = simulation.key
        if problem.stream is not None:
            key = jax.random.fold_in(key, problem.stream)
        in_a_gap = _JOINT_STEPS if is_joint else STEPS_TO_A_SAVE
        own = replaced(simulation, key=key, in_a_gap=in_a_gap, is_joint=is_joint)
        filter = ParticleFilter(own)
        return filter, filter.start()

    def reseeded(self, number: int) -> "Ensemble":
        """The same settings, with other random numbers."""
        key = jax.random.fold_in(self._key(), number)
        return replaced(self, key_data=jax.random.key_data(key))

    def solve(self, problem: Problem, progress: bool) -> "EnsembleSolution":
        def record(t: Scalar, paths: Paths) -> tuple:
            x = paths.x
            summary = problem.forcing.at(t)[0].summarise(Samples(x))
            return summary, x if self.keep_paths else None

        end, (summaries, kept) = self._simulation(problem).run(record, progress)
        mean, variance, observables = summaries
        # Bessel's correction makes the variance of the paths an unbiased estimate.
        values = mean, variance * (self.paths / max(self.paths - 1, 1)), observables
        stats = {"num_steps": end.steps}
        fields = common_fields(problem, values, end.status, stats, end.t)
        return EnsembleSolution(
            **fields, paths=kept, _last=end.x, _method=self, _problem=problem
        )

    def exits(self, problem: Problem) -> Exits:
        """The share of paths that have stopped at each end, by each save time."""
        # A count of paths has no gradient, and zero would be a wrong one.
        message = "A first passage by Ensemble has no gradient. Use `FokkerPlanck`."
        problem = eqxi.nondifferentiable(problem, msg=message)
        domain = as_float(problem.forcing.model.domain)
        simulation = self._simulation(problem)

        def on_the_ends(x: States) -> Pair:
            return jnp.mean((x[:, None] == domain[None]).astype(x.dtype), axis=0)

        def mover(stride: Stride, x: States, spent: Pair) -> tuple[States, Pair]:
            """A step that adds up the time that the paths have spent on each end."""
            moved = simulation.moved(stride, x)
            return moved, spent + stride.h * (on_the_ends(x) + on_the_ends(moved)) / 2

        start = simulation.start()._replace(tally=jnp.zeros(2))
        end, reached = simulation.run(
            lambda _, a: on_the_ends(a.x), False, mover, start
        )
        density = slopes_between(problem.ts, reached)
        is_level = cast(Stopped, problem.forcing.model).levels.are_given
        variance = jnp.where(is_level[None], reached * (1 - reached), 0) / self.paths
        error = jnp.sqrt(jnp.max(variance, axis=1))
        last = Samples(end.x).nodes()
        return Exits(reached, density, error, None, end.tally, last, end.status, end.t)

    def exits_of(self, problem: Problem, variable: int | None, levels: Levels) -> Exits:
        """The same for one of several variables, or with None for what `mean` describes."""
        model, _ = problem.forcing.at(0.0)

        def number(x: State) -> Scalar:
            return model.leading_law(Point(x)).mean if variable is None else x[variable]

        return exits_of_one(self._simulation(problem), number, levels)

    def _key(self) -> PRNGKeyArray:
        return jax.random.wrap_key_data(self.key_data, impl=self.generator)

    def _simulation(self, problem: Problem) -> Simulation:
        """The paths to simulate for a problem, if they fit in memory."""
        key = self._key()
        size = self.paths * jax.eval_shape(lambda: problem.initial.sample(key, ())).size
        kept = size * len(problem.ts) * self.keep_paths
        if size > MAX_STATES or kept > MAX_KEPT_STATES:
            raise ValueError(
                f"{max(size, kept):,} states are over the limit of {MAX_STATES:,} at once, or "
                f"{MAX_KEPT_STATES:,} kept. Use fewer paths, or `keep_paths=False`."
            )
        in_a_gap = STEPS_TO_A_SAVE if self.divides_gaps else None
        steps = self.scheme, self.dt, self.max_steps, self.devices, in_a_gap
        return Simulation(problem, key, self.paths, *steps)


class DataEnsemble(Ensemble):
    """The paths behind `simulate`, which take many steps even in a short gap between times.

    One step's noise is bounded, and each increment of made-up data must look normal.
    """

    divides_gaps = True


class EnsembleSolution(BesideDME):
    """A `Solution` by `Ensemble`.

    Attributes:
        paths: Every state, shape (T, paths), or None without `keep_paths`.
    """

    paths: Float[Array, "T paths ..."] | None
    _last: States
    _method: Ensemble
    _problem: Problem
    _by_time: ClassVar[tuple[str, ...]] = ("paths", "_problem")

    @property
    def standard_error(self) -> Series:
        """The error of `mean` that comes from the finite number of paths."""
        return jnp.sqrt(self.variance / self._method.paths)

    def law_at(self, index: Any) -> Law:
        if self.paths is None:
            raise ValueError(
                "The paths were not kept, so there is no law at one time. Give Ensemble "
                "keep_paths=True."
            )
        return Samples(self.paths[index])

    def final_law(self) -> Law:
        return Samples(jnp.where(self.ok, self._last, jnp.nan))

    def each(self, question: Callable[[Law], Any]) -> Any:
        if self.paths is not None:
            return super().each(question)
        # The same key gives the same paths, so they are simulated again.
        simulation = self._method._simulation(self._problem)
        return simulation.run(lambda _, paths: question(Samples(paths.x)))[1]

    def may_absorb(self) -> Flag:
        problem = self._problem
        return jnp.any(problem.forcing.ends_absorb(problem.elapsed), axis=0)

    def uncertainty(self) -> Series:
        return self.standard_error

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"standard_error": self.standard_error}
