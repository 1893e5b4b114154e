"""The named parameters of a process: their order, their ranges, and the checks on them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_float, as_scalar, is_traced
from .._core.checks import require_positive, suggest
from .._core.faults import FAULTS, Attempt, Fault
from .._core.labels import columns_by_label
from .._core.status import Code, Status, fail_unless
from .._core.types import ArrayLike, Scalar, Vector
from ..quadrature.coordinate import POSITIVE, Coordinate
from ..schedules import ByGroup, Random, Schedule
from ..schedules.base import schedules_in
from ..schedules.grouped import as_given
from ..schedules.timeline import Timeline
from .packing import Packing

ForcesLike = ArrayLike | Mapping[str, Any]


class ParameterMap(NamedTuple):
    """The conversions between the named parameters and the array α, where the two differ.

    Both functions take their values in the order of `force_names`, and return a tuple.
    """

    to_forces: Callable[..., tuple]
    to_parameters: Callable[..., tuple]


class Parameterised(eqx.Module):
    """The part of `Process` that names its parameters.

    Attributes:
        force_names: The names of the parameters, in the order of the array α.
        positive: Names of parameters and fields that must be above zero.
        nonnegative: Names of those that may also be zero.
        noise_fields: Names of the fields that may follow a schedule. In a `Model` they
            may only multiply g² by a constant, and change `scale` to match.
        parameter_map: None if α holds the parameters themselves.
        takes_modules: Whether a parameter may be an array of any shape, or a module.
        packing: Where those lie in α, or None if each parameter is one entry.
    """

    force_names: eqx.AbstractVar[tuple[str, ...]]
    positive: ClassVar[tuple[str, ...]] = ()
    nonnegative: ClassVar[tuple[str, ...]] = ()
    noise_fields: ClassVar[tuple[str, ...]] = ()
    parameter_map: ClassVar[ParameterMap | None] = None
    takes_modules: ClassVar[bool] = False
    packing: ClassVar[Packing | None] = None

    def __check_init__(self) -> None:
        require_valid_fields(self)

    @property
    def force_shape(self) -> tuple[int, ...]:
        """The shape of each parameter, such as one entry for each island.

        α has this shape, and then an axis for the parameters.
        """
        return ()

    def for_fitting(self, free: Iterable[str]) -> Self:
        """An equal model, in the form in which the names in `free` can be estimated."""
        return self

    def for_forces(self, forces: Any) -> Self:
        """An equal model, ready for any arrays and modules among these standard forces."""
        return self

    def forces(self, **parameters: ArrayLike) -> Vector:
        """The array α of the named parameters."""
        require_names(self, parameters)
        convert = as_float if self.force_shape else as_scalar
        values = {name: convert(value, name) for name, value in parameters.items()}
        require_signs(self, values)
        return to_forces(self, values)

    def parameters(self, alpha: ForcesLike) -> dict[str, Scalar]:
        """The named parameters of α, which may have leading axes such as time."""
        named = columns_by_label(alpha, "alpha")
        if isinstance(named, dict):
            require_names(self, named)
            return {name: as_float(named[name], name) for name in self.force_names}
        alpha = as_float(alpha, "alpha")
        require_shape(self, alpha.shape[-1:])
        return to_parameters(self, alpha)

    def at(self, t: ArrayLike) -> Self:
        """This model with every field that is a schedule replaced by its value at t."""
        return Timeline(self, as_scalar(t, "t")).value(0.0)

    def parameter_ranges(self) -> dict[str, Coordinate]:
        """The range that a fit keeps each parameter or field in, if it has one."""
        return dict.fromkeys(self.positive + self.nonnegative, POSITIVE)

    def owner_of_parameters(self) -> "Parameterised":
        """The model whose fields and ranges are checked.

        A process that wraps another, as one that stops at a level does, returns the inner
        one.
        """
        return self


def to_forces(model: Parameterised, parameters: Mapping[str, Scalar]) -> Vector:
    """The array α of the named `parameters`. Unlike `model.forces`, it checks no values."""
    values = [parameters[name] for name in model.force_names]
    mapping = model.parameter_map
    if not values:
        return jnp.zeros(0)
    if model.packing:
        return model.packing.packed(parameters)
    if shape := model.force_shape:
        for name, value in parameters.items():
            if jnp.shape(value) not in ((), shape):
                raise ValueError(
                    f"{name} has shape {jnp.shape(value)}, but there are {shape[0]:,} "
                    "islands. Give one value for all of them, or one for each."
                )
        return jnp.stack([jnp.broadcast_to(value, shape) for value in values], axis=-1)
    return jnp.stack(mapping.to_forces(*values) if mapping else values)


def to_parameters(model: Parameterised, alpha: Vector) -> dict[str, Scalar]:
    """The named parameters of α. Unlike `model.parameters`, it checks nothing."""
    if model.packing:
        return dict(zip(model.force_names, model.packing.unpacked(alpha), strict=True))
    values = [alpha[..., i] for i in range(len(model.force_names))]
    if model.parameter_map:
        values = model.parameter_map.to_parameters(*values)
    return dict(zip(model.force_names, values, strict=True))


def numeric_fields(owner: Any) -> dict[str, Any]:
    """The fields that hold numbers or schedules, which are those a fit can free."""
    values = {f.name: getattr(owner, f.name) for f in dataclasses.fields(owner)}
    return {
        name: value
        for name, value in values.items()
        if isinstance(value, Schedule | float | int) or eqx.is_inexact_array(value)
        if not name.startswith("_") and not isinstance(value, bool)
    }


def as_field(value: Any, name: str) -> Any:
    """A user's value for a model's field, which must be one number or a schedule."""
    return value if isinstance(value, Schedule) else as_scalar(value, name)


def parameter_status(model: Parameterised, alpha: Vector) -> Code:
    """Whether α and the fields are finite and in range, for use inside compiled code."""
    model = model.owner_of_parameters()
    values = to_parameters(model, alpha) | numeric_fields(model)
    good = jnp.isfinite(jnp.sum(alpha))
    for name in model.positive:
        good &= jnp.all((values[name] > 0) & (values[name] < jnp.inf))
    for name in model.nonnegative:
        good &= jnp.all(values[name] >= 0)
    for name in set(model.noise_fields) - set(model.positive):
        good &= jnp.all(jnp.isfinite(values.get(name, 0.0)))
    return fail_unless(good, Status.BAD_PARAMETERS)


def require_valid_fields(model: Parameterised) -> None:
    """Refuse a field that is out of its range, or follows a schedule when it may not."""
    for name, value in numeric_fields(model).items():
        _require_valid_field(model, name, as_given(value))


def _require_valid_field(model: Parameterised, name: str, value: Any) -> None:
    if isinstance(value, Random):
        _require_valid_field(model, name, value.mean)
    elif isinstance(value, ByGroup):
        for entry in value.entries:
            _require_valid_field(model, name, as_field(entry, name))
    elif not isinstance(value, Schedule):
        require_signs(model, {name: value})
    elif name not in model.noise_fields:
        raise ValueError(
            f"{name} cannot follow a schedule, because it may change the shape "
            "of the law. Make it a force, or list it in `noise_fields` if it "
            "only scales the noise."
        )


def require_signs(model: Parameterised, values: Mapping[str, Any]) -> None:
    """Refuse a value that is not finite or has the wrong sign. Traced values pass."""
    for name, value in values.items():
        if isinstance(value, eqx.Module):
            arrays = filter(eqx.is_inexact_array, jax.tree.leaves(value))
            if not is_traced(value) and not all(np.isfinite(a).all() for a in arrays):
                raise ValueError(
                    f"{name} holds a number that is not finite. Correct it."
                )
        elif name in model.positive + model.nonnegative:
            or_zero = name in model.nonnegative
            is_array = bool(model.force_shape)
            require_positive(value, name, or_zero=or_zero, names_place=is_array)
        elif not is_traced(value) and not np.isfinite(seen := np.asarray(value)).all():
            raise ValueError(f"{name} = {seen} is not allowed: give a finite number.")


def require_names(model: Parameterised, given: Mapping[str, Any]) -> None:
    """Refuse `given` unless its keys are exactly the model's parameters."""
    kind = type(model).__name__
    names = model.force_names
    for name in given:
        if name in names:
            continue
        if name in numeric_fields(model):
            raise ValueError(
                f"{name!r} is a field of the model, not a force. "
                f"Set it with {kind}({name}=...)."
            )
        hint = suggest(name, names) if names else "It has none, so pass {}."
        raise ValueError(f"{kind} has no parameter {name!r}. {hint}")
    if missing := [name for name in names if name not in given]:
        raise ValueError(
            f"{kind} needs a value for {' and '.join(map(repr, missing))}. "
            f"Its parameters are {', '.join(names)}."
        )


def require_shape(
    model: Parameterised, shape: tuple[int, ...], name: str = "forces"
) -> None:
    """Refuse the `shape` of the array `name` unless it has an entry for each force."""
    names = model.force_names
    if shape not in ((len(names),), (*model.force_shape, len(names))):
        raise ValueError(
            f"{name} must have shape ({len(names)},), one entry for each of "
            f"{', '.join(names)}, but the shape is {shape}. Use jax.vmap for a batch."
        )


def as_alpha(model: Parameterised, values: Any, name: str = "forces") -> Vector:
    """α from a user's array. For islands, one row of forces is shared by all."""
    require_shape(model, jnp.shape(values), name)
    shape = (*model.force_shape, len(model.force_names))
    return jnp.broadcast_to(values, shape) if model.force_shape else as_float(values)


def require_constant(model: Parameterised) -> None:
    """Refuse a model with a field that follows a schedule."""
    if schedules_in(model):
        raise ValueError(
            "This model has a field that follows a schedule, so it has no single "
            "stationary law. Fix a time with model.at(t)."
        )


def with_values(
    fault: Fault,
    model: Parameterised,
    forces: Any,
    place: str = "",
    attempt: Attempt | None = None,
) -> str:
    """The message for `fault`, followed by the values of the forces and the fields.

    If one of those is out of its range, that is the likelier cause and is reported
    instead. `place` says where the failure happened, and `attempt` which methods have
    been tried.
    """
    if not isinstance(forces, Mapping):
        forces = to_parameters(model, as_float(forces))
    values = dict(forces) | numeric_fields(model)
    try:
        require_signs(model, values)
    except ValueError as error:
        return FAULTS["BAD_PARAMETERS"]._replace(problem=str(error)).message(place)
    numbers = {k: v for k, v in values.items() if eqx.is_array_like(v)}
    named = (f"{k} = {float(v):g}" for k, v in numbers.items() if jnp.ndim(v) == 0)
    if listed := ", ".join(named):
        place = f"{place} The values are {listed}.".lstrip()
    return fault.message(place, attempt)
