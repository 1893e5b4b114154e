"""The Markov chain on the integers that a diffusion approximates."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.checks import require_count
from ..._core.faults import CHAIN
from ..._core.precision import by_precision, float_type
from ..._core.status import Code, Status, fail_unless
from ..._core.trees import replaced
from ..._core.types import ArrayLike, Pair, Scalar, Values
from ...laws import Law, compiled
from ...processes import Process, parameter_status
from ...processes.protocols import HasBirthsAndDeaths
from ...schedules.base import Cursor
from ..base import positive_setting, step_limit
from ..filter import FilterState
from ..integrate import Attempt
from ..problem import Problem
from .cells import MAX_CELLS
from .chain import Chain, Placed
from .implicit import Masses, Rates, implicit_step, stage_times
from .masses import balanced_masses, masses_of
from .method import GridMethod

# The most probability that the largest state may hold.
_MOST_AT_THE_TOP = 1e-7
# No tighter `rtol` is chosen for the user.
_TIGHTEST = 1e-10
# Stands in for zero inside a logarithm, in float64 and in float32.
_NEARLY_ZERO = 1e-300, 1e-36


class BirthDeath(GridMethod):
    """The master equation for whole individuals, for a model that defines its rates.

        dpₙ/dt = bₙ₋₁ pₙ₋₁ + dₙ₊₁ pₙ₊₁ − (bₙ + dₙ) pₙ

    For `Island`, each individual gives birth at rate b = max((gamma + r)/2, r, 0) and
    dies at rate b − r + lam·n, and immigrants arrive at rate m. The drift is the
    diffusion's. The variance per unit time is gamma·n + m + lam·n² (for |r| <= gamma),
    where the diffusion has gamma·n alone, since every arrival and death is a random event.

    Forces as `initial` mean the chain's own stationary law. `density(x)` is the
    probability of the nearest integer.

    Args:
        largest: The largest population kept. Mass that gets near it is a failure.
        rtol: The error allowed in the distribution function, in each step.
        max_steps: Between two save times. The default is about 10,000.
        tolerance: As for `FokkerPlanck`. A plain call lowers `rtol` until it is met.

    Example:
        >>> problem = dme.Island(), {"r": 0.0, "lam": 1e-9, "m": 0.0}, [0.0, 2.0]
        >>> line = dme.solve(*problem, dme.Point(1), dme.BirthDeath(largest=50))
        >>> print(line.extinction_probability.round(3))  # t / (2 + t)
        [0.  0.5]
    """

    largest: int = eqx.field(static=True)

    def __init__(
        self,
        largest: int = 2000,
        *,
        rtol: ArrayLike = 1e-5,
        max_steps: int | None = None,
        tolerance: ArrayLike | None = None,
    ) -> None:
        require_count(largest, "largest", 8, MAX_CELLS)
        self.largest = largest
        self.max_steps = step_limit(max_steps)
        self.rtol = positive_setting(rtol, "rtol")
        self.tolerance = None
        if tolerance is not None:
            self.tolerance = positive_setting(tolerance, "tolerance")
        self.thinning = np.ones((), np.int32)

    @property
    def may_refine(self) -> bool:
        return True

    def finer(self, model: Process, excess: float) -> "BirthDeath | None":
        rtol = float(self.rtol) / max(16, 2 * excess)
        if not rtol > _TIGHTEST:
            return None
        return replaced(self, rtol=positive_setting(rtol, "rtol"))

    @property
    def name_in_remedies(self) -> str:
        return CHAIN

    def why_unsupported(self, model: Process) -> str | None:
        if isinstance(model, HasBirthsAndDeaths):
            return None
        return (
            f"{type(model).__name__} has no chain on the integers. BirthDeath is for "
            "Island; use `FokkerPlanck`."
        )

    def chain(self, problem: Problem) -> Chain:
        settings = problem.elapsed[-1], self.step_tolerance(), self.max_steps
        return Counts(problem.forcing, *settings, self.largest)


class Counts(Chain):
    """A cell for each whole number from 0 to `largest`."""

    largest: int = eqx.field(static=True)

    def grid(self, saved: Any = None) -> Array:
        return jnp.arange(self.largest + 1, dtype=float_type())

    def initial(self, problem: Problem) -> tuple[Placed, Code]:
        states = self.grid()
        if problem.from_forces and problem.start_forces is not None:
            model, _ = problem.forcing.at(0.0)
            births, deaths = cast(HasBirthsAndDeaths, model).births_and_deaths(
                problem.start_forces, states
            )
            p = balanced_masses(births[:-1], deaths[1:])
        else:
            p = masses_of(problem.initial, states[1:] - 0.5, states)
        return Placed(p), jnp.int32(0)

    def step(
        self, t0: Scalar, t1: Scalar, y: Placed, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, Placed]:
        def rates(t: Scalar) -> Rates:
            model, alpha = self.forcing.at(t, cursor)
            births, deaths = cast(HasBirthsAndDeaths, model).births_and_deaths(
                alpha, self.grid()
            )
            return Rates(births[:-1], deaths[1:], parameter_status(model, alpha))

        times = stage_times(t0, t1)
        table = jax.vmap(rates)(times)
        p, errors, slope = implicit_step(table, y.p, t1 - t0)
        error = jnp.max(jnp.abs(errors)) / self.tolerance()
        return self.attempt(Placed(p), error, table.status, times), Placed(slope)

    def edge_status(self, y: Placed) -> Code:
        return fail_unless(~(y.p[-1] > _MOST_AT_THE_TOP), Status.TRUNCATED)

    def law(self, state: FilterState) -> Law:
        return CountLaw(state.y.p)

    def atoms(self, law: Law) -> Pair:
        return jnp.stack([law.nodes()[1][0], jnp.zeros(())])

    def cell_states(self, state: FilterState) -> Masses:
        return jnp.maximum(self.grid(), by_precision(*_NEARLY_ZERO))


class CountLaw(Law):
    """The probability of each of 0, 1, 2, and so on."""

    masses: Masses
    is_discrete = True

    def nodes(self) -> tuple[Masses, Masses]:
        return jnp.arange(len(self.masses), dtype=float_type()), self.masses

    @compiled
    def density(self, x: Any) -> Values:
        return _look_up(self.masses, jnp.floor(x + 0.5), 0)

    @compiled
    def cdf(self, x: Any) -> Values:
        return _look_up(jnp.minimum(jnp.cumsum(self.masses), 1), jnp.floor(x), 1)

    @compiled
    def quantile(self, q: Any) -> Values:
        n = jnp.searchsorted(jnp.cumsum(self.masses), q)
        return jnp.minimum(n, len(self.masses) - 1).astype(float_type())


def _look_up(table: Masses, n: Values, above: float) -> Values:
    inside = table[jnp.clip(n, 0, len(table) - 1).astype(jnp.int32)]
    return jnp.where(n < 0, 0, jnp.where(n >= len(table), above, inside))
