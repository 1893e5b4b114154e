"""Running a user's Python file, and saying where in it an error arose."""

import functools
import importlib.util
import sys
import traceback
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from .._core.checks import suggest
from .._core.user_functions import is_reworded

# The `__name__` under which a user's file runs, so that its "__main__" part does not.
_NAME = "jaxdme_user"
# The folders of the files that have been run. A module from one is the user's code too.
_folders: set[Path] = set()


def from_python(text: str) -> Any:
    """What `file.py:name` refers to. The file is run, as the user asked by naming it."""
    path, _, name = text.rpartition(":")
    names = _run_file(Path(path), Path(path).resolve().parent)
    if name not in names:
        public = [key for key in names if not key.startswith("_")]
        raise ValueError(f"{path} does not define {name!r}. {suggest(name, public)}")
    return names[name]


def locate_error(error: BaseException) -> str | None:
    """The error with the last of the user's lines that ran, or None if none did."""
    if is_reworded(error):  # It names the place itself.
        return str(error)
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users_code(frame.f_globals)
    ]
    summary = str(error).partition("\n")[0]
    return f"{places[-1]}: {type(error).__name__}: {summary}" if places else None


def is_users_code(names: dict[str, Any]) -> bool:
    """Whether these are the globals of a user's file, or of a neighbour that it imported."""
    if names.get("__name__") == _NAME:
        return True
    package = str(names.get("__name__")).partition(".")[0]
    return package not in ("jaxdme", "__main__") and _import_folder(names) in _folders


def _import_folder(names: dict[str, Any]) -> Path | None:
    """The folder on `sys.path` in which the module with these globals was found.

    For the module a.b in x/a/b.py that is x, and likewise for the package in x/a/__init__.py.
    """
    if not names.get("__file__"):
        return None
    depth = str(names.get("__name__")).count(".") + ("__path__" in names)
    parents = Path(names["__file__"]).parents
    return parents[depth] if depth < len(parents) else None


@functools.cache
def _run_file(path: Path, folder: Path) -> dict[str, Any]:
    """The globals of a file in `folder`. It runs once, however many values name it."""
    path.stat()  # A missing file raises here, with its name.
    _folders.add(folder)
    # While the file runs, the modules beside it are found first, as for a script.
    sys.path.insert(0, str(folder))
    try:
        names = _run_as_module(path)
    except SyntaxError as error:
        place = f"{error.filename or path}, line {error.lineno}"
        raise ValueError(f"{place}: {error.msg}.") from None
    finally:
        # The file's functions may import those modules later, so the folder stays on the
        # path. It goes last, where a module of the user's cannot hide a library from us.
        if str(folder) in sys.path:
            sys.path.remove(str(folder))
        sys.path.append(str(folder))
        _refuse_name_clashes()
    return names


def _run_as_module(path: Path) -> dict[str, Any]:
    """Run the file, and return its globals.

    This is `runpy.run_path`, but with the loader that tracebacks expect from Python 3.15.
    """
    loader = SourceFileLoader(_NAME, str(path))
    spec = importlib.util.spec_from_loader(_NAME, loader)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    # Importing would leave a __pycache__ beside the user's file.
    code = loader.source_to_code(path.read_bytes(), str(path))
    program = sys.argv[0]
    sys.argv[0] = str(path)
    sys.modules[_NAME] = module  # Dataclasses look their module up.
    try:
        exec(code, vars(module))
    finally:
        sys.argv[0] = program
        sys.modules.pop(_NAME, None)
    return vars(module)


def _refuse_name_clashes() -> None:
    """Raise if two of the user's folders hold a module of one name, and one was imported.

    Python imports a name once, so the second file would get the first one's module.
    """
    for folder in _folders:
        for file in [*folder.glob("*.py"), *folder.glob("*/__init__.py")]:
            name = file.stem if file.parent == folder else file.parent.name
            origin = _import_folder(getattr(sys.modules.get(name), "__dict__", {}))
            if origin != folder and origin in _folders:
                raise ValueError(
                    f"Both {origin} and {folder} have a module called {name}, and Python "
                    "can import only one. Rename one of them."
                )
