"""How many nodes a candidate gets for some data, and when it would cost too much."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._core.arrays import is_tracing
from .._core.trees import replaced
from ..data import Moments, Snapshots
from ..data.rows import is_exact_series, runs_of
from ..likelihoods.by_gap import method_for_gaps
from ..likelihoods.setup import Setup
from ..likelihoods.shared.layout import dynamics_of
from ..likelihoods.shared.likelihood import (
    can_share,
    is_affordable,
    is_within,
    require_within,
)
from ..likelihoods.shared.sizing import nodes_wanted, sized
from ..methods.base import Method
from ..methods.grid import FokkerPlanck
from ..methods.matrices import PathIntegral, TransitionMatrices, is_shared
from ..methods.matrices.method import NODE_COUNTS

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


def suited(setup: Setup, listed: Iterable[Method]) -> Iterator[Method]:
    """The candidates, with nodes that suit the data.

    One for which no nodes suit is left out, unless it is the only one.
    """
    listed = list(listed)
    is_only = len(listed) == 1
    for method in listed:
        inner = method_for_gaps(method)
        found = method
        if is_shared(method):
            found = _shared(setup, method, is_only)
        elif is_only:
            pass
        elif isinstance(inner, PathIntegral):
            found = method if _suits_path_integral(setup, inner) else None
        elif isinstance(method, TransitionMatrices) and not method.follow:
            found = _fixed(setup, method)
        if found is not None:
            yield found


def is_worth_trying(
    setup: Setup, method: Method, first: Method, growth: float = _MOST_GROWTH
) -> bool:
    """Whether a refined `method` is affordable, where `first` was the first candidate.

    A method that the user named has no limit here but its own.
    """
    inner = method_for_gaps(method)
    if isinstance(inner, FokkerPlanck) and not isinstance(first, FokkerPlanck):
        return (inner.cells or 0) <= _MOST_CELLS
    if isinstance(inner, PathIntegral) and not isinstance(first, PathIntegral):
        return _is_quick_enough(setup, inner)
    if not (is_shared(method) and is_shared(first)) or method is first:
        return True
    if is_exact_series(setup.data) and (first.nodes or 0) >= _SHORT_GAPS:
        return False
    is_small = (method.nodes or 0) <= growth * (first.nodes or 0)
    return is_small and is_affordable(setup, method)


def _shared(
    setup: Setup, method: TransitionMatrices, is_only: bool
) -> TransitionMatrices | None:
    """`method` with shared nodes that the data place, or None if there are none."""
    found = None
    if can_share(setup):
        # Nodes that an earlier fit chose are chosen again if these data lie beyond them.
        is_a_fits = method.is_free and method.nodes is not None
        if is_a_fits and not is_within(setup, method.domain):
            method = TransitionMatrices(tolerance=method.tolerance)
        require_within(setup, method.domain)
        found = sized(setup, method)
    if is_only:
        return found or replaced(method, follow=False)
    return found if found and is_affordable(setup, found) else None


def _fixed(setup: Setup, method: TransitionMatrices) -> TransitionMatrices | None:
    """`method` with enough fixed nodes to filter the data.

    It is None if the laws are so narrow that nodes which follow them cost less.
    """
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


def _suits_path_integral(setup: Setup, method: PathIntegral) -> bool:
    """Whether it is quick, and the laws are wide enough for its nodes, which stand still."""
    if isinstance(setup.data, Moments) or not _is_quick_enough(setup, method):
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
