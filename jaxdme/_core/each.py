"""`vmap` for a small function of each of very many rows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .kernel import as_one_kernel
from .settings import batch_size
from .trees import in_batches

# A derivative takes this many rows at a time, which stay in a CPU's cache.
_ROWS = 256


def for_each(function: Callable, *arrays: Any) -> Any:
    """`jax.vmap(function)(*arrays)`, at a cost for each row that does not grow with them.

    Its value comes from one kernel. A derivative would break that into an operation for each
    row, so it takes the plain route.
    """
    first = jax.tree.map(lambda a: a[0], arrays)
    return _for_each((eqx.filter_closure_convert(function, *first), arrays))


@eqx.filter_custom_jvp
def _for_each(call: tuple[Callable, tuple]) -> Any:
    function, arrays = call
    return as_one_kernel(jax.vmap(lambda *row: as_one_kernel(function, *row)), *arrays)


@_for_each.def_jvp
def _with_tangents(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The derivative of `_for_each`, by ordinary `vmap` over a few rows at a time."""

    def plainly(call: tuple[Callable, tuple]) -> Any:
        function, arrays = call
        return in_batches(function, batch_size(_ROWS), *arrays)

    return eqx.filter_jvp(plainly, primals, tangents)
