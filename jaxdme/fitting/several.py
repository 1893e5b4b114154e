"""The default likelihood of several variables: nodes, DME that particles confirm, or those."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.status import Status, first_failure, is_fault_of_the_input
from .._core.trees import replaced, stop_gradients
from ..data import Moments
from ..data.rows import distinct_times
from ..likelihoods.evaluate import evaluate
from ..likelihoods.setup import Outcome, Setup, failed_unless
from ..methods import Method
from ..methods.matrices.product.solution import ROUGHER
from ..policy import several as policy
from ..policy.likelihoods import trial_of
from ..policy.trials import Trial, run_trials
from ..solving.several import excess_of
from ..solving.solve import solution_by

# A log-likelihood of several variables may be off by this.
ALLOWED = 0.5
# DME must be within that of the particles by this many of their standard errors, and they
# must be within it by the second number.
_TO_CONFIRM = 1.5
_TO_ANSWER = 3.3
# Particles with a larger standard error have lost the data, and more would not find them.
_HOPELESS = 2.0


def trial_by_default(setup: Setup, work: float = policy.WORK_FOR_A_LIKELIHOOD) -> Trial:
    """The first trial that passes, or else a failure. `setup` has DME as its method.

    Nodes are tried only if a run on them takes under `work` operations.
    """
    if found := trial_on_nodes(setup, policy.nodes_for_series(setup, work=work)):
        return found
    own = trial_of(setup)
    if is_fault_of_the_input(own.status):
        return own
    return trial_by_simulation(setup, own)


def trial_by_simulation(setup: Setup, own: Trial, must_answer: bool = True) -> Trial:
    """DME's `own` trial if simulation confirms it, or else the simulation's.

    Unless they `must_answer`, particles stop growing once they have rejected DME.
    """
    if isinstance(setup.data, Moments):
        return _for_moments(setup, own)
    found = own
    for method in policy.particles_for(setup):
        found = trial_of(setup._replace(method=method))
        if own.passes and is_confirmed(own.answer, found.answer):
            return own
        if found.status == Status.PARTICLES_LOST:
            continue
        error = float(np.sqrt(found.answer.variance))
        if found.status or _TO_ANSWER * error <= ALLOWED:
            return found
        if error > _HOPELESS:
            break
        # The mean of the particles' log-likelihood is too low by half its variance.
        likeliest = found.answer.value + error**2 / 2
        if not must_answer and abs(own.answer.value - likeliest) > ALLOWED + error:
            return found
    return found._replace(status=found.status or Status.TOO_FEW_PATHS)


def trial_on_nodes(setup: Setup, listed: list[Method]) -> Trial | None:
    """The trial that passes; or one that comes so near that it is still better than particles."""
    trials = run_trials(
        listed, lambda a: trial_of(setup._replace(method=a)), setup.model
    )
    near = [a for a in trials if a.status == 0 and a.excess <= ROUGHER]
    return near[-1]._replace(excess=0.0) if near else None


def is_confirmed(own: Outcome, particles: Outcome) -> Any:
    """Whether DME's `own` log-likelihood is surely near enough to the truth."""
    assert particles.variance is not None
    doubt = jnp.abs(own.value - particles.value) + _TO_CONFIRM * jnp.sqrt(
        particles.variance
    )
    return (particles.status == 0) & (doubt <= ALLOWED)


def confirmed_when_traced(setup: Setup) -> Outcome:
    """DME's log-likelihood in compiled code. It fails unless simulation confirms it."""
    own = evaluate(setup)
    known = stop_gradients(setup)
    if isinstance(setup.data, Moments):
        is_right = _excess_of_moments(known) <= 1
    else:
        particles = evaluate(known._replace(method=policy.particles_when_traced(setup)))
        is_right = is_confirmed(lax.stop_gradient(own), particles)
    status = jnp.where(is_fault_of_the_input(own.status), own.status, 0)
    status = first_failure(
        status, jnp.where(is_right, own.status, jnp.int32(Status.UNCONFIRMED))
    )
    return failed_unless(status == 0, own, status)


def _for_moments(setup: Setup, own: Trial) -> Trial:
    """`Moments` need only a solve, so DME is checked as a solve is."""
    if own.passes and _excess_of_moments(setup) <= 1:
        return own
    listed = policy.paths_to_answer(setup.model, len(setup.data.t))
    if not listed:
        return own._replace(status=Status.TOO_FEW_PATHS)
    return trial_of(setup._replace(method=listed[0]))


def _excess_of_moments(setup: Setup) -> Any:
    inputs = setup.model, setup.forces, distinct_times(setup.data)[0], setup.initial
    answer = replaced(solution_by(inputs, setup.method), method=setup.method)
    return excess_of(answer, solution_by, inputs)
