"""From words on a command line to models, forces, noise and methods.

A value is written as in Python, but it is never `eval`ed. Python's parser reads it, and
`_evaluate` allows only numbers, lists, arithmetic and calls of the built-in schedules.
"""

import ast
import dataclasses
import functools
import inspect
import operator
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .. import data, methods, models, schedules
from .._core.checks import suggest
from .._core.trees import replaced
from ..io import read_schedule
from ..laws import Beta, Point
from ..processes import Process
from .user_code import from_python

MODELS: dict[str, type[Process]] = {
    "ou": models.OrnsteinUhlenbeck,
    "island": models.Island,
    "cir": models.CoxIngersollRoss,
    "wright-fisher": models.WrightFisher,
    "logistic": models.Logistic,
    "gbm": models.GeometricBrownian,
    "polygenic": models.Polygenic,
    "eco-evolution": models.EcoEvolution,
    "metapopulation": models.Metapopulation,
}
_NOISES = {
    "poisson": data.PoissonNoise,
    "gaussian": data.GaussianNoise,
    "lognormal": data.LogNormalNoise,
    "binomial": data.BinomialNoise,
    "negative-binomial": data.NegativeBinomialNoise,
    "student": data.StudentNoise,
}
# The schedules that a value may call: all but the two that need code of the user's.
_SCHEDULES = [a for a in schedules.__all__ if a not in ("Function", "Schedule")]
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}
# The largest n in a list such as [0.1]*n.
_MOST_REPEATS = 100_000
# For each column that labels the groups of a file, each group's entry in it. A `ByGroup`
# needs these to turn by=COLUMN into the dict that it takes in Python.
Levels = dict[str, dict] | None


@dataclasses.dataclass(kw_only=True)
class MethodOptions:
    """The options that tune a method. Each method takes those that apply to it.

    Args:
        rtol: The tolerance of each time step.
        cells: The grid's cells, or the chain's largest size.
        paths: The number of paths.
        seed: The random seed of the paths.
    """

    heading = "Settings of the method"
    rtol: float | None = None
    cells: int | None = None
    paths: int = 10_000
    seed: int = 0

    def method(self, name: str | None, closure: Any = None, order: Any = None) -> Any:
        """The method that --method calls `name`, or None for the default.

        `closure` and `order` are DME's, as they were typed.
        """
        rtol: dict[str, Any] = {} if self.rtol is None else {"rtol": self.rtol}
        order = int(order) if order and order.isdigit() else order
        makers = {
            "dme": lambda: methods.DME(closure or "observables", order, **rtol),
            "grid": lambda: methods.FokkerPlanck(self.cells, **rtol),
            "paths": lambda: methods.Ensemble(jax.random.key(self.seed), self.paths),
            "matrices": lambda: methods.TransitionMatrices(self.cells),
            "chain": lambda: methods.BirthDeath(self.cells or 2000, **rtol),
        }
        if name is not None and name not in makers:
            raise _unknown("method", name, makers)
        return None if name is None else makers[name]()


def model_and_forces(
    name: str, words: list[str] | None, levels: Levels = None
) -> tuple[Process, dict[str, Any]]:
    """The model and its forces, from a name such as "island" and words such as "r=0.1".

    A word that names one of the model's fields goes to its constructor, and any other is a
    force. `file.py:name` may name a class, which is treated likewise, or a finished model.
    """
    given = settings(words or [], levels)
    known = MODELS | {kind.__name__.lower(): kind for kind in MODELS.values()}
    kind = from_python(name) if ".py:" in name else known.get(name.lower())
    if kind is None:
        raise _unknown("model", name, MODELS, " Or use file.py:name.")
    if isinstance(kind, Process):
        return kind, given
    if not (isinstance(kind, type) and issubclass(kind, Process)):
        raise ValueError(f"{name} is not a jaxdme model. Name one such as SDE(...).")
    fields = inspect.signature(kind).parameters
    for field, parameter in fields.items():
        if parameter.default is parameter.empty and field not in given:
            raise ValueError(f"The model {name} needs {field}. Give {field}=VALUE.")
    return kind(**{k: given.pop(k) for k in fields if k in given}), given


def settings(words: Iterable[str], levels: Levels = None) -> dict[str, Any]:
    """The values by name, from words such as "r=0.1" or "r=0.1,m=Step(5,1,2)".

    A comma inside brackets or quotes belongs to its value.
    """
    found: dict[str, Any] = {}
    for word in (part for text in words for part in _split(text)):
        name, equals, text = (part.strip() for part in word.partition("="))
        if not equals:
            raise ValueError(f"{word!r} is not name=value. Write it as in r=0.1.")
        if name in found:
            raise ValueError(f"{name} is given twice. Remove one.")
        found[name] = value(text, levels)
    return found


def value(text: str, levels: Levels = None) -> Any:
    """A number, a list, a schedule written as in Python, or `file.py:name`."""
    if ".py:" in text:
        return from_python(text)
    try:
        return _evaluate(ast.parse(text.strip(), mode="eval").body, levels)
    except (SyntaxError, ArithmeticError, RecursionError):
        fix = "Write a number, or a schedule such as Step(10, 1, 2)"
        raise ValueError(f"Cannot read {text!r}. {fix}.") from None


def initial(text: str | None, levels: Levels = None) -> Any:
    """The start, from the text of --initial.

    "20" is one state, "r=0.1,m=1" is the forces of a stationary law, "Beta(1,3)" is that law,
    and a `ByGroup` has a state for each group. What `file.py:name` gives is passed on as it is.
    """
    if text is None:
        return None
    if "=" in text and not text.lstrip().startswith(("ByGroup(", "Random(", "Beta(")):
        return settings([text], levels)
    start = value(text, levels)
    if ".py:" in text or isinstance(start, schedules.Random | Beta):
        return start
    if isinstance(start, schedules.ByGroup):
        return replaced(start, entries=tuple(map(Point, start.entries)))
    return Point(start)


def noise(text: str) -> Any:
    """The noise that a text such as "student:0.2:4" describes, or None for "exact".

    The values after the name are the arguments of the noise's class, in order.
    """
    name, _, words = text.partition(":")
    if (name := name.lower()) == "exact":
        return None
    if name not in _NOISES:
        raise _unknown("noise", name, ["exact", *_NOISES])
    fields = inspect.signature(_NOISES[name]).parameters.values()
    given = [value(word) for word in _split(words, ":") if words]
    if not sum(a.default is a.empty for a in fields) <= len(given) <= len(fields):
        form = ":".join([name, *(a.name.upper() for a in fields)])
        raise ValueError(f"Cannot read the noise {text!r}. Write --noise {form}.")
    return _NOISES[name](*given)


def save_times(start: float, until: float, saves: int) -> np.ndarray:
    """`saves` evenly spaced times, from `start` to `until`."""
    if not -np.inf < start <= until < np.inf:
        raise ValueError(f"--until {until:g} is not a finite time after {start:g}.")
    return np.linspace(start, until, saves)


def names(text: str | None) -> list[str] | None:
    """Names joined by commas. One such as r[a,b] may have commas of its own."""
    return None if text is None else [name.strip() for name in _split(text)]


def columns(text: str | None) -> Any:
    """A column's name or its number as in @2, or a list of several joined by `+`."""
    if text is None:
        return None
    parts = [int(a[1:]) if re.fullmatch(r"@\d+", a) else a for a in text.split("+")]
    return parts[0] if len(parts) == 1 else parts


def levels_by_column(group: str | None, labels: tuple) -> Levels:
    """The `Levels` of data whose groups have `labels`, read with --group `group`."""
    return {
        name: {a: a[i] if isinstance(a, tuple) else a for a in labels}
        for i, name in enumerate([] if group is None else group.split("+"))
    }


def _unknown(what: str, name: str, choices: Iterable, more: str = "") -> ValueError:
    """The error for a `name` that is not among `choices`, with the nearest that is."""
    return ValueError(f"There is no {what} {name!r}. {suggest(name, choices)}{more}")


def _split(text: str, separator: str = ",") -> list[str]:
    """Split at the separators, commas or colons, that are outside brackets and quotes."""
    parts = []
    depth = start = 0
    for mark in re.finditer(r"""'[^']*'|"[^"]*"|[][(),:]""", text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == separator and depth == 0:
            parts.append(text[start : mark.start()])
            start = mark.end()
    return [*parts, text[start:]]


def _evaluate(node: ast.expr, levels: Levels = None) -> Any:
    """The value of a parsed expression. Whatever is not allowed is a `SyntaxError`.

    Every number becomes a float, so that no arithmetic can build a vast integer.
    """
    inner = functools.partial(_evaluate, levels=levels)
    match node:
        case ast.Constant(bool() as flag):
            return flag
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name("nan" | "inf" as word):
            return float(word)
        case ast.List(items) | ast.Tuple(items):
            return [inner(item) for item in items]
        case ast.Dict(keys, items) if all(isinstance(a, ast.Constant) for a in keys):
            # The keys are the labels of groups, which are text when read from a file.
            labels = [str(a.value) for a in keys if isinstance(a, ast.Constant)]
            return dict(zip(labels, map(inner, items), strict=True))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return (-1.0 if isinstance(sign, ast.USub) else 1.0) * inner(operand)
        case ast.BinOp(ast.List() as items, ast.Mult(), ast.Constant(int() as n)):
            if n <= _MOST_REPEATS:
                return inner(items) * n
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return getattr(operator, _OPERATORS[type(sign)])(inner(left), inner(right))
        case ast.Call(ast.Name("ByGroup"), [items], [ast.keyword("by", column)]):
            return schedules.ByGroup(inner(items), _levels_in(column, levels or {}))
        case ast.Call(ast.Name("read_schedule"), args, keywords):
            named = {str(a.arg): _file_option(a.value) for a in keywords}
            return read_schedule(*map(_file_option, args), **named)
        case ast.Call(ast.Name(name), args, keywords):
            if name not in (*_SCHEDULES, "Beta"):
                raise _unknown("schedule", name, [*_SCHEDULES, "read_schedule"])
            named = {str(a.arg): inner(a.value) for a in keywords}
            kind = Beta if name == "Beta" else getattr(schedules, name)
            return kind(*map(inner, args), **named)
    raise SyntaxError


def _levels_in(node: ast.expr, levels: dict) -> dict:
    """Each group's entry in the column that `node` names, with or without quotes."""
    column = node.value if isinstance(node, ast.Constant) else ast.unparse(node)
    if column not in levels:
        raise ValueError(
            f"by={column!r} must be one of the columns of --group, as in "
            f"--group id+{column}, and cannot be used in --noise."
        )
    return levels[column]


def _file_option(node: ast.expr) -> Any:
    """An argument of `read_schedule`: any literal, or else a number such as 1/252."""
    try:
        return ast.literal_eval(node)
    except ValueError:
        return _evaluate(node)
