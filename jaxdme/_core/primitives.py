"""Help with the rules of a JAX primitive, which get their arguments as one flat list."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching


def take(args: Sequence, chosen: Sequence[bool]) -> list:
    """The `chosen` arguments."""
    return [a for a, c in zip(args, chosen, strict=True) if c]


def put(args: Sequence, chosen: Sequence[bool], values: Sequence) -> list:
    """`args`, with `values` in the `chosen` places."""
    replacements = iter(values)
    return [next(replacements) if c else a for a, c in zip(args, chosen, strict=True)]


def jvp_of(function: Callable, primals: Sequence, tangents: Sequence) -> tuple:
    """A primitive's derivative rule, from a function that computes the same."""
    moving = [not isinstance(t, ad.Zero) for t in tangents]
    return jax.jvp(
        lambda *values: function(*put(primals, moving, values)),
        take(primals, moving),
        take(tangents, moving),
    )


def register_batching(primitive: core.Primitive, rule: Callable) -> None:
    """Give `primitive` its rule for `vmap`.

    `rule(args, axes, **params)` is called only if some argument is batched.
    """

    def batch(_: Any, args: Sequence, axes: Sequence, **params: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return rule(args, axes, **params)
        result = primitive.bind(*args, **params)
        return result, [None] * len(result) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch


def open_jaxpr(program: Any) -> core.Jaxpr:
    """The bare jaxpr of a program. Before JAX 0.12, one with constants is a wrapper."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def all_equations(jaxpr: Any, platform: str | None = None) -> Iterator[Any]:
    """The equations of a program and of the programs inside it, each of which is read once.

    With a `platform`, the branches for other platforms are left out.
    """
    waiting = [jaxpr]
    seen = set()
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            inner = set(_programs_in(equation, platform)) - seen
            seen |= inner
            waiting += inner


def literal_indices(jaxpr: Any) -> Iterator[tuple[int, int]]:
    """The i of each `a[i]` or `a.at[i]` where it is a plain number, with its axis's size."""
    known = {}
    for equation in all_equations(jaxpr):
        name = equation.primitive.name
        inputs = equation.invars
        # An index that is read is first wrapped around, and one that is set is broadcast.
        source = {"select_n": inputs[1:2], "broadcast_in_dim": inputs}.get(name)
        if source and isinstance(source[0], core.Literal):
            known[id(equation.outvars[0])] = source[0].val
        axes = ()
        if name == "dynamic_slice":
            axes = range(len(inputs) - 1)
        elif name.startswith("scatter"):
            axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims[:1]
        for axis, index in zip(axes, inputs[1:], strict=False):
            if id(index) in known:
                yield int(known[id(index)]), inputs[0].aval.shape[axis]


def _programs_in(equation: Any, platform: str | None) -> list:
    """The programs inside one equation, such as a loop's body, that `platform` would run."""
    programs = list(core.jaxprs_in_params(equation.params))
    choices = equation.params.get("branches_platforms")
    if platform is None or choices is None:
        return programs
    # The last choice may be None, which stands for any platform.
    suits = [names is None or platform in names for names in choices]
    return take(programs, suits)[:1]


@functools.lru_cache(64)
def largest_array(jaxpr: Any) -> int:
    """The size in bytes of the largest array that a program makes."""
    sizes = [0]
    for equation in jaxpr.eqns:
        arrays = [v.aval for v in equation.outvars if hasattr(v.aval, "dtype")]
        sizes += [a.size * a.dtype.itemsize for a in arrays]
        sizes += map(largest_array, core.jaxprs_in_params(equation.params))
    return max(sizes)
