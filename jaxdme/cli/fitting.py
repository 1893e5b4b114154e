"""`jaxdme fit`: read a time series, fit a model to it, and write the results."""

import functools
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
from typer import Context, Exit

from .. import plot
from ..fitting.fit import fit as fit_model
from ..fitting.likelihood import log_likelihood
from ..fitting.result import Fit
from ..plot.fits import MOST_CURVES, kinds_of_group
from ..schedules import Random
from . import options, parsing
from .output import Format, Output
from .reading import Reading
from .wording import in_flags

# More series than this share one panel of the picture.
_MOST_PANELS = 4
# The attributes of a fit that go into the JSON as they are.
_FIELDS = ("estimates", "standard_errors", "log_likelihood", "aic", "converged")


def fit(
    context: Context,
    model: options.ModelName,
    file: Path,
    settings: options.Settings = None,
    *,
    free: str | None = None,
    initial: options.Initial = None,
    method: str | None = None,
    cells: int | None = None,
    variables: str | None = None,
    no_group: bool = False,
    residuals: Path | None = None,
    save: Path | None = None,
    reading: Reading,
    out: Output,
    quiet: options.Quiet = False,
) -> None:
    """Fit a model to a time series, from the starting values given.

    Example: jaxdme fit island census.csv r=0.5 lam=0.003 m=1 gamma=15
    --time year --value pop --noise poisson --free r,lam,gamma

    Args:
        file: CSV, TSV, a whitespace table or a workbook.
        free: The unknowns, as in r,lam,gamma. The default is every parameter; 'none'
            gives the log-likelihood of the values as they are.
        method: matrices, dme, grid or chain. The default suits the model.
        cells: The grid's cells, or the chain's largest size.
        variables: In place of --value: the columns of one state, as a+b+c.
        no_group: Rows at one time are replicates, of one population.
        residuals: Write each observation and its residual here, as CSV.
        save: Save the fit here, for `jaxdme risk` or Python.
    """
    out.check(file, residuals, save)
    if free == "none" and (out.plot or residuals or save):
        raise ValueError("--plot, --residuals and --save need a fit. Drop --free none.")
    if cells is not None and method not in ("grid", "chain", "matrices"):
        raise ValueError(
            "--cells needs a method. Add --method grid, chain or matrices."
        )
    if no_group and reading.group is not None:
        raise ValueError("--group and --no-group contradict each other. Drop one.")
    chosen = parsing.MethodOptions(cells=cells).method(method, closure="moments")
    overrides: dict[str, Any] = {"group": []} if no_group else {}
    if variables is not None:  # An empty name is a variable that was never seen.
        overrides["variables"] = [
            parsing.columns(a or None) for a in variables.split("+")
        ]
    data = reading.series(file, **overrides)
    levels = parsing.levels_by_column(reading.group, data.labels)
    process, forces = parsing.model_and_forces(model, settings, levels)
    first = parsing.initial(initial, levels)
    names_method = chosen is None and not quiet
    if free == "none":
        if names_method:
            _show_log(context)
        total = float(log_likelihood(process, forces, data, first, chosen))
        text = f"log-likelihood {total:.4f}"
        out.write({"log_likelihood": [total]}, text, {"log_likelihood": total})
        return
    problem = process, forces, data, parsing.names(free), first
    result = fit_model(*problem, chosen, progress=not quiet)
    if names_method:
        print(f"Method: {result.method!r}", file=sys.stderr)
    if save:
        result.save(save)
    # A fit keeps its warnings and does not raise them, so they are reworded here.
    record = {name: getattr(result, name) for name in _FIELDS}
    record["warnings"] = [in_flags(text, context.command) for text in result.warnings]
    record["method"] = repr(result.method)
    if drawn := [name for name, a in result.forces.items() if isinstance(a, Random)]:
        record["groups"] = list(map(str, data.labels))
        record["effects"] = {name: result.effects(name)._asdict() for name in drawn}
    out.write(result.to_dict(), in_flags(result.summary(), context.command), record)
    if residuals:
        Output(format=Format.CSV, output=residuals).write(_residual_table(result))
    _draw(result, data, out)
    if not result.converged:
        raise Exit(1)


def _show_log(context: Context) -> None:
    """Print jaxdme's log until the command ends.

    A log-likelihood is a bare number, so only the log says which method gave it.
    """
    logger, handler = logging.getLogger("jaxdme"), logging.StreamHandler()
    context.call_on_close(functools.partial(logger.setLevel, logger.level))
    context.call_on_close(functools.partial(logger.removeHandler, handler))
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)


def _residual_table(result: Fit) -> dict[str, Any]:
    """The data and their residuals. Several variables get a row each at each time."""
    data: Any = result.data
    table: dict[str, Any] = {}
    if data.labels != (None,):
        # A label from several columns is written as --group names them.
        parts = (a if isinstance(a, tuple) else [a] for a in data.group)
        table["group"] = ["+".join(map(str, a)) for a in parts]
    table["t"] = data.t
    if data.x.ndim > 1:
        table = {k: np.repeat(a, len(data.variables)) for k, a in table.items()}
        table["variable"] = list(data.variables) * len(data.t)
    return table | {"x": data.x.ravel(), "residual": result.residuals().ravel()}


def _draw(result: Fit, data: Any, out: Output) -> None:
    """Give each of a few series a panel, and let many share one.

    Many cannot share one if they have several variables, or if too many of them have
    their own parameters. Then only the first few are drawn.
    """
    can_share = data.x.ndim == 1 and len(kinds_of_group(result)) <= MOST_CURVES
    is_shared = can_share and len(data.labels) > _MOST_PANELS
    groups = (None,) if is_shared else data.labels[:_MOST_PANELS]

    def draw(*axes: Any) -> None:
        for group, ax in zip(groups, axes, strict=True):
            plot.fit(result, group, ax=ax)

    out.draw(draw, len(groups))
