"""The laws after a fit, by the method that made it, checked as a solve's are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import policy
from ..._core import cache
from ..._core.precision import by_precision
from ..._core.status import Code
from ...data.rows import is_exact_series
from ...likelihoods.by_gap import ByGap
from ...likelihoods.setup import Setup
from ...methods import Method, PathIntegral, TransitionMatrices
from ...methods.matrices.accuracy import errors_of
from ...policy.likelihoods import suited
from ..likelihood import unless_failed

# A standard deviation counts as at least this share of its mean, in float64 and in float32.
_LEAST_SPREAD = 2e-6, 1e-2


class Laws(NamedTuple):
    """What a method finds for a question.

    Attributes:
        mean, variance: Those that must be right.
        laws: A stack of those that must be right as a whole, if any.
        counted: Which of them have a density to check.
    """

    mean: Any
    variance: Any
    status: Code
    laws: Any = None
    counted: Any = None


def accurate_laws(setup: Setup, compute: Callable[[Setup], Laws]) -> tuple[Laws, Setup]:
    """What `compute` gives by the first method that passes, and the setup that has it."""

    def attempt(method: Method) -> policy.Trial:
        own = setup._replace(method=method)
        found = compute(own)
        status = int(found.status)
        if status or not isinstance(method, TransitionMatrices | PathIntegral):
            return policy.Trial(found, method, status)
        coarser = compute(own._replace(method=method.coarser(setup.model)))
        error = np.inf if coarser.status else _difference(found, coarser)
        return policy.Trial(found, method, 0, error / float(method.allowed_error()))

    listed = policy.for_laws(setup.method, is_exact_series(setup.data))
    trials = policy.run_trials(suited(setup, listed), attempt, setup.model)
    trial = policy.settled(trials, is_default=True)
    setup = setup._replace(method=trial.method)
    return unless_failed(setup, trial.answer, jnp.int32(trial.status)), setup


def for_a_new_population(method: Method) -> Method | None:
    """Nodes that were sized for the data need not suit it, so the default sizes its own."""
    if not isinstance(method, TransitionMatrices | PathIntegral | ByGap):
        return method
    tolerance = getattr(method, "tolerance", None)
    return None if tolerance is None else TransitionMatrices(tolerance=tolerance)


def _difference(found: Laws, coarser: Laws) -> float:
    """In the units of the tolerance."""
    mean, variance, other_mean, other_variance = jax.device_get(found[:2] + coarser[:2])
    # A known state has no spread, but for rounding.
    unit = variance + (by_precision(*_LEAST_SPREAD) * mean) ** 2 + 1e-300
    errors = [
        np.abs(other_mean - mean) / np.sqrt(unit),
        np.abs(other_variance - variance) / unit,
    ]
    if found.laws is not None:
        laws = found.laws, coarser.laws, found.counted
        errors.append(cache.small_jit(errors_of)(*laws).relative)
    return float(np.nan_to_num(max(np.max(a, initial=0) for a in errors), nan=np.inf))
