"""The DME method."""

from typing import Any, cast, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._core.arrays import Scalar, as_argument, epsilon, require_positive, suggest
from ..._core.status import earliest_failure, first_failure
from ...models.projection import Closure
from ..base import Method, Problem, Series, require_count, summarised
from ..march import Position, begin, march, step_budget
from ..tracker import Tracker
from .flow import Flow
from .runge_kutta import ORDER, make_step
from .solution import DMESolution
from .start import starting_forces
from .tracker import DMETracker


class DME(Method):
    """Dynamic Maximum Entropy: the law keeps its stationary form, with effective forces.

    Args:
        closure: `"observables"` is the paper's equation, which keeps d⟨A⟩/dt right.
            `"moments"` keeps the powers of x right instead, and also exists under weak
            migration or mutation.
        rtol: The error allowed in each step, in standard deviations of the law. It
            is raised to what the precision allows.
        nodes: Quadrature nodes for each mode. The default suits the model.
        max_steps: The default is 4,096 and two for each knot of a schedule. In a
            likelihood it is 512 and the same, between two observations.
    """

    closure: Closure = eqx.field(static=True)
    rtol: Scalar
    nodes: int | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self,
        closure: str = "observables",
        *,
        rtol: ArrayLike = 1e-6,
        nodes: int | None = None,
        max_steps: int | None = None,
    ) -> None:
        if closure not in get_args(Closure):
            raise ValueError(
                f"Unknown closure {closure!r}. {suggest(closure, get_args(Closure))}"
            )
        if nodes is not None:
            require_count(nodes, "nodes", 16, 100_000)
        if max_steps is not None:
            require_count(max_steps, "max_steps", 1, 10_000_000)
        self.closure, self.nodes, self.max_steps = (
            cast(Closure, closure),
            nodes,
            max_steps,
        )
        self.rtol = as_argument(rtol, "rtol")
        require_positive(self.rtol, "rtol")

    def _solve(self, problem: Problem, progress: bool) -> DMESolution:
        drive, elapsed = problem.drive, problem.elapsed
        flow = Flow(drive, self.closure, self.nodes)
        position = self._begin(flow, problem)
        end, etas = self._march(flow, position, elapsed[-1], elapsed[-1], 4096, elapsed)

        def summarise(t: Scalar, eta: Array) -> Any:
            model, _ = drive.at(t)
            return model._summary(eta, self.nodes), eta / model.scale

        (*values, statuses), forces = jax.vmap(summarise)(elapsed, etas)
        status = first_failure(end.status, earliest_failure(statuses))
        unhealthy = elapsed[jnp.argmax(statuses != 0)]
        reached = jnp.where((end.status == 0) & (status != 0), unhealthy, end.t)
        common = summarised(problem, values, status, end.stats(), reached)
        forces = jnp.where(status == 0, forces, jnp.nan)
        return DMESolution(**common, effective_forces=forces, _closure=self.closure)

    def _tracker(self, problem: Problem) -> tuple[Tracker, Position]:
        flow = Flow(problem.drive, self.closure, self.nodes)
        return DMETracker(self, flow, problem.elapsed[-1]), self._begin(flow, problem)

    def _begin(self, flow: Flow, problem: Problem) -> Position:
        t, eta, status = starting_forces(flow, problem.initial, problem.elapsed)
        dt = jnp.where(t > 0, t / 4, problem.elapsed[-1] / 200)
        return begin(flow.drive, t, eta, dt, first_failure(problem.status, status))

    def _march(
        self,
        flow: Flow,
        position: Position,
        until: Scalar,
        span: Scalar,
        default_steps: int,
        saves: Series | None = None,
    ) -> tuple[Position, Float[Array, "T n"]]:
        """Carry the effective forces to `until`, saving them on the way."""
        totals = None
        if saves is not None:
            totals = jnp.where((saves <= position.t)[:, None], position.y[None, :], 0)
        return march(
            make_step(flow, jnp.maximum(self.rtol, 50 * epsilon()), saves),
            flow.drive,
            position,
            jnp.where(until < position.t, position.t, until),
            order=ORDER,
            longest=flow.drive.schedule._longest_step(span),
            max_steps=step_budget(self.max_steps, default_steps, flow.drive),
            totals=totals,
        )
