"""The probability of data under a model."""

import itertools
import logging
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._core import cache
from .._core.arrays import is_tracing, primal_values
from .._core.status import (
    Status,
    fail_unless,
    first_failure,
    or_else,
    warn_when,
)
from .._core.trees import derivative_order, replaced, stop_gradients
from .._core.types import Scalar
from ..likelihoods.checks import require_density
from ..likelihoods.evaluate import (
    Prepared,
    allowed_difference,
    contained,
    evaluate,
    excess_error,
    prepared,
)
from ..likelihoods.setup import (
    Data,
    Outcome,
    Setup,
    failed_unless,
    setup_without_method,
)
from ..methods import DME, Method
from ..methods.forcing import Forces
from ..methods.matrices.product.solution import ROUGHER
from ..methods.problem import Initial
from ..methods.protocols import ControlsDerivatives
from ..policy.budgets import is_worth_trying
from ..policy.likelihoods import (
    candidates,
    for_compiled_code,
    is_default,
    needs_simulation,
    trial_of,
)
from ..policy.several import nodes_for_series
from ..policy.trials import Trial, how_to_refine, run_trials, settled
from ..processes import Process
from .failures import require_success, too_coarse
from .several import confirmed_when_traced, trial_by_default


def log_likelihood(
    model: Process,
    forces: Forces,
    data: Data,
    initial: Initial = None,
    method: Method | None = None,
    *,
    throw: bool | None = None,
    with_error: bool = False,
    per_group: bool = False,
) -> Any:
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
            `FokkerPlanck()` as a plain call's last resort. For two or three it is
            `TransitionMatrices()` if that is affordable. Otherwise it is within 0.5: by DME
            if particles confirm it, and if not by those. `Ensemble` is a particle filter.
            The logger "jaxdme" names the method.
        throw: Whether a failure raises, or gives −inf with a zero gradient. By default
            it raises in a plain call and not under a JAX transformation, where a
            sampler or an optimiser may propose anything. With False it never warns.
        with_error: Whether to return the Monte Carlo standard error too. It is 0 unless
            particles gave the value.
        per_group: Whether to give a term for each group, in the order of `data.labels`. They
            add up to log L, and if one fails they are all −inf.

    Returns:
        log L; or with `with_error`, that and its error.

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
    is_simulated = needs_simulation(setup, method)

    def result(value: Scalar, outcome: Outcome) -> Any:
        if per_group:
            # A check that may raise is tied to `value`, so the terms must depend on that.
            terms = outcome.terms[: len(getattr(data, "labels", [None]))]
            value = jnp.where(value > -jnp.inf, terms, value)
        variance = 0.0 if outcome.variance is None else outcome.variance
        return (value, jnp.sqrt(variance)) if with_error else value

    if is_tracing(setup):
        is_open = is_simulated or (must_pass and not isinstance(setup.method, DME))
        if is_open and (known := primal_values(setup)):
            outcome = _default_under_grad(setup, known)
        elif is_simulated:
            outcome = _several_when_traced(setup)
        elif is_open:
            outcome = _default_when_traced(setup, listed)
        else:
            outcome = _named_when_traced(setup, throw is not False)
        return result(
            require_success(setup, outcome) if throw else outcome.value, outcome
        )
    if is_simulated:
        trials = [trial_by_default(setup)]
    else:
        trials = accurately(setup, listed, must_pass or throw is not False)
    trial = settled(trials, must_pass)
    setup = setup._replace(method=trial.method)
    logging.getLogger("jaxdme").info("Method: %r", setup.method)
    outcome = _failed(trial) if trial.status else trial.answer
    if throw is False:
        return result(outcome.value, outcome)
    value = require_success(setup, outcome, [a.method for a in trials[:-1]])
    if trial.excess > 1:
        text = too_coarse(setup, trial.excess, trials[0].method.may_refine)
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return result(value, outcome)


def accurately(
    setup: Setup, listed: Iterable[Method], is_checked: bool = True
) -> list[Trial]:
    """Run the policy on a likelihood. Each trial's answer is an `Outcome`.

    `setup` has the first of the `listed` candidates. If `is_checked` is false, the error
    is estimated only where it could lead to a refinement.
    """

    def attempt(method: Method) -> Trial | None:
        if not is_worth_trying(setup, method, setup.method):
            return None
        is_wanted = is_checked or setup.method.may_refine
        return trial_of(setup._replace(method=method), is_wanted)

    return run_trials(listed, attempt, setup.model)


def _default_under_grad(setup: Setup, known: Setup) -> Outcome:
    """The default under `grad` alone, where the numbers are `known` in Python.

    The policy runs on those, so only the method that passes is differentiated.
    """
    if needs_simulation(known, None):
        trials = [trial_by_default(known)]
    else:
        trials = accurately(known, candidates(known, None))
    trial = settled(trials, is_default=True)
    if trial.status:
        return _failed(trial)
    return _named_when_traced(setup._replace(method=trial.method), may_warn=False)


def _failed(trial: Trial) -> Outcome:
    return failed_unless(False, trial.answer, jnp.int32(trial.status))


def _default_when_traced(setup: Setup, listed: Iterable[Method]) -> Outcome:
    """The default under `jit` or `vmap`, where no status can be seen in Python.

    Compiled code cannot add nodes, so each later candidate is a branch of the program.
    """
    order = derivative_order(setup)
    stages = []
    for method in for_compiled_code(setup, listed):
        coarse = method.coarser(setup.model)
        own = prepared(setup._replace(method=_for_derivatives(method, order)))
        check = coarse and prepared(setup._replace(method=coarse))
        stages.append((own, check, allowed_difference(method)))
    return _first_that_passes(stages)


def _several_when_traced(setup: Setup) -> Outcome:
    """Nodes if they may suit, and behind them DME with its check."""
    own = setup._replace(method=_for_derivatives(setup.method, derivative_order(setup)))
    nodes = nodes_for_series(setup)
    if not nodes:
        return confirmed_when_traced(own)
    on_nodes = _default_when_traced(
        setup, [replaced(nodes[0], tolerance=ROUGHER * nodes[0].allowed_error())]
    )
    return or_else(
        on_nodes, jax.checkpoint(lambda: confirmed_when_traced(own), prevent_cse=False)
    )


@cache.jit
def _first_that_passes(stages: list[tuple[Prepared, Prepared | None, Any]]) -> Outcome:
    """A stage is a likelihood, its coarse run if it has one, and how far they may differ."""
    (own, coarse, allowed), *others = stages
    outcome = contained(*own)
    if coarse is not None:
        difference = contained(*stop_gradients(coarse)).value - outcome.value
        is_close = jnp.abs(lax.stop_gradient(difference)) <= allowed
        status = first_failure(
            outcome.status, fail_unless(is_close, Status.GRID_TOO_COARSE)
        )
        outcome = failed_unless(is_close, outcome, status)
    if not others:
        return outcome
    # Inside the branch, so that a derivative that does not take it keeps no room for it.
    again = jax.checkpoint(lambda: _first_that_passes(others), prevent_cse=False)
    return or_else(outcome, again)


def _named_when_traced(setup: Setup, may_warn: bool) -> Outcome:
    """One method under a transformation, with no refinement and no fallback."""
    # The order is found here, since inside a scan JAX shows only the first.
    method = _for_derivatives(setup.method, derivative_order(setup))
    outcome = evaluate(setup._replace(method=method))
    if may_warn:
        _warn_if_coarse(setup, outcome)
    return outcome


def _warn_if_coarse(setup: Setup, outcome: Outcome) -> None:
    if setup.method.coarser(setup.model) is not None:

        def compute(own: Setup) -> Scalar:
            return contained(*stop_gradients(prepared(own))).value

        excess = lax.stop_gradient(excess_error(setup, outcome.value, compute))
        warn_when(
            (outcome.status == 0) & (excess > 1),
            "The grid's own estimate of the error in the log-likelihood is above its "
            "tolerance, and under a JAX transformation it cannot refine itself. "
            + how_to_refine(setup.method, setup.model, 1),
        )


def _for_derivatives(method: Method, order: Any) -> Method:
    is_sensitive = isinstance(method, ControlsDerivatives)
    return method.for_derivatives(order) if is_sensitive else method
