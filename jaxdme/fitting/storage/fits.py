"""What a saved fit consists of."""

import contextlib
import dataclasses
import json
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..._core.checks import require_positive
from ..._core.text import printable
from ...data.rows import is_exact_series
from ...likelihoods.evaluate import evaluate
from ...likelihoods.setup import Setup, setup_without_method
from ...methods import DME, Ensemble
from ...methods.forcing import labelled_forces
from ...methods.matrices import is_shared
from ...policy.likelihoods import candidates
from ..search.estimate import Estimate
from ..search.objective import Cost
from .document import damaged, read_document, write_document
from .kinds import behind_the_default
from .nodes import CodeNeededError, decode, encode, read
from .optimum import read_optimum, read_unknowns
from .sizes import require_consistent, unusual_work
from .slots import (
    DATA,
    FLAG,
    FORCES,
    LAW,
    METHOD,
    MODEL,
    NOTHING,
    NUMBER,
    TEXT,
    entry,
    list_of,
)

_OPTIMUM = ("raw", "value", "gradient", "units", "hessian", "iterations")
# What a file with a valid checksum but impossible contents can cause.
_NONSENSE = (ArithmeticError, AttributeError, LookupError, TypeError)
# Marks a DME that scores an exact series. A bare one there stands for the default.
_CHOSEN = "ChosenDME"
_ARGUMENTS = {
    "model": MODEL,
    "forces": FORCES,
    "data": DATA,
    "initial": FORCES | LAW | NOTHING,
    "method": METHOD,
}


def store(
    path: str | Path,
    log_likelihood: float,
    degrees_of_freedom: float,
    converged: bool,
    cautions: list[str],
    fit: Estimate,
) -> None:
    """Write the fields of a `Fit`."""
    setup = fit.cost.setup
    chosen = is_exact_series(setup.data) and isinstance(setup.method, DME)
    unknowns = [
        {"name": a.name, "label": a.label, "path": a.path, "shape": a.shape}
        | {"range": encode(dataclasses.astuple(a.range))}
        | (
            {"levels": a.levels, "places": a.places, "split": a.split}
            if a.levels
            else {}
        )
        for a in fit.cost.unknowns.items
    ]
    content = {
        "estimates": fit.cost.unknowns.by_name(fit.values()),
        "standard_errors": fit.cost.unknowns.by_name(fit.standard_errors()),
        "log_likelihood": log_likelihood,
        "degrees_of_freedom": degrees_of_freedom,
        "converged": bool(converged),
        "warnings": cautions,
        "roughness": float(fit.cost.roughness),
        "covariance": fit.covariance,
        "optimum": {name: getattr(fit.point, name) for name in _OPTIMUM},
    } | _as_stored(setup)._asdict()
    encoded = {name: encode(value) for name, value in content.items()}
    if chosen:
        encoded["method"] = {"type": _CHOSEN, "method": encoded["method"]}
    write_document(path, encoded | {"unknowns": unknowns})


def restore(path: str | Path, given: Mapping[str, Any]) -> tuple:
    """The fields of a `Fit`. `given` has the user's own code, by argument."""
    content = read_document(path)
    with _explained(path, has_code=False):
        arguments = [entry(content, name, "the fit") for name in given]
        has_code = '"type": "own"' in json.dumps(arguments)
    with _explained(path, has_code):
        fields = _fields(content, given)
    saved, *_, (cost, _, _) = fields
    model = given["model"]
    if model is not None and type(model) is not type(cost.setup.model):
        raise ValueError(
            f"{path} is a fit of the built-in {type(cost.setup.model).__name__}, not of "
            f"{type(model).__name__}. Load it without `model`."
        )
    if has_code:
        with _explained(path, has_code):
            doubt = _doubt_about_code(path, cost.setup, saved)
        if doubt:
            warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return fields


@contextlib.contextmanager
def _explained(path: str | Path, has_code: bool) -> Iterator[None]:
    """Turn whatever impossible contents cause into one `ValueError`."""
    try:
        yield
    except CodeNeededError as error:
        raise ValueError(f"Cannot load {path}. {printable(error)}") from None
    except RecursionError:
        raise damaged(path, "it is nested too deeply") from None
    except (ValueError, *_NONSENSE) as error:
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        why = printable(f"{kind}{error!s:.200}")
        if has_code:
            raise ValueError(
                f"{path} is damaged, or does not suit the code passed in ({why}). "
                "Pass what you gave to `fit`, or restore a copy."
            ) from error
        raise damaged(path, why) from None


def _doubt_about_code(path: str | Path, setup: Setup, saved: float) -> str | None:
    """Names and shapes cannot show that a user's code has changed since."""
    if reason := unusual_work(_as_stored(setup)):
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


def _fields(content: dict, given: Mapping[str, Any]) -> tuple:
    converged = bool(read(content, "converged", FLAG, "the fit"))
    point, covariance = read_optimum(content, converged)
    setup = _setup(content, given)
    unknowns = read_unknowns(content, setup, len(point.raw))
    roughness = float(read(content, "roughness", NUMBER, "the fit"))
    require_positive(roughness, "roughness", or_zero=True)
    return (
        float(read(content, "log_likelihood", NUMBER, "the fit")),
        float(read(content, "degrees_of_freedom", NUMBER, "the fit")),
        converged,
        read(content, "warnings", list_of(TEXT), "the fit"),
        Estimate(Cost(unknowns, setup, roughness), point, covariance),
    )


def _setup(content: dict, given: Mapping[str, Any]) -> Setup:
    method = entry(content, "method", "the fit")
    chosen = entry(method, "type", "method") == _CHOSEN
    if chosen:
        content = content | {"method": entry(method, "method", "method")}
    parts: dict[str, Any] = {}
    for name, slot in _ARGUMENTS.items():
        own = given.get(name)
        if name in ("forces", "initial"):
            own = labelled_forces(parts["model"], own, name)
        try:
            parts[name] = decode(entry(content, name, "the fit"), own, slot, name)
        except CodeNeededError as error:
            argument = "noise" if name == "data" else name
            raise CodeNeededError(
                f"{error}. Pass what you gave to `fit`: load(path, {argument}=...)."
            ) from None
    require_consistent(Setup(**parts))
    method = parts.pop("method")
    setup = setup_without_method(**parts)
    if (
        is_exact_series(setup.data)
        and isinstance(method, DME | Ensemble)
        and not chosen
    ):
        by_gap = (a for a in candidates(setup, None) if not is_shared(a))
        return setup._replace(method=next(by_gap))
    return setup._replace(method=next(candidates(setup, method)))


def _as_stored(setup: Setup) -> Setup:
    return setup._replace(method=behind_the_default(setup.method))
