"""Evaluating a setup's log-likelihood by its own method, and estimating the error."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._core import cache
from .._core.arrays import is_tracing
from .._core.status import Code, Status, contain_failure
from ..data import Moments, Snapshots
from ..data.rows import is_exact_series
from ..methods import Method
from ..methods.matrices import is_shared
from ..schedules.random import random_in, with_rule
from .base import Likelihood
from .effects import is_resolved, over_effects, rules_for
from .exact import ExactSeries
from .filtered import FilteredSeries
from .moments import OfMoments
from .setup import Outcome, Setup, failed_unless
from .shared.likelihood import shared_matrices
from .shared.traced import traced_matrices
from .snapshots import OfSnapshots

# A log-likelihood may have this many times the error that the method allows a mean.
_LOOSER = 10

Prepared = tuple[Likelihood, Setup]


def prepared(setup: Setup, may_pad: bool = True) -> Prepared:
    """The likelihood for this kind of data and this method, and the setup that it takes.

    With `may_pad`, the data may gain unused rows, so that similar data share a program.
    """
    if random_in(setup):
        return over_effects(setup, lambda own: _without_effects(own, may_pad))
    return _without_effects(setup, may_pad)


def _without_effects(setup: Setup, may_pad: bool) -> Prepared:
    """The likelihood if the draws of any random effects were known."""
    if is_shared(setup.method) and setup.method.domain is None:
        return traced_matrices(setup), setup
    if is_shared(setup.method):
        return shared_matrices(setup, may_pad)
    if isinstance(setup.data, Moments):
        return OfMoments(), setup
    if isinstance(setup.data, Snapshots):
        return OfSnapshots(), setup
    return ExactSeries() if is_exact_series(setup.data) else FilteredSeries(), setup


def evaluate(setup: Setup) -> Outcome:
    """The log-likelihood by the setup's own method, unchecked. A failure gives −inf."""
    if is_tracing(setup) or not rules_for(setup):
        return contained(*prepared(setup))
    return by_the_first_rule(setup)[1]


def by_the_first_rule(setup: Setup) -> tuple[Setup, Outcome]:
    """`setup` with the first rule that integrates its effects accurately, and its outcome."""
    own, outcome = setup, None
    for rule in rules_for(setup):
        own = with_rule(setup, rule)
        outcome = contained(*prepared(own))
        if is_resolved(outcome) or outcome.status:
            return own, outcome
    assert outcome is not None
    return own, failed_unless(False, outcome, jnp.int32(Status.EFFECTS_UNRESOLVED))


@cache.jit
def contained(likelihood: Likelihood, setup: Setup) -> Outcome:
    """The log-likelihood of all the groups, compiled.

    After a failure its derivatives are zero and not NaN, so it spoils no other in a batch.
    """

    def run(setup: Setup) -> tuple[Outcome, Code]:
        outcome = likelihood.total(setup)
        return outcome, outcome.status

    return contain_failure(run, setup)


def allowed_error(method: Method) -> Any:
    """The error that a log-likelihood by this method may have."""
    return _LOOSER * method.allowed_error()


def allowed_difference(method: Method) -> Any:
    """How far a log-likelihood may be from that of the method's coarse run.

    The coarse run has `error_ratio` times the error e, so the two differ by e times
    (`error_ratio` − 1). This is Richardson's rule.
    """
    return allowed_error(method) * (method.error_ratio - 1)


def excess_error(setup: Setup, value: Any, compute: Callable[[Setup], Any]) -> Any:
    """The estimated error of `value` over the allowed one, or 0 if there is no estimate.

    `compute` gives the log-likelihood of a setup that has the coarser method.
    """
    coarser = setup.method.coarser(setup.model)
    if coarser is None:
        return 0.0
    difference = compute(setup._replace(method=coarser)) - value
    return abs(difference) / allowed_difference(setup.method)
