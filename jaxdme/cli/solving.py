"""`jaxdme solve` and `jaxdme compare`: follow a model by one method, or by several."""

import contextlib
import sys
from typing import Annotated, Any

import numpy as np
from typer import Context, Exit, Option

from .. import plot as plots
from .._core.status import SolveError
from .._core.text import format_table
from ..methods.problem import MAX_SAVE_TIMES
from ..processes.protocols import named_averages_of
from ..solving.compare import compare as compare_methods
from ..solving.solve import solve as solve_model
from . import options, output, parsing, wording

Until = Annotated[float, Option(help="The last time.")]
Start = Annotated[float, Option(help="The first time.")]
Saves = Annotated[
    int, Option(min=2, max=MAX_SAVE_TIMES, help="The number of save times.")
]


def solve(
    model: options.ModelName,
    settings: options.Settings = None,
    *,
    until: Until,
    start: Start = 0.0,
    saves: Saves = 21,
    initial: options.Initial = None,
    method: Annotated[
        str | None,
        Option(
            help="matrices, dme, grid, paths or chain. The default suits the model."
        ),
    ] = None,
    error: Annotated[
        bool,
        Option("--error", help="Estimate DME's error, and correct it (--order 8)."),
    ] = False,
    closure: options.Closure = None,
    order: options.Order = None,
    rtol: options.Tolerance = None,
    cells: options.Cells = None,
    paths: options.Paths = 10_000,
    seed: options.Seed = 0,
    form: options.Form = None,
    out: options.Output = None,
    plot: options.Plot = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Follow a model's law through time.

    Example: jaxdme solve island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 --until 100
    """
    output.require_writable([out, plot], overwrite)
    output.require_picture(plot)
    process, forces = parsing.model_and_forces(model, settings or [])
    order = order or ("8" if error else None)
    if method is None and (order or closure or rtol is not None):
        method = "dme"
    if order and method != "dme":
        raise ValueError(
            "--error and --order are for --method dme. Drop them, or drop --method."
        )
    chosen = None
    if method is not None:
        chosen = parsing.method(method, closure, rtol, cells, paths, seed, order)
    ts = _save_times(start, until, saves)
    first = parsing.initial(initial)
    progress = method == "paths" and not quiet
    solution = solve_model(process, forces, ts, first, chosen, progress=progress)
    if chosen is None and not quiet:
        print(f"Method: {solution.method!r}", file=sys.stderr)
    columns = solution.to_dict()
    if chosen is None:
        # Where DME has effective forces, they take the place of the tiny errors.
        with contextlib.suppress(SolveError):
            columns = {k: columns.get(k, a) for k, a in solution.dme.to_dict().items()}
    columns |= {
        k: solution.average(k) for k in named_averages_of(process) if k != "frequencies"
    }
    shown = {k: v for k, v in columns.items() if not k.startswith("observable")}
    output.emit(shown, form, out)

    def draw(axes: Any) -> None:
        plots.moments(solution, ax=axes[0] if order else axes)
        if order:
            plots.error(solution, ax=axes[1])

    output.save_plot(plot, draw, 2 if order else 1)


def compare(
    context: Context,
    model: options.ModelName,
    settings: options.Settings = None,
    *,
    until: Until,
    start: Start = 0.0,
    saves: Saves = 21,
    initial: options.Initial = None,
    names: Annotated[
        str, Option("--methods", help="Any of matrices, dme, grid, paths and chain.")
    ] = "dme,grid,paths",
    closure: options.Closure = None,
    order: options.Order = None,
    rtol: options.Tolerance = None,
    cells: options.Cells = None,
    paths: options.Paths = 10_000,
    seed: options.Seed = 0,
    form: options.Form = None,
    out: options.Output = None,
    plot: options.Plot = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Solve by several methods, and show how they disagree.

    Example: jaxdme compare island r=0.1 'lam=Step(20,0.005,0.002)' m=3 --until 60 --plot out.png
    """
    output.require_writable([out, plot], overwrite)
    output.require_picture(plot)
    process, forces = parsing.model_and_forces(model, settings or [])
    chosen = {
        name: parsing.method(name, closure, rtol, cells, paths, seed, order)
        for name in map(str.strip, names.split(","))
    }
    ts = _save_times(start, until, saves)
    first = parsing.initial(initial)
    result = compare_methods(process, forces, ts, first, chosen, progress=not quiet)
    good = {name: a for name, a in result.solutions.items() if a.ok}
    means = {"t": ts} | {f"mean ({k})": np.asarray(s.mean) for k, s in good.items()}
    table = format_table(list(means), zip(*means.values(), strict=True))
    starts = tuple(f"{name}{end}" for name in chosen for end in (" failed: ", ": "))
    summary = wording.with_lines_in_flags(str(result), starts, context.command)
    output.emit(result.to_dict(), form, out, text=f"{table}\n\n{summary}")

    def draw(ax: Any) -> None:
        for name, dashes in zip(good, ("-", "--", ":", "-."), strict=False):
            band = 1 if name == result.reference else None
            style: dict[str, Any] = {"linestyle": dashes, "linewidth": 2}
            plots.moments(good[name], band=band, label=name, ax=ax, **style)

    output.save_plot(plot, draw)
    if len(good) < len(chosen):
        raise Exit(1)


def _save_times(start: float, until: float, saves: int) -> np.ndarray:
    if not -np.inf < start <= until < np.inf:
        raise ValueError(
            f"--until {until:g} is not a finite time after --start {start:g}. Correct one."
        )
    return np.linspace(start, until, saves)
