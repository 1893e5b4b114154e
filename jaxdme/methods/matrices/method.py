"""The `TransitionMatrices` method: its settings, and how they are refined."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import numpy as np
from jax import lax

from ..._core.arrays import as_argument, as_float
from ..._core.checks import require_count, suggest
from ..._core.faults import MATRICES
from ..._core.own_code import is_users
from ..._core.status import is_fault_of_the_input
from ..._core.trees import replaced, select, stop_gradients
from ..._core.types import ArrayLike, Scalar
from ...processes import Process, has_one_variable, interval_of
from ...schedules.base import schedules_in
from ..base import DEFAULT_TOLERANCE, Method, positive_setting
from ..filter import FilterState
from ..passage import Exits
from ..problem import Problem
from .filter import NodeFilter
from .fixed import Exponentials, usual_step
from .generator import ends_of
from .placement import first_span, fixed_span, spacing_for
from .solution import Checked, NodeSolution, check_exits, check_laws, node_solution, run
from .spacing import SPACINGS, Spacing
from .stepped import Stepped

# The numbers of nodes that are chosen among. They are few, since each is compiled.
NODE_COUNTS = (32, 40, 48, 64, 96, 128, 192, 256, 384, 512)
_MOST_NODES = 2048
# A refinement multiplies the nodes by at least this.
_GROWTH = 1.3
# It moves each artificial edge outwards by this share of the range.
_WIDENING = 0.06
_MOST_SUBSTEPS = 64
_TWIN_GAP = 1.2
# For laws: the default of `nodes`, and the most that a refinement takes.
_NODES = 64
_MOST_FOR_LAWS = 256
# The nodes, the faintest tail that they hold, and a step's error over the tolerance: of the
# answer, and of the coarser one that checks it.
_SHARES = 1, 0.8
_FAINTEST = 1e-9, 2e-8
_STEP_ERRORS = 0.02, 0.1


class TransitionMatrices(Method):
    """A likelihood by matrix products, for series and snapshots of one variable.

        p ← (p P) ∘ l / Σ,   P = exp(∫ L dt),   L = a d/dx + ½ g² d²/dx²

    p holds a law on fixed nodes, and l the probability of an observation at each. Groups
    with the same dynamics share each P. Choose it unless the laws are very narrow beside
    the range of the data. Laws, as in `solve` and in forecasts, come from `FokkerPlanck`.

    Args:
        nodes: How many. By default they suit the data, and a plain call or a fit takes
            more until it meets `tolerance`.
        domain: `(low, high)` for the nodes. By default it is the range of the data, with
            a margin. An edge that is not an end of the model's domain reflects.
        spacing: "even", "root" or "log": the nodes are even in x, in its square root or
            in its logarithm. On an interval the last two are arcsin √p and the logit.
            The default needs the fewest nodes.
        substeps: Into how many parts to divide each step of a smooth schedule.
        tolerance: As for `FokkerPlanck`: the log-likelihood may have ten times this error.

    Example:
        >>> data = dme.TimeSeries([0, 1, 2], [20, 26, 23], noise=dme.PoissonNoise())
        >>> problem = dme.Island(), {"r": 0.05, "lam": 0.005, "m": 1.0}, data
        >>> value = dme.log_likelihood(*problem, method=dme.TransitionMatrices())
        >>> print(f"{value:.1f}")
        -9.5
    """

    nodes: int | None = eqx.field(static=True)
    domain: Any
    spacing: str | None = eqx.field(static=True)
    follow: bool | None = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    tolerance: Scalar | None
    # As a default, the method to turn to if this one fails or is not accurate.
    otherwise: Method | None
    is_twin: bool = eqx.field(static=True)
    twin_gap: float = eqx.field(
        static=True
    )  # over the gap between the nodes themselves
    is_free: bool = eqx.field(static=True)  # whether the user left `nodes` out
    # The error falls very fast once it is small, but only as a power beside some ends.
    twin_ratio = 2.0

    def __init__(
        self,
        nodes: int | None = None,
        *,
        domain: Any = None,
        spacing: str | None = None,
        follow: bool | None = None,
        substeps: int = 1,
        tolerance: ArrayLike | None = None,
    ) -> None:
        if nodes is not None:
            require_count(nodes, "nodes", 24, _MOST_NODES)
        require_count(substeps, "substeps", 1, 10_000)
        if spacing not in (None, *SPACINGS):
            raise ValueError(
                f"Unknown spacing {spacing!r}. {suggest(spacing, SPACINGS)}"
            )
        self.nodes = nodes
        self.domain = None if domain is None else _as_domain(domain)
        self.spacing = spacing
        self.follow = follow
        self.substeps = substeps
        self.tolerance = None
        if tolerance is not None:
            self.tolerance = positive_setting(tolerance, "tolerance")
        self.otherwise = None
        self.is_twin = False
        self.twin_gap = _TWIN_GAP
        self.is_free = nodes is None

    @property
    def name_in_remedies(self) -> str:
        return MATRICES

    @property
    def takes_padding(self) -> bool:
        return not is_users(self)

    def filter(self, problem: Problem) -> tuple[NodeFilter, FilterState]:
        model = problem.forcing.model
        if not has_one_variable(model):
            raise TypeError(
                f"TransitionMatrices is for one variable, and {type(model).__name__} has "
                "more. Leave `method` out."
            )
        level = int(self.is_twin)
        count = round(_SHARES[level] * (self.nodes or _NODES))
        action = -np.log(_FAINTEST[level])
        known = stop_gradients(problem)
        spacing = spacing_for(known, self.spacing)
        absorbs = ends_of(spacing, *known.forcing.at(0.0)).absorbs
        if self.domain is not None:
            states = jax.numpy.clip(self.domain, *spacing.interval)
            span = lax.stop_gradient(spacing.to_z(states, jax.numpy))
        else:
            place = first_span if self.follow else fixed_span
            span = place(known, spacing, absorbs, action)
        shared = problem.forcing, spacing, count
        if self.follow or not problem.forcing.tree.is_stepwise:
            rtol = as_float(_STEP_ERRORS[level] * self.allowed_error())
            faintest = _FAINTEST[level] if self.follow else None
            filter = Stepped(*shared, problem.elapsed[-1], rtol, faintest)
        else:
            filter = Exponentials(*shared, span, usual_step(problem.elapsed)).prepared()
        return filter, filter.start(problem, span)

    def solve(self, problem: Problem, progress: bool) -> NodeSolution:
        def attempt(method: TransitionMatrices) -> Checked:
            return method._checked(problem, check_laws, progress=progress)

        return node_solution(problem, self._first_that_passes(problem, attempt))

    def exits(self, problem: Problem) -> Exits:
        if self.domain is not None:
            raise ValueError(
                "For a first passage the levels bound the nodes. Leave out `domain`."
            )

        def attempt(method: TransitionMatrices) -> Checked:
            return method._checked(problem, check_exits, with_rates=True)

        # Only steps add up the time that `mean_time` needs under a schedule.
        is_changing = bool(schedules_in(problem.forcing.tree.parts))
        own = replaced(self, follow=True) if is_changing else self
        return own._first_that_passes(problem, attempt).answer

    def _checked(self, problem: Problem, check: Callable, **options: Any) -> Checked:
        fine = run(problem, *self.filter(problem), **options)
        known, twin = stop_gradients((problem, replaced(self, is_twin=True)))
        return check(
            problem, fine, run(known, *twin.filter(known)), self.allowed_error()
        )

    def _first_that_passes(self, problem: Problem, attempt: Callable) -> Checked:
        """Fixed nodes are far quicker under forces that only jump, so they go first."""
        if self.follow is not None or self.domain is not None:
            return attempt(self)
        following = replaced(self, follow=True)
        if not problem.forcing.tree.is_stepwise:
            return attempt(following)
        fixed = attempt(self)
        will_do = (fixed.status == 0) | is_fault_of_the_input(fixed.status)
        # Inside the branch, so that a derivative that does not take it keeps no room for it.
        again = jax.checkpoint(lambda: attempt(following), prevent_cse=False)
        other = lax.cond(eqxi.unvmap_all(will_do), lambda: stop_gradients(fixed), again)
        return select(will_do, fixed, other)

    def coarser(self, model: Process) -> "TransitionMatrices":
        return replaced(self, is_twin=True)

    def nearer_twin(self) -> "TransitionMatrices":
        """A twin whose nodes are only half as much further apart."""
        return replaced(self, is_twin=True, twin_gap=_TWIN_GAP**0.5)

    def allowed_error(self) -> Scalar | float:
        return DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance

    @property
    def may_refine(self) -> bool:
        return self.is_free

    def finer(self, model: Process, excess: float) -> "TransitionMatrices | None":
        nodes = next((a for a in NODE_COUNTS if a > _GROWTH * (self.nodes or 0)), None)
        if nodes is None or self.spacing is None or self.domain is None:
            return None
        spacing = Spacing(self.spacing, interval_of(model))
        span = spacing.to_z(np.asarray(self.domain, float))
        span += _WIDENING * np.ptp(span) * np.array([-1, 1])
        substeps = min(2 * self.substeps, max(self.substeps, _MOST_SUBSTEPS))
        domain = domain_of(spacing, span)
        return replaced(self, nodes=nodes, domain=domain, substeps=substeps)


def domain_of(spacing: Spacing, span: np.ndarray) -> np.ndarray:
    """The states at the edges of a range of z. An edge beyond an end stops exactly on it."""
    limits = spacing.limits()
    inside = spacing.from_z(np.clip(span, *limits))[0]
    is_beyond = np.array([span[0] <= limits[0], span[1] >= limits[1]])
    return np.where(is_beyond, [*spacing.interval], inside)


def _as_domain(given: Any) -> np.ndarray:
    as_argument(given, "domain")
    domain = np.asarray(given, float)
    if domain.shape != (2,) or not (
        np.isfinite(domain).all() and domain[0] < domain[1]
    ):
        raise ValueError(
            f"domain = {given} must be (low, high), finite and increasing."
        )
    return domain
