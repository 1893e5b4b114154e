"""Which values make up a saved fit, and what loading says when they will not do."""

import functools
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._core.checks import require_positive
from ..._core.text import printable
from ...data import Moments, Snapshots, TimeSeries
from ...data.rows import is_exact_series
from ...likelihoods.by_gap import ByGap
from ...likelihoods.evaluate import evaluate
from ...likelihoods.setup import Setup, setup_without_method
from ...methods import DME, Ensemble, Method
from ...methods.forcing import labelled_forces
from ...methods.matrices import is_shared
from ...policy.likelihoods import candidates
from ..search.estimate import Estimate
from ..search.objective import Cost
from . import slots
from .document import damaged, read_document, write_document
from .nodes import CodeNeededError, decode, encode, read
from .optimum import MONTE_CARLO, encode_unknown, read_optimum, read_unknowns
from .sizes import require_consistent, unusual_work

# The fields of a `Minimum` that are stored.
_OPTIMUM = ("raw", "value", "gradient", "units", "hessian", "iterations")
# What a file with a valid checksum but impossible contents can cause.
_NONSENSE = (ValueError, ArithmeticError, AttributeError, LookupError, TypeError)
# For an exact series, a bare DME in a file stands for the default method. One that the
# user chose is wrapped in a node of this type.
_CHOSEN = "ChosenDME"
_FORCES = slots.dict_of(slots.VARYING | slots.MODULE) | slots.ARRAY | slots.SCHEDULE
# The fields of a `Setup`, and what each may be.
_ARGUMENTS = {
    "model": slots.MODEL,
    "forces": _FORCES,
    "data": slots.Slot("data", (TimeSeries, Snapshots, Moments)),
    "initial": _FORCES | slots.LAW | slots.NULL,
    "method": slots.Slot("a method", (Method, slots.Own)),
}


def store(
    path: str | Path,
    log_likelihood: float,
    degrees_of_freedom: float,
    converged: bool,
    cautions: list[str],
    fit: Estimate,
) -> None:
    """Write the fields of a `Fit`. The estimates come first, for other programs to read."""
    setup, unknowns = fit.cost.setup, fit.cost.unknowns
    values = {
        "estimates": unknowns.by_name(fit.values()),
        "standard_errors": unknowns.by_name(fit.standard_errors()),
        "log_likelihood": log_likelihood,
        "degrees_of_freedom": degrees_of_freedom,
        "converged": bool(converged),
        "warnings": cautions,
        "roughness": float(fit.cost.roughness),
        "covariance": fit.covariance,
        "optimum": {name: getattr(fit.point, name) for name in _OPTIMUM},
    } | setup._asdict()
    # A `ByGap` is always a default, which loading chooses again. See `_CHOSEN`.
    if isinstance(setup.method, ByGap):
        values["method"] = DME("moments", rtol=1e-4)
    if fit.point.value_error:
        values["optimum"] |= {name: getattr(fit.point, name) for name in MONTE_CARLO}
    content = {name: encode(value) for name, value in values.items()}
    if is_exact_series(setup.data) and isinstance(setup.method, DME):
        content["method"] = {"type": _CHOSEN, "method": content["method"]}
    content["unknowns"] = list(map(encode_unknown, unknowns.items))
    write_document(path, content)


def restore(path: str | Path, given: Mapping[str, Any]) -> tuple:
    """The fields of a `Fit`, in order. Any fault of the file raises one `ValueError`.

    Args:
        path: The file.
        given: The user's own code, or None, for each field of a `Setup`. For the data it
            is a dict with their "noise".
    """
    content = read_document(path)
    has_code = False
    try:
        has_code = '"type": "own"' in json.dumps([content[a] for a in _ARGUMENTS])
        log_likelihood, *report, estimate = _read_fields(content, given)
        setup = estimate.cost.setup
        doubt = _doubt_of_code(path, setup, log_likelihood) if has_code else None
    except CodeNeededError as error:
        raise ValueError(f"Cannot load {path}. {printable(error)}") from None
    except RecursionError:
        raise damaged(path, "it is nested too deeply") from None
    except _NONSENSE as error:
        # The reason may quote the file, so it is cut short and made safe for a terminal.
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        why = printable(f"{kind}{error!s:.200}")
        if not has_code:
            raise damaged(path, why) from None
        raise ValueError(
            f"{path} is damaged, or does not suit the code passed in ({why}). "
            "Pass what you gave to fit, or restore a copy."
        ) from error
    if given["model"] is not None and type(given["model"]) is not type(setup.model):
        raise ValueError(
            f"{path} is a fit of the built-in {type(setup.model).__name__}, not of "
            f"{type(given['model']).__name__}. Load it without `model`."
        )
    if doubt:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return log_likelihood, *report, estimate


def _doubt_of_code(path: str | Path, setup: Setup, saved: float) -> str | None:
    """A warning, unless the user's code still gives the `saved` log-likelihood.

    Names and shapes alone cannot show that the code has changed since the fit.
    """
    if reason := unusual_work(setup):
        return (
            f"{path} has {reason}, so its likelihood was not computed again to check the "
            "code passed in. If that code may have changed, compare `log_likelihood` "
            "with the fit's."
        )
    now = float(evaluate(setup).value)
    if abs(now - saved) < 1e-3 + 1e-5 * abs(saved):
        return None
    return (
        f"With the code passed in, {path} has a log-likelihood of {now:.4f}, not "
        f"the saved {saved:.4f}. If that code has changed, fit again."
    )


def _read_fields(content: dict, given: Mapping[str, Any]) -> tuple:
    """The log-likelihood, degrees of freedom, convergence, warnings and `Estimate`."""
    field = functools.partial(read, content, place="the fit")
    converged = bool(field("converged", slots.FLAG))
    point, covariance = read_optimum(content, converged)
    setup = _read_setup(content, given)
    unknowns = read_unknowns(content, setup, len(point.raw))
    roughness = float(field("roughness", slots.NUMBER))
    require_positive(roughness, "roughness", or_zero=True)
    return (
        float(field("log_likelihood", slots.NUMBER)),
        float(field("degrees_of_freedom", slots.NUMBER)),
        converged,
        field("warnings", slots.list_of(slots.TEXT)),
        Estimate(Cost(unknowns, setup, roughness), point, covariance),
    )


def _read_setup(content: dict, given: Mapping[str, Any]) -> Setup:
    """The arguments of the fit, put through the same checks as those of a new one.

    The model is read first, because the user's forces need its names to be matched with
    the saved ones. The method is then sized for the data as `fit` would size it.
    """
    is_chosen = content["method"]["type"] == _CHOSEN
    if is_chosen:
        content = content | {"method": content["method"]["method"]}
    parts: dict[str, Any] = {}
    for name, slot in _ARGUMENTS.items():
        own = given[name]
        if name in ("forces", "initial"):
            own = labelled_forces(parts["model"], own, name)
        try:
            parts[name] = decode(content[name], own, slot, name)
        except CodeNeededError as error:
            argument = "noise" if name == "data" else name
            raise CodeNeededError(
                f"{error}. Pass what you gave to fit, with `load(path, {argument}=...)`."
            ) from None
    require_consistent(Setup(**parts))
    method = parts.pop("method")
    setup = setup_without_method(**parts)
    is_bare = isinstance(method, DME | Ensemble) and not is_chosen
    if is_bare and is_exact_series(setup.data):
        # The file stands for a default that scores each gap between two rows by itself.
        by_gap = (a for a in candidates(setup, None) if not is_shared(a))
        return setup._replace(method=next(by_gap))
    return setup._replace(method=next(candidates(setup, method)))
