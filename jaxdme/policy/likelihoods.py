"""The candidates of `log_likelihood` and `fit`.

With no `method` they are, in order:

| The problem | The candidates |
|---|---|
| Several variables | DME, which `several` checks or replaces |
| An exact series with a closed form, or for which DME is exact | That |
| Any other exact series | Shared matrices; then gap by gap on nodes, path integral, grid |
| Other data | DME if exact; shared matrices; fixed nodes; path integral; moving nodes; grid |
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._core.trees import replaced
from ..data.rows import is_exact_series
from ..likelihoods.by_gap import ByGap, method_for_gaps
from ..likelihoods.evaluate import evaluate, excess_error
from ..likelihoods.setup import Data, Setup, setup_without_method, stays_normal
from ..likelihoods.shared.layout import dynamics_of
from ..likelihoods.shared.traced import for_traced_data
from ..methods.base import Method, standard_method
from ..methods.dme import DME
from ..methods.forcing import Forces
from ..methods.grid import FokkerPlanck
from ..methods.matrices import PathIntegral, TransitionMatrices, is_shared
from ..methods.problem import Initial
from ..models import Metapopulation, Model
from ..processes import Process, has_one_variable, interval_of
from ..processes.protocols import exact_transitions_of
from ..schedules.base import schedules_in
from ..schedules.grouped import for_any_group
from .budgets import is_worth_trying, suited
from .several import is_kalmans, nodes_for_series
from .solves import is_outside_its_family, stays_in_family, suited_to
from .trials import Trial, supported

# For the law a short time after a known state: the cells of a grid, and the nodes.
CELLS_FROM_A_POINT = 256
_NODES_FROM_A_POINT = 64
# The small errors of so many rows, or of a smooth schedule's steps, may add up to a miss. More
# shared nodes mend that at once, where a filter for each series is hundreds of times slower.
_MANY_ROWS = 200
# With so many rows, the fewest nodes miss too often to be worth trying first.
_RAISED = {32: 40, 40: 48}


def standard_setup(
    model: Process, forces: Forces, data: Data, initial: Initial, method: Method | None
) -> Setup:
    """The setup for the arguments of a call, with the first candidate as its method."""
    return with_method(setup_without_method(model, forces, data, initial), method)


def with_method(setup: Setup, method: Method | None) -> Setup:
    """`setup` with the first candidate for a user's `method`."""
    return setup._replace(method=next(candidates(setup, method)))


def candidates(setup: Setup, method: Method | None) -> Iterator[Method]:
    """The methods to try, for the user's `method` or for none.

    Each is sized for the data only when it is reached, since most never are.
    """
    model, forces = setup.model, setup.forces
    if is_exact_series(setup.data):
        model, forces = for_any_group((model, forces))
    if is_default(setup, method):
        listed = _defaults(setup._replace(model=model, forces=forces))
    elif isinstance(method, TransitionMatrices) and not has_one_variable(model):
        supported([method], model)
        return iter(nodes_for_series(setup, method))
    elif isinstance(method, TransitionMatrices):
        listed = on_nodes(method)
    else:
        listed = [suited_to(model, forces, standard_method(method))]
    return suited(setup, supported(listed, model))


def is_default(setup: Setup, method: Method | None) -> bool:
    """Whether `method` leaves the choice to the policy.

    So does DME for an exact series of a model that absorbs, which it cannot score.
    """
    if method is None or isinstance(method, ByGap):
        return True
    has_no_family = isinstance(method, DME) and method.family is None
    return (
        has_no_family
        and is_exact_series(setup.data)
        and is_outside_its_family(*for_any_group(setup[:2]))
    )


def trial_of(setup: Setup, is_checked: bool = True) -> Trial:
    """Evaluate the likelihood by the setup's method, and by its coarser settings."""
    outcome = evaluate(setup)
    status = int(outcome.status)
    excess = 0.0
    if is_checked and not status:
        excess = float(excess_error(setup, outcome.value, lambda a: evaluate(a).value))
    return Trial(outcome, setup.method, status, excess)


def needs_simulation(setup: Setup, method: Method | None) -> bool:
    """Whether the default's first candidate is a DME that simulation must check."""
    return (
        method is None and not has_one_variable(setup.model) and not is_kalmans(setup)
    )


def on_nodes(method: TransitionMatrices) -> list[Method]:
    """Matrices that the groups share; then, if the settings allow, the two filters."""
    if method.follow is not None or not method.is_free:
        return [method]
    if method.nodes is None and method.domain is not None:
        return [method]
    unsized = TransitionMatrices(tolerance=method.tolerance)
    return [method, *(replaced(unsized, follow=a) for a in (False, True))]


def for_compiled_code(setup: Setup, listed: Iterable[Method]) -> list[Method]:
    """The few candidates that a transformation compiles, each as a branch after the last.

    Shared nodes seldom fail, so they get only the one fallback that suits the data.
    """
    first, *others = filter(_is_cheap_to_compile, listed)
    if not is_shared(first):
        is_closed = method_for_gaps(first) is first and isinstance(first, ByGap | DME)
        is_closed |= isinstance(method_for_gaps(first), DME)
        return [*([] if is_closed else for_traced_data(setup)), first, *others]
    # Away from the ends of the domain, the likely failure is data far in the tails.
    if not np.isin(first.domain, [*interval_of(setup.model)]).any():
        others.sort(key=lambda a: not isinstance(method_for_gaps(a), PathIntegral))
    if len(setup.data.t) > _MANY_ROWS and first.nodes in _RAISED:
        first = replaced(first, nodes=_RAISED[first.nodes])
    may_miss = len(setup.data.t) > _MANY_ROWS or not dynamics_of(setup).is_stepwise
    finer = first.finer(setup.model, 1) if may_miss else None
    if finer and is_worth_trying(setup, finer, first):
        return [first, finer, *others[:1]]
    return [first, *others[:1]]


def _defaults(setup: Setup) -> list[Method]:
    """The table at the top of this file."""
    model, forces = setup.model, setup.forces
    if not has_one_variable(model):
        if isinstance(model, Model | Metapopulation):
            return [DME("moments", rtol=1e-4)]
        # On the line it is exact for a linear model, so its steps should be too.
        return [DME(rtol=1e-6 if np.isfinite(model.domain).any() else 1e-8)]
    is_linear = stays_in_family(model) and not is_outside_its_family(model, forces)
    if not is_exact_series(setup.data):
        exact = [DME("moments", rtol=1e-8)] if is_linear and stays_normal(setup) else []
        *fixed, following = on_nodes(TransitionMatrices())
        return [*exact, *fixed, PathIntegral(), following, FokkerPlanck()]
    if not schedules_in((model, forces)) and exact_transitions_of(model):
        return [ByGap(None)]
    if is_linear:
        return [ByGap(DME("moments", rtol=1e-8, max_steps=16384))]
    fixed = replaced(TransitionMatrices(follow=False), nodes=_NODES_FROM_A_POINT)
    grid = FokkerPlanck(CELLS_FROM_A_POINT)
    return [TransitionMatrices(), ByGap(fixed), ByGap(PathIntegral()), ByGap(grid)]


def _is_cheap_to_compile(method: Method) -> bool:
    """Whether it may be a branch that compiled code seldom takes."""
    return not isinstance(method_for_gaps(method), FokkerPlanck)
