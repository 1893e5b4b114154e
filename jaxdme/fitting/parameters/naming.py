"""From the names in `free` to the arrays that they stand for.

A name such as "r[north].time" is read in three steps. Its root, "r", gives a node of the
setup. The rest of the name leads down from there. Every adjustable array under the node
that it reaches is then free. On the way, an `Unknown` with no shape marks each node.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._core.checks import suggest
from ...data.noise import Noise, fields_of
from ...data.variables import parts_of
from ...laws import Beta, Law, Point
from ...laws.normal import ranges_of
from ...methods.problem import OwnStationaryLaw
from ...processes.parameters import numeric_fields
from ...quadrature.coordinate import LINE, POSITIVE, Coordinate
from ...schedules import Random, Schedule
from ...schedules.grouped import Grouped, for_any_group
from ...schedules.stacked import Stacked
from .unknowns import Bounds, Path, Unknown, Unknowns, follow

# For each name that `free` can begin with: where it leads, and the range of its values.
_Roots = dict[str, tuple[Path, Coordinate]]


def find_unknowns(
    tree: Any, free: Iterable[str] | str | None, bounds: Bounds | None
) -> Unknowns:
    """What `free` names in `tree`, which has a model, forces, a start and perhaps data.

    With no `free`, every force is free. `bounds` narrow the range that each has anyway.
    """
    roots = _roots(tree)
    if free is None:
        free = list(tree.forces) if isinstance(tree.forces, Mapping) else ["forces"]
    names = [free] if isinstance(free, str) else list(free)
    if not names:
        raise ValueError(f"`free` is empty. Name some of {', '.join(roots)}.")
    items = [item for name in names for item in _named(tree, roots, name)]
    taken = set()
    for item in items:
        own = {(item.path, place) for place in item.places or [None]}
        if own & taken:
            raise ValueError(f"{item.label} is named twice in free. Remove one.")
        taken |= own
    for name, pair in (bounds or {}).items():
        if not any(name in (item.name, item.label) for item in items):
            raise ValueError(
                f"bounds names {name!r}, which is not free. {suggest(name, names)}"
            )
        items = [_bounded(item, name, *pair) for item in items]
    return Unknowns(tuple(items))


def _bounded(item: Unknown, name: str, low: Any, high: Any) -> Unknown:
    """`item` with its range narrowed to the user's bounds, if `name` refers to it."""
    if name not in (item.name, item.label):
        return item
    start = item.range.low if low is None else max(item.range.low, float(low))
    stop = item.range.high if high is None else min(item.range.high, float(high))
    if not start < stop:
        raise ValueError(
            f"The bounds {(low, high)} leave {name} no allowed value. Widen them."
        )
    return replace(item, range=Coordinate(start, stop))


def _roots(tree: Any) -> _Roots:
    """The fields of the noise and the model, the forces, and the start."""
    ranges = tree.model.parameter_ranges()
    noise = getattr(getattr(tree, "data", None), "noise", None)
    roots = {} if noise is None else _roots_of_noise(noise)
    for name in numeric_fields(tree.model):
        roots[name] = ("model", name), ranges.get(name, LINE)
    for prefix, part in (("", "forces"), ("initial.", "initial")):
        given = getattr(tree, part)
        kind = for_any_group(given)
        if isinstance(given, Mapping):
            for name in given:
                roots[prefix + name] = (part, name), ranges.get(name, LINE)
        elif isinstance(kind, Point):
            # An array has one range, so variables whose domains differ get the line.
            first, *others = set(ranges_of(np.reshape(tree.model.domain, (-1, 2))))
            path = (part, "x") if isinstance(given, Point) else (part,)
            roots["initial"] = roots["initial.x"] = path, LINE if others else first
        elif isinstance(kind, Beta):
            roots["initial"] = (part,), POSITIVE
        elif given is not None and not isinstance(kind, Law | OwnStationaryLaw):
            roots[part] = (part,), LINE
    return roots


def _roots_of_noise(noise: Noise) -> _Roots:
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


def _named(tree: Any, roots: _Roots, name: str) -> list[Unknown]:
    """The unknowns that one name frees."""
    if name == "initial" and isinstance(tree.initial, Mapping):
        parts = [_named(tree, roots, f"initial.{key}") for key in tree.initial]
        return [replace(item, name=name) for part in parts for item in part]
    prefixes = [a for a in roots if name == a or name.startswith((f"{a}.", f"{a}["))]
    if not prefixes:
        raise ValueError(
            f"`free` names {name!r}, which is unknown. {suggest(name, roots)}"
        )
    root = max(prefixes, key=len)
    path, allowed = roots[root]
    items = _walk(tree, Unknown(name, root, path, (), allowed), name[len(root) :])
    if not items:
        raise ValueError(
            f"{name} has no numbers to estimate. A Function needs an Equinox module with "
            "array fields for that."
        )
    return items


def _walk(tree: Any, at: Unknown, rest: str) -> list[Unknown]:
    """Follow the `rest` of a name, which has fields after dots and a level in brackets."""
    if not rest:
        return _arrays_under(tree, at)
    node = follow(tree, at.path)
    named = f"`free` names {at.name!r}, but"
    if isinstance(node, Grouped) and rest.startswith("["):
        for kind in _kinds(node, at):
            for i, level in enumerate(kind.levels):
                if f"{rest}.".startswith(f"[{level}]."):
                    one = replace(kind, levels=(level,), places=(i,))
                    return _walk(tree, one, rest[len(level) + 2 :])
        levels = [level for kind in _kinds(node, at) for level in kind.levels][:30]
        raise ValueError(f"{named} there is no such level. {suggest(rest, levels)}")
    if rest.startswith("["):
        raise ValueError(
            f"{named} {at.label} is not a ByGroup. Make it one, or free {at.label} alone."
        )
    key = re.split(r"[.\[]", rest[1:])[0]
    if isinstance(node, Grouped):
        # The field is freed in those levels that have it. If none has, that is an error.
        kinds = _kinds(node, at)
        having = [kind for kind in kinds if key in _children(follow(tree, kind.path))]
        return [item for kind in having or kinds for item in _walk(tree, kind, rest)]
    if key not in (choices := _children(node)):
        hint = suggest(key, choices) if choices else "It is a plain number."
        raise ValueError(f"{named} there is no {key!r} there. {hint}")
    inner = _inside(tree, at, int(key) if key.isdigit() else key)
    return _walk(tree, inner, rest[1 + len(key) :])


def _arrays_under(tree: Any, at: Unknown) -> list[Unknown]:
    """The arrays that freeing a node frees. A schedule keeps its times and its period."""
    node = follow(tree, at.path)
    if eqx.is_inexact_array(node) or isinstance(node, float | int):
        return _shaped(at, np.shape(node))
    if isinstance(node, Grouped):
        inner = _kinds(node, at)
    elif isinstance(node, Schedule):
        keys = _children(node) if node.adjustable is None else node.adjustable
        inner = [_inside(tree, at, key) for key in keys]
    elif isinstance(node, tuple) and any(isinstance(part, Schedule) for part in node):
        inner = [_inside(tree, at, i) for i in range(len(node))]
    else:  # Any other pytree, such as a network, has all its float arrays freed.
        leaves = jax.tree.leaves_with_path(node)
        paths = [map(_key, keys) for keys, a in leaves if eqx.is_inexact_array(a)]
        inner = [_inside(tree, at, *path) for path in paths]
    return [item for one in inner for item in _arrays_under(tree, one)]


def _shaped(at: Unknown, shape: tuple[int, ...]) -> list[Unknown]:
    """The unknowns for an array of this shape, of which `at` may free only some levels."""
    if not at.levels:
        return [replace(at, shape=shape)]
    if not at.is_time:
        return [replace(at, shape=(len(at.levels), *shape[1:]))]
    # The times of one schedule are kept in order, so each level's are an unknown.
    return [
        replace(at, shape=(1, *shape[1:]), levels=(level,), places=(i,))
        for level, i in zip(at.levels, at.places, strict=True)
    ]


def _kinds(node: Grouped, at: Unknown) -> list[Unknown]:
    """A mark for each kind in a `ByGroup`. A kind stacks the levels of one structure."""
    return [
        replace(
            at,
            path=(*at.path, "kinds", i),
            levels=tuple(map(str, names)),
            places=tuple(range(len(names))),
            split=len(at.label),
        )
        for i, names in enumerate(node.names)
    ]


def _inside(tree: Any, at: Unknown, *keys: str | int) -> Unknown:
    """The mark that `keys` lead to from `at`.

    A parameter's range also holds for the levels of its schedule, but not for other
    fields, such as a time or a slope.
    """
    for key in keys:
        node = follow(tree, at.path)
        at = replace(at, path=(*at.path, key))
        if not isinstance(node, Point | Stacked):
            is_level = isinstance(node, tuple) or key in getattr(node, "levels", ())
            allowed = POSITIVE if key == "period" else at.range if is_level else LINE
            if isinstance(node, Random) and (
                key == "sd" or (node.log and not at.range.low >= 0)
            ):
                allowed = POSITIVE
            at = replace(at, label=f"{at.label}.{key}", range=allowed)
    return at


def _children(node: Any) -> list[str]:
    """The fields or indices of a node that a name can go on to."""
    if dataclasses.is_dataclass(node):
        fields = [f for f in dataclasses.fields(node) if not f.metadata.get("static")]
        return [field.name for field in fields if field.name != "_snapshot"]
    return [str(i) for i in range(len(node))] if isinstance(node, tuple | list) else []


def _key(entry: Any) -> str | int:
    """The field, index or key in one entry of a JAX key path."""
    return next(getattr(entry, k) for k in ("name", "idx", "key") if hasattr(entry, k))
