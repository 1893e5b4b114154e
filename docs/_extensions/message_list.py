"""Every error and warning of jaxdme, read from its source, and as Markdown.

`messages.py` makes Sphinx directives of these. Nothing here needs Sphinx.
"""

import ast
import importlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jaxdme
from jaxdme._core import faults

PACKAGE = Path(jaxdme.__file__).parent
WARNING = "Warning"
# Worded apart from the place that raises it or warns of it.
EITHER = ""

# In the order of the page. A file belongs to the topic with its longest match.
TOPICS = {
    "Arguments of any function": ("_core/",),
    "Models": ("models/", "processes/", "families/", "quadrature/"),
    "Laws": ("laws/",),
    "Schedules and groups": ("schedules/",),
    "Solving": ("methods/", "solving/", "policy/"),
    "Data": ("data/", "solving/simulate.py"),
    "Reading files": ("io/",),
    "Fitting": ("fitting/", "likelihoods/"),
    "After a fit": (
        "fitting/analysis/",
        "fitting/uncertainty/intervals.py",
        "fitting/uncertainty/bootstrap.py",
        "fitting/comparison.py",
        "fitting/result.py",
    ),
    "Saved fits": ("fitting/storage/",),
    "Plots": ("plot/",),
    "The command line": ("cli/",),
}
# The statuses have a table of their own. The other two only reword messages, or hold help.
_NOT_LISTED = ("_core/faults.py", "cli/wording.py", "cli/options.py")
# Text in these is help or a report.
_NOT_MESSAGES = {"Argument", "Option", "Typer", "compile"}
_REPORTS = {"__repr__", "summary"}
_IN_A_FILE = "‹file›, line ‹line›"
# Functions that take a message as their last argument: its kind, and what they make of it.
_REPORTERS = {
    "warn_when": (WARNING, "{}"),
    "_warn": (WARNING, "{}"),
    "warn": (WARNING, _IN_A_FILE + ": {}."),
    "warn_of": (WARNING, _IN_A_FILE + ": ‹row› {}."),
    "refuse": ("ValueError", _IN_A_FILE + ", column ‹column›: ‹cell› {}."),
    "error_if": ("RuntimeError", "{}"),
}
_LEAST_WORDS = 5
_PLACEHOLDER = re.compile("‹[^›]*›")


class Message(NamedTuple):
    """`kind` is an exception's name, `WARNING` or `EITHER`."""

    text: str
    kind: str
    file: str
    line: int


def topic_of(file: str) -> str:
    """A file of a new package has none until `TOPICS` names it, which is an error."""
    matches = [
        (len(start), topic)
        for topic, starts in TOPICS.items()
        for start in starts
        if file.startswith(start)
    ]
    if not matches:
        raise ValueError(f"{file} has messages but no topic. Add it to TOPICS.")
    return max(matches)[1]


def all_messages() -> dict[str, list[Message]]:
    """By topic, with each text once."""
    topics: dict[str, dict[str, Message]] = {topic: {} for topic in TOPICS}
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(PACKAGE).as_posix()
        if file not in _NOT_LISTED and path.name != "__main__.py":
            name = file.removesuffix(".py").removesuffix("__init__").replace("/", ".")
            module = importlib.import_module(f"jaxdme.{name}".rstrip("."))
            for message in messages_in(path.read_text("utf-8"), file, vars(module)):
                topics[topic_of(file)].setdefault(message.text, message)
    return {topic: list(found.values()) for topic, found in topics.items()}


def messages_in(source: str, file: str, names: Mapping[str, Any]) -> list[Message]:
    """What is raised or warned of, and then any other sentence that the code holds.

    `names` are the module's globals, which give the values of limits and shared phrases.
    """
    reader = _Reader(ast.parse(source), names)
    found = [*reader.reported(), *reader.other_sentences()]
    messages = [Message(text, kind, file, line) for text, kind, line in found]
    return sorted(messages, key=lambda message: message.line)


class _Reader:
    """Turns the expressions of one module into text."""

    def __init__(self, tree: ast.Module, names: Mapping[str, Any]) -> None:
        self.names = names
        self.tree = tree
        self.parents = {
            child: node
            for node in ast.walk(tree)
            for child in ast.iter_child_nodes(node)
        }
        self.used: set[ast.AST] = set()  # the strings that are part of a message so far

    def reported(self) -> Iterator[tuple[str, str, int]]:
        for call in ast.walk(self.tree):
            if not isinstance(call, ast.Call) or not call.args:
                continue
            name = ast.unparse(call.func)
            short = name.rpartition(".")[2]
            if short.endswith("Error"):
                kind = short
                form = "{}"
                argument = call.args[0]
            elif name in ("warnings.warn", "warnings.append"):
                kind = WARNING
                form = "{}"
                argument = call.args[0]
            elif short in _REPORTERS:
                kind, form = _REPORTERS[short]
                argument = call.args[-1]
            else:
                continue
            words = self.text(argument)
            # A reason with no full stop is caught, and shown inside another message.
            if _word_count(words) > 1 and _is_finished(form.format(words)):
                yield form.format(words), kind, call.lineno

    def other_sentences(self) -> Iterator[tuple[str, str, int]]:
        strings = [a for a in ast.walk(self.tree) if isinstance(a, ast.expr)]
        strings = list(filter(self._may_be_a_message, strings))
        # One that is part of another is not listed by itself, so read them all first.
        texts = {}
        for node in strings:
            was_used = node in self.used
            texts[node] = self.text(node)
            if not was_used:
                self.used.discard(node)
        for node, text in texts.items():
            is_sentence = re.match(r"[A-Z‹]", text) and _is_finished(text)
            if (
                is_sentence
                and _word_count(text) >= _LEAST_WORDS
                and node not in self.used
            ):
                yield text, EITHER, node.lineno

    def text(self, node: ast.AST) -> str:
        """With a placeholder for whatever is known only when the code runs."""
        if _is_string(node):
            self.used.add(node)
        match node:
            case ast.Constant(value=str() as text):
                return re.sub(r"\{(\w+)\}", r"‹\1›", text)
            case ast.JoinedStr(values=parts):
                return "".join(map(self.text, parts))
            case ast.FormattedValue(value=value) | ast.IfExp(body=value):
                return self.text(value)
            case ast.BinOp(left, ast.Add(), right) if _is_string(node):
                return self.text(left) + self.text(right)
            case ast.Call(func=ast.Name(id="suggest")):
                return "The choices are ‹choices›."
            case ast.Name() if (value := self._string_called(node)) is not None:
                return self.text(value)
            case ast.Name(id=name) if name.isupper() and name in self.names:
                constant = self.names[name]
                if isinstance(constant, str | int):
                    return f"{constant:,}" if isinstance(constant, int) else constant
        return f"‹{_name_for(node)}›"

    def _string_called(self, name: ast.Name) -> ast.expr | None:
        """The string that was last given this name, in its function or in the module."""
        for scope in self._ancestors(name):
            if not isinstance(scope, ast.FunctionDef | ast.Module):
                continue
            is_module = isinstance(scope, ast.Module)
            values = [
                node.value
                for node in (scope.body if is_module else ast.walk(scope))
                if isinstance(node, ast.Assign)
                and ast.unparse(node.targets[0]) == name.id
                and (is_module or (node.end_lineno or 0) < name.lineno)
            ]
            if values:
                last = max(values, key=lambda value: value.lineno)
                return last if _is_string(last) else None
        return None

    def _ancestors(self, node: ast.AST) -> Iterator[ast.AST]:
        while node in self.parents:
            node = self.parents[node]
            yield node

    def _may_be_a_message(self, node: ast.AST) -> bool:
        if not _is_string(node):
            return False
        parent = self.parents[node]
        if isinstance(parent, ast.Expr) or _is_string(parent):
            return False  # A docstring, or part of a longer string.
        for outer in self._ancestors(node):
            if isinstance(outer, ast.FunctionDef) and outer.name in _REPORTS:
                return False
            is_call = isinstance(outer, ast.Call)
            if is_call and ast.unparse(outer.func).split(".")[-1] in _NOT_MESSAGES:
                return False
        return True


def _is_string(node: ast.AST) -> bool:
    match node:
        case ast.Constant(value=str()) | ast.JoinedStr():
            return True
        case ast.BinOp(left, ast.Add(), right):
            return _is_string(left) or _is_string(right)
    return False


def _name_for(node: ast.AST) -> str:
    """A word for the value of an expression."""
    match node:
        case ast.Attribute(attr="__name__"):
            return "class"
        case ast.Attribute(value=value, attr="flat" | "T"):
            return _name_for(value)
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name.strip("_").lower().replace("_", " ")
        case ast.Call(func=ast.Name(id="len")):
            return "count"
        case ast.Call(func=ast.Attribute(attr="join")):
            return "names"
        case ast.Call(func=ast.Attribute(attr="min" | "max" | "get")):
            return "value"
        case ast.Call(func=ast.Name(id="float" | "int" | "str" | "list"), args=[value]):
            return _name_for(value)
        case ast.Call(func=ast.Name(id=name)):
            return re.sub("^_?(describe_|name_)?", "", name).replace("_", " ")
        case ast.Call(func=value) | ast.Subscript(value=value) | ast.BinOp(left=value):
            return _name_for(value)
    return "value"


def _word_count(text: str) -> int:
    return len(re.findall(r"[A-Za-z]{2,}", _PLACEHOLDER.sub("", text)))


def _is_finished(text: str) -> bool:
    """Whether it holds a whole sentence."""
    return re.search(r"\.( |‹|$)", text) is not None


def as_markdown(text: str) -> str:
    """Names in backticks stay code, and all else is shown as it is."""
    parts = re.split(r"(`[^`]+`)", text)
    for i in range(0, len(parts), 2):
        # Escaped punctuation is also safe from Markdown's tables, links and formulas.
        parts[i] = re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", parts[i])
    return "".join(parts)


def status_table() -> str:
    """A row for each `Status` but `OK`."""
    rows = ["| Status | What is wrong | Remedy |", "|---|---|---|"]
    for status in jaxdme.Status:
        if status is jaxdme.Status.OK:
            continue
        cases = [faults.FAULTS[status.name]]
        if status is jaxdme.Status.PRECISION:
            cases.append(faults.BEYOND_FLOAT64)
        for fault in cases:
            words = map(as_markdown, [fault.problem, _every_remedy(fault)])
            rows.append(f"| `{status.name}` ({status.value}) | {' | '.join(words)} |")
    return "\n".join(rows)


def _every_remedy(fault: faults.Fault) -> str:
    sentences = [a if isinstance(a, str) else a.text for a in fault.fixes]
    if fault.others:
        proviso = ", with an `initial`" if fault.is_of_the_start else ""
        sentences.append(
            f"Methods that may succeed: {', '.join(fault.others)}{proviso}."
        )
    return " ".join(sentences)


def message_list(messages: list[Message]) -> str:
    """A bullet for each message, with its kind."""
    lines = []
    for message in messages:
        kind = f" *({message.kind})*" if message.kind else ""
        lines.append(f"- {as_markdown(message.text)}{kind}")
    return "\n".join(lines)
