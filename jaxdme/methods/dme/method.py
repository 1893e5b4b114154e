"""The `DME` method: its settings, and how a solve and a filter are put together.

The process decides which `Equation` is used. That equation turns the initial law into a
state, a `Task` integrates it, and the equation turns the saved states into a solution.
"""

import dataclasses
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp

from ..._core.arrays import as_float
from ..._core.checks import require_count, suggest
from ..._core.faults import MOMENTS, PAPER
from ..._core.kernel import as_one_kernel
from ..._core.status import first_failure
from ..._core.trees import derivative_order, replaced
from ..._core.types import ArrayLike, Scalar
from ...families import Closure
from ...laws import Point
from ...models import Diffusion, Metapopulation, Model
from ...processes import has_one_variable
from ...processes.parameters import require_constant
from ..base import Method, more_steps, positive_setting, step_limit
from ..filter import Filter, FilterState
from ..forcing import Forcing
from ..integrate import initial_state, step_budget
from ..problem import Problem
from ..solution import Solution
from .base import Equation, span_of
from .corrected import CorrectedEquation
from .equation import ForceEquation
from .integrator import DMEFilter, run
from .network import NetworkEquation
from .normal import NormalEquation
from .task import Task

# The defaults of `max_steps`: for a solve, for one with an `order`, and for a filter's gap.
_STEPS = 4096
_STEPS_CORRECTED = 16384
_STEPS_IN_A_GAP = 512
# An implicit step lands on every save time, so up to this many of those add to the default.
_MOST_LANDINGS = 20_000
# The first step tried, as a share of the span. The controller soon corrects it.
_FIRST_STEP = 1 / 200


class DME(Method):
    """Dynamic Maximum Entropy: the law keeps its stationary form, with effective forces.

        u(x, t) ≈ exp(s α*(t)·A(x)) / (Z g²),   s C(α*) dα*/dt = B(α*) (α(t) − α*)

    C is `Model.covariance` and B is `Model.mobility`. The method is that of Boďová,
    Szép and Barton, "Dynamic Maximum Entropy provides accurate approximation of
    structured population dynamics". Choose it for speed, and check it with `order`.

    Args:
        closure: `"observables"` is the paper's equation, which keeps d⟨A⟩/dt right.
            `"moments"` keeps the powers of x right instead, and also exists under weak
            migration or mutation.
        order: The degree of a polynomial correction, which also estimates DME's error;
            6 to 10 is usual. `"auto"` takes the lowest that meets `tolerance`.
        rtol: The error allowed in each step, in standard deviations of the law. It
            is raised to what the precision allows.
        tolerance: For `order="auto"`, the error allowed in the mean and the standard
            deviation, over the larger of the two. The default is 1e-4.
        nodes: Quadrature nodes for each mode. The default suits the model.
        max_steps: The default is 4,096 (16,384 with `order`; 512 between two
            observations in a likelihood), and two more for each knot and save time. A plain
            `solve` that runs out of them on its way tries again with more.
        family: The laws to project a process of one variable on: a `Family`, or any
            `Diffusion` for its stationary laws. The default is the model's own. An `SDE`
            gets normal laws on the line, gamma and log-normal ones and those between on
            a half line, and beta laws on an interval. With several variables it gets
            normal laws of their logarithms, their logits or themselves.
        solver: Any of diffrax's for ordinary differential equations, explicit or implicit.
            With it or an `adjoint`, `diffrax.diffeqsolve` takes the steps. The default is a
            faster loop of our own, which turns implicit where the equation is stiff.
        adjoint: diffrax's `RecursiveCheckpointAdjoint()`, for reverse mode, which is the
            default with a `solver`; `ForwardMode()`; or `DirectAdjoint()`, for both.
        pairs: For a `Metapopulation`, whether to carry the covariance of every pair of
            islands. That is more accurate, and costs the square of their number or more. The
            default is to do so for up to 32.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> problem = model, {"mu": 1.0, "beta": 1.0}, [0.0, 1.0, 2.0], dme.Point(0.0)
        >>> solution = dme.solve(*problem, method=dme.DME())
        >>> print(f"{model.parameters(solution.effective_forces)['mu'][-1]:.3f}")
        0.865
    """

    closure: Closure = eqx.field(static=True, default="observables")
    order: int | Literal["auto"] | None = eqx.field(static=True, default=None)
    rtol: ArrayLike = 1e-6
    _: dataclasses.KW_ONLY
    tolerance: ArrayLike | None = None
    nodes: int | None = eqx.field(static=True, default=None)
    max_steps: int | None = eqx.field(static=True, default=None)
    family: Diffusion | None = None
    solver: Any = eqx.field(static=True, default=None)
    adjoint: Any = eqx.field(static=True, default=None)
    pairs: bool | None = eqx.field(static=True, default=None)
    # The order of the derivatives that a filter's steps must suit; see `for_derivatives`.
    _derivatives: Scalar | None = eqx.field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        """Check the settings, and make the tolerances arrays, so that they compile nothing."""
        closure, family = self.closure, self.family
        if self.pairs not in (None, True, False):
            raise TypeError(f"pairs must be True or False, not {self.pairs!r:.40}.")
        if self.solver is not None or self.adjoint is not None:
            from .by_diffrax import require_usable

            require_usable(self.solver, self.adjoint)
        if isinstance(family, Diffusion):
            require_constant(family)
        elif family is not None:
            raise TypeError(
                "family must be Family(observables, domain) or a Diffusion such as "
                f"Island(), not {family!r:.60}."
            )
        if hasattr(closure, "term_structure"):
            raise TypeError(
                "DME's first argument is its closure. Write DME(solver=...)."
            )
        if closure not in (known := get_args(Closure)):
            raise ValueError(f"Unknown closure {closure!r}. {suggest(closure, known)}")
        if self.nodes is not None:
            require_count(self.nodes, "nodes", 16, 100_000)
        if self.order == "auto":
            tolerance = 1e-4 if self.tolerance is None else self.tolerance
            self.tolerance = positive_setting(tolerance, "tolerance")
        elif self.tolerance is not None:
            raise ValueError(
                '`tolerance` is for `order="auto"`. For the time steps, set `rtol`.'
            )
        elif self.order is not None:
            require_count(self.order, 'order (or "auto")', 1, 30)
        self.rtol = positive_setting(self.rtol, "rtol")
        step_limit(self.max_steps)

    def solve(self, problem: Problem, progress: bool) -> Solution:
        saves = problem.elapsed
        usual = self._usual_steps + 2 * min(len(saves), _MOST_LANDINGS)
        task = self._task(problem, step_budget(self.max_steps, usual, problem.forcing))
        equation = task.equation
        from_point = isinstance(problem.initial, Point) and equation.diverges_at_a_point
        task = replaced(task, saves=saves, from_point=from_point)

        def whole() -> tuple:
            end, ys = run(replaced(task, order=derivative_order(task)))
            return end, equation.summaries(saves, ys)

        # A CPU takes a batch of kernels in turn, and so summarises each solve while it is
        # still in the cache.
        found = as_one_kernel(whole) if task.is_for_own_loop else whole()
        return equation.solution(problem, *found)

    def filter(self, problem: Problem) -> tuple[Filter, FilterState]:
        if self.order is not None:
            raise ValueError(
                "The likelihood of a series takes no `order`. To check it, use `FokkerPlanck`."
            )
        # The limit on steps is for each gap between two observations.
        gaps = len(problem.ts)
        budget = step_budget(self.max_steps, _STEPS_IN_A_GAP, problem.forcing, gaps)
        task = self._task(problem, budget)
        return DMEFilter(task), task.start

    @property
    def name_in_remedies(self) -> str:
        return MOMENTS if self.closure == "moments" else PAPER

    def with_more_steps(self, failed: Solution) -> "DME | None":
        """Settings with which to try once more, if the failed solve should then arrive."""
        most = more_steps(failed, self.max_steps, self._usual_steps)
        return None if most is None else replaced(self, max_steps=most)

    def for_derivatives(self, order: Any) -> "DME":
        """The settings for a likelihood that is being differentiated `order` times.

        A first derivative changes nothing, so that a fit's log-likelihood is the one that a
        plain call gives. Higher ones take shorter steps beside a constraint.
        """
        return replaced(self, _derivatives=jnp.where(order > 1, order, 0))

    @property
    def _usual_steps(self) -> int:
        return _STEPS if self.order is None else _STEPS_CORRECTED

    def _equation(self, forcing: Forcing, span: Any) -> Equation:
        """The equation that suits a process, for a solve of about the length `span`."""
        model = forcing.model
        if not has_one_variable(model) and (self.order or self.family):
            raise TypeError(
                f"DME's `{'order' if self.order else 'family'}` is for a model of one "
                f"variable, and this {type(model).__name__} has more. Leave it out, and "
                "check the answer with `Ensemble`."
            )
        if self.order is not None:
            return CorrectedEquation(forcing, self)
        if has_one_variable(model) or isinstance(model, Model):
            return ForceEquation(forcing, self.closure, self.nodes, self.family)
        if isinstance(model, Metapopulation):
            return NetworkEquation(forcing, self.closure, self.nodes, self.pairs)
        return NormalEquation(forcing, self.nodes, span)

    def _task(self, problem: Problem, max_steps: int) -> Task:
        """To integrate from the initial law to the last time, saving nothing on the way."""
        forcing = problem.forcing
        equation = self._equation(forcing, span_of(problem))
        t, y, status = equation.start(problem)
        # After a point has spread for the time t, its forces change on that time scale.
        dt = jnp.where(t > 0, t / 4, _FIRST_STEP * span_of(problem))
        rtol = as_float(self.rtol)
        if self.tolerance is not None:  # The steps' errors add up.
            rtol = jnp.minimum(rtol, as_float(self.tolerance) / 100)
        return Task(
            equation,
            initial_state(forcing, t, y, dt, first_failure(problem.status, status)),
            until=problem.elapsed[-1],
            longest=forcing.tree.longest_step(problem.elapsed[-1]),
            rtol=rtol,
            order=jnp.zeros(()) if self._derivatives is None else self._derivatives,
            max_steps=max_steps,
            solver=self.solver,
            adjoint=self.adjoint,
        )
