"""A function traced afresh, which is compiled again only if it does something new.

`jax.jit` goes by a function's identity. It compiles every new lambda, and keeps using
the old value of a variable that a function closes over.
"""

import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend import core

from . import cache
from .devices import is_key
from .precision import at_full_precision
from .primitives import largest_array, open_jaxpr

# Derivative rules are new objects at every trace, so they go by where they are written.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_KEYS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Operations:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self.key = _key_of(jaxpr)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operations) and self.key == other.key


def _key_of(jaxpr: Any) -> frozenset:
    """A value that is equal for two programs exactly if their equations are."""
    # A solver's program is large and comes back as the same object, so it is read once.
    # A frozenset remembers its hash, which a tuple does not.
    if jaxpr not in _KEYS:
        _KEYS[jaxpr] = frozenset([_equations(jaxpr)])
    return _KEYS[jaxpr]


def _equations(jaxpr: Any) -> tuple:
    """The jaxpr as nested tuples, with its variables numbered in order of appearance."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> tuple:
        if isinstance(atom, core.Literal):
            return atom.aval, contents(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def names(*groups: Any) -> tuple:
        return tuple(tuple(map(name, atoms)) for atoms in groups)

    def settings(equation: Any) -> tuple:
        return tuple(
            (key, _source(value) if key in _RULES else _setting(value))
            for key, value in equation.params.items()
        )

    ends = names(jaxpr.constvars, jaxpr.invars, jaxpr.outvars)
    steps = [(e.primitive, settings(e), names(e.invars, e.outvars)) for e in jaxpr.eqns]
    return ends, *steps


def _setting(value: Any) -> Any:
    """An equation's parameter, in a form to compare. Branches and loops hold programs."""
    if type(value) is tuple:
        return tuple(_setting(item) for item in value)
    if not hasattr(value, "eqns"):
        return value
    constants = tuple(map(contents, getattr(value, "consts", ())))
    return _key_of(open_jaxpr(value)), constants


def _source(rule: Any) -> Any:
    """Where in the source a derivative rule is written."""
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None)


def contents(array: Any) -> Any:
    """What an array holds, in a form that can be compared and hashed."""
    if isinstance(array, jax.core.Tracer):
        return id(array)
    if isinstance(array, jax.Array) and is_key(array):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


class Program(eqx.Module):
    """A traced function, from the array leaves of its argument to those of its result."""

    constants: list
    operations: Operations = eqx.field(static=True)

    def __call__(self, leaves: list) -> list:
        return jax.core.eval_jaxpr(self.operations.jaxpr, self.constants, *leaves)

    def largest_array(self) -> int:
        """The bytes in its largest array, as a guide to the memory that a call takes."""
        return largest_array(self.operations.jaxpr)


def trace(function: Callable, argument: Any) -> tuple[Program, Any, Any]:
    """Trace `function(argument)` afresh.

    Returns the program, the shapes of the result's arrays, and the rest of the result.
    """
    # JAX remembers the trace of a function that it has seen, so it is given a new one.
    closed, shapes, static = eqx.filter_make_jaxpr(lambda a: function(a))(argument)
    constants = [a if isinstance(a, jax.Array) else np.array(a) for a in closed.consts]
    return Program(constants, Operations(open_jaxpr(closed))), shapes, static


def compile_afresh(function: Callable, example: Any) -> Callable:
    """`function` as it behaves now, for arguments like `example` in all but their numbers."""
    program, shapes, static = trace(at_full_precision(function), example)

    def compiled(argument: Any) -> Any:
        results = _run(program, jax.tree.leaves(eqx.filter(argument, eqx.is_array)))
        return eqx.combine(jax.tree.structure(shapes).unflatten(results), static)

    return compiled


@cache.jit
def _run(program: Program, leaves: list) -> list:
    return program(leaves)
