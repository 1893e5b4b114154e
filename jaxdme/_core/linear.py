"""A linear map whose transpose is written by hand.

JAX cannot transpose a while loop. `custom_vjp` would give up forward mode, and
`linear_call` has no derivative in the values that the map depends on. So this
is a JAX primitive. Its first `split` operands are those values, and it is linear in the rest.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, mlir

from .kernel import as_one_kernel
from .primitives import jvp_of, register_batching

# From the arrays that a map depends on, and those that it is linear in.
Flat = Callable[[Sequence, Sequence], list]

# A batch of this size makes what a map depends on again, one at a time, to save memory.
_TOO_MANY_TO_KEEP = 32

_linear = core.Primitive("linear_map")
_linear.multiple_results = True


class _Forms(NamedTuple):
    """The functions of `linear_map`, on lists. Each is traced only if it is needed."""

    forward: Flat
    backward: Flat
    differentiable: Flat


class _Recipe(NamedTuple):
    """Of the arrays that a map depends on, the first `sources` determine the rest."""

    sources: int
    remake: Callable[[Sequence], list]


def linear_map(
    forward: Callable,
    backward: Callable,
    differentiable: Callable,
    fixed: Any,
    argument: Any,
    like: Any,
    remake: Callable,
    source: Any,
) -> Any:
    """`forward(fixed, argument)`, which is linear in `argument` and shaped as `like`.

    `backward(fixed, cotangent)` is its transpose. `differentiable` equals `forward`, and
    serves for higher derivatives. `fixed` is large, and equals `remake(source)`. None of
    these functions may close over a traced value.
    """
    sources, source_from = _arrays_of(source)
    kept, fixed_from = _arrays_of(fixed)
    count = len(sources)
    inputs, in_tree = jax.tree.flatten(argument)
    outputs, out_tree = jax.tree.flatten(like)

    def flat(function: Callable, structure: Any) -> Flat:
        def call(constants: Sequence, leaves: Sequence) -> list:
            fixed = fixed_from(constants[count:])
            return jax.tree.leaves(function(fixed, structure.unflatten(leaves)))

        return call

    def all_from(sources: Sequence) -> list:
        return [*sources, *_arrays_of(remake(source_from(sources)))[0]]

    transpose = flat(backward, out_tree)
    forms = _Forms(flat(forward, in_tree), transpose, flat(differentiable, in_tree))
    shapes = map(_shape, outputs)
    recipe = _Recipe(count, all_from)
    return out_tree.unflatten(_bind(forms, [*sources, *kept], inputs, shapes, recipe))


def _arrays_of(tree: Any) -> tuple[list, Callable[[Sequence], Any]]:
    """The arrays in `tree`, and a function that makes the same tree from other arrays."""
    arrays, static = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return leaves, lambda leaves: eqx.combine(structure.unflatten(leaves), static)


def _shape(array: Any) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(array.shape, array.dtype)


def _bind(
    forms: _Forms,
    constants: Sequence,
    inputs: Sequence,
    shapes: Any,
    recipe: _Recipe | None,
) -> list:
    """Apply the primitive. It is linear in `inputs`, and its results have these `shapes`."""
    params = {"forms": forms, "split": len(constants), "shapes": tuple(shapes)}
    return _linear.bind(*constants, *inputs, **params, recipe=recipe)


def _evaluate(*args: Any, forms: _Forms, split: int, **_: Any) -> list:
    return forms.forward(args[:split], args[split:])


def _jvp(primals: Any, tangents: Any, *, forms: _Forms, **params: Any) -> tuple:
    """A higher derivative of the map, from the form that JAX can differentiate."""
    plain = forms._replace(forward=forms.differentiable)
    evaluate = functools.partial(_evaluate, forms=plain, **params)
    return jvp_of(evaluate, primals, tangents)


def _transpose(
    bars: Any, *args: Any, forms: _Forms, split: int, shapes: tuple, recipe: Any
) -> list:
    """The rule for reverse mode: the same primitive, with `forward` and `backward` exchanged."""
    is_wanted = ad.is_undefined_primal
    inputs = [_shape(a.aval if is_wanted(a) else a) for a in args[split:]]

    def differentiable(constants: Sequence, cotangents: Sequence) -> list:
        function = functools.partial(forms.differentiable, constants)
        return jax.linear_transpose(function, inputs)(list(cotangents))[0]

    exchanged = _Forms(forms.backward, forms.forward, differentiable)
    cotangents = [ad.instantiate_zeros(bar) for bar in bars]
    results = _bind(exchanged, args[:split], cotangents, inputs, recipe)
    pairs = zip(args[split:], results, strict=True)
    return [None] * split + [result if is_wanted(a) else None for a, result in pairs]


def _batch(
    args: Any, axes: Any, *, forms: _Forms, split: int, shapes: tuple, recipe: Any
) -> tuple:
    """The rule for `vmap`: the same primitive, with each of its forms mapped."""
    pairs = list(zip(args, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    used = split
    has_one_for_each = any(axis is not None for axis in axes[:split])
    if recipe is not None and has_one_for_each and size >= _TOO_MANY_TO_KEEP:
        forms = _Forms._make(_remaking(form, recipe) for form in forms)
        used = recipe.sources

    def batch_first(array: Any, axis: int | None) -> Any:
        if axis is None:  # Broadcasting here makes the transpose sum over the batch.
            return jnp.broadcast_to(array, (size, *array.shape))
        return jnp.moveaxis(array, axis, 0)

    def mapped(form: Flat) -> Flat:
        batch = jax.vmap(form, (list(axes[:used]), 0))
        return lambda constants, leaves: batch(list(constants), list(leaves))

    inputs = [batch_first(array, axis) for array, axis in pairs[split:]]
    larger = [jax.core.ShapedArray((size, *s.shape), s.dtype) for s in shapes]
    outputs = _bind(_Forms._make(map(mapped, forms)), args[:used], inputs, larger, None)
    return outputs, [0] * len(outputs)


def _remaking(form: Flat, recipe: _Recipe) -> Flat:
    """`form` as a function of the few sources, from which it makes its large arrays again.

    That happens in one kernel, so those arrays never exist for a whole batch.
    """

    def whole(sources: Sequence, leaves: Sequence) -> list:
        return form(recipe.remake(sources), leaves)

    return functools.partial(as_one_kernel, whole)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, shapes, **__: shapes)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
register_batching(_linear, _batch)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
