"""A short error for a user's function that JAX cannot follow."""

import contextlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

import jax

from .text import printable

_NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_MARK = "names_a_users_function"
_LIBRARIES = {"equinox", "jax", "jaxdme", "jaxlib", "numpy", "pandas", "scipy"}
_NOT_FOR_JAX = (
    "{role}{place} uses NumPy, `math` or Python's own logic where JAX cannot follow. "
    "Write it with jax.numpy: jnp.exp for np.exp or math.exp, jnp.array for "
    "np.array, jnp.where for `if`, and jnp.maximum for `max`."
)


@contextlib.contextmanager
def written_for_jax(role: str) -> Iterator[None]:
    """Reword JAX's complaint about a function called inside. `role` starts the sentence.

    The exception stays the same one, so its type and its traceback are kept.
    """
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        # NumPy turns JAX's error into its own when an array's entry is assigned.
        cause = error.__cause__ if type(error) is ValueError else error
        if isinstance(cause, _NEEDS_NUMBERS) and not is_reworded(error):
            error.args = (_NOT_FOR_JAX.format(role=role, place=_place(error)),)
            vars(error)[_MARK] = True  # The innermost function is the one to name.
        raise


def is_reworded(error: BaseException) -> bool:
    """Whether `written_for_jax` has already named a user's function in this error."""
    return _MARK in vars(error)


def _place(error: Exception) -> str:
    """The function, file and line of the last of the user's own code that ran."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in _LIBRARIES and package not in sys.stdlib_module_names:
            name = frame.f_code.co_qualname.rpartition("<locals>.")[2]
            name = name.replace("<lambda>", "a lambda")
            place = f" ({name}, in {Path(frame.f_code.co_filename).name}, line {line})"
    return printable(place)
