"""Runs the examples of a Markdown page, and finds what the page shows for each.

An example is a `python` block, or an `sh` block of `jaxdme` commands. What it prints is
stored in an `output` block after it, and what it draws in the images after that.
"""

import contextlib
import io
import re
import shlex
import shutil
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from matplotlib import pyplot

from jaxdme.cli import app, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Unoptimised code would take far longer to run these than it saves in compiling.
HEAVY = {"tutorial", "fit", "environment", "interacting", "islands", "loci", "scans"}

_EXAMPLE = re.compile(
    r"^```(?P<language>python|sh(?=\njaxdme ))\n(?P<code>.*?)^```\n"
    r"(?P<block>(?:\n```output\n(?P<output>.*?)^```\n)?)"
    r"(?P<images>(?:\n!\[[^\n]*\]\([^\n]*\)\n)*)",
    re.S | re.M,
)
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
_SHARE = 0.01  # Of a number, by which another machine or JAX may differ.
_TINY = 1e-4  # Smaller numbers are estimates of errors, whose digits may all differ.
_COUNTS_SHOWN = [0, 47, 87, 1031]


class Example(NamedTuple):
    language: str
    code: str
    output: str
    images: list[Path]
    output_span: tuple[int, int]


def examples(page):
    found = []
    for match in _EXAMPLE.finditer(page.read_text("utf-8")):
        names = re.findall(r"\]\((.*)\)", match["images"])
        images = [page.parent / name for name in names]
        parts = match["language"], match["code"], match["output"] or ""
        found.append(Example(*parts, images, match.span("block")))
    return found


def run(page):
    """Yields each example, what it printed, and its figures. It writes in this folder."""
    for path in (ROOT / "docs" / "data").iterdir():
        shutil.copy(path, path.name)
    names = {"__name__": "example"}
    for example in examples(page):
        printed = io.StringIO()
        pyplot.close("all")
        with contextlib.redirect_stdout(printed), _warnings_in(printed):
            if example.language == "python":
                exec(compile(example.code, page.name, "exec"), names)
            else:
                _run_commands(example.code)
        lines = printed.getvalue().splitlines()
        text = "".join(line.rstrip() + "\n" for line in lines)
        yield example, text, [*map(pyplot.figure, pyplot.get_fignums())]
    pyplot.close("all")


@contextlib.contextmanager
def _warnings_in(stream):
    def show(message, category, *_):
        print(f"{category.__name__}: {message}", file=stream)

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


def _run_commands(code):
    for line in code.replace("\\\n", "").splitlines():
        with mock.patch.object(app, "_use_compilation_cache", lambda: None):
            try:
                main(shlex.split(line)[1:])
            except SystemExit as stop:
                assert stop.code == 0, line
    pyplot.close("all")


def has_other_data(page):
    """Whether it simulates counts, and this JAX draws others than those that it shows."""
    code = "".join(example.code for example in examples(page))
    simulates = "simulate(" in code and re.search("Poisson|NegativeBinomial", code)
    return bool(simulates) and not draws_as_shown()


def draws_as_shown():
    """JAX 0.10 and 0.12 draw different Poisson counts from one key."""
    counts = jax.random.poisson(jax.random.key(0), np.array([3.0, 50, 100, 1000]))
    return counts.tolist() == _COUNTS_SHOWN


def agree(shown, printed):
    """Whether the words are the same, and the numbers nearly so."""
    ours = _NUMBER.split(_without_times(shown))
    theirs = _NUMBER.split(_without_times(printed))
    words = [["".join(a.split()) for a in parts[::2]] for parts in (ours, theirs)]
    return words[0] == words[1] and all(map(_is_close, ours[1::2], theirs[1::2]))


def _without_times(text):
    """They are the last column of a table."""
    before, header, table = text.partition("milliseconds\n")
    return before + header + re.sub(r" [\d.e+]+$", "", table, flags=re.M)


def _is_close(shown, printed):
    if shown.isdigit() and printed.isdigit():
        return shown == printed
    if max(abs(float(shown)), abs(float(printed))) < _TINY:
        return True
    decimals = len(shown.partition(".")[2])
    last_digit = 10.0**-decimals if decimals else 0
    allowed = max(_SHARE * abs(float(shown)), 1.01 * last_digit)
    return abs(float(shown) - float(printed)) <= allowed
