"""The policy's candidates for a likelihood, with any nodes sized from the data."""

from collections.abc import Iterable, Iterator

import numpy as np

from .. import policy
from .._core.arrays import is_tracing
from .._core.trees import replaced
from ..data import Moments, Snapshots
from ..data.rows import is_exact_series, runs_of
from ..likelihoods.by_gap import ByGap, method_for_gaps
from ..likelihoods.setup import Data, Setup, setup_without_method, stays_normal
from ..likelihoods.shared.layout import dynamics_of
from ..likelihoods.shared.likelihood import (
    can_share,
    is_affordable,
    is_within,
    require_within,
)
from ..likelihoods.shared.sizing import nodes_wanted, sized
from ..methods import DME, FokkerPlanck, Method, PathIntegral, TransitionMatrices
from ..methods.base import standard_method
from ..methods.forcing import Forces
from ..methods.matrices.method import NODE_COUNTS, require_one_variable
from ..methods.problem import Initial
from ..processes import Process, interval_of
from ..schedules.grouped import for_any_group

# Shared nodes may grow to this many times their first number before they give way.
_MOST_GROWTH = 4
# An exact series that needs so many has short gaps, which a formula scores sooner than more.
_SHORT_GAPS = 256
# A grid that is the last resort would take minutes with more cells, and seldom succeed.
_MOST_CELLS = 8192
# Nodes that hold the laws between observations too are this many times those that only
# give a likelihood, and no fewer than the second number.
_FOR_LAWS = 2.5
_FEWEST = 96
# Fixed nodes are worth trying up to this many, if each row needs a matrix of its own.
_MOST_FOR_EACH_ROW = 192
# A path integral is tried if the data want fewer nodes than this. It may sum so many terms
# in a plain call, and in compiled code, which a sampler may run thousands of times.
_MOST_WANTED_OF_PATHS = 200
_MOST_TERMS = 4e10, 5e8
# The small errors of so many rows may add up to a miss. More shared nodes mend that at once,
# where a filter for each series would take minutes.
_MANY_ROWS = 5000


def standard_setup(
    model: Process, forces: Forces, data: Data, initial: Initial, method: Method | None
) -> Setup:
    """From the arguments of a call, with the first candidate as its method."""
    return with_method(setup_without_method(model, forces, data, initial), method)


def with_method(setup: Setup, method: Method | None) -> Setup:
    return setup._replace(method=next(candidates(setup, method)))


def candidates(setup: Setup, method: Method | None) -> Iterator[Method]:
    """In the order in which to try them, for the user's `method` or for none."""
    model, forces = setup.model, setup.forces
    if is_exact := is_exact_series(setup.data):
        model, forces = for_any_group((model, forces))
    if is_default(setup, method):
        listed = policy.for_likelihood(model, forces, is_exact, stays_normal(setup))
    elif isinstance(method, TransitionMatrices):
        require_one_variable(model)
        listed = policy.on_nodes(method)
    else:
        listed = [policy.suited_to(model, forces, standard_method(method))]
    return suited(setup, listed)


def is_default(setup: Setup, method: Method | None) -> bool:
    """Whether `method` leaves the choice open. DME does, for exact values that it cannot score."""
    if method is None or isinstance(method, ByGap):
        return True
    has_no_family = isinstance(method, DME) and method.family is None
    return (
        has_no_family
        and is_exact_series(setup.data)
        and policy.is_outside_its_family(*for_any_group(setup[:2]))
    )


def suited(setup: Setup, listed: Iterable[Method]) -> Iterator[Method]:
    """With nodes that suit the data. Any for which none do are left out."""
    listed = list(listed)
    for method in listed:
        if isinstance(method_for_gaps(method), PathIntegral) and len(listed) > 1:
            if _suits_paths(setup, method):
                yield method
        elif not isinstance(method, TransitionMatrices) or method.follow:
            yield method
        elif method.is_shared:
            if found := _shared(setup, method, is_only=len(listed) == 1):
                yield found
        elif found := _fixed(setup, method) if len(listed) > 1 else method:
            yield found


def is_worth_trying(
    setup: Setup, method: Method, first: Method, growth: float = _MOST_GROWTH
) -> bool:
    """Whether a refinement is better than giving way, or up. `first` was the first choice."""
    inner = method_for_gaps(method)
    if isinstance(inner, FokkerPlanck) and not isinstance(first, FokkerPlanck):
        return (inner.cells or 0) <= _MOST_CELLS
    if isinstance(inner, PathIntegral) and not isinstance(first, PathIntegral):
        return _is_quick_enough(setup, inner)
    if not (is_shared(method) and is_shared(first)) or method is first:
        return True
    assert isinstance(method, TransitionMatrices) and isinstance(
        first, TransitionMatrices
    )
    if is_exact_series(setup.data) and (first.nodes or 0) >= _SHORT_GAPS:
        return False
    is_small = (method.nodes or 0) <= growth * (first.nodes or 0)
    return is_small and is_affordable(setup, method)


def for_compiled_code(setup: Setup, listed: Iterable[Method]) -> list[Method]:
    """Shared nodes seldom fail, so they get only the one fallback that suits the data."""
    first, *others = filter(policy.is_cheap_to_compile, listed)
    if not is_shared(first):
        return [first, *others]
    assert isinstance(first, TransitionMatrices)
    if not np.isin(first.domain, [*interval_of(setup.model)]).any():
        others.sort(key=lambda a: not isinstance(method_for_gaps(a), PathIntegral))
    finer = first.finer(setup.model, 1) if len(setup.data.t) > _MANY_ROWS else None
    if finer and is_worth_trying(setup, finer, first):
        return [first, finer, *others[:1]]
    return [first, *others[:1]]


def is_shared(method: Method) -> bool:
    return isinstance(method, TransitionMatrices) and method.is_shared


def _shared(
    setup: Setup, method: TransitionMatrices, is_only: bool
) -> TransitionMatrices | None:
    found = None
    if can_share(setup):
        is_a_fits = method.is_free and method.nodes is not None
        if is_a_fits and not is_within(setup, method.domain):
            method = TransitionMatrices(tolerance=method.tolerance)
        require_within(setup, method.domain)
        found = sized(setup, method)
    if is_only:
        return found or replaced(method, follow=False)
    return found if found and is_affordable(setup, found) else None


def _fixed(setup: Setup, method: TransitionMatrices) -> TransitionMatrices | None:
    """None if the laws are so narrow that nodes which follow them cost less."""
    if is_exact_series(setup.data) or isinstance(setup.data, Moments):
        return method
    # Compiled code cannot add nodes.
    wanted = _FEWEST * (2 if is_tracing(setup) else 1)
    if can_share(setup):
        wanted = max(_FOR_LAWS * nodes_wanted(setup), wanted)
    nodes = next((a for a in NODE_COUNTS if a >= wanted), None)
    if nodes is None or (nodes > _MOST_FOR_EACH_ROW and not _repeats_a_step(setup)):
        return None
    return replaced(method, nodes=nodes)


def _suits_paths(setup: Setup, method: Method) -> bool:
    """Its nodes stand still too, so they cannot hold very narrow laws."""
    inner = method_for_gaps(method)
    assert isinstance(inner, PathIntegral)
    if isinstance(setup.data, Moments) or not _is_quick_enough(setup, inner):
        return False
    is_sized = can_share(setup) and not is_exact_series(setup.data)
    return not is_sized or nodes_wanted(setup) < _MOST_WANTED_OF_PATHS


def _is_quick_enough(setup: Setup, method: PathIntegral) -> bool:
    rows = 1 if isinstance(setup.data, Snapshots) else len(setup.data.t)
    return rows * method.work < _MOST_TERMS[is_tracing(setup)]


def _repeats_a_step(setup: Setup) -> bool:
    """Whether most rows share one matrix."""
    data = setup.data
    if not dynamics_of(setup).is_stepwise:
        return False
    if isinstance(data, Snapshots):
        return True
    gaps = np.diff(np.asarray(data.t)[runs_of(data, 2)])
    return bool(len(gaps) and np.isclose(gaps, np.median(gaps)).mean() > 0.8)
