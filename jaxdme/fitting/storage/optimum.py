"""Reading back a fit's unknowns and its optimum, which must agree with each other."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ...likelihoods.setup import Setup
from ...quadrature.coordinate import Coordinate
from ...schedules.grouped import Grouped
from ..parameters.unknowns import Unknown, Unknowns, follow
from ..search.curvature import Minimum
from .nodes import encode, read, read_shape
from .slots import ARRAY, INTEGER, NUMBER, TEXT, list_of

# A summary repeats a label for each number in its array, so a long one could fill memory.
_LONGEST_LABEL = 10_000
# The fields of a `Minimum` that only a fit by particles stores.
MONTE_CARLO = ("value_error", "jitter")


def read_optimum(content: dict, converged: bool) -> tuple[Minimum, np.ndarray]:
    """The optimum, and the covariance of the unknowns there.

    Both are in the optimiser's coordinates, `raw`, in which each unknown's range is mapped
    to the whole line. A fit whose curvature was not measured has no Hessian.
    """
    items = content["optimum"]["items"]
    raw = read(items, "raw", ARRAY, "the optimum").astype(float)
    if raw.ndim != 1 or raw.size == 0 or np.isnan(raw).any():
        raise ValueError("its optimum is not a list of numbers")

    def array(node: dict, key: str, axes: int) -> np.ndarray:
        """A vector or a matrix, with each axis as long as `raw`."""
        value = read(node, key, ARRAY, "the optimum")
        if value.shape != raw.shape * axes:
            raise ValueError(f"its {key} does not match its optimum")
        return value.astype(float)

    covariance = array(content, "covariance", 2)
    if (np.diag(covariance) < 0).any():
        raise ValueError("its covariance has a negative variance")
    point = Minimum(
        raw=raw,
        value=float(read(items, "value", NUMBER, "the optimum")),
        gradient=array(items, "gradient", 1),
        units=array(items, "units", 1),
        hessian=None if items.get("hessian") is None else array(items, "hessian", 2),
        converged=converged,
        iterations=read(items, "iterations", INTEGER, "the optimum"),
    )
    for name in items.keys() & MONTE_CARLO:
        setattr(point, name, float(read(items, name, NUMBER, "the optimum")))
    return point, covariance


def encode_unknown(unknown: Unknown) -> dict:
    """The node of one estimated array. Only one in a `ByGroup` has the last three keys."""
    node = {key: getattr(unknown, key) for key in ("name", "label", "path", "shape")}
    node["range"] = encode(dataclasses.astuple(unknown.range))
    if unknown.levels:
        node |= {key: getattr(unknown, key) for key in ("levels", "places", "split")}
    return node


def read_unknowns(content: dict, setup: Setup, size: int) -> Unknowns:
    """The arrays of `setup` that were estimated, which must hold `size` numbers in all."""
    items = tuple(_read_unknown(node, setup) for node in content["unknowns"])
    # Two unknowns may share a path only if they are different levels of a `ByGroup`.
    taken = [(a.path, place) for a in items for place in a.places or [None]]
    if len(set(taken)) < len(taken):
        raise ValueError("it has an unknown twice")
    if sum(item.size for item in items) != size:
        raise ValueError("its unknowns do not match its optimum")
    return Unknowns(items)


def _read_unknown(node: Any, setup: Setup) -> Unknown:
    """The inverse of `encode_unknown`. Its path must lead to floats of the stated shape.

    In a `ByGroup` the array at the path has a row for each level, and the unknown is only
    the rows at `places`.
    """
    field = functools.partial(read, node, place="an unknown")
    name, label = field("name", TEXT), field("label", TEXT)
    path = tuple(field("path", list_of(TEXT | INTEGER)))
    shape = read_shape(node, "an unknown")
    *owners, value = _along(setup, path)
    levels, places, split = (), (), 0
    if "levels" in node:
        levels = tuple(field("levels", list_of(TEXT)))
        places = tuple(field("places", list_of(INTEGER)))
        split = field("split", INTEGER)
        is_inside = any(isinstance(owner, Grouped) for owner in owners)
        if not (is_inside and len(levels) == len(places) > 0 and min(places) >= 0):
            raise ValueError("the levels of an unknown do not match its ByGroup")
        value = value[np.array(places)] if np.ndim(value) else value
    if max(map(len, (name, label, *levels))) > _LONGEST_LABEL:
        raise ValueError("an unknown's name is too long")
    if not eqx.is_inexact_array(value) or np.shape(value) != shape:
        raise ValueError(f"it has no array of the stated shape at {path}")
    ends = [float(end) for end in field("range", list_of(NUMBER))]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError(f"the range of {label} is not (low, high)")
    return Unknown(name, label, path, shape, Coordinate(*ends), levels, places, split)


def _along(setup: Setup, path: tuple) -> list:
    """The objects that `path` passes through, from `setup` to the one at its end.

    It may pass only through stored fields, since reading a property would run code. Of
    the data it may reach only the noise, and it may not reach the method.
    """
    is_allowed = path[:1] in [("model",), ("forces",), ("initial",)]
    is_allowed |= path[:2] == ("data", "noise")
    nodes: list = [setup]
    for key in path:
        if not is_allowed or key not in _stored_keys(nodes[-1]):
            raise ValueError(f"it has no array at {path}")
        nodes.append(follow(nodes[-1], (key,)))
    return nodes


def _stored_keys(node: Any) -> Any:
    """The keys, indices or attributes under which `node` stores something."""
    if isinstance(node, Mapping):
        return node.keys()
    if isinstance(node, tuple | list):
        return [*range(len(node)), *getattr(node, "_fields", ())]
    if dataclasses.is_dataclass(node):
        return [field.name for field in dataclasses.fields(node)]
    return () if eqx.is_array(node) else getattr(node, "__dict__", ())
