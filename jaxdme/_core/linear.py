"""A linear map whose transpose is written by hand.

JAX cannot transpose a while loop. `custom_vjp` would give up forward mode, and
`linear_call` has no derivative in the values that the map depends on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .kernel import jvp_of

# From the arrays that a map depends on, and those that it is linear in.
Flat = Callable[[Sequence, Sequence], list]

_linear = core.Primitive("linear_map")
_linear.multiple_results = True


class _Forms(NamedTuple):
    """Each is traced only if it is needed."""

    forward: Flat
    backward: Flat
    differentiable: Flat


def linear_map(
    forward: Callable,
    backward: Callable,
    differentiable: Callable,
    fixed: Any,
    argument: Any,
    like: Any,
) -> Any:
    """`forward(fixed, argument)`, which is linear in `argument` and shaped as `like`.

    `backward(fixed, cotangent)` is its transpose. `differentiable` equals `forward`, and
    serves for higher derivatives. None of them may close over a traced value.
    """
    arrays, static = eqx.partition(fixed, eqx.is_array)
    constants, held = jax.tree.flatten(arrays)
    inputs, taken = jax.tree.flatten(argument)
    outputs, given = jax.tree.flatten(like)

    def flat(function: Callable, structure: Any) -> Flat:
        def call(constants: Sequence, leaves: Sequence) -> list:
            fixed = eqx.combine(held.unflatten(constants), static)
            return jax.tree.leaves(function(fixed, structure.unflatten(leaves)))

        return call

    forms = _Forms(
        flat(forward, taken), flat(backward, given), flat(differentiable, taken)
    )
    return given.unflatten(_bind(forms, constants, inputs, map(_shape, outputs)))


def _shape(array: Any) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(array.shape, array.dtype)


def _bind(forms: _Forms, constants: Sequence, inputs: Sequence, shapes: Any) -> list:
    return _linear.bind(
        *constants, *inputs, forms=forms, split=len(constants), shapes=tuple(shapes)
    )


def _evaluate(*args: Any, forms: _Forms, split: int, shapes: tuple) -> list:
    return forms.forward(args[:split], args[split:])


def _jvp(
    primals: Sequence, tangents: Sequence, *, forms: _Forms, **params: Any
) -> tuple:
    plain = forms._replace(forward=forms.differentiable)
    return jvp_of(
        functools.partial(_evaluate, forms=plain, **params), primals, tangents
    )


def _transpose(
    cotangents: Sequence, *args: Any, forms: _Forms, split: int, shapes: tuple
) -> list:
    wanted = [ad.is_undefined_primal(a) for a in args[split:]]
    inputs = [
        _shape(a.aval if w else a) for a, w in zip(args[split:], wanted, strict=True)
    ]

    def differentiable(constants: Sequence, cotangents: Sequence) -> list:
        function = functools.partial(forms.differentiable, constants)
        return jax.linear_transpose(function, inputs)(list(cotangents))[0]

    pulled = _bind(
        _Forms(forms.backward, forms.forward, differentiable),
        args[:split],
        [ad.instantiate_zeros(c) for c in cotangents],
        inputs,
    )
    return [None] * split + [
        c if w else None for c, w in zip(pulled, wanted, strict=True)
    ]


def _batch(
    args: Sequence, axes: Sequence, *, forms: _Forms, split: int, shapes: tuple
) -> tuple:
    pairs = list(zip(args, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    # Broadcasting here makes the transpose sum over the batch.
    inputs = [
        jnp.broadcast_to(a, (size, *a.shape))
        if axis is None
        else jnp.moveaxis(a, axis, 0)
        for a, axis in pairs[split:]
    ]

    def mapped(form: Flat) -> Flat:
        batch = jax.vmap(form, (list(axes[:split]), 0))
        return lambda constants, leaves: batch(list(constants), list(leaves))

    larger = [jax.core.ShapedArray((size, *s.shape), s.dtype) for s in shapes]
    outputs = _bind(_Forms(*map(mapped, forms)), args[:split], inputs, larger)
    return outputs, [0] * len(outputs)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, forms, split, shapes: shapes)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
