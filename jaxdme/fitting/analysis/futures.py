"""What the forces do after the data: the user's changes, and covariates whose records end."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from ..._core.labels import by_label
from ..._core.trees import replaced
from ...schedules import (
    Periodic,
    PiecewiseConstant,
    PiecewiseLinear,
    Response,
    Schedule,
    Spline,
)

Future = Literal["last", "resample"] | None

_RECORDS = PiecewiseConstant, PiecewiseLinear, Spline
# A resampled record grows by at most this many values.
_MOST_VALUES = 100_000


def changed(fitted: Any, changes: Any) -> Any:
    """The forces after the data. Those that `changes` does not name stay as fitted."""
    if changes is None:
        return fitted
    if isinstance(changes, Schedule):
        return changes
    new = by_label(changes(fitted) if callable(changes) else changes, "forces")
    has_names = isinstance(fitted, dict) and isinstance(new, dict)
    return fitted | new if has_names else new


def is_resampled(tree: Any, last: float, until: float, future: Future) -> bool:
    """Whether covariates in `tree` must be drawn, between the `last` observation and `until`.

    It raises if one runs out before then, and `future` does not say what follows.
    """
    if future not in (None, "last", "resample"):
        raise ValueError(f'future must be "last" or "resample", not {future!r:.40}.')
    ends: list[float] = []
    _map_records(lambda record: ends.append(_end_of(record)) or record, tree)
    if not ends or until <= max(min(ends), last):
        return False
    if future is None:
        raise ValueError(
            f"The record of a covariate ends at t = {min(ends):g}, before {until:g}. Say what "
            'follows: `future="resample"` draws its values from the record, `future="last"` '
            "holds the last one, and `forces` can give a scenario."
        )
    return future == "resample"


def resampled(tree: Any, last: float, until: float, number: int, count: int) -> Any:
    """`tree` in one of `count` futures, in which each record goes on with its own values.

    They are drawn independently, at the record's usual interval. Records of one length take
    the same rows, so they keep their correlation. At each time the futures together use every
    part of the record equally, as a Latin hypercube does.
    """

    def continued(record: Any) -> Any:
        times, values = np.asarray(record.times), np.asarray(record.values)
        gap, start = np.median(np.diff(times)), max(_end_of(record), last)
        more = int(max(np.ceil((until - start) / gap), 0))
        if more > _MOST_VALUES:
            raise ValueError(
                f"The covariate would need {more:,} more values, and the limit is "
                f"{_MOST_VALUES:,}. Stop sooner."
            )
        rng = np.random.default_rng(0)
        shares = [
            (rng.permutation(count)[number] + rng.random()) / count for _ in range(more)
        ]
        drawn = values[(np.array(shares) * len(values)).astype(int)]
        later = start + gap * np.arange(more + 1)
        if isinstance(record, PiecewiseConstant):
            later = later[:-1]
        elif start > times[-1]:  # The fit held the last value until the data ended.
            drawn = np.concatenate([values[-1:], drawn])
        else:
            later = later[1:]
        return type(record)(np.append(times, later), np.concatenate([values, drawn]))

    return _map_records(continued, tree)


def _end_of(record: Any) -> float:
    """When a record ends. A value that is held lasts for the usual interval."""
    times = np.asarray(record.times, float)
    return times[-1] + isinstance(record, PiecewiseConstant) * np.median(np.diff(times))


def _map_records(function: Callable, tree: Any, is_covariate: bool = False) -> Any:
    """`tree`, with `function` of each varying record that a `Response` responds to.

    One that a `Periodic` repeats never ends.
    """

    def is_leaf(node: Any) -> bool:
        return isinstance(node, (Response, *_RECORDS)) or (
            is_covariate and isinstance(node, Periodic)
        )

    def mapped(node: Any) -> Any:
        if isinstance(node, Response) and np.any(node.slope):
            return replaced(node, parts=_map_records(function, node.parts, True))
        if not (is_covariate and isinstance(node, _RECORDS) and len(node.times) > 1):
            return node
        return function(node) if np.ptp(np.asarray(node.values), axis=0).any() else node

    return jax.tree.map(mapped, tree, is_leaf=is_leaf)
