"""Observations and values that a likelihood cannot take, named by their row or group.

Compiled code would find most of these faults too, but could give only a status. These checks
run on the host, so they can say where the fault is. Each is skipped for traced numbers.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import cache
from .._core.arrays import is_traced
from .._core.status import SolveError, Status
from ..data import Moments, Snapshots, TimeSeries
from ..data.rows import distinct_times, members_of, runs_of
from ..data.series import group_numbers, is_missing, name_row
from ..laws import Point
from ..methods import BirthDeath
from ..methods.forcing import forcing_for_row
from ..models import Model
from ..processes import Process, has_one_variable
from ..processes.base import describe_domain
from ..processes.parameters import numeric_fields, require_signs
from ..schedules.base import schedules_in
from ..schedules.grouped import classes_of, for_any_group

# Only so many groups are searched for a bad parameter, so that an error is quick to explain.
_MOST_LOOKED_AT = 1000


def require_columns(model: Process, data: TimeSeries | Snapshots, initial: Any) -> None:
    """Raise unless the data have a column for each variable, and a start if they need one."""
    name = type(model).__name__
    if has_one_variable(model):
        if data.x.ndim > 1:
            raise ValueError(
                f"{name} has one variable, but x has shape {data.x.shape}. Give one column, "
                "with `group` for separate trajectories."
            )
        return
    if isinstance(model, Model):  # It takes only moments, as `require_compatible` says.
        return
    count = len(model.domain)
    what = "islands" if model.force_shape else "variables"
    if isinstance(data, Snapshots):
        raise TypeError(
            f"{name} has {count} {what}, so its data must be a TimeSeries or Moments."
        )
    if data.x.shape[1:] != (count,):
        raise ValueError(
            f"{name} has {count:,} {what}, but x has shape {data.x.shape}. Give it a column for "
            "each, in the model's order, with NaN where one was not seen. `read_series` does "
            "so with `variables`."
        )
    if data.noise is None and initial is None and not is_traced(data.x):
        x = np.asarray(data.x)
        for rows in members_of(data):
            rows = rows[(rows >= 0) & ~is_missing(x)[rows]]
            if len(rows) and np.isnan(x[rows[0]]).any():
                raise ValueError(
                    f"An exact series starts from its first row, but x[{rows[0]}] lacks a "
                    "variable. Give `initial` for the state at that time."
                )


def require_inside(model: Any, data: TimeSeries | Snapshots) -> None:
    """Raise if an exact value lies outside the model's domain."""
    if data.noise is not None or is_traced((data.t, data.x)):
        return
    x = np.asarray(data.x)
    low, high = np.asarray(model.domain).T
    outside = (x < low) | (x > high)
    if outside.any():
        raise ValueError(
            f"{name_row(data, int(outside.argmax()))} is outside the model's domain, "
            f"{describe_domain(model)}. Rescale the data, or give them a `noise`."
        )


def require_density(setup: Any) -> None:
    """Raise if an exact value has probability zero because of an end of the domain.

    A value may lie on an end only if that end absorbs, and then the series may not leave.
    With several variables no value may. `BirthDeath` has whole numbers for its states, so
    it gives the ends a probability like any other.
    """
    model, forces, data, initial, method = setup
    if isinstance(data, Moments) or data.noise is not None:
        return
    if isinstance(method, BirthDeath) or is_traced((model, forces, data)):
        return
    x = np.asarray(data.x)
    if x.ndim > 1:
        on_end = (x[..., None] == np.asarray(model.domain)).any(axis=-1)
        return _refuse(data, np.flatnonzero(on_end), "is on a boundary")
    on_end = x[:, None] == np.array(model.domain)[None, :]
    if not on_end.any():
        return
    earlier, rows = _scored_rows(data, initial)
    absorbs = _ends_absorb(model, forces, data.t)
    if is_traced(absorbs):
        return
    absorbs = np.asarray(absorbs)
    # Only the rows that have a term matter. A series may begin on any end.
    stranded = rows[(on_end & ~absorbs)[rows].any(axis=1)]
    _refuse(data, stranded, "is on a boundary that does not absorb")
    if earlier is not None and _ends_are_fixed(*for_any_group((model, forces))):
        absorbed = (on_end & absorbs)[earlier].any(axis=1)
        escaped = rows[absorbed & (x[rows] != x[earlier])]
        _refuse(data, escaped, "follows a value on a boundary that absorbs")


def out_of_range(setup: Any, t: float) -> tuple[Any, str] | None:
    """The label of a group that has a parameter out of range at the time `t`, and why.

    This explains a failure that compiled code has reported. It is None if no group is found.
    """
    model, forces, data, *_ = setup
    if not isinstance(forces, Mapping):
        return None
    classes = classes_of((model, forces), np.arange(len(data.t)))
    for row in np.unique(classes, return_index=True)[1][:_MOST_LOOKED_AT]:
        now, values = forcing_for_row(model, forces, row).value(t, None)
        try:
            require_signs(now, values | numeric_fields(now))
        except ValueError as error:
            return data.labels[group_numbers(data)[row]], str(error)
    return None


def _refuse(data: TimeSeries | Snapshots, rows: np.ndarray, fault: str) -> None:
    """Raise if there are any `rows`, naming the first and its `fault`."""
    if len(rows):
        more = f" So it is with {len(rows) - 1:,} more." if len(rows) > 1 else ""
        raise SolveError(
            f"{name_row(data, int(rows[0]))} {fault}, so it has no density.{more} Give "
            "the data a `noise`, or set migration or mutation to suit them.",
            Status.NO_DENSITY,
        )


def _scored_rows(data: TimeSeries | Snapshots, initial: Any) -> tuple:
    """The row before each row that has a term, or None for snapshots; and those rows."""
    if isinstance(data, TimeSeries):
        return tuple(runs_of(data, 2).T)
    used = np.asarray(data.weights) > 0
    if isinstance(initial, Point):
        used &= np.asarray(distinct_times(data)[1]) > 0
    return None, np.flatnonzero(used)


def _ends_are_fixed(model: Process, forces: Any) -> bool:
    """Whether an end that absorbs at one time surely does at every time.

    If a model has regular ends, that depends only on its forces that cannot be negative,
    such as migration and mutation. Otherwise it may depend on anything that changes.
    """
    if isinstance(forces, Mapping) and model.nonnegative and model.regular_ends:
        return not schedules_in([forces.get(name) for name in model.nonnegative])
    return not schedules_in((model, forces))


@cache.small_jit
def _ends_absorb(
    model: Process, forces: Any, times: Float[Array, " n"]
) -> Bool[Array, "n 2"]:
    """For each row, whether each end absorbs at its time or just before it, for its group."""

    def at(row: Any, t: Any) -> Bool[Array, " 2"]:
        forcing = forcing_for_row(model, forces, row)
        sides = jnp.stack([t, jnp.nextafter(t, -jnp.inf)])
        return forcing.ends_absorb(sides).any(axis=0)

    return jax.vmap(at)(jnp.arange(len(times)), times)
