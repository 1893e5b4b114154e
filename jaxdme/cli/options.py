"""How a plain function becomes a command, and the arguments that commands share.

Typer makes an option of each keyword-only parameter. `as_command` adds two things that
it lacks: help that is taken from the docstring, and groups of options that several
commands can share. For example,

    def risk(model: str, *, until: float, out: Output) -> None

takes one word, needs --until, and has the four options that are `Output`'s fields.
"""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Annotated, Any, get_origin

from typer import Argument, Context, Option

from ..methods.problem import MAX_SAVE_TIMES

_MODEL = "A name from `jaxdme models`, or file.py:name."
_SETTINGS = (
    "The forces, and the model's fields. A value is a number, a schedule such as "
    "'Step(10,1,2)' or \"read_schedule('a.csv')\", or file.py:name."
)
_INITIAL = (
    "The start: one state (20), or the forces of a stationary law "
    "(r=0.05,lam=0.005,m=1). The default is that of the first forces."
)
_QUIET = "Show neither progress nor the method."

# Parameters that several commands have, with their help.
ModelName = Annotated[str, Argument(metavar="MODEL", help=_MODEL)]
Settings = Annotated[
    list[str] | None, Argument(metavar="NAME=VALUE...", help=_SETTINGS)
]
Initial = Annotated[str | None, Option(help=_INITIAL)]
Saves = Annotated[
    int, Option(min=2, max=MAX_SAVE_TIMES, help="The number of save times.")
]
Quiet = Annotated[bool, Option("--quiet", help=_QUIET, rich_help_panel="Output")]


def as_command(function: Callable) -> Callable:
    """`function`, with the signature that Typer needs.

    A parameter whose type is a dataclass is a group of options. The command gets an
    option for each field, and `function` gets them together as one instance.
    """
    own = inspect.signature(function).parameters

    @functools.wraps(function)
    def command(**values: Any) -> None:
        """Gather the values of each group's options, and call `function`."""
        for name, parameter in own.items():
            group = parameter.annotation
            if isinstance(group, type) and dataclasses.is_dataclass(group):
                fields = {a.name: values.pop(a.name) for a in dataclasses.fields(group)}
                values[name] = group(**fields)
        function(**values)

    # A signature must have its positional parameters before its keyword-only ones.
    parameters = sorted(_parameters(function, None), key=lambda a: a.kind)
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {a.name: a.annotation for a in parameters}
    command.__doc__ = _documentation(function)[0]
    return command


def _parameters(owner: Any, panel: str | None) -> Iterator[inspect.Parameter]:
    """The parameters of a command or of a group, each annotated with its help.

    `--help` lists the options under `panel`, which a group sets by its `heading`. A
    parameter that is already annotated for Typer is left as it is.
    """
    helps = _documentation(owner)[1]
    for name, parameter in inspect.signature(owner).parameters.items():
        kind = parameter.annotation
        if dataclasses.is_dataclass(kind):
            yield from _parameters(kind, getattr(kind, "heading", None))
        elif kind is Context or get_origin(kind) is Annotated:
            yield parameter
        elif parameter.kind is not parameter.KEYWORD_ONLY:
            argument = Argument(help=helps[name])
            yield parameter.replace(annotation=Annotated[kind, argument])
        else:
            # Naming the flag of a plain `bool` stops Typer from adding its --no- form.
            flags = ["--" + name.replace("_", "-")] if kind is bool else []
            option = Option(*flags, help=helps[name], rich_help_panel=panel)
            yield parameter.replace(annotation=Annotated[kind, option])


def _documentation(owner: Any) -> tuple[str, dict[str, str]]:
    """The docstring up to its "Args:", and the text of each entry after that by name."""
    text, _, entries = str(inspect.getdoc(owner)).partition("\nArgs:")
    _, *parts = re.split(r"\n    (\w+): ", entries)
    helps = (" ".join(part.split()) for part in parts[1::2])
    return text, dict(zip(parts[::2], helps, strict=True))
