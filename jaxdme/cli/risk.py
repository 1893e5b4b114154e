"""`jaxdme risk`: how likely a model or a saved fit is to reach a level, and when."""

from pathlib import Path
from typing import Any, cast

import numpy as np

from .. import plot
from ..fitting.analysis.states import last_observation
from ..fitting.result import load
from ..solving.first_passage import first_passage
from . import options, parsing
from .output import Output, as_table
from .user_code import from_python


def risk(
    model: str,
    settings: options.Settings = None,
    *,
    until: float,
    below: float | None = None,
    above: float | None = None,
    variable: int | None = None,
    start: float | None = None,
    saves: options.Saves = 21,
    initial: options.Initial = None,
    method: str | None = None,
    level: float = 0.95,
    group: str | None = None,
    future: str | None = None,
    code: str | None = None,
    tuning: parsing.MethodOptions,
    out: Output,
) -> None:
    """The probability of having reached a level by each time, and the mean time to it.

    A saved fit starts from its last observation, and gives an interval too. To ask
    "what if", give the forces that differ from then on.

    Example: jaxdme risk island r=0.1 lam=0.002 m=0 --initial 30 --below 10 --until 50

    Args:
        model: A name from `jaxdme models`, file.py:name, or a saved fit (.json).
        until: The last time.
        below: The lower level.
        above: The upper level.
        variable: Of several, the place of the one to watch, from 0. The default is the first,
            or the total of islands.
        start: The first time. The default is 0.
        method: matrices, grid or paths. The default suits the model.
        level: For a fit: the confidence of the interval.
        group: For a fit: which group.
        future: For a fit with a covariate whose record ends: last or resample.
        code: For a fit of your own model: its file.py:name.
    """
    is_fit = model.lower().endswith(".json")
    out.check(Path(model) if is_fit else None)
    if below is None and above is None:
        raise ValueError("There is no level. Give --below, --above or both.")
    if method not in (None, "matrices", "grid", "paths"):
        raise ValueError(f"--method must be matrices, grid or paths, not {method!r}.")
    # The default takes no settings, so either of these implies the grid.
    if method is None and (tuning.cells or tuning.rtol is not None):
        method = "grid"
    chosen = tuning.method(method)
    hit: Any
    if is_fit:
        if initial or start is not None:
            fix = "Leave out --initial and --start"
            raise ValueError(f"A saved fit starts from its last observation. {fix}.")
        changes = parsing.settings(settings) if settings else None
        fit = load(model, None if code is None else from_python(code))
        # A label that was saved as a number is typed as text.
        labels = {str(label): label for label in getattr(fit.data, "labels", ())}
        series = labels.get(group, group) if group else None
        ts = parsing.save_times(last_observation(fit.data, series)[0], until, saves)
        hit = fit.first_passage(
            ts,
            below,
            above,
            chosen,
            group=series,
            forces=changes,
            future=cast(Any, future),
            variable=variable,
        )
        interval = dict(zip(("low", "high"), hit.interval(level), strict=True))
    else:
        if group or code or future:
            raise ValueError(
                "--future, --group and --code are for a saved fit. Leave them out."
            )
        process, forces = parsing.model_and_forces(model, settings)
        ts = parsing.save_times(start or 0.0, until, saves)
        first = parsing.initial(initial)
        hit = first_passage(
            process, forces, ts, first, below, above, chosen, variable=variable
        )
        interval = {}
    columns = {name: np.asarray(a) for name, a in (hit.to_dict() | interval).items()}
    try:
        mean_time = float(hit.mean_time)
        shown = f"{mean_time:.6g}"
    except (
        ValueError
    ):  # With several variables it needs nearly every path to have arrived.
        mean_time, shown = np.nan, "unknown, unless --until is later"
    text = f"{as_table(columns)}\n\nMean time to a level: {shown}"
    out.write(columns, text, columns | {"mean_time": mean_time})
    out.draw(lambda ax: plot.first_passage(hit, level=level, ax=ax))
