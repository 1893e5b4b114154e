"""`jaxdme solve` and `jaxdme compare`: follow a model by one method, or by several."""

import contextlib
import dataclasses
import sys
from typing import Any

import numpy as np
from typer import Context, Exit

from .. import plot
from .._core.status import SolveError
from ..processes.protocols import named_averages_of
from ..solving.compare import compare as compare_methods
from ..solving.solve import solve as solve_model
from . import options, parsing
from .output import Output, as_table
from .wording import in_flags


@dataclasses.dataclass
class Question:
    """The arguments and options that `solve` and `compare` share.

    Args:
        until: The last time.
        start: The first time.
        closure: DME's closure: observables or moments.
        order: The order of DME's correction, or auto.
    """

    model: options.ModelName
    settings: options.Settings = None
    _: dataclasses.KW_ONLY
    until: float
    start: float = 0.0
    saves: options.Saves = 21
    initial: options.Initial = None
    closure: str | None = None
    order: str | None = None

    def arguments(self) -> tuple[Any, Any, np.ndarray, Any]:
        """The model, the forces, the save times and the start, as `solve` takes them."""
        process, forces = parsing.model_and_forces(self.model, self.settings)
        ts = parsing.save_times(self.start, self.until, self.saves)
        return process, forces, ts, parsing.initial(self.initial)


def solve(
    *,
    asked: Question,
    method: str | None = None,
    error: bool = False,
    tuning: parsing.MethodOptions,
    out: Output,
    quiet: options.Quiet = False,
) -> None:
    """Follow a model's law through time.

    Example: jaxdme solve island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 --until 100

    Args:
        method: matrices, dme, grid, paths or chain. The default suits the model.
        error: Estimate DME's error, and correct it (--order 8).
    """
    out.check()
    order = asked.order or ("8" if error else None)
    # An option that only makes sense for a named method implies DME.
    if method is None and (order or asked.closure or tuning.rtol is not None):
        method = "dme"
    if order and method != "dme":
        raise ValueError("--error and --order are for --method dme. Drop one or other.")
    chosen = tuning.method(method, asked.closure, order)
    progress = method == "paths" and not quiet
    solution = solve_model(*asked.arguments(), chosen, progress=progress)
    columns = solution.to_dict()
    if chosen is None:
        if not quiet:
            print(f"Method: {solution.method!r}", file=sys.stderr)
        # Show DME's columns where it has an answer, with the default's values in those
        # that both have. So effective forces take the place of the tiny errors.
        with contextlib.suppress(SolveError):
            columns = {k: columns.get(k, a) for k, a in solution.dme.to_dict().items()}
    for name in named_averages_of(solution.model):
        # The frequencies have a value for each locus, so they make no column.
        if name != "frequencies":
            columns[name] = solution.average(name)
    out.write({k: a for k, a in columns.items() if not k.startswith("observable")})

    def draw(upper: Any, lower: Any = None) -> None:
        plot.moments(solution, ax=upper)
        if order:
            plot.error(solution, ax=lower)

    out.draw(draw, 2 if order else 1)


def compare(
    context: Context,
    *,
    asked: Question,
    methods: str = "dme,grid,paths",
    tuning: parsing.MethodOptions,
    out: Output,
    quiet: options.Quiet = False,
) -> None:
    """Solve by several methods, and show how they disagree.

    Example: jaxdme compare island r=0.1 'lam=Step(20,0.005,0.002)' m=3 --until 60 --plot out.png

    Args:
        methods: Any of matrices, dme, grid, paths and chain.
    """
    out.check()
    names = map(str.strip, methods.split(","))
    chosen = {name: tuning.method(name, asked.closure, asked.order) for name in names}
    process, forces, ts, first = asked.arguments()
    result = compare_methods(process, forces, ts, first, chosen, progress=not quiet)
    good = {name: a for name, a in result.solutions.items() if a.ok}
    means = {"t": ts} | {f"mean ({k})": np.asarray(a.mean) for k, a in good.items()}
    # The summary gives the message of each method that failed.
    summary = in_flags(str(result), context.command)
    out.write(result.to_dict(), f"{as_table(means)}\n\n{summary}")

    def draw(ax: Any) -> None:
        # The curves often coincide, so they differ in their dashes and only one has a band.
        for name, dashes in zip(good, ("-", "--", ":", "-."), strict=False):
            band = 1 if name == result.reference else None
            plot.moments(good[name], band=band, label=name, ax=ax, ls=dashes, lw=2)

    out.draw(draw)
    if len(good) < len(chosen):
        raise Exit(1)
