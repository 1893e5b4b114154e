"""The probability of data under a model."""

import itertools
import logging
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .. import policy
from .._core import cache
from .._core.arrays import is_tracing, primal_values
from .._core.faults import PATHS, Attempt
from .._core.status import (
    Code,
    Status,
    contain_failure,
    explained,
    fail_unless,
    fault_of,
    first_failure,
    or_else,
    raise_on_failure,
    warn_when,
)
from .._core.trees import derivative_order, stop_gradients
from .._core.types import Scalar
from ..data import Moments, Snapshots
from ..data.rows import is_exact_series
from ..likelihoods.base import Likelihood
from ..likelihoods.checks import out_of_range, require_density
from ..likelihoods.exact import ExactSeries
from ..likelihoods.filtered import FilteredSeries
from ..likelihoods.populations import OfMoments, OfSnapshots
from ..likelihoods.setup import (
    Data,
    Outcome,
    Setup,
    differs_by_group,
    setup_without_method,
)
from ..likelihoods.shared.likelihood import shared_matrices
from ..methods import DME, Method
from ..methods.forcing import Forces
from ..methods.problem import Initial
from ..methods.solution import attempt_on
from ..policy.likelihoods import (
    candidates,
    for_compiled_code,
    is_default,
    is_shared,
    is_worth_trying,
)
from ..processes import Process
from ..schedules.grouped import for_any_group
from ..solving.failures import describe_failure

T = TypeVar("T")

# A log-likelihood may have this many times the error that the method allows a mean.
_LOOSER = 10

_FAR_FROM_THE_DATA = (
    "No method could give the log-likelihood within its tolerance. The usual cause is that "
    "the data lie far in the tails of what these forces predict, so check both. For a rough "
    'value use method=DME("moments").'
)

Prepared = tuple[Likelihood, Setup]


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
        method: In one variable the default is within 0.01, or fails: it is a closed form
            or `TransitionMatrices()`, with `PathIntegral()` for data far in the tails and
            `FokkerPlanck()` as a plain call's last resort. For several variables it is
            DME. The logger "jaxdme" names the method.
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
    setup = setup_without_method(model, forces, data, initial)
    listed = candidates(setup, method)
    must_pass = is_default(setup, method)
    setup = setup._replace(method=next(listed))
    listed = itertools.chain([setup.method], listed)
    if throw is not False:
        require_density(setup)
    if is_tracing(setup):
        is_open = must_pass and not isinstance(setup.method, DME)
        if is_open and (known := primal_values(setup)):
            outcome = _default_under_grad(setup, known)
        elif is_open:
            outcome = _default_when_traced(setup, listed)
        else:
            outcome = _named_when_traced(setup, throw is not False)
        return require_success(setup, outcome) if throw else outcome.value
    trials = accurately(setup, listed, must_pass or throw is not False)
    trial = policy.settled(trials, must_pass)
    setup = setup._replace(method=trial.method)
    logging.getLogger("jaxdme").info("Method: %r", setup.method)
    outcome = _failed(trial) if trial.status else trial.answer
    if throw is False:
        return outcome.value
    value = require_success(setup, outcome, [a.method for a in trials[:-1]])
    if trial.excess > 1:
        text = too_coarse(setup, trial.excess, trials[0].method.may_refine)
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return value


def accurately(
    setup: Setup, listed: Iterable[Method], is_checked: bool = True
) -> list[policy.Trial]:
    """The policy's trials, whose answers are outcomes. `setup` has the first method."""

    def attempt(method: Method) -> policy.Trial | None:
        if not is_worth_trying(setup, method, setup.method):
            return None
        is_wanted = is_checked or setup.method.may_refine
        return trial_of(setup._replace(method=method), is_wanted)

    return policy.run_trials(listed, attempt, setup.model)


def trial_of(setup: Setup, is_checked: bool = True) -> policy.Trial:
    outcome = evaluate(setup)
    status = int(outcome.status)
    excess = 0.0
    if is_checked and not status:
        excess = float(excess_error(setup, outcome.value, lambda a: evaluate(a).value))
    return policy.Trial(outcome, setup.method, status, excess)


def allowed_difference(method: Method) -> Any:
    """Between a log-likelihood and that of the method's twin."""
    return _LOOSER * method.allowed_error() * (method.twin_ratio - 1)


def _default_under_grad(setup: Setup, known: Setup) -> Outcome:
    """The numbers are `known`, so only the method that passes is differentiated."""
    trial = policy.settled(accurately(known, candidates(known, None)), is_default=True)
    if trial.status:
        return _failed(trial)
    return _named_when_traced(setup._replace(method=trial.method), may_warn=False)


def _failed(trial: policy.Trial) -> Outcome:
    return Outcome(jnp.array(-jnp.inf), jnp.int32(trial.status), trial.answer.reached)


def _default_when_traced(setup: Setup, listed: Iterable[Method]) -> Outcome:
    """Compiled code cannot add nodes, so it turns to the next method where it must."""
    order = derivative_order(setup)
    stages = []
    for method in for_compiled_code(setup, listed):
        twin = method.coarser(setup.model)
        own = prepared(setup._replace(method=method.for_derivatives(order)))
        check = twin and prepared(setup._replace(method=twin))
        stages.append((own, check, allowed_difference(method)))
    return _first_that_passes(stages)


@cache.jit
def _first_that_passes(stages: list[tuple[Prepared, Prepared | None, Any]]) -> Outcome:
    (own, twin, allowed), *others = stages
    outcome = _compiled(*own)
    if twin is not None:
        difference = _compiled(*stop_gradients(twin)).value - outcome.value
        is_close = jnp.abs(lax.stop_gradient(difference)) <= allowed
        status = first_failure(
            outcome.status, fail_unless(is_close, Status.GRID_TOO_COARSE)
        )
        value = jnp.where(is_close, outcome.value, -jnp.inf)
        outcome = Outcome(value, status, outcome.reached)
    if not others:
        return outcome
    # Inside the branch, so that a derivative that does not take it keeps no room for it.
    again = jax.checkpoint(lambda: _first_that_passes(others), prevent_cse=False)
    return or_else(outcome, again)


def _named_when_traced(setup: Setup, may_warn: bool) -> Outcome:
    # The order is found here, since inside a scan JAX shows only the first.
    method = setup.method.for_derivatives(derivative_order(setup))
    outcome = evaluate(setup._replace(method=method))
    if may_warn:
        _warn_if_coarse(setup, outcome)
    return outcome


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
    advice = policy.how_to_refine(setup.method, setup.model, excess, has_tried)
    return (
        "The grid's own estimate of the error in the log-likelihood is "
        f"{excess * allowed:.2g}, above the {allowed:g} allowed. {advice} The cause may "
        "be an observation over six standard deviations from its forecast, so check the "
        "data and the parameters."
    )


def _warn_if_coarse(setup: Setup, outcome: Outcome) -> None:
    if setup.method.coarser(setup.model) is not None:

        def compute(own: Setup) -> Scalar:
            return _compiled(*stop_gradients(prepared(own))).value

        excess = lax.stop_gradient(excess_error(setup, outcome.value, compute))
        warn_when(
            (outcome.status == 0) & (excess > 1),
            "The grid's own estimate of the error in the log-likelihood is above its "
            "tolerance, and under a JAX transformation it cannot refine itself. "
            + policy.how_to_refine(setup.method, setup.model, 1),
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
        if status is Status.GRID_TOO_COARSE and earlier:
            return _FAR_FROM_THE_DATA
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


def prepared(setup: Setup, may_pad: bool = True) -> Prepared:
    """The likelihood for this kind of data and this method, and the setup that it takes."""
    if is_shared(setup.method):
        return shared_matrices(setup, may_pad)
    if isinstance(setup.data, Moments):
        return OfMoments(), setup
    if isinstance(setup.data, Snapshots):
        return OfSnapshots(), setup
    return ExactSeries() if is_exact_series(setup.data) else FilteredSeries(), setup


def evaluate(setup: Setup) -> Outcome:
    """The log-likelihood by the setup's own method, unchecked. A failure gives −inf."""
    return _compiled(*prepared(setup))


def contained(likelihood: Likelihood, setup: Setup) -> Outcome:
    """The total, with derivatives of zero after a failure."""

    def run(setup: Setup) -> tuple[Outcome, Code]:
        outcome = likelihood.total(setup)
        return outcome, outcome.status

    return contain_failure(run, setup)


_compiled = cache.jit(contained)
