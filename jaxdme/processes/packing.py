"""Parameters that are arrays or Equinox modules, laid end to end in the vector α."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core.precision import float_type
from .._core.types import Vector
from ..schedules.base import is_schedule


class _Array(NamedTuple):
    """An array among a parameter's leaves. `dtype` is None if it holds floats."""

    shape: tuple[int, ...]
    dtype: Any


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where each parameter's numbers lie in α, and how to build the parameter from them.

    A method sees only α, so it needs to know nothing of arrays or networks.

    Attributes:
        names: Those of the parameters, in order.
        forms: For each, the structure of its pytree and then its leaves. An array among
            those is an `_Array`, and any other, such as an activation, is kept as it is.
    """

    names: tuple[str, ...]
    forms: tuple[tuple, ...]

    @property
    def size(self) -> int:
        """The length of α."""
        leaves = (leaf for _, *own in self.forms for leaf in own)
        return sum(math.prod(a.shape) for a in leaves if isinstance(a, _Array))

    def packed(self, parameters: Mapping[str, Any]) -> Vector:
        """α, from parameters that have these forms."""
        for name, form in zip(self.names, self.forms, strict=True):
            if _form_of(parameters[name]) != form:
                raise ValueError(
                    f"{name} must have the same shapes in every group and in `initial`. "
                    "If it follows a schedule, it must be one number at each time."
                )
        leaves = jax.tree.leaves([parameters[name] for name in self.names])
        arrays = filter(eqx.is_array, leaves)
        return jnp.concatenate([jnp.asarray(a, float_type()).ravel() for a in arrays])

    def unpacked(self, alpha: Vector) -> list:
        """The parameters, in order. Their arrays keep any leading axes of α."""
        used = 0

        def built(leaf: Any) -> Any:
            nonlocal used
            if not isinstance(leaf, _Array):
                return leaf
            first, used = used, used + math.prod(leaf.shape)
            array = alpha[..., first:used].reshape(alpha.shape[:-1] + leaf.shape)
            return array.astype(leaf.dtype or array.dtype)

        return [tree.unflatten(map(built, leaves)) for tree, *leaves in self.forms]


def is_module(value: Any) -> bool:
    """Whether it is a module that a model takes whole, such as a network."""
    return isinstance(value, eqx.Module) and not is_schedule(value)


def packing_of(names: tuple[str, ...], parameters: Mapping[str, Any]) -> Packing | None:
    """The packing of parameters in standard form, or None if each is one number."""
    values = [parameters[name] for name in names]
    if all(is_schedule(a) or (eqx.is_array(a) and not a.ndim) for a in values):
        return None
    return Packing(names, tuple(map(_form_of, values)))


def _form_of(value: Any) -> tuple:
    def form(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return _Array(leaf.shape, None if eqx.is_inexact_array(leaf) else leaf.dtype)

    leaves, tree = jax.tree.flatten(jnp.zeros(()) if is_schedule(value) else value)
    return tree, *map(form, leaves)
