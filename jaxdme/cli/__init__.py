"""The `jaxdme` command."""

import sys

from .._core.optional import optional_import
from .._core.text import printable


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 on success, 1 if a computation failed, and 2 for a mistake in the input."""
    from .._core.status import SolveError

    try:
        optional_import("typer", "The command line")
        from .app import run

        run(arguments)
    except (ValueError, TypeError, OSError, ImportError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"Error: {printable(message)}", file=sys.stderr)
        sys.exit(1 if isinstance(error, SolveError) else 2)
