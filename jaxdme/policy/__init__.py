"""Which methods may do a job, and the one runner that tries, refines and gives way.

With no `method`, the candidates are in this order:

| The problem | The candidates |
|---|---|
| A closed form holds, or DME is exact | That |
| One variable | Fixed nodes; nodes that follow the law; the grid |
| More | DME; for two variables, the grid |

A likelihood also has shared matrices before those, and the path integral after fixed nodes.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast, get_args

import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.arrays import concrete_value, is_traced, is_tracing
from .._core.status import Status, is_fault_of_the_input
from .._core.trees import replaced
from .._core.types import ArrayLike
from ..families.projection import Closure
from ..laws import Law, Point
from ..likelihoods.by_gap import ByGap, method_for_gaps
from ..methods.base import Method, standard_method
from ..methods.dme import DME
from ..methods.dme.closures import possible_closures
from ..methods.ensemble import DataEnsemble, Ensemble
from ..methods.grid import FokkerPlanck
from ..methods.matrices import PathIntegral, TransitionMatrices
from ..methods.problem import Inputs
from ..models import GeneralProcess, Metapopulation, Model
from ..models.standard_families import default_family
from ..processes import Process, has_one_variable, interval_of
from ..processes.base import is_said_to_absorb
from ..schedules import Schedule
from ..schedules.base import ScheduleTree, schedules_in

# Cells for the law a short time after a known state.
_CELLS_FROM_A_POINT = 256
# Nodes for the same.
_NODES_FROM_A_POINT = 64
# If more nodes only might help, they get this many steps, since a hopeless solve crawls.
_STEPS_ON_A_CHANCE = 512


class Trial(NamedTuple):
    """One method's answer.

    Attributes:
        status: A `Status` code, on the host.
        excess: The method's estimate of its error, over its tolerance.
        instead: Other settings to try next, if the answer itself suggests any.
    """

    answer: Any
    method: Method
    status: int = 0
    excess: float = 0.0
    instead: Method | None = None

    @property
    def passes(self) -> bool:
        return self.status == 0 and self.excess <= 1


def run_trials(
    candidates: Iterable[Method],
    attempt: Callable[[Method], Trial | None],
    model: Process,
) -> list[Trial]:
    """Try and refine each candidate in turn. The last trial passes, if any does.

    `attempt` gives None for a method that does not suit the job.
    """
    trials: list[Trial] = []
    for candidate in candidates:
        if trials and not _may_do_better(trials[-1].status, candidate):
            continue
        method: Method | None = candidate
        may_refine = candidate.may_refine
        while method is not None and (trial := attempt(method)) is not None:
            trials.append(trial)
            if trial.passes or is_fault_of_the_input(trial.status):
                return trials
            if trial.instead:
                method, may_refine = trial.instead, trial.instead.may_refine
            else:
                method = refinement(trials, model) if may_refine else None
    return trials


def refinement(trials: list[Trial], model: Process) -> Method | None:
    """The next settings for the method of the last trial, which missed."""
    trial = trials[-1]
    method = trial.method
    if _is_stuck(trials):
        return None
    if trial.status in (Status.OK, Status.GRID_TOO_COARSE):
        has_estimate = np.isfinite(trial.excess) and trial.excess > 1
        return method.finer(model, trial.excess if has_estimate else 1)
    # Nodes that are too few for a law leave ripples, which look like mass at an edge.
    follows = isinstance(method, TransitionMatrices) and method.follow
    if follows and trial.status == Status.GRID_TOO_SMALL:
        steps = cast(TransitionMatrices, method).max_steps or _STEPS_ON_A_CHANCE
        finer = method.finer(model, 1)
        return finer and replaced(finer, max_steps=steps)
    return None


def settled(trials: list[Trial], is_default: bool) -> Trial:
    """The trial to report. Only a method that the user named may miss its tolerance."""
    last = trials[-1]
    if is_default:
        is_rejected = last.status == 0 and not last.passes
        return last._replace(status=Status.GRID_TOO_COARSE) if is_rejected else last
    return next((a for a in reversed(trials) if a.status == 0), last)


def how_to_refine(
    method: Method, model: Process, excess: float, has_tried: bool = False
) -> str:
    """The end of a warning. `has_tried` is whether the method was free to refine itself."""
    if has_tried:
        return (
            f"It could refine itself no further than {method!r}. To accept this error, "
            "give it a larger `tolerance`."
        )
    is_single = not is_traced(method) and not np.ndim(getattr(method, "rtol", 0))
    finer = None
    if is_single:
        finer = method.finer(model, excess if np.isfinite(excess) else 1)
    if finer is None:
        return (
            "Give the method a smaller `rtol` and more `cells` or `nodes` (if it has them), or a "
            "larger `tolerance`."
        )
    return f"Use method={finer!r}, or give it a larger `tolerance`."


def for_solve(inputs: Inputs, method: Method | None) -> list[Method]:
    """The candidates of `solve`. Under a transformation only the first is used."""
    model, forces, _, initial = inputs
    if method is not None:
        return _named(inputs, suited_to(model, forces, standard_method(method)))
    if not has_one_variable(model):
        return for_dme(inputs) + [FokkerPlanck()] * (len(model.domain) == 2)
    exact = [suited_to(model, forces, DME())] * is_dme_exact(model, initial)
    return [*exact, *_named(inputs, TransitionMatrices()), FokkerPlanck()]


def for_passage(inputs: Inputs, method: Method | None, is_traced: bool) -> list[Method]:
    """The candidates of `first_passage`."""
    first = TransitionMatrices() if method is None else standard_method(method)
    if is_traced:
        return [first]
    # Only steps add up the time that `mean_time` needs under a schedule.
    may_be_fixed = not schedules_in(inputs[:2])
    return _named(inputs, first, may_be_fixed) + [FokkerPlanck()] * (method is None)


def for_design(inputs: Inputs, method: Method | None) -> list[Method]:
    """The moments closure exists for all the forces that an optimiser may try."""
    if method is None and not has_one_variable(inputs[0]):
        return [DME("moments")]
    return for_solve(inputs, method)


def for_dme(inputs: Inputs) -> list[Method]:
    """DME's closures, without those that are sure to fail."""
    model, forces, _, _ = inputs
    if isinstance(model, Metapopulation):
        # The paper's closure ends as soon as one island receives few immigrants.
        return [DME("moments")]
    if not has_one_variable(model) and not isinstance(model, Model):
        return [DME()]
    closures = possible_closures(*inputs) if is_tracing(inputs) else get_args(Closure)
    return [suited_to(model, forces, DME(a)) for a in closures or ["observables"]]


def for_likelihood(
    model: Process, forces: Any, is_exact: bool, stays_normal: bool
) -> list[Method]:
    """The default candidates of a likelihood.

    `is_exact` is whether the data are an exact series of one variable. `stays_normal` is
    whether neither the start nor an observation can take a law out of a normal family.
    """
    if isinstance(model, Metapopulation):
        return [DME("moments", rtol=1e-4)]
    if not has_one_variable(model) and not isinstance(model, Model):
        # On the line it is exact for a linear model.
        return [DME(rtol=1e-6 if np.isfinite(model.domain).any() else 1e-8)]
    if not has_one_variable(model):
        return [DME("moments", rtol=1e-4)]
    if is_exact:
        return _for_exact_series(model, forces)
    is_linear = _stays_in_family(model) and not is_outside_its_family(model, forces)
    exact = [DME("moments", rtol=1e-8)] * (is_linear and stays_normal)
    *fixed, following = on_nodes(TransitionMatrices())
    return [*exact, *fixed, PathIntegral(), following, FokkerPlanck()]


def on_nodes(method: TransitionMatrices) -> list[Method]:
    """For a likelihood: matrices that the groups share, and then the two filters."""
    if method.follow is not None or not method.is_free:
        return [method]
    if method.nodes is None and method.domain is not None:
        return [method]
    unsized = TransitionMatrices(tolerance=method.tolerance)
    return [method, *(replaced(unsized, follow=a) for a in (False, True))]


def for_searching(model: Process, forces: Any) -> Method | None:
    """A quick way to a fit's optimum, which stands only if an exact method agrees there."""
    has_family = isinstance(model, Model | GeneralProcess) and has_one_variable(model)
    if (
        not has_family
        or is_said_to_absorb(model)
        or is_outside_its_family(model, forces)
    ):
        return None
    return DME("moments", rtol=1e-4)


def for_laws(method: Method, is_exact: bool) -> list[Method]:
    """For the laws that a question needs, after a fit by `method`."""
    is_on_nodes = isinstance(method, TransitionMatrices)
    is_by_paths = isinstance(method, PathIntegral)
    if not (
        is_on_nodes or is_by_paths or (is_exact and isinstance(method, ByGap | DME))
    ):
        return [method]
    unsized = TransitionMatrices(tolerance=method.tolerance if is_on_nodes else None)
    _, fixed, following = on_nodes(unsized)
    if is_exact:
        return [fixed, following, FokkerPlanck(_CELLS_FROM_A_POINT)]
    if is_on_nodes and method.follow:
        return [following, FokkerPlanck()]
    first = [method, fixed] if is_by_paths else [fixed, PathIntegral()]
    return [*first, following, FokkerPlanck()]


def for_checking() -> Method:
    """A method that shares no code with the default."""
    return FokkerPlanck()


def for_data(key: PRNGKeyArray, paths: int, dt: ArrayLike | None = None) -> Method:
    """An ensemble that keeps its paths, and whose every increment is fit to be data."""
    return cast(type[Ensemble], DataEnsemble)(key, paths, dt=dt, keep_paths=True)


def is_undecided(method: Method) -> bool:
    """Whether compiled code would hold two kinds of nodes, and choose between them."""
    is_on_nodes = isinstance(method, TransitionMatrices)
    return is_on_nodes and method.follow is None and method.domain is None


def is_cheap_to_compile(method: Method) -> bool:
    """Whether it may be a branch that compiled code seldom takes."""
    return not isinstance(method_for_gaps(method), FokkerPlanck)


def is_dme_exact(model: Process, initial: Any) -> bool:
    """Whether the law stays in DME's family, from this start."""
    if isinstance(model, GeneralProcess) and model.is_log_normal:
        return isinstance(initial, Point)
    is_in_family = isinstance(initial, Point) or not isinstance(initial, Law)
    return is_in_family and _stays_in_family(model)


def needs_paths_to_check(model: Process, method: Method) -> bool:
    """Whether a default answer is an approximation that no method of its own measures."""
    return isinstance(method, DME) and not has_one_variable(model)


def suited_to(model: Process, forces: Any, method: Method) -> Method:
    """A user's method. DME gets a family if the model's own has no law for these forces."""
    has_none = isinstance(method, DME) and method.family is None
    if has_none and isinstance(model, Model) and _has_a_zero(forces, model.confining):
        return replaced(method, family=default_family(interval_of(model)))
    return method


def is_outside_its_family(model: Process, forces: Any) -> bool:
    """Whether a model's stationary laws are known to have ended, for these forces."""
    if not isinstance(model, Model) or not has_one_variable(model):
        return False
    return is_said_to_absorb(model) or _has_a_zero(forces, model.nonnegative)


def _named(inputs: Inputs, method: Method, may_be_fixed: bool = True) -> list[Method]:
    """`method`, or its two kinds of nodes. Compiled code chooses between those itself."""
    if not isinstance(method, TransitionMatrices):
        return [method]
    if method.is_free and method.nodes is not None and method.follow is None:
        # These are a fit's nodes, which suit only its data.
        method = TransitionMatrices(tolerance=method.tolerance)
    is_chosen = method.follow is not None or method.domain is not None
    if is_chosen or is_tracing((inputs, method)):
        return [method]
    with jax.core.eval_context():
        may_be_fixed &= ScheduleTree(inputs[:2]).is_stepwise
    return [replaced(method, follow=a) for a in (False, True) if a or may_be_fixed]


def _for_exact_series(model: Process, forces: Any) -> list[Method]:
    if not schedules_in((model, forces)) and model.exact_transitions():
        return [ByGap(None)]
    if _stays_in_family(model) and not is_outside_its_family(model, forces):
        return [ByGap(DME("moments", rtol=1e-8, max_steps=16384))]
    fixed = replaced(TransitionMatrices(follow=False), nodes=_NODES_FROM_A_POINT)
    grid = FokkerPlanck(_CELLS_FROM_A_POINT)
    return [TransitionMatrices(), ByGap(fixed), ByGap(PathIntegral()), ByGap(grid)]


def _is_stuck(trials: list[Trial]) -> bool:
    """More nodes do not help a path integral whose paths reach an end of the domain."""
    own = [a for a in trials if isinstance(method_for_gaps(a.method), PathIntegral)]
    if len(own) < 2 or own[-1] is not trials[-1] or own[-2].status:
        return False
    return own[-1].status != 0 or 2 * own[-1].excess > own[-2].excess


def _may_do_better(status: int, method: Method) -> bool:
    """No closure has a law where the other's has ended."""
    has_ended = status in (Status.NOT_NORMALISABLE, Status.END_ABSORBS)
    return not (has_ended and isinstance(method, DME))


def _stays_in_family(model: Process) -> bool:
    return isinstance(model, Model) and model.stationary_family().is_invariant


def _has_a_zero(forces: Any, names: tuple[str, ...]) -> bool:
    if not isinstance(forces, Mapping):
        return False
    rates = [forces[name] for name in names if name in forces]
    numbers = [a for a in rates if not isinstance(a, Schedule) and jnp.ndim(a) == 0]
    return any(concrete_value(a) == 0 for a in numbers)
