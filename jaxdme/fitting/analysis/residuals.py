"""What a fit leaves unexplained."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.precision import at_full_precision
from ..._core.status import Code
from ..._core.text import format_table
from ...data import Moments, Snapshots, TimeSeries
from ...data.rows import (
    Rows,
    distinct_times,
    in_data_order,
    is_exact_series,
    members_of,
)
from ...data.series import Column
from ...likelihoods.exact import gaps_of
from ...likelihoods.moments import sampling_law
from ...likelihoods.setup import Data, Setup
from ...policy.fits import for_a_new_population
from ...solving.solve import solve
from ..failures import unless_failed
from .laws import Laws, accurate_laws
from .states import all_rows, filtered, spread_from


class ResidualCheck(NamedTuple):
    """A small p-value speaks against the model. Fitting makes them conservative."""

    size: int
    mean: float
    variance: float
    autocorrelation: float  # between neighbours in a series; NaN for other data
    p_mean: float
    p_variance: float
    p_autocorrelation: float

    def __repr__(self) -> str:
        rows = [
            ("mean", self.mean, 0, self.p_mean),
            ("variance", self.variance, 1, self.p_variance),
            ("correlation", self.autocorrelation, 0, self.p_autocorrelation),
        ]
        shown = [
            (name, float(f"{found:z.3f}"), expected, float(f"{p:.2g}"))
            for name, found, expected, p in rows
            if not np.isnan(found)
        ]
        header = [f"{self.size} residuals", "found", "expected", "p-value"]
        return format_table(header, shown)


def standardised(setup: Setup) -> np.ndarray:
    """Each observation less its forecast from the earlier ones, in standard deviations."""
    model, forces, data, initial, method = setup
    if isinstance(data, Moments):
        return np.asarray(unless_failed(setup, *_of_moments(setup)))
    if isinstance(data, Snapshots):
        ts, slots = distinct_times(data)
        solution = solve(model, forces, ts, initial, for_a_new_population(method))
        moments = solution.mean[slots], solution.variance[slots]
        return np.asarray(_score(data.x, data.noise, *moments))
    rows = all_rows(data)
    if is_exact_series(data):
        t0, t1, x0, _, _, places = cache.small_jit(gaps_of)(data)

        def compute(own: Setup) -> Laws:
            return spread_from(own, t0, x0, t1, places)._replace(laws=None)

        found, _ = accurate_laws(setup, compute)
        mean, variance = (
            np.insert(np.reshape(a, (len(rows.t), -1)), 0, np.nan, axis=1)
            for a in found[:2]
        )
    else:
        found, _ = accurate_laws(setup, lambda a: filtered(a, rows)._replace(laws=None))
        mean, variance = found[:2]
    return np.asarray(_of_series(data, rows, mean, variance))


def check(data: Data, residuals: np.ndarray) -> ResidualCheck:
    """Test that the residuals have mean 0 and variance 1, and that neighbours are unrelated."""
    from scipy import stats

    def p_value(terms: np.ndarray) -> float:
        """The p-value for the terms having mean zero, whatever their spread."""
        return float(2 * stats.norm.sf(abs(terms.sum()) / np.sqrt(np.sum(terms**2))))

    known = np.isfinite(residuals)
    values = residuals[known]
    if isinstance(data, Snapshots):
        values = np.repeat(values, np.asarray(data.weights).round().astype(int)[known])
    correlation = p_correlation = np.nan
    if isinstance(data, TimeSeries):
        columns = residuals.reshape(len(residuals), -1).T
        series = [column[a[a >= 0]] for a in members_of(data) for column in columns]
        series = [a[np.isfinite(a)] for a in series]
        products = np.concatenate([a[1:] * a[:-1] for a in series])
        if len(products):
            correlation = products.mean() / np.mean(values**2)
            p_correlation = p_value(products)
    return ResidualCheck(
        size=len(values),
        mean=float(values.mean()),
        variance=float(values.var()),
        autocorrelation=float(correlation),
        p_mean=p_value(values),
        p_variance=p_value(values**2 - 1),
        p_autocorrelation=p_correlation,
    )


@cache.jit
@at_full_precision
def _of_moments(setup: Setup) -> tuple[Column, Code]:
    """The residuals of sample means. With no `count`, they are scaled to a mean square of 1."""
    data = setup.data
    law, solution = sampling_law(setup)
    scores = (data.mean - law.mean) / law.mean_sd
    scores = jnp.where(law.informative, scores, jnp.nan)
    unit = 1 if data.count is not None else jnp.sqrt(jnp.nanmean(scores**2))
    return scores / unit, solution.status


@cache.small_jit
def _of_series(data: TimeSeries, rows: Rows, mean: Any, variance: Any) -> Column:
    """The residuals in the order of the data, from the state's moments before each row."""
    scores = jax.vmap(_score)(rows.x, rows.noise, mean, variance)
    if rows.noise is None:  # The series is conditional on its first value.
        scores = scores.at[:, 0].set(jnp.nan)
    return in_data_order(data, rows, scores)


def _score(y: Column, noise: Any, mean: Column, variance: Column) -> Column:
    """The residual of `y`, if the state has this mean and variance. NaN if it cannot vary."""
    if noise is not None:
        mean, variance = noise.observed_moments(mean, variance)
    return jnp.where(variance > 0, (y - mean) / jnp.sqrt(variance), jnp.nan)
