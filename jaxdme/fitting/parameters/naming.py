"""From the names in `free` to the arrays that they stand for."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._core.checks import suggest
from ...data.noise import Noise, fields_of
from ...data.variables import parts_of
from ...laws import Law, Point
from ...laws.normal import ranges_of
from ...methods.problem import OwnStationaryLaw
from ...processes import Process
from ...processes.parameters import numeric_fields
from ...quadrature.coordinate import LINE, POSITIVE, Coordinate
from ...schedules import Schedule
from ...schedules.grouped import Grouped, for_any_group
from ...schedules.stacked import Stacked
from .unknowns import Bounds, Path, Unknown, Unknowns, follow


class _Place(NamedTuple):
    """Where a name has led so far."""

    path: Path
    label: str
    range: Coordinate
    levels: tuple[str, ...] = ()
    places: tuple[int, ...] = ()
    split: int = 0


def find_unknowns(
    tree: Any, free: Iterable[str] | str | None, bounds: Bounds | None
) -> Unknowns:
    """`tree` has a model, forces, an initial state and perhaps data."""
    roots = _roots(tree)
    if free is None:
        free = list(tree.forces) if isinstance(tree.forces, Mapping) else ["forces"]
    names = [free] if isinstance(free, str) else list(free)
    if not names:
        raise ValueError(f"`free` is empty. Name some of {', '.join(roots)}.")
    items = [item for name in names for item in _expand(tree, roots, name)]
    taken = set()
    for item in items:
        own = {(item.path, place) for place in item.places or [None]}
        if own & taken:
            raise ValueError(f"{item.label} is named twice in free. Remove one.")
        taken |= own
    for name, (low, high) in (bounds or {}).items():
        chosen = [i for i, a in enumerate(items) if name in (a.name, a.label)]
        if not chosen:
            raise ValueError(
                f"bounds names {name!r}, which is not free. {suggest(name, names)}"
            )
        for i in chosen:
            own = items[i].range
            start = own.low if low is None else max(own.low, float(low))
            stop = own.high if high is None else min(own.high, float(high))
            if not start < stop:
                raise ValueError(
                    f"The bounds {(low, high)} leave {name} no allowed value. Widen them."
                )
            items[i] = dataclasses.replace(items[i], range=Coordinate(start, stop))
    return Unknowns(tuple(items))


def _roots(tree: Any) -> dict[str, tuple[Path, Coordinate]]:
    """Everything that `free` can name, where it is, and the range of its values."""
    model: Process = tree.model
    ranges = model.parameter_ranges()
    roots: dict[str, tuple[Path, Coordinate]] = {}
    if (noise := getattr(getattr(tree, "data", None), "noise", None)) is not None:
        roots |= _roots_of_noise(noise)
    for name in numeric_fields(model):
        roots[name] = ("model", name), ranges.get(name, LINE)
    for prefix, part in (("", "forces"), ("initial.", "initial")):
        given = getattr(tree, part)
        if isinstance(given, Mapping):
            for name in given:
                roots[prefix + name] = (part, name), ranges.get(name, LINE)
        elif isinstance(for_any_group(given), Point):
            first, *others = set(ranges_of(np.reshape(model.domain, (-1, 2))))
            domain = LINE if others else first
            path = (part, "x") if isinstance(given, Point) else (part,)
            roots["initial"] = roots["initial.x"] = path, domain
        elif given is not None and not isinstance(
            for_any_group(given), Law | OwnStationaryLaw
        ):
            roots[part] = (part,), LINE
    return roots


def _roots_of_noise(noise: Noise) -> dict[str, tuple[Path, Coordinate]]:
    """In a list of noises a field is "noise.0.sd", and "sd" too if no other has one."""
    roots = {}
    parts = parts_of(noise)
    for i, part in enumerate(parts):
        path = ("data", "noise") if part is noise else ("data", "noise", "parts", i)
        for name in fields_of(part).keys() - part.fixed:
            root = (*path, name), POSITIVE if name in part.positive else LINE
            roots[f"noise.{name}" if part is noise else f"noise.{i}.{name}"] = root
            if sum(name in fields_of(a) for a in parts) == 1:
                roots[name] = root
    return roots


def _expand(tree: Any, roots: dict, name: str) -> list[Unknown]:
    if name == "initial" and isinstance(tree.initial, Mapping):
        parts = [
            a for key in tree.initial for a in _expand(tree, roots, f"initial.{key}")
        ]
        return [dataclasses.replace(item, name=name) for item in parts]
    prefixes = [a for a in roots if name == a or name.startswith((f"{a}.", f"{a}["))]
    root = max(prefixes, key=len, default=None)
    if root is None:
        raise ValueError(
            f"`free` names {name!r}, which is unknown. {suggest(name, roots)}"
        )
    base, allowed = roots[root]
    named = _walk(tree, _Place(base, root, allowed), name[len(root) :], name)
    items = [
        item
        for place in named
        for leaf in _leaves(tree, place)
        for item in _unknowns(tree, name, leaf)
    ]
    if not items:
        raise ValueError(
            f"{name} has no numbers to estimate. A Function needs an Equinox module with "
            "array fields for that."
        )
    return items


def _walk(tree: Any, place: _Place, rest: str, name: str) -> list[_Place]:
    """Follow the `rest` of a name: fields after a dot, and a level in brackets."""
    if not rest:
        return [place]
    node = follow(tree, place.path)
    if isinstance(node, Grouped):
        kinds = list(_kinds(node, place))
        if rest.startswith("["):
            return _walk_into_level(tree, kinds, rest, name)
        key = rest.split(".")[1]
        having = [a for a in kinds if key in _children(follow(tree, a.path))]
        return [a for kind in having or kinds for a in _walk(tree, kind, rest, name)]
    if rest.startswith("["):
        raise ValueError(
            f"`free` names {name!r}, but {place.label} is not a ByGroup. "
            f"Make it one, or free {place.label} alone."
        )
    key = re.split(r"[.\[]", rest[1:])[0]
    choices = _children(node)
    if key not in choices:
        problem = suggest(key, choices) if choices else "It is a plain number."
        raise ValueError(
            f"`free` names {name!r}, but there is no {key!r} there. {problem}"
        )
    inner = _inside(node, place, int(key) if key.isdigit() else key)
    return _walk(tree, inner, rest[1 + len(key) :], name)


def _walk_into_level(
    tree: Any, kinds: list[_Place], rest: str, name: str
) -> list[_Place]:
    for kind in kinds:
        for i, level in enumerate(kind.levels):
            if f"{rest}.".startswith(f"[{level}]."):
                one = kind._replace(levels=(level,), places=(i,))
                return _walk(tree, one, rest[len(level) + 2 :], name)
    levels = [level for kind in kinds for level in kind.levels][:30]
    raise ValueError(
        f"`free` names {name!r}, but there is no such level. {suggest(rest, levels)}"
    )


def _kinds(node: Grouped, place: _Place) -> Iterator[_Place]:
    for i, names in enumerate(node.names):
        yield place._replace(
            path=(*place.path, "kinds", i),
            levels=tuple(map(str, names)),
            places=tuple(range(len(names))),
            split=len(place.label),
        )


def _inside(node: Any, place: _Place, key: str | int) -> _Place:
    """A parameter's range also holds for the levels of its schedule, not other fields."""
    path = (*place.path, key)
    if isinstance(node, Point | Stacked):
        return place._replace(path=path)
    is_level = isinstance(node, tuple) or key in getattr(node, "levels", ())
    allowed = place.range if is_level else LINE
    allowed = POSITIVE if key == "period" else allowed
    return place._replace(path=path, label=f"{place.label}.{key}", range=allowed)


def _unknowns(tree: Any, name: str, leaf: _Place) -> list[Unknown]:
    shape = np.shape(follow(tree, leaf.path))
    if not leaf.levels:
        return [Unknown(name, leaf.label, leaf.path, shape, leaf.range)]
    shape = (len(leaf.levels), *shape[1:])
    whole = Unknown(name, leaf.label, leaf.path, shape, *leaf[2:])
    if not whole.is_time:
        return [whole]
    # The times of one schedule are kept in order, so each level's are an unknown.
    return [
        dataclasses.replace(whole, shape=(1, *shape[1:]), levels=(level,), places=(i,))
        for level, i in zip(leaf.levels, leaf.places, strict=True)
    ]


def _children(node: Any) -> list[str]:
    if dataclasses.is_dataclass(node):
        return [
            f.name
            for f in dataclasses.fields(node)
            if not f.metadata.get("static") and f.name != "_snapshot"
        ]
    return [str(i) for i in range(len(node))] if isinstance(node, tuple | list) else []


def _leaves(tree: Any, place: _Place) -> list[_Place]:
    """The arrays that freeing a place frees. A schedule keeps its times and period."""
    node = follow(tree, place.path)
    if eqx.is_inexact_array(node) or isinstance(node, float | int):
        return [place]
    if isinstance(node, Grouped):
        inner = list(_kinds(node, place))
    elif isinstance(node, Schedule):
        keys = _children(node) if node.adjustable is None else node.adjustable
        inner = [_inside(node, place, key) for key in keys]
    elif isinstance(node, tuple) and any(isinstance(part, Schedule) for part in node):
        inner = [_inside(node, place, i) for i in range(len(node))]
    else:
        flat = jax.tree_util.tree_leaves_with_path(node)
        paths = [keys for keys, a in flat if eqx.is_inexact_array(a)]
        return [_along(tree, place, map(_key, keys)) for keys in paths]
    return [leaf for one in inner for leaf in _leaves(tree, one)]


def _along(tree: Any, place: _Place, keys: Iterable[str | int]) -> _Place:
    for key in keys:
        place = _inside(follow(tree, place.path), place, key)
    return place


def _key(entry: Any) -> str | int:
    return next(getattr(entry, k) for k in ("name", "idx", "key") if hasattr(entry, k))
