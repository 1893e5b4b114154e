"""Checking DME's answer for several variables against a few paths.

A difference counts only beyond what chance and the paths' own steps can explain.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import cache
from .._core.status import Code, Status, fault_of
from .._core.types import Series
from ..laws import Samples
from ..methods.ensemble import Ensemble
from ..methods.problem import make_problem
from ..methods.solution import Solution
from ..models import Model
from ..processes import Process

# DME is off if its mean is this many standard deviations out, or its standard deviation
# by this share. The warning comes a little sooner, since the check has an error too.
_MEAN_OFF = 0.05
_SPREAD_OFF = 0.1
_SOONER = 0.8
_TO_ACCEPT = "Give `method=DME()` to take its answer unchecked."
# There are as many paths as make this many numbers, within these limits.
_NUMBERS = 60_000
_PATHS = 16, 2000
_MOST_VARIABLES = 20_000
# With more variables than this, only what `mean` and `variance` describe is compared.
_MOST_COMPARED = 32
_MOST_TIMES = 200
# The paths take no more steps than about this.
_MOST_STEPS = 20_000
# A difference must be this many standard errors beyond the limit.
_STANDARD_ERRORS = 3.5
# The paths' steps may bias a mean by this share of how far it moves, and a size by this
# share of itself.
_BIAS = 2e-3
_BIAS_AT_REST = 2e-4


class _Sampled(NamedTuple):
    """The paths' moments, with a row for each time and a column for each number compared."""

    mean: Any
    variance: Any
    fourth: Any  # the central moment


def fault_with(
    solution: Solution, model: Process, forces: Any, ts: Series, initial: Any
) -> str | None:
    """What the paths show to be wrong with DME's solution, if anything."""
    count = len(model.domain)
    if count > _MOST_VARIABLES:
        return (
            f"DME's answer was not checked, since paths of {count:,} variables are too slow. "
            f"Check a smaller model of the same kind, with at most {_MOST_VARIABLES:,}. "
            + _TO_ACCEPT
        )
    times = np.linspace(0, len(ts) - 1, min(len(ts), _MOST_TIMES)).round().astype(int)
    paths = int(np.clip(_NUMBERS // count, *_PATHS))
    steps = max(_MOST_STEPS // len(times), 256)
    method = Ensemble(jax.random.key(0), paths, keep_paths=True, max_steps=steps)
    found = _simulate(model, forces, np.asarray(ts)[times], initial, method)
    sampled, status = jax.device_get(found)
    if status:
        why = fault_of(Status(int(status))).problem
        return f"DME's answer could not be checked by paths. {why} {_TO_ACCEPT}"
    return _describe(solution, times, sampled, paths)


def _has_columns(model: Process) -> bool:
    """Whether each variable is compared, and not only what `mean` describes.

    For a `Model`, DME has only a sample of each variable, which would add noise of its
    own.
    """
    return len(model.domain) <= _MOST_COMPARED and not isinstance(model, Model)


@cache.jit
def _simulate(
    model: Process, forces: Any, ts: Any, initial: Any, method: Ensemble
) -> tuple[_Sampled, Code]:
    """Run the paths, and keep only their moments at each time."""
    solution = method.solve(make_problem(model, forces, ts, initial), False)

    def summarise(x: Any) -> _Sampled:
        numbers = model.leading_law(Samples(x)).nodes()[0][:, None]
        numbers = (
            jnp.concatenate([numbers, x], axis=1) if _has_columns(model) else numbers
        )
        mean, variance = Samples(numbers).moments()
        return _Sampled(mean, variance, jnp.mean((numbers - mean[None]) ** 4, axis=0))

    return jax.lax.map(summarise, solution.paths), solution.status


def _describe(
    solution: Solution, times: Any, sampled: _Sampled, paths: int
) -> str | None:
    """The warning, if DME's moments are further from the paths' than can be excused.

    The first column of each array is what `mean` describes, and any others are the
    variables.
    """
    own = np.asarray([solution.mean, solution.variance])[:, :, None]
    if _has_columns(solution.model):
        own = np.concatenate(
            [own, np.asarray([solution.means, solution.variances])], axis=2
        )
    own_mean, own_variance = own[:, times]
    mean, variance, fourth = (np.asarray(a, float) for a in sampled)
    ts = np.asarray(solution.ts)[times]
    # Without noise, the paths differ only by rounding.
    rounding = (100 * np.finfo(own.dtype).eps * mean) ** 2
    compared = (np.maximum(own_variance, variance) > rounding) & (ts > ts[0])[:, None]
    sd, own_sd = (
        np.sqrt(np.where(compared, np.abs(a) + rounding, 1))
        for a in (variance, own_variance)
    )
    with np.errstate(all="ignore"):
        in_mean = np.where(compared, np.abs(own_mean - mean) / sd, 0)
        in_spread = np.where(compared, np.abs(np.log(own_sd / sd)), 0)
        chance = _STANDARD_ERRORS / math.sqrt(paths)
        size = np.abs(mean) * np.isfinite(solution.model.domain).any()
        bias = _BIAS * np.ptp(mean, axis=0)[None] + _BIAS_AT_REST * size
        excused = chance * np.maximum(own_sd / sd, 1) + bias / sd
        kurtosis = np.fmax(fourth / sd**4, 3)
        of_mean = (in_mean - excused) / _MEAN_OFF
        of_spread = (in_spread - chance * np.sqrt(kurtosis - 1) / 2) / _SPREAD_OFF
        worst = np.nan_to_num(np.fmax(of_mean, of_spread), nan=0)
    if worst.max() < _SOONER:
        return None
    row, column = np.unravel_index(np.argmax(worst), worst.shape)
    which = f" of variable {column - 1}" if column else ""
    ratios = np.abs(own_sd / sd - 1)[:, column]
    return (
        f"{solution.method!r} is a poor approximation here: beside {paths:,} paths, its "
        f"mean{which} is off by up to about {in_mean[:, column].max():.2g} standard "
        f"deviations, and its standard deviation by {ratios.max():.0%}, most at "
        f"t = {ts[row]:g}. Use `method=Ensemble(jax.random.key(0))`. {_TO_ACCEPT}"
    )
