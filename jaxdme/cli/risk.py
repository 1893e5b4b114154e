"""`jaxdme risk`: how likely a model or a saved fit is to reach a level, and when."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from .. import plot as plots
from .._core.text import format_table
from ..fitting.analysis.states import last_observation
from ..fitting.result import Fit, load
from ..solving.first_passage import first_passage
from . import options, output, parsing
from .solving import Saves, Until
from .user_code import from_python

Level = float | None


def risk(
    model: Annotated[
        str,
        Argument(
            metavar="MODEL",
            help="A name from `jaxdme models`, file.py:name, or a saved fit (.json).",
        ),
    ],
    settings: options.Settings = None,
    *,
    until: Until,
    below: Annotated[Level, Option(help="The lower level.")] = None,
    above: Annotated[Level, Option(help="The upper level.")] = None,
    start: Annotated[
        float | None, Option(help="The first time. The default is 0.")
    ] = None,
    saves: Saves = 21,
    initial: options.Initial = None,
    method: Annotated[
        str | None, Option(help="matrices, grid or paths. The default is exact.")
    ] = None,
    rtol: options.Tolerance = None,
    cells: options.Cells = None,
    paths: options.Paths = 10_000,
    seed: options.Seed = 0,
    level: Annotated[
        float, Option(help="For a fit: the confidence of the interval.")
    ] = 0.95,
    group: Annotated[str | None, Option(help="For a fit: which group.")] = None,
    code: Annotated[
        str | None, Option(help="For a fit of your own model: its file.py:name.")
    ] = None,
    form: options.Form = None,
    out: options.Output = None,
    plot: options.Plot = None,
    overwrite: options.Overwrite = False,
) -> None:
    """The probability of having reached a level by each time, and the mean time to it.

    A saved fit starts from its last observation, and gives an interval too. To ask
    "what if", give the forces that differ from then on.

    Example: jaxdme risk island r=0.1 lam=0.002 m=0 --initial 30 --below 10 --until 50
    """
    is_fit = model.lower().endswith(".json")
    output.require_writable([out, plot], overwrite, Path(model) if is_fit else None)
    output.require_picture(plot)
    if below is None and above is None:
        raise ValueError("There is no level. Give --below, --above or both.")
    if method not in (None, "matrices", "grid", "paths"):
        raise ValueError(f"--method must be matrices, grid or paths, not {method!r}.")
    if method is None and (cells or rtol is not None):
        method = "grid"
    chosen = parsing.method(method, None, rtol, cells, paths, seed) if method else None
    hit: Any
    if is_fit:
        if initial or start is not None:
            raise ValueError(
                "A saved fit starts from its last observation. Leave out --initial and "
                "--start."
            )
        changes = parsing.settings(settings) if settings else None
        fit = _loaded(model, code)
        labels = {str(label): label for label in getattr(fit.data, "labels", ())}
        series = labels.get(group, group) if group else None
        ts = _times(last_observation(fit.data, series)[0], until, saves)
        hit = fit.first_passage(ts, below, above, chosen, group=series, forces=changes)
        columns = hit.to_dict() | dict(
            zip(("low", "high"), hit.interval(level), strict=True)
        )
    else:
        if group or code:
            raise ValueError("--group and --code are for a saved fit. Leave them out.")
        process, forces = parsing.model_and_forces(model, settings or [])
        ts = _times(start or 0.0, until, saves)
        first = parsing.initial(initial)
        hit = first_passage(process, forces, ts, first, below, above, chosen)
        columns = hit.to_dict()
    columns = {name: np.asarray(values) for name, values in columns.items()}
    mean_time = float(hit.mean_time)
    table = format_table(list(columns), zip(*columns.values(), strict=True))
    text = f"{table}\n\nMean time to a level: {mean_time:.6g}"
    output.emit(
        columns, form, out, text=text, record=columns | {"mean_time": mean_time}
    )
    output.save_plot(plot, lambda ax: plots.first_passage(hit, level=level, ax=ax))


def _loaded(path: str, code: str | None) -> Fit:
    own = None if code is None else from_python(code)
    return load(path, own)


def _times(start: float, until: float, saves: int) -> np.ndarray:
    if not until > start:
        raise ValueError(f"--until must be after the start, which is at {start:g}.")
    return np.linspace(start, until, saves)
