"""The allele counts of more loci than fit in memory as a `TimeSeries`."""

import tempfile
import weakref
from typing import Any

import numpy as np

from .noise import BinomialNoise
from .series import Locus, Numbered, Replicate, TimeSeries, with_left_out

PLACE = np.dtype([("chromosome", object), ("position", np.int64), ("allele", "U1")])
# Counts of more bytes than this go to a temporary file.
_IN_MEMORY = 2**26


class Loci:
    """What `read_sync` returns for a large file. `fit_each` scans it a part at a time.

    The counts are kept in a temporary file. `loci[:1000]`, or an array of indices or of
    booleans, gives the `TimeSeries` of some loci.

    Attributes:
        places: A record of `chromosome`, `position` and `allele` for each locus.
        left_out: How many of the file's lines were left out, by the reason.
    """

    def __init__(self, t: np.ndarray, populations: Numbered, pool: Any) -> None:
        """No loci yet. The arguments have an entry for each sample; `pool` may have one."""
        self.places = np.recarray(0, PLACE)
        self.left_out: dict[str, int] = {}
        self.times, self.populations, self.pool = t, populations, pool
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, hits: np.ndarray, trials: np.ndarray) -> None:
        """Store the counts of further loci, which have a line for each."""
        self._file.write(np.stack([hits, trials], axis=1).astype(np.uint32).tobytes())

    @property
    def replicates(self) -> int:
        return len(self.populations.labels)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: Any) -> TimeSeries:
        indices = np.atleast_1d(np.arange(len(self))[chosen])
        loci = map(Locus._make, self.places[indices].tolist())
        names = self.populations.labels
        if len(names) > 1:
            loci = (Replicate(locus, name) for locus in loci for name in names)
        return with_left_out(self.series(indices, tuple(loci)), self.left_out)

    def series(self, indices: np.ndarray, labels: tuple | None = None) -> TimeSeries:
        """The counts of these loci. Without `labels`, the groups are only numbered."""
        if not len(indices):
            raise ValueError("No locus was chosen.")
        names, population = self.populations
        order = np.lexsort((self.times, population))
        size = 2 * 4 * len(order)
        pieces = []
        for run in np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1):
            self._file.seek(size * int(run[0]))
            pieces.append(self._file.read(size * len(run)))
        counts = np.frombuffer(b"".join(pieces), np.uint32).reshape(len(indices), 2, -1)
        hits, trials = (counts[:, i, order].ravel() for i in range(2))
        numbers = len(names) * np.arange(len(indices))[:, None] + population[order]
        labels = labels or tuple(range(len(names) * len(indices)))
        pool = (
            np.tile(self.pool[order], len(indices)) if np.ndim(self.pool) else self.pool
        )
        return TimeSeries(
            np.tile(self.times[order], len(indices)),
            np.where(trials > 0, hits, np.nan),
            Numbered(labels, numbers.ravel()),
            BinomialNoise(trials, pool),
        )

    def __repr__(self) -> str:
        return f"Loci({len(self):,} in {len(self.times)} samples)"
