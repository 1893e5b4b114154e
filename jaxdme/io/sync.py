"""`read_sync`: pooled allele counts, in PoPoolation2's synchronised format.

A file may hold millions of loci, so it is read in batches, and only the counts of two
alleles are kept.
"""

import collections
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .._core.checks import require_count, suggest
from .._core.types import ArrayLike
from ..data import BinomialNoise, TimeSeries
from ..data.loci import PLACE, Loci
from ..data.series import Numbered, number_labels
from .sync_lines import Lines, lines_of

# The first four of a sample's six counts. The others are unknown bases and deletions.
_BASES = np.array(list("ATCG"), object)
_ALLELES = ("minor", "reference")
# A locus is left out if deletions are over this share of a sample's reads, and at least so many.
_MOST_DELETED = 0.1
_FEWEST_DELETIONS = 3
# A file with more samples of loci than this is not made one `TimeSeries`.
_MOST_ROWS = 5_000_000


def read_sync(
    path: str | Path,
    times: Sequence[float],
    replicates: Sequence[Hashable] | None = None,
    *,
    allele: Literal["minor", "reference"] = "minor",
    pool: ArrayLike | None = None,
    min_count: int = 2,
) -> TimeSeries | Loci:
    """Read a sync file, plain or gzipped, as binomial counts of one allele at each locus.

    A line is a chromosome, a position, a reference base, and for each sample the counts
    `A:T:C:G:N:deletions`. Only a locus's two commonest bases count as trials. A sample
    with no read of either is missing. Lines that cannot be tested are left out. A warning
    counts them by the reason, as does the result's `left_out`.

    Args:
        path: The file.
        times: The time of each sample, in the order of the columns.
        replicates: The population of each sample. By default there is one.
        allele: Which to count: the "minor" one at the earliest time, or the "reference"
            (the commonest other base is then the second allele).
        pool: The chromosomes in each pool, which is twice its diploid individuals: a
            number, or one for each sample.
        min_count: The fewest reads of each of the two alleles, in all samples together.

    Returns:
        The counts. A group is labelled `(chromosome, position, allele)`, or with several
        populations by that and the replicate. `fit_each` fits a locus's together. With over
        five million samples of loci the result is a `Loci`, which `fit_each` takes too.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("flies.sync").write_text("2L 5002 A 70:10:0:0:0:0 40:45:1:0:0:0\\n")
        >>> data = dme.read_sync("flies.sync", times=[0, 60])
        >>> data.labels[0], data.x.tolist(), data.noise.trials.tolist()
        (Locus(chromosome='2L', position=5002, allele='T'), [10.0, 45.0], [80.0, 85.0])
    """
    if allele not in _ALLELES:
        raise ValueError(f"Unknown allele {allele!r}. {suggest(allele, _ALLELES)}")
    require_count(min_count, "`min_count`", 0, 10**9)
    t, populations = _samples(times, replicates)
    loci = Loci(t, populations, _pools(pool, len(t)))
    places = [loci.places]
    left_out: collections.Counter[str] = collections.Counter()
    for lines in lines_of(Path(path), len(t)):
        counted, other = _two_alleles(lines, t == t.min(), allele)
        each = np.arange(len(counted))
        hits, misses = lines.counts[each, :, counted], lines.counts[each, :, other]
        is_kept = np.ones(len(each), bool)
        for reason, is_unfit in _unfit(lines, hits, misses, allele, min_count).items():
            left_out[reason] += int(np.sum(is_unfit & is_kept))
            is_kept &= ~is_unfit
        loci.add(hits[is_kept], (hits + misses)[is_kept])
        labels = lines.chromosomes, lines.positions, _BASES[counted]
        places.append(np.rec.fromarrays([a[is_kept] for a in labels], PLACE))
    loci.places = np.concatenate(places).view(np.recarray)
    loci.left_out = dict(+left_out)
    report = ", ".join(f"{n:,} with {reason}" for reason, n in loci.left_out.items())
    if not len(loci):
        why = f"Its lines were left out: {report}." if report else "Is it a sync file?"
        raise ValueError(f"{path} holds no locus. {why}")
    _require_distinct(loci.places, path)
    if report:
        total = len(loci) + left_out.total()
        warnings.warn(
            f"Of {total:,} lines in {path}, these are left out: {report}.", stacklevel=2
        )
    return loci if len(loci) * len(t) > _MOST_ROWS else loci[:]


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


def _pools(pool: ArrayLike | None, samples: int) -> Any:
    """`pool`, checked. Pools that are all alike become one number, which is faster."""
    if pool is None:
        return None
    sizes = np.asarray(BinomialNoise(1, pool).pool)
    if sizes.shape not in ((), (samples,)) or np.isnan(sizes).any():
        raise ValueError(
            f"`pool` must be one number, or one for each of the {samples} samples, not "
            f"{pool!r:.60}."
        )
    return sizes if np.ptp(sizes) else sizes.max()


def _two_alleles(
    lines: Lines, is_first: np.ndarray, allele: str
) -> tuple[np.ndarray, np.ndarray]:
    """For each line, the index of the base that is counted and of the other one.

    The samples that are `is_first`, those of the earliest time, decide the minor allele.
    """
    counts = lines.counts[..., :4]
    totals = counts.sum(axis=1)
    is_reference = lines.references[:, None] == _BASES
    if allele == "reference":
        other = np.argmax(np.where(is_reference, -1, totals), axis=1)
        return np.argmax(is_reference, axis=1), other
    # Between equals the reference comes first, so that it pairs with a lone other base.
    major, minor = np.argsort(-(2 * totals + is_reference), axis=1, kind="stable").T[:2]
    early = counts[:, is_first].sum(axis=1)
    each = np.arange(len(counts))
    has_swapped = early[each, minor] > early[each, major]
    return np.where(has_swapped, major, minor), np.where(has_swapped, minor, major)


def _unfit(
    lines: Lines, hits: np.ndarray, misses: np.ndarray, allele: str, min_count: int
) -> dict[str, np.ndarray]:
    """For each reason to leave a line out, the lines to which it applies.

    Beside a deletion, reads are often misplaced, and one allele's may be lost.
    """
    deletions = lines.counts[..., 5]
    is_deleted = deletions > _MOST_DELETED * lines.counts.sum(axis=2)
    has_reference = (lines.references[:, None] == _BASES).any(axis=1)
    rarer = np.minimum(hits.sum(axis=1), misses.sum(axis=1))
    return {
        "no reference base": ~has_reference & (allele == "reference"),
        "deletions": (is_deleted & (deletions >= _FEWEST_DELETIONS)).any(axis=1),
        "too few reads of a second allele": rarer < min_count,
    }


def _require_distinct(places: np.ndarray, path: str | Path) -> None:
    """Refuse a position that occurs twice, whose counts would merge into one series."""
    names, positions = number_labels(places["chromosome"]).numbers, places["position"]
    order = np.lexsort((positions, names))
    is_repeat = (np.diff(positions[order]) == 0) & (np.diff(names[order]) == 0)
    if is_repeat.any():
        chromosome, position, _ = places[order[np.argmax(is_repeat)]]
        raise ValueError(
            f"{path} has the position {position} of {chromosome!r:.40} twice. Keep one."
        )
