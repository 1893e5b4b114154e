"""The `TransitionMatrices` method: its settings, and how they are refined."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeGuard, cast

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
from ..._core.trees import derivative_order, replaced, stop_gradients
from ..._core.types import ArrayLike, Scalar
from ...laws import Point
from ...processes import Process, has_one_variable, interval_of
from ...processes.stopped import Levels
from ...schedules.base import schedules_in
from ...schedules.periodic import periods_in
from ..base import (
    DEFAULT_TOLERANCE,
    Method,
    more_steps,
    positive_setting,
    require_support,
    step_limit,
)
from ..filter import Filter, FilterState
from ..integrate import step_budget
from ..passage import Exits
from ..problem import Problem
from ..solution import Solution
from .basis import Basis, padded_basis, without_padding
from .cycles import Cycles, parts_for
from .filter import NodeFilter
from .fixed import Exponentials, usual_step
from .generator import ends_of
from .placement import first_span, fixed_span, spacing_for
from .product import settings as product
from .solution import NodeSolution, check_exits, check_laws, node_solution, run
from .spacing import SPACINGS, Spacing
from .stepped import Stepped

# The numbers of nodes that are chosen among. They are few, since each is compiled.
NODE_COUNTS = (32, 40, 48, 64, 96, 128, 192, 256, 384, 512)
MOST_NODES = 2048
# A refinement of shared nodes multiplies their number by at least this.
_GROWTH = 1.3
# It moves each artificial edge outwards by this share of the span.
_WIDENING = 0.06
# It doubles `substeps`, up to this.
_MOST_SUBSTEPS = 64
# In a coarse run, shared nodes are this many times as far apart.
_COARSE_GAP = 1.2
# Nodes that are not shared are this many by default.
_NODES = 96
# A refinement doubles them, up to so many fixed ones, and so many that follow the law.
_MOST_UNSHARED = 512, 192
# Fixed nodes whose error is over this many tolerances are not worth doubling.
_HOPELESS = 3000
# The default of `max_steps` is this many over the number of times, or the second number.
_STEPS = 8192
_STEPS_IN_A_GAP = 512
# Each of these pairs is for the answer and then for its coarse run: the share of the nodes
# that it uses, the faintest tail that they hold, and a step's error over the tolerance.
_SHARES = 1, 0.8
_FAINTEST = 1e-9, 1e-8
_STEP_ERRORS = 0.015, 0.045


class _Resolution(NamedTuple):
    """All that differs between an answer and its coarse run, as arrays."""

    basis: Basis
    faintest: Any  # the share of the mass in a tail that the nodes must hold
    step_error: Any  # over the tolerance
    is_fine: Any


class NodeMethod(Method):
    """What `TransitionMatrices` and `PathIntegral` have in common.

    Each holds the law of one variable on nodes, and checks it by a coarse run on fewer.

    Attributes:
        nodes: How many, or None until they are chosen.
        is_free: Whether the user left `nodes` out, so that a refinement may raise it.
        is_coarse: Whether these are the settings of a coarse run.
    """

    nodes: Any = eqx.field(static=True)
    is_free: bool = eqx.field(static=True)
    is_coarse: bool = eqx.field(static=True)
    # The error falls very fast once it is small, but only as a power beside some ends.
    error_ratio = 2.0

    def why_unsupported(self, model: Process) -> str | None:
        if has_one_variable(model):
            return None
        return (
            f"{type(self).__name__} is for one variable, and {type(model).__name__} has "
            "more. Leave `method` out."
        )

    def coarser(self, model: Process) -> Self:
        return replaced(self, is_coarse=True)

    @property
    def may_refine(self) -> bool:
        return self.is_free


class TransitionMatrices(NodeMethod):
    """The whole law of up to three variables, as masses p on nodes. It is the first default.

        dp/dt = p L,   L = a d/dx + ½ g² d²/dx²

    While the forces are constant, a step is p ← p exp(hL). The error falls faster than any
    power of the gap between nodes. Coarser nodes estimate it, and a solve fails if it is
    above `tolerance`. In a likelihood, groups with the same dynamics share their matrices.

    Several variables get a product of fixed nodes, and explicit steps. `nodes`, `domain` and
    `spacing` may then be lists, with an entry for each variable.

    Args:
        nodes: How many. By default there are 96 in one variable, or as many as suit the data
            or a few simulated paths. A plain call or a fit takes more until it meets `tolerance`.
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
            `solve` that runs out of them on its way tries again with more. In
            several variables it is for the whole span.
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
    spacing: Any = eqx.field(static=True)
    follow: bool | None = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    tolerance: Scalar | None
    coarse_gap: float = eqx.field(static=True)  # a coarse run's, over the answer's
    # Whether a solve first tries the matrices of one cycle. The policy sets it.
    by_cycles: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        nodes: int | Sequence[int] | None = None,
        *,
        domain: Any = None,
        spacing: str | Sequence[str | None] | None = None,
        follow: bool | None = None,
        substeps: int = 1,
        max_steps: int | None = None,
        tolerance: ArrayLike | None = None,
    ) -> None:
        for count in _each(nodes) if nodes is not None else ():
            require_count(count, "nodes", 24, MOST_NODES)
        require_count(substeps, "substeps", 1, 10_000)
        for kind in _each(spacing):
            if kind not in (None, *SPACINGS):
                raise ValueError(f"Unknown spacing {kind!r}. {suggest(kind, SPACINGS)}")
        if follow not in (None, True, False):
            raise TypeError(f"follow must be True or False, not {follow!r:.40}.")
        if follow and domain is not None:
            raise ValueError(
                "Nodes that follow the law have no `domain`. Leave it out."
            )
        self.nodes = tuple(nodes) if isinstance(nodes, list) else nodes
        self.domain = None if domain is None else _as_domain(domain)
        self.spacing = tuple(spacing) if isinstance(spacing, list) else spacing
        self.follow = follow
        self.substeps = substeps
        self.max_steps = step_limit(max_steps)
        self.tolerance = None
        if tolerance is not None:
            self.tolerance = positive_setting(tolerance, "tolerance")
        self.is_coarse = False
        self.coarse_gap = _COARSE_GAP
        self.by_cycles = False
        self.is_free = nodes is None

    @property
    def name_in_remedies(self) -> str:
        return MATRICES

    def why_unsupported(self, model: Process) -> str | None:
        return product.why_unsupported(self, model)

    def filter(self, problem: Problem) -> tuple[Filter, FilterState]:
        """The filter at this method's own resolution, with no check. A likelihood uses it."""
        if not has_one_variable(problem.forcing.model):
            require_support(self, problem.forcing.model)
            return product.filter_for(product.placed(self, problem), problem)
        count = self._counts[self.is_coarse]
        return self._filter(problem, self._resolution(self.is_coarse, count))

    @property
    def _counts(self) -> list[int]:
        """The number of nodes of the answer, and of its coarse run."""
        return [round(share * (self.nodes or _NODES)) for share in _SHARES]

    def _resolution(self, level: int, size: int) -> _Resolution:
        """That of the answer at `level` 0 or of its coarse run at 1, padded to `size` nodes."""
        # More nodes would gain nothing if the steps' error stayed.
        tighter = min(_NODES / self._counts[0], 1) ** 2
        return _Resolution(
            padded_basis(self._counts[level], size, float_type()),
            np.array(_FAINTEST[level], float_type()),
            np.array(tighter * _STEP_ERRORS[level], float_type()),
            np.array(level == 0),
        )

    def _filter(
        self, problem: Problem, resolution: _Resolution, periods: Sequence = ()
    ) -> tuple[NodeFilter, FilterState]:
        """Place the nodes. Exponentials move the law if they can, and otherwise steps do.

        With the `periods` of the forces, the matrices of one cycle do.
        """
        require_support(self, problem.forcing.model)
        basis, faintest, step_error, is_fine = resolution
        # Where the nodes lie does not change the answer, so that carries no gradient.
        known = stop_gradients(problem)
        parts = parts_for(stop_gradients(periods), known.ts) if periods else None
        if parts:
            # The forces are looked at through one cycle, and act for the whole time.
            cycle = known.ts[0] + as_float([0, 1]) * parts.count * parts.length
            known = replaced(known, ts=cycle, longest_gap=known.elapsed[-1])
        spacing = spacing_for(known, self.spacing)
        _, absorbs = ends_of(spacing, *known.forcing.at(0.0))
        if self.domain is not None:
            states = jnp.clip(as_float(self.domain), *spacing.interval)
            span = lax.stop_gradient(spacing.to_z(states, jnp))
        else:
            place = first_span if self.follow else fixed_span
            span = place(known, spacing, absorbs, -jnp.log(faintest))
        start = problem.initial
        point = start.x if isinstance(start, Point) else None
        common = problem.forcing, spacing, basis, faintest, point, start.is_discrete
        gaps = len(problem.ts)
        usual = max(_STEPS // gaps, _STEPS_IN_A_GAP)
        budget = step_budget(self.max_steps, usual, problem.forcing, gaps)
        if parts:
            may_reuse = parts.do_pay & (derivative_order((periods, problem.ts)) == 0)
            # Where sharing does not pay, it gives way at once to any method behind it.
            is_wanted = may_reuse | (self.follow is not None)
            own = span, parts, may_reuse, is_fine, budget
            filter = Cycles(*common, *own).prepared(is_wanted)
        elif self.follow or not problem.forcing.tree.is_stepwise:
            # Exponentials need fixed nodes, and forces that are constant between jumps.
            rtol = as_float(step_error * self.allowed_error())
            follows = bool(self.follow)
            filter = Stepped(*common, problem.elapsed[-1], rtol, follows, budget)
        else:
            filter = Exponentials(*common, span, usual_step(problem.elapsed)).prepared()
        return filter, filter.start(problem, span)

    def solve(self, problem: Problem, progress: bool) -> NodeSolution:
        if not has_one_variable(problem.forcing.model):
            require_support(self, problem.forcing.model)
            return product.solve(product.placed(self, problem), problem, progress)
        usual = functools.partial(self._attempt, problem, check_laws, progress=progress)
        periods = periods_in(problem.forcing.tree.parts) if self.by_cycles else []
        if not periods:
            return node_solution(problem, usual())
        found = self._checked(problem, check_laws, {"progress": progress}, periods)
        is_chosen = self.follow is not None
        return node_solution(problem, found if is_chosen else or_else(found, usual))

    def exits(self, problem: Problem) -> Exits:
        """The first passage of a process that is stopped at its levels, with its check."""
        if self.domain is not None:
            raise ValueError(
                "For a first passage the levels bound the nodes. Leave out `domain`."
            )
        # Only steps add up the time that `mean_time` needs under a schedule.
        is_changing = bool(schedules_in(problem.forcing.tree.parts))
        own = replaced(self, follow=True) if is_changing else self
        return own._attempt(problem, check_exits, with_rates=True)

    def exits_of(self, problem: Problem, variable: int | None, levels: Levels) -> Exits:
        """The same for one of several variables."""
        if variable is None:
            raise TypeError(
                "TransitionMatrices gives the first passage of one variable, and not of a "
                "total. Give `variable`, or leave `method` out."
            )
        return product.exits(product.placed(self, problem), problem, variable, levels)

    def _attempt(self, problem: Problem, check: Callable, **options: Any) -> Any:
        """`_checked`, on the kind of nodes that the user asked for, or else on each in turn.

        Fixed nodes are far quicker under forces that only jump, so then they go first.
        """

        def following() -> Any:
            return replaced(self, follow=True)._checked(problem, check, options)

        is_chosen = self.follow is not None or self.domain is not None
        if not is_chosen and not problem.forcing.tree.is_stepwise:
            return following()
        found = self._checked(problem, check, options)
        return found if is_chosen else or_else(found, following)

    def _checked(
        self, problem: Problem, check: Callable, options: dict, periods: Sequence = ()
    ) -> Any:
        """What `check` makes of an answer and its coarse run. `options` are for `run`.

        The two runs take turns in one loop, which halves what is compiled.
        """
        counts = self._counts
        both = [self._resolution(level, counts[0]) for level in range(2)]
        runs = lax.map(
            lambda one: run(problem, *self._filter(problem, one, periods), **options),
            jax.tree.map(lambda *a: np.stack(a), *both),
        )
        fine, coarse = (jax.tree.map(lambda a, i=i: a[i], runs) for i in range(2))
        masses = without_padding(coarse.laws.masses, counts[1])
        coarse = coarse._replace(laws=replaced(coarse.laws, masses=masses))
        return check(problem, fine, coarse, self.allowed_error())

    def with_more_steps(self, failed: Solution) -> "TransitionMatrices | None":
        """A higher `max_steps`, if the failed solve had a schedule and should then arrive.

        Under constant forces only a law that the nodes cannot resolve runs out of steps.
        """
        forcing = cast(NodeSolution, failed)._forcing
        most = more_steps(failed, self.max_steps, _STEPS_IN_A_GAP // 2)
        may_arrive = schedules_in(forcing.tree.parts) and has_one_variable(failed.model)
        if most is None or not may_arrive:
            return None
        return replaced(self, max_steps=most, is_free=False)

    def slightly_coarser(self) -> "TransitionMatrices":
        """A coarse run halfway to the usual one, as a second opinion after a narrow miss."""
        return replaced(self, is_coarse=True, coarse_gap=_COARSE_GAP**0.5)

    def allowed_error(self) -> Scalar | float:
        return DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance

    def finer(self, model: Process, excess: float) -> "TransitionMatrices | None":
        """More nodes, or None if there may be no more.

        Fixed or following nodes are doubled. Shared ones grow to the next usual number,
        and also get a wider domain and shorter steps, since any of these may be at fault.
        """
        if not has_one_variable(model):
            return product.finer(self, model, excess)
        if self.by_cycles:  # Its steps may be at fault, and the next method's adapt.
            return None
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
        domain = spacing.domain_of(span)
        return replaced(self, nodes=nodes, domain=domain, substeps=substeps)


def is_shared(method: Method | None) -> TypeGuard[TransitionMatrices]:
    """Whether a likelihood places one set of nodes from its data, for all groups at once.

    It does for a `TransitionMatrices` whose `follow` was left out.
    """
    return isinstance(method, TransitionMatrices) and method.follow is None


def _each(setting: Any) -> Sequence:
    """A setting's entry for each variable, or the one for all."""
    return setting if isinstance(setting, tuple | list) else [setting]


def _as_domain(given: Any) -> np.ndarray:
    """The user's `domain`, checked."""
    as_argument(given, "domain")
    domain = np.asarray(given, float)
    is_pair = (
        domain.shape[-1:] == (2,) and domain.ndim < 3 and np.isfinite(domain).all()
    )
    if not (is_pair and (np.diff(domain) > 0).all()):
        raise ValueError(
            f"domain = {given} must be (low, high), finite and increasing."
        )
    return domain
