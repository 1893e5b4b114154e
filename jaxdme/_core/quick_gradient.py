"""Compiling a first gradient quickly, where `jax.grad` is not inside `jit`.

JAX refuses to transpose a `jit` that has compiler options. So the function is linearised
in one program, and its linear part is a primitive, which compiles its own transpose.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, mlir

from .arrays import is_staging, is_traced
from .primitives import jvp_of, put, register_batching, take
from .quick import quickly
from .tape import split_by_tangent

# Its arguments are the leaves of a linear function, and then those that it is applied to.
_apply_p = core.Primitive("apply_linear")
_apply_p.multiple_results = True


def is_plain_derivative(args: Any) -> bool:
    """Whether `args` are traced by nothing but `grad` or `jvp`."""
    tracers = [a for a in jax.tree.leaves(args) if isinstance(a, jax.core.Tracer)]
    return not is_staging() and all(a.to_concrete_value() is not None for a in tracers)


def primal_values(tree: Any) -> Any:
    """The numbers at which a plain derivative is taken, or None if this is not one."""
    if not (is_traced(tree) and is_plain_derivative(tree)):
        return None
    return jax.tree.map(
        lambda a: a.to_concrete_value() if isinstance(a, jax.core.Tracer) else a, tree
    )


@eqx.filter_custom_jvp
def with_quick_gradient(args: tuple, *, function: Callable) -> Any:
    return quickly(function, *args)


@with_quick_gradient.def_jvp
def _with_tangents(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    moving, fixed = split_by_tangent(primals[0], tangents[0])
    floats, linear, rest = quickly(_linearised, function, moving, fixed)
    leaves, structure = jax.tree.flatten((linear, tangents[0]))
    results, result_structure = jax.tree.flatten(floats)
    shapes = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in results)
    dots = _apply_p.bind(*leaves, structure=structure, shapes=shapes)
    return eqx.combine(floats, rest), result_structure.unflatten(dots)


def _linearised(function: Callable, moving: tuple, fixed: tuple) -> tuple:
    def floats_first(moving: tuple) -> tuple:
        value = function(*eqx.combine(moving, fixed))
        return eqx.partition(value, eqx.is_inexact_array)

    floats, linear, rest = jax.linearize(floats_first, moving, has_aux=True)
    return floats, jax.tree.map(jnp.asarray, linear), rest


def _applied(structure: Any, leaves: Sequence) -> list:
    linear, dots = structure.unflatten(leaves)
    return jax.tree.leaves(linear(dots))


def _apply(*leaves: Any, structure: Any, shapes: tuple) -> list:
    return quickly(_applied, structure, leaves)


def _pulled_back(structure: Any, leaves: list, bars: list) -> list:
    """A leaf that is wanted is given as its shape. A cotangent of zero is None.

    As an array, that zero could meet an infinite derivative and make a NaN.
    """
    is_wanted = [isinstance(a, jax.ShapeDtypeStruct) for a in leaves]
    is_used = [bar is not None for bar in bars]

    def forward(*values: Any) -> list:
        return take(_applied(structure, put(leaves, is_wanted, values)), is_used)

    backward = jax.linear_transpose(forward, *take(leaves, is_wanted))
    return put([None] * len(leaves), is_wanted, backward(take(bars, is_used)))


def _transpose(bars: Sequence, *args: Any, structure: Any, shapes: tuple) -> list:
    leaves = [
        jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype)
        if ad.is_undefined_primal(a)
        else a
        for a in args
    ]
    bars = [None if isinstance(bar, ad.Zero) else jnp.asarray(bar) for bar in bars]
    return quickly(_pulled_back, structure, leaves, bars)


def _jvp(primals: Sequence, tangents: Sequence, **params: Any) -> tuple:
    return jvp_of(functools.partial(_apply, **params), primals, tangents)


def _batch(args: Sequence, axes: Sequence, **params: Any) -> tuple:
    results = jax.vmap(functools.partial(_apply, **params), tuple(axes))(*args)
    return results, [0] * len(results)


_apply_p.def_impl(_apply)
_apply_p.def_abstract_eval(lambda *_, structure, shapes: shapes)
ad.primitive_jvps[_apply_p] = _jvp
ad.primitive_transposes[_apply_p] = _transpose
register_batching(_apply_p, _batch)
mlir.register_lowering(_apply_p, mlir.lower_fun(_apply, multiple_results=True))
