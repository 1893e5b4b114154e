"""`read_sync`: pooled allele counts, in PoPoolation2's synchronised format.

A file may hold millions of loci, so it is read in batches, and only the counts of two
alleles are kept.
"""

import gzip
import io
import itertools
import re
import sys
import zlib
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from .._core.checks import suggest
from ..data import BinomialNoise, TimeSeries
from ..data.series import MAX_PADDED_ROWS, Locus, Numbered, Replicate, number_labels

# The first four of a sample's six counts. The others are unknown bases and deletions.
_BASES = "ATCG"
_BASE_INDEX = {base: i for i, base in enumerate(_BASES)}
_POSITION = r"[0-9]{1,18}"
# Six counts, or either of the forms that tools write for a masked sample.
_SAMPLE = r"(?:(?:[0-9]{1,9}:){5}[0-9]{1,9}|\.:\.:\.:\.:\.:\.|-)"
_ALLELES = ("minor", "reference")
_LINES_AT_ONCE = 20_000
_LONGEST_LINE = 1_000_000
_Batch = tuple[list[tuple[str, int]], np.ndarray, np.ndarray]


def read_sync(
    path: str | Path,
    times: Sequence[float],
    replicates: Sequence[Hashable] | None = None,
    *,
    allele: Literal["minor", "reference"] = "minor",
) -> TimeSeries:
    """Read a sync file, plain or gzipped, as binomial counts of one allele at each locus.

    A line is a chromosome, a position, a reference base, and for each sample the counts
    `A:T:C:G:N:deletions`. Only a locus's two commonest bases count as trials. A sample
    with no read of either is missing.

    Args:
        path: The file.
        times: The time of each sample, in the order of the columns.
        replicates: The population of each sample. By default there is one.
        allele: Which to count: the "minor" one at the earliest time, or the "reference"
            (the commonest other base is then the second allele).

    Returns:
        The counts. A group is labelled `(chromosome, position, allele)`, or with several
        populations by that and the replicate. `fit_each` fits a locus's together.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("flies.sync").write_text("2L 5002 A 70:10:0:0:0:0 40:45:1:0:0:0\\n")
        >>> data = dme.read_sync("flies.sync", times=[0, 60])
        >>> data.labels[0], data.x.tolist(), data.noise.trials.tolist()
        (Locus(chromosome='2L', position=5002, allele='T'), [10.0, 45.0], [80.0, 85.0])
    """
    if allele not in _ALLELES:
        raise ValueError(f"Unknown allele {allele!r}. {suggest(allele, _ALLELES)}")
    t, (names, population) = _samples(times, replicates)
    order = np.lexsort((t, population))
    loci: list[Locus] = []
    hits = []
    trials = []
    for places, references, counts in _batches(Path(path), len(t)):
        counted, other = _two_alleles(counts, references, t == t.min(), allele)
        each = np.arange(len(counts))
        hits.append(counts[each, :, counted][:, order])
        trials.append(hits[-1] + counts[each, :, other][:, order])
        loci += [Locus(*a, _BASES[k]) for a, k in zip(places, counted, strict=True)]
        if len(loci) * len(t) > MAX_PADDED_ROWS:
            raise ValueError(
                f"{path} has over {MAX_PADDED_ROWS:,} samples of loci, which is the limit. "
                "Split it, such as by chromosome."
            )
    if not loci:
        raise ValueError(f"{path} holds no locus. Check that it is a sync file.")
    _require_distinct(loci, path)
    depths = np.concatenate(trials).ravel()
    x = np.where(depths > 0, np.concatenate(hits).ravel(), np.nan)
    labels = loci if len(names) == 1 else [Replicate(a, b) for a in loci for b in names]
    numbers = len(names) * np.arange(len(loci))[:, None] + population[order]
    groups = Numbered(tuple(labels), numbers.ravel())
    return TimeSeries(np.tile(t[order], len(loci)), x, groups, BinomialNoise(depths))


def _samples(
    times: Sequence[float], replicates: Sequence | None
) -> tuple[np.ndarray, Numbered]:
    """The time and the population of each sample, checked."""
    t = np.asarray(times, float)
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all():
        raise ValueError(
            f"`times` must be one number for each sample, not {times!r:.60}."
        )
    if replicates is None:
        if len(np.unique(t)) < len(t):
            raise ValueError(
                "Some samples have the same time. Say which population each is from, with "
                "`replicates`."
            )
        return t, Numbered((None,), np.zeros(len(t), int))
    if isinstance(replicates, int | str) or len(replicates) != len(t):
        raise ValueError(
            f"`replicates` must be a label for each of the {len(t)} samples, such as "
            f"[1, 1, 2, 2], not {replicates!r:.60}."
        )
    labels = (a.item() if isinstance(a, np.generic) else a for a in replicates)
    return t, number_labels(labels)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that hold loci, with their numbers."""
    with path.open("rb") as file:
        source = (
            gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        )
        with io.TextIOWrapper(source, "utf-8-sig") as text:
            # A file without line ends is cut up, and then refused, before it fills memory.
            lines = iter(lambda: text.readline(_LONGEST_LINE), "")
            try:
                for number, line in enumerate(lines, 1):
                    if line.strip() and not line.lstrip().startswith("#"):
                        yield number, line
            except (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise ValueError(
                    f"{path} is damaged, or is not UTF-8 text ({error!s:.80}). Save it "
                    "again as a plain sync file."
                ) from None


def _batches(path: Path, samples: int) -> Iterator[_Batch]:
    """The loci of a file, some thousands at a time, so that little text is held at once.

    Yields:
        The chromosome and position of each locus, the index of its reference base (or
        -1), and its counts, with axes for loci, samples and bases.
    """
    pattern = re.compile(
        rf"\s*(\S+)\s+({_POSITION})\s+(\S+)((?:\s+{_SAMPLE}){{{samples}}})\s*"
    )
    lines = _lines(path)
    while batch := list(itertools.islice(lines, _LINES_AT_ONCE)):
        matches = []
        for number, line in batch:
            if (match := pattern.fullmatch(line)) is None:
                raise ValueError(f"{path}, line {number} {_fault(line, samples)}.")
            matches.append(match)
        places = [(sys.intern(match[1]), int(match[2])) for match in matches]
        references = np.array([_BASE_INDEX.get(a[3].upper(), -1) for a in matches])
        # A masked sample becomes one with no reads.
        text = "".join(match[4] for match in matches).replace("-", ".:.:.:.:.:.")
        counts = np.fromstring(
            text.replace(".", "0").replace(":", " "), np.int64, sep=" "
        )
        yield places, references, counts.reshape(-1, samples, 6)[..., :4]


def _fault(line: str, samples: int) -> str:
    """What is wrong with a line that is not a locus, as the end of a message."""
    _, position, *cells = line.split() if len(line.split()) > 1 else ["", ""]
    if not re.fullmatch(_POSITION, position):
        fix = "Columns are separated by tabs, and a header must start with #"
        return f"has {position!r:.40} where a position belongs. {fix}"
    for cell in cells[1:]:
        if not re.fullmatch(_SAMPLE, cell):
            return f"has {cell!r:.40} where six counts belong, as in 12:0:3:0:0:0"
    return f"has {len(cells[1:])} samples, but there are {samples} `times`"


def _two_alleles(
    counts: np.ndarray, references: np.ndarray, is_first: np.ndarray, allele: str
) -> tuple[np.ndarray, np.ndarray]:
    """For each locus, the index of the base that is counted and of the other one.

    Args:
        counts: The reads, with axes for loci, samples and bases.
        references: The index of each locus's reference base, or -1 if it has none.
        is_first: Which samples are of the earliest time. They decide the minor allele.
        allele: As for `read_sync`.
    """
    totals = counts.sum(axis=1)
    is_reference = np.arange(4) == references[:, None]
    if allele == "reference":
        if (references < 0).any():
            raise ValueError(
                'A locus has no reference base among A, T, C and G. Use `allele="minor"`.'
            )
        return references, np.argmax(np.where(is_reference, -1, totals), axis=1)
    # Between equals the reference comes first, so that it pairs with a lone other base.
    major, minor = np.argsort(-(2 * totals + is_reference), axis=1, kind="stable").T[:2]
    early = counts[:, is_first].sum(axis=1)
    each = np.arange(len(counts))
    has_swapped = early[each, minor] > early[each, major]
    return np.where(has_swapped, major, minor), np.where(has_swapped, minor, major)


def _require_distinct(loci: list[Locus], path: str | Path) -> None:
    """Refuse a position that occurs twice, whose counts would merge into one series."""
    numbers = number_labels(locus[:2] for locus in loci).numbers
    repeats = np.flatnonzero(numbers != np.arange(len(loci)))
    if len(repeats):
        chromosome, position, _ = loci[repeats[0]]
        raise ValueError(
            f"{path} has the position {position} of {chromosome!r:.40} twice. Keep one."
        )
