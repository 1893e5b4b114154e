"""A user's function of numbers, with the outside values that it reads fixed.

Compiled code is looked up by its arguments. A snapshot among them makes a changed global
or closure a different argument, and leaves an unchanged one the same.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.core

from .arrays import is_traced
from .precision import float_type
from .primitives import literal_indices
from .program import Program, contents, trace
from .trees import as_pytree
from .types import ArrayLike, Scalar, Values


class _Record:
    """All of a snapshot that is not traced, so that it adds no leaves to a pytree."""

    def __init__(self, program: Program, signature: tuple) -> None:
        self.operations = program.operations
        self.constants = [None if is_traced(a) else a for a in program.constants]
        self.signature = signature
        self._contents = [a if a is None else contents(a) for a in self.constants]

    def __hash__(self) -> int:
        return hash(self.operations)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Record)
            and self.operations == other.operations
            and self._contents == other._contents
        )

    def __deepcopy__(self, memo: dict) -> "_Record":
        return self

    def __reduce__(self) -> tuple:
        # A jaxpr cannot be pickled. The copy calls the function itself.
        return type(None), ()


class Snapshot(eqx.Module):
    """What `function` computes now. The arrays in its own pytree stay arguments."""

    traced: list  # captured values that a JAX transformation is following
    record: _Record | None = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable, convert: Callable, x: Any = None) -> None:
        """`convert` makes one array of what `function` returns.

        `x` is an example of its argument, which is by default one number.
        """
        x = jax.numpy.zeros((), float_type()) if x is None else x

        def call(pair: tuple) -> Any:
            function, x = pair
            return convert(function(x))

        program, _, _ = trace(call, (function, x))
        self.traced = [a for a in program.constants if is_traced(a)]
        self.record = _Record(program, signature((function, x)))

    def fits(self, function: Callable, x: Any) -> bool:
        """Whether the snapshot still stands for `function(x)`.

        It does not if the function was since replaced, or if `x` is of another type.
        """
        record = self.record
        return record is not None and record.signature == signature((function, x))

    def literal_indices(self) -> Iterator[tuple[int, int]]:
        """Each index that the function has as a plain number, with its axis's size."""
        assert self.record is not None
        return literal_indices(self.record.operations.jaxpr)

    def __call__(self, function: Callable, x: Scalar) -> jax.Array:
        assert self.record is not None
        traced = iter(self.traced)
        constants = [next(traced) if a is None else a for a in self.record.constants]
        arrays = [a for a in jax.tree.leaves((function, x)) if eqx.is_array(a)]
        return Program(constants, self.record.operations)(arrays)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class _Source:
    """A function's pytree, with None for each number in it.

    A snapshot beside it says what it computes. So all that are recorded are equal, and a
    second lambda that does the same as the first compiles nothing.
    """

    structure: Any
    others: tuple
    is_recorded: bool

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Source) or self.is_recorded != other.is_recorded:
            return False
        return self.is_recorded or vars(self) == vars(other)

    def __deepcopy__(self, memo: dict) -> "_Source":
        return self

    def __reduce__(self) -> tuple:
        return _Source, (
            self.structure,
            self.others,
            False,
        )  # Pickling drops the record.


class FixedFunction(eqx.Module):
    """A user's function, as it behaves when wrapped.

    A global or a closure that it reads keeps the value that it had then.

    Args:
        function: Of one argument.
        x: An example of that, if it is not one number.
        is_recorded: If false there is no snapshot, and a call runs the function itself.
    """

    numbers: list
    snapshot: Snapshot | None
    _source: _Source = eqx.field(static=True)

    def __init__(
        self, function: Callable, x: Any = None, is_recorded: bool = True
    ) -> None:
        function = as_pytree(function)
        leaves, structure = jax.tree.flatten(function)
        self.numbers = list(filter(eqx.is_array_like, leaves))
        others = tuple(None if eqx.is_array_like(a) else a for a in leaves)
        self._source = _Source(structure, others, is_recorded)
        self.snapshot = Snapshot(function, _as_array, x) if is_recorded else None

    @property
    def function(self) -> Any:
        numbers, source = iter(self.numbers), self._source
        leaves = (next(numbers) if a is None else a for a in source.others)
        return source.structure.unflatten(leaves)

    def __call__(self, x: Any) -> Values:
        function, snapshot = self.function, self.snapshot
        x = x if isinstance(x, list) else _as_array(x)
        if snapshot is not None and snapshot.fits(function, x):
            return snapshot(function, x)
        return _as_array(function(x))


def _as_array(value: ArrayLike) -> Values:
    return jax.numpy.asarray(value, float_type())


def signature(tree: Any) -> tuple:
    """All of a pytree but the numbers in its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [(a.shape, jax.typeof(a).dtype) if eqx.is_array(a) else a for a in leaves]
    return structure, *kinds
