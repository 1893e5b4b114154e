"""Asking XLA to compile a loop of small operations as one CPU kernel.

XLA's CPU runtime launches each fused operation separately, which for a few dozen nodes
costs several times the arithmetic. XLA avoids that by itself only in the very smallest
loops: it marks them with two attributes, and compiles what is marked as one function.
`as_one_kernel` puts the same marks on larger loops. They are not a documented interface,
so only this module depends on them, and JAXDME_ONE_KERNEL=0 bypasses it.

A marked call cannot use XLA's runtime, and XLA fails on one that tries. The platform and
the final operations are known only after `grad` and `vmap` have done their work. So the
function travels through those inside a primitive, and is marked when it is lowered.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, mlir, partial_eval

from .primitives import (
    all_equations,
    jvp_of,
    open_jaxpr,
    put,
    register_batching,
    take,
)

# What XLA can emit without its runtime. Matrix products, sorts and scatters are not.
_SELF_CONTAINED_OPERATIONS = """
    abs add add_any and argmax argmin asinh atan bitcast_convert_type broadcast_in_dim
    ceil checkpoint clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_linear_solve digamma div dynamic_slice dynamic_update_slice empty empty2
    eq erf eval_jaxpr exp exp2 expm1 floor gather ge gt integer_pow iota is_finite
    jit le lgamma log log1p log2 logistic lt lt_to max min mul ne neg nondifferentiable not
    one_kernel or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_precision
    reduce_sum rem remat2 reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack unvmap_any unvmap_max while
"""
# Larger sums are handed to a library, which needs the runtime too.
_LARGEST_REDUCTION = 4000
# The marks go only to compilers that they have been tested with. Run the long tests on a
# newer JAX before raising this.
_FIRST_UNTESTED_JAX = (0, 13)

# Its arguments are the `num_consts` values that `jaxpr` closes over, and then its own.
_kernel_p = core.Primitive("one_kernel")
_kernel_p.multiple_results = True


def as_one_kernel(function: Callable, *args: Any) -> Any:
    """`function(*args)`, for arrays and pytrees of them, as one kernel if that can be."""
    if _is_switched_off():
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    # JAX 0.12 expands some operations late, such as the search in `jnp.interp`, and
    # cannot do so inside a primitive of ours.
    if closed.effects or closed.is_high:
        return function(*args)
    outputs = _kernel_p.bind(
        *closed.consts,
        *jax.tree.leaves(args),
        jaxpr=open_jaxpr(closed),
        num_consts=len(closed.consts),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _is_switched_off() -> bool:
    """Whether the user has set JAXDME_ONE_KERNEL=0. It is read when a call is traced."""
    setting = os.environ.get("JAXDME_ONE_KERNEL") or "1"
    if setting not in ("0", "1"):
        raise ValueError(f"JAXDME_ONE_KERNEL must be 0 or 1, and is {setting!r}.")
    return setting == "0"


# Lowering


def _call(*args: Any, jaxpr: Any, num_consts: int) -> list:
    """An ordinary call, which is all that the primitive means."""
    return jax.core.eval_jaxpr(jaxpr, args[:num_consts], *args[num_consts:])


def _call_on_cpu(*args: Any, jaxpr: Any, num_consts: int) -> list:
    """A call with the marks on it, or an ordinary one if XLA might fail on a marked one."""
    is_tested = jax.__version_info__ < _FIRST_UNTESTED_JAX
    if not (is_tested and _is_self_contained(jaxpr)):
        return _call(*args, jaxpr=jaxpr, num_consts=num_consts)

    def kernel(*args: Any) -> tuple[list, Any]:
        # XLA aborts on a kernel with an argument that it has optimised away, so
        # barriers hide the constants, and one element of each argument is returned.
        keep_alive = lax.optimization_barrier([a.reshape(-1)[:1] for a in args])
        return _call(*args, jaxpr=jaxpr, num_consts=num_consts), keep_alive

    # `jit` makes a call, and the marks land on the operation that gave these results.
    results = jax.jit(kernel)(*lax.optimization_barrier(args))
    marked: Any = set_xla_metadata(
        results, xla_cpu_small_call="true", inlineable="false"
    )
    return marked[0]


def _is_self_contained(jaxpr: Any) -> bool:
    """Whether a program, with its loops and branches, runs without XLA's runtime."""
    allowed = set(_SELF_CONTAINED_OPERATIONS.split())
    for equation in all_equations(jaxpr, "cpu"):
        name = equation.primitive.name
        if name not in allowed:
            return False
        if name in ("reduce_sum", "reduce_max", "reduce_min") and any(
            v.aval.size > _LARGEST_REDUCTION for v in equation.invars
        ):
            return False
    return True


# Rules for JAX's transformations


def _jvp(primals: Sequence, tangents: Sequence, **params: Any) -> tuple:
    """The derivative of the ordinary call. Loops inside it ask for their own kernels."""
    return jvp_of(functools.partial(_call, **params), primals, tangents)


def _transpose(cotangents: Sequence, *args: Any, **params: Any) -> list:
    """The backward pass of a linear kernel, as a kernel too."""
    linear = [ad.is_undefined_primal(a) for a in args]

    def forward(*values: Any) -> list:
        return _call(*put(args, linear, values), **params)

    shapes = [
        jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in take(args, linear)
    ]
    pulled = as_one_kernel(
        lambda cotangents: jax.linear_transpose(forward, *shapes)(cotangents),
        [ad.instantiate_zeros(c) for c in cotangents],
    )
    return put([None] * len(args), linear, pulled)


def _batch(args: Sequence, axes: Sequence, **params: Any) -> tuple:
    """The rule for `vmap`.

    On a CPU the members of a batch run in turn, so that each stays in the cache and takes
    its own steps. Elsewhere they step together.
    """
    mapped = tuple(axis is not None for axis in axes)
    args = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(args, axes, strict=True)
    ]
    batch = take(args, mapped)

    def in_turn(batch: list) -> list:
        return lax.map(
            lambda one: _kernel_p.bind(*put(args, mapped, one), **params), batch
        )

    def together(batch: list) -> list:
        return jax.vmap(lambda one: _call(*put(args, mapped, one), **params))(batch)

    outputs = lax.platform_dependent(batch, cpu=in_turn, default=together)
    return outputs, [0] * len(outputs)


def _shapes(*args: Any, jaxpr: Any, num_consts: int) -> list:
    return [v.aval for v in jaxpr.outvars]


def _pruned(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Remove the results that nothing uses, since XLA cannot drop them from a marked call."""
    equation = rest[-1]  # JAX 0.12 passes another argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    jaxpr = equation.params["jaxpr"]
    # JAX prunes only a program with no constants, so they become arguments.
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    unnamed = jaxpr.debug_info.with_unknown_names()
    opened = jaxpr.replace(constvars=[], invars=inputs, debug_info=unnamed)
    jaxpr, _ = partial_eval.dce_jaxpr(opened, used, instantiate=True)
    params = equation.params | {"jaxpr": jaxpr, "num_consts": 0}
    outputs = take(equation.outvars, used)
    return [True] * len(equation.invars), equation.replace(
        outvars=outputs, params=params
    )


_kernel_p.def_impl(_call)
_kernel_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_kernel_p] = _jvp
ad.primitive_transposes[_kernel_p] = _transpose
register_batching(_kernel_p, _batch)
partial_eval.dce_rules[_kernel_p] = _pruned
mlir.register_lowering(_kernel_p, mlir.lower_fun(_call, multiple_results=True))
mlir.register_lowering(
    _kernel_p, mlir.lower_fun(_call_on_cpu, multiple_results=True), "cpu"
)
