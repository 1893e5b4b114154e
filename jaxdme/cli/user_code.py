"""Running a user's Python file, and saying where in it an error arose."""

import functools
import runpy
import traceback
from pathlib import Path
from typing import Any

from .._core.arrays import suggest

_NAME = "jaxdme_user"


def from_python(text: str) -> Any:
    """What `file.py:name` refers to."""
    path, _, name = text.rpartition(":")
    names = _run_file(Path(path))
    if name not in names:
        public = [key for key in names if not key.startswith("_")]
        raise ValueError(f"{path} does not define {name!r}. {suggest(name, public)}")
    return names[name]


def blame(error: BaseException) -> str | None:
    """A message for an error that passed through a user's file."""
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == _NAME
    ]
    summary = str(error).partition("\n")[0]
    return f"{places[-1]}: {type(error).__name__}: {summary}" if places else None


@functools.cache
def _run_file(path: Path) -> dict[str, Any]:
    path.stat()
    try:
        return runpy.run_path(str(path), run_name=_NAME)
    except SyntaxError as error:
        raise ValueError(f"{path}, line {error.lineno}: {error.msg}.") from None
