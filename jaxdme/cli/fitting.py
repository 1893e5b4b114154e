"""`jaxdme fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from .. import inference
from ..io import read_series
from . import options, output, parsing


def _about_file(text: str, *flags: str) -> Any:
    return Option(*flags, help=text, rich_help_panel="Reading the file")


Text = str | None


def fit(
    model: options.ModelName,
    file: Annotated[Path, Argument(help="CSV, TSV, a whitespace table or a workbook.")],
    settings: options.Settings = None,
    *,
    free: Annotated[
        Text,
        Option(
            help="What to estimate, as in r,lam,gamma. The default is every parameter; "
            "'none' gives the log-likelihood of the values as they are."
        ),
    ] = None,
    noise: Annotated[
        str,
        Option(
            help="exact, poisson[:DETECTION], gaussian:SD, lognormal:SD or binomial:TRIALS."
        ),
    ] = "exact",
    initial: options.Initial = None,
    time: Annotated[
        Text, _about_file("The time column: a name, or @0 for the first.")
    ] = None,
    value: Annotated[
        Text, _about_file("The value column, or several as a+b+c.")
    ] = None,
    group: Annotated[Text, _about_file("The column that labels trajectories.")] = None,
    times: Annotated[
        Text,
        _about_file("If rows are trajectories: each value column's time, as 0,5,9."),
    ] = None,
    dt: Annotated[Text, _about_file("The time between rows, as 1/252.")] = None,
    trials: Annotated[Text, _about_file("The column of binomial trials.")] = None,
    sd: Annotated[Text, _about_file("The column of known normal errors.")] = None,
    start: Annotated[float | None, _about_file("Leave out earlier times.")] = None,
    until: Annotated[float | None, _about_file("Leave out later times.")] = None,
    age: Annotated[bool | None, _about_file("Whether times count backwards.")] = None,
    time_scale: Annotated[str, _about_file("Multiply the times by this.")] = "1",
    value_scale: Annotated[str, _about_file("Multiply the values by this.")] = "1",
    time_unit: Annotated[
        Text, _about_file("For dates: days, weeks, years, ...")
    ] = None,
    dayfirst: Annotated[
        bool | None, _about_file("Whether 01/02 is 1 February.")
    ] = None,
    date_format: Annotated[Text, _about_file("As for strptime: %d.%m.%y.")] = None,
    decimal: Annotated[Text, _about_file("The decimal mark.")] = None,
    delimiter: Annotated[Text, _about_file("The character between cells.")] = None,
    encoding: Annotated[Text, _about_file("Such as cp1250.")] = None,
    sheet: Annotated[Text, _about_file("The worksheet's name.")] = None,
    missing: Annotated[
        list[str] | None, _about_file("A code for missing values.")
    ] = None,
    blank_rows: Annotated[Text, _about_file("With --dt: skip or missing.")] = None,
    form: options.Form = None,
    out: options.Output = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a model to a time series, from the starting values given.

    Example: jaxdme fit island census.csv r=0.5 lam=0.003 m=1 gamma=15
    --time year --value pop --noise poisson --free r,lam,gamma
    """
    output.require_writable([out], overwrite)
    process, forces = parsing.model_and_forces(model, settings or [])
    data = read_series(
        file,
        parsing.columns(time) if times is None else parsing.value(times),
        parsing.columns(value),
        parsing.columns(group),
        parsing.noise(noise),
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
    )
    first = parsing.initial(initial)
    if free == "none":
        total = float(inference.log_likelihood(process, forces, data, first))
        output.emit(
            {"log_likelihood": [total]},
            form,
            out,
            text=f"log-likelihood {total:.4f}",
            record={"log_likelihood": total},
        )
        return
    names = None if free is None else [name.strip() for name in free.split(",")]
    result = inference.fit(process, forces, data, names, first)
    record = {
        name: getattr(result, name)
        for name in (
            "estimates",
            "standard_errors",
            "log_likelihood",
            "aic",
            "converged",
            "warnings",
        )
    }
    output.emit(result._columns(), form, out, text=result.summary(), record=record)
    if not result.converged:
        raise Exit(1)
