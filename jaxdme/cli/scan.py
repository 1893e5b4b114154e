"""`jaxdme scan`: a separate fit for each locus or group of a file."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._core.text import printable
from ..data.series import Locus, TimeSeries, group_numbers
from ..fitting.scans.fit_each import fit_each
from ..fitting.scans.result import Scan
from ..io import read_sync
from ..laws import Beta
from ..models import WrightFisher
from . import options, parsing
from .output import Output
from .reading import Reading

# The search for a size starts from this. One whose standard error is over the second number
# times itself is not known.
_SIZE = 300
_VAGUE = 0.5
_ONE_POPULATION = (
    "Some groups have several rows at one time, which are taken as samples of one "
    "population. If they are of different ones, name that column with --replicates."
)


def scan(
    model: options.ModelName,
    file: Path,
    settings: options.Settings = None,
    *,
    free: str | None = None,
    null: str | None = None,
    initial: str | None = None,
    shared: str | None = None,
    calibrate: bool = True,
    adapt: bool = True,
    replicates: str | None = None,
    allele: str | None = None,
    min_count: int | None = None,
    reading: Reading,
    out: Output,
    quiet: options.Quiet = False,
) -> None:
    """Fit each locus or group by itself, and write a table with a p-value for each.

    The picture is a Manhattan plot above a Q-Q plot. For wright-fisher, a size that is not
    given is estimated from all loci.

    Example: jaxdme scan wright-fisher flies.sync size=300 --times 0,20,0,20
    --replicates 1,1,2,2 --output scan.csv --plot scan.png

    Args:
        file: A .sync or .sync.gz file, or a table.
        free: The unknowns of each fit. For wright-fisher, s by default.
        null: Values to test against. If s alone is free, the default is s=0.
        initial: The start: one state, a law such as Beta(1,3), or the forces of a
            stationary law. For wright-fisher the default is that any frequency is as likely.
        shared: What to estimate once from all groups, such as size, pool or initial.
        calibrate: Whether p-values come from simulating the null, or from the chi-square law.
        adapt: Whether many loci may show a pool that was not given, or a size that is wrong.
        replicates: In a sync file, each sample's population, as 1,1,2,2. In a table, the
            column that tells a group's populations apart.
        allele: In a sync file, the one to count: minor or reference.
        min_count: In a sync file, the fewest reads of each allele. The default is 2.
    """
    out.check(file)
    common = parsing.names(shared) or []
    lacks_size = model.lower() in (
        "wright-fisher",
        "wrightfisher",
    ) and "size" not in parsing.settings(settings or [])
    guess = [f"size={_SIZE}"] * lacks_size
    process, forces = parsing.model_and_forces(model, [*(settings or []), *guess])
    first = parsing.initial(initial)
    choices = {"allele": allele, "min_count": min_count}
    choices = {name: a for name, a in choices.items() if a is not None}
    if ".sync" in map(str.lower, file.suffixes):
        data, by, names = _read_loci(file, reading, replicates, choices)
    elif choices:
        raise ValueError(
            "--allele and --min-count are for a sync file. Leave them out."
        )
    else:
        data, by, names = _read_table(file, reading, replicates)
    if isinstance(process, WrightFisher):
        if isinstance(data, TimeSeries) and data.noise is None and (data.x > 1).any():
            raise ValueError("Some values are above 1. For counts, give --trials.")
        forces = {"s": 0.0, "u": 0.0, "v": 0.0} | forces
        free = free or "s"
        null = null or ("s=0" if free == "s" else None)
        first = Beta() if first is None else first
    if lacks_size and "size" not in [*common, *(parsing.names(free) or [])]:
        common.append("size")
    if out.plot and null is None:
        raise ValueError(
            "A Manhattan plot needs p-values. Give --null, as in --null r=0."
        )
    problem = process, forces, data, parsing.names(free), first
    tested = None if null is None else parsing.settings([null])
    settled = {"shared": common, "calibrate": calibrate, "adapt": adapt}
    result = fit_each(*problem, null=tested, by=by, progress=not quiet, **settled)
    if lacks_size and "size" in result.shared:
        _require_known_size(result)
    out.write(_with_label_columns(result.to_dict(), names))
    out.draw(lambda *axes: _draw(result, *axes), 2, sharex=False)
    if not quiet or not result.converged.all() or result.shared:
        print(printable(result), file=sys.stderr)


def _require_known_size(result: Scan) -> None:
    """Refuse p-values that rest on a size which the loci hardly show."""
    size, error = result.shared["size"], result.shared_errors["size"]
    if not error < _VAGUE * size:
        raise ValueError(
            f"These loci are too few to show the population's size ({size:.3g} ± {error:.2g}). "
            "Give size=VALUE."
        )


def _draw(result: Scan, above: Any, below: Any) -> None:
    plot.manhattan(result, ax=above)
    plot.qq(result, ax=below)


def _read_loci(
    file: Path, reading: Reading, replicates: str | None, choices: dict
) -> tuple:
    """As `_read_table`, for a sync file. Its labels already say which share a fit."""
    if reading.times is None or reading != Reading(
        times=reading.times, pool=reading.pool
    ):
        raise ValueError(
            "A sync file needs --times, and takes no other option for reading a table but --pool."
        )
    times = np.atleast_1d(parsing.value(reading.times)).tolist()
    pool = None if reading.pool is None else parsing.value(reading.pool)
    data = read_sync(
        file, times, parsing.names(replicates or None), pool=pool, **choices
    )
    return data, None, Locus._fields


def _read_table(file: Path, reading: Reading, replicates: str | None) -> tuple:
    """Read a table, in which each group gets a fit of its own.

    `replicates` names the column that tells a group's populations apart, if there is one.

    Returns:
        The data; a dict from each series to the fit that it belongs to, or None if each has
        its own; and the names of the columns that make up a fit's label.
    """
    if reading.group is None and reading.times is None:
        raise ValueError("No column names the groups to fit. Give --group.")
    names = (reading.group or "group").split("+")
    if replicates is not None:
        # Each population is a series. Those that differ only in that column share a fit.
        columns = parsing.columns(f"{reading.group}+{replicates}")
        data = reading.series(file, group=columns)
        # A fit's label is a series' without its replicate. One part is not a tuple.
        return data, {a: a[:-1] if len(a) > 2 else a[0] for a in data.labels}, names
    data = reading.series(file)
    pairs = np.column_stack([group_numbers(data), data.t])
    if len(np.unique(pairs, axis=0)) < len(pairs):
        warnings.warn(_ONE_POPULATION, stacklevel=1)
    return data, None, names


def _with_label_columns(columns: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """`columns`, with one for each part of the labels in place of "group".

    A part's name may be that of a result, such as a parameter. It then gets a prefix.
    """
    labels = columns.pop("group")
    if labels.dtype.names:
        parts = [labels[name] for name in labels.dtype.names]
    else:
        parts = (
            list(zip(*labels, strict=True))
            if isinstance(labels[0], tuple)
            else [labels]
        )
    names = [f"group {name}" if name in columns else name for name in names]
    return dict(zip(names, parts, strict=True)) | columns
