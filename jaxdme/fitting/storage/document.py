"""The file around a saved fit: JSON with a format name, a version and a checksum."""

import hashlib
import json
from pathlib import Path
from typing import Any

from ..._core.files import write_atomically

FORMAT = "jaxdme fit"
VERSION = 1
MAX_BYTES = 500 * 2**20
# Python sets aside as many bytes as a read asks for, even from a small file.
_BLOCK_BYTES = 2**20


def _checksum(content: Any) -> str:
    """Of the values, so that other line ends or indentation do no harm."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def write_document(path: str | Path, content: dict) -> None:
    head = {"format": FORMAT, "version": VERSION, "sha256": _checksum(content)}
    text = json.dumps(head | {"content": content}) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(
            f"This fit would take over {MAX_BYTES >> 20} MB, which is the limit. "
            "Keep its `estimates` instead."
        )
    write_atomically(path, text.encode())


def read_document(path: str | Path) -> Any:
    text = _read_bounded(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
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
        intact = _checksum(document["content"]) == document["sha256"]
    except (KeyError, ValueError, RecursionError):
        intact = False
    if not intact:
        raise damaged(path, "its content does not match its checksum")
    return document["content"]


def _read_bounded(path: str | Path) -> bytearray:
    text = bytearray()
    with Path(path).open("rb") as file:
        # A pipe has no size, so the reading is bounded as well.
        large = Path(path).stat().st_size > MAX_BYTES
        while not large and (block := file.read(_BLOCK_BYTES)):
            text += block
            large = len(text) > MAX_BYTES
    if large:
        raise ValueError(
            f"{path} is over {MAX_BYTES >> 20} MB, so it is not a saved fit."
        )
    return text


def damaged(path: str | Path, why: str) -> ValueError:
    return ValueError(
        f"{path} is damaged ({why}). Restore a copy, or fit and save again."
    )
