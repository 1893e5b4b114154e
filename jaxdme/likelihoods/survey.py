"""Where a series of several variables needs its nodes, judged by a small particle filter."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core import cache
from .._core.arrays import as_argument
from .._core.precision import at_full_precision
from .._core.trees import replaced, stop_gradients
from ..data.rows import Rows, rows_of, with_unseen
from ..methods import Ensemble
from ..methods.matrices.product.survey import PATHS, TIMES, Survey, survey_of
from .filtered import run_filter
from .setup import Setup

# Of more groups than this, only so many are filtered. The nodes still cover all the data.
_MOST_GROUPS = 32
# So few particles may crowd together by chance, so this share of the laws may be too narrow.
_LEEWAY = 0.1


def survey_by_particles(setup: Setup, kinds: tuple, until: float | None) -> Survey:
    """The survey of the laws before and after each observation, and on to the time `until`."""
    method = Ensemble(jax.random.key(0), PATHS)
    last = as_argument(-np.inf if until is None else until)
    return _survey(stop_gradients(setup._replace(method=method)), kinds, last)


@cache.jit
@at_full_precision
def _survey(setup: Setup, kinds: tuple, until: Any) -> Survey:
    rows = rows_of(setup.data)
    count = len(rows.t)
    some = np.linspace(0, count - 1, min(count, _MOST_GROUPS)).round().astype(int)

    def clouds(rows: Rows) -> tuple:
        times = rows.t
        rows = _with_even_times(rows, setup.data.start, until)
        _, filter, *states = run_filter(setup, rows)
        both = [jax.vmap(lambda a: filter.law(a).nodes()[0])(each) for each in states]
        counted = jnp.concatenate([jnp.zeros_like(rows.seen), rows.seen])
        problem = cast(Any, filter).simulation.problem
        ts = jnp.hstack([problem.ts[0], times, problem.ts[-1]])
        return jnp.concatenate(both), counted, replaced(problem, ts=ts)

    x, counted, problems = lax.map(clouds, jax.tree.map(lambda a: a[some], rows))
    longest = jnp.argmax(problems.ts[:, -1] - problems.ts[:, 0])
    problem = replaced(jax.tree.map(lambda a: a[longest], problems), stream=None)
    x = x.reshape(-1, *x.shape[2:])
    # A known start has no width to resolve.
    counted = counted.ravel() & jnp.any(jnp.ptp(x, axis=1) > 0, axis=1)
    return survey_of(problem, kinds, x, counted, _LEEWAY)


def _with_even_times(rows: Rows, start: Any, until: Any) -> Rows:
    """`rows` with unseen ones at even times, since the law may go far within a long gap."""
    first = rows.t[0] if start is None else start
    even = jnp.linspace(first, jnp.maximum(rows.t[-1], until), TIMES + 1)[1:]
    return with_unseen(rows, even)[0]
