"""The arguments that every likelihood shares, checked and in standard form."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_float, is_traced
from .._core.own_code import is_users, notice_changes
from .._core.status import Code
from .._core.trees import replaced
from .._core.types import Scalar
from ..data import GaussianNoise, Moments, Noise, Snapshots, TimeSeries
from ..data.loci import Loci
from ..data.rows import states_of
from ..data.series import group_numbers, no_groups_in
from ..data.variables import parts_of
from ..laws import Law, Point
from ..methods import Method
from ..methods.forcing import Forces, standard_forces, standard_model
from ..methods.problem import Initial, standard_initial
from ..models import Model
from ..processes import Interval, Process, has_one_variable
from ..processes.parameters import require_names
from ..schedules import ByGroup
from ..schedules.grouped import as_given, for_any_group, for_row, grouped_in, matched
from ..schedules.random import count_effects, with_rule
from .checks import require_columns, require_inside

Data = TimeSeries | Snapshots | Moments


class Setup(NamedTuple):
    """The arguments of `log_likelihood`, as one pytree.

    A fit finds each of its unknowns by a path into this, such as ("forces", "r"). The model,
    the forces and the start may each hold values by group, and `of_group` picks one group's.
    """

    model: Process
    forces: Any
    data: Any
    initial: Any
    method: Method


class Outcome(NamedTuple):
    """A log-likelihood or a term of one, or an array of those.

    Compiled code cannot raise, so a failure travels beside the value as its `status`.
    """

    value: Scalar
    status: Code
    reached: Scalar  # the time of a failure
    variance: Scalar | None = None  # of the value, if the method draws random numbers
    terms: Any = None  # of a total: each group's, and then zeros up to a round number
    error: Any = None  # an estimate of that of an integral over random effects


def combined(parts: Outcome) -> Outcome:
    """The sum of many outcomes, with the first failure among them."""
    worst = jnp.argmax(parts.status != 0)
    value, variance, error = jax.tree.map(
        jnp.sum, (parts.value, parts.variance, parts.error)
    )
    return Outcome(
        value, parts.status[worst], parts.reached[worst], variance, None, error
    )


def failed_unless(is_right: Any, outcome: Outcome, status: Any) -> Outcome:
    """A total with this `status`, whose values are −inf unless it `is_right`."""
    values = outcome.value, outcome.terms
    value, terms = jax.tree.map(lambda a: jnp.where(is_right, a, -jnp.inf), values)
    return outcome._replace(value=value, status=status, terms=terms)


def as_one_group(outcome: Outcome) -> Outcome:
    """`outcome` with a first axis of length 1, as for data that have no groups."""
    return jax.tree.map(lambda a: a[None], outcome)


def setup_without_method(
    model: Process, forces: Forces, data: Data, initial: Initial
) -> Setup:
    """A user's arguments, checked and in standard form.

    The method is still None, since the choice of a default depends on all the rest.
    """
    model = standard_model(model)
    if isinstance(data, Loci):
        raise TypeError(
            f"Only fit_each takes all of {data}. Give some, as in data[::100]."
        )
    if not isinstance(data, Data):
        raise TypeError(
            f"data must be TimeSeries, Snapshots or Moments, not {data!r:.80}."
        )
    if not isinstance(data, Moments):
        require_columns(model, data, initial)
        require_compatible(model, data.noise, data.x)
        require_inside(model, data)
    forces, initial = (_by_name(model, a) for a in (forces, initial))
    forces = standard_forces(model, forces)
    model = model.for_forces(forces)
    initial = _standard_start(model, initial)
    model, forces, initial = for_groups_of(data, (model, forces, initial))
    setup = Setup(model, forces, data, initial, cast(Method, None))
    if not count_effects(setup):
        return setup
    if not isinstance(data, TimeSeries):
        raise TypeError(no_groups_in(data))
    # The effects may be an earlier fit's, whose rule need not suit these data.
    return with_rule(setup, None)


def _by_name(model: Process, value: Any) -> Any:
    """`value`, but a `ByGroup` of dicts of forces becomes a dict of `ByGroup`s."""
    if not isinstance(value, ByGroup):
        return value
    if not any(isinstance(entry, dict) for entry in value.entries):
        return value
    if not all(isinstance(entry, dict) for entry in value.entries):
        raise ValueError("If one value of a ByGroup is a dict of forces, all must be.")
    for entry in value.entries:
        require_names(model, entry)
    return {
        name: replaced(value, entries=tuple(entry[name] for entry in value.entries))
        for name in value.entries[0]
    }


def _standard_start(model: Process, initial: Any) -> Any:
    """`standard_initial`, which is applied to each entry if the start is a `ByGroup`."""
    initial = as_given(initial)
    if not isinstance(initial, ByGroup):
        return standard_initial(model, initial)
    if any(eqx.is_array(a) and a.ndim == 0 for a in initial.entries):
        raise TypeError(
            "The starts in a ByGroup are bare numbers. To start each group at one state, "
            "give ByGroup a Point for each."
        )
    model = for_any_group(model)
    entries = tuple(standard_initial(model, a) for a in initial.entries)
    return replaced(initial, entries=entries)


def for_groups_of(data: Data, tree: Any) -> Any:
    """`tree`, with each `ByGroup` matched to the groups of `data`.

    A matched one knows its entry for each row, so compiled code needs no labels.
    """
    if not grouped_in(tree):
        return tree
    if not isinstance(data, TimeSeries) or data.labels == (None,):
        raise TypeError(no_groups_in(data))
    return matched(tree, data.labels, group_numbers(data))


def of_group(setup: Setup, row: Any) -> Setup:
    """`setup` with the model, the forces and the start of the group that has this row."""
    model, forces, initial = for_row((setup.model, setup.forces, setup.initial), row)
    return setup._replace(model=model, forces=forces, initial=initial)


def differs_by_group(setup: Setup) -> bool:
    """Whether the model, the forces or the start has a `ByGroup` in it."""
    return bool(grouped_in((setup.model, setup.forces, setup.initial)))


def stays_normal(setup: Setup) -> bool:
    """Whether the start and the observations would keep a linear model's law normal.

    If so, its filter is Kalman's, which DME gives exactly.
    """
    noise = getattr(setup.data, "noise", None)
    initial = for_any_group(setup.initial)
    is_normal = noise is None or isinstance(noise, GaussianNoise)
    return is_normal and (isinstance(initial, Point) or not isinstance(initial, Law))


def require_compatible(model: Process, noise: Noise | None, x: Any = None) -> None:
    """Raise unless the noise is defined for every state that the model can have.

    A variable that the observations `x` never show need not suit the noise.
    """
    name = type(model).__name__
    if isinstance(model, Model) and not has_one_variable(model):
        raise TypeError(f"{name} has many variables, so its data must be Moments.")
    if noise is None:
        return
    ends = np.reshape(model.domain, (-1, 2))
    is_seen = np.ones(len(ends), bool)
    if x is not None and not is_traced(x):
        is_seen = ~np.isnan(np.asarray(x)).reshape(len(x), -1).all(axis=0)
    # There is one noise for each variable, or else one for them all.
    parts = parts_of(noise)
    for i, part in enumerate(parts):
        low, high = part.states
        is_own = (np.arange(len(ends)) == i) | (len(parts) == 1)
        is_beyond = (ends[:, 0] < low) | (ends[:, 1] > high)
        for k in np.flatnonzero(is_own & is_seen & is_beyond):
            which = name if has_one_variable(model) else f"{name}'s variable {k}"
            raise ValueError(
                f"{type(part).__name__} needs states in [{low:g}, {high:g}], but "
                f"{which} lives on {Interval(*ends[k])}. Choose another noise."
            )
        # The user's own code may have changed since a program was compiled with it.
        if is_users(part):
            notice_changes(for_any_group(part), lambda own: own.log_prob(*jnp.ones(2)))


def data_cover(model: Any, data: TimeSeries | Snapshots) -> jax.Array:
    """The range of states that the observations suggest, which nodes or a grid must cover."""
    x = states_of(data)
    ends = jnp.stack([jnp.nanmin(x, axis=0), jnp.nanmax(x, axis=0)])
    low, high = as_float(model.domain).T[:, None]
    return jax.lax.stop_gradient(jnp.clip(ends, low, high))
