"""The file around a saved fit: JSON with a format name, a version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from ..._core.files import write_atomically

FORMAT = "jaxdme fit"
VERSION = 1
MAX_BYTES = 500 * 2**20
# A file is read in blocks, because Python sets aside as many bytes as one read asks for.
_BLOCK_BYTES = 2**20


def write_document(path: str | Path, content: dict) -> None:
    """Write `content`, which must be plain JSON values, under a head that describes it."""
    head = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content)}
    text = json.dumps(head | {"content": content}) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(
            f"This fit would take over {MAX_BYTES >> 20} MB, which is the limit. "
            "Keep its `estimates` instead."
        )
    write_atomically(path, text.encode())


def read_document(path: str | Path) -> Any:
    """The content that `write_document` was given, if the file is still whole.

    The errors tell apart a file of another kind, a damaged one and one from a newer
    release, since each has another remedy.
    """
    text = bytearray()
    with Path(path).open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            text += block
            if len(text) > MAX_BYTES:
                limit = f"{MAX_BYTES >> 20} MB"
                raise ValueError(f"{path} is over {limit}, so it is not a saved fit.")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        # A file that is empty or starts like ours was damaged. Any other is foreign.
        if FORMAT.encode() in text[:100] or not text.strip():
            raise damaged(path, f"it is cut short or is not JSON: {error}") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a saved jaxdme fit. Give a file that `fit.save` wrote; "
            "for data, use read_series."
        )
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no version")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version!s:.20}, from a newer jaxdme. This one reads "
            f"up to version {VERSION}. Upgrade jaxdme."
        )
    try:
        if _checksum(document["content"]) == document["sha256"]:
            return document["content"]
    except (KeyError, ValueError, RecursionError):
        pass
    raise damaged(path, "its content does not match its checksum")


def damaged(path: str | Path, why: str) -> ValueError:
    """The error for a file that `save` cannot have written as it now is."""
    fix = "Restore a copy, or fit and save again"
    return ValueError(f"{path} is damaged ({why}). {fix}.")


def _checksum(content: Any) -> str:
    """A hash of the values and not of the bytes, so that reformatting does no harm."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()
