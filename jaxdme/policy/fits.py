"""The candidates for the search of a fit, and for the questions that follow it."""

from collections.abc import Callable, Iterable, Iterator

import jax

from ..data import TimeSeries
from ..data.rows import is_exact_series
from ..likelihoods.by_gap import ByGap, method_for_gaps
from ..likelihoods.setup import Setup
from ..methods.base import Method
from ..methods.dme import DME
from ..methods.ensemble import Ensemble
from ..methods.grid import FokkerPlanck
from ..methods.matrices import NodeMethod, PathIntegral, TransitionMatrices, is_shared
from ..models import GeneralProcess, Model
from ..processes import has_one_variable
from ..processes.base import is_said_to_absorb
from ..schedules.grouped import for_any_group
from .budgets import suited
from .likelihoods import CELLS_FROM_A_POINT, candidates, on_nodes
from .several import (
    WORK_FOR_LAWS,
    nodes_for_series,
    particles_for_laws,
    paths_to_answer,
)
from .solves import is_outside_its_family

# For a risk, and for the differences that give its interval.
_FUTURES = 128, 8
_PATHS_IN_A_FUTURE = 1024, 4096
# A filter on more nodes than this takes seconds.
_QUICK_NODES = 256


def shortcut_for(setup: Setup, first: Method) -> Method | None:
    """DME, if it is a quicker way to the optimum than the candidates from `first` on.

    It is an approximation, so its optimum stands only if an exact method agrees there.
    """
    model = for_any_group(setup.model)
    if is_exact_series(setup.data) or isinstance(first, DME):
        return None
    if not (isinstance(model, Model | GeneralProcess) and has_one_variable(model)):
        return None
    if is_said_to_absorb(model) or is_outside_its_family(model, setup.forces):
        return None
    return DME("moments", rtol=1e-4)


def with_shortcut(
    listed: Iterable[Method], shortcut: Method | None
) -> Iterator[Method]:
    """The candidates, with the result of `shortcut_for` put in once.

    It goes before the first that is not matrices which the groups share, since only those
    are quicker than DME.
    """
    for method in listed:
        if shortcut is not None and not is_shared(method):
            yield shortcut
            shortcut = None
        yield method


def fallbacks_after_a_fit(setup: Setup) -> Iterator[Method]:
    """The candidates for an interval or a replicate that the fit's own nodes cannot give.

    The data are no further in the tails than at the optimum, so no path integral is needed.
    """
    for method in candidates(setup, None):
        if not (is_shared(method) or isinstance(method_for_gaps(method), PathIntegral)):
            yield method


def for_laws(setup: Setup, until: float) -> Iterator[Method]:
    """The candidates for filtered laws and forecasts, after a fit by the setup's method.

    Shared nodes and closed forms give a likelihood but no laws, so a filter stands in.
    The laws are wanted up to the time `until`.
    """
    method = setup.method
    if isinstance(method, Ensemble):
        return iter([particles_for_laws(setup)])
    if isinstance(method, NodeMethod) and not has_one_variable(setup.model):
        nodes = nodes_for_series(setup, None, WORK_FOR_LAWS, until)
        return iter([*nodes, particles_for_laws(setup)])
    is_exact = is_exact_series(setup.data)
    has_formula = is_exact and isinstance(method, ByGap | DME)
    if not (isinstance(method, NodeMethod) or has_formula):
        return suited(setup, [method])
    is_on_nodes = isinstance(method, TransitionMatrices)
    unsized = TransitionMatrices(tolerance=method.tolerance if is_on_nodes else None)
    _, fixed, following = on_nodes(unsized)
    if is_exact:
        return suited(setup, [fixed, following, FokkerPlanck(CELLS_FROM_A_POINT)])
    if is_on_nodes and method.follow:
        return suited(setup, [following, FokkerPlanck()])
    first = [fixed, PathIntegral()] if is_on_nodes else [method, fixed]
    return suited(setup, [*first, following, FokkerPlanck()])


def for_a_new_population(method: Method) -> Method | None:
    """The `method` of a solve that sees none of the data, after a fit by `method`.

    Nodes that were sized for the data need not suit it, so the default sizes its own.
    """
    if not isinstance(method, NodeMethod | ByGap):
        return method
    tolerance = getattr(method, "tolerance", None)
    return None if tolerance is None else TransitionMatrices(tolerance=tolerance)


def for_many_forecasts(
    setup: Setup, times: int, needed: Callable[[], Method] | None
) -> Method:
    """The method for each of dozens of forecasts that will be mixed.

    Of the filters on nodes, only a few fixed nodes in one variable are quick enough for that, so
    paths stand in for the rest. `needed` gives the method that one such forecast takes,
    and is None for a new population, which has no data to filter.
    """
    is_filtered = isinstance(setup.data, TimeSeries) and setup.data.noise is not None
    if not (isinstance(setup.method, NodeMethod) and is_filtered):
        return setup.method
    if has_one_variable(setup.model):
        method = needed() if needed else TransitionMatrices()
        is_fixed = isinstance(method, TransitionMatrices) and not method.follow
        if is_fixed and (getattr(method, "nodes", 0) or 0) <= _QUICK_NODES:
            return setup.method
    return paths_to_answer(setup.model, times)[0]


def for_futures(named: Method | None) -> tuple[list, list]:
    """The method for each drawn future of a risk; and for each in its interval's differences.

    The draws have a Monte Carlo error anyway, so by default a few paths take each of them.
    """
    if named is not None:
        return [named] * _FUTURES[0], [named] * _FUTURES[1]
    many, few = (
        [Ensemble(jax.random.key(i), paths) for i in range(count)]
        for count, paths in zip(_FUTURES, _PATHS_IN_A_FUTURE, strict=True)
    )
    return many, few


def for_checking() -> Method:
    """The method of `summary(check=True)`, which shares no code with the default."""
    return FokkerPlanck()
