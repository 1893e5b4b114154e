"""From words on a command line to models, forces and noise. Nothing here is `eval`ed."""

import ast
import functools
import inspect
import operator
import re
from collections.abc import Iterable
from typing import Any, cast

import jax

from .. import methods, models, schedules
from .._core.checks import suggest
from .._core.trees import replaced
from ..data import (
    BinomialNoise,
    GaussianNoise,
    LogNormalNoise,
    NegativeBinomialNoise,
    PoissonNoise,
    StudentNoise,
)
from ..io import read_schedule
from ..laws import Point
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
_SCHEDULES = (
    "Step",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Spline",
    "Sinusoid",
    "Periodic",
    "Response",
    "ByGroup",
    "read_schedule",
)
_NOISES = {
    "poisson": PoissonNoise,
    "gaussian": GaussianNoise,
    "lognormal": LogNormalNoise,
    "binomial": BinomialNoise,
    "negative-binomial": NegativeBinomialNoise,
    "student": StudentNoise,
}
# For each column that labels the groups of a file, each group's entry in it.
Levels = dict[str, dict] | None
_MOST_REPEATS = 100_000
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}


def settings(words: Iterable[str], levels: Levels = None) -> dict[str, Any]:
    """`name=value` pairs, as separate words or joined by commas."""
    found: dict[str, Any] = {}
    for word in (part for text in words for part in split_outside(text)):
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


def model_and_forces(
    name: str, words: Iterable[str], levels: Levels = None
) -> tuple[Process, dict[str, Any]]:
    """The model, built from those settings that are its fields, and the other settings."""
    given = settings(words, levels)
    known = MODELS | {kind.__name__.lower(): kind for kind in MODELS.values()}
    kind = from_python(name) if ".py:" in name else known.get(name.lower())
    if kind is None:
        raise _unknown("model", name, MODELS, " Or use file.py:name.")
    if isinstance(kind, Process):
        return kind, given
    if not (isinstance(kind, type) and issubclass(kind, Process)):
        raise ValueError(f"{name} is not a jaxdme model. Name one such as SDE(...).")
    fields = inspect.signature(kind).parameters
    for field in fields.values():
        if field.default is field.empty and field.name not in given:
            raise ValueError(
                f"The model {name} needs {field.name}. Give it as {field.name}=VALUE."
            )
    return kind(**{k: given.pop(k) for k in fields if k in given}), given


def initial(text: str | None, levels: Levels = None) -> Any:
    """A state, a `ByGroup` of states, or the forces of a stationary law."""
    if text is None:
        return None
    if "=" in text and not text.lstrip().startswith("ByGroup("):
        return settings([text], levels)
    start = value(text, levels)
    if ".py:" in text:
        return start
    if isinstance(start, schedules.ByGroup):
        return replaced(start, entries=tuple(map(Point, start.entries)))
    return Point(start)


def levels_by_column(group: str | None, labels: tuple) -> Levels:
    """For each of the columns that label the groups, each group's entry in it."""
    names = [] if group is None else group.split("+")
    return {
        name: {a: a[i] if isinstance(a, tuple) else a for a in labels}
        for i, name in enumerate(names)
    }


def noise(text: str) -> Any:
    """`exact`, or a kind of noise with each of its fields after a colon."""
    name, _, field = text.partition(":")
    name = name.lower()
    if name == "exact":
        return None
    if name not in _NOISES:
        raise _unknown("noise", name, ["exact", *_NOISES])
    fields = inspect.signature(_NOISES[name]).parameters.values()
    given = [value(part) for part in split_outside(field, ":") if field]
    needed = [a.name for a in fields if a.default is a.empty]
    if len(given) < len(needed):
        example = ":".join([name, "10", "4"][: len(needed) + 1])
        raise ValueError(
            f"The noise {name} needs its {' and its '.join(needed)}. Write it as in "
            f"--noise {example}."
        )
    if len(given) > len(fields):
        raise ValueError(
            f"The noise {name} takes only {', '.join(a.name for a in fields)}."
        )
    return _NOISES[name](*given)


def method(
    name: str,
    closure: str | None,
    rtol: float | None,
    cells: int | None,
    paths: int = 1,
    seed: int = 0,
    order: str | None = None,
) -> methods.Method:
    """The method called `name`, with those of the options that apply to it."""
    tolerance: dict[str, Any] = {} if rtol is None else {"rtol": rtol}
    degree: Any = int(order) if order and order.isdigit() else order
    makers = {
        "dme": lambda: methods.DME(closure or "observables", degree, **tolerance),
        "grid": lambda: methods.FokkerPlanck(cells, **tolerance),
        "paths": lambda: methods.Ensemble(jax.random.key(seed), paths),
        "matrices": lambda: methods.TransitionMatrices(cells),
        "chain": lambda: methods.BirthDeath(cells or 2000, **tolerance),
    }
    if name not in makers:
        raise _unknown("method", name, makers)
    return makers[name]()


def columns(text: str | None) -> Any:
    """A column's name or number, or several joined by `+`."""
    if text is None:
        return None
    words = text.split("+")
    parts = [int(a[1:]) if a[:1] == "@" and a[1:].isdigit() else a for a in words]
    return parts[0] if len(parts) == 1 else parts


def listed_columns(text: str) -> list:
    """As `columns`, but always a list, in which an empty name is None."""
    return [columns(word or None) for word in text.split("+")]


def _unknown(what: str, name: str, choices: Iterable, more: str = "") -> ValueError:
    return ValueError(f"There is no {what} {name!r}. {suggest(name, choices)}{more}")


def split_outside(text: str, separator: str = ",") -> list[str]:
    """Split at the separators that are outside brackets and quotes."""
    parts = []
    depth = start = 0
    for mark in re.finditer(r"""'[^']*'|"[^"]*"|[][(),:]""", text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == separator and depth == 0:
            parts.append(text[start : mark.start()])
            start = mark.end()
    return [*parts, text[start:]]


def _file_option(node: ast.expr) -> Any:
    """Text, a column's number or a list of codes; else a number such as 1/252."""
    try:
        return ast.literal_eval(node)
    except ValueError:
        return _evaluate(node)


def _by_group(values: ast.expr, keywords: list[ast.keyword], levels: Levels) -> Any:
    """Labels from a file are text, and `by` names one of the columns of --group."""
    given = None
    if isinstance(values, ast.Dict):
        if not all(isinstance(key, ast.Constant) for key in values.keys):
            raise SyntaxError
        labels = [str(cast(ast.Constant, key).value) for key in values.keys]
        entries = [_evaluate(entry, levels) for entry in values.values]
        given = dict(zip(labels, entries, strict=True))
    by = None
    match keywords:
        case [
            ast.keyword(
                arg="by", value=ast.Constant(str() as column) | ast.Name(column)
            )
        ]:
            if column not in (levels or {}):
                raise ValueError(
                    f"by={column!r} must be one of the columns of --group, as in "
                    f"--group id+{column}, and cannot be used in --noise."
                )
            by = cast(dict, levels)[column]
        case [_, *_]:
            raise SyntaxError
    return schedules.ByGroup(_evaluate(values, levels) if given is None else given, by)


def _evaluate(node: ast.expr, levels: Levels = None) -> Any:
    """Numbers, lists, arithmetic and calls of schedules. All else is a SyntaxError."""
    inner = functools.partial(_evaluate, levels=levels)
    match node:
        case ast.Constant(value=bool() as flag):
            return flag
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id="nan" | "inf" as word):
            return float(word)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [inner(item) for item in items]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return (-1.0 if isinstance(sign, ast.USub) else 1.0) * inner(operand)
        case ast.BinOp(ast.List() as items, ast.Mult(), ast.Constant(int() as n)) if (
            n <= _MOST_REPEATS
        ):
            return inner(items) * n
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            operate = getattr(operator, _OPERATORS[type(op)])
            return operate(inner(left), inner(right))
        case ast.Call(func=ast.Name(id="ByGroup"), args=[values], keywords=keywords):
            return _by_group(values, keywords, levels)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
            if name not in _SCHEDULES:
                raise _unknown("schedule", name, _SCHEDULES)
            is_file = name == "read_schedule"
            make = read_schedule if is_file else getattr(schedules, name)
            read = _file_option if is_file else inner
            named = {str(keyword.arg): read(keyword.value) for keyword in keywords}
            return make(*map(read, args), **named)
    raise SyntaxError
