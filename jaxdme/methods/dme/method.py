"""The `DME` method: its settings, and how a solve and a filter are put together."""

from typing import Any, Literal, cast, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.checks import require_count, suggest
from ..._core.faults import MOMENTS, PAPER
from ..._core.kernel import as_one_kernel
from ..._core.trees import in_batches, replaced
from ..._core.types import ArrayLike, Scalar, Vector
from ...families import Summary
from ...families.projection import Closure
from ...laws import Point
from ...models import Diffusion, Metapopulation, Model
from ...processes import has_one_variable
from ...processes.parameters import require_constant
from ..base import Method, more_steps, positive_setting, step_limit
from ..filter import Filter, FilterState
from ..integrate import step_budget
from ..problem import Problem
from ..solution import Solution
from .corrected import corrected_solution, orders_for
from .correction import CorrectedEquation
from .equation import Equation, ForceEquation
from .filter import DMEFilter
from .integrator import Integrator
from .joint import JointEquation, JointFilter
from .network import NetworkEquation
from .normal import NormalEquation
from .pairing import family_for
from .solution import DMESolution, make_solution
from .start import starting_state
from .stretch import Stretch

# The defaults of `max_steps`.
_STEPS = 4096
_STEPS_CORRECTED = 16384
_STEPS_IN_A_GAP = 512
_MOST_LANDINGS = 20_000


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

    closure: Closure = eqx.field(static=True)
    order: int | str | None = eqx.field(static=True)
    rtol: Scalar
    tolerance: Scalar | None
    nodes: int | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    family: Diffusion | None
    solver: Any = eqx.field(static=True)
    adjoint: Any = eqx.field(static=True)
    pairs: bool | None = eqx.field(static=True)
    _derivatives: Scalar | None = eqx.field(repr=False, default=None)

    def __init__(
        self,
        closure: str = "observables",
        order: int | Literal["auto"] | None = None,
        rtol: ArrayLike = 1e-6,
        *,
        tolerance: ArrayLike | None = None,
        nodes: int | None = None,
        max_steps: int | None = None,
        family: Diffusion | None = None,
        solver: Any = None,
        adjoint: Any = None,
        pairs: bool | None = None,
    ) -> None:
        if pairs not in (None, True, False):
            raise TypeError(f"pairs must be True or False, not {pairs!r:.40}.")
        self.pairs = pairs
        self.solver = solver
        self.adjoint = adjoint
        Integrator(solver, adjoint)  # It checks them.
        if family is not None:
            if not isinstance(family, Diffusion):
                raise TypeError(
                    "family must be Family(observables, domain) or a Diffusion such as "
                    f"Island(), not {family!r:.60}."
                )
            require_constant(family)
        self.family = family
        if hasattr(closure, "term_structure"):
            raise TypeError(
                "DME's first argument is its closure. Write DME(solver=...)."
            )
        if closure not in get_args(Closure):
            raise ValueError(
                f"Unknown closure {closure!r}. {suggest(closure, get_args(Closure))}"
            )
        if nodes is not None:
            require_count(nodes, "nodes", 16, 100_000)
        if order not in (None, "auto"):
            require_count(order, 'order (or "auto")', 1, 30)
        if tolerance is not None and order != "auto":
            raise ValueError(
                '`tolerance` is for `order="auto"`. For the time steps, set `rtol`.'
            )
        self.closure = cast(Closure, closure)
        self.order = order
        self.rtol = positive_setting(rtol, "rtol")
        self.nodes = nodes
        self.max_steps = step_limit(max_steps)
        self.tolerance = None
        if order == "auto":
            tolerance = 1e-4 if tolerance is None else tolerance
            self.tolerance = positive_setting(tolerance, "tolerance")

    def solve(self, problem: Problem, progress: bool) -> Solution:
        if (joint := self._joint_equation(problem)) is not None:
            start = joint.start(problem)
            end, ys = self._integrate(joint, problem, start, self.rtol, _STEPS)
            return joint.solution(problem, end, ys)
        if self.order is not None:
            return self._solve_corrected(problem, self.order)
        equation = ForceEquation(problem.forcing, self.closure, self.nodes, self.family)
        start = starting_state(equation, problem)

        def summarise(t: Scalar, eta: Vector) -> tuple[Summary, Vector]:
            family = equation.at(t).family
            return family.summary(eta, self.nodes), eta / family.model.scale

        def whole() -> tuple:
            end, etas = self._integrate(equation, problem, start, self.rtol, _STEPS)
            batch = equation.saves_at_once()
            return end, *in_batches(summarise, batch, problem.elapsed, etas)

        # In a batch, a CPU then summarises each solve while it is still in cache.
        found = as_one_kernel(whole) if self._integrator.is_own else whole()
        return make_solution(equation, problem, *found)

    @property
    def name_in_remedies(self) -> str:
        return MOMENTS if self.closure == "moments" else PAPER

    def with_more_steps(self, failed: Solution) -> "DME | None":
        usual = _STEPS if self.order is None else _STEPS_CORRECTED
        most = more_steps(failed, self.max_steps, usual)
        return None if most is None else replaced(self, max_steps=most)

    def for_derivatives(self, order: Any) -> "DME":
        """Not for the first, so that a fit's log-likelihood is that of a plain call."""
        return replaced(self, _derivatives=jnp.where(order > 1, order, 0))

    @property
    def _integrator(self) -> Integrator:
        return Integrator(self.solver, self.adjoint)

    def filter(self, problem: Problem) -> tuple[Filter, FilterState]:
        if self.order is not None:
            raise ValueError(
                "The likelihood of a series takes no `order`. To check it, use `FokkerPlanck`."
            )
        gaps = len(problem.ts)
        budget = step_budget(self.max_steps, _STEPS_IN_A_GAP, problem.forcing, gaps)
        settings = self._integrator, problem.elapsed[-1], self.rtol, budget
        settings += (self._derivatives,)
        if (joint := self._joint_equation(problem)) is not None:
            return JointFilter(joint, *settings), joint.start(problem)
        equation = ForceEquation(problem.forcing, self.closure, self.nodes, self.family)
        return DMEFilter(equation, *settings), starting_state(equation, problem)

    def _joint_equation(self, problem: Problem) -> JointEquation | None:
        """For a process of several variables that has no stationary family."""
        model = problem.forcing.model
        if has_one_variable(model) or isinstance(model, Model):
            return None
        for name, value in {"order": self.order, "family": self.family}.items():
            if value is not None:
                raise TypeError(
                    f"DME's `{name}` is for a model of one variable, and this "
                    f"{type(model).__name__} has more. Check it with `Ensemble`."
                )
        if isinstance(model, Metapopulation):
            settings = self.closure, self.nodes, self.rtol, self.pairs
            return NetworkEquation(problem.forcing, *settings)
        return NormalEquation(problem, self.nodes)

    def _solve_corrected(self, problem: Problem, order: int | str) -> DMESolution:
        model = problem.forcing.model
        orders = orders_for(
            order, len((family_for(model, self.family) or model).force_names)
        )
        equation = CorrectedEquation(
            problem.forcing, self.closure, self.nodes, self.family, orders
        )
        start = starting_state(equation, problem)
        rtol = self.rtol
        if self.tolerance is not None:  # The steps' errors add up.
            rtol = jnp.minimum(rtol, self.tolerance / 100)
        end, ys = self._integrate(equation, problem, start, rtol, _STEPS_CORRECTED)
        return corrected_solution(equation, problem, end, ys, self.rtol, self.tolerance)

    def _integrate(
        self,
        equation: Equation,
        problem: Problem,
        start: FilterState,
        rtol: Scalar,
        default_steps: int,
    ) -> tuple[FilterState, Array]:
        saves = problem.elapsed
        # An implicit step lands on every save time.
        default_steps += 2 * min(len(saves), _MOST_LANDINGS)
        budget = step_budget(self.max_steps, default_steps, problem.forcing)
        longest = problem.forcing.tree.longest_step(saves[-1])
        from_point = isinstance(problem.initial, Point) and equation.spreads_a_point
        settings = longest, rtol, budget, from_point
        return self._integrator.run(
            Stretch(equation, start, saves[-1], saves, *settings)
        )
