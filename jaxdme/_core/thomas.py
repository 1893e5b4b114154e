"""Thomas's algorithm, for tridiagonal solves inside a CPU kernel, which cannot call LAPACK."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import mlir

_thomas_p = core.Primitive("thomas")


def _thomas(lower: Any, diagonal: Any, upper: Any, right: Any) -> Any:
    """The grid's matrices need no pivoting."""

    def eliminate(above: tuple, row: tuple) -> tuple:
        lower, diagonal, upper, right = row
        pivot = diagonal - lower * above[0]
        return ((upper / pivot, (right - lower * above[1]) / pivot),) * 2

    def substitute(below: Any, row: tuple) -> tuple:
        return (row[1] - row[0] * below,) * 2

    zero = jnp.zeros((), right.dtype)
    _, rows = lax.scan(eliminate, (zero, zero), (lower, diagonal, upper, right[:, 0]))
    return lax.scan(substitute, zero, rows, reverse=True)[1][:, None]


def without_lapack(node: Any) -> Any:
    """A program, or an equation's parameter, with `_thomas` for each single system."""
    if type(node) is tuple:
        return tuple(map(without_lapack, node))
    if getattr(node, "jaxpr", node) is not node:
        return node.replace(jaxpr=without_lapack(node.jaxpr))
    if not hasattr(node, "eqns"):
        return node

    def replaced(equation: Any) -> Any:
        if equation.primitive.name == "tridiagonal_solve":
            single = equation.invars[3].aval.shape[1:] == (1,)
            return (
                equation.replace(primitive=_thomas_p, params={}) if single else equation
            )
        params = {name: without_lapack(v) for name, v in equation.params.items()}
        return equation.replace(params=params)

    return node.replace(eqns=[replaced(equation) for equation in node.eqns])


_thomas_p.def_abstract_eval(lambda *args: args[3])
mlir.register_lowering(_thomas_p, mlir.lower_fun(_thomas, multiple_results=False))
