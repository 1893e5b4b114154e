"""The messages for a likelihood that failed, or that missed its tolerance."""

from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp

from .._core.faults import PATHS, Attempt
from .._core.status import (
    Code,
    Status,
    explained,
    fault_of,
    raise_on_failure,
)
from .._core.types import Scalar
from ..likelihoods.checks import out_of_range
from ..likelihoods.evaluate import allowed_error
from ..likelihoods.setup import (
    Outcome,
    Setup,
    differs_by_group,
)
from ..methods import Method
from ..methods.solution import attempt_on
from ..policy.trials import how_to_refine
from ..processes import has_one_variable
from ..schedules.grouped import for_any_group
from ..schedules.random import random_in
from ..solving.failures import describe_failure

T = TypeVar("T")

_WITH_EFFECTS = "A Random that must be positive may need `log=True`."
_FAR_FROM_THE_DATA = (
    "No method could give the log-likelihood within its tolerance. The usual cause is that "
    "the data lie far in the tails of what these forces predict, so check both. For a rough "
    'value use `method=DME("moments")`.'
)


def require_success(
    setup: Setup, outcome: Outcome, earlier: Sequence[Method] = ()
) -> Scalar:
    """The outcome's value, or else an error that allows for the `earlier` failed methods."""

    def explain(status: Status) -> str:
        attempt = attempt_of(setup, earlier)
        if status is Status.GRID_TOO_COARSE and earlier:
            return _FAR_FROM_THE_DATA
        if random_in(setup):
            return explained(
                status, _WITH_EFFECTS * (status is Status.BAD_PARAMETERS), attempt
            )
        if differs_by_group(setup):
            t = float(outcome.reached)
            fault = fault_of(status)
            group = "one of the groups"
            if status is Status.BAD_PARAMETERS and (found := out_of_range(setup, t)):
                fault = fault._replace(problem=found[1])
                group = f"the group {found[0]!r}"
            return fault.message(f"This is at t = {t:g}, in {group}.", attempt)
        model, forces, data, initial, _ = setup
        first = jnp.nanmin(data.t) if data.start is None else data.start
        inputs = model, forces, first[None], initial
        return describe_failure(status, inputs, outcome.reached, attempt)

    def explain_traced(status: Status) -> str:
        return explained(status, "", attempt_of(setup))

    return raise_on_failure(outcome.value, outcome.status, explain, explain_traced)


def unless_failed(setup: Setup, value: T, code: Code) -> T:
    """`value`, which the setup's method computed; or an error if `code` is a failure."""
    return raise_on_failure(value, code, lambda a: explained(a, "", attempt_of(setup)))


def attempt_of(setup: Setup, earlier: Sequence[Method] = ()) -> Attempt:
    """The methods that a remedy must not name: those that failed, and any unsuited."""
    failed, unsuited = attempt_on(for_any_group(setup.model), [*earlier, setup.method])
    # In one variable the exact methods serve far better than particles.
    return Attempt(failed, (*unsuited, *[PATHS] * has_one_variable(setup.model)))


def too_coarse(setup: Setup, excess: float, has_tried: bool) -> str:
    """The warning for a method that the user named, whose error is `excess` tolerances."""
    allowed = float(allowed_error(setup.method))
    advice = how_to_refine(setup.method, setup.model, excess, has_tried)
    return (
        "The grid's own estimate of the error in the log-likelihood is "
        f"{excess * allowed:.2g}, above the {allowed:g} allowed. {advice} The cause may "
        "be an observation over six standard deviations from its forecast, so check the "
        "data and the parameters."
    )
