"""The laws after a fit, by the method that made it, checked as a solve's are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.precision import by_precision
from ..._core.status import Code
from ...likelihoods.setup import Setup
from ...methods import Method
from ...methods.matrices import NodeMethod
from ...methods.matrices.accuracy import errors_of
from ...methods.matrices.product.law import ProductLaw
from ...methods.matrices.product.solution import ROUGHER
from ...policy.fits import for_laws
from ...policy.trials import Trial, run_trials, settled
from ...processes import has_one_variable
from ..failures import unless_failed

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


def accurate_laws(
    setup: Setup, compute: Callable[[Setup], Laws], until: float = -np.inf
) -> tuple[Laws, Setup]:
    """What `compute` gives by the first method that passes, and the setup that has it.

    `until` is the last time of any forecast.
    """

    def attempt(method: Method) -> Trial:
        own = setup._replace(method=method)
        found = compute(own)
        status = int(found.status)
        if status or not isinstance(method, NodeMethod):
            return Trial(found, method, status)
        coarser = compute(own._replace(method=method.coarser(setup.model)))
        error = np.inf if coarser.status else _difference(found, coarser)
        error /= 1 if has_one_variable(setup.model) else ROUGHER
        return Trial(found, method, 0, error / float(method.allowed_error()))

    trials = run_trials(for_laws(setup, until), attempt, setup.model)
    trial = settled(trials, is_default=True)
    setup = setup._replace(method=trial.method)
    return unless_failed(setup, trial.answer, jnp.int32(trial.status)), setup


def _difference(found: Laws, coarser: Laws) -> float:
    """The largest difference between a run and its coarse run, in the tolerance's units."""
    mean, variance, other_mean, other_variance = jax.device_get(found[:2] + coarser[:2])
    # A known state has no spread, but for rounding.
    unit = variance + (by_precision(*_LEAST_SPREAD) * mean) ** 2 + 1e-300
    errors = [
        np.abs(other_mean - mean) / np.sqrt(unit),
        np.abs(other_variance - variance) / unit,
    ]
    if isinstance(found.laws, ProductLaw):
        for pair in zip(found.laws.parts, coarser.laws.parts, strict=True):
            errors.append(cache.small_jit(errors_of)(*pair, found.counted).in_the_bulk)
    elif found.laws is not None:
        laws = found.laws, coarser.laws, found.counted
        errors.append(cache.small_jit(errors_of)(*laws).relative)
    return float(np.nan_to_num(max(np.max(a, initial=0) for a in errors), nan=np.inf))
