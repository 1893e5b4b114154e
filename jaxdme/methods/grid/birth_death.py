"""The chain of `BirthDeath`, with a node for each whole number, and its law."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core.precision import by_precision, float_type
from ..._core.status import Code, Status, fail_unless
from ..._core.types import Pair, Points, Scalar, Values, Vector
from ...laws import Law, compiled
from ...processes import parameter_status
from ...schedules.base import Cursor
from ..filter import FilterState
from ..integrate import Attempt
from ..problem import Problem
from .chain import Chain, GridState, masses_of
from .implicit import Masses, Rates, implicit_step, stage_times

# The most probability that the largest state may hold.
_MOST_AT_THE_TOP = 1e-7


class Counts(Chain):
    """A node for each whole number from 0 to `largest`, with the model's own rates."""

    largest: int = eqx.field(static=True)

    def grid(self, saved: Any = None) -> Points:
        return jnp.arange(self.largest + 1, dtype=float_type())

    def initial(self, problem: Problem) -> tuple[GridState, Code]:
        if problem.from_forces and problem.start_forces is not None:
            # Forces stand for the chain's own stationary law, and not the diffusion's.
            rates = self._rates(self.forcing.at(0.0)[0], problem.start_forces)
            return GridState(rates.stationary_masses()), jnp.int32(0)
        n = self.grid()
        return GridState(masses_of(problem.initial, n[1:] - 0.5, n)), jnp.int32(0)

    def step(
        self, t0: Scalar, t1: Scalar, y: GridState, cursor: Cursor, wanted: Scalar
    ) -> tuple[Attempt, GridState]:
        times = stage_times(t0, t1)
        table = jax.vmap(lambda t: self._rates(*self.forcing.at(t, cursor)))(times)
        p, errors, slope = implicit_step(table, y.p, t1 - t0)
        error = jnp.max(jnp.abs(errors)) / self.tolerance()
        return self.attempt(GridState(p), error, table.status, times), GridState(slope)

    def edge_status(self, y: GridState) -> Code:
        return fail_unless(~(y.p[-1] > _MOST_AT_THE_TOP), Status.TRUNCATED)

    def law(self, state: FilterState) -> Law:
        return CountLaw(state.y.p)

    def atoms(self, law: "CountLaw") -> Pair:
        return jnp.stack([law.masses[0], jnp.zeros(())])

    def cell_states(self, state: FilterState) -> Points:
        # An observation may take the logarithm of a state, so zero is raised a little.
        return jnp.maximum(self.grid(), by_precision(1e-300, 1e-36))

    def _rates(self, model: Any, alpha: Vector) -> Rates:
        births, deaths = model.births_and_deaths(alpha, self.grid())
        return Rates(births[:-1], deaths[1:], parameter_status(model, alpha))


class CountLaw(Law):
    """The probability of each of 0, 1, 2, and so on."""

    masses: Masses
    is_discrete = True

    def nodes(self) -> tuple[Points, Masses]:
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
    """`table[n]`; or 0 for a negative n, and `above` for one past the table's end."""
    inside = table[jnp.clip(n, 0, len(table) - 1).astype(jnp.int32)]
    return jnp.where(n < 0, 0, jnp.where(n >= len(table), above, inside))
