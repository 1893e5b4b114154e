"""The `jaxdme` command."""

import io
import sys

from .._core.optional import optional_import
from .._core.status import SolveError
from .._core.text import printable
from .user_code import locate_error


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 on success, 1 if a computation failed, and 2 for a mistake in the input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal's encoding may lack a character.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        optional_import("typer", "The command line")
        from .app import run

        run(arguments)
    except Exception as error:
        message = locate_error(error)
        if message is None:
            if not isinstance(error, ValueError | TypeError | OSError | ImportError):
                raise
            message = str(error)
            if isinstance(error, OSError) and error.filename:
                message = f"{error.filename}: {error.strerror}."
        print(f"Error: {printable(message)}", file=sys.stderr)
        sys.exit(1 if isinstance(error, SolveError) else 2)
