"""Why a computation failed, and how a failure is reported or contained.

Compiled code returns a `Code` beside its result: the integer value of a `Status`. A plain
call then raises `SolveError`, and under a JAX transformation a check at run time raises
JAX's own error. With `throw=False`, the failure's NaNs are kept out of any derivative.
"""

import enum
import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .arrays import is_traced
from .faults import BEYOND_FLOAT64, FAULTS, Attempt, Fault
from .precision import at_full_precision
from .tape import split_by_tangent
from .trees import select, stop_gradients

T = TypeVar("T")
Code = Int[Array, ""]


class Status(enum.IntEnum):
    """The values of a solution's `status`. `message` gives the cause and the fix.

    A failure raises `SolveError`, unless `solve` is given `throw=False`.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> solution = dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(0.0))
        >>> status = dme.Status(int(solution.status))
        >>> status.name, status.message
        ('OK', 'Success.')
    """

    OK = 0
    BAD_TIMES = 1
    BAD_PARAMETERS = 2
    NOT_NORMALISABLE = 3
    CLOSURE_UNDEFINED = 4
    BAD_INITIAL = 5
    INITIAL_NOT_MATCHED = 6
    MAX_STEPS = 7
    STEP_TOO_SMALL = 8
    UNRESOLVED = 9
    PRECISION = 10
    BAD_DATA = 11
    NOT_MATCHED = 12
    GRID_TOO_SMALL = 13
    GRID_TOO_COARSE = 14
    TRUNCATED = 15
    PATHS_DIVERGED = 16
    TOLERANCE_NOT_MET = 17
    NO_DENSITY = 18
    UNDEFINED = 19
    END_ABSORBS = 20
    NO_STATIONARY_LAW = 21
    BAD_LEVELS = 22
    OUT_OF_RANGE = 23
    END_UNSUITED = 24
    LOCI_UNRESOLVED = 25
    STARTS_ON_AN_END = 26
    NO_NORMAL_REST = 27
    PARTICLES_LOST = 28
    UNCONFIRMED = 29
    TOO_FEW_PATHS = 30
    LEVEL_ON_AN_END = 31
    EFFECTS_UNRESOLVED = 32

    @property
    def message(self) -> str:
        """What is wrong, and the remedies for every method."""
        return explained(self)


_FAULTS_OF_THE_INPUT = (
    Status.BAD_TIMES,
    Status.BAD_PARAMETERS,
    Status.BAD_INITIAL,
    Status.BAD_DATA,
    Status.BAD_LEVELS,
    Status.NO_DENSITY,
    Status.NO_STATIONARY_LAW,
)


def is_fault_of_the_input(status: Any) -> Any:
    """Whether a failure is the input's, so that no other method would do better.

    It uses only operators, so it takes a number, a NumPy array or a traced one.
    """
    return functools.reduce(
        operator.or_, [status == a.value for a in _FAULTS_OF_THE_INPUT]
    )


def or_else(first: Any, other: Callable[[], Any]) -> Any:
    """`first`, unless its `status` is a failure that the result of `other()` may mend.

    It is for compiled code. Under `vmap`, `other` runs only if some member needs it.
    """
    will_do = (first.status == 0) | is_fault_of_the_input(first.status)
    second = lax.cond(eqxi.unvmap_all(will_do), lambda: stop_gradients(first), other)
    return select(will_do, first, second)


def fault_of(status: Status) -> Fault:
    """The words for any status but `OK`."""
    if status is Status.PRECISION and jax.enable_x64.value:
        return BEYOND_FLOAT64
    return FAULTS[status.name]


def explained(status: Status, details: str = "", attempt: Attempt | None = None) -> str:
    """A status's message, with only the remedies that suit the `attempt`."""
    return fault_of(status).message(details, attempt) if status else "Success."


class SolveError(ValueError):
    """A computation could not be done.

    Args:
        message: The cause, and what to do about it.
        status: The `Status` that says why, if one does. It is kept as `status`.

    Example:
        >>> model = dme.OrnsteinUhlenbeck(sigma=1.0)
        >>> forces = {"mu": 1.0, "beta": 1.0}
        >>> try:
        ...     dme.solve(model, forces, [0.0, 1.0, 2.0], dme.Point(np.nan))
        ... except dme.SolveError as error:
        ...     print(error.status.name)
        BAD_INITIAL
    """

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


def fail_unless(good: Any, status: Status) -> Code:
    """`OK` where `good` holds, and `status` where it does not."""
    return jnp.where(good, jnp.int32(0), jnp.int32(status))


def first_failure(*codes: Code) -> Code:
    """The first of `codes` that is not `OK`, if there is one."""
    result = codes[-1]
    for code in reversed(codes[:-1]):
        result = jnp.where(code != 0, code, result)
    return result


def earliest_failure(codes: Int[Array, " n"]) -> Code:
    """The first code in an array that is not `OK`, if there is one."""
    return codes[jnp.argmax(codes != 0)]


def is_success(code: Code) -> bool:
    """Whether a code that is not traced is `OK`, several times faster than by `int(code)`."""
    return not np.asarray(code)


def raise_on_failure(
    value: T,
    code: Code,
    explain: Callable[[Status], str] = explained,
    explain_traced: Callable[[Status], str] = explained,
) -> T:
    """Return `value`, or raise if `code` is a failure.

    `explain` words the error of a plain call, and may look at values. Under a
    transformation the words for every status are needed beforehand, from
    `explain_traced`.

    Outside a transformation the check is plain Python, which keeps host callbacks out of
    the compiled program so that JAX's persistent cache can store it.
    """
    if is_traced(code):
        messages = list(map(explain_traced, Status))
        return eqx.branched_error_if(value, code != 0, code, messages)
    if is_success(code):
        return value
    status = Status(int(code))
    raise SolveError(explain(status), status)


def warn_when(condition: Any, text: str) -> None:
    """Warn from compiled code if `condition` holds, and only once for a whole batch."""

    def warn() -> None:
        warnings.warn(text, RuntimeWarning, stacklevel=1)

    lax.cond(eqxi.unvmap_any(condition), lambda: jax.debug.callback(warn), lambda: None)


def contain_failure(function: Callable[[Any], tuple[T, Code]], inputs: Any) -> T:
    """`function(inputs)[0]`, with zero derivatives if its status is a failure.

    Masking the output alone is not enough: a zero cotangent times a NaN is a NaN,
    which would reach parameters that the rest of a batch shares.
    """
    static = []

    @at_full_precision
    def arrays_only(inputs: Any) -> tuple[Any, Code]:
        value, code = function(inputs)
        arrays, rest = eqx.partition(value, eqx.is_array)
        static.append(rest)
        # Under `vmap` a value must be batched if its gated tangent is.
        return jax.tree.map(lambda a: jnp.where(code == 0, a, a), arrays), code

    converted = eqx.filter_closure_convert(arrays_only, inputs)
    return eqx.combine(_contained((converted, inputs)), static[0])


@eqx.filter_custom_jvp
def _contained(call: tuple[Callable, Any]) -> Any:
    function, inputs = call
    return function(inputs)[0]


@_contained.def_jvp
def _contained_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The ordinary derivative, with the tangents in and out zeroed after a failure."""
    (call,) = primals
    (call_dot,) = tangents
    moving, fixed = split_by_tangent(call, call_dot)

    def floats_first(moving: Any) -> tuple[Any, Any]:
        function, inputs = eqx.combine(moving, fixed)
        value, code = function(inputs)
        floats, rest = eqx.partition(value, eqx.is_inexact_array)
        return floats, (rest, code)

    floats, linear, (rest, code) = jax.linearize(floats_first, moving, has_aux=True)

    def gate(tree: Any) -> Any:
        return jax.tree.map(lambda t: jnp.where(code == 0, t, 0), tree)

    return eqx.combine(floats, rest), gate(linear(gate(call_dot)))
