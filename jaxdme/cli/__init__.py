"""The `jaxdme` command.

`app.py` lists the commands, each of which is a plain function in a file of its own. They
share the options of `options.py`, `reading.py` and `output.py`, read their words through
`parsing.py`, and show the library's messages through `wording.py`.
"""

import io
import sys

from .._core.optional import optional_import
from .._core.status import SolveError
from .._core.text import printable
from .user_code import locate_error


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 1 if a computation failed, and 2 for a mistake in the input.

    An error is shown as one line. Only one that points to a bug of ours keeps its traceback.
    """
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
