"""Operations on pytrees, and on what JAX differentiates through them."""

from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, mlir

from .precision import float_type
from .primitives import register_batching


def select(pick: Any, chosen: Any, other: Any) -> Any:
    """`jnp.where` on pytrees, by a scalar flag."""
    return jax.tree.map(lambda a, b: jnp.where(pick, a, b), chosen, other)


def only_if(is_wanted: Any, compute: Any, otherwise: Any) -> Any:
    """`compute()` if it `is_wanted`, and if not the value `otherwise`.

    It is `lax.cond` for a flag that may differ within a `vmap`. JAX cannot transpose such a
    branch inside a custom derivative, so here the whole batch takes it if any member must.
    """
    converted = eqx.filter_closure_convert(compute)

    def gated(a: Any) -> Any:
        """A member that does not want the result may get NaN, which must reach no gradient."""
        is_live = isinstance(a, jax.core.Tracer) and eqx.is_inexact_array(a)
        return jnp.where(is_wanted, a, jax.lax.stop_gradient(a)) if is_live else a

    found = jax.lax.cond(
        eqxi.unvmap_any(is_wanted),
        lambda: jax.tree.map(gated, converted)(),
        lambda: otherwise,
    )
    return select(is_wanted, found, otherwise)


def elementwise(function: Any, x: Any) -> Any:
    """Apply a function of a scalar to an array of any shape."""
    out = jax.vmap(function)(x.ravel())
    return jax.tree.map(lambda a: a.reshape(x.shape + a.shape[1:]), out)


def in_batches(function: Any, size: int, *arrays: Any, recompute: bool = True) -> Any:
    """`vmap` in bounded memory. Unlike `lax.map`, it compiles no second batch for the rest.

    With `recompute`, a derivative does each batch again, and so keeps nothing of it.
    """
    count = len(jax.tree.leaves(arrays)[0])
    if count <= size:
        return jax.vmap(function)(*arrays)
    rows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)

    def run(batch: tuple) -> Any:
        return jax.vmap(function)(*batch)

    results = jax.lax.map(
        jax.checkpoint(run, prevent_cse=False) if recompute else run,
        jax.tree.map(lambda a: a[rows], arrays),
    )
    return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[:count], results)


def stop_gradients(tree: Any) -> Any:
    """`stop_gradient` for a pytree that may hold things other than arrays."""
    return jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.Array) else a, tree
    )


def without_gradient(function: Any, *args: Any) -> Any:
    """`function(*args)` as a constant, even in what the function closes over."""
    return stop_gradients(eqx.filter_closure_convert(function, *args))(
        *stop_gradients(args)
    )


def derivative_order(tree: Any) -> jax.Array:
    """How many times work on `tree` is being differentiated, inside `jit` too.

    A solver needs shorter steps for a second derivative than for a value.
    """
    return _order_p.bind(*filter(eqx.is_inexact_array, jax.tree.leaves(tree)))


# A primitive, since reverse mode through a scan drops the rule of a `custom_jvp`.
_order_p = core.Primitive("derivative_order")
_order_p.def_impl(lambda *_: jnp.zeros(()))
_order_p.def_abstract_eval(lambda *_: jax.core.ShapedArray((), float_type()))
ad.primitive_jvps[_order_p] = lambda primals, _: (
    1 + _order_p.bind(*primals),
    ad.Zero(jax.core.ShapedArray((), float_type())),
)
register_batching(_order_p, lambda args, _: (_order_p.bind(*args), None))
mlir.register_lowering(_order_p, mlir.lower_fun(_order_p.impl, multiple_results=False))


def replaced(module: Any, **fields: Any) -> Any:
    """A copy of a module with other fields, which are not checked.

    Unlike `eqx.tree_at`, it does not visit the fields that stay.
    """
    # Faster than `copy.copy`, which asks Equinox for several attributes.
    other = object.__new__(type(module))
    vars(other).update(vars(module), **fields)
    return other


def as_pytree(function: Any) -> Any:
    """A plain function as a pytree with no leaves, so that `jax.jit` can return it."""
    plain = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return (
        jax.tree_util.Partial(function)
        if plain and jax.tree.leaves(function)
        else function
    )
