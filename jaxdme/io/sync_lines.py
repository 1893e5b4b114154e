"""The lines of a sync file as arrays, some thousands at a time."""

import gzip
import io
import itertools
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

# Cells may be quoted, as R writes them, and parted by commas or semicolons.
_GAP = r"""[\s,;"]++"""
# R writes a round position as 1e+05, and a spreadsheet may write any as 5.002E+03.
_POSITION = r"[0-9]{1,18}+(?:\.[0-9]++)?(?:[eE]\+?[0-9]{1,2})?"
# Six counts, or either of the forms that tools write for a masked sample.
_SAMPLE = r"(?:(?:[0-9]{1,9}+:){5}[0-9]{1,9}+|\.:\.:\.:\.:\.:\.|-)"
_END = r"""(?![^\s,;"])"""
_TO_NUMBERS = str.maketrans(':,;".', "    0")
_SAMPLES_AT_ONCE = 250_000
_LONGEST_LINE = 1_000_000


class Lines(NamedTuple):
    """An entry for each line."""

    chromosomes: np.ndarray
    positions: np.ndarray
    references: np.ndarray  # in capitals
    counts: np.ndarray  # with further axes for the samples and for their six counts


def lines_of(path: Path, samples: int) -> Iterator[Lines]:
    """The loci of a file. Columns after the samples, such as a test's result, are ignored."""
    pattern = re.compile(
        rf'[\s"]*+(\S+?){_GAP}({_POSITION}){_GAP}([^\s,;":]++)'
        rf"((?:{_GAP}{_SAMPLE}){{{samples}}}){_END}(?!{_GAP}{_SAMPLE}{_END})"
    )
    lines = itertools.dropwhile(lambda line: _is_heading(line[1]), _numbered(path))
    while batch := list(itertools.islice(lines, _SAMPLES_AT_ONCE // samples + 1)):
        cells = []
        for number, line in batch:
            try:
                if (match := pattern.match(line)) is None:
                    raise ValueError(_fault(line, samples))
                name, position, base, text = match.groups()
                cells.append((sys.intern(name), _whole(position), base.upper(), text))
            except ValueError as fault:
                raise ValueError(f"{path}, line {number} {fault}.") from None
        names, positions, bases, texts = zip(*cells, strict=True)
        # A masked sample becomes one with no reads.
        text = "".join(texts).replace("-", ".:.:.:.:.:.").translate(_TO_NUMBERS)
        counts = np.fromstring(text, np.int64, sep=" ").reshape(-1, samples, 6)
        names, bases = np.array(names, object), np.array(bases, object)
        yield Lines(names, np.array(positions), bases, counts)


def _numbered(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are neither empty nor comments, with their numbers."""
    with path.open("rb") as file:
        source = (
            gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        )
        with io.TextIOWrapper(source, "utf-8-sig") as text:
            # A file without line ends is cut up, and then refused, before it fills memory.
            lines = iter(lambda: text.readline(_LONGEST_LINE), "")
            try:
                for number, line in enumerate(lines, 1):
                    if line.lstrip(' \t\n,;"')[:1] not in ("", "#"):
                        yield number, line
            except (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise ValueError(
                    f"{path} is damaged, or is not UTF-8 text ({error!s:.80}). Save it "
                    "again as a plain sync file."
                ) from None


def _cells(line: str) -> list[str]:
    return [cell for cell in re.split(_GAP, line) if cell]


def _is_heading(line: str) -> bool:
    """Whether a line has neither a position nor any counts, as a header has not."""
    has_position = re.fullmatch(_POSITION, "".join(_cells(line)[1:2]))
    return not has_position and not re.search(r"\d:\d+:\d+:\d", line)


def _whole(position: str) -> int:
    """A position as a number, unless some of its digits have been lost."""
    if position.isdigit():
        return int(position)
    value = float(position)
    if not value.is_integer() or value >= 2**53:
        raise ValueError(f"has the position {position}, which is not a whole number")
    # R shortens only a round number, but a spreadsheet rounds to the digits that it shows.
    shown, is_from_a_sheet, _ = position.replace(".", "").partition("E")
    if is_from_a_sheet and len(shown) < len(str(int(value))):
        raise ValueError(
            f"has the position {position}, which a spreadsheet has rounded. Format that "
            "column as whole numbers, and save it again"
        )
    return int(value)


def _fault(line: str, samples: int) -> str:
    """What is wrong with a line that is not a locus, as the end of a message."""
    _, position, _, *cells = [*_cells(line), "", "", ""][: max(len(_cells(line)), 3)]
    if not re.fullmatch(_POSITION, position):
        fix = "The columns are the chromosome, the position, the base and the samples"
        return f"has {position!r:.40} where a position belongs. {fix}"
    found = list(itertools.takewhile(re.compile(_SAMPLE).fullmatch, cells))
    rest = cells[len(found) :]
    if rest and len(found) < samples and (":" in "".join(rest) or not found):
        return f"has {rest[0]!r:.40} where six counts belong, as in 12:0:3:0:0:0"
    return f"has {len(found)} samples, but there are {samples} `times`"
