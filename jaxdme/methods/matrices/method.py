"""The `TransitionMatrices` method: its settings, and how they are refined."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core.arrays import as_argument, as_float
from ..._core.checks import require_count, suggest
from ..._core.faults import MATRICES
from ..._core.precision import float_type
from ..._core.status import or_else
from ..._core.trees import replaced, stop_gradients
from ..._core.types import ArrayLike, Scalar
from ...processes import Process, interval_of
from ...schedules.base import schedules_in
from ..base import (
    DEFAULT_TOLERANCE,
    Method,
    more_steps,
    positive_setting,
    require_support,
    step_limit,
)
from ..filter import FilterState
from ..integrate import step_budget
from ..passage import Exits
from ..problem import Problem
from ..solution import Solution
from .base import NodeMethod
from .basis import Basis, padded_basis, without_padding
from .filter import NodeFilter
from .fixed import Exponentials, usual_step
from .generator import ends_of
from .placement import first_span, fixed_span, spacing_for
from .solution import Checked, NodeSolution, check_exits, check_laws, node_solution, run
from .spacing import SPACINGS, Spacing
from .stepped import Stepped

# The numbers of nodes that are chosen among. They are few, since each is compiled.
NODE_COUNTS = (32, 40, 48, 64, 96, 128, 192, 256, 384, 512)
MOST_NODES = 2048
# A refinement multiplies the nodes by at least this.
_GROWTH = 1.3
# It moves each artificial edge outwards by this share of the range.
_WIDENING = 0.06
_MOST_SUBSTEPS = 64
_COARSE_GAP = 1.2
# Unless they are shared: the default of `nodes`, and the most that a refinement takes if
# they are fixed and if they follow the law.
_NODES = 96
_MOST_UNSHARED = 512, 192
# Fixed nodes whose error is over this many tolerances are not worth doubling.
_HOPELESS = 3000
# The default of `max_steps` is this many over the number of times, or the second number.
_STEPS = 8192
_STEPS_IN_A_GAP = 512
# The nodes, the faintest tail that they hold, and a step's error over the tolerance: of the
# answer, and of the coarser one that checks it.
_SHARES = 1, 0.8
_FAINTEST = 1e-9, 1e-8
_STEP_ERRORS = 0.015, 0.045


class _Resolution(NamedTuple):
    basis: Basis
    faintest: Any  # the share of the mass in a tail that the nodes must hold
    step_error: Any  # over the tolerance


class TransitionMatrices(NodeMethod):
    """The whole law of one variable, as masses p on nodes. It is the default there.

        dp/dt = p L,   L = a d/dx + ½ g² d²/dx²

    While the forces are constant, a step is p ← p exp(hL). The error falls faster than any
    power of the gap between nodes. Coarser nodes estimate it, and a solve fails if it is
    above `tolerance`. In a likelihood, groups with the same dynamics share their matrices.

    Args:
        nodes: How many. By default there are 96, or as many as suit the data, and a plain
            call or a fit takes more until it meets `tolerance`.
        domain: `(low, high)` for fixed nodes. By default it covers wherever the state
            gets, or the data with a margin.
        spacing: "even", "root" or "log": the nodes are even in x, in its square root or
            in its logarithm. On an interval the last two are arcsin √p and the logit.
            The default suits the noise.
        follow: Whether the nodes move with the law, which suits a narrow one that travels
            far. By default they do if fixed ones fail, or if the forces change smoothly.
        substeps: In a likelihood, into how many parts to divide each step of a smooth
            schedule.
        max_steps: Between two times, if the nodes move or the forces change smoothly. The
            default is 512, or 8,192 over the number of times if that is more. A plain
            `solve` that runs out of them on its way tries again with more.
        tolerance: The error allowed, by default 1e-3: in standard deviations for the mean,
            relative for the variance, and absolute for a probability. One between 1e-5 and
            0.02 may be off by 50 times that share of itself. A log-likelihood may have ten
            times this error.

    Example:
        >>> forces = {"r": 0.3, "lam": 0.002, "m": 0.05}
        >>> method = dme.TransitionMatrices()
        >>> solution = dme.solve(dme.Island(), forces, [0, 20], dme.Point(12.0), method)
        >>> print(f"{solution.cdf(5.0)[-1]:.5f}")
        0.00074
    """

    domain: Any
    spacing: str | None = eqx.field(static=True)
    follow: bool | None = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    tolerance: Scalar | None
    coarse_gap: float = eqx.field(static=True)  # over the nodes' own gap

    def __init__(
        self,
        nodes: int | None = None,
        *,
        domain: Any = None,
        spacing: str | None = None,
        follow: bool | None = None,
        substeps: int = 1,
        max_steps: int | None = None,
        tolerance: ArrayLike | None = None,
    ) -> None:
        if nodes is not None:
            require_count(nodes, "nodes", 24, MOST_NODES)
        require_count(substeps, "substeps", 1, 10_000)
        if spacing not in (None, *SPACINGS):
            raise ValueError(
                f"Unknown spacing {spacing!r}. {suggest(spacing, SPACINGS)}"
            )
        if follow not in (None, True, False):
            raise TypeError(f"follow must be True or False, not {follow!r:.40}.")
        if follow and domain is not None:
            raise ValueError(
                "Nodes that follow the law have no `domain`. Leave it out."
            )
        self.nodes = nodes
        self.domain = None if domain is None else _as_domain(domain)
        self.spacing = spacing
        self.follow = follow
        self.substeps = substeps
        self.max_steps = step_limit(max_steps)
        self.tolerance = None
        if tolerance is not None:
            self.tolerance = positive_setting(tolerance, "tolerance")
        self.is_coarse = False
        self.coarse_gap = _COARSE_GAP
        self.is_free = nodes is None

    @property
    def name_in_remedies(self) -> str:
        return MATRICES

    def filter(self, problem: Problem) -> tuple[NodeFilter, FilterState]:
        count = self._counts[self.is_coarse]
        return self._filter(problem, self._resolution(self.is_coarse, count))

    @property
    def _counts(self) -> list[int]:
        return [round(share * (self.nodes or _NODES)) for share in _SHARES]

    def _resolution(self, level: int, size: int) -> _Resolution:
        """Of the answer or of its coarse run, in arrays of the length `size`."""
        # More nodes would gain nothing if the steps' error stayed.
        tighter = min(_NODES / self._counts[0], 1) ** 2
        return _Resolution(
            padded_basis(self._counts[level], size, float_type()),
            np.array(_FAINTEST[level], float_type()),
            np.array(tighter * _STEP_ERRORS[level], float_type()),
        )

    def _filter(
        self, problem: Problem, resolution: _Resolution
    ) -> tuple[NodeFilter, FilterState]:
        require_support(self, problem.forcing.model)
        basis, faintest, step_error = resolution
        known = stop_gradients(problem)
        spacing = spacing_for(known, self.spacing)
        absorbs = ends_of(spacing, *known.forcing.at(0.0)).absorbs
        if self.domain is not None:
            states = jnp.clip(as_float(self.domain), *spacing.interval)
            span = lax.stop_gradient(spacing.to_z(states, jnp))
        else:
            place = first_span if self.follow else fixed_span
            span = place(known, spacing, absorbs, -jnp.log(faintest))
        shared = problem.forcing, spacing, basis, faintest, problem.initial.is_discrete
        if self.follow or not problem.forcing.tree.is_stepwise:
            rtol = as_float(step_error * self.allowed_error())
            gaps = len(problem.ts)
            usual = max(_STEPS // gaps, _STEPS_IN_A_GAP)
            budget = step_budget(self.max_steps, usual, problem.forcing, gaps)
            filter = Stepped(
                *shared, problem.elapsed[-1], rtol, bool(self.follow), budget
            )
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
        # The answer and its coarse run take turns in one loop, which halves what is compiled.
        counts = self._counts
        both = [self._resolution(level, counts[0]) for level in range(2)]
        runs = lax.map(
            lambda one: run(problem, *self._filter(problem, one), **options),
            jax.tree.map(lambda *a: np.stack(a), *both),
        )
        fine, coarse = (jax.tree.map(lambda a, i=i: a[i], runs) for i in range(2))
        masses = without_padding(coarse.laws.masses, counts[1])
        coarse = coarse._replace(laws=replaced(coarse.laws, masses=masses))
        return check(problem, fine, coarse, self.allowed_error())

    def _first_that_passes(self, problem: Problem, attempt: Callable) -> Checked:
        """Fixed nodes are far quicker under forces that only jump, so they go first."""
        if self.follow is not None or self.domain is not None:
            return attempt(self)
        following = replaced(self, follow=True)
        if not problem.forcing.tree.is_stepwise:
            return attempt(following)
        return or_else(attempt(self), lambda: attempt(following))

    def with_more_steps(self, failed: Solution) -> "TransitionMatrices | None":
        """Under constant forces, only a law that the nodes cannot resolve needs so many."""
        forcing = cast(NodeSolution, failed)._forcing
        most = more_steps(failed, self.max_steps, _STEPS_IN_A_GAP // 2)
        if most is None or not schedules_in(forcing.tree.parts):
            return None
        return replaced(self, max_steps=most, is_free=False)

    def slightly_coarser(self) -> "TransitionMatrices":
        """A coarse run whose nodes are only half as much further apart."""
        return replaced(self, is_coarse=True, coarse_gap=_COARSE_GAP**0.5)

    def allowed_error(self) -> Scalar | float:
        return DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance

    def finer(self, model: Process, excess: float) -> "TransitionMatrices | None":
        if self.follow is not None:
            nodes = min(2 * self._counts[0], _MOST_UNSHARED[self.follow])
            if nodes <= self._counts[0] or (excess > _HOPELESS and not self.follow):
                return None
            return replaced(self, nodes=nodes)
        nodes = next((a for a in NODE_COUNTS if a > _GROWTH * (self.nodes or 0)), None)
        if nodes is None or self.spacing is None or self.domain is None:
            return None
        spacing = Spacing(self.spacing, interval_of(model))
        span = spacing.to_z(np.asarray(self.domain, float))
        span += _WIDENING * np.ptp(span) * np.array([-1, 1])
        substeps = min(2 * self.substeps, max(self.substeps, _MOST_SUBSTEPS))
        domain = domain_of(spacing, span)
        return replaced(self, nodes=nodes, domain=domain, substeps=substeps)


def is_shared(method: Method | None) -> TypeGuard[TransitionMatrices]:
    """Whether a likelihood places one set of nodes from its data, for all groups at once."""
    return isinstance(method, TransitionMatrices) and method.follow is None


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
