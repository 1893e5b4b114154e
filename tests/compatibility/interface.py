"""The interface that the manual shows, as plain data, so that two releases can be compared."""

import dataclasses
import enum
import functools
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import typer

import jaxdme as dme
from jaxdme.cli.app import app

# Classes that are not exported, but whose instances public functions return.
RESULTS = [
    "Band",
    "Bootstrap",
    "Comparison",
    "Design",
    "DMESolution",
    "EnsembleSolution",
    "FirstPassage",
    "GridSolution",
    "CorrectedSolution",
    "LikelihoodRatio",
    "Noise",
    "Method",
    "ResidualCheck",
    "Risk",
    "Scan",
    "Smoothed",
]


def exported():
    """By name, such as "solve" or "plot.fit"."""
    found = {name: getattr(dme, name) for name in dme.__all__}
    for name in ("plot", "extend"):
        module = found.pop(name)
        found |= {f"{name}.{key}": getattr(module, key) for key in module.__all__}
    return found


def describe(is_wanted=lambda kind, member: True):
    exports = exported()
    calls, members = {}, {}
    for name, value in exports.items():
        if not (inspect.isclass(value) and is_only_returned(value)):
            calls[name] = parameters(value)
    classes = {k: v for k, v in exports.items() if inspect.isclass(v)}
    for name, kind in (classes | result_classes()).items():
        members[name] = [a for a in public_members(kind) if is_wanted(kind, a)]
        for member in members[name]:
            if inspect.isfunction(method := inspect.getattr_static(kind, member, None)):
                calls[f"{name}.{member}"] = parameters(method)[1:]
    return {
        "calls": calls,
        "members": members,
        "bases": {
            name: [other for other, base in classes.items() if base in kind.__mro__[1:]]
            for name, kind in classes.items()
        },
        "tuples": {
            name: list(kind._fields)
            for name, kind in result_classes().items()
            if issubclass(kind, tuple)
        },
        "statuses": {status.name: int(status) for status in dme.Status},
        "commands": commands(),
    }


def is_documented(kind, member):
    """Whether it has a docstring, or is named by its class's or by a page for users."""
    value = inspect.getattr_static(kind, member, None)
    if (inspect.isfunction(value) or isinstance(value, property)) and value.__doc__:
        return True
    docstrings = " ".join(base.__doc__ or "" for base in kind.__mro__)
    pattern = rf"(^ +|[.`]|def ){member}\b"
    return bool(re.search(pattern, docstrings + _user_pages(), re.MULTILINE))


@functools.cache
def _user_pages():
    root = Path(__file__).parents[2]
    pages = [root / "README.md", *root.glob("docs/**/*.md")]
    return "\n".join(a.read_text("utf-8") for a in pages if a.stem != "architecture")


def is_only_returned(kind):
    return inspect.isabstract(kind) or kind is dme.Fit or issubclass(kind, enum.Enum)


def result_classes():
    """Found by name, since the module that holds one is no part of the interface."""
    found = {}
    for module in pkgutil.walk_packages(dme.__path__, "jaxdme."):
        if module.name != "jaxdme.__main__":
            names = vars(importlib.import_module(module.name))
            found |= {name: names[name] for name in RESULTS if name in names}
    return dict(sorted(found.items()))


def parameters(function):
    """Each as [name, kind, default]. A required one has no default."""
    if inspect.isclass(function):
        return parameters(function.__init__)[1:]
    return [
        [a.name, a.kind.name, *([] if a.default is a.empty else [repr(a.default)])]
        for a in inspect.signature(function).parameters.values()
        if not a.name.startswith("_")
    ]


def public_members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxdme")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def commands():
    """For each command, its arguments in order and its flags, with their defaults."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[name] = {"arguments": [], "flags": {}}
        for entry in command.params:
            use = [entry.required, entry.nargs, entry.multiple, repr(entry.default)]
            if entry.param_type_name == "argument":
                found[name]["arguments"].append(use)
            else:
                flags = entry.opts + entry.secondary_opts
                found[name]["flags"] |= dict.fromkeys(flags, use)
    return found
