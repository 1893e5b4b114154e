"""Noticing that the methods of a user's class have come to compute something new.

JAX finds compiled code by an object's class and fields. It would go on using the old
value of a global or a class attribute that a method reads.
"""

from collections.abc import Callable
from typing import Any

from . import cache
from .arrays import is_traced
from .precision import float_type
from .program import contents, trace
from .snapshot import signature
from .user_functions import written_for_jax

_MOST_REMEMBERED = 256
_last_seen: dict[tuple, tuple] = {}


def is_users(owner: Any) -> bool:
    """Whether the class of `owner` was written outside this library."""
    return not type(owner).__module__.startswith("jaxdme.")


def notice_changes(owner: Any, evaluate: Callable[[Any], Any]) -> None:
    """Drop our compiled programs if `evaluate(owner)` computes something else than last time."""
    if not is_users(owner):
        return

    def behaviour() -> tuple:
        with written_for_jax(f"Your class {type(owner).__name__}"):
            program, _, plain_numbers = trace(evaluate, owner)
        constants = [contents(a) for a in program.constants if not is_traced(a)]
        return program.operations.key, constants, plain_numbers

    key = (type(owner), float_type(), signature(owner))
    now = behaviour()
    # Code that differs at every trace, as a callback may, has not shown a change.
    has_changed = _last_seen.setdefault(key, now) != now and behaviour() == now
    if has_changed or len(_last_seen) > _MOST_REMEMBERED:
        cache.forget()
        _last_seen.clear()
        _last_seen[key] = now
