"""`jaxdme scan`: a separate fit for each locus or group of a file."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from .. import plot as plots
from .._core.text import printable
from ..data import TimeSeries
from ..data.series import Locus, group_numbers
from ..fitting.scans.fit_each import fit_each
from ..io import read_series, read_sync
from ..models import WrightFisher
from . import options, output, parsing
from .options import Text, about_file

_ONE_POPULATION = (
    "Some groups have several rows at one time, which are taken as samples of one "
    "population. If they are of different ones, name that column with --replicates."
)


def scan(
    model: options.ModelName,
    file: Annotated[Path, Argument(help="A .sync or .sync.gz file, or a table.")],
    settings: options.Settings = None,
    *,
    free: Annotated[
        Text,
        Option(help="The unknowns of each fit. For wright-fisher, s by default."),
    ] = None,
    null: Annotated[
        Text,
        Option(help="Values to test against. If s alone is free, the default is s=0."),
    ] = None,
    initial: Annotated[
        Text,
        Option(
            help="The start: one state, or the forces of a stationary law. For wright-fisher "
            "the default is that any frequency is as likely."
        ),
    ] = None,
    times: Annotated[
        Text, about_file("The time of each sample or value column, as 0,10,0,10.")
    ] = None,
    replicates: Annotated[
        Text,
        about_file(
            "In a sync file, each sample's population, as 1,1,2,2. In a table, the column "
            "that tells a group's populations apart."
        ),
    ] = None,
    group: Annotated[
        Text, about_file("The columns that label the groups to fit, as chr+pos.")
    ] = None,
    time: Annotated[Text, about_file("The time column.")] = None,
    value: Annotated[Text, about_file("The value column, or several as a+b+c.")] = None,
    trials: Annotated[Text, about_file("The column of binomial trials.")] = None,
    noise: Annotated[
        str, Option(help="The noise of observation, as for `jaxdme fit`.")
    ] = "exact",
    decimal: Annotated[Text, about_file("The decimal mark.")] = None,
    delimiter: Annotated[Text, about_file("The character between cells.")] = None,
    encoding: Annotated[Text, about_file("Such as cp1250.")] = None,
    sheet: Annotated[Text, about_file("The worksheet's name.")] = None,
    form: options.Form = None,
    out: options.Output = None,
    plot: Annotated[
        options.File, options.about_output("Write a Manhattan plot here.")
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit each locus or group by itself, and write a table with a p-value for each.

    Example: jaxdme scan wright-fisher flies.sync size=300 --times 0,20,0,20
    --replicates 1,1,2,2 --output scan.csv --plot scan.png
    """
    output.require_writable([out, plot], overwrite, file)
    output.require_picture(plot)
    process, forces = parsing.model_and_forces(model, settings or [])
    first = parsing.initial(initial)
    if isinstance(process, WrightFisher):
        forces = {"s": 0.0, "u": 0.0, "v": 0.0} | forces
        free = free or "s"
        null = null or ("s=0" if free == "s" else None)
        if first is None:
            rate = 1 / (4 * process.size)
            first = {"s": 0.0, "u": rate, "v": rate}
    if plot is not None and null is None:
        raise ValueError(
            "A Manhattan plot needs p-values. Give --null, as in --null r=0."
        )
    by = None
    if ".sync" in map(str.lower, file.suffixes):
        table = group, time, value, trials, decimal, delimiter, encoding, sheet
        if times is None or any(table) or noise != "exact":
            raise ValueError(
                "A sync file needs --times, and takes no other option for reading it but "
                "--replicates."
            )
        populations = replicates and [a.strip() for a in replicates.split(",")]
        data = read_sync(
            file, np.atleast_1d(parsing.value(times)).tolist(), populations or None
        )
        names = list(Locus._fields)
    else:
        if group is None and times is None:
            raise ValueError("No column names the groups to fit. Give --group.")
        names = (group or "group").split("+")
        columns = group if replicates is None else f"{group}+{replicates}"
        data = read_series(
            file,
            parsing.columns(time) if times is None else parsing.value(times),
            parsing.columns(value),
            parsing.columns(columns),
            parsing.noise(noise),
            trials=parsing.columns(trials),
            decimal=decimal,
            delimiter="\t" if delimiter == r"\t" else delimiter,
            encoding=encoding,
            sheet=sheet,
        )
        if replicates is not None:
            by = {a: a[:-1] if len(a) > 2 else a[0] for a in data.labels}
        elif _repeats_a_time(data):
            warnings.warn(_ONE_POPULATION, stacklevel=1)
        if (
            isinstance(process, WrightFisher)
            and data.noise is None
            and (data.x > 1).any()
        ):
            raise ValueError(
                "Some values are above 1. For counts of reads, give --trials."
            )
    result = fit_each(
        process,
        forces,
        data,
        None if free is None else [name.strip() for name in free.split(",")],
        first,
        null=None if null is None else parsing.settings([null]),
        by=by,
        progress=not quiet,
    )
    output.emit(_with_label_columns(result.to_dict(), names), form, out)
    output.save_plot(plot, lambda ax: plots.manhattan(result, ax=ax))
    if not quiet or not result.converged.all():
        print(printable(result), file=sys.stderr)


def _repeats_a_time(data: TimeSeries) -> bool:
    pairs = np.column_stack([group_numbers(data), data.t])
    return len(np.unique(pairs, axis=0)) < len(pairs)


def _with_label_columns(columns: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """A label of several parts becomes a column for each."""
    labels = columns.pop("group")
    parts = zip(*labels, strict=True) if isinstance(labels[0], tuple) else [labels]
    names = [f"group {name}" if name in columns else name for name in names]
    return dict(zip(names, map(list, parts), strict=True)) | columns
