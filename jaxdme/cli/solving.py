"""`jaxdme solve`."""

from typing import Annotated

import numpy as np
from typer import Option

from .. import methods
from .. import plot as plots
from ..methods.solve import MAX_SAVE_TIMES
from . import options, output, parsing

Until = Annotated[float, Option(help="The last time.")]
Start = Annotated[float, Option(help="The first time.")]
Saves = Annotated[
    int, Option(min=2, max=MAX_SAVE_TIMES, help="How many times to report.")
]


def solve(
    model: options.ModelName,
    settings: options.Settings = None,
    *,
    until: Until,
    start: Start = 0.0,
    saves: Saves = 21,
    initial: options.Initial = None,
    closure: options.Closure = None,
    rtol: options.Tolerance = None,
    form: options.Form = None,
    out: options.Output = None,
    plot: options.Plot = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Follow a model's law through time.

    Example: jaxdme solve island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 --until 100
    """
    output.require_writable([out, plot], overwrite)
    output.require_picture(plot)
    process, forces = parsing.model_and_forces(model, settings or [])
    method = methods.DME(closure or "observables", rtol=rtol or 1e-6)
    ts = np.linspace(start, until, saves)
    solution = methods.solve(process, forces, ts, parsing.initial(initial), method)
    columns = {
        k: v for k, v in solution._columns().items() if not k.startswith("observable")
    }
    output.emit(columns, form, out)
    output.save_plot(plot, lambda ax: plots.moments(solution, ax=ax))
