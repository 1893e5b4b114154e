"""The candidates for several variables.

With no `method` they are, in order:

| The problem | The candidates |
|---|---|
| DME is exact for the model, the start and any noise | DME |
| Two or three variables, if a survey finds that affordable | A product of nodes |
| Any | DME, if paths or particles confirm it; then those themselves |

`solving.several` and `fitting.several` run them, since the last row needs two at once.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import cache
from .._core.arrays import as_float, is_traced, is_tracing
from .._core.precision import at_full_precision
from .._core.status import SolveError, Status
from .._core.trees import replaced, stop_gradients
from ..data import GaussianNoise, LogNormalNoise, TimeSeries
from ..data.rows import device_members
from ..data.variables import parts_of
from ..families.many.base import LawOfMany
from ..laws import Law, Normal, Point
from ..laws.normal import ranges_of
from ..likelihoods.setup import Setup
from ..likelihoods.survey import survey_by_particles
from ..methods import Ensemble, Method, TransitionMatrices
from ..methods.base import standard_method
from ..methods.matrices.product import settings
from ..methods.matrices.product.survey import Survey, survey_by_paths
from ..methods.problem import Inputs, make_problem
from ..models import GeneralProcess, Metapopulation
from ..models.polygenic import ManyLoci
from ..processes import Process
from ..processes.linear import is_linear
from ..processes.stopped import Levels
from ..schedules.grouped import for_any_group
from .trials import supported

# The operations that one run on nodes may take by default.
WORK_FOR_LAWS = 1e11
WORK_FOR_A_LIKELIHOOD = 6e10
WORK_IN_A_SEARCH = 1.5e10
# The forces may change, and a fit moves them, so the steps may come to this many times that.
_SLACK = 2
# Nodes in a standard deviation of the narrowest law: the best that is affordable is taken.
_FOR_LAWS = 2.5, 2.0, 1.6
_FOR_A_RISK = 1.6, 1.25
_FOR_A_LIKELIHOOD = (0.9,)
# Paths number so many, or fewer if that would be more than so many states. As an answer they
# are never fewer than the third number, nor more states than the fourth.
_PATHS = 2**14
_STATES = 2**19
_FEWEST_FOR_AN_ANSWER = 2**13
_MOST_STATES = 2**25
# A check needs so many paths, and is not tried beyond so many variables.
_FEWEST_FOR_A_CHECK = 64
_MOST_VARIABLES = 20_000
# Paths are kept if they are no more states than this.
_MOST_KEPT = 2**24
_PATHS_FOR_A_RISK = 2**16
# The numbers of particles that are tried in turn, while particles times observed rows times
# variables stay under the limit. Compiled code takes the second.
_PARTICLES = 2**12, 2**14, 2**16, 2**18
_MOST_FILTERED = 1e8
_IN_A_SEARCH = 2**10


def is_dme_exact(model: Process, initial: Any) -> bool:
    """Whether the law stays normal in DME's coordinates, so that its filter is Kalman's."""
    if not isinstance(model, GeneralProcess):
        return False
    ranges = ranges_of(model.domain)
    is_normal = isinstance(initial, Normal) and initial.ranges == ranges
    if isinstance(initial, Law) and not (is_normal or isinstance(initial, Point)):
        return False
    return is_linear(model)


def is_kalmans(setup: Setup) -> bool:
    """`is_dme_exact` for a likelihood, whose noise must be normal in those coordinates too."""
    model, initial = for_any_group((setup.model, setup.initial))
    noise = getattr(setup.data, "noise", None)
    if noise is not None:
        parts, x = parts_of(noise), setup.data.x
        is_seen = (
            np.ones(x.shape[1], bool) if is_traced(x) else ~np.isnan(x).all(axis=0)
        )
        for i in np.flatnonzero(is_seen):
            kinds = {(-np.inf, np.inf): GaussianNoise, (0, np.inf): LogNormalNoise}
            if type(parts[i % len(parts)]) is not kinds.get(tuple(model.domain[i])):
                return False
    return is_dme_exact(model, initial)


def for_passage_of_one(
    inputs: Inputs, method: Method | None, variable: int | None, levels: Levels
) -> list[Method]:
    """The candidates of `first_passage`. Compiled code has only the paths for its default."""
    model = inputs[0]
    if method is not None:
        (method,) = supported([standard_method(method)], model)
    on_nodes = isinstance(method, TransitionMatrices) or (
        method is None and not is_tracing((inputs, levels))
    )
    listed = [] if method is None else [method]
    if on_nodes and variable is not None:
        own = as_float([np.nan if a is None else a for a in stop_gradients(levels)])
        bounds = jnp.full((len(model.domain), 2), np.nan).at[variable].set(own)
        listed = nodes_for_solve(inputs, method, bounds)
    if method is not None:
        return listed
    paths = np.clip(
        4 * _STATES // len(model.domain), _FEWEST_FOR_AN_ANSWER, _PATHS_FOR_A_RISK
    )
    return [*listed, _ensemble(int(paths))]


def nodes_for_solve(
    inputs: Inputs, named: Method | None = None, bounds: Any = None
) -> list[Method]:
    """Products of nodes for a solve. The default may find none that is affordable.

    A first passage has `bounds`: a row for each variable, with its levels or NaN.
    """
    model, _, _, initial = inputs
    if named is None and not _may_have_nodes(model, initial):
        return []

    def survey(kinds: tuple) -> Survey:
        return _survey_by_paths(stop_gradients(inputs), kinds, bounds)

    return _sized(
        model,
        named,
        survey,
        _FOR_LAWS if bounds is None else _FOR_A_RISK,
        WORK_FOR_LAWS,
    )


@cache.jit
@at_full_precision
def _survey_by_paths(inputs: Inputs, kinds: tuple, bounds: Any) -> Survey:
    return survey_by_paths(make_problem(*inputs), kinds, bounds)


def nodes_for_series(
    setup: Setup,
    named: Method | None = None,
    work: float = WORK_FOR_A_LIKELIHOOD,
    until: float | None = None,
) -> list[Method]:
    """Products of nodes for a filter. The default may find none that is affordable.

    With `until` they hold whole laws up to that time, and do not only give a likelihood.
    """
    model, initial = for_any_group((setup.model, setup.initial))
    is_noisy = isinstance(setup.data, TimeSeries) and setup.data.noise is not None
    if not is_noisy:
        return [replaced(named, follow=False)] if named else []
    if named is None and not _may_have_nodes(model, initial):
        return []

    def survey(kinds: tuple) -> Survey:
        return survey_by_particles(setup, kinds, until)

    densities = _FOR_A_LIKELIHOOD if until is None else _FOR_LAWS
    return _sized(
        model, named, survey, densities, work / len(device_members(setup.data))
    )


def _may_have_nodes(model: Process, initial: Any) -> bool:
    """A stationary law of islands or loci is known only by a sample, which is too rough."""
    is_stationary = not isinstance(initial, Law) or isinstance(initial, LawOfMany)
    is_sampled = is_stationary and isinstance(model, Metapopulation | ManyLoci)
    return len(model.domain) in (2, 3) and not is_sampled


def _sized(
    model: Process,
    named: Any,
    survey: Callable[[tuple], Survey],
    densities: tuple[float, ...],
    work: float,
) -> list[Method]:
    """The settings that a `survey` suggests.

    The default is held to the `work`, and to one refinement, since each compiles anew.
    """
    method = replaced(named or TransitionMatrices(), follow=False)
    if method.nodes is not None and method.domain is not None:
        return [method]
    found = survey(settings.kinds_of(method, model))
    if (even := settings.with_noisy_ends_even(method, model, found)) is not method:
        method, found = even, survey(settings.kinds_of(even, model))
    options = [b for a in densities if (b := settings.sized(method, model, found, a))]

    def is_affordable(option: Any) -> bool:
        return is_traced(found) or found.work(settings.counts_of(option, model)) < work

    affordable = (
        options[-1:] if is_traced(found) else list(filter(is_affordable, options))
    )
    if named is not None:
        return affordable[:1] or options[-1:] or [method]
    listed = affordable[:1]
    if listed and not is_traced(found):
        listed += filter(
            lambda a: a and is_affordable(a), [settings.finer(listed[0], model, 1)]
        )
    return [
        replaced(settings.with_work(a, model, _SLACK * work), is_free=False)
        for a in listed
    ]


def paths_to_check(model: Process, times: int) -> Ensemble | None:
    """The paths that check DME's solve, or None if there are too many variables."""
    count = len(model.domain)
    if count > _MOST_VARIABLES:
        return None
    return _ensemble(
        int(np.clip(_STATES // count, _FEWEST_FOR_A_CHECK, _PATHS)), count * times
    )


def paths_to_answer(model: Process, times: int) -> list[Ensemble]:
    """The candidates that replace DME's solve. The first is its check, if that will do."""
    count = len(model.domain)
    first = int(np.clip(_STATES // count, _FEWEST_FOR_AN_ANSWER, _PATHS))
    sizes = [a for a in (first, 8 * first) if a * count <= _MOST_STATES]
    return [_ensemble(paths, count * times) for paths in sizes]


def particles_for(setup: Setup) -> Iterator[Ensemble]:
    """Ever more particles, to check DME's likelihood or to replace it."""
    size = np.size(setup.data.x)
    for count in _PARTICLES:
        if count == _PARTICLES[0] or count * size <= _MOST_FILTERED:
            yield _ensemble(count)


def particles_when_traced(setup: Setup) -> Ensemble:
    """Compiled code cannot add particles, so it starts with more."""
    return list(particles_for(setup))[:2][-1]


def simulation_for_a_search(setup: Setup) -> Ensemble:
    """A search averages many runs of a filter, so each has few particles. `Moments` take paths."""
    if isinstance(setup.data, TimeSeries):
        return _ensemble(_IN_A_SEARCH)
    listed = paths_to_answer(setup.model, len(setup.data.t))
    if not listed:
        raise SolveError(Status.TOO_FEW_PATHS.message, Status.TOO_FEW_PATHS)
    return listed[0]


def particles_for_laws(setup: Setup) -> Ensemble:
    """After a fit. A smoothed law has few distinct ancestors, so it needs many."""
    own = setup.method if isinstance(setup.method, Ensemble) else _ensemble(_PATHS)
    return replaced(own, paths=max(own.paths, particles_when_traced(setup).paths))


def _ensemble(paths: int, states_in_a_path: float = np.inf) -> Ensemble:
    """With a fixed seed, so that a default answer is the same every time."""
    with jax.ensure_compile_time_eval():
        key = jax.random.key(0)
        return Ensemble(key, paths, keep_paths=paths * states_in_a_path <= _MOST_KEPT)
