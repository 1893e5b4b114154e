"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path


def write_atomically(path: str | Path, content: bytes | Iterable[bytes]) -> None:
    """Write a temporary file beside `path`, whole or in pieces, and then rename it."""
    pieces = [content] if isinstance(content, bytes) else content
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name.")
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a terminal
        with Path(path).open("wb") as file:
            file.writelines(pieces)
        return
    target = Path(path).resolve()  # A link keeps pointing at the file.
    draft = target.with_name(f".jaxdme-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
