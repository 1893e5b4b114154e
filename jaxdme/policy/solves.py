"""The candidates of `solve`, `first_passage` and `optimise_schedule`.

With no `method` they are, in order:

| The problem | The candidates |
|---|---|
| DME is exact for the model and the start | DME, and then as below |
| One variable | The matrices of one cycle; fixed nodes; nodes that follow the law; the grid |
| More | See `several` |
"""

from collections.abc import Mapping
from typing import Any, cast, get_args

import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.arrays import concrete_value, is_traced, is_tracing
from .._core.trees import replaced
from .._core.types import ArrayLike
from ..families.projection import Closure
from ..laws import Law, Point
from ..methods.base import Method, standard_method
from ..methods.dme import DME
from ..methods.dme.pairing import possible_closures
from ..methods.ensemble import DataEnsemble, Ensemble
from ..methods.grid import FokkerPlanck
from ..methods.matrices import TransitionMatrices
from ..methods.matrices.cycles import parts_for
from ..methods.problem import Inputs
from ..models import GeneralProcess, Metapopulation, Model
from ..models.standard_families import default_family
from ..processes import Process, has_one_variable, interval_of
from ..processes.base import is_said_to_absorb
from ..schedules import Schedule
from ..schedules.base import ScheduleTree, schedules_in
from ..schedules.periodic import periods_in
from .several import nodes_for_solve
from .trials import supported


def for_solve(inputs: Inputs, method: Method | None) -> list[Method]:
    """The candidates of `solve`. Under a transformation only the first is used.

    The default for several variables needs more than a list, and is not here.
    """
    model, forces, _, initial = inputs
    if method is not None:
        named = suited_to(model, forces, standard_method(method))
        (named,) = supported([named], model)
        if isinstance(named, TransitionMatrices) and not has_one_variable(model):
            return nodes_for_solve(inputs, named)
        listed = _for_laws(inputs, named)
    else:
        exact = [suited_to(model, forces, DME())] * _is_dme_exact(model, initial)
        on_nodes = _for_laws(inputs, TransitionMatrices())
        listed = [*exact, *on_nodes, FokkerPlanck()]
    return supported(listed, model)


def for_passage(inputs: Inputs, method: Method | None, traced: bool) -> list[Method]:
    """The candidates of `first_passage`."""
    first = TransitionMatrices() if method is None else standard_method(method)
    # Only steps add up the time that `mean_time` needs under a schedule.
    may_be_fixed = not schedules_in(inputs[:2])
    listed = [first] if traced else _by_kind_of_nodes(inputs, first, may_be_fixed)
    if method is None and not traced:
        listed.append(FokkerPlanck())
    return supported(listed, inputs[0])


def for_design(inputs: Inputs, method: Method | None) -> list[Method]:
    """The candidates of `optimise_schedule`.

    For several variables, only the moments closure exists for all the forces that an
    optimiser may try.
    """
    if method is None and not has_one_variable(inputs[0]):
        return supported([DME("moments")], inputs[0])
    # The steps of a cycle do not adapt to the schedules that an optimiser tries.
    return _without_cycles(for_solve(inputs, method))


def for_a_derivative(
    inputs: Inputs, values: Inputs, method: Method | None
) -> list[Method]:
    """The candidates to try on the `values` of `inputs`, to find one to differentiate.

    A derivative in a period or in the times cannot share a cycle's matrices.
    """
    listed = for_solve(values, method)
    may_share = not is_traced((periods_in(inputs[:2]), inputs[2]))
    return listed if may_share else _without_cycles(listed)


def _without_cycles(listed: list[Method]) -> list[Method]:
    """Unless that leaves none, as for a method that the user named."""
    return [a for a in listed if not getattr(a, "by_cycles", False)] or listed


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


def for_data(key: PRNGKeyArray, paths: int, dt: ArrayLike | None = None) -> Method:
    """An ensemble that keeps its paths, and whose every increment is fit to be data."""
    return cast(type[Ensemble], DataEnsemble)(key, paths, dt=dt, keep_paths=True)


def is_undecided(method: Method) -> bool:
    """Whether compiled code would hold two kinds of nodes, and choose between them."""
    is_on_nodes = isinstance(method, TransitionMatrices)
    return is_on_nodes and method.follow is None and method.domain is None


def _is_dme_exact(model: Process, initial: Any) -> bool:
    """Whether the law stays in DME's family, from this start."""
    if isinstance(model, GeneralProcess) and model.is_log_normal:
        return isinstance(initial, Point)
    is_in_family = isinstance(initial, Point) or not isinstance(initial, Law)
    return is_in_family and stays_in_family(model)


def suited_to(model: Process, forces: Any, method: Method) -> Method:
    """A user's method. DME gets a family if the model's own has no law for these forces."""
    has_none = isinstance(method, DME) and method.family is None
    if has_none and isinstance(model, Model) and _has_a_zero(forces, model.confining):
        return replaced(method, family=default_family(interval_of(model)))
    return method


def is_outside_its_family(model: Process, forces: Any) -> bool:
    """Whether a model is known to have no stationary law, since an end of it absorbs."""
    if not isinstance(model, Model) or not has_one_variable(model):
        return False
    return is_said_to_absorb(model) or _has_a_zero(forces, model.nonnegative)


def stays_in_family(model: Process) -> bool:
    """Whether a law of the model's stationary family stays in it as the forces change."""
    return isinstance(model, Model) and model.stationary_family().is_invariant


def _for_laws(inputs: Inputs, method: Method) -> list[Method]:
    """`_by_kind_of_nodes`, after the matrices of one cycle if those may pay."""
    listed = _by_kind_of_nodes(inputs, method)
    periods, ts = periods_in(inputs[:2]), inputs[2]
    if not (periods and is_undecided(method)):
        return listed
    if is_tracing((inputs, method)):
        return [replaced(listed[0], by_cycles=True)]
    if not parts_for(periods, ts, np).do_pay:
        return listed
    return [replaced(listed[0], follow=False, by_cycles=True), *listed]


def _by_kind_of_nodes(
    inputs: Inputs, method: Method, may_be_fixed: bool = True
) -> list[Method]:
    """`method` alone; or, if it leaves that open, with fixed nodes and then following ones.

    Under a transformation it stays whole, since its compiled code then holds both kinds.
    """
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


def _has_a_zero(forces: Any, names: tuple[str, ...]) -> bool:
    """Whether any of these forces is known to be a constant zero."""
    if not isinstance(forces, Mapping):
        return False
    rates = [forces[name] for name in names if name in forces]
    numbers = [a for a in rates if not isinstance(a, Schedule) and jnp.ndim(a) == 0]
    return any(concrete_value(a) == 0 for a in numbers)
