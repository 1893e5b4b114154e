"""The library's messages, with a command's flags in place of Python's arguments."""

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
# Arguments whose flag has another name.
_RENAMED = {"largest": "cells"}
# Settings that no command has. A remedy that needs one says so.
_ONLY_IN_PYTHON = {
    "domain",
    "dt",
    "jumps",
    "max_iterations",
    "max_steps",
    "nodes",
    "rtol",
    "substeps",
    "tolerance",
}
_PHRASES = {
    "Pass a law as `initial`, such as jaxdme.Point(x)": "Give a start, as in --initial 20",
    "pass a law as `initial`, such as jaxdme.Point(x)": "give another, as in --initial 20",
    "Give an `initial`: a Point, or": "Give --initial: one state, or",
    "with an `initial`": "with --initial",
    "Give the data a `noise`": "Give --noise",
    "give the data a `noise`": "give --noise",
    "give them a `noise`": "give --noise",
    "Give a `noise`": "Give --noise",
    "is the `value`, and which is the `time`": "is --value, and which is --time",
    "Name DME as the method": "Give --method dme",
    "Raise BirthDeath's `largest`": "Raise --cells",
    "give DME solver=diffrax.Kvaerno5()": "give DME solver=diffrax.Kvaerno5() (in Python)",
    "ask first_passage": "ask `jaxdme risk`",
    "load(path, model=...)": "--code file.py:name",
    "counted from 0": "counted from @0",
    "group=[]": "--no-group",
    'missing=[""]': "--missing ''",
}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_METHOD = rf"(?:{'|'.join(_METHODS)})(?:\((?:[^()]|\([^()]*\))*\)|(?![\w'.]\w))"
_VALUE = rf"(?:{_QUOTED}|True|False|\d+)"
# One pass, so that a name in quotes, which is the user's own, is never rewritten.
_PARTS = re.compile(
    "|".join(
        [
            rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})",
            rf"(?P<lead>\b[Uu]se |\bwith )(?P<methods>(?:method=)?{_METHOD}(?: or {_METHOD})*)",
            rf"(?<=For several columns, write )(?P<columns>\[(?:(?:{_QUOTED})(?:, )?)+\])",
            r"`(?P<name>\w+)`",
            rf"(?<= )(?P<key>\w+)=(?P<value>{_VALUE})(?: or (?P<other>{_QUOTED}))?",
            r"(?:^|(?<=^Unknown ))(?P<subject>\w+)(?= must | names | is empty| '| = \S+ must )",
            r"(?<![^ ])(?P<long>[a-z]+_[a-z]+)(?= )",
            rf"(?<!\w)(?:{_QUOTED})",
        ]
    )
)


def is_about_python(frames: Iterable[tuple[FrameType, int]]) -> bool:
    """Whether a message arose in a value or a file that is written as Python."""
    return any(
        frame.f_code is parsing.value.__code__ or is_users_code(frame.f_globals)
        for frame, _ in frames
    )


def in_flags(text: str, command: Any) -> str:
    """`text`, naming those of the flags that Typer's `command` has."""
    if command is None:
        return text
    flags = {flag for parameter in command.params for flag in parameter.opts}
    return _PARTS.sub(lambda match: _reworded(match, flags), text)


def _reworded(match: re.Match[str], flags: set[str]) -> str:
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if match["methods"]:
        calls = re.findall(_METHOD, match["methods"])
        return match["lead"] + " or ".join(_method(call, flags) for call in calls)
    if match["columns"]:
        return shlex.quote("+".join(ast.literal_eval(match["columns"])))
    flag = _flag(next(filter(None, match.group("name", "key", "subject", "long")), ""))
    if flag not in flags:
        is_a_setting = match["name"] in _ONLY_IN_PYTHON
        return f"{match[0]} (in Python)" if is_a_setting else match[0]
    if match["key"]:
        values = filter(None, [match["value"], match["other"]])
        return " or ".join(_setting(flag, value) for value in values)
    return flag


def _flag(name: str) -> str:
    return "--" + _RENAMED.get(name, name).replace("_", "-")


def _setting(flag: str, value: str) -> str:
    if value in ("True", "False"):
        return flag if value == "True" else f"--no-{flag[2:]}"
    if value.isdigit():
        return f"{flag} @{value}" if flag == "--group" else f"{flag} {value}"
    return f"{flag} {shlex.quote(value[1:-1])}"


def _method(call: str, flags: set[str]) -> str:
    """From FokkerPlanck(cells=512) to `--method grid --cells 512`."""
    if "moments" in call and "--closure" in flags:
        return "--closure moments"
    option = next((a for a in ("--method", "--methods") if a in flags), None)
    if option is None:
        return f"{call} (in Python)"
    words = [option, _METHODS[call.partition("(")[0]]]
    for name, value in re.findall(r"(\w+)=([\d.e+-]+)", call):
        flag = "--cells" if name == "nodes" else _flag(name)
        if flag in flags:
            words += [flag, value]
    return " ".join(words)
