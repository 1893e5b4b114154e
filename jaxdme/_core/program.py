"""A function traced afresh, which is compiled again only if it does something new.

`jax.jit` goes by a function's identity. It compiles every new lambda, and keeps using
the old value of a variable that a function closes over.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend import core


class _Operations:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, numbers = jaxpr, {}

        def name(atom: Any) -> tuple:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        def names(*groups: Any) -> tuple:
            return tuple(tuple(map(name, atoms)) for atoms in groups)

        ends = names(jaxpr.constvars, jaxpr.invars, jaxpr.outvars)
        self.key = (
            ends,
            *(
                (e.primitive, tuple(e.params.items()), names(e.invars, e.outvars))
                for e in jaxpr.eqns
            ),
        )

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self.key == other.key


class Program(eqx.Module):
    """From the array leaves of a function's argument to those of its result."""

    constants: list
    operations: _Operations = eqx.field(static=True)

    def __call__(self, leaves: list) -> list:
        return jax.core.eval_jaxpr(self.operations.jaxpr, self.constants, *leaves)

    def largest_array(self) -> int:
        """In bytes, as a guide to the memory that a call takes."""
        return _largest_in(self.operations.jaxpr)


@functools.lru_cache(64)
def _largest_in(jaxpr: Any) -> int:
    sizes = [0]
    for equation in jaxpr.eqns:
        arrays = [v.aval for v in equation.outvars if hasattr(v.aval, "dtype")]
        sizes += [a.size * a.dtype.itemsize for a in arrays]
        sizes += map(_largest_in, core.jaxprs_in_params(equation.params))
    return max(sizes)


def trace(function: Callable, argument: Any) -> tuple[Program, Any, Any]:
    """The program, the shapes of the result's arrays, and the rest of the result."""
    closed, shapes, static = eqx.filter_make_jaxpr(function)(argument)
    constants = [
        a if isinstance(a, jax.Array) else np.asarray(a) for a in closed.consts
    ]
    return Program(constants, _Operations(closed.jaxpr)), shapes, static
