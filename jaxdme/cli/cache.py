"""Keeping JAX's cache of compiled code whole and small.

JAX writes an entry in place and never replaces it, so one that was cut short stays. Its
own size limit needs a second file for each entry, and stops all writing if one is absent.
"""

import contextlib
import glob
import os
import re
import sys
import zlib
from pathlib import Path

import jax

# JAX's warning about a damaged entry. It comes before the program is compiled again, so
# an entry that is removed then is written afresh.
UNREADABLE = r"Error reading persistent compilation cache entry for '(.*?)'"
# Room for the programs of some hundreds of different commands.
_DEFAULT_LIMIT = 256 * 2**20


def size_limit() -> int:
    """The most bytes that the cache may hold. As in JAX, a negative number is no limit."""
    return int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", _DEFAULT_LIMIT))


def remove_unreadable(warning: str) -> bool:
    """Whether `warning` is about a damaged entry, and that entry has now been removed."""
    match = re.match(UNREADABLE, warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if match is None or not folder:
        return False
    try:
        # The warning names the function, which has an entry for each of its programs.
        entries = list(Path(folder).glob(f"{glob.escape(match[1])}-*-cache"))
        # If none is plainly damaged, the faulty one is not known, so all of them go.
        for entry in [a for a in entries if not _unpacks(a)] or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def trim(folder: Path, limit: int) -> None:
    """Remove the entries that were used longest ago, until the rest fit in `limit` bytes.

    An entry's last use is when it was last read or written. Other files are left alone.
    """
    if limit < 0:
        return
    found = []
    for entry in folder.glob("*-*-cache"):
        with contextlib.suppress(OSError):  # Another command may be trimming too.
            status = entry.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(found, reverse=True):
        total += size
        if total > limit:
            with contextlib.suppress(OSError):
                entry.unlink()


def _unpacks(entry: Path) -> bool:
    """Whether an entry can be decompressed, which one that was cut short cannot.

    JAX packs with zstd where Python has that, and otherwise with zlib. If it takes zstd
    from a package, no entry unpacks here, and all those of the function are removed.
    """
    packed = entry.read_bytes()
    if sys.version_info >= (3, 14):
        from compression import zstd

        with contextlib.suppress(zstd.ZstdError):
            return bool(zstd.decompress(packed))
    with contextlib.suppress(zlib.error):
        return bool(zlib.decompress(packed))
    return False
