"""The library's messages, with a command's flags in place of Python's arguments.

Wherever a message names an argument, a setting or a method to use, it writes that as
Python between backticks. Each such mark is translated by itself, with no knowledge of the
sentence around it:

| In the library | On the command line |
|---|---|
| `time_unit` | --time-unit |
| `delimiter=";"`, `age=False` | --delimiter ';', --no-age |
| `FokkerPlanck(cells=512)`, with or without `method=` | --method grid --cells 512 |
| `0`, `["a", "b"]`, which are columns | @0, a+b |
| `max_steps`, or any other for which the command has no flag | `max_steps` (in Python) |

So a new message needs nothing here, as long as it marks what it names.
"""

import ast
import re
import shlex
from collections.abc import Iterable
from types import FrameType
from typing import Any

from . import parsing
from .user_code import is_users_code

_METHODS = {
    "DME": "dme",
    "FokkerPlanck": "grid",
    "Ensemble": "paths",
    "BirthDeath": "chain",
    "TransitionMatrices": "matrices",
}
# The marks that the command line spells in a way of its own.
_IRREGULAR = {
    'DME(closure="moments")': "--closure moments",
    "by": "by=COLUMN",
    "first_passage": "`jaxdme risk`",
    "fit": "`jaxdme fit`",
    "group=[]": "--no-group",
    "initial=jaxdme.Point(x)": "--initial 20",
    "largest": "--cells",
    "load(path, model=...)": "--code file.py:name",
    "model": "--code",
}
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
# A message shows a user's text in quotes, or as the level in r[level]. Those are matched
# too, so that no mark is found inside one. An apostrophe after a word opens no quote.
_USERS_TEXT = rf"(?<![\w`])(?:{_QUOTED})|\w\[.*?\]"
_MARKS = re.compile(rf"{_USERS_TEXT}|`(?P<code>(?:{_QUOTED}|[^`'\"\n])+)`")


def is_about_python(frames: Iterable[tuple[FrameType, int]]) -> bool:
    """Whether a message arose in a value or a file that the user wrote as Python.

    Its remedy is then to be written as Python too, so it must not be translated.
    """
    return any(
        frame.f_code is parsing.value.__code__ or is_users_code(frame.f_globals)
        for frame, _ in frames
    )


def in_flags(text: str, command: Any, typed: str = "") -> str:
    """`text`, with each mark in the flags of Typer's `command`.

    Whatever is also in the `typed` command line is left alone. It is the user's own, such
    as part of a file's name, which a message shows without quotes.
    """
    flags = {flag for a in command.params for flag in (*a.opts, *a.secondary_opts)}

    def translated(match: re.Match[str]) -> str:
        if not (code := match["code"]) or match[0] in typed:
            return match[0]
        # An irregular spelling comes first, if this command has its flag.
        try:
            spellings = _IRREGULAR.get(code), _as_flags(code, flags)
        except (SyntaxError, ValueError):  # What is no Python is no mark of ours.
            return match[0]
        usable = (a for a in spellings if a and _is_usable(a, flags))
        return next(usable, f"{match[0]} (in Python)")

    return _MARKS.sub(translated, text)


def _is_usable(words: str, flags: set[str]) -> bool:
    """False if `words` start with a flag that is not among `flags`."""
    return not words.startswith("--") or words.split()[0] in flags


def _as_flags(code: str, flags: set[str]) -> str | None:
    """The regular spelling of a mark, or None if its form has none."""
    match ast.parse(code.removeprefix("method=")).body:
        case [ast.Expr(ast.Name(name) | ast.Call(ast.Name(name)) as call)] if (
            name in _METHODS
        ):
            # A method keeps only those of its settings that the command has flags for.
            flag = "--methods" if "--methods" in flags else "--method"
            settings = (_setting(a.arg, a.value) for a in getattr(call, "keywords", ()))
            usable = [a for a in settings if a and _is_usable(a, flags)]
            return " ".join([flag, _METHODS[name], *usable])
        case [ast.Expr(ast.Name(name))]:
            return "--" + name.replace("_", "-")
        case [ast.Assign([ast.Name(name)], value)]:
            return _setting(name, value)
        case [ast.Expr(ast.Constant() | ast.List() as columns)]:
            return _columns(ast.literal_eval(columns))
    return None


def _setting(name: str, node: ast.expr) -> str | None:
    """The flag and the value for `name=node`, or None if the value is no plain literal."""
    try:
        value = ast.literal_eval(node)
    except ValueError:
        return None
    # --cells is the size of whichever method is used.
    flag = "cells" if name in ("largest", "nodes") else name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    # A number is a column's only for --group, the one column that a message sets.
    is_number = isinstance(value, int | float) and name != "group"
    return f"--{flag} {value if is_number else _columns(value)}"


def _columns(value: Any) -> str:
    """Text, a column's number or a list of those, as one word for a shell."""
    parts = value if isinstance(value, list) else [value]
    return shlex.quote("+".join(f"@{a}" if type(a) is int else str(a) for a in parts))
