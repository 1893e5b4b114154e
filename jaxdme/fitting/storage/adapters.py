"""For the classes in `kinds.py` that a file does not describe by their own arguments.

There are three sorts of function here: those that build an object from what is stored,
those that check a law's arrays, and those that give the shape of a schedule's value.
A `ValueError` from any of them is shown as the reason why a file is damaged.
"""

import math
from typing import Any

import jax
import numpy as np

from ... import methods, models, schedules
from ..._core.arrays import as_float
from ..._core.trees import replaced
from ...data import TimeSeries
from ...families.many.covariances import AllPairs, Sums
from ...families.many.islands import IslandsLaw
from ...laws import Point
from ...laws.mixture import Mixture, member_of, size_of, stacked_by_form
from ...methods.dme.corrected import CorrectedLaw
from ...methods.dme.integrator import from_name
from ...methods.matrices.law import NodeLaw
from ...methods.matrices.method import MOST_NODES
from ...methods.matrices.product.law import ProductLaw
from ...methods.matrices.spacing import SPACINGS, Spacing
from ...processes import Interval
from ...processes.migration import MOST_ISLANDS
from ...schedules.base import OPERATIONS, is_schedule
from ...schedules.grouped import as_given
from ...schedules.stacked import Stacked

# The shape of a value, or None where it comes from a user's code and is not known.
Shape = tuple[int, ...] | None

# Small arrays along different axes could otherwise broadcast to a vast one.
_MOST_BROADCAST = 10_000
# DME's order is at most 30, and a correction's cost grows as a power of it.
_MOST_COEFFICIENTS = 64


def metapopulation(migration: Any, links: Any, count: int, **fields: Any) -> Any:
    """A dense matrix of migration is stored whole, with no `links`.

    A sparse one is stored as the vector of its rates. `links` then has the row and the
    column of each rate, and `count` is the number of islands.
    """
    if links is not None:
        is_sound = links.dtype.kind == "i" and links.shape == (*migration.shape, 2)
        if not (is_sound and 0 < count <= MOST_ISLANDS):
            raise ValueError("its links are not a row and a column for each rate")
        from scipy import sparse

        migration = sparse.coo_array((migration, links.T), (count, count))
    return models.Metapopulation(migration, **fields)


def stacked(parts: dict) -> Stacked:
    """A list with a number or a schedule for each island. The keys only give the order."""
    return Stacked(tuple(a if is_schedule(a) else as_float(a) for a in parts.values()))


def arithmetic(operation: str, left: Any, right: Any) -> Any:
    """Two plain arrays are refused, since their product would be computed here and now."""
    if operation not in OPERATIONS:
        raise ValueError(f"there is no operation {operation!r:.40}")
    if not (is_schedule(left) or is_schedule(right)):
        raise ValueError("neither operand of an Arithmetic is a schedule")
    return OPERATIONS[operation](left, right)


def by_group(levels: list, values: dict, by: list | None) -> schedules.ByGroup:
    """`values` are in the order of `levels`, and `by` is a list of (group, level)."""
    named = dict(zip(map(_label, levels), values.values(), strict=True))
    return schedules.ByGroup(named, None if by is None else dict(map(_label, by)))


def values_by_level(grouped: Any) -> dict:
    """The values of a `ByGroup`, under keys that are text, as JSON needs.

    Loading finds the user's own code for a level by its key.
    """
    given = as_given(grouped)
    if given.names is None:
        return _ForEveryLevel({"": given.entries[0]})
    return dict(zip(map(_key, given.names), given.entries, strict=True))


class _ForEveryLevel(dict):
    """The values of a `ByGroup` that was given only one, which serves every saved level."""

    def get(self, key: Any, default: Any = None) -> Any:
        return self[""]


def _key(level: Any) -> str:
    """Text that is the same for a label and for its saved copy."""
    if isinstance(level, tuple):
        return repr([_key(part) for part in level])
    return repr(level.item() if isinstance(level, np.generic) else level)


def _label(value: Any) -> Any:
    """A label as it was given. JSON has turned any tuple in it into a list."""
    return tuple(map(_label, value)) if isinstance(value, list) else value


def series(group: list | None, **arguments: Any) -> TimeSeries:
    """The labels go into an array of objects, so that NumPy keeps each tuple whole."""
    labels = None if group is None else np.fromiter(map(_label, group), object)
    return TimeSeries(group=labels, **arguments)


def dme(solver: Any = None, adjoint: Any = None, **settings: Any) -> methods.DME:
    """A solver and an adjoint of diffrax are stored by their names."""
    return methods.DME(**settings, solver=from_name(solver), adjoint=from_name(adjoint))


def ensemble(key: Any, generator: str, **settings: Any) -> methods.Ensemble:
    """A random key is stored as its integers and the name of its generator."""
    return methods.Ensemble(jax.random.wrap_key_data(key, impl=generator), **settings)


def matrices(is_free: Any, follow: Any = None, **settings: Any) -> Any:
    """`is_free`, whether the method may refine itself, is no argument of its class."""
    follow = None if follow is None else bool(follow)
    method = methods.TransitionMatrices(**settings, follow=follow)
    return replaced(method, is_free=bool(is_free))


def path_integral(nodes: Any, is_free: Any) -> Any:
    """As `matrices`, for the path integral."""
    return replaced(methods.PathIntegral(nodes), is_free=bool(is_free))


def as_floats(arrays: dict) -> dict:
    """The arguments for a class that does not convert them to JAX's floats itself."""
    return {name: as_float(array) for name, array in arrays.items()}


def stationary_law(model: Any, eta: Any, coefficients: Any = None) -> Any:
    """A law in the family of `model`, times a polynomial if there are `coefficients`."""
    require_sound(eta.shape == (len(model.force_names),))
    if coefficients is None:
        return model.stationary_family().law(as_float(eta))
    is_short = coefficients.ndim == 1 and coefficients.size <= _MOST_COEFFICIENTS
    require_sound(is_short and isinstance(model, models.Diffusion))
    return CorrectedLaw(model.stationary_family(), *map(as_float, (eta, coefficients)))


def islands_law(gamma: Any, shared: Any, has_pairs: Any, **arrays: Any) -> IslandsLaw:
    """The law of a metapopulation: each island's three forces, mean and variance.

    `shared` has the covariances between islands. If `has_pairs` it has every pair's, and
    otherwise only each island's with sums over the others.
    """
    form = AllPairs if has_pairs else Sums
    count = arrays["means"].size
    shapes = [shared.shape, *(arrays[a].shape for a in ("eta", "means", "variances"))]
    require_sound(shapes == [form.shape(count), (count, 3), (count,), (count,)])
    family = models.Island(gamma).stationary_family()
    return IslandsLaw(family=family, shared=form(as_float(shared)), **as_floats(arrays))


def node_law(kind: str, domain: Any, knee: Any, absorbs: Any, **arrays: Any) -> NodeLaw:
    """A law on the nodes of `TransitionMatrices`, with one of `masses` at each.

    `kind`, `domain` and `knee` are the fields of its `Spacing`. The other arrays have an
    entry for each end of the domain.
    """
    pairs = [domain, absorbs, *(arrays[name] for name in ("span", "held", "powers"))]
    require_sound(all(pair.shape == (2,) for pair in pairs))
    masses = arrays["masses"]
    require_sound(masses.ndim == 1 and 8 <= masses.size <= MOST_NODES)
    if kind not in SPACINGS:
        raise ValueError(f"there is no spacing {kind!r:.40}")
    spacing = Spacing(kind, Interval(*domain), None if knee is None else as_float(knee))
    return NodeLaw(spacing, absorbs=absorbs.astype(bool), **as_floats(arrays))


def product_law(masses: Any, parts: dict) -> Any:
    """A law on a product of nodes, with the law of each variable among its `parts`."""
    laws = tuple(parts.values())
    require_sound(all(isinstance(law, NodeLaw) for law in laws))
    require_sound(masses.shape == tuple(law.masses.size for law in laws))
    return ProductLaw(as_float(masses), laws)


def point(x: Any) -> Point:
    """A `Random` as a start is held as a `Point` at that."""
    return replaced(Point(0.0), x=x) if isinstance(x, schedules.Random) else Point(x)


def mixture(weights: Any, parts: dict) -> Mixture:
    """A weighted sum of laws, which a file lists one by one."""
    require_sound(weights.shape == (len(parts),) and bool((weights > 0).all()))
    return Mixture(*stacked_by_form(list(parts.values()), weights))


def members_by_place(law: Mixture) -> dict:
    members = (member_of(a, i) for a in law.stacks for i in range(size_of(a)))
    return {str(i): member for i, member in enumerate(members)}


def is_sound_grid(law: Any) -> bool:
    """Whether it has an edge more than it has cells, and an exponent for each end."""
    cells = law.masses.size
    states = getattr(law, "states", law.masses)
    shapes = [a.shape for a in (law.masses, states, law.edges, law.exponents)]
    return cells > 0 and shapes == [(cells,), (cells,), (cells + 1,), (2,)]


def is_vector(array: Any) -> bool:
    """Whether it has one axis, and is not empty."""
    return array.ndim == 1 and array.size > 0


def require_sound(is_sound: bool) -> None:
    """Raise the one error for any law whose arrays do not fit together."""
    if not is_sound:
        raise ValueError("the arrays of a law have the wrong shapes")


def broadcast(*shapes: Shape) -> Shape:
    """The shape of an elementwise combination, or None if that of an operand is unknown.

    It must not dwarf its operands. Three arrays of a thousand numbers, each along another
    axis, would fill a few kilobytes of a file and gigabytes of memory.
    """
    known = [shape for shape in shapes if shape is not None]
    result = np.broadcast_shapes(*known)
    if math.prod(result) > max([_MOST_BROADCAST, *map(math.prod, known)]):
        raise ValueError(f"a schedule combines its arrays into one of shape {result}")
    return None if None in shapes else result


def response_shape(intercept: Shape, slope: Shape, _: Shape, covariate: Shape) -> Shape:
    """slope · covariate is summed to one number, but is first computed in full."""
    broadcast(slope, covariate)
    return intercept
