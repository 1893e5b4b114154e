"""Reading back a fit's unknowns and its optimum, which must agree with each other."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ...likelihoods.setup import Setup
from ...quadrature.coordinate import Coordinate
from ...schedules.grouped import Grouped
from ..parameters.unknowns import Unknown, Unknowns, follow
from ..search.curvature import Minimum
from .arrays import decode_shape
from .nodes import read
from .slots import ARRAY, INTEGER, NUMBER, TEXT, entry, list_of

# A summary repeats a label for each number in its array.
_LONGEST_LABEL = 10_000


def read_optimum(content: dict, converged: bool) -> tuple[Minimum, np.ndarray]:
    """The optimum and its covariance."""
    items = entry(entry(content, "optimum", "the fit"), "items", "the optimum")
    raw = read(items, "raw", ARRAY, "the optimum").astype(float)
    if raw.ndim != 1 or raw.size == 0 or np.isnan(raw).any():
        raise ValueError("its optimum is not a list of numbers")

    def array(node: dict, key: str, axes: int) -> np.ndarray:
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
    return point, covariance


def read_unknowns(content: dict, setup: Setup, size: int) -> Unknowns:
    """`size` is how many numbers the optimum has."""
    nodes = entry(content, "unknowns", "the fit")
    if not isinstance(nodes, list):
        raise ValueError("its unknowns are not a list")
    items = tuple(_unknown(node, setup) for node in nodes)
    taken = [(a.path, place) for a in items for place in a.places or [None]]
    if len(set(taken)) < len(taken):
        raise ValueError("it has an unknown twice")
    if sum(item.size for item in items) != size:
        raise ValueError("its unknowns do not match its optimum")
    return Unknowns(items)


def _unknown(node: Any, setup: Setup) -> Unknown:
    name = read(node, "name", TEXT, "an unknown")
    label = read(node, "label", TEXT, "an unknown")
    if max(len(name), len(label)) > _LONGEST_LABEL:
        raise ValueError("an unknown's name is too long")
    path = tuple(read(node, "path", list_of(TEXT | INTEGER), "an unknown"))
    shape = decode_shape(entry(node, "shape", "an unknown"), "an unknown")
    value = _stored_at(setup, path)
    levels: Any = _levels(node, setup, path) if "levels" in node else ()
    if levels and np.ndim(value):
        value = value[np.array(levels[1])]
    if not eqx.is_inexact_array(value) or np.shape(value) != shape:
        raise ValueError(f"it has no array of the stated shape at {path}")
    ends = read(node, "range", list_of(NUMBER), "an unknown")
    if len(ends) != 2 or not float(ends[0]) < float(ends[1]):
        raise ValueError(f"the range of {label} is not (low, high)")
    return Unknown(name, label, path, shape, Coordinate(*map(float, ends)), *levels)


def _levels(node: dict, setup: Setup, path: tuple) -> tuple[tuple, tuple, int]:
    """For an unknown in a `ByGroup`."""
    levels = tuple(read(node, "levels", list_of(TEXT), "an unknown"))
    places = tuple(read(node, "places", list_of(INTEGER), "an unknown"))
    owners = [_stored_at(setup, path[:depth]) for depth in range(1, len(path))]
    is_inside = any(isinstance(owner, Grouped) for owner in owners)
    if not (is_inside and levels and len(levels) == len(places) and min(places) >= 0):
        raise ValueError("the levels of an unknown do not match its ByGroup")
    if max(map(len, levels)) > _LONGEST_LABEL:
        raise ValueError("an unknown's name is too long")
    return levels, places, read(node, "split", INTEGER, "an unknown")


def _stored_at(setup: Setup, path: tuple) -> Any:
    """None unless `path` passes through stored fields alone. A property would run code."""
    can_be_free = path[:1] in [("model",), ("forces",), ("initial",)]
    if not can_be_free and path[:2] != ("data", "noise"):
        return None
    node: Any = setup
    for key in path:
        if key not in _keys(node):
            return None
        node = follow(node, (key,))
    return node


def _keys(node: Any) -> Any:
    if isinstance(node, Mapping):
        return node.keys()
    if isinstance(node, tuple | list):
        return [*range(len(node)), *getattr(node, "_fields", ())]
    if dataclasses.is_dataclass(node):
        return [field.name for field in dataclasses.fields(node)]
    return () if eqx.is_array(node) else getattr(node, "__dict__", ())
