"""A model and its forces, put in a standard form and read together along time."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.arrays import as_argument, as_float
from .._core.labels import by_label
from .._core.trees import replaced, stop_gradients, without_gradient
from .._core.types import ArrayLike, Flag, Scalar, Series, Values, Vector
from ..models.sde import Clock
from ..processes import Interval, Process, coefficients_of, interval_of
from ..processes.base import notice_new_code
from ..processes.domain import EndBehaviour
from ..processes.parameters import as_alpha, require_names, require_shape, to_forces
from ..schedules import Schedule
from ..schedules.base import Cursor, captured, labels_of, picked, schedules_in
from ..schedules.grouped import for_row
from ..schedules.stacked import Stacked
from ..schedules.timeline import Timeline
from ..schedules.unlisted import Unlisted, find_unlisted, may_hide_features, opaque_in

# Where in a smooth piece the ends are looked at: unevenly, so that no cycle hides between.
_SHARES = np.arange(64) * (np.sqrt(5) - 1) / 2 % 1
# With more pieces than this, an end is taken to be within reach.
_MOST_PIECES = 100_000

Forces = Mapping[str, ArrayLike | Schedule] | ArrayLike | Schedule


def require_model(model: Any) -> None:
    """Refuse anything but a process, and notice if a user's own has changed its code."""
    if isinstance(model, type) and issubclass(model, Process):
        raise TypeError(f"The model is a class. Call it: write {model.__name__}(...).")
    if not isinstance(model, Process):
        raise TypeError(
            f"The first argument must be a model such as Island(), not {model!r:.80}."
        )
    notice_new_code(model)


def standard_dynamics(model: Process, forces: Forces) -> tuple[Process, Any]:
    """A user's model and forces, checked, and suited to each other."""
    model = standard_model(model)
    forces = standard_forces(model, forces)
    return model.for_forces(forces), forces


def standard_model(model: Process) -> Process:
    """`model`, checked, and with any schedule among its fields brought up to date.

    A user's function in such a schedule may read a global or a closure, and compiled code
    must see the value that it has now. `noise_fields` names the fields that may be
    schedules.
    """
    require_model(model)
    for name in model.noise_fields:
        field = getattr(model, name, None)
        if (ready := captured(field)) is not field:
            model = replaced(model, **{name: ready})
    return model


def standard_forces(model: Process, forces: Forces, name: str = "forces") -> Any:
    """`forces` with the names checked and every number made an array."""

    def leaf(value: Any, name: str) -> Any:
        if isinstance(value, Schedule):
            return captured(value)
        if model.takes_modules and isinstance(value, eqx.Module):
            return value
        is_list = model.force_shape and isinstance(value, list | tuple)
        if is_list and any(map(callable, value)):
            return Stacked(tuple(leaf(a, f"{name}[{i}]") for i, a in enumerate(value)))
        if callable(value):
            raise TypeError(f"{name} is a plain function. Wrap it in jaxdme.Function.")
        if isinstance(value, Mapping):
            raise TypeError(
                f"{name} is a dict. For a value by group, wrap it in ByGroup."
            )
        return as_argument(value, name)

    forces = labelled_forces(model, forces, name)
    if isinstance(forces, dict):
        require_names(model, forces)
        return {key: leaf(value, key) for key, value in forces.items()}
    whole = leaf(forces, name)
    if not isinstance(whole, Schedule):
        require_shape(model, whole.shape, name)
    return whole


def labelled_forces(model: Process, forces: Any, name: str) -> Any:
    """`forces` with any labels read: a dict, or else α in the model's order."""
    if not isinstance(forces, Schedule):
        return by_label(forces, name)
    components = labels_of(forces)
    if components is None:
        return forces
    names = tuple(model.force_names)
    require_names(model, dict.fromkeys(components.labels))
    if model.parameter_map is not None:
        # Labels name parameters, and this model's α is some function of those.
        places = zip(names, components.places(names).tolist(), strict=True)
        return {label: picked(forces, place) for label, place in places}
    if components.labels == names:
        return forces
    return picked(forces, components.places(names))


class Forcing(Timeline):
    """A model and its forces through time. Times are measured from `origin`."""

    def __init__(self, model: Process, forces: Any, origin: Scalar) -> None:
        super().__init__((model, forces), origin)

    @property
    def model(self) -> Process:
        """The model, with any schedules among its fields."""
        return self.tree.parts[0]

    def at(self, t: Scalar | float, cursor: Cursor = None) -> tuple[Process, Vector]:
        """The model and α at `t`, in the piece that `cursor` names if it is given."""
        model, forces = self.value(t, cursor)
        if not isinstance(forces, Mapping):
            return model, as_alpha(model, forces)
        for name, value in forces.items():
            if not (model.packing or model.force_shape) and jnp.ndim(value):
                raise ValueError(
                    f"{name} must be one number at each time, but it has shape "
                    f"{jnp.shape(value)}. Use PiecewiseLinear(times, values) for a "
                    "series, or jax.vmap for a batch."
                )
        return model, to_forces(model, forces)

    def searched(self, first: Scalar, last: Scalar) -> "Forcing":
        """This forcing, with a break at each jump or pulse that a user's function does not list.

        They are looked for between two times of the user's own clock.
        """
        if not may_hide_features(self.tree):
            return self
        reads_time = any(isinstance(a, Clock) for a in schedules_in(self.model))
        own = self.tree if reads_time else opaque_in(self.tree.parts)

        def signal(t: Scalar) -> Any:
            if not reads_time:
                return own.value(t, own._start(t))
            model, alpha = replaced(self, origin=as_float(0.0)).at(t)
            return coefficients_of(model, alpha, _some_state(model))

        def search() -> Unlisted:
            return find_unlisted(signal, own, self.tree, first, last)

        return replaced(self, unlisted=without_gradient(search))

    def ends_absorb(self, times: Series) -> Bool[Array, "T 2"]:
        """Whether each end absorbs at each time, and can be reached, in one variable."""
        return self._of_ends(lambda a: a.absorbs & ~a.is_out_of_reach, times)

    def ends_out_of_reach(self, times: Series) -> Bool[Array, " 2"]:
        """Whether each end is out of reach at these times, and in every piece between them."""
        forcing, times = stop_gradients((self, times))

        def throughout(times: Series, cursor: Cursor) -> Bool[Array, " 2"]:
            found = forcing._of_ends(lambda a: a.is_out_of_reach, times, cursor)
            return jnp.all(found, axis=0)

        def goes_on(state: tuple) -> Flag:
            t, _, is_out, _ = state
            return (t < times[-1]) & jnp.any(is_out)

        def next_piece(state: tuple) -> tuple:
            t, cursor, is_out, count = state
            end = jnp.minimum(forcing.end(cursor), times[-1])
            is_out &= throughout(t + (end - t) * as_float(_SHARES), cursor)
            is_out &= count < _MOST_PIECES
            return end, forcing.advance(cursor), is_out, count + 1

        first = as_float(0.0), forcing.start(), throughout(times, None), jnp.int32(0)
        return lax.while_loop(goes_on, next_piece, first)[2]

    def _of_ends(
        self, ask: Callable[[EndBehaviour], Flag], times: Series, cursor: Cursor = None
    ) -> Bool[Array, "T 2"]:
        """`ask` about each end's behaviour at each time. An infinite end answers no."""

        def at(t: Scalar) -> Bool[Array, " 2"]:
            model, alpha = self.at(t, cursor)
            answers = [jnp.array(False)] * 2
            for end in interval_of(model).finite_ends():
                answers[end.side] = ask(model.end_behaviour(alpha, end))
            return jnp.stack(answers)

        return jax.vmap(at)(times)


def _some_state(model: Process) -> Values:
    """A state inside the domain, at which no usual term of a drift vanishes."""
    ends = np.reshape(model.domain, (-1, 2))
    places = np.linspace(0.3, 0.7, len(ends))
    x = [Interval(*a).from_line(as_float(y)) for a, y in zip(ends, places, strict=True)]
    return jnp.stack(x).reshape(np.shape(model.domain)[:-1])


def forcing_for_row(model: Process, forces: Any, row: Any) -> Forcing:
    """The forcing of the group that has this row of the data, on the data's own clock."""
    model, forces = for_row((model, forces), row)
    return Forcing(model, forces, as_float(0.0))
