"""The probability of data under a model."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._core import cache
from ..._core.arrays import is_tracing
from ..._core.faults import PATHS, Attempt
from ..._core.precision import at_full_precision
from ..._core.status import (
    Code,
    Status,
    contain_failure,
    explained,
    fail_unless,
    fault_of,
    first_failure,
    raise_on_failure,
    warn_when,
)
from ..._core.trees import derivative_order, replaced, stop_gradients
from ..._core.types import Flag, Scalar
from ...methods import FokkerPlanck, Method, TransitionMatrices
from ...methods.defaults import fallback, is_fault_of_the_input
from ...methods.failures import describe_failure
from ...methods.forcing import Forces
from ...methods.problem import Initial
from ...methods.refinement import excess_after, how_to_refine, refined
from ...methods.solution import attempt_on
from ...processes import Process
from ...schedules.grouped import for_any_group
from ..data import Moments, Snapshots
from ..data.rows import is_exact_series
from ..matrices.passes import by_matrices
from ..matrices.plan import Plan, is_affordable, planned
from .checks import out_of_range, require_density
from .filtering import noisy_series
from .sampling_laws import moments, snapshots
from .setup import Data, Outcome, Setup, differs_by_group, standard_setup
from .transitions import exact_series

T = TypeVar("T")

# A log-likelihood may have this many times the error that the method allows a mean.
_LOOSER = 10
# DME is off if its log-likelihood is this far from an accurate one.
DME_OFF = 0.5
# Transition matrices that were chosen by default may grow to this many times the nodes,
# unless the other choice is the grid, which costs far more.
_MOST_GROWTH = 3


def log_likelihood(
    model: Process,
    forces: Forces,
    data: Data,
    initial: Initial = None,
    method: Method | None = None,
    *,
    throw: bool | None = None,
) -> Scalar:
    """The log probability of `data`, as a differentiable JAX scalar.

        log L = Σₖ log ∫ p(yₖ | x) u(x, tₖ | the observations before yₖ) dx

    Args:
        model: The process.
        forces: As for `solve`.
        data: `TimeSeries`, `Snapshots` or `Moments`.
        initial: The state at the start of the data, as for `solve`. An exact series is
            conditional on its first value instead.
        method: The default is `DME("moments", rtol=1e-4)`, with 1e-8 where DME is exact;
            or `FokkerPlanck()` where DME has no answer. A grid refines itself until it
            is within 0.01, and warns if it cannot. The logger "jaxdme" names the method.
        throw: Whether a failure raises, or gives −inf with a zero gradient. By default
            it raises in a plain call and not under a JAX transformation, where a
            sampler or an optimiser may propose anything. With False it never warns.

    Returns:
        log L.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> data = dme.TimeSeries([0.0, 1.0], [0.0, 0.0])
        >>> print(f"{dme.log_likelihood(model, {'mu': 0.0, 'beta': 1.0}, data):.3f}")
        -0.500
    """
    setup = standard_setup(model, forces, data, initial, method)
    if throw is not False:
        require_density(setup)
    if is_tracing(setup):
        outcome = _when_traced(_for_derivatives(setup), throw is not False)
        return require_success(setup, outcome) if throw else outcome.value
    outcome, excess, setup = accurately(setup, throw is not False)
    if (other := next_default(setup.method)) and not _will_do(outcome.status, excess):
        setup = setup._replace(method=other)
        outcome, excess, setup = accurately(setup, throw is not False)
    if method is None and outcome.status:
        other = fallback(setup.model, setup.method, Status(int(outcome.status)))
        if other is not None:
            outcome, excess, setup = accurately(setup._replace(method=other), True)
    logging.getLogger("jaxdme").info("Method: %r", setup.method)
    if throw is False:
        return outcome.value
    value = require_success(setup, outcome)
    if excess > 1:
        has_tried = method is None or method.may_refine
        warnings.warn(
            too_coarse(setup, excess, has_tried), RuntimeWarning, stacklevel=2
        )
    return value


def next_default(method: Method) -> Method | None:
    """What transition matrices give way to, if they were chosen by default."""
    return method.otherwise if isinstance(method, TransitionMatrices) else None


def allowed_difference(method: Method) -> Any:
    """Between a log-likelihood and that of the method's twin."""
    return _LOOSER * method.allowed_error() * (method.twin_ratio - 1)


def _will_do(status: Code, excess: Any) -> Flag:
    return ((status == 0) & (excess <= 1)) | is_fault_of_the_input(status)


def _for_derivatives(setup: Setup) -> Setup:
    """The order is found here, since inside a scan JAX shows only the first."""
    order = derivative_order(setup)
    method = setup.method.for_derivatives(order)
    if other := next_default(method):
        method = replaced(method, otherwise=other.for_derivatives(order))
    return setup._replace(method=method)


def _when_traced(setup: Setup, may_warn: bool) -> Outcome:
    if other := next_default(setup.method):
        twin = setup._replace(method=setup.method.coarser(setup.model))
        allowed = allowed_difference(setup.method)
        setups = planned(setup), planned(twin), setup._replace(method=other)
        return _by_matrices_or_other(*setups, allowed, may_warn)
    outcome = evaluate(setup)
    if may_warn and setup.method.is_checked_when_traced:
        _warn_if_coarse(setup, outcome)
    return outcome


@cache.jit
def _by_matrices_or_other(
    setup: Setup, twin: Setup, other: Setup, allowed: float, may_warn: bool
) -> Outcome:
    """Compiled code cannot add nodes, so it turns to the other method where it must."""
    outcome = evaluate_planned(setup)
    difference = evaluate_planned(stop_gradients(twin)).value - outcome.value
    will_do = _will_do(outcome.status, jnp.abs(lax.stop_gradient(difference)) / allowed)
    # Inside the branch, so that a derivative that does not take it keeps no room for it.
    by_other = jax.checkpoint(lambda: _when_traced(other, may_warn), prevent_cse=False)
    return lax.cond(will_do, lambda: outcome, by_other)


def is_worth_trying(setup: Setup, first: Method) -> bool:
    """Whether a refinement of the method `first` is better than giving way to another."""
    method = setup.method
    if not isinstance(method, TransitionMatrices) or method.otherwise is None:
        return True
    is_a_grid = isinstance(method.otherwise, FokkerPlanck)
    limit = np.inf if is_a_grid else _MOST_GROWTH * cast(Any, first).nodes
    is_small = (method.nodes or 0) <= limit
    return method is first or (is_small and is_affordable(setup, method))


def accurately(setup: Setup, may_warn: bool) -> tuple[Outcome, float, Setup]:
    """The outcome, its error over the tolerance, and the setup as it was refined."""
    if not (may_warn or setup.method.may_refine):
        return evaluate(setup), 0, setup

    def attempt(method: Method) -> tuple[Any, float]:
        own = setup._replace(method=method)
        if not is_worth_trying(own, setup.method):
            return None, np.nan  # The first always is, and stands.
        outcome = evaluate(own)

        def estimate() -> Any:
            return excess_error(own, outcome.value, lambda a: evaluate(a).value)

        return outcome, excess_after(outcome.status, estimate)

    outcome, excess, method = refined(attempt, setup.method, setup.model)
    return outcome, excess, setup._replace(method=method)


def estimated_error(setup: Setup, value: Any, compute: Callable[[Setup], Any]) -> Any:
    """The size of the error in `value`, by Richardson's rule; 0 if there is no estimate."""
    coarser = setup.method.coarser(setup.model)
    if coarser is None:
        return 0.0
    return abs(compute(setup._replace(method=coarser)) - value) / (
        setup.method.twin_ratio - 1
    )


def excess_error(setup: Setup, value: Any, compute: Callable[[Setup], Any]) -> Any:
    """That error over the method's tolerance."""
    allowed = _LOOSER * setup.method.allowed_error()
    return estimated_error(setup, value, compute) / allowed


def too_coarse(setup: Setup, excess: float, has_tried: bool) -> str:
    allowed = _LOOSER * float(setup.method.allowed_error())
    advice = how_to_refine(setup.method, setup.model, excess, has_tried)
    return (
        "The grid's own estimate of the error in the log-likelihood is "
        f"{excess * allowed:.2g}, above the {allowed:g} allowed. {advice} The cause may "
        "be an observation over six standard deviations from its forecast, so check the "
        "data and the parameters."
    )


def _warn_if_coarse(setup: Setup, outcome: Outcome) -> None:
    if setup.method.coarser(setup.model) is not None:

        def compute(own: Setup) -> Scalar:
            return evaluate_planned(stop_gradients(planned(own))).value

        excess = lax.stop_gradient(excess_error(setup, outcome.value, compute))
        warn_when(
            (outcome.status == 0) & (excess > 1),
            "The grid's own estimate of the error in the log-likelihood is above its "
            "tolerance, and under a JAX transformation it cannot refine itself. "
            + how_to_refine(setup.method, setup.model, 1),
        )


def attempt_of(setup: Setup, earlier: Sequence[Method] = ()) -> Attempt:
    """The failure of a setup's method, after any `earlier` ones. Paths give no likelihood."""
    failed, unsuited = attempt_on(for_any_group(setup.model), [*earlier, setup.method])
    return Attempt(failed, (*unsuited, PATHS))


def unless_failed(setup: Setup, value: T, code: Code) -> T:
    """`raise_on_failure`, for other work that the setup's method has done."""
    return raise_on_failure(value, code, lambda a: explained(a, "", attempt_of(setup)))


def require_success(
    setup: Setup, outcome: Outcome, earlier: Sequence[Method] = ()
) -> Scalar:
    def explain(status: Status) -> str:
        attempt = attempt_of(setup, earlier)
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
        other = next_default(setup.method)
        last = setup if other is None else setup._replace(method=other)
        return explained(status, "", attempt_of(last, [setup.method]))

    return raise_on_failure(outcome.value, outcome.status, explain, explain_traced)


def evaluate(setup: Setup) -> Outcome:
    """The log-likelihood, by the route for this kind of data. A failure gives −inf."""
    return evaluate_planned(planned(setup))


@cache.jit
def evaluate_planned(setup: Setup) -> Outcome:
    def run(setup: Setup) -> tuple[Outcome, Code]:
        outcome = by_its_route(setup)
        return outcome, outcome.status

    return contain_failure(run, setup)


@at_full_precision
def by_its_route(setup: Setup) -> Outcome:
    """After a failure its derivatives may be NaN."""
    if isinstance(setup.method, Plan):
        route = by_matrices
    elif isinstance(setup.data, Moments):
        route = moments
    elif isinstance(setup.data, Snapshots):
        route = snapshots
    else:
        route = exact_series if is_exact_series(setup.data) else noisy_series
    value, status, reached = route(setup)
    status = first_failure(status, fail_unless(jnp.isfinite(value), Status.BAD_DATA))
    value = jnp.where(status == 0, value, -jnp.inf)
    return Outcome(value, status, lax.stop_gradient(reached))
