"""What a fit leaves unexplained."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import cache
from ..._core.precision import at_full_precision
from ..._core.status import Code, earliest_failure
from ..._core.text import format_table
from ...methods import solve
from ..data import Moments, Snapshots, TimeSeries
from ..data.rows import (
    Rows,
    distinct_times,
    in_data_order,
    is_exact_series,
    members_of,
    rows_of,
)
from ..data.series import Column
from ..likelihood.evaluate import unless_failed
from ..likelihood.filtering import run_filter
from ..likelihood.sampling_laws import sampling_law
from ..likelihood.setup import Data, Setup
from ..likelihood.transitions import gaps_of
from .states import spread_from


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
    return np.asarray(unless_failed(setup, *_residuals(setup)))


def check(data: Data, residuals: np.ndarray) -> ResidualCheck:
    from scipy import stats

    def p_value(terms: np.ndarray) -> float:
        """That the terms have mean zero, whatever their spread."""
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
def _residuals(setup: Setup) -> tuple[Column, Code]:
    model, forces, data, initial, method = setup
    if isinstance(data, Moments):
        law, solution = sampling_law(setup)
        scores = (data.mean - law.mean) / law.mean_sd
        scores = jnp.where(law.informative, scores, jnp.nan)
        unit = 1 if data.count is not None else jnp.sqrt(jnp.nanmean(scores**2))
        return scores / unit, solution.status
    if isinstance(data, Snapshots):
        ts, slots = distinct_times(data)
        solution = solve(model, forces, ts, initial, method, throw=False)
        moments = solution.mean[slots], solution.variance[slots]
        return _score(data.x, data.noise, *moments), solution.status
    rows = rows_of(data)
    if is_exact_series(data):
        gaps = gaps_of(data)
        laws, statuses = spread_from(setup, gaps.t0, gaps.x0, gaps.t1, gaps.row)
        scores = _score(gaps.x1, None, *jax.vmap(lambda law: law.moments())(laws))
        scores = jnp.insert(scores.reshape(len(rows.t), -1), 0, jnp.nan, axis=1)
        return in_data_order(data, rows, scores), earliest_failure(statuses)

    def one(rows: Rows) -> tuple[Column, Code]:
        outcome, filter, priors, _ = run_filter(setup, rows)

        def moments(state: Any) -> tuple:
            law = filter.law(state)
            return law.marginal_moments() if rows.x.ndim > 1 else law.moments()

        scores = _score(rows.x, rows.noise, *jax.vmap(moments)(priors))
        return scores.at[0].set(
            jnp.nan
        ) if rows.noise is None else scores, outcome.status

    scores, statuses = jax.vmap(one)(rows)
    return in_data_order(data, rows, scores), earliest_failure(statuses)


def _score(y: Column, noise: Any, mean: Column, variance: Column) -> Column:
    if noise is not None:
        mean, variance = noise.observed_moments(mean, variance)
    return jnp.where(variance > 0, (y - mean) / jnp.sqrt(variance), jnp.nan)
