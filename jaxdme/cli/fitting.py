"""`jaxdme fit`: read a time series, fit a model to it, and write the results."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Context, Exit, Option

from .. import plot as plots
from ..fitting.fit import fit as fit_model
from ..fitting.likelihood import log_likelihood
from ..fitting.result import Fit
from ..io import read_series
from ..plot.groups import MOST_CURVES, kinds_of_group
from . import options, output, parsing, wording
from .options import File, Text, about_file, about_output

Flag = bool | None
# More series than this share one panel of the picture.
_MOST_PANELS = 4
# What the JSON holds of a fit.
_FIELDS = (
    "estimates",
    "standard_errors",
    "log_likelihood",
    "aic",
    "converged",
    "warnings",
)


def fit(
    context: Context,
    model: options.ModelName,
    file: Annotated[Path, Argument(help="CSV, TSV, a whitespace table or a workbook.")],
    settings: options.Settings = None,
    *,
    free: Annotated[
        Text,
        Option(
            help="The unknowns, as in r,lam,gamma. The default is every parameter; "
            "'none' gives the log-likelihood of the values as they are."
        ),
    ] = None,
    noise: Annotated[
        str,
        Option(
            help="The noise of observation: exact, poisson[:DETECTION], gaussian:SD, "
            "lognormal:SD, binomial:TRIALS, "
            "negative-binomial:DISPERSION[:DETECTION] or student:SD:DF."
        ),
    ] = "exact",
    initial: options.Initial = None,
    method: Annotated[
        Text, Option(help="matrices, dme, grid or chain. The default suits the model.")
    ] = None,
    cells: options.Cells = None,
    time: Annotated[
        Text, about_file("The time column: a name, or @0 for the first.")
    ] = None,
    value: Annotated[Text, about_file("The value column, or several as a+b+c.")] = None,
    variables: Annotated[
        Text, about_file("In place of --value: the columns of one state, as a+b+c.")
    ] = None,
    group: Annotated[
        Text, about_file("The column that labels the groups, or several as a+b.")
    ] = None,
    no_group: Annotated[
        bool,
        about_file("Rows at one time are replicates, of one population.", "--no-group"),
    ] = False,
    times: Annotated[
        Text,
        about_file("If each row is a group: each value column's time, as 0,5,9."),
    ] = None,
    dt: Annotated[Text, about_file("The time between rows, as 1/252.")] = None,
    trials: Annotated[Text, about_file("The column of binomial trials.")] = None,
    sd: Annotated[Text, about_file("The column of known normal errors.")] = None,
    start: Annotated[float | None, about_file("Leave out earlier times.")] = None,
    until: Annotated[float | None, about_file("Leave out later times.")] = None,
    age: Annotated[Flag, about_file("Whether times count backwards.")] = None,
    time_scale: Annotated[str, about_file("Multiply the times by this.")] = "1",
    value_scale: Annotated[str, about_file("Multiply the values by this.")] = "1",
    time_unit: Annotated[Text, about_file("For dates: days, weeks, years, ...")] = None,
    dayfirst: Annotated[Flag, about_file("Whether 01/02 is 1 February.")] = None,
    date_format: Annotated[Text, about_file("As for strptime: %d.%m.%y.")] = None,
    decimal: Annotated[Text, about_file("The decimal mark.")] = None,
    delimiter: Annotated[Text, about_file("The character between cells.")] = None,
    encoding: Annotated[Text, about_file("Such as cp1250.")] = None,
    sheet: Annotated[Text, about_file("The worksheet's name.")] = None,
    missing: Annotated[
        list[str] | None, about_file("A code for missing values.")
    ] = None,
    blank_rows: Annotated[Text, about_file("With --dt: skip or missing.")] = None,
    comment_rows: Annotated[
        Text, about_file("Rows of data that start with #: skip or data.")
    ] = None,
    multiline: Annotated[
        Flag, about_file("Whether a quoted cell may run over several lines.")
    ] = None,
    form: options.Form = None,
    out: options.Output = None,
    plot: options.Plot = None,
    residuals: Annotated[
        File, about_output("Write each observation and its residual here, as CSV.")
    ] = None,
    save: Annotated[
        File, about_output("Save the fit here, for `jaxdme risk` or Python.")
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model to a time series, from the starting values given.

    Example: jaxdme fit island census.csv r=0.5 lam=0.003 m=1 gamma=15
    --time year --value pop --noise poisson --free r,lam,gamma
    """
    output.require_writable([out, plot, residuals, save], overwrite, file)
    output.require_picture(plot)
    if free == "none" and (plot or residuals or save):
        raise ValueError("--plot, --residuals and --save need a fit. Drop --free none.")
    if cells is not None and method not in ("grid", "chain", "matrices"):
        raise ValueError(
            "--cells needs a method that has them. Add --method grid, chain or matrices."
        )
    if no_group and group is not None:
        raise ValueError("--group and --no-group contradict each other. Drop one.")
    chosen = None
    if method is not None:
        chosen = parsing.method(method, "moments", None, cells)
    data = read_series(
        file,
        parsing.columns(time) if times is None else parsing.value(times),
        parsing.columns(value),
        [] if no_group else parsing.columns(group),
        parsing.noise(noise),
        variables=None if variables is None else parsing.listed_columns(variables),
        dt=None if dt is None else parsing.value(dt),
        trials=parsing.columns(trials),
        sd=parsing.columns(sd),
        age=age,
        time_scale=parsing.value(time_scale),
        value_scale=parsing.value(value_scale),
        between=(start, until),
        time_unit=time_unit,
        dayfirst=dayfirst,
        date_format=date_format,
        decimal=decimal,
        delimiter="\t" if delimiter == r"\t" else delimiter,
        encoding=encoding,
        sheet=sheet,
        missing=missing or (),
        blank_rows=blank_rows,
        comment_rows=comment_rows,
        multiline=multiline,
    )
    levels = parsing.levels_by_column(group, data.labels)
    process, forces = parsing.model_and_forces(model, settings or [], levels)
    first = parsing.initial(initial, levels)
    if free == "none":
        with _method_shown(chosen is None and not quiet):
            score = log_likelihood(process, forces, data, first, chosen)
        total = float(score)
        text = f"log-likelihood {total:.4f}"
        record = {"log_likelihood": total}
        output.emit({"log_likelihood": [total]}, form, out, text=text, record=record)
        return
    names = (
        None if free is None else [name.strip() for name in parsing.split_outside(free)]
    )
    result = fit_model(process, forces, data, names, first, chosen, progress=not quiet)
    if chosen is None and not quiet:
        print(f"Method: {result.method!r}", file=sys.stderr)
    if save is not None:
        result.save(save)
    record = {name: getattr(result, name) for name in _FIELDS}
    record["method"] = repr(result.method)
    record["warnings"] = [wording.in_flags(a, context.command) for a in result.warnings]
    summary = wording.with_lines_in_flags(
        result.summary(), "Warning: ", context.command
    )
    output.emit(result.to_dict(), form, out, text=summary, record=record)
    if residuals is not None:
        output.emit(_residual_table(result), output.Format.CSV, residuals)
    _draw(result, data.labels, plot)
    if not result.converged:
        raise Exit(1)


def _residual_table(result: Fit) -> dict[str, Any]:
    """With several variables, a row for each of them at each time."""
    data: Any = result.data
    table: dict[str, Any] = {}
    if data.labels != (None,):
        table["group"] = list(map(_as_text, data.group))
    table["t"] = data.t
    if data.x.ndim > 1:
        table = {k: np.repeat(a, len(data.variables)) for k, a in table.items()}
        table["variable"] = list(data.variables) * len(data.t)
    return table | {"x": data.x.ravel(), "residual": result.residuals().ravel()}


def _as_text(label: Any) -> Any:
    return "+".join(map(str, label)) if isinstance(label, tuple) else label


@contextlib.contextmanager
def _method_shown(shown: bool) -> Iterator[None]:
    """A log-likelihood is a bare number, so it logs its method."""
    logger = logging.getLogger("jaxdme")
    level = logger.level
    handler = logging.StreamHandler()
    if shown:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _draw(result: Fit, labels: tuple, path: Path | None) -> None:
    """A panel for each of a few series; many share one, or if they all differ the first few do."""
    groups = labels if len(labels) <= _MOST_PANELS else (None,)
    has_columns = np.ndim(getattr(result.data, "x", 0)) > 1
    if groups == (None,) and (has_columns or len(kinds_of_group(result)) > MOST_CURVES):
        groups = labels[:_MOST_PANELS]

    def draw(axes: Any) -> None:
        for group, ax in zip(groups, np.atleast_1d(axes), strict=True):
            plots.fit(result, group, ax=ax)

    output.save_plot(path, draw, len(groups))
